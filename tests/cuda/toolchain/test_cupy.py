"""The stand-in has nothing that the real CuPy lacks, and each call to it fits the real one."""

import importlib
import inspect
import sys
import weakref
from operator import attrgetter
from types import SimpleNamespace

import pytest

import sable
from sable import studies
from sable.backends.cuda.device import _Stream
from sable.errors import explaining_full_device
from tests.cuda import strict_cupy
from tests.cuda.toolchain.libraries import as_gpu
from tests.cuda.toolchain.test_compile import use_everything


@pytest.fixture
def real(toolchain):
    cupy = importlib.import_module("cupy")
    assert cupy.__file__
    return cupy


def names_in(space, prefix=""):
    for name, value in vars(space).items():
        if name.startswith("_"):
            continue
        yield prefix + name
        if isinstance(value, SimpleNamespace):
            yield from names_in(value, f"{prefix}{name}.")


def test_every_name_exists(real):
    stand_in = strict_cupy.module()
    names = [*names_in(stand_in), "cuda.Stream.from_external", "cuda.Stream.synchronize"]
    names += ["cuda.Stream.wait_event", "cuda.Event.record", "cuda.Device.compute_capability"]
    names += ["cuda.MemoryPointer.ptr", "cuda.Device.id", "ndarray.__dlpack_device__"]
    names += [f"cuda.MemoryPool.{name}" for name in names_in(stand_in.get_default_memory_pool())]
    members = set(vars(stand_in.zeros(1))) | set(names_in(strict_cupy.ndarray))
    names += [
        f"ndarray.{name}" for name in [*strict_cupy.METHODS, *members - {"memory", "_device"}]
    ]
    assert len(names) > 50
    for name in names:
        assert attrgetter(name)(real) is not None
    assert real.ndarray.__module__ == "cupy"  # which is how `on_device` knows it
    assert issubclass(real.cuda.memory.OutOfMemoryError, MemoryError)
    with pytest.raises(sable.DeviceError, match="run out of memory"), explaining_full_device():
        raise real.cuda.memory.OutOfMemoryError(1, 2)
    with pytest.raises(sable.DeviceError, match="run out of memory"), explaining_full_device():
        raise real.cuda.runtime.CUDARuntimeError(2)  # as when not even a context fits
    assert issubclass(real.cuda.runtime.CUDARuntimeError, RuntimeError)


@pytest.fixture(scope="module", autouse=True)
def _calls_of_a_solve(toolchain):
    """Make the calls, whichever other tests have run."""
    with as_gpu():
        use_everything()
        net, options = sable.load("demo"), {"device": "cuda", "vm_limits": (1.0, 1.03)}
        sable.Solver(net, "cuda").solve(sys.modules["cupy"].asarray(net.pd), start="dc")
        studies.solve(net, studies.Samples(2), distributed_slack="pmax", p_limits=True, **options)
        studies.n1(net, studies.Samples(2), branches=[2, 3], vm_change=0.001, **options)


def signature_of(function):
    """Cython gives the signature only as the first line of the docstring."""
    try:
        return inspect.signature(function)
    except ValueError:
        declared = function.__doc__.splitlines()[0].partition("(")[2].rpartition(")")[0]
        # Only the names, and which have defaults, matter: drop C types and default values.
        parts = [text.partition("=") for text in declared.split(", ")]
        listed = ", ".join(name.split()[-1] + (equals and "=0") for name, equals, _ in parts)
        return inspect.signature(eval(f"lambda {listed}: 0"))


def test_every_call_fits_the_real_signature(real):
    assert len(strict_cupy.calls) > 20
    for name, count, keywords in strict_cupy.calls:
        function = attrgetter(name)(real)
        if isinstance(function, real.ufunc):
            assert (count, keywords) == (function.nin, ())
        else:
            count += name.startswith("ndarray.")
            signature_of(function).bind(*range(count), **dict.fromkeys(keywords))


def test_cupy_takes_our_stream_and_never_destroys_it(real, monkeypatch):
    failures = []  # with no driver, a call of cudaStreamDestroy raises
    monkeypatch.setattr(sys, "unraisablehook", failures.append)
    stream = real.cuda.Stream.from_external(_Stream(0x5000))
    assert stream.ptr == 0x5000
    gone = weakref.ref(stream)
    del stream
    assert gone() is None
    assert not failures


def test_the_extra_alone_lets_cupy_compile_its_own_kernels(real):
    if not hasattr(real._core.core, "add_cupy_include_dirs"):
        pytest.skip("needs the private functions of CuPy 14.3")
    core, compiler = real._core.core, real.cuda.compiler
    options = core.add_cupy_include_dirs(core.add_runtime_include_dirs(("--std=c++17",)))
    source = "#include <cupy/carray.cuh>\n__global__ void cosine(double* x) { *x = cos(*x); }"
    target = "-arch=compute_89", "--device-as-default-execution-space"
    ptx, _ = compiler._NVRTCProgram(source, "cosine.cu", method="ptx").compile(options + target)
    assert b"cosine" in ptx
