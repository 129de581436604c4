"""Training and prediction wholly on the device, with the CPU's answers as the reference."""

import json
from dataclasses import asdict
from functools import partial

import numpy as np
import pytest

import sable
from tests.cuda import strict_cupy
from tests.cuda.traffic import traffic_in, traffic_of

torch = pytest.importorskip("torch")

from torch.testing import assert_close  # noqa: E402
from torch.utils._pytree import tree_leaves  # noqa: E402

from sable import learn  # noqa: E402
from sable.layer import PowerFlow  # noqa: E402
from sable.learn import DC3, DeepLDE, Problem, Settings  # noqa: E402
from sable.learn.optimiser import REFRESH, Soap  # noqa: E402

pytestmark = pytest.mark.usefixtures("cuda_tensors")

SHORT = Settings(epochs=2, batch_size=4, width=8)
LISTED = {"line": {"branches": [1]}, "unit": {"generators": [4]}}


@pytest.fixture(scope="module")
def net():
    return sable.load("demo")


def problem_on(device, net, **options):
    """A stock GPU image has no Ipopt."""
    return Problem(net, start="balanced", device=device, **options)


def scattered(problem, count):
    """Controls far enough from the start to break limits."""
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, (count, problem.n_controls))
    return (problem.start + torch.from_numpy(noise).to(problem.start.device)).clamp(0.05, 0.95)


class Fixed(torch.nn.Module):
    """A network that gives these controls."""

    def __init__(self, controls):
        super().__init__()
        self.controls = torch.nn.Parameter(controls)

    def forward(self, pd, qd, **conditions):
        return self.controls[: len(pd)]


