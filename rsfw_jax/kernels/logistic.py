"""Kernel-logistic regression."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..designs.base import Design, Stored
from ..designs.sampling import sampled_gram_work
from ..inputs import checks
from ..inputs.labels import along_rows, of_square, remember
from ..inputs.layout import Layout, flatten
from ..inputs.ranks import require_unbatched
from ..linalg.lifted import Lifted
from ..linalg.products import inner, times
from ..linalg.rows import Rows
from ..objectives.losses import Loss, make_loss, one_per_sample
from ..objectives.structured import Evaluation, StructuredObjective
from ..runtime.causes import Cause, first_cause, first_of
from ..runtime.devices.manual_axes import per_device
from ..runtime.devices.placement import accepts_explicit_sharding
from ..runtime.devices.platforms import costs
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import cast, replaced
from ..runtime.work import estimated_work
from ..sets.base import ConvexSet
from .base import KernelImage
from .feature_kernel import FeatureKernel
from .given import as_kernel
from .preconditioners import InDiagonalMetric, InKernelBall, count_landmarks, nystrom_features
from .rkhs_ball import RkhsBall


class KernelLogistic(StructuredObjective):
    """f(a) = mean(log(1 + exp(−y·Ka))) + ½λ·aᵀKa, with `labels` y (0/1, ±1 or boolean) and `l2` λ.

    `kernel` K is a `FeatureKernel`, a `GaussianKernel`, or any positive semidefinite matrix: dense, sparse,
    an operator with a method `mv`, or a function `v -> Kv`.
    """

    kernel: Any
    loss: Loss
    l2: Array
    _shares_images: bool = eqx.field(static=True, repr=False)
    """Whether the set reads a block's images anyway, which makes them the objective's cheapest route."""

    def __init__(self, kernel: Any, labels: Any, l2: Any) -> None:
        self.kernel = as_kernel(kernel, lambda: len(one_per_sample(labels, None, "labels")))
        self.loss = make_loss("logistic", labels, self.kernel.size, "labels")
        self.l2 = checks.non_negative(l2, "l2")
        self._shares_images = False
        remember(self, of_square(kernel, "kernel", along_rows(labels, "labels")))

    @property
    def labels(self) -> Array:
        """The labels as ±1."""
        return self.loss.targets

    def rkhs_ball(self, radius: Any = 1.0, ridge: Any = 0.0) -> ConvexSet:
        """The ellipsoid aᵀ(K + ridge·I)a ≤ radius², which shares this objective's products."""
        return RkhsBall(self.kernel, radius, ridge)

    @accepts_explicit_sharding
    @exact_arithmetic
    def predict(self, coefficients: Any, features: Any) -> Array:
        """The scores of new points. The sign is the class.

        `features` holds their rows of Φ for a `FeatureKernel`, their inputs for a `GaussianKernel`, and else
        the kernel between them and the old points, as a matrix or by its action.
        """
        require_unbatched(self)
        vector, layout = flatten(coefficients, "coefficients")
        kernel = self.conformed_to(layout).kernel
        return per_device(type(kernel).scores_at, kernel, vector, features)

    @property
    def is_convex(self) -> bool:
        return True

    def conformed_to(self, layout: Layout) -> Any:
        layout.require_real("KernelLogistic", "write the objective as a plain function of it")
        loss, l2 = cast((self.loss, self.l2), layout.dtype)
        return replaced(self, kernel=self.kernel.conformed_to(layout.flat, "the kernel"), loss=loss, l2=l2)

    def sharing_images(self) -> "KernelLogistic":
        """The objective for a set that reads its images."""
        return replaced(self, _shares_images=True)

    def find_fault(self) -> Array:
        is_in_range = (self.l2 >= 0) & (self.kernel.ridge >= 0)
        return first_of(
            first_cause((~is_in_range, Cause.REGULARISATION)), self.kernel.find_fault(self.labels)
        )

    def image(self, rows: Rows) -> KernelImage:
        return self.kernel.image(rows)

    def value(self, x: Array, image: KernelImage) -> Array:
        point = Lifted(x, image)
        return self.loss(image.scores) + self.l2 / 2 * self.kernel.pairing(point, point)

    def evaluate(self, point: Lifted) -> Evaluation:
        """The partials are r = ℓ'(Ka)/n + λa, from which the gradient is K·r."""
        by_score = jax.grad(self.loss)(point.objective_image.scores)
        return Evaluation(self.value(point.vector, point.objective_image), by_score + self.l2 * point.vector)

    def gradient(self, partials: Array, like: Array) -> Array:
        return self.kernel(partials)

    def slopes(self, directions: Lifted, partials: Array) -> Array:
        return inner(directions.objective_image.scores, partials)

    def image_with_slopes(self, rows: Rows, partials: Array) -> tuple[KernelImage, Array | None]:
        kernel = self.kernel
        if not (self._shares_images and isinstance(kernel, FeatureKernel) and type(rows) is Rows):
            return super().image_with_slopes(rows, partials)
        both = kernel.design.adjoint(jnp.concatenate([rows.dense, partials[None]]))
        slopes = both[:-1] @ both[-1] + kernel.ridge * inner(rows.dense, partials)
        return kernel.image_given(rows.dense, both[:-1]), slopes

    def slopes_of_drawn_rows(self, block: Lifted, partials: Array) -> Array:
        if not self._shares_images:
            return super().slopes_of_drawn_rows(block, partials)
        if not isinstance(self.kernel, FeatureKernel):
            return self.slopes(block, partials)
        return self.kernel.pairing(block, Lifted(partials, self.image(Rows(partials))))

    def image_of_combination(self, coefficients: Array, block: Lifted) -> KernelImage:
        if not self._shares_images:
            return super().image_of_combination(coefficients, block)
        if not isinstance(self.kernel, FeatureKernel):
            return block.combined(coefficients).objective_image
        return self.kernel.image_given(
            times(coefficients, block.vector), coefficients @ block.objective_image.weights
        )

    def stiffest_point(self, point: Lifted) -> Lifted:
        return jax.tree.map(jnp.zeros_like, point)

    @property
    def _features(self) -> Design | None:
        return self.kernel.design if isinstance(self.kernel, FeatureKernel) else None

    def sketch_rows(self, point: Lifted, noise: Callable[[int], Array]) -> Array:
        if self._features is None:
            return self.kernel(noise(len(point.vector)))
        return self._features.forward(noise(self._features.shape[1]))

    def typical_curvature(self, point: Lifted) -> Array:
        """With far fewer features than samples, most eigenvalues come from the ridge alone."""
        if self._features is not None and 2 * self._features.shape[1] <= len(point.vector):
            return self.l2 * self.kernel.ridge
        return super().typical_curvature(point)

    @property
    def knows_metric(self) -> bool:
        return self._shares_images

    def factor_hessian(self, point: Lifted, shift: Array) -> InKernelBall | InDiagonalMetric | None:
        features, curvatures = self._features, self.loss.curvatures(point.objective_image.scores)
        if features is not None and self.knows_metric:
            return InKernelBall.of(features, curvatures, self.l2 + shift)
        if features is not None:
            return InDiagonalMetric.of(features, curvatures, self.l2, self.l2 * self.kernel.ridge + shift)
        if not (self.knows_metric and count_landmarks(len(curvatures))):
            return None
        stand_in = nystrom_features(self.kernel, point.vector)
        return InKernelBall.of(Stored(stand_in), curvatures, self.l2 + shift)._replace(stand_in=stand_in)

    def factor_work(self, point: Lifted, shift: Array) -> float:
        x = point.vector
        if self._features is None:
            of_columns = estimated_work(lambda: nystrom_features(self.kernel, x))
            return of_columns + 2 * sampled_gram_work(len(x), count_landmarks(len(x)))
        height, width = self._features.shape
        # Woodbury's formula in a diagonal metric needs all the rows, and an approximate Gram matrix too.
        return (
            sampled_gram_work(height, width)
            if self.knows_metric
            else height * width**2 / costs().products_per_access
        )

    def solve_hessian(self, factor: Any, residual: Array) -> Array:
        if self._features is None:
            return factor.solve(Stored(factor.stand_in), residual, False)
        if self.knows_metric:
            return factor.solve(self._features, residual, self.kernel.ridge == 0)
        return factor.solve(self._features, residual)
