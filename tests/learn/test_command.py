import json
import re

import pytest

import sable
from sable.cli import main
from sable.learn import Settings, evaluate, load_model, trainer

SMALL = "train demo --samples 32 --test-samples 4 --epochs 2 --width 8"


def run(capsys, words, *more):
    code = main([*words.split(), *map(str, more)])
    return code, *capsys.readouterr()


@pytest.mark.parametrize("method", ["dc3", "deeplde"])
def test_the_report_is_that_of_the_saved_model_on_unseen_loads(capsys, tmp_path, demo, method):
    path = tmp_path / "model.pt"
    code, out, err = run(capsys, f"{SMALL} --method {method} --seed 3 --json --checkpoint", path)
    facts = json.loads(out)
    report = evaluate(load_model(path), *sable.sample_loads(demo, 4, seed=7, load_range=(0.9, 1.1)))
    assert code == 0
    assert "2/2" in err
    assert facts["branch_limits"]
    assert facts["samples_per_s"] == pytest.approx(64 / facts["training_s"])
    for name in ("gap_percent", "max_violation", "feasible_share", "infeasible"):
        assert facts[name] == pytest.approx(getattr(report, name), abs=1e-5)


def test_options_reach_the_run_and_it_resumes(capsys, tmp_path):
    path = tmp_path / "model.pt"
    words = f"{SMALL} --method dc3 --no-branch-limits --option train_steps=1 --quiet --resume"
    run(capsys, words, "--checkpoint", path)
    first = load_model(path)
    code, out, err = run(capsys, words, "--epochs", 3, "--checkpoint", path)
    assert (code, err) == (0, "")
    assert "dc3 on demo, relaxed: no branch limits" in out
    assert "3 epochs of 32 samples" in out
    assert first.method.train_steps == 1
    assert load_model(path).history[:2] == first.history


@pytest.mark.parametrize(
    ("flags", "heading"),
    [
        ("dc3", "network + correction"),
        ("dc3 --option test_steps=0", "network alone"),
        ("dc3 --outages 1", "network alone"),
        ("deeplde", "network alone"),
    ],
)
def test_the_report_says_whether_the_networks_answer_was_corrected(capsys, flags, heading):
    out = run(capsys, f"{SMALL} --no-ipopt --method {flags}")[1]
    assert re.search(r"network (alone|\+ correction)", out)[0] == heading


def test_a_training_set_that_shrinks_to_fit_is_passed_over_more_often(capsys, monkeypatch):
    monkeypatch.setattr("sable.cli.train.SAMPLES", 6)
    monkeypatch.setattr("sable.cli.train.LOAD_BYTES", 4 * 16 * 13)
    monkeypatch.setattr("sable.learn.trainer.SAMPLES_SEEN", 60)
    facts = json.loads(run(capsys, "train demo --method dc3 --test-samples 1 --json")[1])
    assert (facts["training_samples"], facts["epochs"]) == (4, 15)


def test_dc3s_recipe_leaves_no_sample_out(capsys):
    facts = json.loads(run(capsys, f"{SMALL} --method dc3 --loads dc3 --samples 4 --json")[1])
    assert (facts["training_samples"], facts["samples"], facts["infeasible"]) == (4, 4, 0)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--epochs 0", "epochs must be"),
        ("--samples 0", "--samples must be"),
        ("--test-samples -1", "--test-samples must be"),
        ("--seed -1", "seed must be"),
        ("--spread nan", "spread"),
        ("--loads dc3 --spread 0.2", "--spread does not apply"),
        ("--load-range 1.1 0.9", "--load-range must give its lowest value first"),
        ("--option period=2", "dc3 has no option 'period'"),
        ("--option penalty=high", "penalty must be a finite number"),
        ("--resume", "needs a checkpoint"),
    ],
)
def test_bad_input_exits_with_2(capsys, flags, words):
    code, out, err = run(capsys, f"{SMALL} --method dc3 {flags}")
    assert (code, out) == (2, "")
    assert words in err


def test_the_help_gives_the_true_defaults(capsys):
    with pytest.raises(SystemExit):
        main(["train", "--help"])
    text = " ".join(capsys.readouterr().out.split()).partition("training:")[2]
    assert f"by default {trainer.OWN_RATE}, or {trainer.USERS_RATE} for" in text
    assert f"by default {trainer.LEAST_EPOCHS} to {trainer.MOST_EPOCHS}" in text
    for name in ("batch_size", "width"):
        stated = re.search(rf"--{name.replace('_', '-')} .*?default: ([\d.]+)", text)[1]
        assert float(stated) == getattr(Settings(), name)


def test_the_device_and_linear_solver_reach_the_layer(monkeypatch, capsys):
    def stop(net, **options):
        raise sable.DeviceError(str(options))

    monkeypatch.setattr("sable.learn.problem.PowerFlow", stop)
    line = "train demo --method dc3 --start case --linear-solver cudss"
    assert (main(line.split()), main([*line.split(), "--device", "cuda"])) == (2, 2)
    first, second = capsys.readouterr().err.splitlines()[-2:]
    assert "only on a GPU" in first
    assert "{'device': 'cuda', 'linear_solver': 'cudss'}" in second
