"""Lists of contingencies across scenarios, against a plain loop and against pandapower."""

import dataclasses
import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandapower
import pandapower.contingency
import pandapower.networks
import pandas
import pytest
from numpy.testing import assert_allclose

import sable
from sable import studies
from sable.grid.devices import SwitchedShunts
from sable.studies.contingency import sweep
from tests.grids import UNLIMITED
from tests.studies.helpers import assert_same_report

LIST = {
    "pair": {"branches": [3, 8]},
    "spur": {"branches": [16]},
    "unit and line": {"branches": [0], "generators": [3]},
    "works": {"loads": [7, 11]},
    "capacitor and unit": {"shunts": [12], "generators": [4]},
    **{f"line {row}": {"branches": [row]} for row in range(1, 16)},
}
BEFORE, AFTER, MOST = (0.995, 1.035), (0.98, 1.03), 0.7


@pytest.fixture(scope="module")
def grid(net):
    ratings = net.branches.ratings[:, :1] * [1, 1.1, 1.25]
    return net.edited(bs=np.where(net.bus_ids == 12, 0.1, net.bs), ratings=ratings)


@pytest.fixture(scope="module")
def hours(grid):
    """One has no solution, and one has a branch out for works."""
    scale = np.array([0.6, 1.3, 50, 1.0, 1.45, 0.8, 1.2])[:, None]
    pd, qd = (scale * load for load in sable.sample_loads(grid, 7, 0.3))
    x = grid.x * np.random.default_rng(0).uniform(0.9, 1.1, (7, grid.n_branch))
    return {"pd": pd, "qd": qd, "x": x, "outage": np.array([-1, -1, -1, 6, -1, -1, -1])}


def plain_loop(grid, hours):
    """Loadings against rating C and voltages, by scenario and contingency; -1 is none."""
    solver, found = sable.Solver(grid), {}
    for hour in (0, 1, 3, 4, 5, 6):
        for k, out in enumerate([{}, *LIST.values()], -1):
            kept = ~np.isin(grid.bus_ids, out.get("loads", []))
            found[hour, k] = solver.solve(
                hours["pd"][hour] * kept,
                hours["qd"][hour] * kept,
                x=hours["x"][hour],
                bs=grid.bs * ~np.isin(grid.bus_ids, out.get("shunts", [])),
                outage=[[hours["outage"][hour], *out.get("branches", [])]],
                gen_outage=out.get("generators"),
                solve_islanded=True,
            )
    return found


@pytest.fixture(scope="module")
def loop(grid, hours):
    return plain_loop(grid, hours)


def expected_findings(loop, values_of, before, after, rerating):
    """By (contingency, element) and by element: the (excess, value, hour, contingency) of each.

    `rerating` is the ratio of the rating after a contingency to that before.
    """
    new, already = defaultdict(list), defaultdict(list)
    for (hour, k), result in loop.items():
        pairs = zip(values_of(result), values_of(loop[hour, -1]), strict=True)
        for element, (value, base) in enumerate(pairs):
            for side, usual, limit in zip((-1, 1), before, after, strict=True):
                was_beyond = side * (base * rerating - usual) > 1e-6
                is_old = was_beyond and side * (base - limit) > 1e-6
                if was_beyond and not np.isnan(value) and (k < 0 or is_old or rerating == 1):
                    already[element].append((side * (value * rerating - usual), value, hour, k))
                if k >= 0 and side * (value - limit) > 1e-6 and not is_old:
                    new[k, element].append((side * (value - limit), value, hour, k))
    return new, already


