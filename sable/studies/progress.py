"""A study's progress bar and its time."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from sable.jit import compiling_seconds

_DELAY_S = 0.5


@contextlib.contextmanager
def progress_bar(
    action: str, total: int | None, wanted: bool | None
) -> Iterator[Callable[[int], Any]]:
    """Gives a function that counts scenarios.

    By default the bar shows only on a terminal, and only once the run has taken a while.
    """
    on_terminal = bool(sys.stderr and sys.stderr.isatty())
    if not (on_terminal if wanted is None else wanted):
        yield lambda _: None
        return
    from tqdm import tqdm

    delay = 0 if wanted else _DELAY_S
    with tqdm(desc=action, total=total, unit=" scenarios", leave=False, delay=delay) as bar:
        yield bar.update


class Elapsed(NamedTuple):
    seconds: float
    compiling: float
    """The part of `seconds` in which this process compiled."""

    def __str__(self) -> str:
        if not self.compiling:
            return f"{self.seconds:.2f} s"
        return f"{self.seconds - self.compiling:.2f} s, after {self.compiling:.0f} s of compiling"


def start_stopwatch() -> Callable[[], Elapsed]:
    """Gives a function that reads it."""
    began, compiled = time.perf_counter(), compiling_seconds()

    def read() -> Elapsed:
        seconds = time.perf_counter() - began
        return Elapsed(seconds, min(compiling_seconds() - compiled, seconds))

    return read
