from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import sable
from benchmarks.dense_layer import DenseLayer
from sable.learn import DC3, DeepLDE, Problem, Settings, dc3_loads, evaluate, train
from sable.learn.sampling import draw_loads
from tests.learn.helpers import OwnNetwork, edit, public_case, solve_again, worst_violation

QUICK = Settings(epochs=3, batch_size=16, width=8)
METHODS = [DC3(), DC3(train_steps=2), DeepLDE()]


def losses(model):
    return [epoch.loss for epoch in model.history]


@pytest.mark.parametrize("method", METHODS, ids=["dc3", "dc3 corrected", "deeplde"])
def test_sparse_and_dense_loss_curves_coincide(demo, loads, method):
    # This compares the layers, whose rounding the default optimiser would magnify.
    adam = {"optimizer": lambda parameters: torch.optim.Adam(parameters, 0.005)}
    net = edit(demo, "branches", rating={1: 0.7})
    settings = replace(QUICK, epochs=5)
    sparse, dense = (
        losses(train(Problem(net, start="balanced", **layer), method, *loads, settings, **adam))
        for layer in ({}, {"layer": DenseLayer})
    )
    assert np.ptp(sparse) > 0.01
    assert_allclose(sparse, dense, rtol=1e-5)


@pytest.mark.parametrize("method", [DC3(), DeepLDE()], ids=["dc3", "deeplde"])
def test_a_short_run_learns_pglib_case57(method):
    """Its angle limits are tight, and a third of the samples have no feasible point."""
    net = public_case("pglib_opf_case57_ieee__sad")
    problem = Problem(net)
    training = sable.sample_loads(net, 8192, seed=1, load_range=(0.9, 1.1))
    test = sable.sample_loads(net, 64, seed=2, load_range=(0.9, 1.1))
    possible = problem.optimum(*test).solved
    assert possible.mean() < 0.75
    test = [load[possible] for load in test]
    model = train(problem, method, *training, Settings(epochs=3, batch_size=64, width=32))
    model.repairs = False  # or it would hide what training achieves
    best = problem.optimum(*test)
    report = evaluate(model, *test, best)
    assert abs(report.gap_percent) < 0.3
    assert report.feasible_share > 0.8

    result = solve_again(problem.net, model.predict(*test), *test)
    violation = worst_violation(net, result, problem.branch_limits)
    cost = sum(map(np.polyval, net.gens.cost[:, 4:], result.pg.T * net.base_mva))
    assert report.gap_percent == pytest.approx(100 * np.mean(cost / best.cost - 1), abs=1e-5)
    assert report.max_violation == pytest.approx(violation.mean(), abs=1e-6)
    assert report.worst_violation == pytest.approx(violation.max(), abs=1e-6)
    assert report.feasible_share == np.mean(violation <= 1e-4)


def test_the_seed_decides_the_run_and_leaves_torchs_own_alone(problem, loads):
    state = torch.get_rng_state()
    first, again, other = (
        losses(train(problem, DC3(), *loads, replace(QUICK, seed=seed))) for seed in (1, 1, 2)
    )
    assert first == again != other
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("method", METHODS, ids=["dc3", "dc3 corrected", "deeplde"])
def test_failed_scenarios_are_counted_and_change_nothing(problem, loads, method):
    def run(pd, qd):
        network = train(problem, DC3(), *loads, QUICK).network
        return train(problem, method, pd, qd, replace(QUICK, batch_size=64), network=network)

    clean = run(*loads)
    with pytest.warns(sable.ConvergenceWarning, match="6 of 150 training scenarios") as caught:
        mixed = run(*(torch.cat([50 * load[:2], load]) for load in loads))
    assert len(caught) == 1
    assert [epoch.failed for epoch in mixed.history] == [2, 2, 2]
    assert_allclose(losses(mixed), losses(clean), rtol=1e-6)


def test_a_run_in_which_nothing_converges_stops(problem, loads):
    with pytest.raises(sable.ConvergenceError, match="no scenario converged in epoch 1"):
        train(problem, DC3(), 50 * loads[0], loads[1], QUICK)


@pytest.mark.parametrize("method", [DC3(), DeepLDE()], ids=["dc3", "deeplde"])
def test_predictions_and_reports_own_up_to_failures(problem, demo, loads, method):
    model = train(problem, method, *loads, QUICK)
    pd = np.outer([1, 50, 0.95, np.nan], demo.pd)
    with pytest.warns(sable.ConvergenceWarning, match="2 of 4 predictions"):
        point = model.predict(pd, demo.qd)
    assert point.converged.tolist() == [True, False, True, False]
    assert point.pg[1::2].isnan().all()
    assert_allclose(point.pg[::2], model.predict(pd[::2], demo.qd).pg, atol=1e-6)
    assert model.predict(pd[:0], demo.qd).vm.shape == (0, 13)

    report = evaluate(model, pd, demo.qd)
    assert (report.samples, report.infeasible, report.unsolved, report.failed) == (4, 1, 1, 2)
    assert (report.compared, report.feasible_share, report.infeasible_share) == (2, 0.5, 0.25)
    assert np.isnan(evaluate(model, pd[1], demo.qd).gap_percent)
    model.network.start[:] = torch.nan
    report = evaluate(model, pd, demo.qd)
    assert (report.failed, report.feasible_share) == (4, 0)


def test_multipliers_rise_on_schedule_while_their_limits_are_broken():
    method = DeepLDE(dual_rate=255, dual_decay=1, warm_up=3, period=2)
    broken = torch.tensor([0.001, 1e9])  # rarely, and as often as can be
    rises = [method.update(torch.ones(2), broken, epoch, 8) - 1 for epoch in range(1, 8)]
    expected = [[0] * 7, [0, 0, 3, 0, 1, 0, 4 ** (1 / 3) - 1]]
    assert_allclose(torch.stack(rises).T, expected, atol=1e-6)


