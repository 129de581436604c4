"""Evaluate a .m file, by following its statements in order. Nothing in it is ever executed.

What cannot be evaluated is passed over, and all that it could change becomes `Unknown`. So the
file is refused only if such a value reaches the case's tables.
"""

from typing import Any

import numpy as np

from sable.errors import CaseError, CaseWarning, warn
from sable.formats.limits import LimitError
from sable.formats.matpower.matrices import floats
from sable.formats.matpower.scanner import SEPARATORS, Scanner
from sable.formats.matpower.skipping import skip_expression
from sable.formats.matpower.statements import Refusal, Statements
from sable.formats.matpower.variables import REQUIRED_TABLES, Unknown, is_case
from sable.formats.matpower.workspace import OTHER_FIELDS

_BLOCKS = ("if", "for", "parfor", "while", "switch", "try", "do", "unwind_protect", "spmd")
_BLOCK_ENDS = (
    *("end", "endif", "endfor", "endparfor", "endwhile", "endswitch", "endfunction", "until"),
    *("end_try_catch", "end_unwind_protect"),
)
_BLOCK_PARTS = ("elseif", "else", "case", "otherwise", "catch", "unwind_protect_cleanup")
_WITH_EXPRESSION = ("if", "elseif", "for", "parfor", "while", "switch", "case", "until")
_BRANCH_ENDS = ("elseif", "else", "end", "endif")
_FUNCTION_ENDS = ("end", "endfunction", "function")


def evaluate(text: str) -> dict[str, Any]:
    """What a function file returns, or all the variables of a script."""
    program = _Program(text)
    try:
        with np.errstate(all="ignore"):
            return program.run()
    except Refusal as refusal:
        raise CaseError(str(refusal)) from None
    except CaseError as error:
        raise CaseError(program.statements.unknown(error).why()) from None


