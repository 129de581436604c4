"""A transformer's tap changers: what each position does, and which have no effect."""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.formats.pandapower.errors import mention, refuse
from sable.formats.pandapower.steps import Steps, read_steps
from sable.formats.pandapower.tables import WINDINGS, flags, numbers, texts

_TYPES = ("Ratio", "Symmetrical", "Ideal")


class TapColumns(NamedTuple):
    """One entry for each transformer of a table."""

    position: Floats
    neutral: Floats
    step: Floats
    """The added voltage for each step, as a fraction of the rated one."""
    angle: Floats
    """In radians: that voltage's angle, or an ideal shifter's turn for each step."""
    ideal: Bools
    side: Ints
    """Its place in `WINDINGS`, or -1."""
    at_star_point: Bools
    table: Steps
    """voltage_ratio and angle_deg of those with a characteristic table."""
    why_idle: Any
    """Why its position has no effect; empty if it has one."""

    @property
    def ambiguous(self) -> Bools:
        return np.asarray(self.ideal & ~self.table.listed & (self.step != 0) & (self.angle != 0))

    def ratio(self, elements: Ints, position: Floats) -> Complexes:
        """What these positions multiply the tapped winding's rated voltage by, or NaN."""
        steps = position - self.neutral[elements]
        step, angle = self.step[elements], self.angle[elements]
        turn = np.where(angle != 0, steps * angle, 2 * np.arcsin(steps * step / 2))
        added = 1 + steps * step * np.exp(1j * angle)
        added = np.where(added.real > 0, added, np.nan)  # it cannot reverse the voltage
        size, degrees = np.moveaxis(self.table.at(elements, position), -1, 0)
        return np.select(
            [self.why_idle[elements] != "", self.table.listed[elements], self.ideal[elements]],
            [1, size * np.exp(1j * np.deg2rad(degrees)), np.exp(1j * turn)],
            added,
        )


def changer_types(table: Any, tap: str) -> Any:
    """As `runpp` reads them: a table from before pandapower 3 has a flag instead."""
    if f"{tap}_changer_type" in table or f"{tap}_phase_shifter" not in table:
        return texts(table, f"{tap}_changer_type")
    return np.where(flags(table, f"{tap}_phase_shifter"), "Ideal", "Ratio")


def read_tap_changers(net: Any, name: str, tap: str) -> TapColumns:
    """`tap` is the columns' prefix: "tap", or "tap2" for a second changer."""
    table, kind = net[name], changer_types(net[name], tap)
    sides = texts(table, f"{tap}_side")[:, None] == np.array(WINDINGS[name])
    flag = "tap_dependency_table" if tap == "tap" else ""  # only the first can have a table
    changers = TapColumns(
        position=numbers(table, f"{tap}_pos"),
        neutral=numbers(table, f"{tap}_neutral"),
        step=numbers(table, f"{tap}_step_percent", 0) / 100,
        angle=np.deg2rad(numbers(table, f"{tap}_step_degree", 0)),
        ideal=kind == "Ideal",
        side=np.where(sides.any(axis=1), sides.argmax(axis=1), -1),
        at_star_point=flags(table, "tap_at_star_point") & (name == "trafo3w"),
        table=read_steps(net, name, flag, "tap_pos", ["voltage_ratio", "angle_deg"]),
        why_idle=None,
    )
    changers = changers._replace(why_idle=_why_idle(changers, table, name, tap))
    _check_positions(changers, table, name, tap)
    return changers


def _why_idle(changers: TapColumns, table: Any, name: str, tap: str) -> Any:
    ideal, sides = changers.ideal, " or ".join(WINDINGS[name])
    no_angle = np.isnan(numbers(table, f"{tap}_step_degree"))
    reasons = {
        "a trafo3w has only one tap changer": np.full(
            len(table), (name, tap) == ("trafo3w", "tap2")
        ),
        f"{tap}_side is not {sides}": changers.side < 0,
        "": changers.table.listed,
        f"{tap}_changer_type is not {' or '.join(_TYPES)}, and there is no tap_dependency_table": (
            ~np.isin(changer_types(table, tap), _TYPES)
        ),
        f"{tap}_neutral is missing": np.isnan(changers.neutral),
        f"{tap}_step_percent is 0 or missing": (changers.step == 0)
        & ~(ideal & (changers.angle != 0)),
        "runpp ignores a tap at the star point without a tap_step_degree; set that to 0": (
            changers.at_star_point & ~ideal & no_angle
        ),
    }
    return np.select(list(reasons.values()), list(reasons), "")


def _check_positions(changers: TapColumns, table: Any, name: str, tap: str) -> None:
    on, position = table.in_service.to_numpy(bool), changers.position
    neutral = np.nan_to_num(changers.neutral)
    moved = on & ~np.isnan(position) & ((position != neutral) | changers.table.listed)
    for reason in sorted(set(changers.why_idle[moved]) - {""}):
        idle = moved & (changers.why_idle == reason)
        mention(name, table.index, idle, f"{tap}_pos has no effect, since {reason}")
    acting = on & (changers.why_idle == "")
    reason = f"an Ideal shifter takes {tap}_step_percent or {tap}_step_degree, not both"
    refuse(name, table.index, acting & changers.ambiguous, reason)
    ratio = changers.ratio(np.arange(len(table)), position)
    possible = np.isfinite(ratio) & (ratio != 0)
    refuse(name, table.index, acting & moved & ~possible, f"{tap}_pos is beyond any possible ratio")
    if f"{tap}_changer_type" in table:
        stale = on & flags(table, f"{tap}_phase_shifter") & ~changers.ideal
        remark = f"{tap}_phase_shifter has no effect; set {tap}_changer_type to 'Ideal'"
        mention(name, table.index, stale, remark)


def write_for_pandapower(table: Any, tap: str, changers: TapColumns) -> None:
    """Put the changers in a form that pandapower's conversion gets right, in place."""
    ratio = changers.ratio(np.arange(len(table)), changers.position)
    acting = (changers.why_idle == "") & np.isfinite(ratio) & ~changers.ambiguous
    if tap == "tap" and "tap_dependency_table" in table:
        table["tap_dependency_table"] = changers.table.listed & np.isfinite(ratio)
    if f"{tap}_pos" in table:
        kind = np.where(changers.ideal, "Ideal", "Ratio").astype(object)
        table[f"{tap}_changer_type"] = np.where(acting, kind, "")
    if tap == "tap" and "tap_at_star_point" in table:
        # A pure phase shift is the same at either end of its winding.
        pure_shift = changers.ideal & ~changers.table.listed
        table["tap_at_star_point"] = changers.at_star_point & acting & ~pure_shift


def separate_characteristics(net: Any) -> None:
    """Give each transformer its own rows: pandapower moves those that share some to one step."""
    rows, own, count = net.get("trafo_characteristic_table"), [], 0
    for table in (net[name] for name in WINDINGS if "tap_dependency_table" in net[name]):
        ids = numbers(table, "id_characteristic_table")
        for k in np.flatnonzero(table.tap_dependency_table):
            own.append((np.flatnonzero(numbers(rows, "id_characteristic") == ids[k]), count + k))
        table["id_characteristic_table"] = count + np.arange(len(table))
        count += len(table)
    if own:
        new_ids = np.concatenate([np.full(len(chosen), number) for chosen, number in own])
        copies = rows.iloc[np.concatenate([chosen for chosen, _ in own])]
        net["trafo_characteristic_table"] = copies.assign(id_characteristic=new_ids)
