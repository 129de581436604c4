"""A chronological series starts from the case at each row's level, and gives the usual answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable import studies
from sable.solving.controls import levels
from tests.solver.regulated import regulated_net

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning")

NET, SIZE = sable.load("case118"), 200


@pytest.fixture(autouse=True)
def small_grids_too(monkeypatch):
    monkeypatch.setattr(levels, "_LEAST_WORK", 0)


def one_profile(noise=0.0):
    """Loads and generation follow one level, from which each load strays by this much."""
    rng = np.random.default_rng(0)
    level = rng.uniform(0.6, 1.1, (SIZE, 1))
    own = level * rng.normal(1, noise, (SIZE, NET.n_bus))
    return {"pd": own * NET.pd, "qd": own * NET.qd, "pg": level * NET.pg}


def both(given, net=NET, **options):
    """In order and row by row, after checking that they agree."""
    solver = sable.Solver(net, **options)
    found, wanted = solver.solve(**given, chronological=True), solver.solve(**given)
    for field in ("status", "q_limited", "fallback"):
        assert_array_equal(getattr(found, field), getattr(wanted, field))
    for field in ("va", "vm", "pg", "qg"):
        assert_allclose(getattr(found, field), getattr(wanted, field), rtol=0, atol=5e-7)
    return found, wanted


@pytest.mark.parametrize(
    ("options", "noise", "share"),
    [
        ({}, 0, 0.05),
        ({}, 0.01, 0.75),
        ({"q_limits": "reversible"}, 0, 0.5),
        ({"q_limits": "reversible"}, 0.01, 0.75),
        ({"distributed_slack": "pmax"}, 0.01, 0.75),
    ],
)
def test_it_takes_fewer_steps(options, noise, share):
    found, wanted = both(one_profile(noise), **options)
    assert found.converged.all()
    assert found.iterations.sum() < share * wanted.iterations.sum()


@pytest.mark.parametrize(("q_limits", "raised"), [(False, 0.01), ("reversible", 0)])
def test_remote_plants_meet_the_rows_own_set_points(q_limits, raised):
    """The polynomial misses them if they are not the case's, or if a limit lies within its band."""
    net = regulated_net(qg_max=np.array([2, 0.2, 0.25, 0.22, 0.3, 0.2, 0.3, 0.05]))
    level = np.linspace(0.6, 1.2, SIZE)[:, None]
    given = {"pd": level * net.pd, "qd": level * net.qd, "vg": net.vg + raised}
    found, wanted = both(given, net, q_limits=q_limits)
    assert found.converged.all()
    assert found.iterations.sum() < wanted.iterations.sum()


def test_powers_that_are_left_out_stay_as_in_the_case():
    found, _ = both({"pd": one_profile()["pd"]})
    assert found.iterations.mean() < 0.5


@pytest.mark.parametrize("q_limits", [False, "reversible"])
def test_failed_rows_and_earlier_calls_change_no_bit_of_the_others(q_limits):
    given, solver = one_profile(0.01), sable.Solver(NET, q_limits=q_limits)
    wanted = solver.solve(**given, chronological=True)
    given["pd"][[0, 60, 61], 1:4] *= np.array([[np.nan], [np.inf], [500]])
    given["pg"][7, 1] = np.nan
    for each in (solver, sable.Solver(NET, q_limits=q_limits)):
        found = each.solve(**given, chronological=True)
        solved = found.converged
        assert solved.sum() == SIZE - 4
        for field in ("va", "vm", "qg", "iterations"):
            assert_array_equal(getattr(found, field)[solved], getattr(wanted, field)[solved])


def test_levels_at_which_the_case_has_no_solution_keep_the_usual_start():
    net = NET.edited(pd=2.5 * NET.pd, qd=2.5 * NET.qd, pg=2.5 * NET.pg)  # Its nose is at 1.27.
    level = np.linspace(1.1, 1.6, SIZE)[:, None]
    given = {name: level * getattr(net, name) for name in ("pd", "qd", "pg")}
    found, wanted = (sable.Solver(net).solve(**given, chronological=each) for each in (True, False))
    assert_array_equal(found.status, wanted.status)
    beyond = level[:, 0] > 1.251
    assert wanted.converged[beyond].any()
    assert_array_equal(found.vm[beyond], wanted.vm[beyond])


@pytest.mark.parametrize(("start", "q_limits"), [("flat", False), ("auto", True)])
def test_a_named_start_and_one_way_limits_keep_their_own_start(start, q_limits):
    found, wanted = both(one_profile() | {"start": start}, q_limits=q_limits)
    assert_array_equal(found.vm, wanted.vm)


@pytest.mark.parametrize("chronological", [None, False])
def test_a_study_with_timestamps_is_a_series(chronological, tmp_path):
    loads = NET.base_mva * one_profile()["pd"]
    table = pd.DataFrame(loads, columns=[f"pd_mw:{bus}" for bus in NET.bus_ids])
    table.insert(0, "time", pd.date_range("2026-01-01", periods=SIZE, freq="h"))
    out = tmp_path / "run.npz"
    studies.solve(NET, table, out=out, chronological=chronological, progress=False)
    assert (np.load(out)["iterations"].mean() < 0.5) == (chronological is None)


def test_threads_change_no_bit():
    one, three = (both(one_profile(0.01), threads=count)[0] for count in (1, 3))
    assert_array_equal(one.va, three.va)
