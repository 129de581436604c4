"""What is left at a bus when only some of its loads or shunts trip.

The solver takes each bus's total. In the case, the source says what each load adds to it. A
scenario may say so too. If it gives only the total, loads of one sign keep their shares of it.
Loads of opposite signs have no shares that could be trusted, so such a scenario is refused.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints, take_rows
from sable.errors import InputError
from sable.formats.pandapower.elements import Injections
from sable.grid.devices import PartKind
from sable.grid.network import Network
from sable.grid.terminals import parted
from sable.scenarios.contingencies import Contingency

_POWERS = ("pd", "qd")
_ROUNDING = 1e-9


class LoadTrip(NamedTuple):
    """Some of one bus's loads. Its arrays are (3, 2): the whole power, and the parts of it that
    vary with Vm and with Vm², each for P and Q."""

    bus: int
    listed: Ints
    """The rows of `bus_parts` that are loads at this bus."""
    tripped: Bools
    """Which of them go out."""
    kept: Floats
    """The share of the bus's total that stays."""
    lost: Floats
    """What is subtracted instead, where the loads cancel and so have no shares."""
    opposed: Bools
    """(2,): whether the loads differ in the sign of their P, and of their Q."""


def load_trips(net: Network, contingency: Contingency) -> list[LoadTrip]:
    parts, rows, trips = net.bus_parts, contingency.single_loads, []
    for bus in sorted({int(parts.bus[row]) for row in rows}):
        listed = np.flatnonzero((parts.bus == bus) & (parts.kind == PartKind.LOAD))
        tripped, terms = np.isin(listed, rows), _terms(net, listed)
        own, total = terms[tripped].sum(axis=0), terms.sum(axis=0)
        cancel = abs(total) <= _ROUNDING * abs(terms).sum(axis=0)
        kept = 1 - np.divide(own, total, out=np.zeros(own.shape), where=~cancel)
        opposed = np.asarray((terms[:, 0] > 0).any(axis=0) & (terms[:, 0] < 0).any(axis=0))
        trips.append(LoadTrip(bus, listed, tripped, kept, own * cancel, opposed))
    return trips


def _terms(net: Network, rows: Ints) -> Floats:
    """(n, 3, 2), as the arrays of a `LoadTrip`."""
    terms = net.bus_parts.terms[rows]
    terms[:, 0] = terms.sum(axis=1)
    return terms


def refuse_opposed_loads(net: Network, contingencies: Iterable[Contingency]) -> None:
    """For a caller whose scenarios may hold any totals."""
    for contingency in contingencies:
        for trip in load_trips(net, contingency):
            if trip.opposed.any():
                raise _unknown_load(net, contingency, trip.bus)


def _unknown_load(net: Network, contingency: Contingency, bus: int) -> InputError:
    return InputError(
        f"contingency {contingency.name!r} trips some of the loads at bus {net.bus_ids[bus]}, "
        "which have opposite signs, so a scenario's total for that bus does not tell what they "
        "draw; trip the bus's whole load, or model what generates there as a generator"
    )


