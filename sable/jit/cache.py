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

from sable.versions import PrivateModule, optional_parts_of

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^ *from sable([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_DIGEST_SIZE = hashlib.sha256().digest_size
_config: Any = numba.config  # its settings are made at run time
_compiler = PrivateModule("numba.core.compiler")
_serialize = PrivateModule("numba.core.serialize")

_compilations: list[float] = []


def compiling_seconds() -> float:
    """The time that this process has spent on code that was not in the cache."""
    return sum(_compilations)


def cache_folder() -> Path:
    """Where compiled code is kept. It is safe to delete."""
    if chosen := os.environ.get("SABLE_CACHE_DIR"):
        return Path(chosen)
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
    """A hash of all that a module's compiled code can hold: whatever it imports, however deep."""
    sources, waiting = {}, [module]
    while waiting:
        if (name := waiting.pop()) not in sources:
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
    """A folder that cannot be written only means compiling again."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch, path.name)
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(path)


@contextlib.contextmanager
def compiling(target: str) -> Iterator[None]:
    """Around a compilation for the cache: say why the user waits, and count the time."""
    _announce(target)
    began = time.perf_counter()
    yield
    _compilations.append(time.perf_counter() - began)


@functools.cache
def _announce(target: str) -> None:
    logging.getLogger("sable").warning(
        "sable: compiling for this %s; later runs reuse the result from %s", target, cache_folder()
    )


def _optional_cache() -> contextlib.AbstractContextManager[None]:
    return optional_parts_of("numba", "compiled code cannot be kept on disk")


def keep_on_disk(dispatcher: Any) -> None:
    function = dispatcher.py_func
    with _optional_cache():
        dispatcher._cache = _DiskCache(dispatcher._cache, function.__module__, function.__name__)


class _DiskCache:
    """Takes the place of a dispatcher's own cache, and leaves its other calls to that."""

    def __init__(self, original: Any, module: str, name: str) -> None:
        self._original, self._module, self._name, self._missed_at = original, module, name, 0.0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def _path(self, signature: Any, codegen: Any) -> Path:
        return entry_path(self._module, self._name, (str(signature), codegen.magic_tuple()))

    def load_overload(self, signature: Any, context: Any) -> Any:
        with _optional_cache():
            context.refresh()
            path, rebuild = (
                self._path(signature, context.codegen()),
                _compiler.CompileResult._rebuild,
            )
            with contextlib.suppress(Exception):
                if payload := read_entry(path):
                    return rebuild(context, *pickle.loads(payload))
            _announce("processor")
        self._missed_at = time.perf_counter()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        _compilations.append(time.perf_counter() - self._missed_at)
        with _optional_cache():
            if result.library.has_dynamic_globals:  # addresses that mean nothing elsewhere
                return
            write_entry(self._path(signature, result.codegen), _serialize.dumps(result._reduce()))
