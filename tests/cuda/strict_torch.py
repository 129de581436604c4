"""CUDA tensors for a torch that has no GPU, at least as strict as real ones.

Every tensor stays in host memory, and a mark on its storage says which device it is meant to be
on. Operations pass the mark on, in the backward pass too, and refuse to mix devices. Each copy and
each wait that CUDA would need goes into the events of the stand-in for CuPy, with which tensors
are shared by DLPack.
"""

import importlib
import warnings
from contextlib import contextmanager
from functools import wraps
from types import SimpleNamespace

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from sable.layer import registry
from tests.cuda import strict_cupy
from tests.cuda.strict_cupy import events

HOST = "host"
# Made inside torch, where a real tensor would have had the device of its neighbours.
ANYWHERE = "anywhere"

FACTORIES = "arange empty eye full linspace ones rand randint randn randperm zeros".split()  # noqa: SIM905
FACTORIES += [f"{name}_like" for name in ("empty", "full", "ones", "zeros")]
NEW_METHODS = "new_empty", "new_full", "new_ones", "new_zeros"

# The host must see a number before these return: a value, a size, or whether an error occurred.
WAITING = """_local_scalar_dense item is_nonzero equal allclose nonzero masked_select bincount
isin _unique2 unique_dim unique_consecutive median nanmedian _linalg_check_errors _linalg_eigh
_linalg_svd linalg_pinv""".split()  # noqa: SIM905
INDEXING = "index", "index_put", "index_put_", "_index_put_impl_"

_REAL_NUMPY, _REAL_TOLIST = Tensor.numpy, Tensor.tolist


def _storage(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.untyped_storage() if torch._C._has_storage(tensor) else tensor


def place_of(tensor):
    """A device's number, HOST or ANYWHERE."""
    return getattr(_storage(tensor), "place", HOST)


def on_device(tensor):
    return isinstance(place_of(tensor), int)


def _placed(tensor, place):
    if isinstance(place, int) and tensor.nbytes > strict_cupy.largest_block:
        raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {tensor.nbytes} bytes")
    _storage(tensor).place = place
    return tensor


def _place_named(device):
    device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    if device.type == "cpu":
        return HOST
    return strict_cupy.current_device() if device.index is None else device.index


def _note_copy(tensor, source, target):
    if isinstance(source, int) and target == HOST:
        events.append(("download", tensor.nbytes))
    elif source == HOST and isinstance(target, int):
        events.append(("upload", tensor.nbytes))


class Placing(TorchDispatchMode):
    """Sees every operation, and puts its results where its operands are."""

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        options = options or {}
        if operation.namespace == "sable":
            with self:
                return registry._kernels[operation.__name__](*arguments, **options)
        name = operation.overloadpacket.__name__
        tensors = [each for each in tree_leaves((arguments, options)) if isinstance(each, Tensor)]
        place = self._place_of_operands(name, arguments, tensors)
        if isinstance(place, int) and not operation.is_view:
            events.append(("download", 8) if name in WAITING else "torch")
        found = operation(*arguments, **options)
        for result in tree_leaves(found):
            if isinstance(result, Tensor) and self._takes_place(result, tensors, place):
                _placed(result, place)
        return found

    @staticmethod
    def _takes_place(result, operands, place):
        if result.is_meta:  # torch works out shapes with those
            return False
        is_fresh = not any(_storage(result) is _storage(operand) for operand in operands)
        return is_fresh or (place_of(result) == ANYWHERE and isinstance(place, int))

    @staticmethod
    def _place_of_operands(name, arguments, tensors):
        if name == "copy_":
            _note_copy(arguments[1], place_of(arguments[1]), place_of(arguments[0]))
            return place_of(arguments[place_of(arguments[0]) == ANYWHERE])
        if name in INDEXING and on_device(arguments[0]):
            indices = [index for index in arguments[1] if index is not None]
            for index in indices:  # torch moves those on the host itself
                _note_copy(index, place_of(index), place_of(arguments[0]))
                if index.dtype == torch.bool and on_device(index):
                    events.append(("download", 8))
            tensors = [each for each in tensors if not any(each is index for index in indices)]
        devices = {place_of(tensor) for tensor in tensors if on_device(tensor)}
        on_host = [tensor for tensor in tensors if place_of(tensor) == HOST]
        # A lone number may come from the host, but cannot take in a device's.
        written = name.endswith("_") and any(tensor is arguments[0] for tensor in on_host)
        if len(devices) > 1 or (devices and (written or any(tensor.ndim for tensor in on_host))):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}.")
        if devices:
            return devices.pop()
        return HOST if on_host else ANYWHERE


class _Moved(torch.autograd.Function):
    @staticmethod
    def forward(tensor, place):
        _note_copy(tensor, place_of(tensor), place)
        with torch._C._DisableTorchDispatch():
            return _placed(tensor.clone(), place)

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.source = place_of(inputs[0])

    @staticmethod
    def backward(ctx, gradient):
        return _Moved.apply(gradient, ctx.source), None