@pytest.mark.parametrize("method", [DC3(), DC3(train_steps=2), DeepLDE()], ids=repr)
def test_a_loss_and_its_gradient_are_the_cpus(net, method):
    def loss_and_gradient(device):
        problem = problem_on(device, net, layer=partial(PowerFlow, tol=1e-11))
        pd, qd = (torch.from_numpy(x).to(device) for x in sable.sample_loads(net, 3, seed=0))
        controls = scattered(problem, 3).requires_grad_()
        point = problem.complete(controls, pd, qd)
        given = (pd, qd) if method.name == "dc3" else (pd.new_ones(problem.n_constraints),)
        loss = method.loss(problem, point, *given)
        assert loss.excess.any()
        assert loss.value.device.type == device
        return loss.value.cpu(), torch.autograd.grad(loss.value.sum(), controls)[0].cpu()

    assert_close(loss_and_gradient("cuda"), loss_and_gradient("cpu"), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "varied"),
    [(DC3(), ""), (DeepLDE(), ""), (DC3(), "outages"), (DeepLDE(), "contingencies")],
    ids=repr,
)
def test_a_run_and_its_report_are_the_cpus(net, method, varied):
    def run(device):
        problem = problem_on(
            device, net, contingencies=LISTED if varied == "contingencies" else None
        )
        loads, own = sable.sample_loads(net, 4, seed=0), {}
        if varied == "outages":
            own = learn.sample_outages(problem, 4)
            own["cost_scale"] = np.random.default_rng(0).uniform(0.9, 1.1, (4, net.n_gen))
        model = learn.train(problem, method, *loads, SHORT, **own)
        assert {weight.device.type for weight in model.network.parameters()} == {device}
        assert model.predict(*loads, repair=False, **own).vm.device.type == device
        model.repairs = False
        report = asdict(learn.evaluate(model, *loads, optimum=False, **own))
        figures = [x for name, x in report.items() if x is not None and "s_per_sample" not in name]
        return [*(epoch.loss for epoch in model.history), *figures]

    np.testing.assert_allclose(run("cuda"), run("cpu"), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("whose", ["sable's", "the user's"])
def test_a_graph_network_learns_from_a_stream_of_labelled_batches_as_on_the_cpu(net, whose):
    def loss(step):
        return step.problem.cost(step.point) / step.problem.price

    def losses(device):
        network = "graph"
        if whose == "the user's":
            torch.manual_seed(0)
            network = pytest.importorskip("torch_geometric.nn").GINConv(torch.nn.Linear(10, 2))
        pd, qd = sable.sample_loads(net, 2, seed=0)
        labels = {"pg": np.tile(net.pg, (2, 1)), "vm": np.ones_like(pd)}
        batch = {"pd": pd, "qd": qd, "outage": [4, -1], "gen_outage": [-1, 2], "labels": labels}
        own = {"network": network, "optimizer": partial(torch.optim.SGD, lr=0.01)}
        problem = problem_on(device, net)
        model = learn.train(problem, loss, iter([batch]), SHORT, label_weight=1, **own)
        assert {weight.device.type for weight in model.network.parameters()} == {device}
        return [epoch.loss for epoch in model.history]

    np.testing.assert_allclose(losses("cuda"), losses("cpu"), rtol=1e-5)


def test_the_repair_is_the_cpus_and_uses_no_scipy(net, monkeypatch):
    def repaired(device):
        problem, loads = problem_on(device, net), sable.sample_loads(net, 3, seed=0)
        model = learn.Model(problem, DeepLDE(), Fixed(scattered(problem, 3)))
        before, after = (model.predict(*loads, repair=repair) for repair in (False, True))
        assert (problem.violation(before, *loads) > 0.1).tolist() == [False, True, True]
        assert (problem.violation(after, *loads) < 1e-4).all()
        return after.pg.cpu(), after.vm.cpu()

    expected = repaired("cpu")
    monkeypatch.setattr("scipy.optimize.nnls", None)
    assert_close(repaired("cuda"), expected, rtol=0, atol=1e-6)


@pytest.mark.filterwarnings("ignore::sable.SableWarning")
def test_a_scenario_that_fails_learns_from_its_margin_as_on_the_cpu(net):
    def weights(device):
        problem = problem_on(device, net)
        scale, network = np.array([[1.0], [5.5]]), Fixed(problem.start.expand(2, -1).clone())
        settings = Settings(epochs=1)
        model = learn.train(
            problem, DC3(), scale * net.pd, scale * net.qd, settings, network=network
        )
        assert model.history[0].failed == 1
        assert network.controls.grad.any(dim=1).all()
        return network.controls.grad.cpu()

    assert_close(weights("cuda"), weights("cpu"), rtol=1e-4, atol=1e-6)


def test_a_checkpoint_moves_between_devices(net, tmp_path, monkeypatch):
    def saved_from_the_host(contents, file, save=torch.save):
        assert not any(leaf.is_cuda for leaf in tree_leaves(contents) if torch.is_tensor(leaf))
        save(contents, file)

    monkeypatch.setattr(torch, "save", saved_from_the_host)
    path, loads = tmp_path / "model.pt", sable.sample_loads(net, 4, seed=0)
    saving = {"checkpoint": path, "resume": True}
    for epochs, device in enumerate(("cuda", "cpu", "cuda"), 1):
        settings = Settings(epochs=epochs, width=8)
        model = learn.train(problem_on(device, net), DeepLDE(), *loads, settings, **saving)
        assert len(model.history) == epochs
    expected = model.predict(*loads, repair=False).pg.cpu()
    for device in ("cpu", "cuda"):
        found = learn.load_model(path, device=device).predict(*loads, repair=False).pg
        assert found.device.type == device
        assert_close(found.cpu(), expected, rtol=0, atol=1e-6)


def test_the_commands_give_the_cpus_figures(net, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "loads.csv").write_text("load_scale\n0.95\n1.05\n")
    short = "--method deeplde --start balanced --no-ipopt --epochs 1 --samples 4 --test-samples 2"
    figures = {}
    for device in ("cpu", "cuda"):
        flags = f"--device {device} --json --quiet"
        trained = cli(f"train demo {short} --checkpoint {device}.pt {flags}")
        predicted = cli(f"predict {device}.pt --scenarios loads.csv --out {device}.npz {flags}")
        assert (trained[0], predicted[0]) == (0, 0)
        costs = [json.loads(printed)["cost"] for _, printed, _ in (trained, predicted)]
        figures[device] = [*costs, *np.load(f"{device}.npz")["pg_mw"].ravel()]
    np.testing.assert_allclose(figures["cuda"], figures["cpu"], rtol=1e-6, atol=1e-4)


def test_the_layers_results_are_torchs_own_memory(net):
    """`record_stream` protects no other. The double says so, where torch would be silent."""
    pd = torch.tensor(net.pd, device="cuda")[None].requires_grad_()
    layer = PowerFlow(net)
    out = layer(pd=pd)
    va, vm = (part.detach().requires_grad_() for part in (out.va, out.vm))
    by_voltage = torch.autograd.grad(layer.flows(va, vm)[0].sum(), (va, vm))
    step = layer.solve_jacobian(va, vm, torch.ones(1, net.n_bus, 2, device="cuda").double())
    for tensor in (out.pf, out.loading, out.status, out.doubtful, step, *by_voltage):
        assert tensor.is_cuda
        tensor.record_stream(torch.cuda.current_stream())


class TestOnTheDoubles:
    """These need what only the doubles record or fake."""

    pytestmark = pytest.mark.usefixtures("stand_in")

    @pytest.mark.parametrize("costs", [False, True])
    @pytest.mark.parametrize("method", [DC3(), DeepLDE()], ids=repr)
    def test_a_step_waits_little_copies_little_and_builds_one_jacobian(self, net, method, costs):
        from sable.learn.trainer import Trainer

        size, loads = 4, sable.sample_loads(net, 8, seed=0)
        own = {"cost_scale": np.random.default_rng(0).uniform(0.9, 1.1, (8, net.n_gen))}
        steps, backward_passes = [], []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Trainer, "step", recording(Trainer.step, steps))
            patch.setattr(
                torch.Tensor, "backward", recording(torch.Tensor.backward, backward_passes)
            )
            learn.train(problem_on("cuda", net), method, *loads, SHORT, **own if costs else {})
        assert len(steps) == len(backward_passes) == 4
        for step, backward in zip(steps[1:], backward_passes[1:], strict=True):
            assert 0 < step.waits <= 8
            assert 0 < step.bytes <= 64 * size
            assert backward.kernels["update_jacobian"] == backward.kernels["factorise_blocks"] == 1

    @pytest.mark.filterwarnings("ignore::sable.SableWarning")
    def test_a_backward_pass_builds_one_jacobian_when_some_scenarios_failed(self, net):
        problem, (pd, qd) = problem_on("cuda", net), sable.sample_loads(net, 3, seed=0)
        pd[1] = np.nan
        point = problem.complete(scattered(problem, 3).requires_grad_(), pd, qd)
        assert point.converged.tolist() == [True, False, True]
        assert traffic_of(point.qg.sum().backward).kernels["update_jacobian"] == 1

    def test_the_repair_uploads_nothing(self, net):
        problem, loads = problem_on("cuda", net), sable.sample_loads(net, 2, seed=0)
        model = learn.Model(problem, DeepLDE(), Fixed(scattered(problem, 2)), repairs=True)
        pd, qd = (torch.from_numpy(load).cuda() for load in loads)
        model.predict(pd, qd)
        traffic_of(lambda: model.predict(pd, qd))
        assert not [event for event in strict_cupy.events if event[0] == "upload"]

    def test_a_network_on_a_gpu_is_seeded_there_though_the_problem_is_not(self, net, monkeypatch):
        class Elsewhere(Fixed):
            def forward(self, pd, qd):
                return super().forward(pd, qd).cpu()

        problem, seeded_on = problem_on("cpu", net), []
        network = Elsewhere(problem.start.expand(2, -1).clone().to("cuda:1"))
        monkeypatch.setattr(
            torch.cuda, "manual_seed", lambda seed: seeded_on.append(torch.cuda.current_device())
        )
        learn.train(problem, DC3(), *sable.sample_loads(net, 2, seed=0), SHORT, network=network)
        assert seeded_on == [1] * SHORT.epochs

    def test_a_full_device_is_a_device_error(self, net, monkeypatch):
        problem, loads = problem_on("cuda", net), sable.sample_loads(net, 1000, seed=0)
        model = learn.Model(problem, DeepLDE(), Fixed(scattered(problem, 2)))
        monkeypatch.setattr(strict_cupy, "largest_block", loads[0].nbytes - 1)
        for call in (lambda: learn.train(problem, DC3(), *loads), lambda: model.predict(*loads)):
            with pytest.raises(sable.DeviceError, match=r"out of memory.*fewer scenarios"):
                call()

    def test_a_torch_without_cuda_is_a_device_error(self, net, monkeypatch):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
        with pytest.raises(sable.DeviceError, match="Install a build of torch"):
            problem_on("cuda", net)

    def test_the_double_refuses_what_cuda_refuses_and_counts_its_waits(self):
        there, here = torch.ones(3, device="cuda", requires_grad=True), torch.ones(3)
        (gradient,) = torch.autograd.grad(there[1:].sum(), there)
        for mistake in (
            lambda: there + here,
            lambda: gradient * here,
            lambda: there + torch.ones(3, device="cuda:1"),
            lambda: here[there > 0],
            lambda: torch.cat([there, torch.arange(3)]),
            lambda: gradient.numpy(),
            lambda: there.__dlpack__(),
        ):
            with pytest.raises((RuntimeError, TypeError, BufferError)):
                mistake()
        for wait in (
            lambda: bool(there.any()),
            lambda: there[there > 0],
            lambda: there[[0, 1]],
            lambda: here.to("cuda"),
            there.tolist,
            there.nonzero,
        ):
            assert traffic_of(wait).waits == 1
        assert traffic_of(lambda: (there * torch.tensor(2.0)).sum().backward()).waits == 0


def recording(function, found):
    """`function`, which now adds the traffic of each call to `found`."""

    def recorded(*arguments, **options):
        first = len(strict_cupy.events)
        answer = function(*arguments, **options)
        found.append(traffic_in(strict_cupy.events[first:]))
        return answer

    return recorded


def test_the_optimiser_finds_the_cpus_axes():
    def weights(device):
        random = torch.Generator().manual_seed(0)
        weight = torch.zeros(3, 4, dtype=torch.float64).to(device).requires_grad_()
        optimiser = Soap([weight], 0.1)
        for _ in range(REFRESH + 5):
            weight.grad = torch.randn(3, 4, dtype=torch.float64, generator=random).to(device)
            optimiser.step()
        assert optimiser.state[weight]["rows"].device.type == device
        return weight.detach().cpu()

    assert_close(weights("cuda"), weights("cpu"), rtol=0, atol=1e-6)
