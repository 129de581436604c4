"""A loaded net gives runpp's answers, or is refused by name."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest

import sable
from sable.pandapower import rows
from tests.reading.nets import CABLE, assert_matches, mixed_net, networks, pp, solved
from tests.reading.samples import assert_same_grid


def solve(net, **options):
    return sable.Solver(sable.load(net), tol=1e-10, **options).solve()


@pytest.mark.parametrize(
    "name",
    [
        "example_simple",
        "example_multivoltage",
        "mv_oberrhein",
        "create_cigre_network_mv",
        "ieee_european_lv_asymmetric",
        "case24_ieee_rts",
        "case1354pegase",
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_bundled_networks(name):
    net = getattr(networks, name)()
    assert_matches(solve(net), solved(net, tolerance_mva=1e-10))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"trafo_model": "pi", "trafo_loading": "power", "trafo3w_losses": "star"},
        {"calculate_voltage_angles": False, "switch_rx_ratio": 0.5},
        {"neglect_open_switch_branches": True, "consider_line_temperature": True},
    ],
)
def test_every_kind_of_element(options):
    net = mixed_net()
    net.line["temperature_degree_celsius"], net.line["alpha"] = 70.0, 0.004
    net.load["const_z_p_percent"] = 50.0
    pp.set_user_pf_options(net, voltage_depend_loads=False, **options)
    reference = solved(net)
    reference.res_line = reference.res_line.drop(columns="r_ohm_per_km", errors="ignore")
    assert_matches(solve(net), reference)


def test_dc_lines_and_an_island_with_a_slack_generator():
    net = mixed_net()
    far = pp.create_bus(net, 20)
    pp.create_line(net, 25, far, 1, CABLE)
    pp.create_gen(net, 25, 1, 1.01, min_q_mvar=-1, max_q_mvar=3)
    pp.create_gen(net, 25, 0, 1.01, min_q_mvar=-5, max_q_mvar=5, slack=True)
    pp.create_dcline(net, 22, far, 1, 2, 0.05, 1.08, 1.011)
    assert_matches(solve(net), solved(net))


def test_labels_of_fused_auxiliary_and_unsupplied_buses():
    net = mixed_net()
    grid = sable.load(net)
    assert grid.bus_ids[grid.bus_ids >= 0].tolist() == [*net.bus.index.drop(13), 13]
    assert (grid.bus_ids < 0).sum() == 5  # xward, trafo3w, two open switches, a dead bus's line
    assert grid.bus_ids[np.isnan(grid.buses.vm)].tolist() == [25, 26]
    assert grid.buses.vm_max[grid.bus_index([12, 13])].tolist() == [1.12, 1.13]
    assert grid.pd[grid.bus_index([20, 22])] * 10 == pytest.approx([0.9 * 5.5, 0.9 * 5])


def test_a_closed_switch_is_a_tie_that_knows_what_lies_on_each_side():
    net = mixed_net()
    net.switch.loc[0, ["name", "in_ka"]] = "coupler", 2.0
    pp.create_sgen(net, 13, 1, index=50)
    grid = sable.load(net)
    branches, (near, far) = grid.branches, grid.bus_index([12, 13])
    tie = rows(grid, "switch", 0)
    assert branches.ties.tolist() == [tie] == [grid.n_branch - 1]
    assert (branches.name[tie], branches.from_bus[tie], branches.to_bus[tie]) == (
        "coupler",
        near,
        far,
    )
    np.testing.assert_allclose(branches.rating[tie] * 10, np.full(2, np.sqrt(3) * 110 * 2))
    lines = rows(grid, "line", [2, 5])
    assert (branches.to_bus[lines[0]], branches.from_bus[lines[1]]) == (near, far)
    assert grid.gens.bus[rows(grid, "sgen", 50)] == far
    assert grid.bus_parts.bus[grid.bus_parts.name == "load 11"] == far


def test_each_load_and_shunt_is_kept_with_its_own_dependence_on_the_voltage():
    net = mixed_net()
    net.load.loc[3, ["const_z_p_percent", "const_i_q_percent"]] = 60, 30
    net.load.loc[2, ["p_mw", "const_z_p_percent"]] = np.nan, 50  # It is out of service.
    grid = sable.load(net)
    parts = grid.bus_parts
    row = {name: row for row, name in enumerate(parts.name)}
    shares = np.array([[0.4, 0.7], [0, 0.3], [0.6, 0]])
    np.testing.assert_allclose(parts.terms[row["load 3"]] * 10, 0.9 * shares * [2.5, 0.6])
    np.testing.assert_allclose(parts.terms[row["load 4"]] * 10, [[2.7, 0.72], [0, 0], [0, 0]])
    assert not parts.terms[row["load 2"]].any()
    assert parts.value[row["shunt 0"]] * 10 == pytest.approx(0.02 + 3j)
    assert parts.switched_shunt[row["shunt 0"]] == 0
    totals = np.bincount(parts.bus, parts.terms[:, :, 0].sum(axis=1), grid.n_bus)
    np.testing.assert_allclose(totals, grid.pd)


def test_the_stored_angles_lead_to_the_operating_point():
    net = networks.example_simple()
    result = sable.Solver(sable.load(net)).solve(start="case")
    assert_matches(result, solved(net))


def test_huge_indices_and_a_line_without_reactance():
    net = mixed_net()
    net.line.loc[50, "x_ohm_per_km"] = 1e-12
    expected = solved(net).res_bus.vm_pu[3]
    net.line.loc[50, "x_ohm_per_km"] = 0
    pp.create_bus(net, 20, index=10**15)
    net.gen.index += 10**15
    result = solve(net)
    assert result.vm[0, result.net.bus_index(3)] == pytest.approx(expected, abs=1e-8)


def test_the_net_is_left_alone():
    net = solved(mixed_net())
    pp.create_dcline(net, 22, 24, 1, 2, 0.05, 1.0, 1.0)
    before, private = pp.to_json(net), pickle.dumps({k: net[k] for k in net if k[0] == "_"})
    sable.load(net)
    assert pp.to_json(net) == before
    assert pickle.dumps({k: net[k] for k in net if k[0] == "_"}) == private


def test_a_grid_is_usable_without_pandapower():
    grid = sable.load(mixed_net())
    assert_same_grid(copy.deepcopy(grid), grid)
    code = (
        "import pickle, sys, sable.pandapower as sp; sys.modules['pandapower'] = None;"
        "sys.modules['pandas'] = None; grid = pickle.load(sys.stdin.buffer);"
        "print(sp.rows(grid, 'line', 5), sp.scenarios(grid, load_p_mw={3: [1, 2]})['pd'].shape)"
    )
    output = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(grid))
    assert output.decode().strip() == f"2 (2, {grid.n_bus})"


def test_limits_and_costs():
    net = mixed_net()
    net.gen.loc[5, ["min_p_mw", "max_p_mw"]] = 2, 30
    pp.create_poly_cost(net, 5, "gen", 20, cp0_eur=7, cp2_eur_per_mw2=0.1)
    grid = sable.load(net)
    gens, (gen, free), sgen = grid.gens, rows(grid, "gen", [5, 3]), rows(grid, "sgen", 17)
    assert (gens.pg_min[gen], gens.pg_max[gen], gens.qg_max[gen]) == (0.2, 3, 0.2)
    assert (gens.qg_min[free], gens.qg_max[free]) == (-np.inf, np.inf)
    assert gens.pg_min[sgen] == gens.pg[sgen] == gens.pg_max[sgen] == 0.1
    assert gens.cost.shape == (grid.n_gen, 7)
    assert gens.cost[gen].tolist() == [2, 0, 0, 3, 0.1, 20, 7]


@pytest.mark.parametrize("distributed", [False, True])
@pytest.mark.parametrize("q_limits", [False, True])
def test_reactive_limits_and_distributed_slack(q_limits, distributed):
    net = mixed_net()
    if distributed:
        net.xward = net.xward.iloc[:0]  # runpp fails on this one with a distributed slack
    weights = sable.load(net).gens.slack_weight if distributed else None
    result = solve(net, q_limits=q_limits, distributed_slack=weights)
    assert result.q_limited.any() == q_limits
    assert_matches(result, solved(net, enforce_q_lims=q_limits, distributed_slack=distributed))


def test_distributed_slack_with_two_ext_grids_an_xward_and_an_outage():
    net = networks.case14()
    pp.create_ext_grid(net, 3, 1.015, va_degree=-8, slack_weight=0.7)
    pp.create_xward(net, 4, 5, 1, 1, 1, 2, 60, 1.01, slack_weight=0.4)
    grid = sable.load(net)
    solver = sable.Solver(grid, tol=1e-10, distributed_slack=grid.gens.slack_weight)
    result = solver.solve(outage=rows(grid, "line", [2]))
    net.line.loc[2, "in_service"] = False
    assert_matches(result, solved(net, distributed_slack=True), tables=("line", "gen", "ext_grid"))


def test_reactive_limits_on_case118():
    net = networks.case118()
    assert_matches(solve(net, q_limits=True), solved(net, enforce_q_lims=True))


def test_pmax_leaves_fixed_injections_alone():
    net = mixed_net()
    net.ext_grid["max_p_mw"], net.gen["max_p_mw"] = 80.0, [40.0, 20.0, 5.0]
    net.xward = net.xward.iloc[:0]  # runpp fails on this one with a distributed slack
    for table in (net.ext_grid, net.gen):
        table["slack_weight"] = table.max_p_mw
    assert_matches(solve(net, distributed_slack="pmax"), solved(net, distributed_slack=True))


def test_zip_loads_are_weighted_by_power():
    net = mixed_net()
    net.load = net.load.drop([1, 6])  # pandapower spreads the NaN of unsupplied ZIP loads
    net.load.loc[3, ["const_z_p_percent", "const_i_q_percent"]] = 60, 30
    grid = sable.load(net)
    expected = [[0, 0.3 * 0.6 / 1.4], [0.6 * 2.5 / 5.5, 0]]
    np.testing.assert_allclose(grid.buses.zip_share[grid.bus_index(20)], expected)
    net.load.loc[[3, 4], "const_z_p_percent"] = 100 * expected[1][0]
    net.load.loc[[3, 4], "const_i_q_percent"] = 100 * expected[0][1]
    net.storage["in_service"] = False  # pandapower would make it voltage-dependent too
    result = solve(net)
    np.testing.assert_allclose(result.net.buses.zip_share, grid.buses.zip_share)
    assert_matches(result, solved(net))


def set_value(table, index, column, value):
    def change(net):
        net[table].loc[index, column] = value

    return change


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda net: pp.create_svc(net, 90, 1, -10, 1.0, 130, index=4), "svc 4: its set_vm_pu"),
        (lambda net: pp.create_tcsc(net, 7, 12, 1, -10, 5, 140), "tcsc 0"),
        (lambda net: pp.create_ssc(net, 7, 0, 5), "ssc 0"),
        (lambda net: pp.set_user_pf_options(net, tdpf=True), "tdpf"),
        (lambda net: net.pop("sn_mva"), "sn_mva"),
        (lambda net: net.line.pop("length_km"), "length_km"),
        (lambda net: net.trafo.pop("df"), "net.trafo has no column df"),
        (lambda net: net.update(f_hz=None), "f_hz"),
        (set_value("load", 8, "bus", 999), "load 8: its bus"),
        (set_value("switch", 1, "element", 999), "switch 1: .* net.line"),
        (set_value("load", 8, "p_mw", np.nan), "load 8: its power"),
        (set_value("load", 8, "const_z_p_percent", 120), "load 8: const_z"),
        (set_value("gen", 3, "vm_pu", np.nan), "gen 3: vm_pu"),
        (set_value("line", 5, "length_km", 0), "line 5: its impedance"),
        (set_value("line", 5, "c_nf_per_km", np.inf), "line 5: c_nf_per_km"),
        (set_value("trafo", 8, "vkr_percent", np.nan), "trafo 8: vkr_percent"),
        (set_value("trafo3w", 6, "vn_lv_kv", 0), "trafo3w 6: vn_lv_kv"),
        (set_value("bus", 22, "vn_kv", 0), "bus 22: vn_kv"),
        (set_value("ext_grid", 4, "in_service", False), "no ext_grid"),
        (lambda net: pp.create_gen(net, 40, 1, 1.03, index=7), "gen 7: its vm_pu .* ext_grid 4"),
        (lambda net: pp.create_ext_grid(net, 40, 1.02, index=7), "ext_grid 7: its va_degree"),
        (set_value("switch", 1, "bus", 7), "switch 1: its bus is not an end"),
        (set_value("trafo", 8, "vkr_percent", 20), "trafo 8: vkr_percent cannot exceed"),
        (set_value("trafo", 8, "tap_pos", -90), "trafo 8: tap_pos"),
        (set_value("trafo", 8, "tap_dependency_table", True), "trafo 8: .*characteristic_table"),
        (set_value("motor", 0, "cos_phi", 85), "motor 0: cos_phi"),
        (set_value("shunt", 0, "q_mvar", np.nan), "shunt 0: q_mvar"),
        (set_value("ward", 0, "qz_mvar", np.nan), "ward 0: .*qz_mvar"),
        (set_value("line", 5, "max_loading_percent", -1), "line 5: max_loading_percent"),
    ],
)
def test_refusals_name_the_element(change, words):
    net = mixed_net()
    change(net)
    with pytest.raises(sable.CaseError, match=words):
        sable.load(net)


def test_what_is_out_of_service_does_not_matter():
    net = mixed_net()
    pp.create_svc(net, 7, 1, -10, 1.0, 130, in_service=False)
    pp.create_shunt(net, 7, np.nan, in_service=False)
    net.load.loc[2, "p_mw"] = net.line.loc[31, "r_ohm_per_km"] = np.nan
    pp.create_transformer(net, 7, 21, "25 MVA 110/20 kV", index=9, in_service=False)
    net.trafo.loc[9, ["vk_percent", "vn_hv_kv"]] = np.nan
    np.testing.assert_allclose(solve(net).vm, solve(mixed_net()).vm, atol=1e-12)
