"""Turn values for single elements, given by their indices, into the arguments of `Solver.solve`."""

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sable.arguments import is_pandas
from sable.arrays import Bools, Floats, Ints
from sable.errors import InputError, SableWarning, some_of
from sable.formats.pandapower.elements import (
    BranchElements,
    BusElements,
    Injections,
    ShuntElements,
    TransformerElements,
    bus_demand,
    elements_of,
)
from sable.formats.pandapower.tables import LOAD_TABLES, Characteristics, mention
from sable.formats.pandapower.transformers import TAP_PREFIXES
from sable.grid.attachment import sum_at
from sable.grid.connectivity import leading_buses
from sable.grid.devices import SourceTable
from sable.grid.labels import POSITIONS, Origin, row_labels, with_origin
from sable.grid.network import Network

_Arguments = dict[str, Floats]
"""Keywords for `solve`, each with a first axis for the batch or of length 1."""
_SAME_VOLTAGE = 1e-8


def rows(grid: Network, table: str, indices: ArrayLike | None = None) -> Ints:
    """Where elements lie in the grid, in the shape of `indices` (default: the whole table).

    "line", "trafo", "impedance" and "switch" give branch rows, for `outage=`; "trafo3w" adds a
    last axis for its three windings.
    "gen", "sgen", "storage" and "ext_grid" give generator rows, for
    `gen_outage=`. "bus", "load" and "shunt" give bus columns.
    """
    elements = elements_of(grid, table, SourceTable)
    return elements.row[slice(None) if indices is None else _places(elements, table, indices)]


def scenarios(
    grid: Network,
    *,
    load_p_mw: Any = None,
    load_q_mvar: Any = None,
    sgen_p_mw: Any = None,
    sgen_q_mvar: Any = None,
    storage_p_mw: Any = None,
    storage_q_mvar: Any = None,
    gen_p_mw: Any = None,
    gen_vm_pu: Any = None,
    ext_grid_vm_pu: Any = None,
    trafo_tap_pos: Any = None,
    trafo_tap2_pos: Any = None,
    trafo3w_tap_pos: Any = None,
    shunt_step: Any = None,
    line_in_service: Any = None,
    trafo_in_service: Any = None,
    trafo3w_in_service: Any = None,
    impedance_in_service: Any = None,
) -> dict[str, Floats]:
    """Keywords for `solver.solve(**...)`, as if each row were written into the net's tables.

    Each argument is a DataFrame (scenarios by element indices), a dict or Series from index to
    a value or a sequence, or an array of shape (batch, n) or (n,) in the table's order. Elements
    left out keep their values, and `scaling` and `in_service` apply as in `runpp`.

    The arrays carry the tables' row labels on to `results` and to a study.
    """
    elements_of(grid, "bus", BusElements)
    given = _GivenValues(grid)
    arguments: _Arguments = {}
    kept: dict[str, Floats] = {}  # what `results` could not tell from the arguments alone
    if load_p_mw is not None or load_q_mvar is not None:
        kept["load_p_mw"], kept["load_q_mvar"] = given.power("load", load_p_mw, load_q_mvar)
        arguments |= _loads(grid, kept["load_p_mw"], kept["load_q_mvar"])
    for table, p_mw, q_mvar in (
        ("sgen", sgen_p_mw, sgen_q_mvar),
        ("storage", storage_p_mw, storage_q_mvar),
        ("gen", gen_p_mw, None),
    ):
        units = elements_of(grid, table, Injections)
        active, reactive = given.power(table, p_mw, q_mvar)
        if p_mw is not None:
            _overwrite(arguments, "pg", grid.pg, units.row, units.per_unit(units.clipped(active)))
        if q_mvar is not None:
            _overwrite(arguments, "qg", grid.gens.qg, units.row, units.per_unit(reactive))
    for table, vm_pu in (("gen", gen_vm_pu), ("ext_grid", ext_grid_vm_pu)):
        if vm_pu is not None:
            own = rows(grid, table)
            set_points = given.column(table, "vm_pu", vm_pu, grid.vg[own])
            _overwrite(arguments, "vg", grid.vg, own, set_points)
    if "vg" in arguments:
        _share_set_points(grid, arguments["vg"])
    if "pg" in arguments:
        _warn_of_idle_powers(grid, arguments["pg"])
    for table, taps in (
        ("trafo", (trafo_tap_pos, trafo_tap2_pos)),
        ("trafo3w", (trafo3w_tap_pos, None)),
    ):
        if any(values is not None for values in taps):
            positions = given.tap_positions(table, taps)
            kept[f"{table}_tap_pos"] = positions[0]
            _move_taps(grid, table, positions, arguments)
    if shunt_step is not None:
        stored = elements_of(grid, "shunt", ShuntElements).model.step
        kept["shunt_step"] = given.column("shunt", "step", shunt_step, stored)
        arguments |= _step_shunts(grid, kept["shunt_step"])
    for table, values in (
        ("line", line_in_service),
        ("trafo", trafo_in_service),
        ("trafo3w", trafo3w_in_service),
        ("impedance", impedance_in_service),
    ):
        if values is not None:
            stored = _in_service(grid, table).astype(float)
            _switch(grid, table, given.column(table, "in_service", values, stored), arguments)
    return with_origin(arguments, Origin(given.labels, kept | _device_positions(grid, kept)))


