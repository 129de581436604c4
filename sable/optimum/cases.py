"""Some scenarios of a call, with their outages and limits worked out."""

from typing import Any, NamedTuple

import numpy as np

from sable import physics
from sable.arrays import Bools, Floats, Ints, own_rows
from sable.branches import Parameters
from sable.grid.capability import curves_of
from sable.grid.dc_lines import ends_of, terminals_of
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
    parameters: Parameters
    """Complete. A branch that is out or has no supply is not `closed`."""
    available: Bools
    energised: Bools
    holds_angle: Bools
    running: Bools
    linked: Bools
    """(1|B, n_link): the `Freedom.links` that are in service."""
    low: Floats
    """(1|B, n_gen, 2): as in `Freedom`, and equal to `high` for what is held."""
    high: Floats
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


@np.errstate(invalid="ignore", over="ignore")
def cases_of(
    model: Model, freedom: Freedom, given: Inputs, size: int, solve_islanded: bool
) -> Cases:
    """`given` holds checked inputs, and perhaps `cost_scale`."""
    net, gens = model.net, model.net.gens
    flow_inputs = {name: values for name, values in given.items() if name != COST_SCALE}
    setup = prepare(model, flow_inputs, size, solve_islanded)
    topology, inputs = setup.topology, setup.inputs
    if COST_SCALE in given:
        inputs[COST_SCALE] = given[COST_SCALE]
    available, energised = model.topologies.available(topology), topology.energised
    parameters: Any = model.tables.flows.circuit.completed(parameters_of(inputs))

    is_valid = physics.is_usable(*parameters[:-2]).all(axis=1)
    for values in (
        inputs["pd"],
        inputs["qd"],
        parameters.gs,
        parameters.bs,
        inputs.get("zip_load"),
    ):
        if values is not None:
            is_valid = is_valid & np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if COST_SCALE in given:
        is_valid = is_valid & ((given[COST_SCALE] >= 0) & (given[COST_SCALE] < np.inf)).all(axis=1)

    low, high, linked = _ranges(model, freedom, inputs, topology.running)
    is_valid = is_valid & ((low <= high) & (low < np.inf) & (high > -np.inf)).all(axis=(1, 2))
    vm_min, vm_max = freedom.band[:, None]
    if freedom.keeps_voltage.any():
        rows = np.flatnonzero(freedom.keeps_voltage)
        set_point = np.where(topology.running[:, rows], inputs["vg"][:, rows], np.nan)
        kept = np.full((len(set_point), net.n_bus), np.nan)
        np.fmax.at(kept.T, gens.bus[rows], set_point.T)
        vm_min, vm_max = (np.where(kept > 0, kept, side) for side in (vm_min, vm_max))
    return Cases(
        size=size,
        inputs=inputs,
        parameters=parameters._replace(closed=parameters.closed * available),
        available=available,
        energised=energised,
        holds_angle=topology.kind == BusKind.SLACK,
        running=topology.running,
        linked=linked,
        low=low,
        high=high,
        vm_min=np.where(energised, vm_min, 1.0),
        vm_max=np.where(energised, vm_max, 1.0),
        shares_zip_load=setup.zip_share,
        refusal=np.broadcast_to(np.where(is_valid, setup.refusal, INVALID_INPUT), size),
    )


def _ranges(
    model: Model, freedom: Freedom, inputs: Inputs, running: Bools
) -> tuple[Floats, Floats, Bools]:
    """`Cases.low`, `high` and `linked`."""
    net, links, pg = model.net, freedom.links, inputs["pg"]
    is_terminal = net.gens.kind == GeneratorKind.DC_TERMINAL
    p_range = [freedom.low[None, :, 0], freedom.high[None, :, 0]]
    p_scheduled = freedom.scheduled[None, :, 0]
    for side, (name, usual) in enumerate(
        zip(ACTIVE_LIMITS, (net.gens.pg_min, net.gens.pg_max), strict=True)
    ):
        if name in inputs:
            differs = (inputs[name] != usual) & ~is_terminal
            p_range[side] = np.where(differs, inputs[name], p_range[side])
            p_scheduled = p_scheduled & ~(differs & (net.gens.pg_min == net.gens.pg_max))

    if is_terminal.any():
        terminals = model.once(_terminals)
        pg = own_rows(model.once(_ends).agreeing(pg), max(len(pg), len(running)))
        is_blocked = np.zeros(running.shape, bool)
        is_blocked[:, terminals.row] = terminals.blocked(running)
        standing_by = 0 - np.nan_to_num(terminals.standby)
        pg[:, terminals.row] = np.where(
            is_blocked[:, terminals.row], standing_by, pg[:, terminals.row]
        )
        p_scheduled = p_scheduled | is_blocked
    p_range = [np.where(p_scheduled, pg, side) for side in p_range]

    q_range = [freedom.low[None, :, 1], freedom.high[None, :, 1]]
    curves = model.once(_curves)
    if curves is not None:
        # A curve has no facets where pg is not chosen, as it then gives a plain range.
        at_pg = curves.has_curve & ~freedom.movable[:, 0] & (freedom.q_per_p == 0)
        on_curve = curves.at(p_range[0])[0]
        q_range = [np.where(at_pg, *each) for each in zip(on_curve, q_range, strict=True)]
    q_range = [np.where(freedom.scheduled[:, 1], inputs["qg"], side) for side in q_range]
    low, high = (
        np.where(running[..., None], np.stack(np.broadcast_arrays(p, q), axis=-1), 0.0)
        for p, q in zip(p_range, q_range, strict=True)
    )
    return low, high, running[:, links.sender] & running[:, links.receiver]


def _terminals(model: Model) -> Any:
    return terminals_of(model.net)


def _ends(model: Model) -> Any:
    return ends_of(model.net)


def _curves(model: Model) -> Any:
    return curves_of(model.net.capability, model.net.n_gen)
