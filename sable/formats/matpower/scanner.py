"""Cut MATLAB text into tokens, one at a time."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from sable.errors import CaseError
from sable.formats.limits import MAX_TOKENS, Budget, check_depth

_TOKEN = re.compile(
    r"""[ \t\f\xa0\x1a]*(?:
      (?P<continuation>\.\.\.[^\n]*\n?)
    | (?P<newline>(?:[%\#][^\n]*)?\n)
    | (?P<number>(?:\d+(?:\.(?![*/^']|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?)
    | (?P<name>[A-Za-z]\w*)
    | (?P<eof>\Z)
    | (?P<sign>\.[*/^']|[<>=~!]=|&&|\|\||.)
    )""",
    re.VERBOSE | re.ASCII,
)
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_UP_TO_BRACKET = re.compile(
    r"""(?: [^][(){}'"%\#.]+ | (?:\.\.\.|[%\#])[^\n]* | \.
    | (?<=[\w)\]}.'"])'                                # a transposition
    | (?:'[^'\n]*'){1,1000} | "[^"\n]*"
    ){0,1000}""",
    re.VERBOSE,
)
_QUOTE_ON_LINE = re.compile(r"[^'\n]{0,400}'")
SEPARATORS = (";", ",", "\n")


class Place(NamedTuple):
    kind: str
    word: str
    spaced: bool
    start: int
    stop: int


class Scanner:
    """The current token: its `kind`, `word`, `start` and whether it is `spaced` from the last."""

    def __init__(self, text: str) -> None:
        self.text = text + "\n"
        self.kind, self.word, self.spaced = "newline", "\n", False
        self.start = self.stop = 0
        self.tokens = Budget(MAX_TOKENS, "tokens outside plain tables")
        self._depth = 0

    def begin(self) -> None:
        """Blank out the block comments and read the first token."""
        if "%{" in self.text or "#{" in self.text:
            self.text = "".join(self._outside_block_comments())
        self.resume_at(0)

    def locate(self, position: int, target: str) -> str:
        """A position in words: "line 7 (in mpc.bus)"."""
        line = self.text.count("\n", 0, min(position, len(self.text) - 2)) + 1
        return f"line {line} (in {target})" if target else f"line {line}"

    def place(self) -> Place:
        return Place(self.kind, self.word, self.spaced, self.start, self.stop)

    def return_to(self, place: Place) -> None:
        self.kind, self.word, self.spaced, self.start, self.stop = place

    def resume_at(self, position: int) -> None:
        self.kind, self.stop = "newline", position
        self.advance()

    def advance(self) -> str:
        """Move to the next token, and return the word that was current."""
        passed = self.word
        after_value = self.kind in ("name", "number") or passed in (")", "]", "}", "'", ".'")
        position = self.stop
        self.kind = "continuation"
        while self.kind == "continuation":
            self.tokens.spend()
            match = _TOKEN.match(self.text, self.stop)
            assert match is not None  # any character is at least a sign
            self.kind = str(match.lastgroup)
            self.start, self.stop = match.span(self.kind)
        self.spaced = self.start > position
        self.word = "\n" if self.kind == "newline" else self.text[self.start : self.stop]
        if self.word == "'" and after_value and self.spaced:  # [a 'b'] is text, and a '; is not.
            after_value = self.text[self.stop] in ";\n" and not self._quote_follows()
        if self.word == '"' or (self.word == "'" and not after_value):
            self._read_string()
        return passed

    def accept(self, *words: str) -> bool:
        """Move past the current token if it is one of these."""
        found = self.word in words
        if found:
            self.advance()
        return found

    def expect(self, word: str) -> None:
        if not self.accept(word):
            raise self.unexpected(f"'{word}'")

    def name(self) -> str:
        if self.kind != "name":
            raise self.unexpected("a name")
        if len(self.word) > 63:
            raise CaseError("a name is longer than MATLAB's limit of 63 characters")
        return self.advance()

    def string(self) -> str:
        quote = self.word[0]
        return self.advance()[1:-1].replace(2 * quote, quote)

    def name_list(self) -> list[str]:
        """From after `[` to after `]`."""
        names = []
        while not self.accept("]"):
            names.append("~" if self.accept("~") else self.name())
            self.accept(",")
        return names

    def unexpected(self, wanted: str) -> CaseError:
        ends = {"eof": "the end of the file", "newline": "the end of the line"}
        return CaseError(f"expected {wanted}, found {ends.get(self.kind, repr(self.word[:40]))}")

    def space_follows(self) -> bool:
        return self.text.startswith((" ", "\t", "\xa0", "..."), self.stop)

    def comma_follows(self) -> bool:
        """Whether another subscript follows the one being read."""
        here = self.place()
        while self.word not in (",", ")"):
            self.skip()
        found = self.word == ","
        self.return_to(here)
        return found

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._depth += 1
        try:
            check_depth(self._depth)
            yield
        finally:
            self._depth -= 1

    def skip(self) -> None:
        """Move past one token, or one whole bracketed group, without evaluating it."""
        if self.kind == "eof":
            raise self.unexpected("a closing bracket or 'end'")
        awaited = [_CLOSERS[self.word]] if self.word in _CLOSERS else []
        while awaited:
            self.tokens.spend()
            check_depth(self._depth + len(awaited))
            passed = _UP_TO_BRACKET.match(self.text, self.stop)
            if passed and passed[0]:
                self.stop = passed.end()
                continue
            self.kind, self.start, self.stop = "sign", self.stop, self.stop + 1
            self.word = self.text[self.start : self.stop]
            if self.word in _CLOSERS:
                awaited.append(_CLOSERS[self.word])
            elif self.word == awaited[-1]:
                awaited.pop()
            elif self.word != "'":  # A lone quote after a blank transposes.
                raise CaseError(f"expected '{awaited[-1]}', found {self.word or 'the end'!r}")
        self.advance()

    def _quote_follows(self) -> bool:
        return _QUOTE_ON_LINE.match(self.text, self.stop) is not None

    def _read_string(self) -> None:
        quote = self.word
        while True:
            closing = self.text.find(quote, self.stop)
            if closing < 0 or self.text.find("\n", self.stop, closing) >= 0:
                raise CaseError("a quote is not closed")
            if self.text[closing + 1] != quote:
                break
            self.tokens.spend()
            self.stop = closing + 2
        self.kind, self.stop = "string", closing + 1
        self.word = self.text[self.start : self.stop]

    def _outside_block_comments(self) -> Iterator[str]:
        depth = kept = opened = 0
        for mark in _BLOCK_MARK.finditer(self.text):
            self.start = mark.start()
            self.tokens.spend()
            if mark[1] == "{":
                opened = opened if depth else mark.start()
                depth += 1
            elif depth:
                depth -= 1
                if depth == 0:
                    yield self.text[kept:opened] + "\n" * self.text.count("\n", opened, mark.end())
                    kept = mark.end()
        if depth:
            self.start = opened
            raise CaseError("a block comment is not closed")
        yield self.text[kept:]
