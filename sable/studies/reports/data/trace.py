"""What a timeline needs of one chunk. It holds no times, so a stored one suits any time zone."""

from base64 import b64decode, b64encode
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.studies.reports.data.peaks import Watched
from sable.studies.reports.data.scan import HIGHEST, OUTSIDE

SERIES = ("load_mw", "losses_mw", "loading_max", "vm_min", "vm_max")
"""Of each scenario. A result folder has them in its table of scenarios."""
_OWN_SERIES = ("slack_mw", "lost_load_mw")
FLOOR, LEVEL, LEVELS = 0.8, 0.01, 256
"""A branch's duration curve is kept from this share of its limit up, in so many such steps."""


class Columns(NamedTuple):
    """Those columns of a (B, n) table that are not all zero."""

    elements: Ints
    values: Any


class Trace(NamedTuple):
    series: dict[str, Floats]
    """(B,) for each of `SERIES` and `_OWN_SERIES`; NaN where the scenario failed."""
    outside: dict[str, Columns]
    """For each watched quantity, whether it is beyond a limit: eight scenarios to a byte."""
    levels: Columns
    """Each loading, in `LEVEL`s above `FLOOR`, rounded up."""

    def to_json(self) -> dict[str, Any]:
        """Without `SERIES`."""
        tables = self.outside | {"levels": self.levels}
        return {
            **{name: _text(self.series[name].astype("<f8")) for name in _OWN_SERIES},
            **{name: [each.elements.tolist(), _text(each.values)] for name, each in tables.items()},
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any], series: dict[str, Floats]) -> "Trace":
        series = series | {n: np.frombuffer(b64decode(stored[n]), "<f8") for n in _OWN_SERIES}
        count, tables = len(series["slack_mw"]), {}
        for name in stored.keys() - series.keys():
            elements, text = stored[name]
            rows = count if name == "levels" else -(-count // 8)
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


def _text(array: Any) -> str:
    return b64encode(array.tobytes()).decode()
