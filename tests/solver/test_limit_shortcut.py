"""Switching at reactive limits inside a tile, against rounds that are each solved in full."""

from dataclasses import replace
from itertools import product

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable import physics
from sable.backends.cpu import backend, tiling
from sable.backends.cpu.lanes import split
from sable.backends.cpu.tiles import Tile
from sable.solving import solve as driver
from sable.solving.controls.ranges import lacks_support, ranges_of
from sable.solving.controls.shortcut import _has_shortcut
from tests.grids import bridges, scenarios
from tests.solver.regulated import with_compensator
from tests.solver.test_capability import SHARED, curved_net

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning")
RULES = [True, "reversible"]
NET = sable.load("case118")


def in_rounds(net, **options):
    solver = sable.Solver(net, **options)
    solver._model._derived[_has_shortcut] = False
    return solver


@pytest.fixture
def handed_over(monkeypatch):
    """The size of each batch with limits that was solved in rounds."""
    sizes, solve = [], driver.solve_in_rounds

    def counted(model, setup, *others):
        if model.options.q_limits:
            sizes.append(setup.size)
        return solve(model, setup, *others)

    monkeypatch.setattr(driver, "solve_in_rounds", counted)
    return sizes


def assert_same_state(found, wanted):
    for field in ("status", "q_limited"):
        assert_array_equal(getattr(found, field), getattr(wanted, field))
    for field in ("va", "vm", "pg", "qg"):
        assert_allclose(getattr(found, field), getattr(wanted, field), rtol=0, atol=2e-7)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("variant", ["plain", "flat", "slack", "outages", "zip", "earlier"])
def test_it_limits_the_same_buses_in_fewer_steps(rule, variant, handed_over):
    options = {"q_limits": rule, "distributed_slack": "pmax" if variant == "slack" else None}
    given = scenarios(NET, 100) | {"pg": NET.pg}
    given |= {
        "flat": {"start": "flat"},
        "outages": {"outage": np.flatnonzero(~bridges(NET))[-100:], "gen_outage": [[3]]},
        "zip": {"zip_load": 0.2 * given["pd"][..., None, None] * np.ones((2, 2))},
        "earlier": {"start": sable.Solver(NET).solve(**given)},
    }.get(variant, {})
    found = sable.Solver(NET, **options).solve(**given)
    assert sum(handed_over) <= 2 * (variant == "outages")
    wanted = in_rounds(NET, **options).solve(**given)
    assert_same_state(found, wanted)
    assert len(np.unique(found.q_limited, axis=0)) > 50
    assert found.iterations.sum() < wanted.iterations.sum()


def test_it_notices_an_island_in_which_no_plant_holds_a_voltage():
    net = sable.load("case14")
    net = replace(net, rules=net.rules._replace(limits_slack_q=True))
    model = sable.Solver(net, q_limits="reversible")._model
    ranges = ranges_of(model, model.topologies.intact)
    side = np.array([[0, 1, 1, 1, 1], [1, 1, -1, 1, 1], [1, 1, 1, 0, 1]])
    assert lacks_support(ranges, side).tolist() == [False, True, False]
    two_islands = ranges._replace(island=np.array([[0, 0, 0, 5, 5]]), references=[0, 5])
    assert lacks_support(two_islands, side).all()


@pytest.mark.parametrize("kind", ["curves", "SVC"])
def test_it_guesses_the_limited_plants_where_limits_follow_the_solution(kind, handed_over):
    net = curved_net(remote=True) if kind == "curves" else with_compensator(kind, remote=False)
    rng = np.random.default_rng(0)
    pd, qd = (np.outer(rng.uniform(0.3, 1.6, 300), load) for load in (net.pd, net.qd))
    found = sable.Solver(net, **SHARED).solve(pd, qd)
    assert not handed_over
    assert len(np.unique(found.q_limited, axis=0)) > 3
    assert_same_state(found, in_rounds(net, **SHARED).solve(pd, qd))


@pytest.fixture
def with_own_factors(monkeypatch):
    """The rows that were given to tiles without shared factors."""
    rows, original = [], backend.call_directly

    def spy(function, variant, *arguments):
        if function is backend.solve_tiles and not arguments[2].rectangular.rows:
            rows.extend(arguments[-1])
        original(function, variant, *arguments)

    monkeypatch.setattr(backend, "call_directly", spy)
    return rows


