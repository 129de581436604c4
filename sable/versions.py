"""Which libraries are installed, and what to say when one lacks a private part that Sable uses."""

import functools
import importlib
import importlib.metadata
import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from sable.errors import SableError

# The releases that Sable's tests have passed on.
_TESTED = {"numba": ("0.61.2", "0.68"), "torch": ("2.9", "2.13")}


def installed_versions(names: Iterable[str]) -> dict[str, str]:
    """The versions of those of these distributions that are installed."""
    found: dict[str, str] = {}
    for name in names:
        for distribution in importlib.metadata.distributions(name=name):
            found.setdefault(name, distribution.version)
    return found


@contextmanager
def private_parts_of(library: str) -> Iterator[None]:
    """Around the use of names that a new release of `library` is free to remove."""
    try:
        yield
    except (ImportError, AttributeError) as error:
        raise _lacking(library, error) from error


@contextmanager
def optional_parts_of(library: str, loss: str) -> Iterator[None]:
    """Around the use of private names that Sable can do without, at this `loss`."""
    try:
        with private_parts_of(library):
            yield
    except SableError as error:
        _say_once(f"sable: {loss}: {error}")


@functools.cache
def _say_once(message: str) -> None:
    logging.getLogger("sable").warning(message)


class PrivateModule:
    """A module whose names are looked up when they are used, so that no import fails on them."""

    def __init__(self, path: str) -> None:
        self._path = path

    def __getattribute__(self, name: str) -> Any:  # `__getattr__` takes several times as long
        if name.startswith("__"):  # introspection, as by copy or inspect
            return super().__getattribute__(name)
        path = super().__getattribute__("_path")
        try:
            return getattr(sys.modules.get(path) or importlib.import_module(path), name)
        except (ImportError, AttributeError) as error:
            raise _lacking(path.partition(".")[0], error) from error


def _lacking(library: str, error: Exception) -> SableError:
    oldest, newest = _TESTED[library]
    return SableError(
        f"{library} {importlib.import_module(library).__version__} lacks a private part that "
        f"Sable uses ({error}). Sable is tested with {library} {oldest} to {newest}: upgrade "
        f"Sable, or run pip install '{library}=={newest}.*'."
    )
