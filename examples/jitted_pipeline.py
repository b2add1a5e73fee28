"""Standardise, solve and score in one compiled function, over five folds of the breast-cancer data."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer

import rsfw_jax as rsfw

RADIUS = 3.0


def load_folds(count=5):
    """The inputs, the labels, and for each fold the rows to train on and the rows held out."""
    inputs, labels = load_breast_cancer(return_X_y=True)
    held_out = np.random.default_rng(0).permutation(len(labels))[: len(labels) // count * count]
    held_out = held_out.reshape(count, -1)
    return (
        inputs,
        labels,
        np.stack([np.setdiff1d(np.arange(len(labels)), rows) for rows in held_out]),
        held_out,
    )


@jax.jit
def cross_validate(inputs, labels, train_rows, test_rows):
    def fit_and_score(train, test):
        standard = (inputs - inputs[train].mean(axis=0)) / inputs[train].std(axis=0)
        objective = rsfw.LinearModel(standard[train], labels[train], "logistic")
        solution = rsfw.minimize(objective, jnp.zeros(inputs.shape[1]), rsfw.Ball(RADIUS))
        return solution, jnp.mean((standard[test] @ solution.x > 0) == labels[test])

    return jax.vmap(fit_and_score)(train_rows, test_rows)


def main():
    solutions, accuracies = cross_validate(*load_folds())
    print(solutions.status)
    print(f"held-out accuracy {accuracies.mean():.3f}, largest gap {solutions.gap.max():.1e}")
    return solutions, accuracies


if __name__ == "__main__":
    main()
