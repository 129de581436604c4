"""Volt/var and volt/watt curves, and the apparent-power limit."""

import pickle

import numpy as np
import pytest

import sable
from sable.solving.controls import inverters
from sable.solving.fallbacks import FROM_ANOTHER_START
from tests.inverters import (
    GENS,
    VAR_Q,
    VAR_VM,
    WATT_SHARE,
    WATT_VM,
    assert_obeys,
    feeder_case,
    sunny,
    with_curves,
)

pytestmark = pytest.mark.filterwarnings("error::sable.SableWarning")

CURVES = {
    "volt_var_vm": ("volt_var", "vm"),
    "volt_var_q": ("volt_var", "q"),
    "volt_watt_vm": ("volt_watt", "vm"),
    "volt_watt_share": ("volt_watt", "share"),
}


@pytest.fixture(scope="module")
def feeder():
    return sable.load(feeder_case())


def tied():
    net, is_tie = sable.load(feeder_case()), np.arange(6) == 4
    return net.edited(r=net.r * ~is_tie, x=net.x * ~is_tie, tie_x=np.where(is_tie, 0, np.nan))


def solver_of(net, device="cpu", **options):
    return sable.Solver(net, device, controls=True, tol=1e-11, **options)


def test_both_curves_and_the_limit(feeder, device):
    net = with_curves(feeder, s_max=0.04)
    given = sunny(net, 4)
    result = solver_of(net, device).solve(**given)
    assert_obeys(net, result, given)
    assert not result.fallback.any()
    assert np.isclose(np.hypot(result.pg, result.qg)[:, GENS].max(), 0.04)
    assert result.curtailed.max() > 0.01
    assert not result.curtailed[0].any()


@pytest.mark.parametrize("priority", ["q", "p"])
@pytest.mark.parametrize("width", [1e-2, 1e-4])
def test_steep_curves_settle(feeder, width, priority):
    net = with_curves(feeder, width, s_max=[0.03, 0.015, 0.05], priority=priority)
    given = sunny(net, 200)
    result = solver_of(net).solve(**given)
    assert_obeys(net, result, given)
    assert (result.fallback < FROM_ANOTHER_START).all()
    vm = result.vm[:, net.gens.bus[GENS]]
    on_a_slope = [(vm > knee) & (vm < knee + width) for knee in (1.02, 1.03)]
    assert np.any(on_a_slope, axis=(0, 2)).sum() > 10


def test_what_does_not_settle_is_no_answer(feeder, monkeypatch):
    monkeypatch.setattr(inverters.InverterCurves, "most_repeats", 1)
    net = with_curves(feeder, 1e-4)
    with pytest.warns(sable.ConvergenceWarning, match="inverters"):
        result = solver_of(net).solve(**sunny(net, 20))
    assert set(result.status) == {sable.Status.CONVERGED, sable.Status.UNSETTLED}
    assert np.isnan(result.curtailed[~result.converged]).all()


def test_a_large_batch_is_settled_in_pieces(feeder, monkeypatch):
    net = with_curves(feeder)
    whole = solver_of(net).solve(**sunny(net, 23))
    monkeypatch.setattr(inverters, "_FEWEST_ROWS", 5)
    monkeypatch.setattr(inverters, "_NUMBERS_AT_ONCE", 1)
    for threads in (1, 3):
        pieces = solver_of(net, threads=threads).solve(**sunny(net, 23))
        np.testing.assert_allclose(pieces.vm, whole.vm, 0, 1e-10)


def test_a_share_of_the_rated_power(feeder):
    net = with_curves(feeder).with_volt_watt(GENS[2], [1, 1.03, 1.06], [1, 0.9, 0], rated=0.04)
    assert net.volt_watt.gen.tolist() == GENS[1:].tolist()
    given = sunny(net, 12)
    assert_obeys(net, solver_of(net).solve(**given), given)


def test_outages_ties_and_a_tap_changer():
    net = with_curves(tied(), s_max=0.05).with_tap_control(0, vm=(1.0, 1.02))
    given = sunny(net, 6) | {"solve_islanded": True}
    given |= {"outage": [-1, 4, 5, 3, 1, -1], "gen_outage": [3, -1, -1, -1, 1, -1]}
    result = solver_of(net).solve(**given)
    assert_obeys(net, result, given)
    assert len(set(result.tap[:, 0])) > 2
    assert not result.gen_on[3, GENS].all()
    given = sunny(net, 12)
    assert_obeys(net, solver_of(net).solve(**given, chronological=True), given)


