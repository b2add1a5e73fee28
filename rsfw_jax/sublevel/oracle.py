"""An `Oracle` built on a search that brackets the value of the set's support function."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint, last_point_on_ray, pull_along_ray
from ..geometry.oracle import Gradient, Oracle, Request
from ..linalg.lifted import Lifted
from ..linalg.vectors import attainable_accuracy, norm, unit
from ..runtime.causes import Cause
from .support_search import Support

# A point that the search leaves just inside is moved along its ray to the boundary, by at most this factor.
_LONGEST_EXTENSION = 2.0


def searched_oracle(
    constraint: Constraint,
    center: Array,
    search: Callable[[Array, Array, Callable[[Array, Array], Array]], Support],
) -> Oracle:
    """`search(g, warm_start, is_enough)` brackets max −g·(y − centre) until `is_enough(lower, upper)`."""

    def vertex(point: Lifted, gradient: Gradient, warm_start: Array) -> Array:
        accuracy = attainable_accuracy(warm_start)
        found = search(
            unit(gradient.vector), warm_start, lambda lower, upper: upper - lower <= accuracy * lower
        )
        lowest = last_point_on_ray(constraint, center, found.y - center, _LONGEST_EXTENSION)
        return jnp.where(jnp.all(gradient.vector == 0), point.vector, lowest)

    def certificate(point: Lifted, gradient: Gradient, request: Request) -> Array:
        length, uphill = norm(gradient.vector), unit(gradient.vector)
        radial = jnp.sum(uphill * (point.vector - center))
        found = search(
            uphill,
            point.vector,
            lambda lower, upper: request.is_answered(length * (radial + lower), length * (radial + upper)),
        )
        return jnp.where(length == 0, 0, length * jnp.maximum(radial + found.upper, 0))

    return Oracle(
        vertex, certificate, functools.partial(pull_along_ray, constraint, center), Cause.SUBLEVEL_SEARCH
    )
