"""A bounded cache of lifted rows, orthonormal in the set's metric, with the Hessian compressed to them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.factorisations import eigh, qr
from ..linalg.lifted import Lifted
from ..linalg.orthonormal import orthonormal_rows, whitener
from ..linalg.products import times
from ..linalg.rows import Rows
from ..linalg.vectors import divide, finite_part, plain_norm, unit
from ..runtime.lanes import when
from .problem import Problem
from .section import finite_symmetric

# A row that a second projection shortens to less than this was only rounding error, and is dropped.
_LEAST_NEW_SHARE = 0.01


def _normalised(problem: Problem, block: Lifted) -> Lifted:
    return problem.geometry.metric.without_noise(
        block.combined(whitener(problem.geometry.metric.inner(block, block)))
    )


def _inserted(matrix: Array, rows: Array, start: Array) -> Array:
    """A symmetric matrix with `rows`, and the matching columns, written from index `start`."""
    matrix = jax.lax.dynamic_update_slice_in_dim(matrix, rows, start, 0)
    return jax.lax.dynamic_update_slice_in_dim(matrix, rows.T, start, 1)


class Cache(NamedTuple):
    """Slots from `used` on are zero rows, which every small solve ignores.

    All of `hessian` is taken at one point, the anchor. Entries from different points would not
    form a positive semidefinite matrix, and recomputing them all at each step would cost more than
    the step.
    """

    rows: Lifted
    gram: Array
    hessian: Array
    used: Array
    anchor: Lifted

    @classmethod
    def starting_with(cls, problem: Problem, point: Lifted, sketch: Array | None, capacity: int) -> "Cache":
        """A cache that spans the iterate, seen from the set's centre, and the rows of `sketch`."""
        block = problem.outward(point).as_block()
        if sketch is not None:
            block = problem.lift(Rows(orthonormal_rows(unit(jnp.concatenate([block.vector, sketch])))))
        block = _normalised(problem, block)
        gram, hessian = (
            problem.geometry.metric.inner(block, block),
            problem.objective.curvature(point, block, block),
        )
        return cls._padded(block, gram, finite_symmetric(hessian), capacity, point)

    @classmethod
    def _padded(cls, block: Lifted, gram: Array, hessian: Array, capacity: int, anchor: Lifted) -> "Cache":
        free = capacity - len(gram)
        rows = jax.tree.map(lambda leaf: jnp.pad(leaf, [(0, free)] + [(0, 0)] * (leaf.ndim - 1)), block)
        return cls(rows, jnp.pad(gram, (0, free)), jnp.pad(hessian, (0, free)), jnp.int32(len(gram)), anchor)

    def extended(self, problem: Problem, candidates: Array) -> tuple["Cache", Array]:
        """The cache extended to span `candidates`, and their coordinates in it.

        Rows are made orthogonal before they are lifted, so cancellation never reaches the images.
        """
        geometry = problem.geometry
        candidates = unit(finite_part(candidates))
        coordinates = geometry.metric.overlap(candidates, self.rows)
        fresh = orthonormal_rows(candidates - times(coordinates, self.rows.vector))
        fresh = fresh - times(geometry.metric.overlap(fresh, self.rows), self.rows.vector)
        fresh = jnp.where(plain_norm(fresh)[:, None] > _LEAST_NEW_SHARE, fresh, 0)
        block = _normalised(problem, problem.lift(Rows(fresh)))

        rows = jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, self.used, 0), self.rows, block
        )
        gram = _inserted(self.gram, geometry.metric.inner(block, rows), self.used)
        hessian = finite_symmetric(
            _inserted(self.hessian, problem.objective.curvature(self.anchor, block, rows), self.used)
        )
        coordinates = jax.lax.dynamic_update_slice_in_dim(
            coordinates, geometry.metric.overlap(candidates, block), self.used, 1
        )
        return Cache(rows, gram, hessian, self.used + len(candidates), self.anchor), coordinates

    def curvature_along(self, problem: Problem, step: Array) -> Array:
        """The model's curvature per unit of Euclidean length along a step in the span, if it is positive."""
        coordinates = problem.geometry.metric.overlap(unit(step)[None], self.rows)[0]
        return jnp.maximum(coordinates @ self.hessian @ coordinates, 0)

    def anchored_at(self, problem: Problem, point: Lifted, condition: Array) -> "Cache":
        """The cache with its Hessian taken afresh at `point`, if `condition` holds."""

        def afresh(_: tuple[Array, Lifted]) -> tuple[Array, Lifted]:
            return finite_symmetric(problem.objective.curvature(point, self.rows, self.rows)), point

        hessian, anchor = when(condition, afresh, (self.hessian, self.anchor))
        return self._replace(hessian=hessian, anchor=anchor)

    def compacted(self, problem: Problem, essential: Array, keep: int) -> "Cache":
        """`keep` rows that span the `essential` vectors and the directions of highest curvature."""
        # Empty slots are given the lowest curvature of all, so that they never mix with rows that are flat.
        empty = jnp.eye(len(self.gram), dtype=bool) & (self.gram == 0)
        curvature = jnp.where(empty, -1, self.hessian * divide(1.0, jnp.max(jnp.abs(self.hessian))))
        _, axes = eigh(curvature)
        wanted = problem.geometry.metric.overlap(essential, self.rows)
        transform = qr(jnp.concatenate([wanted, axes.T[::-1][: keep - len(essential)]]).T)[0].T
        transform = whitener(transform @ self.gram @ transform.T) @ transform
        gram, hessian = (transform @ matrix @ transform.T for matrix in (self.gram, self.hessian))
        return self._padded(self.rows.combined(transform), gram, hessian, len(self.gram), self.anchor)
