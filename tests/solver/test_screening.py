"""The screen's shortcuts must find what a look at every branch finds."""

import numpy as np
import pytest

import sable
from sable.backends import find_strained
from sable.solving.plausibility import screen_around
from sable.solving.starts import Voltages


@pytest.mark.parametrize("threads", [1, 2])
def test_the_screen_finds_exactly_the_rows_with_a_wide_angle(threads):
    net = sable.load("case118")
    base = sable.Solver(net).solve()
    rng = np.random.default_rng(0)
    va = base.va + rng.normal(size=(3000, net.n_bus)) * rng.uniform(0, 0.3, (3000, 1))
    across = va[:, net.branches.from_bus] - va[:, net.branches.to_bus]
    wide = abs(across) > 0.7
    outage = np.stack([abs(across).argmax(axis=1), rng.integers(net.n_branch, size=3000)], axis=1)
    outage[::2, 0] = -1
    screen = screen_around(net, Voltages(base.va, base.vm))
    counts = set()
    for opened in (outage[:1, :0], outage[1:2], outage):
        closed = (opened[:, :, None] != np.arange(net.n_branch)).all(axis=1)
        expected = (wide & closed).any(axis=1)
        found = find_strained(screen, va, np.ones_like(va), opened, threads)
        assert 500 < expected.sum() < 2500
        assert found.tolist() == expected.tolist()
        counts.add(expected.sum())
    assert len(counts) > 1
