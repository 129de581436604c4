"""Comparisons of grids from other formats, against OpenLoadFlow and against saved cases."""

from pathlib import Path

import numpy as np
import pandapower
import pandapower.networks
import pandas
import pypowsybl as pp
import pytest
from numpy.testing import assert_allclose

import sable
from sable import studies
from tests.controlled import controlled, loads
from tests.grids import UNLIMITED, solve_quietly
from tests.reading import openloadflow, psse

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::sable.ConvergenceWarning"
)

AMPERES, LOW, HIGH = 350.0, 1.02, 1.08


def ieee14(is_changed):
    """The change takes an early line away, which moves every later row, and adds a plant."""
    network = pp.network.create_ieee14()
    if is_changed:
        network.remove_elements("L2-4-1")
        unit = {
            "target_p": 70,
            "target_q": 0,
            "min_p": 0,
            "max_p": 99,
            "voltage_regulator_on": False,
        }
        network.create_generators(id="SOLAR", voltage_level_id="VL14", bus_id="B14", **unit)
    for line in network.get_lines().index:
        limit = {
            "name": "permanent",
            "type": "CURRENT",
            "value": AMPERES,
            "acceptable_duration": -1,
        }
        network.create_operational_limits(element_id=line, side="ONE", **limit)
    return network


def by_openloadflow(network, net, line):
    """Each value and how far it is beyond its limit, by the element's id."""
    out = [line] if line in network.get_lines().index else []
    network.update_lines(id=out, connected1=[False] * len(out), connected2=[False] * len(out))
    assert openloadflow.run(network, net)[0].status == pp.loadflow.ComponentStatus.CONVERGED
    loading = network.get_lines()["i1"].fillna(0) / AMPERES
    kv = network.get_bus_breaker_view_buses()["v_mag"]
    vm = kv / net.buses.base_kv[net.bus_index(list(kv.index))]
    network.update_lines(id=out, connected1=[True] * len(out), connected2=[True] * len(out))
    found = {name: (value, value - 1) for name, value in loading.items()}
    return found | {name: (value, max(LOW - value, value - HIGH)) for name, value in vm.items()}


def test_the_impact_is_what_openloadflow_finds():
    networks = ieee14(True), ieee14(False)
    after, before = nets = [sable.load(each) for each in networks]
    lines, expected = ["L2-3-1", "L2-4-1", "L6-13-1", "L9-14-1"], {}
    for line in ["none", *lines]:
        now, then = (by_openloadflow(*side, line) for side in zip(networks, nets, strict=True))
        for name, (earlier, was) in then.items():
            value, excess = now.get(name, (np.nan, -1))
            if max(excess, was) > 1e-6 and abs(excess - was) > 1e-4:
                effect = "relieved" if excess < was else "worsened" if was > 0 else "caused"
                if min(value, earlier) < LOW < HIGH < max(value, earlier) and name[0] == "B":
                    effect = "caused"  # It passes the other limit now.
                if line != "L2-4-1" or effect == "relieved":
                    expected[line, name, effect] = earlier, value

    listed = {line: {"branches": [line]} for line in lines}
    options = {"contingencies": listed, "vm_limits": (LOW, HIGH), **UNLIMITED}
    report, found = studies.n1(after, against=before, **options), {}
    for each in report.impact:
        name = before.branches.text_id[each["branch_before"]]
        if each["quantity"] == "vm":
            name = after.buses.text_id[after.bus_index(each["bus"])]
        found[report.name(each["outage"]), name, each["effect"]] = each["before"], each["after"]
    assert found.keys() == expected.keys()
    assert {key[2] for key in found} == {"caused", "worsened", "relieved"}
    assert_allclose([found[key] for key in expected], list(expected.values()), atol=1e-6)


