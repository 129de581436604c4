"""RAWX is JSON, in which each table names its fields."""

import json
from typing import Any

from sable.errors import CaseError
from sable.formats.limits import MAX_ARRAY_CELLS, MAX_RAW_LINES, MAX_ROWS, Budget, check_depth
from sable.formats.psse.records import (
    SETTINGS,
    UNUSED_RATING,
    VERSIONS,
    Case,
    Records,
    empty_case,
    layouts,
)

_FIRST_VERSION = 35  # Its switching devices have ratings of their own, which later ones lack.
_SYNONYMS = {"dgenf": "dgenm", "remot1": "vsreg1", "remot2": "vsreg2", "swrem": "swreg"}


def parse_rawx(text: str) -> Case:
    content = _parse(text)
    network = content.get("network") if isinstance(content, dict) else None
    if not isinstance(network, dict):
        raise CaseError('not a RAWX file: it has no "network"')
    case = empty_case()
    settings = {record: [[field]] for record, field in SETTINGS.items()}
    earlier = layouts(_FIRST_VERSION)
    for section, lines in (layouts(VERSIONS[-1]) | settings).items():
        if network.get(section):
            wanted = {field for line in [*lines, *earlier.get(section, ())] for field in line}
            case[section] = _records(section, network[section], wanted)
    return case


def _records(section: str, table: Any, wanted: set[str]) -> Records:
    entries = table if isinstance(table, dict) else {}
    names, rows = entries.get("fields"), entries.get("data")
    if not isinstance(names, list) or not isinstance(rows, list):
        raise CaseError(f'the table "{section}" needs the lists "fields" and "data"')
    if rows and not any(isinstance(row, list) for row in rows):  # A single record is not nested.
        rows = [rows]
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) > len(names):
            raise CaseError(f'row {number} of "{section}" does not fit its {len(names)} fields')
    names = [_SYNONYMS.get(str(name).lower(), str(name).lower()) for name in names]
    # A rating that no verdict uses is no reason to refuse a file.
    wanted -= {name for name in wanted if UNUSED_RATING.fullmatch(name) and names.count(name) > 1}
    fields = [name if name in wanted else "_" for name in names]
    repeated = [name for name in sorted(wanted - {"_"}) if fields.count(name) > 1]
    if repeated:
        raise CaseError(f'the table "{section}" has the field "{repeated[0]}" twice')
    if rows and set(fields) <= {"_"} and section not in SETTINGS:
        raise CaseError(f'the table "{section}" has none of the fields that it should')
    Budget(MAX_RAW_LINES, "rows in a table").spend(len(rows))
    Budget(2 * MAX_ARRAY_CELLS, "values").spend(len(rows) * len(fields))
    records = Records(section, unit="row")
    records.add(fields, rows, range(1, len(rows) + 1))
    return records


def _parse(text: str) -> Any:
    Budget(2 * MAX_ARRAY_CELLS, "values").spend(text.count(","))
    Budget(2 * MAX_ROWS, "lists and objects").spend(text.count("[") + text.count("{"))
    try:
        content = json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise CaseError(f"line {error.lineno} is not valid JSON: {error.msg}") from None
    except ValueError as error:
        raise CaseError(f"not valid JSON: {error}") from None
    except RecursionError:
        raise CaseError("the JSON is nested too deeply") from None
    level, depth = [content], 0
    while level := [each for each in level if type(each) in (list, dict)]:
        depth += 1
        check_depth(depth)
        level = [v for each in level for v in (each.values() if type(each) is dict else each)]
    return content
