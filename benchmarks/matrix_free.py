"""Designs and kernels that are never stored, and sparse ones, beside scikit-learn.

RSFW_DATA=... python benchmarks/matrix_free.py COMMAND, where COMMAND is one of those in `COMMANDS`.
Each runs in a process of its own, so that the peak of its memory is its own. `stored` is followed by the
multiplier that `covertype` prints.
"""

import resource
import sys
import time
import warnings
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special

import rsfw_jax as rsfw
from rsfw_jax.experiments import load_covertype, load_higgs

COVERTYPE_ROWS, TEST_ROWS, FEATURES, BANDWIDTH, RADIUS = 581_012, 50_000, 4096, 2.5, 70.0
# An RTX 4070 Laptop: operations and bytes a second.
CARD_FLOPS, CARD_BANDWIDTH = 15e12, 256e9
# A solver of scikit-learn is dropped once it takes this many times as long as an earlier one.
OUTCLASSED = 1.5


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def medians(functions, rounds=5):
    """Interleaved, after a call that compiles."""
    times = [[timed(function)[1] for function in functions] for _ in range(rounds + 1)]
    return np.median(times[1:], axis=0)


def compiled(function, *inputs):
    program = jax.jit(function).lower(*inputs).compile()
    return lambda: program(*inputs)


def describe(solution):
    return (
        f"{solution.status.name}, {solution.num_steps} steps, f {solution.value:.6f}, gap {solution.gap:.1e}"
    )


computed_rows = []


def count_rows(inputs):
    computed_rows.append(len(inputs))
    return np.zeros((), np.float32)


class Counted(rsfw.FourierFeatures):
    """The callback has no effect that the compiler knows of, so a pass that is dropped is not counted."""

    def features_of(self, inputs):
        zero = jax.pure_callback(
            count_rows, jax.ShapeDtypeStruct((), jnp.float32), inputs, vmap_method="expand_dims"
        )
        return super().features_of(inputs + zero)


def fit(inputs, labels, kind=rsfw.FourierFeatures, width=FEATURES):
    model = rsfw.LinearModel(kind(inputs, width, bandwidth=BANDWIDTH), labels, "logistic")
    return rsfw.minimize(model, jnp.zeros(width, jnp.float32), rsfw.Ball(RADIUS))


def covertype_in_float32():
    return [jnp.asarray(array, jnp.float32) for array in load_covertype(COVERTYPE_ROWS)]


def covertype():
    """All rows, for the time, the memory and the passes. Then all but a test set, for the accuracy."""
    inputs, labels = covertype_in_float32()
    solution, seconds = timed(compiled(fit, inputs, labels))
    print(f"all rows: {describe(solution)}, multiplier {solution.multiplier:.6e}")
    print(f"{seconds:.1f} s, peak {peak_gigabytes():.2f} GB", flush=True)
    jax.block_until_ready(fit(inputs, labels, Counted))
    print(f"{sum(computed_rows) / len(inputs):.1f} computations of the features", flush=True)
    held_out = fit(inputs[TEST_ROWS:], labels[TEST_ROWS:])
    scores = rsfw.FourierFeatures(inputs[:TEST_ROWS], FEATURES, bandwidth=BANDWIDTH) @ held_out.x
    print(f"without the test rows: {describe(held_out)}")
    print(f"test accuracy {np.mean(np.sign(scores) == labels[:TEST_ROWS]):.1%}")


