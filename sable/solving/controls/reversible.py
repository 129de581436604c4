"""Reversible reactive limits: the search for a consistent state.

In that state each plant either holds its set point within its range, or is at its upper limit with
a voltage too low, or at its lower limit with a voltage too high.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints, beside
from sable.backends.seam import Solution
from sable.solving.controls.ranges import (
    Ranges,
    above_set_point,
    holds_power_flow,
    solved_rows,
    stiffness,
    to_limit,
)
from sable.solving.fallbacks import FROM_ANOTHER_START, put_chosen, take_solution
from sable.solving.point import OperatingPoint, Setup
from sable.solving.starts import Voltages
from sable.solving.walking import path_from, walk
from sable.status import CONVERGED, Status

if TYPE_CHECKING:
    from sable.solving.engine import Engine

VOLTAGE_MARGIN = 1e-9

# After this many rounds without a new low in the number of plants to switch, they switch one at a
# time, for a while. This is Júdice and Pires's rule for complementarity problems.
_ROUNDS_TOGETHER = 3
_ROUNDS_ALONE = 12
_MOST_ROUNDS = 100

# How often a switch that leaves no power flow is taken back: in all, and in one step of a walk.
_RETREATS = 6
_RETREATS_IN_A_STEP = 2
_SHORTEST_STEP = 2.0**-4


class SearchState(NamedTuple):
    """Some scenarios in the middle of the search."""

    solution: Solution
    side: Ints
    """As `Setup.limited`."""

    def take(self, rows: Ints) -> "SearchState":
        return SearchState(take_solution(self.solution, rows), self.side[rows])

    def put(self, rows: Ints, other: "SearchState", chosen: Bools) -> None:
        put_chosen(self.solution, rows, other.solution, chosen)
        self.side[rows[chosen]] = other.side[chosen]


class ReversibleLimits:
    """A `Control` that does its own solving, and ends a scenario consistent or UNSETTLED."""

    def __init__(self, ranges: Ranges) -> None:
        self._ranges = ranges

    def adjust(self, point: OperatingPoint, rows: Ints) -> tuple[Setup, Ints]:
        engine, whole = point.engine, point.setup
        if len(rows := solved_rows(point, rows)):
            limited, limit_q = whole.limits()
            ranges, first = self._ranges.take(rows), SearchState(point.solution, limited)
            search, state = Search(engine, whole.take(rows), ranges), first.take(rows)
            settled = search.switch(state, _RETREATS)
            for from_base in (True, False):
                if len(
                    left := np.flatnonzero(~settled & (point.solution.status[rows] == CONVERGED))
                ):
                    unlimited = Voltages.of(point.solution, rows[left])
                    origin = engine.reviewer.origin if from_base else unlimited
                    walked, settled[left] = search.take(left).walk(origin, state.side[left])
                    state.put(left, walked, settled[left])
            state.solution.status[~settled] = Status.UNSETTLED
            first.put(rows, state, np.ones(len(rows), bool))
            limit_q[beside(limit_q, rows)] = beside(limit_q, ranges.at(state.side))
        return whole, rows[:0]


class Search(NamedTuple):
    engine: "Engine"
    setup: Setup
    ranges: Ranges

    def take(self, rows: Ints) -> "Search":
        return Search(self.engine, self.setup.take(rows), self.ranges.take(rows))

    def switch(self, state: SearchState, retreats: int) -> Bools:
        """Switch the plants that are inconsistent, in place, and say which scenarios settled.

        The worst go first. If no power flow is left, half as many are tried.
        """
        size, n_plant = state.side.shape
        settled, rows = (
            np.zeros(size, bool),
            np.flatnonzero(holds_power_flow(self.engine, state.solution.status)),
        )
        fewest, most = np.full((2, size), n_plant + 1)
        stalled, failures = np.zeros((2, size), int)
        for _ in range(_MOST_ROUNDS):
            if not len(rows):
                break
            urgency, wanted = self._inconsistent(state, rows)
            count = (urgency > 0).sum(axis=1)
            settled[rows] = (count == 0) & (state.solution.status[rows] == CONVERGED)
            stalled[rows] = np.where(count < fewest[rows], 0, stalled[rows] + 1)
            fewest[rows] = np.minimum(fewest[rows], count)
            count = np.minimum(count, np.where(stalled[rows] > _ROUNDS_TOGETHER, 1, most[rows]))
            going = (count > 0) & (stalled[rows] <= _ROUNDS_TOGETHER + _ROUNDS_ALONE)
            side = np.where(_most_urgent(urgency, count), wanted, state.side[rows])[going]
            if not len(rows := rows[going]):
                break
            trial = self.take(rows).solve(state, rows, side)
            solved = holds_power_flow(self.engine, trial.solution.status)
            state.put(rows, trial, solved)
            most[rows] = np.where(solved, np.minimum(2 * most[rows], n_plant), count[going] // 2)
            failures[rows] += ~solved
            stalled[rows] -= ~solved
            rows = rows[failures[rows] <= retreats]
        return settled

    def walk(self, origin: Voltages, side: Ints) -> tuple[SearchState, Bools]:
        """Come from `origin` in short steps, as ranges that are wide enough for it close in."""
        side = np.where(self.ranges.watched, 0, side).astype(np.int8)
        path = path_from(self.engine, origin, self._with(side))
        state = SearchState(path.start, side)
        excess = self.ranges.around(path.start, np.arange(len(side)))

        def step(rows: Ints, t: Floats) -> Bools:
            ranges, wider = self.ranges.take(rows), (1 - t[:, None]) * excess[rows]
            low, high = ranges.low + np.minimum(wider, 0), ranges.high + np.maximum(wider, 0)
            there = Search(self.engine, path.at(rows, t), ranges._replace(low=low, high=high))
            trial = there.solve(state, rows, state.side[rows])
            settled = there.switch(trial, _RETREATS_IN_A_STEP)
            state.put(rows, trial, settled)
            return settled

        arrived = walk(len(side), step, _SHORTEST_STEP)
        state.solution.fallback[:] = FROM_ANOTHER_START
        return state, arrived

    def solve(self, earlier: SearchState, rows: Ints, side: Ints) -> SearchState:
        """With these plants at their limits, going on from those rows of an earlier state."""
        return SearchState(self.engine.solve_from(self._with(side), earlier.solution, rows), side)

    def _with(self, side: Ints) -> Setup:
        limit_q = beside(self.setup.inputs["pd"], self.ranges.at(side))
        return self.setup._replace(limited=side, limit_q=limit_q)

    def _inconsistent(self, state: SearchState, rows: Ints) -> tuple[Floats, Ints]:
        """By how much reactive power each plant is wrong, and the side that it wants."""
        ranges, side = self.ranges.take(rows), state.side[rows]
        setup = self.setup._replace(limited=state.side)
        beyond = to_limit(self.engine, setup, ranges, state.solution, rows, side)
        if not side.any():
            return abs(beyond), np.sign(beyond).astype(np.int8)
        overshoot = side * above_set_point(self.engine, setup, state.solution, rows)
        solved = state.solution.status[rows, None] == CONVERGED
        wrong = (overshoot > VOLTAGE_MARGIN) & ranges.watched & solved
        # A plant without a range is at both of its limits, so only its label is wrong.
        state.side[rows] = np.where(wrong & (ranges.low == ranges.high), -side, side)
        back = wrong & (ranges.low < ranges.high)
        urgency = np.where(back, overshoot * stiffness(self.engine), abs(beyond))
        return urgency, np.sign(beyond).astype(np.int8)


def _most_urgent(urgency: Floats, count: Ints) -> Bools:
    """Each row's `count` largest."""
    chosen = urgency > 0
    if len(rows := np.flatnonzero(count < chosen.sum(axis=1))):
        rank = np.argsort(np.argsort(-urgency[rows], axis=1, kind="stable"), axis=1)
        chosen[rows] = rank < count[rows, None]
    return chosen
