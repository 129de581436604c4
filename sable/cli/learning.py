"""What `train` and `predict` share: reading a scenario file, and the lines of their reports."""

import argparse
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from sable.errors import InputError
from sable.grid.network import Network
from sable.scenarios.files import ScenarioFile
from sable.studies.run.chunks import Chunk
from sable.studies.run.sources import Source, open_source

_DECIDED = {"pg": "pg_mw or gen_scale", "qg": "qg_mvar", "vg": "vg_pu"}


def add_file_options(add: Callable[..., Any]) -> None:
    add("--decimal", choices=("point", "comma"), help="the file's mark, if it is ambiguous")
    add("--sheet", metavar="NAME", help="the worksheet, if several hold scenarios")


def placement(arguments: argparse.Namespace) -> dict[str, Any]:
    """`--device` and `--linear-solver`, as keywords of `Problem` and `load_model`."""
    from sable.layer import PowerFlow

    if arguments.device == "cpu" and arguments.linear_solver == "cudss":
        raise InputError("--linear-solver cudss runs only on a GPU; pass --device cuda with it")
    layer = partial(PowerFlow, device=arguments.device, linear_solver=arguments.linear_solver)
    return {"layer": layer, "device": arguments.device}


def open_scenarios(
    net: Network, arguments: argparse.Namespace, resources: ExitStack, model: Any = None
) -> Source:
    """The file of `--scenarios`, checked in full, and against the `model` that is to take it."""
    path = arguments.scenarios
    file = ScenarioFile(path, arguments.decimal, arguments.sheet)
    try:
        source = open_source(net, file, False if arguments.quiet else None, resources, costs=True)
    except InputError as error:
        if model is not None:
            error.add_note(f"the model is for {net.name}, which has {net.n_bus:,} buses")
        raise
    if decided := [column for name, column in _DECIDED.items() if name in source.inputs]:
        raise InputError(
            f"{path} sets {', '.join(decided)}, which the model decides; delete those columns"
        )
    if model is not None:
        from sable.learn.model import check_told

        try:
            check_told(model, sorted(set(source.inputs) - {"pd", "qd"}))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    return source


def samples_in(net: Network, chunk: Chunk) -> dict[str, Any]:
    """The chunk's loads and conditions, each with a row for every scenario."""
    shape = len(chunk.rows), net.n_bus
    case = {name: np.broadcast_to(getattr(net, name), shape).copy() for name in ("pd", "qd")}
    return case | chunk.inputs(net)


def quality_rows(facts: dict[str, Any]) -> dict[str, str]:
    """The lines on violations. They never call a dispatch feasible and leave its branches out."""
    feasible = "{feasible_share:.1%}"
    if facts["contingencies"]:
        feasible += " with every contingency"
    if not facts["branch_limits"]:
        feasible += ", not counting branch limits"
    branches = "broken in {branch_violation_share:.1%}"
    if facts["branch_violation_share"]:
        branches += ", by up to {worst_branch_violation:.1e} p.u."
    branches += "; highest loading {worst_loading:.1%}" if facts["worst_loading"] else ""
    rows = {
        "largest violation": "{max_violation:.1e} p.u. on average, {worst_violation:.1e} at worst",
        "feasible at 1e-4": feasible,
        "branch limits": branches,
    }
    return {label: text.format(**facts) for label, text in rows.items()}
