"""Load NVIDIA's packages, and turn each way that they fail into an error that says what to do."""

import functools
import importlib
import importlib.metadata
import importlib.util
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np

from sable.errors import DeviceError, explaining_full_device

_PACKAGES = ("cupy", "numba_cuda")
# The compiler's libraries, and the package that has each for CUDA 12 and for CUDA 13.
_COMPILER = {
    "nvvm": {12: "nvidia-cuda-nvcc-cu12", 13: "nvidia-nvvm"},
    "nvrtc": {12: "nvidia-cuda-nvrtc-cu12", 13: "nvidia-cuda-nvrtc"},
    "nvJitLink": {12: "nvidia-nvjitlink-cu12", 13: "nvidia-nvjitlink"},
}
_CUDA_MAJORS = (12, 13)
_WITHOUT_A_GPU = "Without a GPU, use device='cpu', or set NUMBA_ENABLE_CUDASIM=1 to simulate one."


def import_numba_cuda() -> ModuleType:
    """Import `numba.cuda`. Call this before anything else imports it."""
    failure = _numba_cuda_failure()
    if failure:
        message, cause = failure
        raise DeviceError(message) from cause
    return importlib.import_module("numba.cuda")


@functools.cache  # a second import would trip over what the first left behind
def _numba_cuda_failure() -> tuple[str, Exception] | None:
    try:
        with _row_stack(), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            cuda = importlib.import_module("numba.cuda")
            if getattr(cuda, "implementation", None) == "NVIDIA":
                importlib.import_module("numba.cuda.np.arrayobj")
    except Exception as error:  # a broken install raises anything
        return _broken("numba-cuda", error), error
    return None


@contextmanager
def _row_stack() -> Iterator[None]:
    """numba-cuda's `arrayobj` names `np.row_stack` once as it loads. NumPy 2.5 has removed it."""
    names = vars(np)
    if "row_stack" in names:
        yield
        return
    names["row_stack"] = functools.wraps(np.vstack)(lambda arrays: np.vstack(arrays))
    try:
        yield
    finally:
        del names["row_stack"]


def count_gpus() -> int:
    """How many GPUs there are, at least one."""
    missing = [name for name in _PACKAGES if importlib.util.find_spec(name) is None]
    if missing:
        names = " and ".join(missing).replace("_", "-")
        raise DeviceError(f"The CUDA path needs {names}. {_install_extra()} {_WITHOUT_A_GPU}")
    try:
        runtime = importlib.import_module("cupy").cuda.runtime
    except Exception as error:
        raise DeviceError(_broken("CuPy", error)) from error
    try:
        return int(runtime.getDeviceCount())
    except RuntimeError as error:
        raise DeviceError(
            f"No CUDA device can be used ({_summary(error)}). {_driver_advice(runtime)} "
            + _WITHOUT_A_GPU
        ) from error


def _driver_advice(runtime: Any) -> str:
    # Both are 1000·major + 10·minor. Without a driver, its version is 0.
    driver, built_for = runtime.driverGetVersion() // 1000, _cuda_major()
    if not driver:
        return "Install NVIDIA's driver, so that nvidia-smi lists a GPU."
    if built_for and driver < built_for:
        other = f", or install 'sable-powerflow[cuda{driver}]' in a new environment"
        return (
            f"The driver is for CUDA {driver} and CuPy for CUDA {built_for}. Update the driver"
            f"{other if driver in _CUDA_MAJORS else ''}."
        )
    return "Check that nvidia-smi lists a GPU, and that CUDA_VISIBLE_DEVICES does not hide it."


@contextmanager
def explaining_compiler(device_index: int) -> Iterator[None]:
    """Wrap the compiling of Sable's own kernels, which can only fail by a fault of the install."""
    try:
        with explaining_full_device():
            yield
    except DeviceError:
        raise
    except Exception as error:  # NVVM, NVRTC, nvJitLink and the driver each have their own
        raise DeviceError(
            f"No kernel can be compiled for cuda:{device_index} ({_summary(error)}). "
            + _compiler_advice()
        ) from error


def _compiler_advice() -> str:
    major = _cuda_major()
    missing = [name for name in _COMPILER if not _library_loads(name)]
    if missing and major:
        packages = " ".join(_COMPILER[name][major] for name in missing)
        return (
            f"CUDA's {' and '.join(missing)} cannot be found. {_install_extra()} "
            f"Or run pip install {packages}, or set CUDA_HOME to a CUDA {major} toolkit."
        )
    return (
        f"NVVM must be no newer than nvJitLink, and both must know this GPU; one older than "
        f"Turing needs the cuda12 extra. {_installed()} {_install_extra(upgrade=True)}"
    )


def _library_loads(name: str) -> bool:
    try:
        importlib.import_module("cuda.pathfinder").load_nvidia_dynamic_lib(name)
    except (ImportError, OSError, RuntimeError):
        return False
    return True


def import_cudss() -> ModuleType:
    """nvmath's binding of cuDSS, which only `linear_solver="cudss"` needs."""
    try:
        return importlib.import_module("nvmath.bindings.cudss")
    except Exception as error:
        raise DeviceError(cudss_advice(error)) from error


def cudss_advice(error: Exception) -> str:
    """What to say when nvmath or cuDSS itself cannot be loaded."""
    return (
        f"linear_solver='cudss' needs nvmath-python 1.1 and cuDSS 1.x, which cannot be loaded "
        f"({_summary(error)}). {_install_extra()} linear_solver='blocks' needs neither."
    )


def _broken(package: str, error: Exception) -> str:
    return (
        f"{package} is installed but cannot be imported ({_summary(error)}). {_installed()} "
        f"{_install_extra(upgrade=True)} device='cpu' needs none of these."
    )


def _install_extra(upgrade: bool = False) -> str:
    command = "pip install --upgrade" if upgrade else "pip install"
    major = _cuda_major()
    if major:
        return f"Run {command} 'sable-powerflow[cuda{major}]'."
    return (
        f"Run {command} 'sable-powerflow[cuda12]' or 'sable-powerflow[cuda13]', to match your "
        "driver and your torch; GPUs older than Turing need cuda12."
    )


def _cuda_major() -> int | None:
    """The CUDA version that CuPy is built for, if exactly one build of it is installed."""
    found = [major for major in _CUDA_MAJORS if f"cupy-cuda{major}x" in cuda_versions()]
    return found[0] if len(found) == 1 else None


def _installed() -> str:
    versions = ", ".join(f"{name} {version}" for name, version in cuda_versions().items())
    return f"Installed: {versions or 'none of the CUDA packages'}."


def cuda_versions() -> dict[str, str]:
    """The version of each of NVIDIA's packages that Sable uses and that is installed."""
    names = ["numba-cuda", "cuda-core", "cuda-bindings", "nvmath-python"]
    for major in _CUDA_MAJORS:
        names += [f"cupy-cuda{major}x", f"nvidia-cudss-cu{major}"]
        names += [packages[major] for packages in _COMPILER.values()]
    return installed_versions(names)


def installed_versions(names: Iterable[str]) -> dict[str, str]:
    """The versions of those of these distributions that are installed."""
    found: dict[str, str] = {}
    for name in names:
        for distribution in importlib.metadata.distributions(name=name):
            found.setdefault(name, distribution.version)
    return found


def _summary(error: Exception) -> str:
    """An error on one line; some of NVIDIA's run to a page."""
    text = " ".join(str(error).replace("=" * 4, "").split())
    return f"{type(error).__name__}: {text if len(text) < 400 else text[:400] + '...'}"
