"""Capability curves: a generator's reactive range follows the active power that it gives.

That power includes its share of the slack, which is known only after a power flow. So the
power flow is repeated until the two agree, and `_Loop` closes the same loop in the derivatives.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sable.arrays import Array, namespace, on_device
from sable.branches import FLOWS
from sable.grid.attachment import Attachment, attached
from sable.grid.capability import Curves, curves_of, follows_curve, keeps_to_curve
from sable.grid.inverters import is_inverter
from sable.grid.network import Network
from sable.grid.plants import Plants, Roles, plants_of, reactive_outputs
from sable.libraries import Dual, is_tensor, library, total
from sable.solving.border import Secants
from sable.solving.control import IteratingControl
from sable.solving.controls.emulation import AC_EMULATION
from sable.solving.derivatives import Derivatives, Named
from sable.solving.fallbacks import Attempts
from sable.solving.islands import islands_of
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.options import Options
from sable.solving.power_flow import balance_of, schedule_of
from sable.solving.slack import totals_at
from sable.solving.slopes import SHOWN_QG
from sable.solving.starts import Voltages
from sable.solving.view import Slope, View, active_power, reactive_sharing
from sable.solving.walking import path_from

CAPABILITY = "capability"

# Each leaves about a hundredth of the error.
_REFINEMENTS = 3


class CurveTables(NamedTuple):
    curves: Curves
    of_plants: Attachment
    """Of the generators, to their plants."""
    mates: tuple[tuple[Array, Attachment], ...]
    """Groups of regulating generators that have curves, with at most one of each plant. Each is a
    (1, n_gen) mask, and for every generator the member at its plant."""


class CurveState(NamedTuple):
    enforced: Array
    """(1, n_gen) floats: 1 where the curve is a limit. Others only guide a plant's sharing."""
    extra_p: Array | None = None
    """(B, n_plant): what one power flow assumes. A solution has its own."""
    shares: Array = None
    """(1|B, n_plant): the plants that take a share of the slack and keep to a curve."""
    secants: Any = None
    """The `Secants` that correct `extra_p`."""


def _limits(view: View) -> tuple[Array, Array]:
    """`Curves.at` each generator's output, or at its schedule if no extra power is known."""
    if view.extra_p is None:
        view = view._replace(extra_p=view.state(CAPABILITY).extra_p)
    known = view.extra_p is not None
    pg = active_power(view) if known else view.changed("pg", view.inputs["pg"])
    curves: Curves = view.tables.controls[CAPABILITY].curves
    return curves.at(pg)


def plant_limits(view: View) -> list[Array]:
    """What curves add to the plants' lower and upper limits, each (1|B, n_plant)."""
    limits, counted = _limits(view)[0], view.roles.regulating * view.state(CAPABILITY).enforced
    return [view.tables.plants.total(limits[k] * counted) for k in (0, 1)]


def _fixed_side(view: View, state: CurveState, qg: Array, limits: Array) -> tuple[Array, Array]:
    """Which generators that hold no voltage are scheduled below their curve, and which above."""
    fixed = (view.roles.running - view.roles.regulating) * state.enforced > 0
    return fixed & (qg <= limits[0]), fixed & (qg > limits[0]) & (qg >= limits[1])


def _within_curve(view: View, state: CurveState, qg: Array) -> Array:
    where, limits = library(qg).where, _limits(view)[0]
    below, above = _fixed_side(view, state, qg, limits)
    return where(below, limits[0], where(above, limits[1], qg))


def _schedule_slopes(view: View, state: CurveState, slopes: list[Slope]) -> list[Slope]:
    """A generator on its curve no longer follows its `qg`."""
    below, above = _fixed_side(view, state, view.inputs["qg"], _limits(view)[0])
    return [slope.times(~(below | above)) for slope in slopes]


def _sharing(view: View, state: CurveState, usual: tuple[Plants, Roles]) -> tuple[Plants, Roles]:
    limits = _limits(view)[0]
    return _with_ranges(view, state, usual, limits[0], limits[1])


