"""From the user's rows to those of a spread grid and back. `grid.busbars` explains that grid.

The formulas serve arrays and tensors alike. Inputs are *spread* over the copies, and results are
*folded* back by taking the copy that each scenario kept. Both are linear, so they also carry
changes and gradients, which have further axes before the batch's.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Ints, namespace
from sable.grid.attachment import Attachment
from sable.grid.busbars import BusbarTables, SpreadNetwork, busbar_tables
from sable.grid.network import Network
from sable.grid.ties import as_loaded
from sable.libraries import is_tensor, library
from sable.solving.inputs import BUSBAR, INPUTS, Inputs, checked_rows, counts_of

_TABLE_OF = {
    "generator": "gens",
    "branch": "branches",
    "tap changer": "tap_changers",
    "switched shunt": "switched_shunts",
    "device": "devices",
    "volt/var curve": "volt_var",
    "volt/watt curve": "volt_watt",
}
"""The items of inputs and fields that have copies, and their tables."""


class Split(NamedTuple):
    """Where a batch's scenarios put their terminals. `split_of` makes one."""

    tables: BusbarTables
    busbar: Array
    """(1|B, n_terminal) integers"""
    placing: Array
    """(1|B, n_bundle)"""

    def present(self, item: str) -> Array:
        """(1|B, n_copy): the copies that each scenario keeps."""
        copies = self.tables.copies[_TABLE_OF[item]]
        return copies.bundle.take(self.placing) == copies.placing

    def rows(self, item: str, rows: Array) -> Array:
        """The copies that the scenarios keep of these (1|B, k) rows, among which -1 stays.

        A row that does not exist is put as far beyond the copies as it was beyond the user's rows.
        """
        copies, xp = self.tables.copies[_TABLE_OF[item]], library(rows)
        count = copies.origin.n_bus
        if not len(copies.movable.bus):
            return rows
        known = xp.where((rows >= 0) & (rows < count), rows, count)
        placing = _along(self.placing, copies.bundle.bus[copies.first.bus[known % count]])
        found = copies.row[known, placing + 0 * known]
        return xp.where(known < count, found, rows + (rows > 0) * (len(copies.placing) - count))

    def origins(self, item: str, rows: Array) -> Array:
        """The inverse of `rows`, on the host."""
        return np.append(self.tables.copies[_TABLE_OF[item]].origin.bus, -1)[rows]

    def fold(self, item: str | None, values: Array) -> Array:
        """(..., 1|B, n_copy) values in the user's rows. Buses have no copies."""
        if item not in _TABLE_OF:
            return values
        copies = self.tables.copies[_TABLE_OF[item]]
        movable = copies.movable
        if not len(movable.bus):
            return values
        placing = self.placing[..., copies.bundle.bus[movable.take(copies.first.bus)]]
        kept = _along(values, copies.row[movable.bus, placing + 0 * movable.bus])
        return _replaced(copies.first.take(values), (movable, kept))

    def unfold(self, item: str | None, gradient: Array) -> Array:
        """The transpose of `fold`."""
        if item not in _TABLE_OF:
            return gradient
        return library(gradient).where(self.present(item), self.copied(item, gradient), 0)

    def copied(self, item: str, values: Array) -> Array:
        """The same value for every copy."""
        return self.tables.copies[_TABLE_OF[item]].origin.take(values)

    def inputs(self, given: Mapping[str, Array]) -> Inputs:
        """A call's inputs for the spread grid, with those that the split alone changes."""
        found = {**self.tables.case, **given}
        return {name: self.spread(name, values) for name, values in found.items()}

    def spread(self, name: str, values: Array) -> Array:
        """One input, or a change of it."""
        if name not in INPUTS or name == BUSBAR:
            return values
        item = str(INPUTS[name].item)
        if INPUTS[name].unit == "row":
            return self.rows(item, values)
        if name == "closed":
            return self.copied(item, values) * self.present(item)
        values = _items_last(name, values)
        if item != "bus":
            return _items_last(name, self.copied(item, values))
        first, second, (kept, moved) = self.tables.first, self.tables.second, self._shares(name)
        own = first.take(values)
        changes = (first, own * kept), (second, own * moved + second.take(values))
        return _items_last(name, _replaced(values, *changes))

    def pulled(self, name: str, gradient: Array) -> Array:
        """The transpose of `spread`. A copy that is left out has no effect, and so no gradient."""
        gradient = _items_last(name, gradient)
        if INPUTS[name].item != "bus":
            return _items_last(name, self._fold_parts(name, gradient))
        first, second, (kept, moved) = self.tables.first, self.tables.second, self._shares(name)
        own = first.take(gradient) * kept + second.take(gradient) * moved
        return _items_last(name, _replaced(gradient, (first, own)))

    def unspread(self, name: str, values: Array) -> Array:
        """An input that `spread` turns into these values."""
        if INPUTS[name].item != "bus":
            return self.pulled(name, values)
        values = _items_last(name, values)
        first, second, (kept, moved) = self.tables.first, self.tables.second, self._shares(name)
        own = first.take(values) / (kept + (kept == 0))
        changes = (first, own), (second, second.take(values) - own * moved)
        return _items_last(name, _replaced(values, *changes))

    def _fold_parts(self, name: str, values: Array) -> Array:
        """`fold`, for an input whose `parts` lie between the batch and the items."""
        between = (slice(None), *[None] * len(INPUTS[name].parts))
        return self._replace(placing=self.placing[between]).fold(INPUTS[name].item, values)

    def _shares(self, name: str) -> tuple[Array, Array]:
        """(1|B, n_substation): the shares of a bus's input that stay, and that move."""
        if name == "zip_load":
            by_part = zip(self._shares("pd"), self._shares("qd"), strict=True)
            kept, moved = (library(p).stack([p, q], 1)[:, :, None] for p, q in by_part)
            return kept, moved
        shares = self.tables.loads if name in ("pd", "qd") else self.tables.shunts
        share, is_moved = shares.share[int(name in ("qd", "bs"))], shares.terminal.take(self.busbar)
        if type(is_moved) is np.ndarray and (is_moved == is_moved[:1]).all():
            is_moved = is_moved[:1]  # An input that has one row then keeps it.
        kept = shares.substation.add(share * (1 - is_moved)) + shares.fixed
        return kept, shares.substation.add(share * is_moved)


