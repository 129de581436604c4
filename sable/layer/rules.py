"""What the layer's autograd functions share."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from sable.layer.internals import forward_mode, only_reverse_mode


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
        with forward_mode(True):
            saved = [
                forward_ad.unpack_dual(part, level=0).primal
                if part is not None and part.is_floating_point()
                else part
                for part in ctx.saved_tensors
            ]
            return rule(ctx, saved, *tangents)

    return jvp


def fold_into_batch(
    call: Callable[..., Any], copies: int, dims: Sequence[int | None], arguments: Sequence[Any]
) -> tuple[Any, Any]:
    """A vmap rule that makes one larger batch.

    It serves any `call(size, *others)` whose tensors have 1 or `size` rows.
    """
    size = arguments[0]

    def folded(value: Any, dim: int | None) -> Any:
        if not isinstance(value, Tensor) or (dim is None and value.shape[:1] in ((), (1,))):
            return value
        value = value[None] if dim is None else value.movedim(dim, 0)
        return value.expand(copies, size, *value.shape[2:]).flatten(0, 1)

    found = call(copies * size, *map(folded, arguments[1:], dims[1:]))
    if isinstance(found, Tensor):
        return found.unflatten(0, (copies, size)), 0
    return tuple(part.unflatten(0, (copies, size)) for part in found), (0,) * len(found)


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
