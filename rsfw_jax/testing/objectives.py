"""The contract of an objective."""

import collections
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs.closures import derivative_along
from ..inputs.layout import flatten
from ..linalg.lifted import Lifted
from ..linalg.rows import Rows
from ..linalg.vectors import eps, norm
from ..objectives.base import Objective
from ..objectives.function import as_objective
from ..objectives.structured import StructuredObjective
from ..runtime.precision import exact_arithmetic
from .promises import require, require_pairs, tolerance

_ROWS = 3


def check_objective(objective: Objective, point: Any, *, seed: int = 0, rtol: float | None = None) -> None:
    """Check an objective's methods against its values and one another, under `jit`.

    Args:
        objective: An `Objective` or a `StructuredObjective`.
        point: A point of a small size near which it is smooth, in the dtype to be checked.
        seed: Seeds the directions.
        rtol: The relative error allowed. None is 1e-6 in float64 and 2e-3 in float32.

    Raises:
        AssertionError: Naming the first promise that is broken.
    """
    x, layout = flatten(point, "point")
    rtol, conformed = tolerance(rtol, layout.dtype), as_objective(objective, (), layout)
    generator = np.random.default_rng(seed)
    rows, weights = (
        jnp.asarray(generator.normal(size=shape), x.dtype) for shape in [(_ROWS, len(x)), (_ROWS,)]
    )
    pairs, curvatures = jax.jit(exact_arithmetic(functools.partial(_measure, conformed)))(x, rows, weights)
    require_pairs("objective", pairs, rtol)
    lowest, largest = np.linalg.eigvalsh(curvatures[0])[0], np.abs(curvatures).max()
    require("objective", lowest >= -rtol * largest or not conformed.is_convex, "is_convex must be true")
    margin = np.linalg.eigvalsh(curvatures[1] - curvatures[0])[0]
    require("objective", margin >= -rtol * largest, "stiffest_point must have the largest Hessian")


def _measure(objective: StructuredObjective, x: Array, rows: Array, weights: Array) -> tuple[Any, Array]:
    def lift(vectors: Array) -> Lifted:
        return Lifted(vectors, objective.image(Rows(vectors)))

    point, block, gradient_at = lift(x), lift(rows), jax.grad(objective.value_at)
    evaluation, gradient = objective.evaluate(point), gradient_at(x)
    products, image = derivative_along(gradient_at, x, rows), lift(weights @ rows).objective_image
    # This spacing balances a central difference's rounding error against its truncation error.
    spacing = eps(x) ** (1 / 3) * jnp.maximum(norm(x), 1) / norm(rows)
    ahead, behind = (jax.vmap(objective.value_at)(x + sign * spacing[:, None] * rows) for sign in (1, -1))
    hessian = objective.curvature(point, block, block)
    # JAX would sort the keys of a plain dict.
    pairs = collections.OrderedDict(
        {
            "image must treat each row of a block alike": (block, jax.vmap(lift)(rows)),
            "image must be linear": (block.combined(weights).objective_image, image),
            "the values must change as their derivative says": (
                ((ahead - behind) / 2, evaluation.value * eps(x) ** 0.5),
                (spacing * (rows @ gradient), evaluation.value * eps(x) ** 0.5),
            ),
            "evaluate must give the value": (evaluation.value, objective.value_at(x)),
            "gradient, and adjoint, must give the gradient": (
                objective.gradient(evaluation.partials, x),
                gradient,
            ),
            "slopes must be inner products with the gradient": (
                [
                    objective.slopes(block, evaluation.partials),
                    objective.slopes_of_drawn_rows(block, evaluation.partials),
                ],
                [rows @ gradient] * 2,
            ),
            "image_of_combination must be the combination's image": (
                objective.image_of_combination(weights, block),
                image,
            ),
            "hessian_operator must multiply by the Hessian": (
                jax.vmap(objective.hessian_operator(point))(rows),
                products,
            ),
            "curvature must be the compressed Hessian": (hessian, products @ rows.T),
        }
    )
    if objective.is_quadratic:
        pairs["is_quadratic must be true"] = (derivative_along(gradient_at, x + rows[0], rows), products)
    return pairs, jnp.stack([hessian, objective.curvature(objective.stiffest_point(point), block, block)])
