"""openpyxl and pyarrow raise nearly any exception on a damaged file."""

import contextlib
from collections.abc import Iterator

from sable.errors import InputError, SableError


@contextlib.contextmanager
def reading(kind: str) -> Iterator[None]:
    try:
        yield
    except (SableError, Warning):
        raise
    except Exception as error:
        raise InputError(f"is not a readable {kind}: {error or type(error).__name__}") from error
