"""Walk from known voltages to a scenario in steps so short that Newton's method keeps its branch.

Any voltages V₀ solve some power flow exactly: the one whose loads absorb their mismatch F(V₀).
Giving that mismatch back bit by bit, F(V) = (1 - t) F(V₀), leads from V₀ at t = 0 to the scenario
at t = 1. Where only the loads differ from the base case, this ramps them. It serves outages and
every other input just as well.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sable import physics
from sable.arrays import Bools, Floats, Ints, beside, namespace, own_rows, take_rows
from sable.backends.seam import Point, Solution
from sable.solving.fallbacks import blank_solution
from sable.solving.inputs import Inputs
from sable.solving.point import Setup
from sable.solving.starts import Voltages

if TYPE_CHECKING:
    from sable.solving.engine import Engine

_FIRST_STEP = 0.5
_MOST_STEPS = 100


class Path(NamedTuple):
    """A batch, and how it differs at t = 0."""

    setup: Setup
    start: Solution
    """The voltages and `extra_q` at t = 0, in arrays that a walk may overwrite."""
    changes: Inputs

    def at(self, rows: Ints, t: Floats) -> Setup:
        """These scenarios, each at its own t."""
        setup, left = self.setup.take(rows), beside(self.start.vm, 1 - t[:, None])
        moved = {
            name: setup.inputs[name] + left * take_rows(change, rows)
            for name, change in self.changes.items()
        }
        return setup._replace(inputs=setup.inputs | moved)


def path_from(engine: "Engine", origin: Voltages, setup: Setup) -> Path:
    inputs, conditions = setup.inputs, engine.conditions_of(setup)
    origin = engine.place(inputs["pd"], engine.starts.anchored(origin, setup.topology))
    va, vm = (own_rows(part, setup.size) for part in origin)
    # S has degree two in Vm, so Euler's theorem gives it as J·(0, Vm/2).
    xp, without_loads = namespace(vm), Point(va, vm, conditions._replace(zip_load=None))
    halved = xp.stack([0 * vm, vm / 2], axis=-1)[:, None]
    drawn = engine.backend.multiply(without_loads, halved, transpose=False)[:, 0]
    if (zip_load := conditions.zip_load) is not None:
        drawn += physics.zip_excess(zip_load[:, :, 0], zip_load[:, :, 1], vm[..., None])
    p, q = drawn[..., 0] + inputs["pd"], drawn[..., 1] + inputs["qd"]
    plants, generation = beside(vm, engine.plants.bus), engine.schedule(setup)
    p[:, plants] -= generation[0]
    q[:, plants] -= generation[1]
    changes = {
        "pd": -p,
        "qd": xp.where(beside(q, conditions.free[..., 1]), -q, 0),
        "vg": vm[:, beside(vm, engine.net.gens.held_bus)] - inputs["vg"],
    }
    blank = blank_solution(engine.grid, setup.size, vm)
    return Path(setup, blank._replace(va=va, vm=vm, extra_q=q[:, plants]), changes)


def walk(size: int, step: Callable[[Ints, Floats], Bools], shortest: float) -> Bools:
    """Take each scenario from t = 0 towards 1, and say which arrived.

    `step(rows, t)` tries to move these rows to their t, and says which did. A step that fails is
    halved, down to `shortest`, and two that succeed in a row double the next.
    """
    t, length = np.zeros(size), np.full(size, _FIRST_STEP)
    rows, last_moved = np.arange(size), np.zeros(size, bool)
    for _ in range(_MOST_STEPS):
        if not len(rows := rows[(t[rows] < 1) & (length[rows] >= shortest)]):
            break
        goal = np.minimum(t[rows] + length[rows], 1)
        moved = step(rows, goal)
        length[rows] = (goal - t[rows]) * np.where(moved, 1 + last_moved[rows], 0.5)
        t[rows[moved]], last_moved[rows] = goal[moved], moved
    return np.asarray(t == 1)
