"""The quality table of docs/learning.md: the networks' own figures, before any repair.

    python -m benchmarks.learning [CASE ...] [--methods dc3] [--samples N] [--epochs N]

A case is a PGLib name without `pglib_opf_`. Samples and settings are those of `sable train`, unless
a flag says otherwise. All runs on one thread, and times are processor time.
"""

import argparse
import time
from functools import partial

import torch

import sable
from benchmarks.timing import machine
from sable.cli.train import LOAD_BYTES, SAMPLES
from sable.layer import PowerFlow
from sable.learn import Problem, Settings, evaluate, sample_outages, train
from sable.learn.methods import METHODS
from sable.scenarios.sampling import LOAD_RANGE

SMALL = [f"case{size}_ieee{form}" for size in (57, 118) for form in ("", "__api", "__sad")]
LARGE = ["case793_goc", "case2312_goc", "case5658_epigrids", "case7336_epigrids"]


def drawn(problem, count, seed, arguments):
    load_range = tuple(arguments.load_range)
    pd, qd = sable.sample_loads(problem.net, count, seed=seed, load_range=load_range)
    samples = {"pd": pd, "qd": qd}
    if arguments.outages:
        samples |= sample_outages(problem, count, arguments.outages, seed=seed)
    return samples


def measure(case, arguments):
    problem = Problem(sable.load(f"pglib_opf_{case}"), layer=partial(PowerFlow, threads=1))
    count = arguments.samples or min(SAMPLES, LOAD_BYTES // (16 * problem.net.n_bus))
    training = drawn(problem, count, 2 * arguments.seed, arguments)
    test = drawn(problem, arguments.test_samples, 2 * arguments.seed + 1, arguments)
    best = problem.optimum(workers=1, **test)
    given = {name: getattr(arguments, name) for name in ("epochs", "batch_size", "seed")}
    for name in arguments.methods:
        began = time.process_time()
        model = train(problem, METHODS[name](), settings=Settings(**given), **training)
        seconds = time.process_time() - began
        model.repairs = False
        report = evaluate(model, optimum=best, baseline=False, **test)
        row(
            f"`{case}`",
            name,
            f"{report.samples - report.infeasible:,} of {report.samples:,}",
            f"{report.unrepaired_gap_percent:.3f}",
            f"{100 * report.unrepaired_feasible_of_possible:.1f}",
            f"{len(model.history)} × {count:,}",
            f"{seconds:.0f}",
        )


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.add_argument("cases", nargs="*", default=SMALL + LARGE)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--samples", type=int)
    parser.add_argument("--test-samples", type=int, default=1000)
    parser.add_argument("--load-range", type=float, nargs=2, default=LOAD_RANGE)
    parser.add_argument("--outages", type=int, default=0)
    parser.add_argument("--epochs", type=int)
    parser.add_argument("--batch-size", type=int, default=Settings.batch_size)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    print(machine("torch"), end="\n\n")
    row("case", "method", "can be feasible", "gap, %", "feasible, %", "epochs × samples", "seconds")
    row(*["---"] * 7)
    for case in arguments.cases:
        measure(case, arguments)


if __name__ == "__main__":
    main()
