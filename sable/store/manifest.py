"""The description of a run, and whether two descriptions are of the same run."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sable.atomic import atomic_file
from sable.errors import InputError
from sable.store.layout import FIELDS, check_version

MANIFEST = "_manifest.json"
"""pandas passes over names with a leading underscore, so it reads the folder as one table."""

Manifest = dict[str, Any]

_DESCRIPTIVE = ("sable_version", "case_name", "axes")
_OF_THE_RELEASE = ("case_columns", "checksum")
"""These say what the release that began the run knew, so another's may differ."""


def read_manifest(folder: Path) -> Manifest:
    try:
        manifest: Manifest = json.loads((folder / MANIFEST).read_bytes())
        check_version(manifest["format_version"], folder)
        if not all(isinstance(n, int) and n > 0 for n in _sizes(manifest)):
            raise ValueError("it counts no scenarios")
        for field in manifest["fields"]:
            if field not in FIELDS:
                raise InputError(f"{folder} has the field {field!r}; a later Sable can read it")
            iter(manifest["axes"][FIELDS[field]])
        run_hash(manifest)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder} has no readable {MANIFEST}: {error}") from None
    return manifest


def write_manifest(folder: Path, manifest: Manifest) -> None:
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in manifest.items())
    with atomic_file(folder / MANIFEST) as file:
        file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def run_hash(manifest: Manifest) -> str:
    """What ties a part to its folder's manifest."""
    essence = json.dumps(dict(_settings(manifest)), sort_keys=True)
    return hashlib.sha256(essence.encode()).hexdigest()


def changes(stored: Manifest, wanted: Manifest) -> list[str]:
    """In words, each difference that forbids finishing the stored run as the wanted one."""
    if stored.get("study") != wanted.get("study"):
        return [f"it is from {stored.get('study', 'solve')}, not {wanted.get('study', 'solve')}"]
    before, now = dict(_settings(stored)), dict(_settings(wanted))
    known, columns = (each.get("case_columns", {}) for each in (stored, wanted))
    if any(known[name] != columns[name] for name in known.keys() & columns.keys()):
        now["case_hash"] = None

    def shown(settings: dict[str, Any], key: str) -> str:
        return str(settings[key])[:60] if key in settings else "the default"

    return [
        f"the {key.split('_')[0]} changed"
        if key.endswith("hash")
        else f"{key} was {shown(before, key)} and is now {shown(now, key)}"
        for key in now | before
        if key not in _OF_THE_RELEASE and before.get(key, ...) != now.get(key, ...)
    ]


def _sizes(manifest: Manifest) -> tuple[int, int]:
    return manifest["chunk_size"], manifest["scenarios"]["count"]


def _settings(manifest: Manifest) -> Iterator[tuple[str, Any]]:
    """All that the parts depend on, as one flat list."""
    for key, value in manifest.items():
        if key in ("scenarios", "options"):
            yield from ((f"{key}_hash" if k == "hash" else k, v) for k, v in value.items())
        elif key not in _DESCRIPTIVE:
            yield key, value
