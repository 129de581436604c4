"""Keep workspaces between calls, since fresh memory costs as much as a small solve."""

from collections import deque

from sable.backends.cpu.assembly import Changes
from sable.backends.cpu.features import features_for
from sable.backends.cpu.workspace import CpuModel, Shape, Workspace, allocate


class Pool:
    """Each deque operation is atomic, so there is no lock for a fork to leave held."""

    def __init__(self, model: CpuModel, unchanged: Changes, threads: int) -> None:
        self._model, self._unchanged = model, unchanged
        self.idle: deque[tuple[Shape, Workspace]] = deque(maxlen=3 * threads + 2)

    def borrow(self, shape: Shape) -> Workspace:
        """An idle workspace, or a new one."""
        for _ in range(len(self.idle)):
            try:
                idle_shape, idle = self.idle.pop()
            except IndexError:
                break
            if idle_shape == shape:
                return idle
            self.idle.appendleft((idle_shape, idle))
        work = allocate(self._model.plan, self._unchanged.constants.rows, shape)
        return work._replace(features=features_for(shape, self._model, work, self._unchanged))

    def give_back(self, shape: Shape, work: Workspace) -> None:
        """Not after an exception, which may have left it half written."""
        self.idle.append((shape, work))
