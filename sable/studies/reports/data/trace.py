"""What a timeline needs of one chunk. It holds no times, so a stored one suits any time zone."""

from base64 import b64decode, b64encode
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.studies.reports.data.peaks import Watched
from sable.studies.reports.data.scan import HIGHEST, OUTSIDE

SERIES = ("load_mw", "losses_mw", "loading_max", "vm_min", "vm_max")
"""Of each scenario. A result folder has them in its table of scenarios."""
FLOOR, LEVEL, LEVELS = 0.8, 0.01, 256
"""A branch's duration curve is kept from this share of its limit up, in so many such steps."""


class Columns(NamedTuple):
    """Those columns of a (B, n) table that are not all zero."""

    elements: Ints
    values: Any


class Trace(NamedTuple):
    series: dict[str, Floats]
    """(B,) for each of `SERIES`, "slack_mw" and "lost_load_mw"; NaN where the scenario failed."""
    outside: dict[str, Columns]
    """For each watched quantity, whether it is beyond a limit: eight scenarios to a byte."""
    levels: Columns
    """Each loading, in `LEVEL`s above `FLOOR`, rounded up."""

    def worse(self, other: "Trace") -> "Trace":
        """The worse of two outcomes of the same scenarios, whose series are all extremes."""
        series = {
            name: (np.fmin if name == "vm_min" else np.fmax)(values, other.series[name])
            for name, values in self.series.items()
        }
        outside = {n: _united(np.bitwise_or, a, other.outside[n]) for n, a in self.outside.items()}
        return Trace(series, outside, _united(np.maximum, self.levels, other.levels))

    def to_json(self, without: Collection[str] = ()) -> dict[str, Any]:
        """`without` names series that are stored elsewhere."""
        tables = self.outside | {"levels": self.levels}
        return {
            "series": {
                n: _text(v.astype("<f8")) for n, v in self.series.items() if n not in without
            },
            "tables": {n: [e.tolist(), len(v), _text(v)] for n, (e, v) in tables.items()},
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any], **series: Floats) -> "Trace":
        series |= {n: np.frombuffer(b64decode(text), "<f8") for n, text in stored["series"].items()}
        tables = {}
        for name, (elements, rows, text) in stored["tables"].items():
            values = np.frombuffer(b64decode(text), np.uint8).reshape(rows, len(elements))
            tables[name] = Columns(np.array(elements, np.int64), values)
        levels = tables.pop("levels")
        return cls(series, tables, levels)


def trace_of(series: dict[str, Floats], watched: dict[str, Watched]) -> Trace:
    outside = {name: _outside(each) for name, each in watched.items()}
    return Trace(series, outside, _levels(watched["loading"]))


def _outside(watched: Watched) -> Columns:
    elements = np.flatnonzero(watched.scan.columns[OUTSIDE])
    values, (low, high) = watched.values.take(elements, axis=1), watched.band
    return Columns(elements, np.packbits((values < low[elements]) | (values > high[elements]), 0))


def _levels(loading: Watched) -> Columns:
    limit = loading.band[1]
    elements = np.flatnonzero(loading.scan.columns[HIGHEST] > FLOOR * limit)
    levels = np.ceil((loading.values.take(elements, axis=1) / limit[elements] - FLOOR) / LEVEL)
    return Columns(elements, np.minimum(np.fmax(levels, 0), LEVELS - 1).astype(np.uint8))


def _united(fold: Any, a: Columns, b: Columns) -> Columns:
    elements = np.union1d(a.elements, b.elements)
    values = np.zeros((2, len(a.values), len(elements)), np.uint8)
    for table, each in zip(values, (a, b), strict=True):
        table[:, np.searchsorted(elements, each.elements)] = each.values
    return Columns(elements, fold(*values))


def _text(array: Any) -> str:
    return b64encode(array.tobytes()).decode()
