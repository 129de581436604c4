"""Keep machine code on disk safely.

Numba's own cache keeps stale code when a callee in another file changes, and fails on a damaged
index or a read-only install. This one has no index: each entry is one checksummed file, named by
everything the code depends on and replaced atomically. Any fault means compiling again.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import compiler, serialize

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^ *from sable([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_DIGEST_SIZE = hashlib.sha256().digest_size
_config: Any = numba.config  # its settings are made at run time

_compilations: list[float] = []


def compiling_seconds() -> float:
    """The time that this process has spent on code that was not in the cache."""
    return sum(_compilations)


def cache_folder() -> Path:
    """Where compiled code is kept. It is safe to delete."""
    if os.environ.get("SABLE_CACHE_DIR"):
        return Path(os.environ["SABLE_CACHE_DIR"])
    if _config.CACHE_DIR:
        return Path(_config.CACHE_DIR, "sable")
    home = Path(os.path.expanduser("~"))
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or home / "AppData/Local", "sable", "Cache")
    usual = home / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME", "").strip() or usual, "sable")


@functools.cache
def _read(module: str) -> tuple[str, list[str]]:
    """A module's source, if it has one, and the names that it imports from Sable."""
    path = _PACKAGE.joinpath(*module.split(".")[1:])
    for file in (path.with_suffix(".py"), path / "__init__.py"):
        if module != "sable" and file.is_file():
            source = file.read_text("utf-8")
            return source, [
                f"sable{parent}{child}"
                for parent, names in _IMPORT.findall(source)
                for child in ("", *(f".{name}" for name in re.findall(r"\w+", names)))
            ]
    return "", []


@functools.cache
def _build_id(module: str) -> str:
    """A hash of a module's source and of all that it imports from Sable, directly or not."""
    sources, waiting = {}, [module]
    while waiting:
        name = waiting.pop()
        if name not in sources:
            sources[name], imported = _read(name)
            waiting += imported
    digest = hashlib.sha256(repr(sorted(sources.items())).encode())
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    digest.update(repr((versions, _config.BOUNDSCHECK, _config.OPT)).encode())
    return digest.hexdigest()[:16]


def entry_path(module: str, name: str, variant: Any) -> Path:
    """Where a function's code is kept. `variant` is all it depends on besides Sable's source."""
    key = hashlib.sha256(repr(variant).encode()).hexdigest()
    return cache_folder() / _build_id(module) / f"{module}.{name}-{key[:16]}"


def read_entry(path: Path) -> bytes | None:
    """What `write_entry` stored, or None if it is missing or damaged."""
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        checksum, payload = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
        if hashlib.sha256(payload).digest() == checksum:
            return payload
    return None


def write_entry(path: Path, payload: bytes) -> None:
    """Store an entry. If the folder cannot be written, the next run simply compiles again."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch, path.name)
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(path)


@contextlib.contextmanager
def compiling(target: str) -> Iterator[None]:
    """Wrap a compilation: tell the user why they wait, and count the time."""
    _announce(target)
    began = time.perf_counter()
    yield
    _compilations.append(time.perf_counter() - began)


@functools.cache
def _announce(target: str) -> None:
    logging.getLogger("sable").warning(
        "sable: compiling for this %s; later runs reuse the result from %s", target, cache_folder()
    )


class DiskCache:
    """Takes the place of a Numba dispatcher's own cache, and leaves its other calls to that."""

    def __init__(self, dispatcher: Any) -> None:
        self._original = dispatcher._cache
        self._function = dispatcher.py_func
        self._missed_at = 0.0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        payload = read_entry(self._path(signature, context.codegen()))
        if payload:
            with contextlib.suppress(Exception):
                return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        _announce("processor")
        self._missed_at = time.perf_counter()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        _compilations.append(time.perf_counter() - self._missed_at)
        if result.library.has_dynamic_globals:  # their addresses mean nothing to another process
            return
        write_entry(self._path(signature, result.codegen), serialize.dumps(result._reduce()))

    def _path(self, signature: Any, codegen: Any) -> Path:
        variant = str(signature), codegen.magic_tuple()
        return entry_path(self._function.__module__, self._function.__name__, variant)
