"""Newton's step by Mehrotra's predictor and corrector. See Nocedal and Wright, sections 14.2 and 16.6.

The same step serves three phases. From a cold start it only finds the scale of the solution, for Mehrotra's
starting point. When polishing, it holds the active constraints as equalities and leaves out the others.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...blocks.jacobian import BlockDiagonal, Jacobian
from ...linalg.vectors import LinearMap, divide, eps, reduce_together
from .cones.base import ConeNewton, Pair, least_weight
from .cones.product import Cones, Pairs, moved, products
from .kkt import KKTSolver, KKTSystem, Step
from .point import INTERIOR, POLISHING, PrimalDual, lagrangian_gradient, typical_lengths
from .problem import ScaledProblem

# A step goes this share of the way to the boundary of the cones.
_FRACTION_TO_BOUNDARY = 0.995
# A little centring lets the step be a full one, which leaves no residual in the linear equations.
_LEAST_CENTRING = 0.02
# An iterative solve may leave a residual whose squared norm is this share of the error that the step aims at.
_FORCING = 1e-3
# Dual regularisation: a multiplier that changes by its own size may violate its row by this many times the
# row's rounding error.
_DUAL_ROUNDINGS = 2


class Safeguards(NamedTuple):
    """Limits and regularisation for the next step, adapted from the earlier steps."""

    least_target: Array
    """The lowest s·z to aim at. It stays above the error of the quadratic model."""
    convexity: Array
    """The shift added to the Hessian's diagonal after a step met negative curvature, or too little."""
    least_convexity: Array
    """The least shift for interior steps after a saddle, without which Newton's method would return to it."""
    damping: Array
    """The polish keeps this share of the barrier's Hessian for the constraints that it leaves out."""
    elasticity: Array
    """Further dual regularisation, which lets the rows stay violated."""


class Direction(NamedTuple):
    dx: Array
    pairs: Pairs
    longest: Array
    """The step size, up to 1, that keeps the pairs inside their cones."""
    energy: Array
    """The step's squared norm in the Hessian of the barrier problem: the squared Newton decrement."""
    gain: Array
    """The part of `energy` that lowers the barrier function. The rest only removes the rows' violation."""
    is_damped: Array
    """Whether most of `energy` is due to the polish's damping, so that the undamped step is longer."""
    is_indefinite: Array
    complementarity: Array
    """s·z before the step."""


def _rotated(jacobian: Jacobian, newtons: Sequence[ConeNewton]) -> Jacobian:
    """The Jacobian with the second-order cones' rows (its last parts) in the eigenbasis of their scaling."""
    split = len(jacobian.parts) - len(newtons) + 1
    parts = zip(jacobian.parts[split:], newtons[1:], strict=True)
    turned = (BlockDiagonal(newton.rotated(part.entries), part.view) for part, newton in parts)
    return Jacobian((*jacobian.parts[:split], *turned), jacobian.size)


