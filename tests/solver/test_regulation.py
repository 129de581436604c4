"""Remote and shared voltage regulation, SVCs and STATCOMs, against a dense solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable import Status
from sable.solving import solve as driver
from sable.solving.controls import regulation, shortcut
from tests.grids import solve_quietly
from tests.solver.regulated import regulated_net, solve_dense, with_compensator

pytestmark = pytest.mark.filterwarnings("ignore::sable.CaseWarning")

FIELDS = ("va", "vm", "pg", "qg", "qf")


def assert_solves(result, row, net):
    """Also that whoever is at a limit is right to be there. Returns the dense solution."""
    gens, side = net.gens, result.q_limited[row]
    wanted = solve_dense(net, side)
    for name in ("va", "vm"):
        assert_allclose(getattr(result, name)[row], getattr(wanted, name), atol=2e-8)
    plants = [np.bincount(gens.bus, q) for q in (result.qg[row], wanted.qg)]
    assert_allclose(*plants, atol=1e-6)
    return wanted


def assert_consistent(result, row, net, wanted):
    gens, side = net.gens, result.q_limited[row]

    def total(values):
        return np.bincount(gens.bus, values * gens.on)[gens.bus]

    q, at = total(wanted.qg), side[gens.bus]
    assert ((q < total(gens.qg_max) + 1e-6) & (q > total(gens.qg_min) - 1e-6)).all()
    wrong = np.where(wanted.shared, q - total(wanted.wanted), wanted.vm[wanted.held] - gens.vg)
    assert (at * wrong < 1e-7).all()


def by_easing(monkeypatch, net, options, **given):
    """A solve in which every power flow takes the way of one that Newton's method has failed at."""
    with monkeypatch.context() as patch:
        patch.setattr(shortcut, "_has_shortcut", lambda model: False)
        patch.setattr(regulation, "is_regulated", lambda *given: given[2].status < 0)
        patch.setattr(regulation._Easing, "solve", regulation._Easing._ease)
        return sable.Solver(net, **options).solve(**given)


def test_plants_share_the_buses_that_they_hold(device):
    net, factors = regulated_net(), np.array([[0.6], [1.5]])
    vg = net.vg + np.array([[0.0], [0.01]])
    result = sable.Solver(net, device).solve(factors * net.pd, factors * net.qd, vg=vg)
    assert not result.fallback.any()
    for row, factor in enumerate(factors):
        assert_solves(result, row, net.edited(pd=factor * net.pd, qd=factor * net.qd, vg=vg[row]))
    assert_allclose(result.qg[:, 3] / result.qg[:, 4], 35 / 15, rtol=1e-6)


@pytest.mark.parametrize("start", ["flat", "case", "dc"])
def test_every_start_leads_there(start):
    assert_solves(sable.Solver(regulated_net()).solve(start=start), 0, regulated_net())


@pytest.mark.parametrize("slack", [None, "pmax"])
@pytest.mark.parametrize("rule", [False, True, "reversible"])
def test_newtons_method_needs_no_easing_and_gives_its_answers(rule, slack, monkeypatch):
    net, options = regulated_net(), {"q_limits": rule, "distributed_slack": slack}
    rng = np.random.default_rng(0)
    given = {
        "qd": np.outer(rng.uniform(0.3, 1.8, 40), net.qd),
        "vg": net.vg + rng.uniform(-0.01, 0.01, (40, net.n_bus))[:, net.gens.held_bus],
        "outage": rng.integers(-1, 7, 40),
        "gen_outage": rng.choice([-1, -1, 4, 6], 40),
    }
    wanted = by_easing(monkeypatch, net, options, **given)
    monkeypatch.setattr(regulation, "_Easing", None)
    if rule == "reversible":
        monkeypatch.setattr(driver, "solve_in_rounds", None)
    result = sable.Solver(net, **options).solve(**given)
    assert result.converged.all()
    assert result.q_limited.any() == bool(rule)
    assert_array_equal(result.q_limited, wanted.q_limited)
    for name in FIELDS:
        assert_allclose(getattr(result, name), getattr(wanted, name), atol=1e-7)


@pytest.mark.parametrize("rule", [False, "reversible"])
def test_neither_neighbours_nor_the_order_of_a_series_change_an_answer(rule, monkeypatch):
    net, rng = regulated_net(), np.random.default_rng(0)
    qd, order = np.outer(rng.uniform(0.1, 2.6, 100), net.qd), rng.permutation(100)
    solver = sable.Solver(net.edited(qd=1.9 * net.qd), q_limits=rule)
    straight = solver.solve(qd=qd)
    assert straight.converged.all()
    assert_array_equal(solver.solve(qd=qd[order]).vm, straight.vm[order])
    assert_allclose(solver.solve(qd=qd, chronological=True).vm, straight.vm, atol=1e-7)
    wanted = by_easing(monkeypatch, net, {"q_limits": rule}, qd=qd)
    assert_allclose(straight.vm, wanted.vm, atol=1e-7)


