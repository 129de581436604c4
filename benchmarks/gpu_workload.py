"""A short program that launches every kernel, for compute-sanitizer to watch.

compute-sanitizer --tool memcheck python -m benchmarks.gpu_workload
"""

import argparse
import importlib
import itertools

import numpy as np

import sable
from sable.arrays import namespace, to_host
from sable.backends import why_no_cudss
from sable.backends.cuda.device import Gpu, device_names, open_device
from sable.grid.connectivity import bridges
from sable.grid.tables import BusKind
from sable.kernels import SIMULATED


def answers(solver: sable.Solver, size: int, with_outages: bool, on_gpu: bool) -> np.ndarray:
    """Voltages, loadings and their derivatives in both directions, side by side."""
    net = solver.net
    pd, qd = sable.sample_loads(net, size, seed=0)
    outage = np.resize(np.flatnonzero(~bridges(net)), size) if with_outages else None
    pd, qd = map(open_device("cuda").upload if on_gpu else np.asarray, (pd, qd))
    result = solver.solve(pd=pd, qd=qd, outage=outage, start="auto" if with_outages else "flat")
    result.raise_for_status()
    if result.fallback.any():
        raise SystemExit(f"A fallback answered on {net.name}: {result.fallback}")
    pulled = result.vjp({"vm": namespace(pd).ones(pd.shape)}, wrt=["pd"])["pd"]
    of_flows = result.vjp({"pf": result.pf}, wrt=["pd"])["pd"]
    pushed = result.jvp({"pd": pd}, of=["vm"])["vm"]
    parts = result.va, result.vm, result.loading, pulled, pushed, of_flows / abs(of_flows).max()
    return np.hstack([to_host(part) for part in parts])


def check_regulation_and_walk(linear_solver: str) -> None:
    """A plant holds the bus next to it, and the load is so heavy that a walk must check it."""
    net = sable.load("demo")
    plant = np.flatnonzero(net.buses.kind == BusKind.PV)[0]
    neighbours = net.ybus[[plant]].indices
    held = net.gens.regulated_bus.copy()
    held[net.gens.bus == plant] = neighbours[net.buses.kind[neighbours] == BusKind.PQ][0]
    net = net.edited(gens={"regulated_bus": held})
    given = {name: np.outer([1, 1.1, 4], getattr(net, name)) for name in ("pd", "qd", "pg")}
    expected = sable.Solver(net).solve(**given).vm
    solver = sable.Solver(net, "cuda", linear_solver=linear_solver)
    found = solver.solve(**open_device("cuda").upload(given)).vm
    judge(f"{linear_solver}, remote regulation and a walk", abs(to_host(found) - expected).max())


def judge(work: str, difference: float) -> None:
    print(f"{work}: within {difference:.0e} of the CPU")
    if not difference < 1e-6:
        raise SystemExit("That is too far.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a small grid, as for a rehearsal")
    small = parser.parse_args().small or SIMULATED
    print(device_names()[0])
    # Inside a pool's large blocks, an overrun would go unseen.
    if isinstance(open_device("cuda"), Gpu):
        importlib.import_module("cupy").cuda.set_allocator(None)
    # An odd batch leaves threads without a scenario, which is where bounds are missed.
    net, size = (sable.load("demo"), 2) if small else (sable.load("case1354pegase"), 37)
    linear_solvers = ["blocks"] if why_no_cudss() else ["blocks", "cudss"]
    for precision, extras in itertools.product(("mixed", "double"), (False, True)):
        options = {"q_limits": True, "distributed_slack": "pmax"} if extras else {}
        expected = answers(sable.Solver(net, precision=precision, **options), size, extras, False)
        for name in linear_solvers:
            solver = sable.Solver(net, "cuda", precision=precision, linear_solver=name, **options)
            difference = abs(answers(solver, size, extras, True) - expected).max()
            features = "outages, limits and distributed slack" if extras else "loads"
            judge(f"{name}, {precision}, {features}", difference)
    for name in linear_solvers:
        check_regulation_and_walk(name)


if __name__ == "__main__":
    try:
        main()
    except sable.SableError as error:
        raise SystemExit(str(error)) from error
