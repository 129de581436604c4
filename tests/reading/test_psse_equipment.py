"""PSS/E's equipment, against circuits worked out by hand and against OpenLoadFlow."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable.grid.devices import PartKind
from sable.grid.tables import BusKind
from tests.reading.psse import (
    RING,
    SUBSTATION,
    THREE_WINDINGS,
    UNMODELLED,
    raw,
    read,
    region,
    ring,
    three_windings,
    voltages,
)

pytestmark = pytest.mark.filterwarnings("error::sable.SableWarning", "error::RuntimeWarning")

# One transformer: 245/108 kV taps on 240/105 kV windings, between buses of 230 and 110 kV.
# On 250 MVA it has 500 kW of load loss and |Z| = 0.12; 80 kW of iron loss and 0.4 % of current.
R, X = 0.002, np.sqrt(0.12**2 - 0.002**2)
G, Y = 0.0008 * (230 / 240) ** 2, 0.01 * (230 / 240) ** 2
RATIOS = {1: (245 / 230, 108 / 110), 2: (245, 108), 3: (245 / 240, 108 / 105)}
IMPEDANCES = {1: f"{R / 2.5},{X / 2.5}", 2: f"{R},{X}", 3: "500000,0.12"}
MAGNETISING = {1: f"{G},{-np.sqrt(Y**2 - G**2)}", 2: "80000,0.004"}


@pytest.mark.parametrize("cw", RATIOS)
@pytest.mark.parametrize("cz", IMPEDANCES)
@pytest.mark.parametrize("cm", MAGNETISING)
def test_each_code_gives_the_same_transformer(tmp_path, cw, cz, cm):
    record = (
        f"1,4,0,'1',{cw},{cz},{cm},{MAGNETISING[cm]}\n{IMPEDANCES[cz]},250\n"
        f"{RATIOS[cw][0]},240,30\n{RATIOS[cw][1]},105"
    )
    net = read(tmp_path, ring(bus="4,'LOW',110", xf=record))
    t1, t2, y = 245 / 230 * np.exp(1j * np.pi / 6), 108 / 110, 2.5 / (R + 1j * X)
    own = y / abs(t1) ** 2 + G - 1j * np.sqrt(Y**2 - G**2)
    expected = [own, -y / (t1.conjugate() * t2), -y / (t1 * t2), y / t2**2]
    assert_allclose(net.branches.admittance[3], expected, rtol=1e-12)


@pytest.mark.parametrize(("stat", "ends"), [(2, (0, 2)), (3, (0, 1)), (4, (1, 2))])
def test_with_one_winding_open_the_other_two_are_a_plain_transformer(tmp_path, stat, ends):
    pair = {(0, 1): "0.003,0.1", (1, 2): "0.005,0.15", (0, 2): "0.006,0.2"}[ends]
    (i, t1, a1), (j, t2, a2) = ([(1, 1.02, 0), (4, 0.99, 0), (5, 1.01, 3)][k] for k in ends)
    plain = ring(**THREE_WINDINGS | {"xf": f"{i},{j},0\n{pair}\n{t1},0,{a1 - a2}\n{t2}"})
    net = read(tmp_path, three_windings(stat))
    assert (net.branches.group[-3:].tolist(), net.bus_ids[-1]) == ([0, 0, 0], -1)
    assert_allclose(voltages(net)[:5], voltages(read(tmp_path, plain)), atol=1e-8)


def test_a_star_leg_may_be_zero_and_a_whole_transformer_off(tmp_path):
    text = three_windings().replace("0.006,0.2,", "0.008,0.25,")
    assert_allclose(
        voltages(read(tmp_path, text), -1), voltages(read(tmp_path, text), 4) / 0.99, atol=1e-6
    )
    assert read(tmp_path, three_windings(0)).buses.kind[-1] == BusKind.ISOLATED


@pytest.mark.parametrize(
    ("winding", "factor"),
    [("1.05,0,10,,,,1", 1.1 + 0.05j), ("1.05,0,10,,,,-3", 2), ("0.5,0,10,,,,0", 1)],
)
def test_a_correction_goes_by_angle_only_for_a_phase_shifter(tmp_path, winding, factor):
    table = "7,1,1,0,1.1,1.2,0.1,9,1.9,0\n11,2.1,0,0,0,0"
    rest = winding.replace(",,,,", "," * 13)
    text = raw(
        35,
        **RING
        | {"line": "2,3,'1',0,0.1", "table": table, "xf": f"1,2\n0.01,0.1\n{rest},0,0,,,,,,7\n1"},
    )
    net = read(tmp_path, text)
    assert net.r[1] + 1j * net.x[1] == pytest.approx((0.01 + 0.1j) * factor)


@pytest.mark.parametrize("parts", [(50, 20, 30, 10, 20, -15), (10, 5, -10, 0, 0, 5)])
def test_a_load_follows_its_voltage(tmp_path, parts):
    pl, ql, ip, iq, yp, yq = parts
    load = f"2,'1',1,1,1,{','.join(map(str, parts))},1,1,0,3,1,1"
    text = raw(
        34, **RING | {"bus": RING["bus"].rpartition("\n")[0], "load": load, "line": "1,2,,0,0.2"}
    )
    source, v = voltages(read(tmp_path, text))
    drawn = pl - 3 + 1j * (ql - 1) + (ip + 1j * iq) * abs(v) + (yp - 1j * yq) * abs(v) ** 2
    assert 100 * v * np.conj((source - v) / 0.2j) == pytest.approx(drawn, abs=1e-5)


@pytest.mark.parametrize(
    ("version", "tie", "joined"),
    [
        (33, {"line": "4,3,'1',0,0.0001"}, True),
        (33, {"line": "4,3,'1',0,0"}, True),
        (33, {"line": "4,3,'1',0,0.0002"}, False),
        (35, {"line": "4,3,'1',0,0.0002", "general": "GENERAL, THRSHZ = 0.001, PQBRAK=0.7"}, True),
        (35, {"switch": "4,3,'1',0.0001"}, True),
        (35, {"switch": "4,3,'1',0.0002"}, False),
    ],
)
def test_a_tie_joins_its_buses(tmp_path, version, tie, joined):
    net = read(tmp_path, ring(version, bus="4,'BAR'", load="4,'1',1,1,1,10,5", **tie))
    assert net.branches.is_tie.any() == joined
    moved = voltages(read(tmp_path, ring(load="3,'2',1,1,1,10,5")))
    assert_allclose(voltages(net, [1, 2, 4]), moved, atol=1e-8 if joined else 1e-4)


def test_a_tie_keeps_its_charging_and_an_open_one_joins_nothing(tmp_path):
    net = read(tmp_path, ring(line="2,3,'Z',0,0,0.1,50,0,0,0,0.02"))
    ties = net.branches.take(net.branches.ties)
    assert (ties.bus_ids.tolist(), ties.circuit[0], ties.rating[0, 0]) == ([[2, 3]], "Z", 0.5)
    assert_allclose(ties.end_shunt, [[0.07j, 0.05j]])
    net = read(tmp_path, ring(35, switch=f"2,3,'1',0{',' * 13}0"))
    assert (net.n_bus, net.branches.on[-1]) == (3, False)


def test_each_load_and_dc_line_of_the_file_is_an_element(tmp_path):
    net = read(tmp_path, region(35))
    loads = net.bus_parts.take(net.bus_parts.kind == PartKind.LOAD)
    assert (loads.bus_id.tolist(), loads.text_id.tolist()) == ([2, 4, 4], ["1", "1", "2"])
    assert_allclose(100 * loads.terms[0], [[80, 20], [10, 5], [8, 4]])
    assert_allclose(100 * loads.value, [98 + 29j, 40 + 10j, 0])
    ends = np.c_[net.dc_lines.from_gen, net.dc_lines.to_gen]
    assert net.dc_lines.name.tolist() == ["LINK", "CABLE"]
    assert net.gens.bus_id[ends].tolist() == [[1, 2], [1, 4]]
    assert_allclose(100 * net.pg[[ends[0, 0], ends[1, 1]]], [-30, 10])


def test_every_set_of_ratings_is_kept(tmp_path):
    net = read(tmp_path, ring(35, line="1,2,'2',0,0.1,0,'',100,0,120,0,0,0,0,0,0,0,0,150"))
    assert net.branches.ratings[3].tolist() == [1, 0, 1.2]
    limits = net.limits
    assert (limits.branch.tolist(), limits.rating_set.tolist()) == ([3] * 4, [1, 1, 3, 12])
    assert limits.value.tolist() == [1, 1, 1.2, 1.5]


def test_text_is_refused_only_in_a_rating_that_is_used(tmp_path):
    net = read(tmp_path, ring(35, line="1,2,'2',0,0.1,0,'',100,0,0,'N/A',130,nan,****"))
    assert net.limits.value.tolist() == [1, 1, 1.3]
    with pytest.raises(sable.CaseError, match="RATE3 must be a finite number, not 'N/A'"):
        read(tmp_path, ring(35, line="1,2,'2',0,0.1,0,'',100,0,'N/A'"))


def test_a_load_that_cancels_but_for_rounding_keeps_its_total(tmp_path):
    net = read(tmp_path, ring(load="1,'1',1,1,1,10,0,20,0,-30,0"))
    assert net.pd[0] == 0.1 + 0.2 - 0.3


def test_an_open_coupler_splits_a_bus(tmp_path):
    assert read(tmp_path, ring(35, substation=SUBSTATION.format(closed=1))).n_bus == 3
    with pytest.warns(sable.CaseWarning, match=r"bus 3 \(as 4\)"):
        net = read(tmp_path, ring(35, substation=SUBSTATION.format(closed=0)))
    by_hand = ring(bus="4,'',230").replace("2,3,'1'", "2,4,'1'")
    assert_allclose(voltages(net), voltages(read(tmp_path, by_hand)))


def test_which_generators_hold_a_voltage(tmp_path):
    text = ring(gen="2,'1',10,5,9,9,1.05\n3,'1',7,0,50,-50,1.05").replace(
        "'EAST',230,1", "'',230,2"
    )
    with pytest.warns(sable.CaseWarning, match=r"bus 3 is of type 1.* 7.0 MW"):
        net = read(tmp_path, text.replace("900,-900", "0,0"))
    assert_allclose(voltages(net), voltages(read(tmp_path, ring(load="2,'2',1,1,1,-10,-9"))))
    wind = read(tmp_path, ring(gen=f"2,'1',40{',' * 24}3,-0.8").replace("'EAST',230,1", "'',230,2"))
    assert (wind.gens.regulates[1], wind.gens.qg[1]) == (False, pytest.approx(-0.3))


def test_an_island_without_a_swing_is_isolated(tmp_path):
    text = ring(bus="4\n5", load="5,'1',1,1,1,12", line="4,5,'1',0,0.1")
    with pytest.warns(sable.CaseWarning, match=r"bus 4, 5.* 12.0 MW of load"):
        net = read(tmp_path, text)
    assert_allclose(voltages(net)[:3], voltages(read(tmp_path, ring())))


def test_blocks_switch_in_order_or_in_any_combination(tmp_path):
    shunts = "\n".join(
        f"2,1,{adjm},1,1.05,0.95,3,100,'',0,1,-5,1,20,1,10,0,0,1,7" for adjm in (0, 1)
    )
    steps = read(tmp_path, ring(switched=shunts)).shunt_steps
    assert_allclose(100 * steps.bs[steps.shunt == 0], [-5, 0, 20, 30])
    assert_allclose(100 * steps.bs[steps.shunt == 1], [-5, 0, 5, 10, 15, 20, 25, 30])


def bridge_power(valve_kv, current, dc_kv, reactance):
    """The P + jQ that one six-pulse bridge draws, from the fundamental of its line current."""
    peak = np.sqrt(2) * valve_kv
    firing = np.arccos((dc_kv + 3 / np.pi * reactance * current) / (3 / np.pi * peak))
    angle = firing + (np.arange(200_000) + 0.5) * np.pi / 200_000

    def rise(since):
        flowing = peak / (2 * reactance) * (np.cos(firing) - np.cos(np.clip(since, firing, np.pi)))
        return np.minimum(flowing, current)

    wave = rise(angle) - rise(angle - 2 * np.pi / 3)  # Commutation starts 60° before the peak.
    phasor = 2 * np.mean(wave * np.exp(-1j * (angle - np.pi / 3)))
    return 1.5 * peak / np.sqrt(3) * phasor.conjugate()


@pytest.mark.parametrize(
    ("schedule", "current", "inverter_kv"),
    [
        ("1,5,101.25,200,0,0", 0.5, 200),  # power at the rectifier
        ("1,5,-100,200,0,0", 0.5, 200),  # power at the inverter
        ("1,5,100,200,0,5", 0.5, 197.5),  # voltage held at the rectifier
        ("2,5,400,200,0,2.5", 0.4, 199),  # current, with the voltage held half way
    ],
)
def test_each_mode_of_a_two_terminal_line(tmp_path, schedule, current, inverter_kv):
    bridges = "2,2,40,5,0,8,230,0.40,1.05\n3,2,40,5,0,9,230,0.37,0.98"
    net = read(tmp_path, ring(lcc=f"'LINK',{schedule}\n{bridges}"))
    _, rectifier, inverter = 230 * abs(voltages(net))
    taken = 2 * bridge_power(rectifier * 0.40 / 1.05, current, (inverter_kv + 5 * current) / 2, 8)
    given = 2 * bridge_power(inverter * 0.37 / 0.98, current, inverter_kv / 2, 9)
    injected = 100 * (net.pg + 1j * net.gens.qg)[1:]
    assert_allclose(injected, [-taken, given.conjugate()], atol=1e-4)


def test_a_blocked_line_carries_nothing_and_a_low_tap_is_pointed_out(tmp_path):
    line = "'LINK',{},5,50,200\n2,2,40,15,0,8,230,0.34\n3,2,40,15,0,8,230,0.37"
    assert not read(tmp_path, ring(lcc=line.format(0))).gens.on[1:].any()
    with pytest.warns(sable.CaseWarning, match="'LINK' needs a converter angle below"):
        read(tmp_path, ring(lcc=line.format(1)))


@pytest.mark.parametrize("mw", [49.15, -50.85])
def test_a_vsc_line_has_its_losses_and_both_ac_modes(tmp_path, mw):
    """At ±0.5 kA into 100 kV, the far end loses 600 + 0.5·500 kW, and the near its least."""
    current = np.sign(mw) * 0.5
    line = f"'V',1,4\n2,1,1,{100 + 4 * current},1.01,100,0.1,400\n3,2,2,{mw},-0.8,600,0.5,0"
    result = sable.Solver(read(tmp_path, ring(vsc=line))).solve()
    assert_allclose(100 * result.pg[0, 1:], [-(100 + 4 * current) * current - 0.4, mw])
    assert_allclose([result.vm[0, 1], 100 * result.qg[0, 2]], [1.01, -0.75 * mw])


@pytest.mark.parametrize(
    ("section", "name"),
    list(zip(UNMODELLED, ["'UPFC'", "'GRID'", "'BOX'", "'CCC'", "'M' at bus"], strict=True)),
)
def test_a_device_that_is_not_modelled_is_held_or_refused_by_name(tmp_path, section, name):
    others = {"bus": "4,'',230", "line": "3,4,'1',0,0.1", "load": "4,'1',1,1,1,15,5"}
    as_loads = others | {"load": others["load"] + "\n2,'D',1,1,1,20,6\n3,'D',1,1,1,-19,4"}
    solved = voltages(read(tmp_path, ring(**as_loads)))
    unsolved = ring(**others, **{section: UNMODELLED[section]})
    with pytest.raises(sable.CaseError, match=rf"{name}.*\(line \d+\).*bus 4 is 15.8 MVA off"):
        read(tmp_path, unsolved)
    stored = "\n".join(
        f"{k},'',230,{1 + 2 * (k == 1)},1,1,1,{abs(v):.5f},{np.angle(v, deg=True):.4f}"
        for k, v in enumerate(solved, 1)
    )
    tied = unsolved.replace(others["line"], others["line"] + "\n9,1,'1',0,0")  # It moves the rows.
    with pytest.warns(sable.CaseWarning, match=name):
        net = read(tmp_path, tied.replace(f"{RING['bus']}\n{others['bus']}", "9\n" + stored))
    assert_allclose(100 * (net.pg + 1j * net.gens.qg)[-2:], [-20 - 6j, 19 - 4j], atol=0.05)
    assert_allclose(voltages(net, [1, 2, 3, 4]), solved, atol=2e-5)


def test_a_flat_start_does_not_make_a_device_supply_the_load(tmp_path):
    with pytest.raises(sable.CaseError, match=r"'UPFC'.*makes 1\d\d\.\d MW"):
        read(tmp_path, ring(facts=UNMODELLED["facts"]))
    assert read(tmp_path, ring(facts="'UPFC',2,3,0")).n_gen == 1


def tap_changer(control, ends="3,4"):
    """A transformer from bus 3 to bus 4, and a line on to a load at bus 5."""
    more = {"bus": "4\n5", "load": "5,'1',1,1,1,40,20", "line": "4,5,'1',0,0.1"}
    return more | {"xf": f"{ends}\n0,0.1\n1,0,0,0,0,0,{control}\n1"}


@pytest.mark.parametrize(("ends", "cont"), [("3,4", 5), ("4,3", -5), ("4,3", 4), ("3,4", -4)])
def test_a_tap_moves_the_right_way_for_a_bus_on_either_side(tmp_path, ends, cont):
    net = read(tmp_path, ring(**tap_changer(f"1,{cont},1.2,0.8,1.03,1.01,41", ends)))
    assert 1.01 <= sable.Solver(net, controls=True).solve().vm[0, abs(cont) - 1] <= 1.03


def test_a_tap_holds_reactive_power_and_a_continuous_shunt_a_remote_voltage(tmp_path):
    more = tap_changer("2,0,1.2,0.8,-10,-20,81") | {"line": "4,5,'1',0,0.1\n2,5,'1',0,0.1"}
    net = read(tmp_path, ring(**more, switched="5,2,0,1,1.0,1.0,2,100,'',0,1,200"))
    result = sable.Solver(net, controls=True).solve()
    assert -0.2 <= result.qf[0, -1] <= -0.1
    assert result.vm[0, 1] == pytest.approx(1.0, abs=1e-6)


def test_a_control_that_sable_does_not_run_is_named(tmp_path):
    for control, words in (("1,9,1.1,0.9", "unknown bus"), ("1,4,1.1,0.9,,,,,0,0.02", "load drop")):
        with pytest.warns(sable.CaseWarning, match=rf"line 2\d .*{words}"):
            read(tmp_path, ring(**tap_changer(control)))
    net = read(tmp_path, ring(**tap_changer("4,0,1.1,0.9"), switched="5,3,0,1,1,0,1,100,'',0,1,9"))
    with pytest.warns(sable.CaseWarning, match="cannot run.*branch 5 .*shunt at bus 5"):
        sable.Solver(net, controls=True)
