"""The particular reason behind a status, as a number that a compiled program can carry."""

import enum
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

HOLDS_ONE_TRIANGLE = (
    "is triangular, and so not symmetric. If it is one triangle P of a symmetric matrix, as OSQP takes it, "
    "use P + P.T - diag(P), where diag(P) is the diagonal part of P."
)


class Cause(enum.IntEnum):
    """A reason and its message. Checkpoints store the numbers, so a new cause goes at the end."""

    message: str

    def __new__(cls, message: str) -> "Cause":
        number = len(cls.__members__)
        cause = int.__new__(cls, number)
        cause._value_, cause.message = number, message
        return cause

    NONE = ""

    # Invalid sets.
    RADIUS = "The set's radius must be positive, and its square finite in this dtype."
    CENTER = "The set's center holds NaN or infinity."
    CENTER_OUTSIDE = "The center of the set's Geometry must lie strictly inside it."
    METRIC_NOT_FINITE = "The metric holds NaN or infinity, so it is not positive definite."
    METRIC_NOT_SYMMETRIC = "The metric is not symmetric; use (M + M.T) / 2."
    METRIC_SINGULAR = (
        "The metric is singular in this dtype, which leaves the set unbounded. It must be positive "
        "definite: add a multiple of the identity or, if it is only ill-conditioned, solve in float64."
    )
    METRIC_INDEFINITE = "The metric has negative curvature, but must be positive definite."
    FOREIGN_KERNEL = "An rkhs_ball passed through jit must come from the objective it is solved with."
    LAPLACIAN = "The laplacian must be symmetric and positive semidefinite, like D − A."
    GRAPH_WEIGHTS = "mu and level must be positive, gamma and beta4 not negative, and all of them finite."
    EXPONENT = "The exponent p of an LpBall or a SchattenBall must be finite and above 1."
    EPSILON = "The epsilon of a ParallelBody must be positive and finite."
    ORACLE_NOT_FINITE = "The set's lmo returned NaN or infinity."
    H_NOT_FINITE = (
        "The set's h, or its level, is NaN or infinite wherever it was tried. Check h's data and domain."
    )
    NO_INTERIOR = (
        "The sublevel set has no points strictly inside: h never falls clearly below the level. "
        "If it should, its rounding may be to blame: centre and scale its data, or use float64."
    )
    UNBOUNDED = "The set must be bounded, but a ray was found that never leaves it."
    STRONG_CONVEXITY = "strong_convexity must be positive, and no larger than the lowest curvature of h."

    # Invalid settings.
    TOLERANCE = "rtol and atol must be finite and not negative."
    STEP_LIMIT = "max_steps must not be negative."
    REGULARISATION = "The objective's l2 and ridge must not be negative."
    INDICES = "The objective's indices must lie inside the variable."
    HESSIAN_NOT_SYMMETRIC = "A Quadratic's hessian must be symmetric; use (Q + Q.T) / 2."
    BATCH = "A GrowingBatch needs a positive a_mb, and a beta0 in (0, 1]."
    STEP_RULE = "A constant of the step rule is out of its range."

    # Starts that are refused.
    START_NOT_FINITE = "x0 holds NaN or infinity, which pull_inside cannot mend either."
    START_OUTSIDE = (
        "x0 is outside the set. Pass feasible_start=False if it is only a guess, or start from "
        "constraint.pull_inside(x0)."
    )
    START_OUTSIDE_DOMAIN = (
        "The set's h is NaN at x0, which is therefore outside the set. Start in h's domain or from "
        "constraint.pull_inside(x0), or pass feasible_start=False."
    )

    # NaN or infinity.
    VALUE_AT_START = "The objective is NaN or infinite at x0. Check its data, and that x0 is in its domain."
    GRADIENT_AT_START = (
        "The objective is finite at x0, but its gradient is NaN or infinite. Start where it is smooth: "
        "a norm or a square root has no derivative at zero."
    )
    EDGE_OF_DOMAIN = (
        "The objective keeps falling up to points where it, or the set's h, is NaN or infinite; x is the "
        "last good iterate. Make it finite there, or state its domain with Bounds, as in "
        "Simplex() & Bounds(0.0) for an entropy."
    )
    STEP_LEFT_DOMAIN = (
        "A step landed where the objective or its gradient is NaN or infinite; x is the last good iterate. "
        "A rule that searches, such as LineSearch(), backs away from such points."
    )
    MINUS_INFINITY = "The objective is −∞ at a point of the set; x is the last finite iterate."
    DIRECTION_NOT_FINITE = (
        "The set gave a step that is NaN or infinite; x is the last good iterate. The set is unbounded in "
        "that direction, or its h or oracle returned NaN there."
    )

    # No certificate.
    SINGULAR_METRIC = (
        "No bound on the gap could be had: the metric is not positive definite to working precision, so the "
        "set cannot be told from an unbounded one. Add a multiple of the identity, or solve in float64."
    )
    SUBLEVEL_SEARCH = (
        "No bound on the gap could be had: the sublevel set is unbounded, or too long and thin for this "
        "dtype, or its h is not smooth. Intersect it with Bounds, centre and scale its variables, give "
        "strong_convexity, or solve in float64."
    )
    WRONG_ORACLE = (
        "No bound on the gap could be had: the set's lmo returned a point that is higher along g than x "
        "is, or not finite. It must minimise ⟨g, s⟩ exactly."
    )
    OVERFLOW = "No bound on the gap could be had: it overflows this dtype. Rescale the objective."

    # The precision limit.
    LOOSE_SET = (
        "x is an interior minimum as far as rounding can tell. The gap is the gradient's rounding error "
        "times the size of the set, and is above the tolerance. Shrink the set, set atol, or loosen rtol."
    )
    SINGLE_PRECISION = (
        "Rounding in float32 hides any further progress, and the gap is still above the tolerance. "
        "Loosen rtol, set atol, or solve in float64, which needs jax_enable_x64."
    )
    DOUBLE_PRECISION = (
        "Rounding in float64 hides any further progress, and the gap is still above the tolerance. "
        "Loosen rtol, or set atol."
    )

    # Stalls.
    RANDOM_SECTIONS = (
        "The random sections stopped making progress while the gap was still large, as they do at corners "
        "and on ill-conditioned problems. Use Guided() sections."
    )
    STEP_SIZES = "The step rule's sizes make no progress, and the gap is still large. Use step=None."
    NOT_SMOOTH = (
        "The objective does not fall as its derivatives promise, and the gap is still large. It has a kink "
        "near x, or its gradient is wrong or mostly rounding error."
    )

    # A success that more steps would improve.
    STILL_FALLING = (
        "The certified gap is within the tolerance, which is relative to the decrease from x0. The steps "
        "ran out while the objective was still falling: raise max_steps, or pass state, for a lower value."
    )

    # Composite sets.
    BOUNDS = "Bounds must not be NaN, and no lower bound may exceed its upper bound."
    LINEAR_ROWS = "The matrix or the right side of linear rows holds NaN or infinity."
    EMPTY = "The set is empty: its members have no point in common."
    INCONSISTENT = "The set is empty: its equalities contradict one another, or the entries that bounds fix."
    NO_FEASIBLE_POINT = (
        "No point of the set was found, nor a proof that it is empty: its members may only touch, or the "
        "dtype cannot tell. Loosen a constraint, bring the variables to one scale, or solve in float64."
    )
    FREE_PART = (
        "No bound on the gap could be had: a part of the variable is free, and the objective does not prove "
        "how far off its minimum can be. Give that part a generous Ball in place of None, or pass "
        "convex=True if f is convex and the part is small. If solution.converged, x is stationary."
    )
    OPEN_SET = (
        "No bound on the gap could be had: the set is unbounded, or could not be shown to be bounded. "
        "Intersect it with generous Bounds or a generous Ball, or pass convex=True if f is convex and the "
        "problem is small. If solution.converged, x is stationary."
    )
    WIDE_SET = (
        "x is a minimum as far as rounding can tell. The gap is the gradient's rounding error times the "
        "width of the set, and is above the tolerance. Tighten generous bounds, set atol, or loosen rtol."
    )
    CORNERS = (
        "The sections stopped making progress while the gap was still large, as random ones do where bounds "
        "or inequalities meet. Use Guided() sections."
    )

    # Linear models and kernels.
    WEIGHTS = "The objective's weights must be finite, not negative and not all zero."
    DESIGN_NOT_LINEAR = "A function that serves as a design must be linear. Move any offset into the targets."
    KERNEL = "The kernel must be symmetric and positive semidefinite."
    BANDWIDTH = "The bandwidth must be positive and finite."

    NOISE = (
        "The objective or its gradient changes too much between neighbouring floating-point numbers for the "
        "gap to meet the tolerance. If large terms cancel, centre the data or solve in float64. If x is on "
        "the edge of the objective's domain, start inside it or state it with Bounds, as in "
        "Simplex() & Bounds(0.0) for an entropy. If it is at a kink, smooth the objective."
    )

    # Particular cases of causes above.
    DATA_NOT_FINITE = (
        "The objective's data hold NaN or infinity, or their product with x0 overflows: look in its design, "
        "features, kernel or hessian. Drop or fill in missing values, even in rows of weight zero."
    )
    KINK = (
        "The h of a SublevelSet has a kink on the boundary, as an ℓ1 norm or a maximum has, but must be "
        "smooth there. Use L1Ball, GroupBall, NuclearBall or SpectralBall for those norms, and Bounds or "
        "LinearInequality for a maximum. Otherwise smooth it."
    )
    METRIC_TRIANGULAR = f"The metric {HOLDS_ONE_TRIANGLE}"
    HESSIAN_TRIANGULAR = f"A Quadratic's hessian {HOLDS_ONE_TRIANGLE}"
    ROUNDED_SIDES = (
        "x meets the optimality conditions, but misses some constraints by a little more than rounding, and "
        "no nearer point was found. Their sides may conflict by their own rounding, as a computed zero can."
    )

    # Sets with a projection or a linear oracle.
    TOTAL = "The total of a Simplex must be positive, and its square finite in this dtype."
    PROJECTION = "The set's project or lmo returned NaN or infinity for the start."
    VALUE_AT_VERTEX = (
        "The objective or its gradient is NaN or infinite at the vertex where the run starts, or lmo gave "
        "NaN. A set with lmo alone starts at a vertex: define contains too, and it starts at x0."
    )

    # Cones and preimages.
    SLOPE = "The slope of a SecondOrderCone must be positive and finite."
    MAP = "The map of a Preimage holds NaN or infinity, or jumps, as floor and sign do. It must be affine."