def _to(tensor, *arguments, copy=False, convert=Tensor.to, **options):
    if arguments and isinstance(arguments[0], Tensor):
        arguments = arguments[0].device, arguments[0].dtype
    device, dtype, *_ = torch._C._nn._parse_to(*arguments, **options)
    converted = convert(tensor, dtype or tensor.dtype, copy=copy)
    if device is None or _place_named(device) == place_of(tensor):
        return converted
    move = _Moved.apply if converted.requires_grad else _Moved.forward
    return move(converted, _place_named(device))


def _factory(make, from_data=False):
    """`make` with a `device` that may be a GPU. By default it is that of a tensor given first."""

    @wraps(make)
    def placing(*arguments, device=None, **options):
        first = arguments[0] if arguments and isinstance(arguments[0], Tensor) else None
        if device is not None and torch.device(device).type == "meta":
            return make(*arguments, device=device, **options)
        place = HOST if first is None else place_of(first)
        place = place if device is None else _place_named(device)
        made = make(*arguments, **options)
        if from_data:
            _note_copy(made, HOST, place)
        return _placed(made, place)

    return placing


def _numpy(tensor, *, force=False):
    if on_device(tensor) and not force:
        raise TypeError("can't convert cuda device type tensor to numpy. Use Tensor.cpu() first.")
    return _REAL_NUMPY(tensor.detach().cpu() if force else tensor, force=force)


def _export(tensor, *, export=Tensor.__dlpack__, **options):
    if not on_device(tensor):
        return export(tensor, **options)
    if tensor.requires_grad or tensor.is_neg():
        raise BufferError("Can't export tensors that require gradient or have a negative bit.")
    if place_of(tensor) != strict_cupy.current_device():
        raise BufferError("Can't export tensors on a different CUDA device index.")
    with torch._C._DisableTorchDispatch():
        return strict_cupy.ndarray(_REAL_NUMPY(tensor))


def _export_capsule(tensor, export=torch.to_dlpack):
    assert not on_device(tensor), "NumPy would refuse a capsule of device memory"
    return export(tensor)


def _import(array, import_=torch.from_dlpack):
    if not isinstance(array, strict_cupy.ndarray):
        return import_(array)
    tensor = _placed(torch.from_numpy(array.memory), array.device.id)
    _storage(tensor).is_foreign = True
    return tensor


def _record_stream(tensor, stream):
    """The real one ignores another library's memory without a word."""
    assert not getattr(_storage(tensor), "is_foreign", False), "record_stream would do nothing"


def _device(tensor, real=Tensor.device):
    return torch.device("cuda", place_of(tensor)) if on_device(tensor) else real.__get__(tensor)


def _dlpack_device(tensor, real=Tensor.__dlpack_device__):
    return (2, place_of(tensor)) if on_device(tensor) else real(tensor)


def _cuda_functions():
    """Random numbers come from the host's generator, and every stream's work is done at once."""
    streams = [SimpleNamespace(cuda_stream=0)]

    @contextmanager
    def on_stream(stream):
        streams.append(stream)
        yield
        streams.pop()

    return {
        "Stream": lambda device=None: SimpleNamespace(cuda_stream=0x70),
        "stream": on_stream,
        "_sleep": lambda cycles: None,
        "is_available": lambda: True,
        "is_current_stream_capturing": lambda: False,
        "device_count": lambda: strict_cupy.DEVICES,
        "current_device": strict_cupy.current_device,
        "device": lambda device: strict_cupy.Device(_place_named(device)),
        "current_stream": lambda device=None: streams[-1],
        "synchronize": lambda device=None: events.append("synchronize"),
        "get_rng_state": lambda device: None,
        "set_rng_state": lambda state, device: None,
        "manual_seed": lambda seed: None,
    }


@contextmanager
def installed(patch):
    """`patch` is a `pytest.MonkeyPatch`, which outlives this."""
    # Forward mode compiles this on first use, and TorchScript would not know our replacements.
    with warnings.catch_warnings(action="ignore"):
        importlib.import_module("torch._decomp.decompositions_for_jvp")
    members = {
        "device": property(_device),
        "is_cpu": property(lambda tensor: tensor.device.type == "cpu"),
        "is_cuda": property(on_device),
        "to": _to,
        "cpu": lambda tensor: _to(tensor, "cpu"),
        "cuda": lambda tensor, device="cuda": _to(tensor, device),
        "numpy": _numpy,
        "tolist": lambda tensor: _REAL_TOLIST(tensor.detach().cpu()),
        "record_stream": _record_stream,
        "new_tensor": _factory(Tensor.new_tensor, from_data=True),
        "__dlpack__": _export,
        "__dlpack_device__": _dlpack_device,
        **{name: _factory(getattr(Tensor, name)) for name in NEW_METHODS},
    }
    functions = {name: _factory(getattr(torch, name)) for name in FACTORIES}
    functions["tensor"] = _factory(torch.tensor, from_data=True)
    functions |= {"from_dlpack": _import, "to_dlpack": _export_capsule}
    for owner, replacements in (
        (Tensor, members),
        (torch, functions),
        (torch.cuda, _cuda_functions()),
    ):
        for name, replacement in replacements.items():
            patch.setattr(owner, name, replacement)
    with Placing():
        yield
