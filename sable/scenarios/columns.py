"""What a scenario file's columns set, which values they take, and which have an effect.

The columns follow from the table of a solve's inputs.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.grid.connectivity import leading_buses
from sable.grid.network import Network
from sable.grid.plants import plants_of
from sable.grid.ratings import is_rated
from sable.grid.tables import GeneratorKind
from sable.solving.inputs import CURVE_INPUTS, INPUTS, OUTAGES, counts_of

PER_ELEMENT = {
    row.column: name
    for name, row in INPUTS.items()
    if row.column and name not in (*OUTAGES, *CURVE_INPUTS)
}
"""The input that a column such as `pd_mw:7` sets, by what stands before the colon."""

CURVE_POINTS = {str(row.column): name for name, row in CURVE_INPUTS.items()}
"""The same for a column such as `volt_var_q_mvar:3:1`, which names a generator and a point."""

SCALES = {"load_scale": ("pd", "qd"), "gen_scale": ("pg",)}
"""The inputs that each multiplies. With "area_" before its name, it does so in one area."""
AREA_SCALES = tuple(f"area_{name}" for name in SCALES)

COST_SCALE = "cost_scale"
"""A factor on one generator's cost, which only an optimal power flow can use."""

_HIGHEST_VG = 2.0
_MAY_BE_THOUSANDS = ("MW", "MVAr", "row")


class Columns(NamedTuple):
    """How a (B, k) block of a file's numbers becomes the arguments of a solve."""

    argument: tuple[str, ...]
    """(k,): the name of an input or a scale."""
    target: Ints
    """(k,): the bus's column, the generator's or branch's row, an area, or which outage it is.
    For a point of a curve, its place in the flattened input."""
    counts: dict[str, int]
    """How many buses, generators and branches the grid has."""
    curves: Mapping[str, Floats] = {}
    """The grid's own voltages of the curves in which columns move some."""

    @classmethod
    def of(cls, net: Network, meanings: Iterable[tuple[str, int]]) -> "Columns":
        """From a pair of argument and target for each column."""
        arguments, targets = zip(*meanings, strict=True)
        curves = {
            name: getattr(net, name.removesuffix("_vm")).vm
            for name in ("volt_var_vm", "volt_watt_vm")
            if name in arguments
        }
        return cls(arguments, np.array(targets), dict(counts_of(net)), curves)

    @property
    def input_names(self) -> set[str]:
        """The inputs that the columns set or scale."""
        names: set[str] = set()
        for argument in self.argument:
            names.update(SCALES.get(argument.removeprefix("area_"), [argument]))
        return names

    def scheduled_generators(self, net: Network) -> Bools:
        """(n_gen,): those whose active power a column sets or scales."""
        chosen = np.zeros(net.n_gen, bool)
        for name, target in zip(self.argument, self.target, strict=True):
            if name == "pg":
                chosen[target] = True
            elif name.endswith("gen_scale"):
                chosen |= scaled_by(net, name, target)
        return chosen

    @property
    def may_be_thousands(self) -> Bools:
        """(k,): the columns in which 1.234 need not be a fraction."""
        units = [INPUTS[name].unit if name in INPUTS else "" for name in self.argument]
        return np.isin(units, _MAY_BE_THOUSANDS)

    def inputs(self, net: Network, values: Floats) -> dict[str, Any]:
        """The keywords of a solve, for a (B, k) block of values."""
        given = np.array(self.argument)
        inputs: dict[str, Any] = {}
        for name in INPUTS.keys() & set(self.argument):
            row, chosen = INPUTS[name], values[:, given == name]
            if row.case is None:
                # Outages count rows from 1, so 0 becomes the -1 that means none.
                inputs[name] = chosen.astype(np.int64) - 1
            else:
                inputs[name] = self._filled(name, row.case(net), chosen / row.per_unit(net))
        costs = given == COST_SCALE
        if costs.any():
            inputs[COST_SCALE] = np.ones((len(values), net.n_gen))
            inputs[COST_SCALE][:, self.target[costs]] = values[:, costs]
        for k in np.flatnonzero(np.isin(given, [*SCALES, *AREA_SCALES])):
            scaled = scaled_by(net, self.argument[k], self.target[k])
            factor = values[:, k, None] if scaled.all() else np.where(scaled, values[:, k, None], 1)
            for name in SCALES[self.argument[k].removeprefix("area_")]:
                with np.errstate(over="ignore"):  # such a scenario ends as INVALID_INPUT
                    inputs[name] = inputs.get(name, getattr(net, name)) * factor
        return inputs

    def _filled(self, name: str, case: Floats, values: Floats) -> Floats:
        """The case's value of an input for each scenario, with these values in its columns."""
        flat = np.tile(case.astype(np.float64).ravel(), (len(values), 1))
        flat[:, self.target[np.array(self.argument) == name]] = values
        return flat.reshape(len(values), *case.shape)

    def first_fault(self, values: Floats) -> tuple[int, int, str] | None:
        """The row and column of the first value that cannot be meant, and what is wrong with it."""
        given, wrong, expected = np.array(self.argument), ~np.isfinite(values), {}
        for name in set(self.argument):
            rule = self._rule(name, values[:, given == name])
            if rule:
                fits, expected[name] = rule
                wrong[:, given == name] |= ~fits
        if not wrong.any():
            return None
        row, column = np.argwhere(wrong)[0].tolist()
        value = values[row, column]
        if not np.isfinite(value):
            return row, column, "the cell is empty or not a finite number"
        return row, column, f"{value:g} is not {expected[self.argument[column]]}"

    def _rule(self, name: str, values: Floats) -> tuple[Bools, str] | None:
        """Which values this input can take, and those in words; None if it takes any."""
        if name == "vg":
            fits = (values > 0) & (values < _HIGHEST_VG)
            return fits, f"a voltage in per unit, between 0 and {_HIGHEST_VG:g}"
        if name in ("tap", "tap_to"):
            return values > 0, "a ratio above 0; a line has 1, and a tap's position is no ratio"
        if name in self.curves:
            steps = np.diff(self._filled(name, self.curves[name], values))
            curve = self.target[np.array(self.argument) == name] // self.curves[name].shape[1]
            fits = (steps[:, curve] > 0).all(axis=2) & (values > 0) & (values < _HIGHEST_VG)
            return fits, "a voltage in per unit on a curve whose voltages rise from point to point"
        if name == "volt_watt_share":
            return (values >= 0) & (values <= 1), "a share from 0 to 1"
        if name == "rating_scale":
            return values > 0, "a factor above 0 on the branch's ratings"
        if name == COST_SCALE:
            return values >= 0, "a factor of 0 or more"
        if name == "shift":
            return abs(values) <= 360, "an angle between -360 and 360 degrees"
        if name == "closed":
            return (values >= 0) & (values <= 1), "between 0 (open) and 1 (closed)"
        if name == "busbar":
            return (values == 0) | (values == 1), "a busbar, which is 0 or 1"
        if name in OUTAGES:
            item = str(INPUTS[name].item)
            fits = (values == np.rint(values)) & (values >= 0) & (values <= self.counts[item])
            return fits, f"a {item} row from 1 to {self.counts[item]}, or 0 for none"
        return None


