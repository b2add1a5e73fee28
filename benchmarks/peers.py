"""The outside solvers. Each reports its iterates to a `Trace`, whose clock stops while it takes notes."""

import contextlib
import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import copt
    import cvxpy
    import jaxopt

_compiled = functools.cache(jax.jit)


class _Finished(Exception):
    pass


class Trace:
    """Times, values and gaps along a run, which ends at the time cap or once its gap would certify it."""

    def __init__(self, form, setup_seconds, cap, rtol, multiplier):
        self.form, self.cap, self.rtol, self.multiplier = form, cap, rtol, multiplier
        self.times, self.values, self.certified = [], [], None
        self.initial = float(self.value_and_gradient(np.zeros(form.size, form.dtype))[0])
        self._elapsed, self._resumed = setup_seconds, None

    def value_and_gradient(self, point):
        value, gradient = _compiled(self.form.value_and_gradient)(
            np.asarray(point, self.form.dtype), self.form.data
        )
        return float(value), np.array(gradient)

    @contextlib.contextmanager
    def running(self):
        self._resumed = time.perf_counter()
        with contextlib.suppress(_Finished), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield

    def note(self, point):
        point = np.asarray(point)
        self._elapsed += time.perf_counter() - self._resumed
        # Notes cost a gradient each, so a long run is sampled at every 3% of its time.
        if not self.times or self._elapsed > 1.03 * self.times[-1] or self._elapsed > self.cap:
            point = point * min(1.0, self.form.radius / max(np.linalg.norm(point), 1e-30))
            value, gradient = self.value_and_gradient(point)
            self.times.append(self._elapsed)
            self.values.append(value)
            gap = gradient @ point + self.form.radius * np.linalg.norm(gradient)
            if gap <= self.rtol * max(abs(value), self.initial - value):
                self.certified = self._elapsed
        if self.certified is not None or self._elapsed > self.cap:
            raise _Finished
        self._resumed = time.perf_counter()


def _onto_ball(point, shape):
    return jaxopt.projection.projection_l2_ball(point, shape["radius"])


def _onto_diagonal_ellipsoid(point, shape):
    """The exact projection point/(1 + νh), by Newton's method on the secular equation."""
    metric, radius = shape["metric"], shape["radius"]

    def newton(state):
        multiplier = state[0]
        squares = metric * (point / (1 + multiplier * metric)) ** 2
        length = jnp.sqrt(jnp.sum(squares))
        change = (length / radius - 1) * length**2 / jnp.sum(squares * metric / (1 + multiplier * metric))
        return jnp.fmax(multiplier + change, 0), length / radius - 1

    start = (jnp.zeros_like(radius), jnp.ones_like(radius))
    return point / (1 + jax.lax.while_loop(lambda state: state[1] > 1e-10, newton, start)[0] * metric)


@functools.cache
def _accelerated_solver(value_and_gradient, projection):
    """FISTA with backtracking. Its trial points cost a value only: the compiler drops their gradients."""
    solver = jaxopt.ProjectedGradient(value_and_gradient, projection, value_and_grad=True, maxls=40, tol=0)
    return jax.jit(solver.init_state), jax.jit(solver.update)


def _run_accelerated(trace, projection, shape, data, to_ball):
    form = trace.form
    init, update = _accelerated_solver(form.value_and_gradient, projection)
    point, shape = jnp.zeros(form.size, form.dtype), shape | {"radius": jnp.asarray(form.radius, form.dtype)}
    state = init(point, shape, data)
    jax.block_until_ready(update(*update(point, state, shape, data), shape, data))
    with trace.running():
        while True:
            point, state = update(point, state, shape, data)
            trace.note(np.asarray(point) * to_ball)


def accelerated_projected_gradient(trace):
    _run_accelerated(trace, _onto_ball, {}, trace.form.data, 1.0)


def accelerated_unscaled(trace):
    """The same on a diagonal ellipsoid as it is given: scaling also changes the conditioning."""
    scale = trace.form.data["scale"]
    data = trace.form.data | {"scale": jnp.ones_like(scale)}
    _run_accelerated(trace, _onto_diagonal_ellipsoid, {"metric": scale**-2}, data, 1 / np.asarray(scale))


