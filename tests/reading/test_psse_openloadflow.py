"""RAW files solved by Sable and by OpenLoadFlow, each through its own reader."""

import re

import numpy as np
import pypowsybl as pp
import pytest
from numpy.testing import assert_allclose

import sable
from tests.reading import psse
from tests.reading.openloadflow import PROVIDER
from tests.reading.samples import CASES

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

STEPPING = {
    "transformerVoltageControlMode": "INCREMENTAL_VOLTAGE_CONTROL",
    "incrementalTransformerRatioTapControlOuterLoopMaxTapShift": "1",
    "shuntVoltageControlMode": "INCREMENTAL_VOLTAGE_CONTROL",
    "phaseShifterControlMode": "INCREMENTAL",
}
STATIONS = range(1, 13)


def imported(path, load_scale=1.0):
    network = pp.network.load(path)
    loads = network.get_loads()[["p0", "q0"]]
    network.update_loads(loads * load_scale)
    return network


def solved(network, controls=False):
    """The complex voltages by bus number, per unit."""
    parameters = pp.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=False,
        transformer_voltage_control_on=controls,
        shunt_compensator_voltage_control_on=controls,
        phase_shifter_regulation_on=controls,
        provider_parameters=PROVIDER | STEPPING,
    )
    if controls and len(shifters := network.get_phase_tap_changers()):
        network.update_phase_tap_changers(id=shifters.index, regulated_side=["ONE"] * len(shifters))
    results = pp.loadflow.run_ac(network, parameters)
    assert results[0].status.name == "CONVERGED"
    buses = network.get_bus_breaker_view_buses()
    nominal = network.get_voltage_levels()["nominal_v"][buses["voltage_level_id"]].to_numpy()
    voltage = buses["v_mag"] / nominal * np.exp(1j * np.deg2rad(buses["v_angle"]))
    return voltage.rename(lambda name: int(name.removeprefix("B")))


def assert_same_voltages(result, row, theirs):
    columns = result.net.bus_index(list(theirs.index))
    assert_allclose((result.vm * np.exp(1j * result.va))[row, columns], theirs, atol=1e-7)


def many_controls(taps=None, angles=None, shunts=None):
    """A 220 kV ring with two phase shifters across it. Each station feeds a town and a village.

    Odd stations hold their town's voltage and even ones their village's. Odd villages have a
    switched shunt. Station 4 has two transformers. Station 6 holds its town, from the low side.
    """
    rng, taps, angles, shunts = (
        np.random.default_rng(0),
        iter(taps or []),
        iter(angles or []),
        iter(shunts or []),
    )
    parts = {name: [] for name in ("bus", "load", "gen", "line", "xf", "switched")}

    def transformer(i, j, circuit, ratio, angle, control):
        parts["xf"] += [
            f"{i},{j},0,'{circuit}',1,1,1,0,0,2,'',1,1,1\n0.002,0.08,100",
            f"{ratio!r},0,{angle!r},0,0,0,{control},0,0,0\n1,0",
        ]

    for k in STATIONS:
        town, village, kind = 100 + k, 200 + k, 3 if k == 1 else 1 + (k % 3 == 1)
        parts["bus"] += [
            f"{n},'B',{kv},{ide},1,1,1,1,0"
            for n, kv, ide in ((k, 220, kind), (town, 110, 1), (village, 110, 1))
        ]
        for bus, mw in ((town, rng.uniform(30, 60)), (village, rng.uniform(20, 40))):
            parts["load"].append(f"{bus},'1',1,1,1,{mw:.2f},{mw / 2:.2f},0,0,0,0,1")
        if kind > 1:
            parts["gen"].append(f"{k},'1',200,0,999,-999,1.02,0,100,0,1,0,0,1,1,100,999,0,1,1")
        for i, j, x in ((k, k % len(STATIONS) + 1, 0.03), (town, village, 0.15)):
            parts["line"].append(f"{i},{j},'1',{x / 6},{x},0,0,0,0,0,0,0,0,1")
        control = f"1,{town if k % 2 or k == 6 else village},1.15,0.85,1.03,1.0,49"
        for circuit in range(1, 2 + (k == 4)):
            ends = (town, k) if k == 6 else (k, town)
            transformer(*ends, circuit, next(taps, 1.0), 0, control)
        if k % 2:
            parts["switched"].append(f"{village},1,0,1,1.02,0.99,0,100,' ',{next(shunts, 0)!r},9,4")
    for i, j, band in ((2, 8, "60,30"), (5, 11, "-20,-50")):
        transformer(i, j, "P", 1, next(angles, 0), f"3,{i},20,-20,{band},81")
    return psse.raw(**{name: "\n".join(lines) for name, lines in parts.items()})


