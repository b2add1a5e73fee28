"""The paper's full oracle on the graph: bisection on the multiplier around damped Newton-CG.

With t = 1/ζ, the paper's optimality system says that s minimises t·⟨g, s⟩ + h(s) and that h(s) = τ.
The minimiser's energy h grows with t, so bisection finds the t at which it is τ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import rsfw_jax as rsfw
from rsfw_jax.extend import Lifted, Position, Rows, Section, SectionFamily

# The paper gives no tolerances. The answer is scaled to the boundary, so the error in ⟨g, s⟩ is of second
# order in `_LEVEL_TOLERANCE` and `_NEWTON_TOLERANCE`. Tighter ones would only slow this baseline down.
_LEVEL_TOLERANCE = 1e-4
_NEWTON_TOLERANCE = 1e-5
_FORCING = 0.1
_SUFFICIENT_DECREASE = 1e-4
_BRACKET_GROWTH = 4.0
# No loop of the oracle runs longer than this, even on a gradient that is not finite.
_MOST_ITERATIONS = 60


def _quadratic_product(energy: rsfw.GraphEnergy, vector: Array) -> Array:
    """(μI + γL)·vector, by the sparse product that the library's oracle uses."""
    (constraint,) = energy.constraint_functions(vector)
    return constraint.image(Rows(vector))


def _energy_terms(energy: rsfw.GraphEnergy, point: Lifted) -> tuple[Array, Array]:
    """The quadratic and the quartic term of h."""
    return jnp.sum(point.vector * point.set_image) / 2, energy.beta4 / 4 * jnp.sum(point.vector**4)


def _on_boundary(energy: rsfw.GraphEnergy, point: Lifted) -> Lifted:
    """The multiple c·point whose energy is τ. That equation is quadratic in c²."""
    quadratic, quartic = _energy_terms(energy, point)
    squared = 2 * energy.level / (quadratic + jnp.sqrt(quadratic**2 + 4 * quartic * energy.level))
    return jax.tree.map(lambda part: jnp.sqrt(squared) * part, point)


def _lifted(energy: rsfw.GraphEnergy, vector: Array) -> Lifted:
    return Lifted(vector, (), _quadratic_product(energy, vector))


def _damped_newton(energy: rsfw.GraphEnergy, linear_term: Array, start: Lifted) -> Lifted:
    """The minimiser of ⟨linear_term, s⟩ + h(s), by inexact Newton steps with Armijo backtracking."""

    def value(point: Lifted) -> Array:
        return jnp.sum(linear_term * point.vector) + sum(_energy_terms(energy, point))

    def gradient(point: Lifted) -> Array:
        return linear_term + point.set_image + energy.beta4 * point.vector**3

    def unfinished(state: tuple[Lifted, int]) -> Array:
        point, count = state
        is_large = jnp.linalg.norm(gradient(point)) > _NEWTON_TOLERANCE * jnp.linalg.norm(linear_term)
        return is_large & (count < _MOST_ITERATIONS)

    def newton_step(state: tuple[Lifted, int]) -> tuple[Lifted, int]:
        point, count = state
        residual, quartic_curvature = gradient(point), 3 * energy.beta4 * point.vector**2
        solution, _ = jax.scipy.sparse.linalg.cg(
            lambda vector: _quadratic_product(energy, vector) + quartic_curvature * vector,
            -residual,
            tol=_FORCING,
        )
        direction, slope, current = _lifted(energy, solution), jnp.sum(residual * solution), value(point)

        def moved(size: Array) -> Lifted:
            return jax.tree.map(lambda here, along: here + size * along, point, direction)

        def too_long(size: Array) -> Array:
            gains_too_little = value(moved(size)) > current + _SUFFICIENT_DECREASE * size * slope
            return gains_too_little & (size > 0.5**_MOST_ITERATIONS)

        return moved(jax.lax.while_loop(too_long, lambda size: size / 2, jnp.ones_like(slope))), count + 1

    return jax.lax.while_loop(unfinished, newton_step, (start, 0))[0]


class _Bracket(NamedTuple):
    point: Lifted
    """The minimiser for the last t that was tried. The next Newton solve starts from it."""
    next_t: Array
    inside: Array
    """The largest t whose minimiser was in the set, or zero."""
    outside: Array
    """The smallest t whose minimiser was not, or infinity."""
    level_error: Array
    num_solves: int


def lowest_point(energy: rsfw.GraphEnergy, g: Array, warm_start: Array) -> Array:
    """The point of the set that minimises ⟨g, s⟩. `warm_start` is feasible, such as the last vertex."""
    length = jnp.linalg.norm(g)
    uphill = g / length
    on_ray = _on_boundary(energy, _lifted(energy, -uphill)).vector
    start = _lifted(energy, jnp.where(uphill @ warm_start < uphill @ on_ray, warm_start, on_ray))

    def unfinished(bracket: _Bracket) -> Array:
        is_wide = bracket.outside > (1 + _LEVEL_TOLERANCE / 2) * bracket.inside
        return (bracket.level_error > _LEVEL_TOLERANCE) & is_wide & (bracket.num_solves < _MOST_ITERATIONS)

    def halve(bracket: _Bracket) -> _Bracket:
        t = bracket.next_t
        point = _damped_newton(energy, t * uphill, bracket.point)
        excess = sum(_energy_terms(energy, point)) / energy.level - 1
        inside, outside = jnp.where(excess > 0, bracket.inside, t), jnp.where(excess > 0, t, bracket.outside)
        # While one end is still zero or infinite, the clip makes this a search for that end.
        middle = jnp.clip(jnp.sqrt(inside * outside), t / _BRACKET_GROWTH, t * _BRACKET_GROWTH)
        return _Bracket(point, middle, inside, outside, jnp.abs(excess), bracket.num_solves + 1)

    # The first t satisfies the optimality system along the start's own direction.
    quadratic, quartic = _energy_terms(energy, start)
    t = (2 * quadratic + 4 * quartic) / -(uphill @ start.vector)
    unknown = jnp.full_like(t, jnp.inf)
    found = jax.lax.while_loop(unfinished, halve, _Bracket(start, t, jnp.zeros_like(t), unknown, unknown, 0))
    return jnp.where(length == 0, warm_start, _on_boundary(energy, found.point).vector)


class FullByBisection(SectionFamily):
    """Full Frank-Wolfe with `lowest_point` as its oracle. `energy` must be the set of the run.

    The section is the line from the iterate through that point, so its vertex is the point itself.
    """

    energy: rsfw.GraphEnergy

    def count_rows(self, size: int) -> int:
        return 1

    def init_memory(self, position: Position, key: Array) -> Array:
        return position.point.vector

    def choose_section(self, position: Position, memory: Array, key: Array) -> tuple[Section, Array]:
        vertex = lowest_point(self.energy, position.gradient().vector, memory)
        return Section.along(position, Rows((vertex - position.point.vector)[None])), vertex
