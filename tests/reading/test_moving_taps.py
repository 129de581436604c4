"""With controls, the answer is that of a plain solve of the source at the final positions."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sable
from sable.pandapower import results, scenarios
from tests.reading.psse import RING, raw, read

PLAIN = {"q_limits": False, "distributed_slack": None, "tol": 1e-11}
FIELDS = ("pf", "qf", "pt", "qt", "loading")


def assert_same_flows(result, other, atol=1e-8):
    assert result.converged.all()
    for name in FIELDS:
        assert_allclose(getattr(result, name), getattr(other, name), atol=atol, err_msg=name)


def assert_right_derivatives(solver, **given):
    result, rng = solver.solve(**given), np.random.default_rng(0)
    for name, values in given.items():
        change = rng.normal(size=values.shape)
        ahead, behind = (solver.solve(**given | {name: values + h * change}) for h in (1e-6, -1e-6))
        slope = result.jvp({name: change}, ["qf"])["qf"]
        assert_allclose(slope, (ahead.qf - behind.qf) / 2e-6, rtol=1e-3, atol=3e-4, err_msg=name)
        pulled = result.vjp({"qf": np.ones(solver.net.n_branch)}, name)[name]
        assert_allclose((pulled * change).sum(), slope.sum(), atol=1e-7)


def corrected(folder, ratio=1.003, angle=0.4, zcod=1, band="1.05,1.03", with_tie=False):
    """A three-winding transformer and a phase shifter, whose tables have corners between steps."""
    owners, rates = "1,1" + ",0,1" * 3, "90" + ",0" * 11
    text = raw(
        34,
        bus=RING["bus"] + "\n4,'MID',115,1\n5,'LOW',20,1" + with_tie * "\n6,'YARD',230,1",
        load=RING["load"] + "\n4,'1',1,1,1,50,20\n5,'1',1,1,1,15,5",
        gen=RING["gen"],
        line=RING["line"] + with_tie * "\n3,6,'Z',0,0,0",
        xf=f"2,4,5,'1',1,1,1,0.001,-0.004,2,'STAR',1,{owners},'',{zcod}\n"
        "0.003,0.1,100,0.004,0.07,100,0.005,0.16,100\n"
        f"{ratio},0,0,{rates},1,4,1.1,0.9,{band},17,1\n1,0,0,90\n1,0,0,40\n"
        "1,3,0,'P',1,1,1,0,0,2,'SHIFTER',1\n0.002,0.08,100\n"
        f"1,0,{angle},{rates},3,0,20,-20,90,80,9,2\n1,0",
        table="1,0.9,0.8,0,0.967,0.85,0,1.001,1.1,0,1.1,1.2,0,0,0,0\n"
        "2,-20,1.6,0,-1.7,1.3,0,0.2,1.0,0,20,1.5,0,0,0,0",
    )
    return read(folder, text)


@pytest.mark.parametrize("zcod", [0, 1])
def test_raw_impedance_corrections(tmp_path, zcod):
    net = corrected(tmp_path, zcod=zcod)
    result = sable.Solver(net, controls=True, **PLAIN).solve()
    star, shifter = net.tap_changers.branch[net.tap_changers.enabled]
    ratio, angle = result.tap[0, star], np.degrees(result.shift[0, shifter])
    assert ratio < 0.99
    assert angle < -1
    at_the_end = corrected(tmp_path, ratio, angle, zcod)
    assert np.count_nonzero(abs(at_the_end.x - net.x) > 1e-4) == 2 + 2 * zcod
    assert_same_flows(result, sable.Solver(at_the_end, **PLAIN).solve())

    # A scenario that gives those settings itself moves nothing, and gets their impedances too.
    again = sable.Solver(net, controls=True, **PLAIN).solve(tap=result.tap, shift=result.shift)
    assert_same_flows(again, result)


@pytest.mark.parametrize("band", ["1.05,1.03", "1.2,0.8"], ids=["moves", "stays"])
def test_derivatives_follow_the_impedance(tmp_path, band):
    net = corrected(tmp_path, band=band)
    solver, tap = sable.Solver(net, controls=True, **PLAIN), 1.01 * net.tap
    assert_right_derivatives(solver, pd=net.pd, tap=tap, shift=net.shift + 0.001)
    assert_right_derivatives(solver, tap=tap, x=net.x)
    assert_right_derivatives(solver, tap=tap, tap_to=np.full(net.n_branch, 1.002))


def test_so_do_those_on_a_grid_with_a_tie(tmp_path):
    net = corrected(tmp_path, with_tie=True)
    solver = sable.Solver(net, controls=True, **PLAIN)
    tap = np.where(net.x == 0, net.tap, 1.01 * net.tap)
    assert_right_derivatives(solver, tap=tap, shift=net.shift + 0.001 * (net.x != 0))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:the network names no slack")
def test_iidm_steps_of_ratio_and_phase_changers_and_legs():
    pp = pytest.importorskip("pypowsybl")
    from tests.reading.iidm import at, between, table

    n = pp.network.create_empty()
    n.create_substations(id="S")
    for bus, kv in {"A": 220.0, "B": 110.0, "C": 20.0}.items():
        level = {"substation_id": "S", "topology_kind": "BUS_BREAKER", "nominal_v": kv}
        n.create_voltage_levels(id=f"VL_{bus}", **level)
        n.create_buses(id=bus, voltage_level_id=f"VL_{bus}")
    unit = {"target_p": 0.0, "target_v": 220.0, "min_p": 0.0, "max_p": 900.0}
    n.create_generators(id="G", voltage_regulator_on=True, **unit, **at("A"))
    n.create_loads(id="LB", p0=90.0, q0=40.0, **at("B"))
    n.create_loads(id="LC", p0=20.0, q0=12.0, **at("C"))
    shunt = {"g": 2e-5, "b": -2e-4}
    n.create_2_windings_transformers(
        id="T", rated_u1=220.0, rated_u2=110.0, r=0.3, x=14.0, **shunt, **between("A", "B")
    )
    legs = {}
    for leg, kv in enumerate((220.0, 110.0, 20.0), 1):
        legs |= {f"rated_u{leg}": kv, f"r{leg}": 0.5, f"x{leg}": 25.0}
        legs |= {f"g{leg}": 1e-5, f"b{leg}": -5e-5}
    n.create_3_windings_transformers(id="W", rated_u0=220.0, **legs, **between("A", "B", "C"))
    k = np.arange(-8.0, 9)
    steps = {"r": 2 * k, "x": 3 * k, "g": 4 * k, "b": 5 * k}
    common = {"low_tap": 0, "tap": 9, "regulating": True}
    for name, side, regulated, kv in ("T", "", "TWO", 112.0), ("W", "THREE", "THREE", 21.0):
        changer = {"target_v": kv, "target_deadband": kv / 50, "regulated_side": regulated}
        n.create_ratio_tap_changers(
            table(name, side=[side], oltc=True, **changer, **common),
            table(name, rho=1 + k / 80, **steps),
        )
    flow = {"regulation_mode": ["ACTIVE_POWER_CONTROL"], "regulated_side": "ONE"}
    n.create_phase_tap_changers(
        table("T", target_deadband=10.0, **flow, low_tap=0, tap=9),
        table("T", rho=1 + k / 500, alpha=k, **steps),
    )

    net = sable.load(n).with_tap_control(0, pf=(0.75, 0.85))  # IIDM lets only one regulate
    result = sable.Solver(net, controls=True, **PLAIN).solve()
    two, three, phase = result.tap_position[0].astype(int)
    assert 9 not in (two, three, phase)
    n.update_ratio_tap_changers(id="T", tap=two)
    n.update_3_windings_transformers(id="W", ratio_tap_position3=three)
    n.update_phase_tap_changers(id="T", tap=phase)
    assert_same_flows(result, sable.Solver(sable.load(n), **PLAIN).solve())


@pytest.fixture(scope="module")
def tabled():
    """Both kinds of transformer, tapped on a low side, with impedance tables and uneven leakage."""
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [110, 20, 20, 10])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_transformer3w(net, 0, 2, 3, "63/25/38 MVA 110/20/10 kV")
    pp.create_loads(net, [1, 2, 3], [15, 15, 10], [9, 9, 3])
    uneven = {"leakage_resistance_ratio_hv": 0.8, "leakage_reactance_ratio_hv": 0.8}
    net.trafo = net.trafo.assign(tap_side="lv", i0_percent=2.0, id_characteristic_table=0, **uneven)
    net.trafo3w = net.trafo3w.assign(tap_side="mv", id_characteristic_table=1)
    net.trafo["tap_dependency_table"] = net.trafo3w["tap_dependency_table"] = True
    step = np.tile(np.arange(-10, 11), 2)
    columns = {"id_characteristic": np.repeat([0, 1], 21), "step": step, "angle_deg": 0.0}
    for k, infix in enumerate(("", "hv_", "mv_", "lv_")):
        columns[f"vk_{infix}percent"] = 11 + step * (k + 1) / 20
        columns[f"vkr_{infix}percent"] = 0.3 + step / 200
    net["trafo_characteristic_table"] = pd.DataFrame(columns).assign(voltage_ratio=1 + step / 80)
    pp.control.DiscreteTapControl(net, 0, 1.0, 1.02)
    pp.control.DiscreteTapControl(net, 0, 1.0, 1.02, side="mv", element="trafo3w")
    return net


@pytest.mark.filterwarnings("ignore:controllers run only")
@pytest.mark.parametrize("given", [{}, {"trafo_tap_pos": [-3], "trafo3w_tap_pos": [9]}])
def test_pandapower_tables(tabled, given):
    net, grid = copy.deepcopy(tabled), sable.load(tabled)
    result = sable.Solver(grid, controls=True, **PLAIN).solve(**scenarios(grid, **given))
    for table in ("trafo", "trafo3w"):
        net[table]["tap_pos"] = results(result, table, "tap_pos").iloc[0]
        assert net[table].tap_pos[0] not in (0, -3, 9)
    assert_same_flows(result, sable.Solver(sable.load(net), **PLAIN).solve(), atol=1e-7)
