"""Read results back as labelled tables."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from sable.atomic import check_local
from sable.errors import InputError, SableError, SableWarning, require, warn
from sable.solving.inputs import OUTAGES
from sable.store.folder import FINDINGS, DamagedPart, Folder
from sable.store.layout import (
    FIELDS,
    INPUT_FIELDS,
    MEASURES,
    PREDICTION_MEASURES,
    Rows,
    check_version,
    chosen_fields,
)
from sable.store.manifest import MANIFEST, read_manifest

Fields = Iterable[str] | str | None
_NAMED = ("bus", "generator", "branch")
_Contents = tuple[Any, dict[str, Any], Any]  # the table of scenarios, the fields and the axes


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
    pandas, path = require("pandas", "studies"), Path(path).expanduser()
    if not path.exists():
        check_local(path)
    if not path.is_dir() and path.suffix.lower() != ".npz":
        hint = "; open it with pandas.read_csv" if path.suffix.lower() == ".csv" else ""
        raise InputError(f"{path} is neither a result folder nor an .npz file{hint}")
    try:
        scenarios, arrays, axes = (
            _read_folder(path, fields, partial) if path.is_dir() else _read_npz(path, fields)
        )
    except (SableError, MemoryError):
        raise
    except Exception as error:  # NumPy and zipfile raise a dozen kinds for a damaged file
        raise InputError(f"{path} cannot be read as Sable's results: {error}") from error
    scenarios = scenarios.set_index("label" if "label" in scenarios else "scenario")
    tables = {"scenarios": scenarios}
    for field, values in arrays.items():
        columns = pandas.Index(axes[FIELDS[field]], name=FIELDS[field])
        tables[field] = pandas.DataFrame(values, scenarios.index, columns, copy=False)
    for axis in _NAMED if names else ():
        known = {k.removeprefix(f"{axis}_"): v for k, v in axes.items() if k.startswith(f"{axis}_")}
        tables[axis] = pandas.DataFrame(known, pandas.Index(axes[axis], name=axis))
    return tables


def _wanted(fields: Fields, stored: list[str]) -> Iterable[str]:
    inputs = [INPUT_FIELDS[field] for field in stored if field in INPUT_FIELDS]
    names = fields if fields is None or isinstance(fields, str) else list(fields)
    wanted = stored if names in (None, "all", ["all"]) else chosen_fields(names, inputs)
    for field in wanted:
        if field not in stored:
            raise InputError(f"{field} was not stored, only {', '.join(stored) or 'the scenarios'}")
    return wanted


def _read_npz(path: Path, fields: Fields) -> _Contents:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
        assert stored.zip is not None
        if damaged := stored.zip.testzip():  # NumPy checks only what it reads to the end
            raise ValueError(f"{damaged} in it is damaged")
        check_version(stored["format_version"].tolist(), path)
        wanted = _wanted(fields, json.loads(stored["manifest"].item())["fields"])
        measures = {name: stored[name] for name in MEASURES}
        measures |= {name: stored[name] for name in PREDICTION_MEASURES if name in stored}
        label = stored["label"].tolist() if "label" in stored else None
        rows = Rows(stored["scenario"], label, stored["status"], measures, {})
        scenarios = require("pandas", "studies").DataFrame(rows.scenario_columns())
        axes = {key: stored[key] for key in stored if key.partition("_")[0] in _NAMED}
        return scenarios, {field: stored[field] for field in wanted}, axes


def _read_folder(path: Path, fields: Fields, partial: bool) -> _Contents:
    folder = Folder(path, manifest := read_manifest(path))
    if manifest.get("study") == "n1":
        raise InputError(f"{path} is from n1; open its {FINDINGS} with pandas.read_csv")
    if manifest.get("study") == "dataset":
        raise InputError(f"{path} is a data set; open it with sable.datasets.read")
    chunks, axes = list(folder.chunks()), manifest["axes"]
    found = [rows for rows in chunks if folder.has(rows)]
    if len(found) < len(chunks) and not (partial and found):
        raise InputError(
            f"{path} has {len(found)} of its {len(chunks)} parts; finish the run with --resume"
            + ", or pass partial=True" * bool(found)
        )
    wanted, total = _wanted(fields, manifest["fields"]), sum(map(len, found))
    arrays = {
        field: np.empty((total, len(axes[FIELDS[field]])), bool if field in OUTAGES else float)
        for field in wanted
    }
    scenarios, damage, filled = [], [], 0
    for rows in found:
        try:
            scenarios.append(_read_chunk(folder, rows, {n: a[filled:] for n, a in arrays.items()}))
            filled += len(rows)
        except DamagedPart as error:
            if not partial:
                raise
            damage.append(error)
    if not scenarios:
        raise damage[0]
    if damage:
        warn(f"{total - filled:,} scenarios are left out, as {damage[0]}", SableWarning)
    table = require("pandas", "studies").concat(scenarios, ignore_index=True)
    return table, {field: values[:filled] for field, values in arrays.items()}, axes


def _read_chunk(folder: Folder, rows: range, arrays: dict[str, Any]) -> Any:
    """Fill the first rows of each field's array, and give the chunk's table of scenarios."""
    for axis in sorted({FIELDS[field] for field in arrays}):
        fields, labels = [f for f in arrays if FIELDS[f] == axis], folder.manifest["axes"][axis]
        table = folder.read_part(rows, axis).read([axis, *fields])
        if table[axis][: len(labels)].to_pylist() != labels:
            raise ValueError(f"its parts and {MANIFEST} differ in each {axis}'s label")
        for field in fields:
            arrays[field][: len(rows)] = table[field].to_numpy().reshape(len(rows), len(labels))
    return folder.read_part(rows, "").read().to_pandas()
