"""Random Fourier features that are never stored."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..inputs import checks, labels
from ..inputs.ranks import KnowsRanks
from ..runtime.causes import Cause, first_cause
from ..runtime.devices.placement import accepts_explicit_sharding
from ..runtime.lifetimes import compiled
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import cast
from .base import Design
from .blocks import block_product, map_blocks, sum_blocks

# The number of Taylor terms of the sine that reach rounding level on [−π/2, π/2], by the dtype's itemsize.
_TERMS = {4: 6, 8: 11}


@jax.custom_jvp
def cosine_of_turns(turns: Array) -> Array:
    """cos(2π·turns). In these units range reduction is exact, and a CPU takes half the time of `jnp.cos`."""
    to_zero = 0.25 - jnp.abs(turns - jnp.round(turns))
    square, series = to_zero * to_zero, jnp.zeros((), turns.dtype)
    for k in reversed(range(_TERMS[max(turns.dtype.itemsize, 4)])):
        series = series * square + (-1) ** k * math.tau ** (2 * k + 1) / math.factorial(2 * k + 1)
    return series * to_zero


cosine_of_turns.defjvps(lambda tangent, _result, turns: math.tau * cosine_of_turns(turns + 0.25) * tangent)


def bandwidth_fault(bandwidth: Array) -> Array:
    return first_cause((~((bandwidth > 0) & jnp.isfinite(bandwidth)), Cause.BANDWIDTH))


class FourierFeatures(Design, KnowsRanks):
    """The matrix Φ = √(2/m)·cos(XW + b), computed a block of rows at a time and never stored.

    X is `inputs`, of shape (n, p), and m is `num_features`. W ~ N(0, 1/bandwidth²) and b is uniform on
    [0, 2π), so that ΦΦᵀ approximates the kernel exp(−‖x − y‖²/2·bandwidth²). One `key` gives one map, for any
    inputs and dtype: `FourierFeatures(new_inputs, m, bandwidth=..., key=key) @ w` predicts on new points.

    It serves as the design of a `LinearModel` and the features of a `FeatureKernel`. `Φ @ w` and `v @ Φ` take
    vectors or matrices.
    """

    inputs: Array
    num_features: int = eqx.field(static=True)
    bandwidth: Array
    directions: Array = eqx.field(repr=False)
    """bandwidth·W"""
    phases: Array = eqx.field(repr=False)
    """b/2π"""
    key: Array = eqx.field(repr=False)
    """The key's data, by which a checkpoint recognises the map."""
    __array_ufunc__ = None  # NumPy then leaves `v @ Φ` to this class.

    def __init__(self, inputs: Any, num_features: int, *, bandwidth: Any, key: Any = 0) -> None:
        self.inputs = checks.real_array(inputs, "inputs", 2)
        if self.inputs.size == 0:
            raise ValueError(f"inputs must have rows and columns, but has shape {self.inputs.shape}")
        labels.remember(self, labels.along_rows(inputs, "inputs"))
        self.num_features = checks.count(num_features, "num_features")
        self.bandwidth = checks.positive(bandwidth, "bandwidth")
        key = checks.random_key(key)
        self.key, (of_directions, of_phases) = jax.random.key_data(key), jax.random.split(key)
        # JAX draws unrelated numbers for each dtype, so these are drawn in one and converted.
        self.directions = jax.random.normal(of_directions, (self.inputs.shape[1], num_features), jnp.float32)
        self.phases = jax.random.uniform(of_phases, (num_features,), jnp.float32)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.inputs), self.num_features

    @property
    def has_rows(self) -> bool:
        return True

    @property
    def dtype(self) -> Any:
        return self.inputs.dtype

    def __len__(self) -> int:
        return len(self.inputs)

    @accepts_explicit_sharding
    def __matmul__(self, weights: Any) -> Array:
        return _product(self, self._operand(weights, 0, self.num_features).T, False).T

    @accepts_explicit_sharding
    def __rmatmul__(self, weights: Any) -> Array:
        return _product(self, self._operand(weights, -1, len(self)), True)

    def _operand(self, value: Any, axis: int, size: int) -> Array:
        array = checks.real_array(value, "the other operand of @", (1, 2))
        if array.shape[axis] != size:
            raise ValueError(f"features of shape {self.shape} have no such product with shape {array.shape}")
        return array

    def find_fault(self, like: Array) -> Array:
        return bandwidth_fault(self.bandwidth)

    @exact_arithmetic
    def features_of(self, inputs: Array) -> Array:
        """The dense rows for some inputs."""
        scaled = inputs / (math.tau * self.bandwidth)
        turns = scaled @ self.directions + self.phases
        return math.sqrt(2 / self.num_features) * cosine_of_turns(turns)

    def forward(self, coefficients: Array) -> Array:
        return map_blocks(
            lambda inputs: block_product(coefficients, self.features_of(inputs), 1),
            self.inputs,
            self.num_features,
        )

    def adjoint(self, weights: Array) -> Array:
        return self._summed(lambda block, weights: block_product(weights, block, 0), weights)

    def normal(self, coefficients: Array, weights: Array) -> Array:
        """The product with Φᵀ·diag(weights)·Φ, which computes each block of Φ only once."""
        return self._summed(
            lambda block, weights: block_product(weights * block_product(coefficients, block, 1), block, 0),
            weights,
        )

    def column_squares(self, weights: Array) -> Array:
        return self._summed(lambda block, weights: block_product(weights, block**2, 0), weights)

    def _summed(self, term: Any, weights: Array) -> Array:
        return sum_blocks(
            lambda inputs, weights: term(self.features_of(inputs), weights),
            self.inputs,
            weights,
            self.num_features,
        )

    def take(self, indices: Array) -> Array:
        return self.features_of(self.inputs[indices])

    def row_squares(self) -> Array:
        return map_blocks(
            lambda inputs: jnp.sum(self.features_of(inputs) ** 2, axis=1), self.inputs, self.num_features
        )


@compiled
@exact_arithmetic
def _product(features: FourierFeatures, rows: Array, is_adjoint: bool) -> Array:
    features, rows = cast((features, rows), jnp.result_type(features.dtype, rows.dtype, jnp.float32))
    return features.adjoint(rows) if is_adjoint else features.forward(rows)
