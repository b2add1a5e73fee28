"""Derivatives on a composite set, against differences of a solution that is known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rsfw_jax as rsfw

pytestmark = pytest.mark.slow

N = 6
PARAMETERS = {
    "target": np.array([-3.0, 4.0, 0.9, -0.6, 0.5, 0.1]),
    "lower": np.array(-0.8),
    "upper": np.linspace(0.9, 1.4, N),
    "row": np.linspace(1.0, 1.5, N),
    "total": np.array(0.6),
    "limit": np.array(0.1),
    "radius": np.array(1.5),
    "center": np.linspace(0.0, 0.1, N),
}


def solved(p):
    region = rsfw.Intersection(
        rsfw.Bounds(p["lower"], p["upper"]),
        rsfw.LinearEquality(p["row"], p["total"]),
        rsfw.LinearInequality(np.eye(N)[[4, 5]], jnp.array([p["limit"], 9.0])),
        rsfw.Ball(p["radius"], p["center"]),
    )
    start = jnp.zeros(N).at[2].set(p["total"] / p["row"][2])
    solution = rsfw.minimize(rsfw.Quadratic(jnp.ones(N), -p["target"]), start, region, rtol=1e-11)
    return jnp.concatenate([solution.x, solution.value[None], *map(jnp.ravel, solution.multiplier)])


def closed_form(p):
    """Entry 0 is at its lower bound, 1 at its upper and 4 at the limit. The rest lie on a circle."""
    x, free = np.array([p["lower"], p["upper"][1], 0, 0, p["limit"], 0]), np.array([0, 0, 1, 1, 0, 1], bool)
    row, center, target = p["row"][free], p["center"][free], p["target"][free]
    middle = center + row * (p["total"] - p["row"] @ x - row @ center) / (row @ row)
    toward = target - center - row * (row @ (target - center)) / (row @ row)
    room = p["radius"] ** 2 - np.sum((x - p["center"])[~free] ** 2) - np.sum((middle - center) ** 2)
    x[free] = middle + np.sqrt(room) * toward / np.linalg.norm(toward)
    normals = np.stack([*np.eye(N)[:2], p["row"], np.eye(N)[4], x - p["center"]])
    low, high, on_row, on_limit, on_ball = np.linalg.lstsq(normals.T, p["target"] - x)[0]
    assert low < 0 < min(high, on_limit, on_ball)
    return np.r_[x, x @ x / 2 - p["target"] @ x, low, high, np.zeros(N - 2), on_row, on_limit, 0, on_ball]


def moved(amount, direction):
    return jax.tree.map(lambda start, change: start + amount * change, PARAMETERS, direction)


def directions(count):
    random = np.random.default_rng(0)
    return [jax.tree.map(lambda leaf: random.normal(size=leaf.shape), PARAMETERS) for _ in range(count)]


def test_reverse_mode_gives_the_derivatives_of_point_value_and_multipliers_by_every_parameter():
    weights = np.random.default_rng(1).normal(size=len(closed_form(PARAMETERS)))
    value, gradient = jax.jit(jax.value_and_grad(lambda p: weights @ solved(p)))(PARAMETERS)
    assert value == pytest.approx(weights @ closed_form(PARAMETERS), abs=1e-7)
    for direction in directions(4):
        expected = (
            weights @ (closed_form(moved(1e-6, direction)) - closed_form(moved(-1e-6, direction))) / 2e-6
        )
        assert sum(np.sum(gradient[name] * direction[name]) for name in gradient) == pytest.approx(
            expected, 1e-5
        )


def test_forward_mode_gives_second_derivatives_and_a_failed_solve_has_none():
    (direction,) = directions(1)
    bend = jax.jit(jax.jacfwd(jax.jacfwd(lambda amount: solved(moved(amount, direction)))))
    values = [closed_form(moved(amount, direction)) for amount in (-1e-4, 0, 1e-4)]
    np.testing.assert_allclose(bend(0.0), np.diff(values, 2, axis=0)[0] / 1e-8, rtol=1e-4, atol=1e-4)
    assert np.isnan(bend(100.0)[: N + 1]).all()


@pytest.mark.parametrize("name", PARAMETERS)
def test_each_parameter_alone_in_both_modes(name):
    direction = {key: value * (key == name) for key, value in directions(1)[0].items()}
    weights = np.random.default_rng(1).normal(size=len(closed_form(PARAMETERS)))
    expected = weights @ (closed_form(moved(1e-6, direction)) - closed_form(moved(-1e-6, direction))) / 2e-6

    def weighted(amount):
        return weights @ solved(PARAMETERS | {name: PARAMETERS[name] + amount * direction[name]})

    @jax.jit
    def both_modes():
        _, forward = jax.linearize(weighted, 0.0)
        return forward(1.0), *jax.linear_transpose(forward, 0.0)(1.0)

    np.testing.assert_allclose(both_modes(), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("region", "expected"),
    [
        (rsfw.Bounds(-1.0, 1.0), [1, 0, 0]),
        (rsfw.Bounds(-9.0, 9.0) & rsfw.LinearEquality(np.ones(3), 0.0), [2 / 3, -1 / 3, -1 / 3]),
        (rsfw.Product((rsfw.Bounds(-1.0, 1.0), rsfw.Ball(1.0))), [1, 0, 0]),
    ],
    ids=["bounds", "equality", "product"],
)
def test_the_gradient_of_a_projection_is_the_same_from_the_optimum(region, expected):
    def first_entry(target, start):
        def distance(x, target):
            return jnp.sum((jnp.concatenate(x) - target) ** 2) / 2

        solution = rsfw.minimize(distance, start, region, args=(target,))
        return jnp.concatenate(solution.x) @ np.array([1, isinstance(region, rsfw.Bounds), 0]), solution

    gradient, target = jax.jit(jax.grad(first_entry, has_aux=True)), np.array([0.5, 3.0, -4.0])
    from_zero, cold = gradient(target, (jnp.zeros(1), jnp.zeros(2)))
    from_optimum, warm = gradient(target, cold.x)
    np.testing.assert_allclose([from_zero, from_optimum], [expected] * 2, atol=1e-6)
    of_cold, of_warm = (np.hstack(jax.tree.leaves(each.multiplier)) for each in (cold, warm))
    assert np.abs(of_cold).max() > 0.1
    np.testing.assert_allclose(of_warm, of_cold, atol=1e-4)
