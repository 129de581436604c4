"""Diagnoses of a study's first failures."""

from collections.abc import Iterable, Iterator

import numpy as np

from sable.arrays import take_rows
from sable.result import point_of
from sable.solver import Solver, engine_of, solve_quietly
from sable.solving.diagnosis import diagnose
from sable.solving.inputs import checked_inputs
from sable.studies.reports.text.tables import printable
from sable.studies.run.chunks import Chunk


def diagnose_failures(
    solver: Solver, chunks: Iterable[Chunk], failed: dict[int, str], start: str, islanded: bool
) -> Iterator[str]:
    """`failed` has the labels of some scenarios by their numbers. Each is solved once more."""
    adopt, last = engine_of(solver).backend.adopt, max(failed, default=-1)
    for chunk in chunks:
        if chunk.rows.start > last:
            return
        if numbers := sorted(number for number in failed if number in chunk.rows):
            inputs = checked_inputs(solver.net, chunk.inputs(solver.net), adopt)
        for number in numbers:
            row = np.array([number - chunk.rows.start])
            own = {name: take_rows(values, row) for name, values in inputs.items()}
            point = point_of(solve_quietly(solver, start, islanded, **own))
            lines = diagnose(point, f"Scenario {printable(failed[number])}").split("\n")
            yield "\n".join(map(printable, lines))
