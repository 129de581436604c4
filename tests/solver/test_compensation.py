"""Scenarios with branches out share the intact grid's factors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable.backends.cpu import backend
from sable.solver import model_of
from sable.solving.power_flow import batch_of, prepare
from sable.solving.solve import starting_voltages
from tests.grids import bridges

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning")

NET = sable.load("case118")
MESHED = np.flatnonzero(~bridges(NET))


def outages():
    """Neighbouring rows share a bus or are parallel. The last ten scenarios have three out."""
    rows = np.full((1 + 2 * len(MESHED) + 10, 3), -1)
    rows[1:-10, 0] = np.tile(MESHED, 2)
    rows[1 + len(MESHED) : -10, 2] = np.roll(MESHED, 1)
    rows[-10:] = MESHED[:150:5].reshape(3, 10).T
    return rows


@pytest.mark.parametrize("slack", [None, "pmax"])
def test_the_first_step_with_shared_factors_is_newtons(slack, monkeypatch):
    net = NET.edited(shift=np.where(np.arange(NET.n_branch) % 7, 0, 0.02))
    model, rows = model_of(sable.Solver(net, distributed_slack=slack, threads=1)), outages()
    pd, _ = sable.sample_loads(net, len(rows))
    setup = prepare(model, {"pd": pd, "outage": rows}, len(rows), solve_islanded=True)
    start, sharing, original = starting_voltages(model, setup, "auto"), [], backend.call_directly

    def spy(function, variant, *arguments):
        if function is backend.solve_tiles and arguments[2].rectangular.rows:
            sharing.extend(arguments[-1])
        original(function, variant, *arguments)

    monkeypatch.setattr(backend, "call_directly", spy)
    one_step = model.attempts.method._replace(max_iter=1)
    own, shared = (
        model.backend.solve(batch_of(model, setup, start, common), one_step)
        for common in (False, True)
    )
    whole = setup.topology.energised.all(axis=1)
    assert_array_equal(sharing, np.flatnonzero(whole[:-10]))
    assert np.median(abs(own.va - start.va).max(axis=1)) > 0.01
    assert_allclose(shared.va, own.va, rtol=0, atol=5e-5)
    assert_allclose(shared.vm, own.vm, rtol=0, atol=5e-5)


@pytest.mark.parametrize("start", ["auto", "flat"])
def test_an_outages_bits_do_not_depend_on_the_other_scenarios(start):
    solver, slack = sable.Solver(NET), np.flatnonzero(NET.buses.kind[NET.gens.bus] == 3)[0]
    alone = solver.solve(outage=MESHED, start=start)
    assert not alone.fallback.any()
    rows = np.vstack([outages(), [[np.flatnonzero(bridges(NET))[0], -1, -1]]])
    order = np.random.default_rng(0).permutation(len(rows))
    gen_outage = np.where(order == 0, slack, -1)
    among = solver.solve(outage=rows[order], gen_outage=gen_outage, start=start)
    places = np.argsort(order)[1 : 1 + len(MESHED)]
    for field in ("va", "vm", "qg", "iterations"):
        assert_array_equal(getattr(among, field)[places], getattr(alone, field))
