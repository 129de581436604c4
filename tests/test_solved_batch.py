"""Rows of a result, voltages as a start, and `vjp` and `jvp` against central differences."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable.arrays import on_device, to_host
from sable.solving.fallbacks import Attempts
from tests.cuda.conftest import cupy, stand_in  # noqa: F401
from tests.layer import samples
from tests.test_sensitivity import setting

RECORDS = "status converged iterations fallback energised q_limited gen_on branch_on".split()  # noqa: SIM905


def like(arrays, seed=0):
    rng = np.random.default_rng(seed)
    return {name: rng.normal(size=np.shape(array)) for name, array in arrays.items()}


def fields(result):
    return {name: getattr(result, name) for name in samples.FIELDS}


def checked_pushes(solver, scenarios, changes, step, transpose_atol):
    """The `jvp` of each change, once it matches central differences and `vjp` is its transpose."""
    result, pushes = solver.solve(**scenarios), {}
    weights = like(fields(result))
    pulled = result.vjp(weights, list(changes))
    for name, change in changes.items():
        pushes[name] = pushed = result.jvp({name: change}, samples.FIELDS)
        up, down = (
            fields(solver.solve(**scenarios | {name: scenarios[name] + signed * change}))
            for signed in (step, -step)
        )
        for of, found in pushed.items():
            wanted = (up[of] - down[of]) / (2 * step)
            assert_allclose(found, wanted, rtol=1e-5, atol=1e-5, err_msg=of)
        forward = sum(np.nansum((weights[of] * x).reshape(3, -1), 1) for of, x in pushed.items())
        assert_allclose((pulled[name] * change).reshape(3, -1).sum(1), forward, atol=transpose_atol)
    return pushes


@pytest.mark.parametrize("rows", [1, -1, slice(1, None), [2, 0, 2], [True, False, True], []])
@pytest.mark.parametrize("feature", ["plain", "all"])
def test_rows_of_a_result_are_those_of_each_field(feature, rows):
    solver, scenarios = setting(feature)
    whole = solver.solve(**scenarios)
    chosen = np.atleast_1d(np.arange(3)[rows])
    part = solver.solve(**scenarios)[rows]
    assert len(part) == len(chosen)
    for name in (*samples.FIELDS, *RECORDS):
        assert_array_equal(getattr(part, name), getattr(whole, name)[chosen], err_msg=name)
    weights = like(fields(whole))
    found = part.vjp({name: weight[chosen] for name, weight in weights.items()}, "pd")
    assert_allclose(found["pd"], whole.vjp(weights, "pd")["pd"][chosen], atol=1e-9)


def test_rows_leave_failures_behind_and_may_repeat_a_lone_scenario():
    solver, scenarios = setting("plain")
    scenarios["pd"][1] = np.nan
    with pytest.warns(sable.ConvergenceWarning):
        result = solver.solve(**scenarios)
    result[result.converged].raise_for_status()
    with pytest.raises(sable.ConvergenceError, match="INVALID_INPUT in scenario 0"):
        result[1:].raise_for_status()
    assert [one.converged[0] for one in result] == [True, False, True]
    alone = solver.solve(outage=1)
    assert_array_equal(alone[[0, 0]].pf, alone.pf[[0, 0]])
    for wrong in (3, [[0, 1]], "vm"):
        with pytest.raises(IndexError):
            result[wrong]


def test_voltages_as_the_start():
    solver, scenarios = setting("plain")
    first = solver.solve(**scenarios)
    assert not solver.solve(**scenarios, start=(first.va, first.vm)).iterations.any()
    shared = solver.solve(**scenarios, start=(first.va[1], first.vm[1].tolist()))
    assert (shared.iterations == 0).tolist() == [False, True, False]
    assert len(solver.solve(start=(first.va[0], first.vm))) == 3
    for start, words in [
        ((first.va, first.vm[:, 1:]), "start's vm must have shape"),
        ((first.va[:2], first.vm[:2]), "start's va has 2"),
        ((first.va, None), "start must be"),
        (first.vm, "start must be"),
    ]:
        with pytest.raises(sable.InputError, match=words):
            solver.solve(**scenarios, start=start)


@pytest.mark.parametrize("feature", samples.FEATURES)
def test_jvp_matches_differences_and_vjp_is_its_transpose(feature):
    solver, scenarios = setting(feature)
    if feature == "limits+outage":
        scenarios["zip_load"] = np.full((3, solver.net.n_bus, 2, 2), 0.02)
    inputs = [name for name in (*samples.INPUTS, "zip_load") if name in scenarios]
    changes = like({name: scenarios[name] for name in inputs}, seed=1)
    checked_pushes(solver, scenarios, changes, step=1e-6, transpose_atol=1e-7)


def test_each_costs_one_linear_solve(monkeypatch):
    solver, scenarios = setting("limits")
    result, solved, solve_linear = solver.solve(**scenarios), [], Attempts.solve_linear

    def counting(self, point, rhs, **options):
        solved.append(rhs.shape[:2])
        return solve_linear(self, point, rhs, **options)

    monkeypatch.setattr(Attempts, "solve_linear", counting)
    result.vjp(like(fields(result)), samples.INPUTS)
    result.jvp(like(samples.inputs(solver.net)), samples.FIELDS)
    assert solved == [(3, 1)] * 2


def test_a_failed_scenario_or_a_lost_bus_spoils_no_other_derivative():
    solver, scenarios = setting("islanded")
    healthy = solver.solve(**scenarios)
    wanted = healthy.vjp({"vm": np.nan_to_num(healthy.vm - 1), "pg": healthy.pg}, ["qd", "vg"])
    scenarios["pg"][1] = np.nan
    with pytest.warns(sable.ConvergenceWarning):
        result = solver.solve(**scenarios)
    for name, found in result.vjp({"vm": result.vm - 1, "pg": result.pg}, ["qd", "vg"]).items():
        assert np.isnan(found[1]).all()
        assert_allclose(found[[0, 2]], wanted[name][[0, 2]], atol=1e-9, equal_nan=False)
    moved = result.jvp({"pd": solver.net.pd}, ["vm", "pf"])
    assert_array_equal(np.isnan(moved["vm"]), np.isnan(result.vm))
    assert_array_equal(np.isnan(moved["pf"]), np.isnan(result.pf))


def test_derivatives_survive_pickling_and_changes_to_the_inputs():
    solver, scenarios = setting("limits")
    scenarios["zip_load"] = np.full((solver.net.n_bus, 2, 2), 0.05)
    result, weights = solver.solve(**scenarios), {"qg": np.ones(solver.net.n_gen)}
    wanted = solver.solve(**scenarios).vjp(weights, samples.INPUTS)
    for array in scenarios.values():
        array *= 0
    for each in (result, pickle.loads(pickle.dumps(result))):
        for name, found in each.vjp(weights, samples.INPUTS).items():
            assert_array_equal(found, wanted[name])


def test_rows_and_derivatives_stay_on_the_device(cupy):  # noqa: F811
    (gpu, scenarios), cpu = setting("islanded", device="cuda"), setting("islanded")[0]
    there = gpu.solve(**scenarios | {"pd": cupy.asarray(scenarios["pd"])})
    there, here = there[there.lost_load > 0], cpu.solve(**scenarios)[[0, 2]]
    weights, changes = like(fields(here)), like(samples.inputs(cpu.net, 2))
    for derivative in (lambda r: r.vjp(weights, changes), lambda r: r.jvp(changes, weights)):
        wanted = derivative(here)
        for name, found in derivative(there).items():
            assert on_device(found)
            assert_allclose(to_host(found), wanted[name], atol=1e-7, err_msg=name)


@pytest.mark.parametrize(
    ("method", "arguments", "words"),
    [
        ("vjp", ({"vm": np.ones(5)}, "pd"), "vm must have shape"),
        ("vjp", ({"vm": np.ones((2, 6))}, "pd"), "gradients have 2 scenarios"),
        ("vjp", ({"speed": np.ones(6)}, "pd"), "not 'speed'"),
        ("vjp", ({"vm": np.ones(6)}, ["outage"]), "a name in wrt must be one of"),
        ("jvp", (np.ones(6), "vm"), "changes must be a dict"),
        ("jvp", ({"pd": np.ones(6)}, "status"), "a name in of must be one of"),
    ],
)
def test_bad_arguments_are_named(method, arguments, words):
    solver, scenarios = setting("plain")
    with pytest.raises(sable.InputError, match=words):
        getattr(solver.solve(**scenarios), method)(*arguments)


def test_half_precision_set_points_get_a_warning():
    solver = setting("plain")[0]
    solver.solve(pd=solver.net.pd.astype(np.float16), vg=solver.net.vg.astype(np.float32))
    with pytest.warns(sable.SableWarning, match="vg is in half precision"):
        solver.solve(vg=solver.net.vg.astype(np.float16))
