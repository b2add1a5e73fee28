"""Published optima, the paper's rates, and what guided sections promise."""

import jax
import jax.numpy as jnp
import numpy as np
import numpy_reference
import pytest
import scipy.linalg
from cases import rotation

import rsfw_jax as rsfw
from rsfw_jax.sections import cached

SUM, DIFFERENCE = np.array([1.0, 1, 0]), np.array([1.0, -1, 0])
# Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes".
# Each entry: Q, r, constant, metric, radius², optimum.
PUBLISHED = {
    10: (np.zeros((2, 2)), [1, -1], 0, [[3, -1], [-1, 1]], 1, -1),
    12: ([[1, -1], [-1, 2]], [-7, -7], 0, [[4, 0], [0, 1]], 25, -30),
    65: (
        2 * np.outer(DIFFERENCE, DIFFERENCE) + 2 / 9 * np.outer(SUM, SUM) + np.diag([0, 0, 2]),
        -20 / 9 * SUM - [0, 0, 10],
        100 / 9 + 25,
        np.eye(3),
        48,
        0.9535288567,
    ),
}


@pytest.mark.parametrize("number", PUBLISHED)
@pytest.mark.parametrize(
    ("size", "sections"), [(None, rsfw.Haar(2)), (50, rsfw.Haar(10)), (50, rsfw.Guided())]
)
def test_published_optima(number, size, sections):
    hessian, linear, constant, metric, squared_radius, optimum = PUBLISHED[number]
    if size is not None:
        basis, extra = rotation(np.random.default_rng(number), size), size - len(linear)
        hessian = basis @ scipy.linalg.block_diag(hessian, np.eye(extra)) @ basis.T
        metric = basis @ scipy.linalg.block_diag(metric, np.eye(extra)) @ basis.T
        linear = basis @ np.pad(linear, (0, extra))
    constraint = rsfw.Ellipsoid(metric, squared_radius**0.5)
    solution = rsfw.minimize(
        rsfw.Quadratic(hessian, linear),
        np.zeros(len(linear)),
        constraint,
        sections=sections,
        rtol=1e-10,
        max_steps=10**5,
    )
    assert solution.success
    assert solution.value + constant == pytest.approx(optimum, abs=1e-8)


def mean_errors_on_a_ball(step, n, d, distance, max_steps):
    """The mean of f(x_k) − f* over seeds, for f = ½‖x − distance·e₁‖² on the unit ball."""
    objective, ball = rsfw.Quadratic(np.ones(n), -distance * np.eye(n)[0]), rsfw.Ball(1.0)

    def values(seed):
        options = {"sections": rsfw.Haar(d), "step": step, "rtol": 0, "max_steps": max_steps, "history": True}
        return rsfw.minimize(objective, np.zeros(n), ball, key=seed, **options).history.value

    nearest = min(distance, 1)
    return np.mean(jax.vmap(values)(jnp.arange(24)), axis=0) - (nearest**2 / 2 - distance * nearest)


def test_open_loop_bound_and_rate():
    n, d, steps = 20, 8, np.arange(2001)
    beta0 = rsfw.theory.oracle_quality(rsfw.theory.ball_constants(1.0), n, d)
    errors = mean_errors_on_a_ball(rsfw.OpenLoop(beta0), n, d, 0.9, 2000)
    bound = max(2 * errors[0] / beta0, 2 * 1 * 2**2 / beta0**2) / (steps + 2 / beta0)
    assert np.all(errors <= bound)
    assert 0 < errors[2000] < errors[200] / 7


def test_short_steps_converge_linearly_when_the_gradient_stays_away_from_zero():
    errors = mean_errors_on_a_ball(rsfw.ShortStep(1.0), 20, 5, 3.0, 80)
    rates = np.diff(np.log(errors[20::20])) / 20
    assert np.all(rates < -0.15)
    assert rates.min() / rates.max() < 1.3


def log_cosh(x, design, targets):
    return jnp.sum(jnp.logaddexp(design @ x - targets, targets - design @ x))


def test_each_guided_step_is_feasible_and_gains_at_least_the_papers_step(monkeypatch):
    """A small cache, so that it is compacted, on an objective that its quadratic model fits badly."""
    drawn, draw = [], cached.gaussian_rows

    def recorded(*arguments):
        rows = draw(*arguments)
        jax.debug.callback(lambda rows: drawn.append(np.array(rows)), rows)
        return rows

    monkeypatch.setattr(cached, "gaussian_rows", recorded)
    generator, n = np.random.default_rng(0), 30
    design, targets = generator.normal(size=(60, n)), 10 * generator.normal(size=60)
    diagonal, lipschitz = np.geomspace(1, 1e3, n), np.linalg.norm(design, 2) ** 2

    def solve(max_steps):
        drawn.clear()
        options = {
            "args": (design, targets),
            "sections": rsfw.Guided(cache=16, random=5),
            "max_steps": max_steps,
        }
        solution = rsfw.minimize(log_cosh, np.zeros(n), rsfw.Ellipsoid(diagonal, 60.0), **options)
        jax.effects_barrier()
        return solution

    def value(x):
        return np.sum(np.logaddexp(design @ x - targets, targets - design @ x))

    x = np.zeros(n)
    for k in range(1, 25):
        following, g = np.asarray(solve(k).x), np.tanh(design @ x - targets) @ design
        direction = numpy_reference.section_lmo(diagonal, 60.0, None, x, g, drawn[-1]) - x
        papers = x + min(1, -g @ direction / (lipschitz * direction @ direction)) * direction
        assert value(following) <= value(papers) < value(x)
        assert following @ (diagonal * following) <= 60**2 * (1 + 1e-14)
        x = following
    assert solve(1000).success


@pytest.mark.parametrize("helped_by", ["sketch", "preconditioner"])
def test_a_sketch_or_a_preconditioner_cuts_the_steps(helped_by):
    generator, n = np.random.default_rng(1), 150
    spectrum = np.concatenate([np.geomspace(1e5, 10, 25), np.ones(n - 25)])
    basis = rotation(generator, n)
    hessian, target = basis * spectrum @ basis.T, generator.normal(size=n)
    objective, ball = rsfw.Quadratic(hessian, -hessian @ target), rsfw.Ball(8.0)
    helped = (
        rsfw.Guided(sketch=40)
        if helped_by == "sketch"
        else rsfw.Guided(sketch=0, preconditioner=np.linalg.inv(hessian + 2 * np.eye(n)))
    )
    plain, faster = (
        rsfw.minimize(objective, np.zeros(n), ball, sections=sections)
        for sections in (rsfw.Guided(sketch=0), helped)
    )
    assert plain.success
    assert faster.success
    assert faster.num_steps < plain.num_steps / 2
