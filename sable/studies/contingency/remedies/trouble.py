"""One contingency in one scenario, and the limits that a remedy for it has to meet.

The loadings and the voltages are judged alike, as one array of `values` with the branches first.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from sable.arrays import Array, Bools, Floats, Ints, beside, device_of, to_host
from sable.forking import cached_property
from sable.grid.criteria import MARGIN, Band, Criteria
from sable.grid.network import Network
from sable.result import Result, loading_and_losses, point_of
from sable.scenarios.outages import in_service
from sable.solver import Solver, solve_quietly
from sable.solving.derivatives import linearise
from sable.solving.inputs import Inputs
from sable.studies.contingency.violations import N1Criteria
from sable.studies.shared.generation import generation_of

VOLTAGE_WEIGHT = 5.0
"""A voltage that is 0.01 per unit too low counts like an overload of 5 points."""
NOTICEABLE = 0.05
"""A contingency that worsens an existing violation by more than this is to blame for that."""
SLIGHT = 0.005
"""Any action moves every flow a little. So a remedy may worsen an existing violation this much."""


class Trial(NamedTuple):
    """The arguments of a power flow."""

    solver: Solver
    inputs: Inputs
    start: str
    upsets_balance: bool

    def solved(self) -> Result:
        sharing = np.array([self.upsets_balance])
        return solve_quietly(self.solver, self.start, True, sharing, **self.inputs)

    def changed(self, **inputs: Any) -> "Trial":
        return self._replace(inputs=self.inputs | inputs)


class Move(NamedTuple):
    """One generator's part in a redispatch: before it, and with it."""

    generator: int
    pg_before: float
    pg: float
    vg_before: float
    vg: float


class Action(NamedTuple):
    """Something to do, and the state that a power flow found after it."""

    kind: str
    """It is "redispatch", "open", "close", "busbar", or "none" for the best that failed."""
    trial: Trial
    values: Floats
    branch: int = -1
    bus: int = -1
    """The column of a bus that is split."""
    terminals: tuple[tuple[str, int], ...] = ()
    """The kinds and rows of what goes to the other busbar."""
    moves: tuple[Move, ...] = ()

    @property
    def moved(self) -> float:
        return sum(abs(each.pg - each.pg_before) for each in self.moves)


