"""What the generators and the slack put out in a study, beside their limits."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, namespace, on_device, shared_beside, to_host
from sable.grid.capability import curves_of
from sable.grid.criteria import MARGIN, Band
from sable.grid.network import Network
from sable.grid.tables import GeneratorKind
from sable.result import Result, point_of
from sable.solving.controls.inverters import INVERTERS
from sable.solving.fields import active_power, reactive_power
from sable.solving.folding import FoldedPoint
from sable.solving.inputs import ACTIVE_LIMITS
from sable.solving.rows import fetched
from sable.solving.wirings import PointInParts
from sable.studies.shared.extremes import Extremes, Observed, Range, Watched, range_of
from sable.studies.shared.scan import OUTSIDE, affine, merged_columns, no_columns, unbounded

_VOLTAGE_EXPONENTS = {GeneratorKind.SVC: 2, GeneratorKind.STATCOM: 1}
_AS_IN_THE_CASE = np.empty((0, 0))


class Generation(NamedTuple):
    """Over solved power flows. A generator counts only in those in which it runs."""

    pg: Extremes
    qg: Extremes
    slack: Floats
    """(4, 2), as `Scan.columns`: the P and Q of all slack generators together."""
    running: Ints
    """(n_gen,): in how many power flows."""
    as_slack: Ints
    counts: Ints
    """The power flows; those with a generator beyond a P limit; and beyond a Q limit."""
    pg_limits: Floats = _AS_IN_THE_CASE
    """(2, n_gen), if scenarios have their own: those at a generator's peak, or else its widest."""
    qg_limits: Floats = _AS_IN_THE_CASE
    """The same, in a grid with capability curves."""

    @classmethod
    def none(cls, n_gen: int) -> "Generation":
        outputs, never = Extremes.none(n_gen), np.zeros(n_gen, np.int64)
        return cls(outputs, outputs, no_columns(2), never, never, np.zeros(3, np.int64))

    def merged(self, other: "Generation") -> "Generation":
        pg, qg = self.pg.merged(other.pg), self.qg.merged(other.qg)
        return Generation(
            pg,
            qg,
            merged_columns(self.slack, other.slack),
            self.running + other.running,
            self.as_slack + other.as_slack,
            self.counts + other.counts,
            _merged_limits(self.pg_limits, other.pg_limits, self.pg, pg),
            _merged_limits(self.qg_limits, other.qg_limits, self.qg, qg),
        )


def _merged_limits(ours: Floats, theirs: Floats, before: Extremes, merged: Extremes) -> Floats:
    if not ours.size or not theirs.size:
        return ours if ours.size else theirs
    widest = np.array([np.fmin(ours[0], theirs[0]), np.fmax(ours[1], theirs[1])])
    peak_in = merged.peak_in
    return np.select([peak_in < 0, peak_in == before.peak_in], [widest, ours], theirs)


def generator_limits(net: Network) -> dict[str, Band]:
    """For "pg" and "qg". A slack's reactive range counts, though no power flow enforces it."""
    gens = net.gens
    enforced_min, enforced_max = gens.enforced_q
    qg_min = np.where(np.isfinite(enforced_min), enforced_min, gens.qg_min)
    qg_max = np.where(np.isfinite(enforced_max), enforced_max, gens.qg_max)
    return {
        "pg": _with_dc_bounds(net, *_unless_fixed(gens.fixed[:, 0], gens.pg_min, gens.pg_max)),
        "qg": _unless_fixed(gens.fixed[:, 1], qg_min, qg_max),
    }


def _with_dc_bounds(net: Network, low: Floats, high: Floats) -> Band:
    """Each end of a DC line may draw no more than the line's bound in that direction."""
    lines = net.dc_lines.take(net.dc_lines.p_min < net.dc_lines.p_max)
    low = low.copy()
    for rows, most in ((lines.from_gen, lines.p_max), (lines.to_gen, -lines.p_min)):
        low[..., rows] = np.maximum(low[..., rows], np.where(most > 0, -most, -np.inf))
    return low, high


def _unless_fixed(fixed: Bools, low: Floats, high: Floats) -> Band:
    is_schedule = fixed & (low == high)
    return np.where(is_schedule, -np.inf, low), np.where(is_schedule, np.inf, high)


def _own_limits(result: Result) -> Floats | None:
    """(2, B, n_gen): the lowest and highest active power, if the scenarios give either."""
    gens, given = result.net.gens, point_of(result).setup.given
    if given.keys().isdisjoint(ACTIVE_LIMITS):
        return None
    low, high = fetched((given.get("pg_min", gens.pg_min), given.get("pg_max", gens.pg_max)))
    limits = _with_dc_bounds(result.net, *_unless_fixed(gens.fixed[:, 0], low, high))
    return np.array([np.broadcast_to(each, (len(result), gens.n_rows)) for each in limits])


