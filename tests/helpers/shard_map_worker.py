"""A problem on each simulated device, inside `jax.shard_map`. It prints its findings as JSON."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax

import rsfw_jax as rsfw
from rsfw_jax.runtime.devices.manual_axes import per_device

DEVICES, LANES, SIZE = 4, 2, 3
_rng = np.random.default_rng(0)
TARGETS = 2 * _rng.normal(size=(DEVICES, LANES, SIZE))
# The devices take unequal numbers of steps, and the last one's constraint does not bind.
RADII = np.array([0.5, 1.0, 1.5, 20.0])
WEIGHTS, SHIFT, X0 = np.array([1.0, 2.0, 5.0]), 0.3, np.zeros(SIZE)
HAAR = {"sections": rsfw.Haar(2), "step": rsfw.Directional(), "rtol": 0.0, "max_steps": 4, "convex": True}
TO_THE_END = HAAR | {"sections": rsfw.Haar(SIZE), "rtol": 1e-12, "max_steps": 1000}
EACH, SAME = jax.P("devices"), jax.P()


def loss(x, target, weights, shift):
    return jnp.sum(weights * (x - target) ** 2) + jnp.sum(jnp.logaddexp(shift, x))


def with_derivatives(targets, radius, weights, shift):
    """Lanes of problems with data in `args`, a closure and the set. A replicated array is in each of two."""

    def solve(target):
        def fun(x, weights):
            return loss(x, target, weights, shift)

        return rsfw.minimize(fun, X0, rsfw.Ball(radius), args=(weights,), rtol=1e-13, convex=True)

    solution = jax.vmap(solve)(targets)
    return jnp.sum(solution.x**3) + jnp.sum(solution.value), solution.x


def with_own_key(index):
    """Nothing but the key varies."""
    return rsfw.minimize(loss, X0, rsfw.Ball(1.0), args=(TARGETS[0, 0], WEIGHTS, SHIFT), key=index, **HAAR).x


def with_a_loop(index):
    """The function varies through its own code alone, and its loop carries the variable."""

    def fun(x):
        moved = jax.lax.fori_loop(0, 2, lambda _, x: x - index(), x)
        return jnp.sum(WEIGHTS * (moved - 1) ** 2)

    return rsfw.minimize(fun, X0, rsfw.Ball(1.0), **HAAR).x


def oracles(target, radius):
    region = rsfw.SublevelSet(lambda x: jnp.sum(WEIGHTS * x**2), radius**2)
    return jnp.stack([region.pull_inside(target), rsfw.LpBall(1.5, radius).lmo(WEIGHTS)])


def curvature(target, shift):
    """The optimum's second derivative by a replicated number that the function closes over."""

    def optimum(shift):
        return rsfw.minimize(
            lambda x: loss(x, target, WEIGHTS, shift), X0, rsfw.Ball(0.1), **TO_THE_END
        ).value

    return jax.grad(jax.grad(optimum))(shift)


def scores(inputs):
    objective = rsfw.KernelLogistic(rsfw.GaussianKernel(inputs, 1.0), np.arange(LANES), 1e-3)
    return objective.predict(np.ones(LANES), 2 * inputs) + objective(np.ones(LANES))


def trained(target):
    sets = [rsfw.SpectralBall(1.0), rsfw.Bounds(0.0), rsfw.L1Ball(1.0), rsfw.Each(rsfw.Ball(1.0))]
    optimizer = rsfw.optimizer(rsfw.Product([rsfw.Ball(1.0), *sets]))

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update([each - target for each in params], state, params)
        return (optax.apply_updates(params, updates), state), None

    params = [0.01 * target] + [0.01 * jnp.stack([target, target**2])] * len(sets)
    return jnp.vstack(jax.lax.scan(step, (params, optimizer.init(params)), length=3)[0][0]).sum(axis=0)


def pooled(targets, add_up, key=0):
    """One problem, of which each device holds some terms."""
    return rsfw.minimize(lambda x: add_up(jnp.sum((x - targets) ** 2)), X0, rsfw.Ball(0.2), key=key, **HAAR).x


def on_devices():
    mesh = jax.make_mesh((DEVICES,), ("devices",), (jax.sharding.AxisType.Auto,))

    def mapped(function, *in_specs, out_specs=EACH):
        def on_block(*blocks):
            own = [block[0] if spec == EACH else block for block, spec in zip(blocks, in_specs, strict=True)]
            return jax.tree.map(lambda leaf: leaf[None], function(*own))

        return jax.shard_map(on_block, mesh=mesh, in_specs=in_specs, out_specs=out_specs)

    def total(*inputs):
        values, x = mapped(with_derivatives, EACH, EACH, SAME, SAME)(*inputs)
        return values.sum(), x

    def index():
        return jax.lax.axis_index("devices")

    def psum(value):
        return jax.lax.psum(value, "devices")

    def refusal(function, *inputs):
        try:
            jax.eval_shape(function, *inputs)
        except ValueError as error:
            return str(error)

    derivatives, x = jax.jit(jax.grad(total, (0, 1, 2, 3), has_aux=True))(TARGETS, RADII, WEIGHTS, SHIFT)
    return {
        "x": x,
        "derivatives": derivatives,
        "keys": mapped(with_own_key, EACH)(np.arange(DEVICES)),
        "loop": jax.jit(mapped(lambda: with_a_loop(index)))(),
        "oracles": jax.jit(mapped(oracles, EACH, EACH))(TARGETS[:, 0], RADII),
        "curvature": jax.jit(mapped(curvature, EACH, SAME, out_specs=SAME))(TARGETS[:, 0], SHIFT)[0],
        "scores": jax.jit(mapped(scores, EACH))(TARGETS),
        "trained": jax.jit(mapped(trained, EACH))(TARGETS[:, 0]),
        "pooled": jax.jit(mapped(lambda targets: pooled(targets, psum), EACH, out_specs=SAME))(TARGETS)[0],
        "out of step": refusal(mapped(lambda targets: pooled(targets, psum, index()), EACH), TARGETS),
        "hidden": refusal(mapped(lambda x: per_device(lambda own: own * x, x), EACH), RADII),
        "not replicated": refusal(mapped(with_own_key, EACH, out_specs=SAME), np.arange(DEVICES)),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(on_devices(), default=lambda array: np.asarray(array).tolist()))
