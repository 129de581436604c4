"""What a source holds and Sable leaves out. The grid keeps it, and each report repeats it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sable.errors import CaseWarning, warn

_remarks: ContextVar[list[str] | None] = ContextVar("remarks", default=None)


def leave_out(remark: str) -> None:
    """Warn of what is not modelled, and add it to `unmodelled` of the grid that is being read."""
    warn(remark, CaseWarning)
    note(remark)


def note(remark: str) -> None:
    """Add it to `unmodelled` without a warning, since it leaves the case's own solution right."""
    remarks = _remarks.get()
    if remarks is not None and remark not in remarks:
        remarks.append(remark)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """The list that receives what is left out meanwhile."""
    remarks: list[str] = []
    token = _remarks.set(remarks)
    try:
        yield remarks
    finally:
        _remarks.reset(token)
