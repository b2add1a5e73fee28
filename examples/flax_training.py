"""Train a Flax network on handwritten digits with each layer in a ball, beside Adam with projection.

RSFW runs with its defaults. Adam's learning rate, under a cosine decay, is chosen on validation rows.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits

import rsfw_jax as rsfw

STEPS, BATCH = 1500, 32
LEARNING_RATES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)


class Network(nnx.Module):
    def __init__(self, rngs):
        self.hidden, self.output = nnx.Linear(64, 32, rngs=rngs), nnx.Linear(32, 10, rngs=rngs)

    def __call__(self, images):
        return self.output(nnx.relu(self.hidden(images)))


def load_split():
    """1,000 training, 300 validation and 497 test rows, each as (images, digits)."""
    images, digits = load_digits(return_X_y=True)
    parts = np.split(np.random.default_rng(0).permutation(len(digits)), [1000, 1300])
    return [(images[rows].astype(np.float32) / 16, digits[rows]) for rows in parts]


def frank_wolfe(radii, _learning_rate):
    """One set for each layer, which holds that layer's kernel and bias."""
    return rsfw.optimizer(rsfw.Product({layer: rsfw.Ball(radius) for layer, radius in radii.items()}))


def projected_adam(radii, learning_rate):
    def project(updates, params):
        moved = optax.apply_updates(params, updates)
        inside = {layer: optax.projections.projection_l2_ball(moved[layer], radii[layer]) for layer in radii}
        return optax.tree.sub(inside, params)

    return optax.chain(
        optax.adam(optax.cosine_decay_schedule(learning_rate, STEPS)), optax.stateless(project)
    )


@functools.partial(jax.jit, static_argnums=0)
def train(method, radii, learning_rate, params, key, split):
    """The trained parameters, and their accuracy on the training, validation and test rows."""
    graph = nnx.graphdef(nnx.eval_shape(lambda: Network(nnx.Rngs(0))))
    transform, (images, digits) = method(radii, learning_rate), split[0]

    def loss(params, rows):
        logits = nnx.merge(graph, params)(images[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, digits[rows]).mean()

    def step(carry, rows):
        params, state = carry
        updates, state = transform.update(jax.grad(loss)(params, rows), state, params)
        return (optax.apply_updates(params, updates), state), None

    batches = jax.random.randint(key, (STEPS, BATCH), 0, len(digits), jnp.int32)
    (params, _), _ = jax.lax.scan(step, (params, transform.init(params)), batches)
    model = nnx.merge(graph, params)
    return params, jnp.stack([jnp.mean(model(images).argmax(axis=1) == digits) for images, digits in split])


def main(radius=10.0, seeds=1):
    split, radii = load_split(), {"hidden": np.float32(radius), "output": np.float32(radius)}
    starts = [nnx.to_pure_dict(nnx.state(Network(nnx.Rngs(seed)))) for seed in range(seeds)]

    def runs(method, rate):
        found = [
            train(method, radii, rate, starts[seed], jax.random.key(seed), split) for seed in range(seeds)
        ]
        return found[0][0], np.array([accuracies for _, accuracies in found])

    adam = {rate: runs(projected_adam, rate) for rate in LEARNING_RATES}
    rate = max(adam, key=lambda rate: adam[rate][1][:, 1].mean())
    results = {"RSFW": runs(frank_wolfe, None), "Adam": adam[rate]}
    print(f"radius {radius:g}, seeds {seeds}, Adam's learning rate {rate}")
    for name, (_, accuracies) in results.items():
        print(f"  {name}: test accuracy {accuracies[:, 2].mean():.3f} ± {accuracies[:, 2].std():.3f}")
    return {name: (params, accuracies[:, 2].mean()) for name, (params, accuracies) in results.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--radius", type=float, nargs="+", default=[10.0])
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    for radius in arguments.radius:
        main(radius, arguments.seeds)
