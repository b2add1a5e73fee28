"""Every public piece leaves its inputs alone, and works when JAX forbids implicit rank promotion.

The inputs are read-only, so that a write raises. Solves are traced and not compiled, since only code that
runs on the host can do either kind of harm.
"""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from balls import ball_vertex, onto_ball
from jax.experimental.sparse import BCOO
from jax.tree_util import Partial

import rsfw_jax as rsfw
from rsfw_jax import experiments, testing, theory
from rsfw_jax.designs.conversion import checked_design
from rsfw_jax.linalg.conversion import as_operator

N = 4
slow = pytest.mark.slow


def frozen(values, dtype=None):
    array = np.array(values, dtype)
    array.flags.writeable = False
    return array


RANDOM = np.random.default_rng(0)
DESIGN, WIDE = (frozen(RANDOM.normal(size=(N, width))) for width in (N, 10))
MATRIX = frozen([[4, -1, 0, -2], [-1, 3, -1, 0], [0, -1, 2, 0], [-2, 0, 0, 5]])
X0, ONES, LABELS = frozen(np.full(N, 0.1)), frozen(np.ones(N)), frozen([0, 1, 1, 0])
ROWS, CLASSES = frozen(np.eye(N)[:2]), frozen([0, 1, 2, 0])
QUICK = {"sections": rsfw.Full(), "step": rsfw.OpenLoop(), "max_steps": 2}


@pytest.fixture(autouse=True)
def strict_ranks():
    with jax.numpy_rank_promotion("raise"):
        yield


def untidy(layout, dtype):
    """`MATRIX` with each entry in two parts, and with the indices of each row in descending order."""
    rows, columns = np.nonzero(MATRIX)
    order = np.repeat(np.lexsort([-columns, rows]), 2)
    data = np.c_[MATRIX[rows, columns][order[::2]] - 7, np.full(len(rows), 7)].ravel().astype(dtype)
    if layout == "coo":
        return scipy.sparse.coo_array((data, (rows[order], columns[order])))
    starts = np.r_[0, np.cumsum(2 * np.bincount(rows))].astype(np.int32)
    return getattr(scipy.sparse, layout)((data, columns[order].astype(np.int32), starts))


SPARSE_USES = {
    "Quadratic": lambda matrix: rsfw.Quadratic(matrix, ONES),
    "Ellipsoid": rsfw.Ellipsoid,
    "GraphEnergy": lambda matrix: rsfw.GraphEnergy(matrix, 1.0, 1.0, 0.0, 1.0),
    "LinearModel": lambda matrix: rsfw.LinearModel(matrix, ONES, "squared"),
    "KernelLogistic": lambda matrix: rsfw.KernelLogistic(matrix, LABELS, 0.1),
    "LinearEquality": lambda matrix: rsfw.LinearEquality(matrix, ONES),
    "LinearInequality": lambda matrix: rsfw.LinearInequality(matrix, ONES),
}


@pytest.mark.parametrize("dtype", [np.int64, np.float32, np.float64])
@pytest.mark.parametrize("layout", ["csr_array", "csr_matrix", "csc_array", "coo"])
def test_a_sparse_matrix_is_left_alone_and_its_duplicates_are_summed(layout, dtype):
    matrix, locked = untidy(layout, dtype), untidy(layout, dtype)
    for array in jax.tree.leaves(vars(locked)):
        if isinstance(array, np.ndarray):
            array.flags.writeable = False
    before = pickle.dumps(copy.deepcopy(matrix))
    for name, use in SPARSE_USES.items():
        use(matrix)
        assert pickle.dumps(copy.deepcopy(matrix)) == before, name
        use(locked)
    weights = jnp.arange(1.0, N + 1)
    np.testing.assert_allclose(as_operator(locked, "matrix")(weights), MATRIX @ weights)
    np.testing.assert_allclose(checked_design(locked, None).column_squares(weights), weights @ MATRIX**2)


@pytest.mark.parametrize("has_traced_indices", [False, True])
def test_duplicates_of_a_traced_sparse_design_are_summed(has_traced_indices):
    entries, weights = untidy("coo", float), jnp.arange(1.0, N + 1)
    indices = jnp.asarray(np.r_[np.c_[entries.row, entries.col], [[N, N]] * 2])

    @jax.jit
    def products(values, traced):
        matrix = BCOO((values, traced if has_traced_indices else indices), shape=(N, N))
        design = checked_design(matrix, None)
        return design.forward(weights), design.adjoint(weights), design.column_squares(weights)

    found = products(np.r_[entries.data, 9, 9], indices)
    np.testing.assert_allclose(found, [MATRIX @ weights, weights @ MATRIX, weights @ MATRIX**2])