def copt_frank_wolfe(trace):
    def oracle(downhill, point, _active_set=None):
        return trace.form.radius * downhill / np.linalg.norm(downhill) - point, None, None, 1.0

    with trace.running(), contextlib.redirect_stdout(None):
        result = copt.minimize_frank_wolfe(
            trace.value_and_gradient,
            np.zeros(trace.form.size, trace.form.dtype),
            oracle,
            jac=True,
            step="backtracking",
            max_iter=10**9,
            tol=0,
            callback=lambda state: trace.note(state["x"]),
        )
        trace.note(result.x)


def trust_constr(trace):
    form = trace.form

    def hessian_times(point, vector):
        return np.array(
            _compiled(form.hessian_times)(point.astype(form.dtype), vector.astype(form.dtype), form.data)
        )

    start = np.zeros(form.size)
    hessian_times(start, start)
    ball = scipy.optimize.NonlinearConstraint(
        lambda point: point @ point / form.radius**2,
        -np.inf,
        1,
        jac=lambda point: 2 * point[None] / form.radius**2,
        hess=lambda point, weight: scipy.sparse.identity(form.size) * (2 * weight[0] / form.radius**2),
    )

    def capped_hessian_times(point, vector):
        if time.perf_counter() - began > 1.5 * trace.cap:  # One inner solve can outlast the cap.
            raise _Finished
        return hessian_times(point, vector)

    began = time.perf_counter()
    with trace.running():
        scipy.optimize.minimize(
            trace.value_and_gradient,
            start,
            method="trust-constr",
            jac=True,
            hessp=capped_hessian_times,
            constraints=[ball],
            callback=lambda point, _state: trace.note(point),
            options={
                "maxiter": 10**9,
                "gtol": 0,
                "xtol": 0,
                "barrier_tol": 0,
                "initial_barrier_parameter": 1e-4,
            },
        )


def _lagrangian_lbfgs(trace, multiplier):
    """L-BFGS-B on f + ½ν‖b‖². `Trace` scales each iterate into the ball before it reads the value."""

    def lagrangian(point):
        value, gradient = trace.value_and_gradient(point)
        return value + multiplier / 2 * point @ point, gradient + multiplier * point

    with trace.running():
        scipy.optimize.minimize(
            lagrangian,
            np.zeros(trace.form.size),
            method="L-BFGS-B",
            jac=True,
            callback=trace.note,
            options={"maxiter": 10**9, "maxfun": 10**9, "ftol": 0, "gtol": 0, "maxcor": 30},
        )


def lbfgs_without_constraint(trace):
    _lagrangian_lbfgs(trace, 0.0)


def lbfgs_given_multiplier(trace):
    _lagrangian_lbfgs(trace, trace.multiplier)


def conic(trace):
    """cvxpy with Clarabel on a small problem, and with SCS on a larger one."""
    form = trace.form
    data = {name: np.asarray(array, float) for name, array in form.quadratic.items()}
    with trace.running():
        x = cvxpy.Variable(form.size)
        whitened = data["upper"] @ x if "upper" in data else x
        objective = cvxpy.quad_form(x, cvxpy.psd_wrap(data["hessian"])) / 2 + data["linear"] @ x
        problem = cvxpy.Problem(cvxpy.Minimize(objective), [cvxpy.norm(whitened) <= form.radius])
        if form.size <= 500:
            problem.solve(solver="CLARABEL")
        else:
            problem.solve(solver="SCS", eps=1e-7, time_limit_secs=trace.cap)
        trace.note(whitened.value)


def peers_for(form):
    peers = {
        "jaxopt APG": accelerated_projected_gradient,
        "copt FW": copt_frank_wolfe,
        "trust-constr": trust_constr,
        "L-BFGS-B, constraint ignored": lbfgs_without_constraint,
        "L-BFGS-B, given the multiplier": lbfgs_given_multiplier,
    }
    if "scale" in form.data:
        peers["jaxopt APG, unscaled"] = accelerated_unscaled
    return peers if form.quadratic is None else peers | {"cvxpy": conic}
