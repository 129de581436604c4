import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable import studies
from tests.optimum.helpers import pypower_case

pandas = pytest.importorskip("pandas")
pypower = pytest.importorskip("pypower.api")
pytestmark = pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")

HOURS = """scenario,load_scale,outage,cost_scale:2
night,0.7,,1
peak,1,,1
dear,0.9,2,3
too much,1.3,,1
cut off,0.9,13,1
"""


@pytest.fixture(scope="module")
def net():
    return sable.load(pypower.case30())


@pytest.fixture(autouse=True)
def hours(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("hours.csv").write_text(HOURS)


def test_prices_and_binding_limits_are_pypowers(net):
    found = studies.opf(net)
    theirs = pypower.runopf(
        pypower.case30(), pypower.ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_COSTTOL=1e-11)
    )
    assert found.cost.mean == pytest.approx(theirs["f"], rel=1e-6)
    assert_allclose(found.to_dict()["buses"]["price_mwh_mean"], theirs["bus"][:, 13], atol=2e-3)
    for limit, worth in (
        ("rating", theirs["branch"][:, 17:19].sum(axis=1)),
        ("highest voltage", theirs["bus"][:, 15] / 100),
    ):
        ours = {each["number"]: each["mean"] for each in found.binding if each["limit"] == limit}
        wanted = {row + 1: worth[row] for row in np.flatnonzero(worth > 1e-4)}
        assert ours == pytest.approx(wanted, abs=2e-3)
        assert ours


@pytest.mark.parametrize("out", ["run", "run.npz", "run.csv"])
def test_each_scenarios_optimum_is_stored(net, out):
    with pytest.warns(sable.ConvergenceWarning, match="2 of 5 scenarios: 1 ISLANDED, 1 INFEAS"):
        found = studies.opf(net, "hours.csv", out=out, chunk_size=2)
    scale = np.where(np.arange(net.n_gen) == 1, 3.0, 1)
    dear = sable.OptimalPowerFlow(net).solve(
        0.9 * net.pd, 0.9 * net.qd, outage=[1], cost_scale=scale
    )
    if out.endswith(".csv"):
        table = pandas.read_csv(out, index_col="label", keep_default_na=False, na_values=["nan"])
        prices = table.filter(like="price_mwh:")
    else:
        table, prices = studies.read_results(out, "price_mwh").values()
    assert table.status.tolist() == [*["CONVERGED"] * 3, "INFEASIBLE", "ISLANDED"]
    assert float(table.cost["dear"]) == pytest.approx(dear.cost[0], rel=1e-7)
    assert_allclose(prices.loc["dear"].astype(float), dear.duals["pd"][0] / 100, atol=1e-4)
    assert_allclose(found.price.mean, prices[:3].astype(float).mean(), rtol=1e-6)
    assert "MVA over its rating" in table.unmet["too much"]


def test_the_report_says_which_limits_cannot_be_met_and_by_how_much(net):
    found = studies.opf(net, "hours.csv", chunk_size=3)
    alone = sable.OptimalPowerFlow(net).solve(1.3 * net.pd, 1.3 * net.qd).violations
    over = 100 * np.maximum(alone["from_end"][0], alone["to_end"][0])
    ours = {each["number"]: each["max"] for each in found.unmet if each["limit"] == "rating"}
    assert ours == pytest.approx({row + 1: over[row] for row in np.flatnonzero(over)}, rel=1e-4)
    assert [each["label"] for each in found.to_dict()["failed"]] == ["too much", "cut off"]
    assert "Limits that cannot be met" in str(found)
    assert "most in scenario peak" in str(found)


def test_a_redispatch_keeps_to_the_limits_that_are_asked_for(net):
    scheduled = {"pg": sable.OptimalPowerFlow(net).solve(0.8 * net.pd).pg, "pd": 0.8 * net.pd}
    assert not studies.opf(net, scheduled, redispatch=True).binding
    limits = {"max_loading": 0.8, "vm_limits": (0.97, 1.05)}
    found = studies.opf(net, scheduled | {"qd": 0.8 * net.qd}, redispatch=True, out="run", **limits)
    stored = studies.read_results("run")
    assert stored["loading"].max(axis=None) == pytest.approx(0.8, abs=1e-5)
    assert stored["vm_pu"].max(axis=None) < 1.05 + 1e-6
    assert abs(stored["moved_mw"]).sum(axis=1)[0] == pytest.approx(found.cost.mean)
    assert found.cost.mean > 0.1