# The low `_CAUSE_BITS` bits hold the cause. Each higher bit marks a member of a composite set that it
# concerns.
_CAUSE_BITS = 8
_MEMBER_BITS = 31 - _CAUSE_BITS


def concerning(cause: Array, is_concerned: Any) -> Array:
    """`cause`, marked with the members that it concerns. Only the first `_MEMBER_BITS` can be marked."""
    marks = jnp.asarray(is_concerned, jnp.int32)[:_MEMBER_BITS]
    bits = jnp.sum(marks << (_CAUSE_BITS + jnp.arange(len(marks), dtype=jnp.int32)), dtype=jnp.int32)
    return jnp.where(cause == 0, cause, cause + bits)


def is_cause(number: int, cause: Cause) -> bool:
    """Whether `number` stands for `cause`, whatever members it concerns."""
    return number % (1 << _CAUSE_BITS) == cause


def describe(number: int, labels: Sequence[str] = ()) -> str:
    """The message of a cause, with its members. It is empty for a cause from a later release."""
    marks, cause = divmod(number, 1 << _CAUSE_BITS)
    if cause >= len(Cause):
        return ""
    concerned = [index for index in range(_MEMBER_BITS) if marks >> index & 1]
    names = [f"member {index}" + (f" ({labels[index]})" if labels else "") for index in concerned]
    return list(Cause)[cause].message + (f" This concerns {' and '.join(names)}." if names else "")


def no_fault() -> Array:
    return jnp.int32(Cause.NONE)


def first_cause(*checks: tuple[Array | bool, Cause | Array]) -> Array:
    """The cause of the first `(applies, cause)` that applies, or `Cause.NONE`."""
    found = no_fault()
    for applies, cause in reversed(checks):
        found = jnp.where(applies, jnp.asarray(cause, jnp.int32), found)
    return found


def first_of(*causes: Array) -> Array:
    """The first of `causes` that is not `Cause.NONE`."""
    return first_cause(*((cause != int(Cause.NONE), cause) for cause in causes))