def fourier():
    return rsfw.FourierFeatures(WIDE, N, bandwidth=2.0)


def gaussian(left, right):
    return np.exp(-np.sum((left[:, None] - right) ** 2, axis=-1) / 8)


@pytest.mark.parametrize("inputs", [DESIGN, WIDE], ids=["few inputs", "many inputs"])
def test_the_gaussian_kernel_multiplies_and_predicts(inputs):
    kernel = rsfw.GaussianKernel(inputs, 2.0, 0.5)
    np.testing.assert_allclose(kernel(ROWS), ROWS @ gaussian(inputs, inputs) + ROWS / 2)
    scores = rsfw.KernelLogistic(kernel, LABELS, 0.1).predict(X0, frozen(inputs[:2] + 1))
    np.testing.assert_allclose(scores, gaussian(inputs[:2] + 1, inputs) @ X0)


def test_fourier_features_give_their_rows_and_products():
    features = fourier()
    angles = WIDE @ np.asarray(features.directions) / 2 + 2 * np.pi * np.asarray(features.phases, float)
    rows = np.sqrt(2 / N) * np.cos(angles)
    np.testing.assert_allclose(features.features_of(WIDE), rows, atol=1e-6)
    np.testing.assert_allclose(features @ DESIGN, rows @ DESIGN, atol=1e-6)
    np.testing.assert_allclose(ROWS @ features, rows[:2], atol=1e-6)


OBJECTIVES = {
    "Quadratic": lambda: rsfw.Quadratic(MATRIX, ONES),
    "diagonal Quadratic": lambda: rsfw.Quadratic(ONES, ONES),
    "sparse Quadratic": lambda: rsfw.Quadratic(untidy("coo", float), ONES),
    "LinearModel": lambda: rsfw.LinearModel(DESIGN, LABELS, "logistic", 0.1, weights=ONES),
    "sparse LinearModel": lambda: rsfw.LinearModel(untidy("coo", float), ONES, "squared"),
    "Fourier LinearModel": lambda: rsfw.LinearModel(fourier(), ONES, "squared"),
    "FeatureKernel": lambda: rsfw.KernelLogistic(rsfw.FeatureKernel(DESIGN, 0.1), LABELS, 0.1),
    "Fourier FeatureKernel": lambda: rsfw.KernelLogistic(rsfw.FeatureKernel(fourier()), LABELS, 0.1),
    "GaussianKernel": lambda: rsfw.KernelLogistic(rsfw.GaussianKernel(WIDE, 2.0), LABELS, 0.1),
    "given kernel": lambda: rsfw.KernelLogistic(MATRIX, LABELS, 0.1),
    "LabeledSquaredLoss": lambda: rsfw.LabeledSquaredLoss(frozen([3, 0, 1, 2]), ONES),
    "FiniteSum": lambda: rsfw.FiniteSum(lambda x, row: (row @ x) ** 2, DESIGN, rsfw.GrowingBatch(1.0, 1.0)),
}
SETS = {
    "Ball": lambda: rsfw.Ball(frozen(1.0), X0),
    "Ellipsoid": lambda: rsfw.Ellipsoid(MATRIX, 1.0, X0),
    "diagonal Ellipsoid": lambda: rsfw.Ellipsoid(ONES),
    "LpBall": lambda: rsfw.LpBall(frozen(1.5), 1.0),
    "GraphEnergy": lambda: rsfw.GraphEnergy(MATRIX, 1.0, 1.0, 1.0, 9.0),
    "SublevelSet": lambda: rsfw.SublevelSet(lambda x: x @ MATRIX @ x, frozen(1.0)),
    "ParallelBody": lambda: rsfw.ParallelBody(Partial(onto_ball, 1.0), Partial(ball_vertex, 1.0), 0.5),
    "RKHS ball": lambda: OBJECTIVES["GaussianKernel"]().rkhs_ball(),
    "Intersection": lambda: rsfw.Intersection(
        rsfw.Bounds(frozen(-ONES), ONES),
        rsfw.LinearEquality(ONES, 0.4),
        rsfw.LinearInequality(ROWS, ONES[:2]),
    ),
}


