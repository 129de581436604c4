"""A PyPSA network's time series as scenarios, and results under its own names, in its units."""

from sable.pypsa.adapter import results, rows, scenarios

__all__ = ["results", "rows", "scenarios"]
