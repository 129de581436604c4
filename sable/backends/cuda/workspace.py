"""The buffers and the LU analysis for one batch size, and the few of those that are kept."""

import weakref
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import to_host
from sable.backends.cuda.device import Device
from sable.backends.cuda.model import Model
from sable.backends.seam import Precision
from sable.forking import cached_property
from sable.sparse.embedding import Csr, embed_csr

MOST_WORKSPACES = 6

# A batch is padded to a workspace up to this many times its size. Past that, analysing a small
# one costs less than factorising the padding.
MOST_PADDING = 16

# The factors' entries for each of J1's. Running out of memory halves the batch, so it is a guide.
FILL_ALLOWANCE = 4

# cuDSS has limits from 2**30 entries with 32-bit indices, which a large device has room for. This
# keeps the factors under them too, and bounds the analysis, which orders the matrix on the host.
MOST_ENTRIES = 2**27

# Below about this many rows a GPU is idle anyway, so all such batches share a workspace.
_FEW_ROWS = 2**16

# The rest of the spare memory is left for the answers and for retries.
_USABLE_SHARE = 0.8

_LU_TYPE = {"mixed": np.float32, "double": np.float64}


class Kind(NamedTuple):
    """What a workspace is for, besides its size."""

    wide: bool
    precision: Precision
    stream: int
    """cuDSS keeps to the stream that it was analysed on."""


class System:
    """The block-diagonal J1 or J1ᵀ, with its two vectors and its LU."""

    def __init__(self, model: Model, kind: Kind, capacity: int) -> None:
        device, dtype = model.device, _LU_TYPE[kind.precision]
        block = Csr(*map(to_host, model.operator("J1", kind.wide).pattern))
        order = len(block.indptr) - 1
        diagonal = block.indices == np.repeat(np.arange(order), np.diff(block.indptr))
        self._identity = device.upload(diagonal.astype(dtype))
        self.values = device.xp.empty((capacity, len(diagonal)), dtype)
        self.rhs = device.xp.empty((capacity, order), dtype)
        self.solution = device.xp.zeros((capacity, order), dtype)
        self.pad_after(0)
        pattern = device.upload(embed_csr(block, order, capacity))
        self.lu = device.analyse(pattern, self.values, self.rhs, self.solution)
        self.close = weakref.finalize(self, _close, device, self.lu, device.stream())

    def pad_after(self, size: int) -> None:
        """Give the blocks beyond a batch the identity and a zero right-hand side."""
        if size < len(self.values):
            self.values[size:] = self._identity
            self.rhs[size:] = 0


def _close(device: Device, lu: Any, stream: Any) -> None:
    """`stream` is here to be kept alive for as long as cuDSS knows it."""
    with device.placement():
        lu.close()


class Workspace:
    """Room for `capacity` scenarios. `limited` says that memory allowed no more."""

    def __init__(self, model: Model, kind: Kind, capacity: int, limited: bool) -> None:
        self.model, self.kind, self.capacity, self.limited = model, kind, capacity, limited
        self.base = model.new_base(capacity)

    @cached_property
    def system(self) -> System:
        """Analysed at first use, since products need no LU."""
        return System(self.model, self.kind, self.capacity)

    def close(self) -> None:
        """Free the memory now, whoever still holds the workspace."""
        self.base = None
        if "system" in vars(self):
            vars(self).pop("system").close()


class Workspaces:
    """The most recently used workspaces."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._kept: list[Workspace] = []

    def get(self, kind: Kind, size: int, most: int | None = None) -> Workspace:
        """A workspace for `size` scenarios, or for as many as fit and `most` allows."""
        entries = len(self._model.operator("J1", kind.wide).pattern.indices)
        largest = max(MOST_ENTRIES // max(entries, 1), 1)
        size, wanted = min(size, largest), min(self._round_up(size), largest)
        suitable = [
            kept
            for kept in self._kept
            if kept.kind == kind
            and (kept.capacity >= size or kept.limited)
            and kept.capacity <= max(MOST_PADDING * size, wanted)
        ]
        if suitable:
            chosen = min(suitable, key=lambda kept: (kept.capacity < size, kept.capacity))
            self._kept.remove(chosen)
        else:
            self.keep(MOST_WORKSPACES - 1)
            capacity = self._make_room(kind, min(wanted, most or wanted))
            chosen = Workspace(self._model, kind, capacity, limited=capacity < size)
        self._kept.append(chosen)
        return chosen

    def keep(self, count: int) -> None:
        """Free all but the `count` most recently used."""
        while len(self._kept) > count:
            self._kept.pop(0).close()

    def _round_up(self, size: int) -> int:
        """Nearby sizes share a capacity: a power of two up to 128, then within a quarter."""
        size = max(size, min(MOST_PADDING, _FEW_ROWS // (2 * self._model.n_bus)))
        bits = (size - 1).bit_length()
        step = 1 << (bits if size <= 128 else bits - 3)
        return -(-size // step) * step

    def _make_room(self, kind: Kind, capacity: int) -> int:
        each, device = scenario_bytes(self._model, kind), self._model.device
        while self._kept and _USABLE_SHARE * device.spare_bytes() < capacity * each:
            self.keep(len(self._kept) - 1)
        return max(min(capacity, int(_USABLE_SHARE * device.spare_bytes()) // each), 1)


def scenario_bytes(model: Model, kind: Kind) -> int:
    """The device memory that one scenario of a solve needs."""
    j1 = model.operator("J1", kind.wide)
    rows, entries = len(j1.rows), len(j1.pattern.indices)
    number = np.dtype(_LU_TYPE[kind.precision]).itemsize
    base = 8 * len(model.template.row)
    system = (number + 4) * entries + (2 * number + 4) * rows
    factors = FILL_ALLOWANCE * (number + 4) * entries
    vectors = 80 * model.n_bus + 40 * len(model.grid.plant_bus)
    return base + system + factors + vectors
