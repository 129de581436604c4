"""Tap changers, phase shifters and switched shunts, against plain stepping over the oracle."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable.backends.cpu import CpuBackend
from sable.grid.circuit import Parameters
from sable.grid.devices import TapSteps
from tests import oracle
from tests.controlled import LEVELS, SHIFTER, TAP, TAPS, TWIN, case, controlled, loads
from tests.grids import rebuilt, solve_quietly

NET = sable.load(case())


def oracle_at(pd, qd, **settings):
    given = Parameters(**{name: np.atleast_2d(values) for name, values in settings.items()})
    return oracle.solve(rebuilt(case(), given, None, 0), pd, qd)


def assert_is_the_plain_solve_at_its_settings(result, pd, qd):
    for row in range(len(result)):
        settings = {name: getattr(result, name)[row] for name in ("tap", "shift", "bs")}
        expected = oracle_at(pd[row], qd[row], **settings)
        assert_allclose(result.vm[row], expected.vm, atol=1e-7)
        assert_allclose(result.pf[row], expected.sf.real, atol=1e-6)


def stepped(pd, qd, position, band):
    """One step at a time, until bus 3 is in its band."""
    while True:
        vm = oracle_at(pd, qd, tap=np.where(np.arange(6) == TAP, TAPS[position], 1)).vm[2]
        ahead = np.clip(position + int(vm > band[1]) - int(vm < band[0]), 0, len(TAPS) - 1)
        if ahead == position:
            return position
        position = ahead


def test_a_tap_steps_into_its_band_or_to_its_limit(device):
    band, levels = (0.99, 1.01), [*LEVELS, 1.7] if device == "cpu" else LEVELS[1:3]
    net = NET.with_tap_control(TAP, vm=band, limits=TAPS[[0, -1]], positions=len(TAPS))
    pd, qd = loads(levels)
    result = sable.Solver(net, device, controls=True).solve(pd, qd)
    expected = [stepped(p, q, 8, band) for p, q in zip(pd, qd, strict=True)]
    assert result.tap_position[:, 0].tolist() == expected
    assert_allclose(result.tap[:, TAP], TAPS[expected])
    assert_is_the_plain_solve_at_its_settings(result, pd, qd)
    if device == "cpu":
        assert expected[-1] == 0 < 8 < expected[0]


@pytest.mark.parametrize("continuous", [False, True])
def test_every_kind_of_device_ends_in_its_band(continuous):
    pd, qd = loads(LEVELS)
    result = sable.Solver(controlled(continuous), controls=True).solve(pd, qd)
    assert result.converged.all()
    values = np.stack([result.vm[:, 2], result.pf[:, SHIFTER], result.vm[:, 3]], axis=1)
    net = result.net
    bands = np.vstack([net.tap_changers.band, net.switched_shunts.band])
    ranges = np.vstack([net.tap_changers.position_range, net.switched_shunts.position_range])
    positions = np.hstack([result.tap_position, result.shunt_position])
    inside = (bands[:, 0] <= values) & (values <= bands[:, 1])
    assert (inside | (positions == ranges[:, 0]) | (positions == ranges[:, 1])).all()
    assert (inside.sum(axis=0) > 2).all()
    assert (positions.std(axis=0) > 0).all()
    assert (positions % 1 != 0).any() == continuous
    assert_is_the_plain_solve_at_its_settings(result, pd, qd)


def test_continuous_taps_hold_a_set_point_and_share_the_work(device):
    net = NET
    for branch in (TAP, TWIN):
        net = net.with_tap_control(branch, vm=1.01, continuous=True)
    pd, qd = loads([0.6, 1.2])
    result = sable.Solver(net, device, controls=True).solve(pd, qd)
    assert_allclose(result.vm[:, 2], 1.01, atol=2e-7)
    assert_allclose(result.tap[:, TAP], result.tap[:, TWIN], atol=1e-6)
    assert_is_the_plain_solve_at_its_settings(result, pd, qd)


def test_a_continuous_device_stays_put_inside_its_band():
    pd, qd = loads(LEVELS)
    free = sable.Solver(NET).solve(pd, qd).vm[:, 2]
    net = NET.with_tap_control(TAP, vm=(0.985, 1.0), continuous=True)
    result = sable.Solver(net, controls=True).solve(pd, qd)
    assert_allclose(result.vm[:, 2], free.clip(0.985, 1.0), atol=1e-6)
    assert_array_equal(result.tap[:, TAP] == 1, free == free.clip(0.985, 1.0))
    assert (result.tap[:, TAP] == 1).any()


def test_a_scenario_starts_from_the_settings_that_it_is_given():
    band, (pd, qd) = (0.98, 1.02), loads([1.0])
    net = NET.with_tap_control(TAP, vm=band, limits=TAPS[[0, -1]], positions=len(TAPS))
    tap = np.ones((4, 6))
    tap[:, TAP] = TAPS[0], TAPS[-1], TAPS[6] + 0.003, 1.3
    result = sable.Solver(net, controls=True).solve(pd, qd, tap=tap)
    from_below, from_above = (stepped(pd[0], qd[0], start, band) for start in (0, 16))
    assert from_below < 6 < from_above
    assert_allclose(result.tap_position[:, 0], [from_below, from_above, 6.24, from_above])
    assert tap[3, TAP] == 1.3
    assert_allclose(sable.Solver(net).solve(tap=tap[:3]).tap_position[:, 0], [0, 16, 6.24])
    edited = sable.Solver(net.edited(tap=tap[0]), controls=True).solve(pd, qd)
    assert edited.tap_position[0, 0] == from_below


def test_a_shunt_starts_from_the_susceptance_that_it_is_given():
    net = NET.with_shunt_control(4, vm=(0.98, 1.03), limits=(0, 0.8), positions=17)
    bs = np.zeros((2, 5))
    bs[1, 3] = 0.8
    result = sable.Solver(net, controls=True).solve(bs=bs)
    assert_allclose(result.bs[:, 3], 0.05 * result.shunt_position[:, 0])
    assert result.shunt_position[:, 0].tolist() == [2, 8]


def test_listed_steps_change_the_impedance_too():
    net = NET.with_tap_control(TAP, vm=(1.0, 1.03), limits=(0.9, 1.1), positions=5)
    tap, x = [0.9, 0.94, 1, 1.04, 1.1], [0.05, 0.06, 0.08, 0.1, 0.15]
    net = replace(net, tap_steps=TapSteps(np.zeros(5, int), np.arange(5), tap, x=x))
    solver, (pd, qd) = sable.Solver(net, controls=True), loads([1.0])
    for given, factor in (({}, 1), ({"x": 1.1 * net.x}, 1.1)):
        result, own = solver.solve(pd, qd, **given), np.arange(6) == TAP
        assert result.tap_position[0, 0] == 1
        expected = oracle_at(pd[0], qd[0], tap=result.tap, x=factor * np.where(own, 0.06, net.x))
        assert_allclose(result.vm[0], expected.vm, atol=1e-7)


def test_a_device_that_hunts_is_named_and_fails_its_scenario_alone():
    net = NET.with_tap_control(TAP, vm=(0.999, 1.001), positions=5)
    pd, qd = loads([1.0, 1.7])
    with pytest.warns(sable.ConvergenceWarning, match=r"forth.*tap changer of branch 3 \(2-3\)"):
        result = sable.Solver(net, controls=True).solve(pd, qd)
    assert result.status.tolist() == [sable.Status.UNSETTLED, sable.Status.CONVERGED]
    assert [result.hunting(0), result.hunting(1)] == [["tap changer of branch 3 (2-3)"], []]
    assert np.isnan([result.vm[0, 0], result.tap[0, 0], result.tap_position[0, 0]]).all()
    assert pickle.loads(pickle.dumps(result))[0].hunting(0) == result.hunting(0)


def test_twins_that_overshoot_together_settle_one_at_a_time():
    vm = oracle_at(NET.pd, NET.qd, tap=np.where(np.arange(6) == TAP, 0.975, 1)).vm[2]
    net = NET
    for branch in (TAP, TWIN):
        net = net.with_tap_control(branch, vm=(vm - 0.002, vm + 0.002), positions=9)
    result = sable.Solver(net, controls=True).solve()
    assert sorted(result.tap_position[0]) == [3, 4]


def test_a_device_with_thousands_of_positions_takes_strides():
    net = NET.with_tap_control(TAP, vm=(1.01, 1.0101), positions=9999)
    assert 1.01 <= sable.Solver(net, controls=True).solve().vm[0, 2] <= 1.0101


def test_a_device_stays_put_out_of_service_or_behind_a_generator():
    net = NET.with_tap_control(TAP, vm=(1.01, 1.03))
    closed = np.arange(6) != TAP
    solver = sable.Solver(net, controls=True)
    assert solver.solve(outage=[TAP, TWIN]).tap_position[0, 0] == 16
    assert solver.solve(outage=[TAP, TWIN]).tap_position[1, 0] < 16
    assert solver.solve(closed=closed).tap_position[0, 0] == 16
    held = NET.with_tap_control(TAP, vm=(1.04, 1.05), bus=1)
    assert sable.Solver(held, controls=True).solve().tap_position[0, 0] == 16


@pytest.mark.parametrize("continuous", [False, True])
def test_a_device_without_effect_stays_put(device, continuous):
    """With branch 0 out, the shifter is the only path. The tap beside it must not be disturbed."""
    net = NET.with_tap_control(TAP, vm=(0.99, 1.02), positions=9, continuous=continuous)
    shifting = net.with_tap_control(
        SHIFTER, pf=(0.2, 0.4), limits=(-0.06, 0.06), positions=5, continuous=continuous
    )
    result = sable.Solver(shifting, device, controls=True).solve(outage=[0, -1])
    assert result.converged.all()
    assert result.pf[0, SHIFTER] > 1
    assert (result.shift[:, SHIFTER] != 0).tolist() == [False, True]
    assert_allclose(result.vm[:1], sable.Solver(net, controls=True).solve(outage=[0]).vm, atol=1e-6)


def test_a_load_that_needs_the_devices_to_have_a_solution_gets_it():
    net = NET.with_shunt_control(4, vm=(0.98, 1.02), limits=(0, 3), positions=31)
    pd, qd = loads([3.5])
    assert not solve_quietly(sable.Solver(net), pd=pd, qd=qd).converged[0]
    result = sable.Solver(net, controls=True).solve(pd, qd)
    assert 0.98 <= result.vm[0, 3] <= 1.02
    plain = sable.Solver(net).solve(pd, qd, bs=result.bs)
    assert_allclose(result.vm, plain.vm, atol=1e-7)


def test_reactive_limits_start_afresh_after_each_move():
    own = case()
    own["bus"][3, 1], own["gen"] = 2, own["gen"][[0, 0]]
    own["gen"][1, :6] = 4, 0, 0, 15, -15, 1.0
    net = sable.load(own).with_tap_control(TAP, vm=(1.005, 1.02))
    pd, qd = loads([0.9, 0.91, 1.6])
    assert sable.Solver(net, q_limits=True).solve(pd, qd).q_limited[:, 3].all()
    result = sable.Solver(net, q_limits=True, controls=True).solve(pd, qd)
    assert result.q_limited[:, 3].tolist() == [0, 0, 1]
    plain = sable.Solver(net, q_limits=True).solve(pd, qd, tap=result.tap)
    assert_allclose([result.qg, result.pg], [plain.qg, plain.pg], atol=1e-7)


def test_only_scenarios_that_moved_are_solved_again_and_none_affects_another(monkeypatch):
    solver = sable.Solver(NET.with_tap_control(TAP, vm=(0.97, 1.03)), controls=True)
    pd, qd = loads([0.5, 1.5, 0.6, 1.7, 0.4, 1.6])
    clean, sizes, solve = solver.solve(pd, qd), [], CpuBackend.solve
    monkeypatch.setattr(CpuBackend, "solve", lambda *a: sizes.append(a[1].size) or solve(*a))
    pd[5] = np.nan
    result = solve_quietly(solver, pd=pd, qd=qd)
    assert (sizes[0], max(sizes[1:])) == (6, 2)
    assert result.status.tolist() == [0] * 5 + [sable.Status.INVALID_INPUT]
    assert_array_equal(result.vm[:5], clean.vm[:5])
    assert len(solver.solve(pd[:0]).tap_position) == 0


def test_derivatives_hold_the_final_positions():
    solver, (pd, qd) = sable.Solver(controlled(False), controls=True, tol=1e-11), loads(LEVELS[1:4])
    given = {"pd": pd, "qd": qd, "x": NET.x, "tap": NET.tap - 0.001, "bs": NET.bs + 0.001}
    result, rng = solver.solve(**given), np.random.default_rng(0)
    for name, values in given.items():
        change = rng.normal(size=values.shape)
        ahead, behind = (solver.solve(**given | {name: values + h * change}) for h in (1e-6, -1e-6))
        found = result.jvp({name: change}, ["vm", "qf"])
        for field, slope in found.items():
            assert_allclose(
                slope, (getattr(ahead, field) - getattr(behind, field)) / 2e-6, atol=1e-4
            )
        pulled = result.vjp({"qf": np.ones(6)}, name)[name]
        assert_allclose((pulled * change).sum(axis=1), found["qf"].sum(axis=1), atol=1e-8)


def test_the_option_warns_where_it_has_nothing_to_run():
    with pytest.warns(sable.CaseWarning, match="has no controls"):
        result = sable.Solver(NET, controls=True).solve()
    assert_array_equal(result.tap[0], NET.tap)
    assert result.tap_position.shape == (1, 0)


def test_the_command_runs_a_files_controls(tmp_path, capsys):
    from sable.cli import main

    (path := tmp_path / "grid.raw").write_text(RAW)
    lowest = []
    for flags in ([], ["--controls"]):
        assert (
            main(
                ["solve", str(path), "--json", "--out", str(tmp_path / f"{len(flags)}.npz"), *flags]
            )
            == 0
        )
        json.loads(capsys.readouterr().out)
        lowest.append(np.load(tmp_path / f"{len(flags)}.npz")["vm_pu"].min())
    assert lowest[0] < 0.97 < 0.98 <= lowest[1]


RAW = """0,100,33,0,0,50
A tap changer that holds bus 2

