"""All that the layer needs of torch beyond its public interface, and why.

`torch.library.custom_op` would need none of this. But it gives silent zeros in forward mode, and
each call through it takes as long as a small solve.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.autograd import forward_ad

from sable.errors import SableError

try:
    from torch._C import (
        _are_functorch_transforms_active,
        _AutoDispatchBelowAutograd,
        _DisableFuncTorch,
        _has_storage,
        _len_torch_dispatch_stack,
    )
    from torch.autograd.forward_ad import _current_level, _set_fwd_grad_enabled  # noqa: F401
except ImportError as error:
    raise SableError(
        f"torch {torch.__version__} lacks a private part that Sable uses ({error}). Sable is "
        "tested with torch 2.9 to 2.13: upgrade Sable, or run pip install 'torch==2.13.*'."
    ) from error

below_autograd = _AutoDispatchBelowAutograd
"""In this context an operator goes straight to its kernel."""

forward_mode = _set_fwd_grad_enabled
"""A context that turns forward mode on or off."""


def only_reverse_mode() -> bool:
    """Whether this is plain autograd, with no compiler, `torch.func` or forward mode at work."""
    return not (
        torch.compiler.is_compiling()
        or _are_functorch_transforms_active()
        or forward_ad._current_level >= 0
    )


def nothing_intercepts(tensors: Sequence[Tensor]) -> bool:
    """Whether an operator's kernel would get these very tensors, with no tracer looking on."""
    if torch.jit.is_tracing() or not only_reverse_mode() or _len_torch_dispatch_stack():
        return False
    if torch.overrides.has_torch_function(tensors):
        return False
    for tensor in tensors:
        plain = type(tensor) in (Tensor, torch.nn.Parameter)
        # Under `is_grads_batched` a plain tensor has no storage.
        if not plain or tensor.is_meta or not _has_storage(tensor):
            return False
    return True


@contextmanager
def making_constants() -> Iterator[None]:
    """Tensors made in inference mode or inside `torch.func` could not serve later calls."""
    with torch.inference_mode(False), _DisableFuncTorch():
        yield
