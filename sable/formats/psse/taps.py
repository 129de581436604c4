"""The range and the control of each winding's tap changer or phase shifter."""

import numpy as np

from sable.arrays import Complexes, Floats, Ints
from sable.errors import CaseWarning, some_of, warn
from sable.formats.limits import MAX_ROWS, Budget
from sable.formats.psse.buses import BusList
from sable.formats.psse.corrections import Corrections
from sable.formats.psse.windings import Windings
from sable.grid.devices import Regulates, TapChangers, TapSteps

_REGULATES = np.array(  # by |COD|; 4 follows a DC line
    [
        *(Regulates.NOTHING, Regulates.VOLTAGE, Regulates.REACTIVE_POWER),
        *(Regulates.ACTIVE_POWER, Regulates.NOTHING, Regulates.ACTIVE_POWER),
    ]
)


class Taps:
    """`row` and `leg` give each branch's transformer and winding."""

    def __init__(self, windings: Windings, row: Ints, leg: Ints, corrections: Corrections) -> None:
        records = windings.records
        self._windings, self._row, self._leg, self._corrections = windings, row, leg, corrections
        self._code = np.stack([records.code(f"cod{k}", range(-5, 6), 0) for k in (1, 2, 3)], axis=1)
        self._table = np.stack([records.integer(f"tab{k}", 0) for k in (1, 2, 3)], axis=1)
        self._shifts = np.isin(abs(self._code), (3, 5))
        self.second_ratio: Floats = np.where(windings.has_three, 1, windings.ratio[:, 1])[row]
        corrections.check(self._table[windings.on])

    def stored_factors(self) -> Complexes:
        """(n_transformer, 3): each winding's impedance correction."""
        at = np.where(self._shifts, np.rad2deg(self._windings.shift), self._windings.ratio)
        return self._corrections.factors(self._table, at)

    def changers(
        self, buses: BusList, first_branch: int, impedance: Complexes
    ) -> tuple[TapChangers, TapSteps]:
        """`impedance` is each branch's before correction; NaN where its tap leaves it alone."""
        windings, places = self._windings, (self._row, self._leg)
        shifts = self._shifts[places]
        unit = np.where(shifts, 1, windings.ratio_unit[places])  # Phase shifts stay in degrees.
        low, high = (unit * windings.each(field, np.nan)[places] for field in ("rmi{}", "rma{}"))
        count = np.floor(windings.each("ntp{}", 33)[places])
        (branch,) = np.nonzero((high > low) & (count > 1) & (shifts | (low > 0)) & (high < np.inf))

        at = self._row[branch], self._leg[branch]
        shifts, count, code = shifts[branch], count[branch], self._code[at]
        limits = np.stack([low, high], axis=1)[branch]
        stored = np.where(shifts, np.rad2deg(windings.shift[at]), windings.ratio[at])
        step = (limits[:, 1] - limits[:, 0]) / (count - 1)
        regulates, controlled = _REGULATES[abs(code)], windings.each("cont{}", 0)[at]
        by_voltage = regulates == Regulates.VOLTAGE
        bus = np.where(by_voltage, buses.find(controlled.astype(np.int64)), -1)
        holds_voltage = by_voltage & (code > 0) & (controlled != 0)
        drop = np.hypot(windings.each("cr{}", 0), windings.each("cx{}", 0))[at]
        self._warn(
            at[0][holds_voltage & (bus < 0)], "controls an unknown bus, so its tap is locked"
        )
        self._warn(
            at[0][holds_voltage & (drop != 0)],
            "has load drop compensation, which controls=True leaves out",
        )
        band = np.stack([windings.each("vmi{}", 0.9)[at], windings.each("vma{}", 1.1)[at]], axis=1)
        on_own_side = (bus == windings.bus[at]) | (
            (controlled < 0) & (windings.bus[at[0]] != bus[:, None]).all(axis=1)
        )
        changers = TapChangers(
            branch=first_branch + branch,
            position=1 + (stored - limits[:, 0]) / step,
            position_range=np.stack([np.ones(len(count)), count], axis=1),
            tap_range=np.where(shifts[:, None], np.nan, limits / self.second_ratio[branch, None]),
            shift_range=np.where(shifts[:, None], np.deg2rad(limits), np.nan),
            regulates=regulates,
            enabled=(code > 0) & (~by_voltage | (bus >= 0)),
            continuous=shifts,
            band=band / np.where(by_voltage | (code == 0), 1, buses.base_mva)[:, None],
            regulated_bus=bus,
            end=np.where(by_voltage & ~on_own_side, 1, 0),
            name=windings.records.text("name")[at[0]],
        )

        corrected = (self._table[at] != 0) & np.isfinite(impedance[branch])
        Budget(MAX_ROWS, "tap positions").spend(int(count[corrected].sum()))
        counts = np.where(corrected, count, 0).astype(np.int64)
        changer = np.repeat(np.arange(len(counts)), counts)
        taken = np.arange(len(changer)) - (np.cumsum(counts) - counts)[changer]
        setting = limits[changer, 0] + taken * step[changer]
        z = impedance[branch][changer] * self._corrections.factors(
            self._table[at][changer], setting
        )
        return changers, TapSteps(
            changer=changer,
            position=1 + taken,
            tap=np.where(shifts[changer], np.nan, setting / self.second_ratio[branch][changer]),
            shift=np.where(shifts[changer], np.deg2rad(setting), np.nan),
            r=z.real,
            x=z.imag,
        )

    def _warn(self, rows: Ints, remark: str) -> None:
        if places := [self._windings.records.where(row) for row in rows]:
            warn(f"the transformer of {some_of(places)} {remark}", CaseWarning)
