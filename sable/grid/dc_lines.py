"""What makes the terminals of a DC line one element: they stop together, and their powers agree.

The formulas for power serve NumPy arrays, CuPy arrays and tensors alike.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints
from sable.errors import some_of
from sable.grid.attachment import Attachment, attached
from sable.grid.connectivity import components, islands, leading_buses
from sable.grid.equipment import AnyGrid, Equipment
from sable.grid.tables import BusKind, GeneratorKind, Generators
from sable.grid.unmodelled import leave_out
from sable.libraries import library

# A power this near to the case's is that power, as a file or single precision rounds it.
_ROUNDING = 1e-4

# It keeps a square root and its slope finite for a power that no line could carry.
LEAST_RADICAND = 1e-12


class DcTerminals(NamedTuple):
    """The generator rows that stop together, on the host."""

    row: Ints
    line: Ints
    """A number that the terminals of one line share."""
    standby: Floats
    """As in `DcLines`."""

    def of_lines_with(self, marked: Bools) -> Bools:
        """(B, n_terminal): the terminals of each line that has a `marked` one."""
        lines = np.zeros(marked.shape, bool)
        scenario, terminal = np.nonzero(marked)
        lines[scenario, self.line[terminal]] = True
        return lines[:, self.line]

    def blocked(self, running: Bools) -> Bools:
        """(B, n_terminal): those whose line carries nothing, if these (B, n_gen) rows run."""
        return self.of_lines_with(~running[:, self.row])


def dc_terminals_of(net: Equipment) -> DcTerminals:
    lines, group = net.dc_lines, net.gens.group
    grouped = np.flatnonzero(group >= 0)
    row = np.union1d(lines.gens, grouped)
    if not len(row):
        return DcTerminals(row, row, np.empty(0))
    _, first, number = np.unique(group[grouped], return_index=True, return_inverse=True)
    pairs = np.r_[lines.gens, np.c_[grouped, grouped[first][number]]]
    standby = np.full(net.n_gen, np.nan)
    standby[lines.gens] = lines.standby
    places = np.asarray(np.searchsorted(row, pairs))
    return DcTerminals(row, components(len(row), places[:, 0], places[:, 1]), standby[row])


def without_broken_lines(net: Equipment, gens: Generators) -> Generators:
    """`gens`, in which a line with a terminal out of service carries nothing."""
    terminals = dc_terminals_of(net)
    left = terminals.blocked(gens.on[None])[0] & gens.on[terminals.row]
    if not left.any():
        return gens
    stays = left & ~np.isnan(terminals.standby)
    rows = terminals.row[stays]
    on = gens.on.copy()
    pg, pg_min, pg_max = np.array([gens.pg, gens.pg_min, gens.pg_max], float)
    on[terminals.row[left & ~stays]] = False
    pg[rows] = pg_min[rows] = pg_max[rows] = 0 - terminals.standby[stays]
    ends, q_per_p = net.dc_lines.gens, net.dc_lines.q_per_p[..., 0]
    follows, qg = np.isin(ends, rows) & np.isfinite(q_per_p), gens.qg.copy()
    qg[ends[follows]] = q_per_p[follows] * pg[ends[follows]]
    return replace(gens, on=on, pg=pg, qg=qg, pg_min=pg_min, pg_max=pg_max)


def _is_lone_slack(net: Equipment) -> Bools:
    """(n_gen,): the converters at a slack bus that has no other unit to balance the island."""
    gens = net.gens
    is_terminal = gens.kind == GeneratorKind.DC_TERMINAL
    if not is_terminal.any():
        return np.asarray(is_terminal)
    at = leading_buses(net)[gens.bus]
    at_slack = gens.on & gens.can_be_slack & (net.buses.kind[at] == BusKind.SLACK)
    return np.asarray(at_slack & ~np.isin(at, at[at_slack & ~is_terminal]))


def balancing_lines(net: Equipment) -> Bools:
    """(n_line, 2): the ends that balance their island with power from or to another island."""
    rows = net.dc_lines.gens
    is_slack = _is_lone_slack(net)[rows]
    if not is_slack.any():
        return is_slack
    island = islands(net.n_bus, net.branches)
    first, second = island[net.gens.bus[rows]].T
    can_follow = (first != second) & ~is_slack.all(axis=1) & net.dc_lines.has_known_losses
    return np.asarray(is_slack & can_follow[:, None])


def leave_out_slack_converters(net: Equipment) -> None:
    """Name the converters that balance an island with power that their lines do not carry."""
    is_left_out = _is_lone_slack(net)
    is_left_out[net.dc_lines.gens[balancing_lines(net)]] = False
    buses = np.unique(net.gens.bus[is_left_out])
    if len(buses):
        labels = [net.buses.text_id[bus] or net.bus_ids[bus] for bus in buses]
        leave_out(
            f"the converter at bus {some_of(labels)} balances its island, but the other end of "
            "its DC line keeps to the schedule"
        )


def delivered(loss: Array, sent: Array) -> tuple[Array, Array]:
    """What arrives of the power that a line draws, and the slope of that. `loss` is (3, n)."""
    arriving = sent - loss[0] - (loss[1] + loss[2] * sent) * sent
    return arriving, 1 - loss[1] - 2 * loss[2] * sent


def _needed(loss: Array, arriving: Array) -> tuple[Array, Array]:
    """The inverse of `delivered`."""
    kept, gross = 1 - loss[1], arriving + loss[0]
    root = (kept * kept - 4 * loss[2] * gross).clip(min=LEAST_RADICAND) ** 0.5
    return 2 * gross / (kept + root), 1 / root


class Ends(NamedTuple):
    """The ends of the lines whose losses are known, and how each follows the other."""

    own: Attachment
    """To the generator rows."""
    other: Attachment
    is_from: Array
    own_case: Array
    other_case: Array
    inward_loss: Array
    """(3, n_end): the losses while this end delivers."""
    outward_loss: Array
    offset: Array
    """What the case's power has beyond that which the losses give."""

    def follows(self, pg: Array) -> Array:
        """The from end leads, unless the to end alone differs from the case."""
        own_differs = _differs(self.own.take(pg), self.own_case)
        other_differs = _differs(self.other.take(pg), self.other_case)
        return library(pg).where(
            self.is_from, other_differs & ~own_differs, other_differs | ~own_differs
        )

    def following(self, pg: Array) -> tuple[Array, Array]:
        """The power at each end that goes with the other end's, and its slope in that."""
        where, other = library(pg).where, self.other.take(pg)
        gives, giving_slope = delivered(self.inward_loss, -other)
        draws, drawing_slope = _needed(self.outward_loss, other)
        power = where(other <= 0, gives, -draws) + self.offset
        return power, -where(other <= 0, giving_slope, drawing_slope)

    def agreeing(self, pg: Array) -> Array:
        """(B, n_gen) powers, in which the ends of each line agree."""
        change = self.following(pg)[0] - self.own.take(pg)
        return pg + self.own.add(library(pg).where(self.follows(pg), change, 0))


