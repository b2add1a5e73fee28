"""Fully corrective Frank-Wolfe, or simplicial decomposition, for a set that has only a linear oracle.

A step adds the oracle's vertex to the stored ones, and minimises f over their convex hull, which is a
problem in their weights over a simplex. The method converges linearly on a polytope (Lacoste-Julien and
Jaggi). The vertices keep their images, so the steps on the weights cost no pass over the objective's data.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...geometry.oracle import gap_to_vertex
from ...linalg.lifted import Lifted
from ...linalg.products import inner
from ...linalg.rows import Rows
from ...linalg.vectors import divide, finite_part
from ...objectives.structured import StructuredObjective, lifted
from ...runtime.trees import all_finite, tree_bytes
from ...sets.simple.base import UsersSet
from ...sets.simple.vectors import FlatSimplex
from ..base import Footprint
from .descent import Demand, Descent, Point, Progress
from .sections import Draw, Position, WholeSet

# By Carathéodory's theorem n + 1 vertices are enough. The hull has room for 2n, but at most `_MOST_VERTICES`
# and at most `_BUDGET` bytes of them, and never fewer than `_FEWEST_VERTICES`.
_FEWEST_VERTICES, _MOST_VERTICES, _BUDGET = 8, 512, 1 << 27
# Each new vertex changes the problem in the weights, so its residual need only fall by this factor.
_REDUCTION = 0.1


class Hull(NamedTuple):
    vertices: Lifted
    weights: Array
    is_filled: Array
    newest: Array
    """The oracle's vertex at the current point."""


class _OfWeights(StructuredObjective):
    objective: StructuredObjective
    vertices: Lifted

    def image(self, rows: Rows) -> Lifted:
        return self.vertices.combined(rows.dense)

    def value(self, x: Array, image: Lifted) -> Array:
        return self.objective.value(image.vector, image.objective_image)


def _with_room(hull: Hull) -> Hull:
    """Free a slot: if every vertex has weight, the two lightest are replaced by their weighted mean."""
    first, second = jax.lax.top_k(-hull.weights, 2)[1]
    freed, total = hull.weights[first], hull.weights[first] + hull.weights[second]
    share = divide(freed, total)
    vertices = jax.tree.map(
        lambda leaf: leaf.at[second].add(share * (leaf[first] - leaf[second])), hull.vertices
    )
    return hull._replace(vertices=vertices, weights=hull.weights.at[second].set(total).at[first].set(0))


@dataclasses.dataclass(frozen=True)
class ConvexHull(WholeSet):
    simple: UsersSet
    capacity: int

    @classmethod
    def fitted_to(cls, whole: WholeSet, like: Array) -> "ConvexHull":
        assert isinstance(whole.simple, UsersSet)
        row_bytes = tree_bytes(jax.eval_shape(lambda x: (x, whole.objective.image(Rows(x))), like))
        capacity = max(min(2 * len(like), _MOST_VERTICES, _BUDGET // row_bytes), _FEWEST_VERTICES)
        return cls(whole.objective, whole.simple, whole.has_hessian, capacity)

    def footprint(self, vector_bytes: int, image_bytes: int) -> Footprint:
        return Footprint(self.capacity, vector_bytes + image_bytes, is_carried=True)

    def point_inside(self, guess: Array, x: Array) -> Array:
        return self.simple.lmo(x - guess)

    @property
    def starts_at_vertex(self) -> bool:
        """True if the set has no `contains`, since nothing can then show that x0 is feasible."""
        return not self.simple.given.defines("contains")

    def start(self, x0: Array, draw: Draw) -> tuple[Position, Array]:
        """A start that is not known to be feasible is replaced by the oracle's vertex for its gradient."""
        given = self.simple.given
        is_inside = jnp.asarray(not self.starts_at_vertex and given.contains(x0), bool).reshape(())
        vertex = self.simple.lmo(finite_part(Point.at(self.objective, x0).gradient))
        point = Point.at(self.objective, jnp.where(is_inside, x0, vertex))
        is_first = jnp.arange(self.capacity) == 0
        vertices = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (self.capacity, *leaf.shape)), point.lifted
        )
        hull = Hull(vertices, is_first.astype(x0.dtype), is_first, self.simple.lmo(point.gradient))
        progress = Progress.first(
            jnp.abs(point.gradient @ (point.x - hull.newest)), jnp.ones_like(point.value)
        )
        return Position(point, progress, hull), is_inside | self.starts_at_vertex

    def _with_newest(self, hull: Hull, gradient: Array) -> Hull:
        """Store `hull.newest` in an empty slot, or over the zero-weight vertex s with the largest ⟨g, s⟩."""
        hull, newest = _with_room(hull), hull.newest
        height = jnp.where(hull.is_filled, inner(hull.vertices.vector, gradient), jnp.inf)
        place = jnp.argmax(jnp.where(hull.weights > 0, -jnp.inf, height))
        is_known = jnp.any(hull.is_filled & jnp.all(hull.vertices.vector == newest, axis=1))
        place = jnp.where(is_known | ~all_finite(newest), self.capacity, place)
        new: Any = lifted(self.objective, newest)
        vertices = jax.tree.map(lambda leaf, row: leaf.at[place].set(row, mode="drop"), hull.vertices, new)
        return hull._replace(vertices=vertices, is_filled=hull.is_filled.at[place].set(True, mode="drop"))

    def step(self, position: Position, demand: Demand, draw: Draw) -> Position:
        point, progress, hull = position
        hull = self._with_newest(hull, point.gradient)
        simplex = FlatSimplex(jnp.ones_like(point.value), hull.is_filled)
        descent = Descent(_OfWeights(self.objective, hull.vertices), simplex, self.has_hessian)
        first = Point(hull.weights, point.lifted, point.value, inner(hull.vertices.vector, point.gradient))
        last, _, progress = descent.run(first, (), progress, demand.at_most(_REDUCTION))
        point = Point.at(self.objective, last.image.vector)
        progress = progress.of_section()
        return Position(
            point, progress, hull._replace(weights=last.x, newest=self.simple.lmo(point.gradient))
        )

    def estimate_gap(self, position: Position) -> Array:
        return gap_to_vertex(position.point.x, position.point.gradient, position.memory.newest)
