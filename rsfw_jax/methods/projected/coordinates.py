"""Sections of coordinates: a working-set method for a sparse solution.

A step keeps the groups of entries that are not zero, adds the steepest ones and a random one, and minimises
over those with a copy of their columns of the data. It then needs one pass over all the data, for the
gradient. A support that fills the section is handled by steps over the whole set.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...designs.base import Design
from ...designs.sparse import SparseDesign
from ...linalg.operators import Dense
from ...linalg.probes import hashed
from ...linalg.products import times, times_transpose
from ...linalg.sparse import ChunkedRows
from ...linalg.vectors import divide
from ...objectives.linear_model import LinearModel
from ...objectives.quadratic import Quadratic
from ...objectives.structured import StructuredObjective
from ...runtime.devices.placement import num_devices
from ...runtime.lanes import when
from ...runtime.trees import replaced
from ...sets.simple.vectors import SparseSet
from ..base import Footprint
from .descent import Demand, Descent, Point
from .sections import Draw, Position, WholeSet

# A section has `_SHARE` of the entries and at least `_FEWEST_ENTRIES`. It is not used if that exceeds
# `_LARGEST_SHARE`. A quadratic takes `_LARGEST_SHARE`, since the cost of a product goes as the share squared.
_SHARE, _FEWEST_ENTRIES, _LARGEST_SHARE = 1 / 32, 256, 1 / 4
# The support may fill this share of a section. The rest is left for new groups.
_FULLEST = 7 / 8
# A section that lacks some of the steep groups is solved only until its residual falls by this factor.
_REDUCTION = 0.02
# A section of a sparse design has room for this many times the nonzeros of as many average columns.
_SPARE_ENTRIES = 1.5


class _Restriction(NamedTuple):
    """An objective as a function of some entries, the others being zero."""

    objective: StructuredObjective
    own_image: Callable[[Any], Any] = lambda image: image
    """Maps a point's image under the whole objective to its image under the restricted one."""
    whole_image: Callable[[Point], Any] = lambda point: point.image


class _DenseColumns(Design):
    """Some columns of a dense design, stored transposed, which is how a gather returns them."""

    rows: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[1], len(self.rows)

    def forward(self, coefficients: Array) -> Array:
        return times(coefficients, self.rows)

    def adjoint(self, weights: Array) -> Array:
        return times_transpose(weights, self.rows)

    def column_squares(self, weights: Array) -> Array:
        return times_transpose(weights, self.rows**2)


def _dense_columns(design: Any, columns: Array) -> _DenseColumns:
    return _DenseColumns(
        jax.vmap(lambda column: jax.lax.dynamic_index_in_dim(design, column, 1, False))(columns)
    )


class _SparseColumns(Design):
    """Some columns of a sparse design."""

    by_column: ChunkedRows
    values: Array
    samples: Array
    """The row index of each of `values`. Both repeat `by_column` in the flat form that a scatter takes."""
    num_samples: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_samples, self.by_column.num_rows

    def forward(self, coefficients: Array) -> Array:
        width = self.by_column.values.shape[1]
        terms = self.values * jnp.repeat(coefficients[..., self.by_column.owners], width, axis=-1)
        total = jnp.zeros((*coefficients.shape[:-1], self.num_samples), terms.dtype)
        return total.at[..., self.samples].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)

    def adjoint(self, weights: Array) -> Array:
        return self.by_column.times(weights)

    def column_squares(self, weights: Array) -> Array:
        return self.by_column.times(weights, power=2)


def _chunk_ranges(matrix: ChunkedRows, rows: Array) -> tuple[Array, Array]:
    """The first chunk of each of these rows, and the number of its chunks."""
    first, end = matrix.starts[rows], matrix.starts[rows + 1]
    return first, end - first


def _chunk_capacity(matrix: ChunkedRows, count: int) -> int:
    return math.ceil(_SPARE_ENTRIES * len(matrix.owners) * count / matrix.num_rows)


def _sparse_columns(design: Any, columns: Array) -> _SparseColumns:
    matrix = design.by_column
    first, counts = _chunk_ranges(matrix, columns)
    ends, slots = jnp.cumsum(counts), jnp.arange(_chunk_capacity(matrix, len(columns)), dtype=jnp.int32)
    owners = jnp.repeat(jnp.arange(len(columns), dtype=jnp.int32), counts, total_repeat_length=len(slots))
    is_used = slots < ends[-1]
    chunks = jnp.where(is_used, slots + (first - ends + counts)[owners], 0)
    values = jnp.where(is_used[:, None], matrix.values[chunks], 0)
    taken = ChunkedRows(matrix.columns[chunks], values, owners, jnp.pad(ends, (1, 0)), matrix.doublings or 0)
    return _SparseColumns(taken, values.ravel(), taken.columns.ravel(), design.shape[0])


def _entries_of_a_column(objective: StructuredObjective) -> int | None:
    """How many entries of x multiply one column of the data, or None if columns cannot be taken."""
    if num_devices(objective) > 1:
        return None
    if type(objective) is LinearModel and not objective.intercept:
        design = objective.design
        is_sparse = isinstance(design, SparseDesign) and len(design.by_column.owners) > 0
        return objective._num_outputs if is_sparse or not isinstance(design, Design) else None
    return 1 if type(objective) is Quadratic and isinstance(objective.hessian, Dense) else None