def stored(multiplier):
    """scikit-learn on the same features, given the multiplier that `covertype` prints. It needs 11 GB."""
    from sklearn.linear_model import LogisticRegression

    inputs, labels = covertype_in_float32()
    mapping = rsfw.FourierFeatures(inputs, FEATURES, bandwidth=BANDWIDTH)
    start, features = time.perf_counter(), np.empty((len(inputs), FEATURES), np.float32)
    block = jax.jit(lambda rows: mapping.features_of(rows))
    for first in range(0, len(inputs), 8192):
        features[first : first + 8192] = block(inputs[first : first + 8192])
    print(f"storing the features: {time.perf_counter() - start:.1f} s")
    labels = np.asarray(labels)
    peer = LogisticRegression(
        C=1 / (float(multiplier) * len(labels)), fit_intercept=False, tol=1e-6, max_iter=1000
    )
    seconds = timed(lambda: peer.fit(features, labels).coef_)[1]
    value, gap = logistic_value_and_gap(features, labels, peer.coef_[0].astype(np.float32), RADIUS)
    print(f"lbfgs: {peer.n_iter_[0]} iterations, {seconds:.1f} s, f {value:.6f}, gap {gap:.1e}")
    print(f"peak {peak_gigabytes():.2f} GB")


def on_sphere(weights, radius):
    """The ball binds, so the peer's answer is given the benefit of the right length."""
    return weights * (radius / max(np.linalg.norm(weights), 1e-30))


def logistic_value_and_gap(design, signs, weights, radius):
    weights = on_sphere(weights, radius)
    margins = signs * (design @ weights)
    gradient = (-signs * scipy.special.expit(-margins) / len(signs)) @ design
    return np.logaddexp(0, -margins).mean(dtype=float), gradient @ weights + radius * np.linalg.norm(gradient)


def one_pass():
    inputs = covertype_in_float32()[0][: 1 << 17]
    features, weights = rsfw.FourierFeatures(inputs, FEATURES, bandwidth=BANDWIDTH), jnp.ones(FEATURES)
    frequencies, phases = features.directions / BANDWIDTH, 2 * np.pi * features.phases

    def bare(height):
        def product(inputs, frequencies, phases, weights):
            blocks = inputs.reshape(-1, height, inputs.shape[1])
            return jax.lax.map(lambda block: jnp.cos(block @ frequencies + phases) @ weights, blocks)

        return compiled(product, inputs, frequencies, phases, weights)

    ours, *others = medians([lambda: features @ weights, bare(64), bare(256), bare(2048)])
    print(f"one pass: {ours:.3f} s, {ours / min(others):.2f} times the best bare loop")


