"""The statistics of solved scenarios: of one chunk, of all chunks so far, and of a whole study.

What is kept does not grow with the number of scenarios.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, Floats, Ints, namespace, on_device, shared_beside, to_host
from sable.grid.criteria import Band, Criteria
from sable.grid.names import Names
from sable.grid.network import Network
from sable.result import Result, loading_and_losses, point_of
from sable.scenarios.clock import Clock
from sable.solving.options import Options
from sable.solving.rows import fetched
from sable.status import Status
from sable.store.parts import Part, Records, from_part, packed_texts, to_part, unpacked_texts
from sable.studies.progress import Elapsed
from sable.studies.shared.extremes import Extremes, Observed, Range, Watched, range_of, ratio
from sable.studies.shared.generation import Generation, Outputs, generation_of
from sable.studies.shared.scan import HIGHEST, LOWEST, merged_columns, no_columns, unbounded
from sable.studies.shared.timeline import Timeline, Trace
from sable.studies.shared.wording import StudySettings

_KEPT = 10
_RANKED = np.dtype([("key", "f8"), ("scenario", "i8"), ("value", "f8"), ("where", "i8")])
"""A ranking is by `key` and then by `scenario`. The other columns are as in `RankedScenario`."""


class Measures(NamedTuple):
    """(B,) for each scenario, per unit; NaN if it failed."""

    vm_min: Floats
    vm_max: Floats
    loading: Floats
    losses: Floats
    load: Floats

    def stored(self, net: Network) -> dict[str, Floats]:
        """Under the names and in the units of result files."""
        extremes = {"vm_min": self.vm_min, "vm_max": self.vm_max, "loading_max": self.loading}
        totals = {"losses_mw": self.losses, "load_mw": self.load}
        return extremes | {name: pu * net.base_mva for name, pu in totals.items()}


class Rankings(NamedTuple):
    """The worst scenarios by four measures, and the first that failed."""

    vm_min: Records
    vm_max: Records
    loading: Records
    losses: Records
    failed: Records

    def merged(self, other: "Rankings") -> "Rankings":
        merged = []
        for pair in zip(self, other, strict=True):
            # Bytes are joined far more quickly than records, whose fields NumPy compares first.
            both = np.frombuffer(pair[0].tobytes() + pair[1].tobytes(), _RANKED)
            merged.append(both[np.lexsort((both["scenario"], both["key"]))[:_KEPT]])
        return Rankings(*merged)


class Sums(NamedTuple):
    """All that is kept of some scenarios."""

    statuses: Ints
    """How many ended with each `Status`."""
    counts: Ints
    """How many have a voltage violation, an overload, a solution that a fallback found, and
    buses without supply; and the Newton steps of the solved ones."""
    totals: Floats
    """(4, 4), as `Scan.columns`: the load, losses and lost load of the solved scenarios, and the
    load of those that failed."""
    cut_off: Ints
    """(n_bus,): in how many solved scenarios it has no supply."""
    vm: Extremes
    loading: Extremes
    generation: Generation
    rankings: Rankings
    curtailed: Floats = no_columns(0)
    """(4, n_gen + 1), if inverters' curves act: what each held back, and last their total."""

    def merged(self, other: "Sums") -> "Sums":
        return Sums(
            self.statuses + other.statuses,
            self.counts + other.counts,
            merged_columns(self.totals, other.totals),
            self.cut_off + other.cut_off,
            self.vm.merged(other.vm),
            self.loading.merged(other.loading),
            self.generation.merged(other.generation),
            self.rankings.merged(other.rankings),
            merged_columns(self.curtailed, other.curtailed),
        )

    def mentioned_scenarios(self) -> set[int]:
        """The numbers of those that a report may name."""
        numbers = {number for ranked in self.rankings for number in ranked["scenario"].tolist()}
        for extremes in (self.vm, self.loading, self.generation.pg, self.generation.qg):
            numbers |= extremes.peak_numbers()
        return numbers


