"""A failed scenario never looks solved and never affects another."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable import Status
from sable.solving import fallbacks
from tests import oracle
from tests.grids import random_case, scenarios

FIELDS = ("va", "vm", "pg", "qg", "pf", "qf", "pt", "qt", "loading")


@pytest.fixture(scope="module")
def net():
    return sable.load(random_case(4))


@pytest.mark.parametrize(
    ("name", "value", "status"),
    [
        ("pd", 1e3, Status.DIVERGED),
        ("pd", 1e300, Status.DIVERGED),
        ("pd", np.nan, Status.INVALID_INPUT),
        ("qd", -np.inf, Status.INVALID_INPUT),
        ("pg", np.inf, Status.INVALID_INPUT),
        ("vg", np.nan, Status.INVALID_INPUT),
        ("vg", -1.0, Status.INVALID_INPUT),
    ],
)
def test_one_bad_scenario_fails_alone(net, device, name, value, status):
    solver, inputs = sable.Solver(net, device), scenarios(net, 3)
    clean = solver.solve(**inputs)
    inputs[name][1] = value
    with pytest.warns(sable.ConvergenceWarning, match=f"{status.name} in scenario 1") as caught:
        result = solver.solve(**inputs)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert result.status.tolist() == [0, status, 0]
    for field in FIELDS:
        assert np.isnan(getattr(result, field)[1]).all()
        assert_allclose(getattr(result, field)[::2], getattr(clean, field)[::2], rtol=0, atol=1e-12)


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
@pytest.mark.parametrize("name", ["pd", "qd", "pg", "qg", "vg"])
def test_a_nan_counts_in_any_column_even_an_unused_one(net, device, name):
    base = getattr(net, name, net.gens.qg)
    values = np.where(np.eye(len(base), dtype=bool), np.nan, base)
    assert (sable.Solver(net, device).solve(**{name: values}).status == Status.INVALID_INPUT).all()


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
@pytest.mark.parametrize("start", ["auto", "flat"])
def test_hopeless_neighbours_change_no_bit_and_are_given_up_early(start):
    net = sable.load("case118")
    pd, qd = sable.sample_loads(net, 100)
    pd *= np.linspace(0.6, 1.5, 100)[:, None]  # so that lanes finish at different times
    solver = sable.Solver(net)
    clean = solver.solve(pd, qd, start=start)
    hopeless = np.arange(100) % 7 == 3
    pd[hopeless] *= 6
    result = solver.solve(pd, qd, start=start)
    assert_array_equal(result.converged, ~hopeless)
    assert_array_equal(result.va[~hopeless], clean.va[~hopeless])
    assert result.iterations[hopeless].max() <= 8


def test_running_out_of_iterations_raises_on_request(net, device):
    with pytest.warns(sable.ConvergenceWarning):
        result = sable.Solver(net, device, max_iter=1).solve(start="flat")
    assert (result.status[0], result.iterations[0]) == (Status.MAX_ITERATIONS, 1)
    with pytest.raises(sable.ConvergenceError, match="raise max_iter") as error:
        result.raise_for_status()
    assert error.value.result is result
    assert pickle.loads(pickle.dumps(error.value)).result.status[0] == Status.MAX_ITERATIONS


def test_loads_in_mw_get_a_hint(net):
    with pytest.warns(sable.ConvergenceWarning, match=r"looks like MW.*base_mva \(100\)"):
        sable.Solver(net).solve(net.pd * 100, net.qd * 100)


def chain(x):
    """A slack and two load buses, joined by reactances `x` for 1-2, 2-3 and 1-3."""
    case = random_case(0, n_bus=3, n_loops=1, n_extra_gens=0)
    case["bus"][:, :9] = [[i + 1, 1 + 2 * (i == 0), 5 + i, 1, 0, 0, 1, 1, 0] for i in range(3)]
    case["gen"] = case["gen"][:1]
    case["gen"][0, [0, 5]] = 1, 1
    case["branch"][:, :11] = [
        [*ends, 0, reactance, 0, 0, 0, 0, 0, 0, 1]
        for ends, reactance in zip([(1, 2), (2, 3), (1, 3)], x, strict=True)
    ]
    return case


@pytest.mark.parametrize("slack", [None, [1.0]])
def test_a_zero_pivot_is_solved_by_pivoting(monkeypatch, slack):
    case = chain([0.125, -0.125, 0.125])  # the series capacitor cancels both diagonals
    calls, original = [], fallbacks.solve_with_pivoting
    monkeypatch.setattr(
        fallbacks, "solve_with_pivoting", lambda *args: calls.append(1) or original(*args)
    )
    result = sable.Solver(sable.load(case), distributed_slack=slack).solve(start="flat")
    assert calls == [1]
    assert_allclose(result.vm[0], oracle.solve(case).vm, atol=1e-8)
    assert_allclose(result.pg[0], oracle.solve(case).generation[0].real, atol=1e-7)


@pytest.mark.fallback
def test_what_fp32_cannot_factorise_is_solved_in_fp64(device, monkeypatch):
    net = sable.load(chain([1.0, 1e-9, 1.0]))
    solver = sable.Solver(net, device)
    backend, attempts = solver._model.backend, []
    original = backend.solve
    monkeypatch.setattr(
        backend, "solve", lambda b, m: attempts.append(m.precision) or original(b, m)
    )
    result = solver.solve(start="flat")
    assert attempts == ["mixed", "double"]
    assert result.fallback.tolist() == [1]
    # The two load buses are one: 0.13 + 0.02j behind a reactance of 0.5.
    half = 0.5 - 0.02 * 0.5
    assert_allclose(result.vm[0, 1:] ** 2, half + np.sqrt(half**2 - 0.25 * 0.0173), atol=1e-6)


def test_a_singular_jacobian_is_reported(device):
    with pytest.warns(sable.ConvergenceWarning, match="SINGULAR"):
        sable.Solver(sable.load(chain([0.125, -0.25, 0.125])), device).solve(start="flat")


def test_a_solution_on_the_lower_branch_is_no_answer(device):
    case = chain([0.1, 0.1, 0.1])
    case["bus"][1:, 7:9] = 0.02, -70
    solver = sable.Solver(sable.load(case), device)
    with pytest.warns(sable.LowVoltageWarning, match="at bus [23]"):
        assert solver.solve(start="case").status.tolist() == [sable.Status.DOUBTFUL]
    assert solver.solve().vm.min() > 0.99


@pytest.mark.filterwarnings("ignore::sable.SableWarning")
@pytest.mark.parametrize("factor", [0.88, 1.1])
def test_a_retry_does_not_depend_on_how_many_others_need_one(factor):
    net = sable.load("case3120sp")
    solver, vg = sable.Solver(net), net.vg * np.array([[factor], [1]])
    alone, in_company = (solver.solve(net.pd * np.array([[1], [k]]), vg=vg) for k in (1, 50))
    assert_array_equal(alone.va[0], in_company.va[0])
    assert alone.converged[0] or factor > 1  # PYPOWER solves the lower one from DC angles


def test_rounding_never_excuses_a_large_mismatch(device):
    with pytest.warns(sable.ConvergenceWarning):
        sable.Solver(sable.load(chain([1.0, 2e-11, 1.0])), device).solve(pd=[0, 0.3, 0.011])
    with pytest.raises(sable.CaseError, match=r"branch 2 \(bus 2 to bus 3\).*impedance"):
        sable.load(chain([1.0, 1e-14, 1.0]))
