"""Walk from known voltages to a scenario in steps so short that Newton's method keeps its branch.

Any voltages V₀ solve some power flow exactly: the one whose loads absorb their mismatch F(V₀).
Giving that mismatch back bit by bit, F(V) = (1 - t) F(V₀), leads from V₀ at t = 0 to the scenario
at t = 1. Where only the loads differ from the base case, this ramps them. It serves outages and
every other input just as well.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sable import physics
from sable.arrays import Bools, Floats, Ints, beside, namespace, own_rows
from sable.backends.seam import Point, Solution
from sable.solving.inputs import Inputs
from sable.solving.model import Model, Setup
from sable.solving.power_flow import anchored, conditions_of, loads_of, schedule_of
from sable.solving.rows import blank_solution, take_each
from sable.solving.starts import Voltages

FIRST_STEP = 0.5
MOST_STEPS = 100


class Path(NamedTuple):
    """A batch, and how it differs at t = 0."""

    setup: Setup
    start: Solution
    """The voltages and `extra_q` at t = 0, in arrays that a walk may overwrite."""
    changes: Inputs

    def at(self, rows: Ints, t: Floats) -> Setup:
        """These scenarios, each at its own t."""
        setup, left = self.setup.take(rows), beside(self.start.vm, 1 - t[:, None])
        inputs, changes = setup.inputs, take_each(self.changes, rows)
        return setup.with_inputs({name: inputs[name] + left * changes[name] for name in changes})


def path_from(model: Model, origin: Voltages, setup: Setup) -> Path:
    origin = anchored(model, setup, origin)
    va, vm = (own_rows(model.shared_beside(setup.like, part), setup.size) for part in origin)
    view = setup.view(model, va, vm)
    conditions = conditions_of(model, setup, view, free_on_host=False)
    pd, qd = loads_of(model, setup, view)
    # S has degree two in Vm, so Euler's theorem gives it as J·(0, Vm/2).
    xp, without_loads = namespace(vm), Point(va, vm, conditions._replace(zip_load=None))
    halved = xp.stack([0 * vm, vm / 2], axis=-1)[:, None]
    drawn = model.backend.multiply(without_loads, halved, transpose=False)[:, 0]
    zip_load = conditions.zip_load
    if zip_load is not None:
        drawn += physics.zip_excess(zip_load[:, :, 0], zip_load[:, :, 1], vm[..., None])
    p, q = drawn[..., 0] + pd, drawn[..., 1] + qd
    plants, generation = model.tables_at(vm).plants.bus, schedule_of(model, setup, view)
    p[:, plants] -= generation.p
    q[:, plants] -= generation.q
    changes = {
        "pd": -p,
        "qd": xp.where(model.shared_beside(q, conditions.free)[..., 1], -q, 0),
        "vg": vm[:, model.shared_beside(vm, model.net.gens.held_bus[None])[0]] - setup.inputs["vg"],
    }
    blank = blank_solution(model.grid, setup.size, vm)
    return Path(setup, blank._replace(va=va, vm=vm, extra_q=q[:, plants]), changes)


def walk(size: int, step: Callable[[Ints, Floats], Bools], shortest: float) -> Bools:
    """Take each scenario from t = 0 towards 1, and say which arrived.

    `step(rows, t)` tries to move these rows to their t, and says which did. A step that fails is
    halved, down to `shortest`, and two that succeed in a row double the next.
    """
    t, length = np.zeros(size), np.full(size, FIRST_STEP)
    rows, last_moved = np.arange(size), np.zeros(size, bool)
    for _ in range(MOST_STEPS):
        rows = rows[(t[rows] < 1) & (length[rows] >= shortest)]
        if not len(rows):
            break
        goal = np.minimum(t[rows] + length[rows], 1)
        moved = step(rows, goal)
        length[rows] = (goal - t[rows]) * np.where(moved, 1 + last_moved[rows], 0.5)
        t[rows[moved]], last_moved[rows] = goal[moved], moved
    return np.asarray(t == 1)