def reduce_chunk(
    result: Result,
    scenarios: range,
    labels: Sequence[str] | None,
    pd: Array,
    criteria: Criteria,
    timed: bool,
) -> tuple[Part, Measures]:
    """`pd` is the (1|B, n_bus) load that was solved for. The part has a trace if `timed`."""
    net, solution, solved = result.net, point_of(result).solution, point_of(result).converged
    numbers = namespace(result.vm).arange(scenarios.start, scenarios.stop)
    loading, losses = loading_and_losses(result)
    loading = criteria.of_monitored(loading)
    buses = Watched.of(criteria.of_watched(result.vm), criteria.vm_band)
    branches = Watched.of(loading, criteria.loading_band)
    generation, generators, slack = generation_of(result, numbers)
    places = _places(buses, LOWEST), _places(buses, HIGHEST), _places(branches, HIGHEST)
    beyond = tuple((each.scan.outside > 0).sum() for each in (buses, branches))
    extremes = buses.scan.extremes, branches.scan.extremes[HIGHEST]
    # Of all that a device has computed, only these few numbers for each scenario leave it.
    (vm, highest), losses, load, beyond, places = fetched(
        (extremes, losses, _total_load(pd, criteria), beyond, places)
    )
    load = np.broadcast_to(load, len(result))
    measures = Measures(
        vm[LOWEST],
        vm[HIGHEST],
        np.where(solved, np.fmax(highest, 0), np.nan),
        losses,
        np.where(solved, load, np.nan),
    )
    cut_off, with_lost_supply, lost_load = _lost_supply(result, criteria)
    counts = [
        *beyond,
        np.count_nonzero(solution.fallback[solved]),
        with_lost_supply,
        solution.iterations[solved].sum(),
    ]
    totals = [measures.load, losses, lost_load, np.where(solved, np.nan, load)]
    sums = Sums(
        np.bincount(solution.status, minlength=len(Status)),
        np.array(counts, np.int64),
        unbounded(np.stack(totals, axis=1)),
        cut_off,
        Extremes.of(buses, numbers),
        Extremes.of(branches, numbers),
        generation,
        _rankings(solution.status, scenarios.start, measures, places),
    )

    has_curves = result.options.controls and net.inverters.n_rows
    if has_curves:
        curtailed = result.curtailed
        sums = sums._replace(curtailed=unbounded(np.c_[curtailed, curtailed.sum(axis=1)]))

    part = to_part("sums", sums)
    if labels:
        mentioned = sorted(sums.mentioned_scenarios())
        part["labelled"] = np.array(mentioned, np.int64)
        part["labels"] = packed_texts([labels[number - scenarios.start] for number in mentioned])
    if timed:
        powers = {"slack_mw": slack * net.base_mva, "lost_load_mw": lost_load * net.base_mva}
        watched = {"vm": buses, "loading": branches, **generators}
        trace = Trace.of(measures.stored(net) | powers, watched)
        if has_curves:
            rows = np.flatnonzero(sums.curtailed[HIGHEST, :-1] > 0)
            trace = trace._replace(curtailing=rows, curtailed_mw=curtailed[:, rows] * net.base_mva)
        part |= to_part("trace", trace)
    return part, measures


def _places(watched: Watched, side: int) -> Array:
    """The (B,) elements that have each scenario's LOWEST or HIGHEST value, on a device.

    The host needs those of a few scenarios only. It gets the (B, n) values, to look them up.
    """
    if not on_device(watched.values) or not watched.values.size:
        return watched.values
    return (watched.values == watched.scan.extremes[side][:, None]).argmax(axis=1)


def _total_load(pd: Array, criteria: Criteria) -> Array:
    if on_device(pd):
        return namespace(pd).where(shared_beside(pd, criteria.watched), pd, 0.0).sum(axis=-1)
    mask = True if criteria.watched.all() else criteria.watched  # A mask makes NumPy far slower.
    return np.asarray(np.add.reduce(pd, axis=-1, where=mask))


def _lost_supply(result: Result, criteria: Criteria) -> tuple[Ints, int, Floats]:
    """How often each bus is cut off, how many solved scenarios lose a bus, and their lost load."""
    lost, solved = point_of(result).lost, point_of(result).converged
    if not lost.any():
        return np.zeros(result.net.n_bus, np.int64), 0, np.where(solved, 0.0, np.nan)
    lost = lost & criteria.watched & solved[:, None]
    lost_load = np.where(solved, to_host(result.lost_load), np.nan)
    return lost.sum(axis=0), int(lost.any(axis=1).sum()), lost_load


