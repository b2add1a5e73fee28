"""The optax transform beside Adam with a projection: the cost of an update, and the accuracy of networks.

The transform runs with its defaults. Adam's learning rate is chosen on validation rows for each case.
"""

import argparse
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import hardware
from networks import HELD_OUT, TUNING

import rsfw_jax as rsfw

LEARNING_RATES = (0.001, 0.003, 0.01, 0.03)
REPEATS = 15


def projected_adam(project, learning_rate):
    """It gives the new parameters, and so is spared the subtraction that would make updates of them."""
    adam = optax.adam(learning_rate)

    def step(gradient, params, state):
        updates, state = adam.update(gradient, state)
        return project(optax.apply_updates(params, updates)), state

    return adam.init, step


def frank_wolfe(constraint, **options):
    transform = rsfw.optimizer(constraint, **options)

    def step(gradient, params, state):
        updates, state = transform.update(gradient, state, params)
        return optax.apply_updates(params, updates), state

    return transform.init, step


def one_ball(_params, radius):
    return rsfw.Ball(radius), lambda params: optax.projections.projection_l2_ball(params, radius)


def ball_for_each_layer(params, radius):
    """The weights are bounded, and the biases and gains are free."""
    sets = [{name: rsfw.Ball(radius) if name == "w" else None for name in layer} for layer in params]
    return rsfw.Product(sets), lambda params: [
        layer | {"w": optax.projections.projection_l2_ball(layer["w"], radius)} for layer in params
    ]


def cost():
    random = np.random.default_rng(0)

    def layers(count, rows, columns):
        shapes = {"w": (rows, columns), "b": (columns,)}
        return [
            {name: random.standard_normal(shape, np.float32) / 30 for name, shape in shapes.items()}
            for _ in range(count)
        ]

    four, vector = layers(4, 1000, 1000), random.standard_normal(4_000_000, np.float32) / 30
    diagonal = jnp.asarray(random.uniform(0.5, 2, optax.tree.size(four)), jnp.float32)
    cases = {
        "4 layers, one ball": (four, one_ball, {}),
        "4 layers, a ball for each": (four, ball_for_each_layer, {}),
        # Adam keeps its ball: the projection onto an ellipsoid would need an iteration.
        "4 layers, diagonal ellipsoid": (
            four,
            lambda p, r: (rsfw.Ellipsoid(diagonal, r), one_ball(p, r)[1]),
            {},
        ),
        "4 layers, one ball, step=0.01": (four, one_ball, {"step": 0.01}),
        "16 layers, one ball": (layers(16, 500, 500), one_ball, {}),
        "one matrix, one ball": (layers(1, 2000, 2000)[0]["w"], one_ball, {}),
        "one vector, one ball": (vector, one_ball, {}),
    }
    print("4 million parameters on the boundary: milliseconds, and temporaries beside the parameters")
    print(f"{'':32}{'RSFW':>8}{'Adam':>8}{'ratio':>7}{'CPU ratio':>11}{'RSFW':>8}{'Adam':>8}")
    for name, (params, build, options) in cases.items():
        constraint, project = build(params, 20.0)
        gradient = jax.tree.map(
            lambda leaf: jnp.asarray(random.standard_normal(leaf.shape, np.float32) - 30 * leaf), params
        )
        runs, memory = [], []
        for init, step in (frank_wolfe(constraint, **options), projected_adam(project, 1e-3)):
            own = jax.tree.map(jnp.array, params)
            state = init(own)
            program = jax.jit(step, donate_argnums=(1, 2)).lower(gradient, own, state).compile()
            memory.append(program.memory_analysis().temp_size_in_bytes / (4 * optax.tree.size(params)))
            runs.append([program, own, state])
        times = np.zeros((REPEATS, 2, 2))
        for repeat, method in np.ndindex(REPEATS, 2):
            (program, own, state), start = runs[method], (time.perf_counter(), time.process_time())
            runs[method][1:] = jax.block_until_ready(program(gradient, own, state))
            times[repeat, method] = np.subtract((time.perf_counter(), time.process_time()), start)
        wall, processor = 1e3 * np.median(times, axis=0).T
        print(
            f"{name:32}{wall[0]:8.1f}{wall[1]:8.1f}{wall[0] / wall[1]:7.1f}"
            f"{processor[0] / processor[1]:11.1f}{memory[0]:8.1f}{memory[1]:8.1f}",
            flush=True,
        )


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def train(task, build, is_adam, radius, rate, decays, params, data, batches):
    """The accuracy on the validation and on the test rows."""
    (constraint, project), (inputs, classes) = build(params, radius), data[0]
    cosine = optax.cosine_decay_schedule(1.0, task.steps, 1 - decays)
    init, step = projected_adam(project, lambda k: rate * cosine(k)) if is_adam else frank_wolfe(constraint)

    def loss(params, rows):
        logits = task.apply(params, inputs[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, classes[rows]).mean()

    def one(carry, rows):
        params, state = carry
        return step(jax.grad(loss)(params, rows), params, state), None

    (params, _), _ = jax.lax.scan(one, (params, init(params)), batches)
    return jnp.stack([jnp.mean(task.apply(params, x).argmax(axis=1) == y) for x, y in data[1:]])


def accuracy(tasks, radii, seeds, build):
    def runs(task, radius, is_adam, rate=0.0, decays=0.0):
        found, data = [], task.load()
        for seed in range(seeds):
            random = np.random.default_rng(seed)
            params = task.init(random)
            batches = random.integers(0, len(data[0][1]), (task.steps, task.batch), np.int32)
            found.append(train(task, build, is_adam, radius, rate, decays, params, data, batches))
        return 100 * np.array(found)

    def shown(found):
        return f"{found[:, 1].mean():.1f} ± {found[:, 1].std():.1f}"

    print(f"test accuracy in percent over {seeds} seeds: RSFW, constant Adam, Adam with cosine decay")
    for name, task in tasks.items():
        for radius in radii:
            cells = [shown(runs(task, radius, False))]
            for decays in (0.0, 1.0):
                adam = {rate: runs(task, radius, True, rate, decays) for rate in LEARNING_RATES}
                best = max(adam, key=lambda rate, adam=adam: adam[rate][:, 0].mean())
                cells.append(f"{shown(adam[best])} ({best})")
            print(f"| {name} | {radius:g} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["cost", "accuracy"])
    parser.add_argument("--radius", type=float, nargs="+", default=[30.0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tuning", action="store_true", help="the tasks on which the defaults were chosen")
    parser.add_argument("--product", action="store_true", help="a ball for each layer's weights")
    arguments = parser.parse_args()
    print(hardware())
    if arguments.measure == "cost":
        cost()
    else:
        chosen = TUNING if arguments.tuning else HELD_OUT
        accuracy(
            chosen, arguments.radius, arguments.seeds, ball_for_each_layer if arguments.product else one_ball
        )
