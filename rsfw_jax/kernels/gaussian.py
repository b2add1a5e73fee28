"""The exact Gaussian kernel, computed in blocks of rows."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..designs.blocks import block_product, map_blocks
from ..designs.fourier import bandwidth_fault
from ..geometry.margins import SUM_ROUNDINGS
from ..inputs import checks, labels
from ..linalg.rows import Rows
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import cast
from .base import Kernel

# Up to this input dimension, distances are summed from differences. Beyond it a matrix product is much
# quicker, and points are seldom so close that its cancellation matters.
_MOST_DIFFERENCES = 8


class GaussianKernel(Kernel):
    """K = exp(−‖x − y‖²/(2·bandwidth²)) between the rows of `inputs`, plus `ridge` times the identity.

    It is computed a block of rows at a time and never stored. Calling it gives K·v.
    """

    inputs: Array
    bandwidth: Array
    ridge: Array

    def __init__(self, inputs: Any, bandwidth: Any, ridge: Any = 0.0) -> None:
        self.inputs = checks.real_array(inputs, "inputs", 2)
        if self.inputs.size == 0:
            raise ValueError(f"inputs must have rows and columns, but has shape {self.inputs.shape}")
        labels.remember(self, labels.along_rows(inputs, "inputs"))
        self.bandwidth = checks.positive(bandwidth, "bandwidth").astype(self.inputs.dtype)
        self.ridge = checks.non_negative(ridge, "ridge").astype(self.inputs.dtype)

    @property
    def size(self) -> int:
        return len(self.inputs)

    @property
    def _takes_differences(self) -> bool:
        return self.inputs.shape[1] <= _MOST_DIFFERENCES

    @exact_arithmetic
    def _prepared(self, points: Array) -> Array:
        if self._takes_differences:
            return points
        return (points - jax.lax.stop_gradient(jnp.mean(self.inputs, axis=0))) / self.bandwidth

    @exact_arithmetic
    def _rows_for(self, points: Array, own: Array) -> Array:
        """The kernel between prepared `points` and the prepared inputs, which are the columns of `own`."""
        if self._takes_differences:
            scale = 0.5**0.5 / self.bandwidth
            squares: Any = sum((scale * (points[:, [axis]] - row)) ** 2 for axis, row in enumerate(own))
            return jnp.exp(-squares)
        halves = jnp.sum(points**2, axis=1, keepdims=True) / 2 + jnp.sum(own**2, axis=0) / 2
        return jnp.exp(points @ own - halves)

    def _between(self, points: Array, vectors: Array) -> Array:
        own = self._prepared(self.inputs).T
        return map_blocks(
            lambda block: block_product(vectors, self._rows_for(block, own), 1),
            self._prepared(points),
            self.size,
        )

    def apply(self, rows: Rows) -> Array:
        kernel = cast(self, jnp.result_type(self.inputs, rows.dense))
        return kernel._between(kernel.inputs, rows.dense) + kernel.ridge * rows.dense

    def columns(self, indices: Array, like: Array) -> Array:
        """These columns without the ridge, which no low-rank approximation could represent."""
        own = self._prepared(self.inputs)
        return self._rows_for(own[indices], own.T)

    def entry_size(self, like: Array) -> Array:
        return 1 + self.ridge

    def entry_error(self, like: Array) -> Array:
        if self._takes_differences:
            return super().entry_error(like)
        # A point's distance from itself is computed as ‖x‖² − ‖x‖², with an error of ε·‖x‖².
        return (
            SUM_ROUNDINGS * self.entry_size(like)
            + jnp.mean(self._prepared(self.inputs) ** 2) * self.inputs.shape[1]
        )

    def scores_at(self, coefficients: Array, new: Any) -> Array:
        points = cast(checks.real_array(new, "features", (1, 2)), coefficients.dtype)
        if points.shape[-1] != (width := self.inputs.shape[1]):
            raise ValueError(
                f"the new points have {points.shape[-1]} columns, but the kernel's inputs have {width}"
            )
        if points.size == 0:
            return jnp.zeros(0, points.dtype)
        return self._between(jnp.atleast_2d(points), coefficients).reshape(points.shape[:-1])

    def find_fault(self, like: Array) -> Array:
        return bandwidth_fault(self.bandwidth)
