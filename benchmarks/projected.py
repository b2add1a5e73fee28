"""The projected method beside the strongest peer on each kind of problem, in float64.

    python benchmarks/projected.py [case ...]

Ours runs to a certified gap of 1e-6 of f's scale. A peer is given the penalty that matches our radius, and
is timed at the loosest of its own tolerances at which its value is that near the optimum ("value"), and
at which its Frank-Wolfe gap is that small ("gap"). Finding those tolerances is not counted.
A ratio is our time over the peer's. It needs skglm.
"""

import functools
import sys
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.sparse
from common import hardware, median_seconds, timed

import rsfw_jax as rsfw

RTOL = 1e-6
TOLERANCES = 10.0 ** -np.arange(1, 13)


def run_ours(name, solve):
    first, solution = timed(solve)
    later = median_seconds(solve, 7)
    outcome = "certified" if np.all(solution.success) else f"converged={solution.converged}"
    print(f"{name}\n  ours: {1e3 * later:.1f} ms, first call {first:.1f} s, {outcome}", flush=True)
    return solution, later


def run_plain(name, *problem, **options):
    """The peers take f to be convex. Unless ours is told so, it also looks for a saddle."""
    solve = functools.partial(rsfw.minimize, *problem, rtol=RTOL, **options)
    run_ours(f"{name}, with convex=True", functools.partial(solve, convex=True))
    return run_ours(name, solve)


def run_peer(name, solve, errors, ours, settings=TOLERANCES):
    """`errors(x)` gives the error of the value and the gap, in units of the tolerance."""
    seconds = {}
    for setting in settings:
        found = dict(zip(("value", "gap"), errors(solve(setting)), strict=False))
        if reached := [kind for kind, error in found.items() if error <= 1 and kind not in seconds]:
            seconds |= dict.fromkeys(reached, median_seconds(lambda setting=setting: solve(setting), 3))
        if len(seconds) == len(found):
            break
    times = (
        f"{kind} {1e3 * seconds[kind]:.1f} ms (ratio {ours / seconds[kind]:.2f})"
        if kind in seconds
        else f"{kind} not reached"
        for kind in found
    )
    print(f"  {name}: {', '.join(times)}", flush=True)


def errors_of(f, region, x0, solution, penalty=None):
    """With a `penalty`, a point is judged in the ball of its own norm, and by the penalised value."""
    unit = RTOL * max(abs(solution.value), f(x0) - solution.value)
    value_and_gradient = eqx.filter_jit(lambda f, x: jax.value_and_grad(f)(x))

    def errors(x):
        x = jnp.reshape(x, x0.shape)
        value, gradient = value_and_gradient(f, x)
        vertex = region.lmo(gradient)
        if penalty is not None:
            value += solution.multiplier * (penalty(x) - region.radius)
            vertex *= penalty(x) / region.radius
        gap = jnp.maximum(jnp.vdot(gradient, x - vertex), value - solution.value)
        errors.same_support = bool(np.array_equal(x != 0, solution.x != 0))
        return (value - solution.value) / unit, gap / unit

    return errors


