"""Per-sample losses of a prediction and a target."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs import checks
from ..linalg.vectors import finite_part


def _squared(predictions: Array, targets: Array) -> Array:
    return (predictions - targets) ** 2 / 2


def _logistic(predictions: Array, signs: Array) -> Array:
    return jax.nn.softplus(-signs * predictions)


class Loss(eqx.Module):
    """The mean over samples of an elementwise `function(predictions, targets)`."""

    function: Callable[[Array, Array], Array]
    targets: Array

    def __call__(self, predictions: Array) -> Array:
        return jnp.mean(self.function(predictions, self.targets))

    def curvatures(self, predictions: Array) -> Array:
        """The diagonal of the Hessian, with zeros where it is negative or undefined."""
        _, second = jax.jvp(jax.grad(self), (predictions,), (jnp.ones_like(predictions),))
        return jnp.maximum(finite_part(second), 0)

    @property
    def is_quadratic(self) -> bool:
        return self.function is _squared

    @property
    def is_built_in(self) -> bool:
        """Both built-in losses are convex, and have their largest curvature at a prediction of zero."""
        return self.function is _squared or self.function is _logistic


def one_per_sample(targets: Any, samples: int, name: str) -> Array:
    array = checks.real_array(targets, name, (1, 2))
    if array.shape not in ((samples,), (samples, 1)):
        raise ValueError(
            f"{name} must hold one value for each of {samples} rows, but has shape {array.shape}"
        )
    with jax.ensure_compile_time_eval():
        return array.reshape(samples)


def _signs(labels: Array, name: str) -> Array:
    """±1 from labels 0/1 or ±1. Any other traced label becomes NaN, which fails the run."""
    known = checks.concrete(labels)
    if known is not None:
        found = set(np.unique(known[np.isfinite(known)]).tolist())
        if not (found <= {0, 1} or found <= {-1, 1}):
            raise ValueError(f"{name} must be 0/1, ±1 or boolean, but include {sorted(found)[:5]}")
    return jnp.where(
        (labels == 0) & ~jnp.any(labels == -1), -1, jnp.where(jnp.abs(labels) == 1, labels, jnp.nan)
    )


def make_loss(loss: Any, targets: Any, samples: int, name: str) -> Loss:
    """The loss called "squared" or "logistic", or the user's elementwise function."""
    values = one_per_sample(targets, samples, name)
    if callable(loss):
        return Loss(loss, values)
    if loss == "squared":
        return Loss(_squared, values)
    if loss == "logistic":
        return Loss(_logistic, _signs(values, name))
    raise ValueError(
        f'loss must be "squared", "logistic" or a function loss(predictions, targets), not {loss!r}'
    )
