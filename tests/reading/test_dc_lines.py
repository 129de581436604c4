"""MATPOWER's `dcline`, against the oracle on a case with the same injections and held voltages."""

import json

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import sable
from sable.cli import main
from tests import oracle
from tests.reading.samples import demo_dict

# from, to, status, PF, PT (stale, and not used), QF, QT, VF, VT, P and Q limits, LOSS0, LOSS1
LINES = np.array(
    [
        [3, 12, 1, 20, 99, 0, 0, 1.01, 1.0, 0, 50, -40, 40, -30, 30, 1, 0.05],
        [4, 9, 0, 70, 70, 0, 0, 1.0, 1.0, 0, 90, -10, 10, -10, 10, 0, 0],
        [1, 10, 1, -5.5, -5, 0, 0, np.nan, 0.99, -9, 9, -9, 9, -9, 9, 0, 0],
    ]
)


@pytest.fixture
def case():
    case = demo_dict() | {"dcline": LINES.copy()}
    case["dcline"][2, 7] = case["gen"][0, 5]
    case["gen"][case["gen"][:, 0] == 10, 5] = 0.99
    return case


def test_a_line_moves_power_and_holds_both_voltages(case):
    net = sable.load(case)
    by_hand, n_gen = demo_dict(), len(case["gen"])
    for bus, mw, vg in ((3, -20, 1.01), (12, 18, 1.0), (1, 5.5, net.vg[0]), (10, -5.5, 0.99)):
        row = np.zeros(case["gen"].shape[1])
        row[[0, 1, 5, 7]] = bus, mw, vg, 1
        by_hand["gen"] = np.vstack([by_hand["gen"], row])
        by_hand["bus"][bus - 1, 1] = max(by_hand["bus"][bus - 1, 1], 2)
    result, expected = sable.Solver(net).solve(), oracle.solve(by_hand)
    assert_allclose([result.va[0], result.vm[0]], [expected.va, expected.vm], atol=1e-8)
    assert_allclose(result.pg[0, net.dc_lines.from_gen], [-0.2, 0, 0.055])
    assert_allclose(result.pg[0, net.dc_lines.to_gen], [0.18, 0, -0.055])
    assert net.gens.qg_max[[n_gen, n_gen + 3]].tolist() == [0.4, 0.3]
    assert len(net.gens.cost) == net.n_gen == n_gen + 6


def test_a_terminal_takes_no_share_of_the_slack(case):
    net = sable.load(case)
    result = sable.Solver(net, distributed_slack="pmax").solve(pd=1.1 * net.pd)
    assert_allclose(result.pg[0, net.dc_lines.to_gen], [0.18, 0, -0.055])


def test_the_lines_can_be_left_out(case):
    assert sable.load(case, dc_lines=False).n_gen == len(case["gen"])
    with pytest.warns(sable.CaseWarning, match="already loaded"):
        sable.load(sable.load(case), dc_lines=False)


def test_bounds_losses_and_costs_are_kept(case):
    case["dclinecost"] = np.array(
        [[2, 0, 0, 3, 0.1, 7, 2, 0], [1, 0, 0, 2, 0, 0, 90, 450], [2, 0, 0, 1, 3, 0, 0, 0]]
    )
    net = sable.load(case)
    lines = net.dc_lines
    assert_allclose([lines.p_min, lines.p_max], [[0, 0, -0.09], [0.5, 0.9, 0.09]])
    assert_allclose(lines.loss[0], [0.01, 0.05, 0])
    costs = net.gens.cost[lines.from_gen, 3:]
    assert costs.tolist() == [[3, 0.1, -7, 2, 0], [2, -90, 450, 0, 0], [1, 3, 0, 0, 0]]


def test_a_line_to_an_isolated_bus_carries_nothing(case):
    case["dcline"][0, 1], case["bus"][12, 1] = 13, 4
    net = sable.load(case)
    assert not net.gens.on[net.dc_lines.from_gen[0]]


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [(1, 99, "dcline row 1 names bus 99"), (16, np.nan, "row 1: LOSS1"), (7, 0, "Vg cannot be 0")],
)
def test_a_broken_line_is_refused(case, column, value, words):
    case["dcline"][0, column] = value
    with pytest.raises(sable.CaseError, match=words):
        sable.load(case)


