"""A Grid2Op environment's grid, and its `topo_vect` as scenarios, without importing Grid2Op."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sable import pandapower
from sable.arrays import Floats, Ints
from sable.errors import InputError, some_of
from sable.formats.load import load as load_file
from sable.formats.pandapower.elements import Injections, elements_of
from sable.grid.network import Network

__all__ = ["load", "scenarios"]

_DISCONNECTED, _FIRST, _SECOND = -1, 1, 2


def load(env: Any, substations: ArrayLike | None = None) -> Network:
    """The environment's grid, with a second busbar at these substations, or else at all of them.

    A bus's label is its substation's number. Ratings are the environment's thermal limits, so
    `loading` is its `rho`.
    """
    path = getattr(env, "_init_grid_path", None)  # Grid2Op has no public name for it.
    if path is None:
        raise InputError(f"expected a Grid2Op environment, not a {type(env).__name__}")
    net = load_file(path)
    lines, rating = _lines(net), np.zeros((net.n_branch, 2))
    if not np.array_equal(net.bus_ids[net.branches.from_bus[lines]], env.line_or_to_subid):
        raise InputError(f"the lines of {path} are not those of the environment")
    base_kv = net.buses.base_kv[net.branches.from_bus[lines]]
    rating[lines, 0] = np.sqrt(3) * base_kv * env.get_thermal_limit() / 1000 / net.base_mva
    net = net.edited(rating=rating, rated_by_current=True, max_loading=None)
    simulated: Any = getattr(getattr(env, "backend", None), "_grid", None)
    if hasattr(type(simulated), "get_trafos"):
        net = _with_transformers(net, simulated.get_trafos())
    return net.with_busbars(np.arange(env.n_sub) if substations is None else substations)


def _with_transformers(net: Network, transformers: Any) -> Network:
    """With the π sections of lightsim2grid, which may read a file as pandapower 2 did.

    A negative magnetising current is then capacitive, and Grid2Op's 118-bus grids have some.
    """
    rows, branches = pandapower.rows(net, "trafo"), net.branches
    mutual, at_to = np.array([(each.yac_12, each.yac_22) for each in transformers]).reshape(-1, 2).T
    series = -mutual * branches.tap[rows] * np.exp(-1j * branches.shift[rows])
    impedance, shunt = branches.r + 1j * branches.x, branches.g + 1j * branches.b
    impedance[rows], shunt[rows] = 1 / series, 2 * (at_to - series)
    return net.edited(r=impedance.real, x=impedance.imag, g=shunt.real, b=shunt.imag)


def scenarios(
    net: Network,
    env: Any,
    topo_vect: ArrayLike,
    *,
    load_p: Any = None,
    load_q: Any = None,
    gen_p: Any = None,
    gen_v: Any = None,
    storage_power: Any = None,
) -> dict[str, Any]:
    """Keywords for `solver.solve(**...)` on the grid that `load` gave.

    Each argument is (batch, n) or (n,), in the order and units of an observation's attribute of
    that name. Powers and voltages that are left out keep the values of the grid's file.
    """
    vector = _checked(env, topo_vect)
    units = np.append(_generators(net, env), pandapower.rows(net, "storage"))
    unit_at = np.append(env.gen_pos_topo_vect, env.storage_pos_topo_vect).astype(int)
    ends = np.array([env.line_or_pos_topo_vect, env.line_ex_pos_topo_vect])
    terminals, lines = net.terminals, _lines(net)

    # Loads are placed by their own columns below, so their terminals stay at 0, as shunts do.
    place = np.full(len(terminals), -1)
    for kind, rows, at in (
        ("from", lines, ends[0]),
        ("to", lines, ends[1]),
        ("gen", units, unit_at),
    ):
        of_row, own = np.full(net.n_branch + net.n_gen, -1), terminals.kind == kind
        of_row[rows] = at
        place[own] = of_row[terminals.row[own]]
    is_second = vector == _SECOND
    _check_substations(net, env, is_second)
    found = {"busbar": is_second[:, place] & (place >= 0)} if len(terminals) else {}

    is_out = vector == _DISCONNECTED
    if is_out[:, ends].any() or not net.branches.on[lines].all():
        found["closed"] = np.tile(net.branches.on, (len(vector), 1))
        found["closed"][:, lines] = ~is_out[:, ends].any(axis=1)
    if is_out[:, unit_at].any():
        found["gen_outage"] = np.where(is_out[:, unit_at], units, -1)
    found |= _loads(net, vector[:, env.load_pos_topo_vect], load_p, load_q)
    return found | _dispatch(net, env, gen_p, gen_v, storage_power)


def _lines(net: Network) -> Ints:
    """The branch row of each of Grid2Op's lines."""
    return np.append(pandapower.rows(net, "line"), pandapower.rows(net, "trafo"))


