"""Transformers, with their impedance correction tables and tap changers.

A two-winding transformer is one branch. Three windings are three, which meet at a star bus.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.errors import some_of
from sable.formats.limits import MAX_ROWS, Budget
from sable.formats.psse.buses import BusList
from sable.formats.psse.lines import rating_columns, read_ratings
from sable.formats.psse.records import Case, Records
from sable.grid.columns import stacked
from sable.grid.devices import Regulates, TapChangers, TapSteps
from sable.grid.tables import Branches, BranchKind, Buses, BusKind
from sable.grid.unmodelled import leave_out

_WATTS_PER_MW = 1e6
_ON_A_STEP = 1e-9
_LEAST_LEG = 1e-7
"""The reactance that stands in for a star leg of zero, so that its winding still has a flow."""
_REGULATES = np.array(  # by |COD|
    [
        Regulates.NOTHING,
        Regulates.VOLTAGE,
        Regulates.REACTIVE_POWER,
        Regulates.ACTIVE_POWER,
        Regulates.NOTHING,  # It follows a DC line.
        Regulates.ACTIVE_POWER,
    ]
)


class TransformerTables(NamedTuple):
    branches: Branches
    ratings: Floats
    """(n_branch, 12): all sets."""
    stars: Buses
    """They follow the file's own buses."""
    tap_changers: TapChangers
    tap_steps: TapSteps


def read_transformers(case: Case, buses: BusList, first_branch: int) -> TransformerTables:
    records = case["transformer"]
    windings = Windings(records, buses)
    three = windings.has_three
    row, leg = np.nonzero(three[:, None] | (np.arange(3) == 0))  # of each branch
    taps = Taps(windings, row, leg, Corrections(case["impcor"]))

    pairs, factors = windings.pair_impedances(), taps.stored_factors()
    records.refuse(windings.in_service & ~three & (pairs[:, 0] == 0), "x1_2", "and R1-2 are both 0")
    between_buses = (records.code("zcod", (0, 1), 0) == 1)[:, None] & three[:, None]
    pairs = pairs * np.where(between_buses, factors, 1)
    legs = pairs.sum(axis=1, keepdims=True) / 2 - pairs[:, [1, 2, 0]]
    legs = np.where(abs(legs) < _LEAST_LEG, 1j * _LEAST_LEG, legs)
    # A second ratio moves to the first winding's side, and takes the impedance with it.
    uncorrected = np.where(three[:, None], legs, pairs * windings.ratio[:, [1]] ** 2)[row, leg]
    impedance = uncorrected * np.where(between_buses, 1, factors)[row, leg]

    star, numbers = np.cumsum(three) - 1, buses.table.id[windings.bus]
    by_winding = [read_ratings(records, f"wdg{k}", buses.base_mva) for k in (1, 2, 3)]
    ratings = np.stack(by_winding, axis=1)[row, leg]
    branches = Branches(
        from_bus=windings.bus[row, leg],
        to_bus=np.where(three, buses.table.n_rows + star, windings.bus[:, 1])[row],
        bus_ids=np.c_[numbers[row, leg], np.where(three, -1, numbers[:, 1])[row]],
        on=windings.on[row, leg],
        r=impedance.real,
        x=impedance.imag,
        tap=windings.ratio[row, leg] / taps.second_ratio,
        shift=windings.shift[row, leg],
        magnetising=np.where(leg == 0, windings.magnetising()[row], 0),
        name=records.text("name")[row],
        circuit=records.text("ckt", "1")[row],
        kind=np.full(len(row), BranchKind.TRANSFORMER),
        group=np.where(three, star, -1)[row],
        **rating_columns(ratings, case, "xfrrat"),
    )
    stars = _stars(windings, buses.table, branches, np.flatnonzero(three[row]).reshape(-1, 3))
    # A table between two buses scales their impedance. Half of that lies in each of their legs,
    # and the third leg loses as much.
    in_legs = uncorrected[:, None] * [1, 0, 0]
    shared = between_buses[row, 0]
    in_legs[shared] = windings.pair_impedances()[row, leg][shared, None] * [0.5, 0.5, -0.5]
    changers = taps.changers(buses, first_branch, impedance, in_legs)
    return TransformerTables(branches, ratings, stars, *changers)


