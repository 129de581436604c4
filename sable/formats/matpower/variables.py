"""Find a MATPOWER case among the variables of a file, a workspace or a dict."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable.errors import CaseError

REQUIRED_TABLES = ("baseMVA", "bus", "gen", "branch")
TABLES = (*REQUIRED_TABLES, "gencost", "dcline", "dclinecost")
UNMODELLED_TABLES = ("branchdc", "dcbranch", "bus3p", "branch_g", "branch_r_asym")
SOURCE_TEXTS = ("bus_text_id", "gen_text_id", "branch_text_id", "branch_circuit")
SOURCE_NUMBERS = (
    "gen_group",
    "gen_bus_id",
    "branch_group",
    "branch_bus_ids",
    "branch_rated_by_current",
)
"""With these, `sable.save` keeps columns of another format's grid. `sources.py` says more."""
NAME_LISTS = ("bus_name", "gen_name", "branch_name", *SOURCE_TEXTS)
TEXT_LISTS = (*NAME_LISTS, "unmodelled")
OPF_EXTENSIONS = ("A", "l", "u", "N", "fparm", "H", "Cw", "reserves", "if", "softlims", "userfcn")
CASE_FIELDS = (
    *TABLES,
    *UNMODELLED_TABLES,
    *TEXT_LISTS,
    *SOURCE_NUMBERS,
    "bus_labels",
    "bus_at_limit",
    "saved_from",
    "version",
)
"""All that Sable reads. Of the `OPF_EXTENSIONS` it only notes that they are there."""


@dataclass(frozen=True)
class Unknown:
    """A value that could not be read. It does no harm unless it is one of the case's tables."""

    why: Callable[[], str]
    """Called only for a refusal, since finding a line number takes a pass over the text."""
    origin: "Unknown | None" = None
    """The first unknown value, if this one was computed from others."""


def is_case(value: Any) -> bool:
    """Whether this is a struct with any of the tables that a case needs."""
    return isinstance(value, Mapping) and any(table in value for table in REQUIRED_TABLES)


def find_case(variables: Mapping[str, Any]) -> Mapping[str, Any]:
    """The case among the variables: `mpc`, a struct of any other name, or separate tables."""
    values = {name: as_struct(value) for name, value in variables.items()}
    structs = {name: value for name, value in values.items() if is_case(value)}
    if isinstance(values.get("mpc"), Unknown) and not _is_whole(variables):
        raise CaseError(values["mpc"].why())
    candidates = [each for each in (*structs.values(), variables) if _is_whole(each)]
    if len(structs) > 1 and len(candidates) > 1 and "mpc" not in structs:
        raise CaseError("it holds several cases, and none is named mpc")
    # Without a whole case, take the most likely one, whose missing tables are then named.
    likeliest_first = [*candidates, *structs.values(), variables]
    case = structs.get("mpc") or likeliest_first[0]
    for table in TABLES:
        if isinstance(value := case.get(table), Unknown):
            raise CaseError(value.why())
    return {name: _unwrapped(value) for name, value in case.items()}


def as_struct(value: Any) -> Any:
    """A dict for each of the forms in which `scipy.io.loadmat` returns a struct."""
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "OV":
        value = value.flat[0]
    if isinstance(value, np.void) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}
    if type(value).__name__ == "mat_struct":
        return vars(value)
    return value


def _is_whole(case: Mapping[str, Any]) -> bool:
    return all(table in case for table in REQUIRED_TABLES)


def _unwrapped(value: Any) -> Any:
    """`loadmat` gives a text, and a cell array of texts, as arrays."""
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.kind == "U" and value.size <= 1:
        return "".join(value.flat)
    if value.dtype.kind == "O" and value.size:
        cells = [_unwrapped(cell) for cell in value.flat]
        return cells if all(isinstance(cell, str) for cell in cells) else value
    return value
