"""Hosting capacity over scenarios and contingencies, against plain loops."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable import studies
from sable.grid.criteria import BusBands
from sable.solver import solve_quietly
from sable.studies.loading_margins.hosting_search import HostingStates
from tests.reading import psse

BUSES, OUTAGES = [4, 9, 11], [0, 2, 4, 6, 11, 13]
SCALE = np.array([[0.7], [0.9], [0.5], [0.8]])


@pytest.fixture(scope="module")
def net():
    return sable.load("demo")


def hours(net):
    return {"pd": SCALE * net.pd, "qd": SCALE * net.qd, "pg": SCALE * net.pg}


def bisected(is_fine, high=8.0):
    low = 0.0
    while high - low > 1e-6:
        middle = (low + high) / 2
        low, high = (middle, high) if is_fine(middle) else (low, middle)
    return low


@pytest.mark.parametrize(("kind", "factor"), [("generation", 1), ("load", 0.95)])
def test_it_is_the_lowest_that_bisection_finds_in_any_hour_and_outage(net, kind, factor):
    asked = {"kind": kind, "power_factor": factor, "distributed_slack": None, "chunk_size": 2}
    report = studies.hosting_capacity(net, BUSES, scenarios=hours(net), branches=OUTAGES, **asked)
    solver, outages = sable.Solver(net, q_limits="reversible"), np.array([-1, *OUTAGES])
    states = {name: np.tile(each, (len(outages), 1)) for name, each in hours(net).items()}
    states["outage"] = np.repeat(outages, len(SCALE))

    def solved(bus, power):
        new = power * (net.bus_ids == bus)
        pd = states["pd"] + (new if kind == "load" else -new)
        qd = states["qd"] + new * np.tan(np.arccos(factor))
        result = solve_quietly(solver, **states | {"pd": pd, "qd": qd})
        is_within = (result.vm >= net.buses.vm_min - 1e-6) & (result.vm <= net.buses.vm_max + 1e-6)
        return result, is_within.all(axis=1) & (result.loading <= 1 + 1e-6).all(axis=1)

    for k, bus in enumerate(BUSES):
        expected = bisected(lambda power, bus=bus: solved(bus, power)[1].all())
        assert report.value[k] == pytest.approx(expected, abs=2e-5)
        intact = bisected(lambda power, bus=bus: solved(bus, power)[1][: len(SCALE)].all())
        assert report.intact_mw[k] == pytest.approx(100 * intact, abs=2e-3)
        result, is_fine = solved(bus, expected + 2e-5)
        state = (report.outage[k] + 1) * len(SCALE) + report.scenario[k]
        assert not is_fine[state]
        if report.limit[k] == "loading":
            assert result.loading[state, report.element[k]] > 1
    assert (report.mw < 0.9 * report.intact_mw).any()
    assert (report.mw > 0).all()


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
@pytest.mark.parametrize(
    "criteria",
    [{}, {"rating": "B", "monitor_kv": (200, 300)}, {"controls": True}],
)
def test_an_n1_study_with_the_plant_is_secure_up_to_it(net, criteria):
    """The outages lose generation, load, and the plant itself, which the other units share."""
    net = net.edited(
        ratings=net.branches.ratings[:, :1] * [1, 1.2, 1.3], zip_share=np.full((13, 2, 2), 0.2)
    )
    net = net.with_tap_control(7, vm=(1.0, 1.03))
    listed = {"unit": {"generators": [3]}, "town": {"loads": [12]}, "spur": {"branches": [16]}}
    asked = {"branches": OUTAGES, "contingencies": listed, **criteria}
    report = studies.hosting_capacity(net, [4, 13], scenarios=hours(net), **asked)
    assert (report.mw > 0).all()
    for bus, power in zip(report.buses, report.value, strict=True):
        for more, breaks in ((0, False), (3e-5, True)):
            after = net.added(gens={"bus": bus, "pg": power + more})
            pg = np.c_[SCALE * net.pg, np.full(len(SCALE), power + more)]
            found = studies.n1(after, hours(net) | {"pg": pg}, **asked)
            tables = *found.violations.values(), found.changes
            count = sum(len(each.new) + len(each.existing) for each in tables) + len(found.unsolved)
            assert bool(count) == breaks


def test_a_voltage_change_counts_from_the_grid_with_the_new_load(net):
    asked = {"kind": "load", "branches": [4], "vm_change": 0.02, "max_loading": None}
    report = studies.hosting_capacity(net, [4], **asked)
    assert "voltage change" in report.ended_by[0]
    pd = net.pd + report.value[0] * (net.bus_ids == 4)
    before, after = sable.Solver(net, q_limits="reversible").solve(pd=pd, outage=[-1, 4]).vm
    assert abs(after - before).max() == pytest.approx(0.02, abs=1e-5)


def test_a_single_load_that_trips_leaves_the_plant_beside_it(tmp_path):
    net = psse.read(tmp_path, psse.ring(load="3,'2',1,1,1,30,5")).edited(rating=1.5)
    listed = {"one": {"loads": [(3, "2")]}}
    report = studies.hosting_capacity(net, [3], contingencies=listed)
    without = studies.hosting_capacity(psse.read(tmp_path, psse.ring()).edited(rating=1.5), [3])
    assert report.outage_name[0] == "one"
    assert_allclose(report.value, without.value, atol=2e-5)


def test_limits_that_are_broken_already_and_unsolved_outages_are_named(net):
    with pytest.warns(sable.ConvergenceWarning, match="loss of generator 1"):
        blocked = studies.hosting_capacity(net, BUSES, contingencies="all")
    assert (blocked.mw == 0).all()
    assert (blocked.element[0], blocked.outage_name[0]) == (15, "branch 9 (5-8)")
    assert "Nothing can connect" in blocked.to_report().verdict[0]
    assert "does not cover" in blocked.to_report().verdict[-1]
    assert len(blocked.to_dict()["broken_already"]) == 3

    passed = studies.hosting_capacity(net, BUSES, branches="all", ignore_existing=True)
    solver = sable.Solver(net, q_limits="reversible")
    band = BusBands(net.buses.vm_min - 1e-6, net.buses.vm_max + 1e-6)  # as a study judges it
    for k, bus in enumerate(BUSES):
        along = {"pd": -1.0 * (net.bus_ids == bus)}
        margins = solver.margin(along, band, 1 + 1e-6, ignore_existing=True, outage=np.arange(16))
        assert passed.value[k] == pytest.approx(margins.value.min(), abs=2e-5)
    assert (blocked.past_existing_mw <= passed.mw).all()
    assert blocked.past_existing_mw.min() > 0


def test_without_limits_it_ends_at_the_nose_or_nowhere(net):
    free = {"kind": "load", "vm_limits": None, "max_loading": None, "q_limits": False}
    report = studies.hosting_capacity(net, [1, 9], scenarios={}, **free)
    assert_allclose(report.value, studies.hosting_capacity(net, [1, 9], **free).value, rtol=1e-3)
    assert report.limit.tolist() == ["none", "nose"]


def test_most_states_are_solved_only_about_once_for_each_bus(net, monkeypatch):
    judged, counts = HostingStates._judged, []
    monkeypatch.setattr(HostingStates, "_judged", lambda *a: counts.append(len(a[1])) or judged(*a))
    scale = np.random.default_rng(0).uniform(0.5, 0.9, (1000, 1))
    year = {"pd": scale * net.pd, "qd": scale * net.qd, "pg": scale * net.pg}
    studies.hosting_capacity(net, BUSES, scenarios=year, branches=OUTAGES)
    assert sum(counts) < 2 * len(BUSES) * 1000 * (len(OUTAGES) + 1)


def test_a_run_resumes_for_the_same_question_only(net, tmp_path):
    asked = {"scenarios": hours(net), "branches": OUTAGES, "out": tmp_path, "resume": True}
    whole = studies.hosting_capacity(net, BUSES, chunk_size=1, **asked)
    sorted((tmp_path / "_partial").iterdir())[whole.scenario[0]].unlink()
    assert studies.hosting_capacity(net, BUSES, **asked).to_dict() == whole.to_dict()
    for other in ({"branches": [0]}, {"kind": "load"}, {"vm_change": 0.1}):
        with pytest.raises(sable.InputError, match="resum"):
            studies.hosting_capacity(net, BUSES, **asked | other)


def test_the_command_names_the_hour_the_outage_and_the_element(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "day.csv").write_text(
        "time,load_scale\n2030-06-01 06:00,0.8\n2030-06-01 12:00,0.5\n"
    )
    line = "margin demo --hosting --buses 11 --scenarios day.csv --follow-load --branches 1,3,14"
    code, out, _ = cli(f"{line} --out h.csv --report h.html --report h.xlsx")
    (row,) = csv.DictReader((tmp_path / "h.csv").read_text("utf-8-sig").splitlines())
    assert code == 0
    assert row["scenario_label"].startswith("2030-06-01")
    assert row["outage"].startswith("branch")
    when = f"in scenario {row['scenario_label']} after the loss of {row['outage']}"
    for text in (" ".join(out.split()), (tmp_path / "h.html").read_text("utf-8")):
        assert f"{row['ended_by']} {when}" in text
    assert json.loads(cli(f"{line} --json")[1])["entries"][0]["mw"] == pytest.approx(
        float(row["mw"])
    )
    assert "needs contingencies" in cli("margin demo --hosting --vm-change 0.05")[2]


def test_all_contingencies_are_all_beside_a_list_of_branches(net):
    with pytest.warns(sable.ConvergenceWarning):
        found = studies.hosting_capacity(net, [4], branches=[0], contingencies="all")
    assert len(found.contingencies) == net.n_branch + net.n_gen


def test_the_command_tells_a_missing_answer_from_bad_input(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("heavy.csv").write_text("load_scale\n9\n")
    code, _, said = cli("margin demo --hosting --buses 4 --scenarios heavy.csv")
    assert (code, "no scenario has a solution" in said) == (1, True)
