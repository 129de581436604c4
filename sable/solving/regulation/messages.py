"""What to tell the user about set points that are out of reach."""

import numpy as np

from sable.arrays import to_host
from sable.errors import CaseWarning, some_of, warn
from sable.solving.controls.ranges import only_compensators
from sable.solving.point import OperatingPoint
from sable.status import Status

_MISSED_SET_POINT = 1e-5


def regulation_hint(point: OperatingPoint) -> str:
    """A further line if remote regulation has failed, which names the bus that is furthest off."""
    engine, rows = point.engine, np.flatnonzero(point.solution.status == Status.UNSETTLED)[:1]
    if not (engine.members and point.setup.groups and len(rows)):
        return ""
    members, first = engine.members, point.take(rows)
    assert first.setup.groups
    bus, vm = first.setup.groups.bus[0], to_host(first.solution.vm)[0]
    set_point = to_host(engine.schedule(first.setup)[2])[0, members.plant]
    leads = members.equations(first.setup.groups, first.setup.limited).leads[0]
    error = abs(vm[bus] - set_point) * leads
    if not error[worst := error.argmax()] > _MISSED_SET_POINT:
        return ""
    plant, held = engine.net.bus_ids[[members.bus[worst], bus[worst]]]
    return (
        f"\n  in scenario {rows[0]} the plant at bus {plant} cannot bring bus {held} "
        f"to its set point of {set_point[worst]:.4g} pu"
    )


def warn_of_stuck_plants(point: OperatingPoint) -> None:
    """Without `q_limits`, nobody expects a plant at its limit."""
    engine, limited = point.engine, point.setup.limited
    stuck = (limited != 0) & ~only_compensators(engine, point.setup) & point.converged[:, None]
    if stuck.any():
        buses = engine.net.bus_ids[engine.plants.bus[stuck.any(axis=0)]]
        warn(
            f"no reactive power brings the plant at bus {some_of(buses)} to its remote set point "
            f"in scenario {some_of(np.flatnonzero(stuck.any(axis=1)))}, so it is held at its limit",
            CaseWarning,
        )
