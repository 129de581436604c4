"""The work that users bring to a GPU, for `gpu_counts` to count and `gpu_studies` to time."""

import warnings
from collections.abc import Callable
from itertools import cycle
from typing import Any

import numpy as np

import sable
from sable import studies
from sable.backends.cuda.device import Device
from sable.grid.connectivity import bridges
from sable.grid.tables import BusKind
from sable.result import point_of
from sable.solver import solve_quietly
from sable.solving.options import UNLIMITED

Job = Callable[[], object]
"""It returns an array or tensor by which the CPU's answers and the GPU's can be compared."""

# A training step takes the next of so many batches, so that it never meets the last one's loads.
_TRAINING_BATCHES = 4

SECURE: dict[str, Any] = {"q_limits": "reversible", "distributed_slack": "pmax", "p_limits": True}


class Jobs:
    """Each method makes a job for a batch of that size, on the CPU or with its arrays on `gpu`.

    With `secure`, limits, outages and studies have the options `SECURE`.
    """

    def __init__(self, net: sable.Network, gpu: Device | None, secure: bool = False) -> None:
        self._options = SECURE if secure else {}
        self.net, self.device = net, f"cuda:{gpu.index}" if gpu else "cpu"
        self._put = gpu.upload if gpu else np.asarray
        self._solver = sable.Solver(net, self.device)

    def plain(self, batch: int) -> Job:
        loads = self._loads(batch)
        return lambda: _by_first_attempt(self._solver.solve(**loads)).vm

    def plain_from_numpy(self, batch: int) -> Job:
        pd, qd = sable.sample_loads(self.net, batch, seed=0)
        return lambda: _by_first_attempt(self._solver.solve(pd=pd, qd=qd)).vm

    def q_limits(self, batch: int) -> Job:
        solver = sable.Solver(self.net, self.device, **{"q_limits": True} | self._options)
        loads = self._loads(batch)
        return lambda: solve_quietly(solver, **loads).vm

    def outages(self, batch: int) -> Job:
        """Outages that island nothing. A few have no solution, and go down every fallback."""
        loads, outage = self._loads(batch), self._outages(batch)
        solver = sable.Solver(self.net, self.device, **self._options)
        return lambda: solve_quietly(solver, **loads, outage=outage).loading

    def islanding(self, batch: int) -> Job:
        """Outages drawn from all branches. Where one cuts buses off, the rest is solved."""
        return self._drawn_from("outage", self.net.branches.on, batch)

    def generator_outages(self, batch: int) -> Job:
        """Outages drawn from all generators, the slack too."""
        return self._drawn_from("gen_outage", self.net.gens.on, batch)

    def controls(self, batch: int) -> Job:
        """Taps, shunts, inverter curves and remote regulation, which all act together."""
        solver = sable.Solver(_with_controls(self.net), self.device, controls=True)
        loads = self._loads(batch)
        return lambda: _by_first_attempt(solver.solve(**loads)).vm

    def layer_and_gradient(self, batch: int) -> Job:
        import torch

        from sable.layer import PowerFlow

        layer = PowerFlow(self.net, self.device)
        pd, qd = map(torch.from_dlpack, self._loads(batch).values())
        pd.requires_grad_()

        def job() -> object:
            point = layer(pd=pd, qd=qd)
            loss = point.vm.square().sum() + point.loading.square().sum()
            return torch.autograd.grad(loss, pd)[0]

        return job

    def training_step(self, batch: int, method: str = "dc3") -> Job:
        """Network, power flow, loss, backward pass and Adam, with branch limits and no Ipopt."""
        import torch

        from sable import learn
        from sable.learn.methods import METHODS
        from sable.learn.network import build_network, seeded
        from sable.learn.trainer import Trainer

        problem = learn.Problem(self.net, start="case", device=self.device)
        loads = sable.sample_loads(self.net, _TRAINING_BATCHES * batch, seed=0)
        pd, qd = (torch.from_numpy(load).to(problem.start.device) for load in loads)
        with seeded(0):
            network = build_network(problem, pd, qd, learn.Settings().width)
        model = learn.Model(problem, METHODS[method](), network)
        trainer = Trainer(model, learn.Settings(learning_rate=1e-5))
        batches = cycle(zip(pd.split(batch), qd.split(batch), strict=True))

        def job() -> object:
            loss, solved = trainer.step(*next(batches))
            if solved < batch:
                raise SystemExit(f"{batch - solved} training scenarios did not converge.")
            return loss.value.detach()

        return job

    def studies_solve(self, batch: int, chunk_size: int | None = None) -> Job:
        """A whole study, its analysis of the grid included."""
        samples = studies.Samples(batch, seed=0)
        options = {"device": self.device, "chunk_size": chunk_size, "progress": False}

        def job() -> object:
            summary = studies.solve(self.net, samples, **options, **self._options)
            if summary.converged < batch:
                raise SystemExit(f"The study did not solve every scenario of {self.net.name}.")
            return summary.vm.mean

        return job

    def studies_n1(self, batch: int, chunk_size: int | None = None) -> Job:
        """Likewise. The grid must have `batch` branches whose outage islands nothing."""
        branches, rules = self._outages(batch), self._options or UNLIMITED
        options = {"device": self.device, "chunk_size": chunk_size, "progress": False}

        def job() -> object:
            with warnings.catch_warnings(action="ignore", category=sable.SableWarning):
                report = studies.n1(self.net, branches=branches, **options, **rules)
            return report.outages["vm_min"]

        return job

    def default_n1(self, chunk_size: int, branches: list[int] | None = None) -> object:
        """Run the study with its own rules, on every branch and generator or on these branches."""
        options = {"device": self.device, "chunk_size": chunk_size, "progress": False}
        with warnings.catch_warnings(action="ignore", category=sable.SableWarning):
            return studies.n1(self.net, branches=branches, **options, **self._options)

    def _drawn_from(self, name: str, in_service: np.ndarray, batch: int) -> Job:
        given = self._loads(batch) | {name: _shuffled(in_service, batch)}
        solver = sable.Solver(self.net, self.device, **self._options)
        return lambda: solve_quietly(solver, solve_islanded=True, **given).loading

    def _loads(self, batch: int) -> dict[str, object]:
        pd, qd = map(self._put, sable.sample_loads(self.net, batch, seed=0))
        return {"pd": pd, "qd": qd}

    def _outages(self, count: int) -> np.ndarray:
        return _shuffled(self.net.branches.on & ~bridges(self.net), count)


