"""A progress bar that short runs never show."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

_DELAY_S = 0.5


@contextlib.contextmanager
def progress_bar(
    action: str, total: int | None, wanted: bool | None
) -> Iterator[Callable[[int], Any]]:
    """Gives a function that counts scenarios. By default the bar shows only on a terminal."""
    if not (bool(sys.stderr and sys.stderr.isatty()) if wanted is None else wanted):
        yield lambda _: None
        return
    from tqdm import tqdm

    delay = 0 if wanted else _DELAY_S
    with tqdm(desc=action, total=total, unit=" scenarios", leave=False, delay=delay) as bar:
        yield bar.update
