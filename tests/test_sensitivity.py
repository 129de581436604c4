"""Sensitivities against central differences of the solver."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable import sensitivity
from sable.solving.fallbacks import Attempts
from tests.cuda.conftest import cupy, stand_in  # noqa: F401
from tests.layer import samples

OUTPUTS = ("va", "vm", "pg", "qg", "pf", "qf", "pt", "qt", "loading")


def setting(feature, **options):
    shape, own_options, arguments = samples.FEATURES[feature]
    net = samples.grid(**shape)
    return sable.Solver(net, tol=1e-13, **own_options, **options), samples.inputs(net) | arguments


def differences(solver, wrt, scenarios):
    steps = 1e-6 * np.eye(scenarios[wrt].shape[1])
    up, down = (
        [solver.solve(**scenarios | {wrt: scenarios[wrt] + sign * step}) for step in steps]
        for sign in (1, -1)
    )
    return {
        of: np.stack(
            [(getattr(a, of) - getattr(b, of)) / 2e-6 for a, b in zip(up, down, strict=True)], -1
        )
        for of in OUTPUTS
    }


@pytest.mark.parametrize("wrt", ["pd", "qd", "pg", "vg"])
@pytest.mark.parametrize("feature", samples.FEATURES)
def test_rows_and_columns_match_differences(feature, wrt):
    solver, scenarios = setting(feature)
    for of, wanted in differences(solver, wrt, scenarios).items():
        whole = sable.sensitivities(solver, of, wrt, **scenarios)
        assert_allclose(whole.values, wanted, rtol=1e-5, atol=2e-6, err_msg=of)
        # Whichever way the whole was taken, one of these goes the other.
        rows = sable.sensitivities(solver, of, wrt, rows=whole.rows[[3, 1]], **scenarios)
        columns = sable.sensitivities(solver, of, wrt, columns=whole.columns[[5, 3]], **scenarios)
        assert_allclose(rows.values, whole.values[:, [3, 1]], atol=1e-8, err_msg=of)
        assert_allclose(columns.values, whole.values[:, :, [5, 3]], atol=1e-8, err_msg=of)


def test_zip_loads_given_as_arrays_do_not_grow_with_the_load():
    solver, scenarios = setting("zip")
    scenarios["zip_load"] = np.full((solver.net.n_bus, 2, 2), 0.05)
    found = sable.sensitivities(solver, "va", "pd", **scenarios)
    assert_allclose(found.values, differences(solver, "pd", scenarios)["va"], atol=1e-7)


@pytest.mark.parametrize("chosen", ["rows", "columns"])
def test_the_cuda_backend_agrees(chosen):
    found, wanted = (
        sable.sensitivities(solver, "qg", "vg", **{chosen: [7]}, **scenarios).values
        for solver, scenarios in (setting("all", device=device) for device in ("cuda", "cpu"))
    )
    assert wanted.any()
    assert_allclose(found, wanted, atol=1e-8)


@pytest.mark.parametrize("chosen", ["rows", "columns"])
def test_scenarios_on_the_device(chosen, cupy):  # noqa: F811
    solver, scenarios = setting("slack+zip", device="cuda")
    scenarios["pd"][1] = np.nan
    with pytest.warns(sable.ConvergenceWarning):
        found, wanted = (
            sable.sensitivities(solver, "qg", "vg", **{chosen: [7]}, pd=pd).values
            for solver, pd in (
                (solver, cupy.asarray(scenarios["pd"])),
                (setting("slack+zip")[0], scenarios["pd"]),
            )
        )
    assert_allclose(found, wanted, atol=1e-8)


def test_one_solve_for_each_of_the_fewer_in_pieces(monkeypatch):
    solver, solved, solve_linear = setting("plain")[0], [], Attempts.solve_linear
    whole = sable.sensitivities(solver, "pf", "pd").values

    def counting(self, point, rhs, **options):
        solved.append(rhs.shape[0] * rhs.shape[1])
        return solve_linear(self, point, rhs, **options)

    monkeypatch.setattr(Attempts, "solve_linear", counting)
    monkeypatch.setattr(sensitivity, "_PIECE_SIZE", 2 * solver.net.n_bus)
    rows = sable.sensitivities(solver, "pf", "pd", rows=[4, 0, 2])
    column = sable.sensitivities(solver, "pf", "pd", columns=5)
    assert solved == [2, 1, 1]
    assert (rows.rows.tolist(), rows.columns.tolist()) == ([4, 0, 2], [1, 2, 3, 4, 5, 6])
    assert_allclose(rows.values, whole[:, [4, 0, 2]], atol=1e-9)
    assert_allclose(column.values, whole[:, :, [4]], atol=1e-9)
    assert sable.sensitivities(solver, "vm", "pd", rows=[]).values.shape == (1, 0, 6)


@pytest.mark.parametrize("of", ["vm", "qg", "loading"])
def test_a_failed_scenario_is_nan_and_leaves_the_others(of):
    solver, scenarios = setting("slack+zip")
    wanted = sable.sensitivities(solver, of, "pd", **scenarios).values
    scenarios["pd"][1, 2] = wanted[1] = np.nan
    with pytest.warns(sable.ConvergenceWarning):
        found = sable.sensitivities(solver, of, "pd", **scenarios)
    assert found.result.converged.tolist() == [True, False, True]
    assert_allclose(found.values, wanted, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("speed", "pd"), "of must be one of"),
        (("vm", "vm"), "wrt must be one of"),
        (("vm", "pd", [99]), "no bus 99"),
        (("pf", "pd", [7]), "rows names branch row 7"),
        (("vm", "pg", None, [-1]), "columns names generator row -1"),
        (("vm", "pd", [True, False]), "integer bus labels"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(sable.InputError, match=words):
        sable.sensitivities(setting("plain")[0], *arguments)


def test_torch_is_not_needed():
    program = """
import sys; sys.modules["torch"] = None
import sable
assert sable.sensitivities(sable.Solver(sable.load("demo")), "vm", "qd").values.min() < 0
"""
    subprocess.run([sys.executable, "-c", program], check=True)
