"""The three forms of a dispatch: controls from 0 to 1, set points per unit, and a layer's input."""

import numpy as np
import torch
from torch import Tensor

from sable.errors import InputError
from sable.grid.network import Network
from sable.learn.decisions import Decisions, control_bounds
from sable.learn.points import Dispatch


class Controls(torch.nn.Module):
    """Controls and set points are both (batch, count): dispatched powers, then voltages."""

    lower: Tensor
    span: Tensor
    dispatched: Tensor
    """The generator of each power."""
    regulated: Tensor
    """The bus of each voltage."""
    voltage_column: Tensor
    """(n_gen,): the control that holds each generator's voltage."""

    def __init__(self, net: Network, decisions: Decisions) -> None:
        super().__init__()
        lower, upper = control_bounds(net, decisions)
        column_of_bus = np.full(net.n_bus, len(decisions.dispatched))
        column_of_bus[decisions.regulated] += np.arange(len(decisions.regulated))
        constants = {
            "lower": lower,
            "span": upper - lower,
            "dispatched": decisions.dispatched,
            "regulated": decisions.regulated,
            "voltage_column": column_of_bus[net.gens.bus],
        }
        for name, values in constants.items():
            self.register_buffer(name, torch.tensor(values), persistent=False)
        self.count = len(lower)

    def set_points(self, controls: Tensor) -> Tensor:
        if controls.ndim != 2 or controls.shape[1] != self.count:
            raise InputError(
                f"controls have shape {tuple(controls.shape)}; expected (batch, {self.count})"
            )
        return self.lower + self.span * controls

    def set_points_in(self, point: Dispatch) -> Tensor:
        return self.select(point.pg, point.vm)

    def select(self, of_generators: Tensor, of_buses: Tensor) -> Tensor:
        """The controls' columns of a (batch, n_gen) and a (batch, n_bus) quantity."""
        return torch.cat([of_generators[:, self.dispatched], of_buses[:, self.regulated]], dim=1)

    def of(self, pg: Tensor, vm: Tensor) -> Tensor:
        """The controls that give these outputs and voltages."""
        return (self.select(pg, vm) - self.lower) / torch.where(self.span > 0, self.span, torch.inf)

    def inputs(self, set_points: Tensor) -> dict[str, Tensor]:
        """The layer's `pg` and `vg`. A generator that is not dispatched has a `pg` of zero."""
        pg = set_points.new_zeros(len(set_points), len(self.voltage_column))
        pg = pg.index_copy(1, self.dispatched, set_points[:, : len(self.dispatched)])
        return {"pg": pg, "vg": set_points[:, self.voltage_column]}
