"""The most new power at each bus that every scenario and outage can take, found by power flows.

A *state* is a scenario with no outage, or with one contingency. It is solved as an N-1 study would
solve it if the new plant were there. Tracing each state would be slow, and most never matter. So
all states are solved once at the lowest capacity known so far. The one that fails worst is bisected
to a lower capacity, at which the others that failed are solved again, until none fails.

Powers are whole numbers of small steps, so the answer does not depend on where a search began.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sable.arrays import Floats, Ints, take_rows
from sable.grid.connectivity import best_in_each
from sable.grid.criteria import MARGIN, BusBands, Criteria
from sable.grid.network import Network
from sable.result import Result, loading_and_losses, point_of
from sable.scenarios.applying import applied, changes_of
from sable.solver import Solver, model_of, solve_quietly
from sable.solving.chronology import with_stated
from sable.solving.controls.active import lacks_reserve
from sable.solving.inputs import Inputs
from sable.solving.view import shares_of
from sable.status import Status
from sable.studies.contingency.flows import upsets_balance
from sable.studies.contingency.sweep import ContingencySweep
from sable.studies.contingency.violations import N1Criteria
from sable.studies.shared.dispatch import as_dispatched, before_own_outages
from sable.studies.sources import arrays_hash

NO_OUTAGE = -1

# A *bound* is a number for one limit: each bus's lowest voltage, then its highest, then its change
# of voltage, and then each branch's loading. These stand in for it where there is no solution.
NO_SOLUTION, NO_RESERVE = -1, -2

BINDING = np.dtype([(name, np.int64) for name in ("steps", "scenario", "outage", "bound")])
"""A capacity, with the state and the bound that one more step breaks."""

_COARSEST_STEP, _STEP_IN_RESOLUTIONS = 1e-5, 100
_ENDLESS_IN_LOADS = 1000  # A bus that takes this multiple of the grid's load will take any.
_FIRST_STEPS = 2**12
_TRIALS_AT_ONCE, _LEAST_TRIALS, _MOST_TRIALS = 64, 3, 15


class HostingQuestion(NamedTuple):
    title: str
    own: Any
    """The study's record of options."""
    columns: Ints
    """Those of the buses that are studied."""
    has_scenarios: bool
    band: BusBands | None
    """As in `MarginStudy`."""
    sweep: ContingencySweep
    criteria: N1Criteria
    power: complex
    """The load that 1 pu of the new plant or load adds."""


def sites_hash(columns: Ints, power: complex) -> str:
    """For the manifest."""
    return arrays_hash({"columns": columns, "power": np.array([power.real, power.imag])})


def step_of(net: Network) -> float:
    """Per unit. It is 1 kW on a transmission grid, and less where loads are small."""
    fitting = 10 ** np.floor(np.log10(_STEP_IN_RESOLUTIONS * net.resolution))
    return float(min(fitting, _COARSEST_STEP))


def endless_steps(net: Network) -> int:
    return int(_ENDLESS_IN_LOADS * max(abs(net.pd).sum(), 1) / step_of(net))


