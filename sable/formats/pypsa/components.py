"""One kind of PyPSA component, with its static and time-varying attributes as arrays."""

from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.errors import CaseError, CaseWarning, some_of, warn


def is_network(source: Any) -> bool:
    kinds = type(source).__mro__
    return any(k.__name__ == "Network" and k.__module__.startswith("pypsa.") for k in kinds)


class Components:
    """`kind` is a list name, such as "lines". `snapshots` are places in `network.snapshots`."""

    static: Any
    _series: Any

    def __init__(self, network: Any, kind: str, snapshots: Ints) -> None:
        self.kind, self._network, self._snapshots = kind, network, snapshots
        table: Any = getattr(network, kind, None)
        if table is None:  # Older versions lack some kinds.
            self.static, self._series = Components(network, "buses", snapshots).static[:0], {}
        elif hasattr(type(table), "columns"):
            self.static, self._series = table, getattr(network, f"{kind}_t", {})
        else:  # with the option api.new_components_api
            self.static, self._series = table.static, table.dynamic
        self.names = np.array(list(map(str, self.static.index)), object)

    def __len__(self) -> int:
        return len(self.static)

    @property
    def active(self) -> Bools:
        return np.asarray(self.numbers("active", 1) != 0)

    def numbers(self, attribute: str, default: float = np.nan) -> Floats:
        """(n,) static values, with the default for those that are missing."""
        if attribute not in self.static:
            return np.full(len(self), default, float)
        values = self._floats(self.static[attribute], attribute)
        return np.where(np.isnan(values), default, values)

    def texts(self, attribute: str) -> Any:
        if attribute not in self.static:
            return np.full(len(self), "", object)
        cells = self.static[attribute].to_numpy(object, na_value="")
        return np.array(list(map(str, cells)), object)

    def varies(self, attribute: str) -> Bools:
        """(n,): which have a time series of it."""
        columns = self._series[attribute].columns if attribute in self._series else []
        return np.asarray(self.static.index.isin(columns))

    def over_time(self, attribute: str, default: float) -> Floats:
        """(snapshots or 1, n). A gap in a time series stays NaN."""
        values, varies = self.numbers(attribute, default)[None], self.varies(attribute)
        if not varies.any():
            return values
        series = self._series[attribute][self.static.index[varies]]
        if not series.index.equals(self._network.snapshots):
            series = series.reindex(self._network.snapshots)
        values = np.tile(values, (len(self._snapshots), 1))
        values[:, varies] = self._floats(series.iloc[self._snapshots], attribute)
        return values

    def capacity(self, attribute: str) -> Floats:
        """`p_nom` or `s_nom`, or what an optimisation extended it to."""
        optimised = self.numbers(f"{attribute}_opt", 0) * self.numbers(f"{attribute}_extendable", 0)
        return np.where(optimised > 0, optimised, self.numbers(attribute, 0))

    def buses(self, attribute: str, buses: "Components", needed: bool = True) -> Ints:
        """Their places among the buses; -1 for a port that is not used."""
        names = self.texts(attribute)
        places: Ints = buses.static.index.astype(str).get_indexer(names)
        self.refuse((places < 0) & (needed | (names != "")), f"its {attribute} is not a bus")
        return places

    def refuse(self, wrong: Bools, reason: str) -> None:
        if wrong.any():
            raise CaseError(f"{self._listed(wrong)}: {reason}")

    def mention(self, concerned: Bools, remark: str) -> None:
        if concerned.any():
            warn(f"{self._listed(concerned)}: {remark}", CaseWarning)

    def _listed(self, chosen: Bools) -> str:
        return f"{self.kind} {some_of([repr(name) for name in self.names[chosen]])}"

    def _floats(self, cells: Any, attribute: str) -> Floats:
        try:
            return np.asarray(cells.to_numpy(float, na_value=np.nan))
        except (TypeError, ValueError) as error:
            raise CaseError(f"{self.kind}: {attribute} must hold numbers: {error}") from None