@pytest.mark.filterwarnings("ignore::sable.SableWarning")
@pytest.mark.parametrize(
    ("chunk_size", "sharing"), [(3, False), (3, True), (1, False), (64, False)]
)
def test_every_finding_matches_a_plain_loop(grid, hours, loop, monkeypatch, chunk_size, sharing):
    if sharing:
        monkeypatch.setattr(sweep, "_SHARING_SCENARIOS", 1)
        monkeypatch.setattr(sweep, "_SHARING_ELEMENTS", 1)
    limits = {"vm_limits": BEFORE, "vm_limits_after": AFTER, "max_loading": MOST, "rating": "C"}
    report = studies.n1(
        grid, hours, contingencies=LIST, chunk_size=chunk_size, **limits, **UNLIMITED
    )

    assert [report.name(k) for k in range(len(LIST))] == list(LIST)
    assert report.unsolved_scenarios["scenario"].tolist() == [2]
    for new, already, first, values_of, bands in (
        (
            report.overloads,
            report.base_overloads,
            0,
            lambda r: r.loading[0] / 1.25,
            [(0, MOST), (0, MOST), 1.25],
        ),
        (
            report.voltage_violations,
            report.base_voltage_violations,
            1,
            lambda r: r.vm[0],
            [BEFORE, AFTER, 1],
        ),
    ):
        wanted_new, wanted_already = expected_findings(loop, values_of, *bands)
        assert {(k, e - first) for k, e, *_ in new.tolist()} == set(wanted_new) != set()
        for k, element, value, base, limit, hour, count in new.tolist():
            cases = wanted_new[k, element - first]
            assert [abs(value - limit), value] == pytest.approx(max(cases)[:2], abs=1e-6)
            at_worst = [values_of(loop[hour, each])[element - first] for each in (k, -1)]
            assert ([value, base], count) == (pytest.approx(at_worst, abs=1e-6), len(cases))
        assert {row[1] - first for row in already.tolist()} == set(wanted_already) != set()
        for k, element, value, _, limit, hour, count in already.tolist():
            cases = wanted_already[element - first]
            assert abs(value - limit) == pytest.approx(max(cases)[0], abs=2e-6)
            rerated = values_of(loop[hour, k])[element - first]
            assert value == pytest.approx(rerated * bands[2], abs=1e-6)
            assert count == sum(case[3] == -1 for case in cases)
    for k, record in enumerate(report.outages):
        results = [result for (_, each), result in loop.items() if each == k]
        vm, loading = (np.array([getattr(r, n) for r in results]) for n in ("vm", "loading"))
        assert_allclose(
            record[["vm_min", "vm_max", "loading_max", "lost_load"]].tolist(),
            [
                np.nanmin(vm),
                np.nanmax(vm),
                np.nanmax(loading) / 1.25,
                max(r.lost_load[0] for r in results),
            ],
            atol=1e-6,
        )
        assert record["unsolved_scenarios"] == sum(not r.converged[0] for r in results)


@pytest.mark.filterwarnings("ignore")
def test_the_worst_loadings_and_voltages_are_those_of_run_contingency():
    source = pandapower.networks.case9()
    net, scales, worst = sable.load(source), [0.7, 1.1], []
    lines, loads = [1, 2, 4, 5, 7, 8], source.load[["p_mw", "q_mvar"]].copy()
    for scale in scales:
        source.load[["p_mw", "q_mvar"]] = scale * loads
        found = pandapower.contingency.run_contingency(
            source, {"line": {"index": lines}}, numba=False
        )
        worst.append((found["line"]["max_loading_percent"] / 100, found["bus"]["min_vm_pu"]))
    report = studies.n1(
        net,
        pandas.DataFrame({"load_scale": scales}),
        contingencies={f"line {k}": {"branches": [f"line {k}"]} for k in lines},
        max_loading=0,
    )
    loading = np.sort(report.base_overloads, order="branch")["loading"]
    assert_allclose(loading, np.max([each[0] for each in worst], axis=0), atol=1e-6)
    assert report.outages["vm_min"].min() == pytest.approx(np.min([each[1] for each in worst]))


def test_groups_of_rows_go_out_together(net):
    report = studies.n1(net, branches=[[3, 8], [0, 1]], generators=[[1], [3]], **UNLIMITED)
    loading = sable.Solver(net).solve(outage=[[3, 8], [0, 1]]).loading
    assert_allclose(report.outages["loading_max"][:2], loading.max(axis=1), atol=1e-7)
    assert report.name(1) == "branch 1 (1-2) + branch 2 (1-3)"
    assert report.outages[["branch", "generator"]].tolist() == [
        (-1, -1),
        (-1, -1),
        (-1, 1),
        (-1, 3),
    ]
    assert "N-1 of 4 contingencies" in str(report)
    assert report.to_dict()["contingencies"][0]["branches"] == [4, 9]
    with pytest.raises(sable.InputError, match="contingencies= takes"):
        studies.n1(net, branches=np.ones((2, 1, 2), int))


