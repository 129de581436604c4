"""Two-terminal DC lines, with line-commutated or voltage source converters."""

from collections.abc import Callable

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.errors import CaseWarning, some_of, warn
from sable.formats.psse.buses import BusList
from sable.formats.psse.machines import at_power_factor, remote_buses
from sable.formats.psse.records import Records
from sable.grid.converters import bridge_constants, cosines, reactive_demand
from sable.grid.equipment import Equipment
from sable.grid.unmodelled import note

_BLOCKED, _HOLDS_CURRENT = 0, 2
_DRAWS = np.array([1, -1])  # The rectifier takes active power, and the inverter gives it.
_NEGLIGIBLE_CAPACITOR = 0.01  # as a share of the commutating reactance
_ANGLE_MARGIN = 0.5  # degrees

_OUT, _HOLDS_VOLTAGE, _HOLDS_POWER = 0, 1, 2
_LOSS_ROUNDS = 30  # Losses are a few per cent, so each round gains more than a digit.


class Bridges:
    """Lines with line-commutated converters, whose taps stay as stored.

    Arrays are (n_line, 2): the rectifier, then the inverter. Units are kV, kA, ohms and MW.
    """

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
        current = _dc_current(abs(setting), kv, np.where(setting > 0, ohms[:, 0], ohms[:, 1]))
        current = np.where(mode == _HOLDS_CURRENT, abs(setting) / 1000, current)
        records.refuse(self.on & ~np.isfinite(current), "setvl", "is {}, too much for the line")
        self._kv, self._current = kv, np.where(self.on, current, 0)
        self._ohms = ohms + _DRAWS * 2 * self._count * self._both("rc", 0)
        valve_kv = self._both("ebas", 0) * self._both("tr", 1) / self._both("tap", 1)
        parts = kv[:, None], self._ohms, self._count, self._reactance, valve_kv
        self._constants = bridge_constants(*parts, self._base_mva)
        self._constants[~self.on] = np.nan

    def added_to(self, equipment: Equipment) -> Equipment:
        """Their `qg` is that of the stored voltages."""
        names, vm = self.records.text("name"), equipment.buses.vm[self.bus]
        p = np.nan_to_num(self._powers(self._current))
        demand = reactive_demand(np.moveaxis(self._constants, 2, 0), p, np.where(vm > 0, vm, 1))
        loss = _fitted_loss(self._powers, self._current, sender=0)
        if self.on.any():
            note(
                f"the converters of DC line {some_of(list(map(repr, names[self.on])))} keep their "
                "taps and their schedule, even beyond the limits of their angles"
            )
        return equipment.with_dc_lines(
            names,
            self.bus,
            pg=p,
            qg=np.nan_to_num(-demand),
            on=self.on[:, None],
            of_lines={"loss": loss, "reverse_loss": loss, "bridges": self._constants},
        )

    def warn_of_small_angles(self, p: Floats, vm: Floats) -> None:
        """At these (n_line, 2) powers and voltages."""
        least = np.minimum(self._both("anmn", 0), self._both("anmx", 90)) - _ANGLE_MARGIN
        cosine = cosines(np.moveaxis(self._constants, 2, 0), p, vm)[0]
        short = (p != 0).all(axis=1) & (cosine > np.cos(np.deg2rad(least.clip(0)))).any(axis=1)
        names = list(map(repr, self.records.text("name")[short]))
        if names:
            warn(
                f"at its stored taps, DC line {some_of(names)} needs a converter angle below the "
                "least allowed. Its schedule is kept, where PSS/E would move a tap or lower the "
                "DC voltage",
                CaseWarning,
            )

    def _powers(self, current: Floats) -> Floats:
        """What the ends give, per unit, at these (n_line,) currents."""
        kv = self._kv[:, None] + self._ohms * current[:, None]
        return np.asarray(-_DRAWS * kv * current[:, None] / self._base_mva)

    def _both(self, field: str, default: float) -> Floats:
        return self.records.numbers(field + "{}", "ri", default)


def _fitted_loss(powers: Callable[[Floats], Floats], current: Floats, sender: int) -> Floats:
    """`DcLines.loss`, as the parabola that is exact at none, half and all of this current.

    `powers` gives what both ends inject at a current.
    """
    points = np.array([powers(share * current) for share in (0, 0.5, 1)])
    sent, lost = -points[..., sender], -points.sum(axis=2)
    chords = np.diff(lost, axis=0) / np.diff(sent, axis=0)
    square = (chords[1] - chords[0]) / (sent[2] - sent[0])
    linear = chords[0] - square * (sent[0] + sent[1])
    return np.column_stack([lost[0] - (linear + square * sent[0]) * sent[0], linear, square])


