"""Random Fourier features for the Gaussian kernel."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from rsfw_jax.inputs import checks


class RandomFourierFeatures(eqx.Module):
    """The map Φ = √(2/m) cos(XW + b), with W ~ N(0, 1/σ²) and b uniform on [0, 2π).

    Here m is `num_features` and σ is `bandwidth`. ΦΦᵀ approximates the kernel exp(-‖x - y‖² / 2σ²). By
    default σ² is `num_inputs`, which suits standardised inputs. `key` is an integer seed or a JAX key, and
    gives the same W and b in every `dtype` up to rounding. A model's predictions on new points are
    `features(new) @ weights`.
    """

    frequencies: jax.Array
    phases: jax.Array

    def __init__(
        self,
        key: int | jax.Array,
        num_inputs: int,
        num_features: int,
        *,
        dtype: DTypeLike = jnp.float32,
        bandwidth: float | None = None,
    ) -> None:
        checks.count(num_inputs, "num_inputs")
        checks.count(num_features, "num_features")
        width = checks.positive(math.sqrt(num_inputs) if bandwidth is None else bandwidth, "bandwidth")
        if not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(f"dtype must be a floating-point type, got {jnp.dtype(dtype)}.")
        if jax.dtypes.canonicalize_dtype(dtype) != jnp.dtype(dtype):
            raise ValueError('float64 features need jax.config.update("jax_enable_x64", True).')
        frequency_key, phase_key = jax.random.split(checks.random_key(key))
        # JAX draws unrelated numbers for each dtype, so draw in one and convert.
        normal = jax.random.normal(frequency_key, (num_inputs, num_features), jnp.float32)
        uniform = jax.random.uniform(phase_key, (num_features,), jnp.float32)
        self.frequencies = normal.astype(dtype) / width.astype(dtype)
        self.phases = uniform.astype(dtype) * (2 * math.pi)

    def __call__(self, inputs: ArrayLike) -> jax.Array:
        """Map rows of shape (..., num_inputs) to rows of shape (..., num_features)."""
        rows = jnp.asarray(checks.dense(inputs, "inputs"), self.frequencies.dtype)
        num_inputs = self.frequencies.shape[0]
        if rows.shape[-1:] != (num_inputs,):
            raise ValueError(f"inputs must be rows of {num_inputs} numbers, got shape {rows.shape}.")
        return _cosine_features(rows, self.frequencies, self.phases)


@jax.jit
def _cosine_features(rows: jax.Array, frequencies: jax.Array, phases: jax.Array) -> jax.Array:
    """Compiled as one program, so that the cosine overwrites the product and Φ exists only once."""
    angles = jnp.matmul(rows, frequencies, precision=jax.lax.Precision.HIGHEST) + jax.lax.broadcast_to_rank(
        phases, rows.ndim
    )
    return math.sqrt(2 / phases.size) * jnp.cos(angles)
