"""N-1 across scenarios: python -m benchmarks.contingencies

The time of one contingency in one scenario, over that of a scenario of `studies.solve`, with one
thread. `--memory` instead runs ten million on case118 in a process of their own.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings

import numpy as np

import sable
from benchmarks.timing import emit, interleaved
from sable import studies
from sable.solving.options import UNLIMITED

CASES = {"case118": (4096, 64), "case1354pegase": (512, 48)}
"""The scenarios of a long run, and how many contingencies are drawn from all the single ones."""
SHORT_RUNS = (24, 168)
PAIRS = 10_000_000


def ratios(name: str) -> dict[str, float]:
    net, (long_run, drawn) = sable.load(name), CASES[name]
    rows = np.random.default_rng(0).choice(net.n_branch + net.n_gen, drawn, replace=False)
    chosen = {
        "branches": rows[rows < net.n_branch],
        "generators": rows[rows >= net.n_branch] - net.n_branch,
    }

    def n1(count: int) -> studies.N1Report:
        options = {"threads": 1, "progress": False, **UNLIMITED}  # as `solve` below is
        return studies.n1(net, studies.Samples(count), **options, **chosen)

    def solve() -> studies.Summary:
        return studies.solve(net, studies.Samples(8 * long_run), threads=1, progress=False)

    first = int(chosen["branches"][0])
    loop = sable.Solver(net).solve(*sable.sample_loads(net, 168), outage=first, solve_islanded=True)
    np.testing.assert_allclose(n1(168).outages["vm_min"][0], np.nanmin(loop.vm), atol=1e-7)
    calls = {count: lambda count=count: n1(count) for count in (*SHORT_RUNS, long_run)}
    timings = interleaved(calls | {"solve": solve}, rounds=3)
    scenario = timings.pop("solve").per(8 * long_run).median
    return {"solve_us": 1e6 * scenario} | {
        f"{count} scenarios": timing.per(count * drawn).median / scenario
        for count, timing in timings.items()
    }


def memory() -> dict[str, float]:
    command = [
        sys.executable,
        "-m",
        "sable",
        "n1",
        "case118",
        "--json",
        "--vm-limits",
        "0.95",
        "1.05",
    ]
    count = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["outages"]
    samples, began = -(-PAIRS // count), time.perf_counter()
    with subprocess.Popen([*command, f"--samples={samples}"], stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        report = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    if report["converged"] != count or report["unsolved_scenarios"]:
        raise SystemExit("some contingencies did not converge")
    return {
        "power_flows": count * report["scenarios"],
        "seconds": time.perf_counter() - began,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "peak_mib": usage.ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory", action="store_true")
    parser.add_argument("--out", help="write the JSON here")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sable.SableWarning)
    emit(memory() if arguments.memory else {name: ratios(name) for name in CASES}, arguments.out)


if __name__ == "__main__":
    main()
