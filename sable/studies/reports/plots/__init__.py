"""Figures of a study. They are made without pyplot, so they need no display and hold no state."""

from pathlib import Path
from typing import Any

from sable.atomic import atomic_file, check_destination
from sable.errors import InputError, require

_FORMATS = (".png", ".svg", ".pdf")


def check_plot(path: Path, overwrite: bool) -> None:
    """Fail before a long study rather than after it."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a plot's name must end in {', '.join(_FORMATS)}")
    check_destination(path, overwrite)
    require("matplotlib.figure", "studies")


def save_plot(figure: Any, path: Path) -> None:
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:], dpi=150)
