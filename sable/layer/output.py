"""The layer's answers for one batch."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from sable.errors import ConvergenceError
from sable.layer.fields import GROUPS, Sources
from sable.solving.reporting import describe_batch

_NAMES = tuple(name for names in GROUPS for name in names)
_GROUP_OF = {name: names for names in GROUPS for name in names}

_Compute = Callable[[tuple[str, ...]], Sequence[Tensor]]

# As a dataclass, an `Output` can be searched for tensors by DistributedDataParallel.
_Fields: Any = dataclasses.make_dataclass(
    "_Fields", [(name, Tensor) for name in _NAMES], eq=False, repr=False
)


class Output(_Fields):
    """What `PowerFlow` returns: the arrays of `sable.Result`, as tensors.

    Where a `Result` has NaN for a voltage or a power, this has a constant: 1 for vm, otherwise 0.
    So select with `converged` and `energised`.

    A field is computed on first use, as if during the call.
    """

    _compute: _Compute
    _grad: bool
    _inference: bool

    def __getattr__(self, name: str) -> Tensor:
        """Python calls this only for a field that has not been computed yet."""
        if name not in _GROUP_OF:
            raise AttributeError(f"an Output has no attribute {name!r}")
        names = _GROUP_OF[name]
        with torch.inference_mode(self._inference), torch.set_grad_enabled(self._grad):
            found = dict(zip(names, self._compute(names), strict=True))
        vars(self).update(found)
        return found[name]

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_NAMES})

    def __len__(self) -> int:
        return self.converged.shape[0]

    def __getitem__(self, rows: Any) -> "Output":
        """These scenarios: a slice, row numbers or a mask. One number gives a batch of one."""
        chosen = torch.atleast_1d(torch.arange(len(self), device=self.converged.device)[rows])
        if chosen.ndim > 1:
            raise IndexError(f"scenarios are chosen along one axis, not in shape {chosen.shape}")
        return _deferred(lambda names: [getattr(self, name)[chosen] for name in names])

    def __iter__(self) -> Iterator["Output"]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        return f"<Output: {len(self)} scenarios on {self.converged.device}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Output, tuple(getattr(self, name) for name in _NAMES)

    def raise_for_status(self) -> None:
        """Raise `ConvergenceError` unless every scenario converged."""
        if not self.converged.all():
            raise ConvergenceError(describe_batch(self.status.cpu().numpy().ravel()), self)


# So that it can be returned through vmap, jvp and the like.
torch.export.register_dataclass(Output, serialized_type_name="sable.layer.Output")


def output_of(sources: Sources) -> Output:
    return _deferred(lambda names: GROUPS[names](sources))


def _deferred(compute: _Compute) -> Output:
    """An `Output` that gets each group of fields from `compute`, in the mode that holds now."""
    if torch.compiler.is_compiling():  # the compiler drops what goes unused
        return Output(*[field for names in GROUPS for field in compute(names)])
    output = object.__new__(Output)
    output._compute = compute
    output._grad, output._inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
    return output
