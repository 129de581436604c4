"""Plain-text tables."""

from collections.abc import Sequence
from typing import Any

from sable.grid.network import Network

SHOWN = 5


def table(rows: Sequence[Sequence[Any]], align: str) -> list[str]:
    """Indented lines; `align` has a "<" or ">" for each column."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map("{:{}{}}".format, row, align, widths)).rstrip() for row in cells]


def section(
    title: str, header: Sequence[str], rows: Sequence[Sequence[Any]], align: str, total: int
) -> list[str]:
    """A titled table of the first of `total` rows; nothing if there are none."""
    if not rows:
        return []
    rest = [f"  and {total - len(rows):,} more"] if total > len(rows) else []
    return ["", title, *table([header, *rows], align), *rest]


def printable(text: str) -> str:
    """A label comes from a file, and must not steer the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def counted(count: int, one: str, several: str = "") -> str:
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def percent(fraction: float) -> str:
    return "<0.1 %" if 0 < fraction < 0.0005 else f"{100 * fraction:.1f} %"


def amount(net: Network, power: float, decimals: int = 1) -> str:
    """A power in MW or MVAr, with more digits on a small grid."""
    small_grid = abs(net.pd).sum() * net.base_mva < 10
    return f"{power * net.base_mva:z,.{4 if small_grid else decimals}f}"


def band(low: float, high: float) -> str:
    return f"{max(low, 0):g} to {high:g}"
