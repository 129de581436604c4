"""DC lines with voltage source converters. One end holds the DC voltage, the other its power."""

import numpy as np

from sable.arrays import Floats
from sable.formats.psse.buses import BusList
from sable.formats.psse.machines import at_power_factor, remote_buses
from sable.formats.psse.records import Records
from sable.grid.tables import GeneratorKind, Generators

_OUT, _HOLDS_VOLTAGE, _HOLDS_POWER = 0, 1, 2
_LOSS_ROUNDS = 30  # Losses are a few per cent, so each round gains more than a digit.


def read_vsc(records: Records, buses: BusList) -> Generators:
    """Both converters of each line, one after the other. Arrays here are (n_line, 2)."""

    def both(field: str, default: float) -> Floats:
        return np.stack([records.number(f"{field}{k}", default) for k in (1, 2)], axis=1)

    bus = np.stack([buses.rows(records, f"ibus{k}") for k in (1, 2)], axis=1)
    role = np.stack([records.code(f"type{k}", (0, 1, 2)) for k in (1, 2)], axis=1)
    regulates = np.stack([records.code(f"mode{k}", (1, 2), 1) == 1 for k in (1, 2)], axis=1)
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

    def losses_mw(kiloamperes: Floats) -> Floats:
        at_current = both("aloss", 0) + both("bloss", 0) * 1000 * abs(kiloamperes)[:, None]
        return np.asarray(np.maximum(at_current, both("minloss", 0)) / 1000)

    holds_power = role == _HOLDS_POWER
    kv, mw = (setting * ~holds_power).sum(axis=1), (setting * holds_power).sum(axis=1)
    current = np.zeros(len(kv))  # towards the end that holds its power
    for _ in range(_LOSS_ROUNDS):
        drawn = mw + (losses_mw(current) * holds_power).sum(axis=1)
        current = np.where(linked, dc_current(drawn, kv, -records.number("rdc", 0)), 0)
    records.refuse(~np.isfinite(current), "rdc", "is {} ohms, too much to carry the line's power")
    p = -losses_mw(current) - (kv * current)[:, None]
    p = np.where(holds_power & linked[:, None], mw[:, None], p)

    q, remote = np.zeros_like(p), np.zeros_like(bus)
    for k in (0, 1):
        q[:, k] = at_power_factor(records, f"acset{k + 1}", p[:, k], on[:, k] & ~regulates[:, k])
        remote[:, k] = remote_buses(records, f"vsreg{k + 1}", buses, bus[:, k], on[:, k])
    base = buses.base_mva
    return Generators(
        bus=bus.ravel(),
        on=on.ravel(),
        regulates=regulates.ravel(),
        pg=p.ravel() / base,
        qg=np.where(regulates, 0, q).ravel() / base,
        vg=np.where(regulates, ac_setting, 1).ravel(),
        pg_min=p.ravel() / base,
        pg_max=p.ravel() / base,
        qg_min=both("minq", -9999).ravel() / base,
        qg_max=both("maxq", 9999).ravel() / base,
        name=np.repeat(records.text("name"), 2),
        kind=np.full(bus.size, GeneratorKind.DC_TERMINAL),
        regulated_bus=remote.ravel(),
        q_share=both("rmpct", 100).ravel(),
    )


def dc_current(mw: Floats, kv: Floats, ohms: Floats) -> Floats:
    """The smaller I, in kA, with (kv + ohms·I)·I = mw; NaN if there is none."""
    return np.asarray(2 * mw / (kv + np.sqrt(kv**2 + 4 * ohms * mw)))
