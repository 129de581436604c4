"""A PyPSA network's time series as scenarios, and results under its own names, in its units."""

from sable.pypsa.inputs import scenarios
from sable.pypsa.outputs import results, rows

__all__ = ["results", "rows", "scenarios"]