@pytest.mark.parametrize("stat", [1, 2, 3, 4])
def test_three_windings_with_each_one_open(tmp_path, stat):
    winding = ",0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0"
    record = (
        f"2,101,202,'3',1,1,1,0,0,2,'T3',{stat},1,1\n"
        "0.003,0.1,100,0.005,0.15,100,0.006,0.2,100,1,0\n"
        f"1.02,0,0{winding}\n0.99,0,0{winding}\n1.01,0,3{winding}\n1,101,0,"
    )
    net = psse.read(tmp_path, many_controls().replace("1,101,0,", record))
    assert net.branches.on[net.branches.group == 0].sum() == (3 if stat == 1 else 2)
    assert_same_voltages(
        sable.Solver(net, tol=1e-10).solve(), 0, solved(imported(tmp_path / "case.raw"))
    )


def test_plants_share_a_remote_bus_by_rmpct(tmp_path):
    text = many_controls()
    for bus, share in ((4, 75), (7, 25)):
        text = re.sub(
            rf"(?m)^({bus},'1',200,0,999,-999),1.02,0,(.*),100,999",
            rf"\1,1.01,5,\2,{share},999",
            text,
        )
    result = sable.Solver(psse.read(tmp_path, text), tol=1e-10).solve()
    assert result.qg[0, 1] == pytest.approx(3 * result.qg[0, 2])
    network = imported(tmp_path / "case.raw")  # Its importer leaves RMPCT out.
    plants = list(network.get_generators().index[1:3])
    network.create_extensions("coordinatedReactiveControl", generator_id=plants, q_percent=[75, 25])
    assert_same_voltages(result, 0, solved(network))


def assert_in_band_or_at_a_limit(result):
    net = result.net
    taps, shunts = net.tap_changers, net.switched_shunts
    at_taps = np.where(
        taps.regulated_bus < 0, result.pf[:, taps.branch], result.vm[:, taps.regulated_bus]
    )
    for table, values, positions in (
        (taps, at_taps, result.tap_position),
        (shunts, result.vm[:, shunts.bus], result.shunt_position),
    ):
        inside = (table.band[:, 0] - 1e-6 <= values) & (values <= table.band[:, 1] + 1e-6)
        assert (inside | (positions[..., None] == table.position_range).any(axis=2)).all()


def with_controls(net, scales):
    loads = {"pd": np.outer(scales, net.pd), "qd": np.outer(scales, net.qd)}
    result = sable.Solver(net, controls=True, tol=1e-10).solve(**loads)
    assert result.converged.all()
    assert_in_band_or_at_a_limit(result)
    return result


def test_a_tap_a_shunt_and_a_phase_shifter_end_near_openloadflows():
    """Sable's shunt and shifter stop on entering their bands; OpenLoadFlow's go further in."""
    scales = np.linspace(0.4, 1.4, 6)
    result = with_controls(sable.load(CASES / "controls.raw"), scales)
    for row, scale in enumerate(scales):
        network = imported(CASES / "controls.raw", scale)
        solved(network, controls=True)
        tap, shift = (
            changers["solved_tap_position"].item() + 1
            for changers in (network.get_ratio_tap_changers(), network.get_phase_tap_changers())
        )
        shunt = network.get_shunt_compensators()["solved_section_count"].item()
        assert result.tap_position[row, 0] == tap
        assert abs(result.tap_position[row, 1] - shift) < 2
        assert abs(result.shunt_position[row, 0] - shunt) <= 1


@pytest.mark.parametrize("scale", [0.4, 1.0, 1.3])
def test_openloadflow_finds_many_controls_at_rest_where_sable_left_them(tmp_path, scale):
    net = psse.read(tmp_path, many_controls())
    result, rows = with_controls(net, [scale]), net.tap_changers.branch
    assert (result.tap[0, rows] != 1).sum() + (result.shift[0, rows] != 0).sum() >= 8
    settled = many_controls(
        result.tap[0, rows].tolist(),
        np.rad2deg(result.shift[0, rows[-2:]]).tolist(),
        (100 * result.bs[0, net.switched_shunts.bus]).tolist(),
    )
    (path := tmp_path / "settled.raw").write_text(settled)
    assert_same_voltages(result, 0, solved(imported(path, scale)))
    assert_same_voltages(result, 0, solved(imported(path, scale), controls=True))

    theirs = solved(imported(tmp_path / "case.raw", scale), controls=True)
    regulated = net.bus_ids[net.tap_changers.regulated_bus[:-2]]
    ours = result.vm[0, net.bus_index(regulated)]
    assert_allclose(ours, abs(theirs[regulated]), atol=0.03)  # the width of their band
