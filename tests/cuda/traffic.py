"""What a piece of work asks of the host, from the events that the doubles record."""

from collections import Counter
from typing import NamedTuple

from tests.cuda import strict_cupy


class Traffic(NamedTuple):
    waits: int
    """Synchronisations, queries of the free memory, and copies in either direction."""
    bytes: int
    """In those copies."""
    kernels: Counter
    """How often each of Sable's kernels was launched."""
    library_calls: int
    """Operations of CuPy and torch that allocate or compute on the device."""

    @property
    def launches(self):
        return self.kernels.total()


def traffic_in(events):
    pairs = [event for event in events if isinstance(event, tuple)]
    copies = [size for kind, size in pairs if kind in ("upload", "download")]
    return Traffic(
        waits=len(copies) + events.count("synchronize") + events.count("memGetInfo"),
        bytes=sum(copies),
        kernels=Counter(name for kind, name in pairs if kind == "launch"),
        library_calls=sum(map(events.count, ("allocate", "assign", "torch"))),
    )


def traffic_of(call):
    strict_cupy.events.clear()
    call()
    return traffic_in(strict_cupy.events)
