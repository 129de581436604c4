"""Some scenarios of a call, with their outages and limits worked out."""

from typing import Any, NamedTuple

import numpy as np

from sable import physics
from sable.arrays import Bools, Floats, Ints, take_rows
from sable.grid.capability import Curves, curves_of
from sable.grid.dc_lines import DcTerminals, Ends, dc_terminals_of, ends_of
from sable.grid.tables import BusKind, GeneratorKind
from sable.optimum.freedom import Freedom
from sable.scenarios.columns import COST_SCALE
from sable.solving.inputs import ACTIVE_LIMITS, Inputs, parameters_of
from sable.solving.model import Model
from sable.solving.power_flow import prepare
from sable.status import INVALID_INPUT


class Cases(NamedTuple):
    """Each array has one row, or `size` rows."""

    size: int
    inputs: Inputs
    """With the case's loads and set points filled in, and without the outages."""
    parameters: Any
    """`Parameters`, all filled in. A branch that is out or has no supply is not `closed`."""
    available: Bools
    energised: Bools
    holds_angle: Bools
    running: Bools
    linked: Bools
    """(1|B, n_link): the `Freedom.links` that are in service."""
    low: Floats
    """(1|B, n_gen, 2): as in `Freedom`, and equal to `high` for what is held."""
    high: Floats
    is_scheduled: Bools
    """(1|B, n_gen, 2): what a running unit gives because `pg` or `qg` says so."""
    vm_min: Floats
    vm_max: Floats
    shares_zip_load: bool
    """Whether `inputs["zip_load"]` is the case's shares of the loads, and so grows with them."""
    refusal: Ints
    """The status of a scenario that is not to be solved, otherwise 0."""

    @property
    def cost_scale(self) -> Floats:
        """(1|B, n_gen), and 0 for a generator that does not run."""
        return np.asarray(self.inputs.get(COST_SCALE, 1.0) * self.running)


def take_inputs(inputs: Inputs, rows: Ints) -> Inputs:
    """The chosen scenarios of each input. One that all scenarios share stays as it is."""
    return {name: take_rows(values, rows) for name, values in inputs.items()}


@np.errstate(invalid="ignore", over="ignore")
def cases_of(
    model: Model, freedom: Freedom, given: Inputs, size: int, solve_islanded: bool
) -> Cases:
    """`given` holds checked inputs, and perhaps `cost_scale`."""
    flow_inputs = {name: values for name, values in given.items() if name != COST_SCALE}
    setup = prepare(model, flow_inputs, size, solve_islanded)
    topology, inputs = setup.topology, setup.inputs
    if COST_SCALE in given:
        inputs[COST_SCALE] = given[COST_SCALE]
    available, energised = model.topologies.available(topology), topology.energised
    parameters: Any = model.tables.flows.circuit.completed(parameters_of(inputs))

    p_range, keeps_pg = _active_ranges(model, freedom, inputs, topology.running)
    low, high = _ranges(model, freedom, inputs, topology.running, p_range)
    is_scheduled = np.stack(np.broadcast_arrays(keeps_pg, freedom.scheduled[:, 1]), axis=-1)
    vm_min, vm_max = _band(model, freedom, inputs, topology.running)
    has_outputs = ((low <= high) & (low < np.inf) & (high > -np.inf)).all(axis=(1, 2))
    is_valid = has_outputs & _are_usable(inputs, parameters)
    sends, receives = (topology.running[:, ends] for ends in freedom.links[:2])
    return Cases(
        size=size,
        inputs=inputs,
        parameters=parameters._replace(closed=parameters.closed * available),
        available=available,
        energised=energised,
        holds_angle=topology.kind == BusKind.SLACK,
        running=topology.running,
        linked=sends & receives,
        low=low,
        high=high,
        is_scheduled=is_scheduled & topology.running[..., None],
        vm_min=np.where(energised, vm_min, 1.0),
        vm_max=np.where(energised, vm_max, 1.0),
        shares_zip_load=setup.zip_share,
        refusal=np.broadcast_to(np.where(is_valid, setup.refusal, INVALID_INPUT), size),
    )


