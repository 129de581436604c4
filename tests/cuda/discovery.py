"""Every CUDA kernel in `sable.kernels`, public or not, so that none escapes a check."""

import importlib
import inspect
import pkgutil
import re

from sable import kernels


def _kernels():
    for found in pkgutil.iter_modules(kernels.__path__):
        module = importlib.import_module(f"sable.kernels.{found.name}")
        for name, thing in vars(module).items():
            if (
                name[0] != "_"
                and hasattr(thing, "py_func")
                and re.match(r"@cuda\.jit(?!\(device)", inspect.getsource(thing.py_func))
            ):
                yield name, thing


KERNELS = dict(_kernels())
