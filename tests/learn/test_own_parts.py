"""Training on the user's data sets and loaders, with their optimiser, method and labels."""

import itertools
import zipfile

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import sable
from sable import datasets
from sable.learn import DC3, DeepLDE, Settings, evaluate, load_model, predict, train
from tests.learn.helpers import OwnNetwork, edit

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning")

SHORT = Settings(epochs=2, batch_size=16, width=8)


class Recording:
    """A penalty that doubles after each epoch."""

    def __init__(self):
        self.weight, self.steps = 10.0, []

    def loss(self, step):
        self.steps.append(step)
        excess = step.problem.constraints(step.point).relu().sum(dim=1)
        return step.problem.cost(step.point) / step.problem.price + self.weight * excess

    def end_epoch(self, model):
        self.weight *= 2

    def loads_in(self, epoch):
        return torch.cat([step.pd for step in self.steps if step.epoch == epoch])


class Resumable(Recording):
    def state_dict(self):
        return {"weight": self.weight}

    def load_state_dict(self, state):
        self.weight = state["weight"]


class Stop(Exception):
    pass


def stop(model):
    raise Stop


def weights_of(model):
    return torch.cat([each.flatten() for each in model.network.parameters()])


def pairs(loads):
    return list(zip(*(each.split(20) for each in loads), strict=True))


