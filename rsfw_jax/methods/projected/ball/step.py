"""One step of the projected Newton method, or the search for negative curvature that precedes a stop.

Both are runs of conjugate gradients followed by trial points, and so share one compiled copy of each.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ....geometry.geometry import Geometry
from ....geometry.margins import SUM_ROUNDINGS
from ....linalg.gram import LowRank
from ....linalg.nystrom import BLOCK
from ....linalg.operators import Operator
from ....linalg.products import dots
from ....linalg.trust_region import Preconditioner, TrustRegionRun
from ....linalg.vectors import attainable_accuracy, divide, eps, finite_part
from ....runtime.lanes import when
from ....runtime.trees import select
from ....sections.section import Target, short_step_bound
from ....sections.unit_ball import UnitBall
from ...base import Footprint
from ...negative_curvature import SHRINKAGE, VALUE_ROUNDINGS, is_known_concave, search_budget
from ..descent import Point, Progress
from ..sections import Draw, Position, WholeSet
from .model import LastRun, Model, largest_budget
from .saddles import Saddle, eigenvalue_problem_if
from .search import Directions, pulled_inside, search
from .sketching import SketchPlan, Window

# The model is solved to a gap of this share of the tolerance, which leaves the rest for the model's error.
_SHARE_OF_TOLERANCE = 0.7


class Memory(NamedTuple):
    length: Array
    room: Array
    gap: Array
    """`length`, `room` and `gap` are cached from the point's `UnitBall`."""
    step_size: Array
    is_unbounded: Array
    last_run: LastRun
    window: Window | None


