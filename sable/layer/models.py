"""How a torch operator, which takes only tensors and plain values, reaches a solver."""

import secrets
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Generic

import numpy as np
import torch
from torch import Tensor

from sable.arrays import Array, on_device
from sable.backends import use_stream
from sable.errors import SableError
from sable.grid.network import Network
from sable.layer.internals import making_constants
from sable.libraries import Bundle, mapped
from sable.solving.model import Model
from sable.solving.options import Options
from sable.solving.packing import for_tensors
from sable.solving.solve import analyse
from sable.solving.view import Tables

HOST = torch.device("cpu")


class Models:
    """A layer's model for each device that its tensors have been on."""

    def __init__(self, net: Network, options: Options, refine: bool) -> None:
        self.net, self.options, self.refine = net, options, refine
        self.for_host = analyse(net, options)
        self._built = {self.for_host.backend.device: self.for_host}

    def serving(self, device: torch.device) -> AbstractContextManager[Model]:
        """The model for tensors on this device, working on torch's current stream."""
        if device == HOST and self.options.device == "cpu":
            return nullcontext(self.for_host)
        return self._serving_with_cuda(device)

    @contextmanager
    def _serving_with_cuda(self, device: torch.device) -> Iterator[Model]:
        if device.type == "cpu":
            with self.for_host.backend.placement():
                yield self.for_host
            return
        name, stream = str(device), torch.cuda.current_stream(device).cuda_stream
        # Unless torch is told too, its next operation may switch back to its own current device.
        with torch.cuda.device(device), use_stream(stream, device.index):
            if name not in self._built:
                self._built[name] = analyse(self.net, self.options._replace(device=name))
            yield self._built[name]


class _Keeper(np.ndarray[Any, Any]):
    models: Models


_known: weakref.WeakValueDictionary[int, Models] = weakref.WeakValueDictionary()


def handle_for(models: Models) -> Tensor:
    """A scalar that names `models` and whose storage keeps them alive.

    So any graph that has saved it, compiled or not, can run backward after the layer is gone.
    It is random, so that one from another process never names some other grid.
    """
    keeper = np.array(secrets.randbits(63), np.int64).view(_Keeper)
    keeper.models = _known[int(keeper)] = models
    return torch.from_numpy(keeper)


def models_of(handle: Tensor) -> Models:
    models = _known.get(int(handle))
    if models is None:
        raise SableError(
            "this graph was made by a PowerFlow layer that no longer exists; keep the layer, "
            "and save it with torch.save rather than as an exported program"
        )
    return models


class _Exported:
    """A host tensor for `np.from_dlpack`, which in NumPy 2.0 looks for the method on the type."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor

    def __dlpack__(self, **options: Any) -> Any:
        return torch.to_dlpack(self._tensor)


def as_array(model: Model, tensor: Tensor | None) -> Array:
    """A view of the tensor by DLPack, which would drop a lazy negation if one were left."""
    if tensor is None:
        return None
    if not tensor.is_cpu:
        return model.backend.adopt(tensor.detach().resolve_neg().contiguous())
    # The tensor's own `__dlpack__` is slow, and `numpy()` would forbid its owner to resize it.
    return np.from_dlpack(_Exported(tensor.resolve_neg().contiguous()))


def as_tensor(array: Array, device: torch.device) -> Tensor:
    """A fresh array as a tensor on this device. One in host memory is not copied needlessly."""
    if on_device(array):
        # torch guards only its own memory against reuse while another stream still reads it.
        return torch.from_dlpack(array).clone()
    tensor = torch.from_numpy(array)
    return tensor if device == HOST else tensor.to(device)


class OnEachDevice(Generic[Bundle]):
    """Host tensors that never change, and their copy on each device that has needed them."""

    def __init__(self, bundle: Bundle) -> None:
        self.host = bundle
        self._copies = {"cpu": bundle}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.host,)

    def on(self, device: torch.device) -> Bundle:
        name = str(device)
        if name not in self._copies:
            if torch.compiler.is_compiling():  # whose tensors could not serve later calls
                return mapped(self.host, lambda tensor: tensor.to(device))
            with making_constants():
                self._copies[name] = mapped(self.host, lambda tensor: tensor.to(device))
        return self._copies[name]


def tensor_tables(tables: Tables) -> Tables:
    """The constants as tensors. They are no module buffers, which `.float()` would round."""
    return mapped(for_tensors(tables), lambda array: torch.from_numpy(np.array(array)))
