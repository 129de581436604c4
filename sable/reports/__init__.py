"""A result in words and typed tables, and the writers that show it. They know no study."""

from sable.reports.files import Reportable
from sable.reports.model import (
    COUNT,
    HOURS,
    MVA,
    MVAR,
    MW,
    PERCENT,
    PU,
    Column,
    Report,
    Room,
    Table,
    Unit,
)

__all__ = [
    "COUNT",
    "HOURS",
    "MVA",
    "MVAR",
    "MW",
    "PERCENT",
    "PU",
    "Column",
    "Report",
    "Reportable",
    "Room",
    "Table",
    "Unit",
]
