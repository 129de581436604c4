import copy

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import sable
from sable.learn import Dispatch, Problem
from tests.learn.helpers import edit, scattered, solve_again, worst_violation

ZIP = np.tile([[0.3, 0.1], [0.2, 0.4]], (13, 1, 1))
VARIANTS = {
    "as it is": lambda net: net,
    "a generator off": lambda net: edit(net, "gens", on={2: False}),
    "a generator on a PQ bus": lambda net: edit(net, "buses", kind={9: 1}),
    "two generators at the slack": lambda net: edit(net, "gens", bus={2: 0}, vg={2: 1.035}),
    "two slacks": lambda net: edit(net, "buses", kind={4: 3}, va={4: -0.035}),
    "an isolated bus": lambda net: edit(net, "buses", kind={12: 4}, vm={12: np.nan}),
    "an open branch": lambda net: edit(net, "branches", on={9: False}),
    "a fixed output": lambda net: edit(net, "gens", pg_min={3: 0.8}, pg_max={3: 0.8}),
    "no reactive limits": lambda net: edit(net, "gens", qg_min={1: -np.inf}, qg_max={1: np.inf}),
    "a binding rating": lambda net: edit(net, "branches", rating={1: 0.7}),
    "a binding current": lambda net: edit(
        net, "branches", rating={1: 0.7}, rated_by_current={1: True}
    ),
    "a binding angle": lambda net: edit(net, "branches", angle_max={1: 0.035}),
    "voltage-dependent loads": lambda net: edit(net, "buses", zip_share=ZIP),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_start_completes_to_ipopts_optimum(demo, variant):
    problem = Problem(VARIANTS[variant](demo))
    best = problem.optimum(demo.pd, demo.qd)
    point = problem.complete(problem.start[None], demo.pd, demo.qd)
    assert problem.cost(point).item() == pytest.approx(best.cost[0], rel=1e-7)
    assert problem.violation(point, demo.pd, demo.qd).item() < 1e-6
    if "binding" in variant:
        assert problem.constraints(point)[0, 2 * demo.n_gen + demo.n_bus :].max() > -1e-6


@pytest.mark.parametrize("branch_limits", [False, True])
@pytest.mark.parametrize("variant", ["as it is", "a binding rating", "a binding angle"])
def test_violations_are_those_of_the_plain_solver(demo, loads, variant, branch_limits):
    problem = Problem(VARIANTS[variant](demo), branch_limits=branch_limits)
    point = problem.complete(scattered(problem, 48, spread=0.3), *loads)
    expected = worst_violation(problem.net, solve_again(problem.net, point, *loads), branch_limits)
    assert expected.max() > 0.05
    assert_allclose(problem.violation(point, *loads), expected, atol=1e-6)


def test_an_imbalance_is_a_violation(problem, demo):
    point = problem.complete(problem.start[None], demo.pd, demo.qd)
    heavier = demo.pd + 0.25 * (np.arange(demo.n_bus) == 3)
    assert problem.violation(point, heavier, demo.qd).item() == pytest.approx(0.25)


def test_controls_span_their_limits_even_on_pq_buses(demo):
    problem = Problem(VARIANTS["a generator on a PQ bus"](demo))
    point = problem.complete(torch.tensor([[0.0], [1.0]]).expand(2, 8), demo.pd, demo.qd)
    assert_allclose(point.pg[:, 1:], [demo.gens.pg_min[1:], demo.gens.pg_max[1:]])
    assert_allclose(point.vm.numpy()[:, demo.gens.bus], [[0.94] * 5, [1.06] * 5])


def test_the_margin_spares_the_controls(problem, loads):
    point = problem.complete(scattered(problem, 48), *loads)
    added = (problem.constraints(point, 0.01) - problem.constraints(point))[0]
    assert_allclose(added[:10], [0.01, 0, 0, 0, 0] + [0.01] * 5)
    assert_allclose(added[10:23], 0.01 * (problem.net.buses.kind == 1))


def test_cost_and_constraints_have_the_right_gradients(problem, loads):
    def outputs(controls):
        point = problem.complete(controls, loads[0][:2], loads[1][:2])
        return problem.cost(point) / problem.price, problem.constraints(point)

    controls = scattered(problem, 2).requires_grad_()
    assert torch.autograd.gradcheck(outputs, controls, eps=1e-4, atol=1e-4, fast_mode=True)


def test_costs_may_mix_degrees_curves_and_reactive_power(demo):
    table = np.zeros((10, 10))
    table[:, 0] = 2
    table[0, 3:8] = 4, 1e-4, 0.01, 20, 5
    table[1] = 1, 0, 0, 3, 0, 10, 50, 1010, 100, 2510
    table[2, :8] = 1, 0, 0, 2, 0, 0, 100, 2200
    table[3, 3:6] = 2, 25, 1000
    table[4, 3:6] = 2, 30, 7
    table[9, 3:7] = 3, 0.5, 0, 0
    problem = Problem(edit(demo, "gens", cost=table, on={3: False}))
    pg, qg = torch.tensor([[[1.0, 0.7, 0.5, 0, 0.2], [2, 0.3, 0, 0, 0]], [[0.1] * 5, [-0.2] * 5]])
    cost = problem.cost(Dispatch(pg.double(), qg.double(), None, None, None))
    assert_allclose(cost, [2205 + 1610 + 1100 + 607 + 50, 5205 + 610 + 0 + 7 + 200], rtol=1e-6)
    best = problem.optimum(demo.pd, demo.qd)
    at_best = Dispatch(torch.tensor(best.pg), torch.tensor(best.qg), None, None, None)
    assert problem.cost(at_best).item() == pytest.approx(best.cost[0], rel=1e-7)


def test_a_curve_that_is_not_convex_gets_a_warning(demo):
    table = np.tile([1, 0, 0, 3, 0, 0, 50, 2000, 300, 4000], (5, 1))
    with pytest.warns(sable.CaseWarning, match="gencost row . is not convex"):
        Problem(edit(demo, "gens", cost=table), start="case")


@pytest.mark.parametrize(
    ("table", "change", "words"),
    [
        ("gens", {"cost": None}, "no generator costs"),
        ("gens", {"cost": np.ones((3, 7))}, "expected 5 or 10 rows"),
        ("gens", {"cost": {(1, 0): 3}}, "row 2 has model 3"),
        ("gens", {"cost": {(1, 3): 9}}, "row 2 announces 9 terms"),
        ("gens", {"cost": {(1, 3): np.nan}}, "row 2 announces nan terms"),
        ("gens", {"cost": {(4, 5): np.inf}}, "row 5 holds a value"),
        ("gens", {"cost": {(0, 0): 1, (0, 3): 1}}, "row 1 needs two or more points"),
        ("gens", {"pg_max": {3: np.inf}}, "Pg of generator 4 is a control"),
        ("buses", {"vm_min": {4: 1.2}}, "bus 5 has the voltage limits 1.2 to 1.06"),
        ("gens", {"qg_min": {2: 5}}, "generator 3 .* has the limits 500 to 35 MVAr"),
        ("branches", {"angle_min": {2: 5}, "angle_max": {2: 1}}, "angle of branch 3 has limits"),
    ],
)
def test_a_broken_problem_is_refused(demo, table, change, words):
    with pytest.raises(sable.CaseError, match=words):
        Problem(edit(demo, table, **change))


def test_wrong_arguments_are_refused(problem, demo):
    start = problem.start[None]
    for call, words in [
        (lambda: Problem("demo"), "net must come from sable.load"),
        (lambda: Problem(demo, start="flat"), "start must be one of"),
        (lambda: problem.complete(start[:, 1:], demo.pd, demo.qd), r"expected \(batch, 8\)"),
        (lambda: problem.complete(start, demo.pd[1:], demo.qd), r"^pd .* shape \(12,\)"),
        (lambda: problem.complete(start, demo.pd, "x"), "qd is not a tensor or an array"),
        (lambda: problem.optimum(np.ones((2, 13)), np.ones((3, 13))), "pd has 2, qd has 3"),
    ]:
        with pytest.raises(sable.InputError, match=words):
            call()


def test_the_start_converges_where_the_stored_dispatch_does_not(demo):
    wild = edit(demo, "gens", pg={4: 90.0})
    with pytest.raises(sable.ConvergenceError, match="no dispatch to start from"):
        Problem(wild, start="case")
    problem = Problem(wild, start="balanced")
    point = problem.complete(problem.start[None], demo.pd, demo.qd)
    share = (point.pg[0].numpy() - demo.gens.pg_min) / (demo.gens.pg_max - demo.gens.pg_min)
    assert point.converged.all()
    assert np.ptp(share) < 0.03


def test_an_infeasible_case_starts_balanced_with_a_warning(demo):
    with pytest.warns(sable.ConvergenceWarning, match="using 'balanced'"):
        problem = Problem(edit(demo, "branches", rating={16: 0.01}))
    assert_allclose(problem.start, Problem(demo, start="balanced").start)


def test_a_problem_can_be_copied_after_use(problem, demo):
    cost = problem.optimum(demo.pd, demo.qd).cost
    assert_allclose(copy.deepcopy(problem).optimum(demo.pd, demo.qd).cost, cost)


def test_a_model_holds_a_dc_line_and_so_does_its_optimum():
    networks = pytest.importorskip("pandapower.networks")
    source = networks.case9()
    limits = {
        f"{m}_q_{end}_mvar": q for m, q in (("min", -9), ("max", 9)) for end in ("from", "to")
    }
    pytest.importorskip("pandapower").create_dcline(
        source, 1, 2, 10, 1, 0.1, 1, 1, max_p_mw=30, **limits
    )
    net = sable.load(source)
    with pytest.warns(sable.CaseWarning, match="ends of DC lines"):
        problem = Problem(net)
    ends = [net.dc_lines.from_gen[0], net.dc_lines.to_gen[0]]
    point = problem.complete(scattered(problem, 1), net.pd, net.qd)
    assert_allclose(point.pg[0, ends], [-0.1, 0.098], atol=1e-7)
    assert_allclose(problem.optimum(net.pd, net.qd).pg[0, ends], [-0.1, 0.098], atol=1e-7)
    at_from, at_to = sable.OptimalPowerFlow(net).solve().pg[0, ends]
    assert at_from > -0.05
    assert at_to == pytest.approx(-0.99 * at_from - 0.001, abs=1e-6)