def _limits_by_curves(net: Network, pg: Floats) -> Floats | None:
    """(2, B, n_gen): the lowest and highest reactive power, if any generator has a curve."""
    curves = curves_of(net.capability, net.n_gen)
    if curves is None:
        return None
    usual = np.array(generator_limits(net)["qg"])[:, None]
    limits = np.where(curves.has_curve, curves.at(pg)[0], usual)
    return np.where(np.isnan(pg), np.nan, limits)


def _within_own_limits(
    power: Floats, limits: Floats, numbers: Ints
) -> tuple[Watched, Extremes, Floats]:
    """It watches the excess over each scenario's `limits`. The last is as `pg_limits`."""
    margin = np.full(power.shape[1], MARGIN)
    watched = Watched.of(power - np.clip(power, *limits), (-margin, margin))
    found = _with_range_of(power, Extremes.of(watched, numbers))
    shown = np.array([np.fmin.reduce(limits[0]), np.fmax.reduce(limits[1])])
    beyond = np.flatnonzero(found.peak_in >= 0)
    rows = np.searchsorted(numbers, found.peak_in[beyond])
    found.peak[beyond], shown[:, beyond] = power[rows, beyond], limits[:, rows, beyond]
    return watched, found, shown


def _with_range_of(outputs: Floats, extremes: Extremes) -> Extremes:
    """For extremes that were found on something other than the true outputs."""
    columns = np.vstack([unbounded(outputs)[:OUTSIDE], extremes.columns[OUTSIDE]])
    return extremes._replace(columns=columns)


def generation_of(result: Result, numbers: Array) -> tuple[Generation, dict[str, Watched], Floats]:
    """Also "pg" and "qg" beside their limits, and the slacks' (B,) active power.

    `numbers` are those by which the study knows the result's rows.
    """
    point = point_of(result)
    gens, topology, solved = result.net.gens, point.setup.topology, point.converged
    running = topology.running
    is_slack = running & point.at_slack & gens.can_be_slack
    if gens.is_slack is not None:
        is_slack &= gens.is_slack
    slacks = np.flatnonzero(is_slack.any(axis=0))
    pg, qg = generator_outputs(result)
    own_limits = _own_limits(result)
    if on_device(pg) and (own_limits is not None or _has_moving_ranges(result.net)):
        # The host judges limits that differ by scenario.
        pg, qg, numbers = fetched((pg, qg, numbers))
    xp, columns = namespace(pg), shared_beside(pg, slacks)
    counts = shared_beside(pg, is_slack[:, slacks])
    slack = xp.stack([(power[:, columns] * counts).sum(1) for power in (pg, qg)], 1)
    if not running.all():
        has_copy = on_device(pg) and point.setup.copy_of("reference") is not None
        runs = point.setup.roles.running > 0 if has_copy else shared_beside(pg, running)
        pg, qg = (xp.where(runs, power, np.nan) for power in (pg, qg))

    # A generator that is held at a limit gives it only to the solver's tolerance.
    checked = {"pg": pg, "qg": _at_nominal_voltage(result, qg)}
    watched = {
        quantity: Watched.of(checked[quantity], (low - MARGIN, high + MARGIN))
        for quantity, (low, high) in generator_limits(result.net).items()
    }
    active, reactive = Extremes.of(watched["pg"], numbers), Extremes.of(watched["qg"], numbers)
    if checked["qg"] is not qg:
        reactive = _with_range_of(qg, reactive)
    pg_limits = _AS_IN_THE_CASE
    if own_limits is not None:
        watched["pg"], active, pg_limits = _within_own_limits(pg, own_limits, numbers)
    by_curves, qg_limits = _limits_by_curves(result.net, pg), _AS_IN_THE_CASE
    if by_curves is not None:
        watched["qg"], reactive, qg_limits = _within_own_limits(checked["qg"], by_curves, numbers)
        reactive = _with_range_of(qg, reactive)
    slack, *beyond = fetched((slack, *((each.scan.outside > 0).sum() for each in watched.values())))
    generation = Generation(
        active,
        reactive,
        unbounded(slack),
        _times_true(running, solved),
        _times_true(is_slack, solved),
        np.array([solved.sum(), *beyond]),
        pg_limits,
        qg_limits,
    )
    return generation, watched, slack[:, 0]


