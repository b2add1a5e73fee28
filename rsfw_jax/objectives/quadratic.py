"""Quadratic objectives."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..inputs import checks, labels
from ..inputs.layout import Layout
from ..linalg.conversion import as_operator
from ..linalg.lifted import Lifted
from ..linalg.operators import Diagonal, Operator, is_one_triangle, probe
from ..linalg.rows import Rows
from ..linalg.sparse import Sparse
from ..runtime.causes import Cause, first_cause
from ..runtime.trees import all_finite, replaced
from .structured import Evaluation, StructuredObjective


class Quadratic(StructuredObjective):
    """f(x) = ½xᵀQx + rᵀx, with symmetric `hessian` Q in any form that `Ellipsoid` takes and `linear` r."""

    hessian: Operator
    linear: Array

    def __init__(self, hessian: Any, linear: Any) -> None:
        self.hessian = as_operator(hessian, "hessian")
        self.linear = checks.real_array(linear, "linear", 1)
        labels.remember(self, labels.of_square(hessian, "hessian", labels.along_rows(linear, "linear")))

    @property
    def is_quadratic(self) -> bool:
        return True

    def curvature_floor(self) -> Array | None:
        if isinstance(self.hessian, Diagonal):
            return jnp.min(self.hessian.entries)
        return self.hessian.eigenvalue_floor() if isinstance(self.hessian, Sparse) else None

    def conformed_to(self, layout: Layout) -> StructuredObjective:
        # The Hessian is left out of the cast: data that its function holds keep their dtype.
        conformed = StructuredObjective.conformed_to(replaced(self, hessian=None), layout)
        checks.same_size("linear", len(self.linear), layout.size)
        return replaced(conformed, hessian=self.hessian.conformed_to(layout.flat, "hessian"))

    def find_fault(self) -> Array:
        """A start at zero is not multiplied by the Hessian, so a NaN in the Hessian has to be found here."""
        if isinstance(
            self.hessian, Diagonal | Sparse
        ):  # A sparse one's symmetry was checked when it was given.
            return first_cause((~all_finite(self.hessian.stored_diagonal()), Cause.VALUE_AT_START))
        mean, symmetric = probe(self.hessian, self.linear)
        return first_cause(
            (~jnp.isfinite(mean), Cause.VALUE_AT_START),
            (is_one_triangle(self.hessian, symmetric), Cause.HESSIAN_TRIANGULAR),
            (~symmetric, Cause.HESSIAN_NOT_SYMMETRIC),
        )

    def image(self, rows: Rows) -> Array:
        return self.hessian.apply(rows)

    def value(self, x: Array, image: Array) -> Array:
        return x @ (image / 2 + self.linear)

    def evaluate(self, point: Lifted) -> Evaluation:
        """Q is symmetric, so the image gives the gradient with no further product."""
        image = point.objective_image
        return Evaluation(self.value(point.vector, image), (image + self.linear, None))

    def hessian_diagonal(self, point: Lifted) -> Array | None:
        return self.hessian.stored_diagonal()
