"""The least redispatch that clears a trouble, by successive linear programs.

Each round solves the study's own power flow, takes its derivatives, and asks for the fewest MW that
would meet the limits if all were linear. So the answer holds with the study's controls and
criteria, on every grid that has a power flow. A linear program also moves as few units as it can.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from sable.arrays import Array, Bools, Floats, Ints, to_host
from sable.grid.criteria import USUAL_BAND, has_voltage_limits
from sable.grid.inverters import is_inverter
from sable.grid.tables import GeneratorKind
from sable.result import Result, point_of
from sable.solver import model_of
from sable.solving.shares import IDLE_MW
from sable.studies.contingency.remedies.trouble import Action, Move, Trial, Trouble, nearest_first

MOST_MW = 4000
"""Of all moves together. On a large grid, moving all units would clear almost anything."""

_MOST_ROUNDS = 25
_FEW_SET_POINTS, _TRIED_SET_POINTS, _MOST_SET_POINTS = 4, 16, 40
_NEW_ROWS = 40  # The most limits that one round adds to the program.
# Limits enter the program when they are this near, and it aims this far inside them.
_NEAR, _INSIDE = 0.02, 1e-4
# The rounds end when they change the answer by less than this share.
_SETTLED = 2e-3
# Moving a set point by 0.01 per unit counts like moving 2 % of a typical unit's output.
_SET_POINT_PRICE = 2.0
# An overload of one point counts like moving all generation, so limits are met if they can be.
_EXCESS_PRICE = 100.0
# They cannot if the first program leaves this share of the excess. Then a move is shown only
# if it takes 1 MW off the overload for every 20 MW that it moves.
_HOPELESS, _FAIR_PRICE = 0.3, 20.0
_MOST_FAILURES = 4
# A long list of moves is tried again without the units that can make less than these shares of it.
# The shorter list may move this much more.
_SHORT_LIST, _PETTY, _DEARER = 2, (0.04, 0.15, 0.5), 1.02


class _Outcome(NamedTuple):
    trial: Trial
    result: Result
    values: Floats
    levers: Floats
    """The units' outputs as solved, and then the set points."""
    cost: float
    excess: float


def least_redispatches(trouble: Trouble, start: Trial | None = None) -> list[Action]:
    """The least in MW alone. If that fails or a voltage is wrong, also one that moves set points.

    If none clears, it is the most useful failure. A trouble without a solution needs a `start`.
    """
    found: list[Action] = []
    failed = []
    is_overload = trouble.is_solved and trouble.violated.max() < trouble.net.n_branch
    for holders in _set_points_to_move(trouble):
        program = _LinearProgram(trouble, holders)
        best = program.best(start)
        if best and best.excess:
            failed.append((program.rank(best), program.action("none", best)))
        elif best:
            action = program.shortened(best)
            if not found or any(move.vg != move.vg_before for move in action.moves):
                found.append(action)
        if found and (is_overload or len(holders)):
            break
    return found or [action for _, action in sorted(failed, key=lambda each: each[0])[:1]]


def _set_points_to_move(trouble: Trouble) -> Iterator[Ints]:
    """Ever larger sets of generators, since an operator wants a short list of moves.

    The first is empty. Then come those of the few buses that help most, and at last many.
    """
    gens = trouble.net.gens
    # The voltage of a neighbouring grid is not the operator's to set.
    is_external = _slacks(trouble) & trouble.net.rules.slack_takes_outages
    is_external |= gens.kind == GeneratorKind.EQUIVALENT
    holders = np.flatnonzero(trouble.running & gens.regulates & ~is_external)
    if not trouble.is_solved:
        yield holders
        return
    yield holders[:0]
    held = gens.held_bus[holders]
    slope = np.bincount(held, trouble.worsening("vg", gens.n_rows)[holders], trouble.net.n_bus)
    buses = nearest_first(-abs(slope), np.unique(held))
    if len(buses) > _FEW_SET_POINTS:
        tried = buses[:_TRIED_SET_POINTS]
        yield holders[np.isin(held, _most_helpful(trouble, holders, tried, slope[tried]))]
    if len(buses):
        yield holders[np.isin(held, buses[:_MOST_SET_POINTS])]


def _most_helpful(trouble: Trouble, holders: Ints, buses: Ints, slope: Array) -> Ints:
    """A slope does not tell how soon the units reach a reactive limit. So each of these buses is
    tried with its set point at the end of its range."""
    net = trouble.net
    held, vg = net.gens.held_bus, trouble.given("vg", net.vg)
    low, high = _voltage_range(trouble, buses)
    ends = np.where(slope > 0, low, high)
    is_moved = (held == buses[:, None]) & np.isin(np.arange(net.n_gen), holders)
    result = trouble.trial.changed(vg=np.where(is_moved, ends[:, None], vg)).solved()
    excess = trouble.excess(trouble.values_of(result))[:, trouble.violated]
    left = np.where(to_host(result.converged), excess.sum(axis=1), np.inf)
    return buses[np.argsort(left, kind="stable")[:_FEW_SET_POINTS]]


