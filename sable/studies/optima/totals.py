"""What a study keeps of its optima. Its size does not depend on the number of scenarios."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sable.arrays import Bools, Floats, Ints
from sable.forking import cached_property
from sable.grid.criteria import watched_buses
from sable.optimum.attempts import Call
from sable.optimum.optima import Optima
from sable.status import Status
from sable.store.parts import packed_texts, unpacked_texts

FAILURES_KEPT = 1000
_UNMET_LISTED = 5

LEAST_MOVE = 1e-5
"""A unit has been moved if by more than this, per unit."""

LEAST_SET_POINT_MOVE = 1e-4
"""The same for its voltage and its reactive power."""

# The method leaves a trace of a multiplier on every limit. One binds above this share of a price.
_BINDS = 1e-4


class Spread(NamedTuple):
    """Of each column, over the scenarios in which it has a value. Without any it is NaN."""

    min: Floats
    max: Floats
    sum: Floats
    scenarios: Ints

    @classmethod
    def of(cls, values: Floats) -> "Spread":
        """`values` is (B, n), and NaN where there is none."""
        lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
        return cls(lowest, highest, np.nansum(values, axis=0), (~np.isnan(values)).sum(axis=0))

    @property
    def mean(self) -> Floats:
        return self.sum / np.where(self.scenarios > 0, self.scenarios, np.nan)

    def merged(self, other: "Spread") -> "Spread":
        lowest, highest = np.fmin(self.min, other.min), np.fmax(self.max, other.max)
        return Spread(lowest, highest, self.sum + other.sum, self.scenarios + other.scenarios)


class ByLimit(NamedTuple):
    """A `Spread` for each kind of limit, per unit. Its columns are the upper limits of all the
    elements, and then the lower ones. Those of "pd" and "qd" are too little power and too much."""

    rating: Spread
    angle: Spread
    vm: Spread
    pg: Spread
    qg: Spread
    pd: Spread
    qd: Spread

    @classmethod
    def of(cls, signed: Mapping[str, Floats], least: Floats | float) -> "ByLimit":
        """Of the values whose size is above `least`, which may be (B, 1)."""
        sides = [np.hstack([signed[name], -signed[name]]) for name in cls._fields]
        return cls(*(Spread.of(np.where(each > least, each, np.nan)) for each in sides))

    def merged(self, other: "ByLimit") -> "ByLimit":
        return ByLimit(*map(Spread.merged, self, other))


class OptimaTotals(NamedTuple):
    statuses: Ints
    """How many scenarios have each."""
    fallbacks: Ints
    whole: Spread
    """Its columns are the objective, then per unit the power raised and lowered, the load, and the
    load that is cut off in the scenarios that lose buses."""
    price: Spread
    pg: Spread
    moved: Spread
    vg: Spread
    vg_moved: Spread
    """Of the units that hold a voltage, as `qg_moved` is of the others."""
    qg: Spread
    qg_moved: Spread
    binding: ByLimit
    """What a limit is worth, in the scenarios in which it binds."""
    unmet: ByLimit
    """By how much a limit is missed, in the scenarios that cannot meet it."""
    dearest: NDArray[np.uint8]
    """The label of the scenario with the highest objective, if any has one."""
    failed: Ints
    """(n, 2): the number and status of the first scenarios without an optimum."""
    failed_texts: NDArray[np.uint8]
    """For each of those its label, and then the limits that it cannot meet."""

    def merged(self, other: "OptimaTotals") -> "OptimaTotals":
        """`other` holds later scenarios."""
        ours, theirs = self.whole.max[0], other.whole.max[0]
        texts = unpacked_texts(self.failed_texts) + unpacked_texts(other.failed_texts)
        return OptimaTotals(
            self.statuses + other.statuses,
            self.fallbacks + other.fallbacks,
            self.whole.merged(other.whole),
            self.price.merged(other.price),
            self.pg.merged(other.pg),
            self.moved.merged(other.moved),
            self.vg.merged(other.vg),
            self.vg_moved.merged(other.vg_moved),
            self.qg.merged(other.qg),
            self.qg_moved.merged(other.qg_moved),
            self.binding.merged(other.binding),
            self.unmet.merged(other.unmet),
            other.dearest if theirs > ours or np.isnan(ours) else self.dearest,
            np.vstack([self.failed, other.failed])[:FAILURES_KEPT],
            packed_texts(texts[: 2 * FAILURES_KEPT]),
        )


class ChunkOfOptima:
    """A chunk's optima, with what follows from them and their inputs."""

    def __init__(self, call: Call, optima: Optima, is_redispatch: bool) -> None:
        self.optima, self.is_redispatch = optima, is_redispatch
        self._cases = call.cases(np.arange(call.size))
        self._is_watched = watched_buses(optima.net) & self._cases.energised

    def given(self, name: str) -> Floats:
        values = self._cases.inputs[name]
        return np.broadcast_to(values, (len(self.optima), values.shape[1]))

    def prices(self, name: str) -> Floats:
        """(B, n_bus), for each MW or MVAr. A bus without supply has none."""
        return np.where(
            self._is_watched, self.optima.duals[name] / self.optima.net.base_mva, np.nan
        )

    @cached_property
    def moved(self) -> Floats:
        """(B, n_gen): from the schedule. A unit that is out has not been moved."""
        return np.asarray((self.optima.pg - self.given("pg")) * self._cases.running)

    def set_points(self) -> dict[str, Floats]:
        """As `OptimaTotals` names them. They are NaN for a unit that does not use them."""
        gens, running = self.optima.net.gens, self._cases.running
        vg = np.where(running & gens.regulates, self.optima.vm[:, gens.held_bus], np.nan)
        qg = np.where(self.is_chosen[..., 1] & ~gens.regulates, self.optima.qg, np.nan)
        moved = {"vg_moved": vg - self.given("vg"), "qg_moved": qg - self.given("qg")}
        return {"vg": vg, "qg": qg} | moved

    @cached_property
    def load(self) -> Floats:
        return np.asarray(np.where(self._cases.energised, self.given("pd"), 0).sum(axis=1))

    @property
    def lost_load(self) -> Floats:
        """(B,): at the buses that outages cut off, and NaN if there are none."""
        is_lost = watched_buses(self.optima.net) & ~self._cases.energised
        lost = np.where(is_lost, self.given("pd"), 0).sum(axis=1)
        return np.where(is_lost.any(axis=1), lost, np.nan)

    @property
    def is_chosen(self) -> Bools:
        """(1|B, n_gen, 2): what has no range is no limit that binds."""
        return np.asarray(self._cases.low < self._cases.high)

    def unmet(self, row: int) -> str:
        if self.optima.status[row] != Status.INFEASIBLE:
            return ""
        found = self.optima.unmet(row)
        more = [f"and {len(found) - _UNMET_LISTED:,} more"] if len(found) > _UNMET_LISTED else []
        return "; ".join(found[:_UNMET_LISTED] + more)

    def measures(self) -> dict[str, NDArray[Any]]:
        """The columns of the stored table of scenarios."""
        optima = self.optima
        vm, prices = np.where(self._is_watched, optima.vm, np.nan), self.prices("pd")
        found: dict[str, NDArray[Any]] = {
            "fallback": optima.fallback,
            "moved_mw_total" if self.is_redispatch else "cost": optima.cost,
            "load_mw": self.load * optima.net.base_mva,
        }
        ranged = {"vm": vm} if self.is_redispatch else {"price": prices, "vm": vm}
        for name, values in ranged.items():
            found[f"{name}_min"] = np.fmin.reduce(values, axis=1)
            found[f"{name}_max"] = np.fmax.reduce(values, axis=1)
        found["loading_max"] = np.fmax.reduce(optima.loading, axis=1, initial=np.nan)
        return found | {"unmet": np.array(list(map(self.unmet, range(len(optima)))), object)}


