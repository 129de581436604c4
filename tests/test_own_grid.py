"""Each scenario's own branches and shunts as inputs: switching, faults, and derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable import Status
from sable.arrays import to_host
from sable.result import loading_and_losses
from tests.cuda.conftest import cupy, stand_in  # noqa: F401
from tests.layer import samples
from tests.test_sensitivity import setting
from tests.test_solved_batch import checked_pushes, fields, like


def with_extras(net):
    """Iron losses, end shunts and asymmetry, which no input replaces."""
    ones = np.ones(net.n_branch)
    extras = {"g": 0.002 * ones, "magnetising": (0.001 - 0.003j) * ones, "asymmetry": 0.004j * ones}
    branches = replace(net.branches, **extras, end_shunt=np.outer(ones, [0.002j, 0.001]))
    return replace(net, branches=branches)


@pytest.mark.parametrize("shared", [False, True])
def test_every_field_is_that_of_the_edited_grid(shared):
    net = with_extras(samples.grid())
    given = samples.parameters(net, 1 if shared else 3)
    del given["tap_to"]
    given["closed"] = np.arange(net.n_branch) != np.array([[5], [0], [-1]])[: len(given["x"])]
    loads = samples.inputs(net)
    result = sable.Solver(net, tol=1e-12).solve(**given, **loads)
    loading, losses = loading_and_losses(result)
    for row in range(3):
        edited = net.edited(**{name: each[row % len(each)] for name, each in given.items()})
        alone = sable.Solver(edited, tol=1e-12).solve(**{n: x[row] for n, x in loads.items()})
        for name in (*samples.FIELDS, "branch_on"):
            assert_allclose(getattr(result[row], name), getattr(alone, name), atol=1e-9)
        assert_allclose(loading[row], alone.loading[0], atol=1e-9)
        assert_allclose(losses[row], (alone.pf + alone.pt).sum(), atol=1e-9)


def test_only_an_exact_zero_cuts_a_bus_off():
    net = samples.grid()
    closed = np.ones((4, net.n_branch))
    closed[1, samples.SPUR], closed[2, samples.SPUR], closed[3, [3, 4]] = 0.1, 0, 0
    solver = sable.Solver(net)
    with pytest.warns(sable.ConvergenceWarning, match="ISLANDED in scenario 2, 3"):
        solver.solve(closed=closed)
    found = solver.solve(closed=closed, solve_islanded=True)
    wanted = solver.solve(outage=[[samples.SPUR, -1], [3, 4]], solve_islanded=True)
    assert found.energised[:2].all()
    for name in (*samples.FIELDS, "energised", "branch_on", "gen_on"):
        assert_allclose(getattr(found[2:], name), getattr(wanted, name), atol=1e-7, err_msg=name)


def test_a_branch_that_the_case_has_open_takes_over_from_an_outage():
    meshed = samples.grid()
    radial = meshed.edited(closed=np.arange(meshed.n_branch) != 3)
    closed = np.array([radial.branches.on, meshed.branches.on])
    with pytest.warns(sable.ConvergenceWarning, match="ISLANDED in scenario 0"):
        found = sable.Solver(radial).solve(closed=closed, outage=4)
    wanted = sable.Solver(meshed).solve(outage=4)
    assert found.pf[1, 3] != 0
    for name in (*samples.FIELDS, "branch_on"):
        assert_allclose(getattr(found[1], name), getattr(wanted, name), atol=1e-7, err_msg=name)


def test_a_branch_at_an_isolated_bus_stays_open_with_a_warning():
    net = samples.grid(second_island=True)
    with pytest.warns(sable.SableWarning, match="cannot close branch row 8"):
        result = sable.Solver(net).solve(closed=np.ones(net.n_branch, bool))
    assert_allclose(result.pf, sable.Solver(net).solve().pf, atol=1e-8)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"r": 0, "x": 0}, "branch row 2 is closed, but its r and x are zero"),
        ({"tap": 0}, "tap is 0 in branch row 2"),
        ({"tap_to": -1}, "tap_to is -1"),
        ({"closed": 2}, "closed is 2"),
        ({"closed": -0.5}, "closed is -0.5"),
        ({"shift": np.inf}, "shift is inf"),
        *(({name: np.nan}, f"{name} is nan") for name in ("x", "b", "closed", "gs")),
    ],
)
def test_an_impossible_grid_fails_alone_and_is_named(changes, words):
    solver = setting("limits")[0]
    given = samples.parameters(solver.net)
    healthy = solver.solve(**given)
    for name, value in changes.items():
        given[name][1, 2] = value
    with pytest.warns(sable.ConvergenceWarning, match=words):
        result = solver.solve(**given)
    assert result.status.tolist() == [0, Status.INVALID_INPUT, 0]
    assert np.isnan(result.pf[1]).all()
    assert_array_equal(result.qt[[0, 2]], healthy.qt[[0, 2]])


@pytest.mark.filterwarnings("ignore::sable.LowVoltageWarning")
def test_wrong_shapes_and_degrees_are_named():
    solver = setting("plain")[0]
    with pytest.raises(sable.InputError, match=r"tap must have shape \(7,\).*each branch"):
        solver.solve(tap=np.ones(6))
    with pytest.raises(sable.InputError, match="x must hold real numbers"):
        solver.solve(x=np.ones(7, bool))
    with pytest.raises(sable.InputError, match=r"shift is 30 for branch row 6.*degrees"):
        solver.solve(shift=30 * (np.arange(7) == samples.SPUR))
    with pytest.warns(sable.SableWarning, match="degrees") as caught:
        solver.solve(shift=2 * (np.arange(7) == samples.SPUR))
    assert "shift is 2 " in str(caught[0].message)


def test_flows_do_not_see_a_later_change_to_the_callers_array():
    solver = setting("plain")[0]
    x = samples.parameters(solver.net)["x"]
    wanted, result = solver.solve(x=x).pf, solver.solve(x=x)
    x *= 2
    assert_array_equal(result.pf, wanted)


@pytest.mark.parametrize("feature", ["plain", "limits+outage", "all"])
def test_jvp_matches_differences_and_vjp_and_sensitivities_agree(feature):
    shape, options, arguments = samples.FEATURES[feature]
    net = with_extras(samples.grid(**shape))
    solver, parameters = sable.Solver(net, tol=1e-13, **options), samples.parameters(net)
    scenarios = samples.inputs(net) | parameters | arguments
    assert solver.solve(**scenarios).converged.all()
    changes = {name: x * (parameters[name] != 0) for name, x in like(parameters, seed=1).items()}
    pushes = checked_pushes(solver, scenarios, changes, step=1e-7, transpose_atol=1e-6)
    for name, change in changes.items():
        for of in ("qg", "loading"):
            matrix = sable.sensitivities(solver, of, name, **scenarios).values
            assert_allclose((matrix * change[:, None]).sum(2), pushes[name][of], atol=1e-6)


def test_a_parameter_that_is_not_given_has_a_derivative_too():
    solver, scenarios = setting("plain")
    given = {name: getattr(solver.net, name) for name in ("x", "tap", "bs")}
    found, wanted = (
        solver.solve(**scenarios, **own).vjp({"loading": np.ones(7)}, given) for own in ({}, given)
    )
    for name in given:
        assert_allclose(found[name], wanted[name], atol=1e-8)


def test_flows_and_derivatives_on_the_device(cupy):  # noqa: F811
    (gpu, _), (cpu, _) = setting("plain", device="cuda"), setting("plain")
    given = samples.parameters(cpu.net)
    given["closed"][1, samples.SPUR] = 0
    there = gpu.solve(**{n: cupy.asarray(x) for n, x in given.items()}, solve_islanded=True)
    here = cpu.solve(**given, solve_islanded=True)
    assert not to_host(there.fallback).any()
    weights = like(fields(here))
    for read in (fields, lambda r: r.vjp(weights, given), lambda r: r.jvp(given, weights)):
        wanted = read(here)
        for name, found in read(there).items():
            assert_allclose(to_host(found), wanted[name], atol=1e-6, err_msg=name)
