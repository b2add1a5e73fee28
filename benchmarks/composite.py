"""Composite sets beside cvxpy with Clarabel, and beside L-BFGS-B in a search on the multiplier.

python benchmarks/composite.py [portfolio frontier prices deblurring unbounded kl adversarial]

`prices` needs skfolio, or SKFOLIO_PRICES set to the path of its sp500_dataset.csv.gz. Times are medians
of a few runs, in seconds and without compilation. A ratio is our time over the peer's. Clarabel's time is
the part of the cvxpy call that it reports.
"""

import importlib.util
import os
import runpy
import sys
import time
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
import threadpoolctl

import rsfw_jax as rsfw


def example(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


def timed(function, repeats=5):
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return result, np.median(times[1:] or times)


def on_best_threads(function, repeats=5):
    """As `timed`, with one BLAS thread if that is quicker."""
    with threadpoolctl.threadpool_limits(1):
        alone = timed(function, repeats)
    return min(alone, timed(function, repeats), key=lambda pair: pair[1])


def by_clarabel(make_problem, repeats=3):
    """The optimal value, the time of the whole cvxpy call, and the part of it that Clarabel reports."""

    def call():
        problem, start = make_problem(), time.perf_counter()
        problem.solve("CLARABEL")
        return problem.value, problem.solver_stats.solve_time / (time.perf_counter() - start)

    (value, share), seconds = timed(call, repeats)
    return value, seconds, share * seconds


def report(name, solution, seconds, values, **peer_seconds):
    excess = np.max(np.asarray(solution.value) - values)
    peer = ", ".join(f"{key} {own:.4f} s (ratio {seconds / own:.2f})" for key, own in peer_seconds.items())
    print(
        f"{name}: {np.sum(solution.success)} of {np.size(solution.success)} certified, "
        f"{np.max(solution.num_steps)} steps, {seconds:.4f} s, gap {np.max(solution.gap):.1e}, "
        f"above the peer by {excess:.1e} | {peer}",
        flush=True,
    )


def portfolio_problem(returns, loadings, variances, risk, most):
    w = cp.Variable(len(returns))
    spread = cp.hstack([loadings.T @ w, cp.multiply(variances**0.5, w)])
    return cp.Problem(cp.Minimize(-returns @ w), [cp.norm(spread) <= risk, cp.sum(w) == 1, w >= 0, w <= most])


def portfolio():
    script = example("portfolio")
    for assets, factors in ((200, 10), (5000, 50)):
        model = script["factor_model"](assets, factors)
        even = np.sqrt(np.sum(model[1].mean(axis=0) ** 2) + model[2].mean() / assets)
        for risk in (1.01 * even, 0.7 * even):
            on_device = jax.device_put((*model, risk))
            solution, seconds = timed(lambda inputs=on_device: script["best_portfolio"](*inputs), 10)
            value, call, own = by_clarabel(lambda m=model, r=risk, n=assets: portfolio_problem(*m, r, 20 / n))
            start = "feasible" if risk > even else "infeasible"
            report(
                f"portfolio of {assets}, {start} start", solution, seconds, value, cvxpy=call, Clarabel=own
            )


def frontier():
    script = example("portfolio")
    model, risks = script["factor_model"](500, 10), np.linspace(0.07, 0.22, 50)
    solve = jax.jit(jax.vmap(script["best_portfolio"], (None, None, None, 0)))
    solutions, seconds = timed(lambda: solve(*model, risks))
    found = np.array([by_clarabel(lambda r=risk: portfolio_problem(*model, r, 0.04), 0) for risk in risks])
    call, own = found[:, 1:].sum(axis=0)
    report("frontier of 50 caps", solutions, seconds, found[:, 0], cvxpy=call, Clarabel=own)


def prices():
    """Twenty stocks over windows of 12 days, so that each sample covariance has rank 11."""
    if path := os.environ.get("SKFOLIO_PRICES"):
        table = np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1:]
    elif importlib.util.find_spec("skfolio"):
        from skfolio.datasets import load_sp500_dataset

        table = load_sp500_dataset().to_numpy()
    else:
        print("real prices: skipped, since skfolio is not installed and SKFOLIO_PRICES is not set")
        return
    windows = (table[1:] / table[:-1] - 1)[-600:].reshape(50, 12, -1)
    means = windows.mean(axis=1)
    loadings = np.swapaxes(windows - means[:, None], 1, 2) / 11**0.5
    risks = np.linalg.norm(loadings.mean(axis=1), axis=1)

    def solve(mean, loadings, risk):
        simplex = rsfw.Bounds(0.0) & rsfw.LinearEquality(jnp.ones_like(mean), 1.0)
        region = rsfw.Ellipsoid(loadings @ loadings.T, risk) & simplex
        return rsfw.minimize(lambda w: -mean @ w, jnp.ones_like(mean) / len(mean), region)

    inputs, compiled = (means, loadings, risks), jax.jit(jax.vmap(solve))
    problems = [(mean, rows, 0 * mean, risk, 1) for mean, rows, risk in zip(*inputs, strict=True)]
    found = np.array([by_clarabel(lambda each=each: portfolio_problem(*each), 0) for each in problems])
    for dtype in (np.float64, np.float32):
        solutions, seconds = timed(lambda dtype=dtype: compiled(*(each.astype(dtype) for each in inputs)))
        report(f"real prices, {dtype.__name__}", solutions, seconds, found[:, 0], cvxpy=found[:, 1].sum())


