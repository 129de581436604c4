"""Lines and switching devices. One that is closed and has next to no impedance is a tie."""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats
from sable.formats.psse.buses import BusList
from sable.formats.psse.records import RATING_SETS, Case, Records
from sable.grid.tables import Branches, BranchKind
from sable.grid.unmodelled import leave_out

_DEFAULT_THRESHOLD = 1e-4


class Lines(NamedTuple):
    branches: Branches
    ratings: Floats
    """(n_branch, 12): all sets."""


def read_lines(case: Case, section: str, buses: BusList) -> tuple[Lines, Lines]:
    """The ordinary ones and the ties. `section` is "acline" or "sysswd"."""
    records, is_switch = case[section], section == "sysswd"
    threshold = next(iter(case["general"].number("thrshz", _DEFAULT_THRESHOLD)), _DEFAULT_THRESHOLD)
    ends = np.stack([buses.rows(records, "ibus"), buses.rows(records, "jbus")], axis=1)
    # A switching device's status 2 means stuck closed.
    closed = records.code("stat", (0, 1, 2), 1) > 0 if is_switch else records.status()
    closed &= buses.alive[ends].all(axis=1)
    is_bypassed = closed & (records.integer("bp", 0) != 0)
    problem = "marks a bypass, which Sable does not model; give the branch its bypassed impedance"
    records.refuse(is_bypassed, "bp", problem)
    if (closed & (records.text("rsetnam") != "")).any():
        leave_out("the rating sets of switching devices are not read")
    r, b = records.number("rpu", 0), records.number("bpu", 0)
    x = records.number("xpu", _DEFAULT_THRESHOLD if is_switch else None)
    end_shunt = np.stack([records.complex("gi", "bi"), records.complex("gj", "bj")], axis=1)
    ratings = read_ratings(records, "", buses.base_mva)
    is_tie = closed & (r == 0) & (abs(x) <= max(threshold, 0))
    closable_x = np.where((r == 0) & (x == 0), _DEFAULT_THRESHOLD, x)
    branches = Branches(
        from_bus=ends[:, 0],
        to_bus=ends[:, 1],
        on=closed,
        r=r,
        x=np.where(is_tie, 0, closable_x),
        tie_x=np.where(is_tie, x, np.nan),
        b=np.where(is_tie, 0, b),
        end_shunt=np.where(is_tie[:, None], end_shunt + 0.5j * b[:, None], end_shunt),
        kind=np.full(len(r), BranchKind.SWITCH if is_switch else BranchKind.LINE),
        bus_ids=buses.table.id[ends],
        name=records.text("name"),
        circuit=records.text("ckt", "1"),
        **rating_columns(ratings, case, "nxfrat"),
    )
    ordinary, ties = (Lines(branches.take(rows), ratings[rows]) for rows in (~is_tie, is_tie))
    return ordinary, ties


def read_ratings(records: Records, prefix: str, base_mva: float) -> Floats:
    """(n, 12): each set, per unit, with 0 for none."""
    mva = records.numbers(prefix + "rate{}", RATING_SETS, 0)
    return np.where((mva > 0) & (mva < np.inf), mva / base_mva, 0)


def rating_columns(ratings: Floats, case: Case, unit_field: str) -> dict[str, Any]:
    """The first three sets as columns of `Branches`.

    The header's `unit_field` says whether they are currents, written as MVA at 1 per unit.
    """
    by_current = (case["caseid"].number(unit_field, 0) > 0).any()
    return {
        "rating": ratings[:, [0, 0]],
        "emergency_ratings": ratings[:, 1:3],
        "rated_by_current": np.full(len(ratings), by_current),
    }
