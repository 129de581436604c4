"""A converter that is its island's slack, as offshore. The line's other end follows its power.

That power is known only after a power flow, which is therefore repeated until the ends agree.
"""

from typing import ClassVar, NamedTuple, Self

import numpy as np

from sable.arrays import Array, namespace
from sable.grid.dc_lines import Ends, balancing_lines, ends_of
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.libraries import library
from sable.solving.border import InputBorder
from sable.solving.control import IteratingControl
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.options import Options
from sable.solving.starts import Voltages
from sable.solving.view import Slope, View, active_power

DC_SLACKS = "dc_slacks"


class Followers(NamedTuple):
    ends: Ends
    """The n ends that follow. Their `other` ends are the slacks."""
    q_per_p: Array
    """(2, n), as in `DcLines`, but 0 without a power factor."""
    identity: Array


class Following(NamedTuple):
    acts: Array
    """(1|B, n): the line runs."""
    beyond: Array | None = None
    """(1|B, n): what one power flow assumes that each slack gives beyond its schedule."""


def _beyond_schedule(view: View) -> Array:
    slacks = view.tables.controls[DC_SLACKS].ends.other
    of_plants = view.extra_p[:, slacks.take(view.tables.plants.of_gen)]
    acts = view.state(DC_SLACKS).acts
    return library(of_plants).where(acts, of_plants * slacks.take(view.roles.p_share), 0)


def _power(view: View, state: Following, pg: Array) -> Array:
    if state.beyond is None and view.extra_p is None:
        return pg
    ends = view.tables.controls[DC_SLACKS].ends
    beyond = _beyond_schedule(view) if state.beyond is None else state.beyond
    change = ends.following(pg + ends.other.add(beyond))[0] - ends.own.take(pg)
    return pg + ends.own.add(library(pg).where(state.acts, change, 0))


class DcSlacks(IteratingControl[Following]):
    name = DC_SLACKS
    state_type = Following
    changes: ClassVar = {"pg": _power}
    tables: Followers

    def __init__(self, tables: Followers) -> None:
        self.tables = tables

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        follows = balancing_lines(net)[:, ::-1]
        if not follows.any():
            return None
        q_per_p = np.nan_to_num(net.dc_lines.q_per_p.swapaxes(0, 1)[follows.T].T)
        return cls(Followers(ends_of(net, follows), q_per_p.copy(), np.eye(follows.sum())))

    def start(self, model: Model, setup: Setup) -> Following:
        ends, running = (
            model.tables_at(setup.like).controls[DC_SLACKS].ends,
            setup.roles.running > 0,
        )
        return Following(ends.own.take(running) & ends.other.take(running))

    @staticmethod
    def border(view: View, state: Following) -> InputBorder:
        """Each follower moves so that its power stays that which goes with the slack's."""
        ends, q_per_p, identity = view.tables.controls[DC_SLACKS]
        where, acts = library(identity).where, state.acts & view.converged
        power, slope = ends.following(active_power(view))
        ratio = where(acts, where(power < 0, q_per_p[0], q_per_p[1]), 0)
        return InputBorder(
            writes=[Slope("pg", acts, writes=ends.own), Slope("qg", ratio, writes=ends.own)],
            reads=[Slope("pg", acts, ends.own), Slope("pg", where(acts, -slope, 0), ends.other)],
            identity=identity,
        )

    def assume(self, model: Model, setup: Setup, state: Following, start: Voltages) -> Following:
        return state._replace(beyond=namespace(setup.like).zeros(state.acts.shape))

    def compare(
        self, point: OperatingPoint, state: Following, tol: float
    ) -> tuple[Following, Array]:
        """One repeat serves, unless an island feeds another that feeds a third."""
        found = _beyond_schedule(point.setup.view(point.model, extra_p=point.solution.extra_p))
        return state._replace(beyond=found), abs(found - state.beyond).max(axis=1) > tol
