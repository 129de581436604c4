"""Forward plus backward through the torch layer, beside lightsim2grid's layer.

Both run on one thread from the base solution, with loads ±10 %, and take the same gradient in the
voltages back to every load and every generator's active power.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import sable
from benchmarks import peers
from sable.arrays import Floats, Ints
from sable.layer import PowerFlow

BATCH = 128


class Step(NamedTuple):
    voltages: tuple[Tensor, ...]
    """Sable's (va, vm), or lightsim2grid's complex one."""
    gradients: tuple[Tensor, ...]
    """For pd, qd and pg, in each side's own units and order."""


def _leaves(*arrays: Floats) -> list[Tensor]:
    return [torch.tensor(array, requires_grad=True) for array in arrays]


def sable_step(net: sable.Network, pd: Floats, qd: Floats) -> Callable[[], Step]:
    layer = PowerFlow(net, tol=peers.TOLERANCE, threads=1)
    inputs = _leaves(pd, qd, np.tile(net.pg, (len(pd), 1)))
    with torch.no_grad():
        out = layer(*inputs)
    of_real_parts = -out.vm * out.va.sin(), out.va.cos()

    def step() -> Step:
        out = layer(*inputs)
        return Step((out.va, out.vm), torch.autograd.grad((out.va, out.vm), inputs, of_real_parts))

    return step


def lightsim_step(case: peers.PeerCase, pd: Floats, qd: Floats, buses: Ints) -> Callable[[], Step]:
    from lightsim2grid.differentiable import BatchCPUPowerFlow

    net = case.net
    base = peers.voltages(sable.Solver(net).solve())[0]
    pg = np.tile(net.pg[case.gen_rows] * net.base_mva, (len(pd), 1))
    inputs = _leaves(*case.loads_mw(pd, qd, buses), pg)
    options = {"max_iter": peers.MAX_ITER, "tol": peers.TOLERANCE * net.base_mva, "v_init": base}

    def build(min_fill: bool) -> Callable[[], Step]:
        layer = BatchCPUPowerFlow.init_from_grid(case.lightsim_grid(), **options)
        # Its first call clears the sweep's settings.
        of_real_parts = torch.ones_like(layer(*inputs))
        peers.configure_lightsim(layer.sweep, min_fill=min_fill)

        def step() -> Step:
            voltage = layer(*inputs)
            return Step((voltage,), torch.autograd.grad(voltage, inputs, of_real_parts))

        return step

    return peers.with_faster_ordering(build)


def gradient_error(case: peers.PeerCase, buses: Ints, ours: Step, theirs: Step) -> float:
    """The largest relative difference of the voltages and the three gradients."""
    pairs = [(torch.polar(*ours.voltages[::-1]).detach(), theirs.voltages[0].detach())]
    for mine, other, columns in zip(
        ours.gradients, theirs.gradients, (buses, buses, case.gen_rows), strict=True
    ):
        pairs.append((mine[:, columns], other * case.net.base_mva))
    return float(
        np.max([(mine[: len(other)] - other).norm() / other.norm() for mine, other in pairs])
    )


def checked_steps(case: peers.PeerCase, few: int) -> tuple[Callable[[], Step], ...]:
    """Our step on `BATCH` scenarios and the peer's on the first `few`."""
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", module="lightsim2grid")
    pd, qd = sable.sample_loads(case.net, BATCH)
    buses = np.array([load.bus_id for load in case.lightsim_grid().get_loads()])
    ours, theirs = sable_step(case.net, pd, qd), lightsim_step(case, pd[:few], qd[:few], buses)
    if not gradient_error(case, buses, ours(), theirs()) < 1e-6:
        raise SystemExit("Sable's and lightsim2grid's gradients disagree")
    return ours, theirs
