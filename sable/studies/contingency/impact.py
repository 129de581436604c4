"""What a change does to each limit: two grids' power flows, compared one by one.

Each quantity is judged by its own grid's limits, in the same scenario and under the same outage.
Only what is beyond a limit in either grid is looked at, so memory grows only with the findings.
"""

from typing import NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, beside, device_of, namespace, to_host
from sable.grid.criteria import MARGIN, Criteria
from sable.grid.matching import Matching, Rows
from sable.store.parts import Part, Records
from sable.studies.contingency.violations import worst_of

QUANTITIES = ("loading", "vm", "vm_change", "lost_load", "unsolved")
LOADING, VM, VM_CHANGE, LOST_LOAD, UNSOLVED = range(5)
EFFECTS = ("caused", "worsened", "unknown", "relieved")
CAUSED, WORSENED, UNKNOWN, RELIEVED = range(4)

LEAST_IMPACT = 1e-4
"""A violation that both grids have counts as changed from this difference on. Any change moves
every flow a little, and this is the last digit that reports show of a voltage."""

IMPACT = np.dtype(
    [
        ("outage", "i8"),  # -1 is the intact grid.
        ("quantity", "i1"),
        ("effect", "i1"),
        ("element", "i8"),  # As `Rows.numbers_before` counts.
        ("scenario", "i8"),  # The worst one.
        ("scenarios", "i8"),  # In how many it has this effect.
        ("before", "f8"),
        ("after", "f8"),
        ("limit", "f8"),
        ("excess", "f8"),  # Beyond the limit: after the change, or for a relief before it.
    ]
)
_KEYS = ("outage", "quantity", "effect", "element")
_FEW_RECORDS = 2**17

# A quantity of the whole grid has one column, which is the same in both.
_WHOLE_GRID = Rows(np.zeros(1, int), np.zeros(1, int), np.zeros(1, bool), np.zeros(1, bool))


class GridOutcome(NamedTuple):
    """One grid in S scenarios under C outages. Its values are NaN where there is no solution."""

    loading: Array
    """(C, S, n_branch)"""
    vm: Array
    lost_load: Floats
    """(C, S, 1)"""
    is_solved: Bools
    """(C, S)"""


class _Side(NamedTuple):
    values: Array
    """(C, S, n), or with one row for all outages."""
    limit: Floats
    is_known: Bools
    """(C, S)"""
    opposite: Floats | None = None
    """The limit on the other side, if there is one."""

    def beyond(self, sign: int) -> Bools:
        """(C, n): whether it is above its limit in some scenario, or with -1 below."""
        with device_of(self.values):
            limit = beside(self.values, self.limit + sign * MARGIN)
            passes = self.values > limit if sign > 0 else self.values < limit
            return to_host(passes[:, 0] if passes.shape[1] == 1 else passes.any(axis=1))

    def at(self, outage: Ints, rows: Ints) -> tuple[Floats, Floats, Bools]:
        """The (pairs, S) values, their limits, and whether they are known. Row -1 has no value."""
        outage = outage % len(self.is_known)
        with device_of(self.values):
            values = to_host(self.values[beside(self.values, outage), :, beside(self.values, rows)])
        limit = np.where(rows < 0, np.nan, self.limit[rows])
        return np.where(rows[:, None] < 0, np.nan, values), limit[:, None], self.is_known[outage]


class Judged(NamedTuple):
    """An outcome with all that it is measured against."""

    outcome: GridOutcome
    criteria: Criteria
    base_ratio: float
    """Its base power over that of the grid after the change."""
    intact: GridOutcome | None = None
    """The same scenarios with no outage, unless the outcome is that."""

    def sides(self) -> dict[tuple[str, int], _Side]:
        """By the quantity, and by the sign of a step beyond the limit."""
        (loading, vm, lost_load, is_solved), criteria, base_ratio, intact = self
        has_base = np.ones(is_solved.shape, bool)
        if intact is not None:
            # A scenario that has no solution by itself has no contingencies to judge.
            has_base, lost_load = has_base & intact.is_solved, lost_load - intact.lost_load
        is_known, none = is_solved & has_base, np.zeros(1)
        found = {
            ("loading", 1): _Side(loading, criteria.loading_limit, is_known),
            ("vm", 1): _Side(vm, criteria.vm_max, is_known, criteria.vm_min),
            ("vm", -1): _Side(vm, criteria.vm_min, is_known, criteria.vm_max),
            ("lost_load", 1): _Side(lost_load * base_ratio, none, is_known),
            ("unsolved", 1): _Side(1.0 * ~is_solved[..., None], none, has_base),
        }
        if intact is not None and np.isfinite(criteria.vm_change).any():
            with device_of(vm):
                change = namespace(vm).abs(vm - intact.vm)
            found["vm_change", 1] = _Side(change, criteria.vm_change, is_known)
        return found


