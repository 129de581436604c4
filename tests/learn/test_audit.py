"""The report's figures, recomputed by other means, and the limits that they cover."""

import os
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import sable
from sable import datasets
from sable.cli import main
from sable.grid.capability import listed_points
from sable.grid.devices import StandbyUnits
from sable.grid.tables import GeneratorKind
from sable.learn import (
    DC3,
    DeepLDE,
    Model,
    Optimum,
    Problem,
    Settings,
    evaluate,
    load_model,
    predict,
    sample_outages,
    train,
)
from sable.optimum.ipopt import IpoptSolver
from tests.learn.helpers import edit, scattered, solve_again, worst_violation

QUICK = Settings(epochs=1, width=8)


class Constant(torch.nn.Module):
    """It records how many columns of outages it gets."""

    def __init__(self, problem):
        super().__init__()
        self.bias = torch.nn.Parameter(problem.start.clone())
        self.widths = set()

    def forward(self, pd, qd, outage=None, gen_outage=None):
        if outage is not None:
            self.widths |= {outage.shape[1], gen_outage.shape[1]}
        return self.bias.clamp(0, 1).expand(len(pd), -1)


def constant_model(problem):
    return Model(problem, DeepLDE(), Constant(problem), repairs=True)


@pytest.fixture(scope="module")
def told(problem, loads):
    own = sample_outages(problem, 48, 2, held_out=0.3)
    return train(problem, DeepLDE(), *loads, QUICK, **own), own


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
def test_every_figure_is_over_every_sample(problem, demo, loads):
    model = train(problem, DeepLDE(), *loads, QUICK)
    factors = [0.8, 0.9, 1, 1.05, 1.1, 1.9]
    test = np.outer(factors, demo.pd), np.outer(factors, demo.qd)
    report, best = evaluate(model, *test), sable.OptimalPowerFlow(demo).solve(*test).cost
    assert np.isnan(best).tolist() == [False] * 5 + [True]
    points = {
        "unrepaired_": model.predict(*test, repair=False),
        "": model.predict(*test),
        "constant_": replace(model, network=_at_start(model)).predict(*test),
    }
    for prefix, point in points.items():
        result = solve_again(problem.net, point, *test)
        feasible = (worst_violation(demo, result) <= 1e-4).sum()
        cost = sum(map(np.polyval, demo.gens.cost[:, 4:], result.pg.T * demo.base_mva))
        names = "gap_percent", "feasible_share", "feasible_of_possible"
        expected = 100 * np.nanmean(cost / best - 1), feasible / 6, feasible / 5
        assert_allclose([getattr(report, prefix + name) for name in names], expected, atol=1e-4)
    assert report.unrepaired_feasible_share < report.feasible_share == 5 / 6
    assert (report.samples, report.compared, report.infeasible_share) == (6, 5, 1 / 6)
    assert min(report.unrepaired_s_per_sample, report.optimum_s_per_sample) > 0


def _at_start(model):
    """The model's own network, whose axes the repair uses, with one answer for all."""
    network = pickle.loads(pickle.dumps(model.network))
    network.forward = Constant(model.problem).forward
    return network


