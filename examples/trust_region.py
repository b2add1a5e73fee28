"""The solver as the inner step of two optimisers: trust-region Newton, and natural gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import rsfw_jax as rsfw

STEPS, DAMPING = 25, 0.1


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def trust_region_step(carry, _):
    x, radius = carry
    gradient, hessian = jax.linearize(jax.grad(rosenbrock), x)
    step = rsfw.minimize(rsfw.Quadratic(hessian, gradient), jnp.zeros_like(x), rsfw.Ball(radius))
    agreement = (rosenbrock(x + step.x) - rosenbrock(x)) / step.value
    growth = jnp.where(agreement < 0.25, 0.25, jnp.where((agreement > 0.75) & (step.multiplier > 0), 2, 1))
    return (jnp.where(agreement > 0, x + step.x, x), growth * radius), carry


def cross_entropy(weights, images, digits):
    return optax.softmax_cross_entropy_with_integer_labels(images @ weights, digits).mean()


@jax.jit
def natural_gradient(images, digits):
    """The loss before each step of softmax regression, and whether each step was certified."""

    def one_step(weights, divergence):
        # For this model the Fisher matrix is the loss's Hessian.
        gradient, fisher = jax.linearize(lambda w: jax.grad(cross_entropy)(w, images, digits), weights)
        region = rsfw.Ellipsoid(lambda p: fisher(p) + DAMPING * p, jnp.sqrt(2 * divergence), flat=False)
        step = rsfw.minimize(lambda p: jnp.vdot(gradient, p), jnp.zeros_like(weights), region, rtol=1e-2)
        return weights + step.x, (cross_entropy(weights, images, digits), step.success)

    return jax.lax.scan(one_step, jnp.zeros((64, 10)), 0.3 * 0.6 ** jnp.arange(STEPS))[1]


def gradient_descent(images, digits, rate):
    def one_step(weights, _):
        value, gradient = jax.value_and_grad(cross_entropy)(weights, images, digits)
        return weights - rate * gradient, value

    return jax.lax.scan(one_step, jnp.zeros((64, 10)), length=STEPS)[1]


def main():
    start = jnp.array([-1.2, 1.0]), jnp.array(0.5)
    (end, _), (path, radii) = jax.lax.scan(trust_region_step, start, length=STEPS + 5)
    print(f"trust region: ends at {end}")
    data = load_digits(return_X_y=True)
    natural, certified = natural_gradient(*data)
    plain = jax.vmap(gradient_descent, (None, None, 0))(*data, jnp.geomspace(1e-3, 1, 13))
    plain = plain[jnp.argmin(plain[:, -1])]
    print(f"natural gradient: loss {natural[-1]:.3f}, with {certified.sum()} of {STEPS} steps certified")
    print(f"gradient descent: loss {plain[-1]:.3f}")
    return path, radii, natural, plain


def draw(path, radii, natural, plain):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    grid = np.array(np.meshgrid(np.linspace(-1.8, 1.5, 200), np.linspace(-0.7, 1.7, 200)))
    left.contour(*grid, np.log1p(rosenbrock(grid)), 9, colors="0.8", linewidths=0.7)
    for center, radius in zip(path, radii, strict=True):
        left.add_patch(plt.Circle(center, radius, fill=False, color="C1", alpha=0.35))
    left.plot(*path.T, ".-")
    left.set(title="Steps, and their trust regions", aspect=1, xlim=(-1.8, 1.5), ylim=(-0.7, 1.7))
    right.semilogy(natural, ".-", label="natural gradient")
    right.semilogy(plain, ".-", label="gradient descent, best of 13 rates")
    right.set(title="Softmax regression on digits", xlabel="step", ylabel="training loss")
    right.legend(loc="lower left", bbox_to_anchor=(0.3, 0.15))
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw(*main()).savefig("trust_region.png", dpi=90)