def _shuffled(chosen: np.ndarray, count: int) -> np.ndarray:
    """So many rows of a mask. None comes twice before all have come once."""
    return np.resize(np.random.default_rng(0).permutation(np.flatnonzero(chosen)), count)


def _with_controls(net: sable.Network, count: int = 4) -> sable.Network:
    """With so many controls of each kind, whose targets are near the base case."""
    base, branches, kind = sable.Solver(net).solve(), net.branches, net.buses.kind
    vm, start, end = base.vm[0], branches.from_bus, branches.to_bus
    to_load = branches.on & (kind[end] == BusKind.PQ)
    links = np.flatnonzero(to_load & (kind[start] == BusKind.PV))
    links = links[np.unique(start[links], return_index=True)[1]]
    links = links[np.unique(end[links], return_index=True)[1]][: 2 * count]
    gens = np.array([np.flatnonzero(net.gens.bus == bus)[0] for bus in start[links]])

    held, vg, qg = net.gens.regulated_bus.copy(), net.vg.copy(), base.qg[0]
    held[gens[:count]], vg[gens[:count]] = end[links[:count]], vm[end[links[:count]]]
    net = net.edited(gens={"regulated_bus": held, "vg": vg})
    for gen in gens[count:]:
        around = vm[net.gens.bus[gen]] + np.array([-0.02, 0.02])
        net = net.with_volt_var([gen], around, qg[gen] + np.array([0.2, -0.2]))

    others = np.flatnonzero(to_load & (kind[start] == BusKind.PQ) & ~np.isin(end, end[links]))
    others = others[np.unique(end[others], return_index=True)[1]]
    for branch in others[net.tap[others] != 1][:count].tolist():
        net = net.with_tap_control(branch, vm=vm[end[branch]] + np.array([0.001, 0.02]))
    for bus in end[others[net.tap[others] == 1][:count]]:
        band = vm[bus] + np.array([0.001, 0.02])
        net = net.with_shunt_control(net.bus_ids[bus], vm=band, limits=(-2, 2), positions=9)
    return net


def _by_first_attempt(result: sable.Result) -> sable.Result:
    solution = point_of(result).solution  # whose records are on the host already
    if solution.fallback.any() or solution.status.any():
        raise SystemExit(f"The first attempt did not solve every scenario of {result.net.name}.")
    return result