def test_a_point_remembers_its_conditions(problem, demo, told):
    own = {"outage": [4], "gen_outage": [2], "x": 1.1 * demo.x, "cost_scale": np.full(5, 2.0)}
    own["rating_scale"] = np.full(demo.n_branch, 0.5)
    controls, loads = scattered(problem, 2), (demo.pd, demo.qd)
    point, outcome = (f(controls, *loads, **own) for f in (problem.complete, problem.assess))
    assert len(tuple(point)) == 5
    for same in (point, outcome.dispatch, point._replace(), pickle.loads(pickle.dumps(point))):
        assert_allclose(problem.cost(same), outcome.cost)
        assert_allclose(problem.constraints(same), problem.constraints(outcome), atol=1e-7)
        assert_allclose(problem.violation(same, *loads), outcome.violation, atol=1e-7)
    predicted = told[0].predict(*loads, outage=[4])
    assert problem.mismatch(predicted, *loads).abs().max() < 1e-7


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
@pytest.mark.parametrize("form", ["complete", "assess"])
def test_a_failed_sample_is_nan_and_passes_no_gradient(problem, demo, form):
    given = {"pd": np.outer([1, 30], demo.pd), "qd": np.tile(demo.qd, (2, 1))}
    given |= {"x": np.tile(demo.x, (2, 1)), "cost_scale": np.ones((2, 5))}
    given |= {"rating_scale": np.full((2, demo.n_branch), 0.5)}
    given = {name: torch.tensor(values, requires_grad=True) for name, values in given.items()}
    controls = scattered(problem, 2).requires_grad_()
    point = getattr(problem, form)(controls, **given)
    missed = problem.mismatch(getattr(point, "dispatch", point), given["pd"], given["qd"])
    terms = torch.cat([problem.cost(point)[:, None], problem.constraints(point), missed], dim=1)
    assert terms[1].isnan().all()
    for slope in torch.autograd.grad(terms.square().sum(), [controls, *given.values()]):
        assert slope[0].isfinite().all()
        assert slope[0].any()
        assert (slope[1] == 0).all()


def test_a_samples_own_limits_count_without_training(problem, demo):
    model, loads = constant_model(problem), (demo.pd, demo.qd)
    usual = sable.Solver(problem.net).solve()
    scale, most = np.ones((2, demo.n_branch)), np.tile(demo.gens.pg_max, (2, 1))
    line, unit = usual.loading[0].argmax(), 1 + usual.pg[0, 1:].argmax()
    scale[0, line], most[1, unit] = 0.95 * usual.loading[0, line], 0.9 * usual.pg[0, unit]
    own = {"rating_scale": scale, "pg_max": most}
    report = evaluate(model, *loads, **own)
    assert (report.unrepaired_feasible_share, report.feasible_share) == (0, 1)
    best = sable.OptimalPowerFlow(demo).solve(**own).cost
    assert report.optimal_cost == pytest.approx(best.mean())
    result = solve_again(problem.net, model.predict(*loads, **own), *loads)
    assert result.loading[0, line] <= scale[0, line] + 1e-4
    assert result.pg[1, unit] <= most[1, unit] + 1e-4
    model.repairs = False
    assert evaluate(model, *loads, False, **own).worst_loading == pytest.approx(1 / 0.95)
    with pytest.raises(sable.InputError, match="can only narrow"):
        model.predict(*loads, pg_max=2 * most)


def test_a_capability_curve_is_a_limit(problem, demo):
    usual = sable.Solver(problem.net).solve()
    p, q = usual.pg[0, 3], usual.qg[0, 3]
    curve = [(p - 1, -1, q + 0.05), (p + 1, -1, q - 0.15)]
    net = replace(demo, capability=listed_points({3: curve}))
    curved, loads = Problem(net), (demo.pd, demo.qd)
    beyond = curved.complete(problem.start[None], *loads)
    assert curved.violation(beyond, *loads).item() == pytest.approx(0.05, abs=1e-5)
    model = constant_model(curved)
    model.network.bias.data = problem.start.clone()
    report, point = evaluate(model, *loads), model.predict(*loads)
    assert (report.unrepaired_feasible_share, report.feasible_share) == (0, 1)
    assert report.gap_percent >= -1e-3
    assert point.qg[0, 3] <= q - 0.05 - 0.1 * (point.pg[0, 3] - p) + 1e-4


def test_units_on_one_bus_share_by_their_curves_so_the_optimum_is_within_reach(demo, loads):
    narrow = listed_points({1: [(0, -0.01, 0.01), (9, -0.01, 0.01)]})
    net = replace(demo, capability=narrow, rules=demo.rules._replace(ignores_curves=True))
    curved = Problem(net)
    best = curved.complete(curved.start[None], demo.pd, demo.qd)
    assert abs(best.qg[0, 2]) > 0.05
    assert curved.violation(best, demo.pd, demo.qd) < 1e-6
    model = train(curved, DC3(), *loads, QUICK)
    assert evaluate(model, *(load[:4] for load in loads)).feasible_share == 1