class HostingStates:
    """Some scenarios, each with no outage and then with some contingencies, outage by outage."""

    def __init__(
        self,
        solver: Solver,
        question: HostingQuestion,
        given: Inputs,
        scenarios: range,
        outages: range,
    ) -> None:
        self._solver, self._question, self._given = solver, question, given
        self._scenarios, self._step = scenarios, step_of(solver.net)
        self.scenario = np.tile(scenarios, len(outages) + 1)
        self.outage = np.repeat([NO_OUTAGE, *outages], len(scenarios))

        every, nothing = np.arange(len(self.scenario)), np.zeros(1, np.int64)
        self.is_solved = np.zeros(len(every), bool)
        """Whether a state has a solution before anything is added."""
        rows, excesses = [], []
        for chosen, excess, failure in self._solved(every, 0 * every, nothing, nothing):
            self.is_solved[chosen] = failure == 0
            rows.append(chosen)
            excesses.append(sp.csr_array(np.where(excess > MARGIN, excess, 0)))
        self.broken = sp.vstack(excesses, "csr")[np.argsort(np.concatenate(rows))]
        """(states, bounds): by how much it is then beyond each. The search passes over those."""

    def lowest(self, states: Ints, buses: Ints, ceiling: Ints) -> Any:
        """`BINDING` for each of these bus columns. It is endless unless it is below `ceiling`."""
        endless = endless_steps(self._solver.net)
        found, ceiling = np.full(len(buses), endless, BINDING), ceiling.copy()

        def lower(sites: Ints, state: Ints, failing: Ints, bound: Ints) -> None:
            steps, bound = self._bisect(state, buses[sites], failing, bound)
            ceiling[sites] = steps
            found[sites] = list(
                zip(steps, self.scenario[state], self.outage[state], bound, strict=True)
            )

        # Without a ceiling, nearly every state would have no solution, which is slow to find out.
        sites = np.flatnonzero((ceiling == endless) & bool(len(states)))
        lower(sites, states[0 * sites], ceiling[sites] + 1, 0 * sites)
        state, site = np.repeat(states, len(buses)), np.tile(np.arange(len(buses)), len(states))
        while len(state):
            excess, bound = self._judged(state, site, buses, ceiling)
            fails = (excess > MARGIN) & (ceiling[site] > 0)
            worst = best_in_each(site, np.flatnonzero(fails), excess)
            lower(site[worst], state[worst], ceiling[site[worst]], bound[worst])
            fails[worst] = False
            state, site = state[fails], site[fails]
        return found

    def _bisect(self, state: Ints, buses: Ints, failing: Ints, bound: Ints) -> tuple[Ints, Ints]:
        """The most steps that each state takes at its bus, and the bound that the next one breaks.

        Each is known to break its `bound` at `failing` steps. Several powers are tried at a time.
        """
        low, high, bound = np.zeros(len(state), np.int64), failing.copy(), bound.copy()
        endless = endless_steps(self._solver.net)
        while len(rows := np.flatnonzero(high - low > 1)):
            count = np.clip(_TRIALS_AT_ONCE // len(rows), _LEAST_TRIALS, _MOST_TRIALS)
            rank, least, most = np.arange(1, count + 1), low[rows, None], high[rows, None]
            tried = np.maximum(least + (most - least) * rank // (count + 1), least + 1)
            doubled = np.minimum(tried, np.maximum(least, _FIRST_STEPS) * 2**rank)
            tried = np.where(most >= endless, doubled, tried)
            each = np.repeat(rows, count)
            excess, broken = self._judged(
                state[each], np.arange(len(each)), buses[each], tried.ravel()
            )
            fails = np.c_[excess.reshape(tried.shape) > MARGIN, np.ones(len(rows), bool)]
            first = np.arange(len(rows)), fails.argmax(axis=1)
            low[rows], high[rows] = np.c_[least, tried][first], np.c_[tried, most][first]
            bound[rows] = np.c_[broken.reshape(tried.shape), bound[rows]][first]
        return low, bound

    def _judged(self, state: Ints, site: Ints, buses: Ints, steps: Ints) -> tuple[Floats, Ints]:
        """For each state, its worst excess and that bound, with the power of its site added."""
        worst, bound = np.zeros(len(state)), np.zeros(len(state), np.int64)
        for rows, excess, failure in self._solved(state, site, buses, steps):
            if self.broken.nnz:
                excess[self.broken[state[rows]].nonzero()] = 0
            worst[rows] = np.where(failure, np.inf, excess.max(axis=1))
            bound[rows] = np.where(failure, failure, excess.argmax(axis=1))
        return worst, bound

    def _solved(
        self, state: Ints, site: Ints, buses: Ints, steps: Ints
    ) -> Iterator[tuple[Ints, Floats, Ints]]:
        """For some positions in `state` at a time, the two arrays of `_excess`.

        A *site* is a position in `buses` and `steps`.
        """
        solver, sweep, criteria = self._solver, self._question.sweep, self._question.criteria
        first, count = self._scenarios.start, len(self._scenarios)
        pairs, origin = np.unique(site * count + self.scenario[state] - first, return_inverse=True)
        sites, scenario = np.divmod(pairs, count)
        bus, power = buses[sites], np.asarray(steps[sites] * self._step, float)
        given = {name: take_rows(values, scenario) for name, values in self._given.items()}
        intact = before_own_outages(solver, self._with_power(given, bus, power))
        before = solve_quietly(solver, "auto", True, **intact)
        # A scenario that has no solution by itself has no contingencies to judge.
        outage = np.where(before.converged[origin], self.outage[state], NO_OUTAGE)
        rows: Ints = np.flatnonzero(outage == NO_OUTAGE)
        if len(rows):
            excess, failure = _excess(before, criteria.before, None, before.vm)
            yield rows, excess[origin[rows]], failure[origin[rows]]

        if "pg" in intact:
            given["pg"] = intact["pg"]
        given = as_dispatched(solver, given, before)
        for rows in self._calls(outage):
            numbers, which = np.unique(outage[rows], return_inverse=True)
            contingencies, own = [sweep.contingencies[k] for k in numbers], origin[rows]
            inputs = {name: take_rows(values, own) for name, values in given.items()}
            if contingencies[0].shunts:
                inputs = with_stated(model_of(solver), inputs)
            if len(numbers) == 1:
                inputs = sweep.inputs(solver.net, inputs, first + scenario[own], numbers.tolist())
            else:
                inputs = applied(changes_of(solver.net, contingencies), inputs, which)
            upsets = upsets_balance(sweep.contingencies, outage[rows].tolist(), 1)
            inputs = self._with_power(inputs, bus[own], power[own])
            after = solve_quietly(solver, "auto", True, upsets, **inputs)
            yield rows, *_excess(after, criteria.after, criteria.end_limits, before.vm[own])

    def _calls(self, outage: Ints) -> Iterator[Ints]:
        """The positions that are solved together. Those of one outage may share its factors."""
        sweep, size = self._question.sweep, self._question.sweep.size
        order = np.argsort(outage, kind="stable")
        numbers, starts = np.unique(outage[order], return_index=True)
        together = [order[:0]]
        for number, rows in zip(numbers.tolist(), np.split(order, starts[1:]), strict=True):
            if number == NO_OUTAGE:
                continue
            contingency = sweep.contingencies[number]
            is_apart = contingency.single_loads or contingency.shunts or contingency.closed
            if is_apart or sweep.shares_factors(len(rows)):
                yield rows
            else:
                together.append(rows)
        rows = np.concatenate(together)
        yield from (rows[start : start + size] for start in range(0, len(rows), size))

    def _with_power(self, inputs: Inputs, bus: Ints, power: Floats) -> Inputs:
        """The new power is constant, whatever the loads beside it do as the voltage changes."""
        net, found, load = self._solver.net, dict(inputs), self._question.power * power
        pd, qd = (inputs.get(name, getattr(net, name)[None]) for name in ("pd", "qd"))
        if net.buses.zip_share is not None and "zip_load" not in inputs:
            found["zip_load"] = shares_of(net.buses.zip_share, pd, qd)
        for name, old, new in (("pd", pd, load.real), ("qd", qd, load.imag)):
            found[name] = np.broadcast_to(old, (len(bus), net.n_bus)).copy()
            found[name][np.arange(len(bus)), bus] += new
        return found


def _excess(
    result: Result, criteria: Criteria, end_limits: Floats | None, vm_before: Floats
) -> tuple[Floats, Ints]:
    """(B, bounds): how far each scenario is beyond each, or 0. And (B,): 0, or why it failed."""
    vm, loading = result.vm, loading_and_losses(result, end_limits)[0]
    change = abs(vm - vm_before) - criteria.vm_change
    parts = criteria.vm_min - vm, vm - criteria.vm_max, change, loading - criteria.loading_limit
    excess, failure = np.hstack(parts), np.zeros(len(result), np.int64)
    if not result.converged.all():
        is_short = point_of(result).solved.each(lacks_reserve)
        is_short |= result.status == Status.ISLANDED  # No unit could take over from the slack.
        failure = np.where(is_short, NO_RESERVE, NO_SOLUTION) * ~result.converged
    return np.fmax(excess, 0, out=excess), failure
