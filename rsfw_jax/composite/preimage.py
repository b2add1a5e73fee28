"""The points that an affine map takes into a set."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..blocks.base import Block
from ..blocks.functions import Composed
from ..inputs import checks, labels
from ..inputs.closures import Closure, trace
from ..inputs.layout import Layout, flatten
from ..linalg.probes import generic_probe
from ..linalg.vectors import eps
from ..methods.interior.method import require_dense_size
from ..runtime.lanes import has_constant_derivative
from ..runtime.lifetimes import compiled
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import replaced
from ..sets.base import ConvexSet
from .base import CompositeSet
from .leaves import members_of
from .linear import finite_rows
from .members import Member, array_form, map_members

# The scale of the point at which a map is tested for jumps. It lies past the first few integers.
_PROBE_LENGTH = 3.7


class _BetweenFlatVectors(eqx.Module):
    function: Callable[[Any], Any]
    layout: Layout = eqx.field(static=True)

    def __call__(self, vector: Array) -> Array:
        return flatten(self.function(self.layout.unflatten(vector)), "the result of map")[0]


def _layout_of_image(function: Callable[[Any], Any], layout: Layout) -> Layout:
    """The layout of `function`'s result, in the precision of the variable."""
    found: list[Layout] = []
    jax.eval_shape(
        lambda x: found.append(flatten(function(layout.unflatten(x)), "the result of map")[1]), layout.flat
    )
    dtypes = (
        np.result_type(layout.dtype, np.complex64) if each.kind == "c" else layout.dtype
        for each in found[0].dtypes
    )
    return Layout(found[0].structure, found[0].shapes, tuple(dtypes))


@compiled
@exact_arithmetic
def _matrix_and_offset(function: Closure, origin: Array) -> tuple[Array, Array]:
    """An affine function's matrix and offset. The offset is NaN if it jumps, which no derivative shows."""
    if not has_constant_derivative(function, origin):
        raise ValueError(
            "The map of a Preimage must be affine, but its derivative depends on x. Write a convex "
            "inequality h(x) ≤ level as a SublevelSet, and linearise an equation that is not affine."
        )
    offset, probe = function(origin), _PROBE_LENGTH * generic_probe(origin)
    matrix = (jax.jacrev if len(offset) < len(origin) else jax.jacfwd)(lambda x: function(x))(origin)
    error, terms = (
        function(probe) - offset - matrix @ probe,
        jnp.abs(matrix) @ jnp.abs(probe) + jnp.abs(offset),
    )
    return matrix, jnp.where(jnp.abs(error) > eps(origin) ** 0.5 * jnp.max(terms), jnp.nan, offset)


class Preimage(CompositeSet):
    """The points x for which `map(x)` lies in `set`.

    `map` is a matrix on the flattened variable, or an affine JAX function of the variable in its own
    structure, whose result may be a pytree. Either is held as a dense matrix. Equations are
    `Preimage(residuals, Bounds(0.0, 0.0))`. A solution's `multiplier` is that of `set`.
    """

    map: Array | Callable[[Any], Any]
    set: ConvexSet

    def __init__(self, map: Any, set: ConvexSet) -> None:
        if not isinstance(set, ConvexSet):
            raise TypeError(
                f"Preimage takes a map and then a set, but its second argument is a {type(set).__name__}"
            )
        self.map, self.set = map if callable(map) else finite_rows(map, "map"), set
        if not callable(map):
            axis = labels.along_columns if jnp.ndim(self.map) == 2 else labels.along_rows
            labels.aligned(
                labels.along_rows(map, "map") * (jnp.ndim(self.map) == 2), *labels.within(set, "set")
            )
            labels.remember(self, axis(map, "map"))

    def _affine_form(self, layout: Layout, path: str) -> tuple[Array, Array, Layout]:
        """The matrix, the offset, and the layout of the image."""
        if not callable(self.map):
            matrix = jnp.atleast_2d(self.map).astype(layout.dtype)
            checks.same_size(f"a row of the map of a Preimage on {path}", matrix.shape[1], layout.size)
            return matrix, jnp.zeros(len(matrix), layout.dtype), array_form((len(matrix),), layout)
        image, origin = _layout_of_image(self.map, layout), jnp.zeros(layout.size, layout.dtype)
        require_dense_size(image.size, layout.size)
        inputs = (jax.ShapeDtypeStruct(origin.shape, origin.dtype),)
        function = trace(_BetweenFlatVectors(self.map, layout), "map", inputs, image.flat)
        return *_matrix_and_offset(function, origin), image

    def members_for(self, layout: Layout, path: str) -> Any:
        matrix, offset, image = self._affine_form(layout, path)

        def mapped(member: Member) -> Member:
            member.require_rows()
            return replaced(member, projection=None).moved(
                lambda block: Block(Composed(block, matrix, offset))
            )

        return map_members(mapped, members_of(self.set, image, f"map({path})"))
