"""A table of scenarios, checked from end to end and then kept in temporary files.

So a bad cell is found before anything is solved, text is parsed only once, memory stays fixed,
and a file that changes during a run does no harm.
"""

import hashlib
import itertools
import json
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from sable.arrays import Floats
from sable.errors import InputError
from sable.scenarios.columns import Columns


class Block(NamedTuple):
    """Some consecutive scenarios of a table; at least one."""

    columns: Columns
    values: Floats
    """(B, k), in the file's units."""
    labels: list[str]
    """(B,); empty strings where the file has no labels."""


class ScenarioTable:
    """Its files last until `resources` closes. `name` prefixes errors."""

    columns: Columns
    count: int
    digest: str
    """A hash of the columns, numbers and labels, however the file spelled them."""

    def __init__(
        self,
        name: str,
        blocks: Iterable[Block],
        resources: ExitStack,
        advance: Callable[[int], object],
    ) -> None:
        self._values = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._labels = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self.count, self._labelled = 0, False
        of_values, of_labels = hashlib.sha256(), hashlib.sha256()
        try:
            for block in blocks:
                values = block.values.astype("<f8", copy=False).tobytes()
                labels = _json_lines(block.labels)
                of_values.update(values)
                of_labels.update(labels)
                self._values.write(values)
                self._labels.write(labels)
                self.columns = block.columns
                self.count += len(block.values)
                self._labelled |= any(block.labels)
                advance(len(block.values))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        except OSError as error:
            raise OSError(error.errno, error.strerror, tempfile.gettempdir()) from error
        if not self.count:
            raise InputError(f"{name}: has a header but no scenarios")
        layout = repr((self.columns.argument, self.columns.target.tolist())).encode()
        self.digest = hashlib.sha256(layout + of_values.digest() + of_labels.digest()).hexdigest()

    def read(self, size: int) -> Iterator[tuple[Floats, list[str] | None]]:
        """The (size, k) numbers and the labels of each chunk in turn; the last may be shorter."""
        width, size = len(self.columns.target), min(size, self.count)
        labels = self.labels(size)
        for first in range(0, self.count, size):
            self._values.seek(first * width * 8)  # Several readers may take turns.
            content = self._values.read(size * width * 8)
            yield np.frombuffer(content, "<f8").reshape(-1, width), next(labels, None)

    def labels(self, size: int) -> Iterator[list[str]]:
        """The labels in blocks of this size; nothing if the scenarios have none."""
        if not self._labelled:
            return
        position = 0
        for _ in range(0, self.count, size):
            self._labels.seek(position)
            lines = list(itertools.islice(self._labels, size))
            position = self._labels.tell()
            yield json.loads(b"[" + b",".join(lines) + b"]")


def _json_lines(labels: list[str]) -> bytes:
    """Each label as a line of JSON."""
    as_list = json.dumps(labels, separators=("\n", ":"))
    return f"{as_list[1:-1]}\n".encode()
