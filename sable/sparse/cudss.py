"""Sparse LU on the device with cuDSS 1.x, bound to our buffers by pointer.

In the CUDA simulator, SuperLU takes its place on the same buffers.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from sable.arrays import Array
from sable.cuda_setup import cudss_advice, import_cudss
from sable.errors import DeviceError
from sable.sparse.operators import Csr, embed_csr

# From CUDA's library_types.h: cudaDataType_t, and the first two of libraryPropertyType.
_DATA_TYPE = {"float32": 0, "float64": 1, "int32": 10, "int64": 24}
_MAJOR_VERSION, _MINOR_VERSION = 0, 1


def version() -> tuple[int, int]:
    """The loaded library's version. Other major versions load too, but number enums otherwise."""
    cudss = import_cudss()
    try:
        major, minor = cudss.get_property(_MAJOR_VERSION), cudss.get_property(_MINOR_VERSION)
    except RuntimeError as error:
        raise DeviceError(cudss_advice(error)) from error
    if major != 1:
        raise DeviceError(
            f"Sable needs cuDSS 1.x, but {major}.{minor} was loaded. Remove that one from the "
            "library path, or install nvidia-cudss-cu12 or nvidia-cudss-cu13 in version 1."
        )
    return major, minor


class CudssLU:
    """Analyses one block. Then reads `values` and `rhs`, and writes `solution`, in place.

    All three are contiguous device arrays with a row for each block, which cuDSS calls a *uniform
    batch*. If it were given the block-diagonal matrix instead, it would spend seconds ordering all
    of it on the host. All work goes to `stream`. J1ᵀ has the pattern of J1, so a transposed solve
    only needs other values. `close` must be called.
    """

    def __init__(
        self, pattern: Csr, values: Array, rhs: Array, solution: Array, stream: int
    ) -> None:
        cudss = self._cudss = import_cudss()
        self._buffers = pattern, values, rhs, solution  # cuDSS holds only their addresses
        with ExitStack() as owned, _translated_errors():
            handle = cudss.create()
            owned.callback(cudss.destroy, handle)
            cudss.set_stream(handle, stream)
            config = cudss.config_create()
            owned.callback(cudss.config_destroy, config)
            _configure(config, len(values))
            data = cudss.data_create(handle)
            owned.callback(cudss.data_destroy, handle, data)

            matrices = []
            for describe, *buffers in (_sparse, pattern, values), (_dense, solution), (_dense, rhs):
                matrices.append(describe(*buffers))
                owned.callback(cudss.matrix_destroy, matrices[-1])
            self._handle, self._problem = handle, (config, data, *matrices)
            self._execute(cudss.Phase.ANALYSIS)
            self._owned = owned.pop_all()

    def factorize(self) -> None:
        """Factorise the present values, owing nothing to earlier ones."""
        self._execute(self._cudss.Phase.FACTORIZATION)

    def refactorize(self) -> None:
        """Factorise values that follow on from those last factorised."""
        self._execute(self._cudss.Phase.REFACTORIZATION)

    def solve(self) -> None:
        """Solve for the present right-hand side. Tiny pivots are replaced and not reported."""
        self._execute(self._cudss.Phase.SOLVE)

    def close(self) -> None:
        """Free every handle. The stream must be idle."""
        with _translated_errors():
            self._owned.close()

    def _execute(self, phase: int) -> None:
        with _translated_errors():
            self._cudss.execute(self._handle, phase, *self._problem)


def _configure(config: int, blocks: int) -> None:
    cudss = import_cudss()
    settings = {
        # Matching would fix a permutation and a scaling from the values present at analysis.
        cudss.ConfigParam.MATCHING_ALG: cudss.MatchingAlg.NONE,
        # DETERMINISTIC_MODE must stay off. CUDSS.jl's known issues report that a solve crashes
        # if it is on in a uniform batch.
        cudss.ConfigParam.UBATCH_SIZE: blocks,
    }
    for option, setting in settings.items():
        value = np.array([setting], dtype=cudss.get_config_param_dtype(option))
        cudss.config_set(config, option, value.ctypes.data, value.nbytes)


def _sparse(pattern: Csr, values: Array) -> Any:
    cudss = import_cudss()
    order = pattern.indptr.size - 1
    no_row_ends = 0
    return cudss.matrix_create_csr(
        order,
        order,
        pattern.indices.size,
        pattern.indptr.data.ptr,
        no_row_ends,
        pattern.indices.data.ptr,
        values.data.ptr,
        _DATA_TYPE[pattern.indptr.dtype.name],
        _DATA_TYPE[pattern.indices.dtype.name],
        _DATA_TYPE[values.dtype.name],
        cudss.MatrixType.GENERAL,
        cudss.MatrixViewType.FULL,
        cudss.IndexBase.ZERO,
    )


def _dense(vector: Array) -> Any:
    cudss = import_cudss()
    size, kind = vector.shape[1], _DATA_TYPE[vector.dtype.name]
    return cudss.matrix_create_dn(size, 1, size, vector.data.ptr, kind, cudss.Layout.COL_MAJOR)


@contextmanager
def _translated_errors() -> Iterator[None]:
    cudss = import_cudss()
    try:
        yield
    except cudss.cuDSSError as error:
        if error.status == cudss.Status.ALLOC_FAILED:
            raise MemoryError("cuDSS ran out of device memory.") from error
        raise DeviceError(f"cuDSS failed with {error}. `sable doctor` checks the setup.") from error


class SimulatedLU:
    """As `CudssLU`, with SuperLU on host arrays."""

    def __init__(self, pattern: Csr, values: Array, rhs: Array, solution: Array) -> None:
        self._pattern = embed_csr(pattern, rhs.shape[1], len(rhs))
        self._values, self._rhs, self._solution = values, rhs, solution
        self._factors: list[SuperLU | None] = []

    def factorize(self) -> None:
        """Factorise the present values."""
        entries = (self._values.ravel(), self._pattern.indices, self._pattern.indptr)
        matrix = sp.csr_array(entries, shape=(self._rhs.size,) * 2).tocsc()
        self._factors = [_factors(matrix)]
        if self._factors[0] is None:
            # SuperLU refuses the whole matrix for one singular block, where cuDSS carries on.
            width = self._rhs.shape[1]
            blocks = (slice(first, first + width) for first in range(0, self._rhs.size, width))
            self._factors = [_factors(matrix[block, block]) for block in blocks]

    refactorize = factorize

    def solve(self) -> None:
        """Solve for the present right-hand side. A singular block's answer is NaN."""
        parts = len(self._factors)
        sides, answers = self._rhs.reshape(parts, -1), self._solution.reshape(parts, -1)
        for factors, side, answer in zip(self._factors, sides, answers, strict=True):
            answer[:] = np.nan if factors is None else factors.solve(side)

    def close(self) -> None:
        """Free the factors."""
        self._factors = []


def _factors(matrix: sp.csc_array) -> SuperLU | None:
    try:
        # Merging small subtrees into one supernode would let a block's overflow reach the next.
        return splu(matrix, relax=1)
    except RuntimeError:
        return None
