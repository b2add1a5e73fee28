"""The allowances for rounding error in certificates and membership tests, in units of the dtype's ε.

ε is the spacing of numbers at 1, so one operation is off by at most ε/2 of its result. In a sum of products
Σaᵢbᵢ each factor is itself a rounded result, so a term carries three such errors: 1.5ε·|aᵢbᵢ|. XLA adds the
terms in blocks and as a tree, and the errors of those additions have either sign, so together they stay near
ε·Σ|aᵢbᵢ|. That makes 2.5, and we allow 4ε·Σ|aᵢbᵢ|. The other margins follow, since errors add when sums are
nested and double when a sum is squared.

This is the size that errors have in practice. The worst case grows with the number of terms, and would
certify nothing in float32. The tests check the model on random problems, in extended precision.
"""

from jax import Array

from ..linalg.vectors import eps

SUM_ROUNDINGS = 4
"""The error of one sum of products, such as g·(x − s) or f, relative to Σ|aᵢbᵢ|."""

NORM_ROUNDINGS = 2 * SUM_ROUNDINGS
"""The relative error of xᵀHx or gᵀH⁻¹g: a product or a solve, and then a sum, so 4 + 4."""

NESTED_ROUNDINGS = 4 * SUM_ROUNDINGS
"""The relative error of rᵀKr = ‖Φᵀr‖². It covers 4 for Φᵀr, doubled by squaring, and 4 for the sum."""

RECURRENCE_ROUNDINGS = 8 * SUM_ROUNDINGS
"""The relative error of such a norm from conjugate gradients: 16, and as much again for the recurrence."""

CONTAINS_ROUNDINGS = 8
"""`contains` allows h(x) up to this many times `Constraint.rounding`: the margin of a squared norm."""

START_ROUNDINGS = 32
"""The corresponding allowance for a start, which the caller's own arithmetic has rounded as well."""


def inward_factor(like: Array) -> float:
    """An extra factor for a point scaled to the boundary, to cover rounding in the scale and product."""
    return 1 - 2 * eps(like)
