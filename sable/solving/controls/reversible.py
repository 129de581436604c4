"""Reversible reactive limits: the search for a consistent state.

In that state each plant either holds its set point within its range, or is at its upper limit with
a voltage too low, or at its lower limit with a voltage too high.

There may be none. At the edge of collapse, or behind a series capacitor, less reactive power raises
a plant's voltage, so it goes back and forth. It is then locked at its limit, as in OpenLoadFlow.
If that leaves its voltage far beyond its set point, no regulator would rest there.

The sides are beside the voltages. What has only one entry for each scenario is on the host.
"""

from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints, namespace, shared_beside, to_host
from sable.backends.seam import Solution
from sable.solving.controls.base_case import base_point
from sable.solving.controls.ranges import (
    Ranges,
    above_set_point,
    holds_power_flow,
    may_have_any,
    standing_of,
    stiffness,
    with_sides,
)
from sable.solving.controls.regulation import regulation_in, with_droop
from sable.solving.fallbacks import FROM_ANOTHER_START
from sable.solving.model import Model, Setup
from sable.solving.power_flow import solve_from
from sable.solving.rows import copy_rows, put_chosen, put_rows
from sable.solving.starts import Voltages
from sable.solving.walking import path_from, walk
from sable.status import CONVERGED, Status

# After this many rounds without a new low in the number of plants to switch, they switch one at a
# time, for a while. This is Júdice and Pires's rule for complementarity problems.
_ROUNDS_TOGETHER = 3
_ROUNDS_ALONE = 12
_MOST_ROUNDS = 100

# How often a switch that leaves no power flow is taken back: in all, and in one step of a walk.
_RETREATS = 6
_RETREATS_IN_A_STEP = 2
_SHORTEST_STEP = 2.0**-4

# Per unit of voltage for each of reactive power.
_DROOPS = (*(4.0**-k for k in range(8)), 0.0)

# A plant that has reached a limit this often is locked there. OpenLoadFlow counts as many.
_MOST_SWITCHES = 3


def find_consistent_sides(
    model: Model, setup: Setup, ranges: Ranges, first: Solution, side: Ints
) -> tuple[Solution, Ints]:
    """From a `first` solution with the plants at these sides. A scenario that fails is UNSETTLED.

    Switching comes first, then a walk from the base case, then one from the first solution.
    Remote regulation is then tried with a droop. Locking is the last resort. As in OpenLoadFlow, it
    still comes before a walk's answer in which an island's last support is beyond its range.
    """
    search = _Search(model, setup, ranges)
    reached = _Reached(copy_rows(first, np.arange(setup.size)), side.copy())
    settled = search.switch(reached, _RETREATS)
    switched = settled.copy()
    for from_base_case in (True, False):
        left = np.flatnonzero(~settled & (first.status == CONVERGED))
        if not len(left):
            break
        origin = base_point(model, setup).voltages if from_base_case else Voltages.of(first, left)
        walked, settled[left] = search.take(left).walk(origin, reached.sides(left))
        reached.put(left, walked, settled[left])
    left = np.flatnonzero(~settled & holds_power_flow(model, setup, first.status))
    if len(left) and regulation_in(model, setup):
        eased, settled[left] = search.take(left).stiffen(copy_rows(side, left))
        reached.put(left, eased, settled[left])
    left = np.flatnonzero(~settled | search.exceeds(reached, settled & ~switched))
    if len(left):
        locked = copy_rows(_Reached(first, side), left)
        is_locked = search.take(left).lock(locked)
        reached.put(left, locked, is_locked)
        settled[left] |= is_locked
    reached.solution.status[~settled] = Status.UNSETTLED
    return reached


def confirm_sides(
    model: Model, setup: Setup, ranges: Ranges, near: Solution, side: Ints
) -> tuple[Solution, Ints]:
    """From a solution and sides that are nearly right. Where switching fails it is UNSETTLED."""
    search = _Search(model, setup, ranges)
    reached = search.solve(_Reached(near, side), np.arange(setup.size), side)
    reached.solution.status[~search.switch(reached, retreats=0)] = Status.UNSETTLED
    return reached


