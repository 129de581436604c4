"""Each scenario's own branches and shunts below the seam, against the oracle on rebuilt cases."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable.backends import pivoting
from sable.backends.cpu import CpuBackend
from sable.backends.cuda import CudaBackend
from sable.backends.seam import Batch, Conditions, Grid, Method, Point, select
from sable.branches import branch_admittances
from sable.grid.circuit import Parameters, circuit_of
from sable.grid.plants import plants_of
from tests import oracle
from tests.grids import cases, random_case, random_parameters, rebuilt, spare_outages

METHOD = Method("mixed", 1e-10, 30)


@pytest.fixture(scope="module", params=["cpu", "cuda-blocks", "cuda-cudss"])
def backend_for(request):
    if request.param == "cpu":
        return CpuBackend
    return lambda grid: CudaBackend(grid, *request.param.split("-"))


def grid_of(net):
    kind = net.buses.kind
    free = np.stack([kind < 3, kind == 1], axis=-1)
    return Grid(net.ybus, plants_of(net.gens.bus).bus, free, circuit_of(net))


def batch_of(net, size, parameters, outage=None, common_start=False):
    """Loads that differ by scenario, from the stored voltages."""
    gens, grid = net.gens, grid_of(net)
    fixed = gens.on & ~gens.regulates
    p, q = (np.bincount(gens.bus, x, net.n_bus) for x in (gens.pg * gens.on, gens.qg * fixed))
    held = np.ones(net.n_bus)
    held[gens.bus] = gens.vg
    at_plants = (x[None, grid.plant_bus] for x in (p, q, held))
    conditions = Conditions(grid.usually_free[None], outage=outage, parameters=parameters)
    start = Point(net.buses.va[None], net.buses.vm[None], conditions)
    pd = net.pd * np.linspace(0.9, 1.1, size)[:, None]
    return Batch(size, start, pd, net.qd[None], *at_plants, None, common_start)


def assert_solves_the_rebuilt_cases(case, batch, solution, rows):
    assert_array_equal(solution.status[rows], sable.Status.CONVERGED)
    conditions = batch.start.conditions
    for row in rows:
        own = rebuilt(case, conditions.parameters, conditions.outage, row)
        expected = oracle.solve(own, pd=batch.pd[row])
        assert_allclose([solution.va[row], solution.vm[row]], [expected.va, expected.vm], atol=1e-9)


@settings(max_examples=15)
@given(cases(40), st.sets(st.sampled_from(Parameters._fields)), st.booleans(), st.booleans())
def test_every_scenario_solves_its_own_grid(case, shared, with_outages, common_start):
    net, size = sable.load(case), 19
    parameters = random_parameters(net, size, shared)
    outage = spare_outages(net, size) if with_outages else None
    batch, grid = batch_of(net, size, parameters, outage, common_start), grid_of(net)
    solution = CpuBackend(grid).solve(batch, METHOD)
    assert_solves_the_rebuilt_cases(case, batch, solution, [0, 7, 18])
    two = select(batch, np.array([1, 2]))
    assert_solves_the_rebuilt_cases(case, two, pivoting.solve(grid, two, METHOD), [0, 1])


def test_parameters_for_the_whole_batch_give_the_bits_of_those_by_scenario():
    case, size = random_case(3, 40, 30), 35
    net = sable.load(case)
    shared, outage = random_parameters(net, size, Parameters._fields), spare_outages(net, size)
    repeated = Parameters(*(values.repeat(size, axis=0) for values in shared))
    backend, batch = CpuBackend(grid_of(net)), batch_of(net, size, shared, outage)
    once = backend.solve(batch, METHOD)
    assert_solves_the_rebuilt_cases(case, batch, once, [0, 1, 34])
    assert_array_equal(once.vm, backend.solve(batch_of(net, size, repeated, outage), METHOD).vm)


def test_only_a_call_that_gives_closed_pays_for_the_open_branches(backend_for):
    case = random_case(4, 20, 10)
    case["branch"][:, 10] = 1
    case["branch"] = np.vstack([case["branch"], case["branch"][0]])
    case["branch"][-1, [0, 1, 10]] = *case["bus"][[3, 17], 0], 0
    net = sable.load(case)
    grid = grid_of(net)
    assert grid.closable().ybus.nnz == grid.ybus.nnz + 2 == net.ybus.nnz + 2
    closed = np.ones((3, net.n_branch))
    closed[:, -1] = 0, 0.4, 1
    batch = batch_of(net, 3, Parameters(closed=closed))
    solution = backend_for(grid).solve(batch, METHOD)
    assert_solves_the_rebuilt_cases(case, batch, solution, [0, 1, 2])
    assert abs(solution.va[0] - solution.va[2]).max() > 1e-4


@pytest.mark.parametrize(
    "wrong",
    [
        {"r": 0, "x": 0},
        {"r": 0, "x": 1e-13},
        {"tap": 0},
        {"tap": -1},
        {"tap_to": -1},
        {"closed": -0.5},
        {"closed": 0, "x": np.nan},
        *({name: value} for name in Parameters._fields for value in (np.nan, np.inf)),
    ],
    ids=str,
)
def test_an_unusable_parameter_fails_its_scenario_alone(backend_for, wrong):
    net, size = sable.load(random_case(5)), 11
    grid, parameters = grid_of(net), random_parameters(net, size)
    backend, batch = backend_for(grid), batch_of(net, size, parameters, common_start=True)
    clean = backend.solve(batch, METHOD)
    for name, value in wrong.items():
        getattr(parameters, name)[3, 2] = value
    solution, others = backend.solve(batch, METHOD), np.arange(size) != 3
    assert solution.status.tolist() == np.where(others, 0, sable.Status.INVALID_INPUT).tolist()
    assert_array_equal(solution.vm[others], clean.vm[others])
    assert pivoting.solve(grid, select(batch, np.array([2, 3])), METHOD).status.tolist() == [0, 5]


def test_an_open_branch_needs_no_impedance(backend_for):
    case = random_case(5)
    case["branch"] = np.vstack([case["branch"], case["branch"][0]])
    case["branch"][-1, [2, 3, 10]] = 0
    net = sable.load(case)
    batch = batch_of(net, 2, Parameters(x=net.x * [[0.9], [1.1]]))
    solution = backend_for(grid_of(net)).solve(batch, METHOD)
    case["branch"] = case["branch"][:-1]
    case["branch"][:, 3] *= 1.1
    assert_allclose(solution.vm[1], oracle.solve(case, pd=batch.pd[1]).vm, atol=1e-9)


@pytest.mark.parametrize("how", ["outage", "closed", "x"])
def test_a_tiny_impedance_that_a_scenario_removes_leaves_no_rounding(backend_for, how):
    case = random_case(6)
    case["branch"] = np.vstack([case["branch"], case["branch"][case["branch"][:, 10] > 0][0]])
    case["branch"][-1, 2:5], case["branch"][-1, 8:10] = (1e-10 / 3, 1e-10, 0), 0
    net = sable.load(case)
    last = np.arange(net.n_branch)[None] == net.n_branch - 1
    parameters, outage = {
        "outage": (None, np.array([[net.n_branch - 1]])),
        "closed": (Parameters(closed=net.branches.on * (1.0 - last)), None),
        "x": (Parameters(x=np.where(last, 0.1, net.x)), None),
    }[how]
    batch, grid = batch_of(net, 1, parameters, outage), grid_of(net)
    y = oracle.ybus(rebuilt(case, parameters, outage, 0))
    for solution in (backend_for(grid).solve(batch, METHOD), pivoting.solve(grid, batch, METHOD)):
        error = oracle.injection(y, solution.va[0], solution.vm[0]) + batch.pd[0] + 1j * net.qd
        error[grid.plant_bus] -= batch.plant_p[0] + solution.extra_p[0]
        assert solution.status[0] == 0
        assert max(abs(error.real).max(), solution.mismatch[0]) <= METHOD.tol


def test_what_a_branch_has_beyond_its_parameters_is_kept(backend_for):
    net, rng = sable.load(random_case(7)), np.random.default_rng(0)
    extra = rng.uniform(0, 0.01, (net.n_branch, 4)) * (1 - 2j)
    net = net.edited(end_shunt=extra[:, :2], magnetising=extra[:, 2], asymmetry=extra[:, 3])
    parameters = random_parameters(net, 1)._replace(tap_to=None)
    edited = net.edited(**{k: v[0] for k, v in parameters._asdict().items() if v is not None})
    pairs = np.array(branch_admittances(circuit_of(net), parameters))[:, :, 0]
    assert_allclose((pairs[:, 0] + 1j * pairs[:, 1]).T, edited.branches.admittance, rtol=1e-12)
    found, expected = (
        backend_for(grid_of(grid)).solve(batch_of(grid, 1, own), METHOD)
        for grid, own in ((net, parameters), (edited, None))
    )
    assert found.status[0] == 0
    assert_allclose([found.va, found.vm], [expected.va, expected.vm], atol=1e-10)


@pytest.mark.parametrize("shared", [(), Parameters._fields])
def test_every_parameter_works_with_outages_and_a_common_start(backend_for, shared):
    case = random_case(8, 12, 6)
    net = sable.load(case)
    batch = batch_of(net, 3, random_parameters(net, 3, shared), spare_outages(net, 3), True)
    solution = backend_for(grid_of(net)).solve(batch, METHOD)
    assert_solves_the_rebuilt_cases(case, batch, solution, [0, 1, 2])
