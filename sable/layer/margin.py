"""The loading margin as a tensor with a gradient, on both sides of the nose."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sable.errors import SableError
from sable.layer.internals import only_reverse_mode
from sable.layer.models import as_array, as_tensor, models_of
from sable.layer.rules import fold_into_batch, forward_rule, save
from sable.libraries import total
from sable.margin import Margin, find_margin, traced_of, warn_of_missing
from sable.solving.continuation.ending import margin_gradient
from sable.solving.inputs import DIFFERENTIABLE, Inputs


class MarginOutput(Margin):
    """What `PowerFlow.margin` returns: a `sable.Margin` whose `value` and `status` are tensors.

    Where `value` is NaN or infinite, its gradient is zero. `result` holds arrays with no gradient.
    """

    def __init__(self, value: Tensor, status: Tensor, margin: Margin) -> None:
        vars(self).update(vars(margin), value=value, status=status)


class _Call:
    """All that `_Margin` takes and gives besides tensors, which are the inputs, then `along`."""

    margin: Margin

    def __init__(self, inputs: Inputs, along: Inputs, options: dict[str, Any]) -> None:
        self.inputs, self.along, self.options = list(inputs), list(along), options
        named = [*inputs.items(), *along.items()]
        if only_reverse_mode():
            named = [pair for pair in named if pair[1].requires_grad and torch.is_grad_enabled()]
        self.wrt = [name for name in dict(named) if name in DIFFERENTIABLE]


def margin_of(
    size: int, handle: Tensor, dtype: torch.dtype, inputs: Inputs, along: Inputs, **options: Any
) -> MarginOutput:
    """`options` are those of `find_margin`."""
    call = _Call(inputs, along, options)
    value, status, *_ = _Margin.apply(size, handle, call, *inputs.values(), *along.values())
    return MarginOutput(value.to(dtype), status, call.margin)


class _Margin(torch.autograd.Function):
    """Gives λ, the status, and λ's gradient for each input in `wrt`.

    The end lies at input + λ·along, so a change of `along` counts λ times as much as one of the
    input. The gradients are results so that a second derivative, which would need theirs, is
    noticed.
    """

    @staticmethod
    def forward(size: int, handle: Tensor, call: _Call, *tensors: Tensor) -> Any:
        device = tensors[0].device
        with models_of(handle).serving(device) as model:
            arrays = [as_array(model, tensor) for tensor in tensors]
            inputs = dict(zip(call.inputs, arrays, strict=False))
            along = dict(zip(call.along, arrays[len(inputs) :], strict=True))
            call.margin = find_margin(model, inputs, along, **call.options)
            warn_of_missing(call.margin)
            traced = traced_of(call.margin)
            found = traced.value, traced.point.solution.status, *margin_gradient(traced, call.wrt)
            return tuple(as_tensor(part.copy(), device) for part in found)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        call = inputs[2]
        ctx.wrt, ctx.names, ctx.n_inputs = call.wrt, call.inputs + call.along, len(call.inputs)
        ctx.mark_non_differentiable(output[1])
        save(ctx, output[0], *output[2:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None, _: Any, *by_slopes: Any) -> Any:
        if any(part is not None for part in by_slopes):
            raise SableError("a margin has first derivatives only")
        value, *slopes = ctx.saved_tensors
        found = [
            None if gradient is None or slope is None else slope * _scaled(gradient, value, slope)
            for slope in _slopes(ctx, value, slopes)
        ]
        return None, None, None, *found

    @staticmethod
    @forward_rule
    def jvp(ctx: Any, saved: list[Any], *tangents: Any) -> Any:
        value, *slopes = saved
        pairs = zip(_slopes(ctx, value, slopes), tangents[3:], strict=True)
        change = total(*((s * d).flatten(1).sum(1) for s, d in pairs if d is not None))
        unknown = (torch.full_like(slope, torch.nan) for slope in slopes)
        return (
            change if change is None else torch.where(value.isfinite(), change, 0),
            None,
            *unknown,
        )

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], *arguments: Any) -> Any:
        return fold_into_batch(_Margin.apply, info.batch_size, dims, arguments)


def _slopes(ctx: Any, value: Tensor, slopes: Sequence[Tensor]) -> list[Tensor | None]:
    """λ's gradient for each tensor of the call."""
    known = dict(zip(ctx.wrt, slopes, strict=True))
    return [
        slope if slope is None or k < ctx.n_inputs else slope * _scaled(value, value, slope)
        for k, slope in enumerate(map(known.get, ctx.names))
    ]


def _scaled(factor: Tensor, value: Tensor, like: Tensor) -> Tensor:
    """A (batch,) factor for arrays `like` this; zero, and never NaN, where there is no margin."""
    return torch.where(value.isfinite(), factor, 0).view(-1, *[1] * (like.ndim - 1))
