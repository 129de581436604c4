"""From a solution to each field of `Output`, in ordinary torch operations."""

from collections.abc import Callable

import torch
from torch import Tensor

from sable.grid.plants import active_outputs, reactive_outputs
from sable.layer.flows import flows_of
from sable.layer.scene import Scene
from sable.layer.solution import Solved
from sable.status import CONVERGED


class Sources:
    """What the fields are computed from. It shares no memory with the caller's inputs."""

    def __init__(self, scene: Scene, solved: Solved) -> None:
        self.solved = solved
        self.converged = (solved.status == CONVERGED).unsqueeze(1)
        self.lost: tuple[Tensor, ...] | None = None
        if scene.stranded is not None:
            cut_off = scene.tables.energised & ~scene.energised
            self.lost = _sum(scene.pd, cut_off), _sum(scene.pg, scene.stranded)
        self.scene = scene._replace(pg=scene.pg.clone(), qg=scene.qg.clone())

    def physical(self, values: Tensor) -> Tensor:
        return torch.where(self.converged, values, 0).to(self.scene.dtype)


def _sum(values: Tensor, chosen: Tensor) -> Tensor:
    return torch.where(chosen & values.isfinite(), values, 0).sum(1)


def _voltage(sources: Sources, part: int) -> tuple[Tensor, ...]:
    """A copy, so that a change in place reaches neither the flows nor the backward pass."""
    tables, values = sources.scene.tables, sources.solved[part]
    if tables.stored is not None:
        values = torch.where(sources.converged & ~tables.energised, tables.stored[part], values)
    return (values.to(sources.scene.dtype, copy=True),)


def _angle(sources: Sources) -> tuple[Tensor, ...]:
    return _voltage(sources, 0)


def _magnitude(sources: Sources) -> tuple[Tensor, ...]:
    return _voltage(sources, 1)


def _active(sources: Sources) -> tuple[Tensor, ...]:
    scene = sources.scene
    pg = active_outputs(scene.tables.plants, scene.roles, scene.pg, sources.solved.extra_p)
    return (sources.physical(pg),)


def _reactive(sources: Sources) -> tuple[Tensor, ...]:
    scene = sources.scene
    qg = reactive_outputs(scene.tables.plants, scene.roles, scene.qg, sources.solved.extra_q)
    return (sources.physical(qg),)


def _flows(sources: Sources) -> tuple[Tensor, ...]:
    return flows_of(sources.scene, sources.solved.va, sources.solved.vm, sources.converged)


def _lost(sources: Sources) -> tuple[Tensor, ...]:
    scene = sources.scene
    if sources.lost is None:
        return tuple(scene.pg.new_zeros(scene.size, dtype=scene.dtype) for _ in range(2))
    # As in a Result these hold for ISLANDED too, but no failed scenario passes a gradient.
    converged = sources.converged.squeeze(1)
    return tuple(torch.where(converged, x, x.detach()).to(scene.dtype) for x in sources.lost)


def _record(sources: Sources) -> tuple[Tensor, ...]:
    solved = sources.solved
    converged = solved.status == CONVERGED
    return solved.status, converged, solved.iterations, solved.mismatch, solved.q_limited


def _energised(sources: Sources) -> tuple[Tensor, ...]:
    return (sources.scene.energised.expand(sources.scene.size, -1).clone(),)


def _in_service(sources: Sources) -> tuple[Tensor, ...]:
    scene = sources.scene
    branch_on = scene.tables.branch_on & scene.energised[:, scene.tables.flows.from_bus]
    if scene.outage is not None:
        branches = torch.arange(branch_on.shape[1], device=branch_on.device)
        for opened in scene.outage.unbind(1):
            branch_on = branch_on & (branches != opened.unsqueeze(1))
    return tuple(on.expand(scene.size, -1).clone() for on in (scene.roles.running > 0, branch_on))


GROUPS: dict[Callable[[Sources], tuple[Tensor, ...]], tuple[str, ...]] = {
    _angle: ("va",),
    _magnitude: ("vm",),
    _active: ("pg",),
    _reactive: ("qg",),
    _flows: ("pf", "qf", "pt", "qt", "loading"),
    _lost: ("lost_load", "lost_generation"),
    _record: ("status", "converged", "iterations", "mismatch", "q_limited"),
    _energised: ("energised",),
    _in_service: ("gen_on", "branch_on"),
}
"""Each function, and the fields that it gives."""
