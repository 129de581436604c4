"""Turn a file's bytes into text, however an editor saved it."""

import codecs
import json
import math

unicode_encoding = json.detect_encoding
"""Tells UTF-16 and UTF-32 from UTF-8 by the first bytes of a text, which need not be JSON."""


def decode(content: bytes) -> str:
    """The text of a file in Unicode or Windows-1252, with every line ending in a line feed."""
    content = content.removeprefix(codecs.BOM_UTF8)
    text = content.decode(_encoding(content), "replace")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(content: bytes) -> str:
    """UTF-16 and UTF-32 go by their first bytes, so a cut or a stray byte spoils only itself."""
    import charset_normalizer

    if (encoding := unicode_encoding(content)) != "utf-8":
        return encoding
    # The library judges a sample of the text as prose, which tables of numbers and short names are
    # not. With no sample it goes by what decodes without error.
    match = charset_normalizer.from_bytes(
        content,
        cp_isolation=[encoding, "cp1252", "latin_1"],
        steps=1,
        chunk_size=0,
        threshold=math.inf,
        preemptive_behaviour=False,
    ).best()
    return match.encoding if match else "latin_1"
