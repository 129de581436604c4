"""The slack's output and the generators beyond their limits, against whole batches."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis.strategies import booleans
from numpy.testing import assert_allclose

import sable
from sable import studies
from sable.grid.tables import GeneratorKind
from sable.studies.shared.generation import generator_outputs
from tests import grids
from tests.grids import solve_quietly


def test_outputs_count_only_where_a_generator_runs(net):
    net = net.edited(pg_min=0.5 * net.pg, pg_max=1.1 * net.pg + 0.1, qg_max=0.3 * net.gens.qg_max)
    pd, qd = sable.sample_loads(net, 24, 0.5)
    inputs = {"pd": pd, "qd": qd, "gen_outage": np.arange(24) % 6 - 1}
    inputs["pd"][7] = np.nan
    with pytest.warns(sable.ConvergenceWarning):
        found = studies.solve(net, inputs, chunk_size=5, distributed_slack=None).generators
    with pytest.warns(sable.ConvergenceWarning):
        r = sable.Solver(net, distributed_slack=None).solve(**inputs)[np.arange(24) != 7]
    assert r.converged.all()
    for name in "pq":
        values = np.where(r.gen_on, getattr(r, f"{name}g"), np.nan)
        expected = [each(values, axis=0) for each in (np.nanmin, np.nanmean, np.nanmax)]
        assert_allclose(getattr(found, f"{name}g"), expected, atol=1e-7)
        low, high = (getattr(net.gens, f"{name}g_{end}") for end in ("min", "max"))
        beyond = (values < low - 1e-6) | (values > high + 1e-6)
        assert 0 < beyond.sum() < beyond.size / 2
        assert_allclose(getattr(found, f"{name}_violation_chance"), beyond.mean(axis=0))
        assert getattr(found, f"with_{name}_violation") == beyond.any(axis=1).sum()
    first, *heirs = found.slack
    assert (first, len(heirs)) == (0, 1)
    slack = np.where(r.gen_on[:, first], r.pg[:, first], r.pg[:, heirs].sum(axis=1))
    assert_allclose(found.slack_pg, [slack.min(), slack.mean(), slack.max()], atol=1e-7)


def test_a_slack_beyond_its_limit_is_named(net):
    summary = studies.solve(net.edited(pg_max=np.r_[0.5, net.gens.pg_max[1:]]))
    mw = 100 * sable.Solver(net).solve().pg[0, 0]
    assert re.search(rf"slack +{mw:.1f} MW \(above its limit of 50.0\)", str(summary))
    assert re.search(rf"P limits\n.*\n  generator 1 .* yes +{mw:.1f} ", str(summary))
    found = summary.to_dict()
    assert found["slack"]["pg_mw"]["max"] == pytest.approx(mw)
    assert found["generators"]["p_violation_chance"] == [1, 0, 0, 0, 0]
    assert "none beyond a P limit" in str(studies.solve(net))


def test_a_generator_held_at_its_limit_is_within_it(net):
    net = net.edited(qg_max=np.r_[np.inf, 0.1 * net.gens.qg_max[1:]])
    assert studies.solve(net, studies.Samples(9)).generators.with_q_violation == 9
    assert studies.solve(net, studies.Samples(9), q_limits=True).generators.with_q_violation == 0


def test_the_limits_of_a_compensator_vary_with_its_voltage(net):
    r = sable.Solver(net).solve()
    row = int(np.argmax(r.qg[0, 1:] * (net.vg[1:] > 1.01))) + 1
    qg, chosen = r.qg[0, row], np.arange(net.n_gen) == row
    net = net.edited(qg_max=np.where(chosen, qg / net.vg[row] ** 1.5, np.inf))
    for kind, beyond in (
        (GeneratorKind.GENERATOR, 1),
        (GeneratorKind.SVC, 0),
        (GeneratorKind.STATCOM, 0),
    ):
        grid = net.edited(gens={"kind": chosen * kind})
        found, output = studies.solve(grid).generators, sable.Solver(grid).solve().qg[0, row]
        assert output > grid.gens.qg_max[row] + 1e-4
        assert (found.q_violation_chance[row], found.qg.max[row]) == (beyond, pytest.approx(output))


@given(grids.cases(), booleans(), booleans())
def test_the_quick_outputs_are_those_of_a_result(case, q_limits, shared_slack):
    net = sable.load(case)
    inputs = {name: each for name, each in grids.scenarios(net, 9).items() if name != "qg"}
    inputs["pd"][4] = np.nan
    solver = sable.Solver(
        net, q_limits=q_limits, distributed_slack="pmax" if shared_slack else None
    )
    result = solve_quietly(solver, **inputs)
    assert_allclose(generator_outputs(result), [result.pg, result.qg], atol=1e-12)
