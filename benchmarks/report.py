"""Run the CPU benchmarks and write their tables and plot into docs/performance.md."""

import argparse
import json
import os
import re
import subprocess
import sys
from pathlib import Path

from benchmarks import tables
from benchmarks.timing import PAPER_CASES, machine
from sable.backends.cpu.processor import vector_bits

PAGE = Path("docs/performance.md")
PLOT = Path("docs/performance.png")
RESULTS = Path("build/benchmarks")

N1_CASES = ("case1354pegase", "case9241pegase")
SCALING_CASES = (*PAPER_CASES, "case_ACTIVSg70k")

_AVX2 = {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

# Each runs in a process of its own, so that none inherits another's memory or threads.
RUNS: dict[str, tuple[list[str], dict[str, str]]] = {
    "batches": (["speed", "batches"], {}),
    "small_batches": (["speed", "small_batches"], {}),
    "layer": (["speed", "layer"], {}),
    "threads": (["speed", "threads"], {}),
    "extras": (["speed", "extras"], {}),
    "contingencies": (["speed", "contingencies", "--cases", *N1_CASES], {}),
    "scaling": (["speed", "scaling", "--cases", *SCALING_CASES], {}),
    "streaming": (["streaming"], {}),
    "roofline": (["roofline"], {}),
    **{f"memory_{case}": (["memory", "batch", case], {}) for case in SCALING_CASES},
    **{f"memory_n1_{case}": (["memory", "n1", case], {}) for case in N1_CASES},
}
if vector_bits() > 256:
    RUNS["avx2"] = ["speed", "batches", "--rounds", "3"], _AVX2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=RUNS, help="reuse the others' last results")
    chosen = parser.parse_args().only
    RESULTS.mkdir(parents=True, exist_ok=True)
    for name in RUNS if chosen is None else chosen:
        (module, *words), environment = RUNS[name]
        command = [sys.executable, "-m", f"benchmarks.{module}", *words]
        command += ["--out", str(RESULTS / f"{name}.json")]
        subprocess.run(command, env=os.environ | _ONE_THREAD | environment, check=True)

    results = {name: json.loads((RESULTS / f"{name}.json").read_text()) for name in RUNS}
    sections = {
        "machine": machine("torch", "lightsim2grid", "pandapower") + ".",
        "targets": tables.targets(results),
        "times": tables.times(results),
        "scaling": tables.scaling(results),
        "streaming": tables.streaming(results["streaming"]),
        "stages": tables.stages(results["roofline"]),
    }
    page = PAGE.read_text("utf-8")
    for name, text in sections.items():
        opening, closing = f"<!-- {name} -->\n", "\n<!-- end -->"
        page = re.sub(f"(?<={opening}).*?(?={closing})", text, page, count=1, flags=re.DOTALL)
    PAGE.write_text(page, "utf-8")
    tables.plot(results["batches"], PLOT)
    print(sections["targets"])


if __name__ == "__main__":
    main()
