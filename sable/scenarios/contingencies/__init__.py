"""Lists of contingencies: from Python, from CSV or xlsx, or from a PSS/E .con file."""

from sable.scenarios.contingencies.contingency import (
    Contingency,
    able_to_trip,
    whole_branch,
    whole_generator,
)
from sable.scenarios.contingencies.sources import read_contingencies

__all__ = ["Contingency", "able_to_trip", "read_contingencies", "whole_branch", "whole_generator"]
