"""The flags that say which scenarios `solve` and `n1` take."""

import argparse
from collections.abc import Mapping
from typing import Any

from sable import studies
from sable.cli.common import given_flags
from sable.cli.study_options import as_path
from sable.errors import InputError

_NEEDS = {
    **dict.fromkeys(("spread", "seed"), "samples"),
    **dict.fromkeys(("decimal", "sheet", "timezone"), "scenarios"),
}


def add_scenario_options(parser: argparse.ArgumentParser) -> tuple[Any, Any]:
    """Gives their group, and within it that of the flags which exclude each other."""
    group = parser.add_argument_group("scenarios (default: the case as it stands)")
    sources = group.add_mutually_exclusive_group()
    add = sources.add_argument
    add("--samples", type=int, metavar="N", help="draw N random load scenarios")
    add("--scenarios", type=as_path, metavar="FILE", help="read a CSV, xlsx or Parquet file")
    add = group.add_argument
    add(
        "--spread",
        type=float,
        metavar="X",
        help="each P and Q varies by up to X of itself (default 0.1)",
    )
    add("--seed", type=int, metavar="N", help="of the samples (default 0)")
    add("--decimal", choices=("point", "comma"), help="the file's mark, if it is ambiguous")
    add("--sheet", metavar="NAME", help="the worksheet, if several hold scenarios")
    add("--timezone", metavar="NAME", help="of timestamps that give none, such as Europe/Berlin")
    add("--follow-load", action="store_true", help="scale generation with each scenario's load")
    return group, sources


def check_needs(arguments: argparse.Namespace, further: Mapping[str, str]) -> None:
    """Refuse a flag that does nothing without another."""
    for flag, needed in {**_NEEDS, **further}.items():
        if getattr(arguments, flag) is not None and getattr(arguments, needed) is None:
            raise InputError(f"--{flag} needs --{needed}")
    if arguments.follow_load and arguments.samples is None and arguments.scenarios is None:
        raise InputError("--follow-load needs --samples or --scenarios")


def chosen_scenarios(arguments: argparse.Namespace) -> Any:
    if arguments.scenarios:
        return studies.ScenarioFile(arguments.scenarios, arguments.decimal, arguments.sheet)
    if arguments.samples is None:
        return None
    return studies.Samples(arguments.samples, **given_flags(arguments, "spread", "seed"))