def test_reactive_limits_bound_the_curve(feeder):
    net = feeder.edited(qg_min=np.where(np.arange(6) == 3, -0.005, feeder.gens.qg_min))
    limited = with_curves(net)
    clipped = limited.with_volt_var(3, [*VAR_VM[:3], 1.03], [0.02, 0, 0, -0.005])
    given = sunny(net, 8)
    result = solver_of(limited, q_limits=True).solve(**given)
    assert result.qg[:, 3].min() == -0.005
    assert_obeys(clipped, result, given)


def test_inverters_take_no_share_of_the_slack(feeder):
    net = with_curves(feeder, s_max=0.04)
    given = sunny(net, 5)
    result = solver_of(net, distributed_slack="pmax").solve(**given)
    assert_obeys(net, result, given)
    assert (result.pg[:, 5] != given["pg"][:, 5]).all()


def test_each_scenario_has_its_own_curves(feeder):
    net, shifts = with_curves(feeder), np.array([0, 0.01, -0.02])[:, None, None]
    given = {"pg": 1.5 * net.pg, "volt_var_q": 2 * VAR_Q}
    given |= {"volt_var_vm": net.volt_var.vm + shifts, "volt_watt_vm": WATT_VM - shifts}
    result = solver_of(net).solve(**given)
    for k, shift in enumerate(shifts.ravel()):
        own = feeder.with_volt_var(GENS[:3], VAR_VM + shift, 2 * VAR_Q)
        own = own.with_volt_watt(GENS[1:], WATT_VM - shift, WATT_SHARE)
        assert_obeys(own, result[k], {"pg": given["pg"]})


@pytest.mark.parametrize("variant", ["plain", "q first", "p first", "tied", "shared"])
def test_derivatives_match_differences(feeder, variant):
    limit = {"s_max": 0.035, "priority": variant[0]} if variant.endswith("first") else {}
    net = with_curves(tied() if variant == "tied" else feeder, **limit)
    options = {"distributed_slack": "pmax", "q_limits": True} if variant == "shared" else {}
    solver, rng = solver_of(net, **options), np.random.default_rng(1)
    given = sunny(net, 7) | {"qd": net.qd, "qg": net.gens.qg}
    given |= {name: getattr(getattr(net, table), c) for name, (table, c) in CURVES.items()}
    result = solver.solve(**given, gen_outage=[-1] * 6 + [2])
    fields = "vm", "pg", "qg", "pf", "curtailed"
    weights = {name: rng.normal(size=getattr(result, name).shape) for name in fields}
    gradients = result.vjp(weights, given)
    for name, values in given.items():
        change = rng.normal(size=gradients[name].shape)
        up, down = (
            solver.solve(**given | {name: values + h * change}, gen_outage=[-1] * 6 + [2])
            for h in (1e-7, -1e-7)
        )
        pushed, weighed = result.jvp({name: change}, fields), 0
        for field in fields:
            difference = (getattr(up, field) - getattr(down, field)) / 2e-7
            np.testing.assert_allclose(pushed[field], difference, 1e-4, 2e-4, err_msg=name + field)
            weighed += (weights[field] * pushed[field]).sum(axis=1)
        assert abs(weighed).max() > 1e-3
        np.testing.assert_allclose((gradients[name] * change).reshape(7, -1).sum(1), weighed, 1e-7)


def test_sensitivities_to_a_curves_points(feeder):
    net = with_curves(feeder)
    found = sable.sensitivities(solver_of(net), "vm", "volt_var_q", rows=[6], columns=[2, 0])
    gradient = found.result.vjp({"vm": np.eye(6)[5]}, "volt_var_q")["volt_var_q"]
    assert gradient.any()
    np.testing.assert_allclose(found.values[:, 0], gradient[:, [2, 0]], 1e-9)


