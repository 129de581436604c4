"""A call with `busbar` is solved by a second model, and shown in the user's rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, shared_beside
from sable.forking import cached_property
from sable.grid.busbars import spread
from sable.grid.network import Network
from sable.grid.ties import as_loaded
from sable.solving.busbars import Split, split_of
from sable.solving.model import Model, OperatingPoint, Setup, build_model
from sable.solving.options import Options


def spread_grid(net: Network, options: Options) -> tuple[Network, Options]:
    """The `SpreadNetwork` of a grid with busbars, and the same options for it."""
    found, weights = spread(net), options.distributed_slack
    if weights is not None:
        weights = found.tables.copies["gens"].origin.take(weights)
    return found, options._replace(distributed_slack=weights)


def spread_model(model: Model) -> Model:
    """It is analysed when a call first needs it. Use `model.once(spread_model)`."""
    found = build_model(*spread_grid(as_loaded(model.net), model.options), model.control_types)
    return replace(found, expects_batches=model.expects_batches)


def split_at(model: Model, busbar: Array, like: Array = None) -> Split:
    """For a spread model, and for arrays that are where `like` is."""
    return split_of(model.tables_at(like).busbars, shared_beside(like, busbar))


class FoldedPoint(OperatingPoint):
    """A batch with busbars, as its user knows it. `folded` makes one.

    It has inputs, a topology and voltages in the user's rows. All else is only in `solved`.
    """

    _inner: OperatingPoint

    @property
    def solved(self) -> OperatingPoint:
        return self._inner

    @cached_property
    def split(self) -> Split:
        """Beside the voltages."""
        return split_at(self._inner.model, self._inner.setup.topology.busbar, self.solution.vm)

    @cached_property
    def host_split(self) -> Split:
        return split_at(self._inner.model, self._inner.setup.topology.busbar)

    @cached_property
    def setup(self) -> Setup:
        """Few callers need it, so it is made only on demand."""
        setup, split = self._inner.setup, self.host_split
        topology = setup.topology
        masks = {name: getattr(topology, name) for name in ("running", "stranded", "heirs")}
        topology = topology._replace(
            **{name: split.fold("generator", x) for name, x in masks.items() if x is not None},
            outage=split.origins("branch", topology.outage),
        )
        case = self.model.tables_at(setup.like).case
        return setup._replace(
            case={name: values for name, values in case.items() if name in setup.case},
            given={name: self.split.unspread(name, x) for name, x in setup.given.items()},
            topology=topology,
            roles=None,  # type: ignore[arg-type]
            states={},
            shares=None,
            copies=None,
            origin=None,
            stated=None,
        )

    def each(self, compute: Callable[[OperatingPoint], Any]) -> Any:
        """In the rows of the spread grid."""
        return self._inner.each(compute)

    @property
    def at_slack(self) -> Bools:
        return np.asarray(self.host_split.fold("generator", self._inner.at_slack))

    @property
    def lost(self) -> Bools:
        return self._inner.lost

    def take(self, rows: Ints) -> OperatingPoint:
        return folded(self.model, self._inner.take(rows))

    def moved_to(self, like: Array) -> OperatingPoint:
        return folded(self.model, self._inner.moved_to(like))

    def loading_and_losses(self, limits: Floats | None = None) -> Sequence[Array]:
        if limits is not None:
            limits = limits[self.host_split.tables.copies["branches"].origin.bus]
        loading, losses = self._inner.loading_and_losses(limits)
        return self.split.fold("branch", loading), losses

    def view(self) -> NoReturn:
        raise NotImplementedError("a batch with busbars has a view only as it was solved")


def folded(model: Model, point: OperatingPoint) -> OperatingPoint:
    """A point of this model's spread grid, in the user's rows. Any other is returned as it is."""
    if point.model.tables.busbars is None or model.tables.busbars is not None:
        return point
    found = FoldedPoint(model, point.setup, point.solution)
    found._inner = point
    return found
