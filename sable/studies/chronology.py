"""Scenarios that follow one another, in a study whose tasks run in any order and anywhere.

The driving process settles the taps and shunts of each chunk in turn, and sends their positions
along with the tasks. A task then starts each scenario where the devices are already at rest.
Its part keeps the last positions, so a resumed run need not solve a finished chunk again.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sable.arrays import Floats, own_rows
from sable.grid.network import Network
from sable.grid.ties import as_loaded
from sable.scenarios import timestamps
from sable.scenarios.clock import Labels
from sable.solver import Solver, model_of, solved_parts
from sable.solving.chronology import ORIGIN, passed_on
from sable.solving.controls.devices import devices_of
from sable.solving.inputs import Inputs
from sable.store.parts import Part
from sable.studies.options import RunOptions
from sable.studies.sources import Chunk, DerivedSource, Source

_LAST_POSITIONS = "last_positions"
_LABELS_AT_ONCE = 16_384


def in_order(
    source: Source,
    chronological: bool | None,
    solver: Solver,
    running: RunOptions,
    start: str = "auto",
    solve_islanded: bool = True,
) -> Source:
    """The source, with each scenario's devices starting where the last left them, if they should.

    With None that depends on the timestamps, but a resumed run goes on as it began.
    """
    if chronological is False or devices_of(model_of(solver)) is None:
        return source
    firsts = _series_firsts(source.label_blocks)
    if chronological is None:
        begun = running.resumed_manifest()
        chronological = (
            firsts is not None if begun is None else "chronological" in begun["scenarios"]
        )
    if not chronological:
        return source
    return _ChronologicalSource(source, solver, firsts or [], start, solve_islanded)


def _series_firsts(labels: Labels) -> list[int] | None:
    """The scenarios at which time starts anew under another name.

    It is None unless the labels are times in order. An hour may repeat when the clock changes.
    """
    first = list(itertools.chain.from_iterable(itertools.islice(labels(1), 2)))
    if len(first) < 2 or not timestamps.has_date(first[0]):
        return None
    readings = (_firsts_as_read(labels, each) for each in timestamps.day_orders(first[0]))
    return next((firsts for firsts in readings if firsts is not None), None)


def _firsts_as_read(labels: Labels, day_first: bool) -> list[int] | None:
    firsts: list[int] = []
    last: list[str] = []
    number = 0
    for block in labels(_LABELS_AT_ONCE):
        joined = last + block
        steps = np.diff(timestamps.read_stamps(joined, day_first).wall)
        for row in np.flatnonzero(~(steps > 0)).tolist():
            is_renamed = timestamps.series_of(joined[row]) != timestamps.series_of(joined[row + 1])
            if np.isnan(steps[row]) or (not is_renamed and steps[row] < -timestamps.HOUR):
                return None
            if is_renamed:
                firsts.append(number + row + 1)
        number, last = number + len(joined) - 1, block[-1:]
    return firsts


@dataclass(frozen=True)
class _Steps:
    """A chunk's `inputs`, which only the driving process can make."""

    source: "_ChronologicalSource"
    rows: range
    given: Callable[[Network], Inputs]

    def __call__(self, net: Network) -> Inputs:
        return _with_positions(self.given, self.source.positions(self), net)


def _with_positions(given: Callable[[Network], Inputs], positions: Floats, net: Network) -> Inputs:
    return given(net) | {ORIGIN: positions}


class _ChronologicalSource(DerivedSource):
    def __init__(
        self, source: Source, solver: Solver, firsts: list[int], start: str, solve_islanded: bool
    ) -> None:
        super().__init__(source)
        self._model, self._firsts, self._how = model_of(solver), firsts, (start, solve_islanded)
        self.description = f"{source.description}, each from the taps and shunts of the one before"
        self._before: dict[int, Floats | None] = {0: None}
        """The positions that reach each chunk, by its first scenario."""
        self._latest: tuple[range, Floats] | None = None
        """The chunk that was solved last, as several tasks may share it."""

    def identity(self) -> dict[str, Any]:
        return self.source.identity() | {"chronological": True}

    def chunks(self, size: int) -> Iterator[Chunk]:
        for chunk in self.source.chunks(size):
            yield chunk._replace(inputs=_Steps(self, chunk.rows, chunk.inputs))

    def prepared(self, task: Chunk) -> Chunk:
        assert isinstance(task.inputs, _Steps)
        positions = self.positions(task.inputs)
        inputs = partial(_with_positions, task.inputs.given, positions)
        return task._replace(inputs=inputs, notes={_LAST_POSITIONS: positions[-1:]})

    def pass_over(self, task: Chunk, part: Part) -> None:
        assert isinstance(task.inputs, _Steps)
        self._before[task.inputs.rows.stop] = part[_LAST_POSITIONS]

    def positions(self, steps: _Steps) -> Floats:
        """(B, n_device): where each of a chunk's scenarios leaves the devices."""
        if self._latest is not None and self._latest[0] == steps.rows:
            return self._latest[1]
        model, size = self._model, len(steps.rows)
        given = steps.given(as_loaded(model.net)) | {ORIGIN: self._before[steps.rows.start]}
        begins = np.isin(steps.rows, self._firsts)
        with model.backend.placement():
            parts = solved_parts(model, *self._how, given, in_order=True, begins=begins)
            positions: Floats = own_rows(np.vstack([passed_on(point) for _, point in parts]), size)
        self._before[steps.rows.stop], self._latest = positions[-1:].copy(), (steps.rows, positions)
        return positions
