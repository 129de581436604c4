"""Where a study's results go, and the manifest that says what they are."""

import contextlib
import inspect
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import sable
from sable.atomic import check_destination, check_local
from sable.errors import InputError, require
from sable.grid.network import Network
from sable.scenarios.files import ScenarioFile
from sable.solver import Solver
from sable.store.folder import Folder, check_folder
from sable.store.identity import case_hash, later_column_hashes
from sable.store.layout import FORMAT_VERSION, Rows, axes_of
from sable.store.manifest import MANIFEST, Manifest, read_manifest
from sable.store.npz import npz_writer
from sable.store.spreadsheet import csv_writer
from sable.studies.run.runner import ClusterError
from sable.studies.run.sources import Source

Writer = Callable[[Path, dict[str, Any]], contextlib.AbstractContextManager[Callable[[Rows], None]]]

FILE_WRITERS: dict[str, Writer] = {".npz": npz_writer, ".csv": csv_writer}
_FIRST_OPTIONS = (
    *("device", "precision", "tol", "max_iter", "q_limits", "distributed_slack"),
    *("start", "vm_limits", "max_loading"),
)
_NOT_FOLDERS = (".xlsx", ".xls", ".json", ".txt", ".tsv", ".mat", ".m", ".npy", ".h5", ".pkl")


def checked_destination(out: Any, scenarios: Any, resume: bool, overwrite: bool) -> Path | None:
    """That of `solve`."""
    kinds = "results go to a folder, an .npz file or a .csv file"
    path = _checked(out, FILE_WRITERS, kinds, {"scenarios": scenarios}, resume, overwrite)
    if path is not None and path.suffix.lower() not in FILE_WRITERS:
        require("pyarrow.parquet", "studies")
    return path


def checked_findings_destination(
    out: Any, sources: Mapping[str, Any], resume: bool, overwrite: bool
) -> Path | None:
    """That of `n1`. `sources` holds its scenarios and contingencies, by those names."""
    kinds = "a file of findings must end in .csv; see also --json"
    return _checked(out, [".csv"], kinds, sources, resume, overwrite)


def checked_folder(out: Any, resume: bool, overwrite: bool) -> Path:
    """That of a data set."""
    kinds = "a data set is a folder, so give a name without this ending"
    if (path := _checked(out, [], kinds, {}, resume, overwrite)) is None:
        raise InputError("out must be the path of a folder, not None")
    require("pyarrow.parquet", "graphs")
    return path


def _checked(
    out: Any,
    suffixes: Collection[str],
    kinds: str,
    sources: Mapping[str, Any],
    resume: bool,
    overwrite: bool,
) -> Path | None:
    if resume and overwrite:
        raise InputError("choose either --resume or --overwrite")
    if out is not None and not (isinstance(out, str | os.PathLike) and os.fspath(out)):
        raise InputError(f"out must be a path, not {out!r}")
    path = None if out is None else Path(out).expanduser()
    if resume and (path is None or path.suffix.lower() in suffixes):
        raise InputError("--resume needs --out with a folder")
    if path is None:
        return None
    check_local(path)
    is_file = path.suffix.lower() in suffixes
    if not is_file and path.suffix.lower() in (*_NOT_FOLDERS, *FILE_WRITERS):
        raise InputError(f"{path}: {kinds}")
    for name, source in sources.items():
        if _holds(path, source):
            raise InputError(f"{path} holds the {name}, so it cannot take the results")
    if is_file:
        check_destination(path, overwrite)
    else:
        check_folder(path, resume or overwrite)
    return path


def _holds(path: Path, scenarios: Any) -> bool:
    other = scenarios.path if isinstance(scenarios, ScenarioFile) else scenarios
    try:
        return isinstance(other, str | os.PathLike) and path.samefile(os.path.expanduser(other))
    except OSError:
        return False


def manifest_of(
    net: Network, source: Source, options: dict[str, Any], size: int, fields: tuple[str, ...]
) -> Manifest:
    scenarios = {"count": source.count, **source.identity()}
    return manifest_header(net, scenarios, options, size) | {
        "fields": list(fields),
        "axes": axes_of(net),
    }


def manifest_header(
    net: Network, scenarios: dict[str, Any], options: dict[str, Any], size: int
) -> Manifest:
    """What the manifests of studies and of data sets share. `scenarios` is JSON with a count."""
    return {
        "format_version": FORMAT_VERSION,
        "sable_version": sable.__version__,
        "case_name": net.name,
        "case_hash": case_hash(net),
        "case_columns": later_column_hashes(net),
        "scenarios": scenarios,
        "options": {name: np.asarray(value).tolist() for name, value in options.items()},
        "chunk_size": size,
    }


def recorded_options(study: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    """Of the options of `study` and `Solver`, those that a run's results depend on.

    A later option is left out at its default, since that is how runs were made before it existed.
    """
    known = {**inspect.signature(Solver).parameters, **inspect.signature(study).parameters}
    return {
        name: value
        for name, value in options.items()
        if name in _FIRST_OPTIONS
        or (name != "threads" and not np.array_equal(value, known[name].default))
    }


def earlier_manifest(path: Path | None, resume: bool) -> Manifest | None:
    """That of the run which is to be resumed, if there is one."""
    return read_manifest(path) if resume and path and (path / MANIFEST).exists() else None


@contextlib.contextmanager
def advising_to_resume(folder: Folder) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, OSError, MemoryError, ClusterError) as error:
        error.add_note(f"the finished parts are in {folder.path}; continue with --resume")
        raise
