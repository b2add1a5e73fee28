"""Tune a ball's radius by gradient descent on the validation loss, through the solver."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer

import rsfw_jax as rsfw


def load_split(num_train=200):
    """Training and validation rows, each as (standardised inputs, labels)."""
    inputs, labels = load_breast_cancer(return_X_y=True)
    train, valid = np.split(np.random.default_rng(0).permutation(len(labels)), [num_train])
    inputs = (inputs - inputs[train].mean(axis=0)) / inputs[train].std(axis=0)
    return (inputs[train], labels[train]), (inputs[valid], labels[valid])


@jax.jit
@jax.value_and_grad
def validation_loss(log_radius, train, valid):
    start = jnp.zeros(train[0].shape[1])
    solution = rsfw.minimize(rsfw.LinearModel(*train, "logistic"), start, rsfw.Ball(jnp.exp(log_radius)))
    return rsfw.LinearModel(*valid, "logistic")(solution.x)


def main(steps=40):
    train, valid = load_split()
    descent, log_radius = optax.sgd(4.0), np.log(0.5)
    state, course = descent.init(log_radius), []
    for step in range(steps + 1):
        loss, slope = validation_loss(log_radius, train, valid)
        course.append((float(np.exp(log_radius)), float(loss)))
        if step % 10 == 0:
            print(f"step {step:2}: radius {np.exp(log_radius):.3f}, validation loss {loss:.4f}")
        update, state = descent.update(slope, state)
        log_radius = log_radius + update
    return course


if __name__ == "__main__":
    main()
