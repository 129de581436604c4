"""`learn.predict` and `sable predict` as a study: in chunks, resumed and on a cluster."""

import json
import threading
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable import learn
from sable.learn import prediction
from sable.studies import read_results
from tests.learn.test_checkpoints import PINNED, STORED

MODEL = STORED / "finished_v2.pt"  # It has contingencies, and is told outages and costs.

IN_THIS_PROCESS = {
    "processes": False,
    "protocol": "tcp",
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    "memory_limit": 0,
}

pytestmark = pytest.mark.filterwarnings("ignore:.*far from those of training")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def scenarios(demo):
    """The sixth has no power flow."""
    pd, qd = sable.sample_loads(demo, 7, seed=2)
    pd[5] *= 100
    cost_scale = np.linspace(1, 2, 35).reshape(7, 5)
    return {"pd": pd, "qd": qd, "outage": np.resize([3, -1], (7, 1)), "cost_scale": cost_scale}


def parts():
    return {path: path.stat().st_mtime_ns for path in Path("out").rglob("part-*.parquet")}


def assert_same_results(first, second):
    first, second = read_results(first), read_results(second)
    assert_allclose(first["pg_mw"], second["pg_mw"], atol=1e-5)
    assert_allclose(first["scenarios"]["cost"], second["scenarios"]["cost"], rtol=1e-8)


def test_predictions_in_an_npz_file_open_with_the_grids_names(scenarios, demo):
    """Their column `branch_violation` must not be taken for a label of the branches."""
    learn.predict(MODEL, scenarios, repair=False, out="out.npz")
    tables = read_results("out.npz", names=True)
    assert len(tables["branch"]) == demo.n_branch
    assert len(tables["scenarios"]["branch_violation"]) == 7


def test_chunks_add_up_to_the_evaluation_of_the_whole(scenarios, capsys):
    model = learn.load_model(MODEL)
    summary = learn.predict(model, scenarios, repair=False, chunk_size=3, progress=True)
    assert "predicting" in capsys.readouterr().err
    assert (model.repairs, summary.repair, summary.samples, summary.failed) == (True, False, 7, 1)
    model.repairs = False
    whole = vars(learn.evaluate(model, optimum=False, **scenarios))
    shared = {name: value for name, value in summary.to_dict().items() if name in whole}
    assert len(shared) == 10
    assert shared == pytest.approx({name: whole[name] for name in shared}, rel=1e-6)


def test_an_interrupted_run_resumes_only_with_its_own_model(scenarios, monkeypatch):
    model, samples_in = learn.load_model(MODEL), prediction.samples_in
    options = {"repair": False, "out": "out", "resume": True}

    def stop_at_the_second(net, chunk):
        if chunk.rows.start:
            raise KeyboardInterrupt
        return samples_in(net, chunk)

    with monkeypatch.context() as patch:
        patch.setattr(prediction, "samples_in", stop_at_the_second)
        with pytest.raises(KeyboardInterrupt, match="continue with --resume"):
            learn.predict(model, scenarios, chunk_size=3, **options)
    before = parts()
    other = learn.load_model(MODEL)
    other.network.head.bias.data += 0.01
    with pytest.raises(sable.InputError, match="cannot be resumed: the model changed"):
        learn.predict(other, scenarios, **options)

    resumed = learn.predict(model, scenarios, **options)
    assert {}.items() < before.items() < parts().items()
    assert resumed == learn.predict(model, scenarios, repair=False, out="whole", chunk_size=3)
    assert_same_results("out", "whole")


def test_a_cluster_gives_the_same_answers_in_python_and_the_command(cli, monkeypatch):
    distributed = pytest.importorskip("distributed")
    Path("loads.csv").write_text("load_scale\n0.95\n1\n1.05\n")
    here = learn.predict(PINNED, "loads.csv", out="here", chunk_size=2)
    samples_in = prediction.samples_in

    def on_a_worker(net, chunk):
        assert "Dask" in threading.current_thread().name
        return samples_in(net, chunk)

    monkeypatch.setattr(prediction, "samples_in", on_a_worker)
    # The worker gets the model pickled, as any would, but it need not import torch again.
    with (
        distributed.LocalCluster(n_workers=1, **IN_THIS_PROCESS) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        there = learn.predict(learn.load_model(PINNED), "loads.csv", out="there", client=client)
        words = f"predict {PINNED} --scenarios loads.csv --out out --chunk-size 2 --json --resume"
        code, printed, _ = cli(f"{words} --scheduler {client.scheduler.address}")
    assert code == 0
    for figures in (there.to_dict(), json.loads(printed)):
        assert figures == pytest.approx(here.to_dict(), abs=1e-5)
    assert_same_results("there", "here")
    assert_same_results("out", "here")

    before = parts()
    assert cli(words)[:2] == (0, printed)  # Every part is read back.
    assert parts() == before


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"model": 3}, "model must be a trained model or a path"),
        ({"q_limits": True}, "q_limits does not apply to a prediction"),
        ({"scenarios": {"vg": np.ones(5)}}, "scenarios sets vg_pu, which the model decides"),
        ({"out": PINNED}, "holds the model, so it cannot take the results"),
        ({"fields": "speed"}, "'speed' is not a field"),
    ],
)
def test_bad_arguments_are_named_and_nothing_is_written(given, words):
    with pytest.raises(sable.InputError, match=words):
        learn.predict(**{"model": PINNED, "scenarios": None, "out": "out"} | given)
    assert not list(Path().iterdir())
