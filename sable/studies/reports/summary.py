"""What `studies.solve` returns."""

import os
from functools import partial
from typing import Any

from sable.studies.reports.data.statistics import Statistics
from sable.studies.reports.documents import write_report
from sable.studies.reports.documents.summary import summary_document
from sable.studies.reports.plots.summary import plot_summary
from sable.studies.reports.text.summary import describe


class Summary(Statistics):
    """Statistics over all scenarios, per unit and in the case's row order. Print it for a report.

    Ranges and chances are taken over the scenarios that converged. Auxiliary and isolated buses
    are NaN.
    """

    diagnoses: list[str]
    """Of the first failures, if `diagnose` asked for them."""

    def __repr__(self) -> str:
        return f"<Summary {self.net.name}: {self.converged} of {self.scenarios} converged>"

    def __str__(self) -> str:
        return describe(self)

    def plot(self) -> Any:
        """A Matplotlib figure of the critical buses and branches, and of any time series."""
        return plot_summary(self)

    def write_report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an .html page or an .xlsx workbook, as `sable solve --report` does."""
        write_report(partial(summary_document, self), path, overwrite)
