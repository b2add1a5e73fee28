"""The randomised Nyström preconditioner of Frangella, Tropp and Udell, with their adaptive choice of rank.

With dense data, a block of k rows costs about a tenth as much as k products taken one after another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime.lanes import on_stored
from .factorisations import lane_by_lane
from .gram import raised_factor
from .probes import generic_rows
from .products import times, times_transpose
from .vectors import LinearMap, attainable_accuracy, finite_part, unit

BLOCK = 128
"""The rows by which a sketch grows."""

# A sketch stops growing once the newest block's eigenvalues are within this factor of the shift,
_NEAR_SHIFT = 10
# or within this factor of the mean of the remaining eigenvalues, which are then all about equal.
_NEAR_MEAN = 2


@lane_by_lane
def divided_by_factor(factor: Array, rows: Array) -> Array:
    """`rows` times the inverse of the upper-triangular `factor`."""
    return jax.lax.linalg.triangular_solve(factor.T, rows.T, left_side=True, lower=True).T


def _inverse_factor(matrix: Array, diagonal: Array) -> Array:
    """U⁻¹, where UᵀU is `matrix` with this diagonal.

    It is applied by products, since a BLAS call in every iteration would wake threads that fight with XLA's.
    """
    return divided_by_factor(raised_factor(matrix, diagonal), jnp.eye(len(matrix), dtype=matrix.dtype))


def _test_rows(block: Array, count: int, like: Array) -> Array:
    """One block of rows of the discrete cosine transform, with random signs: orthonormal, and zero past n."""
    size, signs = len(like), jnp.sign(generic_rows(like, 1))
    frequencies = block * count + jnp.arange(count, dtype=jnp.int32)[:, None]
    cosines = jnp.cos(jnp.arange(4 * size, dtype=like.dtype) * (jnp.pi / (2 * size)))
    phases = frequencies * (2 * jnp.arange(size, dtype=jnp.int32) + 1) % (4 * size)
    weights = jnp.minimum(frequencies + 1, 2).astype(like.dtype) * (frequencies < size) / size
    return jnp.sqrt(weights) * signs * on_stored(lambda table: table[phases], cosines, block)


class NystromSketch(NamedTuple):
    """The approximation rowsᵀ·rows + rest·I for a semidefinite matrix A.

    It is exact once the rank reaches A's. If A turns out to be indefinite, the sketch stops growing.
    """

    rows: Array
    """(blocks, rows of a block, n). Only the first `blocks` blocks are filled, and the others are zero."""
    blocks: Array
    ridge: Array
    """A small shift added to A, so that the factorisations succeed once A's range is exhausted."""
    rest: Array
    is_enough: Array

    @classmethod
    def empty(cls, room: int, like: Array) -> "NystromSketch":
        """An empty sketch that can hold `room` blocks."""
        rows, zero = (
            jnp.zeros((room, min(BLOCK, len(like)), len(like)), like.dtype),
            jnp.zeros((), like.dtype),
        )
        return cls(rows, jnp.int32(0), zero, zero, jnp.bool(False))

    def grown(self, product: LinearMap, shift: Array, most_blocks: Array | int) -> "NystromSketch":
        """This sketch, grown until it can precondition A + diag(shift) well or has `most_blocks` blocks."""
        sketch = jax.lax.while_loop(
            lambda sketch: ~sketch.is_enough & (sketch.blocks < most_blocks),
            lambda sketch: sketch._with_block(product, shift),
            self,
        )
        _, count, size = self.rows.shape
        probe = unit(generic_rows(self.rows[0, 0], 2)[1])
        captured = jnp.sum(times_transpose(probe, sketch.rows.reshape(-1, size)) ** 2)
        # Woodbury's formula cancels badly where the diagonal is far below A, so `rest` has a floor.
        return sketch._replace(
            rest=jnp.maximum(jnp.abs(probe @ product(probe) - captured), count * sketch.ridge)
        )

    def _with_block(self, product: LinearMap, shift: Array) -> "NystromSketch":
        """The sketch with one more block, by one step of a block Cholesky factorisation."""
        (rows, block, ridge, *_), (_, count, size) = self, self.rows.shape
        test = _test_rows(block, count, rows[0, 0])
        images = jax.vmap(product)(test)
        trace = jnp.abs(jnp.sum(test * images)) * size / count
        ridge = jnp.where(block == 0, attainable_accuracy(rows) * trace / count, ridge)

        def without(earlier: Array, images: Array) -> Array:
            return images - times(times_transpose(test, rows[earlier]), rows[earlier])

        images = jax.lax.fori_loop(jnp.int32(0), block, without, images + ridge * test)
        core = times_transpose(images, test)
        diagonal = jnp.where(jnp.diagonal(core) == 0, 1, jnp.diagonal(core))
        new = finite_part(times(_inverse_factor(core, diagonal).T, images))
        squares = jnp.sum(new**2, axis=0)
        is_steep = jnp.sum(squares / (shift + ridge)) > _NEAR_SHIFT * count
        # When few dimensions remain, a block's mean eigenvalue cannot be far above the mean of them all.
        ratio = jnp.minimum(_NEAR_MEAN, (1 + size / count - block.astype(rows.dtype)) / 2)
        is_uneven = jnp.sum(squares) > ratio * jnp.trace(core)
        return NystromSketch(rows.at[block].set(new), block + 1, ridge, self.rest, ~(is_steep & is_uneven))

    @property
    def rank(self) -> int:
        """The largest rank that the sketch can reach."""
        return self.rows.shape[0] * self.rows.shape[1]

    def core(self, shift: Array) -> Array:
        """The inverse Cholesky factor of the small matrix in Woodbury's formula."""
        (room, count, _), inverse = self.rows.shape, 1 / (self.rest + shift)

        def with_block(block: Array, gram: Array) -> Array:
            scaled = inverse * self.rows[block]

            def with_later(later: Array, gram: Array) -> Array:
                return gram.at[block, :, later].set(times_transpose(scaled, self.rows[later]))

            return jax.lax.fori_loop(block, self.blocks, with_later, gram)

        gram = jnp.zeros((room, count, room, count), self.rest.dtype)
        gram = jax.lax.fori_loop(jnp.int32(0), self.blocks, with_block, gram).reshape(self.rank, -1)
        return _inverse_factor(gram, jnp.diagonal(gram) + 1)

    def inverse(self, core: Array, shift: Array) -> LinearMap:
        """The inverse of the approximation plus diag(shift) as a map of rows, given that shift's `core`."""
        inverse, sketch = 1 / (self.rest + shift), self.rows.reshape(self.rank, -1)

        def solve(rows: Array) -> Array:
            weights = times_transpose(times(times_transpose(inverse * rows, sketch), core), core)
            return inverse * (rows - times(weights, sketch))

        return solve
