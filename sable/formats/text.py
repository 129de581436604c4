"""Decode a case file however an editor saved it."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes, whole: bool = True) -> str:
    """The text, with every line ending in a line feed. A file's start may end mid-character."""
    try:
        text = codecs.getincrementaldecoder(encoding_of(content))().decode(content, whole)
    except UnicodeError:  # Only names and comments depend on which 8-bit encoding it is.
        text = content.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(content: bytes) -> str:
    """The Unicode encoding that a file's first bytes point to."""
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    if content[1:4:2] == b"\0\0":
        return "utf-16-le"
    return "utf-16-be" if content[0:4:2] == b"\0\0" else "utf-8-sig"
