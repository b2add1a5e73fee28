"""Convex quadratics known by their products: a Laplacian, a deblurring, and a natural-gradient step."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.sparse
from harness.methods import Ours, jitted
from harness.problem import RTOL, Problem
from jax.flatten_util import ravel_pytree
from peers.least_squares import lsqr_peer
from peers.products import from_jax, quickest, sparse_product
from peers.trust_region import krylov_peers

import rsfw_jax as rsfw
from problems.quadratic import convex_reference, quadratic_referee


def laplacian(dtype, shrink):
    """The five-point stencil on a 300 × 300 grid. It stands for any sparse H, so no peer uses its DST."""
    side, radius = 300 // shrink, 3000.0 / shrink**2
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=(-1, 0, 1), shape=(side, side))
    hessian = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))
    linear = np.random.default_rng(0).normal(size=side**2).astype(dtype).astype(float)
    referee = quadratic_referee(hessian.__matmul__, linear, radius)
    objective = rsfw.Quadratic(hessian.astype(dtype), linear.astype(dtype))
    return Problem(
        referee,
        lambda: convex_reference(referee, hessian.__matmul__, linear),
        [Ours("rsfw", jitted(objective, jnp.zeros(side**2, dtype), rsfw.Ball(radius)))],
        lambda _: krylov_peers(sparse_product(hessian), linear, radius),
    )


def _blur(x, transfer, fft=jnp.fft):
    shape = (len(transfer),) * 2
    return fft.irfft2(transfer * fft.rfft2(x.reshape(shape)), shape).ravel()


def _misfit(x, transfer, live, observed):
    return jnp.sum((live * _blur(x, transfer) - observed) ** 2) / 2


def deblurring(dtype, shrink):
    """Discs under a Gaussian blur of two pixels, with 1% noise, in the ball of the true image's norm.

    A tenth of the sensor's pixels are dead. Otherwise one FFT would diagonalise the problem.
    """
    side, generator = 128 // shrink, np.random.default_rng(0)
    rows, columns = np.mgrid[:side, :side] / side
    discs = generator.uniform((0, 0, 0.03, 0.2), (1, 1, 0.2, 1), (12, 4))
    image = sum(shade * (np.hypot(rows - y, columns - x) < size) for y, x, size, shade in discs).ravel()
    frequencies = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    transfer = np.exp(-2 * (2 * np.pi * frequencies) ** 2).astype(dtype)
    live = (generator.random(side**2) > 0.1).astype(dtype)
    blur = functools.partial(_blur, transfer=transfer.astype(float), fft=scipy.fft)
    observed = (live * (blur(image) + 0.01 * generator.normal(size=side**2))).astype(dtype)
    linear, radius = -blur(observed.astype(float)), float(np.linalg.norm(image))
    data = tuple(map(jnp.asarray, (transfer, live, observed)))

    def product(x):
        return blur(live * blur(x))

    def jax_product(x):
        return _blur(data[1] * _blur(x, data[0]), data[0])

    def peers(reference):
        best_product = quickest([product, from_jax(jax_product)], lambda function: function(linear))
        best_blur = quickest([blur, from_jax(_blur, data[0])], lambda function: function(linear))
        operator = (lambda x: live * best_blur(x)), (lambda residual: best_blur(live * residual))
        return [
            *krylov_peers(best_product, linear, radius),
            lsqr_peer(*operator, side**2, observed, radius, reference.multiplier),
        ]

    referee = quadratic_referee(product, linear, radius, np.sum(observed.astype(float) ** 2) / 2)
    x0, ball = jnp.zeros(side**2, dtype), rsfw.Ball(radius)
    ours = [
        Ours("rsfw", jitted(rsfw.Quadratic(jax_product, linear.astype(dtype)), x0, ball)),
        Ours("rsfw plain function", jitted(_misfit, x0, ball, *data)),
        # By default a run goes on to a gap that is small beside f itself, 4,000 times below the peers' goal.
        Ours("rsfw plain function, rtol=1e-6", jitted(_misfit, x0, ball, *data, rtol=RTOL)),
    ]
    return Problem(referee, lambda: convex_reference(referee, product, linear), ours, peers)


@functools.cache
def _fisher_system(dtype, shrink, damping=1e-3):
    """A tanh network's damped Fisher product, with the forward pass stored, and its gradient."""
    widths, count, generator = (32, 64 // shrink, 64 // shrink, 10), 256 // shrink, np.random.default_rng(0)

    def normal(*shape, scale=1.0):  # The same numbers in either dtype.
        return jnp.asarray((scale * generator.normal(size=shape)).astype(np.float32), dtype)

    layers = [(normal(a, b, scale=a**-0.5), normal(b, scale=0.1)) for a, b in itertools.pairwise(widths)]
    inputs, labels = normal(count, widths[0]), generator.integers(widths[-1], size=count)
    parameters, unravel = ravel_pytree(layers)

    def network(flat):
        *hidden, (weights, bias) = unravel(flat)
        units = functools.reduce(lambda units, layer: jnp.tanh(units @ layer[0] + layer[1]), hidden, inputs)
        return units @ weights + bias

    logits, push = jax.linearize(network, parameters)
    pull, chances = jax.vjp(network, parameters)[1], jax.nn.softmax(logits)

    def product(vector):
        weighted = chances * push(vector)
        return pull((weighted - chances * weighted.sum(1, keepdims=True)) / count)[0] + damping * vector

    return product, pull((chances - jax.nn.one_hot(labels, widths[-1], dtype=dtype)) / count)[0]


def fisher_step(radius, dtype, shrink):
    exact_product, linear = _fisher_system(np.float64, shrink)
    product, linear = from_jax(exact_product), np.array(linear)
    referee = quadratic_referee(product, linear, radius)
    objective = rsfw.Quadratic(*_fisher_system(dtype, shrink))
    return Problem(
        referee,
        lambda: convex_reference(referee, product, linear),
        [Ours("rsfw", jitted(objective, jnp.zeros(len(linear), dtype), rsfw.Ball(radius)))],
        lambda _: krylov_peers(product, linear, radius),
    )


PROBLEMS = {
    "Laplacian": laplacian,
    "deblurring": deblurring,
    "Fisher step R=1": functools.partial(fisher_step, 1.0),
    "Fisher step R=10": functools.partial(fisher_step, 10.0),
}
