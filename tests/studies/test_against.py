"""The impact of a change, against a plain loop over two grids whose elements carry tags."""

import copy
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest
from numpy.testing import assert_allclose

import sable
from sable import studies
from tests.grids import UNLIMITED

LOW, HIGH, MOST, CHANGE = 0.97, 1.03, 0.6, 0.02
CRITERIA = {"vm_limits": (LOW, HIGH), "max_loading": MOST, "vm_change": CHANGE}
SCALES = [0.7, 1.1, 0.9]


def tagged(net):
    """The demo as a MATPOWER case. The last column of a branch or generator is its tag."""
    buses, gens, lines, ids = net.buses, net.gens, net.branches, net.bus_ids
    bus, gen, branch = (
        np.zeros((net.n_bus, 13)),
        np.zeros((net.n_gen, 11)),
        np.zeros((net.n_branch, 14)),
    )
    bus[:, [0, 1, 2, 3, 5, 9]] = np.c_[
        ids, buses.kind, 100 * net.pd, 100 * net.qd, 100 * net.bs, buses.base_kv
    ]
    bus[:, [6, 7, 11, 12]] = 1, 1, 1.06, 0.94
    gen[:, [0, 5, 10]] = np.c_[ids[gens.bus], gens.vg, np.arange(net.n_gen)]
    gen[:, [1, 3, 4, 8]], gen[:, 7] = 100 * np.c_[gens.pg, gens.qg_max, gens.qg_min, gens.pg_max], 1
    branch[:, :6] = np.c_[
        ids[lines.from_bus], ids[lines.to_bus], net.r, net.x, net.b, 100 * lines.ratings[:, 0]
    ]
    branch[:, 8], branch[:, 10], branch[:, 13] = net.tap, 1, np.arange(net.n_branch)
    # A second circuit beside 3-4, with other values.
    branch = np.r_[branch, branch[4:5] * [1, 1, 2, 2, 1, 0.4, 1, 1, 1, 1, 1, 1, 1, 0]]
    branch[-1, 13] = 17
    return {"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch}


def loaded(case):
    return sable.load(case | {"gen": case["gen"][:, :10], "branch": case["branch"][:, :13]})


def shuffled(case, seed=0):
    """With other rows, and every second line turned round."""
    random, case = np.random.default_rng(seed), copy.deepcopy(case)
    turned = (case["branch"][:, 8] == 1) & (case["branch"][:, 13] % 2 == 1)
    case["branch"][turned, :2] = case["branch"][turned, 1::-1]
    return case | {name: random.permutation(case[name]) for name in ("bus", "gen", "branch")}


@pytest.fixture(scope="module")
def cases(net):
    """After and before a change: 6-9 goes, and a plant and a load come, each at a new bus."""
    before = tagged(net)
    bus, gen, branch = (before[name] for name in ("bus", "gen", "branch"))
    buses, unit, lines = bus[[9, 12]], gen[[4]], branch[[13, 16]]
    buses[:, 0], buses[0, 2:4] = (20, 21), 0
    unit[0, [0, 1, 10]] = 20, 45, 5
    lines[:, [0, 1, 13]] = [[9, 20, 18], [7, 21, 19]]
    branch = np.r_[np.delete(branch, 10, axis=0), lines]
    return shuffled(
        before | {"bus": np.r_[bus, buses], "gen": np.r_[gen, unit], "branch": branch}
    ), before


def outcome(case, solver, scale, outage):
    """Each quantity's value and how far that is beyond its limit, by the element's tag."""
    net, (kind, tag) = solver.net, outage or ("branch", -1)
    rows = {
        "outage" if kind == "branch" else "gen_outage": [np.flatnonzero(case[kind][:, -1] == tag)]
    }
    intact = solver.solve(scale * net.pd, scale * net.qd)
    result = solver.solve(scale * net.pd, scale * net.qd, **rows, solve_islanded=True)
    assert result.converged[0]
    found = {("lost_load", -1, 1): (result.lost_load[0],) * 2}
    for tag, loading in zip(case["branch"][:, -1], result.loading[0], strict=True):
        found["loading", tag, 1] = loading, loading - MOST
    for bus, vm, change in zip(
        net.bus_ids, result.vm[0], abs(result.vm - intact.vm)[0], strict=True
    ):
        found["vm", bus, 1], found["vm", bus, -1] = (vm, vm - HIGH), (vm, LOW - vm)
        found["vm_change", bus, 1] = change, change - CHANGE
    return found


def impact_by_loop(after, before, scales):
    solvers = [sable.Solver(loaded(case)) for case in (after, before)]
    has = [{("branch", tag) for tag in case["branch"][:, -1]} for case in (after, before)]
    found = {}
    for outage in [None, *has[0] | has[1]]:
        for number, scale in enumerate(scales):
            now, then = (
                outcome(*side, scale, outage) for side in zip((after, before), solvers, strict=True)
            )
            for key in now | then:
                (value, excess), (earlier, was) = (
                    each.get(key, (np.nan, -1)) for each in (now, then)
                )
                if excess > 1e-6 and not was > 1e-6:
                    effect = "caused"
                elif was > 1e-6 and excess > was + 1e-4:
                    effect = "worsened"
                elif was > 1e-6 and (excess <= 1e-6 or excess < was - 1e-4):
                    effect = "relieved"
                else:
                    continue
                if outage is None or outage in has[effect == "relieved"]:
                    rank = was if effect == "relieved" else excess
                    entry = found.setdefault((outage and outage[1], *key[:2], effect), [])
                    entry.append((rank, -number, earlier, value))
    return {key: (*max(each)[2:], -max(each)[1], len(each)) for key, each in found.items()}


def impact_by_tags(report, after, before):
    found = {}
    for each in report.impact:
        outage, element = each["outage"], each["bus"]
        if outage >= len(report.outages):
            outage = before["branch"][report.comparison.contingencies[outage].branches[0], -1]
        else:
            outage = None if outage < 0 else after["branch"][report.outages["branch"][outage], -1]
        if each["quantity"] == "loading":
            is_gone = each["branch"] < 0
            element = (
                before["branch"][each["branch_before"], -1]
                if is_gone
                else after["branch"][each["branch"], -1]
            )
        values = each[["before", "after", "scenario", "scenarios"]].tolist()
        found[outage, each["quantity"], element, each["effect"]] = values
    return found


@pytest.fixture(scope="module")
def expected(cases):
    return impact_by_loop(*cases, SCALES)


@pytest.mark.parametrize("form", ["table", "arrays"])
def test_the_impact_is_that_of_a_loop(cases, expected, form):
    after, before = map(loaded, cases)
    scenarios = pandas.DataFrame({"load_scale": SCALES})
    if form == "arrays":
        scenarios = {"pd": np.outer(SCALES, after.pd), "qd": np.outer(SCALES, after.qd)}
    options = {"branches": "all", "chunk_size": 2, **CRITERIA, **UNLIMITED}
    report = studies.n1(after, scenarios, against=before, **options)
    found = impact_by_tags(report, *cases)
    assert found.keys() == expected.keys()
    assert_allclose([found[key] for key in expected], list(expected.values()), atol=1e-7)
    assert {key[3] for key in found} == {"caused", "worsened", "relieved"}
    assert {key[1] for key in found} == {"loading", "vm", "vm_change", "lost_load"}
    assert {None, 10, 18, 19} <= {key[0] for key in found}

    alone = studies.n1(after, scenarios, **options)
    assert alone.impact is None
    np.testing.assert_equal(report.overloads.tolist(), alone.overloads.tolist())
    assert report.name(len(report.outages)) == "former branch 11 (6-9)"


def scenarios_of(form, after):
    random = np.random.default_rng(1)
    if form == "samples":
        return studies.Samples(3, spread=0.3)
    if form == "arrays":
        factors = {
            name: random.uniform(0.8, 1.2, (3, len(getattr(after, name))))
            for name in ("pd", "pg", "x")
        }
        return {name: each * getattr(after, name) for name, each in factors.items()} | {
            "outage": [[0], [-1], [5]]
        }
    columns = {"pd_mw:7": [10, 50], "pg_mw:2": [20, 60], "pg_mw:4": [70, 30], "x_pu:3": [0.05, 0.2]}
    return pandas.DataFrame(
        columns | {"outage": [0, 4], "gen_outage": [1, 0], "area_load_scale:1": [0.9, 1]}
    )


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
@pytest.mark.parametrize("form", ["samples", "arrays", "table"])
def test_a_grid_in_other_rows_and_on_another_base_has_no_impact(net, form):
    case = tagged(net)
    after, other = loaded(shuffled(case, seed=3)), copy.deepcopy(case) | {"baseMVA": 200.0}
    other["branch"][:, 2:5] *= [2, 2, 0.5]
    options = CRITERIA | {"follow_load": form == "table", "monitor_kv": (100, 150)}
    report = studies.n1(after, scenarios_of(form, after), against=loaded(other), **options)
    assert len(report.overloads) > 5
    assert report.impact.tolist() == []


def test_scenarios_that_set_only_the_new_plant_leave_the_grid_before_as_it_is(net):
    after = net.added(gens={"bus": 13, "pg": 0.2})
    sun = pandas.DataFrame({"time": ["night", "noon"], "pg_mw:6": [0, 60]})
    report = studies.n1(after, sun, against=net, branches=[9])
    (intact,) = report.impact[(report.impact["outage"] < 0) & (report.impact["branch"] == 16)]
    assert (intact["effect"], report.label(intact["scenario"])) == ("caused", "noon")
    assert set(report.impact["scenario"]) == {1}
    assert_allclose(intact["before"], sable.Solver(net).solve().loading[0, 16], atol=1e-7)


def test_arrays_do_not_undo_a_load_that_was_added_at_a_bus(net):
    after = net.added(loads={"bus": 13, "pd": 0.2})
    with pytest.warns(sable.SableWarning, match="alters pd of bus 13"):
        report = studies.n1(after, {"pd": 0.9 * after.pd}, against=net, branches=[9])
    (intact,) = report.impact[(report.impact["outage"] < 0) & (report.impact["branch"] == 16)]
    assert_allclose(
        intact["before"], sable.Solver(net).solve(0.9 * net.pd).loading[0, 16], atol=1e-7
    )
    assert "It raises the load by 20 MW." in report.to_report().verdict


def test_a_column_that_would_hide_the_change_is_refused(net):
    with_load = net.added(loads={"bus": 13, "pd": 0.2})
    with pytest.raises(sable.InputError, match=r"set pd of bus 13.*would hide the change"):
        studies.n1(with_load, pandas.DataFrame({"pd_mw:13": [5]}), against=net, branches=[9])
    dispatch, raised = pandas.DataFrame({"pg_mw:2": [30]}), net.edited(gens={"pg": 1.5 * net.pg})
    with pytest.raises(sable.InputError, match=r"set pg of generator 2.*would hide the change"):
        studies.n1(raised, dispatch, against=net, branches=[9])

    with_plant = raised.added(gens={"bus": 13, "pg": 0.45})
    with pytest.warns(sable.SableWarning, match="different dispatches"):
        report = studies.n1(with_plant, dispatch, against=net, branches=[9])
    assert report.to_report().verdict[1] == "It adds 1 generator at 45 MW."
    assert "caused" in report.impact["effect"]


def test_units_at_their_pmin_do_not_make_a_loss_of_load_fail():
    """The plant pushes the slack down to its Pmin, where all other units of this case are."""
    before = sable.load("case_ACTIVSg200")
    after = before.added(gens={"bus": 14, "pg": 2.0})
    report = studies.n1(after, against=before, branches=[44])
    assert report.outages["lost_load"][0] > 0.5
    assert (len(report.unsolved), len(report.impact)) == (0, 0)
    assert "1 generator would have to pass its limits." in report.to_report().verdict[-1]

    capacity = studies.hosting_capacity(before, [14, 39], branches=[44], generators=[46])
    assert capacity.mw[1] > 300
    assert capacity.ended_by[0] == "the active limits of the generators"


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
def test_an_outage_that_loses_its_solution_is_caused_and_the_reverse_is_unknown(net):
    heavy = net.added(loads={"bus": 12, "pd": 0.8, "qd": 0.45})
    report = studies.n1(heavy, against=net, branches=[8])
    (failed,) = report.impact[report.impact["quantity"] == "unsolved"]
    assert failed[["outage", "before", "after", "effect"]].tolist() == (0, 0, 1, "caused")
    assert report.impact["outage"].tolist().count(0) == 1
    assert "a failed power flow after 1 outage" in report.text()

    reverse = studies.n1(net, against=heavy, branches=[8], max_loading=0.5).impact
    of_outage = reverse[reverse["outage"] == 0]
    assert set(of_outage[["quantity", "effect"]].tolist()) >= {
        ("unsolved", "relieved"),
        ("loading", "unknown"),
    }
    assert "caused" not in of_outage["effect"]


def test_load_that_the_change_itself_cuts_off_is_caused(net, device):
    case = tagged(net)
    case["branch"][16, 10], case["bus"][12, 1] = 0, 4
    impact = studies.n1(
        loaded(case), against=loaded(tagged(net)), branches=[0], device=device
    ).impact
    assert impact[["outage", "before", "after", "effect", "quantity"]].tolist() == [
        (-1, 0, 0.11, "caused", "lost_load")
    ]


def test_a_list_may_name_what_only_one_grid_has(cases, expected):
    Path("list.con").write_text(
        "".join(
            f"CONTINGENCY '{name}'\nOPEN BRANCH FROM BUS {ends}\nEND\n"
            for name, ends in {
                "old": "9 TO BUS 6",
                "new": "9 TO BUS 20",
                "both": "5 TO BUS 8",
            }.items()
        )
    )
    after, before = map(loaded, cases)
    scenarios = pandas.DataFrame({"load_scale": SCALES})
    report = studies.n1(
        after, scenarios, against=before, contingencies="list.con", **CRITERIA, **UNLIMITED
    )
    assert [report.name(k) for k in range(3)] == ["new", "both", "old"]
    found = impact_by_tags(report, *cases)
    assert found.keys() == {key for key in expected if key[0] in (None, 8, 10, 18)}
    assert report.to_dict()["against"]["only_before"] == {
        "buses": [],
        "branches": [11],
        "generators": [],
        "outages": ["old"],
    }
    with pytest.raises(sable.InputError, match="no branch between buses 1 and 13"):
        studies.n1(after, against=before, contingencies={"none": {"branches": [(1, 13)]}})


def test_parallel_circuits_that_cannot_be_told_apart_are_not_guessed(net):
    before, after = tagged(net), tagged(net)
    after["branch"][[4, 17], 3] *= 1.1
    with pytest.warns(
        sable.SableWarning, match=r"branch 5 \(3-4\), branch 18 \(3-4\) is ambiguous"
    ):
        report = studies.n1(loaded(after), against=loaded(before), branches="all", max_loading=0.1)
    impact = report.impact
    touches = np.isin(impact["branch"], [4, 17]) | np.isin(impact["outage"], [4, 17, 18, 19])
    assert set(impact["effect"][touches]) == {"unknown"}
    assert "worsened" in impact["effect"][~touches]
    with pytest.warns(sable.SableWarning), pytest.raises(sable.InputError, match="any of several"):
        studies.n1(loaded(after), pandas.DataFrame({"outage": [5]}), against=loaded(before))


def test_grids_with_nothing_in_common_are_refused(net):
    renumbered = tagged(net)
    for name, columns in (("bus", 1), ("gen", 1), ("branch", 2)):
        renumbered[name][:, :columns] += 100
    for other in (loaded(renumbered), sable.load("case14")):
        with pytest.raises(sable.InputError, match="nothing in common"):
            studies.n1(net, against=other)
    with pytest.raises(sable.InputError, match="against must come from"):
        studies.n1(net, against="demo")


def test_every_output_has_the_impact_and_a_folder_resumes(cli, cases):
    for name, case in zip(("after", "before"), cases, strict=True):
        tables = {"bus": case["bus"], "gen": case["gen"][:, :10], "branch": case["branch"][:, :13]}
        rows = (
            f"mpc.{k} = [{'; '.join(' '.join(map(str, r)) for r in v)}];" for k, v in tables.items()
        )
        Path(f"{name}.m").write_text("\n".join(["mpc.version = '2';", "mpc.baseMVA = 100;", *rows]))
    line = (
        "n1 after.m --against before.m --branches all --samples 3 --chunk-size 2 --out run --resume"
    )
    code, text, _ = cli(f"{line} --report a.html --report a.xlsx")
    assert code == 0
    assert text.splitlines()[1] == "  The change harms the grid's security."
    for shown in (text, Path("a.html").read_text()):
        assert "Impact on loadings" in shown
        assert "branch 11 (6-9)" in shown

    whole = Path("run/findings.csv").read_bytes()
    parts = sorted(Path("run/_partial").iterdir())
    parts[1].unlink()
    kept = parts[0].stat().st_mtime_ns
    impact = pandas.DataFrame(json.loads(cli(f"{line} --json")[1])["impact"])
    assert (Path("run/findings.csv").read_bytes(), parts[0].stat().st_mtime_ns) == (whole, kept)
    rows = pandas.read_csv("run/findings.csv").query("finding == 'impact'")
    assert rows.effect.tolist() == impact.effect.tolist()
    loading = impact.query("quantity == 'loading'")
    assert_allclose(
        rows.query("quantity == 'loading'").after.astype(float), loading.after.astype(float)
    )
    sheet = openpyxl.load_workbook("a.xlsx")["All impact on loadings"]
    assert [row[0] for row in sheet.values][-len(loading) :] == loading.effect.tolist()

    code, _, errors = cli(line.replace("before.m", "after.m"))
    assert code == 2
    assert "against_case changed" in errors


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
def test_every_command_of_a_list_reaches_the_same_elements_in_other_rows(net):
    Path("list.con").write_text(
        """CONTINGENCY A
        SET MACHINE 1 AT BUS 5 TO 20 MW
        MOVE 50 PERCENT LOAD FROM BUS 9 TO BUS 13
        END
        CONTINGENCY B
        DISCONNECT BUS 12
        REMOVE LOAD FROM BUS 7
        REMOVE SHUNT FROM BUS 9
        END
        CONTINGENCY C
        OPEN BRANCH FROM BUS 3 TO BUS 4 CKT 2
        REMOVE MACHINE 2 FROM BUS 2 DISPATCH
        BUS 10 1
        END
        END
        SINGLE BRANCH IN AREA 1
        END"""
    )
    case = tagged(net)
    backwards = case | {name: case[name][::-1] for name in ("bus", "gen", "branch")}
    report = studies.n1(
        loaded(backwards), against=loaded(case), contingencies="list.con", max_loading=0.2
    )
    assert len(report.base_overloads) > 10
    assert len(report.comparison.contingencies) == 3 + len(case["branch"])
    assert report.impact.tolist() == []


def test_busbar_scenarios_reach_the_same_terminals(net):
    case = tagged(net)
    after, before = loaded(shuffled(case)).with_busbars([3, 4]), loaded(case).with_busbars([4, 3])
    busbar = np.zeros((1, len(after.terminals)))
    busbar[0, np.flatnonzero(np.isin(after.terminals.kind, ("from", "to")))[:2]] = 1
    options = {"scenarios": {"busbar": busbar}, "branches": [0, 7], **CRITERIA}
    assert studies.n1(after, against=before, **options).impact.tolist() == []
    assert len(studies.n1(after, against=loaded(case), **options).impact)
