"""What timestamps and generators' limits add to a study: python -m benchmarks.timestamps

A study of timed scenarios is set against the same scenarios under labels that are no times. The
share of the generators is that of their own work in a study of samples.
"""

import argparse
from functools import partial

import numpy as np
import pandas

import sable
from benchmarks.timing import emit, interleaved
from sable import studies
from sable.solving.options import UNLIMITED
from sable.studies.shared.generation import generation_of
from sable.studies.sources import default_chunk_size

HOURS = {"case118": 8760, "case1354pegase": 2048}
OUTAGES = list(range(10, 26))


def ratios(case: str, hours: int) -> dict[str, float]:
    net, times = sable.load(case), pandas.date_range("2030", periods=hours, freq="h")
    scale = 1 + 0.03 * np.sin(np.arange(hours) / 4)
    labels = {"timed": times.astype(str), "untimed": times.strftime("%Yy%jd%Hh")}
    options = {"threads": 1, "follow_load": True, "progress": False, **UNLIMITED}
    figures = {}
    for name, study in (("solve", studies.solve), ("n1", partial(studies.n1, branches=OUTAGES))):
        calls = {
            key: partial(
                study, net, pandas.DataFrame({"time": each, "load_scale": scale}), **options
            )
            for key, each in labels.items()
        }
        if calls["timed"]().time.hours != hours or calls["untimed"]().time:
            raise SystemExit(f"the times of {case} were misread")
        timings = interleaved(calls, rounds=3)
        figures[f"{name}_timed"] = timings["timed"].fastest / timings["untimed"].fastest
    size = default_chunk_size(net)
    result = sable.Solver(net, threads=1).solve(*sable.sample_loads(net, size, 0.03))
    sampled = partial(
        studies.solve, net, studies.Samples(16 * size, 0.03), threads=1, progress=False
    )
    part = partial(generation_of, result, np.arange(size))
    timings = interleaved({"part": part, "whole": sampled}, rounds=3)
    return figures | {"generators": 16 * timings["part"].fastest / timings["whole"].fastest}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", help="write the JSON here")
    out = parser.parse_args().out
    emit({case: ratios(case, hours) for case, hours in HOURS.items()}, out)


if __name__ == "__main__":
    main()