def split_of(tables: BusbarTables, busbar: Array) -> Split:
    """`busbar` holds integers, 0 or 1, and is where the tables are."""
    columns, ends = busbar, tables.ends
    if ends is not None:
        staying = ends.substation.add(1.0 - ends.terminal.take(busbar)) + ends.fixed
        columns = library(busbar).concatenate([busbar, staying == 0], -1)
    first, *others = (
        digit.take(columns) * tables.weights[k] for k, digit in enumerate(tables.digits)
    )
    return Split(tables, busbar, sum(others, first))


def present_in(net: Network, busbar: Ints, item: str) -> Bools:
    """`Split.present` on the host, for a spread grid."""
    tables = busbar_tables(net)
    assert tables is not None
    return np.asarray(split_of(tables, busbar).present(item))


def checked_outages(net: Network, name: str, rows: Ints) -> Ints:
    """`checked_rows` for a grid that may be spread, whose user knows fewer rows."""
    loaded, item = as_loaded(net), str(INPUTS[name].item)
    counts = counts_of(loaded)
    if isinstance(loaded, SpreadNetwork):
        known = counts_of(loaded.source)
        as_given = np.where(
            rows >= counts[item], rows - counts[item] + known[item], rows.clip(max=0)
        )
        checked_rows(known, name, as_given)
    return checked_rows(counts, name, rows)


def _items_last(name: str, values: Array) -> Array:
    """An input with its items on the last axis. Doing so twice puts them back."""
    parts = len(INPUTS[name].parts)
    return values.swapaxes(-1 - parts, -1) if parts else values


def _along(values: Array, columns: Array) -> Array:
    """Each scenario's own (1|B, k) columns of (..., 1|B, n) values."""
    columns = columns[(None,) * (values.ndim - columns.ndim)]
    if is_tensor(values):
        return values.take_along_dim(columns, -1)
    return namespace(values).take_along_axis(values, columns, -1)


def _replaced(values: Array, *changes: tuple[Attachment, Array]) -> Any:
    """A copy with other values in some columns, and with as many rows as those have."""
    shape = (*changes[0][1].shape[:-1], values.shape[-1])
    if is_tensor(values):
        values = values.expand(shape)
        for columns, new in changes:
            values = values.index_copy(-1, columns.bus, new)
        return values
    found = namespace(values).empty(shape, values.dtype)
    found[...] = values
    for columns, new in changes:
        found[..., columns.bus] = new
    return found
