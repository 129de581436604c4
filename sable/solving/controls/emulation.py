"""AC emulation: a DC line's flow is p0 + droop·(va[from] - va[to]), within its bounds.

No entry of the Jacobian joins the line's two buses. So each flow is an unknown of a `Border`: a
power flow holds it, and Newton's method on the flows alone then corrects it.
"""

from typing import ClassVar, NamedTuple, Self

import numpy as np

from sable.arrays import Array, finite_or_zero, namespace, on_device
from sable.backends.seam import Point
from sable.grid.attachment import Attachment, attached
from sable.grid.dc_lines import delivered
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.libraries import library
from sable.solving.border import InputBorder, inverse_of, responses
from sable.solving.control import IteratingControl, highest_floor, loops_of
from sable.solving.controls.dc_lines import Converters, converters_at, ignoring
from sable.solving.fallbacks import Attempts
from sable.solving.jacobian import ArrayJacobian
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.options import Options
from sable.solving.power_flow import balance_of, conditions_of
from sable.solving.starts import Voltages
from sable.solving.view import Slope, View

AC_EMULATION = "ac_emulation"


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
    flow: Array = None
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
    inner_tolerance = 0.01  # The power flows must be closer than the flows that are read from them.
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
        return Emulation(model.shared_beside(setup.like, runs & (island[..., 0] == island[..., 1])))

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

    def assume(self, model: Model, setup: Setup, state: Emulation, start: Voltages) -> Emulation:
        lines = model.tables_at(setup.like).controls[AC_EMULATION]
        wanted = lines.wanted(model.shared_beside(setup.like, start.va), state.acts)
        return state._replace(flow=wanted.clip(lines.low, lines.high))

    def compare(
        self, point: OperatingPoint, state: Emulation, tol: float
    ) -> tuple[Emulation, Array]:
        model, setup, solution = point
        found: Array = self.assume(model, setup, state, Voltages(solution.va, solution.vm)).flow
        tolerance = max(tol, 4 * model.once(highest_floor))
        return state, abs(found - state.flow).max(axis=1) > tolerance

    def corrected(self, point: OperatingPoint, state: Emulation, attempts: Attempts) -> Emulation:
        lines = point.model.tables_at(point.solution.va).controls[AC_EMULATION]
        wanted = lines.wanted(point.solution.va, state.acts)
        slopes = _slopes(lines, point, state.flow, attempts)
        return state._replace(flow=_next_flows(lines, state, wanted, slopes))


def _slopes(lines: Emulators, point: OperatingPoint, flow: Array, attempts: Attempts) -> Array:
    """(B, n, n): how each wanted flow changes with each held one."""
    model, setup, solution = point
    loops, by_flow = model.once(loops_of), lines.powers(flow)[1]
    at = Point(
        solution.va, solution.vm, conditions_of(model, setup, free_on_host=loops.reads_types)
    )
    held = ArrayJacobian(attempts, at, balance_of(model, setup), refine=False, strict=False)
    jacobian = loops.jacobian(model, setup.states, held)

    def respond(steps: Array) -> Array:
        injected = lines.ends.buses.add(by_flow * lines.of_end.take(steps[:, None]))
        va = jacobian.parts(jacobian.solve(jacobian.pair(injected, None)))[0]
        return (lines.droop * lines.across(va)).swapaxes(0, 1)

    return responses(respond, lines.identity, at.va.size).swapaxes(1, 2)


def _next_flows(lines: Emulators, state: Emulation, wanted: Array, slopes: Array) -> Array:
    """Newton's step. A flow that it takes beyond a bound stays there, and the others step anew.

    A flow leaves a bound only towards the inside, as a steep droop would throw it to the other.
    """
    xp, flow = namespace(wanted), state.flow
    at_bound = (np.minimum(flow, wanted) >= lines.high) | (np.maximum(flow, wanted) <= lines.low)
    goal, is_free = flow, state.acts & ~at_bound
    for _ in range(len(lines.p0)):
        inverse = inverse_of(lines.identity - xp.where(is_free[..., None], slopes, 0))
        errors = xp.where(is_free, wanted, goal) - flow
        step = (inverse @ errors[..., None])[..., 0]
        unbounded = xp.where(is_free, flow + finite_or_zero(step), goal)
        goal = unbounded.clip(lines.low, lines.high)
        # A further pass would change nothing, so a GPU makes it rather than wait for the host.
        if not on_device(goal) and (goal == unbounded).all():
            break
        is_free = is_free & (goal == unbounded)
    return goal