def _differs(power: Array, case: Array) -> Array:
    return abs(power - case) > _ROUNDING * (1 + abs(case))


def ends_of(net: Equipment, chosen: Bools | bool = True) -> Ends:
    """Those among these (n_line, 2) ends, with the from ends first."""
    lines = net.dc_lines
    chosen = (np.broadcast_to(chosen, lines.gens.shape).T & net.dc_lines.has_known_losses).ravel()
    own, other = lines.gens.T.ravel()[chosen], lines.gens.T[::-1].ravel()[chosen]
    ends = Ends(
        own=attached(own, net.n_gen),
        other=attached(other, net.n_gen),
        is_from=np.flatnonzero(chosen) < lines.n_rows,
        own_case=net.gens.pg[own],
        other_case=net.gens.pg[other],
        inward_loss=np.r_[lines.reverse_loss, lines.loss][chosen].T.copy(),
        outward_loss=np.r_[lines.loss, lines.reverse_loss][chosen].T.copy(),
        offset=np.zeros(len(own)),
    )
    return ends._replace(offset=ends.own_case - ends.following(net.gens.pg)[0])


@np.errstate(all="ignore")
def loss_for_either_sign(loss: Floats) -> dict[str, Floats]:
    """`loss` and `reverse_loss` of lines whose (n, 2) fixed and linear losses hold in both
    directions, with the power counted at the from end."""
    fixed, linear = np.where(loss[:, 1] < 1, loss.T, np.nan)
    none = np.zeros(len(loss))
    reverse = np.c_[fixed, -linear, none] / (1 - linear)[:, None]
    return {"loss": np.c_[fixed, linear, none], "reverse_loss": reverse}


def as_scheduled(net: AnyGrid) -> AnyGrid:
    """The grid in which no converter follows the voltages. Each that did keeps the case's power."""
    lines, gens = net.dc_lines, net.gens
    if not lines.derives_q.any() and not lines.droop.any():
        return net
    is_fixed = np.isin(np.arange(net.n_gen), lines.gens[lines.derives_q])
    qg_min, qg_max = np.where(is_fixed, gens.qg, [gens.qg_min, gens.qg_max])
    left_out: dict[str, Any] = dict.fromkeys(("bridges", "q_per_p", "droop"))
    return replace(
        net,
        gens=replace(gens, qg_min=qg_min, qg_max=qg_max),
        dc_lines=replace(lines, **left_out),
    )