@pytest.mark.filterwarnings("ignore")
def test_a_three_winding_transformer_goes_out_as_a_whole():
    source = pandapower.networks.example_multivoltage()
    net = sable.load(source)
    report = studies.n1(net, branches=net.elements["trafo3w"].row[0])
    source.trafo3w["in_service"] = False
    pandapower.runpp(source, numba=False)
    (found,) = report.outages
    assert report.name(0).endswith("(trafo3w 0)")
    assert found["vm_min"] == pytest.approx(source.res_bus.vm_pu.min(), abs=1e-6)
    assert found["lost_buses"] == source.res_bus.vm_pu.isna().sum()


def test_a_contingency_that_fails_in_some_scenarios_is_judged_in_the_others(net):
    table = pandas.DataFrame({"time": list("abcd"), "load_scale": [1, 3.3, 1.2, 3.5]})
    with pytest.warns(sable.ConvergenceWarning, match="1 of 1 outage"):
        report = studies.n1(net, table, branches=[[3, 8, 9]], chunk_size=1, **UNLIMITED)
    loads = (np.outer(table.load_scale, load) for load in (net.pd, net.qd))
    with pytest.warns(sable.ConvergenceWarning):
        solved = sable.Solver(net).solve(*loads, outage=[[3, 8, 9]])
    assert solved.converged.tolist() == [True, False, True, False]
    assert report.outages["vm_min"][0] == pytest.approx(np.nanmin(solved.vm))
    (entry,) = report.to_dict()["unsolved"]
    assert (entry["label"], entry["scenarios"], entry["status"]) == (
        "b",
        2,
        sable.Status(solved.status[1]).name,
    )
    assert set(report.overloads["scenario"]) <= {0, 2}


def test_what_a_scenario_cuts_off_by_itself_is_kept_apart(net):
    report = studies.n1(net, {"outage": [-1, 16]}, branches=[0, 16])
    assert report.outages["lost_load"].tolist() == pytest.approx([0, 0.11])
    assert report.to_dict()["base_lost_supply"][0]["scenario"] == 1
    assert "already cut off" in str(report)


def test_scenarios_without_a_solution_are_never_all_clear(net, cli):
    Path("s.csv").write_text("time,load_scale\nnoon,1\nstorm,90\n")
    code, output, errors = cli("n1 demo --scenarios s.csv --out f.csv")
    assert (code, "1 scenario with no solution" in output) == (0, True)
    assert "no contingency is checked in scenario storm" in errors
    findings = pandas.read_csv("f.csv").set_index("finding")
    assert (findings.label["unsolved_scenarios"], set(findings.label["overloads"])) == (
        "storm",
        {"noon"},
    )
    Path("s.csv").write_text("load_scale\n90\n")
    assert cli("n1 demo --scenarios s.csv")[0] == 1


def test_a_rating_that_is_missing_is_not_taken_for_no_limit(grid):
    with pytest.raises(sable.InputError, match="has no rating B"):
        studies.n1(grid.edited(ratings=grid.branches.ratings * [1, 0, 1]), rating="B")
    ratings = grid.branches.ratings.copy()
    ratings[15, 2] = 0
    with pytest.warns(sable.SableWarning, match="no rating C: branch 16"):
        report = studies.n1(grid.edited(ratings=ratings), branches=[8], rating="C")
    assert report.overloads.tolist() == studies.n1(grid, branches=[8]).overloads.tolist() != []
    assert "against rating C" in str(report)


