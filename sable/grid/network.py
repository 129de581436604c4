"""The grid that a solver works on."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from sable.arrays import Floats
from sable.errors import InputError
from sable.forking import cached_property
from sable.grid import adding, device_controls, editing, ratings
from sable.grid.columns import read_only, stacked
from sable.grid.devices import DEVICE_TABLES, LimitKind, Limits
from sable.grid.equipment import TABLES, Equipment, SourceRules
from sable.grid.inverters import with_volt_var, with_volt_watt
from sable.grid.terminals import BusbarTerminals, terminals_of, with_busbars
from sable.grid.validation import settle

_SHARE_OF_A_LOAD = 1e-6
_FINEST_MVA = 1e-8

PlainTables = dict[str, dict[str, NDArray[Any]]]
"""A grid's columns, by table and name."""


@dataclass(frozen=True, eq=False, repr=False)
class Network(Equipment):
    """A frozen, validated grid, per unit and radians. `sable.load` makes one.

    It is equipment that has been assembled: `buses` holds the sums of `bus_parts`.
    """

    unmodelled: tuple[str, ...] = ()
    """Remarks on what the source holds and Sable leaves out. Reports list them as not checked."""

    def __post_init__(self) -> None:
        buses, gens, branches = settle(self)
        vars(self).update(buses=buses, gens=gens, branches=branches)

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    added = adding.added
    edited = editing.edited
    with_tap_control = device_controls.with_tap_control
    with_shunt_control = device_controls.with_shunt_control
    with_busbars = with_busbars
    with_volt_var = with_volt_var
    with_volt_watt = with_volt_watt

    def __repr__(self) -> str:
        return (
            f"<Network {self.name}: {self.n_bus} buses, {self.n_gen} generators, "
            f"{self.n_branch} branches>"
        )

    @cached_property
    def resolution(self) -> float:
        """The mismatch within which the typical power at any voltage level is still resolved."""
        buses, gens = self.buses, self.gens
        power = np.abs(np.append(buses.pd + 1j * buses.qd, (gens.pg + 1j * gens.qg) * gens.on))
        level = np.append(buses.base_kv, buses.base_kv[gens.bus])[power > 0]
        typical = [np.median(power[power > 0][level == kv]) for kv in np.unique(level)]
        return float(max(_SHARE_OF_A_LOAD * min(typical, default=0), _FINEST_MVA / self.base_mva))

    @cached_property
    def terminals(self) -> BusbarTerminals:
        """What the input `busbar` places, at the buses that have a second busbar."""
        return terminals_of(self)

    @property
    def pd(self) -> Floats:
        """(n_bus,) active load."""
        return self.buses.pd

    @property
    def qd(self) -> Floats:
        """(n_bus,) reactive load."""
        return self.buses.qd

    @property
    def pg(self) -> Floats:
        """(n_gen,) scheduled active power."""
        return self.gens.pg

    @property
    def vg(self) -> Floats:
        """(n_gen,) voltage set points."""
        return self.gens.vg

    @property
    def r(self) -> Floats:
        """(n_branch,) series resistance."""
        return self.branches.r

    @property
    def x(self) -> Floats:
        """(n_branch,) series reactance."""
        return self.branches.x

    @property
    def b(self) -> Floats:
        """(n_branch,) total charging susceptance."""
        return self.branches.b

    @property
    def tap(self) -> Floats:
        """(n_branch,) ratio at the from end; 1 for a line."""
        return self.branches.tap

    @property
    def shift(self) -> Floats:
        """(n_branch,) phase shift."""
        return self.branches.shift

    @property
    def gs(self) -> Floats:
        """(n_bus,) shunt conductance."""
        return self.buses.shunt.real

    @property
    def bs(self) -> Floats:
        """(n_bus,) shunt susceptance; positive for a capacitor."""
        return self.buses.shunt.imag

    @property
    def max_loading(self) -> Floats:
        """(n_branch,) the highest loading that the source allows; 1 unless it says."""
        allowed = self.branches.max_loading
        return np.ones(self.n_branch) if allowed is None else allowed

    @property
    def allowed_flow(self) -> Floats:
        """(n_branch, 2): each end's lowest of `allowed_limits`; 0 means no limit."""
        return np.asarray(np.nan_to_num(self.allowed_limits.min(axis=2), posinf=0))

    @cached_property
    def end_limits(self) -> Floats:
        """(n_branch, 2, 3): the limits that `loading` is measured against; infinite means none.

        They are for the from and to ends, and bound |P|, |S| and the current |S| / Vm.
        """
        limits: Floats = read_only(ratings.end_limits(self))
        return limits

    @property
    def allowed_limits(self) -> Floats:
        """`end_limits` times `max_loading`: what a dispatch must keep to."""
        limits, allowed = self.end_limits, self.max_loading[:, None, None]
        binding = (limits < np.inf) & (allowed > 0)
        found = np.full(limits.shape, np.inf)
        np.multiply(limits, allowed, out=found, where=binding)
        return found

    @cached_property
    def limits(self) -> Limits:
        """Every limit of the branches: ratings A, B and C as they are in use, then the others."""
        branches = self.branches
        values = np.c_[branches.rating, branches.emergency_ratings]  # A at each end, B and C
        row, column = np.nonzero((values > 0) & (values < np.inf))
        by_current = branches.rated_by_current[row]
        in_use = Limits(
            branch=row,
            value=values[row, column],
            kind=np.where(by_current, LimitKind.CURRENT, LimitKind.APPARENT_POWER),
            end=np.array([0, 1, -1, -1])[column],
            duration=np.array([np.inf, np.inf, np.nan, np.nan])[column],
            rating_set=np.array([1, 1, 2, 3])[column],
        )
        return stacked(in_use, self.further_limits)

    @cached_property
    def ybus(self) -> sp.csr_array:
        """(n_bus, n_bus) bus admittance matrix.

        It has sorted indices, a symmetric pattern and every diagonal entry, even if that is zero.
        """
        buses, branches = self.buses, self.branches
        diagonal = np.arange(len(buses.id))
        rows, columns = branches.stamp_positions()
        shunt = np.where(buses.in_service, buses.shunt, 0j)
        ybus = sp.csr_array(
            (
                np.append(branches.admittance[branches.on], shunt),
                (np.append(rows[branches.on], diagonal), np.append(columns[branches.on], diagonal)),
            ),
            shape=(len(diagonal), len(diagonal)),
        )
        ybus.sum_duplicates()
        for array in (ybus.data, ybus.indices, ybus.indptr):
            read_only(array)
        return ybus


