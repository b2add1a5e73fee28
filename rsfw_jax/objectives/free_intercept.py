"""A built-in loss at its best intercept, which is found from the predictions alone.

The result is again smooth and convex, so a free intercept needs no part in the solver or its certificate. At
the best intercept the loss's derivatives add up to zero, and so are feasible for the Fenchel dual.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.margins import NORM_ROUNDINGS
from ..linalg.orthonormal import whitener
from ..linalg.vectors import divide, eps, norm
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import select
from .losses import Loss

# A step with entries up to this size changes no difference of scores by more than 1. The curvature of a
# logistic loss then grows by at most a factor e, so a Newton step is sure to lower the loss.
_SAFE_STEP = 0.5
# The trust radius grows or shrinks by _RADIUS_FACTOR. Scores of 1e30 would take fifty of the _MOST_STEPS.
_RADIUS_FACTOR, _MOST_STEPS = 4, 200


def _shifted(loss: Loss, predictions: Array, intercept: Array) -> Array:
    return loss(predictions + (intercept[:, None] if loss.has_classes else intercept))


def _slopes(loss: Loss, predictions: Array, intercept: Array) -> Array:
    return jax.grad(_shifted, 2)(loss, predictions, intercept)


def _has_weight(loss: Loss, predictions: Array) -> Array:
    """For each class, whether a row with some weight belongs to it. Binary classes are −1 and 1."""
    classes = jnp.arange(len(predictions)) if loss.has_classes else jnp.array([-1, 1])
    is_member = classes.astype(predictions.dtype)[:, None] == loss.targets[None]
    return jnp.any(loss.weighted(is_member.astype(predictions.dtype)) > 0, axis=1)


def _centred(loss: Loss, predictions: Array, intercept: Array) -> Array:
    """The intercept less its mean over the classes, since a multinomial loss ignores a common shift."""
    if not loss.has_classes:
        return intercept
    return intercept - jnp.mean(intercept, where=_has_weight(loss, predictions))


def _start(loss: Loss, predictions: Array) -> Array:
    """The first guess. A class without weight has no best intercept; its probability is set to underflow."""
    mean, has_weight = (
        jnp.mean(loss.weighted(predictions), axis=-1, keepdims=True),
        _has_weight(loss, predictions),
    )
    far = 2 * jnp.max(jnp.abs(predictions - mean)) - 2 * math.log(jnp.finfo(predictions.dtype).tiny)
    lowered = jnp.where(has_weight, 0, -far)
    return _centred(loss, predictions, -mean.reshape(-1)) + (
        lowered if loss.has_classes else jnp.diff(lowered)
    )


def _solver(loss: Loss, predictions: Array, intercept: Array, damping: Array | float = 0.0) -> Any:
    """Multiplication by the inverse of the intercept's Hessian plus `damping`."""
    if not loss.has_classes:
        inverse = divide(1.0, jnp.sum(loss.curvatures(predictions + intercept)) + damping)
        return lambda vector: inverse * vector
    scores = predictions + intercept[:, None]
    chances, diagonal = jax.nn.softmax(scores, axis=0), jnp.sum(loss.curvatures(scores), axis=1)
    coupling = loss.weighted(chances) @ chances.T / chances.shape[1]
    hessian = jnp.where(jnp.eye(len(chances), dtype=bool), diagonal + damping, -coupling)
    # The rank-one term removes the null space (a common shift), without swamping a class of low curvature.
    root = whitener(hessian + jnp.outer(diagonal, divide(diagonal, jnp.sum(diagonal))))
    return lambda vector: _centred(loss, predictions, (root @ vector) @ root)


class _Search(NamedTuple):
    intercept: Array
    value: Array
    step: Array
    radius: Array
    done: Array
    steps: Array


def _searched(loss: Loss, predictions: Array, start: Array) -> Array:
    """The best intercept, by Newton's method with Levenberg's damping. NaN if that does not converge."""

    def iterate(state: _Search) -> _Search:
        trial = state.intercept + state.step
        value, slopes = jax.value_and_grad(_shifted, 2)(loss, predictions, trial)
        is_lower = (value < state.value) | (jnp.max(jnp.abs(state.step)) <= _SAFE_STEP)
        radius = state.radius * _RADIUS_FACTOR
        step = -_solver(loss, predictions, trial, norm(slopes) / radius)(slopes)
        # A step of √ε is short enough: it is still taken, and convergence is quadratic.
        is_short = jnp.abs(step) <= eps(step) ** 0.5 + NORM_ROUNDINGS * eps(step) * jnp.abs(trial)
        done = jnp.all(is_short | (jnp.abs(slopes) <= eps(step) * value)) | ~jnp.isfinite(value)
        radius = jnp.minimum(radius, _RADIUS_FACTOR * jnp.maximum(norm(step), 1))
        onwards = _Search(trial, value, step, radius, done, state.steps + 1)
        back = state._replace(
            step=state.step / _RADIUS_FACTOR,
            radius=norm(state.step) / _RADIUS_FACTOR**2,
            steps=state.steps + 1,
        )
        return select(is_lower, onwards, back)

    one = jnp.ones((), start.dtype)
    first = _Search(start, jnp.inf * one, jnp.zeros_like(start), one, jnp.bool(False), jnp.int32(0))
    end = jax.lax.while_loop(lambda state: ~state.done & (state.steps < _MOST_STEPS), iterate, first)
    return jnp.where(end.done, end.intercept + end.step, jnp.nan)


@eqx.filter_custom_jvp
@exact_arithmetic
def best_intercept(loss: Loss, predictions: Array) -> Array:
    """The intercept that minimises the loss: a vector with one entry, or with one for each class."""
    if loss.is_quadratic:
        return jnp.mean(loss.weighted(loss.targets - predictions), keepdims=True)
    return _searched(loss, predictions, _start(loss, predictions))


@best_intercept.def_jvp
@exact_arithmetic
def _best_intercept_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    intercept = best_intercept(*primals)
    _, change = eqx.filter_jvp(lambda loss, scores: _slopes(loss, scores, intercept), primals, tangents)
    return intercept, -_solver(primals[0], primals[1], intercept)(
        jnp.zeros_like(intercept) if change is None else change
    )


@eqx.filter_custom_jvp
@exact_arithmetic
def at_best_intercept(loss: Loss, predictions: Array) -> Array:
    """The loss at the best intercept. By the envelope theorem its derivative holds the intercept fixed."""
    return _shifted(loss, predictions, best_intercept(loss, predictions))


@at_best_intercept.def_jvp
@exact_arithmetic
def _at_best_intercept_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    intercept = best_intercept(*primals)
    value, change = eqx.filter_jvp(lambda loss, scores: _shifted(loss, scores, intercept), primals, tangents)
    return value, jnp.zeros_like(value) if change is None else change
