"""Losses of a linear prediction."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..designs.base import Design, Stored, WithOnes, as_design
from ..designs.conversion import checked_design
from ..inputs import checks, labels
from ..inputs.closures import trace
from ..inputs.layout import Layout
from ..linalg.factorisations import cholesky_solve
from ..linalg.lifted import Lifted
from ..linalg.rows import Rows
from ..linalg.vectors import eps, plain_norm
from ..runtime.causes import Cause, first_cause, first_of
from ..runtime.trees import all_finite, cast, replaced
from .free_intercept import at_best_intercept, best_intercept
from .losses import Loss, make_loss, one_per_sample, require_classes
from .structured import StructuredObjective

# With a free intercept, a dense float32 design of up to this many entries is copied so as to centre its
# columns. The user has to centre a larger one.
_LARGEST_COPY = 1 << 24


class LinearModel(StructuredObjective):
    """f(x) = mean(loss(design @ x + intercept, targets)) + ½·l2·‖x‖².

    Args:
        design: A dense or sparse matrix (SciPy's or a BCOO), `FourierFeatures`, an operator with a method
            `mv` (as in lineax), or a linear function of the coefficients.
        targets: One number for each row.
        loss: "squared" (half the squared error), "logistic" (labels 0/1, ±1 or boolean), "multinomial"
            (labels 0, 1, 2, ..., and x of shape (p, classes)), or an elementwise convex function
            `loss(predictions, targets)`.
        l2: The weight of the penalty, which leaves the intercept alone.
        weights: One for each row, not negative. The mean is then a weighted one.
        intercept: Whether the variable is the pair (coefficients, intercept). To leave the intercept
            free, solve over `Product((set, None))`.
    """

    design: Array | Design
    loss: Loss
    l2: Array
    intercept: bool = eqx.field(static=True)
    _num_outputs: int = eqx.field(static=True, repr=False)
    """The number of classes, or 1. It is known once the objective is conformed."""
    _finds_intercept: bool = eqx.field(static=True, repr=False)
    """Whether the best intercept is implied, and no part of the variable."""
    _means: tuple[Array, Array] | None = eqx.field(repr=False)
    """The means that `centred` has subtracted from the columns and from the targets."""

    def __init__(
        self,
        design: Any,
        targets: Any,
        loss: Any,
        l2: Any = 0.0,
        *,
        weights: Any = None,
        intercept: bool = False,
    ) -> None:
        self.design = checked_design(design, lambda: len(one_per_sample(targets, None, "targets")))
        self.loss = make_loss(loss, targets, self.design.shape[0], "targets", weights)
        self.l2 = checks.non_negative(l2, "l2")
        self.intercept = checks.flag(intercept, "intercept")
        self._num_outputs, self._finds_intercept, self._means = 1, False, None
        labels.aligned(*map(labels.along_rows, (design, targets, weights), ("design", "targets", "weights")))
        labels.remember(self, labels.along_columns(design, "design"))

    @property
    def is_convex(self) -> bool:
        return self.loss.is_built_in

    @property
    def is_quadratic(self) -> bool:
        return self.loss.is_quadratic

    def curvature_floor(self) -> Array | None:
        return self.l2 if self.is_convex and not self.intercept else None

    def conformed_to(self, layout: Layout) -> Any:
        layout.require_real("LinearModel", "write the objective as a plain function of it")
        coefficients, outputs = self._coefficients_in(layout)
        design = as_design(self.design).conformed_to(coefficients)
        loss, l2 = cast((self.loss, self.l2), layout.dtype)
        if not loss.is_built_in:
            loss = replaced(loss, function=trace(loss.function, "loss", (loss.targets,) * 2, loss.targets))
        matrix = design.matrix if isinstance(design, Stored) else design
        return replaced(self, design=matrix, loss=loss, l2=l2, _num_outputs=outputs)

    def _coefficients_in(self, layout: Layout) -> tuple[Layout, int]:
        """The layout of one output's coefficients, and the number of outputs."""
        whole, outputs, is_pair = layout, 1, False
        if self.intercept:
            parts = layout.children()
            if is_pair := len(parts) == 2 and len(parts[1].shapes) == 1:
                layout = parts[0]
        if self.loss.has_classes:
            if len(layout.shapes) != 1 or len(layout.shapes[0]) != 2 or layout.shapes[0][1] < 2:
                raise ValueError(
                    f"the multinomial loss needs coefficients of shape (p, classes), but x has {whole.shapes}"
                )
            width, outputs = layout.shapes[0]
            require_classes(self.loss.targets, outputs, "targets")
            layout = Layout(jax.tree.structure(0), ((width,),), layout.dtypes)
        if self.intercept and not (is_pair and math.prod(whole.shapes[-1]) == outputs):
            raise ValueError(
                "with an intercept the variable must be the pair (coefficients, intercept), the second of "
                f"size {outputs}, but it is {whole.structure} with shapes {whole.shapes}"
            )
        return layout, outputs

    def with_implied_intercept(self) -> "LinearModel":
        """The minimum over the intercept, as a function of the coefficients. The loss must be built in."""
        return replaced(self, intercept=False, _finds_intercept=True)

    def centred(self) -> "LinearModel":
        """The model with centred columns and targets, which has the same minimum over the intercept."""
        design, loss = self.design, self.loss
        of_columns, of_targets = jnp.zeros(design.shape[1], self.l2.dtype), jnp.zeros_like(self.l2)
        if isinstance(design, Array) and design.dtype == jnp.float32 and design.size <= _LARGEST_COPY:
            of_columns = jax.lax.stop_gradient(jnp.mean(design, axis=0))
            design = design - of_columns[None]
        if loss.is_quadratic:
            of_targets = jax.lax.stop_gradient(jnp.mean(loss.weighted(loss.targets)))
            loss = replaced(loss, targets=loss.targets - of_targets)
        return replaced(self, design=design, loss=loss, _means=(of_columns, of_targets))

    def _mean_prediction(self, image: Array) -> Array:
        return jnp.mean(self.loss.weighted(image), axis=-1, keepdims=True)

    def _intercept_terms(self, x: Array, image: Array) -> Array:
        """Rows that add up to the best intercept for the original, uncentred data."""
        assert self._means is not None
        (of_columns, of_targets), mean = self._means, self._mean_prediction(image)
        own = best_intercept(self.loss, image - mean)
        shift = (self._by_output(x) @ of_columns).reshape(-1)
        return jnp.stack([own, -mean.reshape(-1), -shift, jnp.full_like(own, of_targets)])

    def implied_intercept(self, x: Array) -> Array:
        return jnp.sum(self._intercept_terms(x, self.image(Rows(x))), axis=0)

    def _rounding_of_answer(self, point: Lifted) -> Array | float:
        """The second-order change in f from the rounding of the intercept."""
        if self._means is None:
            return 0.0
        x, terms = point.vector, self._intercept_terms(point.vector, point.objective_image)
        products = plain_norm(self._by_output(x) * self._means[0].reshape(*[1] * self.loss.has_classes, -1))
        # Each product with a column's mean is rounded, and so is each partial sum of them.
        error = eps(x) * (jnp.sum(jnp.abs(terms), axis=0) / 2 + 2 * products)
        return jnp.sum(jnp.sum(self._curvatures(point), axis=-1) * error**2) / (2 - self.loss.has_classes)

    def find_fault(self) -> Array:
        own = first_cause(
            (~(self.l2 >= 0), Cause.REGULARISATION),
            (self.loss.weights is not None and ~all_finite(self.loss.weights), Cause.WEIGHTS),
        )
        return first_of(own, as_design(self.design).find_fault(self.l2))

    # The flat variable is a matrix with a column for each output, whose last row is the intercept.

    @property
    def _design(self) -> Design:
        return WithOnes(as_design(self.design)) if self.intercept else as_design(self.design)

    def _by_output(self, x: Array) -> Array:
        return x.reshape(*x.shape[:-1], -1, self._num_outputs).mT if self.loss.has_classes else x

    @property
    def _ridge(self) -> Array:
        """The penalty's weight on one output's coefficients."""
        return jnp.full(self._design.shape[1], self.l2).at[-1].set(0) if self.intercept else self.l2

    def _penalised(self, x: Array) -> Array:
        return x[: len(x) - self.intercept * self._num_outputs]

    def image(self, rows: Rows) -> Array:
        return self._design.forward(self._by_output(rows.dense))

    def adjoint(self, weights: Array, like: Array) -> Array:
        return self._design.adjoint(weights).T.ravel()

    def value(self, x: Array, image: Array) -> Array:
        if self._finds_intercept:
            # Centred predictions make the derivatives add up to zero, whatever the intercept's rounding.
            fit = at_best_intercept(self.loss, image - self._mean_prediction(image))
        else:
            fit = self.loss(image)
        return fit + (self.l2 * self._penalised(x)) @ self._penalised(x) / 2

    # Second order.

    def stiffest_point(self, point: Lifted) -> Lifted:
        is_known = self.loss.is_stiffest_at_zero and not self._finds_intercept
        return jax.tree.map(jnp.zeros_like, point) if is_known else point

    def _curvatures(self, point: Lifted) -> Array:
        image = point.objective_image
        if self._finds_intercept:
            image = image + best_intercept(self.loss, image).reshape(*image.shape[:-1], 1)
        return self.loss.curvatures(image)

    def hessian_operator(self, point: Lifted) -> Callable[..., Array]:
        general = super().hessian_operator(point)
        if self._finds_intercept or not self.loss.is_stiffest_at_zero:
            return general
        curvatures = self._curvatures(point)

        def product(vector: Array, image: Any = None) -> Array:
            if image is not None:
                return general(vector, image)
            return self._design.normal(vector, curvatures) + self._ridge * vector

        return product

    def hessian_diagonal(self, point: Lifted) -> Array | None:
        squares = self._design.column_squares(self._curvatures(point))
        return None if squares is None else (squares + self._ridge).T.ravel()

    def hessian_as_gram(self, point: Lifted) -> tuple[Design, Array, Array] | None:
        """With several outputs, this is the mean of the Hessian's diagonal blocks, one for each output."""
        if not self._design.has_rows:
            return None
        curvatures = self._curvatures(point)
        weights = jnp.mean(curvatures, axis=0) if self.loss.has_classes else curvatures
        return self._design, weights, self._ridge

    def factor_hessian(self, point: Lifted, shift: Array) -> Any:
        if self.loss.has_classes and jnp.ndim(shift):
            shift = jnp.mean(self._by_output(shift), axis=0)
        return super().factor_hessian(point, shift)

    def solve_hessian(self, factor: Any, residual: Array) -> Array:
        return cholesky_solve(factor, self._by_output(residual)).T.ravel()
