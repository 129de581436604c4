"""Arguments: shapes, types, starts, and the errors for wrong ones."""

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable import studies
from sable.backends.cpu import backend
from tests import oracle
from tests.grids import random_case, scenarios

CASE = random_case(6)
NET = sable.load(CASE)


@pytest.fixture(scope="module")
def solver(device):
    return sable.Solver(NET, device)


def test_missing_and_one_dimensional_inputs_serve_the_whole_batch(solver):
    inputs = scenarios(NET, 2)
    assert solver.solve().vm.shape == (1, NET.n_bus)
    result = solver.solve(pd=inputs["pd"][0].tolist(), vg=inputs["vg"])
    for row in range(2):
        wanted = oracle.solve(CASE, pd=inputs["pd"][0], vg=inputs["vg"][row])
        assert_allclose(result.vm[row], wanted.vm, atol=1e-8)


@pytest.mark.parametrize(
    "options", [{}, {"q_limits": "reversible", "distributed_slack": "pmax"}], ids=["plain", "all"]
)
@pytest.mark.parametrize("start", ["auto", "dc"])
@pytest.mark.parametrize("outage", [None, np.empty(0, int), [2]])
def test_an_empty_batch_gives_empty_results(device, options, start, outage):
    solver = sable.Solver(NET, device, **options)
    result = solver.solve(pd=np.empty((0, NET.n_bus)), outage=outage, start=start)
    result.raise_for_status()
    assert result.vm.shape == result.energised.shape == result.q_limited.shape == (0, NET.n_bus)
    assert (result.qg.shape, result.loading.shape) == ((0, NET.n_gen), (0, NET.n_branch))


def test_any_layout_and_number_type_gives_the_same_answer_with_one_compilation(monkeypatch):
    import numba

    signatures, original = set(), backend.call_directly

    def spy(function, variant, *arguments):
        signatures.add((function.__name__, numba.typeof(arguments)))
        original(function, variant, *arguments)

    monkeypatch.setattr(backend, "call_directly", spy)
    pd = np.round(scenarios(NET, 5)["pd"] * 64) / 64
    unaligned = np.frombuffer(b"\0" + pd.tobytes(), offset=1).reshape(pd.shape)
    forms = pd.astype("f4"), pd.astype(">f8"), np.asfortranarray(pd), pd.repeat(2, 1)[:, ::2]
    solver = sable.Solver(NET)
    wanted = solver.solve(pd)
    for form in (*forms, unaligned):
        assert_array_equal(solver.solve(form).va, wanted.va)
    assert_array_equal(solver.solve(np.zeros(8, "i1")).va, solver.solve(np.zeros(8)).va)
    for rule in (False, True, "reversible"):
        sable.Solver(NET, q_limits=rule, distributed_slack="pmax", max_iter=np.int8(9)).solve(
            pd, outage=np.zeros(5, "u1"), start=wanted, solve_islanded=True
        )
    names = sorted(name for name, _ in signatures)
    assert names == ["factorise_start", "solve_tiles"]


def test_inputs_are_untouched_and_results_are_the_callers_own(solver):
    inputs = scenarios(NET, 2)
    first = solver.solve(**inputs)
    for name, values in scenarios(NET, 2).items():
        assert_array_equal(inputs[name], values)
    wanted = solver.solve(**inputs)
    pg, vm = wanted.pg.copy(), wanted.vm.copy()
    inputs["pg"][:] = 0
    solver.solve(**scenarios(NET, 2, seed=1))
    assert_array_equal(first.pg, pg)
    assert_array_equal(first.vm, vm)
    base = solver.solve()
    base.vm[:] = np.nan
    assert solver.solve().iterations[0] == 0


def test_a_flat_start_really_starts_flat(device):
    with pytest.warns(sable.ConvergenceWarning):
        result = sable.Solver(NET, device, max_iter=0).solve(start="flat")
    held = np.where(NET.buses.kind > 1, oracle.solve(CASE).vm, 1)
    error = oracle.injection(oracle.ybus(CASE), NET.buses.va, held) + NET.pd + 1j * NET.qd
    np.subtract.at(error, NET.gens.bus, (NET.pg + 1j * NET.gens.qg) * NET.gens.on)
    parts = np.append(error.real[NET.buses.kind < 3], error.imag[NET.buses.kind == 1])
    assert_allclose(result.mismatch, abs(parts).max())


