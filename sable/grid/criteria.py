"""What counts as solved, and what as a violation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sable.arguments import real_number
from sable.arrays import Array, Bools, Floats, device_of, namespace, shared_beside
from sable.errors import InputError, some_of
from sable.grid.network import Network

DEFAULT_TOL = 1e-8

# A set point that lies exactly on its limit must not count, however it is rounded.
MARGIN = 1e-6
_SURELY_PERCENT = 10
_SURELY_NOT_PER_UNIT = 2
_SURELY_NO_CHANGE = 0.5
_KV_ROUNDING = 1e-6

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
    if (has_low & has_high)[judged_buses(net)].all():
        return None
    return BusBands(np.where(has_low, low, USUAL_BAND[0]), np.where(has_high, high, USUAL_BAND[1]))


class Monitoring(NamedTuple):
    """The part of a grid whose voltages and loadings are judged."""

    buses: Bools
    branches: Bools
    """Those with an end at one of the buses, so that ties to the rest of the grid count too."""
    areas: tuple[int, ...] | None = None
    kv: tuple[float, float] | None = None
    text: str = ""
    """Such as "area 2, from 100 to 230 kV". It is empty if nothing was left out on purpose."""

    @classmethod
    def of_all(cls, net: Network) -> "Monitoring":
        return cls(judged_buses(net), np.ones(net.n_branch, bool))

    @classmethod
    def of_buses(cls, net: Network, buses: Bools, *asked: Any) -> "Monitoring":
        branches, buses = net.branches, buses & (net.bus_ids >= 0)
        touched = buses[branches.from_bus] | buses[branches.to_bus]
        # The windings of a three-winding transformer are monitored together.
        touched |= (branches.group >= 0) & np.isin(branches.group, branches.group[touched])
        return cls(buses & judged_buses(net), touched, *asked)


def monitoring_of(net: Network, areas: Sequence[int | str] | None, kv: Any) -> Monitoring:
    """The buses that are in one of these areas and within this range of nominal voltages."""
    if areas is None and kv is None:
        return Monitoring.of_all(net)
    numbers, phrases = None, []
    if areas is not None:
        numbers = area_numbers(net, areas)
        listed = ", ".join(_area_title(net, number) for number in numbers)
        phrases.append(f"area{'s' if len(numbers) > 1 else ''} {listed}")
    if kv is not None:
        kv = _kv_range(net, kv)
        phrases.append(f"from {kv[0]:g} to {kv[1]:g} kV")
    text = ", ".join(phrases)
    monitoring = Monitoring.of_buses(net, buses_in(net, numbers, kv), numbers, kv, text)
    if not monitoring.buses.any():
        levels = np.unique(net.buses.base_kv[buses_in(net, numbers, None) & watched_buses(net)])
        has = f"; its levels are {some_of([f'{k:g}' for k in levels], 10)} kV" if kv else ""
        raise InputError(f"{net.name} has no bus in service to monitor ({text}){has}")
    return monitoring


def buses_in(net: Network, areas: Sequence[int] | None, kv: tuple[float, float] | None) -> Bools:
    low, high = kv or (-np.inf, np.inf)
    level = net.buses.base_kv
    chosen = (level >= low - _KV_ROUNDING) & (level <= high + _KV_ROUNDING)
    return np.asarray(chosen if areas is None else chosen & np.isin(net.buses.area, areas))


def area_numbers(net: Network, areas: Sequence[int | str]) -> tuple[int, ...]:
    """Those of areas that are given by number or by name."""
    known = np.unique(net.buses.area[net.bus_ids >= 0]).tolist()
    if known == [0] and not net.area_names:
        raise InputError(f"{net.name} does not say which area its buses are in")
    numbers = set()
    for area in areas:
        text = str(area).strip().upper()
        found = [k for k in known if text and net.area_names.get(k, "").strip().upper() == text]
        # Where a source has only names, they may be digits, and Sable's own numbers come second.
        if not found or net.source_format == "psse":
            found = [k for k in known if str(k) == text] or found
        if not found:
            titles = some_of([_area_title(net, number) for number in known], 10)
            raise InputError(f"{net.name} has no area {area!r}, only {titles}")
        numbers.update(found)
    return tuple(sorted(numbers))


def _area_title(net: Network, number: int) -> str:
    name = net.area_names.get(number, "").strip()
    return f'{number} "{name}"' if name and name != str(number) else str(number)


def _kv_range(net: Network, kv: Any) -> tuple[float, float]:
    if not isinstance(kv, tuple | list | np.ndarray) or len(kv) != 2:
        raise InputError(f"monitor_kv must be a pair such as (100, 400), not {kv!r}")
    low = real_number("the lower of monitor_kv", kv[0], least=0)
    high = np.inf if kv[1] == np.inf else real_number("the upper of monitor_kv", kv[1], least=low)
    unknown = net.bus_ids[watched_buses(net) & ~(net.buses.base_kv > 0)]
    if len(unknown) and low > 0:
        raise InputError(
            f"{net.name} gives no nominal voltage for bus {some_of(unknown)}, so monitor_kv "
            "cannot choose by it"
        )
    return low, high


class Criteria(NamedTuple):
    watched: Bools
    """(n_bus,): neither auxiliary nor isolated."""
    vm_min: Floats
    """(n_bus,), infinite where there is no limit or the bus is not monitored."""
    vm_max: Floats
    loading: float
    """The study's `max_loading`."""
    loading_limit: Floats
    """(n_branch,): that times what the source allows each branch; infinite if not monitored."""
    monitoring: Monitoring
    vm_change: Floats
    """(n_bus,): how far a contingency may move the voltage; infinite where there is no limit."""

    @property
    def vm_band(self) -> Band:
        """A voltage outside this is a violation."""
        return self.vm_min - MARGIN, self.vm_max + MARGIN

    def of_watched(self, vm: Array) -> Array:
        """(B, n_bus) voltages with NaN at the buses that reports leave out."""
        return _only(self.monitoring.buses, vm)

    def of_monitored(self, loading: Array) -> Array:
        """Likewise for (B, n_branch) loadings."""
        return _only(self.monitoring.branches, loading)

    @property
    def loading_band(self) -> Band:
        return np.full(len(self.loading_limit), -np.inf), self.loading_limit + MARGIN

    @property
    def has_own_loading_limits(self) -> bool:
        return bool((self.loading_limit[self.monitoring.branches] != self.loading).any())

    @property
    def bounds_voltage(self) -> bool:
        return bool(np.isfinite(self.vm_min).any() or np.isfinite(self.vm_max).any())


