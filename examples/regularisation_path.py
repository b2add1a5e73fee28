"""A regularisation path: least squares at twelve settings and four seeds each, as one program.

The first six settings widen the ball with no penalty. The last six raise the penalty in a wide ball.
"""

import jax
import jax.numpy as jnp
import numpy as np

import rsfw_jax as rsfw


def main():
    generator = np.random.default_rng(0)
    design = generator.normal(size=(200, 30))
    targets = design @ generator.normal(size=30) / 4 + generator.normal(size=200) / 2
    radii = np.concatenate([np.geomspace(0.05, 2.0, 6), np.full(6, 2.0)])
    penalties = np.concatenate([np.zeros(6), np.geomspace(0.03, 10.0, 6)])

    def solve(radius, l2):
        objective = rsfw.LinearModel(design, targets, "squared", l2)
        return rsfw.sweep(objective, jnp.zeros(30), rsfw.Ball(radius), seeds=4)

    runs = jax.vmap(solve)(radii, penalties)

    print("radius     l2     ‖x‖    value  multiplier  steps")
    columns = (jnp.linalg.norm(runs.x, axis=-1), runs.value, runs.multiplier, runs.num_steps)
    for row in zip(radii, penalties, *(column.mean(axis=1) for column in columns), strict=True):
        print("{:6.2f} {:6.2f} {:7.3f} {:8.4f} {:11.4f} {:6.1f}".format(*row))
    print(runs.status)
    return design, targets, radii, penalties, runs


def draw(_design, _targets, radii, penalties, runs):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    left.semilogx(radii[:6], runs.x[:6, 0], ".-", linewidth=0.8)
    left.set(xlabel="radius", ylabel="coefficient", title="A wider ball")
    right.semilogx(penalties[6:], runs.x[6:, 0], ".-", linewidth=0.8)
    right.set(xlabel="penalty", title="A stronger penalty")
    return figure


if __name__ == "__main__":
    draw(*main()).savefig("regularisation_path.png", dpi=90)
