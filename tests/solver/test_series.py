"""A smooth chronological series starts from its anchors, and gives the answers of single rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable.backends.cpu import series

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning")

NET, SIZE = sable.load("case118"), 200
TIME = np.linspace(0, 6, SIZE)[:, None]


@pytest.fixture(autouse=True)
def small_grids_too(monkeypatch):
    monkeypatch.setattr(series, "_LEAST_WORK", 0)


def scaled(level):
    return {name: level * getattr(NET, name) for name in ("pd", "qd", "pg")}


def one_profile():
    return scaled(np.random.default_rng(0).uniform(0.6, 1.1, (SIZE, 1)))


def slow_changes():
    """Each load has a phase of its own."""
    return {"pd": NET.pd * (0.9 + 0.2 * np.cos(TIME + np.arange(NET.n_bus)))}


def both(given, **options):
    """In order and row by row, after checking that they agree."""
    solver = sable.Solver(NET, **options)
    found, wanted = solver.solve(**given, chronological=True), solver.solve(**given)
    for field in ("status", "q_limited", "fallback"):
        assert_array_equal(getattr(found, field), getattr(wanted, field))
    for field in ("va", "vm", "pg", "qg"):
        assert_allclose(getattr(found, field), getattr(wanted, field), rtol=0, atol=5e-7)
    return found, wanted


@pytest.mark.parametrize("rows", [one_profile, slow_changes])
@pytest.mark.parametrize(
    ("options", "share"),
    [({}, 0.3), ({"q_limits": "reversible"}, 0.8), ({"distributed_slack": "pmax"}, 0.5)],
)
def test_it_takes_fewer_steps(rows, options, share):
    found, wanted = both(rows(), **options)
    assert found.converged.all()
    assert found.iterations.sum() < share * wanted.iterations.sum()


@pytest.mark.parametrize("rows", [one_profile, slow_changes])
@pytest.mark.parametrize("factor", [np.nan, np.inf, 500])
def test_failed_rows_spoil_no_others(rows, factor):
    given = rows()
    given["pd"][[0, 60, 61], 1:4] *= factor  # The ends of a curve are anchors.
    found, wanted = both(given)
    solved = found.converged
    assert solved.sum() == SIZE - 3
    assert found.iterations[solved].sum() < 0.5 * wanted.iterations[solved].sum()


def test_noise_and_one_way_limits_keep_the_usual_start():
    noisy = dict(zip(("pd", "qd"), sable.sample_loads(NET, SIZE), strict=True))
    for found, wanted in (both(noisy), both(one_profile(), q_limits=True)):
        assert_array_equal(found.vm, wanted.vm)


def test_threads_change_no_bit():
    one, three = (both(slow_changes(), threads=count)[0] for count in (1, 3))
    assert_array_equal(one.va, three.va)
