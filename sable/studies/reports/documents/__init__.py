"""A study as a document to hand over: one HTML page, or a workbook."""

import os
from collections.abc import Callable
from pathlib import Path

from sable.atomic import atomic_file, check_destination
from sable.errors import InputError, require
from sable.studies.reports.documents.model import Document
from sable.studies.reports.documents.page import write_page
from sable.studies.reports.documents.workbook import write_workbook

_WRITERS = {".html": write_page, ".htm": write_page, ".xlsx": write_workbook}


def check_report(path: Path, overwrite: bool) -> None:
    """Fail before a long study rather than after it."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path}: a report's name must end in .html or .xlsx")
    check_destination(path, overwrite)
    if path.suffix.lower() == ".xlsx":
        require("openpyxl", "studies")


def write_report(
    document: Callable[[], Document], path: str | os.PathLike[str], overwrite: bool
) -> None:
    check_report(path := Path(path).expanduser(), overwrite)
    with atomic_file(path) as file:
        _WRITERS[path.suffix.lower()](document(), file)
