"""What PSS/E passes over or replaces as it reads a file, so that the rest need not know of it."""

import numpy as np

from sable.arrays import Bools
from sable.errors import CaseWarning, some_of, warn
from sable.formats.psse.records import Case, Records

_IDS = {"bus": None, "load": "loadid", "fixshunt": "shntid", "generator": "machid"}
"""The sections in which a later record replaces an earlier one, and the field of their ids."""

_STATUS_AND_BUSES = {
    **dict.fromkeys(("load", "fixshunt", "generator", "swshunt", "indmach"), ("stat", "ibus")),
    **dict.fromkeys(("acline", "sysswd"), ("stat", "ibus", "jbus")),
    "transformer": ("stat", "ibus", "jbus", "kbus"),
    "twotermdc": ("mdc", "ipr", "ipi"),
    "vscdc": ("mdc", "ibus1", "ibus2"),
    "facts": ("mode", "ibus", "jbus"),
}

_USUAL_CODES = {  # section: field: what is written, and what it stands for
    # 5 to 7 mark the boundary of an equivalent, and -2 a plant at a reactive limit.
    "bus": {"ide": {5: 1, 6: 2, 7: 3, -2: 2}},
    "transformer": {field: {0: 1} for field in ("cw", "cz", "cm")},
}


def tidy(case: Case) -> None:
    """Change the records in place."""
    for section, fields in _USUAL_CODES.items():
        for field, meanings in fields.items():
            written = case[section].number(field, np.nan)
            for row in np.flatnonzero(np.isin(written, list(meanings))).tolist():
                case[section].change(field, row, meanings[written[row]])
    for section, id_field in _IDS.items():
        replaced = _replaced(case[section], id_field)
        _drop(case[section], replaced, "a later record has the same bus and id, and replaces it")
    numbers = np.append(case["bus"].integer("ibus"), 0)
    for section, (status, *ends) in _STATUS_AND_BUSES.items():
        records = case[section]
        is_stale = ~np.isin(abs(records.numbers("{}", ends, 0)), numbers).all(axis=1)
        is_stale &= records.number(status, 0 if section == "twotermdc" else 1) == 0
        _drop(records, is_stale, "it is out of service, and names a bus that the file lacks")


def _replaced(records: Records, id_field: str | None) -> Bools:
    buses = records.number("ibus", np.nan).tolist()
    ids = records.text(id_field, "1") if id_field else [""] * len(buses)
    last = {key: row for row, key in enumerate(zip(buses, map(str.upper, ids), strict=True))}
    replaced = np.ones(len(buses), bool)
    replaced[list(last.values())] = False
    return replaced


def _drop(records: Records, dropped: Bools, reason: str) -> None:
    if dropped.any():
        places = some_of([records.where(row) for row in np.flatnonzero(dropped)])
        warn(f"the {records.title} record of {places} is passed over: {reason}", CaseWarning)
        records.keep(~dropped)
