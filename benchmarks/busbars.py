"""Batches of splits beside lightsim2grid's `ScenarioSweep`: python -m benchmarks.busbars

Each scenario splits up to three of the largest substations at random. Both solvers have one
thread and start from the base case. lightsim2grid cannot move a slack, so that stays where it is.
It is timed as `ScenarioSweep` comes, and with the fastest of the settings in `peers` that solve
every split. This needs lightsim2grid and grid2op.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import sable
import sable.grid2op
from benchmarks.peers import (
    MAX_ITER,
    TOLERANCE,
    PeerCase,
    check_agreement,
    configure_lightsim,
    voltages,
)
from benchmarks.timing import emit, interleaved, machine
from sable.arrays import Complexes, Ints
from sable.grid.tables import BusKind

AT_ONCE = 3

Elements = dict[int, tuple[str, int]]
"""For each terminal that moves, lightsim2grid's kind of element and its number."""


def largest_substations(net: sable.Network, count: int) -> Ints:
    """The labels of the buses with most branches."""
    degree = np.bincount(np.append(net.branches.from_bus, net.branches.to_bus))
    return net.bus_ids[np.argsort(-degree, kind="stable")[:count]]


def random_splits(net: sable.Network, movable: Ints, size: int) -> Ints:
    """Those that Sable can solve, of splits that leave two branches on each busbar."""
    random, terminals = np.random.default_rng(0), net.terminals
    busbar = np.zeros((2 * size, len(terminals)), np.int8)
    is_end = np.isin(terminals.kind, ("from", "to"))
    for row in busbar:
        for bus in random.choice(np.unique(terminals.bus), random.integers(AT_ONCE) + 1, False):
            own = movable[terminals.bus[movable] == bus]
            row[own] = random.integers(2, size=len(own))
            row[random.permutation(own[is_end[own]])[:4]] = 0, 0, 1, 1
    return busbar[sable.Solver(net).solve(busbar=busbar).converged][:size]


def lightsim_splits(
    grid: Any, elements: Elements, busbar: Ints, tolerance_mva: float
) -> dict[str, Callable[[], Complexes]]:
    """Calls that solve these splits. Making and registering the actions is not part of them."""
    from lightsim2grid.lightEnv import ElementType, TopoAction
    from lightsim2grid.lightsim2grid_cpp import ScenarioSweepCPP

    actions = [TopoAction() for _ in busbar]
    for row, terminal in np.argwhere(busbar):
        kind, number = elements[terminal]
        actions[row].add_element(getattr(ElementType, kind), number, 2)
    start = np.ones(grid.total_bus(), complex)
    start = grid.ac_pf(grid.dc_pf(start, 1, 1e-8), MAX_ITER, tolerance_mva)
    start = np.tile(start[: len(start) // 2], 2)

    def build(*settings: bool) -> Callable[[], Complexes]:
        sweep = ScenarioSweepCPP(grid)
        sweep.change_algorithm("NR_KLU")  # as its Python class chooses
        if settings:
            configure_lightsim(sweep, *settings)
        sweep.set_topo_actions(actions)

        def solve() -> Complexes:
            sweep.compute(start, MAX_ITER, tolerance_mva)
            return np.asarray(sweep.get_voltages())

        return solve

    default = build()
    wanted = default()
    tuned = [build(*settings) for settings in itertools.product((False, True), repeat=2)]
    tuned = [call for call in tuned if np.allclose(call(), wanted, rtol=0, atol=1e-6)]
    timings = interleaved({call: call for call in tuned}, rounds=3, warm_up=False)
    return {"default": default, "tuned": min(timings, key=timings.__getitem__)}


def elements_of(net: sable.Network, lines: Ints, gens: Ints, load_buses: Ints) -> Elements:
    """`lines` and `gens` are Sable's rows in lightsim2grid's order."""
    terminals, found = net.terminals, {}
    kinds = {"from": ("line_or", lines), "to": ("line_ex", lines), "gen": ("gen", gens)}
    at_slack = net.buses.kind[terminals.bus] == BusKind.SLACK
    for k, (kind, row, bus) in enumerate(
        zip(terminals.kind, terminals.row, terminals.bus, strict=True)
    ):
        name, rows, own = (*kinds[kind], row) if kind in kinds else ("load", load_buses, bus)
        if kind != "shunt" and own in rows and not (kind == "gen" and at_slack[k]):
            found[k] = name, int(np.flatnonzero(rows == own)[0])
    return found


def grid2op_case() -> tuple[sable.Network, Any, Elements]:
    import grid2op
    from lightsim2grid import LightSimBackend

    env = grid2op.make("l2rpn_idf_2023", test=True, backend=LightSimBackend())
    net = sable.grid2op.load(env, np.argsort(-env.sub_info, kind="stable")[:10])
    seen = env.get_obs()
    powers = {name: getattr(seen, name) for name in ("load_p", "load_q", "gen_p", "gen_v")}
    state = sable.grid2op.scenarios(net, env, seen.topo_vect, **powers)
    net = net.edited(**{name: np.ravel(state[name]) for name in ("pd", "qd", "pg", "vg")})
    rows = {table: sable.pandapower.rows(net, table) for table in ("line", "trafo", "gen", "load")}
    lines = np.append(rows["line"], rows["trafo"])
    return net, env.backend._grid, elements_of(net, lines, rows["gen"], rows["load"])


def matpower_case(name: str, count: int) -> tuple[sable.Network, Any, Elements]:
    from lightsim2grid.network import init_from_matpower

    case = PeerCase(name)
    net = case.net.with_busbars(largest_substations(case.net, count))
    grid, branch = init_from_matpower(case.tables, n_busbar_per_sub=2), case.tables["branch"]
    lines = np.argsort((branch[:, 8] != 0) | (branch[:, 9] != 0), kind="stable")
    loads = np.array([load.bus_id for load in grid.get_loads()])
    return net, grid, elements_of(net, lines, case.gen_rows, loads)


def compare(net: sable.Network, grid: Any, elements: Elements, size: int) -> dict[str, float]:
    busbar = random_splits(net, np.array(list(elements)), size)
    solver = sable.Solver(net, threads=1, tol=TOLERANCE)
    theirs = lightsim_splits(grid, elements, busbar, TOLERANCE * net.base_mva)

    result, n_first = solver.solve(busbar=busbar), (net.buses.busbar_of < 0).sum()
    columns = np.append(np.arange(n_first), n_first + net.buses.busbar_of[n_first:])
    wanted = theirs["default"]()[:, columns]
    slack = np.flatnonzero(net.buses.kind == BusKind.SLACK)[:1]
    wanted = wanted * np.exp(1j * (result.va[:, slack] - np.angle(wanted[:, slack])))
    ours, wanted = voltages(result)[result.energised], wanted[result.energised]
    check_agreement(ours, wanted, "lightsim2grid")

    timings = interleaved({"sable": lambda: solver.solve(busbar=busbar).vm, **theirs})
    found = {f"{name}_us": 1e6 * each.per(len(busbar)).median for name, each in timings.items()}
    found |= {f"times_{name}": found[f"{name}_us"] / found["sable_us"] for name in theirs}
    return {"scenarios": len(busbar), **found, "largest_difference": abs(ours - wanted).max()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", help="write the JSON here")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    figures = {
        "machine": machine("lightsim2grid"),
        "Grid2Op's 118 buses, 10 substations": compare(*grid2op_case(), 4096),
        "case1354pegase, 50 substations": compare(*matpower_case("case1354pegase", 50), 1024),
    }
    emit(figures, arguments.out)


if __name__ == "__main__":
    main()
