"""The allowances for rounding, in units of the dtype's ε. docs/rounding.md derives them."""

from jax import Array

from ..linalg.vectors import eps

SUM_ROUNDINGS = 4
"""The error of a sum of products, beside the sum of their sizes."""

NORM_ROUNDINGS = 2 * SUM_ROUNDINGS
"""The error of a squared norm in a metric, which is a product and then a sum."""

NESTED_ROUNDINGS = 4 * SUM_ROUNDINGS
"""The error of a squared norm of a vector that is itself a product with the data."""

RECURRENCE_ROUNDINGS = 8 * SUM_ROUNDINGS
"""The error of a squared norm that conjugate gradients add up."""

CONTAINS_ROUNDINGS = 8
"""How far outside a point may be and still be contained, in roundings of the constraint function."""

START_ROUNDINGS = 32
"""The same for a start, which the caller's own arithmetic has rounded as well."""


def inward_factor(like: Array) -> float:
    """Scales a boundary point so that the rounding of the product cannot take it outside."""
    return 1 - 2 * eps(like)
