"""The bases and tools with which the built-in sets, objectives, sections and rules are written.

Of each class, the members that the manual's reference lists keep working in later releases.
docs/extending.md shows how to use them.
"""

from .geometry.constraint import Constraint, pull_along_ray
from .geometry.geometry import Geometry
from .geometry.metric import Metric
from .geometry.oracle import Gradient, Oracle
from .linalg.lifted import Lifted
from .linalg.products import times, times_transpose
from .linalg.rows import Rows
from .objectives.structured import StructuredObjective
from .runtime.causes import Cause, first_cause
from .runtime.lanes import lane_max, when
from .sections.base import SectionFamily
from .sections.problem import Position
from .sections.section import Move, Section
from .sets.smooth_set import SmoothSet
from .steps.base import Rule

__all__ = [
    "Cause",
    "Constraint",
    "Geometry",
    "Gradient",
    "Lifted",
    "Metric",
    "Move",
    "Oracle",
    "Position",
    "Rows",
    "Rule",
    "Section",
    "SectionFamily",
    "SmoothSet",
    "StructuredObjective",
    "first_cause",
    "lane_max",
    "pull_along_ray",
    "times",
    "times_transpose",
    "when",
]
