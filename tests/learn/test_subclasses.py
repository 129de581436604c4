"""Subclasses with the first release's signatures decide what they decided in that release."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import sable
from sable.learn import DC3, DeepLDE, Model, Optimum, Problem, Report, Settings, evaluate, train

SETTINGS = Settings(epochs=1, width=8)


def test_the_report_has_a_subclass_cost_and_constraints(demo, loads):
    class Taxed(Problem):
        def cost(self, point):
            return super().cost(point) + 1000

        def constraints(self, point, margin=0.0):
            return super().constraints(point, margin) + 0.5

    problem = Taxed(demo)
    model = train(problem, DeepLDE(), *loads, SETTINGS)
    point, report = model.predict(*loads), evaluate(model, *loads, False)
    assert not model.repairs
    assert report.cost == pytest.approx(Problem.cost(problem, point).mean() + 1000)
    assert (report.feasible_share, report.max_violation >= 0.49) == (0, True)


@pytest.mark.parametrize("method", [DC3(), DeepLDE()], ids=["dc3", "deeplde"])
def test_a_prediction_is_completed_by_the_subclass(demo, loads, method):
    class Lowered(Problem):
        def complete(self, controls, pd, qd):
            return super().complete(controls - 0.01 * (torch.arange(self.n_controls) == 0), pd, qd)

    problem = Lowered(demo)
    model = train(problem, method, *loads, SETTINGS)
    with torch.no_grad():
        point = problem.complete(model.network(*loads), *loads)
        if isinstance(method, DC3):
            point = method._in_basis(model.network.basis).refine(problem, point, *loads)
    assert_allclose(model.predict(*loads).pg, point.pg, atol=1e-9)


def test_loads_far_from_the_case_ask_the_subclass_for_a_plain_optimum(demo, loads):
    asked = []

    class Counting(Problem):
        def optimum(self, pd, qd, *, progress=False):
            asked.append(pd.sum())
            return super().optimum(pd, qd, progress=progress)

    train(Counting(demo), DC3(), *(0.8 * load for load in loads), SETTINGS)
    assert asked == [pytest.approx(0.8 * demo.pd.sum(), rel=0.03)]


def test_the_report_judges_a_subclass_prediction(problem, loads):
    @dataclass(eq=False)
    class Inflated(Model):
        extra: float = 0.0

        def predict(self, pd, qd):
            point = super().predict(pd, qd)
            return point._replace(pg=point.pg + self.extra)

    plain = train(problem, DeepLDE(), *loads, SETTINGS)
    model = Inflated(problem, plain.method, plain.network, [], 0.2)
    report = evaluate(model, *(load[:3] for load in loads), True)
    assert report.gap_percent > 5
    assert report.max_violation >= 0.2 - 1e-6


def test_a_subclass_of_problem_has_all_but_the_documented_names_to_itself(problem):
    own = {name for name in set(dir(problem)) - set(dir(torch.nn.Module())) if name[0] != "_"}
    assert own == {
        *("net", "layer", "branch_limits", "contingencies"),
        *("start", "price", "n_controls", "n_constraints"),
        *("complete", "assess", "margin", "optimum"),
        *("cost", "constraints", "mismatch", "violation"),
    }


def test_the_options_of_a_methods_subclass_are_checked_and_stored(problem, loads, tmp_path):
    @dataclass(frozen=True, kw_only=True)
    class Stricter(DC3):
        penalty: float = 20.0
        patience: int = 3

    with pytest.raises(sable.InputError, match="penalty must be a finite number"):
        Stricter(penalty=-1)
    method = Stricter(penalty=np.float32(30), patience=np.int64(4))
    train(problem, method, *loads, SETTINGS, checkpoint=tmp_path / "run.pt")
    options = torch.load(tmp_path / "run.pt", weights_only=True)["options"]
    assert (options["penalty"], options["patience"]) == (30, 4)


def test_an_optimum_from_another_solver_needs_no_duals(problem, loads):
    model, test = train(problem, DeepLDE(), *loads, SETTINGS), [load[:2] for load in loads]
    best = problem.optimum(*test)
    own = Optimum(best.cost / 2, best.pg, best.qg, best.vm, best.va, best.solved, best.infeasible)
    report = evaluate(model, *test, own)
    assert isinstance(report, Report)
    assert report.gap_percent == pytest.approx(100, abs=1)
