"""A set of your own that is as fast as a built-in one: Σ wᵢxᵢ² ≤ R², composed from its parts."""

import jax
import jax.numpy as jnp

import rsfw_jax as rsfw
from rsfw_jax import extend


class Energy(extend.Constraint):
    weights: jax.Array
    radius: jax.Array
    is_quadratic = True  # Its Hessian is the metric below, so sections have a closed form.

    def value(self, point):
        return (jnp.sum(self.weights * point.vector**2) - self.radius**2) / 2


class WeightedBall(extend.SmoothSet):
    weights: jax.Array
    radius: jax.Array

    def constraint_functions(self, like):
        return (Energy(self.weights, self.radius),)

    def build_geometry(self, start):
        weights, radius = self.weights, self.radius

        def length(x):
            return jnp.sqrt(jnp.sum(weights * x**2))

        def lmo(g):
            return -radius * g / weights / jnp.maximum(length(g / weights), jnp.finfo(g.dtype).tiny)

        def pull_inside(x):
            return jnp.where(length(x) > radius, radius * x / length(x), x)

        return extend.Geometry(
            constraints=self.constraint_functions(start),
            depths=(radius**2 / 2,),  # −h(0). Given these, the centre is the origin.
            oracle=extend.Oracle.exact(lmo, pull_inside),
            metric=extend.Metric.applying(lambda rows: weights * rows, lambda rows: rows / weights, weights),
        )


def main():
    region = WeightedBall(jnp.linspace(1, 50, 8), jnp.array(1.0))
    rsfw.testing.check_set(region, jnp.zeros(8))
    solution = rsfw.minimize(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(8), region)
    print(solution.status, solution.value)
    return solution


if __name__ == "__main__":
    main()