@np.errstate(invalid="ignore")  # An input may be infinite.
def totals_of(solved: ChunkOfOptima, rows: range, labels: list[str] | None) -> OptimaTotals:
    optima, prices, moved = solved.optima, solved.prices("pd"), solved.moved
    labels = labels or list(map(str, rows))
    raised, lowered = moved.clip(min=0).sum(axis=1), (-moved).clip(min=0).sum(axis=1)
    loads = np.where(optima.converged[:, None], np.c_[solved.load, solved.lost_load], np.nan)
    whole = np.c_[optima.cost, raised, lowered, loads]

    duals, violations = optima.duals, optima.violations
    worth = duals | {"rating": duals["from_end"] + duals["to_end"]}
    worth |= {name: duals[name] * solved.is_chosen[..., k] for k, name in enumerate(("pg", "qg"))}
    worth |= dict.fromkeys(("pd", "qd"), np.empty((len(optima), 0)))
    usual_price = np.maximum(np.median(abs(duals["pd"]), axis=1), optima.net.base_mva)
    if solved.is_redispatch:  # Where nothing moves, easing a limit saves nothing.
        usual_price[abs(moved).max(axis=1) <= LEAST_MOVE] = np.inf
    missed = violations | {"rating": np.maximum(violations["from_end"], violations["to_end"])}

    failed = np.flatnonzero(~optima.converged)[:FAILURES_KEPT]
    dearest = [labels[np.nanargmax(optima.cost)]] if optima.converged.any() else []
    return OptimaTotals(
        statuses=np.bincount(optima.status, minlength=len(Status)),
        fallbacks=np.array([np.count_nonzero(optima.fallback)]),
        whole=Spread.of(whole),
        price=Spread.of(prices),
        pg=Spread.of(optima.pg),
        moved=Spread.of(moved),
        **{name: Spread.of(values) for name, values in solved.set_points().items()},
        binding=ByLimit.of(worth, _BINDS * usual_price[:, None]),
        unmet=ByLimit.of(missed, 0),
        dearest=packed_texts(dearest),
        failed=np.c_[rows.start + failed, optima.status[failed]],
        failed_texts=packed_texts([text for k in failed for text in (labels[k], solved.unmet(k))]),
    )