class Windings:
    """The records' ratios, impedances and magnetising admittances, brought to per unit.

    The codes CW, CZ and CM say in which units a record gives each. Arrays are (n_transformer, 3),
    with a column for each winding, unless they say otherwise.
    """

    def __init__(self, records: Records, buses: BusList) -> None:
        self.records, self._base_mva = records, buses.base_mva
        self.has_three: Bools = records.integer("kbus", 0) != 0
        """(n_transformer,)"""
        exists = np.stack([self.has_three | (k < 2) for k in range(3)], axis=1)
        fields = zip(("ibus", "jbus", "kbus"), exists.T, strict=True)
        self.bus: Ints = np.stack([buses.rows(records, *each) for each in fields], axis=1)
        status = records.code("stat", range(5), 1)
        records.refuse(~self.has_three & (status > 1), "stat", "is {}, which needs three windings")
        opened = status[:, None] == [4, 2, 3]
        self.on: Bools = exists & (status[:, None] > 0) & ~opened & buses.alive[self.bus]
        self.on[~self.has_three] &= self.on[~self.has_three, :2].all(axis=1, keepdims=True)
        self.in_service: Bools = self.on.any(axis=1)
        """(n_transformer,)"""

        base_kv, nominal = buses.table.base_kv[self.bus], self.each("nomv{}", 0)
        base_kv = np.where(base_kv > 0, base_kv, nominal)
        self._nominal = np.where(nominal > 0, nominal / base_kv, 1)
        code = records.code("cw", (1, 2, 3), 1)[:, None]
        self.ratio_unit: Floats = np.select([code == 2, code == 3], [1 / base_kv, self._nominal], 1)
        """The ratio, per unit of the bus's base voltage, that a WINDV, RMA or RMI of 1 means."""
        written = self.each("windv{}", 0)  # MATPOWER writes 0 for the nominal ratio.
        ratio = np.where(written == 0, np.nan, written * self.ratio_unit)
        self.ratio: Floats = np.where(np.isnan(ratio), np.where(code == 3, self._nominal, 1), ratio)
        for k, used in enumerate((exists & self.in_service[:, None]).T):
            field = f"windv{k + 1}"
            records.refuse(
                used & np.isinf(ratio[:, k]), field, "is in kV, but its bus has no BASKV"
            )
            records.refuse(used & (ratio[:, k] <= 0), field, "must be positive, not {}")
        self.ratio[~((self.ratio > 0) & (self.ratio < np.inf))] = 1
        self.shift: Floats = np.deg2rad(self.each("ang{}", 0))

    def each(self, field: str, default: float) -> Floats:
        """A field of all three windings, whose number stands for `{}` in its name."""
        return self.records.numbers(field, (1, 2, 3), default)

    def pair_impedances(self) -> Complexes:
        """Between windings 1 and 2, 2 and 3, and 3 and 1, inside their ratios."""
        records, impedances = self.records, []
        code = records.code("cz", (1, 2, 3), 1)
        for pair in ("1_2", "2_3", "3_1"):
            used = self.in_service & (self.has_three | (pair == "1_2"))
            r, x = records.number(f"r{pair}", 0), records.number(f"x{pair}", np.nan)
            records.refuse(used & np.isnan(x), f"x{pair}", "is missing")
            own_mva = self._own_mva(pair, used & (code > 1))
            r = np.where(code == 3, r / _WATTS_PER_MW / own_mva, r)  # from the load loss
            too_small = used & (code == 3) & (abs(x) < abs(r))
            records.refuse(too_small, f"x{pair}", "is |Z| = {}, but the load loss implies more")
            x = np.where(code == 3, np.sign(x) * np.sqrt(np.maximum(x**2 - r**2, 0)), x)
            impedances.append(
                (r + 1j * np.nan_to_num(x)) * np.where(code > 1, self._base_mva / own_mva, 1)
            )
        return np.stack(impedances, axis=1)

    def magnetising(self) -> Complexes:
        """(n_transformer,) admittance at the first winding's bus."""
        records = self.records
        as_losses = records.code("cm", (1, 2), 1) == 2
        given = records.complex("mag1", "mag2")
        own_mva = self._own_mva("1_2", self.in_service & as_losses & (given != 0))
        conductance = given.real / _WATTS_PER_MW / self._base_mva
        current = given.imag * own_mva / self._base_mva
        admittance = conductance - 1j * np.sqrt(np.maximum(current**2 - conductance**2, 0))
        return np.asarray(np.where(as_losses, admittance / self._nominal[:, 0] ** 2, given))

    def _own_mva(self, pair: str, needed: Bools) -> Floats:
        mva = self.records.number(f"sbase{pair}", self._base_mva)
        self.records.refuse(needed & (mva <= 0), f"sbase{pair}", "must be positive, not {}")
        return np.where(mva > 0, mva, self._base_mva)


