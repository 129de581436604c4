"""Make a torch operator from a function that computes with arrays."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from sable.errors import SableError
from sable.layer.rules import only_reverse_mode
from sable.versions import PrivateModule

_private_c = PrivateModule("torch._C")
library = torch.library.Library("sable", "DEF")

_kernels: dict[str, Callable[..., Any]] = {}
_PLAIN = (Tensor, torch.nn.Parameter)


def operator(kernel: Callable[..., Any]) -> Any:
    """As `torch.library.custom_op`, but quicker to call, and with no silent zero derivative."""
    name = kernel.__name__
    schema = torch.library.infer_schema(kernel, mutates_args=())
    # A CUDA graph cannot capture a solve, which waits for the device and branches on the host.
    library.define(name + schema, tags=(torch.Tag.cudagraph_unsafe,))
    registered = getattr(torch.ops.sable, name).default

    def refuse_derivatives(*arguments: Any) -> Any:
        if any(map(_is_differentiated, arguments)):
            raise SableError(
                "an exported or traced PowerFlow has no derivatives; run it under "
                "torch.no_grad(), or use the layer itself or torch.compile"
            )
        with _private_c._AutoDispatchBelowAutograd():
            return registered(*arguments)

    # Dynamo crashes if it traces into Numba.
    _kernels[registered.__name__] = opaque = torch.compiler.disable(kernel)
    library.impl(name, opaque, "CompositeExplicitAutograd")
    library.impl(name, refuse_derivatives, "Autograd")
    return registered


def quickest(registered: Any, tensors: Iterable[Tensor | None]) -> Any:
    """An operator, or its kernel if torch would only pass these tensors on to that.

    The way through torch's dispatcher takes as long as a small solve. This one refuses no
    derivatives, so it is for the `forward` of an autograd function.
    """
    traced = torch.jit.is_tracing() or not only_reverse_mode()
    if traced or _private_c._len_torch_dispatch_stack() or _private_c._len_torch_function_stack():
        return registered
    has_storage = _private_c._has_storage  # false under `is_grads_batched`
    for tensor in tensors:
        if tensor is None:
            continue
        if type(tensor) not in _PLAIN or tensor.is_meta or not has_storage(tensor):
            return registered
    return _kernels[registered.__name__]


def _is_differentiated(tensor: Any) -> bool:
    """Never so inside an autograd function's `forward`, where both modes are off."""
    if not isinstance(tensor, Tensor):
        return isinstance(tensor, list) and any(map(_is_differentiated, tensor))
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    return _private_c._is_fwd_grad_enabled() and forward_ad.unpack_dual(tensor).tangent is not None
