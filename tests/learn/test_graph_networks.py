"""Sable's graph network, and graph networks of the user's."""

import json

import numpy as np
import pytest
import torch

import sable
from sable import datasets
from sable.cli import main
from sable.learn import DC3, DeepLDE, Problem, Settings, load_model, train
from tests.learn.test_own_parts import SHORT, Stop, stop, weights_of

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning")


@pytest.fixture(scope="module")
def outages(problem, loads):
    return {"outage": np.resize([-1, 1, 4], (len(loads[0]), 1))}


@pytest.fixture(scope="module")
def model(problem, loads, outages):
    return train(problem, DeepLDE(), *loads, SHORT, network="graph", **outages)


def test_only_the_graph_network_answers_to_an_outage_that_it_never_met(
    problem, loads, outages, model
):
    def change(model):
        pd, qd = (each[:1].expand(2, -1) for each in loads)
        intact, without = model.network(pd, qd, outage=torch.tensor([[-1, -1], [9, 2]]))
        return (intact - without).abs().max()

    assert change(train(problem, DeepLDE(), *loads, SHORT, **outages)) < 1e-7
    assert change(model) > 1e-3


def test_a_sample_that_fails_affects_no_other(model, loads):
    pd, qd = loads[0][:3].clone(), loads[1][:3]
    alone = model.predict(pd[:2], qd[:2], repair=False)
    pd[2] *= 30
    together = model.predict(pd, qd, repair=False)
    assert together.converged.tolist() == [True, True, False]
    torch.testing.assert_close(together.pg[:2], alone.pg, atol=1e-6, rtol=0)
    assert len(model.predict(pd[:0], qd[:0]).pg) == 0


def test_its_derivatives_pass_through_its_own_power_flow(problem, loads, outages, tmp_path):
    torch.set_default_dtype(torch.float64)
    try:
        network = train(problem, DC3(), *loads, SHORT, network="graph", **outages).network
    finally:
        torch.set_default_dtype(torch.float32)
    pd, qd = (each[:2].clone().requires_grad_() for each in loads)

    def controls(pd, qd):
        return network(pd, qd, outage=torch.tensor([[4], [9]]))

    assert torch.autograd.gradcheck(controls, (pd, qd), eps=1e-5, fast_mode=True, atol=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"branch_limits": False}, {"contingencies": {"a": {"branches": [1]}}}]
)
def test_it_needs_no_outages(demo, loads, options):
    costs = np.random.default_rng(0).uniform(0.9, 1.1, (len(loads[0]), demo.n_gen))
    model = train(Problem(demo, **options), DC3(), *loads, SHORT, network="graph", cost_scale=costs)
    assert model.predict(*loads).converged.all()


def test_the_command_trains_it_and_predicts_with_it(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = "train demo --method deeplde --outages 1 --samples 64 --epochs 1 --test-samples 8 "
    words += "--json --quiet --checkpoint m.pt --resume"
    assert main([*words.split(), "--model", "graph"]) == 0
    assert json.loads(capsys.readouterr().out)["model"] == "graph"
    assert main(words.split()) == 2
    assert "network=graph, not plain" in capsys.readouterr().err
    (tmp_path / "s.csv").write_text("load_scale,outage\n1.0,5\n0.95,\n")
    assert main(["predict", "m.pt", "--scenarios", "s.csv", "--out", "d.csv"]) == 0
    assert "far from those of training" not in capsys.readouterr().err


class Own(torch.nn.Module):
    def __init__(self, problem, gives):
        super().__init__()
        nn = pytest.importorskip("torch_geometric.nn")
        torch.manual_seed(0)
        self.gives, self.start = gives, problem.start
        self.convolution = nn.GINEConv(torch.nn.Linear(10, 2), edge_dim=7)

    def forward(self, graphs):
        self.graphs = graphs
        at_nodes = 0.1 * self.convolution(graphs.x, graphs.edge_index, graphs.edge_attr).tanh()
        if self.gives == "controls":
            return (self.start + 0.01 * at_nodes.view(graphs.num_graphs, -1).mean(1, True)).clamp(
                0, 1
            )
        return {"nodes": at_nodes, "generators": at_nodes[graphs.gen_index]}.get(
            self.gives, at_nodes[1:]
        )


@pytest.mark.parametrize("gives", ["sable's", "nodes", "generators", "controls", "stock"])
def test_a_graph_network_resumes_and_loads(problem, loads, outages, tmp_path, gives):
    def network():
        if gives == "stock":
            torch.manual_seed(0)
            return pytest.importorskip("torch_geometric.nn").GraphSAGE(10, 8, 2, out_channels=2)
        return None if gives == "sable's" else Own(problem, gives)

    def run(**keywords):
        given = network() or "graph"
        return train(problem, DeepLDE(), *loads, SHORT, network=given, **outages, **keywords)

    path, unbroken = tmp_path / "model.pt", run()
    with pytest.raises(Stop):
        run(checkpoint=path, on_epoch=stop)
    halfway = weights_of(load_model(path, network=network()))
    assert torch.equal(weights_of(run(checkpoint=path, resume=True)), weights_of(unbroken))
    assert not torch.equal(halfway, weights_of(unbroken))
    loaded = load_model(path, network=network())
    found, expected = (
        each.predict(*loads, outage=[[9, 2]], repair=False) for each in (loaded, unbroken)
    )
    assert found.converged.all()
    torch.testing.assert_close(found.pg, expected.pg)


def test_the_users_network_sees_an_optimums_graph_without_its_answer(problem, demo, tmp_path):
    data = datasets.write(demo, tmp_path / "d", 4, optimum=True, outages=2, cost_spread=0.2)
    network = Own(problem, "nodes")
    train(problem, DC3(), data.loader(), Settings(epochs=1), network=network)
    (expected,), seen = data.loader(), network.graphs
    for name in ("x", "edge_index", "edge_attr", "gen_x", "gen_index"):
        torch.testing.assert_close(seen[name], expected[name])
    assert seen.y is None
    assert not seen.outputs
    assert "pg" not in seen.inputs
    with pytest.raises(sable.InputError, match=r"output has \d+ rows, but the batch has \d+ nodes"):
        train(problem, DC3(), data, network=Own(problem, "too few"))
