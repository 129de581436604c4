"""A result in words and typed tables, and the writers that show it. They know no study."""

from sable.reports.files import Reportable
from sable.reports.model import Column, Report, Room, Table

__all__ = ["Column", "Report", "Reportable", "Room", "Table"]
