"""Pass over a statement without evaluating it, and find out what it could change."""

import fnmatch
import re
from collections.abc import Collection
from typing import NamedTuple

from sable.formats.matpower.scanner import SEPARATORS, Scanner

_OPERAND_STARTS = ("(", "[", "{", "@", "+", "-", "~", "!")
_COMMAND = re.compile(r"[ \t]+(?![ \t=(,;%#\n]|\.\.\.|[-+*/\\^<>=~!&|.:']{1,3}[ \t]|[-+*/^|&]=)")
_COMMAND_WORD = re.compile(r"""[ \t]*(?:\.\.\.[^\n]*\n|('[^'\n]*'|"[^"\n]*"|[^\s,;%#]+))""")
_LITERAL_CALL = re.compile(r"""\w+\s*\((?:\s*(?:'[^'\n]*'|"[^"\n]*")\s*,?){0,1000}\s*\)\s*""")
_QUOTED = re.compile(r"""'[^'\n]*'|"[^"\n]*\"""")
_RUNS_CODE = ("eval", "evalc", "evalin", "assignin", "run", "source", "keyboard", "uiimport")
_HIDDEN_CODE = re.compile(
    rf"\b(?:evalc|evalin|assignin)\s*\(|(?:@|\b(?:feval|builtin|cellfun)\s*\(\s*['\"])"
    rf"(?:{'|'.join(_RUNS_CODE)}|load|clear)\b"
)


class Outline(NamedTuple):
    targets: list[list[str]]
    """The variables or fields that it assigns to, in whole or in part."""
    callee: str
    """If it assigns nothing, its first name, unless that is a variable."""
    words: list[str] | None
    """The callee's arguments, if all are plain text."""
    runs_code: bool
    """Whether it runs text as code, which can set any variable."""


def skip_statement(scanner: Scanner, variables: Collection[str]) -> Outline:
    start = scanner.start
    name = scanner.word if scanner.kind == "name" and scanner.word not in variables else ""
    if name and _COMMAND.match(scanner.text, scanner.stop):  # such as `hold on`
        return Outline([], name, _command_words(scanner), name in _RUNS_CODE)
    targets = skip_expression(scanner)
    text = scanner.text[start : scanner.start]
    callee = "" if targets else name
    words = None
    if callee and (text.strip() == callee or _LITERAL_CALL.fullmatch(text)):
        words = [word[1:-1] for word in _QUOTED.findall(text)]
    return Outline(targets, callee, words, callee in _RUNS_CODE or bool(_HIDDEN_CODE.search(text)))


def skip_expression(scanner: Scanner) -> list[list[str]]:
    """Move to where an expression ends, and return what it assigns to.

    It ends at a separator, or where a new operand follows a blank, as in `if x disp(x), end`.
    """
    if scanner.kind == "sign" and scanner.word not in _OPERAND_STARTS:
        raise scanner.unexpected("a statement")
    targets: list[list[str]] = []
    operand: list[list[str]] = []  # what an `=` would assign to
    signs = ""  # those since the last operand
    while scanner.word not in (*SEPARATORS, ")", "]", "}", ""):
        if scanner.kind == "sign" and scanner.word not in ("(", "[", "{"):
            sign = scanner.advance()
            if sign == "@" and scanner.word == "(":
                scanner.skip()
            if "'" not in sign:  # A transposition belongs to its operand.
                signs += sign
            if sign == "=" or (signs in ("++", "--") and scanner.word in SEPARATORS):
                targets += operand
            if sign == "." and scanner.word == "(":
                signs = ""
            continue
        follows_operand = bool(operand) and not signs
        if follows_operand and scanner.spaced and scanner.word not in ("(", "{"):
            break
        if follows_operand or signs == ".":
            scanner.skip()  # subscripts, or a field after them
        else:
            incremented = not operand and signs in ("++", "--")
            operand = _operand(scanner)
            if incremented:
                targets += operand
        signs = ""
    return [path for path in targets if path]


def _operand(scanner: Scanner) -> list[list[str]]:
    """The path of a name, or those in `[a, b.c]`; an empty path for anything else."""
    if scanner.kind == "name":
        return [_path(scanner)]
    before = scanner.place()
    scanner.skip()
    if before.word != "[" or scanner.word != "=":
        return [[]]
    scanner.return_to(before)
    scanner.advance()
    paths: list[list[str]] = [[]]
    while not scanner.accept("]"):
        if scanner.kind == "name":
            paths.append(_path(scanner))
        elif scanner.accept(".") and scanner.kind == "name":
            scanner.advance()
        else:
            scanner.skip()
    return paths


def _path(scanner: Scanner) -> list[str]:
    path = [scanner.name()]
    while scanner.accept(".") and scanner.kind == "name":
        path.append(scanner.name())
    return path


def _command_words(scanner: Scanner) -> list[str]:
    words, position = [], scanner.stop
    while found := _COMMAND_WORD.match(scanner.text, position):
        scanner.tokens.spend()
        if found[1]:
            words.append(found[1].strip("'\""))
        position = found.end()
    scanner.resume_at(position)
    return words


def chosen_by(words: list[str], names: list[str]) -> list[str]:
    """The variables that `clear`, `clearvars` or `load` picks with these arguments."""
    split = words.index("-except") if "-except" in words else len(words)
    wanted = [word for word in words[:split] if not word.startswith("-")]
    if not wanted or "-regexp" in words or wanted[0] in ("all", "variables", "classes"):
        wanted = ["*"]
    kept = {name for pattern in words[split + 1 :] for name in fnmatch.filter(names, pattern)}
    return sorted({name for pattern in wanted for name in fnmatch.filter(names, pattern)} - kept)
