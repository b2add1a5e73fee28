"""Which sets have a step that works on the leaves, and the `LeafwiseSet` of each."""

import itertools
from typing import Any

import jax

from ...composite.each import Each
from ...composite.linear import Bounds
from ...composite.product import Product
from ...inputs.layout import Layout
from ...sets.base import ConvexSet
from ...sets.ellipsoid import Ellipsoid
from ...sets.matrix_balls import NuclearBall, SpectralBall
from ...sets.sparse_sets import GroupBall, L1Ball, Simplex
from .base import EachPart, EachSlice, LeafwiseSet
from .box import InBox
from .euclidean import FreeSpace, InEllipsoid
from .projected import Projected
from .spectral import InSpectralBall


def is_diagonal_ellipsoid(member: ConvexSet | None) -> bool:
    return isinstance(member, Ellipsoid) and member.metric.is_cheap


def has_leafwise_step(member: ConvexSet | None) -> bool:
    if isinstance(member, Each):
        return has_leafwise_step(member.outline())
    if isinstance(member, Product):
        return all(has_leafwise_step(each) for each, _ in member.parts(member.sets))
    kinds = Bounds | SpectralBall | NuclearBall | L1Ball | GroupBall | Simplex
    return member is None or is_diagonal_ellipsoid(member) or isinstance(member, kinds)


def leafwise_set(member: Any, layout: Layout, path: str = "params") -> LeafwiseSet:
    """`member`, which `has_leafwise_step`, fitted to `layout`. Error messages call the leaves `path`."""
    if member is None:
        return FreeSpace()
    if isinstance(member, Each):
        _, inner = member.map_sets(leafwise_set, layout, path)
        (shape, *others), axis = layout.shapes, member.axis
        are_units = not others and len(shape) > 1 and (len(shape) == 2 or axis in (-1, len(shape) - 1))
        return EachSlice(inner, axis, bool(member.stacked), are_units and isinstance(inner, InEllipsoid))
    if isinstance(member, Product):
        parts = [(each, layout.part(numbers)) for each, numbers in member.parts(layout.numbered)]
        parts = [(each, own) for each, own in parts if own.shapes]
        starts = itertools.accumulate((len(own.shapes) for _, own in parts), initial=0)
        return EachPart([leafwise_set(each, own, path) for each, own in parts], tuple(starts))
    if isinstance(member, Bounds):
        lower, upper, _ = member.for_leaves(layout, path)
        return InBox.of(lower, upper, layout.dtype)
    conformed = member.conformed_to(layout)
    if isinstance(conformed, Ellipsoid):
        return in_ellipsoid(conformed, layout, is_frank_wolfe=False)
    if isinstance(conformed, SpectralBall):
        return InSpectralBall(layout, conformed.radius)
    return Projected(layout, conformed.as_simple())


def in_ellipsoid(conformed: Ellipsoid, layout: Layout, is_frank_wolfe: bool) -> InEllipsoid:
    is_concrete = not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(conformed.metric))
    return InEllipsoid(layout, conformed, is_frank_wolfe, is_concrete)
