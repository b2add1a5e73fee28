"""Steps in a ball of the spectral norm, from matrix products alone.

The step follows the polar factor of the direction u, as in Muon and Scion, from four Newton-Schulz steps. A
polynomial filter in WᵀW then lowers those singular values that the step took beyond the radius, and leaves
the others as they are. Both are only approximations, so feasibility rests on a Chebyshev polynomial, which
bounds the norm of the result from above. If that bound exceeds the radius, the matrix is scaled down by it.

An update takes 27 matrix products, and the bound's slack leaves about 0.3% of the radius unused.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...geometry.margins import NORM_ROUNDINGS
from ...inputs.layout import Layout
from ...linalg.probes import generic_vector
from ...linalg.vectors import divide, unit
from ...sets.ellipsoid_geometry import radius_fault
from .base import LeafwiseSet, Leaves, Schedule
from .norm_ball import NormBall
from .scaling import total

# Newton-Schulz steps σ ↦ aσ + bσ³ + cσ⁵. Each is the quintic nearest to 1 on the range that the one before
# leaves, widened by a hundredth for rounding. Together they take [0.01, 1] into [0.97, 1].
_NEWTON_SCHULZ = (
    (4.2173314, -12.308232, 9.0909),
    (4.049141, -10.950175, 7.7947345),
    (3.5558405, -7.594687, 4.9794145),
    (2.4543316, -2.702331, 1.2419858),
)
# The degrees of the filter and of the bound, in the Gram matrix, are 2 to these powers.
_FILTER_SQUARINGS, _BOUND_SQUARINGS = 7, 5
_POWER_ITERATIONS = 4
# The longest step at a learning rate of 1, as a fraction of the radius.
_LONGEST_STEP = 0.5


def _product(left: Array, right: Array) -> Array:
    """A product at default precision, TF32 on a GPU, for the parts on which feasibility does not rest."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.DEFAULT)


def _gram(matrix: Array, precision: jax.lax.Precision = jax.lax.Precision.DEFAULT) -> Array:
    """The smaller of MᵀM and MMᵀ."""
    axis = int(matrix.shape[0] < matrix.shape[1])
    return jax.lax.dot_general(matrix, matrix, (((axis,), (axis,)), ((), ())), precision)


def _applied(polynomial: Array, matrix: Array) -> Array:
    """The product of `matrix` with a polynomial in its `_gram`."""
    return _product(polynomial, matrix) if matrix.shape[0] < matrix.shape[1] else _product(matrix, polynomial)


def polar_factor(matrix: Array) -> Array:
    """About UVᵀ, for a matrix UΣVᵀ with entries of moderate size. Small singular values stay short of 1."""
    for index, (a, b, c) in enumerate(_NEWTON_SCHULZ):
        gram = _gram(matrix)
        square = _product(gram, gram)
        # The first step divides by the Schatten 8-norm, which is nearer the spectral one than Frobenius's.
        scale = divide(1.0, total(square * square) ** 0.125) if index == 0 else 1.0
        matrix = a * scale * matrix + _applied(b * scale**3 * gram + c * scale**5 * square, matrix)
    return matrix


def lower_the_largest(matrix: Array, level: Array, most: Array) -> Array:
    """M − s·M(MᵀM/σ²)ᵖ, which lowers the largest singular value σ to `level`, or by the fraction s = `most`.

    A high power p spares the smaller singular values. But with s·2p much above 1 the largest would fall
    below its neighbours, so a large s takes a low power.
    """
    gram = _gram(matrix)
    powers = [gram]
    for _ in range(_FILTER_SQUARINGS):
        last = powers[-1] * divide(1.0, jnp.trace(powers[-1]))
        powers.append(_product(last, last))
    power, vector = powers[-1], generic_vector(gram[0])
    for _ in range(_POWER_ITERATIONS):
        vector = unit(_product(power, vector))
    share = jnp.clip(1 - divide(level, jnp.sqrt(vector @ gram @ vector), 1.0), 0, most)
    for squarings in range(_FILTER_SQUARINGS - 1, 1, -1):
        power = jnp.where(share * 2 ** (squarings + 1) > 1, powers[squarings], power)
    return matrix - divide(share, vector @ power @ vector) * _applied(power, matrix)


