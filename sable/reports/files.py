"""Choose a writer by a file's ending. A command checks its paths first, before a long study."""

import os
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from sable.arguments import whole_number
from sable.atomic import atomic_file, check_destination
from sable.errors import InputError, require
from sable.reports.model import Report
from sable.reports.page import write_page
from sable.reports.terminal import as_text
from sable.reports.workbook import write_workbook

_WRITERS = {".html": write_page, ".htm": write_page, ".xlsx": write_workbook}
_PLOT_ENDINGS = (".png", ".svg", ".pdf")


class Reportable(ABC):
    """A result that words itself once, and so can be printed or written as a page or a workbook."""

    @abstractmethod
    def to_report(self) -> Report:
        """The result in sentences and tables."""

    def __str__(self) -> str:
        return self.text()

    def text(self, top: int | None = None) -> str:
        """What `print` shows, with at most `top` rows of each table."""
        if top is not None:
            top = whole_number("top", top, least=0)
        return as_text(self.to_report(), top)

    def write_report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an .html page or an .xlsx workbook, as `--report` does."""
        path = Path(path).expanduser()
        check_report(path, overwrite)
        with atomic_file(path) as file:
            _WRITERS[path.suffix.lower()](self.to_report(), file)


def check_report(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path}: a report's name must end in .html or .xlsx")
    check_destination(path, overwrite)
    if path.suffix.lower() == ".xlsx":
        require("openpyxl", "studies")


def check_plot(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _PLOT_ENDINGS:
        raise InputError(f"{path}: a plot's name must end in {', '.join(_PLOT_ENDINGS)}")
    check_destination(path, overwrite)
    require("matplotlib.figure", "studies")


def save_plot(figure: Any, path: Path) -> None:
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:], dpi=150)
