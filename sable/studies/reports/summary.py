"""What `studies.solve` returns."""

from typing import Any

from sable.studies.reports.data.statistics import Statistics
from sable.studies.reports.plots import plot_summary
from sable.studies.reports.text.summary import describe


class Summary(Statistics):
    """Statistics over all scenarios, per unit and in the case's row order. Print it for a report.

    Ranges and chances are taken over the scenarios that converged. Auxiliary and isolated buses
    are NaN.
    """

    def __repr__(self) -> str:
        return f"<Summary {self.net.name}: {self.converged} of {self.scenarios} converged>"

    def __str__(self) -> str:
        return describe(self)

    def plot(self) -> Any:
        """A Matplotlib figure of the buses' voltage bands and the branches' loadings."""
        return plot_summary(self)
