"""These tests need NVIDIA's packages but no GPU. `.ci/cuda` installs the packages and runs them."""

import gc
import os
import shutil

import pytest

from sable.cuda_setup import installed_versions
from sable.kernels import SIMULATED
from tests.cuda.toolchain.libraries import HAS_CUDSS, as_gpu, load_cudss_double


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
def cudss_double(toolchain):
    if not HAS_CUDSS:
        pytest.skip("needs cuDSS from the cuda12 extra")
    return load_cudss_double()


@pytest.fixture(scope="module")
def stand_in(toolchain):
    with as_gpu() as cupy:
        yield cupy


@pytest.fixture(scope="session", params=["blocks", "cudss"] if HAS_CUDSS else ["blocks"])
def linear_solver(request):
    return request.param


@pytest.fixture(scope="module")
def cupy(stand_in):
    return stand_in
