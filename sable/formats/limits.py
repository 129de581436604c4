"""What the case readers accept at most. Each limit is several times the largest public case."""

from typing import IO, Any
from xml.parsers import expat

from sable.errors import CaseError

MAX_FILE_BYTES = 128 * 2**20
MAX_NESTING = 32
MAX_ARCHIVE_NESTING = 3
MAX_ARCHIVE_FILES = 1_000
MAX_XML_ELEMENTS = 5_000_000
MAX_ARRAY_CELLS = 10_000_000
MAX_TOTAL_CELLS = 50_000_000
"""Numbers read, computed or copied in one file: this bounds both memory and arithmetic."""
MAX_ROWS = 2_000_000
"""Plain table rows in one file."""
MAX_RAW_LINES = 1_000_000
MAX_RAW_LINE_LENGTH = 10_000
MAX_TOKENS = 300_000
"""Names, numbers and signs outside plain table rows, which take far longer to read."""


class LimitError(CaseError):
    """A limit on the whole file is passed, so there is no reading on."""


def read_bytes(file: IO[bytes]) -> bytes:
    """A file's content, unless it is too large."""
    content = file.read(MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise CaseError(f"is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    return content


class Budget:
    """Counts one kind of work and refuses to go past its limit."""

    def __init__(self, limit: int, what: str) -> None:
        self.limit, self.what, self.spent = limit, what, 0

    def spend(self, amount: int = 1) -> None:
        self.spent += amount
        if self.spent > self.limit:
            raise LimitError(f"the file passes the limit of {self.limit:,} {self.what}")


class CellBudget(Budget):
    """Asked before each array is made."""

    def __init__(self) -> None:
        super().__init__(MAX_TOTAL_CELLS, "numbers read or computed")

    def allow(self, cells: int) -> None:
        check_array_size(cells)
        self.spend(cells)


def check_depth(depth: int) -> None:
    if depth > MAX_NESTING:
        raise LimitError(f"nesting passes the limit of {MAX_NESTING} levels")


def check_array_size(cells: float) -> None:
    if cells > MAX_ARRAY_CELLS:
        raise CaseError(f"an array passes the limit of {MAX_ARRAY_CELLS:,} numbers")


def check_xml(content: bytes) -> None:
    """Refuse, with the line, XML that is broken, nested too deeply, or has a DTD.

    A DTD can expand without bound or pull in other files, and no grid format uses one.
    """
    parser, depth = expat.ParserCreate(), 0
    budget = Budget(MAX_XML_ELEMENTS, "XML elements")

    def enter(*_: Any) -> None:
        nonlocal depth
        depth += 1
        check_depth(depth)
        budget.spend()

    def leave(*_: Any) -> None:
        nonlocal depth
        depth -= 1

    def refuse_dtd(*_: Any) -> None:
        raise CaseError("a grid's XML cannot have a DOCTYPE")

    parser.ordered_attributes = True
    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartDoctypeDeclHandler = refuse_dtd
    try:
        parser.Parse(content, True)
    except expat.ExpatError as error:
        raise CaseError(f"line {error.lineno}: {expat.ErrorString(error.code)}") from None
    except (ValueError, LookupError) as error:  # one of ours, or an unknown encoding
        raise CaseError(f"line {parser.CurrentLineNumber}: {error}") from None
