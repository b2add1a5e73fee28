"""The optax transform by itself: what it computes, and what it promises about feasibility and types."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import rsfw_jax as rsfw

N = 6
RANDOM = np.random.default_rng(0)
DESIGN = RANDOM.normal(size=(40, N))
TARGETS = DESIGN @ RANDOM.normal(size=N) + 0.3 * RANDOM.normal(size=40)
HESSIAN = DESIGN.T @ DESIGN / 40


def loss(x, targets=TARGETS):
    return jnp.mean((DESIGN @ x - targets) ** 2) / 2


def least_loss(radius):
    """The optimum over a ball is the ridge solution of that norm."""

    def ridge(penalty):
        return np.linalg.solve(HESSIAN + penalty * np.eye(N), DESIGN.T @ TARGETS / 40)

    def excess(penalty):
        return np.linalg.norm(ridge(penalty)) - radius

    return float(loss(ridge(0 if excess(0) < 0 else scipy.optimize.brentq(excess, 0, 1e4))))


def relative_error(x, radius):
    return (loss(x) - least_loss(radius)) / (loss(np.zeros(N)) - least_loss(radius))


def train(transform, params, steps, gradient=lambda x, step: jax.grad(loss)(x), **extras):
    """Every iterate after the first, and the last state."""

    def one(carry, step):
        params, state = carry
        updates, state = transform.update(gradient(params, step), state, params, **extras)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    (_, state), path = jax.lax.scan(one, (params, transform.init(params)), jnp.arange(steps))
    return path, state


@jax.jit
def train_by_default(radius, start, noise):
    def gradient(x, step):
        return jax.grad(loss)(x) + noise * jax.random.normal(jax.random.key(step), (N,))

    return train(rsfw.optimizer(rsfw.Ball(radius)), start, 1000, gradient)[0][-1]


@pytest.mark.parametrize("radius", [0.1, 1.0, 5.0, 100.0])
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize(("noise", "tolerance"), [(0.0, 1e-3), (0.3, 1e-2)])
def test_the_defaults_train_in_tight_and_generous_sets(radius, start, noise, tolerance):
    assert -1e-12 < relative_error(train_by_default(radius, np.full(N, start), noise), radius) < tolerance


def test_default_sections_span_the_momentum_and_the_normal():
    """So over a ball each step leads to the full oracle's answer for the averaged gradient."""
    gradients, x = RANDOM.normal(size=(12, 50)), np.full(50, 0.1)
    schedule = optax.linear_schedule(0.5, 0.125, 12)
    path, _ = train(
        rsfw.optimizer(rsfw.Ball(2.0), step=schedule), x, 12, lambda _, k: jnp.array(gradients)[k]
    )
    momentum = np.zeros(50)
    for k, gradient in enumerate(gradients):
        momentum += 4 / (k + 8) ** (2 / 3) * (gradient - momentum)
        x = x + float(schedule(k)) * (-2 * momentum / np.linalg.norm(momentum) - x)
        np.testing.assert_allclose(path[k], x, atol=1e-6)


def test_haar_sections_take_the_steps_of_minimize():
    constraint, options = rsfw.Ellipsoid(np.linspace(1, 3, N)), {"sections": rsfw.Haar(2), "key": 7}
    path, _ = train(rsfw.optimizer(constraint, **options), jnp.zeros(N), 30)
    solution = rsfw.minimize(loss, jnp.zeros(N), constraint, step=rsfw.OpenLoop(), max_steps=30, **options)
    assert solution.num_steps == 30
    np.testing.assert_allclose(path[-1], solution.x, atol=1e-9)


class Polyak(rsfw.StepRule):
    least: float

    def size(self, segment):
        return (segment.value - self.least) / jnp.maximum(segment.gap, 1e-12)


LIPSCHITZ = np.linalg.eigvalsh(HESSIAN)[-1]


