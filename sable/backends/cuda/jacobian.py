"""A batch's voltages on the device, and the launches that turn them into Jacobian values."""

import numpy as np

from sable import kernels
from sable.arrays import Array
from sable.backends.cuda.admittances import admittances
from sable.backends.cuda.constants import Constants
from sable.backends.seam import Point
from sable.kernels import Activity, State, bind
from sable.kernels.launch import Launch
from sable.kernels.start import load_voltages
from sable.status import RUNNING


class BaseJacobian:
    """The base Jacobian of a scenario for each `status`, with its own copy of their voltages.

    Only the four voltage blocks are stored: no operator takes the constant generator blocks.
    """

    def __init__(
        self, constants: Constants, point: Point, status: Array, set_point: Array | None = None
    ) -> None:
        size = len(status)
        self._constants, self.size = constants, size
        xp, put, n_bus = constants.device.xp, constants.put, constants.n_bus
        self.base = xp.empty((size, 4 * constants.nnz))
        self.state = State(*(xp.empty((size, n_bus, *pair)) for pair in ((), (), (2,), (2,))))
        self.conditions = conditions = point.conditions
        free = put(conditions.free.reshape(-1, 2 * n_bus))
        self.activity = Activity(status, free, xp.zeros(size, np.bool_))
        self.zip_load = constants.no_zip_load
        if conditions.zip_load is not None:
            self.zip_load = put(conditions.zip_load)
        admittance, self.floor = admittances(constants, conditions)
        self._grid = constants.topology, admittance

        held = constants.no_set_point if set_point is None else put(set_point)
        given = put(point.va), put(point.vm), constants.plant, held, free
        bind(load_voltages, (size, n_bus), *given, self.state)()
        self.inject_current = bind(
            kernels.inject_current, (size, n_bus), *self._grid, self.activity.status, self.state
        )

    @classmethod
    def at(cls, constants: Constants, point: Point, size: int) -> "BaseJacobian":
        """With its values at this point."""
        jacobian = cls(constants, point, constants.device.xp.full(size, RUNNING, np.int8))
        jacobian.inject_current()
        jacobian.updater(jacobian.activity.status)()
        return jacobian

    def updater(self, status: Array) -> Launch:
        """The launch that refreshes the base Jacobian where `status` is RUNNING."""
        given = *self._grid, self.zip_load, status, self.state
        return bind(kernels.update_jacobian, (self.size, self._constants.nnz), *given, self.base)

    def indexer(self, position: Array, values: Array, status: Array, *, masked: bool) -> Launch:
        """The launch that scatters the base Jacobian to these positions in `values`."""
        places, activity = (
            self._constants.position_map(position),
            self.activity._replace(status=status),
        )
        work = self.size, len(position)
        return bind(kernels.index_blocks, work, self.base, places, activity, masked, values)
