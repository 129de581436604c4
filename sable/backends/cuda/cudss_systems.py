"""cuDSS's buffers and analysis for one batch size, and the few of those that are kept."""

import weakref
from contextlib import suppress
from typing import Any

import numpy as np

from sable.arrays import to_host
from sable.backends.cuda.constants import Constants
from sable.backends.cuda.device import Device
from sable.backends.cuda.solvers import Kind
from sable.backends.seam import FACTOR_TYPE
from sable.sparse.operators import slots

MOST_SYSTEMS = 6

# The factors' entries for each of J1's. Running out of memory halves the batch, so it is a guide.
FILL_ALLOWANCE = 4

# cuDSS has limits from 2**30 entries with 32-bit indices, which a large device has room for. This
# keeps the factors under them too.
MOST_ENTRIES = 2**27

# Below about this many rows a GPU is idle anyway, so batches up to `_FEW_BLOCKS` share a system.
_FEW_ROWS, _FEW_BLOCKS = 2**16, 16


class System:
    """The block-diagonal J1 or J1ᵀ of `capacity` scenarios, with its two vectors and its LU."""

    def __init__(self, constants: Constants, kind: Kind, capacity: int) -> None:
        device, dtype = constants.device, FACTOR_TYPE[kind.precision]
        j1, stream = constants.operator("J1", kind.wide), device.stream()
        self.kind, self.stream, self.capacity = kind, stream.ptr, capacity
        indptr, indices, order = *map(to_host, j1.pattern), len(j1.rows)
        diagonal = indices == np.repeat(np.arange(order), np.diff(indptr))
        self._identity = device.upload(diagonal.astype(dtype))
        self.slot = device.upload(slots(to_host(j1.columns), 2 * constants.n_bus))
        self.values = device.xp.empty((capacity, len(diagonal)), dtype)
        self.rhs = device.xp.empty((capacity, order), dtype)
        self.solution = device.xp.zeros((capacity, order), dtype)
        self.begin(0)
        self.lu = device.analyse(j1.pattern, self.values, self.rhs, self.solution)
        self.close = weakref.finalize(self, _close, device, self.lu, stream)

    def begin(self, size: int) -> None:
        """Start a call. The blocks beyond its batch get the identity and a zero right-hand side."""
        self._has_factors = False
        if size < self.capacity:
            self.values[size:] = self._identity
            self.rhs[size:] = 0

    def factorise(self) -> None:
        """A call's first factors owe nothing to earlier calls."""
        (self.lu.refactorize if self._has_factors else self.lu.factorize)()
        self._has_factors = True


def _close(device: Device, lu: Any, stream: Any) -> None:
    with device.placement():
        stream.synchronize()  # cuDSS may still be working with what it is about to free
        lu.close()


class Systems:
    """The most recently used systems. cuDSS keeps each to the stream that it was analysed on."""

    def __init__(self, constants: Constants) -> None:
        self._constants = constants
        self._kept: list[System] = []

    def scenario_bytes(self, kind: Kind) -> int:
        j1 = self._constants.operator("J1", kind.wide)
        numbers = (1 + FILL_ALLOWANCE) * len(j1.pattern.indices) + 2 * len(j1.rows)
        return numbers * np.dtype(FACTOR_TYPE[kind.precision]).itemsize

    def most_scenarios(self, kind: Kind) -> int:
        entries = len(self._constants.operator("J1", kind.wide).pattern.indices)
        return max(MOST_ENTRIES // max(entries, 1), 1)

    def kept_bytes(self) -> int:
        return sum(kept.capacity * self.scenario_bytes(kept.kind) for kept in self._kept)

    def get(self, kind: Kind, size: int) -> System:
        """A system for `size` scenarios, ready for a new call."""
        if suitable := [kept for kept in self._kept if self._suits(kept, kind, size)]:
            chosen = min(suitable, key=lambda kept: kept.capacity)
            self._kept.remove(chosen)
        else:
            chosen = self._analysed(kind, size)
        self._kept.append(chosen)
        chosen.begin(size)
        return chosen

    def keep(self, count: int) -> None:
        """Free all but the `count` most recently used."""
        while len(self._kept) > count:
            self._kept.pop(0).close()

    def _analysed(self, kind: Kind, size: int) -> System:
        capacity = min(self._round_up(size), self.most_scenarios(kind))
        needed, device = capacity * self.scenario_bytes(kind), self._constants.device
        self.keep(MOST_SYSTEMS - 1)
        while self._kept and device.spare_bytes() < needed:
            self.keep(len(self._kept) - 1)
        if capacity > size:
            with suppress(MemoryError):  # it may still fit without the padding
                return System(self._constants, kind, capacity)
        return System(self._constants, kind, size)

    def _suits(self, system: System, kind: Kind, size: int) -> bool:
        """Padding is factorised too, so a system may be at most twice the size that is needed."""
        same = (system.kind, system.stream) == (kind, self._constants.device.stream().ptr)
        return same and size <= system.capacity <= max(2 * size, self._round_up(size))

    def _round_up(self, size: int) -> int:
        """Nearby sizes share a capacity: a power of two up to 128, then within a quarter."""
        size = max(size, min(_FEW_BLOCKS, _FEW_ROWS // (2 * self._constants.n_bus)))
        bits = (size - 1).bit_length()
        step = 1 << (bits if size <= 128 else bits - 3)
        return -(-size // step) * step
