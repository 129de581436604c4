"""Time a SimBench year with volt/var on every inverter, beside the same year without."""

import argparse
import copy
import logging
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import simbench
from pandapower.control.controller.DERController import DERController, QModelQVCurve, QVCurve

import sable
import sable.pandapower as spp
from benchmarks.tap_control import GRID, Profiles
from benchmarks.timing import emit, interleaved, machine

VM, Q = [0.93, 0.97, 1.03, 1.07], [0.33, 0.0, 0.0, -0.33]
WATT_VM, WATT_SHARE = [1.05, 1.08], [1.0, 0.2]
CHECKED_STEPS, MOST_COST = 6, 6.0


def check_against_pandapower(
    net: Any, profiles: Profiles, result: sable.Result
) -> tuple[float, float]:
    """The largest difference in voltage, and pandapower's seconds for a step.

    The steps run from that with the lowest highest voltage to that with the highest.
    """
    ranked = np.argsort(np.nanmax(result.vm, axis=1))
    worst, seconds = 0.0, []
    for step in ranked[np.linspace(0, len(ranked) - 1, CHECKED_STEPS).astype(int)]:
        theirs = copy.deepcopy(net)
        for (table, column), values in profiles.items():
            theirs[table][column] = values.loc[step]
        theirs.controller.object.iloc[0].p_mw = theirs.sgen.p_mw.copy()
        began = time.perf_counter()
        pp.runpp(theirs, run_control=True, lightsim2grid=False)
        seconds.append(time.perf_counter() - began)
        ours = spp.result_table(result[step], "bus").vm_pu
        worst = max(worst, (ours - theirs.res_bus.vm_pu).abs().max())
    if not worst < 1e-5:
        raise SystemExit(f"the voltages differ from pandapower's by {worst:g}")
    return worst, float(np.median(seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", default=GRID, help="a SimBench code")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--out")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)

    net = simbench.get_simbench_net(arguments.grid)
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    profiles = {key: table for key, table in profiles.items() if table.shape[1]}
    del net["profiles"]  # They would slow every copy.
    plain = sable.load(net)
    DERController(net, net.sgen.index, q_model=QModelQVCurve(QVCurve(VM, Q)))
    grid = sable.load(net)
    size = net.sgen.sn_mva.to_numpy() / grid.base_mva
    both = grid.with_volt_watt(spp.rows(grid, "sgen"), WATT_VM, WATT_SHARE, s_max=size)

    given = spp.scenarios(grid, **{"_".join(key): table for key, table in profiles.items()})
    years = {
        name: partial(sable.Solver(own, threads=arguments.threads, controls=True).solve, **given)
        for name, own in (("plain", plain), ("volt_var", grid), ("both_curves_and_limit", both))
    }
    results = {name: year() for name, year in years.items()}
    for result in results.values():
        result.raise_for_status()
    seconds = {name: each.median for name, each in interleaved(years, arguments.rounds).items()}
    difference, peer = check_against_pandapower(net, profiles, results["volt_var"])
    steps, cost = len(results["plain"]), {name: s / seconds["plain"] for name, s in seconds.items()}
    figures = {
        "machine": machine("pandapower"),
        "grid": arguments.grid,
        "buses": grid.n_bus,
        "inverters": grid.inverters.n_rows,
        "steps": steps,
        "year_s": seconds,
        "cost": cost,
        "highest_vm": {name: float(np.nanmax(each.vm)) for name, each in results.items()},
        "pandapower_step_s": peer,
        "speed_up": peer * steps / seconds["volt_var"],
        "largest_vm_difference": difference,
    }
    emit(figures, arguments.out)
    if cost["volt_var"] > MOST_COST:
        raise SystemExit(f"volt/var costs {cost['volt_var']:.1f} times the plain year")


if __name__ == "__main__":
    main()