def test_the_commands_take_the_flag(case, tmp_path, capsys):
    scipy.io.savemat(tmp_path / "case.mat", {"mpc": case})
    for flags, added in ([], 6), (["--dc-lines"], 6), (["--no-dc-lines"], 0):
        assert main(["info", str(tmp_path / "case.mat"), *flags, "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["n_gen"] == len(case["gen"]) + added


def test_the_other_end_follows_the_one_that_a_scenario_changes(case):
    net = sable.load(case)
    ends, pg = net.dc_lines.gens[0], np.tile(net.pg, (5, 1))
    pg[:, ends] = [[-0.3, 0.18], [-0.2, 0.275], [-0.3, 0.9], [0.1, 0.18], [-0.2, -0.105]]
    expected = [[-0.3, 0.275]] * 3 + [[0.1, -0.105]] * 2
    assert_allclose(sable.Solver(net).solve(pg=pg).pg[:, ends], expected)


def test_either_end_takes_the_line_out(case):
    net = sable.load(case)
    result = sable.Solver(net).solve(gen_outage=net.dc_lines.gens[0])
    case["dcline"][0, 2] = 0
    expected = sable.Solver(sable.load(case)).solve()
    for name in ("vm", "pg", "qg", "gen_on"):
        assert_allclose(getattr(result, name), getattr(expected, name)[[0, 0]], atol=1e-7)


def wind_farm():
    """Two wind units of 40 MW, behind a converter that is their island's slack."""
    bus = [[k, kind, pd, pd / 8, 0, 0, 1, 1, 0, 220, 1, 1.1, 0.9]
           for k, kind, pd in ((1, 3, 0), (2, 1, 150), (3, 3, 0), (4, 1, 5))]  # fmt: skip
    gen = [
        [at, p, 0, 99, -99, 1, 100, 1, most, 0]
        for at, p, most in ((1, 70, 300), *[(4, 40, 40)] * 2)
    ]
    branch = [[a, a + 1, 0.01, 0.05, 0, 100, 0, 0, 0, 0, 1, -360, 360] for a in (1, 3)]
    dcline = [[3, 2, 1, 80, 0, 0, 0, 1, 1, -100, 100, -50, 50, -50, 50, 1, 0.02]]
    tables = {"bus": bus, "gen": gen, "branch": branch, "dcline": dcline}
    tables = {name: np.array(rows, float) for name, rows in tables.items()}
    return sable.load({"version": "2", "baseMVA": 100.0, **tables})


def test_a_line_carries_what_balances_the_island_of_its_converter(device):
    offshore = wind_farm()
    outages = {"gen_outage": [[-1, -1], [1, -1], [1, 2], [3, -1]], "solve_islanded": True}
    solver = sable.Solver(offshore, device, tol=1e-11)
    result = solver.solve(**outages)
    drawn, delivered = -result.pg[:3, 3], result.pg[:3, 4]
    assert_allclose(drawn, [0.75, 0.35, -0.05], atol=0.01)
    assert_allclose(delivered, 0.98 * drawn - 0.01, atol=1e-9)
    assert_allclose(result.pg[:, 4] - result.pt[:, 0], 1.5, atol=1e-9)
    assert not offshore.unmodelled

    change = np.array([0, 1.0, 0, 2])
    above, below = (solver.solve(offshore.pd + step * change, **outages) for step in (1e-6, -1e-6))
    for name, slope in result.jvp({"pd": change}, ["pg", "pf"]).items():
        assert_allclose(slope, (getattr(above, name) - getattr(below, name)) / 2e-6, atol=1e-4)


def test_the_layer_margins_and_an_n1_follow_a_converter_that_is_a_slack():
    import torch

    from sable import studies
    from sable.layer import PowerFlow

    offshore = wind_farm()
    layer, pd = PowerFlow(offshore, tol=1e-12), torch.tensor(offshore.pd, requires_grad=True)
    assert torch.autograd.gradcheck(lambda pd: layer(pd=pd).pg, pd)
    assert torch.autograd.gradgradcheck(lambda pd: layer(pd=pd).pf, pd, fast_mode=True)

    # Load offshore takes the wind's power from the shore, whose line then reaches its rating.
    margin = sable.Solver(offshore).margin({"pd": [0, 0, 0, 1]}, max_loading=1)
    assert (margin.element[0], margin.value[0]) == (0, pytest.approx(0.17, abs=0.04))
    report = studies.n1(offshore, generators=[1])
    assert report.overloads["loading"] == pytest.approx([1.2], abs=0.05)