def shape_of(function, *inputs):
    return jax.eval_shape(function, *inputs).shape


@pytest.mark.parametrize("name", OBJECTIVES)
def test_an_objective_is_evaluated_and_differentiated(name):
    objective = OBJECTIVES[name]()
    assert shape_of(jax.hessian(lambda x: objective(x)), X0) == (N, N)


@pytest.mark.parametrize("name", [name for name in OBJECTIVES if "kernel" in name.lower()])
def test_a_kernel_multiplies_and_predicts(name):
    objective = OBJECTIVES[name]()
    new = WIDE if name == "GaussianKernel" else DESIGN
    assert shape_of(lambda: objective.predict(X0, new)) == (N,)
    assert shape_of(lambda: objective.kernel(ROWS)) == (2, N)


def test_a_model_with_classes_and_an_intercept_is_evaluated():
    model = rsfw.LinearModel(DESIGN, CLASSES, "multinomial", weights=ONES, intercept=True)
    assert float(model((frozen(np.zeros((N, 3))), frozen(np.zeros(3))))) == pytest.approx(np.log(3))


@slow
@pytest.mark.parametrize("name", OBJECTIVES)
def test_an_objective_is_minimised(name):
    objective = OBJECTIVES[name]()
    assert shape_of(lambda: rsfw.minimize(objective, X0, rsfw.Ball(1.0), **QUICK).x) == (N,)


@slow
@pytest.mark.parametrize("name", SETS)
def test_a_set_answers_and_its_solution_is_differentiated(name):
    region, options = SETS[name](), {} if name == "Intersection" else QUICK

    def nearest(target):
        return rsfw.minimize(lambda x, y: jnp.sum((x - y) ** 2), X0, region, args=(target,), **options).x

    assert shape_of(lambda: region.contains(X0)) == ()
    assert shape_of(lambda: region.lmo(ONES) + region.pull_inside(ONES)) == (N,)
    assert shape_of(lambda: region.section_lmo(X0, ONES, ROWS)) == (N,)
    assert shape_of(jax.jacfwd(nearest), ONES) == (N, N)


@slow
def test_a_sweep_and_an_optimizer_run():
    objective, seeds = OBJECTIVES["Quadratic"](), frozen([5, 3])
    assert shape_of(lambda: rsfw.sweep(objective, X0, rsfw.Ball(1.0), seeds=seeds).x) == (2, N)
    params = {"a": DESIGN, "b": X0, "c": X0}
    region = rsfw.Product(
        {"a": rsfw.Ellipsoid(frozen(np.ones(N * N))), "b": None, "c": rsfw.LpBall(1.5, 1.0)}
    )
    for transform in map(rsfw.optimizer, (region, rsfw.Ball(1.0))):
        assert shape_of(lambda each=transform: each.update(params, each.init(params), params)[0]["a"]) == (
            N,
            N,
        )


@slow
def test_the_checks_of_extensions_pass_and_fail():
    testing.check_set(SETS["Ball"](), X0)
    testing.check_objective(OBJECTIVES["Fourier LinearModel"](), X0)
    with pytest.raises(AssertionError):
        testing.check_set(SETS["Ball"](), frozen(9 * ONES))


def test_theory_and_experiments():
    u, v = frozen(np.eye(N)[0]), frozen(np.eye(N)[1])
    assert rsfw.haar(frozen([0, 1], np.uint32), N, 2, batch=3).shape == (3, 2, N)
    assert theory.compressed_curvature(ROWS, MATRIX) == pytest.approx(np.linalg.eigvalsh(MATRIX[:2, :2])[-1])
    numbers = (
        theory.boundary_efficiency(ROWS, u, v),
        theory.interior_efficiency(ROWS, u, v),
        theory.compression_error(MATRIX, 2, 0.1, constant=1.0),
        theory.curvature_improvement(ROWS, MATRIX, MATRIX, X0),
        theory.section_strong_convexity(ROWS, MATRIX, X0),
        theory.ellipsoid_constants(MATRIX).diameter,
    )
    assert np.isfinite(numbers).all()
    assert experiments.RandomFourierFeatures(jax.random.key(0), N, 6)(DESIGN).shape == (N, 6)
    assert experiments.knn_laplacian(DESIGN, 2).shape == (N, N)
    np.testing.assert_allclose(experiments.band(DESIGN).mean, DESIGN.mean(axis=0))
