"""Reactive limits on the CPU, where a tile can switch its own buses and keep them in cache."""

from typing import TYPE_CHECKING

import numpy as np

from sable.arrays import take_rows
from sable.backends.cpu import CpuBackend
from sable.backends.cpu.switching import Bounds, Switching
from sable.grid.tables import BusKind
from sable.jit import as_argument
from sable.solving.controls.ranges import ranges_of
from sable.solving.controls.reactive import put_at_limits
from sable.solving.controls.reversible import VOLTAGE_MARGIN
from sable.solving.fallbacks import put_rows
from sable.solving.plausibility import SOUND
from sable.solving.point import OperatingPoint, Setup
from sable.solving.starts import Voltages
from sable.status import CONVERGED

if TYPE_CHECKING:
    from sable.solving.engine import Engine


def applies(engine: "Engine") -> bool:
    """Whether all there is to settle is fixed limits of plants that hold their own bus."""
    options, tables = engine.options, engine.tables
    alone = not engine.members and tables.varying_limits is None and tables.pg_range is None
    any_pv = (engine.switchboard.intact.kind == BusKind.PV).any()
    return bool(options.device == "cpu" and options.q_limits and alone and any_pv)


def solve(
    engine: "Engine", setup: Setup, start: str | Voltages, voltages: Voltages, common: bool
) -> OperatingPoint:
    """As `Engine.solve_in_rounds`, which takes over each scenario that fails or is in any doubt."""
    assert isinstance(engine.backend, CpuBackend)
    rule, batch = _rule(engine, setup), engine.batch(setup, voltages, common)
    admitted = np.flatnonzero(np.broadcast_to(setup.refusal == 0, setup.size))
    solution = engine.backend.solve(batch, engine.ladder.method, rule, admitted)
    limited = rule.side.astype(np.int8)
    settled = setup._replace(limited=limited, limit_q=rule.held)
    put_at_limits(engine, settled, solution)
    doubtful = engine.reviewer.review(engine, settled, solution, False) != SOUND
    if len(rows := np.flatnonzero(doubtful | (solution.status != CONVERGED))):
        voltages = Voltages(*(take_rows(part, rows) for part in voltages))
        again = engine.solve_in_rounds(setup.take(rows), start, voltages, common)
        put_rows(solution, rows, again.solution)
        (limited[rows], rule.held[rows]), doubtful[rows] = again.setup.limits(), again.doubtful
    return OperatingPoint(engine, settled, solution, doubtful)


def _rule(engine: "Engine", setup: Setup) -> Switching:
    ranges, screen = ranges_of(engine, setup), engine.reviewer.screen
    shape = setup.size, len(engine.plants.bus)
    return Switching(
        bus=as_argument(engine.plants.bus, np.int64),
        low=as_argument(ranges.low),
        high=as_argument(ranges.high),
        margin=ranges.margin,
        voltage_margin=VOLTAGE_MARGIN if engine.options.q_limits == "reversible" else np.inf,
        bounds=Bounds(
            lowest_vm=screen.lowest_vm,
            ends=as_argument(screen.ends, np.uint32),
            idle_angle=as_argument(screen.idle_angle),
            widest_angle=as_argument(screen.widest_angle),
        ),
        side=np.zeros(shape),
        held=np.zeros(shape),
        round_began=np.zeros(setup.size, np.int32),
    )
