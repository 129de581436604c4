"""Solve a grid's power flow, once or in many scenarios, and summarise the results.

The scenarios are random loads, or the rows of a file that you can start with --template. The
summary says whether the grid stays within its limits, and where it comes closest to them.

The exit code is 0 if every scenario converged, 1 if some did not, and 2 for bad input.

examples:
  sable solve demo
  sable solve case1354pegase --samples 1024
  sable solve case118 --samples 100 --q-limits --out results.npz
  sable solve case118 --template year.csv
  sable solve case118 --scenarios year.csv --plot year.png --report year.html
  sable solve case1354pegase --samples 1000000 --out run --fields vm_pu --workers 4 --resume
"""

import argparse

from sable import studies
from sable.cli.common import add_case, load_case
from sable.cli.flags import as_path, check_needs
from sable.cli.study_options import (
    add_scenario_flags,
    add_study_flags,
    check_study_flags,
    run_study,
    show,
)
from sable.errors import InputError
from sable.studies.power_flows import SolveOptions

_DIAGNOSED = 3
"""So many of the first failures are explained."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s CASE [--samples N | --scenarios FILE] [--out PATH] [options]"
    add_case(parser)
    group, sources = add_scenario_flags(parser)
    sources.add_argument(
        "--template",
        type=as_path,
        metavar="FILE",
        help="write a .csv, .xlsx or .parquet scenario file to fill in, and solve nothing",
    )
    group.add_argument(
        "--inputs",
        metavar="LIST",
        help="what the template has columns for: all, or a list such as pd,tap,outage",
    )
    out = "store the results in a .csv or .npz file, or in a folder, which can be resumed"
    add_study_flags(parser, SolveOptions, out=out)


def run(arguments: argparse.Namespace) -> int:
    check_needs(arguments, fields="out", inputs="template")
    if arguments.template:
        _write_template(arguments)
        return 0
    summary = run_study(arguments, studies.solve, SolveOptions, diagnose=_DIAGNOSED)
    diagnoses = [diagnosis.in_flags for diagnosis in summary.diagnoses]
    show(arguments, summary, paragraphs={"diagnoses": diagnoses})
    return 0 if summary.converged == summary.scenarios else 1


def _write_template(arguments: argparse.Namespace) -> None:
    if arguments.out or arguments.plot or arguments.json or arguments.report:
        raise InputError(
            "--template solves nothing, so it takes no --out, --plot, --json or --report"
        )
    check_study_flags(arguments)
    path, overwrite = arguments.template, bool(arguments.overwrite)
    studies.write_template(load_case(arguments), path, overwrite=overwrite, inputs=arguments.inputs)
    print(f"Wrote {path}. Add a row for each scenario, then use --scenarios.")
    print("Buses go by id, and generators and branches by the rows of `sable info CASE --rows`.")
