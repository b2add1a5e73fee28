"""Sublevel sets of smooth convex functions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..blocks.functions import level_fault
from ..geometry.constraint import Constraint
from ..geometry.geometry import Geometry
from ..geometry.margins import SUM_ROUNDINGS
from ..geometry.metric import Metric
from ..geometry.oracle import Gradient
from ..inputs import checks
from ..inputs.closures import derivative_along, scalar_like, trace
from ..inputs.flat_functions import of_flat_vector
from ..inputs.layout import Layout, flatten
from ..inputs.ranks import require_unbatched
from ..linalg.lifted import Lifted
from ..linalg.products import inner, times_transpose
from ..linalg.vectors import divide, eps, finite_part, norm
from ..linalg.whitening import LARGEST_FRAME
from ..runtime.causes import Cause, first_cause
from ..runtime.devices.placement import accepts_explicit_sharding
from ..runtime.lanes import when
from ..runtime.lifetimes import compiled
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import cast, replaced, without_tangents
from ..sublevel.flatness import is_mostly_flat
from ..sublevel.oracle import searched_oracle
from ..sublevel.support_search import Support, project_gradient_step, search_support
from ..sublevel.survey import survey
from .base import ConvexSet, intersection_of
from .smooth_set import SmoothSet

# A projected step is moved inwards by this many ε of its length, so that rounding leaves it in h's domain.
_PROJECTION_ROUNDINGS = 32


def _levels(level: Any) -> Array:
    levels = checks.real_array(level, "level", np.ndim(level))
    if (known := checks.concrete(levels)) is not None and not np.isfinite(known).all():
        raise ValueError("level holds NaN or infinity")
    return levels


class SublevelSet(SmoothSet):
    """The points with h(x) ≤ level, for a smooth convex JAX function `h` of the flattened variable.

    With `flat=False`, h gets the variable in its own structure. If h returns an array, each entry must be
    convex and is at most its level. The set is then a composite one, and the multiplier has h's shape.

    The set must be bounded, and h must fall below `level` somewhere. Inside the set h may have a kink, as
    a norm has, but not on the boundary, as an ℓ1 norm has. Outside its domain it may be NaN or infinite.

    `strong_convexity` is a known lower bound on the eigenvalues of h's Hessian. It makes the certificate a
    proof, and if clearly less curvature is met there is no certificate. Without it the certificate assumes
    that the Hessian at the vertex found describes h over the few Newton steps that remain. That is exact
    for a quadratic or a Euclidean norm, and is checked along the Newton step and in each coordinate. It
    also assumes that a fixed generic vector is not orthogonal to the set's longest axis.
    """

    h: Callable[[Array], Array]
    level: Array
    flat: bool = eqx.field(static=True)
    strong_convexity: Array | None

    def __init__(
        self, h: Callable[[Any], Array], level: Any, *, flat: bool = True, strong_convexity: Any = None
    ) -> None:
        self.flat = checks.flag(flat, "flat")
        self.h = checks.function(h, "h")
        self.level = checks.scalar(level, "level") if np.ndim(level) == 0 else _levels(level)
        self.strong_convexity = (
            None if strong_convexity is None else checks.positive(strong_convexity, "strong_convexity")
        )

    def traced_for(self, layout: Layout) -> "SublevelSet":
        """The set with h traced, and with a level for each entry of h."""
        function, output = of_flat_vector(self.h, layout, self.flat), scalar_like(layout.flat)
        h = trace(function, "h", (layout.flat,), output, has_any_shape=True)
        level, strong_convexity = cast((self.level, self.strong_convexity), layout.dtype)
        if level.shape != h.shape:
            try:
                level = jnp.broadcast_to(level, h.shape)
            except ValueError:
                raise ValueError(f"level has shape {level.shape}, but h returns shape {h.shape}") from None
        return replaced(self, h=h, level=level, strong_convexity=strong_convexity)

    def conformed_to(self, layout: Layout) -> ConvexSet:
        traced = self.traced_for(layout)
        return intersection_of(self).conformed_to(layout) if traced.level.shape else traced

    def constraint_functions(self, like: Array) -> tuple[Constraint, ...]:
        return (AboveLevel(self.h, self.level, least_curvature=self.strong_convexity),)

    def is_flat_at(self, x: Any) -> bool:
        """Whether the set is large and numerically unbounded. False if that cannot be known before tracing.

        The interior-point method then does far better than the set's own oracle, which would search in vain.
        """
        vector, layout = flatten(x, "x")
        if (
            layout.size <= LARGEST_FRAME
            or self.strong_convexity is not None
            or checks.concrete(vector) is None
        ):
            return False
        require_unbatched(self)
        traced = self.traced_for(layout)
        return not traced.level.shape and bool(checks.concrete(_is_flat(traced, vector)))

    @accepts_explicit_sharding
    def pull_inside(self, x: Any) -> Any:
        return intersection_of(self).pull_inside(x) if self.is_flat_at(x) else super().pull_inside(x)

    def fault_as_member(self, like: Array) -> Array:
        """Checks the parameters only, with no `survey`: the other members may change the shape altogether."""
        return level_fault(self.level, self.strong_convexity)

    def build_geometry(self, start: Array) -> Geometry:
        shape = survey(AboveLevel(self.h, self.level), start, self.level)
        constraint, frame = AboveLevel(self.h, self.level, shape.center, shape.depth), shape.frame

        def search(g: Array, warm_start: Array, is_enough: Callable[[Array, Array], Array]) -> Support:
            return search_support(constraint, shape, g, warm_start, self.strong_convexity, is_enough)

        def projected_step(point: Lifted, gradient: Gradient, curvature: Array) -> Array:
            x = point.vector

            def projected(_: Array) -> Array:
                step = project_gradient_step(constraint, shape, x, gradient.vector, curvature) - x
                outward = x + step - shape.center
                share = divide(*(norm(frame.coordinates(vector)) for vector in (step, outward)))
                return step - _PROJECTION_ROUNDINGS * eps(x) * jnp.minimum(share, 1) * outward

            return when(shape.needs_projection, projected, jnp.zeros_like(x))

        return Geometry(
            constraints=(constraint,),
            depths=(shape.depth,),
            oracle=searched_oracle(constraint, shape.center, search),
            center=shape.center,
            metric=Metric.applying(frame.metric, lambda rows: frame.step(frame.slopes(rows))),
            extent=shape.extent,
            fault=first_cause(
                (~jnp.isfinite(shape.depth), Cause.H_NOT_FINITE),
                (shape.depth <= SUM_ROUNDINGS * eps(start) * jnp.abs(self.level), Cause.NO_INTERIOR),
                (~jnp.isfinite(shape.extent), Cause.UNBOUNDED),
                (self.strong_convexity is not None and ~(self.strong_convexity > 0), Cause.STRONG_CONVEXITY),
            ),
            guides=lambda _point, gradient: [gradient.residual],
            projected_step=projected_step,
            has_domain=shape.has_domain,
        )


@compiled
@exact_arithmetic
def _is_flat(conformed: ConvexSet, x: Array) -> Array:
    conformed, x = without_tangents((conformed, x))
    return is_mostly_flat(conformed.constraint_functions(x)[0], x)


class AboveLevel(Constraint):
    """h − level."""

    h: Callable[[Array], Array]
    level: Array
    center: Array | None = None
    """The centre and `depth` that `survey` found, if it ran. They sharpen `curvature` and `rounding`."""
    depth: Array | float = 0.0
    least_curvature: Array | None = None

    def strong_convexity(self) -> Array | None:
        return self.least_curvature

    def value(self, point: Lifted) -> Array:
        return self.h(point.vector) - self.level

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """Unlike `gradient`, this keeps NaN and infinity, by which the searches detect the domain's edge."""
        return jax.value_and_grad(self)(x)

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        return jax.linearize(jax.grad(self.h), x)[1]

    def curvature(self, point: Lifted, block: Lifted, gram: Array) -> Array:
        # A norm has no curvature along rays. The radial curvature that h lacks relative to a quadratic is
        # added along the normal. For a norm that gives the Hessian of its square, which has the same sublevel
        # sets.
        x, normal = point.vector, self.gradient(point)
        outward = x if self.center is None else x - self.center
        images = finite_part(
            derivative_along(jax.grad(self.h), x, jnp.concatenate([block.vector, outward[None]]))
        )
        rise, slopes = normal @ outward, inner(block.vector, normal)
        lacking = jnp.clip(1 - divide(images[-1] @ outward, rise), 0, 1) / jnp.maximum(rise, self.depth)
        return times_transpose(images[:-1], block.vector) + jnp.outer(lacking * slopes, slopes)

    def rounding(self, point: Lifted) -> Array:
        # The user may have subtracted the level inside h, and then the depth stands in for its size.
        return super().rounding(point) + eps(point.vector) * (2 * jnp.abs(self.level) + self.depth)
