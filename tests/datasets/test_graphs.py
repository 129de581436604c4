"""With the real PyTorch Geometric."""

import numpy as np
import pytest
import torch
from torch_geometric.nn import GINEConv
from torch_geometric.utils import scatter

import sable
from sable import datasets
from sable.layer import PowerFlow
from tests.datasets.helpers import CASES, EVERYTHING

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning")


@pytest.fixture(scope="module")
def data(net, tmp_path_factory):
    """Some of its samples have no solution."""
    folder = tmp_path_factory.mktemp("graphs")
    data = datasets.write(net, folder, 48, load_range=(0.8, 2.5), chunk_size=8, **EVERYTHING)
    assert 24 < data.solved.sum() < 48
    return data


def order_of(loader):
    return torch.cat([batch.sample for batch in loader]).tolist()


def test_a_batch_feeds_the_layer(data):
    layer = PowerFlow(data.net, **data.options)
    for batch in data.loader(7, shuffle=True):
        assert batch.validate()
        out = layer(**batch.inputs)
        torch.testing.assert_close(torch.stack([out.vm, out.va], 2).flatten(0, 1).float(), batch.y)
        torch.testing.assert_close(out.qg.flatten().float(), batch.gen_y[:, 1])
        torch.testing.assert_close(out.pf, batch.outputs["pf"], atol=1e-6, rtol=0)


def test_the_features_alone_satisfy_the_power_flow_equations(data):
    batch = next(iter(data.loader(16)))
    pd, qd, pg, vg, gs, bs, _, _, is_pv, is_slack = batch.x.T
    r, x, b, tap, shift, _, direction = batch.edge_attr.T
    voltage, (near, far) = torch.polar(*batch.y.T), batch.edge_index
    ratio, forward = torch.polar(tap, shift), direction > 0
    here = voltage[near] / torch.where(forward, ratio, 1)
    there = voltage[far] / torch.where(forward, 1, ratio)
    flow = here * ((here - there) / (r + 1j * x) + 0.5j * b * here).conj()
    torch.testing.assert_close(torch.view_as_real(flow), batch.edge_y, atol=1e-4, rtol=0)

    vm, size = batch.y[:, 0], batch.num_nodes
    used = torch.stack([pd + gs * vm**2, qd - bs * vm**2], 1) + scatter(batch.edge_y, near, 0, size)
    made = scatter(batch.gen_y, batch.gen_index, 0, size)
    torch.testing.assert_close(made, used, atol=1e-5, rtol=0)
    torch.testing.assert_close(made[is_slack == 0, 0], pg[is_slack == 0])
    torch.testing.assert_close(vg, vm * (is_pv + is_slack))


def test_a_graph_network_learns_through_the_layer(data):
    torch.manual_seed(0)
    model = GINEConv(torch.nn.Linear(10, 1), edge_dim=7)
    torch.nn.init.zeros_(model.nn.weight)
    layer, batch = PowerFlow(data.net), next(iter(data.loader(8)))
    optimiser, losses = torch.optim.Adam(model.parameters(), 0.01), []
    for _ in range(15):
        change = model(batch.x, batch.edge_index, batch.edge_attr)[batch.gen_index].view(8, -1)
        out = layer(**batch.inputs | {"vg": batch.inputs["vg"] + 0.03 * change.tanh()})
        loss = (out.vm[out.converged] - 1.05).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < 0.8 * losses[0]


def test_an_epoch_has_each_solved_sample_once_and_reads_each_part_once(data, monkeypatch):
    solved = np.flatnonzero(data.solved).tolist()
    assert order_of(data.loader(5)) == solved
    assert order_of(data.loader(rows=slice(30, None))) == [k for k in solved if k >= 30]

    monkeypatch.setattr("sable.datasets.reading._KEPT_BYTES", 1)
    loader = datasets.read(data._folder.path).loader(5, shuffle=True)
    read, reads = datasets.Dataset._read, []
    monkeypatch.setattr(datasets.Dataset, "_read", lambda *a: reads.append(a[1]) or read(*a))
    first = order_of(loader)
    assert len(reads) == len(set(reads)) >= 5
    assert sorted(first) == solved != first != order_of(loader)


def test_a_seed_fixes_the_order_also_with_a_worker(data):
    def order(**options):
        generator = torch.Generator().manual_seed(1)
        return order_of(data.loader(8, shuffle=True, generator=generator, **options))

    assert order() == order(num_workers=1)


@pytest.mark.parametrize("name", ["isolated_bus.m", "gens_differing_vg.m", "controls.raw"])
def test_features_are_finite_and_show_the_voltage_that_is_held(name):
    graph = datasets.write(sable.load(CASES / name), "data", 1).graphs()[0]
    assert all(graph[key].isfinite().all() for key in ("x", "y", "edge_attr", "gen_x", "edge_y"))
    held = graph.x[:, 3] > 0
    assert held.any()
    torch.testing.assert_close(graph.x[held, 3], graph.y[held, 0])


def test_a_choice_without_a_solved_sample_is_refused(data):
    with pytest.raises(sable.InputError, match="none of these samples is solved"):
        data.loader(rows=~data.solved)
