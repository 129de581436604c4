"""`sable.save`: write a grid, or one solved scenario, as a MATPOWER case."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from sable.arguments import one_of
from sable.atomic import atomic_file, check_destination
from sable.errors import CaseError, CaseWarning, InputError, warn
from sable.formats.matpower import conversion
from sable.formats.matpower.curves import curve_columns
from sable.formats.matpower.sources import source_fields
from sable.formats.matpower.tables import from_tables
from sable.formats.matpower.writer import WRITERS, to_tables
from sable.grid.network import Network
from sable.grid.tables import BusKind
from sable.result import Result
from sable.solver import Solver, solve_quietly
from sable.status import Status


def save(
    source: Network | Result,
    path: str | os.PathLike[str],
    *,
    freeze: bool = False,
    overwrite: bool = False,
) -> None:
    """Write a .m or .mat case that MATPOWER's plain `runpf` solves to the same voltages.

    Args:
        source: A grid, or a `Result` of one scenario, whose controls are frozen where they ended.
        freeze: Write what MATPOWER cannot hold, such as a voltage-dependent load, at its value in
            the grid's own solution. Otherwise such a grid raises `CaseError`, which names it.
    """
    for name, flag in (("freeze", freeze), ("overwrite", overwrite)):
        one_of(name, flag, (False, True))
    if not isinstance(source, Network | Result):
        raise InputError(f"save takes a grid or a Result, not a {type(source).__name__}")
    path = Path(path).expanduser()
    if path.suffix.lower() not in WRITERS:
        raise InputError(f"{path}: a case is saved in MATPOWER's format, as a .m or .mat file")
    check_destination(path, overwrite)

    net, case = _case_of(source, freeze)
    with atomic_file(path) as file:
        WRITERS[path.suffix.lower()](file, case, path.stem, list(conversion.remarks(net)))
    left_out = "; ".join(conversion.left_out(net))
    if left_out and source is net and not freeze:
        warn(f"{path} has the same power flow, but cannot hold {left_out}", CaseWarning)


def is_simplified_copy(copy: Network, other: Network) -> bool:
    """Whether `save` has simplified the first grid, and would simplify the second in that way."""
    is_original = copy.rules.saved_from == other.source_format and not other.rules.saved_from
    return bool(copy.rules.saved_from) and is_original and conversion.is_simplified(other)


def as_saved(net: Network) -> Network:
    """The grid that saving this one and loading it again would give."""
    _, case = _case_of(net, freeze=any(conversion.unheld(net)))
    return from_tables(case, net.name, dc_lines=True)


def _case_of(source: Network | Result, freeze: bool) -> tuple[Network, dict[str, Any]]:
    result: Result | None
    if isinstance(source, Result):
        net, result = source.net, _one_solution(source)
    else:
        net, result = source, _own_solution(source, freeze)
    grid = conversion.as_it_stands(net) if result is None else conversion.as_solved(result)
    at_limit = None
    if isinstance(source, Network) and net.rules.q_limits:
        at_limit = (net.buses.kind == BusKind.PV) & (grid.buses.kind == BusKind.PQ)
        grid = conversion.with_limits_met(grid, net, at_limit)
    case = to_tables(grid, curve_columns(net)) | source_fields(grid, at_limit)
    if lacking := list(conversion.unmodelled(net)):
        case["unmodelled"] = np.array(lacking, object)
    if net.rules.saved_from or conversion.is_simplified(net):
        case["saved_from"] = net.rules.saved_from or net.source_format
    return net, case


def _one_solution(result: Result) -> Result:
    if len(result) != 1:
        raise InputError(f"a case holds one scenario, but there are {len(result)}; save result[k]")
    result.raise_for_status()
    return result


def _own_solution(net: Network, freeze: bool) -> Result | None:
    """The grid's solution by its source's rules, or None if it is to be written as it stands."""
    unheld = "; ".join(conversion.unheld(net))
    if unheld and not freeze:
        raise CaseError(
            f"{net.name} has features that MATPOWER's format cannot hold: {unheld}. To save them "
            "as constants from the solved case, pass freeze=True or --freeze, or save a Result"
        )
    if net.source_format == "matpower" and not (
        freeze or net.rules.q_limits or net.branches.ties.size
    ):
        return None
    result = solve_quietly(Solver(net, threads=1))
    if freeze and not result.converged[0]:
        status = Status(result.status[0])
        raise CaseError(f"{net.name} has no solution to freeze ({status.name}): {status.advice}")
    return result if result.converged[0] else None