def _rankings(status: Ints, first: int, measures: Measures, places: Sequence[Array]) -> Rankings:
    """`first` is the number of the first scenario, and `places` are for the first three."""

    def listed(rows: Ints, values: Array, sign: int, among: Floats | None) -> Records:
        """`among` says where each value is, as `_places` does."""
        found = np.empty(len(rows), _RANKED)
        found["key"], found["scenario"] = sign * values[rows] if sign else 0, first + rows
        found["value"], found["where"] = values[rows], -1
        if among is not None and among.size:
            own = among[rows]
            found["where"] = own if own.ndim == 1 else (own == values[rows, None]).argmax(axis=1)
        return found

    def worst(values: Floats, sign: int, among: Floats | None) -> Records:
        return listed(_lowest_rows(sign * values), values, sign, among)

    failed = np.flatnonzero(status)
    return Rankings(
        vm_min=worst(measures.vm_min, 1, places[0]),
        vm_max=worst(measures.vm_max, -1, places[1]),
        loading=worst(measures.loading, -1, places[2]),
        losses=worst(measures.losses, -1, None),
        failed=listed(failed[:_KEPT], status, 0, None),
    )


def _lowest_rows(values: Floats) -> Ints:
    """The first `_KEPT` in a stable sort, without NaN. A full sort would slow the study down."""
    last = min(_KEPT, len(values)) - 1
    rows = np.flatnonzero(values <= np.fmin(np.partition(values, last)[last], np.inf))
    return rows[np.argsort(values[rows], kind="stable")[:_KEPT]]


class RunningStatistics:
    """The parts of `reduce_chunk` so far, which must come in the order of their scenarios."""

    def __init__(self, net: Network, criteria: Criteria, clock: Clock | None) -> None:
        self.net, self.criteria = net, criteria
        self.time = Timeline(net, clock) if clock else None
        self.sums: Sums | None = None
        self.labels: dict[int, str] = {}

    def add(self, part: Part) -> None:
        sums = from_part(part, "sums", Sums)
        self.sums = sums if self.sums is None else self.sums.merged(sums)
        if "labels" in part:
            labels = unpacked_texts(part["labels"])
            self.labels.update(zip(part["labelled"].tolist(), labels, strict=True))
            still_needed = self.sums.mentioned_scenarios() & self.labels.keys()
            self.labels = {number: self.labels[number] for number in still_needed}
        if self.time:
            self.time.add(from_part(part, "trace", Trace))


class RankedScenario(NamedTuple):
    """One of the worst scenarios by some measure."""

    number: int
    label: str
    value: Any
    """Per unit; for a failed scenario, its `Status`."""
    where: int
    """The bus's column or the branch's row, or -1."""


