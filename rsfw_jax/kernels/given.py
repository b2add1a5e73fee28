"""A kernel matrix that the user has: dense, sparse, or known by its action."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..designs.base import Design, as_design
from ..designs.conversion import checked_design
from ..inputs import checks
from ..inputs.containers import is_sparse
from ..inputs.ranks import require_unbatched
from ..linalg.conversion import as_action, as_operator
from ..linalg.operators import Operator, probe, seems_semidefinite
from ..linalg.rows import Rows
from ..runtime.causes import Cause, first_cause
from ..runtime.trees import cast, replaced
from .base import Kernel


class GivenKernel(Kernel):
    operator: Operator
    ridge: Array
    num_rows: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.num_rows

    def conformed_to(self, like: Any, name: str) -> Operator:
        checks.same_size(name, self.size, like.shape[0])
        return replaced(
            self, operator=self.operator.conformed_to(like, name), ridge=cast(self.ridge, like.dtype)
        )

    def apply(self, rows: Rows) -> Array:
        return self.operator.apply(rows) + self.ridge * rows.dense

    def entry_size(self, like: Array) -> Array:
        diagonal = self.operator.stored_diagonal()
        vector = jnp.zeros(self.size, like.dtype)
        return self.ridge + jnp.max(
            jnp.abs(probe(self.operator, vector)[0] if diagonal is None else diagonal)
        )

    def scores_at(self, coefficients: Array, new: Any) -> Array:
        if not is_sparse(new) and (action := as_action(new, "features")) is not None:
            return action(coefficients)
        matrix = checked_design(new, int) if is_sparse(new) else checks.real_array(new, "features", (1, 2))
        if matrix.shape[-1] != self.size:
            raise ValueError(
                f"features must hold the kernel between the new points and the {self.size} old ones, "
                f"but has shape {matrix.shape}"
            )
        matrix = cast(matrix, coefficients.dtype)
        return matrix @ coefficients if isinstance(matrix, Array) else as_design(matrix).forward(coefficients)

    def find_fault(self, like: Array) -> Array:
        # Data that are not finite have a status of their own.
        is_finite = jnp.isfinite(probe(self.operator, like)[0])
        return first_cause((is_finite & ~seems_semidefinite(self.operator, like), Cause.KERNEL))


def as_kernel(kernel: Any, count_rows: Callable[[], int]) -> Kernel:
    """The user's matrix as a `Kernel`. A function has no shape, so `count_rows` gives its size."""
    require_unbatched(kernel)
    if isinstance(kernel, Kernel):
        return kernel
    shape = getattr(kernel, "shape", None)
    if isinstance(kernel, Design) or (isinstance(shape, tuple) and (len(shape) != 2 or shape[0] != shape[1])):
        raise TypeError(
            f"kernel must be a square matrix, not {type(kernel).__name__} of shape {shape}. "
            "For features, give FeatureKernel(features, ridge)."
        )
    operator = as_operator(kernel, "kernel")
    return GivenKernel(
        operator=operator, ridge=checks.non_negative(0.0, "ridge"), num_rows=operator.size or count_rows()
    )
