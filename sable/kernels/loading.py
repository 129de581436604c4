"""Importing this loads `numba.cuda`, or raises a `DeviceError` that says what to install."""

from sable.cuda_setup import import_numba_cuda

import_numba_cuda()
