"""How much work to queue before the host looks at the device.

Each look leaves the GPU idle until the host has queued more. Calls on one solver are usually alike,
so the last few tell how many rounds of a loop the next one will need. A wrong guess changes no
answer, because a round leaves alone the scenarios that have finished.
"""

from collections import deque
from collections.abc import Iterator
from itertools import chain, repeat

_CALLS_REMEMBERED = 4

# If free rounds prove too few, this many follow: enough for Newton's default limit.
_FREE_ROUNDS = 20


class Pace:
    """For one loop. `free` says that a round costs nearly nothing once all have finished."""

    def __init__(self, *, free: bool) -> None:
        self._free = free
        self._recent: deque[int] = deque(maxlen=_CALLS_REMEMBERED)

    def bursts(self) -> Iterator[int]:
        """How many rounds to queue before each look."""
        if self._free and self._recent:
            return chain([max(self._recent) + 1], repeat(_FREE_ROUNDS))
        return chain([min(self._recent, default=0)], repeat(1))

    def note(self, rounds: int) -> None:
        """A call has ended, and the slowest scenario that succeeded needed this many rounds."""
        self._recent.append(rounds)
