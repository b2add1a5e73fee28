"""Solves with a Hessian of any scaling, known only by its products, with a checked bound on the error.

The variables are changed until the Hessian is *round*, that is, near the identity. The new basis is a
*frame*. Each change is computed from products along the current frame's axes, so rounding error grows with
the ratio of the axes' lengths and not with its square.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime.lanes import until, when
from ..runtime.trees import select
from .conjugate_gradients import KrylovRun, conjugate_gradients, iteration_limit
from .factorisations import cholesky, lane_by_lane
from .orthonormal import relative_shift
from .probes import generic_probe, generic_rows
from .vectors import LinearMap, divide, eps, plain_norm

# Up to this size a frame is a full matrix. Beyond it, forming the Hessian costs too much, and it is diagonal.
LARGEST_FRAME = 512
# A matrix is round if _QUICK_ITERATIONS solve it and its condition number seems within _ROUND_CONDITION.
_QUICK_ITERATIONS = 30
_ROUND_CONDITION = 100.0
_MAX_REFINEMENTS = 10
# With _SCALING_PROBES probes, sampling error alone rarely misjudges a row's length by _TOLERATED_SCALING.
_SCALING_PROBES = 8
_TOLERATED_SCALING = 4.0
# For a solution y of M·y = b, if yᵀMy and bᵀy differ by more than this share then M is singular to working
# precision.
_LARGEST_DISAGREEMENT = 0.1
# The recomputed residual may be this share of the probe b, so that each entry of b is mostly solved for.
_LARGEST_RESIDUAL = 0.3
# A failed factorisation is repeated with this many times the shift, until the shift outweighs the matrix.
_SHIFT_GROWTH = 30
# The iteration limit in a dense frame, where refining the frame does better than iterating for longer.
_ITERATIONS_IN_DENSE_FRAME = 4 * _QUICK_ITERATIONS


def _times(rows: Array, matrix: Array, transposed: bool = False) -> Array:
    if matrix.ndim == 1:
        return rows * matrix
    return jax.lax.dot_general(rows, matrix, (((rows.ndim - 1,), (int(transposed),)), ((), ())))


@lane_by_lane
def _solve_transposed(upper: Array, matrix: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(upper.T, matrix, lower=True)


class Frame(NamedTuple):
    """A basis W, by rows, and its inverse. Both are matrices, or both are diagonals."""

    axes: Array
    inverse: Array

    @classmethod
    def identity(cls, like: Array) -> "Frame":
        axes = jnp.eye(len(like), dtype=like.dtype) if len(like) <= LARGEST_FRAME else jnp.ones_like(like)
        return cls(axes, axes)

    def step(self, coordinates: Array) -> Array:
        return _times(coordinates, self.axes)

    def slopes(self, gradient: Array) -> Array:
        return _times(gradient, self.axes, transposed=True)

    def coordinates(self, step: Array) -> Array:
        return _times(step, self.inverse)

    def metric(self, step: Array) -> Array:
        """The product with the matrix in which the axes are orthonormal."""
        return _times(self.coordinates(step), self.inverse, transposed=True)

    def metric_diagonal(self) -> Array:
        return self.inverse**2 if self.inverse.ndim == 1 else jnp.sum(self.inverse**2, axis=1)

    def compress(self, product: LinearMap) -> LinearMap:
        """The product with W·M·Wᵀ."""
        return lambda coordinates: self.slopes(product(self.step(coordinates)))

    def refined(self, product: LinearMap, least: float = 0.0) -> tuple["Frame", Array]:
        """A frame in which the matrix is nearer to the identity, and whether it differs much from this one.

        Curvatures are raised to at least `least` times the largest, which limits the change.
        """
        refine = _rescaled if self.axes.ndim == 1 else _factored
        frame, changed = refine(self, product, least)
        sound = jnp.isfinite(jnp.sum(frame.axes) + jnp.sum(frame.inverse))
        return select(sound, frame, self), changed & sound


def _rescaled(frame: Frame, product: LinearMap, least: float) -> tuple[Frame, Array]:
    """A pass of Ruiz's equilibration, with the rows' lengths estimated from probes."""
    images = jnp.abs(jax.vmap(frame.compress(product))(generic_rows(frame.axes, _SCALING_PROBES)))
    lengths = jnp.mean(images, axis=0)
    logs = jnp.log(jnp.maximum(lengths, max(least, eps(lengths) ** 2) * jnp.max(lengths)))
    typical = jnp.mean(logs)
    stands_out = jnp.abs(logs - typical) > math.log(_TOLERATED_SCALING)
    factor = jnp.exp(jnp.where(stands_out, logs, typical) / 2)
    return Frame(frame.axes / factor, frame.inverse * factor), jnp.any(stands_out)


def _factored(frame: Frame, product: LinearMap, least: float) -> tuple[Frame, Array]:
    """The frame times the inverse Cholesky factor of the compressed matrix."""
    matrix = frame.slopes(jax.vmap(product)(frame.axes))
    identity, diagonal = jnp.eye(len(matrix), dtype=matrix.dtype), jnp.abs(jnp.diagonal(matrix))
    added = least * jnp.max(diagonal)
    lengths = jnp.sqrt(jnp.where(diagonal + added > 0, diagonal + added, jnp.max(diagonal)))
    matrix = ((matrix + matrix.T) / 2 + added * identity) / lengths / lengths[:, None]

    # Rounding can leave the matrix indefinite, and the shift grows until it covers that.
    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return cholesky(matrix + state[1] * identity), _SHIFT_GROWTH * state[1]

    first = (jnp.nan * identity, jnp.asarray(relative_shift(matrix), matrix.dtype))
    upper, _ = jax.lax.while_loop(
        lambda state: jnp.isnan(state[0][-1, -1]) & (state[1] < _SHIFT_GROWTH), attempt, first
    )
    pivots = jnp.diagonal(upper) * lengths
    return (
        Frame(_solve_transposed(upper, frame.axes / lengths[:, None]), (frame.inverse * lengths) @ upper.T),
        jnp.max(pivots) > 2 * jnp.min(pivots),
    )


class Solved(NamedTuple):
    """Approximations of M⁻¹b for some rows b."""

    frame: Frame
    steps: Array
    energies: Array
    """Upper bounds on bᵀM⁻¹b, or infinity."""
    flattest: Array
    """M⁻¹ times a generic vector, in which the directions of least curvature dominate."""


def _accuracy(like: Array) -> float:
    """The residual norm at which the solve of a generic vector stops."""
    return eps(like) ** 0.5


def _solved(product: LinearMap, right_sides: Array, limit: Array | int) -> tuple[KrylovRun, Array]:
    accuracy = _accuracy(right_sides) / plain_norm(generic_probe(right_sides[0]))
    return jax.vmap(
        lambda row: conjugate_gradients(
            product, row, lambda state: state.residual_energy <= accuracy**2, limit=limit
        )
    )(right_sides)


def _is_round(generic: KrylovRun, length: Array) -> Array:
    """Whether the solve of a generic vector of this length converged, and met no very low curvature."""
    converged = jnp.sqrt(generic.residual_energy) * length <= 2 * _accuracy(length)
    return converged & (plain_norm(generic.solution) * generic.largest_curvature <= _ROUND_CONDITION)


def is_round(product: LinearMap, like: Array) -> Array:
    """Whether a short Krylov run shows the matrix to be well conditioned."""
    return _is_round(
        *jax.tree.map(lambda leaf: leaf[0], _solved(product, generic_probe(like)[None], _QUICK_ITERATIONS))
    )


def _lowest_curvature(solution: Array, residual: Array, recomputed: Array) -> Array:
    """A floor on the eigenvalues, from the solve of a `generic_probe`; zero if that solve failed.

    `residual` is the length of the solver's own residual, and `recomputed` is probe − M·solution.
    Along a unit eigenvector v, λ·|v·solution| ≥ |v·probe| − ‖residual‖. So the floor holds unless the
    probe is orthogonal to v to within twice the accuracy, which for a generic vector has about that chance.
    """
    probe = generic_probe(solution)
    verified = (
        (residual <= 2 * _accuracy(solution))
        & (plain_norm(recomputed) <= _LARGEST_RESIDUAL * plain_norm(probe))
        & (jnp.abs(recomputed @ solution) <= _LARGEST_DISAGREEMENT * (probe @ solution))
    )
    return jnp.where(verified, divide(_accuracy(solution), plain_norm(solution)), 0)


def verified_floor(product: LinearMap, diagonal: Array, like: Array, inverse: LinearMap | None) -> Array:
    """A floor on the eigenvalues of a matrix scaled by its diagonal, or zero if none can be verified.

    Conjugate gradients do the solve that this needs, unless the matrix's `inverse` is given.
    """
    root, probe = jnp.sqrt(diagonal), generic_probe(like)
    scaled = Frame(jnp.broadcast_to(1 / root, like.shape), root).compress(product)
    if inverse is None:
        progress, length = jax.tree.map(
            lambda leaf: leaf[0], _solved(scaled, probe[None], iteration_limit(len(like)))
        )
        solution, residual = length * progress.solution, length * jnp.sqrt(progress.residual_energy)
    else:
        solution, residual = root * inverse(root * probe), jnp.zeros_like(probe[0])
    return _lowest_curvature(solution, residual, probe - scaled(solution))


def equilibrated_diagonal(product: LinearMap, mean: Array, like: Array) -> Array:
    """An estimate of the diagonal of a matrix: the `mean` entry, unless the rows' scales are far apart."""

    def refine(state: tuple[Frame, Array, Array]) -> tuple[Frame, Array, Array]:
        return *state[0].refined(product), state[2] + 1

    ones = jnp.ones_like(like)
    frame, _, passes = jax.lax.while_loop(
        lambda state: state[1] & (state[2] < _MAX_REFINEMENTS),
        refine,
        (Frame(ones, ones), jnp.bool(True), jnp.int32(0)),
    )
    return jnp.where(passes > 1, frame.metric_diagonal(), mean)