def _with_ranges(
    view: View, state: CurveState, usual: tuple[Plants, Roles], low: Array, high: Array
) -> tuple[Plants, Roles]:
    """What `reactive_outputs` takes, with these limits for the generators that have curves."""
    plants, roles = usual
    curved = roles.regulating * view.tables.controls[CAPABILITY].curves.has_curve
    plain = 1 - curved
    roles = roles._replace(
        q_min=low * curved + roles.q_min * plain,
        q_max=high * curved + roles.q_max * plain,
        no_q_min=roles.no_q_min * plain,
        no_q_max=roles.no_q_max * plain,
    )
    beside = plants.beside_slack
    if beside is not None:
        curved, plain = state.enforced, 1 - state.enforced
        low, high = low * curved + beside.low * plain, high * curved + beside.high * plain
        plants = plants._replace(beside_slack=beside._replace(low=low, high=high))
    return plants, roles


class CapabilityCurves(IteratingControl[CurveState]):
    """It keeps fixed outputs within their curves. `ReactiveLimits` switches the plants."""

    name = CAPABILITY
    state_type = CurveState
    changes: ClassVar = {"qg": _within_curve, "q_sharing": _sharing}
    slopes: ClassVar = {"qg": _schedule_slopes}

    def __init__(self, tables: CurveTables, state: CurveState) -> None:
        self.tables, self._state = tables, state

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        curves = curves_of(net.capability, net.n_gen)
        rows = np.flatnonzero(follows_curve(net, options.q_limits))
        if curves is None or not len(rows):
            return None
        mates, rows = [], rows[net.gens.regulates[rows]]
        for rank in plants_of(net.gens.bus[rows]).ranks:
            member = np.zeros(len(plants.bus), np.int64)
            member[plants.of_gen[rows[rank]]] = rows[rank]
            mask = np.isin(np.arange(net.n_gen), rows[rank])[None].astype(float)
            mates.append((mask, attached(member[plants.of_gen], net.n_gen)))
        tables = CurveTables(curves, attached(plants.of_gen, len(plants.bus)), tuple(mates))
        # An inverter's own law keeps it within its curve.
        enforced = keeps_to_curve(net, options.q_limits) & ~(is_inverter(net) & options.controls)
        return cls(tables, CurveState(enforced[None].astype(float)))

    def start(self, model: Model, setup: Setup) -> CurveState:
        return CurveState(model.shared_beside(setup.like, self._state.enforced).copy())

    def assume(
        self, model: Model, setup: Setup, state: CurveState, start: Voltages
    ) -> CurveState | None:
        view = setup.view(model)
        shares = view.tables.plants.total(view.roles.p_share * state.enforced) > 0
        # Asking a GPU would take a wait, as does the one comparison that it might spare.
        if not on_device(shares) and not shares.any():
            return None
        likely = _likely_extra_p(model, setup, start) * shares
        return state._replace(extra_p=likely, shares=shares, secants=Secants())

    def compare(
        self, point: OperatingPoint, state: CurveState, tol: float
    ) -> tuple[CurveState, Array]:
        """Only the losses change from one repeat to the next, so one or two are usual."""
        found = state._replace(extra_p=_extra_p_on_curves(point, state))
        before = schedule_of(point.model, point.setup).q
        after = schedule_of(point.model, point.setup.with_state(CAPABILITY, found)).q
        return state, abs(after - before).max(axis=1) > tol

    def corrected(self, point: OperatingPoint, state: CurveState, attempts: Attempts) -> CurveState:
        error = _extra_p_on_curves(point, state) - state.extra_p
        secants = state.secants.after(error[:, None])
        return state._replace(extra_p=state.extra_p + secants.step[:, 0], secants=secants)

    @staticmethod
    def around(
        view: View, state: CurveState, by_given: Derivatives, by_settled: Derivatives
    ) -> tuple[Derivatives, Derivatives]:
        loop = _Loop(view, state, by_settled)
        return _AlongCurves(view, by_given, loop), _AlongCurves(view, by_settled, loop)


