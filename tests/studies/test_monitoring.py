"""Monitored areas and voltage levels, and the limit on a voltage's change."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pandapower.networks
import pandas
import pytest
from numpy.testing import assert_allclose

import sable
from sable import studies
from tests.grids import UNLIMITED

TIGHT = {"vm_limits": (0.99, 1.03), "max_loading": 0.4, **UNLIMITED}


@pytest.fixture(scope="module")
def divided(net):
    """Buses 1 to 7 are the north, and 8 to 13 the south."""
    buses = dataclasses.replace(net.buses, area=np.where(net.bus_ids <= 7, 1, 2))
    return dataclasses.replace(net, buses=buses, area_names={1: "North", 2: "South"})


@pytest.mark.parametrize(
    ("criteria", "buses"),
    [
        ({"monitor_areas": [2]}, range(8, 14)),
        ({"monitor_areas": "south"}, range(8, 14)),
        ({"monitor_kv": (220, 400)}, range(1, 6)),
        ({"monitor_areas": 1, "monitor_kv": (0, 110)}, [6, 7]),
    ],
)
def test_the_findings_are_those_of_the_whole_grid_in_the_monitored_part(divided, criteria, buses):
    ends = divided.bus_ids[np.c_[divided.branches.from_bus, divided.branches.to_bus]]
    branches = np.flatnonzero(np.isin(ends, buses).any(axis=1))
    whole, part = studies.n1(divided, **TIGHT), studies.n1(divided, **TIGHT, **criteria)
    for name in ("overloads", "base_overloads", "voltage_violations", "base_voltage_violations"):
        found = getattr(whole, name)
        if "overloads" in name:
            inside = np.isin(found["branch"], branches)
        else:
            inside = np.isin(found["bus"], buses)
        assert getattr(part, name).tolist() == found[inside].tolist()
    assert 0 < len(part.overloads) < len(whole.overloads)
    assert part.outages["lost_load"].tolist() == whole.outages["lost_load"].tolist()

    summary, case = studies.solve(divided, **TIGHT, **criteria), sable.Solver(divided).solve()
    overloaded = [row for row in branches if case.loading[0, row] > 0.4]
    assert np.flatnonzero(summary.overload_chance > 0).tolist() == overloaded
    assert_allclose(summary.to_dict()["loading_max"], case.loading[0, branches].max())
    assert_allclose(summary.to_dict()["vm_min"], case.vm[0, divided.bus_index(list(buses))].min())
    for report in (part, summary):
        assert any("Only part of the grid" in each for each in report.to_report().verdict)
        assert any("outside what is monitored" in each for each in report.to_report().unchecked)


def test_voltage_changes_are_those_of_a_loop(divided):
    pd = divided.pd * np.array([[0.8], [1.15], [1.0]])
    options = {"branches": "all", "vm_change": 0.02, "monitor_areas": 2, "chunk_size": 2}
    report = studies.n1(divided, {"pd": pd}, **options, **UNLIMITED)
    solver, expected = sable.Solver(divided), {}
    base = solver.solve(pd).vm
    for row in range(divided.n_branch):
        vm = solver.solve(pd, outage=[[row]], solve_islanded=True).vm
        for bus in range(7, 13):
            change = vm[:, bus] - base[:, bus]
            if count := (abs(change) > 0.02).sum():
                worst = abs(change).argmax()
                expected[row, bus + 1] = change[worst], vm[worst, bus], worst, count
    found = {
        (each["outage"], each["bus"]): each[["change", "vm", "scenario", "scenarios"]].tolist()
        for each in report.voltage_changes
    }
    assert found.keys() == expected.keys()
    assert len(found) > 3
    assert_allclose([found[key] for key in expected], list(expected.values()), atol=1e-7)


def test_every_output_states_the_criteria(cli):
    line = "n1 demo --monitor-areas 1 --monitor-kv 100 150 --vm-change 0.03 --out run --resume"
    code, text, _ = cli(f"{line} --report n1.html")
    assert code == 0
    assert "area 1, from 100 to 150 kV" in text
    assert "more than 0.03 pu" in text
    assert "Voltage changes" in Path("n1.html").read_text()
    printed = json.loads(cli(f"{line} --json")[1])
    stored = json.loads(Path("run/_manifest.json").read_text())["options"]
    for entries in (printed, stored):
        assert (entries["monitor_kv"], entries["vm_change"]) == ([100, 150], 0.03)
    rows = pandas.read_csv("run/findings.csv").query("finding == 'voltage_changes'")
    assert len(rows)
    assert len(rows) == len(printed["voltage_changes"])
    assert_allclose(rows.vm_pu - rows.base, rows.change)
    code, _, errors = cli(line.replace("0.03", "0.04"))
    assert code == 2
    assert "vm_change was 0.03" in errors


@pytest.mark.parametrize(
    ("criteria", "words"),
    [
        ({"monitor_areas": [3]}, 'no area \'3\', only 1 "North", 2 "South"'),
        ({"monitor_areas": []}, "is empty"),
        ({"monitor_areas": [1.5]}, "numbers or names"),
        ({"monitor_kv": (300, 400)}, "its levels are 110, 220 kV"),
        ({"monitor_kv": (220, 110)}, "at least 220"),
        ({"monitor_kv": 110}, "must be a pair"),
        ({"vm_change": 5}, "for 5 % give 0.05"),
        ({"vm_change": -0.05}, "at least 0"),
    ],
)
def test_criteria_that_cannot_be_meant_are_refused(divided, criteria, words):
    with pytest.raises(sable.InputError, match=words):
        studies.n1(divided, **criteria)


def test_a_grid_without_areas_or_levels_says_so(net):
    with pytest.raises(sable.InputError, match="does not say which area"):
        studies.n1(sable.load(pandapower.networks.simple_four_bus_system()), monitor_areas=1)
    unknown = dataclasses.replace(net, buses=dataclasses.replace(net.buses, base_kv=0 * net.pd))
    with pytest.raises(sable.InputError, match="no nominal voltage"):
        studies.n1(unknown, monitor_kv=(100, 400))
