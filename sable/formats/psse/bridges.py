"""Two-terminal DC lines with line-commutated converters, whose taps stay as stored.

With N bridges, a valve-side voltage E and a direct current I (Kimbark, Direct Current
Transmission), a converter's firing or extinction angle a and its overlap u follow from

    V_dc = N (3√2/π E cos a − 3/π X I ∓ 2 R I)      (− at the rectifier)
    cos(a + u) = cos a − √2 X I / E

and it draws the reactive power P tan φ, where

    tan φ = (2u + sin 2a − sin 2(a + u)) / (cos 2a − cos 2(a + u)).
"""

import numpy as np

from sable.arrays import Bools, Floats
from sable.errors import CaseWarning, some_of, warn
from sable.formats.psse.buses import BusList
from sable.formats.psse.records import Records
from sable.formats.psse.vsc import dc_current
from sable.grid.tables import GeneratorKind, Generators

_BLOCKED, _HOLDS_CURRENT = 0, 2
_DRAWS = np.array([1, -1])  # The rectifier takes active power, and the inverter gives it.
_NEGLIGIBLE_CAPACITOR = 0.01  # as a share of the commutating reactance
_LEAST_OVERLAP = 1e-6
_ANGLE_MARGIN = 0.5  # degrees


class Bridges:
    """Arrays are (n_line, 2): the rectifier, then the inverter. Units are kV, kA, ohms and MW."""

    def __init__(self, records: Records, buses: BusList) -> None:
        self.records, self._base_mva = records, buses.base_mva
        self.bus = np.stack([buses.rows(records, "ipr"), buses.rows(records, "ipi")], axis=1)
        mode, setting = records.code("mdc", (0, 1, 2), 0), records.number("setvl", 0)
        running = (mode != _BLOCKED) & (setting != 0) & buses.alive[self.bus].all(axis=1)
        self._count, self._reactance = self._both("nb", 1), self._both("xc", 0)
        capacitor = abs(self._both("xcap", 0)) > _NEGLIGIBLE_CAPACITOR * abs(self._reactance)
        self.has_capacitors: Bools = running & capacitor.any(axis=1)
        """(n_line,): those that are capacitor-commutated, and follow other equations."""
        self.on: Bools = running & ~self.has_capacitors
        for field in ("vschd", *(f + end for f in ("nb", "ebas", "tr", "tap") for end in "ri")):
            values = records.number(field, 0 if field.startswith(("vschd", "ebas")) else 1)
            records.refuse(self.on & (values <= 0), field, "must be positive, not {}")

        # VSCHD holds at RCOMP ohms from the inverter. A negative SETVL is the inverter's power.
        kv, line, compounding = (records.number(f, 0) for f in ("vschd", "rdc", "rcomp"))
        ohms = np.stack([line - compounding, -compounding], axis=1)
        current = dc_current(abs(setting), kv, np.where(setting > 0, ohms[:, 0], ohms[:, 1]))
        current = np.where(mode == _HOLDS_CURRENT, abs(setting) / 1000, current)
        records.refuse(self.on & ~np.isfinite(current), "setvl", "is {}, too much for the line")
        self._current = np.where(self.on, current, 0)[:, None]
        drop = 2 * self._count * self._both("rc", 0) * self._current
        self._behind_resistance = kv[:, None] + ohms * self._current + _DRAWS * drop
        self._valve_kv = self._both("ebas", 0) * self._both("tr", 1) / self._both("tap", 1)

    def terminals(self, vm: Floats) -> Generators:
        """Both converters of each line, one after the other, at the AC voltages `vm`."""
        p = (-_DRAWS * self._behind_resistance * self._current).ravel() / self._base_mva
        q = -self.reactive_demand(vm).ravel()
        return Generators(
            bus=self.bus.ravel(),
            on=np.repeat(self.on, 2),
            regulates=np.zeros(len(p), bool),
            pg=np.nan_to_num(p),
            qg=q,
            vg=np.ones(len(p)),
            pg_min=np.nan_to_num(p),
            pg_max=np.nan_to_num(p),
            qg_min=np.full(len(p), -np.inf),
            qg_max=np.full(len(p), np.inf),
            name=np.repeat(self.records.text("name"), 2),
            kind=np.full(len(p), GeneratorKind.DC_TERMINAL),
        )

    def reactive_demand(self, vm: Floats) -> Floats:
        """Per unit, at the AC voltages `vm` (n_line, 2)."""
        cosine = self._cosine(vm).clip(-1, 1)
        after_overlap = cosine - np.sqrt(2) * self._reactance * self._current / (
            self._valve_kv * vm
        )
        start = np.arccos(cosine)
        end = np.maximum(np.arccos(after_overlap.clip(-1, 1)), start + _LEAST_OVERLAP)
        tangent = (2 * (end - start) + np.sin(2 * start) - np.sin(2 * end)) / (
            np.cos(2 * start) - np.cos(2 * end)
        )
        demand = self._behind_resistance * self._current * tangent / self._base_mva
        return np.where(self.on[:, None], demand, 0)

    def warn_of_small_angles(self, vm: Floats) -> None:
        least = np.minimum(self._both("anmn", 0), self._both("anmx", 90)) - _ANGLE_MARGIN
        short = self.on & (self._cosine(vm) > np.cos(np.deg2rad(least.clip(0)))).any(axis=1)
        if names := list(map(repr, self.records.text("name")[short])):
            warn(
                f"at its stored taps, DC line {some_of(names)} needs a converter angle below the "
                "least allowed. Its schedule is kept, where PSS/E would move a tap or lower the "
                "DC voltage",
                CaseWarning,
            )

    def _cosine(self, vm: Floats) -> Floats:
        per_bridge = self._behind_resistance / self._count
        commutation = 3 / np.pi * self._reactance * self._current
        return np.asarray(
            (per_bridge + commutation) / (3 * np.sqrt(2) / np.pi * self._valve_kv * vm)
        )

    def _both(self, field: str, default: float) -> Floats:
        return np.stack([self.records.number(field + end, default) for end in "ri"], axis=1)