def _extra_p_on_curves(point: OperatingPoint, state: CurveState) -> Array:
    """The other plants' extra power is only their mismatch, which would mislead the secants."""
    return library(state.shares).where(state.shares, point.solution.extra_p, 0)


def _likely_extra_p(model: Model, setup: Setup, start: Voltages) -> Array:
    """(B, n_plant): each plant's share of the slack if the losses were those of the start."""
    surplus = path_from(model, start, setup).changes["pd"]
    xp, plants = namespace(surplus), model.tables_at(surplus).plants
    surplus, reference = xp.where(xp.isfinite(surplus), surplus, 0), setup.topology.reference
    if on_device(surplus):
        islands = islands_of(model, setup, np.arange(setup.size))
        surplus = islands.total_of_buses(surplus)[:, plants.ranks[0]]
    else:
        surplus = totals_at(reference, surplus, reference[:, plants.bus])
    balance = balance_of(model, setup, on_host=False)
    if balance:
        return -surplus * model.shared_beside(surplus, balance.weight)[:, plants.bus]
    reference = model.shared_beside(surplus, setup.copy_of("reference", reference))
    return -surplus * (reference[:, plants.bus] == plants.bus)


@dataclass
class _AlongCurves:
    """The `Derivatives` while the generators that are on their curves stay there."""

    view: View
    inner: Derivatives
    """In which their reactive power stands still."""
    loop: "_Loop"

    def push(self, changes: Mapping[str, Array], of: Collection[str]) -> Named:
        found = self.inner.push(changes, {*of, "pg"})
        added = {} if found["pg"] is None else self.loop.push(found["pg"], of)
        return {name: total(found[name], added.get(name)) for name in of}

    def pull(self, gradients: Mapping[str, Array], wrt: Collection[str]) -> Named:
        by_pg = total(self.loop.pull(gradients), gradients.get("pg"))
        return self.inner.pull(gradients if by_pg is None else {**gradients, "pg": by_pg}, wrt)


