"""Read results back as labelled tables."""

import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sable.atomic import check_local
from sable.errors import InputError, SableError, SableWarning, warn
from sable.solving.inputs import OUTAGES
from sable.store.folder import DamagedPart, Folder
from sable.store.manifest import MANIFEST, Manifest, check_version
from sable.store.parts import ELEMENTS, SCENARIOS, Columns, open_archive
from sable.store.results import (
    INPUT_FIELDS,
    MEASURES,
    NPZ_VERSION,
    OPTIMA_VERSION,
    OPTIMUM_MEASURES,
    PREDICTION_MEASURES,
    TABLE_OF_FIELD,
    chosen_fields,
    headings_of,
    optimum_fields,
    status_names,
)

Fields = Iterable[str] | str | None


class _Contents(NamedTuple):
    scenarios: Columns
    fields: Columns
    axes: dict[str, Any]


def read_results(
    path: str | os.PathLike[str],
    fields: Fields = None,
    *,
    partial: bool = False,
    names: bool = False,
) -> dict[str, Any]:
    """Read a result folder or .npz file into pandas tables, in the file's units.

    "scenarios" has each scenario's status and extremes. Each field, such as "vm_pu", has a column
    for each bus id, or for each generator or branch row from 1. The index is the scenarios'
    labels, or else their numbers.

    Args:
        path: What `out` was.
        fields: The fields to read; by default all that were stored.
        partial: Read the sound chunks of an unfinished or damaged folder, instead of refusing it.
        names: Also give the tables "bus", "generator" and "branch", with the grid's names, text
            ids, areas and circuit ids as far as it has any.
    """
    import pandas

    path = Path(path).expanduser()
    if not path.exists():
        check_local(path)
    if not path.is_dir() and path.suffix.lower() != ".npz":
        hint = "; open it with pandas.read_csv" if path.suffix.lower() == ".csv" else ""
        raise InputError(f"{path} is neither a result folder nor an .npz file{hint}")
    try:
        found = _read_folder(path, fields, partial) if path.is_dir() else _read_npz(path, fields)
    except (SableError, MemoryError):
        raise
    except Exception as error:  # NumPy and zipfile raise a dozen kinds for a damaged file.
        raise InputError(f"{path} cannot be read as Sable's results: {error}") from error

    index = "label" if "label" in found.scenarios else "scenario"
    scenarios = pandas.DataFrame(found.scenarios).set_index(index)
    tables = {SCENARIOS: scenarios}
    for field, values in found.fields.items():
        table = TABLE_OF_FIELD[field]
        columns = pandas.Index(headings_of(found.axes, table), name=table)
        tables[field] = pandas.DataFrame(values, scenarios.index, columns, copy=False)
    for table in filter(found.axes.__contains__, ELEMENTS) if names else ():
        prefix = f"{table}_"
        known = {k.removeprefix(prefix): v for k, v in found.axes.items() if k.startswith(prefix)}
        tables[table] = pandas.DataFrame(known, pandas.Index(found.axes[table], name=table))
    return tables


def _wanted(fields: Fields, manifest: Manifest, path: Path) -> Sequence[str]:
    stored: list[str] = manifest["fields"]
    if "optima_version" in manifest:
        check_version(manifest["optima_version"], OPTIMA_VERSION, path)
    for field in stored:
        if field not in TABLE_OF_FIELD:
            raise InputError(f"{path} has the field {field!r}; a later Sable can read it")
    names = fields if fields is None or isinstance(fields, str) else list(fields)
    if names in (None, "all", ["all"]):
        return stored
    if "optima_version" in manifest:
        return optimum_fields(names or (), stored)
    inputs = [INPUT_FIELDS[field] for field in stored if field in INPUT_FIELDS]
    wanted = chosen_fields(names, inputs)
    for field in wanted:
        if field not in stored:
            raise InputError(f"{field} was not stored, only {', '.join(stored) or 'the scenarios'}")
    return wanted


def _read_npz(path: Path, fields: Fields) -> _Contents:
    with open_archive(path) as stored:
        check_version(stored["format_version"].tolist(), NPZ_VERSION, path)
        manifest = json.loads(stored["manifest"].item())
        wanted = _wanted(fields, manifest, path)
        scenarios = {"scenario": stored["scenario"]}
        if "label" in stored:
            scenarios["label"] = stored["label"].astype(object)
        scenarios["status"] = status_names(stored["status"])
        if "optima_version" in manifest:
            scenarios |= {name: stored[name] for name in OPTIMUM_MEASURES if name in stored}
        else:
            scenarios |= {name: stored[name] for name in MEASURES}
            scenarios |= {name: stored[name] for name in PREDICTION_MEASURES if name in stored}
        # A prediction's branch_violation is named like the labels of branches, but is not one.
        labels = [key for key in stored if key.partition("_")[0] in ELEMENTS]
        axes = {key: stored[key] for key in labels if key not in scenarios}
        return _Contents(scenarios, {field: stored[field] for field in wanted}, axes)


def _read_folder(path: Path, fields: Fields, partial: bool) -> _Contents:
    folder = Folder.open(path)
    study, report = folder.manifest["study"], folder.manifest["report_file"]
    if report:
        raise InputError(f"{path} is from {study}; open its {report} with pandas.read_csv")
    if study == "dataset":
        raise InputError(f"{path} is a data set; open it with sable.datasets.read")
    chunks, axes = folder.complete_chunks(partial), folder.manifest["axes"]
    total, arrays = sum(map(len, chunks)), {}
    for field in _wanted(fields, folder.manifest, path):
        shape = total, len(axes[TABLE_OF_FIELD[field]])
        arrays[field] = np.empty(shape, bool if field in OUTAGES else float)

    pieces, damage, filled = [], [], 0
    for rows in chunks:
        try:
            _fill({field: values[filled:] for field, values in arrays.items()}, folder, rows)
            pieces.append(folder.read_table(rows, SCENARIOS))
            filled += len(rows)
        except DamagedPart as error:
            if not partial:
                raise
            damage.append(error)
    if not pieces:
        raise damage[0]
    if damage:
        warn(f"{total - filled:,} scenarios are left out, as {damage[0]}", SableWarning)
    scenarios = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    return _Contents(scenarios, {field: values[:filled] for field, values in arrays.items()}, axes)


def _fill(arrays: Columns, folder: Folder, rows: range) -> None:
    """Put a chunk in the first rows of each field's array."""
    for table in sorted({TABLE_OF_FIELD[field] for field in arrays}):
        fields = [field for field in arrays if TABLE_OF_FIELD[field] == table]
        columns = folder.read_table(rows, table, [table, *fields], threads=True)
        if columns[table][0].tolist() != folder.manifest["axes"][table]:
            raise ValueError(f"its parts and {MANIFEST} differ in each {table}'s label")
        for field in fields:
            arrays[field][: len(rows)] = columns[field]
