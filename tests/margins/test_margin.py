"""`Solver.margin`, against closed forms, a dense oracle, MATPOWER's `runcpf` and plain solves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable import Status
from sable.arrays import on_device, to_host
from tests.cuda.conftest import cupy, stand_in  # noqa: F401
from tests.grids import random_case, scenarios, solve_quietly
from tests.margins.noses import dense_margin, two_bus_margin, two_buses

pytestmark = pytest.mark.filterwarnings("error::sable.SableWarning")


def scaled(given, value):
    return given | {name: (1 + value[:, None]) * given[name] for name in ("pd", "qd", "pg")}


def test_the_nose_of_a_line_is_the_textbooks_on_both_sides_of_it(device):
    p, q = np.array([0.1, 0.5, 1.2, 3.0, 40.0]), np.array([0.0, 0.1, -0.3, 1.0, 5.0])
    loads = {"pd": np.outer(p, [0, 1]), "qd": np.outer(q, [0, 1])}
    margin = sable.Solver(sable.load(two_buses()), device).margin(**loads)
    assert_allclose(margin.value, two_bus_margin(p, q), rtol=1e-7)
    assert (margin.value[3:] < 0).all()
    assert margin.limit.tolist() == ["nose"] * 5
    assert not margin.result.fallback.any()
    at_nose = np.sqrt(0.5 - (1 + margin.value) * q * 0.25)
    assert (margin.result.vm[:, 1] > at_nose).all()  # the operating branch is the upper one
    assert_allclose(margin.result.vm[:, 1], at_nose, atol=1e-4)
    assert_allclose(-margin.result.pt[:, 0], (1 + margin.value) * p, atol=1e-8)
    assert margin.weak_buses(0).tolist() == [2]


@pytest.mark.parametrize("seed", range(4))
def test_random_grids_end_where_the_dense_oracle_does(seed):
    case = random_case(seed, n_bus=12)
    case["bus"][:, 3] += 8  # reactive load, so that the nose is one of voltage
    net = sable.load(case)
    given = {name: values for name, values in scenarios(net, 3).items() if name != "vg"}
    margin = sable.Solver(net).margin(**given)
    for k in range(3):
        weak = net.bus_index(margin.weak_buses(k)[0])
        near = margin.result.va[k], margin.result.vm[k], margin.value[k], weak
        expected = dense_margin(case, near, *(given[name][k] for name in ("pd", "qd", "pg")))
        assert margin.value[k] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "q_limits", "expected"),
    [
        ("case9", False, 1.6412395),
        ("case14", True, 0.7779951),
        ("case33bw", False, 2.6221841),
        ("case57", "reversible", 0.6168446),
        ("case300", False, 0.4293412),
        ("case_ACTIVSg500", True, 0.2427759),
    ],
)
def test_public_cases_end_where_matpowers_continuation_does(name, q_limits, expected):
    """The values are those of MATPOWER 8.1's `runcpf`, with an unlimited slack.

    With reactive limits they are good to 1e-4: it goes on a little past a fatal limit.
    """
    net = sable.load(name)
    factor = np.array([[1], [0.9], [1.5 * (1 + expected)]])
    given = {"pd": factor * net.pd, "qd": factor * net.qd, "pg": factor * net.pg}
    margin = sable.Solver(net, q_limits=q_limits).margin(**given)
    assert_allclose(
        factor[:, 0] * (1 + margin.value) - 1, expected, atol=1e-4 if q_limits else 2e-7
    )


@pytest.mark.parametrize("rule", [True, "reversible"])
def test_a_reactive_limit_either_ends_the_curve_or_leads_to_a_nearer_nose(rule, device):
    """At 1 pu the generator gives (1 - cos δ) / x, and beyond δ = 60° its limit is fatal."""
    for most, limit in ((3.0, "reactive limit"), (0.5, "nose")):
        net = sable.load(two_buses(p=1.0, q=0.0, held=(most, 1.0)))
        margin = sable.Solver(net, device, q_limits=rule).margin()
        fatal, nose = np.sqrt(1 - (1 - most * 0.25) ** 2), np.sqrt(0.25 + most * 0.25)
        assert margin.limit[0] == limit
        assert 1 + margin.value[0] == pytest.approx(4 * (nose if limit == "nose" else fatal), 1e-6)
        assert margin.result.qg[0, 1] == pytest.approx(most, abs=1e-6)
        assert ("reactive limit at bus 2" in margin.describe(0)) == (limit != "nose")


@pytest.mark.parametrize(
    "options",
    [{}, {"distributed_slack": "pmax"}, {"q_limits": "reversible", "distributed_slack": "pmax"}],
)
def test_with_outages_a_solve_succeeds_just_before_the_end_and_fails_just_after(options):
    net = sable.load("case30")
    solver = sable.Solver(net, max_iter=40, **options)
    given = scenarios(net, 4) | {"outage": [0, 5, 9, -1], "gen_outage": [-1, 2, -1, 1]}
    margin = solver.margin(**given)
    before = solve_quietly(solver, **scaled(given, margin.value - 1e-3))
    assert before.converged.all()
    assert_allclose(before.vm, margin.result.vm, atol=0.04)
    after = solve_quietly(solver, margin.result, **scaled(given, margin.value + 1e-4))
    assert not after.converged.any()


def test_a_scenario_gets_the_same_margin_whatever_its_neighbours():
    net = sable.load("case30")
    solver, given = sable.Solver(net, q_limits=True), scenarios(net, 11)
    alone = solver.margin(**given).value
    given["pd"][1], given["qd"][2], outage = np.nan, 50 * given["qd"][2], np.full(11, -1)
    outage[3] = 12  # cuts bus 11 off
    with pytest.warns(sable.ConvergenceWarning, match="2 of 11 margins are NaN, in scenario 1, 3"):
        margin = solver.margin(**given, outage=outage)
    assert margin.status[1:4].tolist() == [Status.INVALID_INPUT, 0, Status.ISLANDED]
    assert np.isnan(margin.result.vm[[1, 3]]).all()
    assert margin.value[2] < 0
    assert not len(margin.weak_buses(1))
    assert_allclose(np.delete(margin.value, [1, 2, 3]), np.delete(alone, [1, 2, 3]), atol=1e-7)
    assert np.isfinite(solver.margin(outage=[12], solve_islanded=True).value).all()


def test_a_voltage_limit_and_a_rating_stop_it_where_they_are_reached(device):
    solver = sable.Solver(sable.load(two_buses(p=0.5, q=0.0)), device)
    margin = solver.margin(vm_limits="case", pd=[[0, 0.5], [0, 1.8]])
    assert_allclose([0.5, 1.8] * (1 + margin.value), 4 * np.sqrt(0.9**2 - 0.9**4), atol=1e-6)
    assert (margin.limit.tolist(), margin.element.tolist()) == (["voltage"] * 2, [1, 1])
    assert margin.describe(0) == "the voltage limit of bus 2, at 0.900 pu"

    margin = solver.margin(vm_limits=(0.9, 1.1), max_loading=0.8)
    assert 0.5 * (1 + margin.value[0]) == pytest.approx(0.8 * np.sqrt(1 - 0.2**2), abs=1e-7)
    assert margin.describe(0) == "the rating of branch 1 (1-2)"
    assert 0.8 - 1e-7 < margin.result.loading[0, 0] <= 0.8 + 1e-9
    assert solver.margin(vm_limits=(0.1, 1.0), max_loading=9).limit[0] == "nose"


def test_a_limit_that_no_retreat_mends_gives_zero_unless_it_is_ignored():
    solver = sable.Solver(sable.load(two_buses()))
    margin = solver.margin(vm_limits=(0.9, 0.99))
    assert (margin.value[0], margin.element[0]) == (0, 0)
    assert "broken already" in margin.describe(0)
    margin = solver.margin(vm_limits=(0.9, 0.99), ignore_existing=True)
    assert (margin.element[0], margin.result.vm[0, 1]) == (1, pytest.approx(0.9))


def test_a_direction_that_meets_no_limit_is_infinite():
    solver = sable.Solver(sable.load(two_buses()))
    along = {"pd": [[0, 0], [1, 0], [0, 0], [0, 1e-6]], "qd": [[0, 0], [0, 0], [0, -1], [0, 0]]}
    margin = solver.margin(along)
    assert margin.value[:3].tolist() == [np.inf] * 3
    assert margin.limit.tolist() == ["none"] * 3 + ["nose"]
    assert margin.value[3] == pytest.approx(1e6 * (4 * np.sqrt(0.25 - 0.025) - 0.5), rel=1e-6)
    assert solver.margin({}).value.tolist() == [np.inf]
    with pytest.warns(sable.ConvergenceWarning, match="no solution was found in this direction"):
        assert np.isnan(solver.margin(along, pd=[0, 9.0]).value[:2]).all()


def test_a_change_that_a_generator_absorbs_counts_once_it_reaches_its_limit():
    net = sable.load(two_buses(p=1.0, q=0.0, held=(0.5, 1.0)))
    margin = sable.Solver(net, q_limits=True).margin({"qd": [0, 1.0]})
    assert margin.value[0] == pytest.approx(0.5 + 4 * (0.25 - 0.25**2), abs=1e-6)


def test_any_input_can_be_the_direction():
    solver, most = sable.Solver(sable.load(two_buses())), 1 + two_bus_margin(0.5, 0.1)
    assert solver.margin({"x": [0.25]}).value[0] == pytest.approx(most - 1, abs=1e-6)
    assert solver.margin({"vg": [-1.0]}).value[0] == pytest.approx(1 - most**-0.5, abs=1e-6)
    margin = solver.margin({"x": [-0.25], "b": [0.0]}, vm_limits=(0.5, 1.0))
    assert margin.value[0] == pytest.approx(1, abs=1e-6)


def test_device_arrays_give_device_arrays(cupy):  # noqa: F811
    net = sable.load("demo")
    pd = scenarios(net, 2)["pd"]
    margin = sable.Solver(net, "cuda", q_limits=True).margin(pd=cupy.asarray(pd))
    expected = sable.Solver(net, q_limits=True).margin(pd=pd)
    assert all(map(on_device, (margin.value, margin.result.vm, margin.result.qg)))
    assert_allclose(to_host(margin.value), expected.value, atol=1e-7)
    assert_array_equal(margin.weak_buses(1), expected.weak_buses(1))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"along": [1, 2]}, "along must be a dict"),
        ({"along": {"outage": [0]}}, "along: expected one of pd"),
        ({"along": {"pd": [1, 2, 3]}}, r"along: pd must have shape \(2,\)"),
        (
            {"along": {"pd": np.ones((3, 2))}, "qd": np.ones((2, 2))},
            r"qd has 2, along\['pd'\] has 3",
        ),
        ({"max_loading": 100}, "for 100 % give 1"),
        ({"vm_limits": 0.9}, "must be a pair"),
        ({"load": [0, 1]}, "expected one of pd"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(sable.InputError, match=words):
        sable.Solver(sable.load(two_buses())).margin(**arguments)


def test_limits_that_the_grid_lacks_are_not_ignored_in_silence():
    case = two_buses()
    case["branch"][:, 5] = 0
    with pytest.warns(sable.SableWarning, match="no branch ratings"):
        sable.Solver(sable.load(case)).margin(max_loading=1)


def test_an_empty_batch_has_an_empty_margin():
    assert len(sable.Solver(sable.load(two_buses())).margin(pd=np.empty((0, 2)))) == 0


def test_a_load_of_constant_current_ends_where_its_voltage_is_gone():
    """A reactive current i leaves 1 - i x, and the equations would go on below zero."""
    zip_load = np.zeros((2, 2, 2))
    zip_load[1, 0, 1] = 1.0
    found = sable.Solver(sable.load(two_buses(p=0.0, q=1.0, x=0.25))).margin(zip_load=zip_load)
    assert_allclose(found.value, 3, atol=1e-3)
    assert found.result.vm.min() > 0
