"""The inner product in which a section's rows are made orthonormal."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ..linalg.lifted import Lifted
from ..linalg.products import times_transpose


def _euclidean_overlap(rows: Array, block: Lifted) -> Array:
    return times_transpose(rows, block.vector)


def _unchanged(value: Any) -> Any:
    return value


class Metric(NamedTuple):
    """A positive definite matrix H in whose norm the set is roughly a ball. By default the identity."""

    overlap: Callable[[Array, Lifted], Array] = _euclidean_overlap
    """rows·H·blockᵀ, for rows whose images are not known yet."""
    solve: Callable[[Array], Array] = _unchanged
    """The product of rows with H⁻¹, or with a cheap stand-in."""
    diagonal: Array | None = None
    """H as a vector or a scalar, if it is diagonal."""
    gram: Callable[[Lifted, Lifted], Array] | None = None
    """left·H·rightᵀ, if it is better computed from the images of both than by `overlap`."""
    without_noise: Callable[[Lifted], Lifted] = _unchanged
    """Zeroes those rows of a normalised block whose length in H was only rounding error."""

    @classmethod
    def applying(
        cls, product: Callable[[Array], Array], solve: Callable[[Array], Array], diagonal: Array | None = None
    ) -> "Metric":
        """The metric whose `product` with rows is cheap enough to recompute, so that no images are kept."""
        return cls(lambda rows, block: times_transpose(product(rows), block.vector), solve, diagonal)

    @classmethod
    def from_images(cls, solve: Callable[[Array], Array] = _unchanged) -> "Metric":
        """The metric whose product with a row is that row's image under the set's first constraint."""
        return cls(lambda rows, block: times_transpose(rows, block.set_image[0]), solve)

    def inner(self, left: Lifted, right: Lifted) -> Array:
        return self.overlap(left.vector, right) if self.gram is None else self.gram(left, right)
