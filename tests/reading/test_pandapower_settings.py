"""What the user set in a net is honoured, or named in a warning."""

import copy
import functools

import numpy as np
import pandas as pd
import pytest

import sable
from sable import studies
from sable.pandapower import result_table, results, rows, scenarios
from tests.reading.nets import assert_matches, mixed_net, pp, solved


def two_lines(sn_mva=1):
    return copy.deepcopy(_two_lines(sn_mva))


@functools.cache
def _two_lines(sn_mva):
    net = pp.create_empty_network(sn_mva=sn_mva, add_stdtypes=False)
    pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 0], [1, 1], 10, 0.12, 0.39, 9.5, 0.6)
    pp.create_load(net, 1, 80, 10)
    return net


def solve(net, **options):
    return sable.Solver(sable.load(net), tol=1e-10, **options).solve()


def test_each_branch_has_its_own_loading_limit():
    net = two_lines()
    net.line["max_loading_percent"] = [50, np.nan]  # The other's outage loads each to 71 %.
    overloads = studies.n1(sable.load(net), branches="all").overloads
    assert overloads[["outage", "branch", "limit"]].tolist() == [(1, 0, 0.5)]
    net = mixed_net()
    net.trafo["max_loading_percent"], net.trafo3w["max_loading_percent"] = [120, 0], 70
    grid = sable.load(net)
    assert grid.max_loading[rows(grid, "trafo")].tolist() == [1.2, 1]
    assert grid.max_loading[rows(grid, "trafo3w", 6)].tolist() == [0.7] * 3
    assert_matches(sable.Solver(grid).solve(), solved(net))


def test_an_optimal_power_flow_keeps_the_loading_limit():
    learn = pytest.importorskip("sable.learn")
    net = two_lines()
    pp.create_gen(net, 1, 70, 1.0, min_p_mw=0, max_p_mw=80)
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_pwl_cost(net, 0, "gen", [[0, 20, 30], [20, 80, 40]])
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.line["max_loading_percent"] = 0.95, 1.0, 20.0
    grid = sable.load(net)
    assert grid.gens.cost[1].tolist() == [1, 0, 0, 3, 0, 0, 20, 600, 80, 3000]
    best = learn.Problem(grid).optimum(grid.pd[None], grid.qd[None])
    assert best.pg[0, 0].item() == pytest.approx(0.2 * 2 * 0.6 * 110 * 3**0.5, rel=0.01)


def setting(table, index, **values):
    def change(net):
        for column, value in values.items():
            net[table].loc[index, column] = value

    return change


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (setting("trafo", 8, tap_changer_type=None), "trafo 8: tap_pos .* tap_changer_type"),
        (setting("trafo", 8, tap_changer_type="Tabular"), "trafo 8: .* tap_dependency_table"),
        (setting("trafo", 8, tap_neutral=np.nan), "trafo 8: .* tap_neutral"),
        (setting("trafo", 8, tap_side="mv"), "trafo 8: .* tap_side"),
        (
            setting("trafo", 8, tap_step_percent=0, tap_step_degree=2),
            "trafo 8: .* tap_step_percent",
        ),
        (setting("trafo", 8, tap2_pos=3, tap2_side="lv"), "trafo 8: tap2_pos"),
        (setting("trafo", 8, tap_phase_shifter=True), "trafo 8: tap_phase_shifter"),
        (setting("trafo", 8, tap_dependent_impedance=True), "trafo 8: tap_dependent_impedance"),
        (
            setting("trafo3w", 6, tap_at_star_point=True, tap_step_degree=np.nan),
            "trafo3w 6: .* star",
        ),
        (setting("trafo3w", 6, loss_side="star"), "trafo3w 6: pfe_kw"),
        (setting("load", 8, const_z_percent=50), "load 8: const_z_percent"),
        (setting("sgen", 2, slack_weight=1), "sgen 2: slack_weight"),
        (setting("gen", 5, reactive_capability_curve=True), "gen 5: reactive_capability_curve"),
        (setting("storage", 2, max_q_mvar=0), "storage 2: q_mvar"),
        (setting("shunt", 0, id_characteristic_table=0), "shunt 0: id_characteristic_table"),
        (setting("switch", 1, closed=True, in_ka=1), "switch 1: in_ka"),
        (setting("switch", 0, z_ohm=np.nan), "switch 0: it counts as open"),
        (setting("line", 5, max_i_ka=np.nan, max_loading_percent=60), "line 5: max_loading"),
        (setting("impedance", 0, max_loading_percent=60), "impedance 0: max_loading"),
        (lambda net: pp.create_poly_cost(net, 8, "load", 3), "poly_cost 0: it is left out"),
        (lambda net: pp.set_user_pf_options(net, run_control=True), "sets run_control"),
        (lambda net: net.update(heater=net.load.loc[[8]]), "heater 8: .* does not know"),
    ],
)
def test_what_has_no_effect_is_named(change, words):
    net = mixed_net()
    change(net)
    with pytest.warns(sable.CaseWarning, match=words) as said:
        sable.load(net)
    assert len(said) == 1