@pytest.mark.parametrize("slack", [None, "pmax"])
@pytest.mark.parametrize("variant", ["loads", "generators", "spurs"])
def test_the_limited_base_cases_factors_serve_other_plants(variant, slack, with_own_factors):
    options = {"q_limits": "reversible", "distributed_slack": slack}
    solver, small = sable.Solver(NET, **options), np.flatnonzero(NET.pg < 1)
    given = {
        "loads": scenarios(NET, 100),
        "generators": {"gen_outage": small},
        "spurs": {"outage": np.flatnonzero(bridges(NET))[2:], "solve_islanded": True},
    }[variant]
    base = solver.solve()
    with_own_factors.clear()
    found = solver.solve(**given)
    assert len(with_own_factors) <= len(found) // 7
    assert found.iterations.mean() < 7
    differs = (abs(found.q_limited) != abs(base.q_limited)) | ~found.energised
    assert differs.any(axis=1).mean() > 0.2
    assert_same_state(found, in_rounds(NET, **options).solve(**given))


def with_plants_at_their_limits(twins):
    """Every plant is within a hair of a limit, mostly the lower one, on either side of it.

    Those with `twins` have a second plant behind very little impedance.
    """
    base, net = sable.Solver(NET).solve(), NET
    if twins:
        gens = np.flatnonzero(NET.buses.kind[NET.gens.bus] == 2)[::3]
        near, new = NET.bus_ids[NET.gens.bus[gens]], 1000 + np.arange(len(gens))
        net = NET.added(
            buses={"id": new, "base_kv": 138},
            branches={"from_bus": near, "to_bus": new, "r": 0, "x": 1e-3},
            gens={"bus": new, "pg": 0, "vg": NET.vg[gens]},
        )
        base = sable.Solver(net).solve()
    limit = base.qg[0] + np.random.default_rng(0).uniform(-2e-3, 2e-3, net.n_gen)
    least = limit - 2 * (np.arange(net.n_gen) % 3 == 1)
    return net.edited(gens={"qg_min": least, "qg_max": least + 2})


@pytest.mark.parametrize("twins", [False, True])
def test_each_step_foresees_the_many_plants_that_switch(twins, with_own_factors, handed_over):
    net = with_plants_at_their_limits(twins)
    solver, loads = sable.Solver(net, q_limits="reversible"), sable.sample_loads(net, 64, seed=0)
    base = solver.solve()
    with_own_factors.clear()
    found = solver.solve(*loads)
    assert len(with_own_factors) <= 4 * twins
    assert not handed_over
    assert (found.q_limited != base.q_limited).sum(axis=1).mean() > 15
    unlimited = sable.Solver(net).solve(*loads)
    assert found.iterations.mean() < unlimited.iterations.mean() + (1.5 if twins else 0.3)
    assert_same_state(found, in_rounds(net, q_limits="reversible").solve(*loads))


def test_a_grid_with_too_many_plants_for_a_table_factorises_instead(monkeypatch, with_own_factors):
    monkeypatch.setattr(backend, "_MOST_TABULATED", 0)
    given = scenarios(NET, 40) | {"gen_outage": np.arange(40) % 4 - 1}
    found = sable.Solver(NET, q_limits="reversible").solve(**given)
    assert with_own_factors
    assert_same_state(found, in_rounds(NET, q_limits="reversible").solve(**given))


def test_the_narrower_tiles_of_a_large_grid_change_no_bit(handed_over, monkeypatch):
    monkeypatch.setattr(tiling, "tile_width", lambda: 16)
    solver, given = sable.Solver(NET, q_limits=True), scenarios(NET, 100)
    wide = solver.solve(**given)
    monkeypatch.setattr(tiling, "_MOST_FILL_FOR_WIDE", 0)
    narrow = solver.solve(**given)
    shapes = [shape for shape, _ in solver._model.backend._idle if shape.switching]
    assert {shape.width for shape in shapes} == {8, 16}
    assert not handed_over
    for field in ("va", "vm", "qg", "q_limited"):
        assert_array_equal(getattr(narrow, field), getattr(wide, field))


