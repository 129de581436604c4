"""Single switching actions that clear a trouble. Each candidate gets a full power flow."""

from collections.abc import Iterator

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.grid.connectivity import bridges
from sable.grid.network import Network
from sable.grid.tables import BranchKind, BusKind
from sable.scenarios.applying import padded
from sable.scenarios.contingencies import whole_branch
from sable.studies.contingency.remedies.trouble import Action, Trouble, nearest_first
from sable.studies.sources import split

# A power flow's time grows with the buses, so a trouble gets this many over the number of buses.
_EFFORT, _LEAST_CANDIDATES = 400_000, 64
# Switching a tie needs a new analysis of the grid, which takes as long as this many power flows.
_TIE_EFFORT = 16


def most_candidates(net: Network) -> int:
    return max(_EFFORT // net.n_bus, _LEAST_CANDIDATES)


class BranchSearch:
    """Opens or closes one branch, or all windings of one transformer. `size` is a batch's."""

    def __init__(self, net: Network, size: int) -> None:
        self._net, self._size, branches = net, size, net.branches
        is_alive = net.buses.kind != BusKind.ISOLATED
        self._able = is_alive[branches.from_bus] & is_alive[branches.to_bus]
        self._able &= branches.kind != BranchKind.EQUIVALENT
        self._is_bridge = bridges(net) & (branches.group < 0)
        self.tried = self.possible = 0
        """The numbers of actions, over all troubles so far."""

    def actions(self, trouble: Trouble) -> Iterator[Action]:
        net, inputs = self._net, trouble.trial.inputs
        outage = inputs.get("outage", np.empty((1, 0), np.int64))
        closed = trouble.given("closed", net.branches.on)
        # What the contingency or the scenario has opened is not there to be closed.
        is_spare = ~net.branches.on & (closed == 0) & ~np.isin(np.arange(net.n_branch), outage)

        def opening(wholes: list[tuple[int, ...]]) -> dict[str, Ints]:
            return {"outage": np.hstack([outage.repeat(len(wholes), axis=0), padded(wholes)])}

        def closing(wholes: list[tuple[int, ...]]) -> dict[str, Floats]:
            return {"closed": np.array([_put(closed, rows) for rows in wholes])}

        for kind, among, change in (
            ("open", trouble.closed, opening),
            ("close", is_spare, closing),
        ):
            chosen = self._candidates(trouble, among & self._able, kind == "open")
            for block in split(len(chosen), self._size):
                wholes = chosen[block.start : block.stop]
                result = trouble.trial.changed(**change(wholes)).solved()
                values = trouble.values_of(result)
                clears = trouble.is_operable(result) & (trouble.excess(values).max(axis=1) <= 0)
                for k in np.flatnonzero(clears).tolist():
                    trial = trouble.trial.changed(**change(wholes[k : k + 1]))
                    yield Action(kind, trial, values[k].copy(), branch=wholes[k][0])

    def _candidates(self, trouble: Trouble, among: Bools, opens: bool) -> list[tuple[int, ...]]:
        """All, or on a large grid the nearest and those to which the violations respond most."""
        net, branches, most = self._net, self._net.branches, most_candidates(self._net)
        distance = trouble.distance[branches.from_bus] + trouble.distance[branches.to_bus]
        rows = nearest_first(distance + net.n_bus * self._is_bridge, np.flatnonzero(among))
        _, firsts = np.unique(branches.group[rows], return_index=True)
        rows = rows[(branches.group[rows] < 0) | np.isin(np.arange(len(rows)), firsts)]
        self.possible += len(rows)
        ties, rows = rows[branches.is_tie[rows]], rows[~branches.is_tie[rows]]
        if opens and len(rows) > most and trouble.is_solved:
            relief = trouble.worsening("closed", net.n_branch)
            strongest = nearest_first(-relief, rows[~self._is_bridge[rows]])[: most // 2]
            rows = np.append(strongest, rows[~np.isin(rows, strongest)])
        chosen = np.append(rows[:most], ties[: most // _TIE_EFFORT])
        self.tried += len(chosen)
        return [tuple(whole_branch(net, row)) for row in chosen.tolist()]


def _put(closed: Floats, rows: tuple[int, ...]) -> Floats:
    changed = closed.astype(float)
    changed[list(rows)] = 1
    return changed