class Trouble:
    """`intact` is the scenario with no outage. With `outage` -1, that itself is the trouble."""

    def __init__(
        self, outage: int, scenario: int, trial: Trial, intact: Result, criteria: N1Criteria
    ) -> None:
        self.outage, self.scenario, self.trial, self.intact = outage, scenario, trial, intact
        self.net = net = trial.solver.net
        self._end_limits = None if outage < 0 else criteria.end_limits
        self.weight = np.append(np.ones(net.n_branch), np.full(net.n_bus, VOLTAGE_WEIGHT))
        self.result = trial.solved()
        self.is_solved = bool(self.result.converged[0])
        self.values = self.values_of(self.result)[0]
        self.low, self.high = _band(criteria.before) if outage < 0 else self._allowed(criteria)
        self.violated = np.flatnonzero(self.excess(self.values) > 0)

    def values_of(self, result: Result) -> Floats:
        """(B, n_branch + n_bus)"""
        loading = to_host(loading_and_losses(result, self._end_limits)[0])
        return np.hstack([loading, to_host(result.vm)])

    def excess(self, values: Floats, net: Network | None = None) -> Floats:
        """How far each is beyond its limit, weighted. It is negative within, and -inf for NaN.

        `net` is that of the values, if it has further busbars.
        """
        own = slice(None) if net is None else home_columns(net)
        beyond = np.maximum(self.low[own] - values, values - self.high[own]) * self.weight[own]
        return np.where(np.isnan(beyond), -np.inf, beyond)

    def is_operable(self, result: Result) -> Bools:
        """(B,): solved, with every load and unit that the contingency has left.

        No unit may go further beyond its reactive limits either. A solve lets the last one that
        holds a voltage pass them, which would make a remedy of an action that is none.
        """
        lost, count = point_of(result).lost, self.net.n_bus
        drops = (lost[:, :count] & self._needs_supply).any(axis=1) | lost[:, count:].any(axis=1)
        overtaxes = (_reactive_excess(result) > self._allowed_reactive_excess).any(axis=1)
        return np.asarray(to_host(result.converged) & ~drops & ~overtaxes)

    def slopes(self, result: Result, seeds: Floats, wrt: list[str], pg: Any = None) -> Inputs:
        """The (k, n) gradients of k weighted sums of the values and of the units' outputs."""
        n_branch = self.net.n_branch
        by_rating_a, loading = to_host(result.loading)[0], self.values_of(result)[0, :n_branch]
        rerated = np.divide(loading, by_rating_a, out=np.zeros(n_branch), where=by_rating_a > 0)
        weights = {"loading": seeds[:, :n_branch] * rerated, "vm": seeds[:, n_branch:], "pg": pg}
        given = {name: each[:, None] for name, each in weights.items() if np.any(each)}
        with device_of(result.vm), np.errstate(all="ignore"):
            placed = {name: beside(result.vm, each.copy()) for name, each in given.items()}
            found = linearise(point_of(result)).pull(placed, wrt) if given else {}
        return {k: np.nan_to_num(to_host(v)[:, 0]) for k, v in found.items() if v is not None}

    def worsening(self, name: str, count: int) -> Floats:
        """(count,): how fast the violations, the large ones above all, grow with this input."""
        excess = self.excess(self.values).clip(min=0)
        seeds = excess * self.weight * np.where(self.values > self.high, 1, -1)
        slopes = self.slopes(self.result, seeds[None], [name])
        return np.asarray(slopes.get(name, np.zeros((1, count)))[0])

    def given(self, name: str, case: Array) -> Floats:
        """(n,): one of the inputs, or else this value of the case."""
        inputs = self.trial.inputs
        return np.asarray(to_host(inputs[name])[0] if name in inputs else case)

    @cached_property
    def closed(self) -> Bools:
        """(n_branch,): after the contingency."""
        closed = self.given("closed", self.net.branches.on) > 0
        return np.asarray(in_service(closed, self.trial.inputs.get("outage"), 1)[0])

    @cached_property
    def distance(self) -> Floats:
        """(n_bus,): the number of branches to the nearest violation, or else to the outage."""
        net = self.net
        ends = np.c_[net.branches.from_bus, net.branches.to_bus]
        is_branch = self.violated < net.n_branch
        near = np.append(ends[self.violated[is_branch]], self.violated[~is_branch] - net.n_branch)
        if not len(near):
            stopped = to_host(self.intact.gen_on)[0] & ~self.running
            near = np.append(ends[net.branches.on & ~self.closed], net.gens.bus[stopped])
        graph = sp.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(net.n_bus, net.n_bus))
        starts = np.unique(near) if len(near) else np.arange(net.n_bus)
        return np.asarray(dijkstra(graph, False, starts, unweighted=True, min_only=True))

    @property
    def running(self) -> Bools:
        return np.asarray(to_host(point_of(self.result).setup.topology.running)[0])

    @property
    def energised(self) -> Bools:
        return np.asarray(to_host(point_of(self.result).setup.topology.energised)[0])

    @cached_property
    def _needs_supply(self) -> Bools:
        net = self.net
        needs = (self.given("pd", net.pd) != 0) | (self.given("qd", net.qd) != 0)
        needs[net.gens.bus[self.running]] = True
        return np.asarray(needs & ~point_of(self.result).lost[0])

    @cached_property
    def _allowed_reactive_excess(self) -> Floats:
        return (1 + NOTICEABLE) * np.fmax(*map(_reactive_excess, (self.intact, self.result)))

    def _allowed(self, criteria: N1Criteria) -> Band:
        """The limits after a contingency, but wider where the intact grid is already beyond them.

        The intact grid gets a remedy of its own for those.
        """
        before = self.values_of(self.intact)[0]
        as_judged = np.append(to_host(self.intact.loading)[0], to_host(self.intact.vm)[0])
        limits = []
        sides = zip((-1, 1), _band(criteria.before), _band(criteria.after), strict=True)
        for sign, usual, limit in sides:
            exists = (sign * (as_judged - usual) > 0) & (sign * (before - limit) > 0)
            worsening = np.nan_to_num(sign * (self.values - before) * self.weight)
            room = np.where(worsening > NOTICEABLE, 0, worsening.clip(min=0)) + SLIGHT
            limits.append(np.where(exists, before + sign * room / self.weight, limit))
        step = np.append(np.full(self.net.n_branch, np.inf), criteria.after.vm_change + MARGIN)
        return np.fmax(limits[0], before - step), np.fmin(limits[1], before + step)


def _reactive_excess(result: Result) -> Floats:
    """(1|B, n_gen): how far each unit is beyond its limits, where the options make those hold."""
    net, rule, point = result.net, result.options.q_limits, point_of(result)
    at_slack, heirs = point.at_slack, point.setup.topology.heirs
    is_unlimited = at_slack & (rule is True or not net.rules.limits_slack_q)
    if heirs is not None and rule is not True:
        is_unlimited = is_unlimited & ~heirs.any(axis=1, keepdims=True)
    # Beside a slack that holds its voltage whatever that takes, no other unit passes a limit.
    if not rule or not (at_slack & ~(is_unlimited & net.gens.regulates)).any():
        return np.zeros((1, net.n_gen))
    watched = generation_of(result, np.arange(len(result)))[1]["qg"]
    qg = to_host(watched.values)
    excess = np.nan_to_num(abs(qg - qg.clip(*watched.band)))
    return np.where(net.gens.regulates & ~is_unlimited, excess, 0)


def _band(criteria: Criteria) -> Band:
    low, high = map(np.append, criteria.loading_band, criteria.vm_band)
    return low, high


def home_columns(net: Network) -> Ints:
    """For each of the values its own column, but for a second busbar that of the first."""
    buses = np.where(net.buses.busbar_of < 0, np.arange(net.n_bus), net.buses.busbar_of)
    return np.append(np.arange(net.n_branch), net.n_branch + buses)


def nearest_first(distance: Array, candidates: Ints) -> Ints:
    return candidates[np.argsort(distance[candidates], kind="stable")]
