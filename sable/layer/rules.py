"""What the layer's autograd functions share."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from sable.versions import PrivateModule

_private_c = PrivateModule("torch._C")
_private_forward_ad = PrivateModule("torch.autograd.forward_ad")


def only_reverse_mode() -> bool:
    """Whether this is plain autograd, with no compiler, `torch.func` or forward mode at work."""
    return not (
        torch.compiler.is_compiling()
        or _private_c._are_functorch_transforms_active()
        or _private_forward_ad._current_level >= 0
    )


def entry_point(function: Any) -> Callable[..., Any]:
    """`function.apply`, which Dynamo records as one call, since it cannot trace a `jvp` rule."""

    def recorded(*arguments: Any) -> Any:
        return function.apply(*arguments)

    def forward(ctx: Any, *arguments: Any) -> Any:
        output = function.forward(*arguments)
        function.setup_context(ctx, arguments, output)
        return output

    # Only `torch.func` needs a separate `setup_context`, and torch is slow to call one.
    rules = {"forward": staticmethod(forward), "backward": staticmethod(function.backward)}
    plain: Any = type(function.__name__, (torch.autograd.Function,), rules)

    def apply(*arguments: Any) -> Any:
        if not only_reverse_mode():
            return recorded(*arguments)
        # Most backward passes run with gradients off.
        return (plain.apply if torch.is_grad_enabled() else function.forward)(*arguments)

    # `apply` would otherwise work this out anew on each call.
    function.forward.__signature__ = inspect.signature(function.forward)
    recorded.__name__ = recorded.__qualname__ = function.__name__.strip("_").lower()
    torch.compiler.allow_in_graph(recorded)
    return apply


def save(ctx: Any, *tensors: Tensor | None) -> None:
    """For both modes. A gradient or tangent that is zero arrives as None."""
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def forward_rule(rule: Callable[..., Any]) -> Callable[..., Any]:
    """Make a `jvp` from `rule(ctx, saved, *tangents)`.

    torch runs a `jvp` with forward mode off, so an outer `jacfwd` would see a silent zero.
    """

    @wraps(rule)
    def jvp(ctx: Any, *tangents: Any) -> Any:
        with _private_forward_ad._set_fwd_grad_enabled(True):
            saved = [
                forward_ad.unpack_dual(part, level=0).primal
                if part is not None and part.is_floating_point()
                else part
                for part in ctx.saved_tensors
            ]
            return rule(ctx, saved, *tangents)

    return jvp


def pair(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """Two (1|B, n) tensors, either of which may be None for zero, as one (1|B, 1, n, 2) vector."""
    known = first if first is not None else second
    if known is None:
        return None
    parts = [known.new_zeros(()) if x is None else x for x in (first, second)]
    if only_reverse_mode():  # four times as fast as `stack`
        return torch.view_as_real(torch.complex(*parts)).unsqueeze(1)
    return torch.stack(torch.broadcast_tensors(*parts), -1).unsqueeze(1)


def named(names: Sequence[str], values: Iterable[Any]) -> dict[str, Any]:
    """Positional values by name, without None or, as in `needs_input_grad`, False."""
    pairs = zip(names, values, strict=True)
    return {name: value for name, value in pairs if value is not None and value is not False}
