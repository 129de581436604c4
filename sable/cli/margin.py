"""Find how far a grid is from voltage collapse, its hosting capacity, or a transfer capability.

A margin λ says that load and generation can all grow by the factor 1 + λ. It is negative for a
scenario that has no solution, and it ends at the nose unless limits are given. Hosting capacity
and transfers end at the first voltage limit or rating, unless --no-limits is given.

Exits with 0 if every entry has an answer, 1 if some have none, and 2 on bad input.

examples:
  sable margin case118 --q-limits --plot nose.png
  sable margin case118 --samples 100 --vm-limits 0.9 1.1 --out margins.csv
  sable margin case33bw --hosting --plot capacity.png
  sable margin case24_ieee_rts --from-area 3 --to-area 1
"""

import argparse
import sys
from typing import Any

import numpy as np

import sable
from sable import studies
from sable.cli.common import add_case, given_flags, load_case, print_json
from sable.cli.scenario_options import add_scenario_options, check_needs, chosen_scenarios
from sable.cli.study_options import add_report_options, add_solver_options, as_path, solver_options
from sable.reports.files import check_plot, save_plot
from sable.studies.margin_report import check_csv

_SIDES = ("from_area", "to_area", "from_buses", "to_buses")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s CASE [--hosting | --from-area A --to-area B] [options]"
    add_case(parser)
    add = add_scenario_options(parser)[0].add_argument
    add("--solve-islanded", action="store_true", help="trace what an outage leaves supplied")

    add = parser.add_argument_group("hosting capacity").add_argument
    add(
        "--hosting",
        nargs="?",
        const="generation",
        choices=("generation", "load"),
        help="the most new generation (default) or load at each bus",
    )
    add("--buses", type=_labels, metavar="LIST", help="only at these buses, as in 4,7,12")
    add("--power-factor", type=float, metavar="X", help="it draws reactive power; negative: gives")

    group = parser.add_argument_group("transfer capability")
    for side in ("from", "to"):
        add = group.add_mutually_exclusive_group().add_argument
        add(f"--{side}-area", type=_labels, metavar="LIST", help="areas by number or name")
        add(f"--{side}-buses", type=_labels, metavar="LIST", help="or buses")
    group.add_argument(
        "--by",
        choices=("load", "generation"),
        help="the receiving side raises its load (default) or lowers its generation",
    )

    add = parser.add_argument_group("limits").add_argument
    add(
        "--vm-limits",
        type=float,
        nargs="*",
        metavar="PU",
        help="stop at a voltage limit: LOW HIGH for all buses, or alone for the case's own",
    )
    add("--max-loading", type=float, metavar="X", help="stop at X times a rating")
    add("--no-limits", action="store_true", help="go on to the nose")
    add("--ignore-existing", action="store_true", help="pass over limits that are broken already")

    group = parser.add_argument_group("output")
    group.add_argument("--out", type=as_path, metavar="FILE", help="write every entry to a .csv")
    add_report_options(group)
    add_solver_options(parser)


def run(arguments: argparse.Namespace) -> int:
    transfer = any(getattr(arguments, side) is not None for side in _SIDES)
    _check(arguments, transfer)
    net, scenarios = load_case(arguments), chosen_scenarios(arguments)
    options = solver_options(arguments) | _limits(arguments)
    report: studies.MarginReport
    if arguments.hosting:
        options |= given_flags(arguments, "power_factor")
        report = studies.hosting_capacity(net, arguments.buses, kind=arguments.hosting, **options)
    elif transfer:
        report = studies.transfer_capability(
            net, **given_flags(arguments, *_SIDES, "by"), **options
        )
    else:
        switches = given_flags(arguments, "solve_islanded", "follow_load")
        report = studies.margins(net, scenarios, **switches, **options)
    if arguments.out:
        report.to_csv(arguments.out, overwrite=arguments.overwrite)
        print(f"sable: results are in {arguments.out}", file=sys.stderr)
    if arguments.plot:
        has_one_curve = not (arguments.hosting or transfer or scenarios) and np.isfinite(
            report.value
        )
        drawn = studies.pv_curve(net, **options) if has_one_curve else report
        save_plot(drawn.plot(), arguments.plot)
    if arguments.json:
        print_json(report.to_dict())
    else:
        print(report, flush=True)
    return int(np.isnan(report.value).any())


def _check(arguments: argparse.Namespace, transfer: bool) -> None:
    check_needs(arguments, {"buses": "hosting", "power_factor": "hosting"})
    many = arguments.samples is not None or arguments.scenarios is not None
    for wrong, message in (
        (arguments.hosting and transfer, "ask either for --hosting or for a transfer"),
        (arguments.by and not transfer, "--by needs a transfer, such as --from-area and --to-area"),
        (
            (arguments.hosting or transfer) and (many or arguments.solve_islanded),
            "hosting capacity and transfers are for the case as it stands, without scenarios",
        ),
        (arguments.timezone, "--timezone has no effect on margins"),
        (
            len(arguments.vm_limits or ()) not in (0, 2),
            "--vm-limits takes LOW and HIGH, or nothing",
        ),
        (
            arguments.no_limits and given_flags(arguments, "vm_limits", "max_loading"),
            "--no-limits takes no --vm-limits or --max-loading",
        ),
    ):
        if wrong:
            raise sable.InputError(message)
    for side in ("from", "to") if transfer else ():
        if not given_flags(arguments, f"{side}_area", f"{side}_buses"):
            raise sable.InputError(f"a transfer needs --{side}-area or --{side}-buses too")
    if arguments.out:
        if arguments.scenarios and arguments.out.resolve() == arguments.scenarios.resolve():
            raise sable.InputError(
                f"{arguments.out} holds the scenarios, so it cannot take results"
            )
        check_csv(arguments.out, arguments.overwrite)
    if arguments.plot:
        check_plot(arguments.plot, arguments.overwrite)


def _limits(arguments: argparse.Namespace) -> dict[str, Any]:
    limits = given_flags(arguments, "vm_limits", "max_loading", "ignore_existing")
    if arguments.no_limits:
        limits |= {"vm_limits": None, "max_loading": None}
    return limits | ({"vm_limits": "case"} if arguments.vm_limits == [] else {})


def _labels(text: str) -> list[int | str]:
    words = [word.strip() for word in text.split(",")]
    return [int(word) if word.isascii() and word.isdigit() else word for word in words]
