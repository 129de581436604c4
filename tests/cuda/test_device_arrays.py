"""Device arrays in, device arrays out, through `Solver`, with the CPU's answers as the reference.

The solver is on the last device while the first is the current one, as on a machine with several.
"""

import dataclasses

import numpy as np
import pytest

import sable
from sable.arrays import device_of, on_device, to_host
from sable.backends import find_strained, pivoting
from sable.backends.cuda import CudaBackend
from sable.backends.seam import Point
from sable.grid.circuit import Parameters
from sable.libraries import mapped
from sable.solving.fallbacks import Attempts
from sable.solving.plausibility import screen_around
from sable.solving.starts import Voltages
from tests.cuda.problems import MIXED, random_problem
from tests.cuda.test_backend import cut_off_last_bus, vectors_for
from tests.grids import random_case, scenarios
from tests.mixed_grids import plan_of, raw_text
from tests.reading.psse import read, ring
from tests.reading.test_converters import CABLE, LINK, SPUR
from tests.reading.test_dc_lines import wind_farm
from tests.solver.regulated import with_compensator
from tests.test_ties import yard

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning")

FIELDS = """va vm pg qg pf qf pt qt loading status converged lost_load lost_generation energised
q_limited""".split()  # noqa: SIM905
SIZE = 4


@pytest.fixture
def last(cupy):
    return cupy.cuda.runtime.getDeviceCount() - 1


@pytest.fixture
def upload(cupy, last):
    def to_last_device(array):
        with cupy.cuda.Device(last):
            return cupy.asarray(array)

    return to_last_device


@pytest.fixture(scope="module")
def net():
    return sable.load(random_case(3, n_loops=2))


def assert_same(found, expected):
    assert all(on_device(getattr(found, name)) for name in (*FIELDS, "iterations", "mismatch"))
    for name in FIELDS:
        values = to_host(getattr(found, name))
        np.testing.assert_allclose(values, getattr(expected, name), atol=1e-6, err_msg=name)


OUTAGES = {"outage": np.array([[0, 1], [2, -1], [3, 5], [-1, -1]]), "gen_outage": np.arange(SIZE)}


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({}, {}),
        ({"precision": "double"}, {"start": "flat"}),
        ({}, {"start": "dc"}),
        ({}, OUTAGES),
        ({"q_limits": True}, {"start": "case"}),
        ({"q_limits": "reversible", "distributed_slack": "pmax"}, {}),
        ({"q_limits": True, "distributed_slack": "pmax"}, OUTAGES | {"solve_islanded": True}),
        ({}, {"zip_load": np.full((8, 2, 2), 0.01)}),
    ],
)
def test_device_arrays_give_the_answers_of_the_cpu(
    net, upload, last, options, arguments, linear_solver
):
    given = scenarios(net, SIZE) | arguments
    expected = sable.Solver(net, **options).solve(**given)
    assert expected.converged.any()
    assert expected.q_limited.any() == ("q_limits" in options)
    there = {name: upload(a) if isinstance(a, np.ndarray) else a for name, a in given.items()}
    assert_same(
        sable.Solver(net, f"cuda:{last}", **options, linear_solver=linear_solver).solve(**there),
        expected,
    )
    np.testing.assert_array_equal(to_host(there["pd"]), given["pd"])


def test_failures_go_through_the_fallbacks_and_are_reported(net, upload, last):
    given = scenarios(net, SIZE)
    given["pd"][1] *= 100
    given["qd"][2, 0] = np.nan
    expected = sable.Solver(net).solve(**given)
    with pytest.warns(sable.ConvergenceWarning, match="2 of 4(.|\n)*looks like MW"):
        found = sable.Solver(net, f"cuda:{last}").solve(**given | {"pd": upload(given["pd"])})
    assert_same(found, expected)


@pytest.mark.parametrize("switching", [{}, OUTAGES])
def test_values_that_cannot_be_meant_are_invalid_as_on_the_cpu(net, upload, last, switching):
    given = {"vg": np.tile(net.vg, (SIZE, 1)), "qg": np.tile(net.gens.qg, (SIZE, 1))}
    given["vg"][1], given["qg"][2, 0] = -1, np.inf
    expected = sable.Solver(net, q_limits=True).solve(**given, **switching)
    assert (expected.status[1:3] == sable.Status.INVALID_INPUT).all()
    there = {name: upload(values) for name, values in given.items()}
    with pytest.warns(sable.ConvergenceWarning, match="vg is -1"):
        found = sable.Solver(net, f"cuda:{last}", q_limits=True).solve(**there, **switching)
    assert_same(found, expected)
    assert np.isnan([to_host(found.mismatch)[1:3], expected.mismatch[1:3]]).all()


