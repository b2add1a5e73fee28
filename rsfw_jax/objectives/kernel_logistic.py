"""Kernel-logistic regression."""

from typing import Any

from jax import Array

from ..linalg import checks
from ..linalg.arrays import cast
from ..linalg.kernel import FeatureKernel
from ..linalg.layout import Layout, flatten
from ..linalg.placement import accepts_explicit_sharding
from ..linalg.products import times
from ..sets.base import ConvexSet
from .base import StructuredObjective
from .kernel_model import KernelModel
from .losses import Loss, make_loss
from .model import Model
from .rkhs_ball import RkhsBall


class KernelLogistic(StructuredObjective):
    """f(a) = mean(log(1 + exp(−y·Ka))) + ½λ·aᵀKa, with `labels` y (0/1, ±1 or boolean) and `l2` λ."""

    kernel: FeatureKernel
    loss: Loss
    l2: Array

    def __init__(self, kernel: FeatureKernel, labels: Any, l2: Any) -> None:
        if not isinstance(kernel, FeatureKernel):
            raise TypeError(f"kernel must be a FeatureKernel(features, ridge), not {type(kernel).__name__}")
        self.kernel = kernel
        self.loss = make_loss("logistic", labels, kernel.size, "labels")
        self.l2 = checks.non_negative(l2, "l2")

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
        self._require_real(layout)
        checks.same_size("the kernel", self.kernel.size, layout.size)
        new, old = cast((checks.real_array(features, "features", (1, 2)), self.kernel.features), layout.dtype)
        if new.shape[-1] != old.shape[1]:
            raise ValueError(
                f"features has {new.shape[-1]} columns, but the kernel's features have {old.shape[1]}"
            )
        return times(new, times(vector, old)[:, None])[..., 0]

    def _model(self, layout: Layout) -> Model:
        self._require_real(layout)
        checks.same_size("the kernel", self.kernel.size, layout.size)
        return KernelModel(*cast((self.kernel, self.loss, self.l2), layout.dtype))