def test_outages_are_like_the_grid_built_without():
    net = regulated_net()
    solver, lines, gens = sable.Solver(net), np.arange(7), np.arange(1, net.n_gen)
    without_lines, without_gens = solver.solve(outage=lines), solver.solve(gen_outage=gens)
    for row in range(7):
        assert_solves(without_lines, row, net.edited(closed=np.arange(net.n_branch) != lines[row]))
        assert_solves(without_gens, row, regulated_net(on=np.arange(net.n_gen) != gens[row]))


def test_a_plant_cut_off_from_the_bus_that_it_holds_holds_its_own():
    net = regulated_net()
    result = sable.Solver(net).solve(outage=[[1, 2, 7, 8], [7, -1, -1, -1]], solve_islanded=True)
    assert_allclose(result.vm[0, 8], 1.025, atol=1e-8)
    assert_allclose(result.vm[1, 2], 1.025, atol=1e-8)
    assert_allclose(result.qg[1, 3] / result.qg[1, 4], 35 / 15, rtol=1e-6)
    rise = result.jvp({"vg": np.ones(net.n_gen)}, ["vm"])["vm"]
    assert_allclose([rise[0, 8], rise[1, 2]], 1)


@pytest.mark.parametrize("rule", [True, "reversible"])
def test_plants_leave_their_group_at_their_limits(device, rule):
    net, factors = regulated_net(), [0.1, 1.3, 1.9, 2.6] if device == "cpu" else [1.9]
    result = sable.Solver(net, device, q_limits=rule).solve(qd=np.outer(factors, net.qd))
    if device == "cpu":  # none, some and all of bus 2's plants
        assert set(np.count_nonzero(result.q_limited[:, 6:9], axis=1)) > {0, 3}
    for row, factor in enumerate(factors):
        loaded = net.edited(qd=factor * net.qd)
        wanted = assert_solves(result, row, loaded)
        if rule == "reversible":
            assert_consistent(result, row, loaded, wanted)


def test_a_limited_plant_rejoins_a_group_that_still_holds_its_bus():
    net, rng = regulated_net(), np.random.default_rng(0)
    vg = net.vg + rng.uniform(-0.04, 0.04, (200, net.n_bus))[:, net.gens.held_bus]
    once, result = (sable.Solver(net, q_limits=rule).solve(vg=vg) for rule in (True, "reversible"))
    sharing = (once.q_limited[:, 6:9] == 0).any(axis=1)
    rows = np.flatnonzero(sharing & (once.q_limited != result.q_limited)[:, 6:9].any(axis=1))
    assert len(rows)
    for row in rows[:4]:
        edited = net.edited(vg=vg[row])
        assert_consistent(result, row, edited, assert_solves(result, row, edited))


def meshed(distance):
    """case30, with plants that hold load buses this many branches away. Some share one."""
    net = sable.load("case30")
    buses = {1: [4, 24, 25, 24, 12], 2: [3, 17, 26, 14, 16]}[distance]
    held = np.r_[-1, net.bus_index(buses)]
    vm = sable.Solver(net).solve().vm[0]
    return net.edited(vg=np.where(held >= 0, vm[held], net.vg), gens={"regulated_bus": held})


@pytest.mark.parametrize("distance", [1, 2])
def test_in_a_mesh_a_step_is_newtons_own(distance, monkeypatch):
    """Row 2 is the branch by which the plant at bus 2 reaches its bus."""
    monkeypatch.setattr(regulation, "_Easing", None)
    net, outages = meshed(distance), [-1, 2]
    solver, qd = sable.Solver(net), 1.1 * net.qd
    result = solver.solve(qd=np.tile(qd, (2, 1)), x=np.outer([1, 1], net.x), outage=outages)
    assert result.iterations.max() <= 6
    for row, lost in enumerate(outages):
        assert_solves(result, row, net.edited(qd=qd, closed=np.arange(net.n_branch) != lost))


def shielded(**gens):
    """Bus 10's plant is to raise bus 8, which hangs behind bus 3, whose voltage another holds."""
    net = regulated_net()
    bus, held, vg = (column.copy() for column in (net.gens.bus, net.gens.regulated_bus, net.vg))
    bus[4], held[4], held[7], vg[7] = 3, -1, 8, 1.05
    kind = np.where(np.arange(11) == 3, 2, net.buses.kind)
    return net.edited(
        buses={"kind": kind}, gens={"bus": bus, "regulated_bus": held, "vg": vg} | gens
    )


def test_a_plant_with_a_set_point_out_of_reach_ends_at_its_limit_or_is_named():
    with pytest.warns(sable.CaseWarning, match="plant at bus 11 .* held at its limit"):
        unasked = sable.Solver(shielded()).solve()
    assert np.flatnonzero(unasked.q_limited).tolist() == [10]
    limited = [sable.Solver(shielded(), q_limits=rule).solve() for rule in (True, "reversible")]
    for result in (unasked, *limited):
        assert result.q_limited[0, 10] == 1
        assert_solves(result, 0, shielded())
    with pytest.warns(sable.ConvergenceWarning, match="bus 11 cannot bring bus 9 to .*1.05"):
        assert sable.Solver(shielded(qg_max=np.full(8, np.inf))).solve().status == Status.UNSETTLED


