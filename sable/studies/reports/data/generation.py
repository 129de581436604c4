"""What the generators and the slack put out, beside their limits."""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.criteria import Band
from sable.grid.network import Network
from sable.grid.tables import BusKind, GeneratorKind
from sable.result import Result, point_of
from sable.solving.fields import active_power, reactive_power
from sable.studies.reports.data.peaks import Watched
from sable.studies.reports.data.scan import OUTSIDE, affine, merged_columns, unbounded

# A generator that is held at a limit gives it only to the solver's tolerance.
_MARGIN = 1e-6
_VOLTAGE_EXPONENTS = {GeneratorKind.SVC: 2, GeneratorKind.STATCOM: 1}


def generator_limits(net: Network) -> dict[str, Band]:
    """For "pg" and "qg". A slack's reactive range counts, though no power flow enforces it."""
    gens = net.gens
    pairs = zip(gens.enforced_q, (gens.qg_min, gens.qg_max), strict=True)
    low, high = (np.where(np.isfinite(enforced), enforced, given) for enforced, given in pairs)
    return {"pg": (gens.pg_min, gens.pg_max), "qg": (low, high)}


class Generation(NamedTuple):
    """Over solved scenarios. A generator counts only in those in which it runs."""

    pg: Floats
    """(4, n_gen), as `Scan.columns`."""
    qg: Floats
    slack: Floats
    """(4, 2): the P and Q of all slack generators together."""
    running: Ints
    """(n_gen,): in how many scenarios."""
    as_slack: Ints
    counts: Ints
    """The scenarios; those with a generator beyond a P limit; and beyond a Q limit."""

    @classmethod
    def none(cls, n_gen: int) -> "Generation":
        outputs, slack = (unbounded(np.empty((0, n))) for n in (n_gen, 2))
        never = np.zeros(n_gen, np.int64)
        return cls(outputs, outputs, slack, never, never, np.zeros(3, np.int64))

    def merged(self, later: "Generation") -> "Generation":
        pairs: list[Any] = list(zip(self, later, strict=True))
        return Generation._make(merged_columns(a, b) if a.ndim == 2 else a + b for a, b in pairs)


def generation_of(result: Result) -> tuple[Generation, dict[str, Watched], Floats]:
    """Also "pg" and "qg" beside their limits, and the slacks' (B,) active power."""
    gens, topology, solved = result.net.gens, point_of(result).setup.topology, result.converged
    running = topology.running
    is_slack = running & (topology.kind[:, gens.bus] == BusKind.SLACK) & gens.regulates
    if gens.is_slack is not None:
        is_slack &= gens.is_slack
    slacks = np.flatnonzero(is_slack.any(axis=0))
    pg, qg = generator_outputs(result)
    slack = np.stack([(power[:, slacks] * is_slack[:, slacks]).sum(1) for power in (pg, qg)], 1)
    if not running.all():
        pg, qg = np.where(running, pg, np.nan), np.where(running, qg, np.nan)
    checked = {"pg": pg, "qg": _at_nominal_voltage(result, qg)}
    watched = {
        name: Watched.of(checked[name], (low - _MARGIN, high + _MARGIN))
        for name, (low, high) in generator_limits(result.net).items()
    }
    reactive = watched["qg"].scan.columns
    if checked["qg"] is not qg:
        reactive = np.vstack([unbounded(qg)[:OUTSIDE], reactive[OUTSIDE]])
    beyond = (np.count_nonzero(each.scan.outside) for each in watched.values())
    times_running, times_slack = (
        m[0] * solved.sum() if len(m) == 1 else m[solved].sum(0) for m in (running, is_slack)
    )
    generation = Generation(
        watched["pg"].scan.columns,
        reactive,
        unbounded(slack),
        times_running,
        times_slack,
        np.array([solved.sum(), *beyond]),
    )
    return generation, watched, slack[:, 0]


def generator_outputs(result: Result) -> tuple[Floats, Floats]:
    """`result.pg` and `result.qg`, which as they are would add a tenth to a study's time.

    Where all scenarios run the same generators, each one's output is a straight line in its bus's.
    Its formula is then needed at two points only.
    """
    view = (point := point_of(result)).view()
    roles, plants = view.roles, view.tables.plants
    if any(len(table) > 1 for table in roles):
        return result.pg, result.qg
    zero, one = np.zeros((1, len(plants.bus))), np.ones((1, len(plants.bus)))
    at_zero, at_one = (view._replace(extra_p=each, extra_q=each) for each in (zero, one))
    pg = affine(active_power(at_zero), roles.p_share[0], view.extra_p, plants.of_gen)
    bends = plants.beside_slack is not None or roles.no_q_min.any() or roles.no_q_max.any()
    if bends or len(view.inputs["qg"]) > 1:
        return point.blank(pg), result.qg
    offset = reactive_power(at_zero)
    qg = affine(offset, (reactive_power(at_one) - offset)[0], view.extra_q, plants.of_gen)
    return point.blank(pg), point.blank(qg)


def _at_nominal_voltage(result: Result, qg: Floats) -> Floats:
    """The limits of an SVC or a STATCOM are those at 1 pu, so its output is taken there too."""
    gens = result.net.gens
    for kind, exponent in _VOLTAGE_EXPONENTS.items():
        if len(rows := np.flatnonzero(gens.kind == kind)):
            qg = qg.copy()
            qg[:, rows] /= result.vm[:, gens.bus[rows]] ** exponent
    return qg
