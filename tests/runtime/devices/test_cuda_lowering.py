"""What a GPU would be given, checked without one: the lowered programs, and their memory."""

import functools
import math
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sweep_problem import task_of

import rsfw_jax as rsfw
from rsfw_jax.driver.footprint import lane_bytes
from rsfw_jax.driver.solve import solve as run
from rsfw_jax.linalg.products import times, times_transpose
from rsfw_jax.sweeps.chunks import run_lanes
from rsfw_jax.training.leafwise.spectral import norm_bound

# Large enough for the tuned products, with prime factors that no other array's size has.
N, M, LANES = 8 * 131, 521, 3
LARGEST_CONSTANT = 256
FEATURES, ONES = np.ones((N, M), np.float32), np.ones(N, np.float32)
SQUARE, BAND = np.eye(N, dtype=np.float32), scipy.sparse.eye_array(N, dtype=np.float32, format="csr")


def closes_over_data(x):
    return jnp.sum(jnp.cosh(x @ FEATURES))


def kernel():
    return rsfw.KernelLogistic(rsfw.FeatureKernel(FEATURES, 1e-8), ONES, 1e-3)


def on_rkhs_ball():
    objective = kernel()
    return objective, objective.rkhs_ball(1.0, 1e-6)


def computed_features():
    features = rsfw.FourierFeatures(FEATURES[:, :9], N, bandwidth=np.float32(1))
    return rsfw.LinearModel(features, ONES, "logistic", weights=ONES)


def exact_kernel():
    objective = rsfw.KernelLogistic(rsfw.GaussianKernel(FEATURES[:, :9], 1.0), ONES, 1e-3)
    return objective, objective.rkhs_ball()


def cube():
    return rsfw.ParallelBody(lambda x: jnp.clip(x, -1, 1), lambda g: -jnp.sign(g), 0.1)


def composite():
    rows = rsfw.LinearEquality(ONES[None], ONES[:1]), rsfw.LinearInequality(FEATURES.T[:2], ONES[:2])
    return rsfw.Intersection(rsfw.Product(rsfw.Ball(1.0)), rsfw.Bounds(0.0, 1.0), *rows)


def cones():
    parts = rsfw.Each(rsfw.SecondOrderCone()) & rsfw.Simplex() & rsfw.L1Ball(1.0)
    return parts & rsfw.Preimage(lambda x: x[:2], rsfw.GroupBall(1.0))


def matrix_balls():
    return rsfw.Product((rsfw.NuclearBall(1.0), rsfw.SchattenBall(1.5, 1.0), rsfw.SpectralBall(1.0)))


def finite_sum(batch):
    return rsfw.FiniteSum(lambda x, row: (x @ row) ** 2, FEATURES.T, batch)


# Each family appears at least once. The full product would be thousands of programs.
CASES = {
    "rkhs, guided": lambda: (*on_rkhs_ball(), rsfw.Guided(), rsfw.Corrective()),
    "products alone": lambda: (closes_over_data, rsfw.Ellipsoid(ONES), rsfw.Guided(), None),
    "known data": lambda: (rsfw.LinearModel(SQUARE, ONES, "logistic"), rsfw.Ball(1.0), rsfw.Guided(), None),
    "computed features": lambda: (computed_features(), rsfw.Ball(1.0), rsfw.Haar(4), rsfw.Corrective()),
    "exact kernel": lambda: (*exact_kernel(), rsfw.Haar(4), rsfw.LineSearch()),
    "composite": lambda: (closes_over_data, composite(), rsfw.Guided(), None),
    "rkhs, full": lambda: (*on_rkhs_ball(), rsfw.Full(), rsfw.Directional()),
    "diagonal": lambda: (kernel(), rsfw.Ellipsoid(ONES), rsfw.Haar(4), rsfw.SectionCurvature(refresh=5)),
    "dense": lambda: (rsfw.Quadratic(SQUARE, ONES), rsfw.Ellipsoid(SQUARE), rsfw.Coordinates(4), 0.1),
    "sparse": lambda: (finite_sum(8), rsfw.Ellipsoid(BAND), rsfw.Guided(), lambda step: 2 / (step + 2)),
    "matrix-free": lambda: (
        closes_over_data,
        rsfw.Ellipsoid(lambda v: 2 * v),
        rsfw.Haar(4),
        rsfw.LineSearch(),
    ),
    "ball": lambda: (finite_sum(rsfw.GrowingBatch(1.0, 0.5)), rsfw.Ball(1.0), rsfw.Haar(N), rsfw.OpenLoop()),
    "sublevel": lambda: (
        rsfw.LinearModel(FEATURES.T, ONES[:M], "logistic"),
        rsfw.SublevelSet(lambda x: jnp.sum(jnp.cosh(x)), 2.0 * N),
        rsfw.Guided(),
        rsfw.Corrective(),
    ),
    "graph": lambda: (
        rsfw.LabeledSquaredLoss(np.arange(5), ONES[:5]),
        rsfw.GraphEnergy(BAND, 1.0, 1.0, 1.0, 9.0),
        rsfw.Gaussian(4),
        rsfw.ShortStep(1.0),
    ),
    "lp": lambda: (kernel(), rsfw.LpBall(1.5, 1.0), rsfw.SparseSign(5), rsfw.Backtracking()),
    "l1": lambda: (rsfw.LinearModel(FEATURES.T, ONES[:M], "squared"), rsfw.L1Ball(1.0), rsfw.Guided(), None),
    "cones": lambda: (lambda x: closes_over_data(x.ravel()), cones(), rsfw.Guided(), None),
    "matrix balls": lambda: (lambda x: jnp.sum(x[0] @ x[1] @ x[2]), matrix_balls(), rsfw.Guided(), None),
    "parallel body": lambda: (closes_over_data, cube(), rsfw.Haar(4), rsfw.LineSearch()),
}
STARTS = {"cones": ONES.reshape(-1, 4), "matrix balls": (np.zeros((9, 9), np.float32),) * 3}


