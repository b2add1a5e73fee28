"""Many small problems at once, under `jit` and `vmap`. Every lane must meet the goal."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from harness.methods import Ours
from harness.problem import BallReferee, Problem, Reference
from peers.first_order import jaxopt_batch

import rsfw_jax as rsfw

ROWS_A_VARIABLE = 4
LOGISTIC_RADIUS = 1.0
REFERENCE_STEPS = 300


def _batched(fun, x0, radius, lanes, shared=(), **options):
    def solve(lane, shared, steps):
        return rsfw.minimize(fun, x0, rsfw.Ball(radius), args=(*lane, *shared), max_steps=steps, **options)

    return functools.partial(jax.jit(jax.vmap(solve, (0, None, None))), lanes, shared)


def _projected_gradient(referee, shape, step):
    x = np.zeros(shape)
    for _ in range(REFERENCE_STEPS):
        x -= step * referee.value_and_gradient(x)[1]
        x *= referee.radius / np.maximum(np.linalg.norm(x, axis=-1, keepdims=True), referee.radius)
    return x


def logistic_loss(x, design, labels):
    return jnp.mean(jax.nn.softplus(-labels * (design @ x)))


def logistic_data(count, size, dtype):
    """Gaussian designs, with noisy labels from weights of length about 2: outside the ball."""
    generator, rows = np.random.default_rng(0), ROWS_A_VARIABLE * size
    designs = generator.normal(size=(count, rows, size)).astype(dtype)
    scores = designs @ generator.normal(size=(count, size, 1)) * 2 / np.sqrt(size)
    return designs, np.sign(scores[..., 0] + generator.logistic(size=(count, rows))).astype(dtype)


def logistic_referee(designs, labels):
    signed = labels[..., None] * np.asarray(designs, float)

    def value_and_gradient(x):
        margins = (signed @ x[..., None])[..., 0]
        slopes = -scipy.special.expit(-margins) / margins.shape[-1]
        return np.logaddexp(0, -margins).mean(-1), (slopes[:, None] @ signed)[:, 0]

    return BallReferee(value_and_gradient, designs.shape[::2], LOGISTIC_RADIUS)


def logistic_batch(count, size, dtype, shrink):
    count = max(count // shrink, 2)
    data = logistic_data(count, size, dtype)
    referee, lanes, x0 = logistic_referee(*data), tuple(map(jnp.asarray, data)), jnp.zeros(size, dtype)
    return Problem(
        referee,
        # The loss's curvature is at most about (1 + ½)²/4, so a step of 2 is stable.
        lambda: referee.reference(_projected_gradient(referee, (count, size), 2.0)),
        [Ours("rsfw", _batched(logistic_loss, x0, LOGISTIC_RADIUS, lanes))],
        lambda _: jaxopt_batch(logistic_loss, x0, LOGISTIC_RADIUS, lanes),
    )


def _log_chance(change, image, label, first, second):
    return jax.nn.log_softmax(jnp.tanh((image + change) @ first) @ second) @ label


def adversarial(dtype, shrink, radius=1.0):
    """Perturbations that make a random 784-64-10 tanh network least sure of its own predictions.

    This is not convex. The peers are our other settings, and the error is against projected gradient's value.
    """
    count, size, width, classes, generator = 64 // shrink, 784, 64, 10, np.random.default_rng(0)
    images, first, second = (
        (scale * generator.normal(size=shape)).astype(dtype).astype(float)
        for shape, scale in (
            ((count, size), 1),
            ((size, width), size**-0.5),
            ((width, classes), 3 * width**-0.5),
        )
    )
    labels = np.eye(classes)[np.argmax(np.tanh(images @ first) @ second, axis=1)]

    def value_and_gradient(changes):
        units = np.tanh((images + changes) @ first)
        logs = scipy.special.log_softmax(units @ second, axis=1)
        return np.vecdot(logs, labels), ((labels - np.exp(logs)) @ second.T * (1 - units**2)) @ first.T

    referee = BallReferee(value_and_gradient, (count, size), radius)
    arrays = [jnp.asarray(array, dtype) for array in (images, labels, first, second)]
    solver = functools.partial(_batched, _log_chance, jnp.zeros(size, dtype), radius, arrays[:2], arrays[2:])
    settings = {
        "Full()": {"sections": rsfw.Full()},
        "Full() with LineSearch()": {"sections": rsfw.Full(), "step": rsfw.LineSearch()},
        "Guided() with LineSearch()": {"sections": rsfw.Guided(), "step": rsfw.LineSearch()},
    }
    return Problem(
        referee,
        lambda: Reference(referee(_projected_gradient(referee, (count, size), 0.5))[0], np.nan),
        [Ours("rsfw", solver())],
        lambda _: [Ours(name, solver(**options)) for name, options in settings.items()],
        local=True,
    )


PROBLEMS = {
    "vmap n=8": functools.partial(logistic_batch, 2000, 8),
    "vmap n=32": functools.partial(logistic_batch, 500, 32),
    "vmap n=200": functools.partial(logistic_batch, 50, 200),
    "adversarial": adversarial,
}
