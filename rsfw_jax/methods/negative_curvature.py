"""A search for negative curvature by conjugate gradients.

On a generic right-hand side, conjugate gradients either meet negative curvature or shrink the residual. The
residual never shrinks along an eigenvector with a negative eigenvalue, so a small one shows there is none.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.lifted import Lifted
from ..linalg.products import dots
from ..linalg.vectors import LinearMap, eps
from ..objectives.structured import StructuredObjective
from ..runtime.jaxprs import has_forward_derivative
from ..runtime.lanes import inner_loop
from ..runtime.trees import select

# A generic vector has a component of about 1 along any eigenvector, and rarely less than this.
UNLIKELY_PART = 0.01
# Curvature counts as negative below −(this many ε) times the largest curvature seen.
_CURVATURE_ROUNDINGS = 100
# The curvature that is returned is within this factor of the lowest, if the products suffice.
_SHIFT_GROWTH = 1.25
# The search may always spend `_FREE_WORK`, about a millisecond. Each iteration has a fixed overhead.
_FREE_WORK = 1e6
_WORK_OF_A_TURN = 5e3
# Its budget is also at least `_FEWEST_PRODUCTS`, and at least the run's products/`_PRODUCTS_SPENT_FOR_ONE`.
# At the start, where no step can yet have slid off a saddle, it is at least `_PRODUCTS_AT_THE_START`.
_FEWEST_PRODUCTS = 4
_PRODUCTS_SPENT_FOR_ONE = 4
_PRODUCTS_AT_THE_START = 32
# Rounding delays conjugate gradients beyond n products, but seldom by more than this factor.
_PRODUCTS_PER_DIMENSION = 5
# Two values of f count as different if they are more than this many times the rounding error apart.
VALUE_ROUNDINGS = 16
# Trial steps shrink by `SHRINKAGE`, so `MAX_SADDLE_TRIALS` (both signs) span twelve orders of magnitude.
SHRINKAGE = 4
MAX_SADDLE_TRIALS = 40


def lowest_curvature(hessian_times: LinearMap, start: Array, products: Array) -> tuple[Array, Array]:
    """A unit direction and its curvature, which is zero unless a clearly negative one was found.

    The first negative curvature met is barely negative, so the search starts again with a shifted matrix.
    """

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        best, lowest, direction, residual, energy, shift, largest, left = state
        image = hessian_times(direction)
        squared_length, curvature, stretch = dots((direction, direction), (direction, image), (image, image))
        curvature, largest = curvature / squared_length, jnp.fmax(largest, jnp.sqrt(stretch / squared_length))
        noise, turns = _CURVATURE_ROUNDINGS * eps(start) * largest, ~(curvature + shift > 0)
        way = direction / jnp.sqrt(squared_length)
        best, lowest = select(curvature < jnp.minimum(lowest, -noise), (way, curvature), (best, lowest))

        onwards = residual - energy / (squared_length * (curvature + shift)) * (image + shift * direction)
        residual = jnp.where(turns, len(start) ** 0.5 * way, onwards)
        (new_energy,) = dots((residual, residual))
        direction = residual + jnp.where(turns, 0, new_energy / energy) * direction
        raised = jnp.maximum(-_SHIFT_GROWTH * curvature, 2 * noise + shift)
        goes_on = jnp.where(turns, raised > shift, new_energy > UNLIKELY_PART**2)
        shift, left = jnp.where(turns, raised, shift), jnp.where(goes_on, left - 1, 0)
        return best, lowest, direction, residual, new_energy, shift, largest, left

    zero = jnp.zeros((), start.dtype)
    first: tuple[Array, ...] = (start, zero, start, start, start @ start, zero, zero, products)
    # The shift is never negative. Testing it too stops XLA's costly search for a trip count, as in `until`.
    best, lowest, *_ = inner_loop(lambda state: (state[-1] > 0) & (state[5] >= 0), iterate, first)
    return best, lowest


def has_second_derivatives(objective: StructuredObjective, x: Array) -> bool:
    """Whether JAX can differentiate f twice. It may not if f has a hand-written gradient."""
    return has_forward_derivative(jax.grad(objective.value_at), x)


def is_known_concave(objective: StructuredObjective, point: Lifted) -> Array | bool:
    """Whether f is a quadratic with a negative entry on its diagonal."""
    diagonal = objective.hessian_diagonal(point) if objective.is_quadratic else None
    return diagonal is not None and jnp.min(diagonal) < 0


def search_budget(work: float, size: int, step_index: Array, spent: Array, known_concave: Array) -> Array:
    """How many products, each costing `work`, a search may take in a run that has `spent` this many."""
    free = int(_FREE_WORK / (work + _WORK_OF_A_TURN))
    earned = jnp.where(step_index == 0, _PRODUCTS_AT_THE_START, spent // _PRODUCTS_SPENT_FOR_ONE)
    # If f is known to be nonconvex the search is likely to succeed. It gets the free allowance once per step,
    # plus as many products as the run has spent: a hidden eigenvector is as hard to find as the others were.
    earned += jnp.where(known_concave, free * jnp.minimum(step_index, size) + spent, 0)
    return jnp.minimum(jnp.maximum(earned, max(free, _FEWEST_PRODUCTS)), _PRODUCTS_PER_DIMENSION * size)


def trial_multiple(trials: Array, chord: Array | None, longest: Array) -> Array:
    """The multiple of a direction of negative curvature that is tried after this many `trials`.

    The `chord` comes first if there is one. Then both signs are tried, at ever shorter lengths.
    """
    index = trials - (chord is not None)
    multiple = jnp.where(index % 2 == 0, 1, -1) * longest / SHRINKAGE ** (index // 2).astype(longest.dtype)
    return multiple if chord is None else jnp.where(trials == 0, chord, multiple)
