"""What a pandapower net lets an optimal power flow move, against `runopp` and `runpp`."""

from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import sable
from sable.learn import DC3, DeepLDE, Problem, Settings, load_model, train
from sable.learn.correction import Tangent
from tests.learn.helpers import scattered

pp = pytest.importorskip("pandapower")

SETTINGS = Settings(epochs=3, batch_size=8, width=4)
RANGES = {"min_p_mw": 0, "max_p_mw": 20, "min_q_mvar": -9, "max_q_mvar": 9}

# By release d362008, of `mixed()` after the first epoch.
UNFINISHED = Path(__file__).parent / "stored" / "pandapower_v1.pt"
PG = [0.1797911, 0.597567, 0.3513429, 0.1, 0.2]


def ring():
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 5, 110, min_vm_pu=0.94, max_vm_pu=1.06)
    for ends in (0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, 3):
        pp.create_line_from_parameters(net, *ends, 30, 0.12, 0.39, 9, 1)
    limits = {"min_p_mw": 0, "max_p_mw": 150, "min_q_mvar": -60, "max_q_mvar": 60}
    pp.create_ext_grid(net, 0, 1.01, **limits)
    pp.create_poly_cost(net, 0, "ext_grid", 30, cp2_eur_per_mw2=0.1)
    for bus, price in (1, 20), (2, 25):
        gen = pp.create_gen(net, bus, 25, 1.01, controllable=True, **limits)
        pp.create_poly_cost(net, gen, "gen", price, cp2_eur_per_mw2=0.1)
    pp.create_loads(net, [2, 3, 4], [30, 60, 45], [8, 20, 12])
    return net


def fixed_gen(net):
    net.gen.loc[0, "controllable"] = False


def gen_beyond_its_limits(net):
    fixed_gen(net)
    net.gen.loc[0, "max_p_mw"], net.bus.loc[1, "max_vm_pu"] = 10, 1.0


def free_ext_grid(net):
    net.ext_grid["controllable"] = True


def fixed_sgen(net):
    pp.create_sgen(net, 3, 10, 3, controllable=False, **RANGES)


def curtailed_sgen(net):
    pp.create_sgen(net, 3, 10, 3, controllable=True, **RANGES | {"min_q_mvar": 1, "max_q_mvar": 1})


def sgen_beside_a_gen(net):
    pp.create_sgen(net, 2, 5, 0, controllable=True, **RANGES | {"min_q_mvar": 2})


def storages(net):
    for bus, free in (3, False), (4, True):
        pp.create_storage(net, bus, 5, 100, 3, controllable=free, **RANGES | {"min_p_mw": -20})


def changed(*changes):
    net = ring()
    for change in changes:
        change(net)
    return net


def mixed():
    return changed(fixed_gen, fixed_sgen, sgen_beside_a_gen)


def optimum_of(problem, **conditions):
    return problem.optimum(problem.net.pd, problem.net.qd, **conditions)


@pytest.mark.parametrize(
    "changes",
    [
        [],
        [fixed_gen],
        [gen_beyond_its_limits],
        [free_ext_grid],
        [fixed_sgen],
        [curtailed_sgen],
        [sgen_beside_a_gen],
        [storages],
    ],
)
def test_the_optimum_is_that_of_runopp_and_the_controls_reach_it(changes):
    net = changed(*changes)
    grid = sable.load(net)
    problem = Problem(grid)
    best = optimum_of(problem)
    pp.runopp(net, numba=False, PDIPM_COSTTOL=1e-10, PDIPM_COMPTOL=1e-10)
    assert_allclose(best.cost, net.res_cost, rtol=1e-6)
    assert_allclose(best.pg[0, grid.elements["gen"].row] * 100, net.res_gen.p_mw, atol=1e-3)
    assert_allclose(best.vm[0], net.res_bus.vm_pu, atol=1e-4)
    point = problem.complete(problem.start[None], grid.pd, grid.qd)
    assert_allclose(point.vm, best.vm, atol=1e-6)
    assert problem.violation(point, grid.pd, grid.qd) < 1e-6


@pytest.mark.parametrize("method", [DC3(), DeepLDE()], ids=["dc3", "deeplde"])
def test_a_stored_model_moves_nothing_that_is_fixed(method, tmp_path):
    grid = sable.load(mixed())
    loads = sable.sample_loads(grid, 16, seed=1)
    train(Problem(grid), method, *loads, SETTINGS, checkpoint=tmp_path / "run.pt")
    point = load_model(tmp_path / "run.pt").predict(*loads, repair=False)
    gen, sgen = grid.elements["gen"].row[0], grid.elements["sgen"].row[0]
    fixed = point.vm[:, 0], point.vm[:, 1], point.pg[:, gen], point.pg[:, sgen], point.qg[:, sgen]
    assert_allclose(torch.stack(fixed, 1), [[1.01, 1.01, 0.25, 0.1, 0.03]] * 16, atol=1e-9)


