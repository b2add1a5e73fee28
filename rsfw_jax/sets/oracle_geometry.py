"""The geometry of a user's set, which is known only through its oracles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import divide, eps, norm
from ..linalg.lifted import Lifted
from ..linalg.orthonormal import whitener
from .geometry import Geometry, Gradient

_MODEL_STEPS = 8


def _as_point(result: Any, like: Array, method: str) -> Array:
    if jnp.shape(result) != like.shape:
        raise ValueError(
            f"the set's {method} must return shape {like.shape}, but returned {jnp.shape(result)}"
        )
    return jnp.asarray(result, like.dtype)


class OracleSlice(NamedTuple):
    oracles: Any
    x: Array
    rows: Array

    def vertex(self, slopes: Array) -> Array:
        transform = whitener(self.rows @ self.rows.T)
        basis = transform @ self.rows
        vertex = self.oracles.section_lmo(self.x, (transform @ slopes) @ basis, self.rows)
        step = _as_point(vertex, self.x, "section_lmo") - self.x
        coordinates = basis @ step
        refined = coordinates + basis @ (step - coordinates @ basis)
        return refined @ transform

    def minimize(self, slopes: Array, hessian: Array) -> Array:
        def frank_wolfe(_: int, step: Array) -> Array:
            local = slopes + hessian @ step
            towards = self.vertex(local) - step
            gap, curvature = jnp.maximum(-local @ towards, 0), towards @ hessian @ towards
            return step + jnp.where(curvature > gap, divide(gap, curvature), gap > 0) * towards

        return jax.lax.fori_loop(0, _MODEL_STEPS, frank_wolfe, jnp.zeros_like(slopes))

    def estimate_gap(self, slopes: Array) -> Array:
        return -slopes @ self.vertex(slopes)

    def within(self, coordinates: Array) -> "OracleSlice":
        return self._replace(rows=coordinates @ self.rows)


class OracleGeometry(Geometry):
    oracles: Any

    def contains(self, x: Array) -> Array:
        return jnp.asarray(self.oracles.contains(x), bool).reshape(())

    def admits(self, x: Array) -> Array:
        return self.contains(x) | (norm(self.pull_inside(x) - x) <= 32 * eps(x) * norm(x))

    def pull_inside(self, x: Array) -> Array:
        return _as_point(self.oracles.pull_inside(x), x, "pull_inside")

    def restrict(self, point: Lifted, block: Lifted, gram: Array) -> OracleSlice:
        return OracleSlice(self.oracles, point.vector, block.vector)

    def vertex(self, point: Lifted, gradient: Gradient, warm_start: Array) -> Array:
        return _as_point(self.oracles.lmo(gradient.vector), point.vector, "lmo")

    def guides(self, point: Lifted, gradient: Gradient) -> Array:
        return jnp.stack([self.vertex(point, gradient, point.vector) - point.vector, gradient.vector])

    def retreats(self, point: Lifted) -> Array:
        outward = Gradient(point.vector)
        return jnp.stack([self.vertex(point, outward, point.vector) - point.vector, point.vector])
