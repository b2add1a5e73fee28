"""Sets, sections and steps in combination, and the paper's algorithm against a dense reference."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpy_reference
import pytest
from balls import Disc
from cases import CENTER, DESIGN, LEAST_SQUARES, METRIC, SETS, TARGETS, N, least_squares_optimum

import rsfw_jax as rsfw

HESSIAN = DESIGN.T @ DESIGN / len(DESIGN)
LIPSCHITZ = np.linalg.eigvalsh(HESSIAN)[-1]
FAMILIES = [
    rsfw.Guided(),
    rsfw.Haar(3),
    rsfw.Gaussian(3),
    rsfw.SparseSign(3),
    rsfw.Coordinates(3),
    rsfw.Full(),
]
RULES = [
    rsfw.Corrective(),
    rsfw.OpenLoop(),
    rsfw.ShortStep(LIPSCHITZ),
    rsfw.SectionCurvature(refresh=5),
    rsfw.Directional(),
    rsfw.Backtracking(),
    rsfw.LineSearch(),
]


def pairings():
    """Each set with every family and every rule. By default: each set, family and rule at least once."""
    kinds = [name for name in SETS if name != "lp1.25"]
    quick = {
        ("ellipsoid", 1),
        ("ellipsoid", 4),
        ("sublevel", 3),
        ("graph", 2),
        ("graph", 5),
        ("lp", 5),
        ("parallel", 6),
    }
    for (shift, name), index in itertools.product(enumerate(kinds), range(len(RULES))):
        family, rule = FAMILIES[(index + 2 * shift + 1) % len(FAMILIES)], RULES[index]
        marks = [] if (name, index) in quick else [pytest.mark.slow]
        yield pytest.param(
            name, family, rule, id=f"{name}-{type(family).__name__}-{type(rule).__name__}", marks=marks
        )


def value(x):
    return np.mean((DESIGN @ x - TARGETS) ** 2) / 2


@pytest.mark.parametrize("name", SETS)
def test_defaults_reach_the_optimum_of_cvxpy(name):
    solution = rsfw.minimize(
        LEAST_SQUARES, np.zeros(N), SETS[name][0], rtol=1e-8, history=True, max_steps=100
    )
    assert solution.success, str(solution.status)
    assert solution.value == pytest.approx(least_squares_optimum(name), abs=1e-7)
    assert solution.value == pytest.approx(value(np.asarray(solution.x)), rel=1e-13)
    assert np.all(np.diff(solution.history.value) <= 1e-13)
    assert SETS[name][0].contains(solution.x)


@pytest.mark.parametrize(("name", "family", "rule"), list(pairings()))
def test_every_method_works_on_every_set(name, family, rule):
    optimum, constraint = least_squares_optimum(name), SETS[name][0]
    for max_steps in (3, 1500):
        solution = rsfw.minimize(
            LEAST_SQUARES, np.zeros(N), constraint, sections=family, step=rule, rtol=1e-4, max_steps=max_steps
        )
        assert constraint.contains(solution.x)
        assert -1e-8 <= solution.value - optimum <= solution.gap + 1e-8
    assert solution.success, str(solution.status)


class Recorded(rsfw.Sections):
    """Haar rows that the test gets to see."""

    def draw(self, key, n, dtype):
        rows = rsfw.haar(key, n, 3, dtype=dtype)
        jax.debug.callback(lambda rows: DRAWN.append(np.array(rows)), rows)
        return rows


DRAWN = []


def paper_step_size(rule, k, rows, gap, direction):
    if isinstance(rule, rsfw.OpenLoop):
        return 2 / (3 / N * k + 2)
    if isinstance(rule, rsfw.Directional | rsfw.LineSearch):
        return min(1, gap / (direction @ HESSIAN @ direction))
    first = DRAWN[0]
    lipschitz = (
        LIPSCHITZ
        if isinstance(rule, rsfw.ShortStep)
        else 1.5 * np.linalg.eigvalsh(first @ HESSIAN @ first.T)[-1]
    )
    return min(1, gap / (lipschitz * direction @ direction))


@pytest.mark.parametrize(
    "rule",
    [
        rsfw.OpenLoop(),
        rsfw.ShortStep(LIPSCHITZ),
        rsfw.SectionCurvature(),
        rsfw.Directional(),
        rsfw.LineSearch(),
    ],
    ids=lambda rule: type(rule).__name__,
)
def test_the_loop_is_the_papers_algorithm(rule):
    DRAWN.clear()
    solution = rsfw.minimize(
        LEAST_SQUARES,
        np.zeros(N),
        SETS["ellipsoid"][0],
        sections=Recorded(),
        step=rule,
        rtol=0,
        max_steps=20,
        history=True,
    )
    jax.effects_barrier()
    assert len(DRAWN) == 20
    x, history = np.zeros(N), jax.tree.map(np.asarray, solution.history)
    for k, rows in enumerate(DRAWN):
        g = (DESIGN @ x - TARGETS) @ DESIGN / len(DESIGN)
        direction = numpy_reference.section_lmo(METRIC, 1.5, CENTER, x, g, rows) - x
        size = paper_step_size(rule, k, rows, -g @ direction, direction)
        recorded = history.value[k], history.section_gap[k], history.step_size[k]
        np.testing.assert_allclose(recorded, (value(x), -g @ direction, size), rtol=1e-8)
        x = x + size * direction
    np.testing.assert_allclose(solution.x, x, atol=1e-10)


class Halfway(rsfw.StepRule):
    def size(self, segment):
        return jnp.where(segment.value_at(0.5) < segment.value, 0.5, segment.gap / segment.curvature())


class Distance(rsfw.Objective):
    target: jax.Array

    def __call__(self, x):
        return jnp.sum((x - self.target) ** 2)


@pytest.mark.parametrize("step", [None, Halfway()], ids=["default", "own rule"])
def test_a_users_own_set_objective_and_rule(step):
    target = jnp.arange(N, dtype=float)
    options = {"step": step, "rtol": 1e-10, "history": True}
    solution = rsfw.minimize(Distance(target), np.zeros(N), Disc(jnp.array(2.0)), **options)
    assert solution.success
    assert (solution.history.step_size[0] == 0.5) == (step is not None)
    np.testing.assert_allclose(solution.x, 2 * target / np.linalg.norm(target), atol=1e-6)