class _Program:
    def __init__(self, text: str) -> None:
        self._scanner = Scanner(text)
        self.statements = Statements(self._scanner)
        self._workspace = self.statements.workspace
        self._returned = False
        self._doubt: Unknown | None = None
        """Why the current statement may or may not be run."""
        self._may_have_returned: Unknown | None = None

    def run(self) -> dict[str, Any]:
        self._scanner.begin()
        self._skip_separators()
        variables = self._function() if self._scanner.accept("function") else self._script()
        self._check_for_gaps(variables)
        return variables

    def _script(self) -> dict[str, Any]:
        scanner = self._scanner
        self._block(_FUNCTION_ENDS)
        while not self._returned and scanner.accept("function"):
            self._skip_until(_FUNCTION_ENDS)
            if scanner.accept("end", "endfunction"):
                self._block(_FUNCTION_ENDS)
        if not self._returned and scanner.kind != "eof":
            raise scanner.unexpected("a statement")
        return self._workspace.variables

    def _function(self) -> dict[str, Any]:
        scanner = self._scanner
        outputs = scanner.name_list() if scanner.accept("[") else [scanner.name()]
        if not scanner.accept("="):
            raise CaseError("not a MATPOWER case: the function returns nothing")
        self._skip_signature()
        self._block(_FUNCTION_ENDS)
        if not self._returned and scanner.accept("end", "endfunction"):
            self._skip_separators()
            if scanner.word not in ("", "function"):
                raise scanner.unexpected("nothing after the function's end")
        elif scanner.word == "function" and self._is_nested():
            self._doubt = self._not_supported("a nested function")
            while scanner.word in _FUNCTION_ENDS:
                if scanner.advance() == "function":
                    self._skip_signature()
                self._block(_FUNCTION_ENDS)
        found = {name: self._workspace.variables.get(name) for name in outputs}
        if len(outputs) >= 4:  # Version 1 returns its tables by position.
            names = (*REQUIRED_TABLES, "areas", "gencost")
            return dict(zip(names, found.values(), strict=False)) | {"version": "1"}
        return {name: found[name] for name in outputs[:1]}

    def _is_nested(self) -> bool:
        """Whether the function that starts here shares the main one's variables."""
        scanner = self._scanner
        start = scanner.place()
        scanner.advance()
        self._skip_until(_FUNCTION_ENDS)
        has_end = scanner.word in ("end", "endfunction")  # Then the main one has an end as well.
        scanner.return_to(start)
        return has_end

    def _check_for_gaps(self, variables: dict[str, Any]) -> None:
        """Blame a statement that was passed over for the tables that are missing."""
        cases = [value for value in (*variables.values(), variables) if is_case(value)]
        cause = self._workspace.lost_case or self.statements.first_failure
        if not cases and cause:
            raise Refusal(cause.why())
        for case in cases:
            if rest := case.get(OTHER_FIELDS):
                case.update({table: rest for table in REQUIRED_TABLES if table not in case})
                if not any(isinstance(case[table], Unknown) for table in REQUIRED_TABLES):
                    warn(f"{rest.why()}; only the tables set after it are read", CaseWarning)

    def _block(self, closers: tuple[str, ...]) -> None:
        while not self._returned:
            self._skip_separators()
            if self._scanner.kind == "eof" or self._scanner.word in closers:
                return
            self._statement(closers)

    def _statement(self, closers: tuple[str, ...]) -> None:
        scanner, doubt = self._scanner, self._doubt or self._may_have_returned
        if scanner.word in (*_BLOCK_ENDS, *_BLOCK_PARTS):
            raise scanner.unexpected("a statement")
        if scanner.accept("return"):
            self._returned = not self._doubt
            self._may_have_returned = doubt
        elif scanner.word == "if" and not doubt:
            with scanner.nested():
                self._conditional()
        elif scanner.word in _BLOCKS:
            with scanner.nested():
                self._uncertain_block(doubt or self._not_supported(f"'{scanner.word}'"))
        elif scanner.word == "!":  # The rest of the line goes to the shell.
            scanner.resume_at(scanner.text.index("\n", scanner.start))
        elif doubt:
            self.statements.skip(doubt, closers)
        else:
            self.statements.run(closers)

    def _conditional(self) -> None:
        scanner, taken = self._scanner, False
        while not scanner.accept("end", "endif"):
            start = scanner.place()
            word = scanner.advance()
            try:
                chosen = not taken and (word == "else" or self._holds())
            except LimitError:
                raise
            except CaseError as error:
                unknown = self.statements.unknown(error)
                scanner.return_to(start)
                self._uncertain_block(unknown)
                return
            if chosen:
                taken = True
                self._block(_BRANCH_ENDS)
                if self._returned:
                    return
            else:
                self._skip_until(_BRANCH_ENDS)
            if scanner.word not in _BRANCH_ENDS:
                raise scanner.unexpected("'end'")

    def _holds(self) -> bool:
        scanner = self._scanner
        condition = floats(self.statements.expressions.evaluate())
        if scanner.word not in SEPARATORS and not (scanner.spaced and scanner.kind == "name"):
            raise scanner.unexpected("the end of the condition")
        self.statements.cells.spend(condition.size)
        return bool(condition.size and condition.all())

    def _uncertain_block(self, doubt: Unknown) -> None:
        """From a block's keyword to after its end: any of its statements may or may not run."""
        scanner = self._scanner
        outer, self._doubt = self._doubt, doubt
        while True:
            word = scanner.advance()
            if word in ("for", "parfor", "catch"):
                self._forget_header_variable(doubt)
            if word in _WITH_EXPRESSION:
                skip_expression(scanner)
            if word in _BLOCK_ENDS:
                break
            self._block((*_BLOCK_PARTS, *_BLOCK_ENDS))
            if scanner.kind == "eof":
                raise scanner.unexpected("'end'")
        self._doubt = outer

    def _forget_header_variable(self, doubt: Unknown) -> None:
        scanner = self._scanner
        start = scanner.place()
        scanner.accept("(")
        if scanner.kind == "name":
            name = scanner.advance()
            if scanner.word in ("=", *SEPARATORS):  # `for k = ...` or `catch problem`
                self._workspace.forget([name], doubt)
        scanner.return_to(start)

    def _not_supported(self, what: str) -> Unknown:
        problem = f"{what} is not supported; run the file in MATLAB, and save it with savecase"
        return self.statements.unknown(CaseError(problem))

    def _skip_until(self, closers: tuple[str, ...]) -> None:
        """Pass over statements that are not run."""
        scanner, depth = self._scanner, 0
        while scanner.kind != "eof" and (depth or scanner.word not in closers):
            depth += (scanner.word in _BLOCKS) - (scanner.word in _BLOCK_ENDS)
            if scanner.accept(".") and scanner.kind == "name":
                scanner.advance()  # A field may be named like a keyword.
            else:
                scanner.skip()

    def _skip_signature(self) -> None:
        while self._scanner.word not in SEPARATORS:
            self._scanner.skip()

    def _skip_separators(self) -> None:
        while self._scanner.accept(*SEPARATORS):
            pass