class _Reached(NamedTuple):
    """Some scenarios in the middle of the search."""

    solution: Solution
    side: Ints
    """As in `ReactiveState`."""

    def sides(self, rows: Ints) -> Ints:
        return copy_rows(self.side, rows)

    def put(self, rows: Ints, other: "_Reached", chosen: Bools) -> None:
        put_chosen((*self.solution, self.side), rows, (*other.solution, other.side), chosen)


class _Search(NamedTuple):
    model: Model
    setup: Setup
    ranges: Ranges

    def take(self, rows: Ints) -> "_Search":
        return _Search(self.model, self.setup.take(rows), self.ranges.take(rows))

    def switch(self, reached: _Reached, retreats: int) -> Bools:
        """Switch the plants that are inconsistent, in place, and say which scenarios settled.

        The worst go first. If no power flow is left, half as many are tried.
        """
        size, n_plant = reached.side.shape
        settled = np.zeros(size, bool)
        rows = np.flatnonzero(holds_power_flow(self.model, self.setup, reached.solution.status))
        fewest, most = np.full((2, size), n_plant + 1)
        stalled, failures = np.zeros((2, size), int)
        for _ in range(_MOST_ROUNDS):
            if not len(rows):
                break
            urgency, wanted, side = self._inconsistent(reached, rows)
            count = wrong = to_host((urgency > 0).sum(axis=1, dtype=np.int32))
            settled[rows] = (count == 0) & (reached.solution.status[rows] == CONVERGED)
            stalled[rows] = np.where(count < fewest[rows], 0, stalled[rows] + 1)
            fewest[rows] = np.minimum(fewest[rows], count)
            count = np.minimum(count, np.where(stalled[rows] > _ROUNDS_TOGETHER, 1, most[rows]))
            going = (count > 0) & (stalled[rows] <= _ROUNDS_TOGETHER + _ROUNDS_ALONE)
            rows = rows[going]
            if not len(rows):
                break

            chosen = _most_urgent(urgency, count, np.flatnonzero(count < wrong))
            side = copy_rows(namespace(side).where(chosen, wanted, side), np.flatnonzero(going))
            trial = self.take(rows).solve(reached, rows, side)
            solved = holds_power_flow(self.model, self.setup, trial.solution.status)
            reached.put(rows, trial, solved)
            most[rows] = np.where(solved, np.minimum(2 * most[rows], n_plant), count[going] // 2)
            failures[rows] += ~solved
            stalled[rows] -= ~solved
            rows = rows[failures[rows] <= retreats]
        return settled

    def exceeds(self, reached: _Reached, among: Bools) -> Bools:
        """Which of these settled scenarios have a plant beyond its range."""
        found, rows = np.zeros(len(among), bool), np.flatnonzero(among)
        if len(rows):
            ranges = self.ranges.take(rows)
            q, low, high = ranges.at(self.model, self.setup, reached.solution, rows)
            is_beyond = (abs(q - q.clip(low, high)) > ranges.margin) & ranges.watched
            found[rows] = to_host((is_beyond & (reached.sides(rows) == 0)).any(axis=1))
        return found

    def lock(self, reached: _Reached) -> Bools:
        """As `switch`, but all switch at once, and one that keeps doing so stays at its limit."""
        xp = namespace(reached.side)
        settled, switches = np.zeros(len(reached.side), bool), xp.zeros(reached.side.shape, int)
        rows = np.arange(len(settled))
        for _ in range(_MOST_ROUNDS):
            rows = rows[holds_power_flow(self.model, self.setup, reached.solution.status[rows])]
            if not len(rows):
                break
            urgency, wanted, side = self._inconsistent(reached, rows)
            index = shared_beside(switches, rows)
            moves = (urgency > 0) & (switches[index] < _MOST_SWITCHES)
            switches[index] += moves & (wanted != 0)
            going = to_host(moves.any(axis=1))
            side = copy_rows(xp.where(moves, wanted, side), np.flatnonzero(going))
            settled[rows] = ~going & (reached.solution.status[rows] == CONVERGED)
            rows = rows[going]
            if len(rows):
                trial = self.take(rows).solve(reached, rows, side)
                reached.put(rows, trial, np.ones(len(rows), bool))
        reached.solution.fallback[:] = FROM_ANOTHER_START
        rows = np.flatnonzero(settled)
        if len(rows):
            side = reached.sides(rows)
            above = above_set_point(self.model, self.setup, reached.solution, rows, side)
            overshoot = xp.where((side != 0) & self.ranges.take(rows).watched, side * above, 0)
            settled[rows] = to_host(overshoot.max(axis=1)) <= self.model.net.rules.most_overshoot
        return settled

    def walk(self, origin: Voltages, side: Ints) -> tuple[_Reached, Bools]:
        """Come from `origin` in short steps, as ranges that are wide enough for it close in."""
        xp, side = namespace(side), side - side * self.ranges.watched
        path = path_from(self.model, origin, with_sides(self.setup, self.ranges, side))
        reached = _Reached(path.start, side)
        q, low, high = self.ranges.at(self.model, self.setup, path.start, np.arange(len(side)))
        excess = (q - q.clip(low, high)) * self.ranges.watched

        def step(rows: Ints, t: Floats) -> Bools:
            ranges, left = self.ranges.take(rows), shared_beside(side, 1 - t[:, None])
            wider = left * copy_rows(excess, rows)
            low, high = ranges.low + xp.minimum(wider, 0), ranges.high + xp.maximum(wider, 0)
            there = _Search(self.model, path.at(rows, t), ranges._replace(low=low, high=high))
            trial = there.solve(reached, rows, reached.sides(rows))
            settled = there.switch(trial, _RETREATS_IN_A_STEP)
            reached.put(rows, trial, settled)
            return settled

        arrived = walk(len(side), step, _SHORTEST_STEP)
        reached.solution.fallback[:] = FROM_ANOTHER_START
        return reached, arrived

    def stiffen(self, side: Ints) -> tuple[_Reached, Bools]:
        """For remote regulation whose set points conflict or are out of reach.

        No power flow meets those, so none says which plant must go to which limit. With a droop
        one does. As the droop fades, each such plant reaches the limit that it would in the grid.
        """
        origin = base_point(self.model, self.setup).voltages
        reached = _Reached(path_from(self.model, origin, self.setup).start, side)
        settled, rows = np.zeros(len(side), bool), np.arange(len(side))
        for droop in _DROOPS:
            there = self.take(rows)
            there = there._replace(setup=with_droop(there.setup, np.full(len(rows), droop)))
            trial = there.solve(reached, rows, reached.sides(rows))
            going = there.switch(trial, _RETREATS_IN_A_STEP)
            reached.put(rows, trial, going)
            rows = rows[going]
            if not len(rows):
                break
        settled[rows] = True
        reached.solution.fallback[:] = FROM_ANOTHER_START
        return reached, settled

    def solve(self, earlier: _Reached, rows: Ints, side: Ints) -> _Reached:
        """With these plants at their limits, going on from those rows of an earlier solution."""
        setup = with_sides(self.setup, self.ranges, side)
        return _Reached(solve_from(self.model, setup, earlier.solution, rows), side)

    def _inconsistent(self, reached: _Reached, rows: Ints) -> tuple[Floats, Ints, Ints]:
        """By how much reactive power each plant is wrong, the side that it wants, and its own."""
        ranges, side = self.ranges.take(rows), reached.sides(rows)
        may_return, converged = ranges.watched, reached.solution.status[rows, None] == CONVERGED
        if not converged.all():
            may_return = may_return & shared_beside(side, converged)
        wanted, urgency, overshoot = standing_of(
            self.model, self.setup, ranges, reached.solution, rows, side, may_return
        )
        if may_have_any(side):
            urgency = urgency + overshoot * stiffness(self.model, side)
        # A plant without a range is at both of its limits, so only its label can be wrong.
        side = namespace(side).where(wanted == -side, wanted, side)
        put_rows([reached.side], rows, [side])
        return urgency, wanted, side


def _most_urgent(urgency: Floats, count: Ints, rows: Ints) -> Bools:
    """The plants that are wrong, but in these rows only the `count` worst."""
    chosen, argsort = urgency > 0, namespace(urgency).argsort
    if len(rows):
        rank = argsort(argsort(-copy_rows(urgency, rows), axis=1, kind="stable"), axis=1)
        put_rows([chosen], rows, [rank < shared_beside(rank, count[rows, None])])
    return chosen
