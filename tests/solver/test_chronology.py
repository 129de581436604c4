"""Rows that follow one another, against a loop that hands each row the settings of the last."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable.backends.cpu import CpuBackend
from tests.controlled import TAP, TWIN, case, controlled, loads
from tests.grids import solve_quietly

NET = sable.load(case())
SETTINGS = ("tap", "shift", "bs")


def days(count, seed=0):
    """Load levels that swing once in 24 steps."""
    noise = np.random.default_rng(seed).normal(0, 0.06, count)
    return 0.8 + 0.5 * np.sin(np.arange(count) * np.pi / 12) + noise


def looped(solver, pd, qd, **settings):
    results = []
    for p, q in zip(pd, qd, strict=True):
        results.append(result := solve_quietly(solver, pd=p, qd=q, **settings))
        if result.converged[0]:
            settings = {name: getattr(result, name) for name in SETTINGS}
    return lambda name: np.concatenate([getattr(each, name) for each in results])


def twins():
    net = NET.with_tap_control(TAP, vm=(0.98, 1.02), positions=17)
    return net.with_tap_control(TWIN, vm=(0.99, 1.03), positions=11)


@pytest.mark.parametrize(
    "net",
    [
        controlled(False),
        controlled(True),
        twins(),
        NET.with_tap_control(TAP, vm=1, continuous=True),
    ],
    ids=["discrete", "continuous", "twins", "set point"],
)
def test_the_answer_is_that_of_a_loop(net):
    solver, (pd, qd) = sable.Solver(net, controls=True), loads(days(80))
    pd[0, 2], pd[30], pd[31, 3] = np.nan, 100 * pd[30], np.nan
    tap = np.where(np.arange(6) == TAP, 1.025, 1)
    result = solve_quietly(solver, pd=pd, qd=qd, tap=tap, chronological=True)
    expected = looped(solver, pd, qd, tap=tap)
    assert np.flatnonzero(~result.converged).tolist() == [0, 30, 31]
    for name in ("vm", "pf", *SETTINGS):
        assert_allclose(getattr(result, name), expected(name), atol=5e-6)
    if net.tap_changers.band[0, 0] < net.tap_changers.band[0, 1]:
        apart = solve_quietly(solver, pd=pd, qd=qd, tap=tap)
        assert np.nanmax(abs(apart.tap - result.tap)) > 0.01


def test_a_tap_stays_until_its_band_is_left(device):
    net = NET.with_tap_control(TAP, vm=(0.97, 1.03), positions=5)
    solver, (pd, qd) = sable.Solver(net, device, controls=True), loads([0.8, 1.3, 0.8])
    assert solver.solve(pd, qd).tap_position[:, 0].tolist() == [2, 1, 2]
    assert solver.solve(pd, qd, chronological=True).tap_position[:, 0].tolist() == [2, 1, 1]


def test_a_long_series_takes_few_batches(monkeypatch):
    solver = sable.Solver(NET.with_tap_control(TAP, vm=(0.98, 1.02)), controls=True)
    (pd, qd), sizes, solve = loads(days(2400)), [], CpuBackend.solve
    monkeypatch.setattr(CpuBackend, "solve", lambda *a: sizes.append(a[1].size) or solve(*a))
    position = solver.solve(pd, qd, chronological=True).tap_position[:, 0]
    assert np.count_nonzero(np.diff(position)) > 500
    assert len(sizes) < 100
    assert sum(sizes) < 12 * len(pd)


def test_without_controls_the_order_changes_nothing():
    solver, (pd, qd) = sable.Solver(controlled(False)), loads(days(5))
    assert_array_equal(solver.solve(pd, qd, chronological=True).vm, solver.solve(pd, qd).vm)
    assert len(sable.Solver(twins(), controls=True).solve(pd[:0], chronological=True)) == 0
    with pytest.raises(sable.InputError, match="chronological"):
        solver.solve(chronological="yes")