def compared(
    matching: Matching, after: Judged, before: Judged, outages: Ints, scenarios: Ints
) -> Records:
    """The `IMPACT` under these (C,) outages in these (S,) scenarios."""
    buses = matching.rows["bus"]
    tables = {"loading": matching.rows["branch"], "vm": buses, "vm_change": buses}
    found, earlier = [], before.sides()
    for (quantity, sign), side in after.sides().items():
        rows = tables.get(quantity, _WHOLE_GRID)
        if (quantity, sign) not in earlier or not (len(rows.in_before) and len(rows.in_after)):
            continue
        records = _changes(side, earlier[quantity, sign], rows, sign)
        records["quantity"] = QUANTITIES.index(quantity)
        records["outage"] = outages[records["outage"]]
        records["scenario"] = scenarios[records["scenario"]]
        found.append(records)
    return joined(found)


def joined(parts: list[Records]) -> Records:
    """As bytes, which are joined far more quickly than records."""
    return np.frombuffer(bytearray().join(each.tobytes() for each in parts), IMPACT)


def _changes(after: _Side, before: _Side, rows: Rows, sign: int) -> Records:
    """Their outages and scenarios are positions in the arrays."""
    count, n_after = len(before.is_known), len(rows.in_before)
    own, earlier = after.beyond(sign), before.beyond(sign)
    if not (own.any() or earlier.any()):
        return np.empty(0, IMPACT)
    is_beyond = np.zeros((count, n_after + len(rows.in_after)), bool)
    is_beyond[:, :n_after] = own
    outage, row = np.divmod(np.flatnonzero(earlier), earlier.shape[1])
    is_beyond[outage, rows.numbers_before[row]] = True
    outage, element = np.divmod(np.flatnonzero(is_beyond), is_beyond.shape[1])

    is_gone = element >= n_after
    now, limit, is_known = after.at(outage, np.where(is_gone, -1, element))
    row_before = np.append(rows.in_before, np.arange(len(rows.in_after)))[element]
    then, earlier_limit, was_known = before.at(outage, row_before)
    excess, earlier_excess = sign * (now - limit), sign * (then - earlier_limit)
    breaks, broke = is_known & (excess > MARGIN), was_known & (earlier_excess > MARGIN)
    with np.errstate(invalid="ignore"):  # Neither grid may have a limit.
        rise = excess - earlier_excess
    # A bus that has lost its supply has no voltage, and that is no relief.
    is_seen = is_known & (is_gone[:, None] | ~np.isnan(now))
    if after.opposite is not None:  # Nor is it one to go from too low to too high.
        is_seen &= ~(sign * (after.opposite[np.where(is_gone, 0, element), None] - now) > MARGIN)
    effects = {
        CAUSED: breaks & was_known & ~broke & ~(rise <= MARGIN),
        WORSENED: breaks & broke & (rise > LEAST_IMPACT),
        UNKNOWN: breaks & ~was_known,
        RELIEVED: broke & is_seen & np.where(breaks, rise < -LEAST_IMPACT, ~(rise >= -MARGIN)),
    }
    is_doubtful = np.append(rows.doubtful_after, rows.doubtful_before)[element]
    parts = []
    for effect, applies in effects.items():
        chosen = np.flatnonzero(applies.any(axis=1))
        ranking = earlier_excess if effect == RELIEVED else excess
        beyond = np.where(applies[chosen], ranking[chosen], -np.inf)
        worst = chosen, beyond.argmax(axis=1)
        found = np.empty(len(chosen), IMPACT)
        found["outage"], found["element"] = outage[chosen], element[chosen]
        found["effect"] = np.where(is_doubtful[chosen], UNKNOWN, effect)
        found["scenario"], found["scenarios"] = worst[1], applies[chosen].sum(axis=1)
        found["before"] = np.where(was_known[worst], then[worst], np.nan)
        found["after"] = now[worst]
        found["limit"] = np.where(np.isfinite(limit), limit, earlier_limit)[chosen, 0]
        found["excess"] = beyond.max(axis=1)
        parts.append(found)
    return joined(parts)


class RunningImpact:
    """The records of the tasks so far. They are merged whenever their number has doubled."""

    def __init__(self) -> None:
        self._parts, self._fresh = [np.empty(0, IMPACT)], 0
        self.solved_before = 0
        """How many scenarios have a solution before the change."""

    def add(self, part: Part) -> None:
        self.solved_before += int(part["solved_before"][0])
        self._parts.append(part["impact"])
        self._fresh += max(len(part["impact"]), 16)  # An empty array takes up memory too.
        if self._fresh > max(len(self._parts[0]), _FEW_RECORDS):
            self.records()

    def records(self) -> Records:
        """One for each outage, element and effect, in its worst scenario."""
        self._parts, self._fresh = [worst_of([joined(self._parts)], *_KEYS)], 0
        return self._parts[0]