class Statistics:
    """The attributes of a `Summary`."""

    net: Network
    scenarios: int
    converged: int
    statuses: dict[Status, int]
    """How many scenarios ended in each way that occurred."""
    fallbacks: int
    """How many converged only in a later attempt; see `Result.fallback`."""
    fallbacks_unknown = 0
    """Always 0. It is part of the JSON."""
    vm: Range
    """(n_bus,) each."""
    violation_chance: Floats
    """(n_bus,): the share of scenarios in which the voltage is outside its limits."""
    loading: Range
    """(n_branch,) each."""
    overload_chance: Floats
    """(n_branch,)"""
    observed: dict[str, Observed]
    """The last four again, with their limits and peaks, for "loading" and "vm"."""
    load: Range
    """The total active load."""
    losses: Range
    """The total active losses in the branches."""
    with_violation: int
    """The number of scenarios with a voltage violation."""
    with_overload: int
    with_lost_supply: int
    """How many were solved without some buses; see `solve_islanded`."""
    lost_load: Range
    """The active load at those buses, which `load` includes."""
    curtailed: Range | None
    """The total active power that inverters held back; None unless their curves acted."""
    curtailed_by_gen: Range | None
    """(n_gen,) each."""
    worst: dict[str, list[RankedScenario]]
    """The ten worst scenarios by "vm_min", "vm_max", "loading" and "losses"."""
    failed: list[RankedScenario]
    """The first ten that did not converge."""
    generators: Outputs
    """The outputs of the slack and the other generators, beside their limits."""
    time: Timeline | None
    """Energy, hours beyond limits and spells; None unless the scenarios have timestamps."""
    options: Options
    """Those of the solver, with "auto" resolved."""
    seconds: float
    rating: str
    """The one that loadings are multiples of."""

    def __init__(
        self, total: RunningStatistics, settings: StudySettings, elapsed: Elapsed, rating: str = "A"
    ) -> None:
        """The clock of `total` must still be open."""
        self.rating = rating
        net, criteria, sums = total.net, total.criteria, fetched(total.sums)
        assert sums is not None  # No source of scenarios is empty.
        self.net, self.criteria, self.names, self.sums = net, criteria, Names(net), sums
        self.settings, self.elapsed, self.seconds = settings, elapsed, elapsed.seconds
        self.options = settings.solver_options
        self.time, self._labels = total.time, total.labels
        if self.time:
            self.time.close(sums.mentioned_scenarios())

        self.statuses = {Status(code): int(n) for code, n in enumerate(sums.statuses) if n}
        self.scenarios = sum(self.statuses.values())
        self.converged = solved = self.statuses.get(Status.CONVERGED, 0)
        self.with_violation, self.with_overload = sums.counts[:2].tolist()
        self.fallbacks, self.with_lost_supply, steps = sums.counts[2:].tolist()
        self.mean_iterations = float(ratio(steps, solved))
        self.load, self.losses, self.lost_load = (
            range_of(column, solved) for column in sums.totals.T[:3]
        )
        self.curtailed = self.curtailed_by_gen = None
        if sums.curtailed.size:
            self.curtailed = range_of(sums.curtailed[:, -1], solved)
            self.curtailed_by_gen = range_of(sums.curtailed[:, :-1], solved)
        self.highest_failed_load = float(sums.totals[HIGHEST, 3])

        monitoring, limits = criteria.monitoring, limits_of(criteria)
        supplied, judged = (solved - sums.cut_off) * monitoring.buses, solved * monitoring.branches
        is_rated = bool(np.isfinite(net.end_limits[monitoring.branches]).any())
        loading = Observed.of(sums.loading, judged, judged, limits["loading"], is_rated)
        vm = Observed.of(sums.vm, supplied, supplied, limits["vm"], criteria.bounds_voltage)
        self.observed = {"loading": loading, "vm": vm}
        self.vm, self.violation_chance = vm.range, vm.chance
        self.loading, self.overload_chance = loading.range, loading.chance
        self.generators = Outputs(net, sums.generation)

        self.worst = {name: self._listed(each) for name, each in sums.rankings._asdict().items()}
        failed = self.worst.pop("failed")
        self.failed = [each._replace(value=Status(int(each.value))) for each in failed]
        if not is_rated:
            self.worst["loading"] = []

    def label(self, scenario: int) -> str:
        """That of a scenario which the summary mentions, or else its number."""
        return self._labels.get(scenario, str(scenario))

    def critical_buses(self) -> Ints:
        """The columns with a voltage: those furthest outside their limits, then the nearest."""
        vm = self.vm
        margin = np.minimum(vm.min - self.criteria.vm_min, self.criteria.vm_max - vm.max)
        order: Ints = np.lexsort((vm.min, margin))
        return order[np.flatnonzero(np.isfinite(vm.min[order]))]

    def critical_branches(self) -> Ints:
        """The rows with a loading: the overloaded first, and each kind by its highest loading."""
        order: Ints = np.lexsort((-self.loading.max, self.overload_chance == 0))
        return order[np.flatnonzero(self.loading.max[order] > 0)]

    def _listed(self, ranked: Records) -> list[RankedScenario]:
        return [
            RankedScenario(number, self.label(number), value, where)
            for _, number, value, where in ranked.tolist()
        ]


def limits_of(criteria: Criteria) -> dict[str, Band]:
    """For "loading" and "vm", without the margin that is allowed for rounding."""
    loading = np.full(len(criteria.loading_limit), -np.inf), criteria.loading_limit
    return {"loading": loading, "vm": (criteria.vm_min, criteria.vm_max)}