class Request(NamedTuple):
    """What is asked of one step."""

    wanted_gap: Callable[[Array], Array]
    """The gap at which the run would stop, given the value there."""
    scale: Array
    """The scale of f's values, from `value_scale`."""
    seeks_saddle: Array | None
    """Whether to search for negative curvature instead of stepping. None if f is known to be convex."""
    may_move: Array
    is_running: Array
    """False in the lanes that have paused. Under `vmap` they step too, but with a budget of no products."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class NewtonSteps(WholeSet):
    geometry: Geometry
    random: int
    preconditioner: Operator | None
    has_rough_hessian: bool
    normal_matrix: LowRank | None
    """The Hessian of a least-squares problem with few columns, formed from all the data."""
    plan: SketchPlan | None
    work: float
    """The estimated work of one Hessian-vector product."""

    def footprint(self, vector_bytes: int, image_bytes: int) -> Footprint:
        own = super().footprint(vector_bytes, image_bytes)
        # A sketch's rows count half, since a sweep holds fewer copies of them than of other rows.
        return own._replace(
            rows=own.rows + self.random + (self.plan.most_blocks * BLOCK // 2 if self.plan else 0)
        )

    def point_inside(self, guess: Array, x: Array) -> Array:
        return x - self.geometry.from_center(x)

    def start(self, x0: Array, draw: Draw) -> tuple[Position, Array]:
        point, progress, _ = self._position_at(pulled_inside(self.geometry, x0), ())
        ball, zero = UnitBall.at(self.geometry, point.x, point.gradient), jnp.zeros_like(point.value)
        window = self.plan and Window.first(ball.gap)
        memory = Memory(ball.length, ball.room, ball.gap, zero, jnp.bool(False), LastRun.none(x0), window)
        progress = Progress.first(zero, zero)
        return Position(point, progress, memory), self.geometry.admits(self.geometry.lift(x0))

    def estimate_gap(self, position: Position) -> Array:
        return position.memory.gap

    def ball_at(self, position: Position) -> UnitBall:
        point, _, memory = position
        ball = UnitBall.at(self.geometry, point.x, point.gradient, (memory.length, memory.room))
        return ball._replace(**jax.lax.optimization_barrier({"point": ball.point, "gradient": ball.gradient}))

    def is_known_concave(self, position: Position) -> Array:
        """Whether values of f, or a negative entry on a quadratic's diagonal, show that f is nonconvex."""
        return position.progress.is_concave | is_known_concave(self.objective, position.point.lifted)

    def advance(self, position: Position, request: Request, draw: Draw) -> Position:
        (point, progress, memory), ball, seeks = position, self.ball_at(position), request.seeks_saddle
        model, run, last_run, window = self._minimize_model(position, ball, request, draw.step_index)
        newton = jax.lax.optimization_barrier(
            finite_part(run.step)
        )  # Without the barrier, XLA would recompute it in each sum.
        slope, curvature, length, outwards = dots(
            (newton, ball.gradient),
            (newton, run.gradient - model.ball.gradient),
            (newton, newton),
            (newton, ball.point),
        )
        curvature = finite_part(curvature)

        def towards_random_vertex(_: object) -> tuple[Array, Array]:
            random = ball.to_random_vertex(*draw, self.random)
            newton_length, random_slope, random_length = dots(
                (ball.shape * newton,) * 2, (random, ball.gradient), (ball.shape * random,) * 2
            )
            # A valid Lipschitz constant L is at least the curvature met along the Newton step.
            met = jnp.maximum(divide(curvature, newton_length), 0)
            return ball.axes * random, ball.length * short_step_bound(-random_slope, met * random_length)

        none = jnp.zeros_like(newton), jnp.zeros_like(slope)
        random = towards_random_vertex(none) if seeks is None else when(~seeks, towards_random_vertex, none)
        promise = -ball.length * (slope + curvature / 2)
        directions = Directions(ball.axes * newton, promise, ball.axes * ball.to_vertex, *random)
        target, saddle = jnp.where(length > 0, Target.MODEL_MINIMUM, Target.SECTION_VERTEX), None
        if seeks is not None:
            rounding = eps(ball.point) * (SUM_ROUNDINGS * request.scale + ball.length)
            least_gain = request.wanted_gap(point.value) + VALUE_ROUNDINGS * rounding
            shortest = jnp.sqrt(divide(2 * least_gain, -curvature * model.ball.length, jnp.inf))
            distance = jnp.where(ball.room < 1, jnp.sqrt(1 - ball.room), 1) / jnp.sqrt(length)
            chord = -2 * outwards / length if self.objective.is_quadratic else None
            longest = jnp.maximum(distance, SHRINKAGE * shortest)
            saddle = Saddle(seeks, request.may_move, chord, longest, shortest, least_gain)
            target = jnp.where(seeks, jnp.where(curvature < 0, Target.MODEL_MINIMUM, Target.NONE), target)
        target = jnp.where(request.is_running, target, Target.NONE)
        outcome = search(
            self.objective, self.geometry, point, request.scale, directions, target.astype(jnp.int32), saddle
        )
        ball = UnitBall.at(self.geometry, outcome.point.x, outcome.point.gradient)
        stepped = progress._replace(
            residual=ball.length / jnp.min(ball.axes),
            rounding=outcome.rounding,
            # Steps that are stuck at the edge of f's domain may become too short to reach it again.
            is_blocked=outcome.is_blocked | (progress.is_blocked & (outcome.gain <= outcome.rounding)),
            products=progress.products + run.products,
        )
        if seeks is not None:  # A search that finds nothing leaves no trace.
            stepped, last_run, window = select(
                seeks, (progress, memory.last_run, memory.window), (stepped, last_run, window)
            )
        return Position(
            outcome.point,
            stepped._replace(is_concave=progress.is_concave | outcome.is_concave),
            Memory(
                ball.length, ball.room, ball.gap, outcome.step_size, outcome.is_unbounded, last_run, window
            ),
        )

    def _minimize_model(
        self, position: Position, ball: UnitBall, request: Request, step_index: Array
    ) -> tuple[Model, TrustRegionRun, LastRun, Window | None]:
        (point, progress, memory), seeks = position, request.seeks_saddle
        hessian_times, first = self._hessian_operator(point, step_index), ball.at_rest()
        residual, forcing, continues = memory.last_run.onwards(ball, first)
        first = first._replace(direction=jnp.where(continues, memory.last_run.direction, first.direction))
        is_quadratic, window, shift = self.objective.is_quadratic, memory.window, jnp.zeros_like(residual)
        forcing = jnp.maximum(0 if is_quadratic else forcing, attainable_accuracy(residual))
        most = largest_budget(len(point.x))
        budget = jnp.int32(most) if window is None else jnp.minimum(window.products_left, most)

        def small_gap(change: Array) -> Array:
            return _SHARE_OF_TOLERANCE * request.wanted_gap(point.value + ball.length * change) / ball.length

        image = ball.weights * self._outward_image(point, hessian_times, seeks)
        model = Model(ball, ball.scaled(hessian_times), image, small_gap, forcing * residual)
        if seeks is not None:
            is_concave = self.is_known_concave(position)
            shift = jnp.where(seeks & is_concave, first.multiplier, 0)
            model, first = eigenvalue_problem_if(
                seeks, model, first, hessian_times, request.scale, shift, is_quadratic
            )
            products = search_budget(self.work, len(point.x), step_index, progress.products, is_concave)
            budget = jnp.where(seeks, products, budget)
            shift *= divide(ball.length, model.ball.length)
        precondition = self._preconditioner(model.ball, point, shift)
        run = model.minimize(
            first, precondition=precondition, budget=request.is_running * budget, continues=continues
        )
        if self.plan is not None and window is not None:
            plan = self.plan
            is_sketched = (window.products_left <= 0) & request.is_running & (seeks is None or ~seeks)
            run, blocks = when(
                is_sketched,
                lambda _: plan.minimize(model, hessian_times, is_sketched * most),
                (run, jnp.int32(0)),
            )
            gap = ball.length * model.gap_of(run)
            spent = progress.products + run.products
            window = plan.after(window, run.products, blocks, spent, gap, request.wanted_gap(point.value))
        return model, run, LastRun(run.direction, ball.length * run.gradient, ball.length * residual), window

    def _hessian_operator(self, point: Point, step_index: Array) -> Callable[..., Array]:
        """The Hessian-vector product.

        Only the first step uses `normal_matrix`. If a second is needed, that matrix is wrong or too rounded.
        """
        exact, gram = self.objective.hessian_operator(point.lifted), self.normal_matrix
        if gram is None:
            return exact
        return lambda vector, _image=None: when(step_index > 0, lambda _: exact(vector), gram.times(vector))

    def _outward_image(self, point: Point, hessian_times: Callable[..., Array], seeks: Array | None) -> Array:
        """The Hessian times x − centre. It is free if that is zero, or if the point's own image gives it."""
        outward = self.geometry.from_center(point.x)
        if self.geometry.center is None and self.objective.is_quadratic:
            return hessian_times(outward, point.image)
        image = point.image if self.geometry.center is None else None
        is_needed = jnp.any(outward != 0) & (seeks is None or ~seeks)
        return when(is_needed, lambda _: hessian_times(outward, image), jnp.zeros_like(outward))

    def _preconditioner(self, ball: UnitBall, point: Point, shift: Array) -> Preconditioner | None:
        """The user's preconditioner, or one from `rough_hessian`, or a diagonal one, or None."""
        if self.preconditioner is not None:
            return ball.fixed(self.preconditioner)
        if self.has_rough_hessian:
            rough = self.normal_matrix or self.objective.rough_hessian(point.lifted)
            assert rough is not None
            return ball.spectral(rough, shift)
        diagonal = self.objective.hessian_diagonal(point.lifted)
        if diagonal is None and ball.axes.ndim == 0:
            return None
        return ball.jacobi(
            self.objective.typical_curvature(point.lifted) if diagonal is None else diagonal, shift
        )
