"""The default sections where products are dear: few steps, on data that are not tame."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from balls import trust_region_minimum

import rsfw_jax as rsfw
from rsfw_jax.methods.projected.ball.sketching import SketchPlan

GENERATOR = np.random.default_rng(0)
FEATURES = (
    np.cos(GENERATOR.normal(size=(6000, 6)) @ GENERATOR.normal(size=(6, 300)) / 2 + np.arange(300)) / 12
)
SIGNS = np.sign(FEATURES @ GENERATOR.normal(size=300) * 10 + GENERATOR.logistic(size=6000))


def logistic_gap(weights, radius):
    gradient = -SIGNS * scipy.special.expit(-SIGNS * (FEATURES @ weights)) @ FEATURES / len(SIGNS)
    return gradient @ weights + radius * np.linalg.norm(gradient)


@pytest.mark.parametrize(("radius", "most_steps"), [(3.0, 8), (1000.0, 30)])
@pytest.mark.parametrize("form", ["linear", "kernel"])
def test_logistic_regression_takes_few_steps_at_any_radius(form, radius, most_steps):
    if form == "linear":
        solution = rsfw.minimize(
            rsfw.LinearModel(FEATURES, SIGNS, "logistic"), np.zeros(300), rsfw.Ball(radius)
        )
        weights = np.asarray(solution.x)
    else:
        objective = rsfw.KernelLogistic(rsfw.FeatureKernel(FEATURES), SIGNS, 0.0)
        solution = rsfw.minimize(objective, np.zeros(6000), objective.rkhs_ball(radius))
        weights = np.asarray(solution.x) @ FEATURES
    assert solution.success
    assert solution.num_steps <= most_steps
    # The gap multiplies the rounding of the gradient, here and in NumPy, by the radius.
    assert logistic_gap(weights, radius) <= solution.gap + 4 * np.finfo(float).eps * radius


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", ["model", "function"])
def test_tall_least_squares_with_raw_rare_and_repeated_columns(form, dtype):
    design = GENERATOR.normal(size=(40_000, 30)) * np.geomspace(1e-2, 1e2, 30)
    design[:, 0], design[:, 1], design[:, 2] = 1, np.arange(40_000) == 12_346, design[:, 3]
    targets = (design @ GENERATOR.normal(size=30) / 50 + GENERATOR.normal(size=40_000)).astype(dtype)
    design, start = design.astype(dtype), np.zeros(30, dtype)
    if form == "model":
        solution = rsfw.minimize(rsfw.LinearModel(design, targets, "squared"), start, rsfw.Ball(0.5))
    else:
        solution = rsfw.minimize(
            lambda x, design, targets: jnp.mean((design @ x - targets) ** 2) / 2,
            start,
            rsfw.Ball(0.5),
            args=(design, targets),
        )
    wide = design.astype(float)
    hessian, linear, x = wide.T @ wide / 40_000, -(targets @ wide) / 40_000, np.asarray(solution.x, float)
    assert solution.success
    assert solution.num_steps <= 20
    assert (
        x @ (hessian @ x / 2 + linear) - trust_region_minimum(hessian, linear, np.ones(30), 0.5)
        <= solution.gap
    )


@pytest.mark.parametrize(("radius", "steps"), [(30.0, range(1, 20)), (300.0, range(25, 60))])
def test_a_sparse_design_is_guided_by_its_diagonal_and_then_by_newtons_method(radius, steps):
    """Neighbouring columns are nearly equal, so a large radius makes the problem ill-conditioned."""
    generator, (height, width, run) = np.random.default_rng(1), (20_000, 4000, 16)
    columns = (generator.integers(0, width, (height, 1)) + np.arange(run)) % width
    entries = np.tile(np.hanning(run + 2)[1:-1] / 2, height), columns.ravel(), np.arange(height + 1) * run
    design = scipy.sparse.csr_array(entries, (height, width))
    signs = np.sign(design @ generator.normal(size=width) * 2 + generator.logistic(size=height))
    solution = rsfw.minimize(rsfw.LinearModel(design, signs, "logistic"), np.zeros(width), rsfw.Ball(radius))
    weights = np.asarray(solution.x)
    gradient = -signs * scipy.special.expit(-signs * (design @ weights)) @ design / height
    assert solution.success and int(solution.num_steps) in steps
    assert gradient @ weights + radius * np.linalg.norm(gradient) <= solution.gap


def test_a_plain_function_turns_to_a_sketch_when_its_products_drag_on():
    def loss(a, features):
        scores = features @ (a @ features) + 1e-3 * a
        return jnp.mean(jnp.logaddexp(0, -SIGNS[:3000] * scores)) + 0.01 * a @ scores

    def products(**options):
        features, ellipsoid = FEATURES[:3000, :150], rsfw.Ellipsoid(np.geomspace(1, 1e4, 3000), 10.0)
        solution = rsfw.minimize(loss, np.zeros(3000), ellipsoid, args=(features,), max_steps=6, **options)
        return solution.success, solution.state.memory.position.progress.products

    # A preconditioner of the user's takes the sketch's place.
    success, with_sketch = products()
    _, without = products(sections=rsfw.Guided(preconditioner=np.geomspace(1, 1e-4, 3000)))
    assert success
    assert 3 * with_sketch < without


@pytest.mark.parametrize("form", ["linear", "kernel"])
def test_a_lane_carries_no_large_factor_beside_good_guides(form):
    """Room for it, used or not, would be most of the cost of a sweep of easy problems."""
    rows, width = 20_000, 4096

    def state(features, signs):
        if form == "linear":
            problem = rsfw.LinearModel(features, signs, "logistic"), jnp.zeros(width), rsfw.Ball(1.0)
        else:
            objective = rsfw.KernelLogistic(rsfw.FeatureKernel(features), signs, 0.0)
            problem = objective, jnp.zeros(rows), objective.rkhs_ball()
        return rsfw.minimize(*problem).state

    shapes = jax.eval_shape(
        state, *(jax.ShapeDtypeStruct(shape, float) for shape in ((rows, width), (rows,)))
    )
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) < width**2 / 4


def test_a_kernel_with_too_many_features_for_a_factor_starts_from_a_small_sketch():
    """The alternative is a Nyström sketch, which here would take a product for each of the 1,000 rows."""
    rows = []

    class Counted(rsfw.FeatureKernel):
        def image_given(self, block, weights):
            rows.append(block.size // 1000)
            return super().image_given(block, weights)

    features = np.tile(FEATURES[:1000], 4) / 2
    objective = rsfw.KernelLogistic(Counted(features, 1e-8), SIGNS[:1000], 0.02)
    weights = np.geomspace(1, 1e4, 1000)
    solution = rsfw.minimize(objective, np.zeros(1000), rsfw.Ellipsoid(weights), rtol=1e-4)
    kernel, a = features @ features.T + 1e-8 * np.eye(1000), np.asarray(solution.x)
    gradient = kernel @ (0.02 * a - SIGNS[:1000] * scipy.special.expit(-SIGNS[:1000] * (kernel @ a)) / 1000)
    assert solution.success and gradient @ a + np.sqrt(gradient @ (gradient / weights)) <= 1e-4
    assert max(rows) == 64


@pytest.mark.parametrize(("width", "sketched_rows"), [(1024, 0), (4096, 63)])
def test_a_kernel_starts_from_a_sketch_only_if_its_factor_is_dear(width, sketched_rows):
    """Without one, a barely binding ellipsoid soon needs the factor, which at m = 4,096 costs 63 steps."""
    rows, drawn = 20_000, []

    class Counted(rsfw.KernelLogistic):
        def sketch_rows(self, point, noise):
            sketch = super().sketch_rows(point, noise)
            drawn.append(len(sketch))
            return sketch

    def state(features, signs):
        objective = Counted(rsfw.FeatureKernel(features), signs, 0.02)
        return rsfw.minimize(objective, jnp.zeros(rows), rsfw.Ellipsoid(np.geomspace(1, 1e4, rows))).state

    shapes = jax.eval_shape(
        state, *(jax.ShapeDtypeStruct(shape, float) for shape in ((rows, width), (rows,)))
    )
    assert max(drawn, default=0) == sketched_rows
    assert (width, width) in [leaf.shape for leaf in jax.tree.leaves(shapes)]


def test_a_large_sketch_is_made_only_where_a_small_one_fails(monkeypatch):
    size, blocks, sketched = 1100, [], SketchPlan.minimize

    def watched(*arguments):
        run, taken = sketched(*arguments)
        jax.debug.callback(blocks.append, taken)
        return run, taken

    monkeypatch.setattr(SketchPlan, "minimize", watched)
    generator = np.random.default_rng(1)
    axes, linear = np.linalg.qr(generator.normal(size=(size, size)))[0], generator.normal(size=size)
    for num_steep, stays_small in ((60, True), (size, False)):
        spectrum = np.r_[np.geomspace(1e6, 1, num_steep), np.ones(size - num_steep)]
        hessian = axes * spectrum @ axes.T
        solution = rsfw.minimize(
            _quadratic, np.zeros(size), rsfw.Ball(3.0), args=(hessian, linear), rtol=1e-8
        )
        assert solution.success
        best = trust_region_minimum(hessian, linear, np.ones(size), 3.0)
        assert solution.value == pytest.approx(best, rel=1e-7)
        jax.effects_barrier()
        assert (
            max(blocks) == 1
        ) == stays_small and 16 < solution.state.memory.position.progress.products < 150


def _quadratic(x, hessian, linear):
    return x @ (hessian @ x) / 2 + linear @ x