class Corrections:
    """Tables that scale a transformer's impedance with its ratio or its phase shift."""

    def __init__(self, records: Records) -> None:
        table, at = records.integer("itable"), records.number("tap", 0)
        factor = records.complex("refact", "imfact")
        self._tables: dict[int, tuple[Floats, Complexes]] = {}
        used = np.flatnonzero(factor != 0)  # Zeros fill up a table's last line.
        for number, rows in _grouped(table[used]):
            rows = used[rows[np.argsort(at[used[rows]], kind="stable")]]
            self._tables[number] = at[rows], factor[rows]

    def check(self, tables: Ints) -> None:
        missing = sorted(set(tables.tolist()) - {0, *self._tables})
        if missing:
            leave_out(
                f"transformers name the impedance correction table {some_of(missing)}, which the "
                "file lacks, so they are not corrected"
            )

    def corners(self, table: int) -> Floats:
        """The ratios or angles that a table lists."""
        return self._tables[table][0] if table in self._tables else np.empty(0)

    def factors(self, tables: Ints, at: Floats) -> Complexes:
        """For each table at that ratio or angle. Beyond a table's ends, the end's factor holds."""
        factors = np.ones(tables.size, complex)
        for number, rows in _grouped(tables.ravel()):
            if number in self._tables:
                factors[rows] = np.interp(at.ravel()[rows], *self._tables[number])
        return factors.reshape(tables.shape)


