"""Certified smooth convex minimisation under constraints in JAX, with random-subspace Frank-Wolfe."""

from importlib.metadata import version as _version

from . import extend, testing, theory
from .composite.cone import SecondOrderCone
from .composite.each import Each
from .composite.intersection import Intersection
from .composite.linear import Bounds, LinearEquality, LinearInequality
from .composite.preimage import Preimage
from .composite.product import Product
from .designs.fourier import FourierFeatures
from .driver.minimize import minimize
from .driver.solution import Solution
from .kernels.feature_kernel import FeatureKernel
from .kernels.gaussian import GaussianKernel
from .kernels.logistic import KernelLogistic
from .methods.loop import History
from .methods.state import State
from .methods.status import Status
from .objectives.base import Objective
from .objectives.finite_sum import FiniteSum, GrowingBatch
from .objectives.labeled_loss import LabeledSquaredLoss
from .objectives.linear_model import LinearModel
from .objectives.quadratic import Quadratic
from .runtime.exporting import register_for_export as _register_for_export
from .sections.base import Sections
from .sections.full import Full
from .sections.guided import Guided
from .sections.random import Coordinates, Gaussian, Haar, SparseSign, haar
from .sets.base import ConvexSet
from .sets.ellipsoid import Ball, Ellipsoid
from .sets.graph_energy import GraphEnergy
from .sets.lp_ball import LpBall
from .sets.matrix_balls import NuclearBall, SchattenBall, SpectralBall
from .sets.parallel_body import ParallelBody
from .sets.sparse_sets import GroupBall, L1Ball, Simplex
from .sets.sublevel_set import SublevelSet
from .steps.base import StepRule
from .steps.corrective import Corrective
from .steps.formulas import Directional, OpenLoop, SectionCurvature, ShortStep
from .steps.searches import Backtracking, LineSearch
from .steps.segment import Segment
from .sweeps.sweep import sweep
from .training.optimizer import OptimizerState, optimizer

__version__ = _version("rsfw-jax")
_register_for_export(Solution, State, Status)

__all__ = [
    "Backtracking",
    "Ball",
    "Bounds",
    "ConvexSet",
    "Coordinates",
    "Corrective",
    "Directional",
    "Each",
    "Ellipsoid",
    "FeatureKernel",
    "FiniteSum",
    "FourierFeatures",
    "Full",
    "Gaussian",
    "GaussianKernel",
    "GraphEnergy",
    "GroupBall",
    "GrowingBatch",
    "Guided",
    "Haar",
    "History",
    "Intersection",
    "KernelLogistic",
    "L1Ball",
    "LabeledSquaredLoss",
    "LineSearch",
    "LinearEquality",
    "LinearInequality",
    "LinearModel",
    "LpBall",
    "NuclearBall",
    "Objective",
    "OpenLoop",
    "OptimizerState",
    "ParallelBody",
    "Preimage",
    "Product",
    "Quadratic",
    "SchattenBall",
    "SecondOrderCone",
    "SectionCurvature",
    "Sections",
    "Segment",
    "ShortStep",
    "Simplex",
    "Solution",
    "SparseSign",
    "SpectralBall",
    "State",
    "Status",
    "StepRule",
    "SublevelSet",
    "extend",
    "haar",
    "minimize",
    "optimizer",
    "sweep",
    "testing",
    "theory",
]
