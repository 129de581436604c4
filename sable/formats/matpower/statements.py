"""Carry out one simple statement, or mark all that it could change as unknown."""

import re
from pathlib import PurePosixPath
from typing import Any

from sable.errors import CaseError, CaseWarning, warn
from sable.formats.limits import CellBudget, LimitError
from sable.formats.matpower.brackets import IGNORED
from sable.formats.matpower.expressions import Expressions
from sable.formats.matpower.matrices import CONSTANTS, delete_part, matrix, scalar, write_part
from sable.formats.matpower.scanner import SEPARATORS, Scanner
from sable.formats.matpower.skipping import Outline, chosen_by, skip_statement
from sable.formats.matpower.variables import Unknown
from sable.formats.matpower.workspace import MatlabWorkspace, UnknownUsed, known_value


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
"""MATPOWER's column numbers, in the order in which each function returns them."""

_HARMLESS_COMMANDS = frozenset(
    re.findall(
        r"\w+",
        """axis beep box break cd cla clc clf clock close colorbar continue cputime date datetime
        dbstack define_constants diary dir disp drawnow echo error fclose figure format fprintf gca
        gcf grid help hold home lasterr lastwarn legend ls matlabroot mfilename more mpoption mpver
        now path pause pwd rand randn rehash rng save shg tic toc ver version warning what who
        whos""",
    )
)
"""Functions that are often called without arguments. Any other lone name may be a script."""

_CLEARS = ("clear", "clearvars")
_FUNCTION_NAME = re.compile(r"^[ \t]*function\b(?:[^=(\n]{0,999}=)?[ \t]*(\w+)", re.MULTILINE)


class Refusal(Exception):
    """The file is refused, and the message already names the line."""


