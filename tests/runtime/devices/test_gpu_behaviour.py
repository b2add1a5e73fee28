"""What only a GPU does, forced on a CPU: its branches, its subnormal numbers and its memory."""

import types
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit
from subnormals import needs_glibc, with_subnormals
from sweep_problem import task_of

import rsfw_jax as rsfw
from rsfw_jax.designs.sparse import SparseDesign
from rsfw_jax.driver import footprint
from rsfw_jax.driver.choice import choose_method
from rsfw_jax.driver.solve import solve as run
from rsfw_jax.experiments.cli import commands, doctor
from rsfw_jax.linalg import factorisations, products
from rsfw_jax.linalg.conversion import as_operator
from rsfw_jax.linalg.vectors import divide, norm, unit
from rsfw_jax.methods import progress
from rsfw_jax.methods.subspace.iteration import advance, first_iterate
from rsfw_jax.runtime.devices import capacity, platforms
from rsfw_jax.runtime.keys import as_threefry

RANDOM = np.random.default_rng(0)
FEATURES = RANDOM.normal(size=(1024, 512)) / 512**0.5
LABELS = np.sign(FEATURES[:, 0])


@pytest.fixture
def gpu_branches(monkeypatch):
    """Every choice by platform takes the default. The list counts those choices."""
    taken = []

    def choose(*operands, default, **_):
        taken.append(default)
        return default(*operands)

    jax.clear_caches()
    monkeypatch.setattr(jax.lax, "platform_dependent", choose)
    monkeypatch.setattr(platforms, "_platform", lambda: "gpu")
    yield taken
    jax.clear_caches()
    assert taken


def test_large_products_on_a_gpus_branch(gpu_branches):
    for product, matrix in ((products.times, FEATURES), (products.times_transpose, FEATURES.T)):
        lanes = RANDOM.normal(size=(2, 3, 1024))
        np.testing.assert_allclose(product(lanes[0, 0], matrix), lanes[0, 0] @ FEATURES, atol=1e-12)
        np.testing.assert_allclose(jax.vmap(product, (0, None))(lanes, matrix), lanes @ FEATURES, atol=1e-12)


def test_sparse_products_on_a_gpus_branch(gpu_branches):
    matrix = scipy.sparse.random_array((40, 40), density=0.2, rng=0)
    matrix, rows = (matrix + matrix.T).tocsr(), RANDOM.normal(size=(3, 40))
    np.testing.assert_allclose(jax.jit(lambda rows: as_operator(matrix, "M")(rows))(rows), rows @ matrix)


def test_a_sparse_design_with_a_hub_and_empty_rows_needs_no_scatter(gpu_branches):
    matrix = scipy.sparse.random_array((300, 200), density=0.01, rng=0).toarray()
    matrix[7], matrix[:, 3], matrix[-2:] = RANDOM.normal(size=200), RANDOM.normal(size=300), 0
    design, rows = SparseDesign.of(scipy.sparse.csr_array(matrix)), RANDOM.normal(size=(3, 200))
    normal = jax.jit(lambda design, rows: design.adjoint(design.forward(rows)))
    for given in (rows, rows[0]):
        np.testing.assert_allclose(normal(design, given), given @ matrix.T @ matrix, atol=1e-10)
        assert "scatter" not in normal.lower(design, given).as_text()


def test_a_failed_lane_hands_no_nan_to_the_eigensolver_and_stays_failed(gpu_branches, monkeypatch):
    seen, eigh = [], jnp.linalg.eigh

    def watched(matrix, **options):
        jax.debug.callback(seen.append, matrix)
        return eigh(matrix, **options)

    monkeypatch.setattr(jnp.linalg, "eigh", watched)
    lanes = np.tile(FEATURES[:4] @ FEATURES[:4].T, (3, 1, 1))
    lanes[0, 2, 1], lanes[2, 0, 0] = np.nan, np.inf
    values, vectors = jax.jit(jax.vmap(factorisations.eigh))(lanes)
    jax.effects_barrier()
    assert len(seen) == 3 and np.isfinite(seen).all()
    assert np.isnan(values[::2]).all() and np.isnan(vectors[::2]).all()
    np.testing.assert_allclose(vectors[1] * values[1] @ vectors[1].T, lanes[1], atol=1e-12)


