"""The computable constants and bounds of Poirion, Pokutta and Takeda's analysis.

These are diagnostics: they take concrete NumPy or JAX arrays, compute with NumPy in float64, and cannot be
traced. `rows` is a section P with orthonormal rows, of shape `batch + (d, n)`, and results have shape
`batch`. A `metric` M or `hessian` Q is a dense symmetric matrix or, if 1-D, its diagonal.
"""

from .compression import (
    compressed_curvature,
    compression_error,
    curvature_improvement,
    section_strong_convexity,
)
from .efficiency import boundary_efficiency, determinant_bound, efficiency_interval, interior_efficiency
from .rates import finite_sum_bound, open_loop_bound, oracle_quality
from .set_constants import SetConstants, ball_constants, ellipsoid_constants, parallel_body_strong_convexity

__all__ = [
    "SetConstants",
    "ball_constants",
    "boundary_efficiency",
    "compressed_curvature",
    "compression_error",
    "curvature_improvement",
    "determinant_bound",
    "efficiency_interval",
    "ellipsoid_constants",
    "finite_sum_bound",
    "interior_efficiency",
    "open_loop_bound",
    "oracle_quality",
    "parallel_body_strong_convexity",
    "section_strong_convexity",
]