class Statements:
    """Its methods start at a statement's first token. `closers` are words that end its block."""

    def __init__(self, scanner: Scanner) -> None:
        self._scanner, self.cells = scanner, CellBudget()
        self.workspace = MatlabWorkspace(self.cells)
        self.expressions = Expressions(scanner, self.workspace.variables, self.cells)
        self.target = ""
        """What the current statement assigns to, for messages."""
        self.first_failure: Unknown | None = None
        self._globals: set[str] = set()
        self._functions: set[str] | None = None

    def run(self, closers: tuple[str, ...]) -> None:
        scanner = self._scanner
        start = scanner.place()
        try:
            self._evaluate()
            self._expect_end(closers)
        except LimitError:
            raise
        except CaseError as error:
            unknown = self.unknown(error)
            scanner.return_to(start)
            try:
                self.skip(unknown, closers, certain=True)
            except LimitError:
                raise
            except CaseError:  # It is not even MATLAB, and the first complaint is more exact.
                raise Refusal(unknown.why()) from None
        self.target = ""

    def skip(self, unknown: Unknown, closers: tuple[str, ...], certain: bool = False) -> None:
        """`certain` says that the statement is run, rather than only may be."""
        stop = self.unknown(CaseError("'error' would stop MATLAB here, but Sable reads on"))
        outline = skip_statement(self._scanner, self.workspace.variables)
        self._expect_end(closers)
        if outline.callee == "error" and certain:
            warn(stop.why(), CaseWarning)
        words = outline.words
        if certain and outline.callee in _CLEARS and words is not None and "-regexp" not in words:
            for name in self._side_effects(outline):
                self.workspace.remove(name, unknown)
            return
        changed = [*outline.targets, *([name] for name in self._side_effects(outline))]
        for path in changed:
            self.workspace.forget(path, unknown)
        if changed:
            self.first_failure = self.first_failure or unknown

    def unknown(self, error: CaseError) -> Unknown:
        """An unknown value that blames the current place, and where any earlier one arose."""
        scanner, position, target = self._scanner, self._scanner.start, self.target
        problem = str(error)
        earlier = error.unknown if isinstance(error, UnknownUsed) else None
        origin = earlier and (earlier.origin or earlier)

        def why() -> str:
            place = scanner.locate(position, target)
            return f"{origin.why()}; {place} depends on that" if origin else f"{place}: {problem}"

        return Unknown(why, origin)

    def _expect_end(self, closers: tuple[str, ...]) -> None:
        if self._scanner.word not in (*SEPARATORS, *closers, ""):
            raise self._scanner.unexpected("the end of the statement")

    def _side_effects(self, outline: Outline) -> list[str]:
        """The variables that a statement may set without naming them on the left of `=`."""
        callee, words = outline.callee, outline.words
        if callee and words:  # Each word may be a pattern that is tried on every variable.
            self.cells.spend(len(self.workspace.variables) * len(words))
        if callee == "global":
            self._globals.update(words or [])
        if callee in _CLEARS:
            return chosen_by(words or [], self.workspace.names())
        if callee == "load" and words:
            file, *wanted = [word for word in words if not word.startswith("-")] or [""]
            if "-ascii" in words or PurePosixPath(file).suffix in (".txt", ".csv", ".dat"):
                return [PurePosixPath(file.replace("\\", "/")).stem]
            return chosen_by(wanted if "-regexp" not in words else [], self.workspace.names())
        if outline.runs_code or callee == "load" or (words == [] and self._may_be_script(callee)):
            return self.workspace.names()
        return list(self._globals)

    def _may_be_script(self, name: str) -> bool:
        """A script shares its caller's variables. It takes no arguments, and has its own file."""
        if name in _HARMLESS_COMMANDS or name in INDEX_FUNCTIONS or name in CONSTANTS:
            return False
        if self._functions is None:
            self._functions = {found[1] for found in _FUNCTION_NAME.finditer(self._scanner.text)}
        return name not in self._functions

    def _evaluate(self) -> None:
        scanner = self._scanner
        if scanner.accept("["):
            self._name_columns()
        elif scanner.accept("define_constants"):
            if scanner.accept("("):
                scanner.expect(")")
            for columns in INDEX_FUNCTIONS.values():
                self._define(list(columns), columns)
        else:
            self._assignment()

    def _name_columns(self) -> None:
        scanner = self._scanner
        names = scanner.name_list()
        scanner.expect("=")
        function = scanner.name()
        if function not in INDEX_FUNCTIONS or len(names) > len(INDEX_FUNCTIONS[function]):
            raise CaseError(f"Sable cannot take {len(names)} values from '{function}'")
        if scanner.accept("("):
            scanner.expect(")")
        self._define(names, INDEX_FUNCTIONS[function])

    def _define(self, names: list[str], columns: dict[str, int]) -> None:
        for name, number in zip(names, columns.values(), strict=False):
            self.workspace.assign([name], scalar(number))

    def _assignment(self) -> None:
        scanner = self._scanner
        path = [scanner.name()]
        while scanner.accept("."):
            path.append(scanner.name())
        name, self.target = path[-1], ".".join(path)
        if scanner.word not in ("(", "{") or path[0] not in self.workspace.variables:
            self.workspace.assign(path, self._right_side())
            return
        owner = self.workspace.owner(path)
        old = known_value(owner, name)
        if old is None:
            raise CaseError("it is indexed before it has a value")
        if isinstance(old, str | list):
            scanner.skip()  # One entry of a list of names.
            self._right_side()
            owner[name] = IGNORED
            return
        subscripts = self.expressions.arguments(matrix(old))
        value = matrix(self._right_side())
        if value.shape == (0, 0):
            owner[name] = delete_part(old, subscripts, self.cells)
        else:
            self.cells.allow(value.size)
            owner[name] = write_part(old, subscripts, value.copy(), self.cells)

    def _right_side(self) -> Any:
        if not self._scanner.accept("="):
            statement, self.target = self.target, ""
            raise CaseError(f"'{statement}' is not an assignment that Sable evaluates")
        return self.expressions.evaluate()
