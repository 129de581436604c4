"""How far from a solution each unsolved contingency is."""

from typing import Any

import numpy as np

from sable.arrays import Floats
from sable.margin import find_margin
from sable.solver import Solver, engine_of
from sable.studies.run.chunks import split
from sable.studies.run.sources import Source
from sable.studies.run.sweep import ContingencySweep


def unsolved_margins(
    solver: Solver, source: Source, sweep: ContingencySweep, outages: Any, size: int, most: int
) -> Floats:
    """(C,): the margin of the first `most` that failed, where each failed first; else NaN."""
    net, margins = solver.net, np.full(len(outages), np.nan)
    unsolved = np.flatnonzero(outages["status"])[:most]
    failed_in = outages["first_unsolved"][unsolved]
    for chunk in source.chunks(size) if len(unsolved) else ():
        numbers = [number for number in np.unique(failed_in).tolist() if number in chunk.rows]
        given = chunk.inputs(net) if numbers else {}
        for number in numbers:
            own = {n: each[[(number - chunk.rows.start) % len(each)]] for n, each in given.items()}
            chosen = unsolved[failed_in == number]
            failures = ContingencySweep(net, [sweep.contingencies[k] for k in chosen], 1, size)
            for block in split(len(chosen), size):
                inputs = failures.inputs(net, own, 1, block)
                found = find_margin(engine_of(solver), inputs, solve_islanded=True)
                margins[chosen[block.start : block.stop]] = found.value
        if chunk.rows.stop > failed_in.max():
            break
    return margins
