"""Where a problem's tensors live, and the random numbers that are drawn there."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from sable.errors import DeviceError, InputError
from sable.layer.engines import HOST


def tensor_device(name: str) -> torch.device:
    """For "cpu", "cuda" or "cuda:N". The memory of Numba's simulator is the host's."""
    if name == "cpu":
        return HOST
    if not name.startswith("cuda"):
        raise InputError(f"device must be 'cpu', 'cuda' or 'cuda:N', not {name!r}")
    from sable.backends.cuda.device import Gpu, open_device

    device = open_device(name)
    if not isinstance(device, Gpu):
        return HOST
    if not torch.cuda.is_available():
        raise DeviceError(
            f"torch {torch.__version__} cannot use {name}, although CuPy can. Install a build of "
            "torch for the CUDA version that nvidia-smi shows, or use device='cpu'."
        )
    return torch.device("cuda", device.index)


def move_to(device: torch.device, network: torch.nn.Module) -> None:
    """For a problem on the host a network stays where it is, since it may move its own inputs."""
    if device != HOST:
        network.to(device)


@contextmanager
def seeded(seed: int, device: torch.device = HOST) -> Iterator[None]:
    """Seed the host's and this device's random numbers, and put their states back afterwards.

    By default torch would fork and seed those of every GPU, which takes memory on each.
    """
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield
