"""Solve each contingency, in the case or in many scenarios, and rank the violations.

Rows count from 1. Exits with 0 whatever it finds, 1 if the base case has no solution, and 2 on
bad input.

examples:
  sable n1 demo
  sable n1 case1354pegase --branches all --out findings.csv
  sable n1 case118 --branches 1-20,37 --generators 5 --vm-limits 0.95 1.05
  sable n1 case_ACTIVSg2000 --q-limits --distributed-slack --plot n1.png
  sable n1 grid.raw --contingencies list.con --rating C --vm-limits-after 0.9 1.1
  sable n1 case118 --scenarios year.csv --follow-load --out run --resume --report n1.html
"""

import argparse
import re
import sys
from typing import Any

import sable
from sable import studies
from sable.arguments import whole_number
from sable.cli.common import add_case, load_case, print_json
from sable.cli.scenario_options import add_scenario_options, check_needs, chosen_scenarios
from sable.cli.study_options import (
    add_study_options,
    add_study_output,
    as_path,
    check_reports,
    study_options,
    write_reports,
)
from sable.grid.ratings import RATINGS
from sable.studies.n1_tables import TOP

_PASSED_ON = (
    "contingencies",
    "rating",
    "vm_limits_after",
    "follow_load",
    "timezone",
    "out",
    "resume",
    "overwrite",
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s CASE [--contingencies FILE] [--samples N | --scenarios FILE] [options]"
    add_case(parser)
    group = parser.add_argument_group("outages (default: each branch and generator in turn)")
    for flag in ("--branches", "--generators"):
        group.add_argument(flag, metavar="ROWS", help="all, none, or rows such as 1-20,37")
    add = group.add_argument
    add("--contingencies", type=as_path, metavar="FILE", help="a CSV, xlsx or PSS/E .con list")
    add(
        "--rating", type=str.upper, choices=RATINGS, default="A", help="of the branches (default A)"
    )
    add(
        "--vm-limits-after",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="per unit, after a contingency (default: as before it)",
    )
    add_scenario_options(parser)
    group = parser.add_argument_group("output")
    group.add_argument(
        "--top", type=int, default=TOP, metavar="N", help=f"rows of each table ({TOP})"
    )
    add = group.add_argument
    add("--out", type=as_path, metavar="PATH", help="a .csv for every finding, or a folder")
    add_study_output(group)
    add_study_options(parser)


def run(arguments: argparse.Namespace) -> int:
    top = whole_number("--top", arguments.top, least=0)
    check_needs(arguments, {})
    check_reports(arguments)
    net = load_case(arguments)
    branches = _rows("--branches", arguments.branches, net.n_branch)
    generators = _rows("--generators", arguments.generators, net.n_gen)
    # "none" of one kind leaves all of the other
    if [] in (branches, generators) and not arguments.contingencies:
        branches, generators = ("all" if rows is None else rows for rows in (branches, generators))
    given = {name: getattr(arguments, name) for name in _PASSED_ON}
    given |= {"branches": branches, "generators": generators}
    try:
        with study_options(arguments) as options:
            report = studies.n1(net, chosen_scenarios(arguments), **given, **options)
    except sable.ConvergenceError as error:
        print(f"sable: error: {error}", file=sys.stderr)
        return 1
    write_reports(arguments, report)
    if arguments.json:
        print_json(report.to_dict())
    else:
        print(report.text(top))
    return 0


def _rows(flag: str, text: str | None, count: int) -> Any:
    """From "1-3,7" to rows from 0."""
    if text is None or text in ("all", "none"):
        return [] if text == "none" else text
    rows: list[int] = []
    for item in text.split(","):
        if not (match := re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", item)):
            raise sable.InputError(f"{flag} takes all, none or rows such as 1-20,37, not {item!r}")
        first, last = int(match[1]), int(match[2] or match[1])
        if not 1 <= first <= last <= count:
            raise sable.InputError(f"{flag} names {item.strip()}, but rows run from 1 to {count}")
        rows += range(first - 1, last)
    return rows
