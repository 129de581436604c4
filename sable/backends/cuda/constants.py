"""What every scenario shares, held on the device."""

from collections import deque
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, Literal, TypeAlias

import numpy as np

from sable.arrays import Array, Bools, Ints, on_device, shared_beside
from sable.backends.cuda.device import Device
from sable.backends.seam import Grid, Links, Regulation, Screen
from sable.branches import Parameters, branch_admittances
from sable.forking import cached_property
from sable.kernels import Slack, Topology
from sable.kernels.assembly import Stamping
from sable.kernels.regulation import MemberTables
from sable.sparse import operators
from sable.sparse.operators import Operator, Template, base_template, index_type
from sable.sparse.ybus import entry_rows, find_entries, wiring_of

OperatorName: TypeAlias = Literal["J1", "J1ᵀ", "J2ᵀ", "J3ᵀ", "restᵀ"]

_BUILDERS: dict[OperatorName, Callable[[Template, Bools], Operator]] = {
    "J1": operators.j1,
    "J1ᵀ": partial(operators.j1, transpose=True),
    "J2ᵀ": operators.j2_transposed,
    "J3ᵀ": operators.j3_transposed,
    "restᵀ": operators.rest_transposed,
}

# Bus types, starts and slack weights seldom change between calls. This many rows stay uploaded.
_MOST_ROWS_KEPT = 64
_MOST_SCREENS_KEPT = 4

# In times of the held bus's own admittance. A step misses the set point by about its reciprocal,
# and FP32 loses as many digits in the factors, so this is near the square root of FP32's precision.
_CONTROLLER_GAIN = 2.0**11


class Constants:
    """The grid's constants, and its operators, each built when first needed."""

    def __init__(self, grid: Grid, device: Device) -> None:
        self.grid, self.device = grid, device
        self.template = base_template(grid.ybus, grid.plant_bus)
        self.n_bus: int = grid.ybus.shape[0]
        self.nnz: int = grid.ybus.nnz
        self._operators: dict[tuple[OperatorName, bool], Operator] = {}
        self._members: dict[tuple[bytes, bytes], MemberTables] = {}
        self._recent_row = lru_cache(_MOST_ROWS_KEPT)(partial(_uploaded, device))

        ybus, n_bus = grid.ybus, self.n_bus
        self.topology = Topology(*map(self.indices, (ybus.indptr, entry_rows(ybus), ybus.indices)))
        self.plant_bus = self.indices(grid.plant_bus)
        self.plant = self.indices(operators.slots(grid.plant_bus, n_bus))
        self.entry_coordinates = (
            self.indices(self.template.equation),
            self.indices(self.template.unknown),
        )
        self.admittance = device.upload(np.stack([ybus.data.real, ybus.data.imag], axis=-1)[None])
        self.floor = device.upload(grid.rounding_floor()[None])
        self.no_zip_load = device.upload(np.zeros((1, n_bus, 2, 2)))
        self.no_set_point = device.xp.empty((1, 0))
        self._no_outage = device.xp.empty((1, 0), np.int64)
        self._screens: deque[tuple[Screen, Screen]] = deque(maxlen=_MOST_SCREENS_KEPT)
        self.no_slack = device.upload(
            Slack(np.full((1, n_bus), -1, dtype=np.int32), np.zeros((1, 1)), np.zeros((1, 1, 2)))
        )

    @cached_property
    def circuit(self) -> tuple[Stamping, Parameters]:
        """The branches and shunts, for the calls that change them."""
        circuit, upload = self.grid.circuit, self.device.upload
        assert circuit is not None
        # Stamps outside the pattern are zero. They are summed too, so that a bad one gives NaN.
        entry = wiring_of(self.grid.ybus, circuit).entry
        stamp = np.argsort(entry, kind="stable")
        start = np.searchsorted(entry[stamp], np.arange(self.nnz + 1))
        wiring = self.indices(start), self.indices(stamp)
        tables = upload(circuit.extras.T), upload(circuit.closable), self.admittance
        return Stamping(*wiring, *tables), upload(circuit.case)

    @cached_property
    def branch_ends(self) -> tuple[Array, Array]:
        """The (n_branch, 2) buses of the ends, and each end's own and mutual (g, b), first."""
        circuit = self.grid.circuit
        assert circuit is not None
        ff, ft, tf, tt = np.array(branch_admittances(circuit, None))[:, :, 0]
        admittances = np.stack([[ff, ft], [tt, tf]], axis=-1)
        return self.indices(circuit.rows[:, [0, 3]]), self.device.upload(admittances)

    def members(self, links: Regulation | Links) -> MemberTables:
        """For remote regulation by these links, which the pattern must have."""
        own, held = links[0][0], links[1][0]
        key = own.tobytes(), held.tobytes()
        if key not in self._members:
            ybus, order = self.grid.ybus, np.argsort(held, kind="stable")
            first = np.append(np.unique(held[order], return_index=True)[1], len(held))
            place = operators.Q_MAGNITUDE * self.nnz + find_entries(ybus, own, held)
            numbers = own, held, np.searchsorted(self.grid.plant_bus, own), place, order, first
            stiffness = abs(ybus.diagonal())
            gains = self.device.upload((_CONTROLLER_GAIN * stiffness[held], stiffness[own]))
            self._members[key] = MemberTables(*map(self.indices, numbers), *gains)
        return self._members[key]

    def screen(self, screen: Screen) -> Screen:
        """A screen on the device, if it is not there yet. All calls bring the same few."""
        for known, uploaded in self._screens:
            if known is screen:
                return uploaded
        self._screens.append((screen, self.device.upload(screen)))
        return self._screens[-1][1]

    def outage(self, outage: Ints | None) -> Array:
        """`Conditions.outage` on the device, with no columns for None."""
        if outage is None or not outage.size:
            return self._no_outage
        return self.put(outage.astype(np.int64, copy=False))

    def indices(self, array: Array) -> Array:
        """Upload indices in the one type that the kernels are compiled for."""
        return self.device.upload(array.astype(index_type(len(self.template.row))))

    def put(self, array: Array) -> Array:
        """A `1|B` array on the device, only to be read. A row seen lately is not uploaded again."""
        if on_device(array) or self.device.xp is np or len(array) != 1:
            return self.device.upload(shared_beside(self.floor, array))
        return self._recent_row(array.tobytes(), array.dtype, array.shape)

    def needs_wide(self, free: Bools) -> bool:
        """Whether the paper's reduced J1 cannot serve: it lacks a free coordinate, or is empty.

        A mask on the device is taken to need more, since looking would make the host wait.
        """
        usual = self.grid.usually_free
        return on_device(free) or bool((free & ~usual).any() or not usual.any())

    def coordinates(self, wide: bool) -> Bools:
        """(n_bus, 2): the coordinates that J1 has."""
        return self.grid.usually_free | wide

    def operator(self, name: OperatorName, wide: bool = False) -> Operator:
        """An operator on the device. The wide J1 is the whole of ∂F/∂(θ, Vm)."""
        if (name, wide) not in self._operators:
            built = _BUILDERS[name](self.template, self.coordinates(wide))
            self._operators[name, wide] = self.device.upload(built)
        return self._operators[name, wide]


def _uploaded(device: Device, content: bytes, dtype: Any, shape: tuple[int, ...]) -> Array:
    return device.upload(np.frombuffer(content, dtype).reshape(shape))
