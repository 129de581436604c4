"""Print the versions, threads and GPUs that Sable uses, and check that each GPU works.

The check solves a batch with each of the GPU's linear solvers, and compares it with the CPU's
answers. It also fails if a scenario needs a fallback.

The exit code is 1 if a GPU fails the check. It is 0 otherwise, even with no GPU or no cuDSS.

examples:
  sable doctor
  sable doctor --case case1354pegase --batch 256
"""

import argparse
import platform
import time
from typing import Any, NamedTuple

import numpy as np

import sable
from sable.arguments import whole_number
from sable.arrays import Floats
from sable.backends import (
    default_threads,
    gpu_names,
    tile_width,
    usable_cores,
    vector_bits,
    why_no_cudss,
)
from sable.backends.seam import LinearSolver, Point
from sable.cli.common import add_json, print_json, print_rows
from sable.cuda_setup import cuda_versions, installed_versions
from sable.errors import DeviceError, InputError
from sable.result import point_of
from sable.solver import model_of, solve_quietly
from sable.solving.power_flow import conditions_of
from sable.solving.reporting import describe_batch

_PACKAGES = ("numpy", "scipy", "numba", "torch", "pandapower", "distributed", "pypowsybl")

LINEAR_SOLVERS: tuple[LinearSolver, ...] = ("blocks", "cudss")

_AGREEMENT = 1e-6
_TIMING_S = 0.3


class SolverCheck(NamedTuple):
    """One linear solver on one device. Being `unavailable` does not count as a problem."""

    problem: str | None = None
    difference: float | None = None
    gpu_scenarios_per_s: float | None = None
    unavailable: str | None = None


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--case", default="demo", help="the grid for the check (default: demo)")
    parser.add_argument(
        "--batch",
        type=int,
        metavar="N",
        help="the scenarios in the check (default: 256, or 4 in the simulator)",
    )
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    net = sable.load(arguments.case)
    if arguments.batch is not None:
        whole_number("--batch", arguments.batch, least=1)
    report = {"versions": _versions(), "cpu": _cpu(), "cuda": check_cuda(net, arguments.batch)}
    if arguments.json:
        print_json(report)
    else:
        _print(report)
    return int(any(device["problem"] for device in report["cuda"]["devices"]))


def _cpu() -> dict[str, Any]:
    threads = default_threads()
    return {
        "cores": usable_cores(),
        "threads": threads.number,
        "threads_reason": threads.reason,
        "vector_bits": vector_bits(),
        "tile_width": tile_width(),
    }


def _versions() -> dict[str, str]:
    ours = {"sable": sable.__version__, "python": platform.python_version()}
    return ours | installed_versions(_PACKAGES) | cuda_versions()


def _print(report: dict[str, Any]) -> None:
    print("versions")
    print_rows(report["versions"])
    print("cpu")
    cpu, cuda = report["cpu"], report["cuda"]
    threads = "{threads} ({threads_reason})".format(**cpu)
    vectors = "{vector_bits} bits, {tile_width} scenarios at once".format(**cpu)
    print_rows({"cores": cpu["cores"], "threads": threads, "vectors": vectors})
    if cuda["unavailable"]:
        print("cuda\n  not available: " + cuda["unavailable"])
    for device in cuda["devices"]:
        print(device["device"])
        rows = {"name": device["name"], "checked on": "{batch} scenarios of {case}".format(**cuda)}
        for name, check in device["linear_solvers"].items():
            rows[name] = _verdict(SolverCheck(**check))
        if device["cpu_scenarios_per_s"]:
            rows["cpu speed"] = f"{device['cpu_scenarios_per_s']:,.0f} scenarios a second"
        print_rows(rows)


def _verdict(check: SolverCheck) -> str:
    if check.unavailable:
        return f"not available: {check.unavailable}"
    if check.problem:
        return f"FAILED: {check.problem}"
    passed = f"passed, within {check.difference:.0e} of the CPU, forward and backward"
    speed = check.gpu_scenarios_per_s
    return f"{passed}; {speed:,.0f} scenarios a second" if speed else passed


