"""Scenarios of tap positions, shunt steps and switching equal runpp on the edited net."""

import copy

import numpy as np
import pandas as pd
import pytest

import sable
from sable.pandapower import rows, scenarios
from tests.reading.nets import assert_matches, mixed_net, pp, solved

pytestmark = pytest.mark.filterwarnings("error::sable.SableWarning")

CHANGERS = {
    "ratio": {"tap_changer_type": "Ratio", "tap_step_degree": 0},
    "cross": {"tap_changer_type": "Ratio", "tap_step_degree": 60},
    "symmetrical": {"tap_changer_type": "Symmetrical", "tap_step_degree": 90},
    "degrees": {"tap_changer_type": "Ideal", "tap_step_degree": 0.7, "tap_step_percent": 0},
    "percent": {"tap_changer_type": "Ideal", "tap_step_degree": 0},
    "table": {"tap_changer_type": "Tabular", "tap_dependency_table": True},
}


def substation():
    """A transformer for each type of tap changer in each place, with loads of its own."""
    net = pp.create_empty_network(sn_mva=10, add_stdtypes=False)
    pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_line_from_parameters(net, 0, 1, 5, 0.1, 0.3, 10, 2)
    two = {"sn_mva": 40, "vn_hv_kv": 112, "vn_lv_kv": 21, "vk_percent": 12.0, "vkr_percent": 0.3}
    two |= {"parallel": 2, "shift_degree": 150, "leakage_resistance_ratio_hv": 0.3}
    two |= {"leakage_reactance_ratio_hv": 0.7, "tap2_changer_type": "Ratio", "tap2_side": "lv"}
    two |= {"tap2_neutral": 0, "tap2_pos": 1, "tap2_step_percent": 1, "tap2_step_degree": 20}
    three = {"shift_mv_degree": 30, "shift_lv_degree": 150}
    for side, (kv, mva, vk) in {
        "hv": (111, 60, 10),
        "mv": (21, 25, 11),
        "lv": (10.5, 40, 13),
    }.items():
        three |= {f"vn_{side}_kv": kv, f"sn_{side}_mva": mva}
        three |= {f"vk_{side}_percent": float(vk), f"vkr_{side}_percent": 0.3}
    two_rows, three_rows = [], []
    for name, changer in CHANGERS.items():
        tap = {"tap_neutral": 1, "tap_pos": 2, "tap_min": -4, "tap_max": 4, "tap_step_percent": 1.5}
        tap |= {"pfe_kw": 30, "i0_percent": 0.2, "tap_dependency_table": False, **changer}
        two_rows += [two | tap | {"tap_side": side} for side in ("hv", "lv")]
        for star in (False, True) if name not in ("degrees", "percent") else (False,):
            places = [{"tap_side": side, "tap_at_star_point": star} for side in ("hv", "mv", "lv")]
            three_rows += [three | tap | place for place in places]
    net.trafo, net.trafo3w = (
        pd.DataFrame(each).reindex(columns=net[name].columns.union(pd.DataFrame(each).columns))
        for name, each in (("trafo", two_rows), ("trafo3w", three_rows))
    )
    for table, levels in ((net.trafo, {"lv": 20}), (net.trafo3w, {"mv": 20, "lv": 10})):
        table["hv_bus"], table["in_service"], table["df"] = 1, True, 1.0
        for side, kv in levels.items():
            table[f"{side}_bus"] = pp.create_buses(net, len(table), kv)
            pp.create_loads(net, table[f"{side}_bus"], 4, 1)
    net.trafo["id_characteristic_table"] = np.arange(len(net.trafo))
    net.trafo3w["id_characteristic_table"] = 100 + np.arange(len(net.trafo3w))
    ids = np.append(net.trafo.id_characteristic_table, net.trafo3w.id_characteristic_table)
    step = np.tile(np.arange(-4, 5), len(ids))
    columns = {"voltage_ratio": 1 + step / 90 + step**2 / 999, "angle_deg": step / 3}
    for k, infix in enumerate(["", "hv_", "mv_", "lv_"]):
        columns[f"vk_{infix}percent"] = 11 + step * (k + 1) / 9
        columns[f"vkr_{infix}percent"] = 0.3 + step / 99
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": ids.repeat(9), "step": step, **columns}
    )
    return net


def assert_follows_runpp(net, solve_islanded=False, **profiles):
    grid = sable.load(net)
    given = scenarios(grid, **profiles)
    result = sable.Solver(grid, tol=1e-10).solve(**given, solve_islanded=solve_islanded)
    assert len(result) > 1
    for scenario in range(len(result)):
        edited = copy.deepcopy(net)
        for name, profile in profiles.items():
            table, _, column = name.partition("_")
            edited[table].loc[profile.columns, column] = profile.iloc[scenario]
        assert_matches(result, solved(edited), scenario)


@pytest.mark.parametrize("model", ["t", "pi"])
def test_every_type_of_tap_changer(model):
    net, random = substation(), np.random.default_rng(0)
    pp.set_user_pf_options(net, trafo_model=model)

    def positions(table):
        return pd.DataFrame(random.integers(-4, 5, (3, len(table))))

    assert_follows_runpp(
        net,
        trafo_tap_pos=positions(net.trafo),
        trafo_tap2_pos=positions(net.trafo),
        trafo3w_tap_pos=positions(net.trafo3w),
    )


