"""A table of docs/learning.md: both networks on outages that training never saw.

    python -m benchmarks.unseen_outages [CASE ...] [--networks graph] [--samples N] [--epochs N]

Both train with DeepLDE on the same samples, which have the loads of `sable train` and one element
out. Everything runs on one thread, and seconds are the processor time of the training.
"""

import argparse
import time
from functools import partial

import torch

import sable
from benchmarks.timing import machine
from sable.layer import PowerFlow
from sable.learn import DeepLDE, Problem, Settings, evaluate, sample_outages, train
from sable.scenarios.sampling import LOAD_RANGE

CASES = "pglib_opf_case118_ieee", "pglib_opf_case57_ieee"
NETWORKS = "plain", "graph"

# This share of the elements goes out only in the test.
HELD_OUT = 0.2


def drawn(problem, count, seed, held_out=0.0):
    pd, qd = sable.sample_loads(problem.net, count, seed=seed, load_range=LOAD_RANGE)
    return {"pd": pd, "qd": qd} | sample_outages(problem, count, 1, seed=seed, held_out=held_out)


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def figures(report):
    gap, feasible = report.unrepaired_gap_percent, report.unrepaired_feasible_of_possible
    return (
        f"{report.compared} of {report.samples}",
        f"{gap:.2f}",
        f"{100 * feasible:.0f} %",
        f"{report.unrepaired_max_violation:.3f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=NETWORKS)
    parser.add_argument("--samples", type=int, default=32768)
    parser.add_argument("--test-samples", type=int, default=800)
    parser.add_argument("--epochs", type=int)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    settings = Settings(epochs=arguments.epochs, seed=arguments.seed)
    torch.set_num_threads(1)

    print(machine("torch"), end="\n\n")
    quality = "with an optimum", "gap, %", "feasible", "mean violation"
    row("case", "network", "outages", *quality, "seconds")
    row(*["---"] * 8)
    for case in arguments.cases:
        problem = Problem(sable.load(case), layer=partial(PowerFlow, threads=1))
        training = drawn(problem, arguments.samples, 2 * settings.seed, HELD_OUT)
        test = drawn(problem, arguments.test_samples, 2 * settings.seed + 1)
        optimum = problem.optimum(**test, workers=1)
        for network in arguments.networks:
            began = time.process_time()
            model = train(problem, DeepLDE(), training, settings, network=network)
            seconds = f"{time.process_time() - began:.0f}"
            model.repairs = False
            report = evaluate(model, optimum=optimum, baseline=False, **test)
            name = case.removeprefix("pglib_opf_")
            row(f"`{name}`", network, "seen", *figures(report.seen), seconds)
            row("", "", "unseen", *figures(report.unseen), "")


if __name__ == "__main__":
    main()
