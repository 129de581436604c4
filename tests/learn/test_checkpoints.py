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
from tests.grids import with_column
from tests.learn.helpers import OwnNetwork, edit

SETTINGS = Settings(epochs=4, batch_size=16, width=8)

# Written by version 1 of the format. Never write it again: later releases must still read it.
PINNED = Path(__file__).parent / "stored" / "checkpoint_v1.pt"
UNFINISHED = PINNED.with_name("unfinished_v1.pt")  # by release d362008, after two epochs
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


def layout(value):
    if isinstance(value, dict):
        return {key: layout(item) for key, item in value.items()}
    if isinstance(value, list):
        return layout(value[0])
    return (value.dtype, value.shape) if torch.is_tensor(value) else type(value)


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


def test_the_command_resumes_the_first_releases_run_as_that_release_would(path):
    path.write_bytes(PINNED.with_name("command_v1.pt").read_bytes())
    words = "train demo --method deeplde --samples 32 --test-samples 4 --epochs 3 --width 8 --quiet"
    assert main([*words.split(), "--resume", "--checkpoint", str(path)]) == 0
    costs = [epoch.cost for epoch in load_model(path).history]
    assert_allclose(costs, [12440.403827, 12440.072745, 12440.020139], atol=1e-3)


def test_the_stored_checkpoint_resumes_and_has_todays_layout(loads, path):
    path.write_bytes(PINNED.read_bytes())
    stored = load_model(PINNED)
    settings = Settings(**torch.load(PINNED, weights_only=True)["settings"])
    model = train(stored.problem, stored.method, *loads, settings, checkpoint=path, resume=True)
    assert model.history[:2] == stored.history
    assert len(model.history) == 4
    old, new = (torch.load(file, weights_only=True) for file in (PINNED, path))
    new["grid"] = {name: new["grid"][name] for name in old["grid"]}  # later releases add tables
    for table in ("buses", "gens", "branches"):  # and columns
        new["grid"][table] = {name: new["grid"][table][name] for name in old["grid"][table]}
    assert layout({key: new[key] for key in old}) == layout(old)


def test_a_run_that_the_first_release_left_unfinished_resumes(demo, loads, path):
    """Also once the grid has more columns, and the method more options."""

    @dataclass(frozen=True, kw_only=True)
    class Later(DC3):
        patience: int = 3

    def resume(method, ramp):
        grid = with_column(with_column(demo, "gens", "ramp", ramp), "gens", "owner", list("abcde"))
        return train(Problem(grid), method, *loads, SETTINGS, checkpoint=path, resume=True)

    path.write_bytes(UNFINISHED.read_bytes())
    with pytest.raises(sable.InputError, match="patience=3, not 4"):
        resume(Later(patience=4), np.ones(5))
    history = resume(Later(), np.ones(5)).history
    assert (history[:2], len(history)) == (load_model(UNFINISHED).history, 4)
    for other in (np.zeros(5), None):
        with pytest.raises(sable.InputError, match="another grid"):
            resume(Later(), other)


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
        (stored | {"version": 3}, "version 3, and this Sable reads versions up to 2"),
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


def test_the_first_releases_run_resumes_though_a_dc_line_is_now_held(demo, loads, path):
    path.write_bytes(UNFINISHED.read_bytes())
    with pytest.warns(sable.CaseWarning, match="rows 4 are ends of DC lines"):
        problem = Problem(edit(demo, "gens", kind={3: 3}))
    model = train(problem, DC3(), *loads, SETTINGS, checkpoint=path, resume=True)
    assert len(model.history) == 4
    assert_allclose(model.predict(*loads).pg[:, 3], demo.pg[3])
