"""Two spirals, separated with the exact Gaussian kernel and with random features. Neither is stored."""

import jax.numpy as jnp
import numpy as np

import rsfw_jax as rsfw

BANDWIDTH, RADIUS, FEATURES = 0.25, 30.0, 512


def spirals(count=1000):
    random = np.random.default_rng(0)
    labels, turns = random.choice([-1.0, 1.0], count), random.uniform(0.1, 1, count)
    arms = (labels * turns)[:, None] * np.c_[np.cos(8 * turns), np.sin(8 * turns)]
    return arms + 0.07 * random.normal(size=arms.shape), labels


def with_exact_kernel(points, labels):
    """The solution, and the function that scores new points."""
    objective = rsfw.KernelLogistic(rsfw.GaussianKernel(points, BANDWIDTH), labels, l2=0.0)
    solution = rsfw.minimize(objective, jnp.zeros(len(points)), objective.rkhs_ball(RADIUS))
    return solution, lambda new: objective.predict(solution.x, new)


def with_features(points, labels):
    def features(inputs):  # One key, the default, gives one map for all inputs.
        return rsfw.FourierFeatures(inputs, FEATURES, bandwidth=BANDWIDTH)

    model = rsfw.LinearModel(features(points), labels, "logistic")
    solution = rsfw.minimize(model, jnp.zeros(FEATURES), rsfw.Ball(RADIUS))
    return solution, lambda new: features(new) @ solution.x


def main():
    data = spirals()
    fits = {"exact kernel": with_exact_kernel(*data), f"{FEATURES} random features": with_features(*data)}
    for name, (solution, _) in fits.items():
        print(f"{name}: loss {solution.value:.4f}, gap {solution.gap:.0e}. {solution.status}")
    return *data, fits


def draw(points, labels, fits):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
    grid = np.stack(np.meshgrid(*[np.linspace(-1.2, 1.2, 120)] * 2), axis=-1)
    for panel, (name, (solution, score)) in zip(panels, fits.items(), strict=True):
        scores = score(grid.reshape(-1, 2)).reshape(grid.shape[:2])
        panel.contourf(grid[..., 0], grid[..., 1], np.tanh(scores / 2), 11, cmap="RdBu", alpha=0.4)
        panel.scatter(*points.T, c=labels, s=5, cmap="RdBu")
        panel.set(title=f"{name}: loss {solution.value:.3f}", aspect=1, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    draw(*main()).savefig("kernels.png", dpi=90)
