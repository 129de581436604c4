"""Take out each branch and generator in turn, and rank the violations that follow.

You can choose other outages, and check each of them in many scenarios. Branch and generator rows
count from 1, as `sable info CASE --rows` lists them.

The exit code is 0 even if limits are broken. It is 1 if the intact grid has no solution, and 2 for
bad input.

examples:
  sable n1 demo
  sable n1 case1354pegase --branches all --out findings.csv
  sable n1 case118 --branches 1-20,37 --generators 5 --vm-limits 0.95 1.05
  sable n1 case_ACTIVSg2000 --q-limits --distributed-slack --plot n1.png
  sable n1 grid.raw --contingencies list.con --rating C --vm-limits-after 0.9 1.1
  sable n1 case118 --scenarios year.csv --follow-load --out run --resume --report n1.html
  sable n1 with_plant.raw --against without.raw --report impact.html
"""

import argparse
import re
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import sable
from sable import studies
from sable.arguments import whole_number
from sable.cli.common import add_case
from sable.cli.flags import add_flags
from sable.cli.study_options import add_scenario_flags, add_study_flags, run_study, show
from sable.options import option
from sable.studies.contingency import N1Options
from sable.studies.contingency.tables import TOP

_ROWS = "to take out in turn: all, none, or rows such as 1-20,37"


class OutageFlags(NamedTuple):
    branches: Annotated[str | None, option(f"the branches {_ROWS}", metavar="ROWS")] = None
    generators: Annotated[str | None, option(f"the generators {_ROWS}", metavar="ROWS")] = None
    contingencies: Annotated[
        Path | None,
        option(
            "read the outages from a CSV, xlsx or PSS/E .con file; 'all' takes out each branch "
            "and generator",
            parse=Path,
            metavar="FILE",
        ),
    ] = None


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s CASE [--contingencies FILE] [--samples N | --scenarios FILE] [options]"
    add_case(parser)
    against = "compare with this grid, from before a change, and report the change's impact"
    parser.add_argument("--against", metavar="BEFORE", help=against)
    top = f"print up to N rows of each table (default: {TOP})"
    parser.add_argument("--top", type=int, default=TOP, metavar="N", help=top)
    add_flags(
        parser.add_argument_group("outages (default: each branch and generator)"), OutageFlags
    )
    add_scenario_flags(parser)
    out = "store every finding in a .csv file, or in a folder, which can be resumed"
    add_study_flags(parser, N1Options, out=out)


def run(arguments: argparse.Namespace) -> int:
    def study(net: sable.Network, scenarios: Any, **options: Any) -> studies.N1Report:
        if arguments.against is not None:
            options["against"] = sable.load(arguments.against, dc_lines=arguments.dc_lines)
        return studies.n1(net, scenarios, **chosen_outages(net, arguments), **options)

    top = whole_number("--top", arguments.top, least=0)
    show(arguments, run_study(arguments, study, N1Options), top=top)
    return 0


def chosen_outages(net: sable.Network, arguments: argparse.Namespace) -> dict[str, Any]:
    branches = _rows("--branches", arguments.branches, net.n_branch)
    generators = _rows("--generators", arguments.generators, net.n_gen)
    if str(arguments.contingencies) == "all" and not arguments.contingencies.exists():
        return {"contingencies": "all"}
    # "none" of one kind leaves all of the other.
    if [] in (branches, generators) and not arguments.contingencies:
        branches, generators = ("all" if rows is None else rows for rows in (branches, generators))
    return {
        "branches": branches,
        "generators": generators,
        "contingencies": arguments.contingencies,
    }


def _rows(flag: str, text: str | None, count: int) -> list[int] | str | None:
    """From "1-3,7" to rows from 0."""
    if text is None or text in ("all", "none"):
        return [] if text == "none" else text
    rows: list[int] = []
    for item in text.split(","):
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", item)
        if not match:
            raise sable.InputError(f"{flag} takes all, none or rows such as 1-20,37, not {item!r}")
        first, last = int(match[1]), int(match[2] or match[1])
        if not 1 <= first <= last <= count:
            raise sable.InputError(f"{flag} names {item.strip()}, but rows run from 1 to {count}")
        rows += range(first - 1, last)
    return rows