@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
@pytest.mark.parametrize(
    "step", [(2.0, 0.0), (2.0, np.nan), (np.nan, 200 * np.sin(np.pi / 60) / 3)]
)
def test_an_ideal_shifter_at_a_star_point(side, step):
    """Three steps turn the voltage by 6 degrees. runpp gives 180, or fails."""
    net = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(net, 3, [220, 110, 20])
    pp.create_ext_grid(net, 0)
    pp.create_transformer3w_from_parameters(
        *(net, 0, 1, 2, 220, 110, 20, 200, 200, 50, 12, 9, 10, 0.25, 0.25, 0.25, 0, 0),
        **{"tap_side": side, "tap_step_degree": step[0], "tap_step_percent": step[1], "tap_pos": 3},
        **{"tap_neutral": 0, "tap_changer_type": "Ideal", "tap_at_star_point": True},
    )
    expected = {"hv": [0, -6, -6], "mv": [0, 6, 0], "lv": [0, 0, 6]}[side]
    assert result_table(solve(net), "bus").va_degree.tolist() == pytest.approx(expected, abs=1e-8)


def test_transformers_that_share_a_characteristic_keep_their_own_positions():
    net = mixed_net()
    net.switch.loc[net.switch.et == "t", "closed"] = True
    steps = {"step": [-2, 0], "voltage_ratio": [0.96, 1], "vk_percent": [9, 14], "vkr_percent": 1}
    table = pd.DataFrame({"id_characteristic": 0, "angle_deg": 0.0, **steps})
    net.trafo["tap_dependency_table"], net.trafo["id_characteristic_table"] = True, 0
    net["trafo_characteristic_table"] = table
    result = solve(net)
    net.trafo["id_characteristic_table"] = [0, 1]
    net["trafo_characteristic_table"] = table.assign(id_characteristic=[0, 1])
    assert_matches(result, solved(net))


@pytest.mark.parametrize("controllable", [False, True])
def test_static_generators_keep_their_reactive_limits(controllable):
    net = two_lines()
    limits = {"min_q_mvar": -6, "max_q_mvar": 5, "controllable": controllable}
    pp.create_sgen(net, 1, 20, 30, scaling=0.5, **limits)
    pp.create_sgen(net, 1, 2, 1)
    pp.create_storage(net, 1, 1, 4, 1, **limits)
    grid = sable.load(net)
    q = {0: [30, -9, 2], 1: [1, 4, -3]}
    given = scenarios(grid, sgen_q_mvar=q, storage_q_mvar={0: 2})
    result = sable.Solver(grid, q_limits=True).solve(**given)
    net.storage["q_mvar"] = 2.0
    for scenario in range(3):
        net.sgen["q_mvar"] = [float(each[scenario]) for each in q.values()]
        assert_matches(result, solved(net, enforce_q_lims=True), scenario)


