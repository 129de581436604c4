import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import sable
from sable.cli import main
from sable.grid.devices import TapChangers
from sable.learn import DC3, DeepLDE, Problem, Settings, load_model, train
from tests.learn.helpers import OwnNetwork, edit

SETTINGS = Settings(epochs=4, batch_size=16, width=8)

# Releases wrote these files. Never write them again: later releases must still read them.
STORED = Path(__file__).parent / "stored"
PINNED = STORED / "checkpoint_v1.pt"
UNFINISHED = STORED / "unfinished_v1.pt"  # by release d362008, after two epochs
PINNED_PG = [1.6867151, 0.8436091, 0.460828, 0.7620361, 0.3747495]


def stop_after_two(model):
    if len(model.history) == 2:
        raise KeyboardInterrupt


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pt"


@pytest.fixture
def saved(problem, loads, path):
    return train(problem, DC3(), *loads, SETTINGS, checkpoint=path)


def test_the_stored_checkpoint_still_predicts(demo):
    model = load_model(PINNED)
    assert (model.method.name, len(model.history)) == ("deeplde", 2)
    assert_allclose(model.predict(1.05 * demo.pd, demo.qd).pg[0], PINNED_PG, atol=1e-6)


def test_the_first_releases_models_predict_what_they_did_until_asked_to_repair(demo):
    """The figures are release d362008's, for loads at which the first breaks a limit."""
    loads = 1.3 * demo.pd, 1.3 * demo.qd
    for file, pg in [
        (UNFINISHED, [2.4353932, 0.9156287, 0.5175896, 0.8487646, 0.4089516]),
        (PINNED, [2.4293989, 0.9155223, 0.5174969, 0.8522501, 0.4113389]),
    ]:
        model = load_model(file)
        assert_allclose(model.predict(*loads).pg[0], pg, atol=1e-6)
    points = [model.predict(*loads, repair=repair) for repair in (None, True)]
    assert_allclose([model.problem.violation(p, *loads)[0] for p in points], [0.1567, 0], atol=1e-4)


@pytest.mark.parametrize("file", [PINNED, UNFINISHED], ids=lambda file: file.stem)
def test_a_run_of_the_first_release_is_not_resumed(problem, loads, path, file):
    path.write_bytes(file.read_bytes())
    with pytest.raises(sable.InputError, match=r"release 0\.1 began it.*still predicts"):
        train(problem, DC3(), *loads, SETTINGS, checkpoint=path, resume=True)
    assert path.read_bytes() == file.read_bytes()


@pytest.mark.parametrize("name", ["finished_v2", "unfinished_v2", "pandapower_v2"])
def test_a_checkpoint_of_version_2_predicts_as_its_release_did_and_resumes(path, name):
    pytest.importorskip("pandapower")
    from tests.learn.stored import write

    given, finished = next(run[1:] for run in write.runs() if run[0] == name)
    expected = json.loads((STORED / "answers.json").read_text())[name]
    stored, net = load_model(STORED / f"{name}.pt"), given["problem"].net
    point = stored.predict(1.05 * net.pd, net.qd, repair=False)
    assert_allclose(point.pg[0], expected["pg"], atol=1e-6)

    path.write_bytes((STORED / f"{name}.pt").read_bytes())
    saving = {"settings": write.SETTINGS, "checkpoint": path, "resume": True}
    other = Problem(edit(net, "gens", qg_max={0: 7}), contingencies=given["problem"].contingencies)
    with pytest.raises(sable.InputError, match="another grid"):
        train(**given | {"problem": other}, **saving)
    history = train(**given, **saving).history
    assert history[:finished] == stored.history
    assert len(history) == len(expected["losses"])
    assert history[-1].cost == pytest.approx(stored.history[-1].cost, rel=0.01)
    assert load_model(path).history == history


def test_a_dc3_run_without_a_correction_resumes_despite_its_earlier_default(problem, loads, path):
    """Release 0.2 stored 20 `test_steps`, which a user may no longer ask for with outages."""
    saving = {"checkpoint": path, "resume": True, "outage": np.resize([3, -1], len(loads[0]))}
    train(problem, DC3(), *loads, Settings(epochs=1), **saving)
    stored = torch.load(path, weights_only=True)
    del stored["weighing"]
    stored["options"]["test_steps"] = 20
    torch.save(stored, path)
    assert len(train(problem, DC3(), *loads, Settings(epochs=2), **saving).history) == 2
    with pytest.raises(sable.InputError, match="test_steps does not apply"):
        train(problem, DC3(test_steps=20), *loads, Settings(epochs=3), **saving)