def test_a_plant_a_hair_from_its_limit_is_judged_as_after_a_full_solve(handed_over):
    """Its own reactive load moves it from 1e-3 within its limit to 1e-3 beyond it."""
    pd, qd = (each[0] for each in sable.sample_loads(NET, 1, spread=0.3))
    spare = NET.gens.qg_min - sable.Solver(NET, tol=1e-11).solve(pd, qd).qg[0]
    offsets = np.outer([-1, 1], np.geomspace(1e-7, 1e-3, 5)).ravel()
    gens = np.flatnonzero(NET.buses.kind[NET.gens.bus] == 2).repeat(len(offsets))
    qd = np.tile(qd, (len(gens), 1))
    qd[np.arange(len(gens)), NET.gens.bus[gens]] += spare[gens] + np.resize(offsets, len(gens))
    found = sable.Solver(NET, q_limits=True).solve(pd, qd)
    assert not handed_over
    assert_same_state(found, in_rounds(NET, q_limits=True).solve(pd, qd))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("slack", [None, "pmax"])
def test_neither_neighbours_nor_threads_change_a_bit(rule, slack):
    rng, given = np.random.default_rng(0), scenarios(NET, 200)
    given["pd"] *= 1 + 0.5 * rng.uniform(-1, 1, (200, 1)) ** 3
    given["qd"][5, 0], order = np.nan, rng.permutation(200)
    straight, shuffled = (
        sable.Solver(NET, threads=threads, q_limits=rule, distributed_slack=slack).solve(
            **{name: values[rows] for name, values in given.items()}
        )
        for threads, rows in ((1, slice(None)), (3, order))
    )
    assert np.ptp(straight.iterations[straight.converged]) >= 4
    for field in ("va", "vm", "pg", "qg", "q_limited", "iterations", "mismatch", "status"):
        assert_array_equal(getattr(shuffled, field), getattr(straight, field)[order])


@pytest.mark.parametrize("rule", RULES)
def test_only_failed_refused_and_strained_scenarios_are_handed_over(rule, handed_over):
    given = scenarios(NET, 6) | {"outage": [-1, np.flatnonzero(bridges(NET))[0], -1, -1, -1, -1]}
    given["pd"][2] *= 9
    given["vg"][3, 0] = -1
    given["qd"][4, NET.bus_index(117)] = 1.2
    assert sable.Solver(NET).solve(**given).vm[4].min() < 0.85
    found = sable.Solver(NET, q_limits=rule).solve(**given)
    # Only the rounds from an unlimited start cannot do with the strained scenario.
    assert handed_over == [4 if rule is True else 3]
    assert found.converged.tolist() == [True, False, False, False, True, True]
    assert_same_state(found, in_rounds(NET, q_limits=rule).solve(**given))


def test_a_scenario_whose_mismatch_rises_at_its_limits_is_handed_over(handed_over):
    """Newton's method wanders here, and would end on a solution that the rounds do not find."""
    net, row, level = sable.load("case39"), 4496, 1.325941318
    pd, qd = (each[row] for each in sable.sample_loads(net, 6000, spread=0.3, seed=7))
    sable.Solver(net, q_limits=True).solve(level * pd, level * qd, level * net.pg)
    assert handed_over == [1]


def side_by_hand(side, q, low, high, above_set_point, margin, voltage_margin):
    if side == 0:
        return 1 if q > high + margin else -1 if q < low - margin else 0
    if side * above_set_point <= voltage_margin:
        return side
    return -side if low == high else 0


def every_kind_of_plant():
    """The arguments of `wanted_side`, each as an array, and the answers."""
    powers, rises = [-2, -1.05, 0, 1.05, 2, np.nan], [-0.1, -0.001, 0, 0.001, 0.1]
    ranges = [-np.inf, -1, 0], [0, 1, np.inf]
    plants = list(product([-1, 0, 1], powers, *ranges, rises, [0.1, np.inf], [0.01, np.inf]))
    return np.array(plants).T.copy(), [side_by_hand(*plant) for plant in plants]


@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_the_switching_rule_on_arrays(library):
    xp = pytest.importorskip(library)
    given, expected = every_kind_of_plant()
    found = physics.wanted_side(xp.asarray(given[0], dtype=xp.int8), *map(xp.asarray, given[1:]))
    assert found.dtype == xp.int8
    assert found.tolist() == expected


def test_the_switching_rule_on_lanes():
    @numba.njit
    def apply(plants, out):
        for i in range(out.rows):
            side, q, low, high, above, margin, voltage_margin = split(plants[i])
            out[i] = physics.wanted_side(side, q, low, high, above, margin, voltage_margin)

    given, expected = every_kind_of_plant()
    plants, out = (Tile(float, len(expected) // 4, parts, 4) for parts in (7, 1))
    plants.values[:] = given.reshape(7, -1, 4).swapaxes(0, 1)
    apply(plants, out)
    assert out.values.ravel().tolist() == expected
