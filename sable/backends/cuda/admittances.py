"""The Ybus values that a batch's kernels read: the case's, or each scenario's own."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Array
from sable.backends.cuda.constants import Constants
from sable.backends.seam import Conditions
from sable.branches import Parameters
from sable.kernels import bind
from sable.kernels.assembly import assemble_admittance, find_rounding_floor

_NO_OUTAGE = np.full((1, 1), -1)


class Admittances(NamedTuple):
    values: Array
    """(1|B, nnz, 2)"""
    floor: Array
    """(1|B, n_bus), as `Grid.rounding_floor`."""


def admittances(constants: Constants, conditions: Conditions) -> Admittances:
    given = conditions.parameters or Parameters()
    varied = [values for values in given if values is not None]
    outage = conditions.outage
    if outage is None or not outage.size:
        if not varied:
            return Admittances(constants.admittance, constants.floor)
        outage = _NO_OUTAGE
    xp, put, (stamping, case) = constants.device.xp, constants.put, constants.circuit
    pairs = zip(given, case, strict=True)
    parameters = Parameters(*(default if own is None else put(own) for own, default in pairs))
    rows = max(map(len, [outage, *varied]))  # a change that all share is assembled once
    found = Admittances(xp.empty((rows, constants.nnz, 2)), xp.empty((rows, constants.n_bus)))
    changes = stamping, parameters, bool(varied), put(outage.astype(np.int32))
    bind(assemble_admittance, (rows, constants.nnz), constants.topology, *changes, found.values)()
    bind(find_rounding_floor, (rows, constants.n_bus), constants.topology, *found)()
    return found
