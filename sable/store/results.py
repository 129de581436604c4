"""A power flow's results as tables, in MW, MVAr and degrees, and as one .npz or .csv file."""

import contextlib
import json
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import compress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from sable.arrays import Floats, Ints, to_host
from sable.atomic import atomic_file
from sable.errors import InputError
from sable.grid.names import names_of
from sable.grid.network import Network
from sable.reports.csv_files import csv_table
from sable.result import Result, point_of
from sable.solving.fields import COLUMNS, FIELDS
from sable.solving.inputs import BUSBAR, CURVE_INPUTS, INPUTS, OUTAGES, Inputs, counts_of
from sable.status import Status
from sable.store.manifest import Manifest
from sable.store.parts import ELEMENTS, SCENARIOS, Columns, Tables

NPZ_VERSION = 5

# The columns of these two inputs have the names of outputs.
_SCHEDULES = {"pg": "pg_set_mw", "qg": "qg_set_mvar"}
_ZIP_PARTS = {"pd_i_mw": (0, 0), "qd_i_mvar": (0, 1), "pd_z_mw": (1, 0), "qd_z_mvar": (1, 1)}

INPUT_FIELDS = {
    **{_SCHEDULES.get(name, row.column): name for name, row in INPUTS.items() if row.column},
    **dict.fromkeys(_ZIP_PARTS, "zip_load"),
}
"""The fields that hold an input, and which."""

_CURVES = {"voltvar": "volt_var", "voltwatt": "volt_watt"}
"""The tables that have a row for each point of each curve, and the grid's tables of the curves."""
_TABLE_OF = {
    **{field: str(FIELDS[name].item) for field, name in COLUMNS.items()},
    **{field: str(INPUTS[name].item) for field, name in INPUT_FIELDS.items()},
    **{f: table for table, curves in _CURVES.items() for f in INPUT_FIELDS if f.startswith(curves)},
}
# Files go table by table and start with the magnitude, whereas `FIELDS` starts with the angle.
_USUAL_FIELDS = sorted(
    [*COLUMNS, "pd_mw", "qd_mvar"],
    key=lambda field: (ELEMENTS.index(_TABLE_OF[field]), field != "vm_pu"),
)

STORED_FIELDS = {field: _TABLE_OF[field] for field in (*_USUAL_FIELDS, *INPUT_FIELDS)}
"""Each field in the order of the files, and the table that holds it."""

OPTIMA_VERSION = 1
"""That of what `sable opf` stores: its parts, its tables and its single files."""

OPTIMUM_FIELDS = {
    **dict.fromkeys(("vm_pu", "va_deg", "pd_mw", "qd_mvar", "price_mwh", "price_mvarh"), "bus"),
    **dict.fromkeys(("pg_mw", "qg_mvar", "vg_pu", "moved_mw"), "generator"),
    **dict.fromkeys(("loading", "rating_worth"), "branch"),
}
TABLE_OF_FIELD = STORED_FIELDS | OPTIMUM_FIELDS
OPTIMUM_MEASURES = (
    *("iterations", "fallback", "cost", "moved_mw_total", "load_mw", "price_min", "price_max"),
    *("vm_min", "vm_max", "loading_max", "unmet"),
)
"""A scenario has `cost` and prices, or after a redispatch `moved_mw_total`."""

DEFAULT_FIELDS = ("vm_pu", "va_deg", "pg_mw", "qg_mvar", "loading")
_CURTAILED = "curtailed_mw"
MEASURES = ("iterations", "mismatch", "vm_min", "vm_max", "loading_max", "losses_mw", "load_mw")
PREDICTION_MEASURES = ("cost", "feasible", "violation", "branch_violation")
"""What `sable predict` writes after those."""

_STATUS_NAMES = np.array([status.name for status in Status], object)
_STATUS_CODES = {status.name: status.value for status in Status}


def chosen_fields(
    fields: Iterable[str] | str | None, inputs: Collection[str] = (), curtails: bool = False
) -> tuple[str, ...]:
    """Check a choice, which may be "all", "none" or names with commas between them.

    `inputs` are those that the scenarios set. Their fields are in "all", and are called "inputs".
    The curtailed power is in "all" and in the default only if `curtails` says that curves act.
    """
    if fields is None:
        fields = [*DEFAULT_FIELDS, _CURTAILED] if curtails else DEFAULT_FIELDS
    listed = fields.split(",") if isinstance(fields, str) else fields
    names = [str(name).strip() for name in listed]
    if names == ["none"]:
        return ()
    if names == ["all"]:
        names = [name for name in (*_USUAL_FIELDS, "inputs") if curtails or name != _CURTAILED]
    for name in names:
        if name not in (*STORED_FIELDS, "inputs"):
            known = ", ".join(STORED_FIELDS)
            raise InputError(f"{name!r} is not a field; choose all, none, inputs or {known}")
    if "inputs" in names:
        names += [field for field, name in INPUT_FIELDS.items() if name in inputs]
    return tuple(name for name in STORED_FIELDS if name in names)


