"""Each remedy holds on a rebuilt case, and a brute-force loop finds none that the study missed."""

import copy
import itertools
import json
import pickle

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import sable
from sable import studies
from sable.studies.contingency.remedies import splitting, switching
from tests import oracle
from tests.studies.helpers import assert_same_report

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning")

ENDS = [(1, 2), (1, 3), (2, 3), (2, 4), (3, 5), (4, 5), (4, 6), (5, 6), (2, 5), (6, 7), (1, 6)]
RATINGS = [120, 120, 30, 105, 110, 60, 90, 90, 70, 60, 120]


def grid():
    """Seven buses. The last hangs on one line, and the last line is open."""
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.08, 0.9], (7, 1))
    bus[:, 0], bus[[0, 1, 5], 1] = range(1, 8), (3, 2, 2)
    bus[:, 2], bus[:, 3], bus[4:, 6] = (0, 20, 30, 70, 80, 20, 30), (0, 5, 10, 15, 20, 5, 10), 2
    gen = np.tile([0, 0, 0, 999, -999, 1.02, 100, 1, 0, 0], (3, 1))
    gen[:, 0], gen[:, 1], gen[:, 8] = (1, 2, 6), (100, 110, 40), (300, 200, 200)
    branch = np.tile([0, 0, 0.01, 0.06, 0.02, 0, 0, 0, 0, 0, 1, -360, 360], (len(ENDS), 1))
    branch[:, :2], branch[:, 5], branch[-1, 10] = ENDS, RATINGS, 0
    branch[:, 6] = 1.1 * branch[:, 5]
    return {"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch}


def n1(case=None, *scenarios, **options):
    options = {"branches": "all", "remedies": True, "threads": 1} | options
    return studies.n1(sable.load(case or grid()), *scenarios, **options)


@pytest.fixture(scope="module")
def report():
    return n1()


def without(case, *rows):
    case = copy.deepcopy(case)
    case["branch"][[row for row in rows if row >= 0], 10] = 0
    return case


def state(case, rating=5, **inputs):
    """The loadings and voltages by the oracle, or None if the grid is in pieces."""
    branch, count = case["branch"], len(case["bus"])
    ends = branch[branch[:, 10] > 0, :2].astype(int).T - 1
    if connected_components(coo_array((ends[0] + 1, ends), (count, count)), False)[0] > 1:
        return None
    solved = oracle.solve(case, **inputs)
    solved.loading = 100 * np.maximum(abs(solved.sf), abs(solved.st)) / branch[:, rating]
    return solved


def is_secure(case):
    solved = state(case)
    return bool(solved and solved.loading.max() <= 1 and solved.vm.min() >= 0.9)


def split(case, bus, terminals):
    case = copy.deepcopy(case)
    case["bus"] = np.vstack([case["bus"], case["bus"][bus - 1]])
    old, new = case["bus"][bus - 1], case["bus"][-1]
    new[:4] = len(case["bus"]), 1, 0, 0
    for kind, row in terminals:
        if kind == "load":
            new[2:4], old[2:4] = old[2:4], 0
        elif kind == "gen":
            case["gen"][row, 0], new[1], old[1] = new[0], old[1], 1
        else:
            case["branch"][row, int(kind == "to")] = new[0]
    return case


def redispatched(report, number, case):
    """Only the listed moves are made, so the slack shows whether they balance."""
    moves = report.moves[report.moves["remedy"] == number]
    case = copy.deepcopy(case)
    case["gen"][moves["generator"], 1] = 100 * moves["pg"]
    case["gen"][moves["generator"], 5] = moves["vg"]
    return case


def terminals_of(report, number):
    return report.splits[report.splits["remedy"] == number][["kind", "row"]].tolist()


def of_kind(report, *kinds):
    return [(k, each) for k, each in enumerate(report.remedies) if each["kind"] in kinds]


def test_the_switching_actions_are_those_of_a_loop(report):
    troubled = set(report.overloads["outage"].tolist())
    assert len(troubled) >= 4
    assert set(report.remedies["outage"].tolist()) == troubled
    expected = set()
    for outage, row in itertools.product(troubled, range(len(ENDS))):
        case = without(grid(), outage)
        case["branch"][row, 10] = 1 - grid()["branch"][row, 10]
        if row != outage and is_secure(case):
            expected.add((outage, "close" if row == 10 else "open", row))
    found = {
        tuple(each[["outage", "kind", "branch"]]) for _, each in of_kind(report, "open", "close")
    }
    assert found == expected
    assert {kind for _, kind, _ in found} == {"open", "close"}


def test_the_splits_are_those_of_a_loop(report):
    expected = set()
    for outage, bus in itertools.product(set(report.remedies["outage"].tolist()), range(1, 8)):
        case = without(grid(), outage)
        ends = [
            (kind, row)
            for row in np.flatnonzero(case["branch"][:, 10])
            for kind, end in zip(("from", "to"), ENDS[row], strict=True)
            if end == bus
        ]
        others = [("gen", row) for row in np.flatnonzero(case["gen"][:, 0] == bus)]
        terminals = ends + others + [("load", 0)] * (bus > 1)
        for size in range(2, len(terminals) - 1):
            if any(is_secure(split(case, bus, m)) for m in itertools.combinations(terminals, size)):
                expected.add((outage, bus))
    splits = of_kind(report, "busbar")
    assert {(each["outage"], each["bus"]) for _, each in splits} == expected != set()
    for number, each in splits:
        terminals = terminals_of(report, number)
        solved = state(split(without(grid(), each["outage"]), each["bus"], terminals))
        assert solved.loading.max() == pytest.approx(each["loading_max"], abs=1e-6)
        assert solved.vm.min() == pytest.approx(each["vm_min"], abs=1e-6)


def test_a_redispatch_clears_and_no_smaller_one_does(report):
    assert len(of_kind(report, "redispatch")) >= 4
    for number, each in of_kind(report, "redispatch"):
        case = without(grid(), each["outage"])
        before, after = state(case), state(redispatched(report, number, case))
        assert after.loading.max() == pytest.approx(each["loading_max"], abs=2e-5)
        assert each["loading_max"] <= 1 + 1e-6

        def moved(pg, case=case, before=before):
            solved = state(case, pg=np.append(0, pg))
            return abs(solved.generation.real - before.generation.real).sum()

        def room(pg, case=case):
            return 1 - state(case, pg=np.append(0, pg)).loading

        start = 0.01 * redispatched(report, number, case)["gen"][1:, 1] + 0.03
        constraint = {"type": "ineq", "fun": room}
        least = minimize(moved, start, method="COBYLA", constraints=constraint, tol=1e-5)
        assert room(least.x).min() > -1e-4
        assert each["moved"] == pytest.approx(least.fun, rel=0.01)
        assert abs(after.generation.real - before.generation.real).sum() == pytest.approx(
            each["moved"], rel=1e-3
        )
    assert (report.moves["vg"] == report.moves["vg_before"]).all()


def test_a_user_can_solve_each_remedy(report):
    for number, each in enumerate(pickle.loads(pickle.dumps(report)).remedies):
        result = report.solve_remedy(number)
        assert result.loading.max() == pytest.approx(each["loading_max"], abs=1e-6)
        assert result.pf[0, each["outage"]] == 0 == result.lost_load[0]
    with pytest.raises(sable.InputError, match="remedy"):
        report.solve_remedy(len(report.remedies))
    with pytest.raises(sable.InputError, match="pass remedies=True"):
        n1(remedies=False).solve_remedy(0)


def test_a_lost_unit_is_shared_before_the_redispatch():
    case = grid()
    case["branch"][3, 5] = 85
    report = n1(case, branches=None, generators=[2])
    ((number, remedy),) = of_kind(report, "redispatch")
    moves = np.sort(report.moves, order="generator")
    assert_allclose(moves["pg_before"], report.generators.pg.max[:2], atol=1e-7)
    case["gen"][2, 7], case["bus"][5, 1] = 0, 1
    solved = state(redispatched(report, number, case))
    assert solved.generation[0].real == pytest.approx(moves["pg"][0], abs=1e-5)
    assert solved.loading.max() == pytest.approx(remedy["loading_max"], abs=1e-5)


def test_the_studys_own_criteria_decide(report):
    by_b = n1(rating="B")
    for number, each in of_kind(by_b, "redispatch"):
        case = redispatched(by_b, number, without(grid(), each["outage"]))
        assert state(case, rating=6).loading.max() == pytest.approx(1, abs=1e-3)
    assert 0 < by_b.remedies["moved"].max() < report.remedies["moved"].max()

    # Closing the last line clears outage 3, at the price of an overload within area 1.
    closes = [n1(branches=[3], monitor_areas=each).remedies["kind"] for each in (None, [2])]
    assert ["close" in kinds for kinds in closes] == [False, True]


@pytest.mark.parametrize("criterion", [{"vm_limits_after": (1.009, 1.06)}, {"vm_change": 0.003}])
def test_set_points_move_against_a_voltage(criterion):
    report, intact = n1(max_loading=3, **criterion), state(grid())
    assert of_kind(report, "redispatch")
    for number, each in of_kind(report, "redispatch"):
        vm = state(redispatched(report, number, without(grid(), each["outage"]))).vm
        assert vm.min() > criterion.get("vm_limits_after", [0])[0] - 1e-5
        assert abs(vm - intact.vm).max() < criterion.get("vm_change", 1) + 1e-5
    assert (report.moves["vg"] != report.moves["vg_before"]).any()


def test_what_the_intact_grid_breaks_has_its_own_line_and_blocks_no_other(report):
    """Nothing relieves the only line to a load."""
    case = grid()
    case["branch"][9, 5] = 25
    other = n1(case)
    assert tuple(other.remedies[0][["outage", "kind"]]) == (-1, "none")
    (left,) = other.remaining
    assert (left["outage"], left["branch"], left["limit"]) == (-1, 9, 1)
    assert left["value"] == pytest.approx(state(case).loading[9], abs=2e-3)
    columns = ["outage", "kind", "branch", "bus"]
    assert set(other.remedies[columns][1:].tolist()) == set(report.remedies[columns].tolist())
    assert "No remedy was found for the violations with no outage." in other.to_report().verdict


def test_an_idle_or_fixed_unit_is_not_raised(report):
    assert 2 in report.moves["generator"]
    for column, value in ((1, 0), (8, 40)):
        case = grid()
        case["gen"][2, column] = value
        other = n1(case, branches=[3])
        assert len(other.overloads)
        assert not (other.moves["pg"] > 1e-6 + value / 100)[other.moves["generator"] == 2].any()


def test_an_outage_without_a_solution_is_remedied_too():
    case = grid()
    case["branch"][:, 5:7], case["branch"][[0, 1], 3] = 900, (0.05, 0.9)
    case["gen"][:, 1] = 220, 10, 20
    report = n1(case, branches=[0])
    assert list(report.unsolved) == [0]
    assert list(report.remedies["kind"][:2]) == ["redispatch", "close"]
    solved = state(redispatched(report, 0, without(case, 0)))
    assert solved.vm.min() == pytest.approx(report.remedies["vm_min"][0], abs=1e-4)
    assert solved.vm.min() > 0.9 - 1e-5


def test_opening_a_tie_is_a_remedy(report):
    """Bus 8 is the other half of a substation that can be split with success."""
    number, each = of_kind(report, "busbar")[0]
    case = split(grid(), each["bus"], terminals_of(report, number))
    net = sable.load(case).added(branches={"from_bus": [each["bus"]], "to_bus": [8], "x": [1]})
    is_tie = np.arange(12) == 11
    net = net.edited(x=net.x * ~is_tie, tie_x=np.where(is_tie, 0, np.nan))
    assert net.branches.is_tie[11]
    found = studies.n1(net, branches=[each["outage"]], remedies=True, threads=1).remedies
    (tie,) = found[found["branch"] == 11]
    assert tie["loading_max"] == pytest.approx(each["loading_max"], abs=1e-6)


def test_a_grid_with_busbars_of_its_own_gets_the_same_splits(report):
    net = sable.load(grid()).with_busbars([5, 2])
    own = studies.n1(net, branches="all", remedies=True, threads=1)
    assert sorted(own.remedies["action"]) == sorted(report.remedies["action"])


def test_the_worst_hour_is_remedied_and_named(report):
    hours = pandas.date_range("2030-01-01", periods=3, freq="h", name="time")
    day = pandas.DataFrame({"load_scale": [0.9, 1.0, 0.95]}, index=hours)
    found = n1(None, day, chunk_size=2)
    same = found.remedies[found.remedies["scenario"] == 1]
    assert sorted(same["action"]) == sorted(report.remedies["action"])
    assert found.to_dict()["remedies"][0]["label"].startswith("2030-01-01 01:00")


def test_a_large_grid_gets_the_likeliest_candidates_and_says_so(report, monkeypatch):
    monkeypatch.setattr(switching, "_EFFORT", 0)
    monkeypatch.setattr(switching, "_LEAST_CANDIDATES", 6)
    capped = n1()
    search = capped.to_dict()["search"]
    assert search["switchings"] < search["possible_switchings"]
    assert "the likeliest" in str(capped)
    assert "the likeliest" not in str(report)
    opened = [{each["action"] for _, each in of_kind(r, "open")} for r in (capped, report)]
    assert opened[0] == opened[1]


def test_screening_without_reactive_limits_loses_no_split(report, monkeypatch):
    monkeypatch.setattr(splitting, "_SCREENED_BUSES", 0)
    kept, promising = [], splitting.SplitSearch._promising

    def counting(*arguments):
        kept.append(promising(*arguments))
        return kept[-1]

    monkeypatch.setattr(splitting.SplitSearch, "_promising", counting)
    assert list(n1().remedies["action"]) == list(report.remedies["action"])
    assert 0 < sum(map(len, kept)) < report.to_dict()["search"]["splits"]


def test_every_output_has_the_remedies(report, tmp_path, cli):
    action = report.remedies["action"][0]
    assert action in str(report)
    report.write_report(tmp_path / "n1.html")
    assert f"To clear it, {action}" in (tmp_path / "n1.html").read_text()
    report.write_report(tmp_path / "n1.xlsx")
    sheets = pandas.read_excel(tmp_path / "n1.xlsx", None, header=None)
    assert action in sheets["Remedies"].to_numpy()

    n1(remedies=False, out=tmp_path / "run")
    assert_same_report(n1(out=tmp_path / "run", resume=True), report)
    table = pandas.read_csv(tmp_path / "run" / "findings.csv")
    assert list(table.action[table.finding == "remedies"]) == list(report.remedies["action"])
    assert_allclose(table.pg_mw[table.finding == "moves"], 100 * report.moves["pg"])

    sable.save(report.net, tmp_path / "grid.m")
    _, text, _ = cli("n1 grid.m --branches all --remedies --json --threads 1")
    printed = json.loads(text)["remedies"]
    assert_allclose(
        [each["moved_mw"] for each in printed], 100 * report.remedies["moved"], atol=0.01
    )


def test_a_connection_study_says_how_to_clear_what_the_plant_causes():
    before = sable.load(grid())
    after = before.added(gens={"bus": [7], "pg": [1.0]})
    report = studies.n1(after, against=before, branches=[0, 7], remedies=True, threads=1)
    assert report.moves[0]["generator"] == 3
    caused = report.impact[report.impact["effect"] == "caused"]
    assert 9 in caused["branch"]
    assert tuple(report.remedies[0][["outage", "kind"]]) == (-1, "redispatch")
    assert "To clear it" in report.to_report().findings[0]
    assert "lower generator 4 (bus 7) by " in report.to_report().findings[0]


def test_a_feeders_overload_is_cleared_by_curtailing_as_pandapower_confirms():
    pp = pytest.importorskip("pandapower")
    source = pp.create_empty_network()
    buses = pp.create_buses(source, 2, 20.0)
    pp.create_ext_grid(source, buses[0])
    for _ in range(2):
        pp.create_line_from_parameters(source, *buses, 3, 0.2, 0.1, 0, max_i_ka=0.2)
    pp.create_sgen(source, buses[1], 10.0)
    report = studies.n1(sable.load(source), branches=[0], remedies=True, threads=1)
    assert list(report.remedies["kind"]) == ["redispatch"]
    assert (report.moves["vg"] == report.moves["vg_before"]).all()
    (curtailed,) = report.moves[report.moves["generator"] == 1]
    source.sgen.p_mw, source.line.in_service = curtailed["pg"] * report.net.base_mva, [False, True]
    pp.runpp(source, numba=False, lightsim2grid=False)
    assert 99.9 < source.res_line.loading_percent[1] <= 100


def test_the_devices_agree(report, device):
    own = n1(branches=[8], device=device).remedies
    expected = report.remedies[report.remedies["outage"] == 8]
    assert list(own["action"]) == list(expected["action"])


def test_an_inverter_is_curtailed_from_what_its_curve_leaves():
    net = sable.load(grid()).added(gens={"bus": [7, 5], "pg": [1.0, 0.1]})
    net = net.with_volt_watt([3, 4], vm=[0.9, 1.1], share=[1.0, 0.9])
    report = studies.n1(net, branches=[0], controls=True, remedies=True, threads=1)
    intact = sable.Solver(net, q_limits=True, controls=True).solve().pg[0]
    assert (intact[3:] < net.pg[3:]).all()
    result = report.solve_remedy(0)
    assert tuple(report.remedies[0][["outage", "kind"]]) == (-1, "redispatch")
    assert result.loading.max() == pytest.approx(1, abs=1e-3)
    assert result.pg[0, 3] < intact[3]
    assert result.pg[0, 4] == pytest.approx(intact[4], abs=1e-3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_no_remedy_rests_on_a_unit_beyond_its_reactive_limits():
    """The slack holds no voltage here, so a solve lets the last unit that does pass its limit."""
    network = pytest.importorskip("pypowsybl").network.create_ieee14()
    network.update_generators(id="B1-G", voltage_regulator_on=False, target_q=-16.5)
    net = sable.load(network)
    report = studies.n1(net, generators=[2], vm_limits=(0.95, 1.1), remedies=True, threads=1)
    assert report.base.generators.slack.tolist() == [0]
    most = np.fmax(net.gens.qg_max, report.generators.qg.max)
    assert (most > net.gens.qg_max + 0.01).any()
    for remedy in range(len(report.remedies)):
        assert (report.solve_remedy(remedy).qg <= 1.05 * most).all()
