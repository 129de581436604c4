"""Run the CPU benchmarks and write their tables and plot into docs/performance.md and the README.

A run that fails leaves its figures as "not measured", and the others go on.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

from benchmarks import PAPER_CASES, tables, targets
from benchmarks.timing import machine

PAGES = Path("docs/performance.md"), Path("README.md")
RESULTS = Path("build/benchmarks")

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_LONGEST_RUN_S = 600

# Each run's command, and what --trial adds to make it tiny. Each has a process of its own, so that
# none inherits another's memory or threads.
_TINY = "--cases case118 --rounds 1"
RUNS = {
    "batches": ("speed batches", _TINY),
    "daily_curve": ("speed daily_curve", _TINY),
    "contingencies": ("speed contingencies --rounds 3", _TINY),
    "layer": ("speed layer --rounds 3", _TINY),
    "feeders": ("feeders", "--cases case33bw --rounds 1"),
    "limits": ("against_commit --work limits --rounds 3", _TINY),
    "small": ("against_commit --work small", "--rounds 1"),
    "first_calls": ("first_calls", "--calls solve --case case14"),
    "breakdown": ("breakdown", _TINY),
    "roofline": ("roofline", "--cases case118"),
    "small_batches": ("speed small_batches --rounds 3", _TINY),
    "threads": ("speed threads --rounds 3", _TINY),
    "extras": ("speed extras --rounds 3", _TINY),
    "scaling": (f"speed scaling --rounds 2 --cases {' '.join(PAPER_CASES)}", _TINY),
    "memory": ("memory", "--cases case118"),
    "streaming": ("streaming --rounds 2", "--sizes 100 200 --rounds 1"),
}


def run(name: str, trial: bool, folder: Path) -> bool:
    """Whether the run gave figures, which then replace its earlier ones."""
    (command, tiny), out, began = RUNS[name], folder / f"{name}.json", time.monotonic()
    words = f"-m benchmarks.{command} {tiny * trial}".split()
    out.unlink(missing_ok=True)
    try:
        arguments = [sys.executable, *words, "--out", str(out)]
        subprocess.run(arguments, env=os.environ | _ONE_THREAD, check=True, timeout=_LONGEST_RUN_S)
    except subprocess.SubprocessError as error:
        print(error, file=sys.stderr)
    print(f"== {name}: {time.monotonic() - began:.0f} s", flush=True)
    return out.exists()


def write_pages(folder: Path, pages: list[Path]) -> None:
    """Rewrite each part of the pages that has figures."""
    results = {file.stem: json.loads(file.read_text()) for file in folder.glob("*.json")}
    peers = "torch", "lightsim2grid", "pandapower", "power-grid-model"
    sections = {
        "machine": machine(*peers) + ".",
        "headline": tables.headline(results),
        "targets": targets.table(results),
        "others": tables.others(results),
        "times": tables.times(results),
        "breakdown": tables.breakdown(results),
        "scaling": tables.scaling(results),
        "streaming": "streaming" in results and tables.streaming(results["streaming"]),
        "stages": "roofline" in results and tables.stages(results["roofline"]),
    }
    for page in pages:
        text = page.read_text("utf-8")
        for name, section in sections.items():
            if section:
                between = f"(?<=<!-- {name} -->\n).*?(?=\n<!-- end -->)"
                text = re.sub(between, section, text, count=1, flags=re.DOTALL)
        page.write_text(text, "utf-8")
    print(sections["targets"])
    if "batches" in results:
        tables.plot(results["batches"], pages[0].with_suffix(".png"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=RUNS, help="reuse the others' last results")
    parser.add_argument("--trial", action="store_true", help="tiny runs, into copies of the pages")
    arguments = parser.parse_args()
    folder = RESULTS / "trial" if arguments.trial else RESULTS
    folder.mkdir(parents=True, exist_ok=True)
    pages = [Path(shutil.copy(page, folder)) if arguments.trial else page for page in PAGES]
    try:
        chosen = RUNS if arguments.only is None else arguments.only
        failed = [name for name in chosen if not run(name, arguments.trial, folder)]
    finally:
        write_pages(folder, pages)
    if failed:
        raise SystemExit(f"try again with: python -m benchmarks.report --only {' '.join(failed)}")


if __name__ == "__main__":
    main()
