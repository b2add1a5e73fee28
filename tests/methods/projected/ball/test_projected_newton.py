"""The default sections where products are cheap, against dense solutions."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from balls import trust_region_minimum

import rsfw_jax as rsfw
from rsfw_jax import extend
from rsfw_jax.linalg.orthonormal import orthonormal_rows
from rsfw_jax.linalg.probes import quick_gaussian_rows, seed_words

SIZE = 400


@pytest.mark.parametrize(
    ("shift", "radius"), [(0.0, 1.0), (0.0, 1000.0), (-0.01, 300.0), (-1.0, 30.0), (-3.0, 100.0)]
)
@pytest.mark.parametrize("condition", [1.0, 1e3])
def test_sparse_trust_region_problems_take_few_steps_to_their_global_minimum(shift, radius, condition):
    """A cache gains one Krylov vector with each step, and needs hundreds on the second of these."""
    hessian = scipy.sparse.diags_array(
        [-1, 2 + shift, -1], offsets=[-1, 0, 1], shape=(SIZE, SIZE), dtype=float
    )
    linear, metric = 1 + np.random.default_rng(0).normal(size=SIZE), np.geomspace(1, condition, SIZE)
    solution = rsfw.minimize(rsfw.Quadratic(hessian, linear), np.zeros(SIZE), rsfw.Ellipsoid(metric, radius))
    assert solution.success
    assert solution.num_steps <= 5
    assert solution.value == pytest.approx(
        trust_region_minimum(hessian.toarray(), linear, metric, radius), rel=3e-6
    )
    assert shift < 0 or not solution.nonconvex


def test_the_memory_follows_the_cost_of_a_product():
    def rows_kept(samples, **options):
        def solve(design):
            objective = rsfw.LinearModel(design, jnp.ones(samples), "squared")
            return rsfw.minimize(objective, jnp.zeros(1000), rsfw.Ball(1.0), sections=rsfw.Guided(**options))

        state = jax.eval_shape(solve, jax.ShapeDtypeStruct((samples, 1000), float)).state
        return max(leaf.shape[0] if leaf.shape[1:] == (samples,) else 0 for leaf in jax.tree.leaves(state))

    assert (rows_kept(100), rows_kept(20_000), rows_kept(100, cache=20)) == (0, 32, 20)


def test_a_repeated_long_row_does_not_cost_the_others():
    """The Gram matrix of equal entries is off by many roundings, all of one sign."""
    for value in np.linspace(0.1, 1, 10):
        rows = np.stack([np.full(5000, value), np.full(5000, value / 3), np.arange(5000) % 2])
        basis = np.asarray(orthonormal_rows(rows))
        np.testing.assert_allclose(rows @ np.linalg.pinv(basis, 1e-6) @ basis, rows, atol=1e-6)


def test_a_sparse_metric_takes_few_steps_with_a_newton_guide():
    """Without it a step gains one Krylov vector, and this takes hundreds."""
    metric = scipy.sparse.diags_array([-1, 2.001, -1], offsets=[-1, 0, 1], shape=(SIZE, SIZE), dtype=float)
    linear = np.random.default_rng(0).normal(size=SIZE)
    solution = rsfw.minimize(
        rsfw.Quadratic(np.full(SIZE, 1e-3), linear), np.zeros(SIZE), rsfw.Ellipsoid(metric, 5.0)
    )
    root = np.linalg.inv(np.linalg.cholesky(metric.toarray()))
    assert solution.success
    assert solution.num_steps <= 15
    best = trust_region_minimum(1e-3 * root @ root.T, root @ linear, np.ones(SIZE), 5.0)
    assert solution.value == pytest.approx(best, rel=1e-6)


class Misguided(extend.StructuredObjective):
    """Least squares, with a stand-in for the Hessian that is far too stiff along all axes but the first."""

    design: jax.Array
    targets: jax.Array
    is_convex = True

    def image(self, rows):
        return rows.dense @ self.design.T

    def value(self, x, image):
        return jnp.mean((image - self.targets) ** 2) / 2

    def hessian_as_gram(self, point):
        size = self.design.shape[1]
        return jnp.eye(size), jnp.full(size, 1e12).at[0].set(1), 0.0


@pytest.mark.parametrize("samples", [20, 200_000], ids=["cheap", "dear"])
def test_a_step_gains_at_least_the_short_step_on_its_random_row(samples):
    """The preconditioner makes the guides useless, so that the random row is what keeps the promise."""
    generator, size, radius = np.random.default_rng(0), 6, 2.0
    design = generator.normal(size=(samples, size)) * np.linspace(1, 2, size)
    targets = design @ generator.normal(size=size)
    hessian, linear = design.T @ design / samples, -targets @ design / samples
    objective, sections = (
        Misguided(jnp.asarray(design), jnp.asarray(targets)),
        rsfw.Guided(preconditioner=np.eye(size)[0] + 1e-12),
    )
    x, state, promised = np.zeros(size), None, []
    for step in range(8):
        solution = rsfw.minimize(
            objective, x, rsfw.Ball(radius), sections=sections, key=3, max_steps=1, state=state
        )
        row = np.asarray(
            quick_gaussian_rows(seed_words(jax.random.key(3)), jnp.int32(step), 1, jnp.zeros(size))
        )[0]
        gradient, ends = hessian @ x + linear, np.roots([row @ row, 2 * x @ row, x @ x - radius**2]).real
        chord = min((end * row for end in ends), key=gradient.dot)
        short = min(1, -gradient @ chord / (np.linalg.eigvalsh(hessian)[-1] * chord @ chord + 1e-300)) * chord
        taken = np.asarray(solution.x) - x
        promised.append(-short @ (gradient + hessian @ short / 2))
        assert -taken @ (gradient + hessian @ taken / 2) >= promised[-1] - 1e-12
        x, state = np.asarray(solution.x), solution.state
    assert max(promised) > 0.1


def test_an_ellipsoid_far_from_the_origin_with_several_random_rows():
    generator = np.random.default_rng(2)
    root, linear, center = generator.normal(size=(30, 30)), generator.normal(size=30), np.full(30, 1e3)
    hessian, metric = root @ root.T / 30, np.geomspace(1, 100, 30)
    ellipsoid = rsfw.Ellipsoid(metric, 0.5, center)
    solution = rsfw.minimize(
        lambda x: (x - center) @ (hessian @ (x - center) / 2 + linear),
        center,
        ellipsoid,
        sections=rsfw.Guided(random=3),
    )
    assert solution.success and ellipsoid.contains(solution.x)
    assert 0 <= solution.value - trust_region_minimum(hessian, linear, metric, 0.5) + 1e-12 <= solution.gap
    shifted = np.asarray(solution.x) - center
    np.testing.assert_allclose(hessian @ shifted + linear, -solution.multiplier * metric * shifted, atol=1e-2)


def test_a_saddle_that_was_found_without_a_step_to_spare_is_left_by_the_next_call():
    problem = rsfw.Quadratic(np.array([[1.0, 2.0], [2.0, 1.0]]), np.zeros(2)), np.zeros(2), rsfw.Ball(1.0)
    first = rsfw.minimize(*problem, max_steps=0)
    assert first.nonconvex and first.num_steps == 0 and not first.x.any()
    assert rsfw.minimize(*problem, state=first.state).value == pytest.approx(-0.5)


def test_a_plain_function_is_compiled_at_few_places():
    """The start, the trial points and the noise evaluate it, and each step linearises its gradient."""
    solve = jax.jit(lambda x0: rsfw.minimize(lambda x: jnp.sum(jnp.expm1(x)), x0, rsfw.Ball(1.0)))
    places = set(re.findall(r'op_name="([^"]*/expm1)"', solve.lower(np.zeros(5)).compile().as_text()))
    assert 1 <= len(places) <= 4


@pytest.mark.parametrize(("loss", "most_products"), [("squared", 40), ("logistic", 25)])
def test_a_narrow_design_is_preconditioned_by_its_gram_matrix(loss, most_products):
    """The columns are nearly dependent, and their offset makes that matrix wrong beside a free intercept."""
    generator = np.random.default_rng(3)
    design = generator.normal(size=(40_000, 30)) * np.geomspace(1, 1e-3, 30) @ generator.normal(size=(30, 30))
    signs = np.sign(design[:, 0] + generator.logistic(size=40_000))
    model = rsfw.LinearModel(design + 3, signs, loss, intercept=True)
    solution = rsfw.minimize(model, (np.zeros(30), 0.0), rsfw.Product((rsfw.Ball(50.0), None)))
    weights, intercept = map(np.asarray, solution.x)
    scores = (design + 3) @ weights + intercept
    slopes = scores - signs if loss == "squared" else -signs / (1 + np.exp(signs * scores))
    gradient = slopes @ design / 40_000
    assert solution.success and solution.state.memory.position.progress.products <= most_products
    assert gradient @ weights + 50 * np.linalg.norm(gradient) <= solution.gap + 1e-10


class Counted(extend.Rule):
    """A rule of one's own that builds on the default one."""

    searches_for_step = True

    def init_memory(self, dtype):
        return jnp.int32(0)

    def take_step(self, section, memory):
        return rsfw.Corrective().take_step(section, ())[0], memory + 1


def test_a_rule_that_wraps_the_default_is_run_and_still_gets_newton_steps():
    hessian, linear = np.diag(np.geomspace(1, 1e4, 50)) + 1, np.random.default_rng(0).normal(size=50)
    solution = rsfw.minimize(rsfw.Quadratic(hessian, linear), np.zeros(50), rsfw.Ball(1.0), step=Counted())
    assert solution.success and 1 <= solution.state.rule_memory == solution.num_steps <= 10
    assert solution.value == pytest.approx(trust_region_minimum(hessian, linear, np.ones(50), 1.0), rel=2e-6)