class NewtonSystem(NamedTuple):
    """The optimality conditions, linearised at a primal-dual point."""

    cones: Cones
    current: PrimalDual
    newtons: tuple[ConeNewton, ...]
    residual: Array
    complementarity: Array
    damping: Array
    kkt: KKTSystem

    @classmethod
    def at(
        cls,
        problem: ScaledProblem,
        cones: Cones,
        current: PrimalDual,
        hessian: Array | LinearMap,
        safeguards: Safeguards,
        barrier_weights: Array,
    ) -> "NewtonSystem":
        """The system at `current`. `barrier_weights`, the z/s of the last interior point, damp the polish."""
        (point, pairs, active, phase), size = current, problem.size
        is_polishing, y, lengths = phase == POLISHING, cones.multipliers(pairs), typical_lengths(point.x)
        newtons = cones.map(
            lambda cone, *own: cone.linearise(*own, is_polishing), pairs, point.values, point.rounding, active
        )
        weights = jnp.concatenate([each.weights for each in newtons])
        jacobian = _rotated(problem.jacobian(point), newtons)
        residual, terms = lagrangian_gradient(problem, point, y)
        total, variation = reduce_together(sums=[products(pairs), terms * lengths])
        # The barrier parameter, or without a barrier the change in f over one entry's typical length.
        level = jnp.where(is_polishing | (total == 0), variation / size, total / cones.degree)
        level = jnp.maximum(level, eps(level) ** 2)

        left_out = jnp.where(is_polishing & jnp.isfinite(weights), barrier_weights, 0)
        squares = jacobian.entrywise(jnp.square)
        barrier, typical = left_out[:size] + squares.transposed_times(left_out[size:]), level / lengths**2
        proximal = eps(level) ** 0.5 * jnp.minimum(typical, terms / lengths) + safeguards.damping * barrier

        balancing = jacobian.entrywise(jnp.abs).times(terms + level / lengths)
        usual_multipliers = divide(balancing, squares.times(jnp.ones_like(terms)), level)
        allowed = _DUAL_ROUNDINGS / (usual_multipliers + jnp.abs(y[size:]))
        rounding = point.rounding[size:] + eps(level) * jnp.minimum(point.largest, 1)
        dual_proximal = (
            allowed * rounding + least_weight(level) + safeguards.elasticity,
            allowed * eps(level) * jnp.sqrt(level),
        )
        stiffness = weights[:size] + jnp.maximum(
            safeguards.convexity, ~is_polishing * safeguards.least_convexity
        )
        kkt = KKTSystem(
            hessian, jacobian, stiffness, weights[size:], typical + barrier, proximal, dual_proximal
        )
        return cls(cones, current, newtons, residual, total, safeguards.damping * barrier, kkt)

    def _solved(
        self, solver: KKTSolver, target: Array, predictor: Pairs, guess: Step, energy: Array
    ) -> tuple[Step, Pairs, Array]:
        """The step towards this `target` for each s·z, the pairs' changes, and whether it is indefinite."""
        size, is_fixed = len(self.residual), self.kkt.is_fixed
        own = list(zip(self.newtons, predictor, strict=True))
        shift = jnp.concatenate([newton.shift(target, step) for newton, step in own])
        of_bounds = jnp.where(is_fixed, 0, self.newtons[0].weights[:size])
        guess = guess._replace(dx=jnp.where(is_fixed, shift[:size], guess.dx))
        step, is_indefinite = solver.solve(
            of_bounds * shift[:size] - self.residual, shift[size:], guess, energy
        )
        dy = jnp.concatenate([of_bounds * (step.dx - shift[:size]), step.dy])
        changes = self.cones.map(lambda _, own, dy: own[0].direction(target, own[1], dy), own, dy)
        return step, changes, is_indefinite

    def direction(
        self, factorize: Callable[[KKTSystem], KKTSolver], least_target: Array, goal: Array, is_exact: Array
    ) -> tuple[Direction, KKTSolver]:
        """The predictor-corrector direction, and the factorised system.

        `is_exact` asks for an accurate solve, for a step that serves only a certificate: a certificate is
        more sensitive to the residual.
        """
        cones, kkt, total, (point, pairs, _, phase) = self.cones, self.kkt, self.complementarity, self.current
        solver, is_interior, zero, no = (
            factorize(kkt),
            phase == INTERIOR,
            jnp.zeros_like(total),
            jnp.bool(False),
        )

        def solve(state: tuple[Step, Direction], is_corrector: Array) -> tuple[tuple[Step, Direction], None]:
            """The corrector starts from the predictor, which gives a step of iterative refinement."""
            guess, predictor = state
            (reached,) = reduce_together(sums=[products(moved(pairs, predictor.longest, predictor.pairs))])
            aim = jnp.maximum(total * jnp.clip(divide(reached, total) ** 3, _LEAST_CENTRING, 1), least_target)
            target = jnp.where(is_corrector & is_interior, aim / cones.degree, 0)
            share = jnp.where(is_corrector & is_interior, predictor.longest, 0)
            second_order = tuple(Pair(share * ds, dz * (share > 0)) for ds, dz in predictor.pairs)
            wanted = jnp.where((phase == POLISHING) | (total == 0), goal, jnp.where(is_corrector, aim, total))
            step, changes, is_indefinite = self._solved(
                solver,
                target,
                second_order,
                guess,
                jnp.where(is_exact, eps(total) * wanted, _FORCING * wanted),
            )
            (rate,) = reduce_together(
                maxima=[cones.map(lambda cone, *own: cone.shrinkage(*own), pairs, changes)]
            )
            longest = jnp.where(is_interior, 1 / jnp.maximum(rate / _FRACTION_TO_BOUNDARY, 1), 1)
            return (step, Direction(step.dx, changes, longest, zero, zero, no, is_indefinite, total)), None

        none, no_pairs = jax.tree.map(jnp.zeros_like, (Step(point.x, kkt.weights), pairs))
        first = none, Direction(none.dx, no_pairs, zero, zero, zero, no, no, total)
        ((dx, _), direction), _ = jax.lax.scan(solve, first, jnp.array([False, True]))
        stiffness = jnp.where(kkt.is_fixed, 0, kkt.stiffness) + kkt.proximal
        of_rows = jnp.where(jnp.isinf(kkt.weights), 0, kkt.weights * kkt.jacobian.times(dx) ** 2)
        own, of_rows, of_damping, terms = reduce_together(
            sums=[
                dx * (solver.hessian_times(dx) + stiffness * dx),
                of_rows,
                self.damping * dx**2,
                jnp.abs(dx) * solver.hessian_terms(dx),
            ]
        )
        return direction._replace(
            energy=jnp.abs(own + of_rows),
            gain=jnp.abs(own + jnp.where(is_interior, jnp.minimum(of_rows, total), of_rows)),
            is_damped=of_damping > (own + of_rows) / 2,
            is_indefinite=direction.is_indefinite | (own + of_rows < -(eps(own) ** 0.5) * terms),
        ), solver