def test_a_raw_file_and_the_case_saved_from_it_differ_in_nothing(tmp_path):
    net = psse.read(tmp_path, psse.three_windings())
    sable.save(net, "saved.m")
    report = studies.n1(sable.load("saved.m"), against=net, vm_limits=(1.01, 1.015))
    assert len(report.base_voltage_violations)
    assert report.impact.tolist() == []
    assert not any(map(len, report.to_dict()["against"]["only_before"].values()))


@pytest.mark.parametrize("file", ["saved.m", "saved.mat"])
def test_what_a_saved_case_cannot_hold_is_no_impact(file):
    net = sable.load(pandapower.networks.case14())
    criteria = {"vm_limits": (1.02, 1.05), "max_loading": 0.002}
    sable.save(net, file)
    saved = sable.load(file)
    report = studies.n1(saved, against=net, **criteria)
    assert len(report.overloads)
    assert report.impact.tolist() == []
    assert "sable.save has simplified" in report.text()
    with_plant = saved.added(gens={"bus": 13, "pg": 0.3})
    assert "caused" in studies.n1(with_plant, against=net, **criteria).impact["effect"]
    with pytest.raises(sable.InputError, match="would look like an impact"):
        studies.n1(net, against=saved)


def test_circuit_ids_tell_equal_circuits_apart(tmp_path):
    def grid(*circuits):
        lines = "\n".join(f"3,2,'{circuit}',0.02,0.1,0.03,5" for circuit in circuits)
        return psse.read(tmp_path, psse.ring(line=lines))

    report = studies.n1(grid("C", "B"), against=grid("A", "B"), branches="all")
    against = report.to_dict()["against"]
    assert against["only_after"]["outages"] == ["branch 4 (3-2 circuit C)"]
    assert against["only_before"]["outages"] == ["former branch 4 (3-2 circuit A)"]
    intact = report.impact[report.impact["outage"] < 0]
    rows = intact[["effect", "branch", "branch_before"]].tolist()
    assert rows == [("caused", 3, -1), ("relieved", -1, 3)]


def test_a_pandapower_net_matches_its_matpower_case_by_name_and_number():
    net, case = sable.load(pandapower.networks.case14()), sable.load("case14")
    report = studies.n1(net, against=case, branches=[3, 15], vm_limits=(1.03, 1.05), **UNLIMITED)
    assert len(report.base_voltage_violations)
    assert report.impact.tolist() == []
    assert report.to_dict()["against"]["buses_matched_by"] == "name and number"


@pytest.mark.filterwarnings("ignore::sable.SableWarning")
def test_each_grid_keeps_its_own_taps_through_time_and_through_a_resume():
    before, levels = controlled(continuous=False), np.array([0.9, 1.3, 1.1, 0.4, 0.7, 0.9])
    after = before.added(loads={"bus": before.bus_ids[-1], "pd": 0.1, "qd": 0.05})
    hours = pandas.date_range("2030-01-01", periods=len(levels), freq="h")
    series, options = (
        pandas.DataFrame({"time": hours, "load_scale": levels}),
        {"controls": True, **UNLIMITED},
    )

    def impact():
        further = {
            "branches": [0],
            "vm_limits": (1.3, 1.4),
            "chunk_size": 2,
            "out": "run",
            "resume": True,
        }
        return studies.n1(after, series, against=before, **further, **options).impact

    whole = impact()
    intact = whole[(whole["outage"] < 0) & (whole["quantity"] == "vm")]
    pd, qd = loads(levels)
    places = intact["scenario"], before.bus_index(intact["bus"])
    solver = sable.Solver(before, **options)
    in_order, apart = (
        solve_quietly(solver, pd=pd, qd=qd, chronological=k).vm for k in (True, False)
    )
    assert_allclose(intact["before"], in_order[places], atol=1e-7)
    assert abs(in_order - apart)[places].max() > 1e-3
    sorted(Path("run/_partial").iterdir())[1].unlink()
    np.testing.assert_equal(impact().tolist(), whole.tolist())
