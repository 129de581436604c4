"""What every result format holds: one row for each scenario, in MW, MVAr and degrees."""

from collections.abc import Collection, Iterable
from itertools import compress
from typing import Any, NamedTuple

from sable.arrays import Floats, Ints
from sable.errors import InputError
from sable.grid.name_columns import names_of
from sable.grid.network import Network
from sable.solving.inputs import INPUTS
from sable.status import Status

FORMAT_VERSION = 1

_USUAL_FIELDS = {
    **dict.fromkeys(("vm_pu", "va_deg", "pd_mw", "qd_mvar"), "bus"),
    **dict.fromkeys(("pg_mw", "qg_mvar"), "generator"),
    **dict.fromkeys(("pf_mw", "qf_mvar", "pt_mw", "qt_mvar", "loading"), "branch"),
}
_SCHEDULES = {"pg": "pg_set_mw", "qg": "qg_set_mvar"}  # their columns' names are those of outputs
ZIP_PARTS = {"pd_i_mw": (0, 0), "qd_i_mvar": (0, 1), "pd_z_mw": (1, 0), "qd_z_mvar": (1, 1)}
INPUT_FIELDS = {
    **{_SCHEDULES.get(name, row.column): name for name, row in INPUTS.items() if row.column},
    **dict.fromkeys(ZIP_PARTS, "zip_load"),
}
"""The fields that hold an input, and which."""
FIELDS = _USUAL_FIELDS | {field: str(INPUTS[name].item) for field, name in INPUT_FIELDS.items()}
"""Each field, and what it has one value for."""
DEFAULT_FIELDS = ("vm_pu", "va_deg", "pg_mw", "qg_mvar", "loading")
MEASURES = ("iterations", "mismatch", "vm_min", "vm_max", "loading_max", "losses_mw", "load_mw")
PREDICTION_MEASURES = ("cost", "feasible", "violation", "branch_violation")
"""What `sable predict` writes after those."""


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


def chosen_fields(
    fields: Iterable[str] | str | None, inputs: Collection[str] = ()
) -> tuple[str, ...]:
    """Check a choice, which may be "all", "none" or names with commas between them.

    `inputs` are those that the scenarios set. Their fields are in "all", and are called "inputs".
    """
    if fields is None:
        return DEFAULT_FIELDS
    names = [
        str(name).strip() for name in (fields.split(",") if isinstance(fields, str) else fields)
    ]
    if names in (["all"], ["none"]):
        names = [*_USUAL_FIELDS, "inputs"] if names == ["all"] else []
    for name in names:
        if name not in (*FIELDS, "inputs"):
            known = ", ".join(FIELDS)
            raise InputError(f"{name!r} is not a field; choose all, none, inputs or {known}")
    if "inputs" in names:
        names += [field for field, name in INPUT_FIELDS.items() if name in inputs]
    return tuple(name for name in FIELDS if name in names)


def check_version(version: Any, path: Any) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this Sable reads version {FORMAT_VERSION}"
        )
