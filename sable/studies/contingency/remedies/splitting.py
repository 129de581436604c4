"""Splits of one substation onto two busbars that clear a trouble. Each gets a full power flow."""

import itertools
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.errors import SableWarning
from sable.grid.network import Network
from sable.solver import Solver
from sable.solving.inputs import INPUTS
from sable.studies.contingency.remedies.switching import most_candidates
from sable.studies.contingency.remedies.trouble import Action, Trial, Trouble, nearest_first
from sable.studies.executors import study_solver

FARTHEST = 2
"""The most branches between a violation and a substation that is tried."""
_FEWEST_SUBSTATIONS, _MOST_SUBSTATIONS, _SPLITS_EACH = 4, 12, 50
# With fewer terminals than this on a busbar, a split only opens a branch or drops something.
_LEAST_ON_A_BUSBAR = 2
_SCREENED_BUSES, _SCREENING_ERROR = 100, 0.1


def substations_near(trouble: Trouble) -> Ints:
    """The columns of the nearest buses that have enough on them to be split.

    A bus with ties is left out. Its busbars are modelled already, and opening a tie splits it.
    """
    net, branches = trouble.net, trouble.net.branches
    ends = np.c_[branches.from_bus, branches.to_bus]
    lines = np.bincount(ends[trouble.closed].ravel(), minlength=net.n_bus)
    others = np.bincount(net.gens.bus[trouble.running], minlength=net.n_bus)
    others += 1 * (trouble.given("pd", net.pd) != 0) + (net.buses.shunt != 0)
    able = (lines >= 2) & (lines + others >= 2 * _LEAST_ON_A_BUSBAR) & (net.bus_ids >= 0)
    able &= (trouble.distance <= FARTHEST) & (net.buses.busbar_of < 0) & trouble.energised
    able[ends[branches.is_tie]] = False
    able[net.terminals.bus[trouble.given("busbar", np.zeros(len(net.terminals))) != 0]] = False
    return nearest_first(trouble.distance, np.flatnonzero(able))[: _most_substations(net)]


class SplitSearch:
    """Tries splits on the solver's grid with a second busbar at each of these bus columns."""

    def __init__(self, solver: Solver, buses: Sequence[int]) -> None:
        net, options = solver.net, solver.options._asdict()
        lacking = np.setdiff1d(buses, net.buses.busbar_of).astype(np.int64)
        # The study has warned of this grid and these options already.
        with warnings.catch_warnings(action="ignore", category=SableWarning):
            if len(lacking):
                solver = study_solver(net.with_busbars(net.bus_ids[lacking]), options)
            self._solver, self._screen = solver, None
            if len(buses) and net.n_bus > _SCREENED_BUSES and options["q_limits"]:
                self._screen = study_solver(solver.net, options | {"q_limits": False})

    def best(self, trouble: Trouble, buses: Ints) -> tuple[list[Action], int]:
        """For each substation the clearing split that moves least, and how many were tried."""
        net, trial = self._solver.net, _widened(trouble.trial, self._solver)
        terminals, most = net.terminals, most_candidates(net) // _most_substations(net)
        splits = [m for bus in buses for m in itertools.islice(_splits(trouble, net, bus), most)]
        busbar = np.zeros((len(splits), len(terminals))) + trial.inputs.get("busbar", 0)
        for row, moved in enumerate(splits):
            busbar[row, moved] = 1
        rows = self._promising(trouble, trial, busbar)
        if not len(rows):
            return [], len(splits)
        result = trial.changed(busbar=busbar[rows]).solved()
        values = trouble.values_of(result)
        excess = trouble.excess(values, net).max(axis=1)
        clears = np.flatnonzero(trouble.is_operable(result) & (excess <= 0))
        best: dict[int, Action] = {}
        for k in sorted(clears.tolist(), key=lambda k: (len(splits[rows[k]]), excess[k])):
            moved, own = splits[rows[k]], trial.changed(busbar=busbar[rows[[k]]])
            bus, kinds = int(terminals.bus[moved[0]]), terminals.kind[moved].tolist()
            what = tuple(zip(kinds, terminals.row[moved].tolist(), strict=True))
            best.setdefault(bus, Action("busbar", own, values[k].copy(), bus=bus, terminals=what))
        return list(best.values()), len(splits)

    def _promising(self, trouble: Trouble, trial: Trial, busbar: Floats) -> Ints:
        """Reactive limits make a bad split very slow to solve. So on a large grid, a solve without
        them first rules out those that leave a branch far beyond its rating."""
        if self._screen is None or not trouble.is_solved or not len(busbar):
            return np.arange(len(busbar))
        unsplit = 0 * busbar[:1] + trial.inputs.get("busbar", 0)
        trial = trial._replace(solver=self._screen).changed(busbar=np.vstack([unsplit, busbar]))
        result, count = trial.solved(), trouble.net.n_branch
        loading = trouble.values_of(result)[:, :count]
        expected = trouble.values[:count] + loading[1:] - loading[0]
        is_bad = (expected > trouble.high[:count] + _SCREENING_ERROR).any(axis=1)
        is_fit = trouble.is_operable(result)
        return np.flatnonzero(~is_fit[0] | (is_fit[1:] & ~is_bad))


def _most_substations(net: Network) -> int:
    return min(max(most_candidates(net) // _SPLITS_EACH, _FEWEST_SUBSTATIONS), _MOST_SUBSTATIONS)


def _widened(trial: Trial, solver: Solver) -> Trial:
    """The same power flow on a grid with further busbars, which are empty."""
    counts, inputs = {"bus": solver.net.n_bus, "terminal": len(solver.net.terminals)}, {}
    for name, values in trial.inputs.items():
        count = counts.get(str(INPUTS[name].item)) if name in INPUTS else None
        widths = [(0, 0)] * values.ndim
        widths[1] = 0, 0 if count is None else count - values.shape[1]
        inputs[name] = np.pad(values, widths)
    return trial._replace(solver=solver, inputs=inputs)


def _splits(trouble: Trouble, net: Network, bus: int) -> Iterator[list[int]]:
    """The terminals that could move: the fewest first, and overloaded branches first."""
    terminals = net.terminals
    is_end: Bools = np.isin(terminals.kind, ("from", "to"))
    is_live = terminals.bus == bus
    is_live[is_end] &= trouble.closed[terminals.row[is_end]]
    is_live[terminals.kind == "gen"] &= trouble.running[terminals.row[terminals.kind == "gen"]]
    is_overloaded = is_end & np.isin(terminals.row, trouble.violated)
    live = nearest_first(-1.0 * is_overloaded, np.flatnonzero(is_live)).tolist()
    ends = set(np.flatnonzero(is_live & is_end).tolist())
    for size in range(_LEAST_ON_A_BUSBAR, len(live) // 2 + 1):
        for moved in itertools.combinations(live, size):
            is_mirror = 2 * size == len(live) and moved[0] != live[0]
            if not is_mirror and 0 < len(ends.intersection(moved)) < len(ends):
                yield list(moved)