def _only(chosen: Bools, values: Array) -> Array:
    if chosen.all():
        return values
    with device_of(values):
        return namespace(values).where(shared_beside(values, chosen), values, np.nan)


def working_tolerance(net: Network, tol: float) -> float:
    """`tol`, lowered to the grid's resolution unless the user asked for less than the default."""
    return tol if tol > DEFAULT_TOL else min(tol, net.resolution)


def watched_buses(net: Network) -> Bools:
    """(n_bus,): the buses that the user knows, and that are in service."""
    return np.asarray((net.bus_ids >= 0) & net.buses.in_service)


def judged_buses(net: Network) -> Bools:
    """(n_bus,): those, and the second busbars, which a scenario may put in service."""
    return np.asarray(watched_buses(net) | (net.buses.busbar_of >= 0))


def criteria_of(
    net: Network,
    vm_limits: Any,
    max_loading: Any,
    name: str = "vm_limits",
    *,
    monitoring: Monitoring | None = None,
    vm_change: float | None = None,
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
    if vm_change is not None and vm_change >= _SURELY_NO_CHANGE:
        raise InputError(f"vm_change is per unit, so for {vm_change:g} % give {vm_change / 100:g}")
    monitoring = monitoring or Monitoring.of_all(net)
    return Criteria(
        judged_buses(net),
        np.where(monitoring.buses & (low > 0), low, -np.inf),
        np.where(monitoring.buses & (high > 0), high, np.inf),
        loading,
        np.where(monitoring.branches, loading * net.max_loading, np.inf),
        monitoring,
        np.where(monitoring.buses, np.inf if vm_change is None else vm_change, np.inf),
    )