1,'A',220,3,1,1,1,1,0
2,'B',110,1,1,1,1,1,0
0 /
2,'1',1,1,1,80,50,0,0,0,0,1
0 /
0 /
1,'1',0,0,999,-999,1,0,100,0,1,0,0,1,1,100,999,0,1,1
0 /
0 /
1,2,0,'1',1,1,1,0,0,2,'T',1,1,1
0.002,0.08,100
1,0,0,0,0,0,1,2,1.1,0.9,1.02,0.98,33,0,0,0
1,0
0 /
Q
"""


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({}, "either vm"),
        ({"vm": 1, "pf": 1}, "either vm"),
        ({"vm": (1.02, 0.98)}, "lowest, highest"),
        ({"vm": (108, 112)}, "per unit"),
        ({"vm": 1, "bus": 9}, "no bus 9"),
        ({"vm": 1, "limits": (-9, 9)}, "ratios"),
        ({"vm": 1, "positions": 1}, "positions"),
        ({"pf": 0.5}, "needs limits"),
        ({"pf": 0.5, "limits": (-20, 20)}, "degrees"),
    ],
)
def test_a_wrong_control_is_refused(keywords, words):
    with pytest.raises(sable.InputError, match=words):
        NET.with_tap_control(TAP, **keywords)


def test_a_second_call_changes_the_control_and_keeps_the_range():
    net = NET.with_tap_control(TAP, vm=1, limits=(0.8, 1.2)).with_tap_control(
        TAP, vm=(1, 1.1), bus=2
    )
    changers = net.tap_changers
    assert (changers.tap_range.tolist(), changers.band.tolist()) == ([[0.8, 1.2]], [[1, 1.1]])
    assert changers.end.tolist() == [0]


@pytest.mark.parametrize("continuous", [False, True])
def test_coupled_devices_settle_from_any_start(continuous):
    net, rng = controlled(continuous), np.random.default_rng(0)
    pd, qd = loads(rng.uniform(0.1, 1.5, 200))
    tap, shift, bs = np.ones((200, 6)), np.zeros((200, 6)), np.zeros((200, 5))
    tap[:, TAP], shift[:, SHIFTER], bs[:, 3] = rng.uniform(
        [0.9, -0.16, 0], [1.1, 0.16, 0.4], (200, 3)
    ).T
    assert (
        sable.Solver(net, controls=True).solve(pd, qd, tap=tap, shift=shift, bs=bs).converged.all()
    )


def test_solving_equal_positions_together_changes_no_answer(monkeypatch):
    solver = sable.Solver(controlled(False), controls=True)
    pd, qd = loads(np.linspace(0.1, 1.5, 150))
    apart, rows, solve = solver.solve(pd, qd), [], CpuBackend.solve

    def watched(backend, batch, method):
        if given := batch.start.conditions.parameters:
            rows.append((batch.size, max(len(each) for each in given if each is not None)))
        return solve(backend, batch, method)

    monkeypatch.setattr(CpuBackend, "solve", watched)
    monkeypatch.setattr("sable.solving.controls.devices._FEWEST_ALIKE", 10)
    together = solver.solve(pd, qd)
    assert any(size >= 10 and own == 1 for size, own in rows)
    for name in ("vm", "pf", "tap", "bs", "tap_position"):
        assert_allclose(getattr(together, name), getattr(apart, name), atol=1e-7)
    slopes = (each.vjp({"vm": np.ones(5)}, "tap")["tap"] for each in (together, apart))
    assert_allclose(*slopes, atol=1e-6)
