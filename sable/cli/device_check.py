"""The check behind `sable doctor`: each device's answers and speed, beside the CPU's."""

import time
from typing import Any, NamedTuple

import numpy as np

import sable
from sable.arrays import Floats
from sable.backends.seam import LinearSolver, Point
from sable.errors import DeviceError, InputError
from sable.result import point_of
from sable.solver import engine_of, solve_quietly
from sable.solving.reporting import describe_batch

LINEAR_SOLVERS: tuple[LinearSolver, ...] = ("blocks", "cudss")

_AGREEMENT = 1e-6
_TIMING_S = 0.3


class Check(NamedTuple):
    """One linear solver on one device. One that is not installed is `unavailable`, no problem."""

    problem: str | None = None
    difference: float | None = None
    gpu_scenarios_per_s: float | None = None
    unavailable: str | None = None


def check_cuda(net: sable.Network, batch: int | None) -> dict[str, Any]:
    """The "cuda" part of the doctor's report."""
    try:
        from sable.backends.cuda import device

        names = device.device_names()
    except Exception as error:  # a broken install raises anything, and is what users come to find
        return {"unavailable": str(error), "devices": []}
    size = batch or (4 if device.SIMULATED else 256)
    trial = _Trial(net, size, simulated=device.SIMULATED)
    checks = [
        {"device": f"cuda:{index}", "name": name} | trial.on_device(f"cuda:{index}")
        for index, name in enumerate(names)
    ]
    return {"unavailable": None, "case": net.name, "batch": size, "devices": checks}


class _Trial:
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
            raise InputError(f"{net.name} cannot serve for the check; on the CPU, {problem}")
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

    def _check(self, device: str, linear_solver: LinearSolver) -> Check:
        if linear_solver == "cudss" and (reason := why_no_cudss()):
            return Check(unavailable=reason)
        try:
            gpu = sable.Solver(self._net, device, linear_solver=linear_solver)
            difference = float(abs(self._answers(gpu) - self._expected).max())
            if not difference <= _AGREEMENT:
                return Check(f"its answers differ from the CPU's by {difference:.1e}", difference)
            return Check(None, difference, self._speed(gpu))
        except Exception as error:  # CuPy, Numba and cuDSS each have errors of their own
            return Check(f"{type(error).__name__}: {error}")

    def _solve(self, solver: sable.Solver) -> sable.Result:
        return solve_quietly(solver, "case", pd=self._loads[0], qd=self._loads[1])

    def _answers(self, solver: sable.Solver) -> Floats:
        """The voltages, and the backward pass's solve for a loss that sums them, scaled to 1."""
        result = self._solve(solver)
        result.raise_for_status()
        # The host's fallback gives right answers even for a device that cannot solve.
        if count := np.count_nonzero(result.fallback):
            raise DeviceError(f"a fallback answered {count} of {len(result)} scenarios")
        point = Point(result.va, result.vm, engine_of(solver).conditions_of(point_of(result).setup))
        ones = np.ones((len(result), 1, solver.net.n_bus, 2))
        adjoint, solved = engine_of(solver).backend.solve_linear(
            point, ones, transpose=True, precision="double", refine=True
        )
        if not solved.all():
            raise DeviceError("a transposed solve missed its tolerance")
        return np.append([result.va, result.vm], adjoint / max(abs(adjoint).max(), 1))

    def _speed(self, solver: sable.Solver) -> float | None:
        if self._simulated:
            return None
        began, solved = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - began) < _TIMING_S or not solved:
            solved += len(self._solve(solver))
        return solved / elapsed


def why_no_cudss() -> str | None:
    """Why `linear_solver="cudss"` cannot be used, if so. The simulator has SuperLU in its place."""
    from sable.backends.cuda import device
    from sable.sparse import cudss

    try:
        if not device.SIMULATED:
            cudss.version()
    except DeviceError as error:
        return str(error)
    return None
