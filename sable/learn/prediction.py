"""The study that applies a model to any number of scenarios."""

import hashlib
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sable.errors import InputError, SableWarning, explaining_full_device, warn
from sable.grid.criteria import criteria_of
from sable.learn.checkpoints import load_model
from sable.learn.evaluation import (
    Scores,
    Totals,
    figures_of,
    joined,
    meaning_of_feasible,
    merged,
    scores_of,
    share_text,
    totals_of,
    violation_rows,
)
from sable.learn.model import Model, batches_for, prediction_for, samples_for
from sable.learn.network import DispatchNetwork
from sable.learn.problem import placement
from sable.learn.sampling import open_samples, samples_in
from sable.learning_options import PredictOptions
from sable.options import takes_options
from sable.reports import Report
from sable.reports.files import Reportable
from sable.solver import Solver, solve_quietly
from sable.solving.inputs import Inputs
from sable.solving.options import Options
from sable.store.destination import RESULTS
from sable.store.parts import Part, Tables
from sable.store.results import (
    DEFAULT_FIELDS,
    PREDICTION_MEASURES,
    chosen_fields,
    result_settings,
    result_tables,
)
from sable.studies.options import RunOptions, split_options
from sable.studies.power_flows.statistics import reduce_chunk
from sable.studies.run import Run, Study, run
from sable.studies.sources import Chunk


@dataclass(frozen=True)
class PredictionSummary(Reportable):
    """What `predict` returns. The figures from `samples` on are as in a `learn.Report`."""

    case: str
    method: str
    branch_limits: bool
    relaxed: bool
    contingencies: int
    repair: bool
    samples: int
    failed: int
    max_violation: float
    worst_violation: float
    feasible_share: float
    cost: float
    worst_loading: float
    worst_branch_violation: float
    branch_violation_share: float

    def to_dict(self) -> dict[str, Any]:
        """What `sable predict --json` prints."""
        return asdict(self)

    def to_report(self) -> Report:
        title = f"{self.method} on {self.case}, {'with' if self.repair else 'no'} repair"
        if self.relaxed:
            title += ", relaxed: trained without branch limits"
        rows = [("scenarios", f"{self.samples:,}, of which {self.failed:,} have no power flow")]
        if self.samples == self.failed:
            return Report(title, rows)
        rows.append(("cost", f"{self.cost:,.2f} $/h on average"))
        rows.append(("feasible", share_text(self.feasible_share)))
        rows += violation_rows(self.to_dict())
        return Report(title, rows, notes=[meaning_of_feasible(self.to_dict())])


@takes_options(PredictOptions, RunOptions)
def predict(
    model: Model | str | os.PathLike[str], scenarios: Any, **options: Any
) -> PredictionSummary:
    """Apply a model to scenarios in fixed memory, and store its dispatches in `out`.

    `scenarios` are as for `studies.solve`, but hold only loads and the model's conditions.
    `model` may be the path of a checkpoint, which is opened with `device` and `linear_solver`.
    """
    own, running, solving = split_options(options, PredictOptions)
    for name in solving:
        if name not in ("device", "linear_solver"):
            raise InputError(f"{name} does not apply to a prediction, which solves as training did")
    recorded, inputs = {}, {"scenarios": scenarios, "model": model}
    if not isinstance(model, Model):
        if not isinstance(model, str | os.PathLike):
            raise InputError(f"model must be a trained model or a path, not {type(model).__name__}")
        recorded["model"] = Path(model).name
        model = load_model(model, **placement(**solving))
    net = model.problem.net
    store = running.store(net, RESULTS, inputs=inputs)
    executor = running.executor(net, solving)
    with open_samples(net, scenarios, running.progress, model) as source:
        asked = [*DEFAULT_FIELDS, "vg_pu"] if own.fields is None else own.fields
        fields = chosen_fields(asked, {*source.inputs, "pg", "vg"})
        repair = model.repairs if own.repair is None else own.repair
        study = _PredictionStudy(model, repair, None if running.out is None else fields, recorded)
        return run(study, source, store, executor)


@dataclass
class _PredictionStudy(Study[Totals, PredictionSummary]):
    model: Model
    repair: bool
    fields: tuple[str, ...] | None
    """None if no results are kept."""
    recorded: dict[str, Any]

    name = "predict"
    action = "predicting"
    concurrent = False  # A prediction switches the network's mode, and silences warnings.

    def settings(self, options: Options) -> dict[str, Any]:
        own = {"repair": self.repair, "model_hash": _model_hash(self.model)}
        if not self.model.problem.branch_limits:
            own["relaxed"] = True
        tables = result_settings(self.model.problem.net, self.fields or ())
        return {"options": self.recorded | own} | tables

    @explaining_full_device()
    def compute(self, solver: Solver, task: Chunk) -> tuple[Part, Tables]:
        model = self.model
        given = samples_in(solver.net, task)
        samples = samples_for(model, given.pop("pd"), given.pop("qd"), given)
        decisions, of_batches = [], []
        for batch in batches_for(model, samples):
            prediction = prediction_for(model, batch, self.repair)
            decisions.append(prediction.decisions)
            of_batches.append(scores_of(model.problem, prediction.dispatch, batch))
        scores = joined(of_batches)

        totals = totals_of(scores) | {"unfamiliar": 0}
        if isinstance(model.network, DispatchNetwork):
            totals["unfamiliar"] = int(model.network.unfamiliar(samples).sum())
        part = {name: np.asarray(value) for name, value in totals.items()}
        if self.fields is None:
            return part, {}
        chosen = model.problem._set_points.inputs_for(torch.cat(decisions))
        inputs = samples.on_host() | {name: x.numpy(force=True) for name, x in chosen.items()}
        return part, _tables(solver, task, inputs, scores, self.fields)

    def start(self, run: Run) -> Totals:
        return {}

    def merge(self, total: Totals, part: Part) -> Totals:
        return merged(total, part) if total else dict(part)

    def report(self, total: Totals, run: Run) -> PredictionSummary:
        problem = self.model.problem
        if total["unfamiliar"]:
            warn(
                f"{int(total['unfamiliar']):,} of {int(total['samples']):,} scenarios have loads "
                "far from those of training, or change something that training never varied. The "
                "network has not learned to answer those. Is the file meant for this model of "
                f"{problem.net.name}?",
                SableWarning,
            )
        return PredictionSummary(
            case=problem.net.name,
            method=self.model.method.name,
            branch_limits=problem.branch_limits,
            relaxed=not problem.branch_limits,
            contingencies=len(problem.contingencies),
            repair=self.repair,
            **figures_of(total),
        )


def _tables(
    solver: Solver, task: Chunk, inputs: Inputs, scores: Scores, fields: tuple[str, ...]
) -> Tables:
    """As `studies.solve` writes them, with the scores beside its measures."""
    net, result = solver.net, solve_quietly(solver, **inputs)
    criteria = criteria_of(net, None, 1.0)
    _, measures = reduce_chunk(result, task.rows, None, inputs["pd"], criteria, timed=False)
    own = {name: getattr(scores, name) for name in PREDICTION_MEASURES}
    return result_tables(result, task.rows, task.labels, inputs, measures.stored(net) | own, fields)


def _model_hash(model: Model) -> str:
    """Of all but the grid that decides a prediction, so that a run resumes only with its model."""
    problem = model.problem
    described = model.method, bool(problem.branch_limits), problem.contingencies
    digest = hashlib.sha256(repr(described).encode())
    for values in model.network.state_dict().values():
        if torch.is_tensor(values):
            digest.update(values.double().numpy(force=True).tobytes())
    return digest.hexdigest()
