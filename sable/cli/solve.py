"""Solve a case, or many scenarios on it, and summarise the results.

Exits with 0 if every scenario converged, 1 if some did not, and 2 on bad input.

examples:
  sable solve demo
  sable solve case1354pegase --samples 1024
  sable solve case118 --samples 100 --q-limits --out results.npz
  sable solve case118 --template year.csv
  sable solve case118 --scenarios year.csv --plot year.png --report year.html
  sable solve case1354pegase --samples 1000000 --out run --fields vm_pu --workers 4 --resume
"""

import argparse
import sys

import sable
from sable import studies
from sable.cli.common import add_case, load_case, print_json
from sable.cli.scenario_options import add_scenario_options, check_needs, chosen_scenarios
from sable.cli.study_options import (
    add_study_options,
    add_study_output,
    as_flags,
    as_path,
    check_reports,
    study_options,
    write_reports,
)
from sable.store.results import DEFAULT_FIELDS, STORED_FIELDS

_PASSED_ON = ("out", "fields", "resume", "overwrite", "solve_islanded", "follow_load", "timezone")
_DIAGNOSED = 3


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s CASE [--samples N | --scenarios FILE] [--out PATH] [options]"
    add_case(parser)
    group, sources = add_scenario_options(parser)
    add = sources.add_argument
    add("--template", type=as_path, metavar="FILE", help="only write a scenario file to fill in")
    add = group.add_argument
    add("--inputs", metavar="LIST", help="of the template: all, or some such as pd,tap,outage")
    add("--solve-islanded", action="store_true", help="solve what an outage leaves supplied")

    group = parser.add_argument_group("output")
    add = group.add_argument
    add("--out", type=as_path, metavar="PATH", help="a folder for Parquet parts, .npz or .csv")
    add(
        "--fields",
        metavar="LIST",
        help=f"all, none, or some of inputs, {', '.join(STORED_FIELDS)} "
        f"(default {','.join(DEFAULT_FIELDS)})",
    )
    add_study_output(group)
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
    scenarios = chosen_scenarios(arguments)
    given = {name: getattr(arguments, name) for name in _PASSED_ON}
    with study_options(arguments) as options:
        summary = studies.solve(net, scenarios, diagnose=_DIAGNOSED, **given, **options)
    write_reports(arguments, summary)
    if arguments.json:
        print_json(summary.to_dict() | {"diagnoses": list(map(as_flags, summary.diagnoses))})
    else:
        print(summary, *map(as_flags, summary.diagnoses), sep="\n\n", flush=True)
    if arguments.out:
        print(f"sable: results are in {arguments.out}", file=sys.stderr)
    return 0 if summary.converged == summary.scenarios else 1


def _check(arguments: argparse.Namespace) -> None:
    check_needs(arguments, {"fields": "out", "inputs": "template"})
    if arguments.template and (arguments.out or arguments.plot or arguments.json):
        raise sable.InputError("--template solves nothing, so it takes no --out, --plot or --json")
    if arguments.template and arguments.report:
        raise sable.InputError("--template solves nothing, so it takes no --report")
    check_reports(arguments)
