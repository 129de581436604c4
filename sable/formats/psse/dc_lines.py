"""Two-terminal DC lines, with line-commutated or voltage source converters."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.errors import CaseWarning, SableWarning, some_of, warn
from sable.formats.psse.buses import BusList
from sable.formats.psse.machines import at_power_factor, remote_buses
from sable.formats.psse.records import Records
from sable.grid.equipment import Equipment
from sable.grid.network import Network

_BLOCKED, _HOLDS_CURRENT = 0, 2
_DRAWS = np.array([1, -1])  # The rectifier takes active power, and the inverter gives it.
_NEGLIGIBLE_CAPACITOR = 0.01  # as a share of the commutating reactance
_LEAST_OVERLAP = 1e-6
_ANGLE_MARGIN = 0.5  # degrees
_MOST_ROUNDS = 12
_SETTLED = 1e-8  # per unit of voltage
_NUDGE = 1e-6

_OUT, _HOLDS_VOLTAGE, _HOLDS_POWER = 0, 1, 2
_LOSS_ROUNDS = 30  # Losses are a few per cent, so each round gains more than a digit.


class Bridges:
    """Lines with line-commutated converters, whose taps stay as stored.

    With N bridges, a valve-side voltage E and a direct current I (Kimbark, Direct Current
    Transmission), a converter's firing or extinction angle a and its overlap u follow from

        V_dc = N (3√2/π E cos a − 3/π X I ∓ 2 R I)      (− at the rectifier)
        cos(a + u) = cos a − √2 X I / E

    and it draws the reactive power P tan φ, where

        tan φ = (2u + sin 2a − sin 2(a + u)) / (cos 2a − cos 2(a + u)).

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
        self._current = np.where(self.on, current, 0)[:, None]
        drop = 2 * self._count * self._both("rc", 0) * self._current
        self._behind_resistance = kv[:, None] + ohms * self._current + _DRAWS * drop
        self._valve_kv = self._both("ebas", 0) * self._both("tr", 1) / self._both("tap", 1)

    def added_to(self, equipment: Equipment) -> Equipment:
        """The converters draw the reactive power of the stored voltages."""
        vm = equipment.buses.vm[self.bus]
        p = -_DRAWS * self._behind_resistance * self._current / self._base_mva
        return equipment.with_dc_lines(
            self.records.text("name"),
            self.bus,
            pg=np.nan_to_num(p),
            qg=-self.reactive_demand(np.where(vm > 0, vm, 1)),
            on=self.on[:, None],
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
        names = list(map(repr, self.records.text("name")[short]))
        if names:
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
        return self.records.numbers(field + "{}", "ri", default)


def with_solved_converters(net: Network, bridges: Bridges, rows: Ints) -> Network:
    """The converters, generator `rows` (n_line, 2), draw what they do in the case's own solution.

    Each round solves the case with their demand as a straight line in the voltage, which is
    Newton's method on the bridge equations.
    """
    from sable.solver import Solver  # Reading any other file needs no compiled code.

    bus, on = net.gens.bus[rows], net.gens.on[rows]
    vm, qg = net.buses.vm[bus], net.gens.qg.copy()
    if not on.any():
        return net
    with warnings.catch_warnings(action="ignore", category=SableWarning):
        solver = Solver(net, q_limits=False)
        start: dict[str, Any] = {}
        for _ in range(_MOST_ROUNDS):
            vm = np.where(on & (vm > 0), vm, 1)
            demand = bridges.reactive_demand(vm)
            slope = on * (bridges.reactive_demand(vm + _NUDGE) - demand) / _NUDGE
            qg[rows] = -(demand + slope * (1 - vm))
            result = solver.solve(qg=qg, zip_load=_zip_load(net, bus, slope), **start)
            if not result.converged[0]:
                break
            change = (on * abs(result.vm[0, bus] - vm)).max()
            vm = result.vm[0, bus]
            start = {"start": result}
            if change < _SETTLED:
                break
    if not result.converged[0] or change >= _SETTLED:
        warn(
            "the case has no solution with its two-terminal DC lines at their stored taps, so "
            "their converters draw the reactive power of the stored voltages",
            CaseWarning,
        )
        return net
    vm = np.where(on, vm, 1)
    bridges.warn_of_small_angles(vm)
    qg[rows] = -bridges.reactive_demand(vm)
    return replace(net, gens=replace(net.gens, qg=qg))


def _zip_load(net: Network, bus: Ints, slope: Floats) -> Floats:
    parts = np.zeros((net.n_bus, 2, 2))
    if net.buses.zip_share is not None:
        parts += net.buses.zip_share * np.c_[net.pd, net.qd][:, None]
    np.add.at(parts[:, 0, 1], bus, slope)
    return parts


def with_vsc_lines(equipment: Equipment, records: Records, buses: BusList) -> Equipment:
    """Add the lines with voltage source converters.

    One end holds the DC voltage, and the other its power. Arrays here are (n_line, 2).
    """

    def both(field: str, default: float) -> Floats:
        return records.numbers(field + "{}", (1, 2), default)

    bus = np.stack([buses.rows(records, f"ibus{k}") for k in (1, 2)], axis=1)
    role = records.codes("type{}", (1, 2), (_OUT, _HOLDS_VOLTAGE, _HOLDS_POWER))
    regulates = records.codes("mode{}", (1, 2), allowed=(1, 2), default=1) == 1
    on = (records.code("mdc", (0, 1), 1) == 1)[:, None] & (role != _OUT) & buses.alive[bus]
    linked = on.all(axis=1)  # A converter without its partner still gives reactive power.
    records.refuse(
        linked & (role[:, 0] == role[:, 1]), "type2", "is {} like TYPE1, but must differ"
    )
    setting, ac_setting = both("dcset", 0), both("acset", 1)
    for k in (0, 1):
        no_voltage = linked & (role[:, k] == _HOLDS_VOLTAGE) & (setting[:, k] <= 0)
        records.refuse(no_voltage, f"dcset{k + 1}", "must be a positive DC voltage, not {}")
        no_voltage = on[:, k] & regulates[:, k] & (ac_setting[:, k] <= 0)
        records.refuse(no_voltage, f"acset{k + 1}", "must be a positive AC voltage, not {}")

    fixed_kw, kw_per_ampere, least_kw = both("aloss", 0), both("bloss", 0), both("minloss", 0)

    def losses_mw(kiloamperes: Floats) -> Floats:
        at_current = fixed_kw + kw_per_ampere * 1000 * abs(kiloamperes)[:, None]
        return np.asarray(np.maximum(at_current, least_kw) / 1000)

    holds_power = role == _HOLDS_POWER
    kv, mw = (setting * ~holds_power).sum(axis=1), (setting * holds_power).sum(axis=1)
    ohms = records.number("rdc", 0)
    current = np.zeros(len(kv))  # towards the end that holds its power
    for _ in range(_LOSS_ROUNDS):
        drawn = mw + (losses_mw(current) * holds_power).sum(axis=1)
        current = np.where(linked, _dc_current(drawn, kv, -ohms), 0)
    records.refuse(~np.isfinite(current), "rdc", "is {} ohms, too much to carry the line's power")
    p = -losses_mw(current) - (kv * current)[:, None]
    p = np.where(holds_power & linked[:, None], mw[:, None], p)

    q, remote = np.zeros_like(p), np.zeros_like(bus)
    for k in (0, 1):
        q[:, k] = at_power_factor(records, f"acset{k + 1}", p[:, k], on[:, k] & ~regulates[:, k])
        remote[:, k] = remote_buses(records, f"vsreg{k + 1}", buses, bus[:, k], on[:, k])
    base = buses.base_mva
    return equipment.with_dc_lines(
        records.text("name"),
        bus,
        pg=p / base,
        on=on,
        regulates=regulates,
        qg=np.where(regulates, 0, q) / base,
        vg=np.where(regulates, ac_setting, 1),
        qg_min=both("minq", -9999) / base,
        qg_max=both("maxq", 9999) / base,
        regulated_bus=remote,
        q_share=both("rmpct", 100),
    )


def _dc_current(mw: Floats, kv: Floats, ohms: Floats) -> Floats:
    """The smaller I, in kA, with (kv + ohms·I)·I = mw; NaN if there is none."""
    return np.asarray(2 * mw / (kv + np.sqrt(kv**2 + 4 * ohms * mw)))