@pytest.mark.parametrize(
    ("sections", "step", "searches"),
    [
        (rsfw.Gaussian(3), rsfw.ShortStep(LIPSCHITZ), False),
        (rsfw.SparseSign(3), rsfw.Backtracking(), True),
        (rsfw.Coordinates(3), rsfw.Directional(), True),
        (rsfw.Haar(3), rsfw.SectionCurvature(), True),
        (rsfw.Full(), rsfw.LineSearch(), True),
        (rsfw.Guided(), rsfw.Corrective(), True),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_family_and_rule_converges(sections, step, searches):
    def value_fn(x, targets):
        return loss(x, targets)

    extras = (
        {"value": 0.0, "value_fn": value_fn, "targets": TARGETS, "unknown": "ignored"} if searches else {}
    )
    transform = rsfw.optimizer(rsfw.Ball(1.0), sections=sections, step=step)
    path, state = jax.jit(lambda x: train(transform, x, 1000, **extras))(np.zeros(N))
    assert relative_error(path[-1], 1.0) < 1e-6
    assert np.linalg.norm(path, axis=1).max() <= 1
    assert state.skipped == 0


def test_a_users_rule_needs_only_the_extras_that_it_reads():
    transform = rsfw.optimizer(rsfw.Ball(1.0), sections=rsfw.Full(), step=Polyak(1.0))
    x, gradient = jnp.zeros(2), jnp.array([3.0, 4.0])
    state = transform.init(x)
    np.testing.assert_allclose(transform.update(gradient, state, x, value=2.0)[0], -gradient / 25)
    with pytest.raises(ValueError, match="Polyak evaluates the objective: pass value="):
        transform.update(gradient, state, x)


@pytest.mark.parametrize("step", [rsfw.LineSearch(), rsfw.Directional()], ids=["search", "curvature"])
def test_a_missing_value_fn_is_named(step):
    transform, x = rsfw.optimizer(rsfw.Ball(1.0), sections=rsfw.Full(), step=step), jnp.zeros(2)
    with pytest.raises(ValueError, match=f"{type(step).__name__} evaluates the objective: pass value_fn="):
        transform.update(x, transform.init(x), x, value=1.0)


class ShiftedBall(rsfw.ConvexSet):
    """The unit ball about (3, 3, ...), which does not hold the origin."""

    def contains(self, x):
        return jnp.linalg.norm(x - 3) <= 1 - 1e-6

    def lmo(self, g):
        return 3 - g / jnp.linalg.norm(g)

    def section_lmo(self, x, g, rows):
        return 3 + rsfw.Ball(1.0).section_lmo(x - 3, g, rows)

    def pull_inside(self, x):
        return 3 + (x - 3) / jnp.maximum(jnp.linalg.norm(x - 3), 1)


WEIGHTS = np.geomspace(1, 1e4, 64).astype(np.float32)


@pytest.mark.parametrize(
    ("constraint", "gauge", "dtype", "sections"),
    [
        (rsfw.Ball(1.0), lambda x: np.linalg.norm(x, axis=1), jnp.float32, rsfw.Guided()),
        pytest.param(
            rsfw.Ball(1.0),
            lambda x: np.linalg.norm(x, axis=1),
            jnp.bfloat16,
            rsfw.Guided(),
            marks=pytest.mark.slow,
        ),
        (
            rsfw.Ellipsoid(WEIGHTS, center=np.full(64, 0.5)),
            lambda x: np.sqrt((x - 0.5) ** 2 @ WEIGHTS),
            jnp.float32,
            rsfw.Haar(8),
        ),
        (rsfw.LpBall(3.0, 1.0), lambda x: np.linalg.norm(x, 3, axis=1), jnp.float32, rsfw.Full()),
        (ShiftedBall(), lambda x: np.linalg.norm(x - 3, axis=1), jnp.float32, rsfw.Full()),
    ],
    ids=["ball", "bfloat16", "ellipsoid", "lp", "user"],
)
def test_ten_thousand_steps_along_the_boundary_stay_inside(constraint, gauge, dtype, sections):
    def gradient(x, step):
        return (1 + 0.1 * jnp.sin(step * jnp.arange(64.0))).astype(dtype)

    # Full steps put every iterate on the boundary, where half of all roundings lead outside.
    transform = rsfw.optimizer(constraint, sections=sections, step=1.0)
    path, state = jax.jit(lambda x: train(transform, x, 10_000, gradient))(np.full(64, 5, dtype))
    sizes = gauge(np.asarray(path).astype(np.float64))
    assert path.dtype == dtype
    assert sizes.max() <= 1
    assert sizes[10:].min() > 1 - max(4 * float(jnp.finfo(dtype).eps), 1e-4)
    assert state.skipped == 0


BALL = rsfw.optimizer(rsfw.Ball(1.0), step=0.0)
MIXED = {
    "brain": np.full((2, 3), 0.1, jnp.bfloat16),
    "half": np.full(2, 0.1, np.float16),
    "single": np.full((), 0.1, np.float32),
    "double": np.full(3, 0.1),
}


def as_vector(tree):
    return np.concatenate([np.asarray(leaf).astype(np.float64).ravel() for leaf in jax.tree.leaves(tree)])


def scaled(factor):
    return jax.tree.map(lambda leaf: jnp.asarray((leaf.astype(float) * factor).astype(leaf.dtype)), MIXED)


def types(tree):
    return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype, leaf.weak_type), tree)