@dataclasses.dataclass(frozen=True)
class CoordinateSections(WholeSet):
    """Sections of `num_blocks` blocks. A block is the shortest run of whole groups and whole columns."""

    simple: SparseSet
    column_width: int
    """How many entries of x multiply one column of the data."""
    block_size: int
    num_blocks: int

    @classmethod
    def fitted_to(cls, whole: WholeSet, size: int) -> "CoordinateSections | None":
        """These sections for a variable of `size` entries, or None if they do not apply or save no work."""
        simple, width = whole.simple, _entries_of_a_column(whole.objective)
        if not isinstance(simple, SparseSet) or simple.group_size is None or width is None:
            return None
        share = _LARGEST_SHARE if isinstance(whole.objective, Quadratic) else _SHARE
        block_size = math.lcm(simple.group_size, width)
        num_blocks = max(int(max(share * size, _FEWEST_ENTRIES)) // block_size, math.ceil(4 / (1 - _FULLEST)))
        if num_blocks * block_size > _LARGEST_SHARE * size:
            return None
        return cls(whole.objective, simple, whole.has_hessian, width, block_size, num_blocks)

    def footprint(self, vector_bytes: int, image_bytes: int) -> Footprint:
        """The whole set's footprint, plus one image for each entry of a section unless the data is sparse."""
        whole = super().footprint(vector_bytes, image_bytes)
        if isinstance(getattr(self.objective, "design", None), SparseDesign):
            return whole
        columns = self.num_blocks * self.block_size * image_bytes
        return whole._replace(row_bytes=whole.row_bytes + columns // whole.rows)

    def _choose(self, point: Point, is_used: Array, draw: Draw) -> tuple[Array, Array]:
        """The entries of the section in ascending order, and whether it holds all that could lower f."""
        steepness = self.simple.steepness(point.gradient)
        if len(steepness) > len(is_used):
            steepness = steepness.reshape(len(is_used), -1).max(axis=1)
        # `top_k` is fast only in float32. This shift and scaling keep the order of the steepest in the cast.
        steepness -= jnp.max(steepness)
        steepness = divide(steepness, -jnp.min(steepness)).astype(jnp.float32)
        random = hashed(hashed(draw.seed[0] ^ hashed(draw.seed[1])) + draw.step_index.astype(jnp.uint32))
        is_drawn = jnp.arange(len(is_used), dtype=jnp.uint32) == random % len(is_used)
        priorities, blocks = jax.lax.top_k(jnp.where(is_used | is_drawn, 1, steepness), self.num_blocks)
        is_kept = is_used[blocks]
        is_complete = jnp.any(is_kept) & jnp.all(~is_kept | (steepness[blocks] > priorities[-1]))
        entries = jnp.sort(blocks)[:, None] * self.block_size + jnp.arange(
            self.block_size, dtype=blocks.dtype
        )
        return entries.ravel(), is_complete

    def _columns(self, entries: Array) -> Array:
        return entries[:: self.column_width] // self.column_width

    def _has_room(self, entries: Array) -> Array | bool:
        if not isinstance(design := getattr(self.objective, "design", None), SparseDesign):
            return True
        columns = self._columns(entries)
        return jnp.sum(_chunk_ranges(design.by_column, columns)[1]) <= _chunk_capacity(
            design.by_column, len(columns)
        )

    def _restricted(self, entries: Array) -> _Restriction:
        objective: Any = self.objective
        if isinstance(objective, LinearModel):
            design, columns = objective.design, self._columns(entries)
            own = (_sparse_columns if isinstance(design, SparseDesign) else _dense_columns)(design, columns)
            return _Restriction(replaced(objective, design=own))
        rows = objective.hessian.matrix[entries]
        own = replaced(objective, hessian=Dense(rows[:, entries]), linear=objective.linear[entries])
        return _Restriction(own, lambda image: image[entries], lambda point: times(point.x, rows))

    def step(self, position: Position, demand: Demand, draw: Draw) -> Position:
        is_used = jnp.any(position.point.x.reshape(-1, self.block_size) != 0, axis=1)
        entries, is_complete = self._choose(position.point, is_used, draw)
        fits = (jnp.sum(is_used) <= int(_FULLEST * self.num_blocks)) & self._has_room(entries)

        def within_section(position: Position) -> Position:
            (x, image, value, gradient), own = position.point, self._restricted(entries)
            point = Point(x[entries], own.own_image(image), value, gradient[entries])
            descent = Descent(own.objective, self.simple, self.has_hessian)
            wanted = demand.at_most(jnp.where(is_complete, jnp.zeros_like(value), _REDUCTION))
            point, _, progress = descent.run(point, (), position.progress, wanted)
            x = jnp.zeros_like(x).at[entries].set(point.x, indices_are_sorted=True, unique_indices=True)
            return Position(Point.at(self.objective, x, own.whole_image(point)), progress.of_section(), ())

        position = when(fits, within_section, position)
        return when(~fits, lambda position: WholeSet.step(self, position, demand, draw), position)
