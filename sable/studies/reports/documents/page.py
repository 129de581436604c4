"""A document as one HTML file. It has no script, and loads nothing from elsewhere."""

import base64
import datetime
import html
import io
import itertools
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

from sable.errors import MissingExtraError
from sable.studies.reports.documents.model import (
    FORMAT_VERSION,
    Detail,
    Document,
    Table,
    decimals,
    plain,
)
from sable.studies.reports.text.tables import printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 86rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 2rem 0 .4rem; border-bottom: 1px solid #ccc; }
nav a { margin-right: 1.2rem; white-space: nowrap; color: #08519c; }
img { max-width: 100%; }
p { margin: .4rem 0; }
.note { color: #555; font-size: .9rem; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; }
.wide table { font-size: .82rem; }
th, td { padding: .2rem .45rem; text-align: left; vertical-align: top; unicode-bidi: isolate; }
thead th { vertical-align: bottom; border-bottom: 1px solid #888; }
.wide tbody tr:nth-child(even) { background: #f2f5f8; }
.number { text-align: right; font-variant-numeric: tabular-nums; }
td.short, td.number, th[scope=row] { white-space: nowrap; }
td.long { min-width: 11rem; overflow-wrap: anywhere; }
@page { size: landscape; }
@media print { nav { display: none; } .wide { overflow: visible; } tr, img { break-inside: avoid; }
  h2 { break-after: avoid; } body { max-width: none; } .wide table { font-size: 7pt; } }
"""
_LONGEST_UNBROKEN = 26


def write_page(document: Document, file: BinaryIO) -> None:
    file.write("\n".join(_lines(document)).encode())


def _lines(document: Document) -> Iterator[str]:
    sections = {
        "Not checked": ["<ul>", *(_tag("li", each) for each in document.unchecked), "</ul>"],
        "Plots": [_image(document)],
        **{table.title: list(_table(table)) for table in document.tables if table.on_page},
        "Options": list(_pairs(document.options)),
    }
    yield '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">'
    yield f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f'<meta name="format_version" content="{FORMAT_VERSION}">'
    yield f"{_tag('title', document.title)}\n<style>{_STYLE}</style>\n</head>\n<body>"
    yield _tag("h1", document.title)
    yield from _pairs(document.overview)
    links = (_tag("a", title, f' href="#part{k}"') for k, title in enumerate(sections))
    yield f"<nav><p>{' '.join(links)}</p></nav>"
    for k, (title, lines) in enumerate(sections.items()):
        yield from (f'<section id="part{k}">', _tag("h2", title), *lines, "</section>")
    yield "</body>\n</html>\n"


def _tag(name: str, text: str, attributes: str = "") -> str:
    """The one way in which text enters the page. No attribute ever holds a user's text."""
    return f"<{name}{attributes}>{html.escape(printable(text))}</{name}>"


def _note(text: str) -> str:
    return _tag("p", text, ' class="note"')


def _pairs(pairs: Iterable[tuple[str, str]]) -> Iterator[str]:
    yield "<table>"
    for name, value in pairs:
        yield "<tr>" + _tag("th", name, ' scope="row"') + _tag("td", value) + "</tr>"
    yield "</table>"


def _table(table: Table) -> Iterator[str]:
    if not (rows := list(itertools.islice(table.rows, table.on_page))):
        yield _tag("p", table.if_empty)
        return
    columns = {key: [plain(row[key]) for row in rows] for key in rows[0] if type(key) is not Detail}
    columns = {key: cells for key, cells in columns.items() if set(cells) - {None, ""}}
    yield from [_note(table.note)] if table.note else []
    yield '<div class="wide"><table>\n<thead><tr>'
    for key, cells in columns.items():
        numeric = any(isinstance(cell, int | float) for cell in cells)
        yield _tag("th", key, ' class="number"' * numeric)
    yield "</tr></thead>\n<tbody>"
    for across in zip(*columns.values(), strict=True):
        yield f"<tr>{''.join(map(_cell, columns, across))}</tr>"
    yield "</tbody></table></div>"
    if table.n_rows > len(rows):
        yield _note(f"The first {len(rows):,} of {table.n_rows:,}. An .xlsx report has them all.")


def _cell(heading: str, value: Any) -> str:
    if isinstance(value, float):
        return _tag("td", _number(value, decimals(heading)), ' class="number"')
    if isinstance(value, int):
        return _tag("td", str(value), ' class="number"')
    text = f"{value:%Y-%m-%d %H:%M}" if isinstance(value, datetime.datetime) else value or ""
    return _tag("td", text, ' class="long"' if len(text) > _LONGEST_UNBROKEN else ' class="short"')


def _number(value: float, digits: int | None) -> str:
    """What is not zero never shows as zero."""
    if digits is None:
        return f"{value:.6g}"
    return f"{value:.2g}" if 1e-7 < abs(value) < 10 ** (1 - digits) else f"{value:z,.{digits}f}"


def _image(document: Document) -> str:
    try:
        figure = document.figure()
    except MissingExtraError as error:
        return _note(f"There are none, since {error}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have the whole name
        figure.savefig(content := io.BytesIO(), format="png", dpi=150)
    data = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="The critical buses and branches" src="data:image/png;base64,{data}">'
