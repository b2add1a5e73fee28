"""Several sets at once."""

from typing import Any

from ..runtime.trees import replaced
from ..sets.base import ConvexSet, intersection_of
from .base import CompositeSet, members_of
from .members import Place


class Alone(CompositeSet):
    """One flat set, to be solved along a central path. Its multiplier stays a number."""

    member: ConvexSet

    def members_at(self, place: Place) -> Any:
        return replaced(members_of(self.member, place), is_flat=True)


class Intersection(CompositeSet):
    """The points that lie in all the `sets`. `a & b & c` is `Intersection(a, b, c)`.

    The whole should be bounded, but no member need be. A solution's `multiplier` is a tuple, with an entry
    for each of the sets.
    """

    sets: tuple[ConvexSet, ...]

    def __init__(self, *sets: ConvexSet) -> None:
        if not sets:
            raise ValueError("an Intersection needs at least one set")
        for index, each in enumerate(sets):
            if not isinstance(each, ConvexSet):
                hint = "; unpack it, as in Intersection(*sets)" if isinstance(each, list | tuple) else ""
                raise TypeError(
                    f"an Intersection holds sets, but argument {index} has type {type(each).__name__}{hint}"
                )
        self.sets = sets

    def members_at(self, place: Place) -> Any:
        return tuple(members_of(each, place) for each in self.sets)


@intersection_of.register
def _joined(first: ConvexSet, *others: ConvexSet) -> ConvexSet:
    sides = (each.sets if isinstance(each, Intersection) else (each,) for each in (first, *others))
    return Intersection(*(each for side in sides for each in side))
