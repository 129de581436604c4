"""Arguments and output that several commands share."""

import argparse
from collections.abc import Callable, Mapping
from typing import Any

import sable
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
        "--dc-lines", action="store_true", help="include a MATPOWER case's DC lines"
    )


def load_case(arguments: argparse.Namespace) -> sable.Network:
    """The grid that `add_case`'s arguments name."""
    return sable.load(arguments.case, dc_lines=arguments.dc_lines)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")


def add_device(add: Callable[..., Any]) -> None:  # FORWARD
    """`add` is a group's `add_argument`."""
    add("--device", default="cpu", help="cpu (default), cuda or cuda:N")
    add(
        "--linear-solver",
        choices=("auto", "blocks", "cudss"),
        default="auto",
        help="on a GPU: blocks is Sable's own LU, which auto (default) chooses",
    )


def given_flags(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:  # FORWARD
    """Those of these flags that have a value, so that the others take the library's defaults."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def print_json(value: Any) -> None:
    print(as_json(value))


def print_rows(rows: Mapping[str, Any]) -> None:
    """Print labels and values in two columns."""
    print(*aligned(list(rows.items()), "<<"), sep="\n")
