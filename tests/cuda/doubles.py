"""Run a program as if this machine had a GPU. Nothing that it times says anything about one.

python -m tests.cuda.doubles sable train demo --method dc3 --device cuda

CuPy and torch's CUDA tensors are strict stand-ins. The kernels go through numba-cuda where that is
installed, and are otherwise compiled for this processor.
"""

import importlib.util
import os
import runpy
import shutil
import sys
from contextlib import ExitStack, contextmanager

import pytest


@contextmanager
def doubles(with_numba_cuda):
    """Gives the stand-in for CuPy. This must come before the first import of Numba."""
    os.environ["NUMBA_ENABLE_CUDASIM"] = str(int(not with_numba_cuda))
    with ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        if with_numba_cuda:
            from tests.cuda.toolchain import libraries

            cupy = stack.enter_context(libraries.as_gpu(simulated_cudss=False))
        else:
            from tests.cuda import native_kernels, simulated_gpu

            cupy = simulated_gpu.install(patch, native_kernels.launch)
        if importlib.util.find_spec("torch"):
            from tests.cuda import strict_torch

            stack.enter_context(strict_torch.installed(patch))
        yield cupy


def main():
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    del sys.argv[0]
    with doubles(bool(importlib.util.find_spec("numba_cuda") and shutil.which("cc"))):
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    main()
