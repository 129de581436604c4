"""The work that users bring, on a GPU and on every core of its host, from the default start.

python -m benchmarks.gpu_studies --jobs plain outages --cases case9241pegase --batches 256 4096
"""

import argparse
import functools
import importlib.util
import itertools
from collections.abc import Sequence

import numpy as np

import sable
from benchmarks.gpu_jobs import Job, Jobs
from benchmarks.gpu_tables import Table, print_machine, refuse_simulated_times
from benchmarks.steps import SKIPPED_EXIT_CODE
from benchmarks.timing import interleaved
from sable.arrays import to_host
from sable.backends.cuda.device import Device, open_device

CASES = ("case1354pegase", "case9241pegase", "case_ACTIVSg25k")
JOBS = [name for name in vars(Jobs) if not name.startswith("_")]
WITH_TORCH = ("layer_and_gradient", "training_step")
HEADER = ("work", "case", "batch", "CPU ms", "GPU ms", "spread", "scenarios a second", "times")


def _check_agreement(cpu: Job, gpu: Job) -> None:
    """The same scenarios must fail, and the others agree to 1e-5 of the largest answer."""
    expected, found = (
        answer.cpu().numpy() if hasattr(answer, "cpu") else to_host(answer)
        for answer in (cpu(), gpu())
    )
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * np.nanmax(abs(expected)))


def timed_cells(cpu: Job, gpu: Job, device: Device, batch: int, rounds: int) -> list[str]:
    _check_agreement(cpu, gpu)
    host = interleaved({"cpu": cpu}, rounds, warm_up=False)["cpu"]
    ours = interleaved({"gpu": lambda: (gpu(), device.synchronize())}, rounds)["gpu"]
    milliseconds = (f"{1e3 * timing.median:,.1f}" for timing in (host, ours))
    rate, ratio = batch / ours.median, host.median / ours.median
    return [*milliseconds, f"{ours.spread:.0%}", f"{rate:,.0f}", f"{ratio:.1f}"]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=["plain"])
    parser.add_argument("--cases", nargs="+", default=CASES)
    parser.add_argument("--batches", nargs="+", type=int, default=(1024,))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--no-times", action="store_true", help="run and check, but print no time")
    arguments = parser.parse_args(argv)
    refuse_simulated_times(arguments)
    jobs = arguments.jobs
    if not importlib.util.find_spec("torch"):
        print("The jobs that need torch are left out, as it is not installed.")
        jobs = [job for job in jobs if job not in WITH_TORCH]
    if not jobs:
        raise SystemExit(SKIPPED_EXIT_CODE)
    device = open_device(arguments.device)

    @functools.cache
    def sides(case: str) -> tuple[Jobs, Jobs]:
        net = sable.load(case)
        return Jobs(net, None), Jobs(net, device)

    def row(job: str, case: str, batch: int) -> tuple[list[object], list[str]]:
        cpu, gpu = (getattr(side, job)(batch) for side in sides(case))
        return [], timed_cells(cpu, gpu, device, batch, arguments.rounds)

    print_machine(device, "blocks")
    table = Table("Time for a batch", HEADER, arguments.no_times)
    with device.placement():
        for case, batch, job in itertools.product(arguments.cases, arguments.batches, jobs):
            table.add(
                [job.replace("_", " "), case, batch], functools.partial(row, job, case, batch)
            )
    table.exit_if_failed()


if __name__ == "__main__":
    main()
