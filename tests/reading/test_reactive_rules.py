"""Reactive power with no options, against each source's own tool."""

import numpy as np
import pandas as pd
import pypowsybl as pp
import pytest
from numpy.testing import assert_allclose

import sable
from tests.reading import psse

pytestmark = pytest.mark.filterwarnings("ignore::sable.CaseWarning", "ignore::DeprecationWarning")

PRECISE = {
    "newtonRaphsonConvEpsPerEq": "1e-9",
    "slackBusPMaxMismatch": "1e-5",
    "maxOuterLoopIterations": "100",
}


def assert_as_openloadflow(network, result, scenario=0):
    parameters = pp.loadflow.Parameters(provider_parameters=PRECISE)
    assert pp.loadflow.run_ac(network, parameters)[0].status.name == "CONVERGED"
    buses, net = network.get_bus_breaker_view_buses(), result.net
    columns = net.bus_index(list(buses.index))
    wanted = buses["v_mag"] / net.buses.base_kv[columns]
    assert_allclose(result.vm[scenario, columns], wanted, atol=1e-6)


def row(net, name):
    return net.gens.text_id.tolist().index(name)


def ieee14():
    network = pp.network.create_ieee14()
    network.update_generators(id=["B1-G", "B2-G"], min_p=[0.0, 0.0], max_p=[400.0, 200.0])
    return network


def test_the_curves_of_generators_batteries_and_converters_follow_their_power():
    network = ieee14()
    network.create_batteries(
        id="bat", voltage_level_id="VL9", bus_id="B9", min_p=-50.0, max_p=50.0,
        target_p=10.0, target_q=0.0,
    )  # fmt: skip
    network.update_batteries(
        id="bat", local_target_v=13.0, regulation_mode="VOLTAGE", regulating=True
    )
    for name, bus, kv in (("a", 4, 140.0), ("b", 14, 13.0)):
        network.create_vsc_converter_stations(
            id=name, voltage_level_id=f"VL{bus}", bus_id=f"B{bus}", loss_factor=0.0,
            voltage_regulator_on=True, target_v=kv,
        )  # fmt: skip
    network.create_hvdc_lines(
        id="H", converter_station1_id="a", converter_station2_id="b", r=0.0, nominal_v=400.0,
        converters_mode="SIDE_1_RECTIFIER_SIDE_2_INVERTER", max_p=100.0, target_p=10.0,
    )  # fmt: skip
    for name in ("B2-G", "bat", "a", "b"):
        network.create_curve_reactive_limits(
            id=[name] * 2, p=[-50.0, 140.0], min_q=[-30.0, -2.0], max_q=[6.0, 1.0]
        )
    net = sable.load(network)
    pg, units = net.pg.copy(), [row(net, name) for name in ("B2-G", "bat", "a", "b")]
    pg[units] = 1.2, 0.3, -0.25, 0.25
    result = sable.Solver(net).solve(pg=[net.pg, pg])
    assert result.q_limited[:, net.gens.bus[units]].all()
    assert_as_openloadflow(network, result, 0)
    network.update_generators(id="B2-G", target_p=120.0)
    network.update_batteries(id="bat", target_p=30.0)
    network.update_hvdc_lines(id="H", target_p=25.0)
    assert_as_openloadflow(network, result, 1)


def test_a_unit_holds_no_voltage_until_it_is_started():
    network = ieee14()
    network.update_generators(id="B3-G", min_p=10.0, max_p=100.0, target_q=3.0)
    net = sable.load(network)
    result = sable.Solver(net).solve(pg=[net.pg, net.pg + 0.5 * (net.gens.text_id == "B3-G")])
    assert result.qg[0, row(net, "B3-G")] == pytest.approx(0.03)
    assert_as_openloadflow(network, result, 0)
    assert result.pg[1, row(net, "B3-G")] == 0.5  # It was idle, so it takes no share of the slack.
    network.update_generators(id="B3-G", target_p=50.0)
    network.create_extensions("activePowerControl", id="B3-G", participate=False, droop=4.0)
    assert_as_openloadflow(network, result, 1)


@pytest.mark.parametrize("others_hold", [True, False])
def test_a_slack_is_limited_unless_nothing_else_holds_a_voltage(others_hold, device):
    network = ieee14()
    network.create_minmax_reactive_limits(id="B1-G", min_q=-5.0, max_q=5.0)
    others = ["B2-G", "B3-G", "B6-G", "B8-G"]
    network.update_generators(id=others, voltage_regulator_on=[others_hold] * 4)
    network.update_generators(id=others, target_q=[10.0] * 4)
    result = sable.Solver(sable.load(network), device).solve()
    assert result.q_limited[0, 0] == -others_hold
    assert_as_openloadflow(network, result)


