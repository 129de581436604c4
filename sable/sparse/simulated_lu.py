"""SuperLU in the place of cuDSS, on the same block-diagonal buffers, for the CUDA simulator."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from sable.arrays import Array
from sable.sparse.embedding import Csr, embed_csr


class SimulatedLU:
    """Reads `values` and `rhs`, and writes `solution`, in place. Each has a row for each block."""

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
