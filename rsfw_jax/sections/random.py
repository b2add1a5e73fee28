"""Random sections: the paper's, and two with cheap products."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..inputs import checks
from ..linalg.factorisations import qr
from ..linalg.rows import CoordinateRows, Rows, SignRows
from .base import Sections


def haar(key: Any, n: int, d: int, batch: int | tuple[int, ...] = (), *, dtype: Any = float) -> Array:
    """Haar-distributed matrices P with orthonormal rows, of shape `batch + (d, n)`."""
    n, d = checks.count(n, "n"), checks.count(d, "d")
    if d > n:
        raise ValueError(f"there are no {d} orthonormal rows in {n} dimensions; d must be at most n")
    batch = (batch,) if isinstance(batch, int) else tuple(batch)
    basis, triangle = qr(jax.random.normal(checks.random_key(key), (*batch, n, d), dtype))
    # QR leaves each column's sign to the routine's convention, which would bias the distribution.
    flipped = jnp.diagonal(triangle, axis1=-2, axis2=-1) < 0
    return jnp.where(flipped[..., None], -basis.mT, basis.mT)


def gaussian_rows(key: Array, count: int, size: int, dtype: Any) -> Array:
    """Both dtypes use the same 32 random bits, so a seed gives the same normal rows in each, to rounding."""
    uniform = jax.random.uniform(key, (count, size), jnp.float32).astype(dtype)
    # Adding half a grid spacing centres the values, and keeps them off −1, where `erf_inv` is infinite.
    return 2**0.5 * jax.lax.erf_inv(2 * uniform - 1 + float(jnp.finfo(jnp.float32).eps))


class _OfDimension(Sections):
    d: int = eqx.field(static=True)

    def __init__(self, d: int) -> None:
        self.d = checks.count(d, "d")

    def __check_init__(self) -> None:
        checks.not_overridden(self, ("draw",), "Sections")

    def count_rows(self, size: int) -> int:
        return min(self.d, size)


class Gaussian(_OfDimension):
    """Sections spanned by d Gaussian rows scaled by 1/√n, as in the paper's graph experiment."""

    def draw(self, key: Array, n: int, dtype: Any) -> Array:
        d = self.count_rows(n)
        # Nearly square Gaussian blocks are ill-conditioned; an orthonormal basis has the same law of spans.
        return haar(key, n, d, dtype=dtype) if 2 * d > n else gaussian_rows(key, d, n, dtype) / n**0.5


class Haar(_OfDimension):
    """The paper's sections: uniformly distributed subspaces of dimension d."""

    def draw(self, key: Array, n: int, dtype: Any) -> Array:
        return haar(key, n, self.count_rows(n), dtype=dtype)

    def draw_rows(self, key: Array, size: int, dtype: Any) -> Rows:
        # Gaussian rows span a Haar subspace, and a step depends on the span alone, so the loop skips the QR.
        return Rows(Gaussian(self.d).draw(key, size, dtype))


class SparseSign(_OfDimension):
    """Random signs on d randomly shifted runs of coordinates: PΦ costs O(nm). Outside the paper's theory."""

    def draw(self, key: Array, n: int, dtype: Any) -> Array:
        return self.draw_rows(key, n, dtype).dense

    def draw_rows(self, key: Array, size: int, dtype: Any) -> Rows:
        count, (sign_key, shift_key) = self.count_rows(size), jax.random.split(key)
        signs = 2 * jax.random.bernoulli(sign_key, jnp.float32(0.5), (size,)).astype(dtype) - 1
        return SignRows(signs, count, jax.random.randint(shift_key, (), 0, -(-size // count), jnp.int32))


class Coordinates(_OfDimension):
    """d distinct random coordinates: PΦ costs O(dm). Outside the paper's theory."""

    def draw(self, key: Array, n: int, dtype: Any) -> Array:
        return self.draw_rows(key, n, dtype).dense

    def draw_rows(self, key: Array, size: int, dtype: Any) -> Rows:
        _, indices = jax.lax.top_k(jax.random.uniform(key, (size,), jnp.float32), self.count_rows(size))
        return CoordinateRows(indices, size, dtype)
