"""Small cases with MATPOWER's answers, and random grids against the dense oracle."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sable
from tests import oracle
from tests.answers import assert_matches_matpower
from tests.grids import cases, random_case, scenarios

FOLDER = Path(__file__).parent.parent / "cases"
ANSWERS = {file.stem: json.loads(file.read_text()) for file in sorted(FOLDER.glob("*.json"))}


@pytest.mark.filterwarnings("ignore::sable.CaseWarning")
@pytest.mark.parametrize("name", [n for n, a in ANSWERS.items() if a["expect"] == "solves"])
def test_small_cases_match_matpower(name, device):
    net = sable.load(FOLDER / f"{name}.m")
    result = sable.Solver(net, device, q_limits=name.startswith("qlim")).solve()
    assert_matches_matpower(result, ANSWERS[name])


def test_an_overloaded_case_fails_with_nan(device):
    with pytest.warns(sable.ConvergenceWarning, match="1 of 1"):
        result = sable.Solver(sable.load(FOLDER / "overloaded.m"), device).solve()
    assert result.status[0] == sable.Status.DIVERGED
    assert np.isnan(result.vm).all()


def assert_matches_oracle(case, result, inputs):
    net = result.net
    assert result.converged.all()
    assert (result.mismatch <= 1e-8).all()
    for row in range(len(result)):
        wanted = oracle.solve(case, **{name: values[row] for name, values in inputs.items()})
        generation = np.zeros(net.n_bus, complex)
        np.add.at(generation, net.gens.bus, result.pg[row] + 1j * result.qg[row])
        assert_allclose(result.vm[row], wanted.vm, atol=1e-7, rtol=0)
        assert_allclose(result.va[row], wanted.va, atol=1e-7, rtol=0)
        assert_allclose(generation, wanted.generation, atol=2e-7, rtol=0)
        assert_allclose(result.pf[row] + 1j * result.qf[row], wanted.sf, atol=2e-7, rtol=0)
        assert_allclose(result.pt[row] + 1j * result.qt[row], wanted.st, atol=2e-7, rtol=0)
        fuller = np.maximum(abs(wanted.sf), abs(wanted.st)) * net.base_mva
        assert_allclose(result.loading[row], fuller / case["branch"][:, 5], atol=1e-6, rtol=0)


@settings(max_examples=15)
@given(
    cases(), st.sampled_from(["mixed", "double"]), st.sampled_from(["auto", "flat", "case", "dc"])
)
def test_random_grids_match_the_oracle(device, case, precision, start):
    net = sable.load(case)
    inputs = scenarios(net, 19 if device == "cpu" else 2)
    result = sable.Solver(net, device, precision=precision).solve(**inputs, start=start)
    assert_matches_oracle(case, result, inputs)


def test_a_meshed_grid_with_much_fill_matches_the_oracle():
    case = random_case(3, n_bus=150, n_loops=400, n_extra_gens=30)
    net = sable.load(case)
    inputs = scenarios(net, 3)
    assert_matches_oracle(case, sable.Solver(net).solve(**inputs), inputs)


def test_voltage_dependent_loads_draw_what_their_voltage_says(device):
    case = random_case(5)
    net = sable.load(case)
    inputs = scenarios(net, 2)
    load = np.stack([inputs["pd"], inputs["qd"]], axis=-1)
    parts = load[:, :, None] * np.random.default_rng(0).uniform(0, 0.5, (2, net.n_bus, 2, 2))
    result = sable.Solver(net, device).solve(**inputs, zip_load=parts)
    vm = result.vm[:, :, None]
    drawn = load + parts[:, :, 0] * (vm - 1) + parts[:, :, 1] * (vm**2 - 1)
    assert abs(drawn - load).max() > 1e-4
    assert_matches_oracle(case, result, inputs | {"pd": drawn[..., 0], "qd": drawn[..., 1]})


def test_a_load_that_varies_with_the_squared_voltage_is_a_shunt():
    net = sable.load("demo")
    share = np.tile([[0, 0], [1.0, 1.0]], (net.n_bus, 1, 1))
    varying = sable.Solver(net.edited(buses={"zip_share": share})).solve(2 * net.pd, 2 * net.qd)
    shunts = net.edited(
        pd=0 * net.pd, qd=0 * net.qd, gs=net.gs + 2 * net.pd, bs=net.bs - 2 * net.qd
    )
    np.testing.assert_allclose(varying.vm, sable.Solver(shunts).solve().vm, atol=1e-8)
