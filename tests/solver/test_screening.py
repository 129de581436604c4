"""The screen's shortcuts must find what a look at every branch finds."""

import numpy as np
import pytest

import sable
from sable.solving.screening import screen_around
from sable.solving.starts import Voltages


@pytest.mark.parametrize("threads", [1, 2])
def test_the_screen_finds_exactly_the_rows_with_a_wide_angle(threads):
    net = sable.load("case118")
    base = sable.Solver(net).solve()
    rng = np.random.default_rng(0)
    va = base.va + rng.normal(size=(3000, net.n_bus)) * rng.uniform(0, 0.3, (3000, 1))
    across = va[:, net.branches.from_bus] - va[:, net.branches.to_bus]
    expected = (abs(across) > 0.7).any(axis=1)
    screen = screen_around(net, Voltages(base.va, base.vm))
    assert 500 < expected.sum() < 2500
    assert screen.strained(va, np.ones_like(va), threads).tolist() == expected.tolist()