def test_a_remedy_that_moves_only_set_points_is_reported_in_full():
    case = pypower_case("case9")
    case["gen"][1, 5] = 1.15
    net = sable.load(case)
    found = studies.opf(net, {"pg": 1.02 * net.pg}, redispatch=True, out="run")
    assert found.cost.mean < 1e-3
    assert "Voltage set points that move" in str(found)
    stored = studies.read_results("run")
    flow = sable.Solver(net).solve(pg=np.array(stored["pg_mw"]) / 100, vg=stored["vg_pu"])
    assert flow.vm.max() < 1.1 + 1e-6
    assert flow.vm == pytest.approx(np.array(stored["vm_pu"]), abs=1e-5)


def test_the_report_says_that_plants_do_not_share_a_remote_bus_as_in_a_power_flow():
    net = sable.load(pypower_case("case9"))
    for regulated, is_named in (([-1, 7, 5], False), ([-1, 6, 6], True)):
        shared = replace(net, gens=replace(net.gens, regulated_bus=np.array(regulated)))
        unchecked = " ".join(studies.opf(shared).to_report().unchecked)
        assert ("1 bus that several of them regulate" in unchecked) == is_named


def test_load_that_is_cut_off_is_reported_and_has_no_price(net):
    found = studies.opf(net, {"outage": [-1, 33]}, solve_islanded=True)
    assert "in 1 scenario, up to 3.5 MW of load" in str(found)
    assert found.price.scenarios[24:27].tolist() == [2, 1, 2]


def without_time(report):
    return json.dumps(report.to_dict() | {"seconds": 0})


def test_a_resumed_run_solves_only_what_is_missing_and_refuses_another_question(net, monkeypatch):
    whole = studies.opf(net, "hours.csv", out="run", chunk_size=2)
    sorted(Path("run").rglob("*.npz"))[1].unlink()
    solve, sizes = studies.optima.answered, []
    monkeypatch.setattr(
        studies.optima, "answered", lambda opf, call: sizes.append(call.size) or solve(opf, call)
    )
    assert without_time(studies.opf(net, "hours.csv", out="run", resume=True)) == without_time(
        whole
    )
    assert sizes == [2]
    with pytest.raises(sable.InputError, match="max_loading was 1"):
        studies.opf(net, "hours.csv", out="run", resume=True, max_loading=0.9)
    manifest = Path("run", "_manifest.json")
    manifest.write_text(manifest.read_text().replace('"optima_version": 1', '"optima_version": 9'))
    with pytest.raises(sable.InputError):
        studies.read_results("run")


def test_a_cluster_gives_the_same_report(net):
    distributed = pytest.importorskip("distributed")
    samples = studies.Samples(6, spread=0.05)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        there = studies.opf(net, samples, chunk_size=2, client=client)
    assert without_time(there) == without_time(studies.opf(net, samples, chunk_size=2))


@pytest.mark.parametrize("goal", ["", "--redispatch"])
def test_the_command_writes_every_kind_of_report(cli, goal):
    pytest.importorskip("matplotlib"), pytest.importorskip("openpyxl")
    Path("loads.csv").write_text("load_scale\n1\n0.9\n5\n")
    files = "--report a.html --report a.xlsx --plot a.png"
    code, out, _ = cli(f"opf demo --scenarios loads.csv {goal} --json {files}")
    assert (code, json.loads(out)["statuses"]) == (1, {"CONVERGED": 2, "INFEASIBLE": 1})
    assert "load not served" in Path("a.html").read_text()
    assert "Binding branch limits" in pandas.ExcelFile("a.xlsx").sheet_names
    assert Path("a.png").stat().st_size
    assert cli(f"opf demo {goal}")[0] == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--device cuda", "CPU only"),
        ("--samples 2 --follow-load", "needs --redispatch"),
        ("--out x --redispatch --fields price_mwh", "not a field here"),
        ("--out x --redispatch --scenarios hours.csv", "cost_scale"),
    ],
)
def test_what_makes_no_sense_is_refused(cli, words, message):
    code, _, err = cli(f"opf demo {words}")
    assert (code, Path("x").exists()) == (2, False)
    assert message in err


def test_a_branch_that_has_only_rating_b_is_reported_as_not_checked():
    """As in MATPOWER, the cheapest dispatch does not keep to it. A redispatch does."""
    case = pypower.case30()
    case["branch"][0, 5] = 0
    net = sable.load(case)
    assert "1 branch without a rating." in studies.opf(net).to_report().unchecked
    assert (
        "1 branch without a rating." not in studies.opf(net, redispatch=True).to_report().unchecked
    )