def check_network(name: str, given: Any) -> None:
    if not isinstance(given, Network):
        raise InputError(f"{name} must come from sable.load, but is a {type(given).__name__}")


def to_plain(net: Network) -> tuple[dict[str, Any], PlainTables]:
    """The grid for storing: facts that JSON can hold, and its tables but for `elements`.

    Empty tables of devices are left out. Mappings become pairs, as JSON's keys are always text.
    """
    facts = {
        "name": net.name,
        "base_mva": float(net.base_mva),
        "source_format": net.source_format,
        "rules": net.rules._asdict(),
        "unmodelled": list(net.unmodelled),
        "aliases": _pairs(net.aliases),
        "area_names": _pairs(net.area_names),
    }
    tables = {
        name: getattr(net, name).columns()
        for name in TABLES
        if name not in DEVICE_TABLES or getattr(net, name).n_rows
    }
    return facts, tables


def from_plain(facts: Mapping[str, Any], tables: Mapping[str, Mapping[str, Any]]) -> Network:
    """The inverse of `to_plain`. Facts, tables and columns that have a default may be missing."""
    arguments = dict(facts)
    arguments["unmodelled"] = tuple(facts.get("unmodelled", ()))
    for name in ("aliases", "area_names"):
        arguments[name] = dict(facts.get(name, ()))
    rules: dict[str, Any] = {  # JSON has turned their tuples into lists.
        name: tuple(rule) if isinstance(rule, list) else rule
        for name, rule in facts.get("rules", {}).items()
    }
    arguments["rules"] = SourceRules(**rules)
    for name, columns in tables.items():
        arguments[name] = TABLES[name].from_columns(columns)
    return Network(**arguments)


def _pairs(mapping: Mapping[Any, Any]) -> list[list[Any]]:
    return [
        [each.item() if isinstance(each, np.generic) else each for each in pair]
        for pair in mapping.items()
    ]
