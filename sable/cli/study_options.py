"""What the commands of the studies share: their flags, the call, and the output.

A study's command adds its flags with `add_scenario_flags` and `add_study_flags`, calls
`run_study`, and gives the result to `show`.
"""

import argparse
import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar

from sable import studies
from sable.cli.common import add_json, load_case, print_json
from sable.cli.flags import Group, add_flags, as_path, check_needs, given, is_given
from sable.errors import InputError
from sable.options import option
from sable.reports.files import check_plot, check_report, save_plot
from sable.scenarios.files import DECIMAL_MARKS
from sable.solving.options import Options
from sable.store.folder import is_own_output, record_output
from sable.studies.options import RunOptions

Answer = TypeVar("Answer")

AUTO = """\
By default a plain solve treats limits and the slack as the grid's own tool does, while n1 and
margin keep to the generators' limits. `sable info CASE` shows what "auto" means for a grid."""


class ScenarioChoice(NamedTuple):
    """The flags that say which scenarios a command takes."""

    samples: Annotated[
        int | None, option("draw N random load scenarios", parse=int, metavar="N")
    ] = None
    scenarios: Annotated[
        Path | None,
        option("read scenarios from a CSV, xlsx or Parquet file", parse=Path, metavar="FILE"),
    ] = None
    spread: Annotated[
        float,
        option("how far the random loads vary: 0.1 means up to 10 %", parse=float, metavar="X"),
    ] = 0.1
    seed: Annotated[int, option("the seed of the random samples", parse=int, metavar="N")] = 0
    decimal: Annotated[
        str | None,
        option(
            "the scenario file's decimal mark, if Sable cannot tell", choices=tuple(DECIMAL_MARKS)
        ),
    ] = None
    sheet: Annotated[
        str | None, option("the worksheet to read, if several hold scenarios", metavar="NAME")
    ] = None


def add_scenario_flags(parser: argparse.ArgumentParser) -> tuple[Group, Group]:
    """Returns their group, and within it the sources of scenarios, which exclude each other."""
    group = parser.add_argument_group("scenarios (default: the case as it stands)")
    sources = group.add_mutually_exclusive_group()
    add_flags(sources, ScenarioChoice, "samples", "scenarios")
    add_flags(group, ScenarioChoice, without=("samples", "scenarios"))
    return group, sources


def add_study_flags(
    parser: argparse.ArgumentParser,
    record: Any,
    out: str,
    solver: Any = Options,
    **changes: Mapping[str, Any],
) -> Group:
    """Those of the study's own `record`, its output, the solver and the run.

    `out` is the help of --out, since each study stores something else. `changes` is as in
    `add_flags`. `solver` is the record of the solver's options. Returns the group of the study's
    own flags.
    """
    own = parser.add_argument_group("study")
    add_flags(own, record, **changes)

    output = parser.add_argument_group("output")
    add_flags(output, RunOptions, without=["chunk_size"], out={"help": out})
    add_json(output)
    output.add_argument(
        "--plot", type=as_path, metavar="FILE", help="draw the results in a .png, .svg or .pdf file"
    )
    output.add_argument(
        "--report",
        type=as_path,
        action="append",
        metavar="FILE",
        help="write an .html page or an .xlsx workbook (give the flag twice for both)",
    )

    add_flags(parser.add_argument_group("solver", AUTO if solver is Options else None), solver)
    running = parser.add_argument_group("running")
    add_flags(running, RunOptions, "chunk_size")
    add_cluster_flags(running)
    return own


def add_cluster_flags(group: Group) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="start a local Dask cluster of N processes")
    add("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")


def check_study_flags(arguments: argparse.Namespace) -> None:
    """Refuse, before the study, a flag without effect or a file that could not be written."""
    check_needs(arguments, spread="samples", seed="samples")
    check_needs(arguments, decimal="scenarios", sheet="scenarios", timezone="scenarios")
    if is_given(arguments, "follow_load") and not is_given(arguments, "samples", "scenarios"):
        raise InputError("--follow-load needs --samples or --scenarios")

    if arguments.plot:
        check_plot(arguments.plot, _may_replace(arguments, arguments.plot))
    inputs = [
        vars(arguments).get(name) for name in ("case", "against", "scenarios", "contingencies")
    ]
    files = [each for each in inputs if each and os.path.exists(each)]
    for path in arguments.report or ():
        if path.exists() and any(map(path.samefile, files)):
            raise InputError(f"{path} is an input of the study, so it cannot take the report")
        check_report(path, _may_replace(arguments, path))


def _may_replace(arguments: argparse.Namespace, path: Path) -> bool:
    """A resumed run replaces only what it wrote itself."""
    if arguments.resume and arguments.out and path.exists():
        if not is_own_output(Path(arguments.out).expanduser(), path):
            raise InputError(f"{path} exists, and this run did not write it; choose another name")
        return True
    return bool(arguments.overwrite)


def run_study(
    arguments: argparse.Namespace, study: Callable[..., Answer], record: Any, **further: Any
) -> Answer:
    """Call `study(net, scenarios, **options)` as the flags say, with `further` keywords."""
    check_study_flags(arguments)
    net, scenarios = load_case(arguments), _chosen_scenarios(arguments)
    options = given(arguments, record, RunOptions, Options) | further
    with chosen_client(arguments) as client:
        return study(net, scenarios, client=client, **options)


def show(
    arguments: argparse.Namespace,
    result: Any,
    *,
    top: int | None = None,
    paragraphs: Mapping[str, list[str]] = {},
    plot: Callable[[], Any] | None = None,
) -> None:
    """Write the plot and the reports that the flags ask for, and print the result.

    Args:
        top: The most rows of each table that are printed.
        paragraphs: Texts that follow the result, under their key in JSON.
        plot: Draws a figure in place of the result's own.
    """
    if arguments.plot:
        save_plot((plot or result.plot)(), arguments.plot)
    for path in arguments.report or ():
        result.write_report(path, overwrite=True)
    if arguments.out and (folder := Path(arguments.out).expanduser()).is_dir():
        for path in filter(None, (arguments.plot, *(arguments.report or ()))):
            record_output(folder, path)
    if arguments.json:
        print_json({**result.to_dict(), **paragraphs})
    else:
        following = [text for texts in paragraphs.values() for text in texts]
        print(result.text(top), *following, sep="\n\n", flush=True)
    if arguments.out:
        print(f"sable: results are in {arguments.out}", file=sys.stderr)


def _chosen_scenarios(arguments: argparse.Namespace) -> Any:
    choice = ScenarioChoice(**given(arguments, ScenarioChoice))
    if choice.scenarios:
        return studies.ScenarioFile(choice.scenarios, choice.decimal, choice.sheet)
    if choice.samples is None:
        return None
    return studies.Samples(choice.samples, choice.spread, choice.seed)


@contextlib.contextmanager
def chosen_client(arguments: argparse.Namespace) -> Iterator[Any]:
    """The Dask client that `add_cluster_flags`'s flags ask for, or None."""
    if arguments.workers is None and arguments.scheduler is None:
        yield None
        return
    from sable.studies.cluster import local_client, remote_client

    address = arguments.scheduler
    with local_client(arguments.workers) if address is None else remote_client(address) as client:
        yield client
