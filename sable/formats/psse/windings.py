"""Bring a transformer record's ratios, impedances and magnetising admittance to per unit.

The codes CW, CZ and CM say in which units the record gives each.
"""

from typing import Any

import numpy as np

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.formats.psse.buses import BusList
from sable.formats.psse.records import Records

_WATTS_PER_MW = 1e6


class Windings:
    """Arrays are (n_transformer, 3), with a column for each winding, unless they say otherwise."""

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

    def each(self, field: str, default: Any) -> Floats:
        """A field of all three windings, whose number stands for `{}` in its name."""
        return np.stack([self.records.number(field.format(k), default) for k in (1, 2, 3)], axis=1)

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