def with_standby_svc(network, name="S", bus=14, target_v=12.5):
    network.create_static_var_compensators(
        id=name, voltage_level_id=f"VL{bus}", bus_id=f"B{bus}", b_min=-0.1, b_max=0.2,
        regulation_mode="VOLTAGE", regulating=True, target_v=target_v, target_q=0.0,
    )  # fmt: skip
    network.create_extensions(
        "standbyAutomaton", id=name, b0=0.01, standby=True,
        low_voltage_threshold=12.2, low_voltage_setpoint=12.3,
        high_voltage_threshold=12.8, high_voltage_setpoint=12.7,
    )  # fmt: skip
    return network


def test_a_standby_svc_wakes_at_either_threshold_and_has_its_limits(device):
    network = with_standby_svc(ieee14())
    net, demands = sable.load(network), [5.0, 20.0, -20.0, 55.0]
    svc, bus = row(net, "S"), net.bus_index("B14")
    qd = np.tile(net.qd, (4, 1))
    qd[:, bus] = np.divide(demands, 100)
    result = sable.Solver(net, device).solve(qd=qd)
    assert result.qg[0, svc] == 0
    assert_allclose(12 * result.vm[1:3, bus], [12.3, 12.7])
    assert result.q_limited[:, bus].tolist() == [0, 0, 0, 1]
    for scenario, demand in enumerate(demands):
        network.update_loads(id="B14-L", q0=demand)
        assert_as_openloadflow(network, result, scenario)
    slopes = result.vjp({"vm": 1.0 * (np.arange(net.n_bus) == bus)}, ["qd", "vg"])
    assert (slopes["qd"][:, bus] < -0.1).tolist() == [True, False, False, True]
    assert not slopes["vg"][:, svc].any()


def test_a_standby_svc_sleeps_even_if_its_set_point_is_beyond_its_range(device):
    network = with_standby_svc(ieee14(), target_v=14.0)
    net = sable.load(network)
    result = sable.Solver(net, device).solve()
    assert result.qg[0, row(net, "S")] == 0
    assert_as_openloadflow(network, result)


def test_a_standby_svc_may_lose_its_supply(device):
    network = with_standby_svc(ieee14())
    network.update_extensions("standbyAutomaton", id="S", b0=0.0)
    net, lines = sable.load(network), ["L9-14-1", "L13-14-1"]
    outage = np.flatnonzero(np.isin(net.branches.text_id, lines))
    result = sable.Solver(net, device).solve(outage=[outage, [-1, -1]], solve_islanded=True)
    assert_as_openloadflow(network, result, 1)
    network.update_lines(id=lines, connected1=[False] * 2, connected2=[False] * 2)
    assert_as_openloadflow(network, result, 0)


def test_a_standby_svc_may_stand_at_a_substation_with_two_busbars():
    net = sable.load(with_standby_svc(ieee14()))
    split = net.with_busbars(["B14"])
    busbar = np.outer([0, 1], np.ones(len(split.terminals), int))
    result = sable.Solver(split).solve(qd=1.6 * split.qd, busbar=busbar)
    wanted = sable.Solver(net).solve(qd=1.6 * net.qd)
    assert_allclose(result.qg, wanted.qg[[0, 0]], atol=1e-6)


@pytest.mark.parametrize("load", [200.0, 300.0])
def test_a_tap_changer_without_a_deadband_ends_where_openloadflows_does(load):
    network = pp.network.create_eurostag_tutorial_example1_network()
    network.update_loads(id="LOAD", q0=load)
    result = sable.Solver(sable.load(network), controls=True).solve()
    pp.loadflow.run_ac(network, pp.loadflow.Parameters(transformer_voltage_control_on=True))
    wanted = network.get_ratio_tap_changers()["solved_tap_position"]
    assert result.tap_position[0].tolist() == wanted.tolist()


def test_a_standby_svc_wakes_on_the_way_to_the_margin():
    net = sable.load(with_standby_svc(ieee14()))
    solver, more = sable.Solver(net), 1.0 * (np.arange(net.n_bus) == net.bus_index("B14"))
    asleep, awake = solver.margin(qd=[net.qd, net.qd + 0.2 * more], along={"qd": more}).value
    assert asleep == pytest.approx(awake + 0.2, abs=1e-5)


