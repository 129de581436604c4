"""The power of DC lines: one schedule for both ends, and none for a line that has lost an end.

`emulation` and `commutation` add what depends on the voltages.
"""

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sable.arrays import Array, Ints
from sable.grid.attachment import Attachment, attached
from sable.grid.dc_lines import Ends, dc_terminals_of, ends_of
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.libraries import library
from sable.solving.control import StandingControl
from sable.solving.model import Model, Setup
from sable.solving.options import Options
from sable.solving.view import Slope, View

_NAME = "dc_schedules"


class Converters(NamedTuple):
    """Some terminals."""

    rows: Attachment
    """To the generator rows."""
    buses: Attachment

    def replaced(self, values: Array, own: Array, where: Array = True) -> Array:
        """(1|B, n_gen) values, with these in the converters' rows."""
        return values + self.rows.add((own - self.rows.take(values)) * where)

    def reactive_slopes(self, by_power: Array) -> list[Slope]:
        """The slopes of pg, for converters whose qg follows it at this rate."""
        return [
            Slope("q", by_power, reads=self.rows, writes=self.buses),
            Slope("qg", by_power, reads=self.rows, writes=self.rows),
        ]


def converters_at(net: Network, rows: Ints) -> Converters:
    return Converters(attached(rows, net.n_gen), attached(net.gens.bus[rows], net.n_bus))


class _Substitution(NamedTuple):
    """Like an `Attachment`, for a change of an input in which some rows give way to others."""

    rows: Attachment
    where: Array
    sources: Attachment
    weight: Array
    then: Any
    """What the slope read through before."""

    def take(self, change: Array) -> Array:
        own = self.weight * self.sources.take(change) - self.rows.take(change)
        change = change + self.rows.add(own * self.where)
        return change if self.then is None else self.then.take(change)

    def add(self, gradient: Array) -> Array:
        gradient = gradient if self.then is None else self.then.add(gradient)
        moved = self.rows.take(gradient) * self.where
        return gradient - self.rows.add(moved) + self.sources.add(self.weight * moved)


def ignoring(slopes: list[Slope], rows: Attachment, where: Array = True) -> list[Slope]:
    """The slopes of an input whose values in these generator rows have no effect."""
    return [s._replace(reads=_Substitution(rows, where, rows, 0.0, s.reads)) for s in slopes]


class ScheduleTables(NamedTuple):
    ends: Ends
    terminals: Converters
    standby: Array
    """(n_terminal,): the power of each while its line is blocked."""
    with_power_factor: Converters
    q_per_p: Array
    """(2, n): theirs, as in `DcLines`."""


class Blocking(NamedTuple):
    blocked: Array
    """(1|B, n_terminal)"""


def _given_power(view: View, pg: Array) -> Array:
    """A NaN fails its scenario, but here it would also spoil that scenario's zero gradient."""
    xp = library(pg)
    return xp.where(xp.isfinite(pg), pg, view.tables.case["pg"])


def _power(view: View, state: Blocking, pg: Array) -> Array:
    tables = view.tables.controls[_NAME]
    pg = tables.ends.agreeing(_given_power(view, pg))
    return tables.terminals.replaced(pg, tables.standby, state.blocked)


def _schedule_slopes(view: View, state: Blocking, slopes: list[Slope]) -> list[Slope]:
    tables, pg = view.tables.controls[_NAME], _given_power(view, view.inputs["pg"])
    ends = tables.ends
    following = ends.own, ends.follows(pg), ends.other, ends.following(pg)[1]
    slopes = [*slopes, *tables.with_power_factor.reactive_slopes(_power_factors(view)[1])]
    slopes = ignoring(slopes, tables.terminals.rows, state.blocked)
    return [each._replace(reads=_Substitution(*following, each.reads)) for each in slopes]


def _power_factors(view: View) -> tuple[Array, Array]:
    """The power of the converters that have a power factor, and qg / pg at that power."""
    tables = view.tables.controls[_NAME]
    rows = tables.with_power_factor.rows
    power = rows.take(view.changed("pg", view.inputs["pg"]))
    ratio = library(power).where(power < 0, tables.q_per_p[0], tables.q_per_p[1])
    return power, ratio * rows.take(view.roles.running)


def _reactive_power(view: View, state: Blocking, qg: Array) -> Array:
    converters = view.tables.controls[_NAME].with_power_factor
    if not len(converters.rows.bus):
        return qg
    power, ratio = _power_factors(view)
    return converters.replaced(qg, ratio * power)


def _reactive_slopes(view: View, state: Blocking, slopes: list[Slope]) -> list[Slope]:
    return ignoring(slopes, view.tables.controls[_NAME].with_power_factor.rows)


class DcSchedules(StandingControl[Blocking]):
    """One end of a line follows the other, and a converter's Q follows at its power factor."""

    name = _NAME
    state_type = Blocking
    changes: ClassVar = {"pg": _power, "qg": _reactive_power}
    slopes: ClassVar = {"schedule": _schedule_slopes, "qg": _reactive_slopes}

    def __init__(self, net: Network) -> None:
        self._terminals, lines = dc_terminals_of(net), net.dc_lines
        has_factor = np.isfinite(lines.q_per_p).all(axis=2) & ~net.gens.regulates[lines.gens]
        self.tables = ScheduleTables(
            ends=ends_of(net),
            terminals=converters_at(net, self._terminals.row),
            standby=0 - np.nan_to_num(self._terminals.standby),
            with_power_factor=converters_at(net, lines.gens[has_factor]),
            q_per_p=lines.q_per_p[has_factor].T.copy(),
        )

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        return cls(net) if net.gens.on[net.dc_lines.gens].any() else None

    def start(self, model: Model, setup: Setup) -> Blocking:
        blocked = self._terminals.blocked(setup.topology.running)
        return Blocking(model.shared_beside(setup.like, blocked))
