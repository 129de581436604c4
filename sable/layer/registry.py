"""Make a torch operator from a function that computes with arrays."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from sable.errors import SableError
from sable.layer.internals import below_autograd, nothing_intercepts

library = torch.library.Library("sable", "DEF")

_kernels: dict[str, Callable[..., Any]] = {}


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
        with below_autograd():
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
    given = [tensor for tensor in tensors if tensor is not None]
    return _kernels[registered.__name__] if nothing_intercepts(given) else registered


def _is_differentiated(tensor: Any) -> bool:
    """Never so inside an autograd function's `forward`, where both modes are off."""
    if not isinstance(tensor, Tensor):
        return isinstance(tensor, list) and any(map(_is_differentiated, tensor))
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None
