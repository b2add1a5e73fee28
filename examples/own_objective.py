"""An objective of your own that is as fast as a built-in one: logistic regression through its scores."""

import jax
import jax.numpy as jnp

import rsfw_jax as rsfw
from rsfw_jax import extend


class Logistic(extend.StructuredObjective):
    design: jax.Array
    signs: jax.Array
    is_convex = True

    def image(self, rows):
        """The scores. The solver keeps them with every point and row."""
        return extend.times_transpose(rows.dense, self.design)

    def adjoint(self, weights, like):
        """Optional: autodiff finds the same product, but runs it on one core of a CPU."""
        return extend.times(weights, self.design)

    def value(self, x, image):
        return jnp.mean(jax.nn.softplus(-self.signs * image))

    def hessian_as_gram(self, point):
        """Optional: the Hessian is Aᵀ·diag(w)·A + ridge·I, from which the solver makes preconditioners."""
        chances = jax.nn.sigmoid(point.objective_image)
        return self.design, chances * (1 - chances) / len(chances), 0.0


def main():
    design = jax.random.normal(jax.random.key(0), (200, 8))
    objective = Logistic(design, jnp.sign(design[:, 0] + design[:, 1] ** 3))
    rsfw.testing.check_objective(objective, jnp.full(8, 0.1))
    solution = rsfw.minimize(objective, jnp.zeros(8), rsfw.Ball(1.0))
    print(solution.status, solution.value)
    return objective, solution


if __name__ == "__main__":
    main()