@pytest.mark.parametrize(
    "sections",
    [rsfw.Haar(32), pytest.param(rsfw.Guided(), marks=pytest.mark.slow)],
    ids=["haar", "guided"],
)
def test_a_sweep_on_a_gpus_branches_is_certified(gpu_branches, sections):
    objective = rsfw.KernelLogistic(rsfw.FeatureKernel(FEATURES), LABELS, 0.0)
    options = {"seeds": 2, "sections": sections, "rtol": 1e-3}
    runs = rsfw.sweep(objective, np.zeros(1024), objective.rkhs_ball(), **options)
    weights = np.asarray(runs.x) @ FEATURES
    gradients = -LABELS * expit(-LABELS * (weights @ FEATURES.T)) @ FEATURES / 1024
    assert runs.success.all() and np.linalg.norm(weights, axis=1).max() <= 1 + 1e-12
    assert np.all(np.sum(gradients * weights, axis=1) + np.linalg.norm(gradients, axis=1) <= runs.gap)


@needs_glibc
def test_subnormal_numbers_count_as_zero():
    tiny = np.finfo(np.float32).tiny
    vectors = np.array([[1e-40, 0, 4e-40], [3 * tiny, 0, 4 * tiny]], np.float32)
    quotients, lengths, units = with_subnormals(lambda v: (divide(1.0, v, 7.0), norm(v), unit(v)), vectors)
    np.testing.assert_allclose(quotients, [[7, 7, 7], [1 / 3 / tiny, 7, 1 / 4 / tiny]], rtol=1e-6)
    np.testing.assert_allclose(lengths, [0, 5 * tiny], rtol=1e-6)
    np.testing.assert_allclose(units, [[0, 0, 0], [0.6, 0, 0.8]], rtol=1e-6)


def test_a_haar_step_makes_two_passes_over_the_features():
    objective = rsfw.KernelLogistic(rsfw.FeatureKernel(FEATURES[:37, :11], 1e-8), LABELS[:37], 1e-3)
    task = task_of(
        objective, np.zeros(37), objective.rkhs_ball(), sections=rsfw.Haar(4), step=rsfw.OpenLoop()
    )

    @eqx.filter_jit
    def begin(specification):
        method = specification.build(task.x0)
        point = method.problem.settle(task.x0)[0]
        return first_iterate(method, point, method.problem.objective.evaluate(point), jax.random.key(0))

    def step(specification, iterate):
        return advance(specification.build(task.x0), iterate)[0]

    program = eqx.filter_jit(step).lower(task.specification, begin(task.specification)).as_text()
    assert sum("dot_general" in line and "tensor<37x11x" in line for line in program.splitlines()) == 2


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_a_lane_draws_as_its_own_run_does_with_any_generator(generator):
    keys = jax.vmap(lambda seed: jax.random.key(seed, impl=generator))(jnp.arange(4))
    alone = [jax.random.bits(key, (2,), jnp.uint32) for key in keys]
    lanes = jax.vmap(jax.vmap(as_threefry))(keys.reshape(2, 2))
    np.testing.assert_array_equal(jax.random.key_data(lanes).reshape(4, 2), alone)


@pytest.mark.slow
def test_a_sweep_with_rbg_keys_equals_its_runs():
    keys = jax.random.split(jax.random.key(0, impl="rbg"), 2)
    problem = rsfw.Quadratic(np.arange(1.0, 9), np.ones(8)), np.zeros(8), rsfw.Ball(1.0)
    options = {"sections": rsfw.Haar(2), "step": 0.1, "max_steps": 3}
    runs = rsfw.sweep(*problem, seeds=keys, **options)
    np.testing.assert_allclose(runs.x[1], rsfw.minimize(*problem, key=keys[1], **options).x, atol=1e-12)


