"""An SVC or a STATCOM at its limit, where its reactive power varies with its voltage.

`Setup.limit_q` holds the limit at 1 per unit. The rest enters as a voltage-dependent load.
These formulas serve arrays and tensors alike.
"""

from typing import TYPE_CHECKING

import numpy as np

from sable.arrays import Array, Bools, Floats
from sable.grid.plants import Roles
from sable.grid.tables import GeneratorKind, Generators
from sable.libraries import library

if TYPE_CHECKING:
    from sable.solving.tables import Tables

_BY_POWER_OF_VM = (GeneratorKind.STATCOM, GeneratorKind.SVC)


def is_compensator(gens: Generators) -> Bools:
    return np.isin(gens.kind, _BY_POWER_OF_VM)


def varying_limits(gens: Generators) -> Floats | None:
    """(2, 2, n_gen): the parts that vary with (Vm, Vm²) of the (lower, upper) limits, if any."""
    if not (is_compensator(gens) & gens.on & gens.regulates).any():
        return None
    limits = np.nan_to_num(gens.enforced_q, posinf=0, neginf=0)
    return np.array([limits * (gens.kind == kind) for kind in _BY_POWER_OF_VM])


def varying_output(tables: "Tables", roles: Roles, limited: Array | None) -> list[Array] | None:
    """The parts of the limited plants' reactive power that vary with Vm and Vm², (B, n_plant)."""
    if tables.varying_limits is None or limited is None:
        return None
    low, high = limited < 0, limited > 0
    return [
        tables.plants.total(roles.regulating * part[0]) * low
        + tables.plants.total(roles.regulating * part[1]) * high
        for part in (tables.varying_limits[0], tables.varying_limits[1])
    ]


def with_varying_output(
    zip_load: Array | None, tables: "Tables", roles: Roles, limited: Array | None
) -> Array | None:
    """The `zip_load` that the Jacobian sees."""
    if (parts := varying_output(tables, roles, limited)) is None:
        return zip_load
    xp = library(parts[0])
    q = xp.stack([tables.at_plants.add(-part) for part in parts], -1)
    load = xp.stack([0 * q, q], -1)
    return load if zip_load is None else zip_load + load