def _grouped(numbers: Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct number, with the rows that hold it."""
    order = np.argsort(numbers, kind="stable")
    distinct, starts = np.unique(numbers[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


class Taps:
    """The range and the control of each winding's tap changer or phase shifter.

    `row` and `leg` give each branch's transformer and winding.
    """

    def __init__(self, windings: Windings, row: Ints, leg: Ints, corrections: Corrections) -> None:
        records = windings.records
        self._windings, self._row, self._leg, self._corrections = windings, row, leg, corrections
        self._code = records.codes("cod{}", (1, 2, 3), range(-5, 6), 0)
        self._table = np.stack([records.integer(f"tab{k}", 0) for k in (1, 2, 3)], axis=1)
        self._shifts = np.isin(abs(self._code), (3, 5))
        self.second_ratio: Floats = np.where(windings.has_three, 1, windings.ratio[:, 1])[row]
        corrections.check(self._table[windings.on])

    def stored_factors(self) -> Complexes:
        """(n_transformer, 3): each winding's impedance correction."""
        at = np.where(self._shifts, np.rad2deg(self._windings.shift), self._windings.ratio)
        return self._corrections.factors(self._table, at)

    def changers(
        self, buses: BusList, first_branch: int, impedance: Complexes, in_legs: Complexes
    ) -> tuple[TapChangers, TapSteps]:
        """`impedance` is each branch's as stored. `in_legs` (n_branch, 3) is the part that its
        table scales, in its own leg and in the next two of its star."""
        windings, places = self._windings, (self._row, self._leg)
        shifts = self._shifts[places]
        unit = np.where(shifts, 1, windings.ratio_unit[places])  # Phase shifts stay in degrees.
        low, high = (unit * windings.each(field, np.nan)[places] for field in ("rmi{}", "rma{}"))
        count = np.floor(windings.each("ntp{}", 33)[places])
        (branch,) = np.nonzero((high > low) & (count > 1) & (shifts | (low > 0)) & (high < np.inf))

        at = self._row[branch], self._leg[branch]
        shifts, count = shifts[branch], count[branch]
        limits = np.stack([low, high], axis=1)[branch]
        stored = np.where(shifts, np.rad2deg(windings.shift[at]), windings.ratio[at])
        step = (limits[:, 1] - limits[:, 0]) / (count - 1)
        changers = TapChangers(
            branch=first_branch + branch,
            position=1 + (stored - limits[:, 0]) / step,
            position_range=np.stack([np.ones(len(count)), count], axis=1),
            tap_range=np.where(shifts[:, None], np.nan, limits / self.second_ratio[branch, None]),
            shift_range=np.where(shifts[:, None], np.deg2rad(limits), np.nan),
            continuous=shifts,
            name=windings.records.text("name")[at[0]],
            **self._controls(buses, at),
        )

        tables = self._table[at]
        changer, position = self._corrected_positions(tables, count, changers.position, limits)
        setting = limits[changer, 0] + (position - 1) * step[changer]
        factors = self._corrections.factors(tables[changer], setting)
        change = factors - self.stored_factors()[at][changer]
        own, shifts = branch[changer], shifts[changer]
        z = impedance[own] + in_legs[own, 0] * change
        steps = [
            TapSteps(
                changer=changer,
                position=position,
                tap=np.where(shifts, np.nan, setting / self.second_ratio[own]),
                shift=np.where(shifts, np.deg2rad(setting), np.nan),
                r=z.real,
                x=z.imag,
            )
        ]
        for further in (1, 2):
            rows = np.flatnonzero(in_legs[own, further])
            leg = self._leg[own[rows]]
            other = own[rows] - leg + (leg + further) % 3
            z = impedance[other] + in_legs[own[rows], further] * change[rows]
            columns = {"r": z.real, "x": z.imag, "branch": first_branch + other}
            steps.append(TapSteps(changer[rows], position[rows], **columns))
        return changers, stacked(*steps)

    def _controls(self, buses: BusList, at: tuple[Ints, Ints]) -> dict[str, Any]:
        """The columns of `TapChangers` that say what these transformers' windings regulate."""
        windings, code, rows = self._windings, self._code[at], at[0]
        regulates, controlled = _REGULATES[abs(code)], windings.each("cont{}", 0)[at]
        by_voltage = regulates == Regulates.VOLTAGE
        bus = np.where(by_voltage, buses.find(controlled.astype(np.int64)), -1)
        holds_voltage = by_voltage & (code > 0) & (controlled != 0)
        has_drop = np.hypot(windings.each("cr{}", 0), windings.each("cx{}", 0))[at] != 0
        self._warn(rows[holds_voltage & (bus < 0)], "controls an unknown bus, so its tap is locked")
        self._warn(
            rows[holds_voltage & has_drop],
            "has load drop compensation, which controls=True leaves out",
        )
        band = np.stack([windings.each("vmi{}", 0.9)[at], windings.each("vma{}", 1.1)[at]], axis=1)
        # The sign of CONT tells the side only of a bus that is none of the transformer's own.
        is_remote = (windings.bus[rows] != bus[:, None]).all(axis=1)
        on_own_side = (bus == windings.bus[at]) | (is_remote & (controlled < 0))
        return {
            "regulates": regulates,
            "enabled": (code > 0) & (~by_voltage | (bus >= 0)),
            "band": band / np.where(by_voltage | (code == 0), 1, buses.base_mva)[:, None],
            "regulated_bus": bus,
            "end": np.where(by_voltage & ~on_own_side, 1, 0),
        }

    def _corrected_positions(
        self, tables: Ints, count: Floats, stored: Floats, limits: Floats
    ) -> tuple[Ints, Floats]:
        """Each changer that has a table, repeated for each position to list, and those.

        The solver joins them by straight lines, so the table's corners and the stored position
        are listed too where they lie between steps.
        """
        budget = Budget(MAX_ROWS, "tap positions")
        changers: list[Ints] = [np.arange(0)]
        positions: list[Floats] = [np.empty(0)]
        for k in np.flatnonzero(tables).tolist():
            corners = self._corrections.corners(int(tables[k]))
            budget.spend(int(count[k]) + len(corners))
            inner = corners[(corners > limits[k, 0]) & (corners < limits[k, 1])]
            further = np.append(np.interp(inner, limits[k], [1, count[k]]), stored[k])
            on_a_step = abs(further - further.round().clip(1, count[k])) < _ON_A_STEP
            between = np.unique(further[~on_a_step].round(12))
            positions.append(np.union1d(np.arange(1, count[k] + 1), between))
            changers.append(np.full(len(positions[-1]), k))
        return np.concatenate(changers), np.concatenate(positions)

    def _warn(self, rows: Ints, remark: str) -> None:
        places = [self._windings.records.where(row) for row in rows]
        if places:
            leave_out(f"the transformer of {some_of(places)} {remark}")


def _stars(windings: Windings, buses: Buses, branches: Branches, legs: Ints) -> Buses:
    """`legs` (n_star, 3) are each star's branches."""
    three = windings.has_three
    voltage = _star_voltages(buses, branches, legs)
    first = windings.bus[three, 0]
    return Buses(
        id=-1 - np.arange(len(legs)),
        kind=np.where(windings.in_service[three], BusKind.PQ, BusKind.ISOLATED),
        vm=np.abs(voltage),
        va=buses.va[first] + np.angle(voltage * np.exp(-1j * buses.va[first])),
        base_kv=buses.base_kv[first],
        area=buses.area[first],
        zone=buses.zone[first],
    )


def _star_voltages(buses: Buses, branches: Branches, legs: Ints) -> Complexes:
    """Those that balance the stored voltages around them, since VMSTAR is often stale."""
    around = (buses.vm * np.exp(1j * buses.va))[branches.from_bus[legs]]
    y_tf, y_tt = branches.admittance[legs, 2], branches.admittance[legs, 3]
    voltage = -(y_tf * around).sum(axis=1) / y_tt.sum(axis=1)
    return np.where(np.isfinite(voltage), voltage, 1)
