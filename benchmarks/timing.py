"""Interleaved timing, and a description of the machine."""

import json
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from sable.backends import tile_width, vector_bits
from sable.backends.cpu.threads import usable_cores

_SHORTEST_SAMPLE_S = 0.05


class Timing(NamedTuple):
    """Seconds for one call."""

    median: float
    fastest: float
    slowest: float

    @property
    def spread(self) -> float:
        return (self.slowest - self.fastest) / self.median

    def per(self, scenarios: int) -> "Timing":
        return Timing(*(seconds / scenarios for seconds in self))


def interleaved(
    calls: Mapping[Any, Callable[[], object]], rounds: int = 5, warm_up: bool = True
) -> dict[Any, Timing]:
    """Warm each call up, then time them in turn, so that all meet the same machine."""
    for call in calls.values() if warm_up else ():
        call()
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            began, count = time.perf_counter(), 0
            while not count or time.perf_counter() - began < _SHORTEST_SAMPLE_S:
                call()
                count += 1
            samples[name].append((time.perf_counter() - began) / count)
    return {name: Timing(statistics.median(s), min(s), max(s)) for name, s in samples.items()}


class Pair(NamedTuple):
    """Seconds for one scenario, of Sable and of what it is compared to."""

    ours: Timing
    other: Timing


def paired(
    ours: tuple[Callable[[], object], int], other: tuple[Callable[[], object], int], rounds: int
) -> Pair:
    """Time two calls that are warm already. Each comes with its number of scenarios."""
    timings = interleaved({"ours": ours[0], "other": other[0]}, rounds, warm_up=False)
    return Pair(timings["ours"].per(ours[1]), timings["other"].per(other[1]))


def emit(figures: object, path: str | None) -> None:
    """Write JSON to a file, or print it."""
    if path:
        Path(path).write_text(json.dumps(figures))
    else:
        print(json.dumps(figures, indent=1))


def peak_memory_gib() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2 ** (30 if sys.platform == "darwin" else 20)


def machine(*packages: str) -> str:
    processor, cpuinfo = platform.processor(), Path("/proc/cpuinfo")
    if cpuinfo.exists() and "model name" in (text := cpuinfo.read_text()):
        processor = text.split("model name")[1].splitlines()[0].strip("\t :")
    versions = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", *packages))
    return (
        f"{processor}, {usable_cores()} cores, {vector_bits()}-bit vectors, tiles of up to "
        f"{tile_width()}; Python {platform.python_version()}, {versions}"
    )
