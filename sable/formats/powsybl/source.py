"""A pypowsybl network's tables, in kV, MW, ohms and siemens."""

import warnings
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pypowsybl import PyPowsyblError

from sable.arrays import Floats
from sable.errors import CaseError, CaseWarning, some_of, warn
from sable.formats.powsybl import CGMES_ADVICE
from sable.grid.unmodelled import leave_out

Frame: TypeAlias = Any
"""A pandas DataFrame."""

BASE_MVA = 100.0

VOLTAGE_MODES = ("VOLTAGE", "VOLTAGE_PER_REACTIVE_POWER")

_TEXTS = "(^name|_id|type|_mode|_key|side|country)$"  # the names of columns
_NO_LIMIT = 1e30  # IIDM writes the largest double for "none"


class IidmTables:
    """Reads each table once. The network is never changed."""

    def __init__(self, network: Any) -> None:
        self.network = network
        self._tables: dict[str, Frame] = {}

    def __getitem__(self, table: str) -> Frame:
        """What `get_<table>` returns, with every column."""
        if table not in self._tables:
            # Asking for every column draws a warning about each deprecated one.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                rows = getattr(self.network, f"get_{table}")(all_attributes=True)
            self._tables[table] = _typed(rows)
        return self._tables[table]

    def require_set_points(self) -> None:
        """Where an SSH profile is missing, pypowsybl leaves its equipment out without an error."""
        network = self.network
        for part in [*map(network.get_sub_network, network.get_sub_networks().index)] or [network]:
            try:
                profiles = set(part.get_extensions("cgmesMetadataModels")["cgmes_subset"])
            except PyPowsyblError:  # it has no such extension
                continue
            if "EQUIPMENT" in profiles and "STEADY_STATE_HYPOTHESIS" not in profiles:
                raise CaseError(f"the model {part.id!r} has no SSH profile. {CGMES_ADVICE}")
        if self.network.get_validation_level().name == "EQUIPMENT":
            try:
                self.network.validate()
            except PyPowsyblError as error:
                raise CaseError(f"set points are missing: {error}. {CGMES_ADVICE}") from None

    def extension(self, name: str) -> Frame:
        return _typed(self.network.get_extensions(name))

    def attached(self, table: str, side: str = "") -> Frame:
        """A table with the `node` (its bus in the bus-breaker view) of one side, and if it is `on`.

        Equipment is off where IIDM's bus view gives it no bus.
        """
        rows = self[table]
        node = rows[f"bus_breaker_bus{side}_id"]
        if (node == "").any():
            nodes = self["bus_breaker_view_buses"].drop_duplicates("voltage_level_id")
            any_node = pd.Series(nodes.index, nodes["voltage_level_id"])
            node = node.where(node != "", rows[f"voltage_level{side}_id"].map(any_node))
        return rows.assign(node=node, on=rows[f"bus{side}_id"] != "")

    def bus_of(self, elements: Any) -> Any:
        """The bus-view id at each of these elements' first terminal; "" where there is none."""
        buses = self["terminals"]["bus_id"]
        return buses[~buses.index.duplicated()].reindex(elements).fillna("").to_numpy()


def _typed(rows: Frame) -> Frame:
    """In an empty table, pypowsybl's text columns claim to hold numbers."""
    return rows if len(rows) else rows.astype(dict.fromkeys(rows.filter(regex=_TEXTS), object))


def names(rows: Frame, ucte_property: str) -> Any:
    """The UCTE importer keeps names as properties."""
    other = rows[ucte_property].fillna("") if ucte_property in rows else ""
    return rows["name"].where(rows["name"] != "", other).str.strip()


def target_kv(rows: Frame) -> Any:
    """The set point of a unit's or a shunt's regulation: the remote one, if there is one."""
    remote = rows["regulation_value"].where(rows["regulation_mode"].isin(VOLTAGE_MODES))
    return remote.where(remote.notna(), rows["local_target_v"]).astype(float)


def needed(rows: Frame, column: str, what: str, where: Any = True) -> Floats:
    """A column of numbers. A row that is `on` must have one; the others get 0 if they do not."""
    values = rows[column].to_numpy(float)
    absent = ~np.isfinite(values)
    lacking = absent & rows["on"].to_numpy(bool) & np.asarray(where, bool)
    if lacking.any():
        raise CaseError(f"{what} {quoted(rows.index[lacking])} has no {column}. {CGMES_ADVICE}")
    return np.where(absent, 0.0, values)


def limit(values: Any, none: float) -> Floats:
    """Limits, with `none` where there is none."""
    values = np.asarray(values, float)
    return np.where(abs(values) < _NO_LIMIT, values, none)


def quoted(ids: Any) -> str:
    return some_of([repr(each) for each in dict.fromkeys(ids)])


def warn_of(ids: Any, message: str) -> None:
    """Warn if there are any. The message has {} where they are named."""
    if len(ids):
        warn(message.format(quoted(ids)), CaseWarning)


def leave_out_of(ids: Any, message: str) -> None:
    """As `warn_of`, for what stays unmodelled, so that reports repeat it."""
    if len(ids):
        leave_out(message.format(quoted(ids)))


def stacked_frames(parts: list[Frame]) -> Frame:
    """One table below the other. Empty ones are left out, as they would change the dtypes."""
    return pd.concat([part for part in parts if len(part)] or parts[:1])
