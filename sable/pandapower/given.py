"""Read the arguments of `scenarios` into arrays in their tables' order."""

from typing import Any

import numpy as np

from sable.arguments import is_pandas
from sable.arrays import Floats, Ints
from sable.errors import InputError
from sable.grid.network import Network
from sable.grid.origin import row_labels
from sable.pandapower.indices import positions, table_of


class Given:
    """Reads arguments into (batch or 1, n) arrays, and checks that their batches agree."""

    def __init__(self, grid: Network) -> None:
        self._grid = grid
        self.batch, self._batch_from = 1, ""
        self._labelled: tuple[str, Any] | None = None
        self._single_label: Any = None

    @property
    def labels(self) -> Any:
        """The row labels of the tables given, if they have any."""
        if self._labelled:
            return self._labelled[1]
        return self._single_label if self.batch == 1 else None

    def power(self, table: str, p: Any, q: Any) -> tuple[Floats, Floats]:
        base: Any = table_of(self._grid, table).power
        return self.column(table, "p_mw", p, base.real), self.column(table, "q_mvar", q, base.imag)

    def column(self, table: str, column: str, values: Any, base: Floats) -> Floats:
        name = f"{table}_{column}"
        if values is None:
            return base[None]
        if not hasattr(values, "items"):
            array = np.atleast_2d(self._numbers(name, values, most_axes=2))
            if array.shape[1] != len(base):
                raise InputError(
                    f"{name} has {array.shape[1]} columns, but net.{table} has {len(base)} rows; "
                    "for some of them, pass a DataFrame or dict with their indices"
                )
            return array.copy()  # The result keeps it.
        where = positions(self._grid.elements[table], table, list(values.keys()))
        if len(set(where.tolist())) < len(where):
            raise InputError(f"{name} names a {table} more than once")
        series = [self._numbers(name, each, most_axes=1) for _, each in values.items()]
        is_frame = is_pandas(values) and values.ndim == 2
        for each in [values] if is_frame else (each for _, each in values.items()):
            self._check_labels(name, each)
        size = self.batch if any(each.size != 1 for each in series) else 1
        array = np.tile(base, (size, 1))
        for position, each in zip(where, series, strict=True):
            array[:, position] = each
        return array

    def _check_labels(self, name: str, series: Any) -> None:
        """Rows are paired by position, so two tables that label them must agree."""
        if not is_pandas(series) or not hasattr(series, "index") or row_labels(series) is None:
            return
        if len(series) == 1:
            self._single_label = series.index
            return
        earlier, index = self._labelled = self._labelled or (name, series.index)
        if not series.index.equals(index):
            raise InputError(
                f"{name}'s rows are labelled otherwise than {earlier}'s; align them, or "
                "use reset_index(drop=True) to pair them by position"
            )

    def _numbers(self, name: str, values: Any, most_axes: int) -> Floats:
        try:
            if np.iscomplexobj(values):
                raise TypeError("they are complex")
            array = np.asarray(values, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must hold real numbers: {error}") from None
        if array.ndim > most_axes:
            raise InputError(f"{name} has too many axes: {array.shape}")
        if array.ndim == most_axes and len(array) != 1:
            if self._batch_from and len(array) != self.batch:
                raise InputError(
                    f"{name} has {len(array)} scenarios, but {self._batch_from} has {self.batch}"
                )
            self.batch, self._batch_from = len(array), name
        return array


def overwritten(old: Any, columns: Ints, values: Any) -> Any:
    """A copy of `old` with `values` in these columns. Either may have one row for all."""
    new = np.broadcast_to(old, (len(old if len(values) == 1 else values), old.shape[1])).copy()
    new[:, columns] = values
    return new
