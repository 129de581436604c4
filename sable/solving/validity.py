"""Inputs that have the right shape but cannot be meant. The backends find most of them."""

import numpy as np

from sable import physics
from sable.arrays import Array, Bools, namespace, take_rows, to_host
from sable.errors import InputError, SableWarning, some_of, warn
from sable.grid.network import Network
from sable.grid.plants import Roles
from sable.solving.inputs import INPUTS, Inputs
from sable.solving.tables import Tables

# A little above 1, so that a central difference can be taken at a closed branch.
_MOST_CLOSED = 1.01

_WHOLE_TURN, _WIDEST_SHIFT = 2 * np.pi, np.pi / 2


def invalid_rows(given: Inputs, roles: Roles) -> Array | None:
    """(1|B,) beside the inputs: the scenarios with a fault that a backend would not see."""
    valid = None
    for name in given.keys() & {"pg", "qg", "vg", "closed"}:
        fits = _fits(name, given[name], roles).all(axis=1)
        valid = fits if valid is None else valid & fits
    return None if valid is None else ~valid


def why_invalid(net: Network, inputs: Inputs, roles: Roles, row: int) -> str:
    """The first fault of one scenario, or "" if none is found."""
    rows = np.array([row])
    own = {name: to_host(take_rows(values, rows)) for name, values in inputs.items()}
    roles = Roles(*(to_host(take_rows(table, rows)) for table in roles))
    for name, values in own.items():
        for place in np.argwhere(~_fits(name, values, roles)[0])[:1]:
            item = f"{INPUTS[name].item} row {place[0]}"
            return f"{name} is {values[0][tuple(place)]:g} in {item}"
    short = physics.is_short(own.get("r", net.r), own.get("x", net.x))
    for branch in np.flatnonzero(short & (own.get("closed", net.branches.on) > 0))[:1]:
        return f"branch row {branch} is closed, but its r and x are zero"
    return ""


def _fits(name: str, values: Array, roles: Roles) -> Array:
    finite = namespace(values).isfinite(values)
    if name == "vg":
        return finite & ((values > 0) | (roles.sets_voltage == 0))
    if name == "closed":
        return (values >= 0) & (values <= _MOST_CLOSED)
    return finite & (values > 0) if name in ("tap", "tap_to") else finite


def check_branches(net: Network, tables: Tables, given: Inputs) -> None:
    """Refuse or warn of what would be wrong for the whole call."""
    circuit = tables.flows.circuit
    if "shift" in given:
        shift = given["shift"]
        if (far := abs(shift - circuit.case.shift) > _WIDEST_SHIFT).any():
            _complain_of_degrees(to_host(shift), to_host(far))
    if "closed" in given and tables.stored is not None:
        vain = to_host((given["closed"] > 0).any(axis=0) & (circuit.closable == 0))
        if len(rows := np.flatnonzero(vain)):
            message = f"closed cannot close branch row {some_of(rows)}, at an isolated bus"
            warn(message, SableWarning)


def refuse_degrees(net: Network, shift: Array, first: int) -> None:
    """What `check_branches` would refuse, for a study's scenarios from number `first` on."""
    if (far := (abs(shift) > _WHOLE_TURN) & (abs(shift - net.shift) > _WIDEST_SHIFT)).any():
        _complain_of_degrees(shift, far, first)


def _complain_of_degrees(shift: Array, far: Bools, first: int = 0) -> None:
    sizes = np.where(far & np.isfinite(shift), abs(shift), -1)
    if sizes.max() < 0:
        return
    scenario, branch = np.unravel_index(sizes.argmax(), sizes.shape)
    message = (
        f"shift is {shift[scenario, branch]:g} for branch row {branch} "
        f"in scenario {first + scenario}, which looks like degrees; "
        "Sable takes radians, so use np.radians"
    )
    if sizes.max() > _WHOLE_TURN:
        raise InputError(message)
    warn(message, SableWarning)
