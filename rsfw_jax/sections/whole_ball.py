"""A ball or a diagonal ellipsoid as one section, for an objective that is known by its products alone.

A cache would spend far more on its own rows than on the one Krylov vector that a step gains. With
`Corrective`, the projected Newton method takes over. The sections here serve every other step rule.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..linalg.lifted import Lifted
from ..linalg.operators import Operator
from ..linalg.probes import seed_words
from ..linalg.vectors import divide, finite_part
from .full import Full
from .problem import Position
from .section import Model, Move, Section, Target, WholeSection, short_step_bound
from .subspace import gap_at, to_minimum
from .unit_ball import UnitBall

# The model is minimised to _FORCING times its first residual, in at most _BUDGET products.
_FORCING, _BUDGET = 1e-3, 1024


class WholeBall(Full):
    random: int = eqx.field(static=True)
    preconditioner: Operator | None
    has_rough_hessian: bool = eqx.field(static=True, default=False)
    is_guided = True

    def choose_section(self, position: Position, memory: Array, key: Array) -> tuple[Section, Array]:
        _, vertex = super().choose_section(position, memory, key)
        return _Section(position, vertex, self, seed_words(key)), vertex


@dataclasses.dataclass(frozen=True)
class _Section(WholeSection):
    family: WholeBall
    seed: Array

    @property
    def is_representative(self) -> bool:
        return False

    def model(self) -> Model:
        """The quadratic model. Only a user's rule that builds on `Corrective` asks for it."""
        position, given = self.position, self.family.preconditioner
        (objective, geometry, _), point = position.problem, position.point
        ball = UnitBall.at(geometry, point.vector, position.gradient().vector)
        hessian_times, diagonal = objective.hessian_operator(point), objective.hessian_diagonal(point)
        diagonal = objective.typical_curvature(point) if diagonal is None else diagonal
        precondition = ball.jacobi(diagonal) if given is None else ball.fixed(given)
        newton = to_minimum(ball, hessian_times, precondition, _FORCING, _BUDGET)
        curvature = finite_part(newton @ hessian_times(newton))
        random, gap, squared_length = ball.random_segment(self.seed, position.step_index, self.family.random)
        met = jnp.maximum(divide(curvature, newton @ newton), 0)

        def towards(target: Array) -> tuple[Lifted, Array]:
            is_newton = target == Target.MODEL_MINIMUM
            other = jnp.where(target == Target.RANDOM_VERTEX, random, self.vertex - point.vector)
            return self.feasible(jnp.where(is_newton, newton, other)), jnp.where(is_newton, curvature, 0)

        def after(move: Move) -> tuple[Array, None]:
            gradient = objective.gradient(move.evaluation.partials, point.vector)
            return gap_at(position, move.point.vector, gradient), None

        return Model(towards, gap, short_step_bound(gap, met * squared_length), after)
