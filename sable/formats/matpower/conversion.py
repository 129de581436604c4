"""Make any grid, or one solved scenario, into a grid that has only what MATPOWER's tables hold."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, to_host
from sable.errors import some_of
from sable.formats.matpower.curves import curve_columns
from sable.grid.connectivity import best_in_each
from sable.grid.dc_lines import balancing_lines
from sable.grid.equipment import Equipment
from sable.grid.names import Names
from sable.grid.network import Network
from sable.grid.ratings import end_limits, stated_limits
from sable.grid.tables import BusKind
from sable.grid.validation import floating_slacks
from sable.result import Result, point_of, result_of
from sable.solving.folding import FoldedPoint
from sable.solving.inputs import PARAMETERS

# A tie becomes a branch whose ends differ by no more than this angle. Its reactance stays within
# the range, since the rounding errors of a stiffer branch would keep `runpf` from converging.
_TIE_ANGLE, _TIE_REACTANCES = 1e-4, (1e-7, 1e-5)
_TIE_ROUNDS = 4
_ROUNDING = 1e-8
_BEYOND_THE_SECTION = "g", "end_shunt", "magnetising", "asymmetry", "skew", "tie_x"
_FIELDS = "va", "vm", "pg", "qg", "pf", "qf", "energised", "gen_on", "branch_on", "q_limited"


def unheld(net: Network) -> Iterator[str]:
    """What acts in the grid's own power flow, and has no like in MATPOWER's."""
    names, buses, gens, lines = Names(net), net.buses, net.gens, net.dc_lines
    share = np.zeros((1, 2, 2)) if buses.zip_share is None else buses.zip_share
    varies = (share * np.c_[buses.pd, buses.qd][:, None]).any(axis=(1, 2))
    holding, rows = gens.on & gens.regulates, np.arange(net.n_gen)
    follows_grid = lines.follows_voltages | balancing_lines(net).any(axis=1)
    converters = np.isin(rows, lines.from_gen[follows_grid])
    generator, branch = names.generator_label, names.branch_label
    for what, chosen, label in (
        ("the voltage-dependent load at", varies & buses.in_service, names.bus),
        ("the remote voltage regulation of", holding & (gens.held_bus != gens.bus), generator),
        ("the standby of", holding & np.isin(rows, net.standby.gen), generator),
        ("the converters that follow the grid, at", gens.on & converters, generator),
        ("the slack that holds no voltage, at", floating_slacks(buses, gens), names.bus),
        ("the asymmetric impedance of", net.branches.on & (net.branches.asymmetry != 0), branch),
    ):
        if chosen.any():
            yield f"{what} {some_of([label(k) for k in np.flatnonzero(chosen).tolist()], 3)}"


def left_out(net: Network) -> Iterator[str]:
    """What the case lacks, although its power flow is the same."""
    for what, count in (
        ("the regulation of tap changers", net.tap_changers.enabled.sum()),
        ("the regulation of shunts", net.switched_shunts.enabled.sum()),
        ("the curves of inverters", net.inverters.n_rows),
        ("capability curves", len(np.unique(net.capability.gen)) - len(curve_columns(net))),
        ("the losses and limits of DC lines", net.dc_lines.n_rows),
    ):
        if count:
            yield f"{what} ({count:,})"
    yield from (*net.rules.unposed, *net.rules.unposed_costs)


def unmodelled(net: Network) -> Iterator[str]:
    """The case's own `Network.unmodelled`, so that reports on it say what it lacks."""
    yield from net.unmodelled
    for each in left_out(net):
        yield f"left out when {net.name} was saved: {each}"
    for each in unheld(net):
        yield f"frozen at its solved value when {net.name} was saved: {each}"


def remarks(net: Network) -> Iterator[str]:
    """For a reader of the file."""
    yield f"Sable wrote this case from {net.name}."
    yield from _in_another_form(net)
    for each in unmodelled(net):
        yield f"{each[:1].upper()}{each[1:]}."


def _in_another_form(net: Network) -> Iterator[str]:
    branches = net.branches
    if net.dc_lines.n_rows:
        yield "Each end of a DC line is a generator, as runpf passes over a dcline table."
    if branches.is_tie.any():
        yield "A tie is a tiny reactance, whose ratio and shift keep its ends at one voltage."
    if any(each.any() for each in (branches.g, branches.end_shunt, branches.magnetising)):
        yield "The buses' shunts include what branches have beside their charging."


def is_simplified(net: Network) -> bool:
    """Whether an outage may have another result in the case than in the grid itself.

    Only PSS/E rates its branches and balances its grids as MATPOWER does.
    """
    is_alike = net.source_format in ("matpower", "psse")
    has_curves = net.capability.n_rows > 0 and net.source_format != "matpower"
    return not is_alike or has_curves or any(_in_another_form(net)) or any(unheld(net))


def as_it_stands(net: Network) -> Equipment:
    x = np.where(net.branches.is_tie, _TIE_REACTANCES[0], net.x)
    return _with_plain_gens(_with_plain_branches(net, net.branches.on, {"x": x}))


