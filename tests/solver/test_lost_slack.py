"""Losing the slack is an ordinary outage, and only units that produce take a share."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable import Status
from tests import oracle
from tests.grids import solve_quietly


def star(pg=(200, 20, 130, 50), pg_max=(300, 20, 250, 150), load=400, r=0.0):
    """Each unit has its own bus, and a line from there to the load. The first is the slack."""
    n = len(pg)
    buses = [[k + 1, 2 if k else 3, 0, 0] for k in range(n)] + [[n + 1, 1, load, 40]]
    gens = [[k + 1, pg[k], 0, 300, -300, 1, 100, 1, pg_max[k], 0] for k in range(n)]
    lines = [[k + 1, n + 1, r, 0.03, 0, 0, 0, 0, 0, 0, 1, -360, 360] for k in range(n)]
    return {
        "baseMVA": 100.0,
        "bus": np.array([[*row, 0, 0, 1, 1, 0, 115, 1, 1.1, 0.9] for row in buses], float),
        "gen": np.array(gens, float),
        "branch": np.array(lines, float),
    }


def test_the_unit_with_most_room_takes_over_and_the_others_share_what_it_cannot_give(device):
    net = sable.load(star())
    pd = np.outer([0.75, 1, 1, 1.1, 1], net.pd)
    given = {"pd": pd, "gen_outage": [0, 0, -1, 0, -1], "outage": [-1, -1, 0, -1, -1]}
    result = solve_quietly(sable.Solver(net, device), "auto", True, **given)
    assert result.status.tolist() == [0, 0, 0, Status.ISLANDED, 0]
    expected = [[0, 20, 230, 50], [0, 20, 250, 130], [0, 20, 250, 130], [200, 20, 130, 50]]
    assert_allclose(100 * result.pg[[0, 1, 2, 4]], expected, atol=1e-5)
    assert_allclose(result.va[:3, 2], 0, atol=1e-12)
    assert_allclose(result.lost_load, [0, 0, 0, 4.4, 0])
    assert [result.lost_buses(row).tolist() for row in range(3)] == [[], [], [1]]
    assert "can give 420 MW at most" in result.diagnose(3)
    assert result.p_limited[:2].tolist() == [[0, 0, 0, 0], [0, 1, 1, 0]]


def test_the_answer_is_that_of_the_grid_rebuilt_with_the_new_slack():
    case = star(r=0.005)
    result = sable.Solver(sable.load(case)).solve(gen_outage=[0])
    case["gen"][0, 7], case["bus"][:3, 1] = 0, (1, 2, 3)
    wanted = oracle.solve(case, pg=result.pg[0])
    assert_allclose(result.pf[0], wanted.sf.real, atol=1e-7)
    assert_allclose(result.va[0], wanted.va, atol=1e-8)


def test_room_goes_by_the_scenarios_own_schedule_and_limits():
    solver = sable.Solver(sable.load(star(load=250)))
    pg = np.array([[0.5, 0.2, 1.3, 0.5], [0.1, 0.2, 2.0, 0.2], [0.5, 0.2, 1.3, 0.5]])
    pg_max = np.array([[3, 0.2, 2.5, 1.5]] * 2 + [[3, 2, 2.5, 1.5]])
    result = solver.solve(pg=pg, pg_max=pg_max, gen_outage=[0])
    assert (abs(result.pg - pg)[:, 1:] > 1e-6).tolist() == np.eye(3, dtype=bool)[[1, 2, 0]].tolist()


def test_a_single_slack_that_was_asked_for_has_no_limit():
    result = sable.Solver(sable.load(star()), distributed_slack=None).solve(gen_outage=[0])
    assert_allclose(100 * result.pg[0], [0, 20, 330, 50], atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"distributed_slack": None}])
def test_a_feeder_that_its_own_units_cannot_carry_is_lost(options):
    solver = sable.Solver(sable.load(star((380, 20), (500, 30))), **options)
    result = solver.solve(outage=[0], pd=[[0, 0, 4], [0, 0, 0.25]], solve_islanded=True)
    assert result.energised.tolist() == [[True, False, False], [False, True, True]]
    assert_allclose(result.pg, [[0, 0], [0, 0.25]], atol=1e-7)


def test_losses_that_the_units_cannot_cover_leave_no_answer_and_a_reason():
    solver = sable.Solver(sable.load(star(load=419.9, r=0.005)))
    with pytest.warns(sable.ConvergenceWarning, match="MW more than their Pmax"):
        assert solver.solve(gen_outage=[0]).status[0] == Status.UNSETTLED


def test_an_invalid_load_is_not_taken_for_one_that_cannot_be_carried():
    net = sable.load(star())
    result = solve_quietly(sable.Solver(net), pd=[net.pd, np.nan * net.pd], gen_outage=[0])
    assert result.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]


def test_a_small_unit_beside_the_slack_does_not_replace_it_alone():
    case = star()
    case["gen"][1, 0] = 1
    result = sable.Solver(sable.load(case)).solve(gen_outage=[0])
    assert_allclose(100 * result.pg[0], [0, 20, 130 + 200 * 0.6, 50 + 200 * 0.4], atol=1e-5)


@pytest.mark.parametrize("p_limits", [False, True])
def test_idle_units_and_pumps_take_no_share_in_their_scenario(device, p_limits):
    net = sable.load(star((100, 100, 100), (400, 400, 400), load=330))
    net = net.edited(gens={"pg_min": [0, -2, 0]})
    pg = np.array([[1, 1, 1], [1, 0, 1], [1, -0.5, 1]])
    result = sable.Solver(net, device, distributed_slack="pmax", p_limits=p_limits).solve(pg=pg)
    assert_allclose(result.pg, [[1.1] * 3, [1.65, 0, 1.65], [1.9, -0.5, 1.9]], atol=1e-7)
    own_weights = sable.Solver(net, distributed_slack=[1, 1, 1]).solve(pg=pg)
    assert_allclose(own_weights.pg[1, 1], 1.3 / 3, atol=1e-7)


def test_a_unit_that_the_file_excludes_takes_no_share():
    net = sable.load(star((100, 100, 100), (400, 400, 400), load=330))
    net = net.edited(gens={"participates": [True, False, True]})
    assert_allclose(sable.Solver(net, distributed_slack="pmax").solve().pg[0], [1.15, 1, 1.15])


@pytest.mark.parametrize("options", [{}, {"distributed_slack": "pmax"}, {"share_outages": True}])
@pytest.mark.parametrize("gen_outage", [None, [0, 0, -1, 3]])
def test_derivatives_follow_each_scenarios_shares(options, gen_outage):
    torch = pytest.importorskip("torch")
    from sable.layer import PowerFlow

    net, rng = sable.load(star(r=0.005)), np.random.default_rng(0)
    given = {"pd": np.outer([0.7, 1, 1, 0.9], net.pd), "pg": np.outer([0.9] * 4, net.pg)}
    given["pg"][2, 2] = -0.3
    options, outages = options | {"tol": 1e-11}, {"gen_outage": gen_outage}
    solver, weights = sable.Solver(net, **options), rng.normal(size=(4, net.n_gen))
    result = solver.solve(**given, **outages)
    tensors = {name: torch.tensor(values, requires_grad=True) for name, values in given.items()}
    out = PowerFlow(net, **options)(**tensors, **outages)
    (out.pg * torch.tensor(weights)).sum().backward()
    assert_allclose(out.pg.detach(), result.pg, atol=1e-9)
    for name, values in given.items():
        change = rng.normal(size=values.shape)
        up, down = (
            solver.solve(**given | {name: values + h * change}, **outages).pg for h in (1e-5, -1e-5)
        )
        assert_allclose(result.jvp({name: change}, "pg")["pg"], (up - down) / 2e-5, atol=1e-5)
        slope = (tensors[name].grad.numpy() * change).sum(axis=1)
        assert_allclose(slope, ((up - down) / 2e-5 * weights).sum(axis=1), atol=1e-5)
