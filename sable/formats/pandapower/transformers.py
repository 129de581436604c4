"""How a transformer's branches change with its taps, in pandapower's model.

A two-winding transformer is one branch, and a three-winding one three around a star point. Arrays
have a last axis for those: w is 1 or 3.
"""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Complexes, Floats, Ints
from sable.formats.pandapower.errors import refuse
from sable.formats.pandapower.steps import Steps, read_steps, steps_of
from sable.formats.pandapower.tables import WINDINGS, flags, numbers, texts
from sable.formats.pandapower.tap_changers import TapColumns

MOST_POSITIONS = 1000


class Change(NamedTuple):
    """(..., w): from the stored tap positions to others."""

    from_ratio: Floats
    """The factor on the ratio at the from end."""
    to_ratio: Floats
    shift: Floats
    """The added phase shift."""
    impedance: Complexes
    """The factor on the series impedance."""
    b: Floats
    """The added susceptance: in a T model it depends slightly on the impedance."""


class Transformers(NamedTuple):
    """One entry for each row of `net.trafo` or `net.trafo3w`."""

    changers: tuple[TapColumns, TapColumns]
    short_circuit: Floats
    """(n, 2w): each vk_percent, then each vkr_percent."""
    short_circuit_steps: Steps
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
        ratios, old_ratios = (self._ratios(elements, *at) for at in ((first, second), stored))
        (z, y), (old_z, old_y) = (self._pi(elements, at) for at in (first, stored[0]))
        at_from, at_to = (new / old for new, old in zip(ratios, old_ratios, strict=True))
        at_from = np.where(at_from == 0, np.nan, at_from)
        added_b = (y - old_y).imag / np.abs(old_ratios[1]) ** 2
        factor = np.where(z == old_z, 1, z / old_z)
        return Change(np.abs(at_from), np.abs(at_to), np.angle(at_from / at_to), factor, added_b)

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


def read_transformers(
    net: Any, name: str, changers: tuple[TapColumns, TapColumns], options: dict[str, Any]
) -> Transformers:
    table, sides = net[name], WINDINGS[name]

    def stacked(*columns: str, default: float = np.nan) -> Floats:
        return np.stack([numbers(table, column, default) for column in columns], axis=1)

    def voltage_ratio(side: str) -> Floats:
        bus_kv = net.bus.vn_kv.loc[table[f"{side}_bus"]].to_numpy(float)
        return np.asarray(numbers(table, f"vn_{side}_kv") / bus_kv)

    lossy: Any = options["trafo_model"] == "t"
    if name == "trafo":
        infixes, sn_mva, to_sides = [""], stacked("sn_mva"), sides[1:]
        shares = stacked("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv", default=0.5)
        parallel = stacked("parallel")
    else:
        infixes, to_sides = [f"{side}_" for side in sides], sides
        sn_mva = stacked(*(f"sn_{side}_mva" for side in sides))
        shares, parallel = np.full((len(table), 2), 0.5), np.ones((len(table), 1))
        loss_side = texts(table, "loss_side") if "loss_side" in table else options["trafo3w_losses"]
        lossy = lossy & (np.reshape(loss_side, (-1, 1)) == np.array(sides))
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


def mend_t_model(table: Any, name: str, model: Transformers) -> None:
    """Remove, in place, what makes pandapower's T model fail without naming a transformer."""
    on, shares = table.in_service.to_numpy(bool), model.leakage_share
    one_sided = ((shares == 0).all(axis=1) | (shares == 1).all(axis=1)) & model.magnetising.any(1)
    reason = "leakage_resistance_ratio_hv and leakage_reactance_ratio_hv cannot both be 0 or 1"
    refuse(name, table.index, on & one_sided, reason)
    if name == "trafo":
        table["leakage_resistance_ratio_hv"], table["leakage_reactance_ratio_hv"] = shares.T
    every = np.arange(len(table))
    stored = model.change(every, *(changers.position for changers in model.changers))
    unknown = ~on & (one_sided | ~np.isfinite(stored.b).all(axis=1))
    table.loc[unknown, ["pfe_kw", "i0_percent"]] = 0.0


def _short_circuit_steps(net: Any, name: str, columns: list[str]) -> Steps:
    table = net[name]
    if "tap_dependency_table" in table or not flags(table, "tap_dependent_impedance").any():
        return read_steps(net, name, "tap_dependency_table", "tap_pos", columns)
    # Before pandapower 3 these were curves, which the grid keeps as their values at each step.
    elements, steps, values = [], [], []
    for k in np.flatnonzero(flags(table, "tap_dependent_impedance")):
        row = table.iloc[k : k + 1]
        ends = (numbers(row, column)[0] for column in ("tap_min", "tap_max"))
        positions = np.union1d(positions_between(*ends), numbers(row, "tap_pos", 0))
        elements.append(np.full(len(positions), k))
        steps.append(positions)
        values.append(np.stack([_on_curve(net, row, each, positions) for each in columns], axis=1))
    return steps_of(len(table), np.concatenate(elements), np.concatenate(steps), np.vstack(values))


def _on_curve(net: Any, row: Any, column: str, positions: Floats) -> Floats:
    if np.isnan(curve := numbers(row, f"{column}_characteristic")[0]):
        return np.full(len(positions), numbers(row, column)[0])
    return np.asarray(net.characteristic.object.loc[int(curve)](positions), float)


def positions_between(lowest: float, highest: float) -> Floats:
    """Whole steps from the lowest to the highest; none if that is no plausible range."""
    return np.arange(lowest, highest + 1) if 0 <= highest - lowest < MOST_POSITIONS else np.empty(0)
