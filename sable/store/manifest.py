"""The description of a run, and whether two descriptions are of the same run."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sable.errors import InputError
from sable.grid.network import Network
from sable.store import migrate
from sable.store.identity import changed_columns, column_hashes, combined_hash
from sable.store.parts import ELEMENTS, SCENARIOS
from sable.version import __version__

FOLDER_VERSION = 5

MANIFEST = "_manifest.json"
"""pandas passes over names with a leading underscore, so it reads the folder as one table."""

Manifest = dict[str, Any]

_DESCRIPTIVE = (
    "sable_version",
    "case_name",
    "axes",
    migrate.VERSION_1_RUN,
    migrate.VERSION_1_PARTS,
)
"""No part depends on these."""

_OF_THE_GRID = ("case_hash", "case_columns")
"""A later release hashes more columns, so these are compared column by column."""


def new_manifest(
    net: Network, study: str, scenarios: Mapping[str, Any], size: int, settings: Mapping[str, Any]
) -> Manifest:
    """`scenarios` has a "count". `settings` has the "options", and whatever else the study adds."""
    options = {name: np.asarray(value).tolist() for name, value in settings["options"].items()}
    hashes = column_hashes(net)
    manifest = {
        "format_version": FOLDER_VERSION,
        "sable_version": __version__,
        "study": study,
        "case_name": net.name,
        "case_hash": combined_hash(hashes),
        "case_columns": hashes,
        "scenarios": scenarios,
        "chunk_size": size,
        "tables": {},
        **settings,
        "options": options,
    }
    return dict(json.loads(json.dumps(manifest)))  # As it will be read: a tuple becomes a list.


def read_manifest(folder: Path) -> Manifest:
    """That of an earlier format is migrated in memory."""
    try:
        manifest: Manifest = json.loads((folder / MANIFEST).read_bytes())
        check_version(manifest["format_version"], FOLDER_VERSION, folder)
        manifest = migrate.manifest(manifest)
        _check_entries(manifest)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder} has no readable {MANIFEST}: {error}") from None
    return manifest


def check_version(version: Any, latest: int, path: Path) -> None:
    if version not in range(1, latest + 1):
        raise InputError(
            f"{path} has format version {version}, but this Sable reads versions up to {latest}"
        )


def _check_entries(manifest: Manifest) -> None:
    """Some entries become the names of files, which must lie inside the folder."""
    sizes = manifest["chunk_size"], manifest["scenarios"]["count"]
    if not all(isinstance(size, int) and size > 0 for size in sizes):
        raise ValueError("it counts no scenarios")
    for table in manifest["tables"].keys() - {SCENARIOS, *ELEMENTS}:
        raise ValueError(f"it has the unknown table {table!r}")
    if not re.fullmatch(r"(\w+\.csv)?", manifest["report_file"]):
        raise ValueError(f"{manifest['report_file']!r} is not the name of a report")
    _settings(manifest)


def manifest_bytes(manifest: Manifest) -> bytes:
    """JSON with one entry on each line."""
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in manifest.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def run_hash(manifest: Manifest) -> str:
    """What ties a part to its folder's manifest."""
    return hashlib.sha256(json.dumps(_settings(manifest), sort_keys=True).encode()).hexdigest()


def resumed(stored: Manifest, wanted: Manifest, net: Network, folder: Path) -> Manifest:
    """The manifest under which the stored run goes on as the wanted one, if it is the same run."""
    stored = migrate.for_resuming(stored, wanted, net, folder)
    changes = _changes(stored, wanted, net)
    if changes:
        raise InputError(
            f"{folder} cannot be resumed: {'; '.join(changes)}. "
            "Restore the inputs, or start again with --overwrite"
        )
    # The parts are tied to the stored manifest, so only what they do not depend on is renewed.
    return stored | {key: wanted[key] for key in _DESCRIPTIVE if key in wanted}


def _changes(stored: Manifest, wanted: Manifest, net: Network) -> list[str]:
    if stored["study"] != wanted["study"]:
        return [f"it is from {stored['study']}, not {wanted['study']}"]
    changes = ["the case changed"] if changed_columns(stored["case_columns"], net) else []
    has_new_curves = net.inverters.n_rows and "inverters.gen" not in stored["case_columns"]
    if has_new_curves and stored["options"].get("controls"):
        changes.append("the release that began it did not run the inverters' curves")
    before, now = _settings(stored), _settings(wanted)
    for key in sorted(now | before, key=lambda key: key == "tables"):
        if key in _OF_THE_GRID or before.get(key) == now.get(key):
            continue
        if key.endswith("_hash"):
            changes.append(f"the {key.removesuffix('_hash')} changed")
        elif key != "tables" or not changes:  # They usually follow from what is already listed.
            changes.append(f"{key} was {before.get(key)!s:.60} and is now {now.get(key)!s:.60}")
    return changes


def _settings(manifest: Manifest) -> dict[str, Any]:
    """All that the parts depend on, as one flat dict."""
    settings = {key: value for key, value in manifest.items() if key not in _DESCRIPTIVE}
    for group in ("scenarios", "options"):
        for key, value in settings.pop(group).items():
            is_ambiguous = key == "hash" or key in settings
            settings[f"{group}_{key}" if is_ambiguous else key] = value
    return settings
