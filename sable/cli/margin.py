"""Find how far a grid is from voltage collapse, its hosting capacity, or a transfer capability.

The margin λ is the share by which load and generation can grow before the voltage collapses, so
0.2 means 20 %. It is negative if they would have to fall. With --vm-limits or --max-loading, the
margin ends at those limits instead.

--hosting finds how much new generation or load each bus can take. With scenarios or outages, it
finds what fits in all of them. --from-area and --to-area find how much more power one area can
send to another. Both stop at the first voltage limit or rating. A bus that has no voltage limits
gets 0.9 to 1.1 per unit.

The exit code is 0 if every scenario or bus has an answer, 1 if some have none, and 2 for bad input.

examples:
  sable margin case118 --q-limits --plot nose.png
  sable margin case118 --samples 100 --vm-limits 0.9 1.1 --out margins.csv
  sable margin case1354pegase --samples 10000 --out run --resume --workers 4
  sable margin case33bw --hosting --plot capacity.png
  sable margin grid.raw --hosting --buses 25 --scenarios year.csv --branches all --generators all
  sable margin case24_ieee_rts --from-area 3 --to-area 1
"""

import argparse
from typing import Annotated, Any, NamedTuple

import numpy as np

import sable
from sable import studies
from sable.cli.common import add_case
from sable.cli.flags import add_flags, check_needs, given, is_given
from sable.cli.n1 import OutageFlags, chosen_outages
from sable.cli.study_options import add_scenario_flags, add_study_flags, run_study, show
from sable.errors import InputError
from sable.options import option
from sable.solving.options import Options
from sable.studies.loading_margins import MarginOptions
from sable.studies.loading_margins.capacity import HostingOptions

_CRITERIA = ("rating", "vm_limits_after", "vm_change", "monitor_areas", "monitor_kv")
"""The options that only a hosting capacity has."""


def _labels(text: str) -> list[int | str]:
    words = [word.strip() for word in text.split(",")]
    return [int(word) if word.isascii() and word.isdigit() else word for word in words]


class _HostingFlags(NamedTuple):
    buses: Annotated[
        Any, option("study only these buses, as in 4,7,12", parse=_labels, metavar="LIST")
    ] = None
    power_factor: Annotated[
        float,
        option(
            "the new unit's power factor: 0.95 draws reactive power, and -0.95 gives it",
            parse=float,
            metavar="X",
        ),
    ] = 1.0


class _TransferFlags(NamedTuple):
    from_area: Annotated[
        Any, option("the sending areas, by number or name", parse=_labels, metavar="LIST")
    ] = None
    from_buses: Annotated[Any, option("the sending buses", parse=_labels, metavar="LIST")] = None
    to_area: Annotated[Any, option("the receiving areas", parse=_labels, metavar="LIST")] = None
    to_buses: Annotated[Any, option("the receiving buses", parse=_labels, metavar="LIST")] = None
    by: Annotated[
        str,
        option(
            "whether the receiving side raises its load or lowers its generation",
            choices=("load", "generation"),
        ),
    ] = "load"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s CASE [--hosting | --from-area A --to-area B] [options]"
    add_case(parser)
    add_scenario_flags(parser)

    group = parser.add_argument_group("hosting capacity")
    group.add_argument(
        "--hosting",
        nargs="?",
        const="generation",
        choices=("generation", "load"),
        help="find how much new generation each bus can take, or with 'load' how much new load",
    )
    add_flags(group, _HostingFlags)
    add_flags(group, OutageFlags)
    add_flags(group, HostingOptions, *_CRITERIA)

    group = parser.add_argument_group("transfer capability")
    add_flags(group.add_mutually_exclusive_group(), _TransferFlags, "from_area", "from_buses")
    add_flags(group.add_mutually_exclusive_group(), _TransferFlags, "to_area", "to_buses")
    add_flags(group, _TransferFlags, "by")

    band = "stop at a voltage limit: give LOW HIGH for all buses, or no values for the case's own"
    add_study_flags(
        parser,
        MarginOptions,
        out="store every answer in a .csv file, or in a folder, which can be resumed",
        vm_limits={"type": float, "nargs": "*", "metavar": "PU", "help": band},
    ).add_argument(
        "--no-limits",
        action="store_true",
        help="ignore voltage limits and ratings, and go on to collapse",
    )


def run(arguments: argparse.Namespace) -> int:
    def study(net: sable.Network, scenarios: Any, **options: Any) -> studies.MarginReport:
        if arguments.hosting:
            asked = given(arguments, _HostingFlags, HostingOptions) | chosen_outages(net, arguments)
            return studies.hosting_capacity(
                net, kind=arguments.hosting, scenarios=scenarios, **asked | options
            )
        if transfer:
            return studies.transfer_capability(net, **transfer, **options)
        return studies.margins(net, scenarios, **options)

    def pv_curve() -> Any:
        options = given(arguments, Options, MarginOptions) | limits
        options.pop("solve_islanded", None)
        options.pop("chronological", None)
        return studies.pv_curve(report.net, **options).plot()

    _check(arguments)
    transfer, limits = given(arguments, _TransferFlags), _limits(arguments)
    report = run_study(arguments, study, MarginOptions, **limits)
    is_one_margin = not transfer and not is_given(arguments, "hosting", "samples", "scenarios")
    has_curve = is_one_margin and np.isfinite(report.value).all()
    show(arguments, report, plot=pv_curve if has_curve else None)
    return int(np.isnan(report.value).any())


def _check(arguments: argparse.Namespace) -> None:
    of_hosting = (*_HostingFlags._fields, *OutageFlags._fields, *_CRITERIA)
    check_needs(arguments, **dict.fromkeys(of_hosting, "hosting"))
    is_transfer = is_given(arguments, "from_area", "to_area", "from_buses", "to_buses")
    if arguments.hosting and is_transfer:
        raise InputError("ask either for --hosting or for a transfer")
    if arguments.by and not is_transfer:
        raise InputError("--by needs a transfer, such as --from-area and --to-area")
    has_scenarios = is_given(arguments, "samples", "scenarios", "solve_islanded", "chronological")
    if is_transfer and has_scenarios:
        raise InputError("a transfer is for the case as it stands, without scenarios")
    if arguments.hosting and arguments.solve_islanded:
        raise InputError(
            "--hosting always solves the part that stays supplied, so drop --solve-islanded"
        )
    for side in ("from", "to"):
        if is_transfer and not is_given(arguments, f"{side}_area", f"{side}_buses"):
            raise InputError(f"a transfer needs --{side}-area or --{side}-buses too")


def _limits(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords for --vm-limits and --no-limits."""
    if len(arguments.vm_limits or ()) not in (0, 2):
        raise InputError("--vm-limits takes LOW and HIGH, or nothing")
    if arguments.no_limits:
        if is_given(arguments, "vm_limits", "max_loading"):
            raise InputError("--no-limits takes no --vm-limits or --max-loading")
        return {"vm_limits": None, "max_loading": None}
    return {} if arguments.vm_limits is None else {"vm_limits": arguments.vm_limits or "case"}
