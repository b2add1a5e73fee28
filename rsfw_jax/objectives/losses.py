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


def _multinomial(scores: Array, labels: Array) -> Array:
    """`scores` has a row for each class. A label that names none of them gives NaN, which fails the run."""
    is_own = jnp.arange(len(scores), dtype=labels.dtype)[:, None] == labels
    own = jnp.sum(jnp.where(is_own, scores, 0), axis=0)
    top = jax.lax.stop_gradient(jnp.max(scores, axis=0))
    is_known = (labels == jnp.round(labels)) & (labels >= 0) & (labels < len(scores))
    return jnp.where(is_known, top - own, jnp.nan) + jnp.log(jnp.sum(jnp.exp(scores - top), axis=0))


class Loss(eqx.Module):
    """The mean over samples of `function(predictions, targets)`."""

    function: Callable[[Array, Array], Array]
    targets: Array
    weights: Array | None = None
    """The samples' weights, scaled to a mean of 1."""

    def __call__(self, predictions: Array) -> Array:
        return jnp.mean(self.weighted(self.function(predictions, self.targets)))

    def weighted(self, values: Array) -> Array:
        return values if self.weights is None else self.weights * values

    def curvatures(self, predictions: Array) -> Array:
        """The diagonal of the Hessian, with zeros where it is negative or undefined."""
        if self.has_classes:
            chances = jax.nn.softmax(predictions, axis=0)
            second = self.weighted(chances * (1 - chances)) / len(self.targets)
        else:
            _, second = jax.jvp(jax.grad(self), (predictions,), (jnp.ones_like(predictions),))
        return jnp.maximum(finite_part(second), 0)

    @property
    def is_quadratic(self) -> bool:
        return self.function is _squared

    @property
    def has_classes(self) -> bool:
        """Whether predictions have a row for each class. Otherwise the function is elementwise."""
        return self.function is _multinomial

    @property
    def is_built_in(self) -> bool:
        """The built-in losses are convex."""
        return self.is_stiffest_at_zero or self.has_classes

    @property
    def is_stiffest_at_zero(self) -> bool:
        return self.function is _squared or self.function is _logistic


def one_per_sample(targets: Any, samples: int | None, name: str) -> Array:
    """A vector, from a vector or a column. `samples` is None if any number will do."""
    array = checks.real_array(targets, name, (1, 2))
    samples = len(array) if samples is None else samples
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


def require_classes(labels: Array, count: float, name: str) -> None:
    known = checks.concrete(labels)
    if known is not None and len(
        wrong := known[~((known == np.round(known)) & (known >= 0) & (known < count))]
    ):
        span = "0, 1, 2, ..." if count == np.inf else f"0 to {count - 1}, one for each column of x0,"
        raise ValueError(f"{name} must be the classes {span} but include {wrong[0]}")


def _relative_weights(weights: Any, samples: int) -> Array:
    """The weights scaled to a mean of 1. Invalid weights raise an error, or become NaN if they are traced."""
    values = one_per_sample(weights, samples, "weights")
    known = checks.concrete(values)
    if known is not None and not (np.all(np.isfinite(known) & (known >= 0)) and np.any(known > 0)):
        raise ValueError(
            f"weights must be finite, not negative and not all zero, but span {known.min()} to {known.max()}"
        )
    values = values.astype(jnp.result_type(values.dtype, jnp.float32))
    values = jnp.where(values >= 0, values, jnp.nan) / jax.lax.stop_gradient(jnp.max(values))
    return values / jnp.mean(values)


def make_loss(loss: Any, targets: Any, samples: int, name: str, weights: Any = None) -> Loss:
    """The built-in loss of that name, or the user's elementwise function."""
    values = one_per_sample(targets, samples, name)
    weights = None if weights is None else _relative_weights(weights, samples)
    if callable(loss):
        return Loss(loss, values, weights)
    if loss == "squared":
        return Loss(_squared, values, weights)
    if loss == "logistic":
        return Loss(_logistic, _signs(values, name), weights)
    if loss == "multinomial":
        require_classes(values, np.inf, name)
        return Loss(_multinomial, values, weights)
    raise ValueError(
        'loss must be "squared", "logistic", "multinomial" or a function loss(predictions, targets), '
        f"not {loss!r}"
    )
