"""What a study was asked to do, for reports to repeat."""

from typing import Any, NamedTuple


class StudySettings(NamedTuple):
    options: dict[str, Any]
    """The study's keywords and the solver's, defaults included."""
    scenarios: str
    """In words."""
    untimed: str
    """Why there are no hours or energy; empty if there are."""
