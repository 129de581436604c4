"""The method as Python sees it: one program, analysed once, and calls that solve its scenarios."""

import contextlib
from collections import deque
from collections.abc import Iterator, Sequence
from threading import Event

import numpy as np

from sable.arrays import Floats, Ints
from sable.backends.cpu.interior.iteration import Job, iterate
from sable.backends.cpu.interior.responding import respond
from sable.backends.cpu.interior.transfer import Transfer
from sable.backends.cpu.interior.workspace import Scratch, allocate, arranged
from sable.backends.cpu.tiles import Tile
from sable.backends.cpu.tiling import vector_bits
from sable.backends.nonlinear import Answers, PrimalDual, Response, Strategy, Structure, Values
from sable.jit import call_directly
from sable.status import RUNNING

# A compiled call takes about this many steps times nodes, so that Ctrl-C is prompt.
_WORK_OF_A_CALL = 50_000


class InteriorPoint:
    """Each call works on the thread that makes it, and several threads may call at once."""

    def __init__(self, structure: Structure) -> None:
        self.width = vector_bits() // 64
        """How many scenarios are solved side by side."""
        self._layout, self._places = arranged(structure)
        self._idle: deque[Scratch] = deque()

    def solve(
        self,
        size: int,
        values: Values,
        start: PrimalDual,
        method: Strategy,
        stop: Event | None = None,
    ) -> Answers:
        """Solve `size` scenarios. Once `stop` is set, those that are left stay RUNNING.

        A start need not meet the limits. Its slacks are raised where a scenario's limit is further.
        """
        places = self._places
        x, slack, gradient = (
            np.empty((size, len(rows), 2)) for rows in (places.x, places.slack, places.chosen)
        )
        status, iterations = np.full(size, RUNNING), np.zeros(size, np.int64)
        with self._workspace() as work:
            loaded = _transfer([*values, *start], *self._inputs(work))
            for array, tile, rows in zip(*(part[: len(values)] for part in loaded), strict=True):
                if len(array) == 1:
                    tile[...] = array[0, rows, :, None]
            tiles = work.x, work.slack, work.gradient
            stored = _transfer([x, slack, gradient], tiles, (places.x, places.slack, places.chosen))
            job = Job(loaded, stored, status, iterations)
            work.scenario[:], work.taken[:] = -1, 0
            rounds = 1 + _WORK_OF_A_CALL // len(places.node)
            while RUNNING in status and not (stop and stop.is_set()):
                call_directly(iterate, self.width, self._layout, work, job, method, rounds)
        return Answers(PrimalDual(x, slack), gradient, status, iterations)

    def respond(self, values: Values, point: PrimalDual, force: Floats) -> Response:
        """K⁻¹ force, where K is the Lagrangian's second derivative by x at these solutions.

        `force` has the shape of `point.x`. K holds the limits as springs, and is symmetric.
        """
        places, size = self._places, len(force)
        x, twice = np.empty(force.shape), np.empty((size, len(places.limit), 2))
        with self._workspace() as work:
            tiles, rows = self._inputs(work)
            loaded = _transfer([*values, *point, force], [*tiles, work.x_step], [*rows, places.x])
            stored = _transfer([x, twice], (work.x_step, work.slack_step), (places.x, places.limit))
            for first in range(0, size, self.width):
                count = min(self.width, size - first)
                call_directly(respond, self.width, self._layout, work, loaded, stored, first, count)
        return Response(x, twice[:, :, 0])

    def _inputs(self, work: Scratch) -> tuple[list[Tile], list[Ints]]:
        """The tiles and places of the `Values`, and then of a `PrimalDual`."""
        at = self._places
        places = [at.end, at.node, at.node, at.chosen, at.term, at.limit, at.soft, at.x, at.slack]
        return [*work.given, work.x, work.slack], places

    @contextlib.contextmanager
    def _workspace(self) -> Iterator[Scratch]:
        try:
            work = self._idle.pop()
        except IndexError:
            work = allocate(self._layout, self._places, self.width)
        yield work
        self._idle.append(work)


def _transfer(arrays: Sequence[Floats], tiles: Sequence[Tile], places: Sequence[Ints]) -> Transfer:
    shaped = [
        np.require(array, float, ["C", "A", "W"]).reshape(
            len(array), len(rows), tile.values.shape[1]
        )
        for array, tile, rows in zip(arrays, tiles, places, strict=True)
    ]
    return Transfer(tuple(shaped), tuple(tile.values for tile in tiles), tuple(places))
