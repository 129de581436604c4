"""Importing this loads `numba.cuda`, or raises a `DeviceError` that says what to install."""

from sable.cuda_setup import import_numba_cuda

SIMULATED: bool = ".simulator" in import_numba_cuda().jit.__module__
"""Whether NUMBA_ENABLE_CUDASIM=1 was set when Numba was imported."""
