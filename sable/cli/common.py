"""Arguments and output that several commands share."""

import argparse
from collections.abc import Mapping
from typing import Any

import sable
from sable.cli.flags import Group, as_path
from sable.formats.additions import with_additions
from sable.reports.json_text import as_json
from sable.reports.terminal import aligned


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
        help="include a MATPOWER case's DC lines, or leave them out as MATPOWER's runpf does",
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
    net = sable.load(arguments.case, dc_lines=arguments.dc_lines)
    for path in arguments.add or ():
        net = with_additions(net, path)
    return net


def add_json(group: Group) -> None:
    group.add_argument("--json", action="store_true", help="print JSON instead of text")


def print_json(value: Any) -> None:
    print(as_json(value))


def print_rows(rows: Mapping[str, Any]) -> None:
    """Print labels and values in two columns."""
    print(*aligned(list(rows.items()), "<<"), sep="\n")
