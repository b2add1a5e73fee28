"""A composite set whose members constrain different entries and have projections, so that it has one too."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..blocks.base import OnSlices
from ..inputs.layout import Layout
from ..runtime.causes import Cause, concerning, describe, first_of
from ..sets.base import ConvexSet
from ..sets.projectable_set import ProjectableSet
from ..sets.simple.base import SimpleSet
from ..sets.simple.vectors import FlatBall
from .members import Members


class FlatProduct(SimpleSet):
    """A Cartesian product of simple sets, each on its own slices. An entry in no part is free."""

    parts: tuple[OnSlices, ...]
    size: int = eqx.field(static=True)

    @property
    def is_polyhedral(self) -> bool:  # type: ignore[override]
        return all(part.function.is_polyhedral for part in self.parts)

    @property
    def failure(self) -> Cause:  # type: ignore[override]
        causes = (part.function.failure for part in self.parts)
        return Cause.FREE_PART if self._is_free.any() else max(causes)

    @property
    def coverage(self) -> np.ndarray:
        """How many parts read each entry."""
        return sum((part.view.covered(self.size) for part in self.parts), np.zeros(self.size, int))

    @property
    def _is_free(self) -> np.ndarray:
        return self.coverage == 0

    def _ask(self, method: Callable[..., Any], *vectors: Array) -> list[Array]:
        return [part.mapped(method, *map(part.view.take, vectors)) for part in self.parts]

    def _joined(self, pieces: list[Array], of_free_entries: Array) -> Array:
        placed = (part.view.put(piece) for part, piece in zip(self.parts, pieces, strict=True))
        whole = functools.reduce(jnp.add, placed)
        return jnp.where(self._is_free, of_free_entries, whole) if self._is_free.any() else whole

    def lmo(self, g: Array) -> Array:
        return self._joined(self._ask(lambda each, g: each.lmo(g), g), jnp.where(g == 0, 0, -g * jnp.inf))

    def project(self, v: Array) -> Array:
        return self._joined(self._ask(lambda each, v: each.project(v), v), v)

    def without_crossings(self, x: Array, v: Array) -> Array:
        return self._joined(self._ask(lambda each, x, v: each.without_crossings(x, v), x, v), v)

    def gap(self, x: Array, g: Array) -> Array:
        total = sum(map(jnp.sum, self._ask(lambda each, x, g: each.gap(x, g), x, g)), jnp.zeros((), x.dtype))
        return jnp.where(jnp.any(self._is_free & (g != 0)), jnp.inf, total) if self._is_free.any() else total

    def contains(self, x: Array) -> Array:
        return jnp.all(jnp.stack(list(map(jnp.all, self._ask(lambda each, x: each.contains(x), x)))))

    def multiplier(self, x: Array, g: Array) -> Array:
        return jnp.concatenate(
            list(map(jnp.ravel, self._ask(lambda each, x, g: each.multiplier(x, g), x, g)))
        )

    def _of_sets(self, method: Callable[[SimpleSet], Any]) -> list[Array]:
        return self._ask(lambda each, _: method(each), jnp.zeros(self.size, bool))

    def extent(self) -> Array:
        return jnp.sqrt(
            sum(jnp.sum(each**2) for each in self._of_sets(lambda each: jnp.asarray(each.extent())))
        )

    def find_fault(self) -> Array:
        faults = map(jnp.max, self._of_sets(lambda each: each.find_fault()))
        return first_of(*map(concerning, faults, np.eye(len(self.parts), dtype=bool)))


class Separable(ProjectableSet):
    """A conformed composite set whose members have projections and constrain disjoint entries."""

    members: Members

    @classmethod
    def of(cls, members: Members) -> "Separable | None":
        if not members.listed or any(member.projection is None for member in members.listed):
            return None
        separable = cls(members)
        return separable if separable.as_simple().coverage.max() == 1 else None

    @property
    def is_preferred(self) -> bool:
        """Whether the projected method suits it better than the interior-point method.

        That holds with a sparse or low-rank set among the members, and for balls under `Each`. Otherwise
        bounds and free parts stay with the interior-point method. That copes with a function that is singular
        on a bound, as an entropy is, and it can certify an unbounded set.
        """
        members, product = self.members.listed, self.as_simple()
        is_balls = (
            all(isinstance(part.function, FlatBall) for part in product.parts) and product.coverage.all()
        )
        return any(each.block is None or each.further_rows or (is_balls and each.batch) for each in members)

    @property
    def _name(self) -> str:
        return "A set with the members " + ", ".join(self.members.labels)

    def conformed_to(self, layout: Layout) -> ConvexSet:
        return self

    def describe_fault(self, cause: int) -> str:
        return describe(cause, self.members.labels)

    def as_simple(self) -> FlatProduct:
        parts = (member.projection for member in self.members.listed)
        return FlatProduct(tuple(filter(None, parts)), self.members.size)

    def arranged(self, multiplier: Array) -> Any:
        ends = np.cumsum([math.prod(member.batch) * member.form.size for member in self.members.listed])
        return self.members.arranged(jnp.split(multiplier, ends[:-1]))
