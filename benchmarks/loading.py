"""Time `sable.load` on case files of growing size: python -m benchmarks.loading"""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import sable
from benchmarks.raw_files import as_raw
from benchmarks.timing import interleaved
from sable.formats.catalog import case_file

CASES = ("case1354pegase", "case9241pegase", "case_ACTIVSg25k", "case_ACTIVSg70k")
AS_RAW = CASES[2:]


def main() -> None:
    warnings.simplefilter("ignore", sable.CaseWarning)
    with tempfile.TemporaryDirectory() as folder:
        files = [case_file(name) for name in CASES] + [_raw_copy(n, Path(folder)) for n in AS_RAW]
        timings = interleaved({file: partial(sable.load, file) for file in files}, rounds=3)
        print("| file | MB | seconds | MB/s |\n|---|---|---|---|")
        for file, timing in timings.items():
            size = file.stat().st_size / 1e6
            print(
                f"| {file.name} | {size:.1f} | {timing.median:.2f} | {size / timing.median:.0f} |"
            )


def _raw_copy(name: str, folder: Path) -> Path:
    """The case as a RAW file, checked to hold the same grid."""
    net, path = sable.load(name), folder / f"{name}.raw"
    path.write_text(as_raw(net))
    copy = sable.load(path)
    assert abs(copy.ybus - net.ybus).max() < 1e-6 * abs(net.ybus).max()
    assert abs(copy.pd - net.pd).max() < 1e-5
    return path


if __name__ == "__main__":
    main()
