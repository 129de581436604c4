"""What `studies.n1` returns."""

import os
from functools import partial
from pathlib import Path
from typing import Any

from sable.atomic import check_destination
from sable.store.spreadsheet import csv_table
from sable.studies.reports.data.findings import Findings
from sable.studies.reports.data.records import as_json, finding_columns, finding_rows
from sable.studies.reports.documents import write_report
from sable.studies.reports.documents.n1 import n1_document
from sable.studies.reports.plots.n1 import plot_n1
from sable.studies.reports.text.n1 import describe


class N1Report(Findings):
    """Tables as NumPy record arrays, per unit and with rows from 0. Print it for a report.

    `pandas.DataFrame` takes any of them. Violations are ranked worst first. Their `outage` is a
    position in `outages`, and their `base` is the value with no outage.
    """

    def __repr__(self) -> str:
        return (
            f"<N1Report {self.net.name}: {len(self.outages)} outages, {len(self.overloads)} "
            f"overloads, {len(self.voltage_violations)} voltage violations>"
        )

    def __str__(self) -> str:
        return describe(self)

    def plot(self) -> Any:
        """A Matplotlib figure of the worst new violations, and of any time series."""
        return plot_n1(self)

    def to_dict(self) -> dict[str, Any]:
        """What `sable n1 --json` prints: in MW, with rows from 1."""
        return as_json(self)

    def write_report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an .html page or an .xlsx workbook, as `sable n1 --report` does."""
        write_report(partial(n1_document, self), path, overwrite)

    def to_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write every finding, as `sable n1 --out` does."""
        check_destination(path := Path(path).expanduser(), overwrite)
        with csv_table(path) as write:
            write(finding_columns(self), finding_rows(self))
