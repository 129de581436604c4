"""Tell the operating point from the other solutions of the power-flow equations.

The operating point is the solution that the grid reaches when it moves gradually from its base
case to the scenario. Most solutions are so near the base case that `Screen` vouches for them.
For the others that move is made, and its end is compared with what Newton's method found.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, beside, namespace, take_rows, to_host
from sable.backends.seam import Solution, select
from sable.solving.fallbacks import FROM_ANOTHER_START, all_converged, put_chosen, unsolved
from sable.solving.point import OperatingPoint, Setup
from sable.solving.screening import screen_around
from sable.solving.starts import Voltages
from sable.solving.walking import path_from, walk
from sable.status import CONVERGED

if TYPE_CHECKING:
    from sable.solving.engine import Engine

# A review's verdicts. UNREACHED says that the walk ended before the scenario.
SOUND, UNREACHED, WRONG = range(3)

# No grid operates below this, however it got there.
LOWEST_PLAUSIBLE_VM = 0.5

# A step that moves a magnitude or a branch's angle further may have jumped to another solution.
_LONGEST_VM_STEP = 0.1
_LONGEST_ANGLE_STEP = 0.3
_SHORTEST_STEP = 2.0**-9

# Voltages this close are one solution, unless the tolerance is too loose to place them so well.
_SAME_VOLTAGE = 1e-4


class Reviewer:
    """Reviews solutions against `origin`: the (1, n_bus) host voltages of an operating point."""

    def __init__(self, engine: "Engine", origin: Voltages) -> None:
        self.origin, self.screen = origin, engine.keep(screen_around(engine.net, origin))

    def suspects(self, engine: "Engine", setup: Setup, solution: Solution) -> Bools:
        """(B,): the converged rows that the screen does not vouch for."""
        screen, threads = engine.place(solution.vm, self.screen), engine.options.thread_count
        strained = screen.strained(solution.va, solution.vm, setup.topology.outage, threads)
        return strained if all_converged(solution) else strained & (solution.status == CONVERGED)

    def review(
        self, engine: "Engine", setup: Setup, solution: Solution, mend: bool, among: Any = True
    ) -> Ints:
        """(B,) verdicts, on the converged rows in the mask `among`.

        Whole turns are taken out of `solution`'s angles. With `mend`, a row that is another
        solution is replaced by the operating point.
        """
        verdict = np.zeros(setup.size, int)  # all SOUND
        suspects = self.suspects(engine, setup, solution)
        if not np.count_nonzero(suspects) or not len(rows := np.flatnonzero(suspects & among)):
            return verdict
        setup, found = setup.take(rows), select(solution, rows)
        walked, arrived = self.walk_to(engine, setup)
        xp, supplied = namespace(walked.va), beside(walked.va, setup.topology.energised)
        va = found.va + 2 * np.pi * xp.rint((walked.va - found.va) / (2 * np.pi))
        apart = xp.where(supplied, xp.maximum(abs(walked.va - va), abs(walked.vm - found.vm)), 0)
        same = arrived & (_largest(apart) <= max(_SAME_VOLTAGE, engine.options.tol**0.5))
        put_chosen(solution, rows, found._replace(va=va), same)
        if mend:
            walked.fallback[:] = FROM_ANOTHER_START
            put_chosen(solution, rows, walked, arrived & ~same)
        low = to_host((supplied & (take_rows(solution.vm, rows) < LOWEST_PLAUSIBLE_VM)).any(axis=1))
        verdict[rows] = np.select([low, ~arrived, same | mend], [WRONG, UNREACHED, SOUND], WRONG)
        return verdict

    def walk_to(self, engine: "Engine", setup: Setup) -> tuple[Solution, Bools]:
        """Each scenario's operating point, and whether the walk got there."""
        path = path_from(
            engine, engine.starts.turned(self.origin, setup.inputs.get("shift")), setup
        )
        reached, screen = path.start, engine.place(path.start.vm, self.screen)

        def step(rows: Ints, t: Floats) -> Bools:
            here = Voltages.of(reached, rows)
            there = engine.solve_from(path.at(rows, t), reached, rows, engine.own_ladder)
            turned = _largest(screen.across(there.va - here.va))
            moved = (there.status == CONVERGED) & (turned <= _LONGEST_ANGLE_STEP)
            moved &= _largest(there.vm - here.vm) <= _LONGEST_VM_STEP
            put_chosen(reached, rows, there, moved)
            return np.asarray(moved)

        return reached, walk(setup.size, step, _SHORTEST_STEP)


def judge(engine: "Engine", setup: Setup, solution: Solution, start: str | Voltages) -> Bools:
    """(B,): which rows of a first attempt are doubtful, after what could be mended in place.

    Whoever names a start gets what it leads to. Otherwise a scenario that has failed or stays
    doubtful tries the base case and then its own DC angles.
    """
    if isinstance(start, str) and start != "auto":
        among = engine.idle_reviewer.suspects(engine, setup, solution)
        if not among.any():  # which spares solving the base case
            return among
        return np.asarray(engine.reviewer.review(engine, setup, solution, False, among) != SOUND)
    doubtful: Bools = engine.reviewer.review(engine, setup, solution, True) != SOUND
    if all_converged(solution) and not np.count_nonzero(doubtful):
        return doubtful
    for other in ("dc",) if isinstance(start, str) else ("auto", "dc"):
        if len(rows := np.flatnonzero(doubtful | unsolved(solution))):
            part = setup.take(rows)
            again = engine.newton(part, engine.voltages(other, part))
            won = engine.reviewer.review(engine, part, again, True) == SOUND
            won &= again.status == CONVERGED
            again.fallback[:], doubtful[rows[won]] = FROM_ANOTHER_START, False
            put_chosen(solution, rows, again, won)
    # Under heavy load, the plants' first voltages may be too low to leave any power flow.
    if engine.members and len(rows := np.flatnonzero(unsolved(solution))):
        walked, arrived = engine.reviewer.walk_to(engine, setup.take(rows))
        walked.fallback[:] = FROM_ANOTHER_START
        put_chosen(solution, rows, walked, arrived)
        doubtful[rows] = arrived & (to_host(walked.vm.min(axis=1)) < LOWEST_PLAUSIBLE_VM)
    return doubtful


def judge_settled(point: OperatingPoint) -> Bools:
    """(B,): which rows are doubtful after the controls have moved.

    A walk with the controls fixed where they ended is not the grid's own way, so its failing
    proves nothing.
    """
    engine = point.engine
    verdict = engine.reviewer.review(engine, point.setup, point.solution, False)
    return np.asarray((verdict == WRONG) | (point.doubtful & (verdict == UNREACHED)))


def _largest(values: Array) -> Floats:
    """(B, n) -> (B,), on the host."""
    return to_host(abs(values).max(axis=1)) if values.size else np.zeros(len(values))