def scaled_by(net: Network, scale: str, area: int) -> Bools:
    """The buses or generators that a scale multiplies. A DC line's ends keep their schedule."""
    buses = (net.buses.area == area) | (scale in SCALES)
    if scale.endswith("load_scale"):
        return np.asarray(buses)
    return np.asarray(buses[net.gens.bus] & (net.gens.kind == GeneratorKind.GENERATOR))


def effective(net: Network, switched: Sequence[int] = ()) -> dict[str, tuple[Bools, str]]:
    """For each input, the elements at which it has an effect, and why it has none at the others.

    Scenarios may close the branches in `switched`.
    """
    gens, supplied = net.gens, net.buses.in_service
    plants = plants_of(leading_buses(net)[gens.bus])
    holds = plants.first((gens.on & gens.regulates)[None], from_end=True)[0]
    closable = supplied[net.branches.from_bus] & supplied[net.branches.to_bus]
    carrying = net.branches.on | (closable & np.isin(np.arange(net.n_branch), switched))
    of_branches = "r", "x", "b", "g", "tap", "tap_to", "shift"
    return {
        **dict.fromkeys(("pd", "qd", "gs", "bs"), (supplied, "the bus has no supply")),
        **dict.fromkeys(("pg", "pg_min", "pg_max"), (gens.on, "the generator is out of service")),
        "rating_scale": (
            carrying & is_rated(net.end_limits),
            "the branch has no rating, or is open",
        ),
        "qg": (gens.on & ~gens.regulates, "the generator is out of service, or holds a voltage"),
        "vg": (holds, "the generator is on a PQ bus, or is not the last running one on its bus"),
        "closed": (closable, "the branch ends at an isolated bus"),
        "busbar": (np.ones(len(net.terminals), bool), ""),
        **dict.fromkeys(of_branches, (carrying, "the branch is open, and nothing closes it")),
    }
