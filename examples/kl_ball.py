"""The worst case of a mean loss over the distributions within a KL divergence of a nominal one.

The distribution also has to keep the nominal mean, so no closed form applies.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

import rsfw_jax as rsfw


def scenarios(count=400):
    """Returns of an asset, their nominal probabilities, and the loss of a seller of options on it."""
    outcomes = np.linspace(-4, 4, count)
    nominal = np.exp(-(outcomes**2) / 2)
    return outcomes, nominal / nominal.sum(), np.maximum(outcomes - 1, 0) + 2 * np.maximum(-outcomes - 1.5, 0)


@jax.jit
def worst_case(outcomes, nominal, losses, divergence):
    region = rsfw.Intersection(
        rsfw.SublevelSet(lambda p: jnp.sum(xlogy(p, p / nominal)), divergence),
        rsfw.Bounds(0.0, 1.0),
        rsfw.LinearEquality(
            jnp.stack([jnp.ones_like(outcomes), outcomes]), jnp.array([1, nominal @ outcomes])
        ),
    )
    return rsfw.minimize(lambda p: -losses @ p, nominal, region)


def main():
    data, divergences = scenarios(), np.array([0.02, 0.1, 0.5])
    solutions = jax.vmap(worst_case, (None, None, None, 0))(*data, divergences)
    print(solutions.status)
    return data, divergences, solutions


def draw(data, divergences, solutions):
    import matplotlib.pyplot as plt

    outcomes, nominal, losses = data
    figure, panel = plt.subplots(figsize=(7, 3.2), layout="constrained")
    panel.plot(outcomes, nominal, "k", label=f"nominal: mean loss {losses @ nominal:.2f}")
    for divergence, worst, value in zip(divergences, solutions.x, solutions.value, strict=True):
        panel.plot(outcomes, worst, label=f"KL ≤ {divergence}: {-value:.2f}")
    panel.set(xlabel="return", ylabel="probability", title="The worst distributions with the nominal mean")
    panel.legend()
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw(*main()).savefig("kl_ball.png", dpi=90)
