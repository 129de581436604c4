"""The states in which one dispatch must hold: a sample as it is, then after each contingency."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sable.arrays import Ints
from sable.grid.network import Network
from sable.layer.engines import OnEachDevice
from sable.learn.samples import Samples
from sable.scenarios.contingencies.contingency import Contingency
from sable.scenarios.contingencies.sources import read_contingencies


def contingencies_of(net: Network, source: Any) -> tuple[Contingency, ...]:
    """From a file or a dict, as for `studies.n1`, or from another problem's `contingencies`."""
    if source is None:
        return ()
    if isinstance(source, tuple | list) and all(isinstance(each, Contingency) for each in source):
        return tuple(source)
    return tuple(read_contingencies(net, source))


class _Changes(NamedTuple):
    """What each state does to a sample's inputs. The tensors have a row for each state."""

    opened: dict[str, Tensor]
    """The rows of its outages."""
    kept: dict[str, Tensor]
    """The share of each load that stays."""
    shunts: dict[str, tuple[Tensor, Tensor]]
    """The case's own shunts, and what is lost of them."""


class States:
    """State 0 is the sample itself, and state k the sample after the k-th contingency."""

    def __init__(self, net: Network, contingencies: Sequence[Contingency]) -> None:
        self.count = 1 + len(contingencies)
        states = [Contingency(""), *contingencies]
        kept, lost = np.ones((2, self.count, net.n_bus)), np.zeros((self.count, net.n_bus), complex)
        for state, each in enumerate(states):
            for bus, *shares in each.loads:
                kept[:, state, bus] -= shares
            for bus, admittance in each.shunts:
                lost[state, bus] += admittance
        opened = {
            "outage": torch.tensor(padded([each.branches for each in states])),
            "gen_outage": torch.tensor(padded([each.generators for each in states])),
        }
        loads = dict(zip(("pd", "qd"), torch.tensor(kept), strict=True))
        shunts = {
            name: (torch.tensor(case), torch.tensor(part))
            for name, case, part in (("gs", net.gs, lost.real), ("bs", net.bs, lost.imag))
            if part.any()
        }
        self._changes = OnEachDevice(_Changes(opened, loads, shunts))

    def every(self, samples: Samples) -> Samples:
        """Each sample in all its states, which lie next to each other."""
        if self.count == 1:
            return samples
        rows = torch.arange(len(samples) * self.count, device=samples.pd.device)
        return self.apply(samples[rows // self.count], rows % self.count)

    def apply(self, samples: Samples, state: Tensor) -> Samples:
        """Each sample in the one state that (batch,) `state` gives it."""
        if self.count == 1:
            return samples
        tensors, changes = dict(samples.tensors), self._changes.on(samples.pd.device)
        for name, rows in changes.opened.items():
            own = [tensors[name]] if name in tensors else []
            if rows.shape[1]:
                tensors[name] = torch.cat([*own, rows[state]], dim=1)
        for name, share in changes.kept.items():
            tensors[name] = tensors[name] * share[state]
        for name, (case, lost) in changes.shunts.items():
            tensors[name] = tensors.get(name, case) - lost[state]
        return Samples(tensors)


def padded(lists: Sequence[tuple[int, ...]]) -> Ints:
    """Lists of rows as one array, filled up with -1."""
    width = max(map(len, lists))
    return np.array([[*rows, *[-1] * (width - len(rows))] for rows in lists], np.int64)