def growth():
    inputs, labels = covertype_in_float32()
    found = []
    for rows in (COVERTYPE_ROWS // 10, COVERTYPE_ROWS):
        data = inputs[:rows], labels[:rows]
        program = jax.jit(lambda *data: fit(*data, width=1024)).lower(*data).compile()
        solution, seconds = timed(lambda program=program, data=data: program(*data))
        found.append((seconds, total_bytes(program)))
        print(f"{rows:,} rows: {describe(solution)}, {seconds:.1f} s, {found[-1][1] / 1e9:.3f} GB")
    print("growth of time and memory:", np.round(np.divide(found[1], found[0]), 1))


def total_bytes(program):
    sizes = program.memory_analysis()
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


def all_of_higgs():
    rows, width, dimensions = 11_000_000, 8192, 28
    data = jax.ShapeDtypeStruct((rows, dimensions), jnp.float32), jax.ShapeDtypeStruct((rows,), jnp.float32)

    def in_kernel_ball(inputs, labels):
        kernel = rsfw.FeatureKernel(rsfw.FourierFeatures(inputs, width, bandwidth=BANDWIDTH))
        objective = rsfw.KernelLogistic(kernel, labels, 0.0)
        return rsfw.minimize(objective, jnp.zeros(rows, jnp.float32), objective.rkhs_ball(RADIUS))

    for name, solve in (
        ("LinearModel", lambda *data: fit(*data, width=width)),
        ("RKHS ball", in_kernel_ball),
    ):
        traced = jax.jit(solve).trace(*data)
        traced.lower(lowering_platforms=("cuda",))
        print(f"{name}: lowers for CUDA, and XLA counts {total_bytes(traced.lower().compile()) / 1e9:.2f} GB")
    # Each entry takes a product of 28 terms and some 16 operations. At worst it is written and read twice.
    entries = rows * width
    fused, unfused = entries * (2 * dimensions + 16) / CARD_FLOPS, entries * 4 * 4 / CARD_BANDWIDTH
    print(f"estimate, not measured: a pass takes {fused:.1f} to {unfused:.1f} s on an RTX 4070 Laptop")


def exact_kernel():
    import scipy.spatial

    data = load_higgs(20_000, 10_000, dtype=np.float32)
    bandwidth, radius = 28**0.5, 40.0

    def solve(inputs, labels):
        objective = rsfw.KernelLogistic(rsfw.GaussianKernel(inputs, bandwidth), labels, 0.0)
        solution = rsfw.minimize(objective, jnp.zeros(len(labels), jnp.float32), objective.rkhs_ball(radius))
        return solution, objective.predict(solution.x, data.test_inputs)

    (solution, scores), seconds = timed(compiled(solve, data.train_inputs, data.train_labels))
    print(f"20,000 rows: {describe(solution)}, {seconds:.1f} s, peak {peak_gigabytes():.2f} GB (K is 1.6 GB)")
    print(f"test accuracy {np.mean(np.sign(scores) == data.test_labels):.1%}", flush=True)

    inputs, signs = data.train_inputs[:3000], data.train_labels[:3000].astype(float)
    solution = jax.jit(solve)(inputs, data.train_labels[:3000])[0]
    kernel = np.exp(-scipy.spatial.distance.cdist(inputs, inputs, "sqeuclidean") / (2 * bandwidth**2))
    a, multiplier = np.zeros(len(signs)), float(solution.multiplier)
    for _ in range(12):  # Newton's method on the optimality conditions, for a and the multiplier.
        scores = kernel @ a
        chances = scipy.special.expit(-signs * scores)
        jacobian = (chances * (1 - chances) / len(a))[:, None] * kernel + multiplier * np.eye(len(a))
        step, along = np.linalg.solve(jacobian, np.c_[signs * chances / len(a) - multiplier * a, a]).T
        is_near = abs(a @ scores / radius**2 - 1) < 0.2
        change = (scores @ step + (a @ scores - radius**2) / 2) / (scores @ along) if is_near else 0
        a, multiplier = a + step - change * along, multiplier + change
    best, ours = (np.logaddexp(0, -signs * (kernel @ each)).mean() for each in (a, np.asarray(solution.x)))
    print(f"3,000 rows: {describe(solution)}, {ours - best:.1e} above a dense Newton solve in float64")


def on_threads(limit, peer, data):
    with thread_pools().limit(limits=limit):
        return peer.fit(*data)


@cache
def thread_pools():
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def beside_scikit_learn(name, ours, prepare, data, judge, solvers, **options):
    """Each solver gets the multiplier, and the loosest tolerance that meets ours, and its best threads."""
    from sklearn.linear_model import LogisticRegression

    solution, (_, labels, weights) = ours(prepare()), data
    total = len(labels) if weights is None else weights.sum()
    model, calls, quickest = prepare(), {}, np.inf
    multiplier = float(jax.tree.leaves(ours(model, rtol=1e-11).multiplier)[0])
    for solver in solvers:
        for tolerance in 10.0 ** -np.arange(3, 12, 0.5):
            peer = LogisticRegression(
                C=1 / (multiplier * total), solver=solver, tol=tolerance, max_iter=5000, **options
            )
            fitted, seconds = timed(partial(on_threads, 1, peer, data))
            value, gap = judge(fitted)
            if seconds > max(OUTCLASSED * quickest, 1):
                print(f"  {solver}: cut off, since a fit took {seconds:.1f} s", flush=True)
                break
            if gap <= 1e-6 * max(value, float(solution.history.value[0]) - value):
                threads = 1 if seconds < timed(partial(on_threads, None, peer, data))[1] else None
                calls[solver], quickest = partial(on_threads, threads, peer, data), min(seconds, quickest)
                print(f"  {solver}: f differs by {value - solution.value:.1e}", flush=True)
                break
    solve, whole, *others = medians([lambda: ours(model), lambda: ours(prepare()), *calls.values()])
    print(f"{name}: {describe(solution)}, {solve:.4f} s, and {whole:.4f} s with the model's construction")
    for solver, seconds in zip(calls, others, strict=True):
        print(f"  {solver}: {seconds:.4f} s. Ours over this: {solve / seconds:.2f} and {whole / seconds:.2f}")


def sparse(only=""):
    jax.config.update("jax_enable_x64", True)
    rows, columns, per_row, generator = 200_000, 100_000, 50, np.random.default_rng(0)
    # Words in a text follow Zipf's law, which is far harder than columns that are equally common.
    for name, chances in (
        ("even columns", np.ones(columns)),
        ("Zipf's law", 1 / np.arange(10, columns + 10)),
    ):
        if only not in name:
            continue
        indices = generator.choice(columns, rows * per_row, p=chances / chances.sum()).astype(np.int32)
        starts = np.arange(rows + 1, dtype=np.int32) * per_row
        design = scipy.sparse.csr_array(
            (generator.random(len(indices)) / 4, indices, starts), (rows, columns)
        )
        design.sum_duplicates()
        signs = np.sign(design @ generator.normal(size=columns) * 3 + generator.logistic(size=rows))
        radius = 300.0
        beside_scikit_learn(
            name,
            partial(rsfw.minimize, x0=np.zeros(columns), constraint=rsfw.Ball(radius), history=True),
            lambda design=design, signs=signs: rsfw.LinearModel(design, signs, "logistic"),
            (design, signs, None),
            lambda peer, data=(design, signs), radius=radius: logistic_value_and_gap(
                *data, peer.coef_[0], radius
            ),
            ("liblinear", "newton-cg", "lbfgs"),
            fit_intercept=False,
        )


def digits():
    from sklearn.datasets import load_digits

    jax.config.update("jax_enable_x64", True)
    images, labels = load_digits(return_X_y=True)
    images, weights = images / 16, np.random.default_rng(0).uniform(0.2, 2, len(labels))
    x0, shares = (jnp.zeros((64, 10)), jnp.zeros(10)), weights / weights.sum()
    for radius in (5.0, 20.0):

        def judge(peer, radius=radius):
            """The intercept's own error is not held against the peer."""
            table = on_sphere(peer.coef_.T, radius)
            logs = scipy.special.log_softmax(images @ table + peer.intercept_, axis=1)
            gradient = images.T @ (shares[:, None] * (np.exp(logs) - np.eye(10)[labels]))
            value = -shares @ logs[np.arange(len(labels)), labels]
            return value, np.sum(gradient * table) + radius * np.linalg.norm(gradient)

        region = rsfw.Product((rsfw.Ball(radius), None))
        beside_scikit_learn(
            f"digits, radius {radius:g}",
            partial(rsfw.minimize, x0=x0, constraint=region, history=True),
            lambda: rsfw.LinearModel(images, labels, "multinomial", weights=weights, intercept=True),
            (images, labels, weights),
            judge,
            ("newton-cg", "lbfgs", "newton-cholesky"),
        )


COMMANDS = (covertype, stored, one_pass, growth, all_of_higgs, exact_kernel, sparse, digits)

if __name__ == "__main__":
    commands = {command.__name__: command for command in COMMANDS}
    if len(sys.argv) < 2 or sys.argv[1] not in commands or sys.argv[1:] == ["stored"]:
        sys.exit(f"{__doc__}\ncommands: {', '.join(commands)}")
    warnings.filterwarnings("ignore", module="sklearn")
    commands[sys.argv[1]](*sys.argv[2:])