def test_a_fixed_injection_needs_no_voltage_limits_and_holds_no_voltage_in_a_contingency():
    net = changed(fixed_sgen)
    net.bus.loc[3, ["min_vm_pu", "max_vm_pu"]] = np.nan
    harmless = Problem(sable.load(net), contingencies={"line": {"branches": [0]}})
    pp.runopp(net, numba=False)
    assert_allclose(optimum_of(harmless).cost, net.res_cost, rtol=1e-6)


def test_a_fixed_gen_that_is_out_holds_no_voltage():
    net = changed(fixed_gen)
    grid = sable.load(net)
    best = optimum_of(Problem(grid), gen_outage=[grid.elements["gen"].row[0]])
    net.gen.loc[0, "in_service"], net.poly_cost = False, net.poly_cost.drop(1)
    pp.runopp(net, numba=False)
    assert_allclose(best.cost, net.res_cost, rtol=1e-6)


def test_the_optimum_with_an_xward_is_a_power_flow_of_runpp():
    net = ring()
    pp.create_xward(net, 3, 5, 1, 2, 1, 3, 30, 1.02)
    grid = sable.load(net)
    best = optimum_of(Problem(grid))
    net.gen["p_mw"] = 100 * best.pg[0, grid.elements["gen"].row]
    net.gen["vm_pu"] = best.vm[0, net.gen.bus]
    pp.runpp(net, numba=False)
    assert_allclose(best.vm[0], [*net.res_bus.vm_pu, 1.02], atol=1e-7)
    assert_allclose(100 * best.pg[0, 0], net.res_ext_grid.p_mw, atol=1e-5)


def test_the_correction_follows_the_power_flow_beside_fixed_injections():
    net = mixed()
    pp.create_sgen(net, 2, 4, 30)
    net.gen.loc[1, "max_q_mvar"] = np.nan  # then the shares depend on the plant's own total
    problem = Problem(sable.load(net))
    controls, loads = scattered(problem, 1), (problem.net.pd, problem.net.qd)
    step = 1e-5 * torch.ones_like(controls)
    low, point, high = (problem.complete(controls + k * step, *loads) for k in (-1, 0, 1))
    pushed = Tangent(problem, point).push(step * problem._set_points.span)
    for change, before, after in zip(pushed, low[:4], high[:4], strict=True):
        assert_allclose(change, (after - before) / 2, atol=1e-9)


def test_a_slack_gen_that_is_not_controllable_is_warned_of_and_still_balances():
    net = changed(fixed_gen)
    net.gen.loc[0, "slack"], net.ext_grid["in_service"] = True, False
    with pytest.warns(sable.CaseWarning, match="gen 0: it is a slack.*holds only its vm_pu"):
        grid = sable.load(net)
    best = optimum_of(Problem(grid))
    assert_allclose(best.vm[0, 1], 1.01)
    assert best.pg[0, grid.elements["gen"].row[0]] > 0.5


def test_a_control_without_limits_is_named_as_in_the_net():
    net = ring()
    net.gen.loc[1, "max_p_mw"] = np.nan
    with pytest.raises(sable.CaseError, match=r"Pg of generator 3 \(gen 1\) is a control"):
        Problem(sable.load(net))


def resume(net, path):
    grid = sable.load(net)
    loads = sable.sample_loads(grid, 16, seed=1)
    return train(Problem(grid), DeepLDE(), *loads, SETTINGS, checkpoint=path, resume=True)


def test_the_first_releases_model_predicts_on_its_own_problem():
    """The figures are release d362008's, which moved what is not controllable."""
    grid = sable.load(mixed())
    assert_allclose(load_model(UNFINISHED).predict(1.05 * grid.pd, grid.qd).pg[0], PG, atol=1e-6)


def test_a_run_does_not_resume_with_another_fixed_voltage(tmp_path):
    net, path = mixed(), tmp_path / "run.pt"
    assert resume(net, path).history == resume(net, path).history
    net.gen.loc[0, "vm_pu"] = 1.0
    with pytest.raises(sable.InputError, match="another voltage at a generator"):
        resume(net, path)
