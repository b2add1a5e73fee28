"""Derivatives of solutions, against finite differences of the solver and against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import rsfw_jax as rsfw

N = 5
RANDOM = np.random.default_rng(0)
DESIGN, TARGETS = RANDOM.normal(size=(12, N)), 2 * RANDOM.normal(size=12)
FEATURES, NEW_FEATURES = RANDOM.normal(size=(20, 4)), RANDOM.normal(size=(3, 4))
LABELS = np.sign(FEATURES[:, 0] + RANDOM.normal(size=20))
TIGHT = 1e-13


def softplus_fit(x, design, targets):
    return jnp.mean(jax.nn.softplus(design @ x) + (design @ x - targets) ** 2 / 2)


def report(solution, x):
    return jnp.hstack([x, solution.value, solution.multiplier]), solution


def over_ellipsoid(parameters, max_steps):
    def objective(x, design):
        return softplus_fit(x, design, parameters["closed_over"])

    metric = parameters["metric"] @ parameters["metric"].T
    constraint = rsfw.Ellipsoid(metric, parameters["radius"], parameters["center"])
    solution = rsfw.minimize(
        objective,
        parameters["start"],
        constraint,
        args=(parameters["args"],),
        rtol=TIGHT,
        max_steps=max_steps,
    )
    return report(solution, solution.x)


def over_sublevel_set(parameters, max_steps):
    objective = rsfw.LinearModel(parameters["design"], parameters["targets"], "squared", parameters["l2"])
    constraint = rsfw.SublevelSet(lambda x: parameters["weights"] @ (x**2 + x**4), parameters["level"])
    solution = rsfw.minimize(objective, jnp.zeros(N), constraint, rtol=1e-12, max_steps=max_steps)
    return report(solution, solution.x)


def over_rkhs_ball(parameters, max_steps):
    kernel = rsfw.FeatureKernel(parameters["features"], 1e-8)
    objective = rsfw.KernelLogistic(kernel, LABELS, parameters["l2"])
    constraint = objective.rkhs_ball(parameters["radius"])
    solution = rsfw.minimize(objective, jnp.zeros(20), constraint, rtol=1e-12, max_steps=max_steps)
    return report(solution, objective.predict(solution.x, NEW_FEATURES))


# For each problem: its parameters, and the one that decides whether the constraint binds, small and large.
PROBLEMS = {
    over_ellipsoid: (
        {
            "start": np.zeros(N),
            "args": DESIGN,
            "closed_over": TARGETS,
            "metric": np.eye(N) + 0.2 * RANDOM.normal(size=(N, N)),
            "center": 0.03 * RANDOM.normal(size=N),
        },
        ("radius", 0.4, 6.0),
    ),
    over_sublevel_set: (
        {"design": DESIGN, "targets": TARGETS, "l2": 0.1, "weights": np.linspace(1, 2, N)},
        ("level", 0.2, 30.0),
    ),
    over_rkhs_ball: ({"features": FEATURES, "l2": 0.05}, ("radius", 0.4, 5.0)),
}


def parameters_of(problem, binds):
    parameters, (name, small, large) = PROBLEMS[problem]
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), {**parameters, name: small if binds else large})


@functools.cache
def differentiated(problem):
    """One program that gives the outputs and their Jacobians in forward and in reverse mode."""

    def run(parameters, max_steps=300):
        outputs, linear, solution = jax.linearize(lambda p: problem(p, max_steps), parameters, has_aux=True)
        flat, restore = ravel_pytree(parameters)
        forward = jax.vmap(lambda row: linear(restore(row)))(jnp.eye(len(flat)))
        pull_back = jax.linear_transpose(linear, parameters)
        reverse = jax.vmap(lambda row: pull_back(row)[0])(jnp.eye(len(outputs)))
        return outputs, jax.vmap(restore)(forward.T), reverse, solution

    compiled = jax.jit(run)
    return lambda parameters, max_steps=300: compiled(parameters, np.int32(max_steps))


@pytest.mark.parametrize("binds", [True, False], ids=["boundary", "interior"])
@pytest.mark.parametrize(
    ("problem", "name"),
    [(problem, name) for problem in PROBLEMS for name in parameters_of(problem, True)],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_both_modes_match_finite_differences(problem, name, binds):
    run, parameters = differentiated(problem), parameters_of(problem, binds)
    _, forward, reverse, solution = run(parameters)
    assert solution.success
    assert (solution.multiplier > 0) == binds

    direction, width = np.random.default_rng(1).normal(size=parameters[name].shape), 1e-4
    above, below = (
        run({**parameters, name: np.asarray(parameters[name] + sign * width * direction)})[0]
        for sign in (1, -1)
    )
    expected = (np.asarray(above) - np.asarray(below)) / (2 * width)
    if binds and name != "start":
        assert np.abs(expected).max() > 1e-3
    for jacobian in (forward, reverse):
        found = np.tensordot(jacobian[name], direction, direction.ndim)
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("binds", [True, False], ids=["boundary", "interior"])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_an_unfinished_solve_has_nan_derivatives(problem, binds):
    outputs, forward, reverse, solution = differentiated(problem)(parameters_of(problem, binds), max_steps=1)
    assert solution.status == rsfw.Status.MAX_STEPS
    assert np.isfinite(outputs).all()
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves((forward, reverse)))


@pytest.mark.parametrize(
    ("name", "value", "status"),
    [
        ("radius", -1.0, rsfw.Status.INVALID_SET),
        ("center", np.full(N, 9.0), rsfw.Status.INFEASIBLE_START),
        ("closed_over", np.full(12, np.nan), rsfw.Status.NONFINITE),
    ],
)
def test_a_refused_solve_has_nan_derivatives(name, value, status):
    parameters = {**parameters_of(over_ellipsoid, True), name: np.asarray(value)}
    _, forward, reverse, solution = differentiated(over_ellipsoid)(parameters)
    assert solution.status == status
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves((forward, reverse)))


def distance(x, target):
    return jnp.sum((x["head"] - target[:2]) ** 2) / 2 + jnp.sum((x["tail"] - target[2:]) ** 2) / 2


def project(radius, target):
    start = {"head": jnp.zeros(2, target.dtype), "tail": jnp.zeros(len(target) - 2, target.dtype)}
    return rsfw.minimize(
        distance, start, rsfw.Ball(radius), args=(target,), sections=rsfw.Full(), max_steps=20
    )


TARGET = np.array([3.0, 0.0, 4.0])


@pytest.fixture(scope="module")
def lanes():
    """In float32: a binding ball, a slack one and an invalid one, as three lanes of one program."""

    def outputs(point):
        solution = project(point[0], point[1:])
        return jnp.stack([solution.x["head"][0], solution.value])

    def derivatives(point):
        return jax.jvp(jax.jacrev(outputs), (point,), (jnp.eye(4, dtype=point.dtype)[0],))

    return jax.jit(jax.vmap(derivatives))(np.array([[radius, *TARGET] for radius in (2, 9, -1)], np.float32))


def test_under_vmap_each_lane_has_its_own_derivative(lanes):
    # While the ball binds, x = radius · target / 5 and the value is ½(5 − radius)².
    binding = [[0.6, *(2 / 5 * (np.eye(3)[0] - 0.6 * TARGET / 5))], [-3, *(3 * TARGET / 5)]]
    slack = [[0, 1, 0, 0], [0, 0, 0, 0]]
    assert lanes[0].dtype == np.float32
    np.testing.assert_allclose(lanes[0], [binding, slack, np.full((2, 4), np.nan)], atol=1e-5)


def test_second_derivatives(lanes):
    binding = [[0, *((np.eye(3)[0] - 0.6 * TARGET / 5) / 5)], [1, *(-TARGET / 5)]]
    np.testing.assert_allclose(lanes[1], [binding, np.zeros((2, 4)), np.full((2, 4), np.nan)], atol=1e-5)


def test_no_hessian_is_formed():
    size = 4099
    program = jax.make_jaxpr(jax.grad(lambda target: project(1.0, target).x["head"][0]))(np.ones(size))
    text = str(program)
    assert f"[{size}]" in text
    assert f"{size},{size}" not in text


def test_a_constraint_function_need_not_be_smooth_at_an_interior_optimum():
    def first_entry(half_width, target):
        body = rsfw.ParallelBody(
            lambda x: jnp.clip(x, -half_width, half_width), lambda g: -half_width * jnp.sign(g), 0.5
        )
        return rsfw.minimize(
            lambda x: jnp.sum((x - target) ** 2), jnp.zeros(3), body, sections=rsfw.Full(), atol=1e-7
        ).x[0]

    gradient = jax.jit(jax.grad(first_entry, (0, 1)))
    np.testing.assert_allclose(np.hstack(gradient(1.0, np.array([0.5, 0.2, -0.1]))), [0, 1, 0, 0], atol=1e-8)


def test_a_set_without_a_constraint_function_says_so():
    class Opaque(rsfw.ConvexSet):
        def contains(self, x):
            return x @ x <= 1

        def lmo(self, g):
            return -g / jnp.linalg.norm(g)

        def section_lmo(self, x, g, rows):
            return rsfw.Ball(1.0).section_lmo(x, g, rows)

        def pull_inside(self, x):
            return x / jnp.maximum(jnp.linalg.norm(x), 1)

    def value(target):
        return rsfw.minimize(lambda x: x @ target, jnp.zeros(3), Opaque(), sections=rsfw.Full()).value

    with pytest.raises(TypeError, match="constraint function"):
        jax.eval_shape(jax.grad(value), TARGET)
