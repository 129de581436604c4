"""Write sampled power flows or optima as a graph data set in Parquet.

A spread X multiplies each value by its own random factor within 1 ± X. Sample k depends only on the
seed and k. Samples without a solution are kept and marked.

Exits with 0 if any sample is solved, 1 if none is, and 2 on bad input.

examples:
  sable dataset demo --out data
  sable dataset case118 --out data --samples 100000 --outages 2 --impedance-spread 0.1 --resume
  sable dataset case118 --out data --near-nose 0.01 0.05
  sable dataset case57_ieee --out data --optimum --outages 1 --cost-spread 0.2 --workers 4
"""

import argparse
from collections import Counter
from typing import Any

from sable import datasets
from sable.cli.common import add_case, add_json, load_case, print_json, print_rows
from sable.cli.study_options import (
    add_running_options,
    add_solver_options,
    as_path,
    chosen_client,
    solver_options,
)
from sable.datasets.layout import DATASET_VERSION, SOLVED
from sable.datasets.recipe import OUTAGE_KINDS, Recipe
from sable.solving.options import Options

_SPREADS = {
    "spread": "of each bus's P and Q, on top of that (default 0.1)",
    "dispatch-spread": "of each generator's P, before scaling to the load (default 0.1)",
    "voltage-spread": "of the voltage set points (default 0)",
    "impedance-spread": "of each branch's r and x (default 0)",
    "cost-spread": "of each generator's cost, with --optimum (default 0)",
}
_PASSED_ON = (*Recipe._fields, "samples", "resume", "overwrite", "chunk_size", "max_iter")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s CASE --out FOLDER [--samples N] [options]"
    add_case(parser)
    add = parser.add_argument_group("samples").add_argument
    add("--samples", type=int, metavar="N", help="how many (default 1000)")
    add("--seed", type=int, metavar="N", help="default 0")
    pair: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH")}
    add("--load-range", **pair, help="of the factor that all loads share (default 0.9 1.1)")
    for name, text in _SPREADS.items():
        add(f"--{name}", type=float, metavar="X", help=text)
    add("--outages", type=int, metavar="K", help="up to K elements are out in each sample")
    add("--min-outages", type=int, metavar="K", help="and at least K (default 0)")
    add("--outage-of", choices=OUTAGE_KINDS, help="default both")
    add("--near-nose", **pair, help="scale each sample to a loading margin in this range")
    add("--optimum", action="store_true", help="store optimal power flows; --max-iter caps Ipopt")

    group: Any = parser.add_argument_group("output")
    add = group.add_argument
    add("--out", type=as_path, metavar="FOLDER", required=True, help="for the data set")
    add("--resume", action="store_true", help="finish the data set in the folder, if there is one")
    add("--overwrite", action="store_true", help="replace existing output")
    add_json(group)
    add_solver_options(parser)
    add_running_options(parser)
    parser.set_defaults(max_iter=None)  # Ipopt's default is another


def run(arguments: argparse.Namespace) -> int:
    net, usual = load_case(arguments), Options()._asdict()
    given = {
        name: value for name, value in solver_options(arguments).items() if value != usual[name]
    }
    given |= {name: getattr(arguments, name) for name in _PASSED_ON}
    if (fewest := arguments.min_outages) is not None:
        given["outages"] = fewest, fewest if arguments.outages is None else arguments.outages
    given = {name: value for name, value in given.items() if value is not None}
    with chosen_client(arguments) as client:
        data = datasets.write(net, arguments.out, client=client, **given)
    statuses = dict(Counter(data.status.tolist()).most_common())
    if arguments.json:
        counts = {"samples": len(data), "solved": statuses.get(SOLVED, 0), "statuses": statuses}
        about = {"format_version": DATASET_VERSION, "case": net.name, "out": str(arguments.out)}
        print_json(about | counts | {"recipe": data.recipe})
    else:
        kind = "optima" if arguments.optimum else "power flows"
        print(f"{net.name}: {len(data):,} samples with their {kind} are in {arguments.out}")
        print_rows({status: f"{count:,}" for status, count in statuses.items()})
    return 0 if SOLVED in statuses else 1
