"""Apply a model from `sable train` to each scenario of a file.

examples:
  sable predict model.pt --scenarios tomorrow.csv --out dispatch.csv
  sable predict model.pt --scenarios year.parquet --out results --fields pg_mw,vg_pu
"""

import argparse
import contextlib
from typing import Any

import numpy as np

from sable.cli.common import add_device, add_json, print_json, print_rows
from sable.cli.learning import add_file_options, open_scenarios, placement, quality_rows, samples_in
from sable.cli.study_options import as_path
from sable.errors import InputError, SableWarning, warn
from sable.grid.criteria import criteria_of
from sable.solver import Solver, solve_quietly
from sable.store.folder import Folder, claimed_folder
from sable.store.layout import DEFAULT_FIELDS, PREDICTION_MEASURES, Rows, chosen_fields
from sable.store.manifest import MANIFEST
from sable.studies.reports.data.tally import tally_of
from sable.studies.run.chunks import Chunk, chunk_size_for
from sable.studies.run.output import FILE_WRITERS, checked_destination, manifest_of
from sable.studies.run.progress import progress_bar
from sable.studies.run.rows import rows_of


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=as_path, metavar="MODEL", help="a --checkpoint of train")
    add = parser.add_argument
    add(
        "--scenarios",
        type=as_path,
        metavar="FILE",
        required=True,
        help="a CSV, xlsx or Parquet file of loads, and of what else the model was trained with",
    )
    add_file_options(add)
    add(
        "--repair",
        action=argparse.BooleanOptionalAction,
        help="move a prediction that breaks limits to the nearest set points that keep them "
        "(default: on, but off for a checkpoint of release 0.1)",
    )
    add_device(add)
    add = parser.add_argument_group("output").add_argument
    add("--out", type=as_path, metavar="PATH", help="a folder, an .npz file or a .csv file")
    add(
        "--fields",
        metavar="NAMES",
        help=f"what --out holds, as for solve (default: {','.join(DEFAULT_FIELDS)},vg_pu)",
    )
    add("--overwrite", action="store_true", help="replace existing output")
    add_json(parser)
    parser.add_argument("--quiet", action="store_true", help="show no progress bars")


def run(arguments: argparse.Namespace) -> int:
    from sable.learn import load_model  # torch is slow to import, and --help needs none of it
    from sable.learn.evaluation import figures_of, joined, totals_of
    from sable.learn.prediction import predicted

    if arguments.out is None and (arguments.fields or arguments.overwrite):
        raise InputError(f"--{'fields' if arguments.fields else 'overwrite'} needs --out")
    if arguments.out and (arguments.out / MANIFEST).exists() and not arguments.overwrite:
        raise InputError(f"{arguments.out} holds results; choose another name, or pass --overwrite")
    path = checked_destination(arguments.out, arguments.scenarios, False, arguments.overwrite)
    model = load_model(arguments.model, **placement(arguments))
    if arguments.repair is not None:
        model.repairs = arguments.repair
    net, progress = model.problem.net, False if arguments.quiet else None
    with contextlib.ExitStack() as resources:
        source = open_scenarios(net, arguments, resources, model)
        fields = chosen_fields(
            arguments.fields or [*DEFAULT_FIELDS, "vg_pu"], {*source.inputs, "pg", "vg"}
        )
        size, append = chunk_size_for(net, None), None
        if path is not None:
            options = {"model": arguments.model.name, "repair": model.repairs}
            manifest = manifest_of(net, source, options, size, fields)
            append = _writer(path, manifest, arguments.overwrite, resources)
        advance = resources.enter_context(progress_bar("predicting", source.count, progress))
        solver = Solver(net, arguments.device, linear_solver=arguments.linear_solver)
        parts, unfamiliar = [], 0
        for chunk in source.chunks(size):
            inputs, scores, strange = predicted(model, samples_in(net, chunk), advance)
            unfamiliar += strange
            parts.append(scores)
            if append:
                append(_rows(solver, chunk, inputs, scores, fields))

    if unfamiliar:
        warn(
            f"{unfamiliar:,} of {source.count:,} scenarios have loads far from those of training, "
            "or an outage or other value that it never varied, which the network cannot see. "
            f"Is the file meant for this model of {net.name}?",
            SableWarning,
        )
    scores = joined(parts)
    facts = {
        "case": net.name,
        "method": model.method.name,
        "branch_limits": model.problem.branch_limits,
        "contingencies": len(model.problem.contingencies),
        "repair": model.repairs,
        "samples": source.count,
        "failed": int(np.isnan(scores.cost).sum()),
        **figures_of(totals_of(scores)),
    }
    (print_json if arguments.json else _print_text)(facts)
    return 1 if facts["failed"] else 0


def _rows(
    solver: Solver, chunk: Chunk, inputs: dict[str, Any], scores: Any, fields: tuple[str, ...]
) -> Rows:
    """As `solve` writes them, with the scores beside its measures."""
    net, result = solver.net, solve_quietly(solver, **inputs)
    criteria = criteria_of(net, None, 1.0)
    _, measures, _ = tally_of(chunk.rows, chunk.labels, inputs["pd"], result, criteria, False)
    own = {name: getattr(scores, name) for name in PREDICTION_MEASURES}
    return rows_of(chunk, inputs, result, measures.stored(net) | own, fields)


def _writer(path: Any, manifest: Any, overwrite: bool, resources: contextlib.ExitStack) -> Any:
    if writer := FILE_WRITERS.get(path.suffix.lower()):
        return resources.enter_context(writer(path, manifest))
    folder = resources.enter_context(claimed_folder(Folder, path, manifest, False, overwrite))
    folder.begin()
    return lambda rows: folder.write_parts(rows, None)


def _print_text(facts: dict[str, Any]) -> None:
    print(f"{facts['method']} on {facts['case']}, {'with' if facts['repair'] else 'no'} repair")
    rows = {
        "scenarios": "{samples:,}, of which {failed:,} have no power flow".format(**facts),
    }
    if facts["samples"] > facts["failed"]:
        rows |= {"cost": "{cost:,.2f} $/h on average".format(**facts)} | quality_rows(facts)
    print_rows(rows)