def test_dual_updates_enforce_a_thermal_limit(demo, loads):
    problem = Problem(edit(demo, "branches", rating={1: 0.7}))
    settings = replace(QUICK, epochs=25, learning_rate=0.01)
    fixed, raised = (
        train(problem, DeepLDE(multiplier=0, dual_rate=rate), *loads, settings).history[-1]
        for rate in (0, 1000)
    )
    assert raised.max_violation < 0.1 * fixed.max_violation
    assert raised.cost > fixed.cost


def test_loads_far_from_the_cases_start_from_their_own_optimum(problem, demo):
    pd, qd = (np.outer(np.linspace(0.5, 0.7, 17), load) for load in (demo.pd, demo.qd))
    model = train(problem, DeepLDE(), pd, qd, replace(QUICK, epochs=1, learning_rate=1e-9))
    typical = model.predict(pd[8], qd[8], repair=False)
    assert_allclose(typical.pg, problem.optimum(pd[8], qd[8]).pg, atol=1e-5)


def test_hopeless_samples_raise_a_multiplier_by_a_bounded_step(problem, demo, tmp_path):
    path, settings = tmp_path / "run.pt", replace(QUICK, epochs=2)
    model = train(problem, DeepLDE(), 2 * demo.pd, demo.qd, settings, checkpoint=path)
    assert model.history[-1].max_violation > 0.5
    stored = torch.load(path)
    assert 50 < (stored["multipliers"] / (5 * stored["weighing"]["worth"])).max() < 101


def test_a_network_of_ones_own_trains(problem, loads):
    torch.manual_seed(0)
    settings = replace(QUICK, epochs=10, learning_rate=0.02)
    model = train(problem, DC3(), *loads, settings, network=OwnNetwork(problem))
    least = problem.optimum(*loads).cost.mean() / problem.price
    assert losses(model)[-1] - least < 0.3 * (losses(model)[0] - least)
    model.network.train()
    assert torch.equal(model.predict(*loads).pg, model.predict(*loads).pg)
    assert model.network.training


def test_wrong_arguments_are_refused(problem, loads):
    pd, qd = loads
    for call, words in [
        (lambda: Settings(epochs=0), "epochs must be a whole number of at least 1"),
        (lambda: Settings(batch_size=2.5), "batch_size must be a whole number"),
        (lambda: Settings(learning_rate=np.nan), "learning_rate must be a finite number"),
        (lambda: DC3(penalty=-1), "penalty must be a finite number of at least 0"),
        (lambda: DeepLDE(period=0), "period must be"),
        (lambda: train(problem, "dc3", pd, qd), r"method must be DC3\(\)"),
        (lambda: train(problem, DC3(), pd[:0], qd[:0]), "no loads"),
        (lambda: train(problem, DC3(), pd, qd / (torch.arange(48) != 7)[:, None]), "qd .* row 7"),
        (lambda: train(problem, DC3(), pd, qd, resume=True), "resume needs a checkpoint"),
    ]:
        with pytest.raises(sable.InputError, match=words):
            call()


def test_dc3s_recipe_gives_correlated_feasible_loads(problem, demo):
    random = np.random.default_rng(0)
    pd, qd = np.stack([draw_loads(demo, random) for _ in range(2000)], axis=1)[:, :, 1:]
    factor, power_factor = pd / demo.pd[1:], pd / np.hypot(pd, qd)
    # The same truncated normal, drawn another way.
    normal = random.multivariate_normal(
        np.ones(12), (0.7 / 1.645) ** 2 * (1 + np.eye(12)) / 2, 9999
    )
    normal = normal[(np.abs(normal - 1) < 0.7).all(axis=1)]
    assert_allclose(np.cov(factor.T), np.cov(normal.T), atol=0.01)
    assert_allclose([factor.min(), factor.max()], [0.3, 1.7], atol=0.01)
    assert_allclose(np.quantile(power_factor, [0, 0.5, 1]), [0.8, 0.9, 1], atol=0.005)

    small = Problem(edit(demo, "gens", pg_max={0: 0.4}))
    random = np.random.default_rng(3)
    assert not small.optimum(
        *np.stack([draw_loads(demo, random) for _ in range(6)], axis=1)
    ).solved.all()
    assert small.optimum(*dc3_loads(small, 6, seed=3)).solved.all()


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_torch_func_gives_a_trained_networks_true_derivatives(problem, loads):
    network = train(problem, DC3(), *loads, Settings(epochs=1, width=8)).network.double()
    network.start[:] = 0.5
    network.start[:2] = torch.tensor([1.5, -0.5])  # beyond each limit
    pd, qd = (load[:1] for load in loads)
    steps = 1e-6 * torch.eye(pd.shape[1], dtype=pd.dtype)
    moved = [network(pd + sign * steps, qd.expand_as(steps)) for sign in (1, -1)]
    slopes = (moved[0] - moved[1]).detach().T / 2e-6
    assert slopes.abs().max() > 1e-3
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(jacobian(network)(pd, qd)[0, :, 0], slopes, atol=1e-8, rtol=0)

    network.train()
    torch.testing.assert_close(torch.func.jacfwd(network)(pd, qd)[0, :, 0], slopes)
    each = torch.func.vmap(torch.func.jacrev(network))(pd[None], qd[None])[0, 0, :, 0]
    assert each[0].any()  # descent leads back from above the upper limit
    torch.testing.assert_close(each[1:], slopes[1:])
