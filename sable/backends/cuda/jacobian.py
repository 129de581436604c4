"""A batch's voltages and Ybus on the device, and the launches that turn them into a Jacobian."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sable import kernels
from sable.arrays import Array, own_rows
from sable.backends.cuda.constants import Constants
from sable.backends.seam import FACTOR_TYPE, Conditions, Links, Point, Precision
from sable.branches import Parameters
from sable.kernels import Activity, PositionMap, State, bind
from sable.kernels.assembly import assemble_admittance, find_rounding_floor
from sable.kernels.launch import Launch
from sable.kernels.regulation import MemberArrays, MemberTables, add_controllers
from sable.kernels.state import load_voltages
from sable.sparse.operators import P_MAGNITUDE, Q_MAGNITUDE
from sable.sparse.ybus import find_entries
from sable.status import RUNNING


class BaseJacobian:
    """The base Jacobians of as many scenarios as `status` has, with a copy of their voltages.

    Only the four voltage blocks are stored: no operator takes the constant generator blocks.
    """

    members: MemberArrays | None = None
    """In Newton's method, those of remote regulation, whose controllers each update adds."""
    _held_diagonal: tuple[Array, Array] | None = None

    def __init__(
        self, constants: Constants, point: Point, status: Array, set_point: Array | None = None
    ) -> None:
        size = len(status)
        self._constants, self.size = constants, size
        xp, put, n_bus = constants.device.xp, constants.put, constants.n_bus
        self.base = xp.empty((size, 4 * constants.nnz))
        buses, pairs = (size, n_bus), (size, n_bus, 2)
        self.state = State(xp.empty(buses), xp.empty(buses), xp.empty(pairs), xp.empty(pairs))
        self.conditions = conditions = point.conditions
        free = put(conditions.free).reshape(-1, 2 * n_bus)
        self.activity = Activity(status, free, xp.zeros(size, np.bool_))
        self.zip_load = constants.no_zip_load
        if conditions.zip_load is not None:
            self.zip_load = put(conditions.zip_load)
        admittance, self.floor = _admittances(constants, conditions)
        self._grid = constants.topology, admittance

        held = constants.no_set_point if set_point is None else put(set_point)
        given = put(point.va), put(point.vm), constants.plant, held, free
        bind(load_voltages, (size, n_bus), *given, self.state)()
        self.inject_current = bind(
            kernels.inject_current, (size, n_bus), *self._grid, self.activity.status, self.state
        )

    @classmethod
    def at(cls, constants: Constants, point: Point, size: int) -> "BaseJacobian":
        """The Jacobians at this point, with their values filled in."""
        jacobian = cls(constants, point, constants.device.xp.full(size, RUNNING, np.int8))
        jacobian.inject_current()
        jacobian.updater(jacobian.activity.status)()
        if point.conditions.links is not None:
            jacobian._replace_held_columns(point.conditions.links)
        return jacobian

    def _replace_held_columns(self, links: Links) -> None:
        constants, ybus = self._constants, self._constants.grid.ybus
        xp, put = constants.device.xp, constants.put
        by_magnitude = self.base.reshape(self.size, 4, -1)[:, P_MAGNITUDE::2]
        power, buses = own_rows(put(links.power), self.size), np.unique(links.held)[None]
        rows, strength = xp.arange(self.size)[:, None], xp.zeros((self.size, constants.n_bus))
        xp.add.at(strength, (rows, put(links.held)), abs(power).sum(axis=2))
        xp.copyto(by_magnitude, 0.0, where=(strength > 0)[:, None, constants.topology.column])
        entry = put(find_entries(ybus, links.source, links.held))
        for k, block in enumerate((P_MAGNITUDE, Q_MAGNITUDE)):
            xp.add.at(self.base, (rows, block * constants.nnz + entry), power[..., k])
        diagonal = Q_MAGNITUDE * constants.nnz + find_entries(ybus, buses, buses)
        self._held_diagonal = put(diagonal)[0], strength[:, put(buses)[0]] > 0

    @contextmanager
    def with_firm_pivots(self, precision: Precision) -> Iterator[None]:
        """For a factorisation. Only a refinement then makes the answers accurate.

        A column that `Links` have replaced lacks a diagonal, and neither LU pivots between buses.
        The square root of the rounding balances the error of a small one against its growth.
        """
        if self._held_diagonal is None:
            yield
            return
        place, is_held = self._held_diagonal
        exact = self.base[:, place]
        self.base[:, place] = exact + is_held * math.sqrt(np.finfo(FACTOR_TYPE[precision]).eps)
        try:
            yield
        finally:
            self.base[:, place] = exact

    def updater(self, status: Array) -> Launch:
        """The launch that refreshes the base Jacobian where `status` is RUNNING."""
        given = *self._grid, self.zip_load, status, self.state
        update = bind(kernels.update_jacobian, (self.size, self._constants.nnz), *given, self.base)
        if self.members is None:
            return update
        control = self.controllers(self.members.tables, self.members.share, status)

        def both() -> None:
            update()
            control()

        return both

    def controllers(self, tables: MemberTables, share: Array, status: Array) -> Launch:
        """The launch of `add_controllers`."""
        return bind(add_controllers, share.shape, tables, share, status, self.base)

    def indexer(self, position: Array, values: Array, status: Array, *, masked: bool) -> Launch:
        """The launch that scatters the base Jacobian to these positions in `values`."""
        places = PositionMap(position, *self._constants.entry_coordinates)
        activity = self.activity._replace(status=status)
        work = self.size, len(position)
        return bind(kernels.index_blocks, work, self.base, places, activity, masked, values)


def _admittances(constants: Constants, conditions: Conditions) -> tuple[Array, Array]:
    """The (1|B, nnz, 2) values of Ybus, and the (1|B, n_bus) rounding floors."""
    given = conditions.parameters or Parameters()
    varied = [values for values in given if values is not None]
    outage = constants.outage(conditions.outage)
    if not varied and not outage.size:
        return constants.admittance, constants.floor
    xp, put, topology = constants.device.xp, constants.put, constants.topology
    stamping, case = constants.circuit
    pairs = zip(given, case, strict=True)
    parameters = Parameters(*(default if own is None else put(own) for own, default in pairs))
    parameters = parameters._replace(closed=xp.asarray(parameters.closed, float))
    rows = max(map(len, [outage, *varied]))  # a change that all scenarios share is assembled once
    values, floor = xp.empty((rows, constants.nnz, 2)), xp.empty((rows, constants.n_bus))
    changes = stamping, parameters, bool(varied), outage
    bind(assemble_admittance, (rows, constants.nnz), topology, *changes, values)()
    bind(find_rounding_floor, (rows, constants.n_bus), topology, values, floor)()
    return values, floor