def sparse_regression(samples, features, nonzeros, density=None, width=1):
    generator = np.random.default_rng(0)
    if density is None:
        design = generator.normal(size=(samples, features))
    else:
        shape, normal = (samples, features), generator.standard_normal
        design = scipy.sparse.random_array(shape, density=density, rng=generator, data_sampler=normal).tocsr()
    truth = np.zeros((features // width, width))
    truth[generator.choice(len(truth), nonzeros, replace=False)] = generator.normal(size=(nonzeros, width))
    signal = design @ truth.ravel()
    return design, signal + 0.1 * signal.std() * generator.normal(size=samples), truth


def by_columns(design):
    if not scipy.sparse.issparse(design):
        return np.asfortranarray(design)
    design = scipy.sparse.csc_matrix(design)
    design.indices, design.indptr = design.indices.astype(np.int32), design.indptr.astype(np.int32)
    return design


def penalised(name, loss, *sizes, share=0.8, **options):
    import skglm
    from sklearn import linear_model

    design, targets, truth = sparse_regression(*sizes, **options)
    width, columns = truth.shape[1], by_columns(design)
    targets = np.sign(targets) if loss == "logistic" else targets
    model, x0 = rsfw.LinearModel(design, targets, loss), jnp.zeros(truth.shape if width > 1 else truth.size)

    def norm(x):
        return jnp.sum(jnp.linalg.norm(x.reshape(-1, width), axis=1))

    ball = (rsfw.GroupBall if width > 1 else rsfw.L1Ball)(share * norm(truth))
    solution, ours = run_ours(name, lambda: rsfw.minimize(model, x0, ball, rtol=RTOL))
    weight, errors = float(solution.multiplier), errors_of(model, ball, x0, solution, norm)
    common = {"fit_intercept": False, "max_iter": 10_000}
    if width > 1:
        peers = {"skglm": lambda tol: skglm.GroupLasso(width, weight, tol=tol, **common)}
    elif loss == "squared":
        peers = {
            "skglm": lambda tol: skglm.Lasso(weight, tol=tol, **common),
            "scikit-learn": lambda tol: linear_model.Lasso(weight, tol=tol, copy_X=False, **common),
        }
    else:
        peers = {
            "skglm": lambda tol: skglm.SparseLogisticRegression(weight, tol=tol, **common),
            "scikit-learn": lambda tol: linear_model.LogisticRegression(
                l1_ratio=1, C=1 / (weight * len(targets)), solver="liblinear", tol=tol, **common
            ),
        }
    for peer, make in peers.items():
        run_peer(peer, lambda tol, make=make: make(tol).fit(columns, targets).coef_, errors, ours)
        print(f"    the same {np.count_nonzero(solution.x)} nonzeros: {errors.same_support}")


def path():
    from sklearn.linear_model import lasso_path

    design, targets, truth = sparse_regression(600, 12_000, 50)
    model, radii = (
        rsfw.LinearModel(design, targets, "squared"),
        np.abs(truth).sum() * np.linspace(0.03, 0.9, 30),
    )

    @eqx.filter_jit
    def follow(model, radii):
        def one(x, radius):
            solution = rsfw.minimize(model, x, rsfw.L1Ball(radius), rtol=RTOL)
            return solution.x, solution

        return jax.lax.scan(one, jnp.zeros(truth.size), radii)[1]

    solutions, ours = run_ours("a path of 30 radii, 600 × 12,000", lambda: follow(model, radii))
    weights, values, columns = (
        np.asarray(solutions.multiplier),
        np.asarray(solutions.value),
        by_columns(design),
    )

    def errors(xs):
        residuals, norms = design @ xs - targets[:, None], np.abs(xs).sum(axis=0)
        gradients = design.T @ residuals / len(targets)
        excess = np.mean(residuals**2, axis=0) / 2 + weights * (norms - radii) - values
        gaps = np.sum(gradients * xs, axis=0) + norms * np.abs(gradients).max(axis=0)
        return np.max(excess / values) / RTOL, np.max(gaps / values) / RTOL

    run_peer("lasso_path", lambda tol: lasso_path(columns, targets, alphas=weights, tol=tol)[1], errors, ours)


def least_squares(x, design, targets):
    return jnp.mean((design @ x - targets) ** 2) / 2


def simplex():
    import jaxopt

    design, targets, truth = sparse_regression(800, 3000, 50)
    design = jnp.asarray(design)
    targets, x0 = (
        design @ np.abs(truth.ravel()) / np.abs(truth).sum() + targets / 100,
        jnp.full(3000, 1 / 3000),
    )
    model, region = rsfw.LinearModel(design, targets, "squared"), rsfw.Simplex()
    name = "least squares on a simplex, 800 × 3,000, as a plain function"
    solution, ours = run_plain(name, least_squares, x0, region, args=(design, targets))

    @jax.jit
    def peer(tol, design, targets):
        solver = jaxopt.ProjectedGradient(
            least_squares, jaxopt.projection.projection_simplex, maxiter=5000, tol=tol
        )
        return solver.run(x0, 1.0, design, targets).params

    print(f"  jaxopt's first call: {timed(lambda: peer(TOLERANCES[3], design, targets))[0]:.1f} s")
    run_peer("jaxopt", lambda tol: peer(tol, design, targets), errors_of(model, region, x0, solution), ours)
    run_ours("the same, as a LinearModel", lambda: rsfw.minimize(model, x0, region, rtol=RTOL))


def d_optimal():
    points = jnp.asarray(np.random.default_rng(0).normal(size=(2000, 20)))
    x0, region = jnp.full(2000, 1 / 2000), rsfw.Simplex()

    def criterion(points, weights):
        return -2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky((points.T * weights) @ points))))

    @jax.jit
    def multiplicative(steps, points):
        return jax.lax.fori_loop(0, steps, lambda _, w: -w * jax.grad(criterion, 1)(points, w) / 20, x0)

    f = jax.tree_util.Partial(criterion, points)
    solution, ours = run_ours("D-optimal design, 2,000 × 20", lambda: rsfw.minimize(f, x0, region, rtol=RTOL))
    errors = errors_of(f, region, x0, solution)
    run_peer(
        "multiplicative", lambda steps: multiplicative(steps, points), errors, ours, 250 * 2 ** np.arange(7)
    )


