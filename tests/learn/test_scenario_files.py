"""`sable train --scenarios` and `sable predict`."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable import learn
from sable.studies import read_results
from tests.learn.helpers import edit, solve_again
from tests.learn.test_checkpoints import PINNED, PINNED_PG

pandas = pytest.importorskip("pandas", reason="needs the studies extra")

TRAIN = "train demo --method deeplde --epochs 1 --width 8 --quiet"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, columns):
    pandas.DataFrame(columns).to_csv(name, index=False)


def test_the_held_out_rows_are_those_that_training_never_saw(cli, demo, monkeypatch):
    seen, train, evaluate = {}, learn.train, learn.evaluate

    def watched(function):
        def call(*given, **named):
            seen[function] = named["pd"].sum(axis=1) / demo.pd.sum()
            return function(*given, **named)

        monkeypatch.setattr(learn, function.__name__, call)

    watched(train), watched(evaluate)
    write("loads.csv", {"load_scale": (scales := np.linspace(0.8, 1.1, 20))})
    code, out, _ = cli(f"{TRAIN} --scenarios loads.csv --test-share 0.25 --json")
    facts = json.loads(out)
    assert (code, facts["training_samples"], facts["samples"]) == (0, 15, 5)
    assert_allclose(np.sort([*seen[train], *seen[evaluate]]), scales)


@pytest.mark.parametrize("out", ["out.csv", "out.npz", "out"])
def test_predict_writes_the_models_answers_for_a_file_with_outages_and_costs(cli, demo, out):
    scales, opened, costs = np.linspace(0.8, 1, 4), np.array([0, 2, 5, 17]), [1, 2, 1, 0.5]
    columns = {"load_scale": scales, "outage": opened, "cost_scale:2": costs}
    write("train.csv", {name: np.tile(values[:3], 4) for name, values in columns.items()})
    write("new.csv", {"scenario": list("abcd"), **columns})
    cli(f"{TRAIN} --scenarios train.csv --checkpoint model.pt")
    code, printed, err = cli(f"predict model.pt --scenarios new.csv --out {out} --json")
    assert (code, json.loads(printed)["failed"]) == (1, 1)  # branch 17 cuts a bus off
    assert "1 of 4 scenarios have loads far from those of training, or change" in err

    if out.endswith(".csv"):
        table = pandas.read_csv(out, index_col="label")
        pg, vg = (table.filter(like=f"{name}:") for name in ("pg_mw", "vg_pu"))
    else:
        results = read_results(out)
        table, pg, vg = (results[name] for name in ("scenarios", "pg_mw", "vg_pu"))
    model, loads = learn.load_model("model.pt"), [np.outer(scales, x) for x in (demo.pd, demo.qd)]
    own = {"outage": opened[:, None] - 1, "cost_scale": np.ones((4, 5))}
    own["cost_scale"][:, 1] = costs
    with pytest.warns(sable.ConvergenceWarning, match="1 of 4"):
        point = model.predict(*loads, **own)
    assert table.index.tolist() == list("abcd")
    assert table["status"].tolist() == ["CONVERGED"] * 3 + ["ISLANDED"]
    assert table["feasible"].tolist() == [True] * 3 + [False]
    assert_allclose(pg, point.pg * demo.base_mva, atol=1e-4)
    assert_allclose(vg[:3], point.vm.numpy()[:3, demo.gens.bus], atol=1e-7)
    assert_allclose(table["cost"], model.problem.cost(point, **own), rtol=1e-7)


def test_a_checkpoint_of_the_first_release_predicts_from_a_file(cli, demo):
    loads = {f"pd_mw:{bus}": [105 * pd] for bus, pd in zip(demo.bus_ids, demo.pd, strict=True)}
    write("loads.csv", loads)
    code, out, _ = cli(f"predict {PINNED} --scenarios loads.csv --out out.npz")
    assert (code, out.splitlines()[0]) == (0, "deeplde on demo, no repair")
    assert_allclose(np.load("out.npz")["pg_mw"][0] / 100, PINNED_PG, atol=1e-6)


def test_loads_unlike_those_of_training_are_warned_of(cli):
    write("loads.csv", {"load_scale": [1, 0.5, 1.05]})
    code, _, err = cli(f"predict {PINNED} --scenarios loads.csv")
    assert code == 0
    assert "1 of 3 scenarios have loads far from those of training" in err


def test_a_file_of_huge_loads_gets_no_advice_meant_for_arrays(cli):
    write("loads.csv", {"load_scale": [100] * 4})
    code, _, err = cli(f"{TRAIN} --scenarios loads.csv")
    assert code == 2
    assert err.endswith("They are 100 times the case's\n")


def test_a_load_or_cost_that_training_never_varied_is_warned_of(cli, demo):
    first, second = (f"pd_mw:{bus}" for bus in demo.bus_ids[demo.pd > 0][:2])
    fixed = {second: 20, "cost_scale:3": 2}
    write("train.csv", {first: np.linspace(20, 30, 8), "cost_scale:2": [1, 2] * 4, **fixed})
    cli(f"{TRAIN} --scenarios train.csv --checkpoint model.pt")
    changed = {second: [20, 40, 20], "cost_scale:3": [2, 2, 1]}
    write("new.csv", {first: 25, "cost_scale:2": 1.5, **changed})
    assert "2 of 3 scenarios" in cli("predict model.pt --scenarios new.csv")[2]


def test_without_a_power_flow_nothing_is_said_of_limits(cli):
    write("loads.csv", {"load_scale": [100, 101, 102]})
    code, out, _ = cli(f"predict {PINNED} --scenarios loads.csv --out out")
    assert (code, out.splitlines()[1:]) == (1, ["  scenarios  3, of which 3 have no power flow"])
    code, _, err = cli(f"predict {PINNED} --scenarios loads.csv --out out")
    assert (code, "--overwrite" in err, "--resume" in err) == (2, True, True)
    code, _, err = cli(f"{TRAIN} --scenarios loads.csv")
    assert (code, err.endswith("times the case's\n")) == (2, True)
    code, out, _ = cli(f"{TRAIN} --samples 4 --test-samples 1 --ipopt-max-iter 1")
    assert (code, "no test sample could be compared" in out) == (1, True)


def test_branch_limits_that_were_not_trained_for_are_reported(cli, demo, monkeypatch):
    usual = sable.OptimalPowerFlow(demo).solve().loading[0, 0]
    rating = 0.85 * usual * demo.branches.rating[0, 0]
    net = edit(demo, "branches", rating={0: rating})
    monkeypatch.setattr("sable.cli.train.load_case", lambda arguments: net)
    words = f"{TRAIN} --method dc3 --no-branch-limits --load-range 1 1"
    words += " --samples 8 --test-samples 4 --checkpoint model.pt --resume"
    facts, text = json.loads(cli(f"{words} --json")[1]), cli(words)[1]
    model, test = learn.load_model("model.pt"), sable.sample_loads(net, 4, seed=1)
    loading = solve_again(model.problem.net, model.predict(*test), *test).loading.max()
    assert loading > 1.01
    assert (facts["feasible_share"], facts["branch_violation_share"]) == (0, 1)
    full = sable.OptimalPowerFlow(net).solve(*test).cost
    assert facts["optimal_cost"] == pytest.approx(full.mean())
    assert facts["gap_percent"] < facts["relaxed_gap_percent"] - 1e-4
    assert facts["worst_loading"] == pytest.approx(loading)
    assert facts["worst_branch_violation"] == pytest.approx(rating * (loading - 1))
    assert facts["relaxed"]
    assert "relaxed: no branch limits" in text
    Path("one.csv").write_text("load_scale\n1\n")
    out = cli("predict model.pt --scenarios one.csv --out dispatch.csv")[1]
    assert "relaxed: trained without branch limits" in out
    assert not pandas.read_csv("dispatch.csv").feasible[0]
    assert f"highest loading {loading:.1%}" in text


def test_outages_costs_and_contingencies_reach_the_run(cli, monkeypatch):
    Path("list.csv").write_text("contingency,kind,row\nunit,generator,5\n")
    words = f"{TRAIN} --samples 16 --test-samples 3 --outages 1 --cost-spread 0.2"
    words += " --contingencies list.csv"
    facts = json.loads(cli(f"{words} --json")[1])
    assert facts["conditions"] == ["outage", "gen_outage", "cost_scale"]
    assert (facts["contingencies"], facts["ipopt"]) == (1, True)
    code, out, err = cli(f"{words} --json --ipopt-max-iter 1")
    assert (code, json.loads(out)["unsolved"]) == (1, 3)
    assert "no dispatch that holds in every contingency" in err
    monkeypatch.setattr("sable.cli.train.IPOPT_BUSES", 25)
    code, out, _ = cli(words)
    assert code == 0
    assert "unknown without --ipopt" in out
    assert "every limit of the grid, also after each contingency" in out


@pytest.mark.parametrize(
    ("header", "command", "words"),
    [
        ("pd_mw:99", "predict", "99.*the model is for demo, which has 13 buses"),
        ("outage", "predict", "in.csv: the model was not trained with outage"),
        ("pg_mw:2", "predict", "sets pg_mw.*which the model decides"),
        ("load_scale", "predict --out in.csv --overwrite", "holds the scenarios"),
        ("load_scale", "predict --fields vm_pu", "--fields needs --out"),
        ("vg_pu:1", "train", "sets vg_pu, which the model decides"),
        ("cost_scale:6", "train", "no generator row 6"),
        ("outage", "train --outages 1", "has outages of its own"),
        ("cost_scale:1", "train --cost-spread 0.1", "has costs of its own"),
        ("load_scale", "train --test-samples 2", "leaves none to train on"),
        ("load_scale", "train --test-share 1", "between 0 and 1"),
        ("load_scale", "train --spread 0.1", "--spread does not apply"),
        ("cost_scale:1", "solve demo", "a power flow has no use for cost_scale"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_with_the_reason(cli, header, command, words):
    write("in.csv", {header: [1, 1]})
    command = command.replace("train", TRAIN).replace("predict", f"predict {PINNED}")
    code, out, err = cli(f"{command} --scenarios in.csv")
    assert (code, out) == (2, "")
    assert re.search(words, err), err
