"""Arguments and output that several commands share."""

import argparse
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

import sable
from sable.cli.flags import Group, as_path
from sable.formats.additions import with_additions
from sable.reports.json_text import as_json
from sable.reports.terminal import aligned
from sable.scenarios.files import ScenarioFile, read_table


def add_case(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "case",
        metavar="CASE",
        help="a name from `sable cases`, or a MATPOWER, pandapower, PSS/E, CGMES, XIIDM or UCTE "
        "file",
    )
    parser.add_argument(
        "--dc-lines",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="include a MATPOWER case's DC lines (the default), or leave them out as MATPOWER's "
        "runpf does",
    )
    parser.add_argument(
        "--add",
        type=as_path,
        action="append",
        metavar="FILE",
        help="add the buses, branches, generators, loads and shunts of a TOML file to CASE",
    )


def load_case(arguments: argparse.Namespace) -> sable.Network:
    """The grid that `add_case`'s arguments name."""
    net = source = sable.load(arguments.case, dc_lines=arguments.dc_lines)
    for path in arguments.add or ():
        net = with_additions(net, path)
    if arguments.add and vars(arguments).get("scenarios"):
        _check_additions_count(source, net, arguments)
    return net


def _check_additions_count(
    source: sable.Network, net: sable.Network, arguments: argparse.Namespace
) -> None:
    """A scenario file's column sets a bus's whole load or shunt, including what was added."""
    grown = {
        name: np.flatnonzero(getattr(net, name)[: source.n_bus] != getattr(source, name))
        for name in ("pd", "qd", "gs", "bs")
    }
    if not any(map(len, grown.values())):
        return
    file = ScenarioFile(arguments.scenarios, *map(vars(arguments).get, ("decimal", "sheet")))
    with ExitStack() as resources:
        columns = read_table(net, file, resources, lambda rows: None).columns
    for name, bus in zip(columns.argument, columns.target, strict=True):
        if bus in grown.get(name, ()):
            raise sable.InputError(
                f"{file.path} sets {name} of bus {net.bus_ids[bus]}, which would undo what --add "
                "puts there. Put the new equipment at a bus of its own, joined by a branch with "
                "tie = true"
            )


def add_json(group: Group) -> None:
    group.add_argument("--json", action="store_true", help="print JSON instead of text")


def print_json(value: Any) -> None:
    print(as_json(value))


def print_rows(rows: Mapping[str, Any]) -> None:
    """Print labels and values in two columns."""
    print(*aligned(list(rows.items()), "<<"), sep="\n")
