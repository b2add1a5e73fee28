"""The simplex of the corner experiment, as a user would define it. Random sections fail on it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linprog

import rsfw_jax as rsfw


def _section_step(x: Any, g: Any, rows: Any) -> np.ndarray:
    """The feasible z @ rows that minimises ⟨g, z @ rows⟩, or NaN if the linear program fails."""
    x, g, rows = np.asarray(x), np.asarray(g), np.asarray(rows)
    if not all(np.isfinite(array).all() for array in (x, g, rows)):
        return np.full_like(x, np.nan)
    found = linprog(
        rows @ g,
        A_ub=np.vstack([-rows.T, rows.sum(axis=1)]),
        b_ub=np.maximum(np.append(x, 1 - x.sum()), 0),
        bounds=(None, None),
        options={"primal_feasibility_tolerance": 1e-10, "presolve": False},
    )
    return (found.x @ rows).astype(x.dtype) if found.success else np.full_like(x, np.nan)


class Simplex(rsfw.ConvexSet):
    """The points with x ≥ 0 and Σx ≤ 1."""

    def contains(self, x: Array) -> Array:
        rounding = len(x) * jnp.finfo(x.dtype).eps
        return jnp.all(x >= -rounding) & (jnp.sum(x) <= 1 + rounding)

    def lmo(self, g: Array) -> Array:
        return jax.nn.one_hot(jnp.argmin(g), len(g), dtype=g.dtype) * (jnp.min(g) < 0)

    def section_lmo(self, x: Array, g: Array, rows: Array) -> Array:
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        step = jax.pure_callback(_section_step, like, x, g, rows, vmap_method="sequential")
        return self.pull_inside(x + step)

    def pull_inside(self, x: Array) -> Array:
        positive = jnp.maximum(x, 0)
        return positive / jnp.maximum(jnp.sum(positive), 1)
