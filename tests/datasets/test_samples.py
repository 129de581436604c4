"""What is drawn, and that its stored answer is right."""

from collections import Counter

import numpy as np
import pytest

import sable
from sable import datasets
from tests import controlled, oracle
from tests.datasets.helpers import CASES, EVERYTHING, assert_same, case_of
from tests.grids import random_case

pytestmark = pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")


@pytest.mark.parametrize("seed", range(3))
def test_each_sample_holds_the_power_flow_of_its_own_grid(seed):
    case = random_case(seed, n_bus=10, n_loops=6)
    batch = datasets.write(sable.load(case), "data", 12, chunk_size=5, **EVERYTHING)[:]
    assert batch.solved.all()
    for row in range(12):
        right = oracle.solve(case_of(case, batch, row))
        found = {name: values[row] for name, values in batch.outputs.items()}
        voltage = found["vm"] * np.exp(1j * found["va"])
        np.testing.assert_allclose(voltage, right.vm * np.exp(1j * right.va), atol=1e-7)
        np.testing.assert_allclose(found["pf"] + 1j * found["qf"], right.sf, atol=1e-7)
        np.testing.assert_allclose(found["pt"] + 1j * found["qt"], right.st, atol=1e-7)
        total = (found["pg"] + 1j * found["qg"]).sum()
        np.testing.assert_allclose(total, right.generation.sum(), atol=1e-7)


@pytest.mark.parametrize("more", [{}, {"near_nose": (0.01, 0.1)}])
def test_sample_k_depends_only_on_the_seed_and_k(net, more):
    recipe = EVERYTHING | more
    long = datasets.write(net, "long", 70, seed=5, threads=2, chunk_size=16, **recipe)
    short = datasets.write(net, "short", 9, seed=5, threads=1, chunk_size=1, **recipe)
    assert_same(long[:9], short[:], atol=1e-6)
    other = datasets.write(net, "other", 70, seed=6, **recipe)[:].inputs
    assert len(np.unique(np.append(long[:].inputs["x"][:, 0], other["x"][:, 0]))) == 140


def test_varying_one_more_thing_leaves_the_others_as_they_were(net):
    plain = datasets.write(net, "plain", 20)[:].inputs
    more = datasets.write(net, "more", 20, impedance_spread=0.1, q_limits=True)[:].inputs
    np.testing.assert_equal(plain, {name: more[name] for name in ("pd", "qd", "pg", "vg")})


def test_loads_share_a_level_and_have_noise_of_their_own(net):
    given = datasets.write(net, "data", 3000, load_range=(0.8, 1.2), spread=0.1)[:].inputs
    loaded = net.pd != 0
    factors = given["pd"][:, loaded] / net.pd[loaded]
    assert 0.8 * 0.9 <= factors.min() < 0.74
    assert 1.29 < factors.max() <= 1.2 * 1.1
    level, noise = 0.2**2 / 3, 0.1**2 / 3  # the variances
    between_buses = np.corrcoef(factors.T)[np.triu_indices(loaded.sum(), 1)]
    np.testing.assert_allclose(between_buses, level / (level + noise * (1 + level)), atol=0.03)


def test_generation_follows_the_load_within_its_limits_and_replaces_a_lost_unit(net):
    recipe = {"outages": 1, "outage_of": "generators", "dispatch_spread": 0.3}
    given = datasets.write(net, "data", 200, load_range=(0.6, 0.9), **recipe)[:].inputs
    pg, lost = given["pg"], given["gen_outage"][:, 0]
    np.testing.assert_allclose(pg.sum(1) / given["pd"].sum(1), net.pg.sum() / net.pd.sum())
    assert (pg <= net.gens.pg_max).all()
    assert (lost >= 0).sum() > 50
    assert not pg[lost >= 0, lost[lost >= 0]].any()
    assert (pg / pg.sum(1, keepdims=True))[lost < 0].std(axis=0).max() > 0.02