def lower_for_cuda(function, *inputs):
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    traced = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest))).trace(arrays)
    return traced.lower(lowering_platforms=("cuda",)).as_text(debug_info=False)


def size_of(dimensions):
    return math.prod(int(length) for length in dimensions.split("x") if length)


def is_float64_arithmetic(line):
    """With x64 on, a Python number enters as a float64 scalar that is converted or passed on at once."""
    scalar_handling = r"stablehlo\.(constant|convert)|call @|func\.func"
    return bool(re.search(r"xf64>", line) or ("<f64>" in line and not re.search(scalar_handling, line)))


def holds_large_constant(line):
    """JAX writes an array that it met while tracing into the program, or hoists it as a marked argument."""
    written = re.findall(r'constant dense(?:<["\[]|_resource).*tensor<((?:\d+x)+)', line)
    hoisted = re.findall(r"tensor<((?:\d+x)+)\w+> \{[^}]*jax\.const = true", line)
    return any(size_of(dimensions) > LARGEST_CONSTANT for dimensions in written + hoisted)


def faults(program):
    """The lines of a lowered program that break each rule."""
    rules = {
        "low precision": lambda line: (
            re.search(r"stablehlo\.(dot|convolution)", line) and line.count("HIGHEST") != 2
        ),
        "float64": is_float64_arithmetic,
        "callback": lambda line: re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)", line),
        "large constant": holds_large_constant,
        "data for each lane": lambda line: any(
            size_of(dimensions) % (LANES * N * M) == 0
            for dimensions in re.findall(r"tensor<((?:[1-9]\d*x)+)[a-z]", line)
        ),
    }
    lines = program.splitlines()
    broken = {name: [line[:300] for line in lines if breaks(line)][:3] for name, breaks in rules.items()}
    return {name: lines for name, lines in broken.items() if lines}


def task_for(case, **options):
    fun, constraint, sections, step = CASES[case]()
    return task_of(fun, STARTS.get(case, 0 * ONES), constraint, sections=sections, step=step, **options)


@pytest.mark.parametrize("case", CASES)
def test_programs_are_fit_for_a_gpu_alone_and_in_lanes(case):
    task, keys = task_for(case), jax.random.split(jax.random.key(0), LANES)
    for program in (lower_for_cuda(run, task, keys[0], None), lower_for_cuda(run_lanes, task, keys, None)):
        assert "stablehlo.dot_general" in program and "lapack" not in program
        assert faults(program) == {}


def test_the_cases_cover_every_public_family():
    used = {type(part) for case in CASES.values() for part in case()}
    used |= {rsfw.Product, rsfw.Bounds, rsfw.LinearEquality, rsfw.LinearInequality}  # Inside the composite.
    used |= {rsfw.Each, rsfw.SecondOrderCone, rsfw.Simplex, rsfw.Preimage, rsfw.GroupBall}  # Among the cones.
    used |= set(map(type, matrix_balls().sets))
    used |= {rsfw.FourierFeatures, rsfw.GaussianKernel}  # Inside their objectives.
    bases = {rsfw.ConvexSet, rsfw.Objective, rsfw.Sections, rsfw.StepRule}
    public = {getattr(rsfw, name) for name in rsfw.__all__} - bases
    others = {rsfw.FeatureKernel, rsfw.GrowingBatch, rsfw.Solution, rsfw.Status}
    others |= {rsfw.History, rsfw.OptimizerState, rsfw.Segment, rsfw.State}
    assert {kind for kind in public if isinstance(kind, type)} - others <= used