def test_the_command_resumes_the_last_releases_run_with_that_releases_defaults(path):
    """Release e4a1dae wrote the file with `--epochs 2`, and gave these costs with 3."""
    path.write_bytes((STORED / "command_v2.pt").read_bytes())
    words = "train demo --method deeplde --samples 32 --test-samples 4 --width 8 --epochs 3"
    more = "--outages 1 --held-out 0 --cost-spread 0.1 --load-range 1 1"
    more += " --no-ipopt --quiet --resume --checkpoint"
    assert main([*words.split(), *more.split(), str(path)]) == 0
    costs = [epoch.cost for epoch in load_model(path).history]
    assert_allclose(costs[:2], [12383.647659, 12382.645034], atol=1e-3)
    assert costs[2] == pytest.approx(12382.4, abs=1)  # today's optimiser takes the third step
    stored = torch.load(path, weights_only=True)
    assert (stored["options"]["margin"], stored["settings"]["batch_size"]) == (0.002, 64)


def layout(value):
    if isinstance(value, dict):
        return {key: layout(item) for key, item in value.items()}
    if isinstance(value, list):
        return [layout(item) for item in value[:1]]
    return (value.dtype, value.shape) if torch.is_tensor(value) else type(value)


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("finished_v3.pt", [1.7389504, 0.829656, 0.4498326, 0.7435675, 0.3664093]),
        ("finished_v4.pt", [1.6163018, 0.8664334, 0.478245, 0.7811694, 0.3852185]),
    ],
)
def test_a_later_checkpoint_predicts_what_it_did(demo, name, wanted):
    pg = load_model(STORED / name).predict(1.05 * demo.pd, demo.qd, repair=False).pg
    assert_allclose(pg[0], wanted, atol=1e-6)


def test_the_version_changes_with_the_layout(problem, path):
    """If this fails, raise the version, migrate the old one and store a file of the new one."""
    path.write_bytes((STORED / "finished_v5.pt").read_bytes())
    stored, old = load_model(path), torch.load(path, weights_only=True)
    settings = Settings(**old["settings"] | {"epochs": 2})
    loads = sable.sample_loads(problem.net, 8, seed=1)
    train(problem, stored.method, *loads, settings, checkpoint=path, resume=True)
    new = torch.load(path, weights_only=True)
    assert (new["version"], len(new["history"])) == (old["version"], 2)
    assert layout(new) == layout(old)


def test_a_run_resumes_once_the_method_has_more_options(problem, loads, path, saved):
    @dataclass(frozen=True, kw_only=True)
    class Later(DC3):
        patience: int = 3

    def resume(method):
        settings = replace(SETTINGS, epochs=5)
        return train(problem, method, *loads, settings, checkpoint=path, resume=True)

    with pytest.raises(sable.InputError, match="patience=3, not 4"):
        resume(Later(patience=4))
    history = resume(Later()).history
    assert (history[:4], len(history)) == (saved.history, 5)


@pytest.mark.parametrize("own", [False, True], ids=["default network", "own network"])
@pytest.mark.parametrize("method", [DC3(), DeepLDE()], ids=["dc3", "deeplde"])
def test_a_resumed_run_equals_an_unbroken_one(problem, loads, path, method, own):
    def network():
        torch.manual_seed(0)
        return OwnNetwork(problem) if own else None

    def run(**options):
        return train(problem, method, *loads, SETTINGS, network=network(), **options)

    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path, resume=True, on_epoch=stop_after_two)
    seen = []
    resumed = run(checkpoint=path, resume=True, on_epoch=lambda m: seen.append(len(m.history)))
    whole = run()
    assert seen == [3, 4]
    assert [epoch[:4] for epoch in resumed.history] == [epoch[:4] for epoch in whole.history]
    loaded = load_model(path, network=network())
    assert_allclose(loaded.predict(*loads).pg, whole.predict(*loads).pg, atol=1e-7)
    if own:
        with pytest.raises(sable.InputError, match="custom network"):
            load_model(path)