@pytest.mark.parametrize("q_limits", [False, True])
@pytest.mark.parametrize("most", [1, 50, np.nan])
def test_generators_beside_an_external_grid(q_limits, most):
    net = two_lines()
    net.ext_grid["min_q_mvar"], net.ext_grid["max_q_mvar"] = -1.0, 1.0
    pp.create_ext_grid(net, 0)
    pp.create_gen(net, 0, 10, 1.0, min_q_mvar=-most, max_q_mvar=most)
    pp.create_gen(net, 0, 5, 1.0, min_q_mvar=-1, max_q_mvar=2)
    assert_matches(solve(net, q_limits=q_limits), solved(net, enforce_q_lims=q_limits))


def test_slacks_at_one_bus_share_by_their_weights():
    net = two_lines()
    pp.create_ext_grid(net, 0, slack_weight=3)
    total = solved(net).res_ext_grid.p_mw.sum()
    assert result_table(solve(net), "ext_grid").p_mw.tolist() == pytest.approx(
        [total / 4, total * 0.75]
    )


def test_the_derivative_of_a_generator_held_beside_an_external_grid():
    net = two_lines()
    pp.create_gen(net, 0, 10, 1.0, min_q_mvar=-1, max_q_mvar=1)
    grid = sable.load(net)
    solver, step = sable.Solver(grid, q_limits=True, tol=1e-11), np.array([0, 1e-3])
    slope = np.diff(solver.solve(qd=[grid.qd - step, grid.qd + step]).qg, axis=0) / 2
    assert slope[0, 0] > 1e-3
    np.testing.assert_allclose(solver.solve().jvp({"qd": step}, "qg")["qg"], slope, atol=1e-9)


def test_a_generator_beside_a_slack_generator_keeps_its_limits():
    net = two_lines()
    net.ext_grid = net.ext_grid.iloc[:0]
    pp.create_gen(net, 0, 10, 1.0, min_q_mvar=-1, max_q_mvar=1)
    pp.create_gen(net, 0, 0, 1.0, min_q_mvar=-2, max_q_mvar=3, slack=True)
    assert_matches(solve(net, q_limits=True), solved(net, enforce_q_lims=True))


@pytest.mark.parametrize("sn_mva", [10, 1000, 1e5])
def test_a_base_far_above_the_load(sn_mva):
    net = pp.create_empty_network(sn_mva=sn_mva, add_stdtypes=False)
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 0.3, 0.16, 0.12, 0, 0.35)
    pp.create_load(net, 1, 0.005)
    grid = sable.load(net)
    result = sable.Solver(grid).solve(**scenarios(grid, load_p_mw={0: [0.005, 0.005005]}))
    assert 1e6 * np.ptp(results(result, "ext_grid", "p_mw")[0]) == pytest.approx(5.015, abs=0.02)


def test_lines_without_a_rating():
    net = two_lines()
    net.line["max_i_ka"] = [0, np.nan]
    assert_matches(solve(net), solved(net))


def test_names_areas_and_ranges_are_kept():
    net = mixed_net()
    net.bus["name"] = [f"bar {index}" for index in net.bus.index]
    net.bus["zone"] = np.where(net.bus.vn_kv > 100, "north", "city")
    net.line.loc[5, "name"], net.gen.loc[3, "name"], net.trafo3w["name"] = "ring", "mill", "star"
    grid = sable.load(net)
    assert grid.bus_index(["bar 13", "bar 22"]).tolist() == grid.bus_index([13, 22]).tolist()
    assert [grid.area_names[k] for k in grid.buses.area[grid.bus_index([7, 3])]] == [
        "north",
        "city",
    ]
    assert grid.branches.name[[rows(grid, "line", 5), rows(grid, "trafo3w", 6)[2]]].tolist() == [
        "ring",
        "star",
    ]
    assert grid.gens.name[rows(grid, "gen", 3)] == "mill"
    spare = rows(grid, "line", 31)
    assert grid.x[spare] == pytest.approx(41 * 0.41 / 110**2 * 10)
    assert grid.tap_changers.position_range[0].tolist() == [-9, 9]
    assert grid.tap_changers.tap_range[0] == pytest.approx(np.array([0.865, 1.135]) * 20 / 20.5)
    assert grid.switched_shunts.bs_range[0] == pytest.approx([0, 0.45])