class _Attempt(NamedTuple):
    frame: Frame
    solutions: Array
    residual: Array
    is_last: Array
    done: Array
    passes: Array


def solve(product: LinearMap, right_sides: Array, frame: Frame, limit: int | None = None) -> Solved:
    """Solve by conjugate gradients in `frame`, which is refined first if the matrix is not round in it."""
    probe = generic_probe(right_sides[0])
    limit = iteration_limit(len(probe)) if limit is None else limit
    if frame.axes.ndim == 2:  # What a full frame leaves unsolved is rounding error.
        limit = min(limit, _ITERATIONS_IN_DENSE_FRAME)

    def in_frame(frame: Frame) -> Array:
        return jnp.concatenate([frame.slopes(right_sides), probe[None]])

    def attempt(state: _Attempt) -> _Attempt:
        progress, lengths = _solved(
            state.frame.compress(product),
            in_frame(state.frame),
            jnp.where(state.is_last, limit, _QUICK_ITERATIONS),
        )
        generic = jax.tree.map(lambda leaf: leaf[-1], progress)
        done = state.is_last | _is_round(generic, lengths[-1])
        frame, changed = when(~done, lambda old: old[0].refined(product), (state.frame, jnp.bool(False)))
        return _Attempt(
            frame,
            lengths[:, None] * progress.solution,
            lengths[-1] * jnp.sqrt(generic.residual_energy),
            ~changed | (state.passes >= _MAX_REFINEMENTS),
            done,
            state.passes + 1,
        )

    no = jnp.bool(False)
    first = _Attempt(frame, jnp.zeros_like(in_frame(frame)), jnp.zeros_like(probe[0]), no, no, jnp.int32(1))
    frame, solutions, residual, *_ = until(lambda state: state.done, attempt, first)

    wanted = in_frame(frame)
    residuals = wanted - jax.vmap(frame.compress(product))(solutions)
    errors = plain_norm(residuals)
    floor = _lowest_curvature(solutions[-1], residual, residuals[-1])
    energies = jnp.sum(solutions * (wanted + residuals), axis=1) + divide(errors**2, floor, jnp.inf)
    steps = frame.step(solutions)
    return Solved(frame, steps[:-1], energies[:-1], steps[-1])
