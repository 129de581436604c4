"""Check an XML file before another library parses it."""

from typing import Any
from xml.parsers import expat

from sable.errors import CaseError
from sable.formats.limits import MAX_XML_ELEMENTS, Budget, check_depth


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
