"""The scaled step, and `Product`: a set for each part, with free parts."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from subnormals import needs_glibc, with_subnormals

import rsfw_jax as rsfw

RANDOM = np.random.default_rng(0)
INPUTS = RANDOM.normal(size=(60, 5)) * np.geomspace(0.3, 3, 5) + 0.5
OUTPUTS = INPUTS @ RANDOM.normal(size=(5, 3)) + 4
START = {"b": np.zeros(3), "w": np.zeros((5, 3))}


def loss(params, outputs=OUTPUTS):
    return jnp.mean((INPUTS @ params["w"] + params["b"] - outputs) ** 2) / 2


def train(transform, params, steps, fun=loss, **extras):
    """Every iterate after the first, and the last state."""

    def one(carry, _):
        params, state = carry
        updates, state = transform.update(jax.grad(fun)(params), state, params, **extras)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    (_, state), path = jax.lax.scan(one, (params, transform.init(params)), length=steps)
    return path, state


def optimum(weights, radius):
    """Ridge regression with a free intercept, at the penalty that meets the radius."""
    centred, targets = INPUTS - INPUTS.mean(0), OUTPUTS - OUTPUTS.mean(0)

    def ridge(penalty):
        columns = zip(weights.T, targets.T, strict=True)
        return np.transpose(
            [np.linalg.solve(centred.T @ centred + penalty * np.diag(h), centred.T @ y) for h, y in columns]
        )

    w = ridge(
        scipy.optimize.brentq(lambda penalty: np.sum(weights * ridge(penalty) ** 2) - radius**2, 0, 1e9)
    )
    return {"w": w, "b": OUTPUTS.mean(0) - INPUTS.mean(0) @ w}


@jax.jit
def train_in_ellipsoid(weights, radius):
    return train(
        rsfw.optimizer(rsfw.Product({"w": rsfw.Ellipsoid(weights.ravel(), radius), "b": None})), START, 4000
    )


@pytest.mark.parametrize("spread", [1.0, 1e2, 1e4])
@pytest.mark.parametrize("radius", [0.01, 0.5, 2.0])
def test_the_scaled_step_finds_the_constrained_optimum_with_a_free_bias(spread, radius):
    weights = np.random.default_rng(1).permutation(np.geomspace(1, spread, 15)).reshape(5, 3)
    (path, state), best = train_in_ellipsoid(weights, radius), optimum(weights, radius)
    assert np.sum(weights * path["w"] ** 2, axis=(1, 2)).max() <= radius**2
    assert state.skipped == 0
    # What the weights gain beyond the bias alone.
    gain = loss({"w": START["w"], "b": OUTPUTS.mean(0)}) - loss(best)
    found = {"w": path["w"][-1], "b": OUTPUTS.mean(0) - INPUTS.mean(0) @ path["w"][-1]}
    assert -1e-12 < loss(found) - loss(best) < 2e-3 * gain
    np.testing.assert_allclose(path["b"][-1], best["b"], atol=0.05)


@jax.jit
def train_towards(target, radius, scale):
    transform = rsfw.optimizer(rsfw.Ball(radius))
    path, state = train(
        transform, jnp.zeros(4, jnp.float32), 2000, lambda x: scale * jnp.sum((x - target) ** 2)
    )
    return path[-1], state.skipped


@pytest.mark.parametrize(("size", "radius"), [(1e-3, 1.0), (1e-6, 1e-5), (1.0, 1e6), (1e4, 1e5)])
@pytest.mark.parametrize("scale", [1e-22, 1.0, 1e22])
def test_the_scaled_step_needs_no_usual_units(size, radius, scale):
    target = np.float32(size) * np.array([1, -2, 0.5, 1], np.float32)
    x, skipped = train_towards(target, np.float32(radius), np.float32(scale))
    assert skipped == 0
    np.testing.assert_allclose(x, target, atol=0.2 * size if size < 1 else 0.02 * size)


@needs_glibc
def test_no_update_is_skipped_as_the_gradient_fades_through_the_subnormal_numbers():
    def run(rows):
        sets = rsfw.Product([rsfw.Ball(1e3), rsfw.LpBall(3.0, 1e3), None])
        start = [jnp.zeros(2, jnp.float32)] * 3

        def separable(params):
            return jnp.sum(jax.nn.softplus(-rows @ jnp.stack(params).T))

        _, state = train(rsfw.optimizer(sets), start, 3000, separable)
        return state.skipped, jnp.stack([jnp.max(jnp.abs(each)) for each in state.memory.momentum])

    skipped, momenta = with_subnormals(run, np.array([[30, 10], [20, -10]], np.float32))
    assert skipped == 0
    assert np.all(np.asarray(momenta) < np.finfo(np.float32).tiny)


@pytest.mark.parametrize("shape", [(600, 500), pytest.param((3, 3, 128, 256), marks=pytest.mark.slow)])
def test_equal_entries_whose_roundings_all_lean_one_way_stay_inside(shape):
    @jax.jit
    def once(x, radius):
        transform = rsfw.optimizer(rsfw.Ball(radius))
        return optax.apply_updates(x, transform.update(-x, transform.init(x), x)[0])

    for size, radius in RANDOM.uniform(1, 10, (30, 2)).astype(np.float32):
        length = np.linalg.norm(np.asarray(once(np.full(shape, size), radius), float))
        assert radius * (1 - 1e-3) < length <= radius


def test_an_update_needs_few_temporaries():
    params = [
        {
            "w": jax.ShapeDtypeStruct((1000, 2000), jnp.float32),
            "b": jax.ShapeDtypeStruct((2000,), jnp.float32),
        }
    ] * 2
    transform = rsfw.optimizer(rsfw.Ball(30.0))
    program = (
        jax.jit(transform.update).lower(params, jax.eval_shape(transform.init, params), params).compile()
    )
    assert program.memory_analysis().temp_size_in_bytes < 3 * 16e6


LAYERS = {"b": None, "w": rsfw.Ball(0.5)}
GRADIENT = jax.tree.map(jnp.asarray, {"b": RANDOM.normal(size=3), "w": RANDOM.normal(size=(5, 3))})


def first_update(transform, gradient=GRADIENT, params=START, **extras):
    return transform.update(gradient, transform.init(params), params, **extras)


@pytest.mark.parametrize("options", [{}, {"step": 0.5}], ids=["default", "step"])
def test_a_part_steps_as_it_would_alone_and_a_free_one_descends_at_any_scale(options):
    transform = rsfw.optimizer(rsfw.Product(LAYERS), **options)
    updates, _ = first_update(transform)
    alone, _ = first_update(rsfw.optimizer(LAYERS["w"], **options), GRADIENT["w"], START["w"])
    np.testing.assert_allclose(updates["w"], alone, rtol=1e-12)
    np.testing.assert_array_equal(np.sign(updates["b"]), -np.sign(GRADIENT["b"]))
    np.testing.assert_allclose(first_update(transform, optax.tree.scale(1e6, GRADIENT))[0]["b"], updates["b"])


def test_the_learning_rate_scales_the_step_and_may_be_a_schedule():
    def update(rate):
        return first_update(rsfw.optimizer(rsfw.Product(LAYERS), learning_rate=rate))

    for name in START:
        np.testing.assert_allclose(update(lambda k: 0.02 / (k + 1))[0][name], 2 * update(0.01)[0][name])
    updates, state = update(lambda k: k - 1.0)
    assert optax.tree.norm(updates) == 0 and state.skipped == 1


def test_a_traced_diagonal_that_is_not_positive_stops_its_part():
    path, state = train_in_ellipsoid(np.r_[-1.0, np.ones(14)].reshape(5, 3), 0.5)
    assert state.skipped == 4000 and not path["w"].any()


def test_one_bad_leaf_stops_every_part():
    transform = rsfw.optimizer(rsfw.Product(LAYERS))
    updates, state = first_update(transform, GRADIENT | {"b": GRADIENT["b"].at[1].set(jnp.inf)})
    assert optax.tree.norm(updates) == 0 and state.skipped == 1
    jax.tree.map(np.testing.assert_array_equal, state.memory, transform.init(START).memory)


def test_nested_products_empty_parts_and_mixed_types():
    sets = rsfw.Product([rsfw.Product({"a": rsfw.Ball(1.0), "none": rsfw.Ball(1.0)}), None])
    params = [{"a": (jnp.ones(4, jnp.bfloat16), jnp.ones((0, 2))), "none": None}, jnp.ones((), jnp.float16)]
    transform = rsfw.optimizer(sets, learning_rate=0.1)
    updates, state = first_update(transform, params, params)
    assert jax.tree.map(jnp.result_type, updates) == jax.tree.map(jnp.result_type, params)
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, transform.init(params))
    new = optax.apply_updates(params, updates)
    assert 0.5 < np.linalg.norm(np.asarray(new[0]["a"][0], float)) <= 1 and 0 < new[1] < 1


def test_parts_draw_their_own_sections():
    transform = rsfw.optimizer(rsfw.Product([rsfw.Ball(1.0)] * 2), sections=rsfw.Haar(1))
    (one, other), _ = first_update(transform, [jnp.ones(3)] * 2, [jnp.zeros(3)] * 2)
    assert np.linalg.norm(one) == pytest.approx(1) == np.linalg.norm(other)
    assert np.linalg.norm(one - other) > 0.01


def test_searches_in_turn_never_raise_the_loss_where_searches_at_once_would():
    """Three parts would each cancel the whole residual."""

    def value_fn(params):
        return jnp.sum((sum(params) - 1) ** 2)

    transform = rsfw.optimizer(
        rsfw.Product([rsfw.Ball(5.0)] * 3), sections=rsfw.Full(), step=rsfw.Directional()
    )
    params = [jnp.zeros(2)] * 3
    updates, _ = first_update(transform, jax.grad(value_fn)(params), params, value_fn=value_fn)
    np.testing.assert_allclose(updates, [[1, 1], [0, 0], [0, 0]], atol=1e-12)


def test_a_dense_metric_is_factored_before_the_updates():
    metric = INPUTS.T @ INPUTS
    gradient, x = jnp.arange(5.0), jnp.zeros(5)

    def update(gradient, state):
        return rsfw.optimizer(rsfw.Ellipsoid(metric), step=1.0).update(gradient, state, x)[0]

    state = rsfw.optimizer(rsfw.Ball(1.0)).init(x)
    lowered = jax.jit(update).lower(gradient, state)
    assert not [line for line in lowered.as_text().splitlines() if "potrf" in line and "5x5" in line]
    assert "potrf" in jax.jit(jnp.linalg.cholesky).lower(metric).as_text()
    solved = np.linalg.solve(metric, gradient)
    np.testing.assert_allclose(
        lowered.compile()(gradient, state), -solved / np.sqrt(solved @ gradient), atol=1e-9
    )


def test_mistakes_are_named():
    product, ball = rsfw.optimizer(rsfw.Product(LAYERS)), rsfw.optimizer(rsfw.Ball(1.0))
    cases = {
        "must be a prefix": lambda: product.init({"w": START["w"]}),
        "comes from its own init": lambda: product.update(GRADIENT, ball.init(START), START),
        "other shapes or another set": lambda: ball.update(GRADIENT, product.init(START), START),
        "Nothing here would use it": lambda: rsfw.optimizer(rsfw.Ball(1.0), step=0.1, learning_rate=0.1),
        "learning_rate must be finite": lambda: rsfw.optimizer(rsfw.Ball(1.0), learning_rate=-1.0),
        "metric has size 2": lambda: rsfw.optimizer(rsfw.Ellipsoid(np.ones(2))).init(START),
    }
    for message, call in cases.items():
        with pytest.raises(ValueError, match=message):
            call()