@pytest.mark.parametrize("factor", [4.0, 30.0, 1e3, 1e5])
def test_the_first_update_pulls_parameters_inside(factor):
    params = scaled(factor)
    updates, _ = BALL.update(params, BALL.init(params), params)
    inside = as_vector(optax.apply_updates(params, updates))
    assert np.linalg.norm(as_vector(params)) > 1 >= np.linalg.norm(inside)
    if factor <= 30:
        np.testing.assert_allclose(inside, 12**-0.5, rtol=0.1)


def test_types_are_kept_and_a_second_call_does_not_compile(caplog):
    params = scaled(1.0)
    first = BALL.init(params)
    updates, second = BALL.update(params, first, params)
    assert types(updates) == types(params)
    assert types(second) == types(first)

    def compilations(params, state):
        caplog.clear()
        with jax.log_compiles():
            BALL.update(params, state, params, unknown=object())
        return sum("Compiling" in message for message in caplog.messages)

    assert compilations(optax.apply_updates(params, updates), second) == 0
    assert compilations(list(jax.tree.leaves(params)), second) > 0


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_gradient_that_is_not_finite_is_skipped_and_counted(bad):
    params = scaled(1.0)
    _, before = BALL.update(params, BALL.init(params), params)
    updates, after = BALL.update(scaled(bad), before, params)
    assert not as_vector(updates).any()
    assert (before.skipped, after.skipped) == (0, 1)
    jax.tree.map(np.testing.assert_array_equal, after.memory, before.memory)


def test_bad_traced_settings_and_unreachable_sets_are_counted():
    @jax.jit
    def once(radius, center, step):
        transform = rsfw.optimizer(rsfw.Ball(radius, jnp.full(2, center)), sections=rsfw.Full(), step=step)
        x = jnp.zeros(2, jnp.bfloat16)
        updates, state = transform.update(x + 1, transform.init(x), x)
        return jnp.any(updates != 0), state.skipped

    assert once(1.0, 0.0, 0.5) == (True, 0)
    assert once(-1.0, 0.0, 0.5) == (False, 1)
    assert once(1.0, 0.0, 2.0) == (False, 1)
    assert once(0.1, 1001.0, 0.5) == (True, 1)  # bfloat16 has no number between 1000 and 1004.


def test_bad_input_is_named():
    params = scaled(1.0)
    state = BALL.init(params)
    update = functools.partial(BALL.update, params)
    cases = [
        (ValueError, "needs the parameters", lambda: update(state)),
        (TypeError, "state must come from", lambda: update(optax.EmptyState(), params)),
        (ValueError, "state has format 2", lambda: update(state._replace(format_version=2), params)),
        (ValueError, "state is for 12 parameters", lambda: update(state, params["half"])),
        (ValueError, "the gradient has shapes", lambda: BALL.update(params["half"], state, params)),
        (TypeError, "floating-point arrays, not int", lambda: BALL.init(np.arange(3))),
        (TypeError, "constraint must be a set", lambda: rsfw.optimizer(1.0)),
        (TypeError, "sections must be a family", lambda: rsfw.optimizer(rsfw.Ball(1.0), sections=3)),
        (ValueError, r"step must be in \[0, 1\]", lambda: rsfw.optimizer(rsfw.Ball(1.0), step=-0.1)),
    ]
    for error, message, call in cases:
        with pytest.raises(error, match=message):
            call()
