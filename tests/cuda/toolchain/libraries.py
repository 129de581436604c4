"""NVIDIA's packages, with doubles for the parts that need a driver."""

import ctypes
import importlib.metadata
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest

from sable.cuda_setup import installed_versions
from tests.cuda import simulated_gpu, strict_cupy
from tests.cuda.toolchain import host_gpu

HAS_CUDSS = len(installed_versions(["nvmath-python", "nvidia-cudss-cu12"])) == 2


def installed_file(distribution, name):
    """From CUDA 13 on, NVIDIA's distributions have no suffix."""
    found, *_ = installed_versions([distribution, distribution.removesuffix("-cu12")])
    return Path(
        next(file for file in importlib.metadata.files(found) if file.name == name).locate()
    )


@cache
def load_cudss_double():
    """Loaded under cuDSS's soname before nvmath looks, so that the real binding calls it."""
    headers = [
        installed_file("nvidia-cudss-cu12", "cudss.h").parent,
        installed_file("nvidia-cuda-runtime-cu12", "library_types.h").parent,
        installed_file("nvidia-cuda-nvcc-cu12", "host_config.h").parent.parent,
    ]
    with tempfile.TemporaryDirectory() as folder:
        (empty := Path(folder, "empty.c")).touch()
        sources = {"libcublasLt.so.12": empty, "libcublas.so.12": empty}
        sources["libcudss.so.1"] = Path(__file__).with_name("cudss_double.c")
        for soname, source in sources.items():
            flags = ["-shared", "-fPIC", "-O2", "-Wall", "-Werror", f"-Wl,-soname,{soname}"]
            flags += [f"-isystem{path}" for path in headers]
            subprocess.run(["cc", *flags, source, "-lm", "-o", Path(folder, soname)], check=True)
            library = ctypes.CDLL(Path(folder, soname), ctypes.RTLD_GLOBAL)
    return Variables(library)


class Variables:
    """The double's `double_*` variables."""

    def __init__(self, library):
        self._library = library

    def __getattr__(self, name):
        kind = (
            ctypes.c_long if name in ("most_rows", "analysed_rows", "last_stream") else ctypes.c_int
        )
        return kind.in_dll(self._library, f"double_{name}")


@contextmanager
def as_gpu(simulated_cudss=True):
    """Everything that only a device reaches runs, with the host as the device.

    Where cuDSS is not installed, `simulated_cudss` lets the kernels around it run all the same.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", strict_cupy.module())
        host_gpu.install(patch)
        if HAS_CUDSS:
            load_cudss_double()
        elif simulated_cudss:
            simulated_gpu.replace_cudss(patch)
        yield sys.modules["cupy"]
