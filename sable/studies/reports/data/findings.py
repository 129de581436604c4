"""What an N-1 study found."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.names import Names
from sable.grid.network import Network
from sable.grid.tables import BusKind
from sable.solver import Solver, engine_of
from sable.status import CONVERGED
from sable.studies.reports.data.screening import Breaches, Screen, Screened, Watch
from sable.studies.stopwatch import Elapsed

_NEGLIGIBLE = 1e-6


class Findings:
    """The attributes of an `N1Report`."""

    net: Network
    outages: Any
    """One record for each outage: branch, generator (one is -1), status, lost_buses, lost_load,
    lost_generation, vm_min, vm_max, loading_max."""
    overloads: Any
    """Those that the base case does not have: outage, branch, loading, base, limit."""
    voltage_violations: Any
    """Those that the base case does not have: outage, bus (its id), vm, base, limit."""
    base_overloads: Any
    """One for each branch that the base case overloads, with the outage that loads it most, or
    -1 if none makes it worse."""
    base_voltage_violations: Any
    """Likewise for each bus that is outside its limits in the base case."""
    unsolved: Ints
    """The positions in `outages` of those that did not converge."""
    fallbacks: int
    """How many outages converged only in a later attempt; see `Result.fallback`."""
    doubtful: Ints
    """The outages whose solution is probably not the operating point; see `Result.doubtful`."""
    seconds: float

    def __init__(
        self, solver: Solver, screen: Screen, parts: list[Screened], elapsed: Elapsed
    ) -> None:
        self.net = net = solver.net
        self._elapsed, self.seconds = elapsed, elapsed.seconds
        self._shares_slack = engine_of(solver).options.distributed_slack is not None
        self._names, self._criteria = Names(net), screen.criteria
        self.outages = np.concatenate([part.outages for part in parts])
        self.unsolved = np.flatnonzero(self.outages["status"] != CONVERGED)
        self.fallbacks = sum(part.fallbacks for part in parts)
        self.doubtful = np.concatenate([np.empty(0, int), *(part.doubtful for part in parts)])
        self._new_slacks = [] if self._shares_slack else _new_slacks(solver, self.outages)
        self.overloads, self.base_overloads = _ranked(
            screen.loading,
            [part.loading for part in parts],
            ("branch", "loading"),
            np.arange(net.n_branch),
            (np.zeros(net.n_branch), screen.criteria.loading_limit),
        )
        self.voltage_violations, self.base_voltage_violations = _ranked(
            screen.vm,
            [part.vm for part in parts],
            ("bus", "vm"),
            net.bus_ids,
            (screen.criteria.vm_min, screen.criteria.vm_max),
        )

    def name(self, outage: int) -> str:
        """What reports call this position in `outages`, such as "branch 7 (3-6)"; rows from 1."""
        return self._called(outage, self._names.branch_label, self._names.generator_label)

    def _title(self, outage: int) -> str:
        """`name`, and then the source's own name for the element."""
        return self._called(outage, self._names.branch, self._names.generator)

    def _called(
        self, outage: int, of_branch: Callable[[int], str], of_generator: Callable[[int], str]
    ) -> str:
        if outage < 0:
            return "none"
        branch, generator = (int(self.outages[kind][outage]) for kind in ("branch", "generator"))
        return of_branch(branch) if branch >= 0 else of_generator(generator)


def _new_slacks(solver: Solver, outages: Any) -> list[tuple[int, int]]:
    """Each outage after which a PV bus is the slack, and that bus's column."""
    net, generator = solver.net, outages["generator"]
    was_slack = net.buses.kind == BusKind.SLACK
    chosen = np.flatnonzero((generator >= 0) & was_slack[net.gens.bus[generator]])
    no_branch = np.empty((1, 0), np.int64)
    kind = engine_of(solver).switchboard.after(no_branch, generator[chosen, None], len(chosen)).kind
    rows, buses = np.nonzero((kind == BusKind.SLACK) & ~was_slack)
    return list(zip(chosen[rows].tolist(), buses.tolist(), strict=True))


def _ranked(
    watch: Watch,
    parts: list[Breaches],
    names: tuple[str, str],
    labels: Ints,
    limits: tuple[Floats, Floats],
) -> tuple[Any, Any]:
    """The new violations, and those of the base case."""
    columns = [
        ("outage", "i8"),
        (names[0], "i8"),
        (names[1], "f8"),
        ("base", "f8"),
        ("limit", "f8"),
    ]

    def records(outage: Ints, element: Ints, value: Floats) -> Any:
        limit = np.clip(value, limits[0][element], limits[1][element])
        arrays = outage, labels[element], value, watch.base[element], limit
        table = np.asarray(np.rec.fromarrays(arrays, np.dtype(columns)))
        return table[np.argsort(-abs(value - limit), kind="stable")]

    outage, element, value, severity, cause = zip(*parts, strict=True)
    base, highest = watch.base[watch.already], np.max(severity, axis=0)
    worst_cause = np.array(cause)[np.argmax(severity, axis=0), np.arange(len(base))]
    worse = highest > base * watch.side + _NEGLIGIBLE
    return (
        records(np.concatenate(outage), np.concatenate(element), np.concatenate(value)),
        records(
            np.where(worse, worst_cause, -1),
            watch.already,
            np.where(worse, highest * watch.side, base),
        ),
    )


def islanding(report: Findings) -> Ints:
    """The outages that cut buses off, with the most lost load first."""
    outages = report.outages
    order: Ints = np.lexsort((-outages["lost_generation"], -outages["lost_load"]))
    return order[np.flatnonzero(outages["lost_buses"][order])]


def worst_of_each(found: Any) -> tuple[Any, Ints]:
    """Of ranked violations, each branch's or bus's first, and how many it has."""
    _, first, count = np.unique(found[found.dtype.names[1]], return_index=True, return_counts=True)
    order = np.argsort(first)
    return found[first[order]], count[order]
