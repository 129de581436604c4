"""Transformers and their tap changers: how the branches change with the taps, as in pandapower.

A two-winding transformer is one branch, and a three-winding one three around a star point. Arrays
have a last axis for those: w is 1 or 3.
"""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.errors import CaseWarning, SableWarning
from sable.formats.pandapower.tables import (
    SHORT_CIRCUIT_INFIXES,
    WINDINGS,
    Characteristics,
    Strings,
    bus_kv,
    characteristics_of,
    flags,
    mention,
    numbers,
    read_characteristics,
    refuse,
    texts,
)

MOST_POSITIONS = 1000
TAP_PREFIXES = ("tap", "tap2")
"""How the columns of a transformer's first and second tap changer begin."""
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
    table: Characteristics
    """voltage_ratio and angle_deg of those with a characteristic table."""
    why_idle: Strings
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

    def warn_of_idle(
        self, name: str, index: Any, tap: str, moved: Bools, category: type[SableWarning]
    ) -> None:
        """Name those of the `moved` changers whose position has no effect."""
        for reason in sorted(set(self.why_idle[moved]) - {""}):
            idle = moved & (self.why_idle == reason)
            mention(name, index, idle, f"{tap}_pos has no effect, since {reason}", category)


class Change(NamedTuple):
    """(..., w): from the stored tap positions to others."""

    from_ratio: Floats
    """The factor on the ratio at the from end."""
    to_ratio: Floats
    shift: Floats
    """The added phase shift."""
    impedance: Complexes
    """The factor on the series impedance."""
    shunt: Complexes
    """What is added to g + jb: in a T model it depends slightly on the impedance."""


class Transformers(NamedTuple):
    """One entry for each row of `net.trafo` or `net.trafo3w`."""

    changers: tuple[TapColumns, ...]
    short_circuit: Floats
    """(n, 2w): each vk_percent, then each vkr_percent."""
    short_circuit_steps: Characteristics
    """The same by the first changer's position, where they depend on it."""
    sn_mva: Floats
    """(n, w)"""
    base_mva: Floats
    """(n, w): the net's base power, referred to the rated voltage and to one parallel unit."""
    magnetising: Complexes
    """(n, w) in MVA, where it lies between the halves of a T model; otherwise 0."""
    leakage_share: Floats
    """(n, 2): the from side's share of the resistance and of the reactance."""

    @np.errstate(all="ignore")  # An impossible position gives NaN, which the solver refuses.
    def change(self, elements: Ints, first: Floats, second: Floats) -> Change:
        """For these (..., k) positions of the two changers of k transformers."""
        stored = [changers.position[elements] for changers in self.changers]
        new_from, new_to = self._ratios(elements, first, second)
        old_from, old_to = self._ratios(elements, *stored)
        at_from, at_to = new_from / old_from, new_to / old_to
        at_from = np.where(at_from == 0, np.nan, at_from)
        z, y = self._pi(elements, first)
        old_z, old_y = self._pi(elements, stored[0])
        added = (y - old_y) / np.abs(old_to) ** 2
        factor = np.where(z == old_z, 1, z / old_z)
        return Change(np.abs(at_from), np.abs(at_to), np.angle(at_from / at_to), factor, added)

    def _ratios(self, elements: Ints, *positions: Floats) -> tuple[Complexes, Complexes]:
        """The complex ratios at the from and to ends."""
        at_from: Any = 1
        at_to: Any = 1
        n_branch = self.sn_mva.shape[1]
        for changers, position in zip(self.changers, positions, strict=True):
            side, at_star = changers.side[elements, None], changers.at_star_point[elements, None]
            unset = np.isnan(position) & np.isnan(changers.position[elements])
            ratio = np.where(unset, 1, changers.ratio(elements, position))[..., None]
            ratio = np.where(at_star, 1 / ratio, ratio)
            tapped = np.arange(n_branch) == (side if n_branch == 3 else 0)
            is_from = (side == 0) != at_star
            at_from = at_from * np.where(tapped & is_from, ratio, 1)
            at_to = at_to * np.where(tapped & ~is_from, ratio, 1)
        return at_from, at_to

    def _pi(self, elements: Ints, position: Floats) -> tuple[Complexes, Complexes]:
        """The series impedance, and the sum of the two shunts, without the taps' ratios."""
        steps, sn_mva = self.short_circuit_steps, self.sn_mva[elements]
        percent = np.where(
            steps.listed[elements, None], steps.at(elements, position), self.short_circuit[elements]
        )
        vk, vkr = np.split(percent / 100, 2, axis=-1)
        z = vkr + 1j * np.sign(vk) * np.sqrt(vk**2 - vkr**2)
        if sn_mva.shape[1] == 3:  # Measured between hv-mv, mv-lv and lv-hv, on the smaller rating.
            pairs = z / np.minimum(sn_mva, np.roll(sn_mva, -1, axis=1))
            z = (pairs.sum(axis=-1, keepdims=True) / 2 - np.roll(pairs, -1, axis=-1)) * sn_mva
        z = z / sn_mva * self.base_mva[elements]
        y = self.magnetising[elements] / self.base_mva[elements]
        r_share, x_share = self.leakage_share[elements].T[..., None]
        near = z.real * r_share + 1j * z.imag * x_share
        series = z + near * (z - near) * y
        return series, y * z / series