class SingleTrips:
    """Makes the trips of single loads exact in each scenario of a study, or refuses them.

    Args:
        columns: The `Origin.columns` of the scenarios, which may give each load's own power.
        scaled: Whether the scenarios multiply all the loads at a bus by one factor.
    """

    def __init__(
        self,
        net: Network,
        contingencies: Sequence[Contingency],
        columns: Mapping[str, Floats] | None = None,
        scaled: bool = False,
    ) -> None:
        self._contingencies, self._scaled = contingencies, scaled
        self.series: dict[int, Floats] = {}
        """By its row, the (1|S, 3, 2) power of each load that matters, where scenarios give it."""
        for contingency in contingencies if columns and "load_p_mw" in columns else ():
            for trip in load_trips(net, contingency):
                self.series |= {k: _series(net, columns or {}, k) for k in trip.listed.tolist()}

    def mend(
        self, net: Network, given: Any, changed: Any, scenarios: Ints, chosen: Sequence[int]
    ) -> None:
        """`changed` holds the `given` scenarios under one `chosen` contingency after the other."""
        for place, number in enumerate(chosen):
            contingency = self._contingencies[number]
            _check_shunts(net, contingency, given)
            _check_busbars(net, contingency, given)
            for trip in load_trips(net, contingency):
                known = np.zeros((len(scenarios), 2), bool)
                if self.series:
                    size = len(chosen) * len(scenarios)
                    rows = place * len(scenarios) + np.arange(len(scenarios))
                    known = self._put_own(net, trip, given, scenarios, changed, rows, size)
                for part in np.flatnonzero(trip.opposed).tolist():
                    if not (known[:, part] | self._has_shares(net, trip, given, part)).all():
                        raise _unknown_load(net, contingency, trip.bus)

    def _put_own(
        self,
        net: Network,
        trip: LoadTrip,
        given: Any,
        scenarios: Ints,
        changed: Any,
        rows: Ints,
        size: int,
    ) -> Bools:
        """Leave the bus its other loads' own power, where all of them add up to its total."""
        series = [take_rows(self.series[k], scenarios) for k in trip.listed.tolist()]
        terms = np.stack([np.broadcast_to(each, (len(rows), 3, 2)) for each in series])
        left, known = terms[~trip.tripped].sum(axis=0), np.zeros((len(rows), 2), bool)
        for name in changed.keys() & {*_POWERS, "zip_load"}:
            if len(changed[name]) != size:
                changed[name] = np.repeat(changed[name], size, axis=0)
        for part, name in enumerate(_POWERS):
            total, powers = _given(net, given, name)[:, trip.bus], terms[:, :, 0, part]
            fits = abs(powers.sum(axis=0) - total) <= _ROUNDING * abs(powers).sum(axis=0)
            changed[name][rows[fits], trip.bus] = left[fits, 0, part]
            if "zip_load" in changed:
                changed["zip_load"][rows[fits], trip.bus, :, part] = left[fits, 1:, part]
            known[:, part] = fits
        return known

    def _has_shares(self, net: Network, trip: LoadTrip, given: Any, part: int) -> Bools:
        """(1|B,): whether the loads at the bus are the source's, or all one multiple of those."""
        name = _POWERS[part]
        values, case = _given(net, given, name), getattr(net, name)
        powers = _terms(net, trip.listed)[:, 0, part]
        rounding = _ROUNDING * abs(powers).sum()
        as_in_source = abs(values[:, trip.bus] - powers.sum()) <= rounding
        if abs(case[trip.bus] - powers.sum()) > rounding or abs(powers.sum()) <= rounding:
            # An edited total has no shares. Loads that cancel keep their total at any scale.
            is_case = np.isclose(values, case, rtol=_ROUNDING, atol=0).all(axis=1)
            return np.asarray(as_in_source & (is_case | (abs(powers.sum()) > rounding)))
        factor = values[:, trip.bus, None] / case[trip.bus]
        alike = np.isclose(values, factor * case, rtol=_ROUNDING, atol=0).all(axis=1)
        is_scaled = self._scaled | (alike & (np.count_nonzero(case) > 1))
        return np.asarray(as_in_source | is_scaled | np.isnan(factor[:, 0]))


def _given(net: Network, given: Mapping[str, Floats], name: str) -> Floats:
    return given[name] if name in given else getattr(net, name)[None]


def _series(net: Network, columns: Mapping[str, Floats], row: int) -> Floats:
    """The columns are those of the source's table of loads, whose rows lead `bus_parts`."""
    p_mw, q_mvar = columns["load_p_mw"], columns["load_q_mvar"]
    if row >= p_mw.shape[1]:
        return _terms(net, np.array([row]))
    power = np.stack(np.broadcast_arrays(p_mw[:, row], q_mvar[:, row]), axis=1)
    shares, table = np.array([[1.0, 1.0], [0, 0], [0, 0]]), net.elements.get("load")
    if not isinstance(table, Injections):
        return np.asarray(power[:, None] * shares / net.base_mva)
    if table.zip_share is not None:
        shares[1:] = table.zip_share[row]
    return np.where(table.scale[row] != 0, power[:, None] * shares * table.scale[row], 0)


def _check_busbars(net: Network, contingency: Contingency, given: Mapping[str, Floats]) -> None:
    """A trip lowers a bus's total, which the terminals would then divide by their old shares."""
    if "busbar" not in given:
        return
    loads = [trip.bus for trip in load_trips(net, contingency) if not trip.tripped.all()]
    total = net.buses.shunt
    shunts = [bus for bus, y in contingency.shunts if y and not np.isclose(y, total[bus], atol=0)]
    for kind, buses in (("load", loads), ("shunt", shunts)):
        for bus in np.intersect1d(buses, parted(net.terminals, given["busbar"], kind))[:1]:
            raise InputError(
                f"contingency {contingency.name!r} trips some of the {kind}s at bus "
                f"{net.bus_ids[int(bus)]}, which a scenario puts on different busbars; "
                "trip them all, or keep them on one busbar"
            )


def _check_shunts(net: Network, contingency: Contingency, given: Mapping[str, Floats]) -> None:
    """A scenario that resizes a bus's shunts does not say which of them it means."""
    for bus, admittance in contingency.shunts:
        if not admittance or np.isclose(admittance, net.buses.shunt[bus], atol=0):
            continue
        for name in ("gs", "bs"):
            case = getattr(net, name)[bus]
            if (abs(_given(net, given, name)[:, bus] - case) > _ROUNDING * abs(case)).any():
                raise InputError(
                    f"contingency {contingency.name!r} trips some of the shunts at bus "
                    f"{net.bus_ids[bus]}, but a scenario sets only their total {name}, which "
                    "does not tell how large each is; trip them all"
                )
