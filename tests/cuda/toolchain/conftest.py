"""These tests need NVIDIA's packages but no GPU. `.ci/cuda` installs the packages and runs them."""

import ctypes
import gc
import importlib.metadata
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from sable.kernels import SIMULATED
from sable.versions import installed_versions
from tests.cuda import simulated_gpu, strict_cupy
from tests.cuda.toolchain import host_gpu

HAS_CUDSS = len(installed_versions(["nvmath-python", "nvidia-cudss-cu12"])) == 2


def installed_file(distribution, name):
    """From CUDA 13 on, NVIDIA's distributions have no suffix."""
    found, *_ = installed_versions([distribution, distribution.removesuffix("-cu12")])
    return Path(
        next(file for file in importlib.metadata.files(found) if file.name == name).locate()
    )


def why_not():
    for names in (["numba-cuda"], ["cupy-cuda12x", "cupy-cuda13x"]):
        if not installed_versions(names):
            return f"needs {names[0]}; run .ci/cuda"
    if SIMULATED or os.environ.get("SABLE_TEST_GPU"):
        return "needs a process of its own, without the simulator; run .ci/cuda"
    return None if shutil.which("cc") else "needs a C compiler"


@pytest.fixture(scope="session")
def toolchain():
    if reason := why_not():
        pytest.skip(reason)
    gc.set_threshold(50_000, 20, 20)  # as in tests/conftest.py, which is not loaded here


@pytest.fixture(scope="session")
def cudss_double(toolchain, tmp_path_factory):
    """Loaded under cuDSS's soname before nvmath looks, so that the real binding calls it."""
    if not HAS_CUDSS:
        pytest.skip("needs cuDSS from the cuda12 extra")
    folder = tmp_path_factory.mktemp("cudss")
    headers = [
        installed_file("nvidia-cudss-cu12", "cudss.h").parent,
        installed_file("nvidia-cuda-runtime-cu12", "library_types.h").parent,
        installed_file("nvidia-cuda-nvcc-cu12", "host_config.h").parent.parent,
    ]
    (folder / "empty.c").touch()
    sources = {"libcublasLt.so.12": folder / "empty.c", "libcublas.so.12": folder / "empty.c"}
    sources["libcudss.so.1"] = Path(__file__).with_name("cudss_double.c")
    for soname, source in sources.items():
        flags = ["-shared", "-fPIC", "-O2", "-Wall", "-Werror", f"-Wl,-soname,{soname}"]
        flags += [f"-isystem{path}" for path in headers]
        subprocess.run(["cc", *flags, source, "-lm", "-o", folder / soname], check=True)
        library = ctypes.CDLL(folder / soname, ctypes.RTLD_GLOBAL)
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
def as_gpu():
    """Everything that only a device reaches runs, with the host as the device."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", strict_cupy.module())
        host_gpu.install(patch)
        if not HAS_CUDSS:  # the kernels around it can still be compiled
            simulated_gpu.replace_cudss(patch)
        yield sys.modules["cupy"]


@pytest.fixture(scope="module")
def libraries(toolchain, request):
    if HAS_CUDSS:
        request.getfixturevalue("cudss_double")


@pytest.fixture(scope="module")
def stand_in(libraries):
    with as_gpu() as cupy:
        yield cupy


@pytest.fixture(scope="session", params=["blocks", "cudss"] if HAS_CUDSS else ["blocks"])
def linear_solver(request):
    return request.param


@pytest.fixture(scope="module")
def cupy(stand_in):
    return stand_in
