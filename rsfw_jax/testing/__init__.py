"""The contracts that sets, objectives, sections and rules must meet, for those who write their own."""

from .methods import check_rule, check_sections
from .objectives import check_objective
from .sets import check_set

__all__ = ["check_objective", "check_rule", "check_sections", "check_set"]