def test_a_margin_follows_the_curves(feeder):
    net, along = with_curves(feeder, s_max=0.2), {"pg": np.isin(np.arange(6), GENS) * 0.01}
    solver = solver_of(net)
    margin = solver.margin(along, vm_limits=(0.9, 1.08), pg=0.1 * net.pg)
    given = {"pg": 0.1 * net.pg + margin.value[0] * along["pg"]}
    at_the_end = solver.solve(**given)
    assert_obeys(net, at_the_end, given)
    assert at_the_end.vm.max() == pytest.approx(1.08, abs=1e-6)
    assert at_the_end.curtailed.any()
    plain = sable.Solver(feeder).margin().value
    assert solver.margin().value > 1.02 * plain


def test_a_faulty_curve_fails_only_its_scenario(feeder):
    net = with_curves(feeder)
    q, share = np.tile(net.volt_var.q, (3, 1, 1)), np.tile(net.volt_watt.share, (3, 1, 1))
    q[0, 1, 0], share[2, 0, 0] = np.nan, 80
    with pytest.warns(sable.ConvergenceWarning, match="volt_var_q is nan in volt/var curve row 1"):
        result = solver_of(net).solve(volt_var_q=q, volt_watt_share=share)
    assert result.status.tolist() == [sable.Status.INVALID_INPUT, 0, sable.Status.INVALID_INPUT]
    assert_obeys(net, pickle.loads(pickle.dumps(result))[1], {})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"vm": [1.0, 0.9]}, "must rise.* 1 is followed by 0.9 for generator row 1"),
        ({"vm": [1.0, 1.0]}, "must rise"),
        ({"vm": [95, 105]}, "in per unit"),
        ({"vm": [0.9, 1, 1.1]}, "same number of points"),
        ({"vm": [[0.9, 1]] * 3}, r"shape \(points,\) or \(2, points\)"),
        ({"q": [0, np.nan]}, "q must be finite"),
        ({"q": "high"}, "real numbers"),
        ({"gens": [1, 1]}, "more than once"),
        ({"gens": [1, 6]}, "rows run from 0 to 5"),
        ({"gens": [0.5]}, "generator rows"),
        ({"gens": 0}, r"row 0 \(at bus 1\) is a slack"),
        ({"s_max": 0}, "s_max must be a positive"),
        ({"priority": "var"}, "priority"),
    ],
)
def test_bad_curves(feeder, arguments, words):
    with pytest.raises(sable.InputError, match=words):
        feeder.with_volt_var(**{"gens": [1, 2], "vm": [0.9, 1.1], "q": [0.1, 0]} | arguments)


def test_a_curve_takes_the_place_of_a_voltage_set_point():
    case = feeder_case()
    released = with_curves(sable.load(case), s_max=0.05)
    case["bus"][[2, 5], 1] = 2
    plain = sable.load(case)
    net, given = with_curves(plain, s_max=0.05), sunny(plain, 4)
    result = solver_of(net).solve(**given)
    assert_obeys(released, result, given)
    with pytest.warns(sable.CaseWarning, match="only with controls=True"):
        idle = sable.Solver(net).solve()
    np.testing.assert_allclose(idle.vm[0, [2, 5]], 1.01)


def test_a_mask_chooses_generators(feeder):
    net = feeder.with_volt_var(feeder.gens.bus == 5, VAR_VM, VAR_Q)
    assert net.volt_var.gen.tolist() == [2, 3]


def test_bad_inputs(feeder):
    with pytest.raises(sable.InputError, match="share must be from 0 to 1, but is 100"):
        feeder.with_volt_watt(1, [1, 1.1], [100, 0])
    net = feeder.with_volt_var([1, 2], [0.9, 1.1], [0.01, -0.01])
    with pytest.raises(sable.InputError, match=r"followed by 0.8 in curve 0 of scenario 1"):
        solver_of(net).solve(volt_var_vm=[[[0.9, 1.1]], [[0.9, 0.8]]])
    with pytest.raises(sable.InputError, match=r"must have shape \(2, 2\) or \(batch, 2, 2\)"):
        solver_of(net).solve(volt_var_q=[0, 0, 0])
    with pytest.raises(sable.InputError, match="has no volt/watt curve"):
        solver_of(net).solve(volt_watt_share=[1, 0])
    with pytest.warns(sable.CaseWarning, match="only with controls=True"):
        idle = sable.Solver(net)
    np.testing.assert_array_equal(idle.solve().vm, sable.Solver(feeder).solve().vm)
    with pytest.raises(sable.InputError, match="only with controls=True"):
        idle.solve(volt_var_q=[0, 0])