def as_solved(result: Result) -> Equipment:
    """A bus that is at a reactive limit is PQ, and every generator is scheduled at its output."""
    net, point = result.net, point_of(result)
    if isinstance(point, FoldedPoint):
        return _with_own_busbars(net, point)
    view = point.view()
    given = {name: to_host(each)[0] for name, each in point.setup.given.items()}
    given |= {name: to_host(each)[0] for name, each in view.changed_inputs(PARAMETERS).items()}
    found = {name: to_host(getattr(result, name))[0] for name in _FIELDS}
    alive, on, gens = found["energised"], found["gen_on"], net.gens
    vm = np.where(alive, found["vm"], np.nan_to_num(net.buses.vm, nan=1))
    va = np.where(alive, found["va"], np.nan_to_num(net.buses.va))

    plant = point.model.net.gens.bus  # Tied buses make one plant.
    is_limited = (found["q_limited"][gens.bus] != 0) | (found["q_limited"][plant] != 0)
    holds = on & gens.regulates & ~is_limited
    slacks = best_in_each(plant, np.flatnonzero(on & point.at_slack[0]), gens.can_be_slack)
    holds[slacks] = True
    kind = np.where(alive, BusKind.PQ, BusKind.ISOLATED)
    kind[gens.bus[holds]] = BusKind.PV
    kind[gens.bus[slacks]] = BusKind.SLACK

    pg, qg = np.where(on, found["pg"], gens.pg), np.where(on, found["qg"], gens.qg)
    pg_range = {name: given.get(name, getattr(gens, name)) for name in ("pg_min", "pg_max")}
    is_fixed = gens.fixed[:, 0] & (pg_range["pg_min"] == pg_range["pg_max"])
    gens = replace(
        gens,
        on=on,
        regulates=holds,
        pg=pg,
        qg=qg,
        vg=np.where(holds | (gens.held_bus != gens.bus), vm[gens.bus], given.get("vg", gens.vg)),
        qg_min=gens.qg_min * vm[gens.bus] ** gens.vm_power,
        qg_max=gens.qg_max * vm[gens.bus] ** gens.vm_power,
        **{name: np.where(is_fixed, pg, each) for name, each in pg_range.items()},
    )

    is_tie = getattr(point.model.net, "joining", net.branches.is_tie)
    is_tie = is_tie | (
        net.branches.is_tie & (given.get("x", net.x) == 0) & (given.get("r", net.r) == 0)
    )
    voltage = vm * np.exp(1j * va)
    flow = found["pf"] + 1j * found["qf"]
    given |= _stand_ins(net, is_tie, given, voltage, np.where(found["branch_on"], flow, 0))
    grid = _with_plain_branches(net, found["branch_on"], given)
    grid = replace(
        grid,
        buses=replace(grid.buses, kind=kind, vm=vm, va=va),
        gens=replace(gens, group=grid.gens.group),
    )
    return _with_plain_gens(_with_drawn_loads(grid, float(result.mismatch[0])))


def _with_own_busbars(net: Network, point: FoldedPoint) -> Equipment:
    """Of the copies that a solve with busbars makes of each element, keep those that it used."""
    grid = as_solved(result_of(point.solved))
    gen_rows, branch_rows = (
        point.host_split.fold(item, np.arange(count)[None])[0]
        for item, count in (("generator", grid.n_gen), ("branch", grid.n_branch))
    )
    unknown: Any = -1  # The source's numbers are those of the first busbars.
    gens = replace(grid.gens.take(gen_rows), cost=net.gens.cost, bus_id=unknown)
    return replace(
        grid, gens=gens, branches=replace(grid.branches.take(branch_rows), bus_ids=unknown)
    )


def _stand_ins(
    net: Network, is_tie: Bools, given: Mapping[str, Floats], voltage: Any, flow: Any
) -> dict[str, Floats]:
    """Parameters with which the ties carry their flows while both ends have one voltage."""
    branches, at_tie = net.branches, voltage[net.branches.from_bus]
    flow = flow - branches.end_shunt[:, 0].conj() * abs(at_tie) ** 2
    x = np.clip(_TIE_ANGLE / abs(flow[is_tie]).max(initial=1), *_TIE_REACTANCES)
    # Its charging makes up for what its reactance draws, so no bus needs a load for that.
    ratio = np.ones(net.n_branch, complex)
    for _ in range(_TIE_ROUNDS):
        inner = abs(at_tie / ratio) ** 2
        b = x * abs(flow / inner) ** 2
        ratio = 1 - 1j * x * np.where(is_tie, flow / inner + 0.5j * b, 0).conj()
    own = {"r": 0, "x": x, "b": b, "g": 0, "tap": abs(ratio), "shift": np.angle(ratio)}
    usual = {name: given.get(name, getattr(branches, name)) for name in own}
    return {name: np.where(is_tie, own[name], usual[name]) for name in own}