def optimum_fields(fields: Iterable[str] | str, known: Collection[str]) -> tuple[str, ...]:
    """As `chosen_fields`, among these of the `OPTIMUM_FIELDS`."""
    listed = fields.split(",") if isinstance(fields, str) else fields
    names = [str(name).strip() for name in listed]
    if names in (["all"], ["none"]):
        return tuple(known) if names == ["all"] else ()
    for name in names:
        if name not in known:
            raise InputError(
                f"{name!r} is not a field here; choose all, none or {', '.join(known)}"
            )
    return tuple(name for name in known if name in names)


def axes_of(net: Network) -> dict[str, list[Any]]:
    """The labels of a field's values: bus ids without auxiliary buses, and rows from 1.

    Beside them are the names that the grid has, under keys such as "bus_name".
    """
    axes = {table: labels.tolist() for table, labels in _labels(net).items()}
    for table, columns in names_of(net).items():
        for name, values in columns.items():
            shown = compress(values, net.bus_ids >= 0) if table == "bus" else values
            axes[f"{table}_{name}"] = list(shown)
    terminals = net.terminals
    if len(terminals):
        axes["terminal_kind"] = terminals.kind.tolist()
        axes["terminal_row"] = (terminals.row + 1).tolist()
        axes["terminal_bus"] = net.bus_ids[terminals.bus].tolist()
    for table in filter(axes.__contains__, _CURVES):
        curves = getattr(net, _CURVES[table])
        points = np.ndindex(curves.vm.shape)
        axes[f"{table}_point"] = [f"{curves.gen[row] + 1}:{point + 1}" for row, point in points]
    return axes


def headings_of(axes: Mapping[str, Any], table: str) -> Any:
    """What a field's columns are called. A point of a curve goes by its generator and its place."""
    return axes.get(f"{table}_point", axes[table])


def _labels(net: Network) -> dict[str, Ints]:
    """A grid has the tables of terminals and of curves only if it has rows for them."""
    further = {"terminal": len(net.terminals)}
    further |= {table: getattr(net, curves).vm.size for table, curves in _CURVES.items()}
    counts = {"generator": net.n_gen, "branch": net.n_branch}
    counts |= {table: count for table, count in further.items() if count}
    rows = {table: np.arange(1, count + 1, dtype=np.int64) for table, count in counts.items()}
    return {"bus": net.bus_ids[net.bus_ids >= 0].astype(np.int64), **rows}


def result_settings(net: Network, fields: Collection[str]) -> dict[str, Any]:
    """The entries of a manifest that describe `result_tables`."""
    axes = axes_of(net)
    for field in fields:
        if TABLE_OF_FIELD[field] not in axes:
            lacking = "second busbars" if field == BUSBAR else "such curves"
            raise InputError(f"{field} cannot be stored, as {net.name} has no {lacking}")
    widths = {TABLE_OF_FIELD[field]: len(axes[TABLE_OF_FIELD[field]]) for field in fields}
    return {"tables": {SCENARIOS: 1} | widths, "fields": list(fields), "axes": axes}


def status_names(codes: Ints) -> NDArray[np.object_]:
    return _STATUS_NAMES[codes]


def result_tables(
    result: Result,
    rows: range,
    labels: list[str] | None,
    inputs: Inputs,
    measures: Mapping[str, NDArray[Any]],
    fields: Collection[str],
) -> Tables:
    """A solved chunk's rows. `measures` has further (B,) columns for the table of scenarios."""
    measures = {"mismatch": point_of(result).solution.mismatch, **measures}
    values = {
        field: _input(field, inputs, result) if field in INPUT_FIELDS else _output(field, result)
        for field in fields
    }
    return tables_of(result, rows, labels, measures, values)


def tables_of(
    answers: Any,
    rows: range,
    labels: list[str] | None,
    measures: Mapping[str, NDArray[Any]],
    fields: Mapping[str, NDArray[Any]],
) -> Tables:
    """`answers` is a `Result` or `Optima`, and `fields` holds (B, n) values in the files' units."""
    numbers = np.arange(rows.start, rows.stop, dtype=np.int64)
    scenarios: Columns = {"scenario": numbers}
    if labels is not None:
        scenarios["label"] = np.array(labels, object)
    scenarios["status"] = status_names(to_host(answers.status))
    scenarios["iterations"] = to_host(answers.iterations).astype(np.int32)
    tables = {SCENARIOS: scenarios | dict(measures)}

    net, is_named = answers.net, answers.net.bus_ids >= 0
    for field, values in fields.items():
        table = TABLE_OF_FIELD[field]
        if table not in tables:
            tables[table] = {"scenario": numbers[:, None], table: _labels(net)[table]}
        has_auxiliary = table == "bus" and not is_named.all()
        tables[table][field] = values[:, is_named] if has_auxiliary else values
    return tables


