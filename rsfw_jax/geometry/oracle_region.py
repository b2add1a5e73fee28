"""The region of a section of a set that is known only through its oracles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.orthonormal import whitener
from ..linalg.vectors import finite_part, quadratic_step_size

# Frank-Wolfe steps on the quadratic model. Each calls the set's `section_lmo`, and later ones gain little.
_MODEL_STEPS = 8


def as_point(result: Any, like: Array, method: str) -> Array:
    """What a `method` of a user's set returned, checked and in the working dtype."""
    if jnp.shape(result) != like.shape:
        raise ValueError(
            f"the set's {method} must return shape {like.shape}, but returned {jnp.shape(result)}"
        )
    return jnp.asarray(result, like.dtype)


class OracleRegion(NamedTuple):
    opaque_set: Any
    x: Array
    rows: Array

    def vertex(self, slopes: Array) -> Array:
        transform = whitener(self.rows @ self.rows.T)
        basis = transform @ self.rows
        vertex = self.opaque_set.section_lmo(self.x, (transform @ slopes) @ basis, self.rows)
        step = as_point(vertex, self.x, "section_lmo") - self.x
        coordinates = basis @ step
        refined = coordinates + basis @ (step - coordinates @ basis)
        return refined @ transform

    def minimize(self, slopes: Array, hessian: Array) -> Array:
        def frank_wolfe(_: int, step: Array) -> Array:
            local = slopes + hessian @ step
            towards = self.vertex(local) - step
            return step + quadratic_step_size(-local @ towards, towards @ hessian @ towards) * towards

        return jax.lax.fori_loop(0, _MODEL_STEPS, frank_wolfe, self._newton_step(slopes, hessian))

    def _newton_step(self, slopes: Array, hessian: Array) -> Array:
        """The feasible part of Newton's step, as a start. Frank-Wolfe alone is slow in a narrow valley."""
        root = whitener(hessian)
        newton = finite_part(-(root @ slopes) @ root)
        (longest,) = self.within(newton[None]).vertex(-jnp.ones(1, slopes.dtype))
        return jnp.clip(finite_part(longest), 0, 1) * newton

    def estimate_gap(self, slopes: Array) -> Array:
        return -slopes @ self.vertex(slopes)

    def within(self, coordinates: Array) -> "OracleRegion":
        return self._replace(rows=coordinates @ self.rows)
