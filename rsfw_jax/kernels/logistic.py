"""Kernel-logistic regression."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..inputs import checks
from ..inputs.layout import Layout, flatten
from ..linalg.factorisations import cholesky, cholesky_solve
from ..linalg.gram import (
    approximate_gram,
    factor_of_sampled_gram,
    on_sample,
    sampled_gram_work,
    weighted_gram,
)
from ..linalg.lifted import Lifted
from ..linalg.products import inner, times, times_transpose
from ..linalg.rows import Rows
from ..linalg.vectors import eps
from ..objectives.losses import Loss, make_loss
from ..objectives.structured import Evaluation, StructuredObjective
from ..runtime.causes import Cause, first_cause
from ..runtime.placement import accepts_explicit_sharding
from ..runtime.trees import cast, replaced
from ..sets.base import ConvexSet
from .feature_kernel import FeatureKernel, KernelImage
from .rkhs_ball import RkhsBall


class KernelLogistic(StructuredObjective):
    """f(a) = mean(log(1 + exp(−y·Ka))) + ½λ·aᵀKa, with `labels` y (0/1, ±1 or boolean) and `l2` λ."""

    kernel: FeatureKernel
    loss: Loss
    l2: Array
    _set_reads_weights: bool = eqx.field(static=True, repr=False)
    """Whether the set needs PΦ anyway, which makes it the cheapest route for the objective too."""

    def __init__(self, kernel: FeatureKernel, labels: Any, l2: Any) -> None:
        if not isinstance(kernel, FeatureKernel):
            raise TypeError(f"kernel must be a FeatureKernel(features, ridge), not {type(kernel).__name__}")
        self.kernel = kernel
        self.loss = make_loss("logistic", labels, kernel.size, "labels")
        self.l2 = checks.non_negative(l2, "l2")
        self._set_reads_weights = False

    @property
    def labels(self) -> Array:
        """The labels as ±1."""
        return self.loss.targets

    def rkhs_ball(self, radius: Any = 1.0, ridge: Any = 0.0) -> ConvexSet:
        """The ellipsoid aᵀ(K + ridge·I)a ≤ radius², which shares this objective's products with Φ."""
        return RkhsBall(self.kernel, radius, ridge)

    @accepts_explicit_sharding
    def predict(self, coefficients: Any, features: Any) -> Array:
        """The scores of new points, given their rows of `features`. The sign is the class."""
        vector, layout = flatten(coefficients, "coefficients")
        old = self.conformed_to(layout).kernel.features
        new = cast(checks.real_array(features, "features", (1, 2)), layout.dtype)
        if new.shape[-1] != old.shape[1]:
            raise ValueError(
                f"features has {new.shape[-1]} columns, but the kernel's features have {old.shape[1]}"
            )
        return times(new, times(vector, old)[:, None])[..., 0]

    @property
    def is_convex(self) -> bool:
        return True

    def conformed_to(self, layout: Layout) -> Any:
        conformed = super().conformed_to(layout)
        checks.same_size("the kernel", self.kernel.size, layout.size)
        return conformed

    def sharing_weights(self) -> "KernelLogistic":
        """The objective for a set that reads its images."""
        return replaced(self, _set_reads_weights=True)

    def find_fault(self) -> Array:
        return first_cause((~((self.l2 >= 0) & (self.kernel.ridge >= 0)), Cause.REGULARISATION))

    def image(self, rows: Rows) -> KernelImage:
        return self.kernel.image(rows.dense, rows.times(self.kernel.features))

    def value(self, x: Array, image: KernelImage) -> Array:
        # The two parts of aᵀKa stay apart: a small ridge vanishes beside K in float32.
        squared_norm = image.weights @ image.weights + self.kernel.ridge * (x @ x)
        return self.loss(image.scores) + self.l2 / 2 * squared_norm

    def evaluate(self, point: Lifted) -> Evaluation:
        """The partials are r = ℓ'(Ka)/n + λa, from which the gradient is K·r."""
        by_score = jax.grad(self.loss)(point.objective_image.scores)
        return Evaluation(self.value(point.vector, point.objective_image), by_score + self.l2 * point.vector)

    def gradient(self, partials: Array, like: Array) -> Array:
        return self.kernel(partials)

    def slopes(self, directions: Lifted, partials: Array) -> Array:
        return inner(directions.objective_image.scores, partials)

    def image_with_slopes(self, rows: Rows, partials: Array) -> tuple[KernelImage, Array | None]:
        if not self._set_reads_weights or type(rows) is not Rows:
            return super().image_with_slopes(rows, partials)
        both = times(jnp.concatenate([rows.dense, partials[None]]), self.kernel.features)
        slopes = both[:-1] @ both[-1] + self.kernel.ridge * inner(rows.dense, partials)
        return self.kernel.image(rows.dense, both[:-1]), slopes

    def slopes_of_drawn_rows(self, block: Lifted, partials: Array) -> Array:
        if not self._set_reads_weights:
            return super().slopes_of_drawn_rows(block, partials)
        through_features = block.objective_image.weights @ times(partials, self.kernel.features)
        return through_features + self.kernel.ridge * inner(block.vector, partials)

    def image_of_combination(self, coefficients: Array, block: Lifted) -> KernelImage:
        if not self._set_reads_weights:
            return super().image_of_combination(coefficients, block)
        return self.kernel.image(
            times(coefficients, block.vector), coefficients @ block.objective_image.weights
        )

    def stiffest_point(self, point: Lifted) -> Lifted:
        return jax.tree.map(jnp.zeros_like, point)

    def sketch_rows(self, point: Lifted, noise: Callable[[int], Array]) -> Array:
        return times_transpose(noise(self.kernel.features.shape[1]), self.kernel.features)

    def typical_curvature(self, point: Lifted) -> Array:
        """With fewer features than samples, most directions feel only the ridge."""
        samples, width = self.kernel.features.shape
        return self.l2 * self.kernel.ridge if 2 * width <= samples else super().typical_curvature(point)

    @property
    def knows_metric(self) -> bool:
        return self._set_reads_weights

    def factor_hessian(self, point: Lifted, shift: Array) -> tuple[Array, Array]:
        """Woodbury's m × m factor of Φ(ΦᵀWΦ + λI)Φᵀ + diag(shift), with a rough ΦᵀWΦ for the curvatures W.

        When the constraint barely binds, all m eigenvalues of ΦΦᵀ matter, and no small cache can hold them.
        In the kernel's own ball it is the factor of WK + (λ + ν)I, with W on a sample of the rows.
        """
        features, curvatures = self.kernel.features, self.loss.curvatures(point.objective_image.scores)
        if self.knows_metric:
            weights = on_sample(features, curvatures)
            # A smaller shift would leave no digits in the difference that `solve_hessian` takes.
            least = eps(features) ** 0.75 * jnp.sum(curvatures) * jnp.sum(features[0] ** 2)
            return weights, factor_of_sampled_gram(features, curvatures, jnp.maximum(self.l2 + shift, least))
        core = approximate_gram(features, curvatures)
        core = core._replace(diagonal=core.diagonal + self.l2)
        # A diagonal below this would leave no digits in the difference that `solve_hessian` takes.
        least = eps(features) ** 0.5 * jnp.mean(core.diagonal) * jnp.sum(features[0] ** 2)
        inverse = jnp.broadcast_to(1 / jnp.maximum(self.l2 * self.kernel.ridge + shift, least), len(features))
        return inverse, cholesky(weighted_gram(features, inverse) + core.inverse())

    def factor_work(self, point: Lifted, shift: Array) -> float:
        if self.knows_metric:
            return sampled_gram_work(*self.kernel.features.shape)
        return super().factor_work(point, shift)

    def solve_hessian(self, factor: tuple[Array, Array], residual: Array) -> Array:
        inverse, triangle = factor
        if self.knows_metric:
            weights = cholesky_solve(triangle, times(residual, self.kernel.features))
            return residual - inverse * times_transpose(weights, self.kernel.features)
        weights = cholesky_solve(triangle, times(inverse * residual, self.kernel.features))
        return inverse * (residual - times_transpose(weights, self.kernel.features))
