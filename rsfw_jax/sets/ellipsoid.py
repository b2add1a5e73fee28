"""Balls and ellipsoids."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ..geometry.constraint import Constraint
from ..geometry.geometry import Geometry
from ..inputs import checks, labels
from ..inputs.flat_functions import OnFlatVector
from ..inputs.layout import Layout, flatten
from ..linalg.conversion import as_operator
from ..linalg.operators import Diagonal, Identity, MatrixFree, Operator
from ..runtime.trees import cast, replaced
from .base import ConvexSet
from .ellipsoid_geometry import EllipsoidConstraint, ellipsoid_geometry
from .smooth_set import SmoothSet

_IDENTITY = Identity()


class Ellipsoid(SmoothSet):
    """The points with (x − center)ᵀ·metric·(x − center) ≤ radius².

    `metric` is symmetric positive definite: a diagonal (1-D), a matrix, a SciPy sparse matrix, a
    `FeatureKernel`, an operator with a method `mv` (as in lineax), or a function `v -> Mv`.
    It acts on the flattened variable. With `flat=False` a function or an operator gets v in the
    variable's own structure, and returns that structure. In a composite set it may be semidefinite.
    """

    metric: Operator
    radius: Array
    center: Array | None
    flat: bool = eqx.field(static=True)
    _center_layout: Layout | None = eqx.field(static=True, repr=False)

    def __init__(self, metric: Any, radius: Any = 1.0, center: Any = None, *, flat: bool = True) -> None:
        self.metric = as_operator(metric, "metric")
        self.radius = checks.positive(radius, "radius")
        self.center, self._center_layout = (None, None) if center is None else flatten(center, "center")
        self.flat = checks.flag(flat, "flat")
        labels.remember(self, labels.of_square(metric, "metric", labels.like_variable(center, "center")))
        diagonal = checks.concrete(self.metric.entries) if isinstance(self.metric, Diagonal) else None
        if diagonal is not None and not np.all((diagonal >= 0) & np.isfinite(diagonal)):
            raise ValueError(
                "metric must be positive definite and finite, but its diagonal spans "
                f"{diagonal.min()} to {diagonal.max()}"
            )

    def conformed_to(self, layout: Layout) -> ConvexSet:
        metric, center = self.metric, self.center
        if center is not None:
            if self._center_layout is not None:
                center = layout.embed(center, self._center_layout, "center")
            checks.same_size("center", len(center), layout.size)
        if layout.is_complex and metric.size not in (None, layout.size):
            raise ValueError(
                f"metric has size {metric.size}, but acts on {layout.describe_flat()}. "
                "Give a Hermitian H as the function lambda z: H @ z, with flat=False."
            )
        if isinstance(metric, MatrixFree) and not self.flat:
            metric = MatrixFree(OnFlatVector(metric.action, (), layout, "metric"))
        metric = metric if isinstance(metric, Identity) else metric.conformed_to(layout.flat, "metric")
        radius, center = cast((self.radius, center), layout.dtype)
        return replaced(self, metric=metric, radius=radius, center=center)

    def constraint_functions(self, like: Array) -> tuple[Constraint, ...]:
        return (EllipsoidConstraint.of(self.metric, self.radius, self.center, like),)

    def build_geometry(self, start: Array) -> Geometry:
        return ellipsoid_geometry(EllipsoidConstraint.of(self.metric, self.radius, self.center, start), start)


class Ball(Ellipsoid):
    """The points with ‖x − center‖ ≤ radius."""

    def __init__(self, radius: Any, center: Any = None) -> None:
        super().__init__(_IDENTITY, radius, center)
