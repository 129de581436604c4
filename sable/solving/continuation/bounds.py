"""The limits at which a continuation stops before its nose, and the room that is left to each."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints, take_rows
from sable.grid.criteria import MARGIN
from sable.solving.model import OperatingPoint

NO_LIMIT, NOSE, REACTIVE, VOLTAGE, LOADING, INPUT, ACTIVE = LIMITS = (
    "none",
    "nose",
    "reactive limit",
    "voltage",
    "loading",
    "input",
    "active limit",
)

# A bound counts as reached when this little room is left.
REACHED = 1e-8


class Bounds(NamedTuple):
    """Each bound keeps sign·quantity at or below a level. A quantity is a Vm, a loading or λ."""

    limit: np.ndarray
    """(n_bounds,): VOLTAGE, LOADING, or NO_LIMIT for a chosen end."""
    element: Ints
    """(n_bounds,): the bus's column or the branch's row; -1 for a chosen end."""
    sign: Floats
    level: Floats
    """(1|B, n_bounds)"""

    @property
    def outputs(self) -> list[str]:
        """The fields that the quantities come from."""
        return ["vm", "loading"] if LOADING in self.limit else ["vm"]

    def take(self, rows: Ints) -> "Bounds":
        return self._replace(level=take_rows(self.level, rows))

    def signed(self, fields: dict[str, Floats], value: Floats) -> Floats:
        """(B, n_bounds): sign·quantity, or its slope if given the slopes of `outputs` and of λ."""
        found = np.empty((len(value), len(self.limit)))
        found[:, self.limit == NO_LIMIT] = value[:, None]
        for name, limit in zip(self.outputs, (VOLTAGE, LOADING), strict=False):
            chosen = self.limit == limit
            found[:, chosen] = fields[name][:, self.element[chosen]]
        return found * self.sign

    def room(self, point: OperatingPoint, value: Floats) -> Floats:
        """(B, n_bounds): negative beyond a bound, and infinite at a bus without supply."""
        fields = {"vm": point.solution.vm}
        if "loading" in self.outputs:
            fields["loading"] = point.loading_and_losses()[0]
        room = self.level - self.signed(fields, value)
        at_buses = np.flatnonzero(self.limit == VOLTAGE)
        supplied = point.setup.topology.energised[:, self.element[at_buses]]
        room[:, at_buses] = np.where(supplied, room[:, at_buses], np.inf)
        return np.asarray(room)

    def broken(self, room: Floats) -> Bools:
        """As the studies judge it, so that a set point exactly on its limit breaks nothing."""
        return np.asarray(room < -MARGIN)

    def without(self, dropped: Bools) -> "Bounds":
        return self._replace(level=np.where(dropped, np.inf, self.level))


def bounds_of(
    vm_min: Floats | None, vm_max: Floats | None, loading: Floats | None, until: Floats | None
) -> Bounds:
    """From each bus's and branch's limit, infinite where it has none, and each scenario's end."""
    limit, element, sign, level = [], [], [], []
    for name, side, limits in ((VOLTAGE, -1, vm_min), (VOLTAGE, 1, vm_max), (LOADING, 1, loading)):
        if limits is not None:
            chosen = np.flatnonzero(np.isfinite(limits))
            limit += [name] * len(chosen)
            sign += [side] * len(chosen)
            element += chosen.tolist()
            level += (side * limits[chosen]).tolist()
    levels = np.array(level, float)[None]
    if until is not None:
        limit, element, sign = [*limit, NO_LIMIT], [*element, -1], [*sign, 1]
        levels = np.column_stack([levels.repeat(len(until), axis=0), until])
    return Bounds(np.array(limit, str), np.array(element, int), np.array(sign, float), levels)
