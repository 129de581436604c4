"""Bytes to text. Short and unusual names are where a guess by statistics goes wrong."""

import codecs

import pytest

from sable.formats.text import decode

WESTERN = ["Zürich", "ÉÈ", "ÄÖÜ", "Å", "€", "½", "N°1", "Œuvre \N{EN DASH} 1", "Škoda", "Bern"]
OTHERS = ["Łódź", "東京", "Москва", "🔌"]
LINES = [
    "1,'{}', 230.0,1,1,1,1,1.0,0.0",
    "time,load_scale\n{},1\nBern,0.5",
    '{{"a":"{}"}}',
    "% coding: latin-1\n{}",
    "% coding: utf-8\n{}",
]


@pytest.mark.parametrize(
    "encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_short_names_survive(encoding):
    names = WESTERN if encoding == "cp1252" else WESTERN + OTHERS
    # Only a text with an even number of bytes can be mistaken for UTF-16.
    texts = [line.format(name) + end for name in names for line in LINES for end in ("", "\n")]
    assert [decode(text.encode(encoding)) for text in texts] == texts


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_the_only_accent_may_lie_at_the_end_of_a_large_file(encoding):
    text = "1 2 3\n" * 2_000_000 + "Œuvre"
    assert decode(text.encode(encoding))[-8:] == text[-8:]


def test_bytes_that_fit_no_encoding_spoil_only_their_own_characters():
    assert decode(b"Z\xfcrich \x81") == "Zürich \x81"
    assert decode(codecs.BOM_UTF8 + b"Z\xfcrich") == "Zürich"
    assert decode(b"1 2 3\n" * 2_000_000 + b"Z\xfcrich \x81").endswith("Zürich \x81")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_start_may_end_within_a_character(encoding):
    content = ("time,name\n" + "1,東京🔌\n" * 9).encode(encoding)
    for end in range(60, 120):
        assert decode(content[:end]).startswith("time,name\n1,")


@pytest.mark.parametrize("stray", [b"\n", b"\x1a"])
def test_a_byte_that_a_tool_appended_to_utf_16_spoils_only_itself(stray):
    assert decode("1,'Zürich'\n".encode("utf-16") + stray).startswith("1,'Zürich'\n")