def take_over_transformers(net: Any, options: dict[str, Any]) -> dict[str, Transformers]:
    """Read both tables, and rewrite them in a form that pandapower's conversion gets right."""
    models = {}
    for name in WINDINGS:
        changers = tuple(_read_tap_changers(net, name, tap) for tap in TAP_PREFIXES)
        models[name] = _read_transformers(net, name, changers, options)
        _mend_t_model(net[name], name, models[name])
        for tap, each in zip(TAP_PREFIXES, changers, strict=True):
            _write_for_pandapower(net[name], tap, each)
    _separate_characteristics(net)
    return models


def changer_types(table: Any, tap: str) -> Strings:
    """As `runpp` reads them: a table from before pandapower 3 has a flag instead."""
    if f"{tap}_changer_type" in table or f"{tap}_phase_shifter" not in table:
        return texts(table, f"{tap}_changer_type")
    return np.where(flags(table, f"{tap}_phase_shifter"), "Ideal", "Ratio")


def _read_tap_changers(net: Any, name: str, tap: str) -> TapColumns:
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
        table=read_characteristics(net, name, flag, "tap_pos", ["voltage_ratio", "angle_deg"]),
        why_idle=np.full(len(table), ""),
    )
    changers = changers._replace(why_idle=_why_idle(changers, table, name, tap))
    _check_positions(changers, table, name, tap)
    return changers


def _why_idle(changers: TapColumns, table: Any, name: str, tap: str) -> Strings:
    """The first reason that applies. One with a characteristic table needs only its side."""
    ideal, sides = changers.ideal, " or ".join(WINDINGS[name])
    second_of_trafo3w = np.full(len(table), name == "trafo3w" and tap == "tap2")
    no_type = ~np.isin(changer_types(table, tap), _TYPES)
    no_step = (changers.step == 0) & ~(ideal & (changers.angle != 0))
    no_angle = changers.at_star_point & ~ideal & np.isnan(numbers(table, f"{tap}_step_degree"))
    types = " or ".join(_TYPES)
    reasons = {
        "a trafo3w has only one tap changer": second_of_trafo3w,
        f"{tap}_side is not {sides}": changers.side < 0,
        "": changers.table.listed,
        f"{tap}_changer_type is not {types}, and there is no tap_dependency_table": no_type,
        f"{tap}_neutral is missing": np.isnan(changers.neutral),
        f"{tap}_step_percent is 0 or missing": no_step,
        "runpp ignores a tap at the star point without a tap_step_degree; set that to 0": no_angle,
    }
    return np.select(list(reasons.values()), list(reasons), "")


def _check_positions(changers: TapColumns, table: Any, name: str, tap: str) -> None:
    on, position = table.in_service.to_numpy(bool), changers.position
    neutral = np.nan_to_num(changers.neutral)
    moved = on & ~np.isnan(position) & ((position != neutral) | changers.table.listed)
    changers.warn_of_idle(name, table.index, tap, moved, CaseWarning)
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


