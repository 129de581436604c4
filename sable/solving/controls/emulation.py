"""AC emulation: a DC line's flow is p0 + droop·(va[from] - va[to]), within its bounds.

No entry of the Jacobian joins the line's two buses. So each flow is an unknown of a `Border`: a
power flow holds it, and Newton's method on the flows alone then corrects it.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from sable.arrays import Array, Bools, Floats, beside, own_rows, to_host
from sable.backends.seam import Point, Solution
from sable.grid.attachment import Attachment, attached
from sable.grid.dc_lines import delivered
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.libraries import library
from sable.solving.border import InputBorder, inverse_of, responses
from sable.solving.control import IteratingControl, PowerFlow, loops_of
from sable.solving.controls.dc_lines import Converters, converters_at, ignoring
from sable.solving.fallbacks import Attempts
from sable.solving.jacobian import ArrayJacobian
from sable.solving.model import Model, Setup
from sable.solving.options import Options
from sable.solving.power_flow import balance_of, conditions_of
from sable.solving.rows import continued, put_rows
from sable.solving.starts import Voltages
from sable.solving.view import Slope, View
from sable.status import CONVERGED, Status

AC_EMULATION = "ac_emulation"

_MOST_STEPS = 20

# As a share of `tol`. The power flows must be closer than the flows that are read from them.
_INNER_TOLERANCE = 0.01


class Emulators(NamedTuple):
    """The n lines. An array for their ends has the from ends first, and then the to ends."""

    ends: Converters
    of_end: Attachment
    """From the ends to their lines."""
    from_rows: Attachment
    sign: Array
    """(2 n,): 1 at a from end, and -1 at a to end."""
    inward_loss: Array
    """(3, 2 n): the losses while that end delivers."""
    p0: Array
    droop: Array
    low: Array
    high: Array
    identity: Array

    def across(self, va: Array) -> Array:
        return self.of_end.add(self.sign * self.ends.buses.take(va))

    def wanted(self, va: Array, acts: Array) -> Array:
        """The flows without their bounds. Stored angles may differ by whole turns."""
        angle = library(va).where(acts, self.across(va), 0)
        return self.p0 + self.droop * ((angle + np.pi) % (2 * np.pi) - np.pi)

    def powers(self, flow: Array) -> tuple[Array, Array]:
        """What the ends give at these flows, and the slopes of that."""
        where, sent = library(flow).where, self.sign * self.of_end.take(flow)
        arriving, slope = delivered(self.inward_loss, -sent)
        return where(sent >= 0, -sent, arriving), -self.sign * where(sent >= 0, 1, slope)


class Emulation(NamedTuple):
    acts: Array
    """(1|B, n): the line runs within one island. Between two, it keeps its schedule."""
    flow: Array | None = None
    """(1|B, n): what one power flow holds. In a solution it follows from the angles."""


def _power(view: View, state: Emulation, pg: Array) -> Array:
    lines, flow = view.tables.controls[AC_EMULATION], state.flow
    if flow is None and view.va is None:
        return pg
    if flow is None:
        flow = lines.wanted(view.va, state.acts).clip(lines.low, lines.high)
    return lines.ends.replaced(pg, lines.powers(flow)[0], lines.of_end.take(state.acts))


def _schedule_slopes(view: View, state: Emulation, slopes: list[Slope]) -> list[Slope]:
    lines = view.tables.controls[AC_EMULATION]
    return ignoring(slopes, lines.ends.rows, lines.of_end.take(state.acts))


class AcEmulation(IteratingControl[Emulation]):
    name = AC_EMULATION
    state_type = Emulation
    changes: ClassVar = {"pg": _power}
    slopes: ClassVar = {"schedule": _schedule_slopes}
    tables: Emulators

    def __init__(self, net: Network) -> None:
        lines = net.dc_lines.take(net.dc_lines.droop != 0)
        self._rows, count = lines.gens, lines.n_rows
        self.tables = Emulators(
            ends=converters_at(net, lines.gens.T.ravel()),
            of_end=attached(np.tile(np.arange(count), 2), count),
            from_rows=attached(lines.from_gen, net.n_gen),
            sign=np.repeat([1.0, -1.0], count),
            inward_loss=np.nan_to_num(np.r_[lines.reverse_loss, lines.loss].T.copy()),
            p0=lines.p0.copy(),
            droop=lines.droop.copy(),
            low=np.fmax(lines.p_min, -np.inf),
            high=np.fmin(lines.p_max, np.inf),
            identity=np.eye(count),
        )

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        lines = net.dc_lines
        return cls(net) if net.gens.on[lines.gens[lines.droop != 0]].any() else None

    def start(self, model: Model, setup: Setup) -> Emulation:
        topology = setup.topology
        island = topology.reference[:, model.net.gens.bus[self._rows]]
        runs = topology.running[:, self._rows].all(axis=2)
        return Emulation(runs & (island[..., 0] == island[..., 1]))

    @staticmethod
    def border(view: View, state: Emulation) -> InputBorder:
        """Each flow within its bounds moves so that its from end's power keeps to the droop."""
        lines = view.tables.controls[AC_EMULATION]
        wanted = lines.wanted(view.va, state.acts)
        is_free = state.acts & view.converged & (wanted > lines.low) & (wanted < lines.high)
        flow = library(wanted).where(is_free, wanted, 0)
        by_flow = lines.powers(flow)[1] * lines.of_end.take(is_free)
        by_angle = lines.droop * lines.of_end.add(by_flow * (lines.sign > 0))
        at_ends = -lines.sign * lines.of_end.take(by_angle)
        return InputBorder(
            writes=[Slope("pg", by_flow, reads=lines.of_end, writes=lines.ends.rows)],
            reads=[
                Slope("pg", is_free, reads=lines.from_rows),
                Slope("va", at_ends, reads=lines.ends.buses, writes=lines.of_end),
            ],
            identity=lines.identity,
        )

    def iterate(
        self,
        inner: PowerFlow,
        model: Model,
        setup: Setup,
        start: Voltages,
        common: bool,
        attempts: Attempts,
    ) -> Solution:
        lines, method = self.tables, attempts.method
        acts = to_host(setup.states[AC_EMULATION].acts)
        closer = replace(attempts, method=method._replace(tol=_INNER_TOLERANCE * method.tol))
        tolerance = max(method.tol, 4 * attempts.grid.rounding_floor().max())

        flow = _wanted(model, start.va, acts).clip(lines.low, lines.high)
        solution = inner(model, _holding(setup, flow), start, common, closer)
        flow, acts = own_rows(flow, setup.size), own_rows(acts, setup.size)
        rows = np.arange(setup.size)
        for _ in range(_MOST_STEPS):
            wanted = _wanted(model, solution.va, acts)
            error = abs(wanted.clip(lines.low, lines.high) - flow).max(axis=1)
            rows = rows[(solution.status[rows] == CONVERGED) & (error[rows] > tolerance)]
            if not len(rows):
                break
            part, last = setup.take(rows), Voltages.of(solution, rows)
            slopes = self._slopes(model, part, last, flow[rows], attempts)
            flow[rows] = self._next_flows(flow[rows], wanted[rows], slopes, acts[rows])
            again = inner(model, _holding(part, flow[rows]), last, False, closer)
            put_rows(solution, rows, continued(again, solution, rows))
        solution.status[rows[solution.status[rows] == CONVERGED]] = Status.UNSETTLED
        return solution

    def _slopes(
        self, model: Model, setup: Setup, at: Voltages, flow: Floats, attempts: Attempts
    ) -> Floats:
        """(B, n, n): how each wanted flow changes with each held one."""
        point = Point(at.va, at.vm, conditions_of(model, setup))
        held = ArrayJacobian(attempts, point, balance_of(model, setup), refine=False, strict=False)
        jacobian = model.once(loops_of).jacobian(model, setup.states, held)
        lines: Emulators = model.tables_at(at.va).controls[AC_EMULATION]
        by_flow = lines.powers(beside(at.va, flow))[1]

        def respond(steps: Array) -> Floats:
            injected = lines.ends.buses.add(by_flow * lines.of_end.take(steps[:, None]))
            va = jacobian.parts(jacobian.solve(jacobian.pair(injected, None)))[0]
            return to_host(lines.droop * lines.across(va)).swapaxes(0, 1)

        return responses(respond, lines.identity, at.va.size).swapaxes(1, 2)

    def _next_flows(self, flow: Floats, wanted: Floats, slopes: Floats, acts: Bools) -> Floats:
        """Newton's step. A flow that it takes beyond a bound stays there, and the others step anew.

        A flow leaves a bound only towards the inside, as a steep droop would throw it to the other.
        """
        lines, goal = self.tables, flow
        at_bound = (np.minimum(flow, wanted) >= lines.high) | (
            np.maximum(flow, wanted) <= lines.low
        )
        is_free = acts & ~at_bound
        for _ in range(len(lines.p0)):
            inverse = inverse_of(lines.identity - np.where(is_free[..., None], slopes, 0))
            errors = np.where(is_free, wanted, goal) - flow
            step = np.nan_to_num((inverse @ errors[..., None])[..., 0])
            unbounded = np.where(is_free, flow + step, goal)
            goal = unbounded.clip(lines.low, lines.high)
            if (goal == unbounded).all():
                break
            is_free = is_free & (goal == unbounded)
        return goal


def _wanted(model: Model, va: Array, acts: Bools) -> Floats:
    """`Emulators.wanted`, on the host."""
    return to_host(model.tables_at(va).controls[AC_EMULATION].wanted(va, beside(va, acts)))


def _holding(setup: Setup, flow: Floats) -> Setup:
    return setup.with_state(
        AC_EMULATION, setup.states[AC_EMULATION]._replace(flow=beside(setup.like, flow))
    )