def test_names_and_devices_are_kept(demo, loads, path):
    def resume(**columns):
        net = replace(named, tap_changers=TapChangers([3], name=["T1"], **columns))
        train(Problem(net), DC3(), *loads, Settings(epochs=1), checkpoint=path, resume=True)

    named = demo.edited(buses={"name": [f"Süd {k}" for k in range(demo.n_bus)]})
    resume(position=[2])
    net = load_model(path).problem.net
    assert (net.buses.name[4], net.tap_changers.name[0]) == ("Süd 4", "T1")
    with pytest.raises(sable.InputError, match="another grid"):
        resume(position=[3])


def test_a_finished_run_can_be_lengthened(problem, loads, path, saved):
    settings = replace(SETTINGS, epochs=np.int64(6))
    longer = train(problem, DC3(), *loads, settings, checkpoint=path, resume=True)
    assert longer.history[:4] == saved.history
    assert len(load_model(path).history) == 6


def test_fewer_epochs_than_are_finished_are_warned_of(problem, loads, path, saved, recwarn):
    def resume(epochs):
        settings = replace(SETTINGS, epochs=epochs)
        return train(problem, DC3(), *loads, settings, checkpoint=path, resume=True)

    resume(4)
    assert not recwarn.list
    with pytest.warns(sable.SableWarning, match=r"epochs is 3, but .*run\.pt has finished 4"):
        assert resume(3).history == saved.history


def test_a_failed_write_leaves_the_last_checkpoint(problem, loads, path, saved, monkeypatch):
    def run_out_of_space(contents, file):
        file.write(b"half of it")
        raise OSError("no space left")

    before = path.read_bytes()
    monkeypatch.setattr(torch, "save", run_out_of_space)
    with pytest.raises(OSError, match="no space"):
        train(problem, DC3(), *loads, replace(SETTINGS, epochs=5), checkpoint=path, resume=True)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_another_run_neither_resumes_nor_overwrites_it(problem, demo, loads, path, saved):
    same = {"problem": problem, "method": DC3(), "pd": loads[0], "qd": loads[1]}
    same |= {"settings": SETTINGS, "checkpoint": path, "resume": True}
    before = path.read_bytes()
    for change, words in [
        ({"resume": False}, "exists"),
        ({"method": DeepLDE()}, "method=dc3, not deeplde"),
        ({"method": DC3(penalty=1)}, "penalty=.*, not 1"),
        ({"settings": replace(SETTINGS, seed=5)}, "seed=0, not 5"),
        ({"pd": 1.01 * loads[0]}, "other loads"),
        ({"problem": Problem(demo, branch_limits=False)}, "branch_limits=True"),
        ({"problem": Problem(edit(demo, "gens", pg_max={1: 2}))}, "another grid"),
        ({"checkpoint": path.parent / "absent" / "run.pt"}, "not a writable folder"),
    ]:
        with pytest.raises(sable.InputError, match=words):
            train(**same | change)
    assert path.read_bytes() == before


class Touch:
    """Creates a file if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_other_files_are_refused(path):
    whole, stored = PINNED.read_bytes(), torch.load(PINNED, weights_only=True)
    weight = stored["weights"]["head.weight"].numpy().tobytes()
    trace = path.with_name("trace")
    for contents, words in [
        (b"", "damaged"),
        (b"bus,pd\n1,2\n", "damaged"),
        (whole[: len(whole) // 2], "damaged"),
        (whole.replace(weight, weight[::-1]), "damaged"),
        (Touch(trace), "not a Sable checkpoint"),
        ({"weights": torch.ones(3)}, "not a Sable checkpoint"),
        (stored | {"version": 9}, "version 9, and this Sable reads versions up to 5"),
        (stored | {"weights": {}}, "incomplete"),
        (stored | {"grid": None}, "incomplete"),
    ]:
        if isinstance(contents, bytes):
            path.write_bytes(contents)
        else:
            torch.save(contents, path)
        with pytest.raises(sable.InputError, match=words):
            load_model(path)
    assert not trace.exists()
    with pytest.raises(sable.InputError, match="No such file"):
        load_model(trace)
