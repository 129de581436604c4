"""Turn a file's bytes into text, however an editor saved it."""

import codecs
import math

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
"""Latin-1 is for a file with one of the five bytes that Windows-1252 lacks."""


def decode(content: bytes, whole: bool = True) -> str:
    """The text, with every line ending in a line feed.

    If `whole` is false, this is only a file's start, which may end in the middle of a character.
    """
    content = content.removeprefix(codecs.BOM_UTF8)
    text = content.decode(encoding_of(content, whole), "replace")
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(content: bytes, whole: bool = False) -> str:
    """The name of the codec for a file that starts with these bytes."""
    import charset_normalizer

    # Offered UTF-16 without a byte order mark, the library would choose it for 8-bit files too.
    if content[1:4:2] == b"\0\0":
        return "utf-16-le"
    if content[0:4:2] == b"\0\0":
        return "utf-16-be"
    # The library judges a sample of the text as prose, which tables of numbers and short names are
    # not. With no sample it goes by the byte order mark, and then by what decodes without error.
    match = charset_normalizer.from_bytes(
        content if whole else _whole_characters(content),
        cp_isolation=_ENCODINGS,
        steps=1,
        chunk_size=0,
        threshold=math.inf,
        preemptive_behaviour=False,
    ).best()
    assert match is not None  # Any bytes are Latin-1.
    return "utf-8-sig" if match.encoding == "utf_8" else match.encoding


def _whole_characters(start: bytes) -> bytes:
    """Cut back to ASCII, four bytes at a time so that UTF-16 and UTF-32 stay in step."""
    end = len(start)
    while end > 4 and not start[end - 2 : end].isascii():
        end -= 4
    return start[:end]
