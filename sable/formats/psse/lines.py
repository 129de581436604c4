"""Lines and switching devices. One of next to no impedance is a tie, which joins its buses."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Complexes, Floats, Ints
from sable.errors import CaseWarning, some_of, warn
from sable.formats.psse.buses import BusList
from sable.formats.psse.records import Case, Records
from sable.grid.tables import Branches, BranchKind

_DEFAULT_THRESHOLD = 1e-4


class Lines(NamedTuple):
    branches: Branches
    ties: Ints
    """(n, 2): the buses that each closed tie joins."""
    tie_shunts: Complexes
    """(n_bus,): the ties' own charging and end shunts."""


def read_lines(case: Case, section: str, buses: BusList) -> Lines:
    """`section` is "acline" or "sysswd"."""
    records, is_switch = case[section], section == "sysswd"
    threshold = next(iter(case["general"].number("thrshz", _DEFAULT_THRESHOLD)), _DEFAULT_THRESHOLD)
    ends = np.stack([buses.rows(records, "ibus"), buses.rows(records, "jbus")], axis=1)
    # A switching device's status 2 means stuck closed.
    closed = records.code("stat", (0, 1, 2), 1) > 0 if is_switch else records.status()
    closed &= buses.alive[ends].all(axis=1)
    r, b = records.number("rpu", 0), records.number("bpu", 0)
    x = records.number("xpu", _DEFAULT_THRESHOLD if is_switch else None)
    end_shunt = np.stack([records.complex("gi", "bi"), records.complex("gj", "bj")], axis=1)
    rating, circuit = ratings(records, "", buses.base_mva), records.text("ckt", "1")

    tie = closed & (r == 0) & (abs(x) <= max(threshold, 0))
    if (rated := tie & rating.any(axis=1)).any():
        numbers = buses.table.id[ends[rated]].tolist()
        names = [f"{i}-{j} '{ckt}'" for (i, j), ckt in zip(numbers, circuit[rated], strict=True)]
        warn(
            f"the zero-impedance branch {some_of(names)} joins its buses, so its flow is not "
            "checked against its rating",
            CaseWarning,
        )
    own_shunts = (end_shunt + 0.5j * b[:, None])[tie]
    columns = {
        "from_bus": ends[:, 0],
        "to_bus": ends[:, 1],
        "bus_ids": buses.table.id[ends],
        "on": closed,
        "r": r,
        "x": np.where((r == 0) & (x == 0), _DEFAULT_THRESHOLD, x),  # so that it can be closed
        "b": b,
        "end_shunt": end_shunt,
        "ratings": rating,
        "rated_by_current": np.full(len(r), rated_by_current(case, "nxfrat")),
        "name": records.text("name"),
        "circuit": circuit,
        "kind": np.full(len(r), BranchKind.SWITCH if is_switch else BranchKind.LINE),
    }
    branches = Branches(**{name: values[~tie] for name, values in columns.items()})
    return Lines(branches, ends[tie], buses.total(ends[tie].ravel(), own_shunts.ravel()))


def ratings(records: Records, prefix: str, base_mva: float) -> Floats:
    """(n, 3): the first three sets, per unit, with 0 for none."""
    mva = np.stack([records.number(f"{prefix}rate{k}", 0) for k in (1, 2, 3)], axis=1)
    return np.where((mva > 0) & (mva < np.inf), mva / base_mva, 0)


def rated_by_current(case: Case, field: str) -> bool:
    """Whether the header says that ratings are currents, written as MVA at 1 per unit."""
    return bool((case["caseid"].number(field, 0) > 0).any())