class _LinearProgram:
    """Its levers are the outputs of the running units, and the voltages at the buses they hold."""

    def __init__(self, trouble: Trouble, holders: Ints) -> None:
        self._trouble, net, gens = trouble, trouble.net, trouble.net.gens
        self._pg, self._vg = trouble.given("pg", net.pg), trouble.given("vg", net.vg)
        outputs = to_host((trouble.result if trouble.is_solved else trouble.intact).pg)[0]
        self._units = np.flatnonzero(trouble.running & (gens.kind != GeneratorKind.DC_TERMINAL))
        self._holders = holders
        self._buses, first, self._bus_of = np.unique(
            gens.held_bus[self._holders], return_index=True, return_inverse=True
        )
        pg, vg = outputs[self._units], self._vg[self._holders[first]]
        self._origin = np.append(pg, vg)
        ranges = (
            _power_range(trouble, outputs)[:, self._units],
            _voltage_range(trouble, self._buses),
        )
        low, high = np.hstack(ranges)
        self._low, self._high = np.minimum(low, self._origin), np.maximum(high, self._origin)
        self._total = float(abs(pg).sum()) or 1.0
        self._excess_price = _EXCESS_PRICE * self._total
        typical = np.median(abs(pg[pg != 0])) if pg.any() else 1.0
        self._price = np.append(np.ones(len(pg)), np.full(len(vg), _SET_POINT_PRICE * typical))
        ratings = net.end_limits[trouble.violated[trouble.violated < net.n_branch]]
        self._fair_price = _FAIR_PRICE * (ratings[np.isfinite(ratings)].max(initial=0) or typical)
        self._rows: Ints = np.zeros(0, np.int64)

    def best(self, start: Trial | None, improves: bool = True) -> _Outcome | None:
        """The cheapest attempt that meets the limits, or else the most useful one.

        Unless it `improves` on the start, that is not among them.
        """
        trouble = self._trouble
        now = self._attempt(start, start.solved()) if start else self._as_found()
        if now is None:
            return None
        best, radius, failures = now if improves else None, np.inf, 0
        self._watch(now)
        for number in range(_MOST_ROUNDS):
            levers, left = self._step(now, radius)
            if number == 0 and start is None and left > _HOPELESS * now.excess:
                self._excess_price = self._fair_price
                levers, _ = self._step(now, radius)
            if levers is None or failures == _MOST_FAILURES:
                break
            step = abs(levers - now.levers) * self._price
            trial = trouble.trial.changed(**self._inputs(levers, now))
            new = self._attempt(trial, trial.solved())
            if new is None:
                radius, failures = step.max() / 4, failures + 1
                continue
            is_surprised = self._watch(new)
            gain = now.cost - new.cost + self._excess_price * (now.excess - new.excess)
            if gain < 0 and not is_surprised:
                radius = step.max() / 2
            # Of two that are about as good, the later one has the more exact balance.
            if best is None or self.rank(new, 1 - _SETTLED) <= self.rank(best):
                best = new
            is_still = step.sum() <= _SETTLED * new.cost
            is_stuck = abs(gain) <= _SETTLED * self._excess_price * new.excess
            if (is_still and not new.excess) or (is_stuck and new.excess) or not step.any():
                break
            now = new
        return best

    def shortened(self, best: _Outcome) -> Action:
        """The least redispatch may include many units that have only a sliver of room."""
        action = self.action("redispatch", best)
        for share in _PETTY:
            if len(action.moves) <= _SHORT_LIST:
                break
            for bound in (self._low, self._high):
                is_petty = abs(bound - self._origin) < share * action.moved
                is_petty[len(self._units) :] = False
                bound[is_petty] = self._origin[is_petty]
            other = self.best(best.trial, improves=False)
            if other is None or other.excess or other.cost > _DEARER * best.cost:
                break
            action = min(action, self.action("redispatch", other), key=lambda each: len(each.moves))
        return action

    def action(self, kind: str, attempt: _Outcome) -> Action:
        """It leaves out what the units' sharing of a rounding error has moved."""
        count = len(self._units)
        shift = attempt.levers - self._origin
        shift[abs(shift) * self._price <= max(1e-4 * attempt.cost, 1e-7 * self._total)] = 0
        pg, pg_shift, vg_shift = np.zeros((3, len(self._pg)))
        pg[self._trouble.running] = to_host(attempt.result.pg)[0, self._trouble.running]
        pg_shift[self._units], vg_shift[self._holders] = shift[:count], shift[count:][self._bus_of]
        is_told = attempt.trial.inputs.get("pg", self._pg[None])[0] != self._pg
        pg_shift[_inverters(self._trouble) & ~is_told] = 0  # It only follows its curve.
        rows = np.flatnonzero((pg_shift != 0) | (vg_shift != 0))
        rows = rows[np.lexsort((-abs(vg_shift[rows]), -abs(pg_shift[rows])))]
        columns = np.c_[pg - pg_shift, pg, self._vg, self._vg + vg_shift]
        moves = tuple(Move(row, *columns[row].tolist()) for row in rows.tolist())
        return Action(kind, attempt.trial, attempt.values, moves=moves)

    def rank(self, attempt: _Outcome, discount: float = 1.0) -> tuple[bool, bool, float]:
        """The lowest is best: one that clears, or else one that breaks no further limit."""
        further = np.delete(self._trouble.excess(attempt.values), self._trouble.violated)
        harms = self._trouble.is_solved and bool(further.max(initial=0) > 0)
        return (
            attempt.excess > 0,
            harms,
            discount * (attempt.cost + self._fair_price * attempt.excess),
        )

    def _as_found(self) -> _Outcome | None:
        return self._attempt(self._trouble.trial, self._trouble.result)

    def _inputs(self, levers: Floats, now: _Outcome) -> dict[str, Floats]:
        pg, count = self._pg.copy(), len(self._units)
        # An inverter's input is the power available to it, of which its curves may pass a share.
        # That input changes only to curtail it.
        available, so_far = self._pg[self._units], now.trial.inputs.get("pg", pg[None])[0]
        share = np.ones(count)
        is_curtailed = (so_far[self._units] < available) & (now.levers[:count] > 0)
        np.divide(now.levers[:count], so_far[self._units], out=share, where=is_curtailed)
        is_kept = (levers >= self._origin - 1e-9)[:count]
        curtailed = np.where(is_kept, available, levers[:count] / share)
        pg[self._units] = np.where(
            _inverters(self._trouble)[self._units], curtailed, levers[:count]
        )
        if not len(self._holders):
            return {"pg": pg[None]}
        vg = self._vg.copy()
        vg[self._holders] += (levers - self._origin)[count:][self._bus_of]
        return {"pg": pg[None], "vg": vg[None]}

    def _attempt(self, trial: Trial, result: Result) -> _Outcome | None:
        trouble = self._trouble
        if not trouble.is_operable(result)[0]:
            return None
        values, vg = trouble.values_of(result)[0], np.zeros(len(self._buses))
        vg[self._bus_of] = (trial.inputs.get("vg", self._vg[None])[0] - self._vg)[self._holders]
        levers = np.append(
            to_host(result.pg)[0, self._units], vg + self._origin[len(self._units) :]
        )
        cost = float(abs(levers - self._origin) @ self._price)
        excess = float(trouble.excess(values).clip(min=0).sum())
        return _Outcome(trial, result, values, levers, cost, excess)

    def _watch(self, attempt: _Outcome) -> bool:
        """Take the nearest limits into the program. Was any of the new ones broken?"""
        excess = self._trouble.excess(attempt.values)
        excess[self._rows] = -np.inf
        rows = np.argsort(-excess, kind="stable")[:_NEW_ROWS]
        self._rows = np.append(self._rows, rows[excess[rows] > -_NEAR])
        return bool(excess.max() > 0)

    def _stop_at_reactive_limits(self, now: _Outcome) -> None:
        """A set point that its units cannot reach has no slope. It stays at what they do reach."""
        count = len(self._units)
        wanted, origin = now.levers[count:], self._origin[count:]
        reached = to_host(now.result.vm)[0, self._buses]
        stops = (abs(wanted - origin) > 1e-9) & (abs(wanted - reached) > 1e-6)
        value = np.clip(reached, np.minimum(wanted, origin), np.maximum(wanted, origin))
        self._low[count:][stops] = self._high[count:][stops] = value[stops]

    def _slopes(self, now: _Outcome) -> tuple[Floats, Floats]:
        """Of the watched values, and of each island's surplus, by the levers."""
        trouble, net, rows, units = self._trouble, self._trouble.net, self._rows, self._units
        island = to_host(point_of(now.result).setup.topology.reference)[0]
        seeds, pg = (np.zeros((len(rows) + 1, n)) for n in (len(now.values), net.n_gen))
        seeds[np.arange(len(rows)), rows], pg[-1, units] = 1, 1
        found = trouble.slopes(now.result, seeds, ["pd", "vg"] if len(self._buses) else ["pd"], pg)
        # A unit at a limit, or the slack, has no slope of its own. A negative load always has.
        by_power = -found["pd"][:, net.gens.bus[units]] if "pd" in found else 0 * pg[:, units]
        by_voltage = np.zeros((len(seeds), len(self._buses)))
        np.add.at(by_voltage.T, self._bus_of, found.get("vg", 0 * pg)[:, self._holders].T)
        slopes = np.hstack([by_power, by_voltage])
        island = island[np.append(net.gens.bus[units], self._buses)]
        return slopes[:-1], slopes[-1] * (island == np.unique(island)[:, None])

    def _step(self, now: _Outcome, radius: float) -> tuple[Floats | None, float]:
        """The levers, and the excess that is expected with them.

        The program's variables are the rises, the falls, and each row's remaining excess.
        """
        trouble, rows = self._trouble, self._rows
        self._stop_at_reactive_limits(now)
        slopes, balance = self._slopes(now)
        values, weight = np.nan_to_num(now.values[rows]), trouble.weight[rows]
        side = np.where(trouble.high[rows] - values < values - trouble.low[rows], 1, -1)
        slopes = slopes * (side * weight)[:, None]
        excess = trouble.excess(now.values)[rows].clip(min=-1e3)
        # What sat right at its limit before the remedy, as a held voltage may, can stay there.
        inside = np.where(abs(trouble.excess(trouble.values)[rows]) < _INSIDE, 0, _INSIDE)
        so_far, reach = now.levers - self._origin, radius / self._price
        low, high = (
            np.clip(now.levers + sign * reach, self._low, self._high) - self._origin
            for sign in (-1, 1)
        )
        # A remedy must not trade one violation for another.
        penalty = self._excess_price * np.where(np.isin(rows, trouble.violated), 1, 10)
        bounds = np.r_[np.c_[low, high], np.c_[-high, -low], np.tile([0, np.inf], (len(rows), 1))]
        is_power = np.arange(len(so_far)) < len(self._units)
        moved = np.r_[is_power, is_power, np.zeros(len(rows))]
        most = MOST_MW / trouble.net.base_mva if trouble.is_solved else 4 * self._total
        found = linprog(
            np.r_[self._price, self._price, penalty],
            A_ub=np.vstack([np.hstack([slopes, -slopes, -np.eye(len(rows))]), moved]),
            b_ub=np.append(slopes @ so_far - excess - inside, most),
            A_eq=np.hstack([balance, -balance, np.zeros((len(balance), len(rows)))]),
            b_eq=balance @ so_far,
            bounds=bounds.clip(min=0),
        )
        if not found.success:
            return None, 0.0
        rises, falls, left = np.split(found.x, [len(self._origin), 2 * len(self._origin)])
        return self._origin + rises - falls, float(left.sum())


