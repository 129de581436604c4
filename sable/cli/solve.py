"""Solve a case, or many scenarios on it, and summarise the results.

Exits with 0 if every scenario converged, 1 if some did not, and 2 on bad input.

examples:
  sable solve demo
  sable solve case1354pegase --samples 1024
  sable solve case118 --samples 100 --q-limits --out results.npz
  sable solve case118 --template year.csv
  sable solve case118 --scenarios year.csv --plot year.png
  sable solve case1354pegase --samples 1000000 --out run --fields vm_pu --workers 4 --resume
"""

import argparse
import sys
from typing import Any

import sable
from sable import studies
from sable.cli.common import add_case, load_case, print_json
from sable.cli.study_options import add_report_options, add_study_options, as_path, study_options
from sable.io.results.layout import DEFAULT_FIELDS, FIELDS
from sable.studies.reports.plots import check_plot, save_plot

_NEEDS = {
    **dict.fromkeys(("spread", "seed"), "samples"),
    **dict.fromkeys(("decimal", "sheet"), "scenarios"),
    "fields": "out",
    "inputs": "template",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s CASE [--samples N | --scenarios FILE] [--out PATH] [options]"
    add_case(parser)
    group = parser.add_argument_group("scenarios (default: the case as it stands)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--samples", type=int, metavar="N", help="draw N random load scenarios")
    add("--scenarios", type=as_path, metavar="FILE", help="read a CSV, xlsx or Parquet file")
    add("--template", type=as_path, metavar="FILE", help="only write a scenario file to fill in")
    add = group.add_argument
    add(
        "--spread",
        type=float,
        metavar="X",
        help="each P and Q varies by up to X of itself (default 0.1)",
    )
    add("--inputs", metavar="LIST", help="of the template: all, or some such as pd,tap,outage")
    add("--seed", type=int, metavar="N", help="of the samples (default 0)")
    add("--decimal", choices=("point", "comma"), help="the file's mark, if it is ambiguous")
    add("--sheet", metavar="NAME", help="the worksheet, if several hold scenarios")

    group = parser.add_argument_group("output")
    add = group.add_argument
    add("--out", type=as_path, metavar="PATH", help="a folder for Parquet parts, .npz or .csv")
    add(
        "--fields",
        metavar="LIST",
        help=f"all, none, or some of inputs, {', '.join(FIELDS)} "
        f"(default {','.join(DEFAULT_FIELDS)})",
    )
    add("--resume", action="store_true", help="finish the run in the folder, if there is one")
    add_report_options(group)
    add_study_options(parser)


def run(arguments: argparse.Namespace) -> int:
    _check(arguments)
    net = load_case(arguments)
    if arguments.template:
        studies.write_template(
            net, arguments.template, overwrite=arguments.overwrite, inputs=arguments.inputs
        )
        print(f"Wrote {arguments.template}. Add a row for each scenario, then use --scenarios.")
        print(
            "Buses go by id, and generators and branches by the rows of `sable info CASE --rows`."
        )
        return 0
    scenarios = _scenarios(arguments)
    output = {name: getattr(arguments, name) for name in ("out", "fields", "resume", "overwrite")}
    with study_options(arguments) as options:
        summary = studies.solve(net, scenarios, **output, **options)
    if arguments.plot:
        save_plot(summary.plot(), arguments.plot)
    if arguments.json:
        print_json(summary.to_dict())
    else:
        print(summary, flush=True)
    if arguments.out:
        print(f"sable: results are in {arguments.out}", file=sys.stderr)
    return 0 if summary.converged == summary.scenarios else 1


def _check(arguments: argparse.Namespace) -> None:
    for flag, needed in _NEEDS.items():
        if getattr(arguments, flag) is not None and getattr(arguments, needed) is None:
            raise sable.InputError(f"--{flag} needs --{needed}")
    if arguments.template and (arguments.out or arguments.plot or arguments.json):
        raise sable.InputError("--template solves nothing, so it takes no --out, --plot or --json")
    if arguments.plot:
        check_plot(arguments.plot, arguments.overwrite or arguments.resume)


def _scenarios(arguments: argparse.Namespace) -> Any:
    if arguments.scenarios:
        return studies.ScenarioFile(arguments.scenarios, arguments.decimal, arguments.sheet)
    if arguments.samples is None:
        return None
    given = {name: getattr(arguments, name) for name in ("spread", "seed")}
    return studies.Samples(arguments.samples, **{k: v for k, v in given.items() if v is not None})
