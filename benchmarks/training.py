"""Training throughput and memory, on Sable's layer and on the dense baseline.

    python -m benchmarks.training [--systems 793 2312] [--threads 2] [--plain-newton]

Each measurement runs in a process of its own, which is ended if its resident memory passes the
cap. Both layers train the same network on the same loads with the same number of threads, and
their first loss and gradient must agree. A step is the network, the power flow, the loss, the
backward pass and Adam.
"""

import argparse
import multiprocessing
import os
import statistics
import time
from functools import partial

import psutil
import torch

import sable
from benchmarks.dense_layer import DenseLayer
from benchmarks.timing import machine, peak_memory_gib
from sable.layer import PowerFlow
from sable.learn import DC3, Model, Problem, Settings
from sable.learn.methods import METHODS
from sable.learn.network import build_network
from sable.learn.samples import SampleSet
from sable.learn.trainer import Trainer
from sable.learn.weighing import Weighing

# Buses: the case, the paper's batch size, and its ratios for DC3 and DeepLDE.
SYSTEMS = {
    793: ("pglib_opf_case793_goc", 128, {"dc3": 90.6, "deeplde": 64.5}),
    2312: ("pglib_opf_case2312_goc", 16, {"dc3": 206.7, "deeplde": 32.9}),
    5658: ("pglib_opf_case5658_epigrids", 2, {"dc3": 181.1, "deeplde": 16.2}),
    7336: ("pglib_opf_case7336_epigrids", 1, {"dc3": 151.1, "deeplde": 11.7}),
}
LARGE_BATCH = 512
GIB = 2**30

# Steps are timed until they add up to this many seconds; a slower step is timed once.
SECONDS = 2.0


def measure(case, method, batch, dense):
    """Samples a second, the first step's loss and gradient, and the process's peak memory."""
    method = METHODS[method]()
    options = {"branch_limits": not isinstance(method, DC3), "start": "case"}
    sparse = partial(PowerFlow, threads=torch.get_num_threads())
    problem = Problem(sable.load(case), layer=sparse, **options)
    pd, qd = map(torch.from_numpy, sable.sample_loads(problem.net, max(2 * batch, 64)))
    torch.manual_seed(0)
    network = build_network(problem, pd, qd, Settings().width)
    weighing = Weighing(problem)
    weighing.measure(SampleSet({"pd": pd, "qd": qd}))  # now, so that no timed step does it
    if dense:
        problem = Problem(problem.net, layer=dense, **options)
    # Adam, as in the paper. A higher rate with no rise would throw the dispatch away.
    adam = torch.optim.Adam(network.parameters(), 1e-5, fused=True)
    trainer = Trainer(Model(problem, method, network), Settings(), optimizer=adam)
    trainer.weighing = weighing

    batches, times, first = list(zip(pd.split(batch), qd.split(batch), strict=True)), [], None
    # Sable's first step loads compiled code, so it never counts. The dense layer has none.
    skipped = 0 if dense else 1
    while sum(times[skipped:]) < SECONDS:
        began = time.perf_counter()
        loss, solved = trainer.step(*batches[len(times) % len(batches)])
        times.append(time.perf_counter() - began)
        if solved < batch:
            raise RuntimeError(f"{batch - solved} of {batch} scenarios did not converge")
        first = first or (loss.value.mean().item(), network.head.bias.grad.tolist())
        del loss
    return batch / statistics.median(times[skipped:]), first, peak_memory_gib()


def under_cap(gib, *arguments):
    """`measure` in a new process, or None if that takes more memory than the cap."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        worker = psutil.Process(multiprocessing.active_children()[0].pid)
        job = pool.apply_async(measure, arguments)
        while not job.ready():
            if worker.memory_info().rss > gib * GIB:
                return None
            job.wait(0.05)
        return job.get()


def check_agreement(ours, theirs):
    (loss, gradient), (dense_loss, dense_gradient) = ours, theirs
    error = torch.dist(torch.tensor(gradient), torch.tensor(dense_gradient))
    if not (abs(loss / dense_loss - 1) < 1e-6 and error < 1e-4 * torch.tensor(gradient).norm()):
        raise SystemExit(f"the layers disagree: losses {loss}, {dense_loss}; gradients by {error}")


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def compare(buses, method, dense, cap):
    case, batch, published = SYSTEMS[buses]
    ours, theirs = (under_cap(cap, case, method, batch, layer) for layer in (None, dense))
    rates = ["over the cap" if run is None else f"{run[0]:.4g}" for run in (ours, theirs)]
    peaks = ["" if run is None else f"{run[2]:.2f}" for run in (ours, theirs)]
    ratio = ""
    if ours and theirs:
        check_agreement(ours[1], theirs[1])
        ratio = f"{ours[0] / theirs[0]:.0f}"
        ratio += " (miss)" if ours[0] / theirs[0] < published[method] else ""
    row(buses, batch, method, *rates, ratio, published[method], *peaks)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--systems", type=int, nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--threads", type=int, default=1, help="for torch, LAPACK and Sable alike")
    parser.add_argument("--cap-gib", type=float, default=8.0, help="of each process")
    parser.add_argument(
        "--plain-newton", action="store_true", help="the baseline factorises at every Newton step"
    )
    arguments = parser.parse_args()
    for library in ("OMP", "MKL", "OPENBLAS"):  # the measuring processes inherit these
        os.environ[f"{library}_NUM_THREADS"] = str(arguments.threads)
    dense = partial(DenseLayer, reuse=not arguments.plain_newton)

    print(machine("scipy", "torch"))
    print(f"{arguments.threads} thread(s), at most {arguments.cap_gib:g} GiB\n")
    speeds = "Sable, samples/s", "dense, samples/s", "ratio", "paper's ratio"
    row("buses", "batch", "method", *speeds, "Sable, GiB", "dense, GiB")
    row(*["---"] * 9)
    for buses in arguments.systems:
        for method in arguments.methods:
            compare(buses, method, dense, arguments.cap_gib)

    buses = max(arguments.systems)
    print(f"\nBatch {LARGE_BATCH} on {buses} buses, peak resident memory of the whole process:")
    for method in arguments.methods:
        run = under_cap(arguments.cap_gib, SYSTEMS[buses][0], method, LARGE_BATCH, None)
        result = "over the cap" if run is None else f"{run[2]:.2f} GiB, {run[0]:.0f} samples/s"
        print(f"  {method}: {result}", flush=True)


if __name__ == "__main__":
    main()