@pytest.mark.parametrize("method", [DC3(), DeepLDE()], ids=["dc3", "deeplde"])
def test_a_dispatchable_load_keeps_its_power_factor(demo, loads, method, tmp_path):
    limits = {"pg_min": {4: -0.2}, "pg_max": {4: 0}, "qg_min": {4: -0.1}, "qg_max": {4: 0}}
    net = edit(demo, "gens", pg={4: -0.1}, cost={(4, 5): 60}, **limits)
    train(Problem(net), method, *loads, QUICK, checkpoint=tmp_path / "model.pt")
    model, test = load_model(tmp_path / "model.pt"), [load[:3] for load in loads]
    point, report = model.predict(*test, repair=False), evaluate(model, *test)
    assert (point.pg[:, 4] < -0.01).all()
    assert_allclose(point.qg[:, 4], point.pg[:, 4] / 2, atol=1e-9)
    best = sable.OptimalPowerFlow(net).solve(*(load.numpy() for load in test))
    assert (report.feasible_share, report.optimal_cost) == (1, pytest.approx(best.cost.mean()))


def test_an_svc_on_standby_holds_the_voltage_that_is_chosen(demo, tmp_path):
    band, targets = np.array([[0.98, 0.99]]), np.array([[0.985, 0.985]])
    kinds = np.where(np.arange(demo.n_gen) == 4, GeneratorKind.SVC, demo.gens.kind)
    net = replace(demo.edited(gens={"kind": kinds}), standby=StandbyUnits(np.r_[4], band, targets))
    problem, optima = Problem(net), datasets.write(net, tmp_path / "optima", 2, optimum=True)
    point = problem.complete(problem.start[None], net.pd, net.qd)
    assert_allclose(point.vm, problem.optimum(net.pd, net.qd).vm, atol=1e-5)
    again = sable.Solver(optima.net).solve(**optima[:].inputs)
    assert_allclose(again.vm, optima[:].outputs["vm"], atol=1e-5)
    flows = datasets.write(net, tmp_path / "flows", 2)
    assert train(problem, DeepLDE(), flows, QUICK).history[0].failed == 0


def test_an_optimum_of_something_else_is_refused(problem, demo, told):
    model, loads = told[0], (demo.pd, demo.qd)
    right = problem.optimum(*loads, outage=[[4, -1]])
    assert evaluate(model, *loads, right, outage=[4]) == evaluate(model, *loads, outage=[4])
    other = problem.optimum(1.01 * demo.pd, demo.qd)
    tighter = Problem(edit(demo, "gens", qg_max={0: 7}), start="balanced")
    wrong = {
        "other conditions: outage": right,
        "other loads: pd": other,
        "other conditions: cost_scale": problem.optimum(*loads, cost_scale=np.full(5, 2.0)),
        "ignores branch limits": problem.optimum(*loads, branch_limits=False),
        "other gens.qg_max": tighter.optimum(*loads),
        "does not balance": Optimum(*list(vars(other).values())[:7]),
        "not a Optima": sable.OptimalPowerFlow(demo).solve(),
    }
    for words, best in wrong.items():
        with pytest.raises(sable.InputError, match=words):
            evaluate(model, *loads, best)


def test_a_data_set_of_another_grid_is_refused_with_the_reason(problem, demo, tmp_path):
    model, other = constant_model(problem), edit(demo, "branches", x={0: 0.3})
    data = datasets.write(demo, tmp_path / "own", 2)
    datasets.write(other, tmp_path / "other", 2)
    with pytest.raises(sable.InputError, match=r"is for another grid .* other branches\.x"):
        predict(model, tmp_path / "other")
    with pytest.raises(sable.InputError, match="is a data set, not a scenario file"):
        predict(model, tmp_path / "own")
    assert predict(model, data[:].scenarios).feasible_share == 1


@pytest.mark.parametrize(("table", "name"), [("gens", "pg_max"), ("buses", "vm_max")])
def test_optima_within_other_limits_are_no_labels(problem, demo, tmp_path, table, name):
    wider = demo.edited(**{table: {name: 1.05 * getattr(getattr(demo, table), name)}})
    data = datasets.write(wider, tmp_path / "wider", 2, optimum=True)
    with pytest.raises(sable.InputError, match=f"another grid .* other {table}.{name}"):
        train(problem, DeepLDE(), data, QUICK, label_weight=1)