def _with_plain_branches(net: Network, on: Bools, given: Mapping[str, Floats]) -> Equipment:
    """π sections with only r, x, b and one ratio. Other admittances to ground go to the buses."""
    old = net.branches
    r, x, b, g, tap, shift = (
        given.get(name, getattr(old, name)) for name in ("r", "x", "b", "g", "tap", "shift")
    )
    # A ratio at the to end moves to the from end by scaling the section between them.
    closed, tap_to = np.where(on, given.get("closed", 1), 1), given.get("tap_to", 1)
    scale, tap = closed / tap_to**2, tap / tap_to
    skewed = np.stack([old.skew, -old.skew]) * (g + 1j * b)
    at_from, at_to = (g / 2 + skewed + old.end_shunt.T) * scale
    shunt = given.get("gs", net.gs) + 1j * given.get("bs", net.bs)
    np.add.at(shunt, old.from_bus[on], (at_from / tap**2 + old.magnetising * closed)[on])
    np.add.at(shunt, old.to_bus[on], at_to[on])

    limits = [end_limits(net), stated_limits(net, "B"), stated_limits(net, "C")]
    if net.source_format == "matpower":
        limits[0] = stated_limits(net, "A")
    ratings = np.nan_to_num(np.min(limits, axis=(2, 3)), posinf=0)
    ratings = (ratings * net.max_loading * given.get("rating_scale", 1)).T
    plain: dict[str, Any] = dict.fromkeys(_BEYOND_THE_SECTION)
    plain |= {"r": r / scale, "x": x / scale, "b": b * scale, "tap": tap, "shift": shift}
    plain |= {"rating": ratings[:, [0, 0]], "emergency_ratings": ratings[:, 1:]}
    branches = replace(old, on=on, **plain)
    lines, group = net.dc_lines.gens, net.gens.group.copy()
    group[lines] = group.max(initial=-1) + 1 + np.arange(len(lines))[:, None]
    gens = replace(net.gens, group=group)
    return Equipment(net.name, net.base_mva, replace(net.buses, shunt=shunt), gens, branches)


def _with_drawn_loads(grid: Equipment, mismatch: float) -> Equipment:
    """Each bus's load is what its balance leaves over, however it came about in the scenario."""
    buses, gens, branches = grid.buses, grid.gens, grid.branches
    voltage = buses.vm * np.exp(1j * buses.va)
    rows, columns = branches.stamp_positions()
    current = buses.shunt * voltage
    np.add.at(current, rows, branches.admittance * voltage[columns])
    drawn = -voltage * current.conj()
    np.add.at(drawn, gens.bus[gens.on], (gens.pg + 1j * gens.qg)[gens.on])
    loads = {}
    for name, power in (("pd", drawn.real), ("qd", drawn.imag)):
        own = getattr(buses, name)
        is_own = (abs(power - own) <= 2 * mismatch + _ROUNDING) | ~buses.in_service
        loads[name] = np.where(is_own, own, power)
    return replace(grid, buses=replace(buses, **loads))


def _with_plain_gens(grid: Equipment) -> Equipment:
    """At a PV or slack bus all generators regulate, so equal limits must hold those that do not.

    They all get the set point that counts, which is the last running one's. A converter that runs
    without its other end leaves its group, which would stop it when the case is read.
    """
    gens = grid.gens
    is_alone = gens.on & np.isin(gens.group, gens.group[~gens.on])
    holding = gens.on & gens.regulates
    vg = np.full(grid.n_bus, np.nan)
    vg[gens.bus[holding]] = gens.vg[holding]
    is_beside = gens.on & ~gens.regulates & ~np.isnan(vg[gens.bus])
    gens = replace(
        gens,
        vg=np.where(is_beside | holding, vg[gens.bus], gens.vg),
        qg_min=np.where(is_beside, gens.qg, gens.qg_min),
        qg_max=np.where(is_beside, gens.qg, gens.qg_max),
        group=np.where(is_alone, -1, gens.group),
    )
    return replace(grid, gens=gens)


def with_limits_met(grid: Equipment, net: Network, at_limit: Bools) -> Equipment:
    """With reactive limits under which the solved grid keeps its state, at these buses and others.

    The source's own may have followed a curve, or have left some units out.
    """
    gens = grid.gens
    low, high = np.minimum(gens.qg_min, gens.qg), np.maximum(gens.qg_max, gens.qg)
    is_held, is_sagging = at_limit[gens.bus], grid.buses.vm[gens.held_bus] < net.vg
    is_fixed = is_held & ~net.gens.regulates
    low = np.where(is_fixed | (is_held & ~is_sagging), gens.qg, low)
    high = np.where(is_fixed | (is_held & is_sagging), gens.qg, high)
    keeps = ~gens.on | (grid.buses.kind[gens.bus] == BusKind.SLACK)
    limits = {
        "qg_min": np.where(keeps, gens.qg_min, low),
        "qg_max": np.where(keeps, gens.qg_max, high),
    }
    vg = np.zeros(grid.n_bus)
    vg[gens.bus[gens.on & net.gens.regulates]] = gens.vg[gens.on & net.gens.regulates]
    return replace(grid, gens=replace(gens, vg=np.where(is_fixed, vg[gens.bus], gens.vg), **limits))