@pytest.mark.parametrize("rule", [False, True, "reversible"])
def test_rounding_does_not_decide_where_such_a_plant_ends(rule):
    net = shielded()
    pd, qd = sable.sample_loads(net, 200, spread=0.01, seed=0)
    result = solve_quietly(sable.Solver(net, q_limits=rule), pd=pd, qd=qd)
    assert result.converged.all()
    assert (result.q_limited[:, 10] == 1).all()


def test_set_points_that_no_power_flow_meets_together_end_with_plants_at_their_limits():
    """Bus 10's plant is to hold bus 4, but reaches it only through bus 5, which another holds."""
    net = regulated_net(regulated_bus=[-1, 2, 2, 2, 2, 3, -1, 5], qg_min=[-2] + [-0.2] * 7)
    rng = np.random.default_rng(0)
    vg = 1.02 + rng.uniform(-0.04, 0.04, (12, net.n_bus))[:, net.gens.held_bus]
    result = sable.Solver(net, q_limits="reversible").solve(vg=vg)
    assert result.converged.all()
    for row in range(12):
        edited = net.edited(vg=vg[row])
        assert_consistent(result, row, edited, assert_solves(result, row, edited))


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("kind", ["SVC", "STATCOM"])
@pytest.mark.parametrize("rule", [False, True])
def test_a_compensator_holds_its_voltage_within_its_limits(kind, remote, rule):
    net = with_compensator(kind, remote)
    qd = net.qd + np.outer([-0.9, -0.15, 0.6], np.arange(net.n_bus) == 5)
    result = sable.Solver(net, q_limits=rule).solve(qd=qd)
    assert result.q_limited[:, 10].tolist() == [-1, 0, 1]
    assert rule or np.count_nonzero(result.q_limited) == 2
    for row in range(3):
        assert_solves(result, row, net.edited(qd=qd[row]))


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
def test_a_scenario_does_not_depend_on_its_neighbours():
    net = with_compensator("SVC", True)
    solver = sable.Solver(net, q_limits="reversible")
    calm, wild = (
        solver.solve(qd=np.outer([1.9, *others], net.qd)) for others in ([1, 1], [np.nan, 40])
    )
    assert wild.converged.tolist() == [True, False, False]
    assert_array_equal(calm.vm[0], wild.vm[0])


@pytest.mark.parametrize("options", [{}, {"q_limits": "reversible", "distributed_slack": "pmax"}])
def test_derivatives_match_finite_differences(options):
    net, rng = with_compensator("SVC", True), np.random.default_rng(0)
    solver = sable.Solver(net, tol=1e-12, **options)
    given = {"pd": net.pd, "qd": np.outer([0.5, 1.5, 2.2, 1], net.qd), "pg": net.pg, "vg": net.vg}
    outages = {"gen_outage": [-1, 4, -1, 6], "outage": [-1, -1, 6, 2]}
    result = solver.solve(**given, **outages)
    assert result.converged.all()
    assert result.q_limited[:, 10].any()
    weights = {name: rng.normal(size=getattr(result, name).shape) for name in FIELDS}
    pulled = result.vjp(weights, list(given))
    for name, values in given.items():
        change = rng.normal(size=(4, values.shape[-1]))
        up, down = (
            solver.solve(**given | {name: values + h * change}, **outages) for h in (1e-6, -1e-6)
        )
        pushed = result.jvp({name: change}, FIELDS)
        for field in FIELDS:
            slope = (getattr(up, field) - getattr(down, field)) / 2e-6
            assert_allclose(pushed[field], slope, atol=1e-5, rtol=1e-5)
        total = sum((weights[field] * pushed[field]).sum(axis=1) for field in FIELDS)
        assert_allclose((pulled[name] * change).sum(axis=1), total, rtol=1e-7)


def test_a_share_that_makes_no_sense_is_refused():
    with pytest.raises(sable.CaseError, match=r"generator 2 \(at bus 7\).*share"):
        sable.Solver(regulated_net(q_share=-np.ones(8)))


def test_differing_set_points_for_one_bus_are_warned_of():
    vg = regulated_net().vg + 0.01 * (np.arange(8) == 4)
    with pytest.warns(sable.CaseWarning, match="that hold bus 3 differ in Vg"):
        net = regulated_net(vg=vg)
    assert_allclose(sable.Solver(net).solve().vm[0, 2], 1.035, atol=1e-8)


def test_a_load_that_the_plants_first_voltages_cannot_carry_is_reached_by_a_walk(monkeypatch):
    net = regulated_net()
    pd = net.pd + np.outer([10, 15], np.arange(net.n_bus) == 5)
    result = by_easing(monkeypatch, net, {}, pd=pd)
    assert_allclose(sable.Solver(net).solve(pd=pd).vm, result.vm, atol=1e-7)
    assert result.fallback.tolist() == [0, 3]
    assert_allclose(result.vm[:, 5], 1.01, atol=1e-8)
