"""Why a scenario failed, from evidence: its margin, its balance, and options that were tried."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import to_host
from sable.errors import SableError, some_of
from sable.grid.names import Names
from sable.grid.tables import BusKind
from sable.libraries import mapped
from sable.options import flag_of, options_of
from sable.solving.continuation.bounds import NOSE
from sable.solving.continuation.ending import describe_end, weak_buses
from sable.solving.continuation.line import line_of
from sable.solving.continuation.tracing import Traced, trace_failures
from sable.solving.controls.active import lacks_reserve
from sable.solving.inputs import BUSBAR, Inputs, why_invalid
from sable.solving.model import Model, OperatingPoint, on_cpu
from sable.solving.options import Options, solver_options
from sable.solving.power_flow import prepare
from sable.solving.reporting import flag_to_lift, hints, unit_hint
from sable.solving.solve import analyse, solve
from sable.solving.takeover import may_replace_slack
from sable.status import Status

_MORE_ITERATIONS = 100
_WEAK_BUSES = 3

# An imbalance of this share of the load is worth a line even if sharing it does not help.
_LARGE_IMBALANCE = 0.2


class Diagnosis(str):
    """A diagnosis in words. It names options as keywords, and `in_flags` names them as flags."""

    in_flags: str

    @classmethod
    def of(cls, in_keywords: str, in_flags: str) -> "Diagnosis":
        diagnosis = cls(in_keywords)
        diagnosis.in_flags = in_flags
        return diagnosis


class _Way(NamedTuple):
    """A finding that names an option with which the scenario solves."""

    sentence: str
    """It has a place for "with option=value", which is `{way}`, or `{Way}` at the start."""
    name: str
    value: Any

    def spelled(self, as_flag: bool) -> str:
        if not as_flag:
            way = f"with {self.name}={self.value!r}".replace("'", '"')
        elif not self.value and options_of(Options)[self.name].automatic:
            way = f"with {flag_to_lift(self.name)}"
        elif isinstance(self.value, bool):
            way = f"{'with' if self.value else 'without'} {flag_of(self.name)}"
        else:
            way = f"with {flag_of(self.name)} {self.value}"
        return self.sentence.format(way=way, Way=way[0].upper() + way[1:])


_Findings = Iterator[str | _Way]


def _diagnosis(*findings: str | _Way) -> Diagnosis:
    def text(as_flag: bool) -> str:
        lines = [each.spelled(as_flag) if isinstance(each, _Way) else each for each in findings]
        return "\n  ".join(lines)

    return Diagnosis.of(text(as_flag=False), text(as_flag=True))


def diagnose(point: OperatingPoint, label: str) -> Diagnosis:
    """`point` holds one scenario, with all its inputs. The trials run on the CPU."""
    status = Status(point.solution.status[0])
    if status == Status.CONVERGED:
        return _diagnosis(f"{label} converged.")
    scenario = _Scenario(point.solved)
    if status == Status.INVALID_INPUT:
        findings = scenario.invalid_input()
    elif status == Status.ISLANDED:
        findings = scenario.islands()
    else:
        findings = scenario.failure()
    return _diagnosis(f"{label} is {status.name}.", *findings)


class _Scenario:
    """One scenario that failed, and the trials that find out why."""

    def __init__(self, point: OperatingPoint) -> None:
        self.point = point
        self.net, self.names = point.model.net, Names(point.model.net)
        self.model = on_cpu(point.model)
        self.options = self.model.options
        setup, topology = point.setup, point.setup.topology
        self.given: Inputs = mapped(setup.inputs, to_host)
        if setup.zip_share:
            del self.given["zip_load"]
        tripped = self.net.gens.on & ~(topology.running | topology.stranded)[0]
        self.given |= {"outage": topology.outage, "gen_outage": np.flatnonzero(tripped)[None]}
        if topology.busbar is not None:
            self.given[BUSBAR] = topology.busbar

    def _model(self, **changed: Any) -> Model:
        return analyse(self.net, solver_options(self.net, self.options._asdict() | changed))

    def solves_with(self, option: str, value: Any) -> bool:
        """Whether the scenario has a plausible answer with this option."""
        try:
            model = self._model(**{option: value}) if hasattr(self.options, option) else self.model
        except SableError:  # such as "pmax" where no generator has one
            return False
        start = value if option == "start" else "auto"
        point = solve(model, prepare(model, self.given, 1, solve_islanded=True), start)
        return bool(point.converged[0])

    def invalid_input(self) -> _Findings:
        setup = self.point.setup
        fault = why_invalid(self.net, setup.inputs, setup.roles, 0)
        yield f"{fault or Status.INVALID_INPUT.advice}."

    def islands(self) -> _Findings:
        lost = self.point.lost[0] & (self.net.bus_ids >= 0)
        load = self._mw(self.given["pd"][0, lost].sum())
        buses = some_of(self.net.bus_ids[lost])
        yield f"It cuts off bus {buses} from every slack, with {load} of load."
        stranded = self.point.setup.topology.stranded
        if 2 * lost.sum() > self.net.n_bus and stranded.any() and may_replace_slack(self.net):
            _, most = self.model.units.reach(stranded, self.given)
            yield f"The units that run there can give {self._mw(most.sum())} at most."
            if self.options.unit_rules and self.solves_with("unit_rules", False):
                yield "Units that are scheduled at 0 take no share, and a new slack keeps its Pmax."
                yield _Way(
                    "{Way} one unit takes it all, beyond its limits.", "distributed_slack", None
                )
        if self.point.setup.topology.energised.any() and self.solves_with("solve_islanded", True):
            yield _Way("{Way} the rest solves.", "solve_islanded", True)

    def failure(self) -> _Findings:
        hint = (unit_hint(self.point) + hints(self.point)).strip()
        if hint:
            yield f"{hint}."
        if lacks_reserve(self.point)[0]:  # The margin is the grid's, and would not explain this.
            yield from self._restrictions()
            return
        setup = prepare(self.model, self.given, 1, solve_islanded=True)
        line = line_of(self.model, setup, None)
        traced = trace_failures(self.model, setup, line, self.point.solution.status)
        if traced.value[0] >= 0:
            yield from self._missed_solution(traced)
            return
        yield from self._imbalance()
        yield from self._restrictions()
        yield from self._distance(traced)

    def _missed_solution(self, traced: Traced) -> _Findings:
        margin = traced.value[0]
        room = f", and room for {margin:.1%} more load and generation"
        yield f"It has a solution, which the solve missed{room if np.isfinite(margin) else ''}."
        trials: list[tuple[str, Any]] = [
            ("start", start) for start in ("auto", "dc", "flat", "case")
        ]
        if self.options.max_iter < _MORE_ITERATIONS:
            trials.append(("max_iter", _MORE_ITERATIONS))
        if self.options.q_limits is True:
            trials.append(("q_limits", "reversible"))
        for option, value in trials:
            if self.solves_with(option, value):
                yield _Way("{Way} it solves.", option, value)
                return
        yield "It is reached by raising its load and generation gradually."

    def _imbalance(self) -> _Findings:
        topology = self.point.setup.topology
        load = self.given["pd"][0, topology.energised[0]].sum()
        surplus = self.given["pg"][0, topology.running[0]].sum() - load
        shared = self.options.distributed_slack is not None
        sharing_helps = not shared and self.solves_with("distributed_slack", "pmax")
        if sharing_helps or abs(surplus) > _LARGE_IMBALANCE * abs(load):
            slacks = np.flatnonzero(topology.kind[0] == BusKind.SLACK)
            if shared:
                who = "the shared slack"
            elif len(slacks) == 1:
                who = f"the slack at {self.names.bus(int(slacks[0]))}"
            else:
                who = "the slacks"
            side = "above" if surplus > 0 else "below"
            yield (
                f"Scheduled generation is {self._mw(abs(surplus))} {side} the load of "
                f"{self._mw(load)}. That imbalance, with the losses, falls to {who}."
            )
        if sharing_helps:
            sentence = "The slack cannot carry it alone: {way} it solves."
            yield _Way(sentence, "distributed_slack", "pmax")

    def _restrictions(self) -> _Findings:
        for option, what in (
            ("q_limits", "Reactive limits"),
            ("controls", "The controls"),
            ("p_limits", "Active power limits"),
        ):
            if getattr(self.options, option) and self.solves_with(option, False):
                yield _Way(what + " stand in the way: {way} it solves.", option, False)
        is_shared = self.options.distributed_slack is not None
        if is_shared and self.solves_with("distributed_slack", None):
            sentence = "Sharing the slack stands in the way: {way} it solves."
            yield _Way(sentence, "distributed_slack", None)
        if self.options.share_outages and self.solves_with("share_outages", False):
            sentence = "Sharing the lost power stands in the way: {way} it solves."
            yield _Way(sentence, "share_outages", False)
        if self.options.q_limits is True and self.solves_with("q_limits", "reversible"):
            yield _Way("{Way} it solves too, within the limits.", "q_limits", "reversible")

    def _distance(self, traced: Traced) -> _Findings:
        margin = traced.value[0]
        if np.isnan(margin):
            yield "No solution was found with its load and generation scaled down either."
            return
        ending = "the nose" if traced.limit[0] == NOSE else describe_end(traced, 0)
        yield (
            f"It solves if load and generation are scaled to {1 + margin:.1%} (a margin of "
            f"{margin:.4f}). There it meets {ending}."
        )
        vm = traced.point.solution.vm[0]
        weakest = [
            f"{self.names.bus(int(i))} ({vm[i]:.3f} pu)"
            for i in weak_buses(traced, 0)[:_WEAK_BUSES]
        ]
        if weakest:
            yield f"The grid is weakest at {', '.join(weakest)}."

    def _mw(self, power: float) -> str:
        megawatts = power * self.net.base_mva
        return f"{megawatts:,.0f} MW" if abs(megawatts) >= 100 else f"{megawatts:.3g} MW"