def _are_usable(inputs: Inputs, parameters: Any) -> Bools:
    """(1|B,), for the inputs that a power flow leaves its backend to check, and `cost_scale`."""
    *branches, gs, bs = parameters
    scale = inputs.get(COST_SCALE, np.ones((1, 1)))
    usable: Bools = physics.is_usable(*branches).all(axis=1)
    for values in (inputs["pd"], inputs["qd"], gs, bs, inputs.get("zip_load", gs), scale):
        usable = usable & np.isfinite(values).reshape(len(values), -1).all(axis=1)
    return usable


def _band(model: Model, freedom: Freedom, inputs: Inputs, running: Bools) -> tuple[Floats, Floats]:
    """The lowest and highest voltages, which are one where a running generator keeps its own."""
    low, high = freedom.band[:, None]
    rows = np.flatnonzero(freedom.keeps_voltage)
    if not len(rows):
        return low, high
    set_point = np.where(running[:, rows], inputs["vg"][:, rows], np.nan)
    kept = np.full((len(set_point), model.net.n_bus), np.nan)
    np.fmax.at(kept.T, model.net.gens.bus[rows], set_point.T)
    return np.where(kept > 0, kept, low), np.where(kept > 0, kept, high)


def _ranges(
    model: Model, freedom: Freedom, inputs: Inputs, running: Bools, p_range: list[Floats]
) -> list[Floats]:
    """`Cases.low` and `high`."""
    q_range = [freedom.low[None, :, 1], freedom.high[None, :, 1]]
    curves = model.once(capability_of)
    if curves is not None:
        # A curve has no facets where pg is not chosen, as it then gives a plain range.
        at_pg = curves.has_curve & ~freedom.movable[:, 0] & (freedom.q_per_p == 0)
        on_curve = curves.at(p_range[0])[0]
        q_range = [np.where(at_pg, *each) for each in zip(on_curve, q_range, strict=True)]
    q_range = [np.where(freedom.scheduled[:, 1], inputs["qg"], side) for side in q_range]
    sides = (np.broadcast_arrays(p, q) for p, q in zip(p_range, q_range, strict=True))
    return [np.where(running[..., None], np.stack(side, axis=-1), 0.0) for side in sides]


def _active_ranges(
    model: Model, freedom: Freedom, inputs: Inputs, running: Bools
) -> tuple[list[Floats], Bools]:
    """The least and the most pg, and the units that stay at their schedule."""
    gens, pg = model.net.gens, inputs["pg"]
    is_terminal = gens.kind == GeneratorKind.DC_TERMINAL
    sides = [freedom.low[None, :, 0], freedom.high[None, :, 0]]
    is_scheduled = freedom.scheduled[None, :, 0]
    for side, name in enumerate(ACTIVE_LIMITS):
        if name in inputs:
            differs = (inputs[name] != getattr(gens, name)) & ~is_terminal
            sides[side] = np.where(differs, inputs[name], sides[side])
            is_scheduled = is_scheduled & ~(differs & (gens.pg_min == gens.pg_max))

    if is_terminal.any():
        terminals, ends = model.once(_dc_lines_of)
        is_blocked, standing_by = np.zeros(running.shape, bool), np.zeros(len(is_terminal))
        is_blocked[:, terminals.row] = terminals.blocked(running)
        standing_by[terminals.row] -= np.nan_to_num(terminals.standby)
        pg = np.where(is_blocked, standing_by, ends.agreeing(pg))
        is_scheduled = is_scheduled | is_blocked
    return [np.where(is_scheduled, pg, side) for side in sides], is_scheduled


def _dc_lines_of(model: Model) -> tuple[DcTerminals, Ends]:
    return dc_terminals_of(model.net), ends_of(model.net)


def capability_of(model: Model) -> Curves | None:
    return curves_of(model.net.capability, model.net.n_gen)