def test_a_report_rounds_no_broken_limit_away(problem, demo):
    summary = predict(constant_model(problem), {"pd": demo.pd[None]})
    year = replace(summary, feasible_share=8759 / 8760, branch_violation_share=1 / 8760)
    assert "100.0%" in summary.text()
    assert ">99.9%" in year.text()
    assert "broken in <0.1%" in year.text()


def test_the_repair_gives_up_where_it_makes_no_progress(problem, demo, monkeypatch):
    rounds, solve = [], Problem._outcome_at
    monkeypatch.setattr(Problem, "_outcome_at", lambda *given: rounds.append(1) or solve(*given))
    point = constant_model(problem).predict(1.9 * demo.pd, 1.9 * demo.qd)
    assert point.converged.all()
    assert 15 < len(rounds) < 25


def test_outages_that_training_never_saw_are_reported_apart(problem, demo, told):
    model, own = told
    many, test = sample_outages(problem, 400, held_out=0.3), sample_outages(problem, 400)
    drawn = [sum(len(set(rows.ravel()) - {-1}) for rows in each.values()) for each in (many, test)]
    assert drawn[0] == int(0.7 * drawn[1])
    test = {name: rows[:20] for name, rows in test.items()}
    new = np.any([~np.isin(test[name][:, 0], own[name]) for name in own], axis=0)
    report = evaluate(model, demo.pd, demo.qd, baseline=False, **test)
    assert 0 < report.unseen.samples == new.sum() == 20 - report.seen.samples
    alone = evaluate(
        model, demo.pd, demo.qd, baseline=False, **{k: v[new] for k, v in test.items()}
    )
    assert alone.seen is None
    assert report.unseen.unrepaired_gap_percent == pytest.approx(alone.unrepaired_gap_percent, 1e-3)


def test_a_network_gets_outages_as_wide_as_in_training(problem, demo, loads, told, tmp_path):
    path, own = tmp_path / "model.pt", told[1]
    train(problem, DeepLDE(), *loads, QUICK, network=Constant(problem), checkpoint=path, **own)
    model = load_model(path, network=Constant(problem))
    for given in ({}, {"outage": [4]}, {"outage": [[-1, -1, 4]]}):
        model.predict(demo.pd, demo.qd, repair=False, **given)
    assert model.network.widths == {2}
    with pytest.raises(sable.InputError, match="more than the 2 rows in outage"):
        model.predict(demo.pd, demo.qd, outage=[[1, 4, 8]])


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, capsys):
    resource = pytest.importorskip("resource")
    path = tmp_path / "model.pt"
    words = "train demo --method dc3 --samples 8 --test-samples 1 --quiet --resume --checkpoint"
    assert main([*words.split(), str(path), "--epochs", "1"]) == 0
    whole, usual = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) // 2, usual[1]))
    try:
        code = main([*words.split(), str(path), "--epochs", "2"])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert (code, path.read_bytes(), os.listdir(tmp_path)) == (2, whole, ["model.pt"])
    assert "model.pt'; the last checkpoint is whole" in capsys.readouterr().err


def test_a_model_and_its_optimum_agree_that_a_rating_a_of_zero_is_no_limit(demo):
    """Rating B stands in for it in a study, but not in MATPOWER's optimal power flow."""
    row = sable.OptimalPowerFlow(demo).solve().loading[0].argmax()
    ratings = demo.branches.ratings.copy()
    ratings[row] = 0, ratings[row, 0] / 10, 0
    net = demo.edited(ratings=ratings)
    problem = Problem(net)
    best = problem.optimum(net.pd, net.qd)
    point = problem.complete(problem.start[None], net.pd, net.qd)
    assert problem.cost(point).item() == pytest.approx(best.cost[0])
    assert problem.violation(point, net.pd, net.qd).item() < 1e-5
    assert IpoptSolver(net).solve({"pd": net.pd[None]}).cost == pytest.approx(best.cost, rel=1e-5)
