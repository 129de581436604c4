"""The layer's answers for one batch."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from sable.errors import ConvergenceError
from sable.layer.fields import GROUPS, Sources
from sable.solving.reporting import describe_batch
from sable.versions import PrivateModule, optional_parts_of

_NAMES = tuple(name for names in GROUPS for name in names)

# Backward hooks and DistributedDataParallel find a module's tensors only in tuples, and offer no
# way to register another type. A real tuple could not compute its fields late, nor count and index
# scenarios. So to these modules alone an `Output` looks like the tuple of its fields.
_TUPLES_ONLY = ("torch.nn.modules.module", "torch.utils.hooks", "torch.nn.parallel.distributed")


def _field(name: str) -> Any:
    names = next(names for names in GROUPS if name in names)

    def get(output: "Output") -> Tensor:
        if name not in output._known:
            with torch.inference_mode(output._inference), torch.set_grad_enabled(output._grad):
                output._known.update(zip(names, output._compute(names), strict=True))
        return output._known[name]

    return property(get)


class Output:
    """What `PowerFlow` returns: the arrays of `sable.Result`, as tensors.

    Where a `Result` has NaN for a voltage or a power, this has a constant: 1 for vm, otherwise 0.
    So select with `converged` and `energised`.

    A field is computed on first use, as if during the call.
    """

    va: Tensor = _field("va")
    """(batch, n_bus)"""
    vm: Tensor = _field("vm")
    """(batch, n_bus)"""
    pg: Tensor = _field("pg")
    """(batch, n_gen)"""
    qg: Tensor = _field("qg")
    """(batch, n_gen)"""
    pf: Tensor = _field("pf")
    """(batch, n_branch), like qf, pt, qt and loading."""
    qf: Tensor = _field("qf")
    pt: Tensor = _field("pt")
    qt: Tensor = _field("qt")
    loading: Tensor = _field("loading")
    lost_load: Tensor = _field("lost_load")
    """(batch,), like lost_generation."""
    lost_generation: Tensor = _field("lost_generation")
    status: Tensor = _field("status")
    """(batch,), like converged, iterations, mismatch, fallback and doubtful: no gradient."""
    converged: Tensor = _field("converged")
    iterations: Tensor = _field("iterations")
    mismatch: Tensor = _field("mismatch")
    fallback: Tensor = _field("fallback")
    doubtful: Tensor = _field("doubtful")
    energised: Tensor = _field("energised")
    """(batch, n_bus), like q_limited."""
    q_limited: Tensor = _field("q_limited")
    p_limited: Tensor = _field("p_limited")
    """(batch, n_gen)"""
    gen_on: Tensor = _field("gen_on")
    """(batch, n_gen): in service in this scenario, at a bus with supply."""
    branch_on: Tensor = _field("branch_on")
    """(batch, n_branch): closed in this scenario, between buses with supply."""
    tap: Tensor = _field("tap")
    """(batch, n_branch) as the controls left it, like shift; gs and bs are (batch, n_bus)."""
    shift: Tensor = _field("shift")
    gs: Tensor = _field("gs")
    bs: Tensor = _field("bs")

    def __init__(self, *fields: Tensor) -> None:
        self._known = dict(zip(_NAMES, fields, strict=False))

    def __len__(self) -> int:
        if _asked_for_a_tuple():
            return len(_NAMES)
        return self.converged.shape[0]

    def __getitem__(self, rows: Any) -> Any:
        """These scenarios: a slice, row numbers or a mask. One number gives a batch of one."""
        if _asked_for_a_tuple():
            return _fields(self)[rows]
        chosen = torch.atleast_1d(torch.arange(len(self), device=self.converged.device)[rows])
        if chosen.ndim > 1:
            raise IndexError(f"scenarios are chosen along one axis, not in shape {chosen.shape}")
        return _deferred(lambda names: [getattr(self, name)[chosen] for name in names])

    def __repr__(self) -> str:
        return f"<Output: {len(self)} scenarios on {self.converged.device}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Output, _fields(self)

    def raise_for_status(self) -> None:
        """Raise `ConvergenceError` unless every scenario converged."""
        if not self.converged.all():
            raise ConvergenceError(describe_batch(self.status.cpu().numpy().ravel()), self)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return tuple if _asked_for_a_tuple() else Output

    def __iter__(self) -> Iterator[Any]:
        if _asked_for_a_tuple():
            return iter(_fields(self))
        return (self[row] for row in range(len(self)))

    _compute: Callable[[tuple[str, ...]], Any]
    _grad: bool
    _inference: bool


def output_of(sources: Sources) -> Output:
    return _deferred(lambda names: GROUPS[names](sources))


def _deferred(compute: Callable[[tuple[str, ...]], Any]) -> Output:
    """An `Output` that gets each group of fields from `compute`, in the mode that holds now."""
    if torch.compiler.is_compiling():  # the compiler drops what goes unused
        return Output(*[field for names in GROUPS for field in compute(names)])
    output = Output()
    output._compute = compute
    output._grad, output._inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
    return output


def _fields(output: Output) -> tuple[Tensor, ...]:
    return tuple(getattr(output, name) for name in _NAMES)


def _asked_for_a_tuple() -> bool:
    """Whether the method that calls this was called by one of `_TUPLES_ONLY`."""
    if torch.compiler.is_compiling():
        return False
    return sys._getframe(2).f_globals.get("__name__") in _TUPLES_ONLY


# So that it can be returned through vmap, jvp and the like.
with optional_parts_of("torch", "an Output cannot be returned through torch.func"):
    PrivateModule("torch.utils._pytree").register_pytree_node(
        Output, lambda out: (list(_fields(out)), None), lambda fields, _: Output(*fields)
    )
