"""An outage equals the grid rebuilt without the element."""

import copy

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

import sable
from sable import Status
from sable.grid.connectivity import bridges
from sable.solver import model_of
from sable.solving.power_flow import prepare
from sable.solving.slack import share_slack
from tests import oracle
from tests.grids import cases, random_case, scenarios

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning")


def without(case, branches=(), gens=()):
    """The case with these rows out and the buses they cut off isolated, and a mask of the rest."""
    case = copy.deepcopy(case)
    case["branch"][[row for row in branches if row >= 0], 10] = 0
    case["gen"][[row for row in gens if row >= 0], 7] = 0
    island = connected_components(oracle.ybus(case) != 0, directed=False)[1]
    kind = case["bus"][:, 1]
    has_generator = np.isin(case["bus"][:, 0], case["gen"][case["gen"][:, 7] > 0, 0])
    holders = np.flatnonzero(has_generator & (kind == 3))
    supplied = np.isin(island, island[holders])
    case["bus"][~supplied, 1] = 4
    return case, supplied


@settings(max_examples=20)
@given(cases(), st.booleans(), st.sampled_from([False, True, "reversible"]), st.integers(0, 99))
@example(case=random_case(0, 4, 0, 1), distributed=False, q_limits=False, seed=0)
def test_an_outage_equals_the_rebuilt_grid(device, case, distributed, q_limits, seed):
    net, rng, size = sable.load(case), np.random.default_rng(seed), 6 if device == "cpu" else 2
    options = {"q_limits": q_limits, "distributed_slack": "pmax" if distributed else None}
    inputs = scenarios(net, size)
    outage = rng.integers(-1, net.n_branch, (size, 2))
    gen_outage = rng.integers(-1, net.n_gen, size)
    result = sable.Solver(net, device, **options).solve(
        **inputs, outage=outage, gen_outage=gen_outage, solve_islanded=True
    )
    for row in range(size):
        rebuilt, supplied = without(case, outage[row], [gen_outage[row]])
        if 2 * supplied.sum() <= net.n_bus:  # Another slack may take over: see test_lost_slack.
            continue
        solver = sable.Solver(sable.load(rebuilt), **options)
        wanted = solver.solve(**{name: values[row] for name, values in inputs.items()})
        assert result.converged[row] == wanted.converged[0]
        assert_array_equal(result.energised[row], supplied)
        assert np.isnan(result.vm[row, ~supplied]).all()
        assert_allclose(result.lost_load[row], inputs["pd"][row, ~supplied].sum())
        stranded = (rebuilt["gen"][:, 7] > 0) & ~supplied[net.gens.bus]
        assert_allclose(result.lost_generation[row], inputs["pg"][row, stranded].sum())
        for field in ("va", "vm", "pg", "qg", "pf", "qf", "pt", "qt", "loading"):
            keep = supplied if field in ("va", "vm") else slice(None)
            found, expected = getattr(result, field)[row, keep], getattr(wanted, field)[0, keep]
            assert_allclose(found, expected, rtol=0, atol=1e-6, err_msg=field)


@given(cases(30))
def test_bridges_are_the_branches_that_cut_buses_off(case):
    net = sable.load(case)
    cuts = [not without(case, [row])[1].all() for row in range(net.n_branch)]
    assert bridges(net).tolist() == cuts


@pytest.mark.parametrize("seed", range(12))
def test_a_full_n1_knows_the_lost_buses_and_roles_of_each_outage_alone(seed):
    case = random_case(seed, n_bus=24, n_loops=4, n_extra_gens=8)
    kind = case["bus"][:, 1]
    kind[np.flatnonzero(kind == 2)[: seed % 3]] = 3
    kind[-1] = 4 if kind[-1] == 1 else kind[-1]  # no other bus depends on the last
    net = sable.load(case)
    model, rows = model_of(sable.Solver(net, distributed_slack=None)), np.arange(net.n_branch)
    setup = prepare(model, {"outage": rows[:, None]}, len(rows))
    slack = np.flatnonzero(net.buses.kind == 3)
    for row in rows:
        on = net.branches.on & (rows != row)
        links = np.zeros((net.n_bus, net.n_bus))
        links[net.branches.from_bus[on], net.branches.to_bus[on]] = 1
        island = connected_components(links, directed=False)[1]
        first = [min(slack[island[slack] == each], default=-1) for each in island]
        if 2 * first.count(-1) < net.n_bus - 1:  # or else the lost part gets a slack of its own
            assert setup.topology.reference[row].tolist() == first
    assert_array_equal(setup.topology.energised, setup.topology.reference >= 0)
    assert setup.refusal.any()
    whole = share_slack(net, model.plants, setup.topology, None)[0]
    for found, wanted in zip(setup.roles, whole, strict=True):
        assert_array_equal(*np.broadcast_arrays(found, wanted))


def test_single_outages_are_islanded_or_match_the_oracle(device):
    case = random_case(4, n_loops=3)
    net = sable.load(case)
    result = sable.Solver(net, device).solve(outage=np.arange(-1, net.n_branch))
    assert {Status.ISLANDED, Status.CONVERGED} == set(result.status)
    for row in range(len(result)):
        rebuilt, supplied = without(case, [row - 1])
        assert_array_equal(result.lost_buses(row), net.bus_ids[~supplied])
        if supplied.all():
            assert_allclose(result.pf[row], oracle.solve(rebuilt).sf.real, atol=1e-7)
        else:
            assert result.status[row] == Status.ISLANDED
            assert np.isnan(result.vm[row]).all()
            assert np.isnan(result.loading[row]).all()


@pytest.mark.parametrize("distributed", [None, "pmax"])
def test_a_split_between_two_slacks_islands_nothing(device, distributed):
    case = random_case(7, n_loops=0)
    case["bus"][case["bus"][:, 1] == 2, 1] = 3
    net = sable.load(case)
    result = sable.Solver(net, device, distributed_slack=distributed).solve(
        outage=np.arange(net.n_branch)
    )
    whole = [row for row in range(net.n_branch) if without(case, [row])[1].all()]
    assert np.flatnonzero(result.converged).tolist() == whole != []
    for row in whole:
        wanted = sable.Solver(sable.load(without(case, [row])[0]), distributed_slack=distributed)
        assert_allclose(result.pg[row], wanted.solve().pg[0], atol=1e-7)
        assert_allclose(result.va[row], wanted.solve().va[0], atol=1e-7)


def test_a_pv_bus_takes_over_from_a_slack_that_trips_with_its_transformer(device):
    net = sable.load("case9")
    solver = sable.Solver(net, device)
    result = solver.solve(outage=[-1, 0], gen_outage=[0, 0], solve_islanded=True)
    assert result.converged.all()
    assert result.lost_buses(1).tolist() == [1]
    assert_allclose(result.vm[1, 1:], result.vm[0, 1:], atol=1e-8)
    assert solver.solve(gen_outage=[[0, 1, 2]], solve_islanded=True).status[0] == Status.ISLANDED


def test_a_pv_bus_that_is_cut_off_does_not_take_over(device):
    solver = sable.Solver(sable.load("case9"), device)
    result = solver.solve(outage=[6], gen_outage=[0], solve_islanded=True, pd=0.3 * solver.net.pd)
    assert result.converged.all()
    assert result.lost_buses(0).tolist() == [2]  # the first PV bus, which hangs on that branch
