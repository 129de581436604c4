"""The work that users bring, on a GPU and on every core of its host, from the default start.

python -m benchmarks.gpu_studies --cases case9241pegase --batches 256 4096
"""

import argparse
import importlib.util
import itertools
from collections.abc import Callable, Sequence

import numpy as np

import sable
from benchmarks.gpu_tables import print_header, print_machine, print_row, refuse_simulated_times
from benchmarks.timing import interleaved
from sable.arrays import to_host
from sable.backends.cuda.device import Device, open_device
from sable.grid.connectivity import bridges
from sable.solver import solve_quietly

CASES = ("case1354pegase", "case9241pegase", "case_ACTIVSg25k")
HEADER = ("work", "case", "batch", "CPU ms", "GPU ms", "spread", "scenarios a second", "times")

# A call whose answer is one array with a row for each scenario.
Job = Callable[[], object]


class Work:
    """The same jobs on the CPU, or on `gpu`, where their inputs and answers stay."""

    def __init__(self, net: sable.Network, gpu: Device | None) -> None:
        self.net, self.device = net, f"cuda:{gpu.index}" if gpu else "cpu"
        self.put = gpu.upload if gpu else np.asarray
        self.solver = sable.Solver(net, self.device)

    def loads(self, pd: np.ndarray, qd: np.ndarray) -> Job:
        pd, qd = self.put(pd), self.put(qd)
        return lambda: _by_first_attempt(self.solver.solve(pd=pd, qd=qd)).vm

    def loads_from_numpy(self, pd: np.ndarray, qd: np.ndarray) -> Job:
        return lambda: _by_first_attempt(self.solver.solve(pd=pd, qd=qd)).vm

    def reactive_limits(self, pd: np.ndarray, qd: np.ndarray) -> Job:
        solver, pd, qd = (
            sable.Solver(self.net, self.device, q_limits=True),
            *map(self.put, (pd, qd)),
        )
        return lambda: solve_quietly(solver, pd=pd, qd=qd).vm

    def outages_and_loadings(self, pd: np.ndarray, qd: np.ndarray) -> Job:
        """Outages that island nothing. A few have no solution, and go down every fallback."""
        rows = np.flatnonzero(self.net.branches.on & ~bridges(self.net))
        outage = np.resize(np.random.default_rng(0).permutation(rows), len(pd))
        pd, qd = self.put(pd), self.put(qd)
        return lambda: solve_quietly(self.solver, pd=pd, qd=qd, outage=outage).loading

    def layer_and_gradient(self, pd: np.ndarray, qd: np.ndarray) -> Job:
        import torch

        from sable.layer import PowerFlow

        layer = PowerFlow(self.net, self.device)
        p, q = (torch.from_dlpack(self.put(load)) for load in (pd, qd))
        p.requires_grad_()

        def job() -> object:
            point = layer(pd=p, qd=q)
            loss = point.vm.square().sum() + point.loading.square().sum()
            return torch.autograd.grad(loss, p)[0]

        return job


JOBS = [Work.loads, Work.loads_from_numpy, Work.reactive_limits, Work.outages_and_loadings]
if importlib.util.find_spec("torch"):
    JOBS.append(Work.layer_and_gradient)


def _by_first_attempt(result: sable.Result) -> sable.Result:
    if result.fallback.any() or not result.converged.all():
        raise SystemExit(f"The first attempt did not solve every scenario of {result.net.name}.")
    return result


def _check_agreement(cpu: Job, gpu: Job) -> None:
    """The same scenarios must fail, and the others agree to 1e-5 of the largest answer."""
    expected, found = (
        answer.cpu().numpy() if hasattr(answer, "cpu") else to_host(answer)
        for answer in (cpu(), gpu())
    )
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * np.nanmax(abs(expected)))


def timed_cells(cpu: Job, gpu: Job, device: Device, batch: int, rounds: int) -> list[str]:
    _check_agreement(cpu, gpu)
    host = interleaved({"cpu": cpu}, rounds)["cpu"]
    ours = interleaved({"gpu": lambda: (gpu(), device.synchronize())}, rounds)["gpu"]
    milliseconds = (f"{1e3 * timing.median:,.1f}" for timing in (host, ours))
    rate, ratio = batch / ours.median, host.median / ours.median
    return [*milliseconds, f"{ours.spread:.0%}", f"{rate:,.0f}", f"{ratio:.1f}"]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--cases", nargs="+", default=CASES)
    parser.add_argument("--batches", nargs="+", type=int, default=(1024,))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--no-times", action="store_true", help="run and check, but print no time")
    arguments = parser.parse_args(argv)
    refuse_simulated_times(arguments)
    device = open_device(arguments.device)
    print_machine(device, "blocks")
    print_header("Time for a batch", HEADER)
    with device.placement():
        for net in map(sable.load, arguments.cases):
            sides = Work(net, None), Work(net, device)
            for batch, job in itertools.product(arguments.batches, JOBS):
                loads = sable.sample_loads(net, batch, seed=0)
                cpu, gpu = (job(side, *loads) for side in sides)
                cells = timed_cells(cpu, gpu, device, batch, arguments.rounds)
                shown = ("-" if arguments.no_times else cell for cell in cells)
                print_row([job.__name__.replace("_", " "), net.name, batch, *shown])


if __name__ == "__main__":
    main()
