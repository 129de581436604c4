"""Find the cheapest dispatch that meets every limit, with its prices and the limits that bind.

With --redispatch, it finds the smallest change of the schedule that meets the limits. That needs no
costs. If no dispatch meets the limits, the report says which cannot be met, and by how much.

The exit code is 0 if every scenario has an optimum, 1 if some have none, and 2 for bad input.

examples:
  sable opf demo
  sable opf case118_ieee --samples 1000 --report prices.html
  sable opf case118_ieee --scenarios year.csv --out run --resume
  sable opf demo --redispatch --max-loading 0.6
"""

import argparse

from sable import studies
from sable.cli.common import add_case
from sable.cli.flags import check_needs
from sable.cli.study_options import add_scenario_flags, add_study_flags, run_study, show
from sable.studies.optima import MethodOptions, OpfOptions


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s CASE [--samples N | --scenarios FILE] [--redispatch] [options]"
    add_case(parser)
    add_scenario_flags(parser)
    out = "write the optima to a folder of Parquet files, an .npz file or a .csv file"
    add_study_flags(parser, OpfOptions, out=out, solver=MethodOptions)


def run(arguments: argparse.Namespace) -> int:
    check_needs(arguments, fields="out", follow_load="redispatch")
    report = run_study(arguments, studies.opf, OpfOptions)
    show(arguments, report)
    return 0 if report.converged == report.scenarios else 1