def in_lanes_under_cond(vector, matrix):
    def one(lane):
        return jax.lax.cond(lane[0] > 0, lambda: (lane[:, None] * matrix)[0], lambda: matrix[0])

    return jax.vmap(one)(jnp.stack([vector] * LANES))


@pytest.mark.parametrize(
    ("fault", "function"),
    [
        ("low precision", lambda vector, matrix: vector @ matrix),
        ("float64", lambda vector, matrix: vector * np.float64(2)),
        ("float64", lambda vector, matrix: jnp.sqrt(vector[0].astype(jnp.float64)).astype(jnp.float32)),
        ("large constant", lambda vector, matrix: vector + np.arange(N, dtype=np.float32)),
        ("data for each lane", in_lanes_under_cond),
    ],
)
def test_each_rule_catches_its_fault(fault, function):
    assert list(faults(lower_for_cuda(function, ONES, FEATURES))) == [fault]


def test_progress_is_seen_as_a_callback():
    task = task_of(jnp.sum, ONES[:8], rsfw.Ball(9.0), step=0.1, progress=True)
    program = eqx.filter_jit(run).lower(task, jax.random.key(0), None).as_text()
    assert list(faults(program)) == ["callback"]


@pytest.mark.parametrize(
    ("sections", "step"),
    [(rsfw.Haar(400), rsfw.SectionCurvature()), (rsfw.Guided(), None)],
    ids=["haar", "guided"],
)
def test_the_largest_case_of_the_paper_fits_six_gigabytes(sections, step):
    size, width, seeds = 50_000, 8_192, 5
    counted = []

    def solve(features, labels):
        objective = rsfw.KernelLogistic(rsfw.FeatureKernel(features, 1e-8), labels, 1e-4)
        problem = (objective, jnp.zeros(size, jnp.float32), objective.rkhs_ball(1.0, 1e-6))
        options = {"sections": sections, "step": step, "max_steps": 1000, "history": True}
        task = task_of(*problem, **options)
        counted.append(lane_bytes(task))
        return rsfw.sweep(*problem, seeds=seeds, memory_budget=math.inf, **options)

    shaped = functools.partial(jax.ShapeDtypeStruct, dtype=jnp.float32)
    usage = jax.jit(solve).lower(shaped((size, width)), shaped((size,))).compile().memory_analysis()
    working = usage.temp_size_in_bytes + usage.output_size_in_bytes
    print(f"bytes: data {usage.argument_size_in_bytes}, compiler {working}, our count {seeds * counted[0]}")
    assert working <= seeds * counted[0] <= 3 * working
    assert usage.argument_size_in_bytes + seeds * counted[0] <= 6e9


def test_the_count_sees_the_arrays_inside_a_jitted_function():
    tall = np.ones((100_000, 4), np.float32)
    fun = jax.jit(lambda x, data: jnp.sum(jnp.cosh(data @ x)))
    task = task_of(fun, ONES[:4], rsfw.Ball(9.0), args=(tall,), sections=rsfw.Haar(1))
    assert 4 * len(tall) < lane_bytes(task) < 4 * tall.nbytes


@pytest.mark.parametrize(
    "region",
    [
        rsfw.SpectralBall(1.0),
        rsfw.Each(rsfw.Ball(1.0)),
        rsfw.Bounds(0.0),
        rsfw.GroupBall(1.0),
        rsfw.Simplex(),
    ],
    ids=lambda region: type(region).__name__,
)
def test_a_training_step_has_low_precision_only_where_it_does_not_decide_feasibility(region):
    def update(weights):
        transform = rsfw.optimizer(region)
        return transform.update(weights, transform.init(weights), weights)[0]

    program = lower_for_cuda(update, np.ones((40, 30), np.float32))
    is_spectral = isinstance(region, rsfw.SpectralBall)
    assert set(faults(program)) == ({"low precision"} if is_spectral else set())


def test_the_bound_on_a_spectral_norm_has_full_precision():
    with jax.default_matmul_precision("bfloat16"):
        assert not list(faults(lower_for_cuda(norm_bound, np.ones((40, 30), np.float32))))


@pytest.mark.parametrize(("product", "size"), [(times, N), (times_transpose, M)])
def test_a_large_product_with_a_vector_asks_only_a_gpu_for_the_highest_precision(product, size):
    with jax.default_matmul_precision("highest"):
        traced = jax.jit(product).trace(ONES[:size], FEATURES)
        on_cpu, on_gpu = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    assert "dot_general" in on_cpu and "HIGHEST" not in on_cpu
    assert "dot_general" in on_gpu and faults(on_gpu) == {}