def _inverters(trouble: Trouble) -> Bools:
    return np.asarray(is_inverter(trouble.net) & trouble.trial.solver.options.controls)


def _slacks(trouble: Trouble) -> Bools:
    return np.asarray(model_of(trouble.trial.solver).units.usual_slacks[0])


def _power_range(trouble: Trouble, outputs: Floats) -> Floats:
    """(2, n_gen). A unit that is idle is not started, since it may be solar power at night."""
    net, gens = trouble.net, trouble.net.gens
    low, high = trouble.given("pg_min", gens.pg_min), trouble.given("pg_max", gens.pg_max)
    is_slack = _slacks(trouble)
    # An injection that no optimiser may dispatch, such as a rooftop's, can still be curtailed.
    is_injection = gens.fixed[:, 0] & (low == gens.pg_min) & (high == gens.pg_max) & (low == high)
    low, high = np.where(is_injection & ~is_slack, [0 * outputs, outputs], [low, high])
    # The slack of a feeder stands for the grid above it, and its limits are often left blank.
    is_blank = is_slack & ((high <= 0) | (gens.kind == GeneratorKind.EQUIVALENT))
    is_unit = (gens.kind == GeneratorKind.GENERATOR) & (outputs * net.base_mva > IDLE_MW)
    low = np.where(is_slack, low, np.where(is_unit, low.clip(min=0), outputs))
    high = np.where(is_slack | (is_unit & np.isfinite(high) & ~_inverters(trouble)), high, outputs)
    ranges = np.where(low < high, [low, high], outputs)
    return np.where(is_blank, [[-np.inf], [np.inf]], ranges)


def _voltage_range(trouble: Trouble, buses: Ints) -> Floats:
    """(2, n): the study's limits, and where it has none, the grid's own or the usual ones."""
    net = trouble.net
    usual = np.array(USUAL_BAND)[:, None]
    own = np.where(has_voltage_limits(net), [net.buses.vm_min, net.buses.vm_max], usual)
    asked = np.array([trouble.low, trouble.high])[:, net.n_branch :] + [[_INSIDE], [-_INSIDE]]
    return np.where(np.isfinite(asked), asked, own)[:, buses]
