"""Subclasses with the first release's signatures decide what they decided in that release."""

from dataclasses import dataclass

import pytest
import torch
from numpy.testing import assert_allclose

from sable.learn import DC3, DeepLDE, Problem, Settings, TrainedModel, evaluate, train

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
        point = method.refine(problem, point, *loads) if isinstance(method, DC3) else point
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
    class Inflated(TrainedModel):
        extra: float = 0.0

        def predict(self, pd, qd):
            point = super().predict(pd, qd)
            return point._replace(pg=point.pg + self.extra)

    plain = train(problem, DeepLDE(), *loads, SETTINGS)
    model = Inflated(problem, plain.method, plain.network, [], 0.2)
    report = evaluate(model, *(load[:3] for load in loads), True)
    assert report.gap_percent > 5
    assert report.max_violation >= 0.2 - 1e-6