def test_a_run_resumes_with_only_the_tasks_that_are_missing_or_damaged(grid, cli):
    run = {"scenarios": studies.Samples(12, 0.4), "contingencies": LIST, "chunk_size": 4}
    run |= {"vm_limits": BEFORE, "out": "run"}
    whole = studies.n1(grid, **run)
    notes, findings = sorted(Path("run/_partial").iterdir()), Path("run/findings.csv").read_bytes()
    notes[0].unlink()
    notes[1].write_bytes(notes[3].read_bytes())
    content = bytearray(notes[2].read_bytes())
    content[len(content) // 2] ^= 1
    notes[2].write_bytes(content)
    kept = [note.stat().st_mtime_ns for note in notes[3:]]
    assert_same_report(studies.n1(grid, **run | {"chunk_size": None}, resume=True), whole)
    assert [note.stat().st_mtime_ns for note in notes[3:]] == kept != []
    assert Path("run/findings.csv").read_bytes() == findings

    for change, words in (
        ({"contingencies": LIST | {"pair": {"branches": [3, 9]}}}, "the contingencies changed"),
        ({"rating": "B"}, "rating was A and is now B"),
        ({"vm_limits_after": AFTER}, "vm_limits_after was"),
        ({"scenarios": studies.Samples(12)}, "spread was"),
    ):
        with pytest.raises(sable.InputError, match=words):
            studies.n1(grid, **run | change, resume=True)
    assert "it is from n1, not solve" in cli("solve demo --out run --resume")[2]
    with pytest.raises(sable.InputError, match=r"open its findings\.csv"):
        studies.read_results("run")
    studies.solve(grid, out="run", overwrite=True, fields="none")
    left = sorted(path.name for path in Path("run").rglob("*.*"))
    assert left == ["_manifest.json", "part-000000.parquet", "part-000000000000.npz"]


def test_the_command_takes_a_list_a_rating_and_scenarios(grid, cli, monkeypatch):
    monkeypatch.setattr(sable, "load", lambda *_, **__: grid)
    Path("list.csv").write_text("contingency,branches,generators\n=both,4 9,\nunit,,5\n")
    flags = "--contingencies list.csv --samples 5 --follow-load --rating b --vm-limits-after 1 1.1"
    code, output, _ = cli(f"n1 x {flags} --json --out run --resume --plot p.png")
    listed = {"=both": {"branches": [3, 8]}, "unit": {"generators": [4]}}
    options = {"rating": "B", "vm_limits_after": (1, 1.1), "follow_load": True}
    expected = studies.n1(grid, studies.Samples(5), contingencies=listed, **options).to_dict()
    assert (code, json.loads(output) | {"seconds": 0}) == (0, expected | {"seconds": 0})
    assert "'=both" in pandas.read_csv("run/findings.csv").outage.tolist()
    assert "holds the contingencies" in cli(f"n1 x {flags} --out list.csv --overwrite")[2]


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
def test_unsolved_contingencies_are_ranked_by_their_margins(net):
    scales = np.array([[1], [1.5], [3], [4.2]])
    given = {name: scales * getattr(net, name) for name in ("pd", "qd")}
    listed = {"a": {"branches": [5]}, "b": {"branches": [0, 1]}, "c": {"branches": [3, 8, 9]}}
    report = studies.n1(net, given, contingencies=listed, chunk_size=3, **UNLIMITED)
    entries = {each["outage"]: each for each in report.to_dict()["unsolved"]}
    margins = [each["margin"] for each in entries.values()]
    assert margins == sorted(report.margins)
    assert [entries[name]["scenario"] for name in "bc"] == [3, 2]
    for name in "bc":
        hour, nose = entries[name]["scenario"], 1 + entries[name]["margin"]
        factors = nose * np.array([[0.99], [1.01]])
        powers = (factors * each for each in (given["pd"][hour], given["qd"][hour], net.pg))
        around = sable.Solver(net).solve(*powers, outage=[listed[name]["branches"]])
        assert around.converged.tolist() == [True, False]
    assert f"{100 * margins[0]:+.1f} %" in str(report)


def test_a_regulating_shunt_cannot_go_out_while_controls_run(net):
    shunts = SwitchedShunts(
        [11],
        bs=[0.1],
        bs_range=[[0, 0.2]],
        position_range=[[0, 2]],
        position=[1],
        regulates=[1],
        enabled=[True],
        band=[[1, 1.05]],
    )
    grid = dataclasses.replace(net.edited(bs=0.1 * (net.bus_ids == 12)), switched_shunts=shunts)
    with pytest.raises(sable.InputError, match="'bank' takes out a shunt that regulates"):
        studies.n1(grid, contingencies={"bank": {"shunts": [12]}}, controls=True)
