"""Find races without a GPU: run the kernels' source, and record what each thread reads and writes.

Two accesses to one address conflict if one is a write, and no barrier of their common block lies
between them. Two kinds are allowed: writes of the same value, which is how threads raise a flag,
and atomics.
"""

import itertools
import sys
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np

from sable.kernels import launch
from sable.kernels.launch import map_arrays

_me = threading.local()


class Race(AssertionError):
    pass


class Traced:
    """An array that logs each access to one of its numbers."""

    def __init__(self, values, log):
        self.values, self.log, self.shape, self.dtype = values, log, values.shape, values.dtype

    def view(self, dtype):
        return Traced(self.values.view(dtype), self.log)

    def __getitem__(self, index):
        found = self.values[index]
        if isinstance(found, np.ndarray):
            return Traced(found, self.log)
        self.note(index, "read")
        return found

    def __setitem__(self, index, value):
        self.values[index] = value
        self.note(index, "write", self.values[index].tobytes())

    def note(self, index, kind, value=None):
        index = index if isinstance(index, tuple) else (index,)
        assert min(index) >= 0, "a GPU would pay for wrapping this index, if it was meant"
        offset = sum(int(k) * step for k, step in zip(index, self.values.strides, strict=True))
        access = _me.block, _me.barriers, _me.thread, kind, value
        self.log[self.values.ctypes.data + offset].add(access)


class Cuda:
    """What the kernels use of `numba.cuda`."""

    def __init__(self, detector):
        self._detector, self.atomic = detector, SimpleNamespace(max=self._atomic_max)

    def __getattr__(self, name):  # threadIdx, blockIdx, blockDim and gridDim
        return getattr(_me, name)

    def grid(self, _):
        block, size, thread = _me.blockIdx, _me.blockDim, _me.threadIdx
        return block.x * size.x + thread.x, block.y * size.y + thread.y

    def gridsize(self, _):
        return _me.gridDim.x * _me.blockDim.x, _me.gridDim.y * _me.blockDim.y

    def syncthreads(self):
        caller = sys._getframe(1)
        while caller.f_code.co_name in ("barrier", "__call__"):
            caller = caller.f_back
        site = caller.f_code.co_name, caller.f_lineno
        self._detector.barrier_sites.add(site)
        _me.team.wait(timeout=60)  # even for a removed barrier, so that the answers stay right
        _me.barriers += site != self._detector.removed

    @staticmethod
    def _atomic_max(array, index, value):
        array.values[index] = max(array.values[index], value)
        array.note(index, "atomic")


class Detector:
    """Takes the place of every launch. `removed` is a barrier's site, which then orders nothing."""

    def __init__(self, monkeypatch, removed=None):
        self.removed, self.barrier_sites, self.launched = removed, set(), set()
        for name, module in list(sys.modules.items()):
            if (
                name.startswith("sable.kernels.")
                and name != launch.__name__
                and hasattr(module, "cuda")
            ):
                monkeypatch.setattr(module, "cuda", Cuda(self))
        monkeypatch.setattr(launch, "launch_shape", _a_thread_for_each_item)
        monkeypatch.setattr(launch, "_bind", lambda *given: lambda: self._run(*given))

    def _run(self, kernel, grid, block, arguments):
        log = defaultdict(set)
        traced = [map_arrays(lambda array: Traced(array, log), part) for part in arguments]
        threads = list(itertools.product(*map(range, block)))

        def run_thread(which, thread, team):
            _me.block, _me.thread, _me.barriers, _me.team = which, thread, 0, team
            _me.gridDim, _me.blockDim, _me.blockIdx, _me.threadIdx = (
                SimpleNamespace(x=x, y=y) for x, y in (grid, block, which, thread)
            )
            try:
                with np.errstate(all="ignore"):
                    kernel.py_func(*traced)
            except BaseException:
                team.abort()
                raise

        with ThreadPoolExecutor(len(threads)) as pool:
            run_all = pool.map if "team_scenarios" in kernel.py_func.__code__.co_names else map
            for which in itertools.product(*map(range, grid)):
                team = threading.Barrier(len(threads))
                list(run_all(run_thread, itertools.repeat(which), threads, itertools.repeat(team)))
        self.launched.add(kernel.py_func.__name__)
        for accesses in log.values():
            for one, other in _conflicts(accesses):
                raise Race(f"in {kernel.py_func.__name__}, {one} meets {other}")


def _a_thread_for_each_item(scenarios, items):
    return (-(-items // 4), -(-scenarios // 2)), (4, 2)


def _conflicts(accesses):
    for write in accesses:
        block, barriers, thread, kind, value = write
        for other in accesses if kind == "write" else ():
            ordered = other[0] == block and (other[1] != barriers or other[2] == thread)
            if not ordered and other[3:] != ("write", value):
                yield write, other
