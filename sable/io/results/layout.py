"""What every result format holds: one row for each scenario, in MW, MVAr and degrees."""

from collections.abc import Iterable
from itertools import compress
from typing import Any, NamedTuple

from sable.arrays import Floats, Ints
from sable.errors import InputError
from sable.grid.network import Network
from sable.io.results.names import names_of
from sable.status import Status

FORMAT_VERSION = 1

FIELDS = {
    **dict.fromkeys(("vm_pu", "va_deg", "pd_mw", "qd_mvar"), "bus"),
    **dict.fromkeys(("pg_mw", "qg_mvar"), "generator"),
    **dict.fromkeys(("pf_mw", "qf_mvar", "pt_mw", "qt_mvar", "loading"), "branch"),
}
"""Each field, and what it has one value for."""
DEFAULT_FIELDS = ("vm_pu", "va_deg", "pg_mw", "qg_mvar", "loading")
MEASURES = ("iterations", "mismatch", "vm_min", "vm_max", "loading_max", "losses_mw", "load_mw")


class Rows(NamedTuple):
    """The results of one chunk."""

    scenario: Ints
    label: list[str] | None
    status: Ints
    measures: dict[str, Any]
    """(B,) for each of `MEASURES`."""
    fields: dict[str, Floats]
    """(B, n) for each chosen field."""

    def scenario_columns(self) -> dict[str, Any]:
        """The columns of the scenarios' table."""
        label = {} if self.label is None else {"label": self.label}
        status = status_names(self.status)
        return {"scenario": self.scenario, **label, "status": status, **self.measures}


def status_names(codes: Ints) -> list[str]:
    names = {status.value: status.name for status in Status}
    return [names[code] for code in codes.tolist()]


def axes_of(net: Network) -> dict[str, list[Any]]:
    """The labels of a field's values: bus ids without auxiliary buses, and rows from 1.

    Beside them are the names that the grid has, under keys such as "bus_name".
    """
    real = net.bus_ids >= 0
    axes: dict[str, list[Any]] = {
        "bus": net.bus_ids[real].tolist(),
        "generator": list(range(1, net.n_gen + 1)),
        "branch": list(range(1, net.n_branch + 1)),
    }
    for axis, columns in names_of(net).items():
        for name, values in columns.items():
            axes[f"{axis}_{name}"] = list(compress(values, real)) if axis == "bus" else values
    return axes


def chosen_fields(fields: Iterable[str] | str | None) -> tuple[str, ...]:
    """Check a choice, which may be "all", "none" or names with commas between them."""
    if fields is None:
        return DEFAULT_FIELDS
    names = [
        str(name).strip() for name in (fields.split(",") if isinstance(fields, str) else fields)
    ]
    if names in (["all"], ["none"]):
        return tuple(FIELDS) if names == ["all"] else ()
    for name in names:
        if name not in FIELDS:
            raise InputError(f"{name!r} is not a field; choose all, none or {', '.join(FIELDS)}")
    return tuple(name for name in FIELDS if name in names)


def check_version(version: Any, path: Any) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this Sable reads version {FORMAT_VERSION}"
        )
