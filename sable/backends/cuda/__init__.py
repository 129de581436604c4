"""The GPU path: the paper's kernels, with Sable's block LU or with cuDSS as the linear solver."""

from sable.backends.cuda.backend import CudaBackend
from sable.backends.cuda.device import use_stream

__all__ = ["CudaBackend", "use_stream"]