def _has_moving_ranges(net: Network) -> bool:
    """Whether any reactive range follows the active power or the voltage."""
    return bool(net.capability.n_rows) or any(kind in net.gens.kind for kind in _VOLTAGE_EXPONENTS)


def generator_outputs(result: Result) -> tuple[Floats, Floats]:
    """`result.pg` and `result.qg`, which as they are would add a tenth to a study's time.

    Where all scenarios run the same generators, each one's output is a straight line in its bus's.
    Its formula is then needed at two points only.
    """
    point = point_of(result)
    if on_device(result.vm) or isinstance(point, PointInParts | FoldedPoint):
        return result.pg, result.qg
    view = point.view()
    roles, plants = view.roles, view.tables.plants
    if any(len(table) > 1 for table in roles) or view.state(INVERTERS) is not None:
        return result.pg, result.qg
    zero, one = np.zeros((1, len(plants.bus))), np.ones((1, len(plants.bus)))
    at_zero, at_one = (view._replace(extra_p=each, extra_q=each) for each in (zero, one))
    pg = affine(active_power(at_zero), roles.p_share[0], view.extra_p, plants.of_gen)
    bends = plants.beside_slack is not None or roles.no_q_min.any() or roles.no_q_max.any()
    if bends or result.net.capability.n_rows or len(view.inputs["qg"]) > 1:
        return point.blank(pg), result.qg
    offset = reactive_power(at_zero)
    qg = affine(offset, (reactive_power(at_one) - offset)[0], view.extra_q, plants.of_gen)
    return point.blank(pg), point.blank(qg)


def _at_nominal_voltage(result: Result, qg: Floats) -> Floats:
    """The limits of an SVC or a STATCOM are those at 1 pu, so its output is taken there too."""
    gens = result.net.gens
    for kind, exponent in _VOLTAGE_EXPONENTS.items():
        rows = np.flatnonzero(gens.kind == kind)
        if len(rows):
            qg = qg.copy()
            qg[:, rows] /= to_host(_vm_at(result, rows)) ** exponent
    return qg


def _vm_at(result: Result, rows: Ints) -> Array:
    """At these generators, on whichever busbar they are."""
    point = point_of(result)
    vm = result.vm
    if isinstance(point, FoldedPoint):
        return point.split.fold("generator", vm[:, point.solved.model.net.gens.bus])[:, rows]
    return vm[:, result.net.gens.bus[rows]]


def _times_true(mask: Bools, solved: Bools) -> Ints:
    """For each column of a (1|B, n) mask, in how many solved scenarios."""
    return np.asarray(mask[0] * solved.sum() if len(mask) == 1 else mask[solved].sum(axis=0))


class Outputs:
    """Per unit, over the solved scenarios in which a generator runs."""

    pg: Range
    """(n_gen,) each, as is `qg`."""
    qg: Range
    p_violation_chance: Floats
    """(n_gen,): the share of the solved scenarios in which it is beyond a P limit."""
    q_violation_chance: Floats
    with_p_violation: int
    """The number of scenarios in which some generator is."""
    with_q_violation: int
    slack: Ints
    """The rows of the generators that hold a slack bus in some scenario."""
    slack_pg: Range
    """Their total output."""
    slack_qg: Range
    solved: int
    """The number of power flows that all this is taken over."""
    unknown = 0
    """Always 0. It is part of the JSON."""
    observed: dict[str, Observed]
    """For "pg" and "qg"."""

    def __init__(self, net: Network, generation: Generation) -> None:
        generation = fetched(generation)
        self.solved, self.with_p_violation, self.with_q_violation = generation.counts.tolist()
        self.observed, running = {}, generation.running
        bands = generator_limits(net)
        for quantity, own in (("pg", generation.pg_limits), ("qg", generation.qg_limits)):
            if own.size:
                bands[quantity] = own[0], own[1]
        for quantity, limits in bands.items():
            is_checked = bool(np.isfinite(limits)[:, running > 0].any())
            extremes = getattr(generation, quantity)
            self.observed[quantity] = Observed.of(
                extremes, running, self.solved, limits, is_checked
            )
        active, reactive = self.observed.values()
        self.pg, self.p_violation_chance = active.range, active.chance
        self.qg, self.q_violation_chance = reactive.range, reactive.chance
        self.slack = np.flatnonzero(generation.as_slack)
        self.slack_pg, self.slack_qg = (range_of(each, self.solved) for each in generation.slack.T)

    def __repr__(self) -> str:
        beyond = (len(each.extremes.beyond()) for each in self.observed.values())
        return "<Outputs: {} generators beyond a P limit, {} beyond a Q limit>".format(*beyond)
