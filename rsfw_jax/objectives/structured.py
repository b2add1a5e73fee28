"""The solver's view of an objective: a cheap function of the variable and of its expensive linear image."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..designs.base import Design, as_design
from ..designs.sampling import NARROW, approximate_gram, factor_of_sampled_gram, sampled_gram_work
from ..inputs import checks
from ..inputs.layout import Layout, flatten
from ..inputs.ranks import KnowsRanks, require_unbatched
from ..linalg.factorisations import cholesky_solve
from ..linalg.gram import LowRank
from ..linalg.lifted import Lifted
from ..linalg.probes import generic_vector
from ..linalg.products import inner, times
from ..linalg.rows import Rows
from ..linalg.vectors import finite_part, unit
from ..runtime.causes import no_fault
from ..runtime.devices.manual_axes import per_device
from ..runtime.devices.placement import accepts_explicit_sharding
from ..runtime.lanes import when
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import cast, zeros_like_result
from ..runtime.work import estimated_work
from .base import Objective
from .estimator import GradientEstimator


class Evaluation(NamedTuple):
    """The value at a point, and whatever the objective needs to give slopes there."""

    value: Array
    partials: Any


class StructuredObjective(Objective, KnowsRanks):
    """f(x) = value(x, image(x)) on flat vectors. Subclass it and define `image` and `value`.

    The solver keeps the image with every point and row, so searches and second-order models cost no pass
    over the data. All else follows by automatic differentiation, and may be overridden for speed.
    `rsfw_jax.testing.check_objective` tests that the methods agree.
    """

    def __check_init__(self) -> None:
        checks.not_overridden(self, ("__call__",), "Objective")

    @abc.abstractmethod
    def value(self, x: Array, image: Any) -> Array:
        """f(x), given its image."""

    def image(self, rows: Rows) -> Any:
        """A linear function of one row or of each row of a block: an array of any shape, or a pytree."""
        return ()

    def adjoint(self, weights: Any, like: Array) -> Array:
        """The transpose of `image` applied to `weights`, as a vector such as `like`."""
        return jax.vjp(lambda x: self.image(Rows(x)), like)[1](weights)[0]

    @property
    def is_convex(self) -> bool:
        """Whether convexity is known, which spares the search for negative curvature."""
        return False

    @property
    def is_quadratic(self) -> bool:
        """Whether the Hessian is constant, so that it need not be taken again."""
        return False

    def curvature_floor(self) -> Array | None:
        """A lower bound of either sign on the Hessian's eigenvalues, everywhere and to rounding.

        It can spare the search for negative curvature, and certify a free part.
        """
        return None

    def conformed_to(self, layout: Layout) -> "StructuredObjective":
        """The objective for a variable of this layout: sizes checked, data cast, and functions traced."""
        layout.require_real(type(self).__name__, "write the objective as a plain function of it")
        return cast(self, layout.dtype)

    def find_fault(self) -> Array:
        """The `Cause`, if a traced setting that no constructor could check is out of range."""
        return no_fault()

    def _rounding_of_answer(self, point: Lifted) -> Array | float:
        """How much f may rise when parts of the answer that the solver does not see are rounded."""
        return 0.0

    def gradient_estimator(self) -> GradientEstimator:
        return GradientEstimator()

    @accepts_explicit_sharding
    def __call__(self, x: Any) -> Array:
        require_unbatched(self)
        vector, layout = flatten(x, "x")
        conformed = self.conformed_to(layout)
        return per_device(exact_arithmetic(type(conformed).value_at), conformed, vector)

    def value_at(self, x: Array) -> Array:
        """f(x) from scratch, differentiable in x and in the data."""
        return self.value(x, self.image(Rows(x)))

    # First order. An objective with partials of its own form overrides these three together.

    def evaluate(self, point: Lifted) -> Evaluation:
        """The partials are the derivatives by x and by the image. None stands for zero."""
        return Evaluation(*jax.value_and_grad(self.value, (0, 1))(point.vector, point.objective_image))

    def gradient(self, partials: Any, like: Array) -> Array:
        by_x, by_image = partials
        if not jax.tree.leaves(by_image):
            return by_x
        return self.adjoint(by_image, like) if by_x is None else by_x + self.adjoint(by_image, like)

    def slopes(self, directions: Lifted, partials: Any) -> Array:
        """⟨∇f, direction⟩ for one direction or a block, from their images."""
        rows = directions.vector.shape[:-1]
        terms = jax.tree.map(
            lambda weights, image: inner(image.reshape(*rows, -1), weights.ravel()),
            partials,
            tuple(None if part is None else own for part, own in zip(partials, directions, strict=False)),
        )
        return functools.reduce(jnp.add, jax.tree.leaves(terms))

    # For sections of random rows. The compiler drops the images that nothing reads, so these methods avoid
    # reading the images of the block.

    def image_with_slopes(self, rows: Rows, partials: Any) -> tuple[Any, Array | None]:
        """The image of a block, and the slopes along its rows if the same pass over the data gives them."""
        return self.image(rows), None

    def slopes_of_drawn_rows(self, block: Lifted, partials: Any) -> Array:
        return inner(block.vector, self.gradient(partials, block.vector[0]))

    def image_of_combination(self, coefficients: Array, block: Lifted) -> Any:
        return self.image(Rows(times(coefficients, block.vector)))

    # Second order.

    def _partials_at(self, x: Array, image: Any) -> Any:
        return self.evaluate(Lifted(x, image)).partials

    def hessian_operator(self, point: Lifted) -> Callable[..., Array]:
        """The product with ∇²f, as a function of a vector, and of its image if that is at hand."""
        _, change = jax.linearize(self._partials_at, point.vector, point.objective_image)

        def product(vector: Array, image: Any = None) -> Array:
            return self.gradient(change(vector, self.image(Rows(vector)) if image is None else image), vector)

        return product

    def curvature(self, point: Lifted, left: Lifted, right: Lifted) -> Array:
        """The compressed Hessian left·∇²f·rightᵀ, where `left` has no more rows than `right`."""

        def one_row(vector: Array, image: Any) -> Array:
            _, change = jax.jvp(self._partials_at, (point.vector, point.objective_image), (vector, image))
            return self.slopes(right, change)

        return jax.vmap(one_row)(left.vector, left.objective_image)

    def stiffest_point(self, point: Lifted) -> Lifted:
        """A point whose Hessian bounds all others from above, if one is known, and else `point`."""
        return point

    def sketch_rows(self, point: Lifted, noise: Callable[[int], Array]) -> Array:
        """Random rows that lean towards high curvature. `noise(width)` draws Gaussian rows."""
        return jax.vmap(self.hessian_operator(point))(noise(len(point.vector)))

    # Preconditioning, over a set with a diagonal metric.

    @property
    def knows_metric(self) -> bool:
        """Whether the set was made from this objective, which therefore knows its metric.

        `factor_hessian` is then given the multiplier alone as its shift, and `solve_hessian` is given the
        set's first guide in place of the residual.
        """
        return False

    def hessian_as_gram(self, point: Lifted) -> tuple[Array | Design, Array, Array | float] | None:
        """A matrix A, weights w ≥ 0 and a ridge for which ∇²f is about Aᵀ·diag(w)·A + ridge·I, or None.

        `hessian_diagonal`, `rough_hessian` and `factor_hessian` are then derived from them.
        """
        return None

    def hessian_diagonal(self, point: Lifted) -> Array | None:
        """The diagonal of ∇²f, if it costs no more than a product."""
        if (gram := self.hessian_as_gram(point)) is None:
            return None
        squares = as_design(gram[0]).column_squares(gram[1])
        return None if squares is None else squares + gram[2]

    def typical_curvature(self, point: Lifted) -> Array:
        """The size of most eigenvalues of ∇²f: their mean, and far less if a few outweigh the rest."""
        probe = generic_vector(point.vector)
        image = self.hessian_operator(point)(probe)
        alignment = unit(image) @ unit(probe)
        return finite_part(jnp.abs(image @ probe) / (probe @ probe) * alignment**4)

    def rough_hessian(self, point: Lifted) -> LowRank | None:
        """An approximation of ∇²f that costs about one product, made at the start of an expensive solve."""
        if (gram := self.hessian_as_gram(point)) is None:
            # A quadratic is better off with one long run of conjugate gradients.
            diagonal = self.hessian_diagonal(point) if self.is_convex and not self.is_quadratic else None
            return None if diagonal is None else LowRank(diagonal[None][:0], diagonal)
        design = as_design(gram[0])
        # With all rows, the normal equations solve a narrow least-squares problem in one step.
        rough = approximate_gram(design, gram[1], in_full=self.is_quadratic and design.shape[1] <= NARROW)
        return rough._replace(diagonal=rough.diagonal + gram[2])

    def factor_hessian(self, point: Lifted, shift: Array) -> Any:
        """Arrays with which `solve_hessian` nearly inverts ∇²f + diag(shift), or None if there are none.

        The solver weighs the cost of making them against its steps, and may call this seldom or never.
        """
        gram = self.hessian_as_gram(point)
        return None if gram is None else factor_of_sampled_gram(as_design(gram[0]), gram[1], gram[2] + shift)

    def factor_work(self, point: Lifted, shift: Array) -> float:
        """The `estimated_work` of `factor_hessian`."""
        if (gram := self.hessian_as_gram(point)) is None:
            return estimated_work(lambda: self.factor_hessian(point, shift))
        return sampled_gram_work(*gram[0].shape)

    def solve_hessian(self, factor: Any, residual: Array) -> Array:
        return cholesky_solve(factor, residual)


def lifted(objective: StructuredObjective, x: Array) -> Lifted:
    """`x` with its image under the objective."""
    return Lifted(x, objective.image(Rows(x)))


def image_of_start(objective: StructuredObjective, x: Array) -> Any:
    """The image of `x`. The usual start is zero, and then no pass over the data is made."""

    def image(_: Any = None) -> Any:
        return objective.image(Rows(x))

    return when(jnp.any(x != 0), image, zeros_like_result(image))