def test_a_case_whose_dispatch_is_far_from_its_load_is_balanced():
    net = sable.load("case162_ieee_dtc")
    assert not sable.Solver(net).solve().converged[0]
    assert datasets.write(net, "data", 20).solved.all()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("case57_ieee", {}),
        ("case57_ieee", {"outages": 1, "distributed_slack": "pmax", "p_limits": False}),
        ("case118_ieee", {"outages": 2}),
        ("case24_ieee_rts", {"load_range": (0.4, 1.1)}),
    ],
)
def test_every_generator_stays_within_its_range_with_the_losses(name, options):
    net = sable.load(name)
    data = datasets.write(net, "data", 40, **options)
    batch = data[:]
    assert batch.solved.mean() > 0.8
    pg = sable.Solver(net, **data.options).solve(**batch.inputs).pg
    np.testing.assert_allclose(pg[batch.solved], batch.outputs["pg"][batch.solved], atol=1e-7)
    lost = batch.inputs.get("gen_outage", np.full((40, 1), -1))
    running = (lost[:, :, None] != np.arange(net.n_gen)).all(axis=1)
    beyond = (np.maximum(pg - net.gens.pg_max, net.gens.pg_min - pg) * running).max(axis=1)
    assert beyond[batch.solved].max() <= 1e-6
    assert_same(batch, datasets.write(net, "singly", 40, chunk_size=7, **options)[:], atol=1e-6)


def test_a_load_that_the_generators_cannot_carry_is_marked(net):
    recipe = {"load_range": (1, 2.5), "samples": 60}
    with pytest.warns(sable.ConvergenceWarning, match="OUT_OF_RANGE"):
        batch = datasets.write(net, "data", **recipe)[:]
    share = batch.inputs["pd"].sum(axis=1) / net.gens.pg_max.sum()
    assert batch.solved[share < 0.9].all()
    assert set(batch.status[share > 1]) == {"OUT_OF_RANGE"}
    assert datasets.write(net, "free", within_range=False, **recipe).solved.all()


def test_outages_are_distinct_and_even_and_cut_no_bus_off(net):
    data = datasets.write(net, "data", 1500, outages=(1, 4))
    assert "ISLANDED" not in data.status
    branches, gens = (data[:].inputs[name] for name in ("outage", "gen_outage"))
    elements = np.where(gens >= 0, net.n_branch + gens, branches)
    counts = (elements >= 0).sum(axis=1)
    assert [len(set(row) - {-1}) for row in elements] == counts.tolist()
    np.testing.assert_allclose(np.bincount(counts) / 1500, [0, 0.25, 0.25, 0.25, 0.25], atol=0.04)

    single = sable.Solver(net).solve(outage=np.arange(net.n_branch))
    can_go = np.append(single.status != sable.Status.ISLANDED, net.buses.kind[net.gens.bus] != 3)
    firsts = Counter(elements[:, 0].tolist())
    assert set(firsts) == set(np.flatnonzero(can_go))
    assert max(firsts.values()) < 2 * min(firsts.values())


def test_every_loop_can_be_opened_but_no_more(net):
    loops = net.n_branch - net.n_bus + 1
    data = datasets.write(net, "data", 30, outages=(loops, loops), outage_of="branches")
    assert (data[:].inputs["outage"] >= 0).all()
    assert "ISLANDED" not in data.status
    with pytest.raises(sable.InputError, match=f"can lose only {loops} branches"):
        datasets.write(net, "more", outages=loops + 1, outage_of="branches")


def test_impedances_and_set_points_fill_their_ranges(net):
    given = datasets.write(net, "data", 300, impedance_spread=0.2, voltage_spread=0.01)[:].inputs
    for name, spread in (("r", 0.2), ("x", 0.2), ("vg", 0.01)):
        case = getattr(net, name)
        change = (given[name][:, case != 0] / case[case != 0] - 1) / spread
        np.testing.assert_allclose([change.min(), change.max()], [-1, 1], atol=0.02)


def test_a_sample_without_a_solution_is_kept_and_holds_no_answer():
    net = sable.load(CASES / "overloaded.m")
    with pytest.warns(sable.ConvergenceWarning, match=r"\d+ of the 40 samples .* DIVERGED"):
        batch = datasets.write(net, "data", 40, load_range=(0.01, 1))[:]
    assert 0 < batch.solved.sum() < 40
    for values in batch.outputs.values():
        assert (np.isnan(values) == ~batch.solved[:, None]).all()
    assert np.isfinite(batch.inputs["pd"]).all()