class _Loop:
    """From the generators' active power through their curves to the outputs.

    A change dP of the generators' outputs injects the reactive power S·dP, where S holds the
    curves' slopes. That changes the losses, and so dP once more through the shares of the slack.
    Within an island each such echo is the same multiple ρ of the one before, so together they are
    1 / (1 - ρ) times the first. A DC line in AC emulation echoes in a way of its own, so that sum
    is then only near, and is refined.
    """

    def __init__(self, view: View, state: CurveState, settled: Derivatives) -> None:
        self.view, self._state, self._settled = view, state, settled
        self._limits, self._slopes = _limits(view)
        below, above = _fixed_side(view, state, view.inputs["qg"], self._limits)
        self._fixed = self._on_curve(below, above)
        side = view.changed("q_side", None)
        self._limited = 0 * self._fixed
        if side is not None:
            side = side[:, view.tables.plants.of_gen] * view.roles.regulating * state.enforced
            self._limited = self._on_curve(side < 0, side > 0)
        # A shunt's susceptance is the one input that injects reactive power and does nothing else.
        at_generators = view.tables.at_generators
        weight = (self._fixed + self._limited) / at_generators.take(view.vm) ** 2
        self._injection = Slope("bs", weight, writes=at_generators)
        of_plants = view.tables.controls[CAPABILITY].of_plants
        self._of_plants = Slope("pg", self._limited, writes=of_plants)
        # Tensors never take the shortcuts, since a compiler cannot branch on their values.
        self._injects = is_tensor(weight) or bool(weight.any())
        self._refinements = 0 if view.state(AC_EMULATION) is None else _REFINEMENTS
        echoing = weight if self._refinements else weight * view.roles.p_share
        echoes = is_tensor(weight) or bool(echoing.any())
        self._gain = self._sum_of_echoes() if echoes else None

    def push(self, dp: Array, of: Collection[str]) -> Named:
        """What the curves add to these outputs, for a change of the generators' power."""
        if self._gain is not None:
            dp = self._refined(dp, self._echo, lambda x: x + self._gain * self._echo(x))
        slopes = self._as_inputs(of)
        changes = {name: total(*(each.push(dp) for each in slopes[name])) for name in slopes}
        found = self._settled.push(changes, of) if changes else {}
        if "extra_q" in of:
            found["extra_q"] = total(found.get("extra_q"), self._of_plants.push(dp))
        return found

    def pull(self, gradients: Mapping[str, Array]) -> Array | None:
        """The transpose of `push`."""
        slopes = self._as_inputs(gradients)
        pulled = self._settled.pull(gradients, slopes) if slopes else {}
        parts = [
            each.pull(gradient)
            for name, gradient in pulled.items()
            if gradient is not None
            for each in slopes[name]
        ]
        if "extra_q" in gradients:
            parts.append(self._of_plants.pull(gradients["extra_q"]))
        by_pg = total(*parts)
        if by_pg is None or self._gain is None:
            return by_pg

        def echo(gradient: Array) -> Array:
            return self._through_injection({"pg": gradient})

        return self._refined(by_pg, echo, lambda x: x + echo(self._gain * x))

    def _refined(
        self, first: Array, echo: Callable[[Array], Array], nearly: Callable[[Array], Array]
    ) -> Array:
        """The x with x = first + echo(x), from a function that `nearly` gives it."""
        found = nearly(first)
        for _ in range(self._refinements):
            found = found + nearly(first + echo(found) - found)
        return found

    def _on_curve(self, at_low: Array, at_high: Array) -> Array:
        """(B, n_gen): dQ/dP of the generators that are at these limits."""
        return (self._slopes[0] * at_low + self._slopes[1] * at_high) * self.view.converged

    def _echo(self, dp: Array) -> Array:
        return self._settled.push({"bs": self._injection.push(dp)}, ["pg"])["pg"]

    def _through_injection(self, gradients: Mapping[str, Array]) -> Array | None:
        by_bs = self._settled.pull(gradients, ["bs"])["bs"]
        return None if by_bs is None else self._injection.pull(by_bs)

    def _sum_of_echoes(self) -> Array:
        """(B, n_gen): 1 / (1 - ρ), from the echo of any change in the slack."""
        vm = self.view.vm
        xp, one_direction = library(vm), is_tensor(vm)
        # The changes of arrays have a first axis for several directions, and those of tensors none.
        losses = xp.ones_like(vm if one_direction else vm[None])
        shares = self._settled.push({"gs": losses}, ["pg"])["pg"]
        shares = xp.where(self.view.converged, shares, 0)
        takes_share = (shares != 0) & (self.view.roles.p_share != 0)
        ratio = xp.where(takes_share, self._echo(shares), 0) / xp.where(takes_share, shares, 1)
        gain = 1 / (1 - ratio)
        return gain if one_direction else gain[0]

    def _as_inputs(self, outputs: Collection[str]) -> dict[str, list[Slope]]:
        """The changes of inputs that do to these outputs what the curves do."""
        found = {"bs": [self._injection]} if self._injects else {}
        # A tie carries the reactive power of the generators beyond it.
        shown = ("qg",) if self.view.tables.ties is None else ("qg", *FLOWS)
        if any(name in shown for name in outputs):
            found[SHOWN_QG] = self._of_generators()
        return found

    def _of_generators(self) -> list[Slope]:
        """How qg follows the generators' active power at unchanged voltages."""
        view, tables = self.view, self.view.tables.controls[CAPABILITY]
        # Moving one range shifts the shares of its whole plant, so each needs a slope of its own.
        found, usual = [Slope("pg", self._fixed)], reactive_sharing(view)
        for moves, member in tables.mates:
            low, high = (Dual(self._limits[k], self._slopes[k] * moves) for k in (0, 1))
            q = Dual(view.extra_q, view.tables.plants.total(self._limited * moves))
            plants, roles = _with_ranges(view, self._state, usual, low, high)
            shares = reactive_outputs(plants, roles, 0.0, q).slope
            found.append(
                Slope("pg", library(shares).where(view.converged, shares, 0), reads=member)
            )
        return found
