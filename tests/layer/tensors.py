"""Helpers for the layer's tests."""

import torch

from sable.layer import PowerFlow
from tests.layer import samples


def leaves(arrays, dtype=torch.float64):
    return {name: torch.tensor(a, dtype=dtype, requires_grad=True) for name, a in arrays.items()}


def everything(out):
    """(batch, m): every differentiable field side by side, with 0 for a voltage without supply."""
    fields = {name: getattr(out, name) for name in samples.FIELDS}
    dead = out.converged[:, None] & ~out.energised
    fields |= {name: torch.where(dead, 0, fields[name]) for name in ("va", "vm")}
    return torch.column_stack(list(fields.values()))


def loss_of(values):
    """Curved, and different in each column."""
    weights = torch.arange(values.shape[-1], dtype=values.dtype, device=values.device).cos()
    return (weights * values + values**2).sum()


def gradients(layer, given, **arguments):
    loss = loss_of(everything(layer(**given, **arguments)))
    return torch.autograd.grad(loss, list(given.values()))


def with_feature(name, **options):
    """A layer, its differentiable inputs, and the call's other arguments."""
    shape, own_options, arguments = samples.FEATURES[name]
    net = samples.grid(**shape)
    layer = PowerFlow(net, **{"tol": 1e-12} | own_options | options)
    return layer, leaves(samples.inputs(net)), arguments


def as_function(layer, given, **arguments):
    """`everything` as a function of positional tensors, and its arguments."""

    def function(*tensors):
        return everything(layer(**dict(zip(given, tensors, strict=True)), **arguments))

    return function, tuple(given.values())
