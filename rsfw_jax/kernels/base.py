"""What the kernel's objective and its ball ask of a kernel matrix."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.margins import SUM_ROUNDINGS
from ..inputs.ranks import KnowsRanks
from ..linalg.conjugate_gradients import conjugate_gradients
from ..linalg.lifted import Lifted
from ..linalg.operators import Factor, MatrixFree, Operator
from ..linalg.products import inner, times_transpose
from ..linalg.rows import CoordinateRows, Rows
from ..linalg.vectors import attainable_accuracy, eps, norm, plain_norm
from ..runtime.causes import no_fault


class KernelImage(NamedTuple):
    weights: Any
    """pΦ, or an empty tuple for a kernel that has no features."""
    scores: Array
    """pK"""


def paired(left: Array, right: Array) -> Array:
    """The inner products of two vectors, of a block and a vector, or of two blocks."""
    if left.ndim == 1:
        return jnp.sum(left * right)
    return inner(left, right) if right.ndim == 1 else times_transpose(left, right)


class Kernel(Operator, KnowsRanks):
    """A positive semidefinite matrix K, which includes `ridge` times the identity."""

    ridge: eqx.AbstractVar[Array]
    is_cheap = False

    def image(self, rows: Rows) -> KernelImage:
        return KernelImage((), self.apply(rows))

    def pairing(self, left: Lifted, right: Lifted, ridge: Array | float = 0.0) -> Array:
        """left·(K + ridge·I)·rightᵀ, from the images."""
        return paired(left.vector, right.objective_image.scores) + ridge * paired(left.vector, right.vector)

    def pairing_rounding(self, vectors: Array) -> Array:
        """The rounding error of vᵀKv that comes from cancellation, and so is not relative to its size.

        It is ε·‖v‖·(e·‖v‖ + 4·k·r), for the `entry_error` e, the `entry_size` k and the largest partial sum r
        of v. The entries of Kv have independent errors. Those come from K's own entries, and from the partial
        sums, which are large where many consecutive entries of v have one sign.
        """
        length, runs = plain_norm(vectors), jnp.max(jnp.abs(jnp.cumsum(vectors, axis=-1)), axis=-1)
        return (
            eps(vectors)
            * length
            * (self.entry_error(vectors) * length + SUM_ROUNDINGS * self.entry_size(vectors) * runs)
        )

    def entry_size(self, like: Array) -> Array:
        """About the size of K's large entries."""
        raise NotImplementedError

    def entry_error(self, like: Array) -> Array:
        """The rounding error of an entry of K, in units of ε."""
        return SUM_ROUNDINGS * self.entry_size(like)

    def columns(self, indices: Array, like: Array) -> Array:
        """These columns of K, as rows."""
        return self.apply(CoordinateRows(indices, len(like), like.dtype))

    def scores_at(self, coefficients: Array, new: Any) -> Array:
        """The scores of new points, which are given in the way that this kind of kernel needs."""
        raise NotImplementedError

    def smoother(self, ridge: Array) -> Callable[[Array], Array]:
        """The map v ↦ v − ρ·(K + ridge·I)⁻¹v, where ρ is the sum of the two ridges."""

        def smoothed(vector: Array) -> Array:
            run, length = conjugate_gradients(
                lambda row: self(row) + ridge * row,
                vector,
                lambda run: norm(run.residual) <= attainable_accuracy(vector),
            )
            return vector - (self.ridge + ridge) * length * run.solution

        return smoothed

    def factor(self, like: Array) -> Factor:
        return MatrixFree(self).factor(like)

    def find_fault(self, like: Array) -> Array:
        """The `Cause`, if the matrix is no kernel. Its ridge is checked elsewhere."""
        return no_fault()


def sameness(ours: Kernel, theirs: Any) -> Array | bool:
    """Whether two kernels are equal. An array passed to `jit` twice is two tracers, so values decide."""
    (left, structure), (right, other) = jax.tree.flatten(ours), jax.tree.flatten(theirs)
    if not operator.eq(structure, other) or any(
        jnp.shape(a) != jnp.shape(b) for a, b in zip(left, right, strict=True)
    ):
        return False
    same: Array | bool = True
    for a, b in zip(left, right, strict=True):
        if a is not b:
            same &= jnp.array_equal(a, b, equal_nan=True)
    return same
