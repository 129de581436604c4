"""Apply a model from `sable train` to each scenario of a file.

It prints the mean cost, and how many dispatches meet every limit. Pass --out to keep the
dispatches, which are in the fields pg_mw and vg_pu.

The exit code is 0 if every scenario has a power flow, 1 if some have none, and 2 for bad input.

examples:
  sable predict model.pt --scenarios tomorrow.csv --out dispatch.csv
  sable predict model.pt --scenarios year.parquet --out results --fields pg_mw,vg_pu
  sable predict model.pt --scenarios year.parquet --out results --resume --workers 4
"""

import argparse

from sable.cli.common import add_json, print_json
from sable.cli.flags import add_flags, as_path, check_needs, given
from sable.cli.study_options import ScenarioChoice, add_cluster_flags, chosen_client
from sable.learning_options import PredictOptions
from sable.scenarios.files import ScenarioFile
from sable.solving.options import Options
from sable.studies.options import RunOptions


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL --scenarios FILE [--out PATH] [options]"
    parser.add_argument(
        "model", type=as_path, metavar="MODEL", help="a checkpoint of `sable train`"
    )
    scenarios = {
        "help": "a CSV, xlsx or Parquet file of loads, and any outages or costs that were trained",
        "required": True,
    }
    add_flags(parser, ScenarioChoice, "scenarios", "decimal", "sheet", scenarios=scenarios)
    add_flags(parser, PredictOptions, "repair")
    add_flags(parser, Options, "device", "linear_solver")
    add_json(parser)

    group = parser.add_argument_group("output and running")
    add_flags(group, RunOptions, out={"help": "write to a folder, an .npz file or a .csv file"})
    add_flags(group, PredictOptions, "fields")
    add_cluster_flags(group)
    group.add_argument("--quiet", action="store_true", help="show no progress bars")


def run(arguments: argparse.Namespace) -> int:
    from sable.learn import predict  # torch is slow to import, and --help needs none of it.

    check_needs(arguments, fields="out", overwrite="out")
    file = ScenarioFile(arguments.scenarios, arguments.decimal, arguments.sheet)
    keywords = given(arguments, PredictOptions, RunOptions, Options)
    progress = False if arguments.quiet else None
    with chosen_client(arguments) as client:
        summary = predict(arguments.model, file, client=client, progress=progress, **keywords)
    if arguments.json:
        print_json(summary.to_dict())
    else:
        print(summary)
    return 1 if summary.failed else 0
