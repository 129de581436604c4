"""Bring a call's arguments to one form, as tensors. `solving.inputs` has the checks."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sable.arguments import plain_numbers
from sable.errors import DeviceError, InputError
from sable.solving.inputs import (
    CHANGES,
    INPUTS,
    Counts,
    Input,
    batch_size,
    batched,
    warn_of_half_precision,
)
from sable.solving.starts import START_PARTS

_DEVICE_TYPES = ("cpu", "cuda")
_REQUIRED = {
    **dict.fromkeys(("va", "vm"), Input("bus")),
    **dict.fromkeys(("rhs", "vector"), Input("bus", parts=(2,))),
}
ALONG = {name: f"along[{name!r}]" for name in CHANGES}
"""What the parts of a margin's direction are called among a call's arguments."""
_TABLE = INPUTS | START_PARTS | _REQUIRED
_TABLE |= {key: CHANGES[name] for name, key in ALONG.items()}


class Arguments(NamedTuple):
    tensors: dict[str, Tensor]
    """Those that were given, as `Inputs`."""
    size: int
    device: torch.device
    dtype: torch.dtype
    """Of the results: float32 if the floating-point tensors are all narrower than float64."""


def gather(counts: Counts, given: dict[str, Any]) -> Arguments:
    """Arrays and lists are accepted too, and go where the tensors are."""
    given = {name: value for name, value in given.items() if value is not None or name in _REQUIRED}
    own = {name: value for name, value in given.items() if isinstance(value, Tensor)}
    floats = {name: value for name, value in own.items() if value.is_floating_point()}
    device = _device(floats if len(floats) else own)
    narrow = len(floats) and all(value.dtype != torch.float64 for value in floats.values())
    tensors = {}
    for name, value in given.items():
        if value is None:
            raise InputError(f"{name} must be a tensor, not None")
        row, tensor = _TABLE[name], value if name in own else _copied(name, value)
        if row.set_point and tensor.is_floating_point() and tensor.element_size() < 4:
            _warn_of_half_precision(name, tensor.dtype)
        tensor = batched(counts, name, row, tensor, kind_of(name, tensor))
        dtype = torch.int64 if row.unit == "row" else torch.float64
        # What is read later must not see changes to the caller's tensor.
        tensors[name] = tensor.to(device, dtype, copy=row.read_later or row.unit == "row")
    dtype = torch.float32 if narrow else torch.float64
    return Arguments(tensors, batch_size(tensors), device, dtype)


def _device(tensors: dict[str, Tensor]) -> torch.device:
    devices = [tensor.device for tensor in tensors.values()] or [torch.device("cpu")]
    if any(device != devices[0] for device in devices):
        listed = ", ".join(f"{name} is on {tensor.device}" for name, tensor in tensors.items())
        raise DeviceError(f"the inputs must be on one device, but {listed}")
    if devices[0].type not in _DEVICE_TYPES:
        raise DeviceError(
            f"the layer takes CPU and CUDA tensors, not {devices[0].type}; use .cpu()"
        )
    return devices[0]


def _copied(name: str, value: Any) -> Tensor:
    """A copy, because autograd cannot see a later change to an array."""
    try:
        plain = value if torch.compiler.is_compiling() else plain_numbers(value)
        return torch.from_numpy(np.array(plain))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} is not a tensor or an array of numbers: {error}") from error


def kind_of(name: str, tensor: Tensor) -> str:
    """NumPy's letter for the tensor's type."""
    if tensor.is_complex() or tensor.layout != torch.strided:
        raise InputError(f"{name} must be a dense tensor of real numbers, not {tensor.type()}")
    return "f" if tensor.is_floating_point() else "b" if tensor.dtype == torch.bool else "i"


@torch.compiler.assume_constant_result  # so that it runs while compiling, with no graph break
def _warn_of_half_precision(name: str, dtype: torch.dtype) -> bool:
    warn_of_half_precision(name, str(dtype).removeprefix("torch."))
    return True