def test_near_the_nose_a_little_more_load_has_no_solution():
    case = random_case(1, n_bus=10, n_loops=6)
    data = datasets.write(sable.load(case), "data", 6, near_nose=(0.01, 0.05), **EVERYTHING)
    batch, margins = data[:], data[:].outputs["margin"]
    assert ((margins >= 0.01) & (margins <= 0.05)).all()
    for row, margin in enumerate(margins):
        sample = case_of(case, batch, row)
        np.testing.assert_allclose(batch.outputs["vm"][row], oracle.solve(sample).vm, atol=1e-6)
        given = [batch.inputs[name][row] * (1 + margin) for name in ("pd", "qd", "pg")]
        oracle.solve(sample, *(0.999 * values for values in given))
        with pytest.raises(AssertionError, match="no solution"):
            oracle.solve(sample, *(1.001 * values for values in given))


def test_a_low_voltage_near_the_nose_counts_only_on_the_operating_branch():
    solver = sable.Solver(sable.load("case33bw"))
    batch = datasets.write(solver.net, "data", 4, near_nose=(0.001, 0.002))[:]
    with pytest.warns(sable.LowVoltageWarning):
        assert solver.solve(**batch.inputs).doubtful.all()
    assert batch.solved.all()
    nose = solver.margin(**batch.inputs).result.vm
    assert (batch.outputs["vm"].min(axis=1) > nose.min(axis=1)).all()
    v = batch.outputs["vm"] * np.exp(1j * batch.outputs["va"])
    drawn = -v * np.conj(v @ solver.net.ybus.toarray().T)
    np.testing.assert_allclose(drawn.real[:, 1:], batch.inputs["pd"][:, 1:], atol=1e-7)


@pytest.mark.parametrize("q_limits", [True, "reversible"])
def test_the_stored_margin_is_the_samples_own_under_reactive_limits(q_limits):
    net = sable.load("case118")
    data = datasets.write(net, "data", 8, outages=1, near_nose=(0.01, 0.05), q_limits=q_limits)
    margins = sable.Solver(net, **data.options).margin(**data[:].inputs).value
    np.testing.assert_allclose(data[:].outputs["margin"], margins, atol=1e-5)
    assert margins.max() < 0.1


def test_controls_store_where_they_settled():
    net = controlled.controlled(continuous=False)
    data = datasets.write(net, "data", 10, load_range=(0.3, 1.2), controls=True)
    assert data.options == {"controls": True}
    given, found = data[:].inputs, data[:].outputs
    assert len(np.unique(found["shift"][:, controlled.SHIFTER])) > 1
    held = sable.Solver(net).solve(**given, **{n: found[n] for n in ("tap", "shift", "bs")})
    again = sable.Solver(data.net, **data.options).solve(**given)
    np.testing.assert_allclose([held.vm, again.vm], [found["vm"]] * 2, atol=1e-7)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"samples": 0}, "samples"),
        ({"spread": 10}, "spread must be below 1"),
        ({"impedance_spread": float("nan")}, "impedance_spread"),
        ({"load_range": (1.1, 0.9)}, "lowest value first"),
        ({"near_nose": 0.05}, "near_nose must be a pair"),
        ({"outages": 1.5}, "outages"),
        ({"outage_of": "branches"}, "outage_of needs outages"),
        ({"cost_spread": 0.1}, "cost_spread needs optimum"),
        ({"optimum": True, "near_nose": (0.1, 0.2)}, "near_nose is for power flows"),
        ({"optimum": True, "q_limits": True}, "q_limits is for power flows"),
        ({"outage": 1}, "outage is not an option"),
        ({"out": "data.csv"}, "a data set is a folder"),
        ({"net": "demo"}, "sable.load"),
    ],
)
def test_a_bad_argument_is_named_and_nothing_is_written(net, given, words, tmp_path):
    with pytest.raises(sable.InputError, match=words):
        datasets.write(**{"net": net, "out": "data"} | given)
    assert not list(tmp_path.iterdir())