def svm():
    """The dual of an SVM with the squared hinge loss, which libsvm solves as a one-class problem."""
    from sklearn.datasets import load_digits
    from sklearn.metrics.pairwise import rbf_kernel
    from sklearn.svm import OneClassSVM

    inputs, digits = load_digits(return_X_y=True)
    signs, size = 2.0 * (digits % 2) - 1, len(digits)
    matrix = np.outer(signs, signs) * (rbf_kernel(inputs / 16, gamma=0.1) + 1) + np.eye(size) / 10
    dual, x0, region = rsfw.Quadratic(matrix, np.zeros(size)), jnp.zeros(size).at[0].set(1), rsfw.Simplex()
    solution, ours = run_ours("an SVM's dual, 1,797 digits", lambda: rsfw.minimize(dual, x0, region))

    def libsvm(tol):
        fit, x = OneClassSVM(kernel="precomputed", nu=1 / size, tol=tol).fit(matrix), np.zeros(size)
        x[fit.support_] = fit.dual_coef_[0]
        return x

    run_peer("libsvm", libsvm, errors_of(dual, region, solution.x, solution), ours)


def bounded(name, function, x0, data, lower, upper):
    region = rsfw.Bounds(lower, upper)
    solution, ours = run_plain(name, function, x0, region, args=data)
    compiled = jax.jit(jax.value_and_grad(function))
    unit = RTOL * max(abs(solution.value), function(x0, *data) - solution.value)

    def lbfgsb(ftol):
        return scipy.optimize.minimize(
            lambda x: jax.device_get(compiled(x, *data)), x0, jac=True, method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lower, upper), options={"ftol": ftol, "gtol": 0, "maxfun": 30_000},
        ).x  # fmt: skip

    def errors(x):
        value, gradient = compiled(x, *data)
        gap = [gradient @ (x - region.lmo(gradient)) / unit] if np.isfinite(upper) else []
        return (value - solution.value) / unit, *gap

    run_peer("L-BFGS-B", lbfgsb, errors, ours, 10.0 ** -np.arange(6, 18))


def bounds():
    generator = np.random.default_rng(0)
    left, _, right = np.linalg.svd(generator.normal(size=(1000, 500)), full_matrices=False)
    design = 30 * (left * np.logspace(0, -3, 500)) @ right
    targets = design @ generator.normal(size=500) + 0.01 * generator.normal(size=1000)
    data = jnp.asarray(design), jnp.asarray(targets)
    bounded("least squares in a box, condition 1e6", least_squares, jnp.zeros(500), data, -1.0, 1.0)

    def poisson(x, design, counts):
        rates = design @ x + 0.1
        return jnp.mean(rates - counts * jnp.log(rates))

    design = generator.exponential(size=(2000, 500)) * (generator.random((2000, 500)) < 0.1)
    counts = generator.poisson(design @ np.maximum(generator.normal(size=500), 0) + 0.1)
    data = jnp.asarray(design), jnp.asarray(counts, float)
    bounded("a Poisson fit with x ≥ 0", poisson, jnp.ones(500), data, 0.0, np.inf)


def misfit(x, seen, entries):
    return jnp.sum((seen * (x - entries)) ** 2) / 2