def _generators(net: Network, env: Any) -> Ints:
    """Grid2Op counts an external grid as a further generator."""
    return np.append(pandapower.rows(net, "gen"), pandapower.rows(net, "ext_grid"))[: env.n_gen]


def _checked(env: Any, topo_vect: ArrayLike) -> Ints:
    vector = np.atleast_2d(topo_vect)
    if vector.shape[1:] != (env.dim_topo,):
        raise InputError(
            f"topo_vect must have shape ({env.dim_topo},) or (batch, {env.dim_topo}), "
            f"but has shape {np.shape(topo_vect)}"
        )
    is_known = (vector == _DISCONNECTED) | (vector == _FIRST) | (vector == _SECOND)
    if not is_known.all():
        scenario, place = np.argwhere(~is_known)[0]
        raise InputError(
            f"topo_vect is {vector[scenario, place]} at position {place} in scenario {scenario}, "
            "but must be busbar 1 or 2, or -1 for what is disconnected"
        )
    return vector


def _check_substations(net: Network, env: Any, is_second: Any) -> None:
    used = np.repeat(np.arange(env.n_sub), env.sub_info)[is_second.any(axis=0)]
    lacking = np.setdiff1d(used, net.bus_ids[net.terminals.bus])
    if len(lacking):
        raise InputError(
            f"topo_vect uses busbar 2 of substation {some_of(lacking)}, which has none; "
            "name it among the substations of sable.grid2op.load"
        )


def _values(name: str, given: Any, count: int) -> Floats:
    values = np.atleast_2d(np.asarray(given, float))
    if values.shape[1:] != (count,):
        raise InputError(
            f"{name} must have shape ({count},) or (batch, {count}), "
            f"but has shape {np.shape(given)}"
        )
    return values


def _loads(net: Network, busbar: Ints, load_p: Any, load_q: Any) -> dict[str, Floats]:
    """Each load's power goes to the column of its own busbar."""
    loads, found = elements_of(net, "load", Injections), {}
    second = np.arange(net.n_bus)
    second[net.terminals.bus] = net.terminals.second
    columns = np.where(busbar == _SECOND, second[loads.row], loads.row)
    stored = net.bus_parts.value[: loads.n_rows]
    for name, argument, given, case in (
        ("pd", "load_p", load_p, stored.real),
        ("qd", "load_q", load_q, stored.imag),
    ):
        power = case if given is None else loads.per_unit(_values(argument, given, loads.n_rows))
        if power.ndim == 2 and len({1, len(power), len(busbar)}) > 2:
            raise InputError(f"{argument} has {len(power)} scenarios, but topo_vect {len(busbar)}")
        power, at = np.broadcast_arrays(power * (busbar != _DISCONNECTED), columns)
        flat = at + net.n_bus * np.arange(len(at))[:, None]
        total = np.bincount(flat.ravel(), power.ravel(), len(at) * net.n_bus)
        others = getattr(net, name) - np.bincount(loads.row, case, net.n_bus)
        found[name] = total.reshape(len(at), net.n_bus) + others.round(12)
    return found


def _dispatch(net: Network, env: Any, gen_p: Any, gen_v: Any, storage_power: Any) -> dict[str, Any]:
    rows, count, given = _generators(net, env), len(pandapower.rows(net, "gen")), {}
    if gen_p is not None:
        given["gen_p_mw"] = _values("gen_p", gen_p, env.n_gen)[:, :count]
    if storage_power is not None and env.n_storage:
        given["storage_p_mw"] = _values("storage_power", storage_power, env.n_storage)
    found = {name: np.asarray(x) for name, x in pandapower.scenarios(net, **given).items()}
    if gen_v is not None:
        vm = _values("gen_v", gen_v, env.n_gen) / net.buses.base_kv[net.gens.bus[rows]]
        found["vg"] = np.tile(net.vg, (len(vm), 1))
        found["vg"][:, rows] = np.where(vm == 0, net.vg[rows], vm)  # A unit that is out shows 0.
    return found