def _device_positions(grid: Network, kept: dict[str, Floats]) -> dict[str, Floats]:
    """Where devices share a branch or bus, the arguments alone do not tell their positions."""
    taps, shunts = grid.tap_changers, grid.switched_shunts
    found: _Arguments = {}
    unknown = np.full(taps.n_rows + shunts.n_rows, np.nan)
    for table, column, first in (
        ("trafo", "tap_pos", 0),
        ("trafo3w", "tap_pos", 0),
        ("shunt", "step", taps.n_rows),
    ):
        if f"{table}_{column}" in kept:
            device = np.asarray(vars(grid.elements[table])["device"])
            positions = kept[f"{table}_{column}"][:, device >= 0]
            _overwrite(found, POSITIONS, unknown, first + device[device >= 0], positions)
    return found


class _GivenValues:
    """Reads arguments into (batch or 1, n) arrays, and checks that their batches agree."""

    def __init__(self, grid: Network) -> None:
        self._grid = grid
        self.batch, self._batch_from = 1, ""
        self._labelled: tuple[str, Any] | None = None
        self._single_label: Any = None

    @property
    def labels(self) -> Any:
        """The row labels of the tables given, if they have any."""
        if self._labelled:
            return self._labelled[1]
        return self._single_label if self.batch == 1 else None

    def power(self, table: str, p: Any, q: Any) -> tuple[Floats, Floats]:
        base = elements_of(self._grid, table, Injections).power
        return self.column(table, "p_mw", p, base.real), self.column(table, "q_mvar", q, base.imag)

    def tap_positions(self, table: str, taps: tuple[Any, Any]) -> list[Floats]:
        """Those of the first and of the second changers."""
        changers = elements_of(self._grid, table, TransformerElements).model.changers
        return [
            self.column(table, f"{tap}_pos", values, stored.position)
            for tap, values, stored in zip(TAP_PREFIXES, taps, changers, strict=True)
        ]

    def column(self, table: str, column: str, values: Any, base: Floats) -> Floats:
        name = f"{table}_{column}"
        if values is None:
            return base[None]
        if not hasattr(values, "items"):
            array = np.atleast_2d(self._numbers(name, values, most_axes=2))
            if array.shape[1] != len(base):
                raise InputError(
                    f"{name} has {array.shape[1]} columns, but net.{table} has {len(base)} rows; "
                    "for some of them, pass a DataFrame or dict with their indices"
                )
            return array.copy()  # The result keeps it.
        where = _places(self._grid.elements[table], table, list(values.keys()))
        if len(set(where.tolist())) < len(where):
            raise InputError(f"{name} names a {table} more than once")
        series = [self._numbers(name, each, most_axes=1) for _, each in values.items()]
        is_frame = is_pandas(values) and values.ndim == 2
        for each in [values] if is_frame else (each for _, each in values.items()):
            self._check_labels(name, each)
        size = self.batch if any(each.size != 1 for each in series) else 1
        array = np.tile(base, (size, 1))
        for position, each in zip(where, series, strict=True):
            array[:, position] = each
        return array

    def _check_labels(self, name: str, series: Any) -> None:
        """Rows are paired by position, so two tables that label them must agree."""
        if not is_pandas(series) or not hasattr(series, "index") or row_labels(series) is None:
            return
        if len(series) == 1:
            self._single_label = series.index
            return
        self._labelled = self._labelled or (name, series.index)
        earlier, index = self._labelled
        if not series.index.equals(index):
            raise InputError(
                f"{name} and {earlier} have different row labels; align them, or "
                "use reset_index(drop=True) to pair them by position"
            )

    def _numbers(self, name: str, values: Any, most_axes: int) -> Floats:
        try:
            if np.iscomplexobj(values):
                raise TypeError("they are complex")
            array = np.asarray(values, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must hold real numbers: {error}") from None
        if array.ndim > most_axes:
            raise InputError(f"{name} has too many axes: {array.shape}")
        if array.ndim == most_axes and len(array) != 1:
            if self._batch_from and len(array) != self.batch:
                raise InputError(
                    f"{name} has {len(array)} scenarios, but {self._batch_from} has {self.batch}"
                )
            self.batch, self._batch_from = len(array), name
        return array


def _places(elements: SourceTable, table: str, indices: ArrayLike) -> Ints:
    """Where these indices stand in their table."""
    wanted = np.asarray(indices)
    if wanted.dtype == bool:
        raise InputError(f"expected indices of net.{table}, not a mask")
    known = {index: position for position, index in enumerate(elements.index.tolist())}
    flat = list(map(_as_index, wanted.ravel().tolist()))
    unknown = [repr(index) for index in flat if index not in known]
    if unknown:
        raise InputError(f"the grid has no {table} {some_of(unknown)}")
    return np.array([known[index] for index in flat], np.int64).reshape(wanted.shape)


def _as_index(label: Any) -> Any:
    """The header of a CSV or JSON file is text."""
    number = isinstance(label, str) and re.fullmatch(r"\s*([+-]?\d{1,19})(\.0*)?\s*", label)
    return int(number[1]) if number else label


def _overwrite(arguments: _Arguments, name: str, stored: Any, columns: Ints, values: Any) -> None:
    """Set some columns of an argument. The others keep what they were given, or else `stored`."""
    old = arguments.get(name, stored[None])
    size = len(old) if len(values) == 1 else len(values)
    arguments[name] = np.broadcast_to(old, (size, len(stored))).copy()
    arguments[name][:, columns] = values


def _loads(grid: Network, p_mw: Floats, q_mvar: Floats) -> _Arguments:
    tables = {name: elements_of(grid, name, Injections) for name in LOAD_TABLES}
    pd, qd = bus_demand(grid.n_bus, tables, p_mw, q_mvar)
    old_pd, old_qd = bus_demand(grid.n_bus, tables)
    pd += grid.pd - old_pd  # what `grid.edited` changed
    qd += grid.qd - old_qd
    loads = tables["load"]
    if loads.zip_share is None:
        return {"pd": pd, "qd": qd}
    size = len(qd) if len(pd) == 1 else len(pd)
    zip_load = np.empty((size, grid.n_bus, 2, 2))
    for law, side in np.ndindex(2, 2):
        weights = loads.scale * loads.zip_share[:, law, side]
        zip_load[..., law, side] = sum_at(loads.row, (p_mw, q_mvar)[side], grid.n_bus, weights)
    return {"pd": pd, "qd": qd, "zip_load": zip_load}


def _share_set_points(grid: Network, vg: Floats) -> None:
    """Generators at one bus, or tied ones, hold one voltage. So copy a set point to the others."""
    gens = grid.gens
    at = leading_buses(grid)[gens.bus]
    holding = gens.on & gens.regulates
    moved = holding & (vg != grid.vg).any(axis=0)
    shared = np.bincount(at[holding], minlength=grid.n_bus) > 1
    for bus in np.unique(at[moved & shared[at]]):
        wanted = vg[:, moved & (at == bus)]
        differ = np.ptp(wanted, axis=1) > _SAME_VOLTAGE
        if differ.any():
            scenario = differ.argmax()
            raise InputError(
                f"the generators at bus {grid.bus_ids[bus]} get different values of vm_pu in "
                f"scenario {scenario}: {some_of(wanted[scenario])}"
            )
        vg[:, holding & ~moved & (at == bus)] = wanted[:, :1]


def _warn_of_idle_powers(grid: Network, pg: Floats) -> None:
    moved = (pg != grid.pg).any(axis=0) & grid.gens.on
    gens = grid.elements["gen"]
    is_slack = np.asarray(grid.gens.is_slack)
    text = "it is a slack, so gen_p_mw has an effect only with distributed_slack"
    mention("gen", gens.index, (moved & is_slack)[gens.row], text, SableWarning)


def _move_taps(grid: Network, table: str, positions: list[Floats], arguments: _Arguments) -> None:
    """Add to `arguments` what these (batch or 1, n) positions of the two changers amount to."""
    elements = elements_of(grid, table, TransformerElements)
    model = elements.model
    moved = [_moved(new, own.position) for new, own in zip(positions, model.changers, strict=True)]
    for tap, own, changed in zip(TAP_PREFIXES, model.changers, moved, strict=True):
        own.warn_of_idle(table, elements.index, tap, changed, SableWarning)
    chosen = np.flatnonzero(moved[0] | moved[1])
    first, second = np.broadcast_arrays(*(each[:, chosen] for each in positions))
    _check_listed(table, "tap_pos", elements.index, model.short_circuit_steps, chosen, first)
    change = [each.reshape(len(first), -1) for each in model.change(chosen, first, second)]
    at_from, at_to, shift, factor, added = change
    own_rows = elements.row[chosen].ravel()
    impedance = (grid.r + 1j * grid.x)[own_rows] * factor
    for name, stored, values in (
        ("tap", grid.tap, grid.tap[own_rows] * at_from),
        ("tap_to", np.ones(grid.n_branch), at_to),
        ("shift", grid.shift, grid.shift[own_rows] + shift),
        ("r", grid.r, impedance.real),
        ("x", grid.x, impedance.imag),
        ("b", grid.b, grid.b[own_rows] + added.imag),
        ("g", grid.branches.g, grid.branches.g[own_rows] + added.real),
    ):
        # With the second changer moved, the solver could not tell these from the first's steps.
        is_needed = name == "tap" or (name in ("r", "x", "b", "g") and moved[1].any())
        if is_needed or (values != stored[own_rows]).any():
            _overwrite(arguments, name, stored, own_rows, values)


def _step_shunts(grid: Network, steps: Floats) -> _Arguments:
    elements = elements_of(grid, "shunt", ShuntElements)
    model = elements.model
    chosen = np.flatnonzero(_moved(steps, model.step) & (model.scale != 0))
    steps = steps[:, chosen]
    switched_on = np.where(steps == 0, np.nan, steps)  # Step 0 needs no row in a characteristic.
    _check_listed("shunt", "step", elements.index, model.steps, chosen, switched_on)
    more = model.power(chosen, steps) - model.power(chosen, model.step[chosen])
    shunt = grid.buses.shunt + sum_at(elements.row[chosen], more.conj(), grid.n_bus)
    return {"bs": shunt.imag} | ({"gs": shunt.real} if more.real.any() else {})


def _in_service(grid: Network, table: str) -> Bools:
    """(n,): the elements that have a closed branch."""
    own_rows = grid.elements[table].row
    return np.asarray(grid.branches.on[own_rows].any(axis=tuple(range(1, own_rows.ndim))))


def _switch(grid: Network, table: str, wanted: Floats, arguments: _Arguments) -> None:
    """Add `closed` to `arguments`, for these (batch or 1, n) values of `in_service`."""
    elements, branches = elements_of(grid, table, BranchElements), grid.branches
    unclear = np.argwhere((wanted != 0) & (wanted != 1))
    if len(unclear):
        scenario, k = unclear[0]
        raise InputError(
            f"{table}_in_service must be True or False, but is {wanted[scenario, k]} for "
            f"{table} {elements.index[k]} in scenario {scenario}"
        )
    shape = (len(elements.index), 3 if table == "trafo3w" else 1)
    own_rows = elements.row.reshape(shape)
    closable = np.asarray(elements.closable).reshape(shape)
    was_on = _in_service(grid, table)
    supplied = grid.buses.in_service[np.stack([branches.from_bus, branches.to_bus])]
    reached = supplied.any(axis=0)[own_rows] & closable
    whole = supplied.all(axis=0)[own_rows] & closable
    revives = wanted.any(axis=0) & ~was_on & (reached & ~whole).any(axis=1)
    if revives.any():
        raise InputError(
            f"{table} {some_of(elements.index[revives])} cannot be put in service, since an end or "
            "a star point has no supply in the net; load the net with it in service, and take it "
            "out in the other scenarios"
        )
    closed = (wanted[:, :, None] == 1) & np.where(was_on[:, None], branches.on[own_rows], whole)
    _overwrite(arguments, "closed", branches.on, own_rows.ravel(), closed.reshape(len(wanted), -1))


def _moved(values: Floats, stored: Floats) -> Bools:
    return np.asarray(((values != stored) & ~(np.isnan(values) & np.isnan(stored))).any(axis=0))


def _check_listed(
    table: str, column: str, index: Any, steps: Characteristics, chosen: Ints, values: Floats
) -> None:
    """A NaN is left to fail its own scenario."""
    if not steps.listed[chosen].any():
        return
    unknown = np.isnan(steps.at(chosen, values)).any(axis=-1) & ~np.isnan(values)
    unknown &= steps.listed[chosen]
    if unknown.any():
        scenario, k = np.argwhere(unknown)[0]
        raise InputError(
            f"{table} {index[chosen[k]]}: its characteristic has no {column} "
            f"{values[scenario, k]:g}, which scenario {scenario} asks for"
        )
