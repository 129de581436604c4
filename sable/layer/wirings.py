"""Calls of the layer whose scenarios open ties. `solving.wirings` says what a wiring is."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sable.arrays import Bools, Ints
from sable.grid.network import Network
from sable.solving.inputs import checked_rows, counts_of
from sable.solving.wirings import REWIRING, by_wiring


def wirings_of(net: Network, tensors: dict[str, Tensor]) -> list[tuple[Bools, Ints | None]] | None:
    """`by_wiring`, or None if every scenario has the case's.

    It is None too where the values cannot be seen. The operators then refuse to open a tie.
    """
    if (
        torch.compiler.is_compiling()
        or not len(net.branches.ties)
        or tensors.keys().isdisjoint(REWIRING)
    ):
        return None
    try:
        arrays = {name: _values(tensors[name]) for name in REWIRING if name in tensors}
    except (RuntimeError, NotImplementedError):  # under vmap, or on the meta device
        return None
    if "outage" in arrays:
        arrays["outage"] = checked_rows(counts_of(net), "outage", arrays["outage"])
    wirings = by_wiring(net, arrays)
    as_in_case = np.array_equal(wirings[0][0], net.branches.is_tie & net.branches.on)
    return None if as_in_case and len(wirings) == 1 else wirings


def _values(tensor: Tensor) -> np.ndarray:
    try:
        return tensor.detach().cpu().numpy()
    except RuntimeError:  # `torch.func.grad` and its like show values only as numbers.
        return np.array(tensor.tolist()).reshape(tensor.shape)


def taken(tensors: dict[str, Tensor], rows: Ints | None) -> dict[str, Tensor]:
    """These scenarios of each tensor. A single row is shared by all, and stays."""
    if rows is None:
        return tensors
    return {name: x if len(x) == 1 else x[torch.as_tensor(rows)] for name, x in tensors.items()}


def in_order_of_call(rows: Sequence[Ints | None], parts: Sequence[Tensor]) -> Tensor:
    """One tensor of those that the wirings gave for their `rows`."""
    if len(parts) == 1:
        return parts[0]
    places = np.argsort(np.concatenate([each for each in rows if each is not None]))
    return torch.cat(list(parts))[torch.as_tensor(places)]
