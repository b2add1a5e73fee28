"""Mini-batch runs: the batches drawn, the work done, and the convergence."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from sklearn.datasets import load_breast_cancer

import rsfw_jax as rsfw
from rsfw_jax.experiments import load_higgs
from rsfw_jax.linalg.lifted import Lifted

INPUTS, CLASSES = load_breast_cancer(return_X_y=True)
SIGNED = ((INPUTS - INPUTS.mean(0)) / INPUTS.std(0))[:, :10] * (2.0 * CLASSES - 1)[:, None]


def logistic(x, row):
    return jax.nn.softplus(-row @ x)


def mean_loss(x):
    return np.logaddexp(0, -np.asarray(x) @ SIGNED.T).mean(axis=-1)


def full_gradient(x):
    return -scipy.special.expit(-np.asarray(x) @ SIGNED.T) @ SIGNED / len(SIGNED)


@pytest.fixture(scope="module")
def least():
    inside = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    return scipy.optimize.minimize(
        mean_loss, np.zeros(10), jac=full_gradient, constraints=inside, tol=1e-13
    ).fun


def over_seeds(batch, sections, count):
    @jax.jit
    def run(max_steps, rtol):
        objective = rsfw.FiniteSum(logistic, SIGNED, batch)
        options = {"sections": sections, "rtol": rtol, "max_steps": max_steps}
        return jax.vmap(
            lambda key: rsfw.minimize(objective, jnp.zeros(10), rsfw.Ball(1.0), key=key, **options)
        )(jnp.arange(count))

    return lambda max_steps, rtol=0.0: run(np.int32(max_steps), rtol)


# b_k reaches the 569 examples at k = 750, so shorter runs stay stochastic.
GROWING = over_seeds(rsfw.GrowingBatch(1e3, 0.4), rsfw.Haar(4), 24)


def test_growing_batches_give_the_rate_one_over_k(least):
    steps = np.array([90, 180, 360, 720])
    errors = [np.mean(mean_loss(GROWING(k).x)) - least for k in steps]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] < -1
    assert np.all(np.diff(steps * errors) < 0)


@pytest.mark.parametrize("steps", [0, 3, 200])
def test_the_final_value_and_gap_come_from_all_the_data(steps):
    solution = GROWING(steps)
    gradient = full_gradient(solution.x)
    gap = np.sum(gradient * solution.x, axis=1) + np.linalg.norm(gradient, axis=1)
    np.testing.assert_allclose(solution.value, mean_loss(solution.x), rtol=1e-12)
    np.testing.assert_allclose(solution.gap, gap, rtol=1e-9)
    assert not solution.success.any()


def test_a_run_stops_once_it_is_certified(least):
    solution = GROWING(20_000, 1e-3)
    assert solution.success.all()
    assert solution.num_steps.max() < 20_000
    assert np.all(mean_loss(solution.x) - least <= solution.gap)


@pytest.mark.parametrize(
    ("batch", "sections"),
    [(1, rsfw.Guided()), (1, rsfw.Haar(4)), pytest.param(8, rsfw.Full(), marks=pytest.mark.slow)],
    ids=["guided", "haar", "full"],
)
def test_a_constant_batch_converges(batch, sections, least):
    solution = over_seeds(batch, sections, 6)(6400, 1e-8)
    gradient = full_gradient(solution.x)
    assert solution.success.all()
    assert np.all(np.sum(gradient * solution.x, axis=1) + np.linalg.norm(gradient, axis=1) <= solution.gap)
    assert np.all(mean_loss(solution.x) - least < 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_default_certifies_on_higgs(data_folder, dtype):
    split = load_higgs(60_000, 0, source=data_folder)
    objective = rsfw.FiniteSum(logistic, split.train_inputs * split.train_labels[:, None], 32)
    assert rsfw.sweep(objective, np.zeros(28, dtype), rsfw.Ball(0.5), seeds=8).success.all()


@pytest.mark.slow
def test_a_constant_batch_converges_with_open_loop_steps(least):
    objective = rsfw.FiniteSum(logistic, SIGNED, 1)
    options = {"seeds": 6, "step": rsfw.OpenLoop(), "rtol": 0.0}
    early, late = (
        np.mean(rsfw.sweep(objective, np.zeros(10), rsfw.Ball(1.0), max_steps=steps, **options).value) - least
        for steps in (100, 6400)
    )
    # One example's vertex is biased, so the error falls only as the estimate's noise does.
    assert late < min(early / 5, 0.01)


COUNT = 400
ROWS_READ = []


def note_rows(indices):
    ROWS_READ.append(indices.size)
    return indices


def own_coordinate(x, index):
    """Example i pulls on coordinate i alone, so a gradient shows how often each example was drawn."""
    return -x[
        jax.pure_callback(note_rows, jax.ShapeDtypeStruct((), index.dtype), index, vmap_method="expand_dims")
    ]


def last_batch(batch, step, key=0):
    """The share of each example in the batch of that step, and the rows that the whole run read."""
    ROWS_READ.clear()
    objective = rsfw.FiniteSum(own_coordinate, np.arange(COUNT), batch)
    options = {"sections": rsfw.Full(), "step": 1.0, "rtol": 0.0, "max_steps": step + 1, "key": key}
    solution = jax.block_until_ready(rsfw.minimize(objective, jnp.zeros(COUNT), rsfw.Ball(1.0), **options))
    assert solution.num_steps == step + 1
    return np.asarray(solution.x / solution.x.sum()), sum(ROWS_READ)


@pytest.mark.parametrize(
    ("a_mb", "beta0", "step"), [(4, 1, 0), (3, 0.5, 5), (0.5, 1, 6), (1.3, 0.3, 7), (1, 1, 17)]
)
def test_a_step_draws_exactly_the_papers_batch(a_mb, beta0, step):
    size, batch = math.ceil((step + 2 / beta0) ** 2 / a_mb), rsfw.GrowingBatch(float(a_mb), float(beta0))
    assert batch(step) == size < COUNT
    counts = size * last_batch(batch, step)[0]
    np.testing.assert_allclose(counts, np.round(counts), atol=1e-9)
    assert np.round(counts[counts > 0.5]).min() == 1


def test_examples_are_drawn_uniformly_with_replacement_and_afresh():
    batch = rsfw.GrowingBatch(1.0, 1.0)
    counts = np.round([361 * last_batch(batch, 17, key)[0] for key in range(20)])
    assert scipy.stats.chisquare(counts.sum(axis=0)).pvalue > 1e-3
    # Chunks that repeated one draw would leave far more examples out.
    assert np.mean(counts == 0) == pytest.approx((1 - 1 / COUNT) ** 361, abs=0.02)
    assert abs(np.corrcoef(counts[0], last_batch(batch, 16)[0])[0, 1]) < 0.2


@pytest.mark.parametrize(("a_mb", "step"), [(1.0, 18), (1e-12, 0)])
def test_the_exact_gradient_takes_over_at_the_size_of_the_data(a_mb, step):
    np.testing.assert_allclose(last_batch(rsfw.GrowingBatch(a_mb, 1.0), step)[0], 1 / COUNT)


@pytest.mark.parametrize("step", [1, 9, 10, 14, 17])
def test_a_steps_work_follows_its_batch(step):
    batch = rsfw.GrowingBatch(1.0, 1.0)
    rows = last_batch(batch, step)[1] - last_batch(batch, step - 1)[1]
    assert (step + 2) ** 2 <= rows < (step + 2) ** 2 + 128


def test_one_compilation_serves_all_batch_sizes(caplog):
    last_batch(rsfw.GrowingBatch(4.0, 1.0), 0)
    with jax.log_compiles():
        last_batch(rsfw.GrowingBatch(0.7, 0.6), 9)
        jax.jit(lambda x: x + 1)(0)
    assert sum("Compiling" in message for message in caplog.messages) == 1


@jax.jit
@jax.vmap
def first_step(key, a_mb):
    """The sign of x shows which example was drawn, and its one nonzero entry which section."""
    objective = rsfw.FiniteSum(
        lambda x, example: example["sign"] * jnp.sum(x["w"]),
        {"sign": np.array([1.0, 1.0, -1.0])},
        rsfw.GrowingBatch(a_mb, 1.0),
    )
    start = {"w": jnp.zeros(3, jnp.float32)}
    return rsfw.minimize(objective, start, rsfw.Ball(1.0), sections=rsfw.Coordinates(1), key=key, max_steps=1)


def test_the_batch_is_independent_of_the_section():
    x = np.asarray(first_step(np.arange(3000), np.full(3000, 4.0)).x["w"])
    table = np.array([np.sum(x < -0.5, axis=0), np.sum(x > 0.5, axis=0)])
    assert x.dtype == np.float32
    assert scipy.stats.chisquare(table.ravel(), np.repeat([2000 / 3, 1000 / 3], 3)).pvalue > 1e-3


def test_a_bad_traced_batch_fails_its_own_lane():
    solution = first_step(np.arange(3000), np.r_[-1.0, 0.0, np.nan, np.inf, np.full(2996, 4.0)])
    np.testing.assert_array_equal(solution.status == rsfw.Status.INVALID_SETTING, np.arange(3000) < 4)


@pytest.mark.parametrize("batch", [2049, 5000], ids=["several chunks", "all the data"])
def test_a_large_constant_batch_has_its_size(batch):
    """Each example curves its own coordinate, so the change in a batch's gradient counts its draws."""
    objective = rsfw.FiniteSum(lambda x, index: x[index] ** 2 / 2, np.arange(5000), batch)
    anchor, x = objective.evaluate(Lifted(jnp.ones(5000))).partials, jnp.full(5000, 2.0)
    observed, *_ = objective.gradient_estimator().observe(x, anchor, x, jax.random.key(0), jnp.int32(0))
    counts = np.asarray(batch * (observed.gradient - 1 / 5000))
    assert counts.sum() == pytest.approx(batch)
    np.testing.assert_allclose(counts, np.round(counts), atol=1e-9)
    assert np.all(np.round(counts) == 1) == (batch == 5000)


def test_calling_it_gives_the_mean_loss():
    x = np.linspace(-1, 1, 10)
    assert rsfw.FiniteSum(logistic, SIGNED, 1)(x) == pytest.approx(mean_loss(x), rel=1e-12)


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (ValueError, "batch must be at least 1", lambda: rsfw.FiniteSum(logistic, SIGNED, 0)),
        (TypeError, "batch must be a Python integer", lambda: rsfw.FiniteSum(logistic, SIGNED, 0.5)),
        (TypeError, "loss must be a function", lambda: rsfw.FiniteSum("logistic", SIGNED, 1)),
        (ValueError, "share a first axis", lambda: rsfw.FiniteSum(logistic, (SIGNED, CLASSES[1:]), 1)),
        (ValueError, "share a first axis", lambda: rsfw.FiniteSum(logistic, SIGNED[:0], 1)),
        (ValueError, "loss must return a scalar", lambda: rsfw.FiniteSum(jnp.add, SIGNED, 1)(np.zeros(10))),
        (ValueError, "a_mb must be positive", lambda: rsfw.GrowingBatch(0, 0.5)),
        (ValueError, "beta0 must be in", lambda: rsfw.GrowingBatch(1, 2)),
    ],
)
def test_bad_input_is_named(error, message, call):
    with pytest.raises(error, match=message):
        call()


def test_a_point_where_the_gradient_is_finite_but_the_loss_is_not_is_no_success():
    objective = rsfw.FiniteSum(lambda x, _: -10 * x[0] - jnp.log(0.5 - x[0]), np.ones(4), 1)
    solution = rsfw.minimize(objective, np.zeros(1), rsfw.Ball(1.0), sections=rsfw.Full())
    assert solution.status == rsfw.Status.NONFINITE
    assert solution.value == pytest.approx(-10 * solution.x[0] - np.log(0.5 - solution.x[0]))