def test_a_start_is_turned_to_the_slacks_own_angle(net, upload, last):
    expected = sable.Solver(net).solve()
    start = upload(expected.va + 0.5), upload(expected.vm)
    found = sable.Solver(net, f"cuda:{last}").solve(pd=upload(net.pd), start=start)
    assert_same(found, expected)
    assert not to_host(found.iterations).any()


def test_the_screen_finds_what_it_does_on_the_host(net, upload, last):
    base, random = sable.Solver(net).solve(), np.random.default_rng(0)
    va = base.va + random.normal(size=(60, net.n_bus)) * random.uniform(0, 0.4, (60, 1))
    vm = base.vm - random.exponential(0.03, va.shape)
    across = abs(va[:, net.branches.from_bus] - va[:, net.branches.to_bus])
    screen, counts = screen_around(net, Voltages(base.va, base.vm)), set()
    for outage in (np.empty((1, 0), int), across.argmax(axis=1)[:, None]):
        expected = find_strained(screen, va, vm, outage, 1)
        with device_of(there := upload(va)):
            found = find_strained(mapped(screen, upload), there, upload(vm), outage, 1)
        assert found.tolist() == expected.tolist()
        counts.add(expected.sum())
    assert 0 < min(counts) < max(counts) < 60


def test_a_low_voltage_is_reported(upload, last):
    case = random_case(3, n_loops=2)
    case["gen"][:, 5] = 0.45
    case["bus"][:, 2:4] *= 0.1
    net = sable.load(case)
    with pytest.warns(sable.LowVoltageWarning, match=r"\(0\.4"):
        sable.Solver(net, f"cuda:{last}").solve(pd=upload(net.pd), start="flat")


def test_a_result_on_the_device_starts_any_solve(net, upload, last):
    solver, pd = sable.Solver(net, f"cuda:{last}"), scenarios(net, SIZE)["pd"]
    first = solver.solve(pd=upload(pd))
    assert not to_host(solver.solve(pd=upload(pd), start=first).iterations).any()
    for other in (solver, sable.Solver(net)):
        again = other.solve(pd=pd, start=first)
        assert isinstance(again.vm, np.ndarray)
        assert not again.iterations.any()


def test_other_types_shapes_and_the_grids_own_zip_loads_are_converted(net, upload, last):
    buses = dataclasses.replace(net.buses, zip_share=np.full((net.n_bus, 2, 2), 0.2))
    net = dataclasses.replace(net, buses=buses)
    pd = np.asfortranarray(scenarios(net, SIZE)["pd"], np.float32)
    for given in (pd, pd[0], pd[:0]):
        found = sable.Solver(net, f"cuda:{last}").solve(pd=upload(given))
        assert_same(found, sable.Solver(net).solve(pd=given))


def test_linear_solves_and_products_stay_on_the_device(upload, last):
    problem = cut_off_last_bus(random_problem(), 1)
    (va, vm, conditions), rhs = problem.point, vectors_for(problem)
    there = Parameters(*(each if each is None else upload(each) for each in conditions.parameters))
    point = Point(upload(va), upload(vm), conditions._replace(parameters=there))
    backend = CudaBackend(problem.grid, f"cuda:{last}")
    with backend.placement():
        attempts = Attempts(problem.grid, backend, MIXED)
        answer, good = attempts.solve_linear(point, upload(rhs), transpose=True)
        back = backend.multiply(point, answer, transpose=True)
    assert on_device(answer)
    assert on_device(back)
    assert good.tolist() == [True, False, True]
    expected, _ = pivoting.solve_linear(problem.grid, problem.point, rhs, True)
    np.testing.assert_allclose(to_host(answer), expected, atol=1e-9)


