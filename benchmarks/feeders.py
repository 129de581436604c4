"""Distribution feeders beside power-grid-model's fastest method, on one thread."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import sable
from benchmarks.peers import MAX_ITER, TOLERANCE, check_agreement, voltages
from benchmarks.timing import Pair, interleaved, paired
from sable.arrays import Floats

CASES = ("case33bw", "case141", "case533mt_hi", "case1197")
BATCH = 4096

# Its linear methods are faster, but only approximate the power flow.
_METHODS = ("iterative_current", "newton_raphson")
_VOLTS = 1e4  # one level serves, as these feeders have no transformer off its nominal ratio


def peer_sweep(net: sable.Network, pd: Floats, qd: Floats) -> Callable[[str], dict[str, Floats]]:
    """A call that solves these scenarios by a named method, from columns to only the voltages."""
    from power_grid_model import PowerGridModel, initialize_array

    if net.n_gen != 1 or (net.tap != 1).any() or net.b.any() or net.buses.shunt.any():
        raise SystemExit(f"{net.name} is more than one source, series impedances and loads")
    watts, loaded = 1e6 * net.base_mva, np.flatnonzero((net.pd != 0) | (net.qd != 0))
    ohms, on, tables = _VOLTS**2 / watts, net.branches.on, {}

    def add(kind: str, count: int, **columns: Any) -> None:
        table = initialize_array("input", kind, count)
        table["id"] = sum(map(len, tables.values())) + np.arange(count)
        for name, values in columns.items():
            table[name] = values
        tables[kind] = table

    add("node", net.n_bus, u_rated=_VOLTS)
    ends = {"from_node": net.branches.from_bus[on], "to_node": net.branches.to_bus[on]}
    series = {"r1": net.r[on] * ohms, "x1": net.x[on] * ohms, "c1": 0, "tan1": 0}
    add("line", on.sum(), from_status=1, to_status=1, **ends, **series)
    add("source", 1, node=net.gens.bus, status=1, u_ref=net.vg, sk=1e40)
    add("sym_load", len(loaded), node=loaded, status=1, type=0, p_specified=0, q_specified=0)
    p, q = (np.ascontiguousarray(watts * load[:, loaded]) for load in (pd, qd))
    model = PowerGridModel(tables)
    return lambda method: model.calculate_power_flow(
        error_tolerance=TOLERANCE,
        max_iterations=MAX_ITER,
        calculation_method=method,
        update_data={"sym_load": {"p_specified": p, "q_specified": q}},
        output_component_types={"node": ["u_pu", "u_angle"]},
    )["node"]


def feeder(name: str, rounds: int) -> Pair:
    """The feeder's level is from 0.2 to 1, and each load ±10 % on it."""
    net = sable.load(name)
    level = np.random.default_rng(0).uniform(0.2, 1, (BATCH, 1))
    pd, qd = (level * load for load in sable.sample_loads(net, BATCH))
    # The peer's tolerance is on voltages. Where loads are tiny, ours must shrink to match it.
    tol = min(TOLERANCE, 1e-5 * net.pd.max())
    ours = partial(sable.Solver(net, threads=1, tol=tol).solve, pd, qd)
    peer = peer_sweep(net, pd, qd)
    for method in _METHODS:
        found = peer(method)
        check_agreement(voltages(ours()), found["u_pu"] * np.exp(1j * found["u_angle"]), method)
    trial = interleaved({method: partial(peer, method) for method in _METHODS}, rounds=1)
    fastest = partial(peer, min(trial, key=trial.__getitem__))
    return paired((ours, BATCH), (fastest, BATCH), rounds)
