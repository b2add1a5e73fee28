"""Newton's system for many variables, solved from products by projected conjugate gradients.

The constraint preconditioner (Nocedal and Wright, section 16.3) keeps the rows exactly, and replaces the
Hessian by an estimate of its diagonal. With one more variable for each row, the second block equation of
`KKTSystem` confines the step to a subspace. The projection on it comes from a QR factorisation, since normal
equations would lose twice the digits.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...blocks.jacobian import Jacobian
from ...blocks.views import View
from ...linalg.conjugate_gradients import conjugate_gradients, iteration_limit
from ...linalg.factorisations import lane_by_lane
from ...linalg.probes import generic_rows, generic_vector
from ...linalg.vectors import LinearMap, divide, eps, finite_part, norm, plain_norm
from .kkt import KKTSystem, Step

_MOST_ITERATIONS = 2000
# However loose the request, a solve reduces the residual's squared norm by at least this factor.
_LEAST_REDUCTION = 1e-2
# Up to this many rows, unrolled Gram-Schmidt is quicker than LAPACK, above all under `vmap`.
_MOST_ROWS_WRITTEN_OUT = 3
# With this many probes, sampling error alone rarely puts a diagonal entry off by `_TOLERATED_FACTOR`.
_PROBES = 4
_TOLERATED_FACTOR = 4.0
# An indefinite matrix may have zero trace, so the trace counts as at least this share of Σ(row norms).
_LEAST_TRACE = 1e-3


def estimated_diagonal(product: LinearMap, guess: Array) -> Array:
    """An estimate of a matrix's diagonal from a few products and a positive `guess`. Exact if it is diagonal.

    The rows' norms give the entries' ratios, as in Ruiz's method, and the trace gives their size. Entries are
    shrunk towards their geometric mean, so that sampling error does not spoil a nearly constant diagonal.
    """
    scales, probes = jax.lax.rsqrt(guess), jnp.sign(generic_rows(guess, _PROBES))
    images = scales * jax.vmap(product)(scales * probes)
    lengths = jnp.mean(jnp.abs(images), axis=0)
    share = jnp.clip(divide(jnp.sum(images * probes) / _PROBES, jnp.sum(lengths)), _LEAST_TRACE, 1)
    is_live = lengths > 0
    logs = jnp.where(is_live, jnp.log(share * lengths) + jnp.log(guess), 0)
    typical = jnp.sum(logs) / jnp.maximum(jnp.sum(is_live), 1)
    tolerated = jnp.minimum(math.log(_TOLERATED_FACTOR), -2 * jnp.log(share))
    return jnp.where(is_live, jnp.exp(logs - jnp.clip(logs - typical, -tolerated, tolerated)), 0)


@lane_by_lane
def _householder(rows: Array) -> tuple[Array, Array]:
    basis, triangle = jnp.linalg.qr(rows.T)
    identity = jnp.eye(len(rows), dtype=rows.dtype)
    return basis.T, jax.lax.linalg.triangular_solve(triangle.T, identity, left_side=True, lower=True)


def _orthonormalised(rows: Array) -> tuple[Array, Array]:
    """An orthonormal basis of independent rows, and the matrix that turns the rows into it."""
    if len(rows) > _MOST_ROWS_WRITTEN_OUT:
        return _householder(rows)
    identity = jnp.eye(len(rows), dtype=rows.dtype)
    basis, transform = rows[:0], identity[:0]
    for row, recipe in zip(rows, identity, strict=True):
        for _ in range(2 if len(basis) else 0):
            overlaps = basis @ row
            row, recipe = row - overlaps @ basis, recipe - overlaps @ transform
        length = plain_norm(row)
        basis = jnp.concatenate([basis, row[None] / length])
        transform = jnp.concatenate([transform, recipe[None] / length])
    return basis, transform


class _Slices(NamedTuple):
    """All the rows on the slices of one view, orthonormalised slice by slice."""

    view: View
    spans: tuple[slice, ...]
    basis: Array
    transform: Array

    def of_rows(self, entries: Array) -> Array:
        return jnp.concatenate([entries[span].reshape(*self.view.batch, -1) for span in self.spans], axis=-1)

    def take(self, vector: Array, size: int) -> Array:
        return jnp.concatenate([self.view.take(vector[:size]), self.of_rows(vector[size:])], axis=-1)

    def to_rows(self, entries: Array, count: int) -> Array:
        widths = [(span.stop - span.start) // math.prod(self.view.batch) for span in self.spans]
        pieces = zip(jnp.split(entries, np.cumsum(widths)[:-1], axis=-1), self.spans, strict=True)
        return sum(jnp.pad(piece.ravel(), (span.start, count - span.stop)) for piece, span in pieces)  # type: ignore[return-value]

    def combined(self, coordinates: Array, count: int) -> Array:
        taken, rows = jnp.sum(coordinates[..., None] * self.basis, axis=-2), self.basis.shape[-2]
        return jnp.concatenate([self.view.put(taken[..., :-rows]), self.to_rows(taken[..., -rows:], count)])


class RowSpace(NamedTuple):
    """The span of the rows of (J, −diag(roots)). Block-diagonal rows come first, and dense ones follow."""

    slices: tuple[_Slices, ...]
    places: tuple[slice, ...]
    dense: Array
    basis: Array
    transform: Array
    size: int

    @classmethod
    def of(cls, jacobian: Jacobian, roots: Array) -> "RowSpace":
        size, count, slices = jacobian.size, len(roots), []
        for view in dict.fromkeys(part.view for part in jacobian.parts if part.view.batch):
            parts, spans = zip(
                *((part, span) for part, span in jacobian.spans() if part.view == view), strict=True
            )
            entries = jnp.concatenate([part.entries for part in parts], axis=-2)
            own = _Slices(view, spans, entries, entries).of_rows(roots)
            rows = jnp.concatenate(
                [entries, -own[..., None] * jnp.eye(own.shape[-1], dtype=own.dtype)], axis=-1
            )
            each = functools.reduce(lambda function, _: jax.vmap(function), view.batch, _orthonormalised)
            slices.append(_Slices(view, spans, *each(rows)))
        places, pieces = [], [jnp.zeros((0, size + count), roots.dtype)]
        for part, span in jacobian.spans():
            if not part.view.batch:
                places.append(span)
                own = jnp.pad(-jnp.diag(roots[span]), ((0, 0), (span.start, count - span.stop)))
                pieces.append(jnp.concatenate([part.dense(), own], axis=1))
        dense = rest = jnp.concatenate(pieces)
        space = cls(tuple(slices), tuple(places), dense, dense, dense, size)
        for _ in range(2 if slices else 0):
            rest = jax.vmap(space._across_slices)(rest)
        basis, transform = _orthonormalised(rest)
        return space._replace(basis=basis, transform=transform)

    @property
    def _count(self) -> int:
        return self.dense.shape[1] - self.size

    def _overlaps(self, slices: _Slices, vector: Array) -> Array:
        return jnp.sum(slices.basis * slices.take(vector, self.size)[..., None, :], axis=-1)

    def _across_slices(self, vector: Array) -> Array:
        for each in self.slices:
            vector = vector - each.combined(self._overlaps(each, vector), self._count)
        return vector

    def projected(self, vector: Array) -> Array:
        """The projection of `vector` on the null space of the rows."""
        vector = self._across_slices(vector)
        return vector - (self.basis @ vector) @ self.basis if self.places else vector

    def shortest(self, shift: Array) -> Array:
        """The least-norm vector whose product with the rows is `shift`."""
        vector = jnp.zeros(self.dense.shape[1], shift.dtype)
        for each in self.slices:
            vector += each.combined(
                jnp.sum(each.transform * each.of_rows(shift)[..., None, :], -1), self._count
            )
        left = jnp.concatenate([shift[:0], *(shift[span] for span in self.places)]) - self.dense @ vector
        return vector + (self.transform @ left) @ self.basis

    def coefficients(self, vector: Array) -> Array:
        """The coefficients of the combination of the rows that is nearest to `vector`."""
        of_dense = (self.basis @ vector) @ self.transform
        found, start, rest = jnp.zeros(self._count, vector.dtype), 0, vector - of_dense @ self.dense
        for span in self.places:
            found = found.at[span].set(of_dense[start : (start := start + span.stop - span.start)])
        for each in self.slices:
            found += each.to_rows(
                jnp.sum(self._overlaps(each, rest)[..., None] * each.transform, -2), self._count
            )
        return found


class ProjectedCG(NamedTuple):
    system: KKTSystem
    hessian_times: LinearMap
    diagonal: Array
    scales: Array
    row_scales: Array
    roots: Array
    space: RowSpace
    own_inverse: LinearMap | None
    """A user's approximate inverse of the Hessian, of any scale."""

    @classmethod
    def factorize(
        cls, system: KKTSystem, guess: Array, own_inverse: LinearMap | None = None
    ) -> "ProjectedCG":
        """`guess` is an earlier estimate of the Hessian's diagonal."""
        assert callable(system.hessian)
        diagonal = estimated_diagonal(system.hessian, guess + system.typical)
        scales = system.scales(diagonal)
        lengths = system.jacobian.entrywise(jnp.square).times(scales**2)
        second = system.compliances(jnp.sqrt(lengths))
        row_scales = jax.lax.rsqrt(lengths + second)
        second *= row_scales**2
        space = RowSpace.of(system.jacobian.scaled(row_scales, scales), jnp.sqrt(second))
        return cls(system, system.hessian, diagonal, scales, row_scales, jnp.sqrt(second), space, own_inverse)

    def hessian_terms(self, x: Array) -> Array:
        return self.diagonal * jnp.abs(x)

    def _preconditioner(self) -> LinearMap:
        """Identity, or the user's inverse weighted on each entry by the Hessian's share of the diagonal."""
        if (inverse := self.own_inverse) is None:
            return lambda residual: residual
        size, probe = len(self.scales), generic_vector(self.scales)
        weight = jnp.abs(divide(probe @ probe, probe @ inverse(self.hessian_times(probe)), 1.0))
        roots = jnp.where(self.scales > 0, jnp.sqrt(weight * self.diagonal), 0)
        rest = jnp.maximum(1 - self.diagonal * self.scales**2, 0)

        def precondition(residual: Array) -> Array:
            head = residual[:size]
            return self.space.projected(residual.at[:size].set(roots * inverse(roots * head) + rest * head))

        return precondition

    def solve(self, force: Array, shift: Array, guess: Step, energy: Array) -> tuple[Step, Array]:
        system, space, scales, size = self.system, self.space, self.scales, len(force)
        stiffness = jnp.where(system.is_fixed, 0, system.stiffness)
        # Rounding leaves small nonzeros in the fixed entries, so the matrix must not be singular there.
        proximal = jnp.where(system.is_fixed, 1, system.proximal * scales**2 + eps(force))

        def times(vector: Array, start: Array | float = 0.0) -> Array:
            """The scaled matrix times `vector`, plus the first block times the unscaled `start`."""
            dx = scales * vector[:size] + start
            head = scales * (self.hessian_times(dx) + stiffness * dx) + proximal * vector[:size]
            return jnp.concatenate([head, vector[size:]])

        shift = shift - system.jacobian.times(guess.dx) + guess.dy / system.weights
        across = space.shortest(self.row_scales * shift)
        force = jnp.pad(scales * (force - system.jacobian.transposed_times(guess.dy)), (0, len(shift)))
        left = force - times(across, guess.dx)
        residual = space.projected(space.projected(left))
        length = norm(residual)
        enough = jnp.minimum(divide(energy, length**2), _LEAST_REDUCTION)
        enough = jnp.maximum(enough, divide(eps(force) * norm(left), length) ** 2)
        run, _ = conjugate_gradients(
            lambda vector: space.projected(times(vector)),
            residual,
            lambda run: (run.iterations > 0) & (run.residual_energy <= jnp.maximum(enough, eps(force))),
            self._preconditioner(),
            min(iteration_limit(size), _MOST_ITERATIONS),
        )
        within = length * space.projected(finite_part(run.solution))
        dy = self.row_scales * space.coefficients(left - times(within))
        is_indefinite = run.last_curvature < -(eps(force) ** 0.5) * run.largest_curvature
        return Step(guess.dx + scales * (across + within)[:size], guess.dy + dy), is_indefinite
