"""Make a torch operator from a function that computes with arrays."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from sable.errors import SableError
from sable.versions import PrivateModule

_private_c = PrivateModule("torch._C")
library = torch.library.Library("sable", "DEF")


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
    library.impl(name, torch.compiler.disable(kernel), "CompositeExplicitAutograd")
    library.impl(name, refuse_derivatives, "Autograd")
    return registered


def _is_differentiated(tensor: Any) -> bool:
    """Never so inside an autograd function's `forward`, where both modes are off."""
    if not isinstance(tensor, Tensor):
        return isinstance(tensor, list) and any(map(_is_differentiated, tensor))
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    return _private_c._is_fwd_grad_enabled() and forward_ad.unpack_dual(tensor).tangent is not None