def test_remote_regulation_and_its_gradient_stay_on_the_device(upload, last):
    net = with_compensator("SVC", remote=True)
    given, weights = {"qd": np.outer([0.8, 1.9], net.qd)}, np.ones((2, net.n_gen))
    expected = sable.Solver(net, q_limits="reversible").solve(**given, gen_outage=[4, -1])
    solver = sable.Solver(net, f"cuda:{last}", q_limits="reversible")
    found = solver.solve(qd=upload(given["qd"]), gen_outage=[4, -1])
    assert_same(found, expected)
    pulled, wanted = found.vjp({"qg": upload(weights)}, "vg"), expected.vjp({"qg": weights}, "vg")
    np.testing.assert_allclose(to_host(pulled["vg"]), wanted["vg"], atol=1e-5)


def test_converters_follow_the_voltages_on_the_device(tmp_path, upload, last, fetched_floats):
    net = read(tmp_path, ring(lcc=LINK, vsc=CABLE, **SPUR))
    net = dataclasses.replace(net, dc_lines=dataclasses.replace(net.dc_lines, droop=[0, 5.0]))
    pg, weights = np.outer([0.9, 1.1], net.pg), np.arange(1.0 * net.n_gen)
    switching = {"outage": [1, 3], "solve_islanded": True}
    expected = sable.Solver(net).solve(pg=pg, **switching)
    found = sable.Solver(net, f"cuda:{last}").solve(pg=upload(pg), **switching)
    assert all(shape[0] == 1 for shape in fetched_floats)  # Only the base case came back.
    assert expected.converged.all()
    assert_same(found, expected)
    pulled, wanted = (each.vjp({"qg": weights}, "pg")["pg"] for each in (found, expected))
    np.testing.assert_allclose(to_host(pulled), wanted, atol=1e-5)


def test_active_limits_and_continuous_devices_are_followed_on_the_device(net, upload, last):
    net = net.edited(gens={"pg_max": net.pg + np.geomspace(0.001, 1, net.n_gen)})
    tapped = np.flatnonzero(net.branches.on & (net.buses.kind[net.branches.to_bus] == 1))[0]
    target, bus = sable.Solver(net).solve().vm[0] + 0.002, np.flatnonzero(net.buses.kind == 1)[-1]
    net = net.with_tap_control(int(tapped), vm=target[net.branches.to_bus[tapped]], continuous=True)
    net = net.with_shunt_control(net.bus_ids[bus], vm=target[bus], limits=(-2, 2), continuous=True)
    options = {"distributed_slack": np.ones(net.n_gen), "p_limits": True, "controls": True}
    pd, weights = np.outer([1.6, 2], net.pd), np.arange(1.0 * net.n_gen)
    expected = sable.Solver(net, **options).solve(pd)
    assert expected.p_limited.any(axis=1).all()
    found = sable.Solver(net, f"cuda:{last}", **options).solve(upload(pd))
    assert_same(found, expected)
    pulled, wanted = (each.vjp({"qg": weights}, "pd")["pd"] for each in (found, expected))
    np.testing.assert_allclose(to_host(pulled), wanted, atol=1e-5)


@pytest.mark.parametrize("grid", ["mixed", "offshore"])
def test_ties_curves_and_converters_together(tmp_path, upload, last, grid):
    net = read(tmp_path, raw_text(plan_of(0))) if grid == "mixed" else wind_farm()
    pd, weights = np.outer([1, 1.1], net.pd), {"qf": np.ones(net.n_branch), "pg": net.pg}
    expected = sable.Solver(net).solve(pd, gen_outage=[-1, 2])
    found = sable.Solver(net, f"cuda:{last}").solve(upload(pd), gen_outage=[-1, 2])
    assert_same(found, expected)
    slopes = [to_host(each.vjp(weights, "pd")["pd"]) for each in (found, expected)]
    np.testing.assert_allclose(*slopes, atol=1e-5)


def test_ties_that_some_scenarios_open(tmp_path, upload, last):
    net, outage = yard(tmp_path), [6, -1, 6, 0]
    given = {"pd": np.outer([1, 0.9, 0.8, 0.7], net.pd), "bs": net.bs, "x": net.x}
    on_host, on_gpu = sable.Solver(net), sable.Solver(net, f"cuda:{last}")
    expected = on_host.solve(**given, outage=outage)
    found = on_gpu.solve(**mapped(given, upload), outage=outage)
    assert_same(found, expected)
    weights = {"loading": np.ones(net.n_branch)}
    slopes = found.vjp(mapped(weights, upload), "pd")["pd"]
    np.testing.assert_allclose(to_host(slopes), expected.vjp(weights, "pd")["pd"], atol=1e-5)