def test_the_grid_lists_the_parameters_at_each_position():
    net = substation()
    grid = sable.load(net)
    net.trafo["tap_pos"] = net.trafo3w["tap_pos"] = -3
    moved, steps = sable.load(net), grid.tap_steps
    chosen = (steps.position == -3) & (steps.branch < 0)
    branch = grid.tap_changers.branch[steps.changer[chosen]]
    assert len(branch) == len(net.trafo) + len(net.trafo3w) - 2  # Two have even steps.
    for name in ("tap", "shift", "r", "x"):
        expected = getattr(moved, name)[branch]
        np.testing.assert_allclose(getattr(steps, name)[chosen], expected, 1e-10, 1e-12)


def test_an_impedance_curve_from_before_pandapower_3():
    from pandapower.control import SplineCharacteristic

    net = mixed_net()
    del net.trafo["tap_dependency_table"]
    net.trafo["tap_dependent_impedance"] = [True, False]
    curve = SplineCharacteristic(net, [-9, 0, 9], [8, 10, 15])
    net.trafo["vk_percent_characteristic"] = [curve.index, np.nan]
    assert_follows_runpp(net, trafo_tap_pos=pd.DataFrame({8: [3, -4]}))


def tabled_shunt(net):
    pp.create_shunt(net, 13, 0, index=5, step_dependency_table=True, id_characteristic_table=0)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-3.0, -8], "p_mw": [0.01, 0.05]}
    )
    return net


def test_taps_shunts_and_switching_together():
    net = tabled_shunt(mixed_net())
    pp.create_shunt(net, 12, 2, vn_kv=120, index=6)
    net.trafo.loc[1, ["in_service", "tap_pos"]] = False, 2
    net.switch.loc[net.switch.et == "t", "closed"] = True
    assert_follows_runpp(
        net,
        solve_islanded=True,
        load_p_mw=pd.DataFrame({11: [3.0, 5, 4]}),
        trafo_tap_pos=pd.DataFrame({8: [0, 1.5, -3]}),
        trafo3w_tap_pos=pd.DataFrame({6: [-2, 0, 3]}),
        shunt_step=pd.DataFrame({0: [0, 3, 1], 5: [2, 1, 2], 6: [1, 0, 2]}),
        line_in_service=pd.DataFrame({31: [True, False, True], 2: [False, True, True]}),
        trafo_in_service=pd.DataFrame({1: [True, True, False], 8: [True, False, True]}),
        trafo3w_in_service=pd.DataFrame({6: [True, True, False]}),
        impedance_in_service=pd.DataFrame({0: [True, False, True]}),
    )


@pytest.mark.parametrize("neglected", [False, True])
def test_an_open_switch_stays_open(neglected):
    net = mixed_net()
    pp.set_user_pf_options(net, neglect_open_switch_branches=neglected)
    everything = pd.DataFrame(True, range(2), net.line.index)
    everything.loc[1, [52, 53]] = False
    assert_follows_runpp(
        net, line_in_service=everything, trafo_in_service=pd.DataFrame({1: [True] * 2})
    )


def test_an_impossible_position_fails_only_its_scenario():
    grid = sable.load(mixed_net())
    given = scenarios(
        grid, trafo_tap_pos={8: [1, np.nan, -99, 1]}, shunt_step={0: [1, 1, 1, np.nan]}
    )
    with pytest.warns(sable.ConvergenceWarning):
        status = sable.Solver(grid).solve(**given).status
    assert status.tolist() == [sable.Status.CONVERGED] + 3 * [sable.Status.INVALID_INPUT]


def test_edits_of_the_grid_are_kept():
    grid = sable.load(mixed_net())
    edited = grid.edited(pd=grid.pd + 0.01 * (grid.pd > 0), tap=1.01 * grid.tap)
    asked = {"load_p_mw": {3: [1, 2]}, "trafo_tap_pos": {8: [1, 2]}}
    before, after = scenarios(grid, **asked), scenarios(edited, **asked)
    assert (after["pd"] - before["pd"])[:, grid.bus_index(20)] == pytest.approx([0.01] * 2)
    assert (after["tap"] / before["tap"])[:, rows(grid, "trafo", 8)] == pytest.approx([1.01] * 2)


def test_what_cannot_be_done_is_named():
    net = tabled_shunt(mixed_net())
    net.trafo.loc[1, "tap_changer_type"] = None
    net.trafo3w["in_service"] = False
    grid = sable.load(net)
    with pytest.warns(sable.SableWarning, match="trafo 1: tap_pos has no effect.*tap_changer_type"):
        scenarios(grid, trafo_tap_pos={1: [0, 2]})
    for words, asked in {
        "shunt 5: .* no step 3, which scenario 1": {"shunt_step": {5: [0, 3]}},
        "trafo3w 6 cannot be put in service": {"trafo3w_in_service": {6: [False, True]}},
        "0.5 for line 9 in scenario 1": {"line_in_service": {9: [1, 0.5]}},
    }.items():
        with pytest.raises(sable.InputError, match=words):
            scenarios(grid, **asked)
