"""The layer's answers for one batch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sable.errors import ConvergenceError
from sable.layer.fields import GROUPS, Sources
from sable.solving.reporting import describe_failures
from sable.versions import PrivateModule, optional_parts_of

_NAMES = tuple(name for names in GROUPS.values() for name in names)


def _field(name: str) -> Any:
    compute = next(compute for compute, names in GROUPS.items() if name in names)

    def get(output: "Output") -> Tensor:
        if name not in output._fields:
            output._compute(compute)
        return output._fields[name]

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
    """(batch,), like converged, iterations and mismatch. These have no gradient."""
    converged: Tensor = _field("converged")
    iterations: Tensor = _field("iterations")
    mismatch: Tensor = _field("mismatch")
    energised: Tensor = _field("energised")
    """(batch, n_bus), like q_limited."""
    q_limited: Tensor = _field("q_limited")
    gen_on: Tensor = _field("gen_on")
    """(batch, n_gen): in service in this scenario, at a bus with supply."""
    branch_on: Tensor = _field("branch_on")
    """(batch, n_branch): closed in this scenario, between buses with supply."""

    def __init__(self, sources: Sources) -> None:
        self._fields: dict[str, Tensor] = {}
        self._sources = sources
        if torch.compiler.is_compiling():  # the compiler drops what goes unused
            for compute, names in GROUPS.items():
                self._fields.update(zip(names, compute(sources), strict=True))
            return
        self._grad = torch.is_grad_enabled()
        self._inference = torch.is_inference_mode_enabled()

    def __len__(self) -> int:
        return self.status.shape[0]

    def __repr__(self) -> str:
        return f"<Output: {len(self)} scenarios on {self.status.device}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_fields, (_to_fields(self)[0],)

    def raise_for_status(self) -> None:
        """Raise `ConvergenceError` unless every scenario converged."""
        if not self.converged.all():
            raise ConvergenceError(describe_failures(self.status.cpu().numpy().ravel()), self)

    def _compute(self, compute: Callable[[Sources], tuple[Tensor, ...]]) -> None:
        with torch.inference_mode(self._inference), torch.set_grad_enabled(self._grad):
            self._fields.update(zip(GROUPS[compute], compute(self._sources), strict=True))


def _to_fields(output: Output) -> tuple[list[Tensor], None]:
    return [getattr(output, name) for name in _NAMES], None


def _from_fields(tensors: Any, context: None = None) -> Output:
    output = object.__new__(Output)
    output._fields = dict(zip(_NAMES, tensors, strict=True))
    return output


# So that it can be returned through vmap, jvp and the like.
with optional_parts_of("torch", "an Output cannot be returned through torch.func"):
    PrivateModule("torch.utils._pytree").register_pytree_node(Output, _to_fields, _from_fields)