def test_a_dc_start_passes_a_large_phase_shift(device):
    case = random_case(0, n_bus=5, n_loops=0)
    wanted = sable.Solver(sable.load(case)).solve()
    case["branch"][:, 9] += 150
    solver = sable.Solver(sable.load(case), device)
    for start in ("dc", "auto"):
        assert_allclose(solver.solve(start=start).vm, wanted.vm, atol=1e-8)


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
def test_an_earlier_result_is_a_start_even_where_it_failed(solver):
    inputs = scenarios(NET, 2)
    earlier = solver.solve(**inputs | {"pd": inputs["pd"] * [[1], [np.nan]]})
    result = solver.solve(**inputs, start=earlier)
    assert result.converged.all()
    assert result.iterations[0] == 0 < result.iterations[1]


def test_an_earlier_result_does_not_move_the_slack_angle(solver):
    wanted = solver.solve()
    turned = solver.solve()
    turned.va[:] += 0.3
    assert_allclose(solver.solve(start=turned).va, wanted.va, atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pd": np.ones(7)}, r"pd must have shape \(8,\) or \(batch, 8\).*\(7,\)"),
        ({"pd": np.ones((8, 3))}, "batch axis comes first"),
        ({"pd": 0.1}, "pd must have shape"),
        ({"qd": np.ones((2, 2, 8))}, "qd must have shape"),
        ({"pd": np.ones((2, 8)), "qd": np.ones((3, 8))}, "pd has 2, qd has 3"),
        ({"pd": np.ones(8, complex)}, "real numbers"),
        ({"pd": ["a"] * 8}, "real numbers"),
        ({"pd": [[1.0] * 8, [1.0]]}, "pd is not an array"),
        ({"pd": np.ma.masked_equal(np.arange(8.0), 3)}, "masked"),
        ({"vg": np.ones(99)}, "each generator"),
        ({"outage": [0, 99]}, "branch row 99 in scenario 1"),
        ({"outage": [-2]}, "-1 means none"),
        ({"outage": [1.0]}, "integer"),
        ({"outage": [True]}, "integer"),
        ({"gen_outage": [99]}, "generator row 99"),
        ({"start": "warm"}, "'flat'"),
        ({"start": np.ones(8)}, "start"),
    ],
)
def test_wrong_inputs_are_named(solver, arguments, message):
    with pytest.raises(sable.InputError, match=message):
        solver.solve(**arguments)


@pytest.mark.parametrize(
    "options",
    [
        {"device": "gpu"},
        {"precision": "single"},
        {"tol": 0},
        {"tol": np.nan},
        {"max_iter": -1},
        {"max_iter": 2.5},
        {"threads": 0},
        {"q_limits": "yes"},
        {"distributed_slack": "equal"},
        {"distributed_slack": [1, 2]},
        {"distributed_slack": np.zeros(NET.n_gen)},
        {"distributed_slack": -np.ones(NET.n_gen)},
    ],
    ids=str,
)
def test_wrong_options_are_named(options):
    with pytest.raises(sable.InputError, match=next(iter(options))):
        sable.Solver(NET, **options)


def test_a_name_is_not_a_network():
    with pytest.raises(sable.InputError, match=r"sable\.load"):
        sable.Solver("demo")


@pytest.mark.parametrize("name", ["pd", "vg"])
def test_labels_in_another_order_are_not_read_by_position(name):
    pytest.importorskip("torch")
    from sable.layer import PowerFlow

    net = sable.load("demo")
    series = pandas.Series(getattr(net, name), net.bus_ids if name == "pd" else None)
    solver, layer = sable.Solver(net), PowerFlow(net)
    assert_array_equal(solver.solve(**{name: series}).vm, solver.solve().vm)
    for call in (solver.solve, layer, lambda **given: studies.solve(net, given)):
        for turned in (series[::-1], series[::-1].rename(str).to_frame().T):
            with pytest.raises(sable.InputError, match=f"{name}'s labels are in another order"):
                call(**{name: turned})
        with pytest.raises(sable.InputError, match="masked"):
            call(**{name: np.ma.masked_greater(series.to_numpy(), 0)})