@pytest.mark.parametrize("buses", [[14, 14], [6]])
def test_standby_svcs_that_share_their_bus(buses):
    network = ieee14()
    for name, bus in zip("ST", buses, strict=False):
        with_standby_svc(network, name, bus)
    network.update_extensions(
        "standbyAutomaton", id=list("ST"[: len(buses)]), b0=[0.0] * len(buses)
    )
    assert_as_openloadflow(network, sable.Solver(sable.load(network)).solve())


def test_pandapowers_curves_follow_the_power():
    import pandapower
    from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
    from pandapower.networks import case14

    net = case14()
    pandapower.create_sgen(net, 13, p_mw=5, q_mvar=30, scaling=0.5)
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0, 90.0], "q_min_mvar": -4.0, "q_max_mvar": [20, 3.0]}
    )
    for table in (net.gen, net.sgen):
        table.loc[0, ["id_q_capability_characteristic", "curve_style"]] = 0, "straightLineYValues"
    create_q_capability_characteristics_object(net)
    pandapower.set_user_pf_options(net, enforce_q_lims=True)
    grid = sable.load(net)
    pg, rows = grid.pg.copy(), [grid.elements[name].row[0] for name in ("gen", "sgen")]
    pg[rows] = np.array([70, 0.5 * 40]) / net.sn_mva
    result = sable.Solver(grid).solve(pg=pg)
    net.gen.loc[0, "p_mw"], net.sgen.loc[0, "p_mw"] = 70, 40
    pandapower.runpp(net, numba=False, lightsim2grid=False)
    wanted = net.res_gen.q_mvar[0], 0.5 * np.interp(40, [0, 90], [20, 3])
    assert_allclose(result.qg[0, rows] * net.sn_mva, wanted, atol=1e-6)
    assert_allclose(result.vm[0, grid.bus_index(net.bus.index)], net.res_bus.vm_pu, atol=1e-7)


def raw(folder, sections):
    body = "".join((part + "\n" if part else "") + "0\n" for part in sections)
    return psse.read(folder, f"0, 100, 33\n\n\n{body}Q\n")


def plant(folder, machine):
    sections = [
        "1,'A',110,3\n2,'B',110,2",
        "2,'1',1,1,1,80,60",
        "",
        f"1,'1',0,0,999,-999,1.0\n2,'1',{machine}",
        "1,2,'1',0,0.2",
    ]
    return raw(folder, sections)


@pytest.mark.parametrize(("mode", "factor", "ratio"), [(2, 0.8, 0.75), (3, -0.8, -0.75)])
def test_a_wind_machines_power_factor_follows_its_power(tmp_path, mode, factor, ratio):
    net = plant(tmp_path, f"0,0,99,-99,1.0{',' * 20}{mode},{factor}")
    result = sable.Solver(net).solve(pg=[[0, 0], [0, 0.2], [0, 0.4]])
    assert_allclose(result.qg[:, 1], ratio * result.pg[:, 1], atol=1e-9)


@pytest.mark.parametrize("q_limits", ["auto", False])
def test_a_machine_without_a_range_gives_its_qt(tmp_path, q_limits):
    result = sable.Solver(plant(tmp_path, "0,,40,40,1.0"), q_limits=q_limits).solve()
    # A load p + jq behind the reactance x has V⁴ - (1 - 2qx) V² + x² (p² + q²) = 0.
    squared = np.roots([1, -(1 - 2 * 0.2 * 0.2), 0.2**2 * (0.8**2 + 0.2**2)]).max()
    assert result.vm[0, 1] == pytest.approx(np.sqrt(squared), abs=1e-8)


def test_a_remote_plant_that_runs_out_of_voltage_ends_the_margin(tmp_path):
    sections = [
        "1,'GRID',110,3\n2,'PLANT',110,2\n3,'TOWN',110,1",
        "3,'1',1,1,1,100,20",
        "",
        "1,'1',0,0,9999,-9999,1.05\n2,'1',50,0,9999,-9999,1.0,3",
        "1,3,'1',0.01,0.1\n2,3,'1',0.01,0.1",
    ]
    net = raw(tmp_path, sections)
    pd = np.outer(np.arange(0.5, 2.01, 0.1), net.pd)
    margin = sable.Solver(net).margin(pd=pd)
    assert (np.diff(margin.value) < 0).all()
    assert set(margin.limit) == {"voltage", "nose"}
