"""Time a SimBench year with tap control, chronological or not, beside pandapower's time series."""

import argparse
import copy
import logging
import time
import warnings
from typing import Any

import numpy as np
import pandapower as pp
import simbench
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import sable
import sable.pandapower as spp
from benchmarks.timing import emit, interleaved, machine

GRID = "1-MV-rural--2-sw"
BAND = (0.99, 1.01)
PEER_STEPS, CHECKED_STEPS = 96, 12

Profiles = dict[tuple[str, str], Any]


def controlled_year(code: str) -> tuple[Any, Profiles]:
    net = simbench.get_simbench_net(code)
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    net.trafo["tap_changer_type"] = "Ratio"
    for trafo in net.trafo.index:
        DiscreteTapControl(net, trafo, *BAND)
    return net, {key: table for key, table in profiles.items() if table.shape[1]}


def check_against_pandapower(net: Any, profiles: Profiles, result: sable.Result) -> float:
    """The largest difference in voltage, at steps that include every final position."""
    net, stored = copy.deepcopy(net), net.trafo.tap_pos.copy()
    positions = spp.results(result, "trafo", "tap_pos")
    spread = np.linspace(0, len(result) - 1, CHECKED_STEPS).astype(int)
    worst = 0.0
    for step in np.union1d(spread, positions.drop_duplicates().index):
        for (table, column), values in profiles.items():
            net[table][column] = values.loc[step]
        net.trafo["tap_pos"] = stored
        pp.runpp(net, run_control=True, lightsim2grid=False)
        if not np.array_equal(net.trafo.tap_pos, positions.loc[step]):
            raise SystemExit(f"the tap positions differ from pandapower's in step {step}")
        ours = spp.result_table(result[step], "bus").vm_pu
        worst = max(worst, (ours - net.res_bus.vm_pu).abs().max())
    if not worst < 1e-6:
        raise SystemExit(f"the voltages differ from pandapower's by {worst:g}")
    return worst


def check_against_a_loop(net: Any, profiles: Profiles, result: sable.Result) -> int:
    """How many steps of a chronological year were checked: those around changes of the taps.

    pandapower solves each from the positions that Sable left in the step before.
    """
    net, positions = copy.deepcopy(net), spp.results(result, "trafo", "tap_pos")
    changes = np.flatnonzero(positions.diff().fillna(0).any(axis=1))
    changes = changes[:: max(1, len(changes) // CHECKED_STEPS)]
    spread = np.linspace(0, len(result) - 1, CHECKED_STEPS).astype(int)
    steps = np.unique(np.concatenate([spread, changes - 1, changes]))
    for step in steps:
        for (table, column), values in profiles.items():
            net[table][column] = values.loc[step]
        if step:
            net.trafo["tap_pos"] = positions.loc[step - 1]
        pp.runpp(net, run_control=True, lightsim2grid=False)
        if not np.array_equal(net.trafo.tap_pos, positions.loc[step]):
            raise SystemExit(f"the chronological taps differ from pandapower's in step {step}")
    return len(steps)


def tap_changes(result: sable.Result) -> int:
    """The steps in which any tap stands elsewhere than in the step before."""
    return int(np.diff(result.tap_position, axis=0).any(axis=1).sum())


def pandapower_seconds(net: Any, profiles: Profiles, steps: range) -> dict[str, float]:
    """For one step, with either solver. Each step starts from the last one's taps and voltages."""
    net, seconds = copy.deepcopy(net), {}
    for (table, column), values in profiles.items():
        ConstControl(net, table, column, values.columns, values.columns, DFData(values))
    OutputWriter(net, output_path=None, log_variables=[("res_bus", "vm_pu")])
    for name, lightsim in (("numba", False), ("lightsim2grid", "auto")):
        run_timeseries(net, steps[:2], verbose=False, lightsim2grid=lightsim)
        began = time.perf_counter()
        run_timeseries(net, steps, verbose=False, lightsim2grid=lightsim)
        seconds[name] = (time.perf_counter() - began) / len(steps)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", default=GRID, help="a SimBench code")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)

    net, profiles = controlled_year(arguments.grid)
    grid = sable.load(net)
    given = spp.scenarios(grid, **{"_".join(key): table for key, table in profiles.items()})
    plain, controlled = (sable.Solver(grid, threads=1, controls=on) for on in (False, True))
    result = controlled.solve(**given)
    result.raise_for_status()
    in_order = controlled.solve(**given, chronological=True)
    in_order.raise_for_status()
    years = {
        "plain": lambda: plain.solve(**given),
        "controlled": lambda: controlled.solve(**given),
        "chronological": lambda: controlled.solve(**given, chronological=True),
    }
    timings = interleaved(years, arguments.rounds)
    midsummer = len(result) // 2
    peer = pandapower_seconds(net, profiles, range(midsummer, midsummer + PEER_STEPS))
    moved = (spp.results(result, "trafo", "tap_pos") != net.trafo.tap_pos).any(axis=1)
    year = timings["controlled"].median
    figures = {
        "machine": machine("pandapower", "lightsim2grid"),
        "grid": arguments.grid,
        "buses": grid.n_bus,
        "steps": len(result),
        "share_of_steps_with_moved_taps": moved.mean(),
        "plain_year_s": timings["plain"].median,
        "controlled_year_s": year,
        "cost_of_control": year / timings["plain"].median,
        "pandapower_step_s": peer,
        "speed_up": min(peer.values()) * len(result) / year,
        "tap_changes": tap_changes(result),
        "chronological_year_s": timings["chronological"].median,
        "chronological_cost": timings["chronological"].median / timings["plain"].median,
        "chronological_speed_up": min(peer.values())
        * len(result)
        / timings["chronological"].median,
        "chronological_tap_changes": tap_changes(in_order),
        "chronological_steps_checked": check_against_a_loop(net, profiles, in_order),
        "largest_vm_difference": check_against_pandapower(net, profiles, result),
    }
    emit(figures, arguments.out)


if __name__ == "__main__":
    main()