def _read_transformers(
    net: Any, name: str, changers: tuple[TapColumns, ...], options: dict[str, Any]
) -> Transformers:
    table, sides = net[name], WINDINGS[name]

    def stacked(*columns: str, default: float = np.nan) -> Floats:
        return np.stack([numbers(table, column, default) for column in columns], axis=1)

    def voltage_ratio(side: str) -> Floats:
        return numbers(table, f"vn_{side}_kv") / bus_kv(net, table[f"{side}_bus"])

    lossy: Any = options["trafo_model"] == "t"
    if name == "trafo":
        to_sides = sides[1:]
        sn_mva = stacked("sn_mva")
        shares = stacked("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv", default=0.5)
        parallel = stacked("parallel")
    else:
        to_sides = sides
        sn_mva = stacked(*(f"sn_{side}_mva" for side in sides))
        shares = np.full((len(table), 2), 0.5)
        parallel = np.ones((len(table), 1))
        loss_side = texts(table, "loss_side") if "loss_side" in table else options["trafo3w_losses"]
        lossy = lossy & (np.reshape(loss_side, (-1, 1)) == np.array(sides))
    infixes = SHORT_CIRCUIT_INFIXES[name]
    columns = [f"{part}_{infix}percent" for part in ("vk", "vkr") for infix in infixes]
    iron, no_load = stacked("pfe_kw") / 1000, stacked("i0_percent") / 100 * sn_mva
    return Transformers(
        changers=changers,
        short_circuit=stacked(*columns),
        short_circuit_steps=_short_circuit_steps(net, name, columns),
        sn_mva=sn_mva,
        base_mva=net.sn_mva * np.stack(list(map(voltage_ratio, to_sides)), axis=1) ** 2 / parallel,
        magnetising=lossy * (iron - 1j * np.sqrt(np.maximum(no_load**2 - iron**2, 0))),
        leakage_share=shares,
    )


def _short_circuit_steps(net: Any, name: str, columns: list[str]) -> Characteristics:
    table = net[name]
    if "tap_dependency_table" in table or not flags(table, "tap_dependent_impedance").any():
        return read_characteristics(net, name, "tap_dependency_table", "tap_pos", columns)
    # Before pandapower 3 these were curves, which the grid keeps as their values at each step.
    elements, steps, values = [], [], []
    for k in np.flatnonzero(flags(table, "tap_dependent_impedance")):
        row = table.iloc[k : k + 1]
        lowest, highest = numbers(row, "tap_min")[0], numbers(row, "tap_max")[0]
        plausible = 0 <= highest - lowest < MOST_POSITIONS
        whole_steps = np.arange(lowest, highest + 1) if plausible else np.empty(0)
        positions = np.union1d(whole_steps, numbers(row, "tap_pos", 0))
        elements.append(np.full(len(positions), k))
        steps.append(positions)
        values.append(np.stack([_on_curve(net, row, each, positions) for each in columns], axis=1))
    return characteristics_of(
        len(table), np.concatenate(elements), np.concatenate(steps), np.vstack(values)
    )


def _on_curve(net: Any, row: Any, column: str, positions: Floats) -> Floats:
    curve = numbers(row, f"{column}_characteristic")[0]
    if np.isnan(curve):
        return np.full(len(positions), numbers(row, column)[0])
    return np.asarray(net.characteristic.object.loc[int(curve)](positions), float)


def _mend_t_model(table: Any, name: str, model: Transformers) -> None:
    """Remove, in place, what makes pandapower's T model fail without naming a transformer."""
    on, shares = table.in_service.to_numpy(bool), model.leakage_share
    one_sided = ((shares == 0).all(axis=1) | (shares == 1).all(axis=1)) & model.magnetising.any(1)
    reason = "leakage_resistance_ratio_hv and leakage_reactance_ratio_hv cannot both be 0 or 1"
    refuse(name, table.index, on & one_sided, reason)
    if name == "trafo":
        table["leakage_resistance_ratio_hv"], table["leakage_reactance_ratio_hv"] = shares.T
    every = np.arange(len(table))
    stored = model.change(every, *(changers.position for changers in model.changers))
    unknown = ~on & (one_sided | ~np.isfinite(stored.shunt).all(axis=1))
    table.loc[unknown, ["pfe_kw", "i0_percent"]] = 0.0


def _write_for_pandapower(table: Any, tap: str, changers: TapColumns) -> None:
    """Leave only the changers that act, each with a type that pandapower knows."""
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


def _separate_characteristics(net: Any) -> None:
    """Give each transformer its own rows: pandapower moves those that share some to one step."""
    rows = net.get("trafo_characteristic_table")
    copied: list[int] = []
    new_ids: list[int] = []
    first_id = 0
    for name in WINDINGS:
        table = net[name]
        if "tap_dependency_table" not in table:
            continue
        ids = numbers(table, "id_characteristic_table")
        for k in np.flatnonzero(table.tap_dependency_table).tolist():
            own_rows = np.flatnonzero(numbers(rows, "id_characteristic") == ids[k]).tolist()
            copied += own_rows
            new_ids += [first_id + k] * len(own_rows)
        table["id_characteristic_table"] = first_id + np.arange(len(table))
        first_id += len(table)
    if copied:
        net["trafo_characteristic_table"] = rows.iloc[copied].assign(id_characteristic=new_ids)
