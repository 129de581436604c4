"""The study of hosting capacity over scenarios and contingencies. Its tasks are an N-1 study's."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sable.arrays import Ints
from sable.errors import ConvergenceError
from sable.options import manifest_entries
from sable.solver import Solver, model_of
from sable.solving.options import Options
from sable.solving.reporting import base_case_hint
from sable.store.parts import Part, Tables
from sable.studies.executors import Extent
from sable.studies.loading_margins.hosting_report import Capacities, HostingReport
from sable.studies.loading_margins.hosting_search import (
    NO_OUTAGE,
    HostingQuestion,
    HostingStates,
    sites_hash,
)
from sable.studies.run import Run, Study
from sable.studies.sources import Chunk, Source, split

_MOST_TRIALS = 2**18  # Buses times states, of which a task keeps a few numbers each.


@dataclass
class HostingSweep(Study[Capacities, HostingReport]):
    question: HostingQuestion
    so_far: Capacities | None = field(default=None, init=False)
    """What has been merged. A task in this process need only look below those capacities."""

    name = "hosting_capacity"

    def settings(self, options: Options) -> dict[str, Any]:
        question = self.question
        return {
            "options": manifest_entries(options) | manifest_entries(question.own),
            "direction_hash": sites_hash(question.columns, question.power),
            **question.sweep.identity(),
        }

    def tasks(self, scenarios: Source, size: int) -> Iterable[Chunk]:
        sweep = self.question.sweep
        chunks = scenarios.chunks(sweep.scenario_block)
        return sweep.tasks(chunks) if sweep.count else chunks

    def extent(self, scenarios: Source, size: int) -> Extent:
        sweep = self.question.sweep
        return Extent(
            sweep.count or scenarios.count, sweep.n_tasks or scenarios.count // size, size
        )

    def compute(self, solver: Solver, task: Chunk) -> tuple[Part, Tables]:
        question, columns = self.question, self.question.columns
        sweep, found = question.sweep, Capacities.nothing(solver.net, self.question)
        scenarios, outages = sweep.locate(task.rows) if sweep.count else (task.rows, range(0))
        states = HostingStates(solver, question, task.inputs(solver.net), scenarios, outages)
        # Only the task with the first contingency answers for the scenarios with no outage.
        is_intact = states.outage == NO_OUTAGE
        is_own = ~is_intact | (outages.start == 0)
        known = self.so_far or found
        at_once = min(sweep.size // len(scenarios), _MOST_TRIALS // len(is_own))
        for block in split(len(columns), max(at_once, 1)):
            sites = slice(block.start, block.stop)
            chosen = np.flatnonzero(states.is_solved & is_own & is_intact)
            intact = states.lowest(chosen, columns[sites], known.intact["steps"][sites])
            ceiling = np.minimum(known.secure["steps"][sites], intact["steps"])
            chosen = np.flatnonzero(states.is_solved & ~is_intact)
            found.secure[sites] = states.lowest(chosen, columns[sites], ceiling)
            found.intact[sites] = intact

        _note_broken(found, states, np.flatnonzero(is_own))
        has_base = states.is_solved[is_intact][states.scenario - scenarios.start]
        failed = ~states.is_solved & is_own & (is_intact | has_base)
        return found.part(states.outage[failed], states.scenario[failed]), {}

    def start(self, run: Run) -> Capacities:
        self.so_far = Capacities.nothing(run.solver.net, self.question)
        return self.so_far

    def merge(self, total: Capacities, part: Part) -> Capacities:
        total.add(part)
        return total

    def report(self, total: Capacities, run: Run) -> HostingReport:
        if total.unsolved[NO_OUTAGE] == run.scenarios.count:
            raise ConvergenceError(
                "no scenario has a solution, even with no contingency and no new power; "
                f"{run.scenarios.units}{base_case_hint(model_of(run.solver))}"
            )
        labels = run.labels(total.mentioned_scenarios())
        return HostingReport(run.solver, self.question, total, labels, run.scenarios.description)


def _note_broken(found: Capacities, states: HostingStates, chosen: Ints) -> None:
    broken = states.broken[chosen].tocoo()
    state = chosen[broken.row]
    records = np.zeros(len(state), found.broken.dtype)
    records["scenario"], records["outage"] = states.scenario[state], states.outage[state]
    records["bound"], records["excess"] = broken.col, broken.data
    found.add_broken(records)