def against_fista(name, shape, rank, share_seen, make_ball):
    """FISTA is given the Lipschitz constant, restarts, and our own projection with its full SVD."""
    generator = np.random.default_rng(0)
    truth = generator.normal(size=(shape[0], rank)) @ generator.normal(size=(rank, shape[1]))
    data = (
        jnp.asarray(generator.random(shape) < share_seen),
        jnp.asarray(truth + 0.1 * generator.normal(size=shape)),
    )
    ball, x0 = make_ball(np.linalg.svd(truth, compute_uv=False)), jnp.zeros(shape)
    solution, ours = run_plain(name, misfit, x0, ball, args=data)
    errors = errors_of(jax.tree_util.Partial(lambda data, x: misfit(x, *data), data), ball, x0, solution)

    @jax.jit
    def step(x, y, count, data):
        new = ball.project(y - jax.grad(misfit)(y, *data))
        count = jnp.where(jnp.vdot(y - new, new - x) > 0, 0, count + 1)
        return new, new + count / (count + 3) * (new - x), count

    state, seconds, steps = (x0, x0, jnp.zeros(())), 0.0, 0
    step = step.lower(*state, data).compile()
    unit = RTOL * (misfit(x0, *data) - solution.value)
    for kind in ("value", "gap"):
        while seconds < 5.5 * ours:
            error = (
                (misfit(state[0], *data) - solution.value) / unit if kind == "value" else errors(state[0])[1]
            )
            if error <= 1:
                break
            spent, state = timed(lambda state=state: step(*state, data))
            seconds, steps = seconds + spent, steps + 1
        outcome = kind if error <= 1 else f"{kind} still {error:.0f} times too high after"
        print(
            f"  FISTA: {outcome} {1e3 * seconds:.0f} ms (ratio {ours / seconds:.2f}), {steps} steps",
            flush=True,
        )


class Birkhoff(rsfw.ConvexSet):
    keeps_shape = True

    def lmo(self, g):
        return jnp.zeros_like(g).at[optax.assignment.hungarian_algorithm(g)].set(1)


def birkhoff():
    import cvxpy

    target = np.random.default_rng(0).normal(size=(20, 20))
    solution, ours = run_ours(
        "the nearest doubly stochastic matrix, 20 × 20, by lmo alone",
        lambda: rsfw.minimize(lambda x: jnp.sum((x - target) ** 2), jnp.eye(20), Birkhoff(), rtol=RTOL),
    )
    x = cvxpy.Variable((20, 20), nonneg=True)
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - target)), [x.sum(0) == 1, x.sum(1) == 1])
    excess, seconds = solution.value - problem.solve("CLARABEL"), problem.solver_stats.solve_time
    print(f"  Clarabel: {1e3 * seconds:.1f} ms (ratio {ours / seconds:.2f}); ours is higher by {excess:.1e}")


CASES = {
    "simplex": simplex,
    "lasso": lambda: penalised("lasso, 600 × 12,000", "squared", 600, 12_000, 50),
    "sparse-lasso": lambda: penalised("lasso, 5,000 × 50,000, sparse", "squared", 5000, 50_000, 300, 0.004),
    "logistic": lambda: penalised("ℓ1-logistic, 600 × 12,000", "logistic", 600, 12_000, 50, share=0.15),
    "sparse-logistic": lambda: penalised(
        "ℓ1-logistic, 5,000 × 50,000, sparse", "logistic", 5000, 50_000, 300, 0.004, share=0.8
    ),
    "group": lambda: penalised("group lasso, 600 × 12,000", "squared", 600, 12_000, 15, width=5),
    "path": path,
    "d-optimal": d_optimal,
    "svm": svm,
    "bounds": bounds,
    "completion": lambda: against_fista(
        "completion, 2,000 × 1,500, rank 10", (2000, 1500), 10, 0.2, lambda s: rsfw.NuclearBall(0.9 * s.sum())
    ),
    "schatten": lambda: against_fista(
        "completion in a Schatten ball, p = 1.5, 300 × 200", (300, 200), 10, 0.5,
        lambda s: rsfw.SchattenBall(1.5, 0.8 * np.linalg.norm(s, 1.5)),
    ),
    "birkhoff": birkhoff,
}  # fmt: skip

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(hardware())
    jax.jit(lambda x: jnp.sum(x @ x))(np.eye(2))  # The first compilation of a process is slower.
    for case in sys.argv[1:] or CASES:
        CASES[case]()
