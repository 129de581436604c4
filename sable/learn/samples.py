"""What differs between the samples of an optimal power flow, and between a sample's states."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sable.errors import InputError
from sable.grid.labels import check_plain
from sable.grid.network import Network
from sable.layer.arguments import gather, kind_of
from sable.layer.models import OnEachDevice
from sable.libraries import mapped
from sable.scenarios.applying import applied, changes_of
from sable.scenarios.columns import COST_SCALE
from sable.scenarios.contingencies import Contingency, read_contingencies
from sable.scenarios.single_parts import refuse_opposed_loads
from sable.solving.inputs import (
    INPUTS,
    LIMITS,
    OUTAGES,
    PARAMETERS,
    Input,
    batch_size,
    batched,
    checked_array,
    checked_rows,
    counts_of,
)

CONDITIONS = (*OUTAGES, COST_SCALE, *PARAMETERS, *LIMITS)
"""What a sample may have beside its loads."""

CRITERIA = (COST_SCALE, *LIMITS)
"""The conditions that change how a power flow is judged, but not the power flow itself."""

# Samples stray from the case if most of their total loads differ from its own by this share.
STRAYING = 0.05


@dataclass(frozen=True)
class SampleSet:
    """Tensors by name, each with a row for every sample: `pd`, `qd` and some `CONDITIONS`."""

    tensors: dict[str, Tensor]

    def __len__(self) -> int:
        return len(self.pd)

    def __getitem__(self, rows: Any) -> "SampleSet":
        return SampleSet({name: values[rows] for name, values in self.tensors.items()})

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

    def batches(self, size: int) -> Iterator["SampleSet"]:
        """At least one, even if there are no samples."""
        return (self[first : first + size] for first in range(0, len(self) or 1, size))


def samples_of(
    net: Network, pd: Any, qd: Any, conditions: Mapping[str, Any], device: torch.device
) -> SampleSet:
    """A user's arrays, checked. One without a batch axis serves every sample."""
    for name in conditions:
        if name not in CONDITIONS:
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
    return SampleSet({name: x.to(device).expand(size, -1) for name, x in tensors.items()})


def with_conditions(net: Network, samples: SampleSet, names: Iterable[str]) -> SampleSet:
    """The samples, with the case's value for each of these conditions that they lack."""
    tensors, pd = dict(samples.tensors), samples.pd
    for name in set(names) - tensors.keys():
        if name in OUTAGES:
            values = torch.full((1,), -1)
        else:
            case = INPUTS[name].case if name in INPUTS else None
            values = torch.tensor(case(net) if case else np.ones(net.n_gen), dtype=pd.dtype)
        tensors[name] = values.to(pd.device).expand(len(pd), -1)
    return SampleSet(tensors)


def in_order(outages: Tensor, width: int) -> Tensor:
    """(batch, width): each sample's rows, highest first, then -1 for none. What is left is cut."""
    ordered = outages.sort(dim=1, descending=True).values
    return torch.nn.functional.pad(ordered, (0, width - outages.shape[1]), value=-1)


def marked_out(outages: Tensor, count: int) -> Tensor:
    """(batch, count): whether each element is among a sample's `outages`."""
    marks = outages.new_zeros(len(outages), count + 1, dtype=torch.bool)
    return marks.scatter(1, outages + 1, True)[:, 1:]  # -1, for none, marks the spare column


def _cost_scale(net: Network, given: Any) -> Tensor:
    """A tensor is checked on its own device."""
    row = Input("generator")
    scale: Tensor
    if isinstance(given, Tensor):
        scale = batched(counts_of(net), COST_SCALE, row, given, kind_of(COST_SCALE, given))
    else:
        scale = torch.tensor(np.ascontiguousarray(checked_array(net, COST_SCALE, row, given)))
    unusable = (~(scale.isfinite() & (scale >= 0))).nonzero()
    if len(unusable):
        sample, gen = unusable[0].tolist()
        raise InputError(
            f"{COST_SCALE} is {scale[sample, gen].item():g} for generator row {gen} in sample "
            f"{sample}, but must be finite and not negative"
        )
    return scale.double()


def contingencies_of(net: Network, source: Any) -> tuple[Contingency, ...]:
    """From a file or a dict, as for `studies.n1`, or from another problem's `contingencies`."""
    if source is None:
        return ()
    if isinstance(source, tuple | list) and all(isinstance(each, Contingency) for each in source):
        return tuple(source)
    contingencies = tuple(read_contingencies(net, source))
    refuse_opposed_loads(net, contingencies)
    for each in contingencies:
        if not each.only_trips:
            raise InputError(
                f"contingency {each.name!r} closes a branch or changes generation or load; "
                "training and its optima take only contingencies that put elements out of service"
            )
    return contingencies


class States:
    """The states in which one dispatch must hold.

    State 0 is the sample as it is, and state k the sample after the k-th contingency.
    """

    def __init__(self, net: Network, contingencies: Sequence[Contingency]) -> None:
        self.count = 1 + len(contingencies)
        changes = changes_of(net, [Contingency("intact"), *contingencies])
        self._changes = OnEachDevice(mapped(changes, torch.tensor))

    def every(self, samples: SampleSet) -> SampleSet:
        """Each sample in all its states, which lie next to each other."""
        if self.count == 1:
            return samples
        rows = torch.arange(len(samples) * self.count, device=samples.pd.device)
        return self.apply(samples[rows // self.count], rows % self.count)

    def apply(self, samples: SampleSet, state: Tensor) -> SampleSet:
        """Each sample in the one state that (batch,) `state` gives it."""
        if self.count == 1:
            return samples
        return SampleSet(applied(self._changes.on(samples.pd.device), samples.tensors, state))