@pytest.fixture(scope="module")
def optima(demo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("optima")
    return datasets.write(demo, folder, 32, optimum=True, outages=1, cost_spread=0.2, chunk_size=16)


FORMS = {
    "list": (pairs, [20, 20, 8]),
    "generator": (lambda loads: ({"pd": p, "qd": q} for p, q in pairs(loads)), [20, 20, 8]),
    "loader": (lambda loads: DataLoader(TensorDataset(*loads), 20, shuffle=True), [20, 20, 8]),
    "single samples": (lambda loads: TensorDataset(*loads), [16, 16, 16]),
    "dict": (lambda loads: dict(zip(("pd", "qd"), loads, strict=True)), [16, 16, 16]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_epoch_meets_every_sample_once(problem, loads, form):
    (make, sizes), method = FORMS[form], Recording()
    train(problem, method, make(loads), SHORT)
    assert [len(step.pd) for step in method.steps] == 2 * sizes
    for epoch in (1, 2):
        assert torch.equal(method.loads_in(epoch).unique(dim=0), loads[0].unique(dim=0))


def test_batches_may_differ_in_their_conditions(problem, loads):
    first, second, third = ({"pd": pd, "qd": qd} for pd, qd in pairs(loads))
    method = Recording()
    batches = [first, second | {"outage": [4]}, third | {"outage": [[1, 9]], "x": problem.net.x}]
    model = train(problem, method, batches, SHORT)
    assert model.conditions == ("outage", "x")
    assert model.outages["outage"] == (2, (1, 4, 9))
    seen = [step.conditions["outage"][0].tolist() for step in method.steps[:3]]
    assert seen == [[-1, -1], [4, -1], [1, 9]]


def test_what_cannot_fill_every_epoch_is_refused(problem, loads, monkeypatch):
    class Once(IterableDataset):
        batches = iter(pairs(loads))

        def __iter__(self):
            return self.batches

    with pytest.raises(sable.InputError, match="DataLoader gave its batches only once"):
        train(problem, DC3(), DataLoader(Once(), None), SHORT)
    monkeypatch.setattr("sable.learn.batches.KEPT_BYTES", 10**5)
    with pytest.raises(sable.InputError, match="cycle can be read only once"):
        train(problem, DC3(), itertools.cycle(pairs(loads)), SHORT)
    with pytest.raises(sable.InputError, match="in batch 1: pd is not finite in row 0"):
        train(problem, DC3(), [loads, (loads[0][:1] * np.nan, loads[1][:1])], SHORT)
    with pytest.raises(sable.InputError, match="so drop outage"):
        train(problem, DC3(), pairs(loads), SHORT, outage=[4])


@pytest.mark.parametrize("form", ["data set", "slice", "graphs", "loader"])
def test_a_data_set_brings_its_conditions_and_labels(problem, optima, form):
    if form in ("graphs", "loader"):
        pytest.importorskip("torch_geometric")
    makers = {"slice": lambda: optima[:], "graphs": optima.graphs, "loader": optima.loader}
    method = Recording()
    model = train(problem, method, makers.get(form, lambda: optima)(), SHORT)
    assert model.conditions == ("outage", "gen_outage", "cost_scale")
    assert len(method.loads_in(2)) == optima.solved.sum()
    step = method.steps[-1]
    best = problem.optimum(step.pd, step.qd, **step.conditions)
    np.testing.assert_allclose(step.labels["cost"], best.cost, rtol=1e-6)


def test_a_power_flow_is_no_label_and_another_grid_is_refused(problem, demo, optima, tmp_path):
    loader = pytest.importorskip("torch_geometric.loader")
    flows, method = datasets.write(demo, tmp_path / "flows", 4), Recording()
    mixed = loader.DataLoader([flows.graphs()[0], optima.graphs()[0]], 2)
    train(problem, method, mixed, SHORT)
    assert method.steps[0].labels["pg"].isnan().all(dim=1).tolist() == [True, False]
    assert weights_of(train(problem, DC3(), mixed, SHORT, label_weight=1)).isfinite().all()
    with pytest.raises(sable.InputError, match="label_weight needs labels"):
        train(problem, DC3(), flows, SHORT, label_weight=1)

    other = datasets.write(edit(demo, "branches", x={3: 0.3}), tmp_path / "other", 4)
    for data in (other, other[:2], other.loader()):
        with pytest.raises(sable.InputError, match=r"for another grid .* branches\.x"):
            train(problem, DC3(), data, SHORT)


def test_labels_alone_lead_to_the_optimum(problem, loads):
    best = problem.optimum(*loads)

    def error(label_weight):
        model = train(
            problem,
            lambda step: 0 * step.controls.sum(),
            *loads,
            Settings(epochs=15, batch_size=16, width=8),
            labels=best,
            label_weight=label_weight,
        )
        return np.abs(model.predict(*loads, repair=False).pg.numpy() - best.pg).mean()

    assert error(1) < 0.3 * error(0)


def test_a_method_meets_only_samples_that_converged(problem, loads):
    pd, method = loads[0].clone(), Recording()
    pd[5] *= 30
    model = train(problem, method, pd, loads[1], SHORT)
    assert len(method.loads_in(1)) == len(pd) - 1
    assert [epoch.failed for epoch in model.history] == [1, 1]
    assert weights_of(model).isfinite().all()


@pytest.mark.parametrize(
    ("loss", "words"),
    [
        (lambda step: step.controls, r"shape \(16,\) or one number, not \(16, "),
        (lambda step: step.controls.sum() / 0, "is not finite in epoch 1"),
        (DC3, "method must be DC3"),
    ],
)
def test_a_loss_that_cannot_be_meant_is_refused(problem, loads, loss, words):
    with pytest.raises(sable.InputError, match=words):
        train(problem, loss, *loads, SHORT)


def test_the_users_optimiser_takes_the_steps_at_its_own_rate(problem, loads):
    def loss(step):
        return step.problem.cost(step.point) / step.problem.price

    torch.manual_seed(0)
    network = OwnNetwork(problem)
    network.layers[3].p = 0  # no dropout
    point = problem.complete(network(*loads), *loads)
    assert point.converged.all()
    bias = network.layers[4].bias
    (slope,) = torch.autograd.grad((problem.cost(point) / problem.price).mean(), bias)
    expected = bias.detach() - 0.01 * slope
    optimizer = torch.optim.SGD(network.parameters(), 0.01)
    train(problem, loss, [loads], Settings(epochs=1), network=network, optimizer=optimizer)
    torch.testing.assert_close(bias.detach(), expected)

    with pytest.raises(sable.InputError, match="none of the network's parameters"):
        train(problem, DC3(), *loads, optimizer=optimizer)
    with pytest.raises(sable.InputError, match="LBFGS needs the same loss again"):
        train(problem, DC3(), *loads, optimizer=torch.optim.LBFGS)
    with pytest.raises(sable.InputError, match="so drop learning_rate"):
        train(problem, DC3(), *loads, Settings(learning_rate=0.1), optimizer=torch.optim.Adam)


def test_a_run_of_own_parts_resumes_as_if_unbroken(problem, loads, tmp_path):
    path = tmp_path / "model.pt"

    def run(method=None, rate=1e-3, data=loads, **keywords):
        loader = DataLoader(TensorDataset(*data), 20, shuffle=True)
        keywords.setdefault("optimizer", lambda parameters: torch.optim.AdamW(parameters, rate))
        return train(problem, method or Resumable(), loader, SHORT, **keywords)

    with pytest.raises(Stop):
        run(checkpoint=path, on_epoch=stop)
    for change, words in (
        ({"rate": 0.1}, r"lr=0\.001, not 0\.1"),
        ({"optimizer": None}, "AdamW, not Sable's own"),
        ({"method": DeepLDE()}, "method=Resumable, not deeplde"),
        ({"data": [1.01 * each for each in loads]}, "other loads"),
    ):
        with pytest.raises(sable.InputError, match=words):
            run(checkpoint=path, resume=True, **change)
    resumed = run(checkpoint=path, resume=True)
    assert torch.equal(weights_of(resumed), weights_of(run()))

    # A loaded model solves its starting dispatch again, so its power flows differ by rounding.
    gaps = [evaluate(each, *loads).gap_percent for each in (load_model(path), resumed)]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-10)
    assert predict(path, dict(zip(("pd", "qd"), loads, strict=True))).method == "Resumable"
    with zipfile.ZipFile(path) as archive:
        (pickled,) = (name for name in archive.namelist() if name.endswith(".pkl"))
        assert b"test_own_parts" not in archive.read(pickled)


def test_a_state_that_a_checkpoint_lacks_or_cannot_hold_is_refused(problem, loads, tmp_path):
    path = tmp_path / "model.pt"
    with pytest.raises(Stop):
        train(problem, Recording(), *loads, SHORT, checkpoint=path, on_epoch=stop)
    with pytest.raises(sable.InputError, match="give the method state_dict"):
        train(problem, Recording(), *loads, SHORT, checkpoint=path, resume=True)

    other = tmp_path / "function.pt"
    train(problem, lambda step: 2 * step.controls.sum(), *loads, SHORT, checkpoint=other)
    with pytest.raises(sable.InputError, match="a method that had another constant"):
        train(
            problem,
            lambda step: 3 * step.controls.sum(),
            *loads,
            SHORT,
            checkpoint=other,
            resume=True,
        )

    method = Resumable()
    method.state_dict = lambda: {"itself": Stop()}
    with pytest.raises(sable.InputError, match="cannot hold the state of Resumable"):
        train(problem, method, *loads, SHORT, checkpoint=tmp_path / "other.pt")
    assert not method.steps
