"""What outages cut off in scenarios that were solved all the same."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.result import Result, point_of
from sable.studies.reports.data.scan import merged_columns, unbounded


class Supply(NamedTuple):
    cut_off: Ints
    """(n_bus,): in how many solved scenarios."""
    scenarios: Ints
    """(): how many of them lose a bus."""
    lost_load: Floats
    """(4, 1), as `Scan.columns`."""

    @classmethod
    def whole(cls, n_bus: int, solved: int) -> "Supply":
        lost_load = unbounded(np.zeros((min(solved, 1), 1)))
        return cls(np.zeros(n_bus, np.int64), np.array(0), lost_load)

    def merged(self, later: "Supply") -> "Supply":
        lost_load = merged_columns(self.lost_load, later.lost_load)
        return Supply(self.cut_off + later.cut_off, self.scenarios + later.scenarios, lost_load)


def supply_of(result: Result, watched: Bools) -> Supply:
    lost, solved = point_of(result).lost, result.converged
    if not lost.any():
        return Supply.whole(len(watched), int(solved.sum()))
    lost = lost & watched & solved[:, None]
    lost_load = unbounded(result.lost_load[solved, None])
    return Supply(lost.sum(axis=0), np.array(lost.any(axis=1).sum()), lost_load)
