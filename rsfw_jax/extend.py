"""The bases and tools with which the built-in sets, objectives, sections and rules are written.

All of it is provisional: it may change until version 0.2. docs/architecture.md shows how to use it.
"""

from .geometry.constraint import Constraint, pull_along_ray
from .geometry.geometry import Geometry
from .geometry.metric import Metric
from .geometry.oracle import Gradient, Oracle
from .inputs import checks
from .inputs.layout import Layout
from .linalg.lifted import Lifted
from .linalg.products import times, times_transpose
from .linalg.rows import Rows
from .objectives.structured import Evaluation, StructuredObjective
from .runtime.causes import Cause, first_cause
from .runtime.files import atomically
from .runtime.lanes import lane_max, when
from .sections.base import SectionFamily
from .sections.problem import Position
from .sections.section import Move, Section
from .sets.smooth_set import SmoothSet
from .steps.base import Rule

__all__ = [
    "Cause",
    "Constraint",
    "Evaluation",
    "Geometry",
    "Gradient",
    "Layout",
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
    "atomically",
    "checks",
    "first_cause",
    "lane_max",
    "pull_along_ray",
    "times",
    "times_transpose",
    "when",
]