@pytest.mark.parametrize(
    ("statistics", "free"),
    [
        ({"bytes_limit": 6000, "pool_bytes": 6000, "bytes_in_use": 1700}, 4300),
        ({"bytes_limit": 8000, "pool_bytes": 6000, "bytes_in_use": 1700}, 4300),
        ({"bytes_limit": 8000, "pool_bytes": 7000, "bytes_in_use": 1700}, 5300),
        ({"bytes_limit": 8000, "pool_bytes": 0, "bytes_in_use": 0}, 6000),
        (None, None),
    ],
    ids=["fixed pool", "may grow", "has grown", "not preallocated", "unknown"],
)
def test_a_limit_on_growth_is_not_counted_as_free(statistics, free):
    assert capacity.free_bytes(types.SimpleNamespace(platform="gpu", memory_stats=lambda: statistics)) == free


@pytest.mark.parametrize(
    ("share", "flags", "warns"),
    [(0.6, "", True), (0.4, "", False), (0.6, "--xla_gpu_autotune_level=0", False)],
)
def test_a_matrix_above_half_the_pool_is_warned_of(monkeypatch, share, flags, warns):
    objective = rsfw.KernelLogistic(rsfw.FeatureKernel(FEATURES), LABELS, 0.0)
    task = task_of(objective, np.zeros(1024), objective.rkhs_ball())
    method = choose_method(task, task.x0)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(footprint, "device_capacity", lambda: int(FEATURES.nbytes / share))
    monkeypatch.setenv("XLA_FLAGS", flags)
    with warnings.catch_warnings(record=True, action="always") as caught:
        footprint.require_room(task, method)
    assert ["xla_gpu_autotune_level=0" in str(each.message) for each in caught] == [True] * warns


def test_draws_are_counted_by_the_platforms_generator(monkeypatch):
    def counted(platform):
        jax.clear_caches()
        monkeypatch.setattr(jax, "default_backend", lambda: platform)
        task = task_of(jnp.sum, np.zeros(9973, np.float32), rsfw.Ball(1.0), sections=rsfw.Haar(100))
        return footprint.lane_bytes(task)

    assert counted("cpu") - counted("gpu") == (40 - 12) * 100 * 9973


def test_progress_without_a_cpu_backend_warns_and_calls_nothing_back(monkeypatch):
    devices = jax.local_devices

    def only_the_default(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return devices()

    monkeypatch.setattr(jax, "local_devices", only_the_default)
    task = task_of(jnp.sum, np.zeros(5), rsfw.Ball(9.0), sections=rsfw.Full(), step=0.1, progress=True)
    with pytest.warns(RuntimeWarning, match="JAX_PLATFORMS=cuda,cpu"):
        assert not jax.make_jaxpr(lambda key: run(task, key, None))(jax.random.key(0)).effects


@pytest.mark.parametrize(("limit", "most"), [(20, 20), (20_000, 300), (2**31 - 1, 300)])
def test_the_bar_is_updated_often_at_first_and_then_seldom(monkeypatch, limit, most):
    shown, steps = [], min(limit, 20_000)
    monkeypatch.setattr(progress._BAR, "update", lambda done, *_: shown.append(int(done)))
    jax.lax.fori_loop(1, steps + 1, lambda done, _: progress.show_step(jnp.int32(done), limit, 0.0), None)
    jax.effects_barrier()
    assert shown[:20] == list(range(1, 21)) and len(shown) <= most
    assert np.diff([*shown, steps]).max() <= max(steps / 16, 1)


@pytest.mark.parametrize(("given", "used"), [("cuda", "cuda,cpu"), ("cpu,cuda", "cpu,cuda"), (None, None)])
def test_the_command_adds_the_cpu_backend(monkeypatch, given, used):
    before = jax.config.jax_platforms
    monkeypatch.setattr(commands.reproduce, "run", lambda *_, **__: None)
    try:
        jax.config.update("jax_platforms", given)
        assert commands.main(["reproduce", "corner"]) == 0
        assert jax.config.jax_platforms == used
    finally:
        jax.config.update("jax_platforms", before)


def test_the_doctor_names_the_deprecated_memory_setting(monkeypatch):
    monkeypatch.setenv("XLA_PYTHON_CLIENT_MEM_FRACTION", ".5")
    assert "deprecated: set XLA_CLIENT_MEM_FRACTION" in doctor._environment()[-1]