class VscLines:
    """Lines with voltage source converters. One end holds the DC voltage, and the other its power.

    Arrays are (n_line, 2), and units are those of `Bridges`.
    """

    def __init__(self, records: Records, buses: BusList) -> None:
        self._records, self._buses = records, buses
        self._bus = np.stack([buses.rows(records, f"ibus{k}") for k in (1, 2)], axis=1)
        role = records.codes("type{}", (1, 2), (_OUT, _HOLDS_VOLTAGE, _HOLDS_POWER))
        self._regulates = records.codes("mode{}", (1, 2), allowed=(1, 2), default=1) == 1
        is_used = records.code("mdc", (0, 1), 1) == 1
        self._on = is_used[:, None] & (role != _OUT) & buses.alive[self._bus]
        # A converter without its partner still gives reactive power.
        self._linked = self._on.all(axis=1)
        self._check_settings(role)
        self._holds_power, setting = role == _HOLDS_POWER, self._both("dcset", 0)
        self._kv = (setting * ~self._holds_power).sum(axis=1)
        self._mw = (setting * self._holds_power).sum(axis=1)
        self._ohms = records.number("rdc", 0)

    def added_to(self, equipment: Equipment) -> Equipment:
        records, base, on, regulates = (
            self._records,
            self._buses.base_mva,
            self._on,
            self._regulates,
        )
        current = self._current()
        is_scheduled = self._holds_power & self._linked[:, None]
        p = np.where(is_scheduled, self._mw[:, None] / base, self._powers(current))
        usual = np.where(current != 0, abs(current), base / self._kv)
        usual *= np.where(self._holds_power[:, 1], 1, -1)
        q_per_p, remote = np.zeros_like(p), np.zeros_like(self._bus)
        for k, bus in enumerate(self._bus.T):
            has_factor = on[:, k] & ~regulates[:, k]
            q_per_p[:, k] = at_power_factor(records, f"acset{k + 1}", np.ones(len(p)), has_factor)
            remote[:, k] = remote_buses(records, f"vsreg{k + 1}", self._buses, bus, on[:, k])
        names = records.text("name")
        is_rated = (on & ((self._both("smax", 0) > 0) | (self._both("imax", 0) > 0))).any(axis=1)
        if is_rated.any():
            listed = some_of(list(map(repr, names[is_rated])))
            note(f"the converters of DC line {listed} may go beyond their SMAX and IMAX")
        return equipment.with_dc_lines(
            names,
            self._bus,
            pg=p,
            of_lines={
                "loss": _fitted_loss(self._powers, usual, sender=0),
                "reverse_loss": _fitted_loss(self._powers, -usual, sender=1),
                "standby": -self._powers(0 * current),
                "q_per_p": np.where(regulates, np.nan, q_per_p)[..., None].repeat(2, axis=2),
            },
            on=on,
            regulates=regulates,
            qg=np.where(regulates, 0, q_per_p * p),
            vg=np.where(regulates, self._both("acset", 1), 1),
            # MINQ and MAXQ count only where a converter holds a voltage.
            qg_min=np.where(regulates, self._both("minq", -9999) / base, -np.inf),
            qg_max=np.where(regulates, self._both("maxq", 9999) / base, np.inf),
            regulated_bus=remote,
            q_share=self._both("rmpct", 100),
        )

    def _check_settings(self, role: Ints) -> None:
        refuse, linked = self._records.refuse, self._linked
        refuse(
            linked & (role[:, 0] == role[:, 1]), "type2", "must differ from TYPE1, but both are {}"
        )
        lacks_dc = linked[:, None] & (role == _HOLDS_VOLTAGE) & (self._both("dcset", 0) <= 0)
        lacks_ac = self._on & self._regulates & (self._both("acset", 1) <= 0)
        for k in (0, 1):
            refuse(lacks_dc[:, k], f"dcset{k + 1}", "must be a positive DC voltage, not {}")
            refuse(lacks_ac[:, k], f"acset{k + 1}", "must be a positive AC voltage, not {}")

    def _current(self) -> Floats:
        """(n_line,): towards the end that holds its power, which draws its own losses too."""
        current = np.zeros(len(self._kv))
        for _ in range(_LOSS_ROUNDS):
            drawn = self._mw + (self._losses(current) * self._holds_power).sum(axis=1)
            current = np.where(self._linked, _dc_current(drawn, self._kv, -self._ohms), 0)
        problem = "is {} ohms, too much to carry the line's power"
        self._records.refuse(~np.isfinite(current), "rdc", problem)
        return current

    def _losses(self, current: Floats) -> Floats:
        """The converters' own. The file gives them in kW, and in kW for each ampere."""
        kw = self._both("aloss", 0) + self._both("bloss", 0) * 1000 * abs(current)[:, None]
        return np.asarray(np.maximum(kw, self._both("minloss", 0)) / 1000)

    def _powers(self, current: Floats) -> Floats:
        """What the ends give, per unit, at these (n_line,) currents."""
        far_end = (self._kv - self._ohms * current)[:, None]
        dc = np.where(self._holds_power, far_end, -self._kv[:, None]) * current[:, None]
        return np.asarray((dc - self._losses(current)) / self._buses.base_mva)

    def _both(self, field: str, default: float) -> Floats:
        return self._records.numbers(field + "{}", (1, 2), default)


def _dc_current(mw: Floats, kv: Floats, ohms: Floats) -> Floats:
    """The smaller I, in kA, with (kv + ohms·I)·I = mw; NaN if there is none."""
    return np.asarray(2 * mw / (kv + np.sqrt(kv**2 + 4 * ohms * mw)))
