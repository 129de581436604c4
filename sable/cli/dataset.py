"""Write sampled power flows or optima as a graph data set in Parquet.

Each sample has random loads and a random dispatch. The same seed gives the same samples, so a
larger data set begins with the samples of a smaller one. A sample without a solution is kept, and
its status says why it has none.

The exit code is 0 if any sample is solved, 1 if none is, and 2 for bad input.

examples:
  sable dataset demo --out data
  sable dataset case118 --out data --samples 100000 --outages 2 --impedance-spread 0.1 --resume
  sable dataset case118 --out data --near-nose 0.01 0.05
  sable dataset case57_ieee --out data --optimum --outages 1 --cost-spread 0.2 --workers 4
"""

import argparse
from collections import Counter

from sable import datasets
from sable.cli.common import add_case, add_json, load_case, print_json
from sable.cli.flags import add_flags, given
from sable.cli.study_options import add_cluster_flags, chosen_client
from sable.datasets.layout import DATASET_VERSION, SOLVED
from sable.datasets.sampling import Recipe
from sable.datasets.writing import SAMPLES
from sable.options import defaults_of
from sable.reports import Report
from sable.reports.terminal import as_text
from sable.solving.options import Options
from sable.studies.options import RunOptions


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s CASE --out FOLDER [--samples N] [options]"
    add_case(parser)
    add_json(parser)
    group = parser.add_argument_group("samples")
    group.add_argument(
        "--samples",
        type=int,
        default=SAMPLES,
        metavar="N",
        help="how many to draw (default: %(default)s)",
    )
    add_flags(group, Recipe, outages={"help": "take up to K elements out of each sample"})
    group.add_argument("--min-outages", type=int, metavar="K", help="take at least K elements out")

    group = parser.add_argument_group("output and running")
    out = {"help": "the folder to write", "metavar": "FOLDER", "required": True}
    add_flags(group, RunOptions, out=out)
    add_cluster_flags(group)
    max_iter = {"help": "the most Newton steps (default: 20), or iterations with --optimum"}
    add_flags(parser.add_argument_group("solver"), Options, max_iter=max_iter)


def run(arguments: argparse.Namespace) -> int:
    net = load_case(arguments)
    keywords = given(arguments, Recipe, RunOptions)
    # An optimum refuses the solver's options, but one that is at its default does no harm.
    for name, value in given(arguments, Options).items():
        if name == "max_iter" or value != defaults_of(Options)[name]:
            keywords[name] = value
    fewest = arguments.min_outages
    if fewest is not None:
        keywords["outages"] = fewest, keywords.get("outages", fewest)
    with chosen_client(arguments) as client:
        data = datasets.write(net, samples=arguments.samples, client=client, **keywords)

    statuses = dict(Counter(data.status.tolist()).most_common())
    if arguments.json:
        about = {"format_version": DATASET_VERSION, "case": net.name, "out": str(arguments.out)}
        counts = {"samples": len(data), "solved": statuses.get(SOLVED, 0), "statuses": statuses}
        print_json(about | counts | {"recipe": data.recipe})
    else:
        kind = "optima" if arguments.optimum else "power flows"
        title = f"{net.name}: {len(data):,} samples with their {kind} are in {arguments.out}"
        print(as_text(Report(title, [(name, f"{count:,}") for name, count in statuses.items()])))
    return 0 if SOLVED in statuses else 1
