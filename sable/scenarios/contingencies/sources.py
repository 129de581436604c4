"""Read a list of contingencies from wherever it is, and find its elements in a grid."""

import io
import itertools
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sable.errors import CaseError, InputError, SableWarning, some_of, warn
from sable.formats.limits import read_bytes
from sable.formats.text import decode
from sable.grid.network import Network
from sable.scenarios.contingencies.arguments import from_mapping
from sable.scenarios.contingencies.con import from_con, looks_like_con
from sable.scenarios.contingencies.contingency import Contingency, whole_generator
from sable.scenarios.contingencies.equipment import Equipment, bus_column
from sable.scenarios.contingencies.parts import Parts
from sable.scenarios.contingencies.request import Request, Requests
from sable.scenarios.contingencies.table import from_table, header_score
from sable.scenarios.delimited import table_in_text
from sable.scenarios.rows import MOST_TITLE_ROWS, Row
from sable.scenarios.workbook import sheets_of


def read_contingencies(net: Network, source: Any) -> list[Contingency]:
    """From a dict, whose rows count from 0, or a file, whose rows count from 1."""
    if isinstance(source, Mapping):
        return _Finder(net, first_row=0).contingencies(from_mapping(source))
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            'contingencies must be a dict, as in {"name": {"branches": [3, 4]}}, or the path of a '
            f"CSV, xlsx or .con file, not {type(source).__name__}"
        )
    try:
        return _Finder(net, first_row=1).contingencies(_from_file(os.path.expanduser(source)))
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror}") from error
    except (InputError, CaseError) as error:
        raise InputError(f"{source}: {error}") from None


def _from_file(path: str) -> Requests:
    with open(path, "rb") as file:
        content = read_bytes(file)
    if content.startswith(b"PK\x03\x04"):
        sheets = sheets_of(io.BytesIO(content)).items()
        found = {title: table for title, each in sheets if (table := _from_header(each.rows()))}
        if len(found) > 1:
            raise InputError(f"has contingencies on the sheets {some_of(list(found))}; keep one")
        table = next(iter(found.values()), None)
    elif path.lower().endswith(".con") or looks_like_con(decode(content[: 2**16], whole=False)):
        return from_con(decode(content))
    else:
        table = table_in_text(io.BufferedReader(io.BytesIO(content)), header_score)
    if table is None:
        raise InputError(
            "found no header such as 'contingency,kind,row,name,bus,to_bus,id' or "
            "'contingency,branches,generators,loads,shunts'"
        )
    return from_table(*table)


def _from_header(rows: Iterator[Row]) -> tuple[Row, Iterator[Row]] | None:
    for row in itertools.islice(rows, MOST_TITLE_ROWS + 1):
        if header_score(row[1]):
            return row, rows
    return None


class _Finder:
    def __init__(self, net: Network, first_row: int) -> None:
        self._net, self._parts = net, Parts(net)
        self._branches = Equipment(net, "branch", first_row)
        self._generators = Equipment(net, "generator", first_row)

    def contingencies(self, requests: Requests) -> list[Contingency]:
        found = list(itertools.starmap(self._contingency, requests.items()))
        if not found:
            raise InputError("the list has no contingencies")
        if idle := [repr(each.name) for each in found if not self._has_effect(each)]:
            warn(f"contingency {some_of(idle)} takes out nothing that is in service", SableWarning)
        return found

    def _contingency(self, name: str, requests: list[Request]) -> Contingency:
        rows: dict[str, dict[int, None]] = {"branches": {}, "generators": {}, "parts": {}}
        place = ""
        try:
            for request in requests:
                place = request.place
                self._refuse_grouped_digits(request)
                for table, found in self._find(request):
                    rows[table] |= dict.fromkeys(found)
            branches, generators, parts = map(tuple, rows.values())
            loads, shunts = self._parts.loads(parts), self._parts.shunts(parts)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        return Contingency(
            name, branches, generators, loads, shunts, self._parts.switched_shunts(parts)
        )

    def _refuse_grouped_digits(self, request: Request) -> None:
        """A spreadsheet may write row 1200 as "1,200", which is also a list of two rows."""
        net = self._net
        rows = {"branch": net.n_branch, "generator": net.n_gen}.get(request.kind)
        for text in request.grouped:
            parts = re.findall("[0-9]+", text)
            number = int("".join(parts))
            exists = number in net.bus_ids if rows is None else number <= rows
            if exists or any(part.startswith("0") for part in parts):
                raise InputError(
                    f"{text!r} could be the one number {number} or a list; "
                    f"write {number}, or {' '.join(str(int(part)) for part in parts)}"
                )

    def _find(self, request: Request) -> Iterator[tuple[str, list[int]]]:
        net = self._net
        if request.kind == "branch":
            yield "branches", self._branches.find(request)
        elif request.kind in ("generator", "DC line"):
            yield "generators", self._generators.find(request)
        elif request.kind == "bus":  # Its load is then lost, like that of any bus that is cut off.
            bus = bus_column(net, request.buses[0])
            at_bus = (net.branches.from_bus == bus) | (net.branches.to_bus == bus)
            yield "branches", np.flatnonzero(at_bus).tolist()
            for row in np.flatnonzero(net.gens.bus == bus).tolist():
                yield "generators", whole_generator(net, row)
        else:
            yield "parts", self._parts.find(request)

    def _has_effect(self, contingency: Contingency) -> bool:
        net = self._net
        return bool(
            net.branches.on[list(contingency.branches)].any()
            or net.gens.on[list(contingency.generators)].any()
            or any(p or q for _, p, q in contingency.loads)
            or any(admittance for _, admittance in contingency.shunts)
            or contingency.switched_shunts
        )