def by_multiplier_search(blur, data, level, bounds, accuracy=1e-6):
    """Warm-started L-BFGS-B inside a secant search on log ν, until f is as accurate as our certificate."""
    image, tried = np.clip(data, 0, 1), []

    def parts(image):
        down, across, residual = np.diff(image, axis=0), np.diff(image, axis=1), blur @ image @ blur.T - data
        return down, across, residual, (np.sum(down**2) + np.sum(across**2)) / 2, np.sum(residual**2) / 2

    def lagrangian(flat, multiplier):
        down, across, residual, rough, misfit = parts(flat.reshape(data.shape))
        gradient = multiplier * (blur.T @ residual @ blur)
        gradient[1:] += down
        gradient[:-1] -= down
        gradient[:, 1:] += across
        gradient[:, :-1] -= across
        return rough + multiplier * misfit, gradient.ravel()

    log_multiplier, off = np.log(100.0), 1.0
    for _ in range(30):
        options = {"ftol": max(1e-3 * accuracy, min(1e-5, 1e-3 * off**2)), "gtol": 0, "maxcor": 5}
        multiplier = np.exp(log_multiplier)
        found = scipy.optimize.minimize(
            lagrangian, image.ravel(), (multiplier,), "L-BFGS-B", True, bounds=bounds, options=options
        )
        image = found.x.reshape(data.shape)
        *_, rough, misfit = parts(image)
        off = np.log(misfit / level)
        # To first order the Lagrangian corrects for what is left of the misfit.
        if multiplier * level * abs(off) <= accuracy**0.5 * rough:
            break
        tried.append((log_multiplier, off))
        rate = -0.1 if len(tried) == 1 else (off - tried[-2][1]) / (log_multiplier - tried[-2][0])
        log_multiplier -= np.clip(off / min(rate, -1e-3), -2, 2)
    return rough + multiplier * (misfit - level), image


def deblurring():
    script = example("deblurring")
    _, blur, data = script["observe"]()
    level, box = data.size * script["NOISE"] ** 2 / 2, scipy.optimize.Bounds(0, 1)
    (value, _), peer = on_best_threads(lambda: by_multiplier_search(blur, data, level, box), 3)
    for dtype in (np.float64, np.float32):
        inputs = blur.astype(dtype), data.astype(dtype)
        solution, seconds = timed(lambda inputs=inputs: script["deblur"](*inputs))
        report(f"deblurring, {dtype.__name__}", solution, seconds, value, **{"L-BFGS-B": peer})


def unbounded():
    script = example("deblurring")
    _, blur, data = script["observe"]()
    value, image = by_multiplier_search(blur, data, data.size * script["NOISE"] ** 2 / 2, None)

    region = script["explaining"](blur, data)
    solution, seconds = timed(
        lambda: rsfw.minimize(script["roughness"], data, region, feasible_start=False), 1
    )
    report("no bounds", solution, seconds, value)
    print(f"Pixels differ by {np.abs(solution.x - image).max():.1e}. {solution.status}")


def kl_problem(outcomes, nominal, losses, divergence):
    p = cp.Variable(len(nominal))
    moments = [cp.sum(p) == 1, outcomes @ p == outcomes @ nominal]
    return cp.Problem(cp.Minimize(-losses @ p), [cp.sum(cp.rel_entr(p, nominal)) <= divergence, *moments])


def kl():
    script = example("kl_ball")
    data = script["scenarios"]()
    value, call, own = by_clarabel(lambda: kl_problem(*data, 0.1))
    solution, seconds = timed(lambda: script["worst_case"](*data, 0.1))
    report("KL ball", solution, seconds, value, cvxpy=call, Clarabel=own)
    outcomes, nominal, losses = data

    def dual(multipliers):
        scores = losses + multipliers[1] * (outcomes - outcomes @ nominal)
        return multipliers[0] * (0.1 + scipy.special.logsumexp(scores / multipliers[0], b=nominal))

    best = -scipy.optimize.minimize(dual, [1, 0], method="Nelder-Mead", tol=1e-13).fun
    print(f"above the dual's optimum: ours by {solution.value - best:.1e}, Clarabel by {value - best:.1e}")


def attack_problem(model, image, target, radius):
    x = cp.Variable(len(image))
    scores = model[0] @ x + model[1]
    limits = [cp.norm(x - image) <= radius, x >= 0, x <= 1]
    return cp.Problem(cp.Minimize(cp.log_sum_exp(scores) - scores[target]), limits)


def adversarial():
    script = example("adversarial")
    model, images, labels = script["classifier_and_images"]()
    targets = (labels + 1) % 10
    problems = [(model, *each, script["RADIUS"]) for each in zip(images, targets, strict=True)]
    found = np.array([by_clarabel(lambda each=each: attack_problem(*each), 0) for each in problems])
    solutions, seconds = timed(lambda: script["attack"](model, images, targets))
    call, own = found[:, 1:].sum(axis=0)
    report("64 attacks", solutions, seconds, found[:, 0], cvxpy=call, Clarabel=own)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    everything = (portfolio, frontier, prices, deblurring, unbounded, kl, adversarial)
    for benchmark in everything:
        if benchmark.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            benchmark()
