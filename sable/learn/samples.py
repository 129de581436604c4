"""What differs from one sample of an optimal power flow to the next."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sable.errors import InputError
from sable.grid.labels import check_plain
from sable.grid.network import Network
from sable.layer.arguments import gather, kind_of
from sable.scenarios.quantities import COST_SCALE
from sable.solving.inputs import (
    INPUTS,
    OUTAGES,
    PARAMETERS,
    Input,
    batch_size,
    batched,
    checked_array,
    checked_rows,
    counts_of,
)

CONDITIONS = (*OUTAGES, COST_SCALE, *PARAMETERS)
"""What a sample may have beside its loads."""

# Samples stray from the case if most of their total loads differ from its own by this share.
STRAYING = 0.05


@dataclass(frozen=True)
class Samples:
    """Tensors by name, each with a row for every sample: `pd`, `qd` and some `CONDITIONS`."""

    tensors: dict[str, Tensor]

    def __len__(self) -> int:
        return len(self.pd)

    def __getitem__(self, rows: Any) -> "Samples":
        return Samples({name: values[rows] for name, values in self.tensors.items()})

    @property
    def pd(self) -> Tensor:
        return self.tensors["pd"]

    @property
    def qd(self) -> Tensor:
        return self.tensors["qd"]

    @property
    def conditions(self) -> dict[str, Tensor]:
        return {name: self.tensors[name] for name in CONDITIONS if name in self.tensors}

    @property
    def inputs(self) -> dict[str, Tensor]:
        """What the power flow takes."""
        return {name: values for name, values in self.tensors.items() if name != COST_SCALE}

    def stray_from(self, net: Network) -> bool:
        """Whether they are too unlike the case for its optimum to be a good first answer."""
        own = abs(net.pd).sum()
        return bool((self.pd.abs().sum(dim=1) - own).abs().median() > STRAYING * own)

    def on_host(self) -> dict[str, Any]:
        """`inputs` as NumPy arrays."""
        return {name: values.numpy(force=True) for name, values in self.inputs.items()}

    def batches(self, size: int) -> Iterator["Samples"]:
        """At least one, even if there are no samples."""
        return (self[first : first + size] for first in range(0, len(self) or 1, size))


def samples_of(
    net: Network, pd: Any, qd: Any, conditions: Mapping[str, Any], device: torch.device
) -> Samples:
    """A user's arrays, checked. One without a batch axis serves every sample."""
    for name in conditions.keys() - set(CONDITIONS):
        raise InputError(f"a sample has no {name!r}; it may have {', '.join(CONDITIONS)}")
    for name, load in (("pd", pd), ("qd", qd)):
        if load is None:
            raise InputError(f"{name} must be an array of loads, not None")
    given, counts = {"pd": pd, "qd": qd, **conditions}, counts_of(net)
    scale = given.pop(COST_SCALE, None)
    for name, value in given.items():
        check_plain(net, name, value)
    tensors = gather(counts, given).tensors
    for name in tensors.keys() & set(OUTAGES):
        checked_rows(counts, name, tensors[name].numpy(force=True))
    if scale is not None:
        tensors[COST_SCALE] = _cost_scale(net, scale)
    size = batch_size(tensors)
    return Samples({name: x.to(device).expand(size, -1) for name, x in tensors.items()})


def with_conditions(net: Network, samples: Samples, names: Iterable[str]) -> Samples:
    """The samples, with the case's value for each of these conditions that they lack."""
    tensors, pd = dict(samples.tensors), samples.pd
    for name in set(names) - tensors.keys():
        if name in OUTAGES:
            values = torch.full((1,), -1)
        else:
            case = np.ones(net.n_gen) if name == COST_SCALE else INPUTS[name].case(net)  # type: ignore[misc]
            values = torch.tensor(case, dtype=pd.dtype)
        tensors[name] = values.to(pd.device).expand(len(pd), -1)
    return Samples(tensors)


def _cost_scale(net: Network, given: Any) -> Tensor:
    """A tensor is checked on its own device."""
    row = Input("generator")
    scale: Tensor
    if isinstance(given, Tensor):
        scale = batched(counts_of(net), COST_SCALE, row, given, kind_of(COST_SCALE, given))
    else:
        scale = torch.tensor(np.ascontiguousarray(checked_array(net, COST_SCALE, row, given)))
    for sample, gen in (~(scale.isfinite() & (scale >= 0))).nonzero()[:1].tolist():
        raise InputError(
            f"{COST_SCALE} is {scale[sample, gen].item():g} for generator row {gen} in sample "
            f"{sample}, but must be finite and not negative"
        )
    return scale.double()