def check_cuda(net: sable.Network, batch: int | None) -> dict[str, Any]:
    """The "cuda" part of the doctor's report."""
    try:
        names, simulated = gpu_names()
    except Exception as error:  # a broken install raises anything, and is what users come to find
        return {"unavailable": str(error), "devices": []}
    size = batch or (4 if simulated else 256)
    trial = _DeviceTrial(net, size, simulated=simulated)
    checks = [
        {"device": f"cuda:{index}", "name": name} | trial.on_device(f"cuda:{index}")
        for index, name in enumerate(names)
    ]
    return {"unavailable": None, "case": net.name, "batch": size, "devices": checks}


class _DeviceTrial:
    """Solves `size` scenarios and a transposed system. Speeds include copying."""

    def __init__(self, net: sable.Network, size: int, *, simulated: bool) -> None:
        self._net, self._simulated = net, simulated
        self._loads = sable.sample_loads(net, size, seed=0)
        self._cpu = sable.Solver(net)
        result = self._solve(self._cpu)
        if not result.converged.all() or result.fallback.any():
            problem = (
                "it needs a fallback" if result.converged.all() else describe_batch(result.status)
            )
            raise InputError(f"{net.name} cannot be used to check a GPU. On the CPU, {problem}")
        self._expected = self._answers(self._cpu)

    def on_device(self, device: str) -> dict[str, Any]:
        """Each solver's check. The top level has the worst of them, and the default's speed."""
        checks = {name: self._check(device, name) for name in LINEAR_SOLVERS}
        problems = [f"{name}: {check.problem}" for name, check in checks.items() if check.problem]
        differences = [c.difference for c in checks.values() if c.difference is not None]
        return {
            "problem": "; ".join(problems) or None,
            "difference": max(differences, default=None),
            "gpu_scenarios_per_s": checks["blocks"].gpu_scenarios_per_s,
            "cpu_scenarios_per_s": self._speed(self._cpu),
            "linear_solvers": {name: check._asdict() for name, check in checks.items()},
        }

    def _check(self, device: str, linear_solver: LinearSolver) -> SolverCheck:
        reason = why_no_cudss() if linear_solver == "cudss" else None
        if reason:
            return SolverCheck(unavailable=reason)
        try:
            gpu = sable.Solver(self._net, device, linear_solver=linear_solver)
            difference = float(abs(self._answers(gpu) - self._expected).max())
            if not difference <= _AGREEMENT:
                return SolverCheck(
                    f"its answers differ from the CPU's by {difference:.1e}", difference
                )
            return SolverCheck(None, difference, self._speed(gpu))
        except Exception as error:  # CuPy, Numba and cuDSS each have errors of their own
            return SolverCheck(f"{type(error).__name__}: {error}")

    def _solve(self, solver: sable.Solver) -> sable.Result:
        return solve_quietly(solver, "case", pd=self._loads[0], qd=self._loads[1])

    def _answers(self, solver: sable.Solver) -> Floats:
        """The voltages, and the backward pass's solve for a loss that sums them, scaled to 1."""
        result = self._solve(solver)
        result.raise_for_status()
        # The host's fallback gives right answers even for a device that cannot solve.
        count = np.count_nonzero(result.fallback)
        if count:
            raise DeviceError(f"a fallback answered {count} of {len(result)} scenarios")
        model = model_of(solver)
        point = Point(result.va, result.vm, conditions_of(model, point_of(result).setup))
        ones = np.ones((len(result), 1, solver.net.n_bus, 2))
        adjoint, solved = model.backend.solve_linear(
            point, ones, transpose=True, precision="double", refine=True
        )
        if not solved.all():
            raise DeviceError("a transposed solve missed its tolerance")
        return np.append([result.va, result.vm], adjoint / max(abs(adjoint).max(), 1))

    def _speed(self, solver: sable.Solver) -> float | None:
        if self._simulated:
            return None
        began, solved, elapsed = time.perf_counter(), 0, 0.0
        while elapsed < _TIMING_S:
            solved += len(self._solve(solver))
            elapsed = time.perf_counter() - began
        return solved / elapsed
