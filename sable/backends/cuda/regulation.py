"""The arrays and launches of remote regulation. `kernels.regulation` has the method."""

import numpy as np

from sable.arrays import Array, own_rows
from sable.backends.cuda.constants import Constants
from sable.backends.cuda.solvers import Iterate
from sable.backends.seam import HIGHEST_OWN_VM, LOWEST_OWN_VM, Batch
from sable.kernels import Schedule, bind
from sable.kernels.launch import Launch
from sable.kernels.regulation import MemberArrays, hold_buses, share_reactive_power
from sable.kernels.rounds import PlantPowers


class RegulatedBatch:
    """A batch with a `regulation`. It is given the `plants` if they may reach limits."""

    def __init__(self, constants: Constants, batch: Batch, plants: PlantPowers | None) -> None:
        regulation, xp, put = batch.regulation, constants.device.xp, constants.put
        assert regulation is not None
        self._constants, self._first_vm = constants, put(batch.start.vm)
        tables, shape = constants.members(regulation), (batch.size, len(constants.plant_bus))
        if plants is None:
            scheduled = put(batch.plant_q)
            at_no_limit = xp.zeros(shape, np.int8), xp.zeros(shape)
            plant_q = own_rows(scheduled, batch.size)
            plants = PlantPowers(xp.empty(shape), scheduled, *at_no_limit, plant_q)
        self.plants = plants

        free = own_rows(put(batch.start.conditions.free), batch.size)
        is_released = free[:, tables.own, 1] & (plants.side[:, tables.plant] == 0)
        weight = xp.ascontiguousarray(put(regulation.weight) * ~is_released)
        free[:, tables.own, 1] |= weight > 0
        given = weight, put(regulation.set_point), LOWEST_OWN_VM, HIGHEST_OWN_VM
        self.members = MemberArrays(tables, *given, share=xp.zeros(weight.shape))
        self.batch = batch._replace(start=batch.start.with_free(free), plant_q=plants.plant_q)
        """In which the members are PQ buses."""

    def around_currents(self, iterate: Iterate, schedule: Schedule, goal: Array) -> list[Launch]:
        """What comes before each mismatch. `goal` is as in `hold_buses`."""
        jacobian, members, plants = iterate.jacobian, self.members, self.plants
        state, activity, size = jacobian.state, jacobian.activity, jacobian.size
        way, schedule = (goal, self._first_vm), schedule._replace(plant_q=plants.scheduled_q)
        n_member, n_group = len(members.tables.own), len(members.tables.first) - 1
        given = members, plants, schedule, activity.status, state, iterate.findings
        return [
            bind(hold_buses, (size, n_member), members, plants.side, *way, activity, state),
            jacobian.inject_current,
            bind(share_reactive_power, (size, n_group), *given),
        ]

    def report(self, extra_q: Array) -> None:
        """Count what the regulating members give as extra power, as at any other plant."""
        regulates = self.plants.side == 0
        extra_q += self.plants.held * regulates
        self._constants.device.xp.copyto(self.plants.held, 0.0, where=regulates)
