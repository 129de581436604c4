"""What the GPU path does, counted without a GPU. These are counts, never timings.

python -m benchmarks.gpu_counts [--json]

Sable's real driver runs each job on the tests' doubles of CuPy and torch, which record every wait,
launch and copy. The kernels are compiled for this processor, so the jobs take their true course.
"""

import argparse
import importlib.util
import json
import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from tests.cuda.doubles import doubles

CASES = ("case1354pegase", "case9241pegase", "case_ACTIVSg25k")
BATCHES = {
    "plain": 256,
    "training step": 64,
    "q_limits": 256,
    "outages": 256,
    "islanding": 256,
    "generator outages": 256,
    "controls": 32,
    "studies.solve": 1024,
    "studies.n1": 512,
    "default n1": 512,
}

# Sable is imported inside the functions, since the doubles must come before Numba.


def host_counts(
    case: str, most: int, secure: bool = False, names: Sequence[str] = tuple(BATCHES)
) -> dict[str, dict[str, Any]]:
    """For a warm call of each of these jobs, with a batch of at most `most`."""
    import sable
    from benchmarks.gpu_jobs import Jobs
    from sable.backends.cuda.device import open_device
    from sable.grid.connectivity import bridges
    from sable.studies.contingency import chosen_contingencies
    from sable.studies.sources import default_chunk_size
    from tests.cuda.traffic import traffic_of

    jobs = Jobs(sable.load(case), open_device("cuda"), secure)

    def counted(job: Any) -> list[int]:
        traffic = traffic_of(job)
        return [traffic.waits, traffic.launches, traffic.library_calls, traffic.bytes]

    def warm(job: Any) -> list[int]:
        job()
        return counted(job)

    def of_training(batch: int) -> list[int]:
        """The higher of the two methods' counts."""
        return list(map(max, *(warm(jobs.training_step(batch, m)) for m in ("dc3", "deeplde"))))

    def of_study(study: Any, batch: int) -> list[int]:
        """A study makes its own solver, so count what a second batch adds to it."""
        chunk_size = min(default_chunk_size(jobs.net, jobs.device), batch)
        once, twice = (counted(study(size, chunk_size)) for size in (batch, 2 * batch))
        return [more - less for more, less in zip(twice, once, strict=True)]

    def of_default_n1(batch: int) -> list[int]:
        """Its chunks differ, so this is the mean of all after the first. Bytes are for `batch`."""
        listed = chosen_contingencies(jobs.net, None, None, None)
        first = [each.branches[0] for each in listed[:batch] if each.branches]
        later, chunks = len(listed) - batch, math.ceil(len(listed) / batch) - 1
        if len(first) < batch or not later:
            raise SystemExit(f"{case} has too few branches for a default N-1; lower --batch.")
        begun, whole = (counted(partial(jobs.default_n1, batch, rows)) for rows in (first, None))
        *calls, copied = (more - less for more, less in zip(whole, begun, strict=True))
        return [*(math.ceil(each / chunks) for each in calls), math.ceil(copied * batch / later)]

    counters = {
        "plain": lambda batch: warm(jobs.plain(batch)),
        "training step": of_training,
        "q_limits": lambda batch: warm(jobs.q_limits(batch)),
        "outages": lambda batch: warm(jobs.outages(batch)),
        "islanding": lambda batch: warm(jobs.islanding(batch)),
        "generator outages": lambda batch: warm(jobs.generator_outages(batch)),
        "controls": lambda batch: warm(jobs.controls(batch)),
        "studies.solve": lambda batch: of_study(jobs.studies_solve, batch),
        "studies.n1": lambda batch: of_study(jobs.studies_n1, batch),
        "default n1": of_default_n1,
    }
    counters = {name: counters[name] for name in names}
    if "training step" in counters and not importlib.util.find_spec("torch"):
        warnings.warn("The training step is left out, as torch is not installed.", stacklevel=1)
        del counters["training step"]
    # An N-1 is counted from its second chunk on, so the grid must have branches for two.
    on = jobs.net.branches.on
    most_of = {"studies.n1": (on & ~bridges(jobs.net)).sum() // 2, "default n1": on.sum() // 2}
    found = {}
    for name, count in counters.items():
        batch = min(BATCHES[name], most, max(int(most_of.get(name, most)), 1))
        try:
            waits, launches, library_calls, copied = count(batch)
        except SystemExit as refusal:
            warnings.warn(f"The job {name} is left out. {refusal}", stacklevel=1)
            continue
        found[name] = {
            "batch": batch,
            "waits": waits,
            "launches": launches,
            "library_calls": library_calls,
            "bytes_per_scenario": round(copied / batch, 1),
        }
    return found


def print_table(title: str, columns: dict[str, dict[str, Any]]) -> None:
    print(f"\n| {title} | {' | '.join(columns)} |\n|---|{'---:|' * len(columns)}")
    for row in next(iter(columns.values())):
        cells = (f"{column[row]:,}" for column in columns.values())
        print(f"| {row.replace('_', ' ')} | {' | '.join(cells)} |")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--cases", nargs="+", default=CASES, help="for the LU's counts; the jobs use the first")
    add("--batch", type=int, default=max(BATCHES.values()), help="the most scenarios in a job")
    add("--jobs", nargs="+", default=list(BATCHES), choices=BATCHES, help="by default, all")
    add("--secure", action="store_true", help="with reversible limits and a shared slack")
    add("--json", action="store_true")
    arguments = parser.parse_args(argv)
    case = arguments.cases[0]
    with doubles(with_numba_cuda=False):
        from benchmarks.gpu_schedule import schedule_counts

        host = host_counts(case, arguments.batch, arguments.secure, arguments.jobs)
        kernels = {name: schedule_counts(name) for name in arguments.cases}
    if arguments.json:
        print(json.dumps({"case": case, "host": host, "kernels": kernels}, indent=1))
    else:
        print_table(f"a warm call on {case}, counted", host)
        print_table("for each scenario, counted", kernels)


if __name__ == "__main__":
    main()
