"""What counts as solved, and what as a violation."""

from typing import Any, NamedTuple

import numpy as np

from sable.arguments import real_number
from sable.arrays import Bools, Floats
from sable.errors import InputError
from sable.grid.network import Network
from sable.grid.tables import BusKind

DEFAULT_TOL = 1e-8

# A set point that lies exactly on its limit must not count, however it is rounded.
MARGIN = 1e-6
_SURELY_PERCENT = 10
_SURELY_NOT_PER_UNIT = 2

Band = tuple[Floats, Floats]
"""The (n,) lowest and highest values allowed."""


USUAL_BAND = 0.9, 1.1
"""For a study that needs voltage limits where the grid gives none."""


class BusBands(NamedTuple):
    """A value of `vm_limits` with a limit for each bus."""

    low: Floats
    high: Floats


def has_voltage_limits(net: Network) -> tuple[Bools, Bools]:
    """(n_bus,): a lower one, and an upper one. pandapower writes 0 and 2 for a bus without."""
    low, high = net.buses.vm_min, net.buses.vm_max
    return low > 0, (high > 0) & (high < _SURELY_NOT_PER_UNIT)


def with_usual_band(net: Network) -> BusBands | None:
    """The grid's voltage limits, with `USUAL_BAND` where one is missing; None if none is."""
    low, high = net.buses.vm_min, net.buses.vm_max
    has_low, has_high = has_voltage_limits(net)
    if (has_low & has_high)[watched_buses(net)].all():
        return None
    return BusBands(np.where(has_low, low, USUAL_BAND[0]), np.where(has_high, high, USUAL_BAND[1]))


class Criteria(NamedTuple):
    watched: Bools
    """(n_bus,): neither auxiliary nor isolated."""
    vm_min: Floats
    """(n_bus,), infinite where there is no limit or the bus is not watched."""
    vm_max: Floats
    loading: float
    """The study's `max_loading`."""
    loading_limit: Floats
    """(n_branch,): that times what the source allows each branch."""

    @property
    def vm_band(self) -> Band:
        """A voltage outside this is a violation."""
        return self.vm_min - MARGIN, self.vm_max + MARGIN

    def of_watched(self, vm: Floats) -> Floats:
        """(B, n_bus) voltages with NaN at the buses that reports leave out."""
        return vm if self.watched.all() else np.where(self.watched, vm, np.nan)

    @property
    def loading_band(self) -> Band:
        return np.full(len(self.loading_limit), -np.inf), self.loading_limit + MARGIN

    @property
    def has_own_loading_limits(self) -> bool:
        return bool((self.loading_limit != self.loading).any())

    @property
    def bounds_voltage(self) -> bool:
        return bool(np.isfinite(self.vm_min).any() or np.isfinite(self.vm_max).any())


def working_tolerance(net: Network, tol: float) -> float:
    """`tol`, lowered to the grid's resolution unless the user asked for less than the default."""
    return tol if tol > DEFAULT_TOL else min(tol, net.resolution)


def watched_buses(net: Network) -> Bools:
    """(n_bus,): the buses that the user knows, and that are in service."""
    return np.asarray((net.bus_ids >= 0) & (net.buses.kind != BusKind.ISOLATED))


def criteria_of(
    net: Network, vm_limits: Any, max_loading: Any, name: str = "vm_limits"
) -> Criteria:
    """The case's own voltage limits, unless `vm_limits` gives one pair for all buses."""
    low: Any = net.buses.vm_min
    high: Any = net.buses.vm_max
    if isinstance(vm_limits, BusBands):
        low, high = vm_limits
    elif vm_limits is not None:
        if not isinstance(vm_limits, tuple | list | np.ndarray) or len(vm_limits) != 2:
            raise InputError(f"{name} must be a pair such as (0.95, 1.05), not {vm_limits!r}")
        low = real_number(f"the lower of {name}", vm_limits[0], least=0)
        high = real_number(f"the upper of {name}", vm_limits[1], least=low)
        if low >= _SURELY_NOT_PER_UNIT:
            raise InputError(
                f"{name} are per unit, such as 0.95 and 1.05, not {low:g} and {high:g}"
            )
    loading = real_number("max_loading", max_loading, least=0)
    if loading >= _SURELY_PERCENT:
        raise InputError(
            f"max_loading is a multiple of the rating, so for {loading:g} % give {loading / 100:g}"
        )
    watched = watched_buses(net)
    return Criteria(
        watched,
        np.where(watched & (low > 0), low, -np.inf),
        np.where(watched & (high > 0), high, np.inf),
        loading,
        loading * net.max_loading,
    )