def norm_bound(matrix: Array) -> Array:
    """An upper bound on the spectral norm, or 1 if that is more.

    The Chebyshev polynomial T of degree d has T(σ) = cosh(d·arcosh σ) for σ ≥ 1, and |T(σ)| ≤ 1 below. So the
    Frobenius norm of T, as a polynomial in the Gram matrix, bounds the largest σ. The degree doubles by
    T ↦ 2T² − 1, with T held as a matrix times e^`exponent` so that it cannot overflow.
    """
    gram = _gram(matrix, jax.lax.Precision.HIGHEST)
    identity, exponent = jnp.eye(len(gram), dtype=gram.dtype), jnp.zeros((), gram.dtype)
    chebyshev = 2 * gram - identity
    for index in range(_BOUND_SQUARINGS + 1):
        largest = jnp.maximum(jnp.max(jnp.abs(chebyshev)), jnp.exp(-exponent))
        chebyshev, exponent = chebyshev / largest, exponent + jnp.log(largest)
        if index < _BOUND_SQUARINGS:
            chebyshev, exponent = (
                2 * _gram(chebyshev, jax.lax.Precision.HIGHEST) - jnp.exp(-2 * exponent) * identity,
                2 * exponent,
            )
    logarithm = jnp.maximum(exponent + jnp.log(total(chebyshev * chebyshev)) / 2, 0)
    arcosh = logarithm + jnp.log1p(jnp.sqrt(-jnp.expm1(-2 * logarithm)))
    return jnp.cosh(arcosh / 2 ** (_BOUND_SQUARINGS + 1))


class _BoundedSpectralNorm(NormBall):
    @property
    def sides(self) -> tuple[int, int]:
        columns = self.layout.shapes[0][-1]
        return self.layout.size // columns, columns

    @property
    def roundings(self) -> float:
        """An entry of a product sums as many terms as a side has, whose rounding errors may not cancel."""
        return NORM_ROUNDINGS + sum(self.sides) / 2

    @property
    def level(self) -> Array:
        """The norm up to which `norm_bound` proves a matrix inside, even with all singular values equal."""
        return self.safe_radius() / math.cosh(
            math.acosh(2 * min(self.sides) ** 0.5) / 2 ** (_BOUND_SQUARINGS + 1)
        )

    def norm(self, offsets: list[Array]) -> Array:
        return self.level * norm_bound(offsets[0].reshape(self.sides) / self.level)

    def entrywise_bound(self, offsets: list[Array]) -> Array:
        return self.radius * jnp.sqrt(total((offsets[0] / self.radius) ** 2))


class InSpectralBall(LeafwiseSet):
    layout: Layout = eqx.field(static=True)
    radius: Array

    @property
    def is_entrywise(self) -> bool:
        return False

    def find_fault(self) -> Array:
        return radius_fault(self.radius)

    def updates(self, leaves: Leaves, schedule: Schedule) -> tuple[list[Array], Array]:
        ball = _BoundedSpectralNorm(self.layout, self.radius, None)
        (x,) = ball.offsets(leaves.params)
        (direction,) = leaves.directions([x], schedule)
        # The entries of a polar factor have the mean square 1/(longest side). Lengths are in radii.
        length = schedule.rate * jnp.minimum(
            direction.stride * max(ball.sides) ** 0.5 / self.radius, _LONGEST_STEP
        )
        entries = direction.entries * divide(1 / x.size, direction.mean)
        step = jnp.where(schedule.moves, length * polar_factor(entries.reshape(ball.sides)), 0)
        # Rounding to a coarse dtype raises the norm by a fraction less than that dtype's ε.
        level = ball.level / self.radius * (1 - float(jnp.finfo(self.layout.dtypes[0]).eps))
        most = jnp.where(schedule.moves, 2 * length, 0)
        lowered = lower_the_largest(x.reshape(ball.sides) / self.radius - step, level, most)
        target = jnp.where(most > 0, self.radius * lowered.reshape(x.shape), x)
        return ball.feasible_updates(leaves.params, [target], schedule.is_usable)
