"""Samples with outages, costs and impedances of their own, and contingencies."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import sable
from sable.learn import (
    DC3,
    DeepLDE,
    Model,
    Problem,
    Settings,
    evaluate,
    load_model,
    sample_outages,
    train,
)
from sable.learn.network import build_network
from tests.grids import bridges
from tests.learn.helpers import edit, scattered, solve_again, worst_violation

QUICK = Settings(epochs=2, batch_size=24, width=8)
LISTED = {"line": {"branches": [1]}, "unit": {"generators": [4]}}

pytestmark = pytest.mark.filterwarnings("ignore::sable.CaseWarning")


def without(net, branches=(), generators=()):
    net = edit(net, "branches", on={int(row): False for row in branches if row >= 0})
    return edit(net, "gens", on={int(row): False for row in generators if row >= 0})


def one(point, k):
    return type(point)(*(values[k : k + 1] for values in point))


def untrained(problem, loads, **conditions):
    """A model that answers everything with the starting dispatch."""
    conditions = {name: torch.as_tensor(values) for name, values in conditions.items()}
    network = build_network(problem, *loads, 8, **conditions)
    network.following = None
    return Model(problem, DeepLDE(), network, conditions=tuple(conditions), repairs=True)


def test_random_outages_cover_all_that_can_go_out_and_cut_nothing_off(problem, demo):
    drawn = sample_outages(problem, 600, 2, seed=3)
    branches, generators = drawn["outage"], drawn["gen_outage"]
    assert set(branches.ravel()) == {-1, *np.flatnonzero(~bridges(demo))}
    assert set(generators.ravel()) == {-1, 1, 2, 3, 4}
    sizes = np.bincount((branches >= 0).sum(axis=1) + (generators >= 0).sum(axis=1))
    assert_allclose(sizes / 600, [0.1, 0.45, 0.45], atol=0.06)
    assert sable.Solver(demo).solve(0.3 * demo.pd, 0.3 * demo.qd, **drawn).converged.all()
    assert np.array_equal(sample_outages(problem, 600, 2, seed=3)["outage"], branches)
    with pytest.raises(sable.InputError, match="can go out, not 99"):
        sample_outages(problem, 1, 99)


def test_a_sample_is_judged_on_the_grid_built_with_its_conditions(problem, loads):
    net, random, (pd, qd) = problem.net, np.random.default_rng(0), (x[:6] for x in loads)
    own = {
        "outage": np.array([[1], [-1], [4], [6], [-1], [9]]),
        "gen_outage": np.array([[-1], [2], [4], [-1], [-1], [1]]),
        "x": net.x * random.uniform(0.8, 1.2, (6, net.n_branch)),
        "cost_scale": random.uniform(0.5, 2, (6, net.n_gen)),
    }
    point = problem.complete(scattered(problem, 6, 0.4), pd, qd, **own)
    violation, cost = problem.violation(point, pd, qd, **own), problem.cost(point, **own)
    assert violation.max() > 0.01
    for k in range(6):
        grid = without(net.edited(x=own["x"][k]), own["outage"][k], own["gen_outage"][k])
        result = solve_again(grid, one(point, k), pd[k], qd[k])
        assert_allclose(violation[k], worst_violation(grid, result)[0], atol=1e-6)
        each = list(map(np.polyval, net.gens.cost[:, 4:], result.pg[0] * net.base_mva))
        assert_allclose(cost[k], np.dot(each, own["cost_scale"][k] * grid.gens.on), rtol=1e-7)


def test_an_outputs_mismatch_is_that_of_its_own_impedances_and_shunts(problem):
    net = problem.net
    out = problem.layer(x=np.outer([0.7, 1.3], net.x), bs=net.bs + 0.05, tap=1.01 * net.tap)
    assert problem.mismatch(out, net.pd, net.qd).abs().max() < 1e-7
    assert_allclose(problem.mismatch(out, net.pd + 0.1, net.qd)[:, ::2], 0.1, atol=1e-7)


def test_the_repair_reaches_feasibility_and_leaves_feasible_predictions_alone(problem, loads):
    drawn = sample_outages(problem, 48, seed=1)
    model, net = untrained(problem, loads, **drawn), problem.net
    kept = problem.optimum(*loads, **drawn, max_iter=50).solved
    pd, qd = (load[kept] for load in loads)
    drawn = {name: rows[kept] for name, rows in drawn.items()}
    raw, final = (model.predict(pd, qd, repair=repair, **drawn) for repair in (False, True))
    before = problem.violation(raw, pd, qd, **drawn)
    assert (before > 0.01).sum() > 3 < (before < 1e-6).sum()
    assert_allclose(final.pg[before < 1e-6], raw.pg[before < 1e-6], atol=1e-7)
    for k in np.flatnonzero(before > 1e-6):
        grid = without(net, drawn["outage"][k], drawn["gen_outage"][k])
        assert worst_violation(grid, solve_again(grid, one(final, k), pd[k], qd[k])) < 1e-4


def test_a_sample_beyond_repair_is_not_called_feasible_and_affects_no_other(problem, demo, loads):
    model, pd = untrained(problem, loads), np.outer([1.3, 2, 1.35], demo.pd)
    point = model.predict(pd, demo.qd)
    assert (problem.violation(point, pd, demo.qd) > 1e-4).tolist() == [False, True, False]
    assert_allclose(point.pg[::2], model.predict(pd[::2], demo.qd).pg, atol=1e-6)
    assert evaluate(model, pd, demo.qd, optimum=False).feasible_share == pytest.approx(2 / 3)


@pytest.mark.parametrize("name", ["gen_outage", "cost_scale"])
def test_the_network_learns_each_samples_own_optimum(problem, demo, name):
    """Two kinds of sample with the same loads, so only the condition tells them apart."""
    kinds = {"gen_outage": [[-1], [3]], "cost_scale": [[1.0] * 5, [1, 1, 1, 1.2, 1]]}[name]
    own = {name: np.tile(kinds, (8, 1))}
    settings = Settings(epochs=80, batch_size=16, learning_rate=0.04, width=8)
    model = train(problem, DeepLDE(), demo.pd, demo.qd, settings, **own)
    own = {name: np.array(kinds)}
    best = problem.optimum(demo.pd, demo.qd, **own)
    assert abs(best.pg[0, 3] - best.pg[1, 3]) > 0.2
    assert_allclose(model.predict(demo.pd, demo.qd, repair=False, **own).pg, best.pg, atol=0.05)
    report = evaluate(model, demo.pd, demo.qd, **own)
    assert (report.feasible_share, report.optimal_cost) == (1, pytest.approx(best.cost.mean()))
    assert 0 <= report.gap_percent < 0.1
    intact = model.predict(demo.pd, demo.qd, repair=False)
    assert_allclose(intact.pg[0], best.pg[0], atol=0.05)


def test_one_dispatch_holds_in_every_contingency(demo, loads, tmp_path):
    net = edit(demo, "branches", rating={0: 1.2})
    problem, (pd, qd) = Problem(net, contingencies=LISTED), (load[:4] for load in loads)
    train(problem, DeepLDE(), *loads, QUICK, checkpoint=tmp_path / "model.pt")
    model = load_model(tmp_path / "model.pt")
    assert model.problem.contingencies == problem.contingencies

    def worst(point):
        grids = [without(problem.net, **each) for each in ({}, *LISTED.values())]
        return np.max([worst_violation(g, solve_again(g, point, pd, qd)) for g in grids], axis=0)

    insecure = Problem(net).complete(problem.start.expand(4, -1), pd, qd)
    assert worst(insecure).max() > 0.01
    assert_allclose(problem.violation(insecure, pd, qd), worst(insecure), atol=1e-6)
    assert worst(model.predict(pd, qd)).max() < 1e-4
    report = evaluate(model, pd, qd)
    assert report.optimal_cost > Problem(net).optimum(pd, qd).cost.mean() + 1
    assert (report.feasible_share, report.samples) == (1, 4)
    assert 0 <= report.gap_percent < 1
    model = replace(untrained(problem, loads), repairs=False)
    report = evaluate(model, pd, qd, optimum=False)
    assert report.worst_violation == pytest.approx(worst(insecure).max(), abs=1e-6)


def test_a_run_with_conditions_resumes_only_with_the_same_ones(demo, loads, tmp_path):
    problem = Problem(demo, contingencies={"unit": LISTED["unit"]})
    own = {"outage": np.resize([1, -1, 4], (48, 1)), "cost_scale": np.linspace(1, 2, 5)}
    saving = {"checkpoint": tmp_path / "run.pt", "resume": True}

    def stop(model):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(problem, DeepLDE(), *loads, QUICK, **saving, **own, on_epoch=stop)
    for other, conditions, words in [
        (Problem(demo), own, "other contingencies"),
        (problem, own | {"outage": [4]}, "other loads or conditions"),
        (problem, {}, r"conditions=\['outage', 'cost_scale'\], not \[\]"),
    ]:
        with pytest.raises(sable.InputError, match=words):
            train(other, DeepLDE(), *loads, QUICK, **saving, **conditions)
    resumed = train(problem, DeepLDE(), *loads, QUICK, **saving, **own)
    whole = train(problem, DeepLDE(), *loads, QUICK, **own)
    assert [epoch[:4] for epoch in resumed.history] == [epoch[:4] for epoch in whole.history]
    models = load_model(saving["checkpoint"]), whole
    assert_allclose(*(each.predict(*loads, repair=False, **own).pg for each in models), atol=1e-7)


def test_what_would_be_ignored_is_refused(problem, loads):
    with pytest.raises(sable.InputError, match="not trained with outage, only with loads"):
        untrained(problem, loads).predict(*loads, outage=[1])
    for option in ({"train_steps": 1}, {"test_steps": 5}, {"momentum": 0}):
        with pytest.raises(sable.InputError, match=f"{next(iter(option))} does not apply"):
            train(problem, DC3(**option), *loads, QUICK, outage=[1])
    with pytest.raises(sable.InputError, match="x is not finite in row 0"):
        train(problem, DC3(), *loads, QUICK, x=problem.net.x * np.nan)


def test_outages_that_leave_no_power_flow_are_named_as_the_cause(problem, loads):
    with pytest.raises(sable.ConvergenceError, match=r"conditions \(outage\) are at fault"):
        train(problem, DC3(), *loads, QUICK, outage=[16])


def test_dc3_without_its_correction_gives_the_networks_own_answer(problem, loads):
    settings = replace(QUICK, epochs=1)
    assert not train(problem, DC3(test_steps=0), *loads, settings).repairs
    assert train(problem, DC3(), *loads, settings).repairs


def test_a_remote_regulator_gets_its_set_point_from_the_answer_but_no_contingencies(demo):
    net = edit(demo, "gens", regulated_bus={3: 8})
    with pytest.warns(sable.CaseWarning, match="rows 4 regulate a remote bus"):
        problem = Problem(net)
    best = problem.optimum(net.pd, net.qd)
    result = sable.Solver(net).solve(pg=best.pg, vg=best.vm[:, net.gens.held_bus])
    assert_allclose(result.vm, best.vm, atol=1e-6)
    with pytest.raises(sable.CaseError, match="can only hold their own"):
        Problem(net, contingencies=LISTED)
    with pytest.raises(sable.CaseError, match="can only hold their own"):
        problem.optimum(net.pd, net.qd, contingencies=LISTED)
    Problem(net.edited(gens={"regulated_bus": [-1] * net.n_gen}), contingencies=LISTED)


def test_a_network_that_is_told_conditions_learns_under_autocast(problem, loads):
    scale = torch.linspace(0.9, 1.1, len(loads[0]))[:, None].expand(-1, problem.net.n_gen).double()
    model = train(problem, DeepLDE(), *loads, Settings(epochs=1, width=8), cost_scale=scale)
    model.network.train().zero_grad()
    with torch.autocast("cpu", torch.bfloat16):
        controls = model.network(*loads, cost_scale=scale)
    controls.sum().backward()
    assert model.network.head.bias.grad.isfinite().all()
    assert model.network.head.bias.grad.any()


def test_a_tripped_shunt_goes_out_whatever_size_a_sample_gives_it(demo):
    """Subtracting the case's 20 Mvar from the sample's 5 would leave a reactor of 15."""
    net = edit(demo, "buses", shunt=np.where(np.arange(demo.n_bus) == 8, 0.2j, 0))
    problem = Problem(net, contingencies={"capacitor": {"shunts": [int(net.bus_ids[8])]}})
    controls, none = problem.start[None], np.zeros(net.n_bus)
    after = problem.assess(controls, net.pd, net.qd, bs=net.bs / 4).excess[0, 1]
    without = problem.assess(controls, net.pd, net.qd, bs=none).excess[0, 0]
    assert_allclose(after, without, atol=1e-7)
