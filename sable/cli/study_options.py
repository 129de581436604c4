"""The options that `solve`, `n1` and `margin` share."""

import argparse
import contextlib
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from sable.cli.common import add_device, add_json
from sable.cli.flags import (
    Group,
    as_path,  # FORWARD
)
from sable.errors import InputError
from sable.options import option
from sable.reports.files import check_plot, check_report, save_plot
from sable.scenarios.files import DECIMAL_MARKS
from sable.solving.options import Options
from sable.solving.starts import STARTS

_PASSED_ON = ("vm_limits", "max_loading", "chunk_size", "start")


class ScenarioChoice(NamedTuple):
    """The flags that say which scenarios a command takes."""

    samples: Annotated[
        int | None, option("draw N random load scenarios", parse=int, metavar="N")
    ] = None
    scenarios: Annotated[
        Path | None, option("read a CSV, xlsx or Parquet file", parse=Path, metavar="FILE")
    ] = None
    spread: Annotated[
        float, option("each P and Q varies by up to X of itself", parse=float, metavar="X")
    ] = 0.1
    seed: Annotated[int, option("of the samples", parse=int, metavar="N")] = 0
    decimal: Annotated[
        str | None, option("the file's mark, if it is ambiguous", choices=tuple(DECIMAL_MARKS))
    ] = None
    sheet: Annotated[
        str | None, option("the worksheet, if several hold scenarios", metavar="NAME")
    ] = None


def add_cluster_flags(group: Group) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="start a local Dask cluster of N processes")
    add("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")


def add_study_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("limits").add_argument
    add(
        "--vm-limits",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="per unit, for all buses (default: the case's own)",
    )
    add(
        "--max-loading",
        type=float,
        default=1.0,
        metavar="X",
        help="an overload is above X times the rating (default 1)",
    )
    add_solver_options(parser).add_argument(
        "--start",
        choices=STARTS,
        default="auto",
        help="default: auto, the solved base case",
    )
    add_running_options(parser)


def add_running_options(parser: argparse.ArgumentParser) -> None:
    running = parser.add_argument_group("running")
    running.add_argument("--chunk-size", type=int, metavar="N", help="scenarios solved at a time")
    add_cluster_flags(running)


def add_report_options(group: Any) -> None:
    add_json(group)
    group.add_argument("--plot", type=as_path, metavar="FILE", help="draw a .png, .svg or .pdf")
    group.add_argument("--overwrite", action="store_true", help="replace existing output")


def add_study_output(group: Any) -> None:
    """What `solve` and `n1` take beside their own --out."""
    add = group.add_argument
    add("--resume", action="store_true", help="finish the run in the folder, if there is one")
    add_report_options(group)
    add(
        "--report",
        type=as_path,
        action="append",
        default=[],
        metavar="FILE",
        help="write an .html page or an .xlsx workbook; may be repeated",
    )


def check_reports(arguments: argparse.Namespace) -> None:
    """Refuse, before the study, a plot or report that could not be written."""
    overwrite = arguments.overwrite or arguments.resume
    if arguments.plot:
        check_plot(arguments.plot, overwrite)
    inputs = [vars(arguments).get(name) for name in ("case", "scenarios", "contingencies")]
    for path in arguments.report:
        if path.exists() and any(
            each and os.path.exists(each) and path.samefile(each) for each in inputs
        ):
            raise InputError(f"{path} is an input of the study, so it cannot take the report")
        check_report(path, overwrite)


def write_reports(arguments: argparse.Namespace, study: Any) -> None:
    if arguments.plot:
        save_plot(study.plot(), arguments.plot)
    for path in arguments.report:
        study.write_report(path, overwrite=True)


def _optional_value(pattern: str, expected: str) -> Callable[[str], str]:
    """A flag whose value is optional swallows a CASE that follows it."""

    def checked(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise argparse.ArgumentTypeError(
                f"takes {expected} or nothing, not {text!r}; if it names the grid, put it first"
            )
        return text

    return checked


def add_solver_options(parser: argparse.ArgumentParser) -> Any:
    """A flag for each of `Solver`'s options. Gives their group."""
    group = parser.add_argument_group("solver")
    add = group.add_argument
    add_device(add)
    add("--precision", choices=("mixed", "double"), default="mixed", help="of the LU factors")
    add("--tol", type=float, default=1e-8, help="largest mismatch, per unit (default 1e-8)")
    add("--max-iter", type=int, default=20, metavar="N", help="Newton steps (default 20)")
    add("--threads", type=int, metavar="N", help="default: as `sable doctor` says")
    add(
        "--q-limits",
        nargs="?",
        const=True,
        default=False,
        type=_optional_value("reversible", "'reversible'"),
        metavar="reversible",
        help="enforce reactive limits; with 'reversible' a bus may return to its set point",
    )
    add("--controls", action="store_true", help="let the grid's taps, shifters and shunts regulate")
    add(
        "--distributed-slack",
        nargs="?",
        const="pmax",
        type=_optional_value(r"pmax|.*,.*|[-+.0-9eE]+", "pmax or weights such as 2,1,0"),
        metavar="WEIGHTS",
        help="share the imbalance by pmax (default) or by one weight a generator, as in 2,1,0",
    )
    add("--p-limits", action="store_true", help="keep a distributed slack within Pmin and Pmax")
    return group


def solver_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """`Solver`'s keywords, from the flags of `add_solver_options`."""
    options = {name: getattr(arguments, name) for name in Options._fields}
    weights = arguments.distributed_slack
    options["distributed_slack"] = weights if weights in (None, "pmax") else weights.split(",")
    return options


def as_flags(text: str) -> str:
    """A text that names `Solver`'s keywords, with the flags that set them instead."""

    def flag(found: re.Match[str]) -> str:
        word, name, value = found[1], "--" + found[2].replace("_", "-"), found[3].strip('"')
        if value == "False":
            return f"{word}out {name}"
        return f"{word} {name}" + ("" if value == "True" else f" {value}")

    return re.sub(r'\b([Ww]ith) ([a-z_]+)=("\w+"|\w+)', flag, text)


@contextlib.contextmanager
def study_options(arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The keywords of a study, with a client that lasts as long as the block."""
    options = {name: getattr(arguments, name) for name in _PASSED_ON} | solver_options(arguments)
    with chosen_client(arguments) as client:
        yield options if client is None else options | {"client": client}


@contextlib.contextmanager
def chosen_client(arguments: argparse.Namespace) -> Iterator[Any]:
    """The Dask client that `add_running_options`'s flags ask for, or None."""
    if arguments.workers is None and arguments.scheduler is None:
        yield None
        return
    from sable.studies.cluster import local_client, remote_client

    address = arguments.scheduler
    with local_client(arguments.workers) if address is None else remote_client(address) as client:
        yield client
