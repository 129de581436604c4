"""MATPOWER cases.

A .m file (`program`), a MAT-file (`matfile`) or a dict gives variables. `variables` finds the case
among them, and `tables` makes the grid.
"""

from collections.abc import Mapping
from typing import IO, Any

from sable.formats.matpower.matfile import read_variables
from sable.formats.matpower.program import evaluate
from sable.formats.matpower.tables import from_tables
from sable.formats.matpower.variables import as_struct, find_case
from sable.grid.network import Network


def read_m(text: str, name: str, dc_lines: bool) -> Network:
    return from_tables(find_case(evaluate(text)), name, dc_lines)


def read_mat(file: IO[bytes], name: str, dc_lines: bool) -> Network:
    """The file is read piece by piece, so a workspace may be of any size."""
    return from_tables(find_case(read_variables(file)), name, dc_lines)


def is_dict(source: Any) -> bool:
    return isinstance(as_struct(source), Mapping)


def read_dict(source: Any, dc_lines: bool) -> Network:
    return from_tables(find_case(as_struct(source)), "case", dc_lines)
