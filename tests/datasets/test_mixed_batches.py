"""Graphs of several grids and recipes in one batch, and the layer on such a batch."""

from pathlib import Path

import numpy as np
import pytest
import torch
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader

import sable
from sable import datasets
from sable.layer import GraphPowerFlow, PowerFlow
from tests.datasets.helpers import CASES, EVERYTHING

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning")

STORED = Path(__file__).parent / "stored"


@pytest.fixture(scope="module")
def sets(net, tmp_path_factory):
    recipes = {
        "plain": (net, {}),
        "n1": (net, {"outages": (1, 1)}),
        "varied": (net, EVERYTHING),
        "limited": (net, {"q_limits": True, "distributed_slack": "pmax", "outages": 2}),
        "optima": (net, {"optimum": True, "cost_spread": 0.2}),
        "other": (sable.load(CASES / "gens_differing_vg.m"), {"impedance_spread": 0.1}),
    }
    folder = tmp_path_factory.mktemp("mixed")
    written = {k: datasets.write(grid, folder / k, 4, **how) for k, (grid, how) in recipes.items()}
    old = {f"old {name}": datasets.read(STORED / name) for name in ("power_flows", "optima")}
    return written | old


@pytest.fixture(scope="module")
def graphs(sets):
    every = [graph for data in sets.values() for graph in data.graphs(slice(4))]
    return [every[k] for k in np.random.default_rng(0).permutation(len(every))]


@pytest.fixture(scope="module")
def layer():
    return GraphPowerFlow()


def assert_gives_the_labels(out, batch):
    assert out.converged.all()
    for found, label in (((out.vm, out.va), batch.y), ((out.p, out.q), batch.edge_y)):
        torch.testing.assert_close(torch.stack(found, 1).float(), label, atol=2e-5, rtol=0)
    torch.testing.assert_close(out.pg.float(), batch.gen_y[:, 0], atol=2e-5, rtol=0)


@pytest.mark.parametrize("workers", [0, 1])
def test_each_graph_is_solved_as_its_data_set_was(graphs, layer, workers):
    for batch in DataLoader(graphs, 12, num_workers=workers):
        assert batch.validate()
        assert_gives_the_labels(layer(batch), batch)
    assert (
        len(layer._layers) == len({graph.scenario.grid.key for graph in graphs}) < len(graphs) / 4
    )
    assert_gives_the_labels(layer(batch[1]), batch[1])


def test_values_go_by_node_generator_or_edge(sets, layer):
    chosen = [sets[name].graphs()[k] for k in range(3) for name in ("varied", "other", "n1")]
    batch = Batch.from_data_list(chosen)
    pd, qd, pg, vg = batch.x[:, :4].T
    given = {"pd": pd, "qd": qd[:, None], "x": batch.edge_attr[:, 1], "tap": batch.edge_attr[:, 3]}
    spoiled = Batch.from_data_list([graph.clone() for graph in chosen])
    for scenario in spoiled.scenario:
        for name in scenario.inputs.keys() & {"pd", "qd", "pg", "vg", "x"}:
            scenario.inputs[name] *= 1.02
    assert_gives_the_labels(layer(batch), batch)

    by_generator = layer(spoiled, **given, pg=batch.gen_x[:, 5], vg=batch.gen_x[:, 6])
    assert_gives_the_labels(by_generator, batch)
    by_node = layer(spoiled, **given, pg=pg, vg=vg)
    torch.testing.assert_close(by_node[:2], by_generator[:2], atol=1e-6, rtol=0)


def test_gradients_match_finite_differences(graphs):
    batch, layer = Batch.from_data_list(graphs[:8]), GraphPowerFlow(tol=1e-11, q_limits=False)
    torch.manual_seed(0)
    given = {
        "pg": batch.x[:, 2].double(),
        "vg": torch.full((len(batch.gen_index),), 1.02).double(),
        "x": batch.edge_attr[:, 1].double(),
    }

    def answers(*values):
        return layer(batch, **dict(zip(given, values, strict=True)))[:6]

    values = [x.requires_grad_() for x in given.values()]
    assert torch.autograd.gradcheck(answers, values, fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("fault", [100.0, torch.nan])
def test_a_failed_graph_is_nan_and_affects_no_other(graphs, layer, fault):
    batch = Batch.from_data_list(graphs)

    def run(factor):
        pd = (batch.x[:, 0].double() * torch.where(batch.batch == 2, factor, 1)).requires_grad_()
        out = layer(batch, pd=pd)
        (out.vm.square().nansum() + out.p.square().nansum()).backward()
        return out, pd.grad

    (sound, sound_slope), (out, slope) = run(1.0), run(fault)
    assert (~out.converged).nonzero().tolist() == [[2]]
    nodes = batch.batch == 2
    for name, failed in (
        ("vm", nodes),
        ("qg", nodes[batch.gen_index]),
        ("p", nodes[batch.edge_index[0]]),
    ):
        assert torch.equal(getattr(out, name).isnan(), failed)
        torch.testing.assert_close(getattr(out, name)[~failed], getattr(sound, name)[~failed])
    torch.testing.assert_close(slope, torch.where(nodes, 0, sound_slope))


def test_data_sets_of_one_grid_give_one_table_of_inputs(net, sets, layer):
    chosen = [sets[name].graphs()[0] for name in ("plain", "n1", "varied", "optima")]
    batch = Batch.from_data_list(chosen)
    assert batch.inputs["outage"].shape == (4, 3)
    assert batch.optimal.tolist() == batch.outputs["cost"].isfinite().tolist() == [0, 0, 0, 1]
    out = PowerFlow(net)(**batch["inputs"])
    torch.testing.assert_close(out.vm[:3], batch.outputs["vm"][:3])

    batch.inputs["pd"] = 1.05 * batch.inputs["pd"]
    assert (layer(batch.clone()).va[: net.n_bus] - out.va[0]).abs().max() > 1e-3


def test_what_does_not_fit_is_refused(graphs, layer):
    batch = Batch.from_data_list(graphs)
    with pytest.raises(sable.InputError, match=r"inputs make no table.*GraphPowerFlow"):
        batch.inputs  # noqa: B018
    with pytest.raises(sable.InputError, match=r"vg has 3 rows, but the batch has \d+ nodes or"):
        layer(batch, vg=torch.ones(3))
    with pytest.raises(sable.InputError, match=r"pd must be a tensor of one column, not \(\d+, 10"):
        layer(batch, pd=batch.x)
    with pytest.raises(sable.InputError, match="graphs of a Sable data set, not this Data"):
        layer(Data(x=batch.x))
