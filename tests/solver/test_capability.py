"""A capability curve follows the power that its generator gives in the scenario."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable import studies
from sable.grid.capability import listed_points
from sable.solving.control import IteratingControl
from tests.solver.regulated import regulated_net

pytestmark = pytest.mark.filterwarnings("ignore::sable.CaseWarning", "ignore:.*torch.jit.script")

# Rows 1 and 2 share a plant, row 3 is one alone, and row 5 holds no voltage.
CURVES = {
    1: [(0, -0.2, 0.16), (0.2, -0.15, 0.12), (0.9, -0.02, 0.03)],
    2: [(0.1, -0.3, 0.2), (0.8, -0.1, 0.02)],
    3: [(0, -0.1, 0.3), (0.9, 0.08, 0.1)],
    5: [(0, -0.1, 0.15), (0.9, -0.1, 0.0)],
}
SHARED = {"q_limits": "reversible", "distributed_slack": [3, 1, 2, 1, 0, 2, 0, 0]}
FIELDS = ("va", "vm", "pg", "qg", "qf")


def curved_net(remote=False):
    net = regulated_net(**{} if remote else {"regulated_bus": -1})
    net = net.edited(qg=0.2, regulates=np.arange(net.n_gen) != 5)
    return replace(net, capability=listed_points(CURVES))


def loads(net):
    return {"pd": np.outer([0.8, 1.2, 1.5], net.pd), "qd": np.outer([-0.6, 1, 2.4], net.qd)}


def limits_at(pg, row):
    p, low, high = np.array(CURVES[row]).T
    return np.interp(pg[:, row], p, low), np.interp(pg[:, row], p, high)


def test_a_lone_slack_may_have_a_curve():
    plain = regulated_net(regulated_bus=-1)
    net = replace(plain, capability=listed_points({0: [(0, -0.5, 0.5), (2, -0.3, 0.3)]}))
    found, expected = (sable.Solver(each, q_limits="reversible").solve() for each in (net, plain))
    assert_allclose(found.qg, expected.qg, atol=1e-7)


@pytest.mark.parametrize("rule", [True, "reversible"])
def test_each_unit_keeps_to_its_curve_at_its_final_power(rule, device):
    net = curved_net()
    result = sable.Solver(net, device, **SHARED | {"q_limits": rule}).solve(**loads(net))
    assert abs(result.pg - net.pg)[:, 1].min() > 0.005
    side = result.q_limited[:, net.gens.bus]
    assert {-1, 0, 1} <= set(side[:, 1:4].ravel())
    for row in (1, 2, 3):
        low, high = limits_at(result.pg, row)
        wanted = np.choose(side[:, row] + 1, [low, result.qg[:, row].clip(low, high), high])
        assert_allclose(result.qg[:, row], wanted, atol=1e-7)
    assert_allclose(result.qg[:, 5], limits_at(result.pg, 5)[1], atol=1e-12)

    # Kirchhoff's law holds with the outputs that are reported.
    voltage, given = result.vm * np.exp(1j * result.va), loads(net)
    made = (result.pg + 1j * result.qg) @ (net.gens.bus[:, None] == np.arange(net.n_bus))
    drawn = voltage * (voltage @ net.ybus.toarray().T).conj()
    assert_allclose(drawn, made - given["pd"] - 1j * given["qd"], atol=1e-7)


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("options", [SHARED, {"q_limits": "reversible"}, {}])
def test_derivatives_match_finite_differences(options, remote):
    net, rng = curved_net(remote), np.random.default_rng(0)
    solver = sable.Solver(net, tol=1e-12, **options)
    given = loads(net) | {"pg": net.pg, "qg": net.gens.qg}
    result = solver.solve(**given)
    weights = {name: rng.normal(size=getattr(result, name).shape) for name in FIELDS}
    pulled = result.vjp(weights, list(given))
    for name, values in given.items():
        change = rng.normal(size=(3, values.shape[-1]))
        up, down = (solver.solve(**given | {name: values + h * change}) for h in (1e-6, -1e-6))
        pushed = result.jvp({name: change}, FIELDS)
        for field in FIELDS:
            slope = (getattr(up, field) - getattr(down, field)) / 2e-6
            assert_allclose(pushed[field], slope, atol=2e-6, err_msg=f"{field} in {name}")
        total = sum((weights[field] * pushed[field]).sum(axis=1) for field in FIELDS)
        assert_allclose((pulled[name] * change).sum(axis=1), total, rtol=1e-7, atol=1e-9)


def test_the_layer_has_first_and_second_derivatives():
    import torch

    from sable.layer import PowerFlow

    net = curved_net()
    layer, given = PowerFlow(net, tol=1e-13, **SHARED), loads(net)
    inputs = [torch.tensor(each, requires_grad=True) for each in (given["pd"], net.pg)]

    def fields(pd, pg):
        out = layer(pd=pd, qd=given["qd"], pg=pg)
        return out.vm, out.qg

    close = {"fast_mode": True, "atol": 1e-6, "rtol": 1e-5}
    assert torch.autograd.gradcheck(fields, inputs, check_forward_ad=True, **close)
    assert torch.autograd.gradgradcheck(fields, inputs, **close)


def feeder(load=1.0):
    """A slack feeds a load over a reactance of 0.2, and a machine beside the load makes 0.5."""
    bus = [[1, 3, 0, 0], [2, 2, 100 * load, 0]]
    gen = np.zeros((2, 21))
    gen[:, :10] = [[1, 0, 0, 999, -999, 1, 100, 1, 999, 0], [2, 50, 0, 40, -40, 1, 100, 1, 400, 0]]
    gen[1, 10:16] = 0, 400, -60, 60, -20, -20
    bus = np.c_[bus, np.tile([0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], (2, 1))]
    branch = [[1, 2, 0, 0.2, 0, 0, 0, 0, 0, 0, 1, -360, 360]]
    return sable.load({"version": "2", "baseMVA": 100, "bus": bus, "gen": gen, "branch": branch})


def test_a_margin_follows_the_curve():
    # At the nose (px)² = qx + 1/4, where p = s / 2 is imported and q = 0.6 - 0.2 p is made.
    p = np.roots([0.2**2, 0.2 * 0.2, -0.6 * 0.2 - 0.25]).max()
    margin = sable.Solver(feeder(), q_limits="reversible").margin()
    assert margin.value[0] == pytest.approx(2 * p - 1, abs=1e-6)


def test_a_margin_follows_a_share_of_the_slack_along_the_curve():
    solver = sable.Solver(feeder(), q_limits="reversible", distributed_slack=[1, 1])
    # The machine makes 0.5 more than the slack, whose p is imported.
    p = np.roots([0.2**2, 0.2 * 0.2, -0.5 * 0.2 - 0.25]).max()
    margin = solver.margin(along={"pd": [0, 1.0]})
    assert margin.value[0] == pytest.approx(2 * p + 0.5 - 1, abs=1e-6)


def test_matpowers_curve_is_judged_but_enforced_only_with_reversible_limits():
    net, given = feeder(3.0), {"pg": [[0, 0.5], [0, 2.5]], "qd": [0, 0.2]}
    assert_allclose(sable.Solver(net, q_limits="reversible").solve(**given).qg[:, 1], [0.4, 0.1])
    assert sable.Solver(net, q_limits=True).solve(**given).qg[1, 1] > 0.2
    for rule, chance in ((True, 0.5), ("reversible", 0)):
        found = studies.solve(net, given, q_limits=rule, progress=False).generators
        assert found.q_violation_chance[1] == chance


def test_edited_limits_replace_the_curve():
    net = feeder(3.0).edited(qg_max=[9.99, 0.15])
    result = sable.Solver(net, q_limits="reversible").solve(pg=[0, 2.5], qd=[0, 0.2])
    assert result.qg[0, 1] == pytest.approx(0.15)


def test_a_scenario_that_runs_out_of_repeats_is_unsettled(monkeypatch):
    net = curved_net()
    solver = sable.Solver(net, **SHARED)
    assert solver.solve(**loads(net)).converged.all()
    monkeypatch.setattr(IteratingControl, "most_repeats", 0)
    with pytest.warns(sable.ConvergenceWarning):
        assert sable.Status.UNSETTLED in solver.solve(**loads(net)).status