def _output(field: str, result: Result) -> Floats:
    name = COLUMNS[field]
    values: Floats = to_host(getattr(result, name))
    scale = FIELDS[name].per_unit(result.net)
    return values if scale == 1 else values * scale


def _input(field: str, inputs: Inputs, result: Result) -> NDArray[Any]:
    """As controls left it, as given, or as in the case. An outage is true for what it takes out."""
    net, name = result.net, INPUT_FIELDS[field]
    size, row = len(result), INPUTS[name]
    if name in OUTAGES:
        width = counts_of(net)[str(row.item)]
        is_out = np.zeros((size, width + 1), bool)  # -1, for none, marks the spare column.
        is_out[np.arange(size)[:, None], inputs.get(name, -1)] = True
        return is_out[:, :-1]
    settled = point_of(result).setup.inputs
    if field in _ZIP_PARTS:
        values = (
            settled[name][(..., *_ZIP_PARTS[field])] if name in settled else np.zeros(net.n_bus)
        )
    elif row.in_jacobian and name in settled:
        values = settled[name]
    else:
        assert row.case is not None
        values = inputs.get(name, row.case(net))
    values = to_host(values)
    if name in CURVE_INPUTS:
        values = values.reshape(*values.shape[:-2], -1)
    return np.asarray(np.broadcast_to(values, (size, values.shape[-1])) * row.per_unit(net))


Append = Callable[[Tables], None]


@contextlib.contextmanager
def _csv_writer(path: Path, manifest: Manifest) -> Iterator[Append]:
    fields, axes = manifest["fields"], manifest["axes"]
    names = [
        f"{field}:{label}" for field in fields for label in headings_of(axes, TABLE_OF_FIELD[field])
    ]
    with csv_table(path) as write:

        def append(tables: Tables) -> None:
            leading = tables[SCENARIOS]
            blocks = [tables[TABLE_OF_FIELD[field]][field] for field in fields]
            values = np.hstack([np.empty((len(leading["scenario"]), 0)), *blocks])
            lines = zip(*(column.tolist() for column in leading.values()), values, strict=True)
            write([*leading, *names], ([*start, *rest.tolist()] for *start, rest in lines))

        yield append


@contextlib.contextmanager
def _npz_writer(path: Path, manifest: Manifest) -> Iterator[Append]:
    with atomic_file(path) as file, contextlib.ExitStack() as resources:
        # A zip's members follow each other, so each array waits in a file of its own.
        waiting: dict[str, _GrowingArray] = {}

        def append(tables: Tables) -> None:
            arrays = dict(tables[SCENARIOS])
            arrays["status"] = np.array([_STATUS_CODES[name] for name in arrays["status"]], np.int8)
            for name in arrays.keys() & {"label", "unmet"}:
                arrays[name] = arrays[name].astype(str)
            arrays |= {field: tables[TABLE_OF_FIELD[field]][field] for field in manifest["fields"]}
            for name, array in arrays.items():
                if name not in waiting:
                    scratch = resources.enter_context(tempfile.TemporaryFile(dir=path.parent))
                    waiting[name] = _GrowingArray(scratch)
                waiting[name].append(array)

        yield append
        described = {key: value for key, value in manifest.items() if key != "axes"}
        fixed = {"format_version": NPZ_VERSION, "manifest": json.dumps(described)}
        with zipfile.ZipFile(file, "w") as archive:
            for name, value in (fixed | manifest["axes"]).items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, value, allow_pickle=False)
            for name, array in waiting.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    array.move_to(member)


FILE_WRITERS = {".npz": _npz_writer, ".csv": _csv_writer}
"""Each gives a function that appends tables. The file appears when its block ends without error."""


class _GrowingArray:
    """An array on disk that grows along its first axis."""

    def __init__(self, scratch: IO[bytes]) -> None:
        self._scratch = scratch
        self._pieces: list[tuple[int, np.dtype[Any]]] = []

    def append(self, array: NDArray[Any]) -> None:
        self._row_shape = array.shape[1:]
        self._pieces.append((len(array), array.dtype))
        self._scratch.write(array.tobytes())

    def move_to(self, member: IO[bytes]) -> None:
        dtype = np.result_type(*{piece for _, piece in self._pieces})
        shape = sum(length for length, _ in self._pieces), *self._row_shape
        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
        self._scratch.seek(0)
        if dtype.kind == "U":  # The longest label sets the width of all.
            for length, piece in self._pieces:
                labels = np.frombuffer(self._scratch.read(length * piece.itemsize), piece)
                member.write(labels.astype(dtype).tobytes())
        else:
            shutil.copyfileobj(self._scratch, member, 2**20)
        self._scratch.close()
