"""Learn a case's AC optimal power flow, then test the model on new loads against Ipopt.

examples:
  sable train demo --method dc3
  sable train pglib_opf_case118_ieee --method deeplde --checkpoint model.pt --resume
  sable train pglib_opf_case118_ieee --method deeplde --outages 1
  sable train grid.m --method deeplde --scenarios year.csv --contingencies list.csv
  sable train case57 --method dc3 --loads dc3 --option train_steps=5
"""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from typing import Any

from sable.arguments import whole_number
from sable.cli.common import add_case, add_device, add_json, load_case, print_json, print_rows
from sable.cli.learning import placement, quality_rows
from sable.cli.study_options import as_path
from sable.cli.train_samples import (
    add_sample_options,
    check_sample_options,
    chosen_samples,
    usual_epochs,
)
from sable.errors import ConvergenceError, InputError, SableWarning, require, warn

# With contingencies, Ipopt is run unasked only if all states together have at most so many buses.
IPOPT_BUSES = 3000

# It first tries this many test samples, to see whether the contingencies can be met at all.
PROBED = 3

# torch splits no element-wise operation that is smaller than this.
TORCH_GRAIN = 32768


def configure(parser: argparse.ArgumentParser) -> None:
    add_case(parser)
    parser.add_argument("--method", choices=("dc3", "deeplde"), required=True)
    add_json(parser)
    parser.add_argument("--quiet", action="store_true", help="show no progress bars")

    add = parser.add_argument_group("problem").add_argument
    add(
        "--branch-limits",
        action=argparse.BooleanOptionalAction,
        help="thermal and angle limits (default: on for deeplde, off for dc3, as published)",
    )
    add(
        "--start",
        choices=("optimum", "balanced", "case"),
        default="optimum",
        help="the untrained network's dispatch (default: the optimum at typical loads)",
    )
    add("--contingencies", type=as_path, metavar="FILE", help="each dispatch must hold in all")

    add_sample_options(parser.add_argument_group("samples").add_argument)

    add = parser.add_argument_group("reference").add_argument
    add(
        "--ipopt",
        action=argparse.BooleanOptionalAction,
        help="compare with the optimum (default: yes, unless contingencies make it too large)",
    )
    add("--ipopt-max-iter", type=int, metavar="N", help="for each test sample (default: 500)")

    add = parser.add_argument_group("training").add_argument
    add(
        "--epochs",
        type=int,
        metavar="N",
        help="(default: 10, or more on a large grid, a short file or with --loads dc3)",
    )
    add("--batch-size", type=int, metavar="N", help="(default: 64)")
    add("--learning-rate", type=float, metavar="RATE", help="Adam's peak rate (default: 0.002)")
    add("--width", type=int, metavar="N", help="of the hidden layers (default: 200)")
    add(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option of the method, such as penalty=20; may be repeated",
    )
    add_device(add)
    add("--checkpoint", metavar="FILE", help="write the run here after every epoch")
    add("--resume", action="store_true", help="carry on from --checkpoint, if it exists")


def run(arguments: argparse.Namespace) -> int:
    # Ipopt judges the model after the training, so find out now whether it is missing.
    if arguments.ipopt is not False:
        require("casadi", "learn")
    from sable import learn  # torch is slow to import, and --help needs none of it
    from sable.learn.checkpoints import prepare

    kind = {"dc3": learn.DC3, "deeplde": learn.DeepLDE}[arguments.method]
    method = kind(**_options(kind, arguments.option))
    given = {field.name: getattr(arguments, field.name) for field in fields(learn.Settings)}
    settings = learn.Settings(**{name: value for name, value in given.items() if value is not None})
    check_sample_options(arguments)
    prepare(arguments.checkpoint, arguments.resume)
    limits = kind is learn.DeepLDE if arguments.branch_limits is None else arguments.branch_limits
    on_device = placement(arguments)
    net = load_case(arguments)
    problem = learn.Problem(
        net,
        branch_limits=limits,
        start=arguments.start,
        contingencies=arguments.contingencies,
        **on_device,
    )
    reference = _ipopt_options(problem, arguments)

    training, test = chosen_samples(problem, arguments)
    count, progress = len(training["pd"]), not arguments.quiet
    if arguments.epochs is None:
        epochs = usual_epochs(problem, arguments, count, settings.epochs)
        settings = replace(settings, epochs=epochs)
    if problem.contingencies and reference is not None:
        _warn_if_insecure(problem, test, reference)
    saving = {"checkpoint": arguments.checkpoint, "resume": arguments.resume}
    elements = settings.batch_size * net.n_bus * (1 + len(problem.contingencies))
    with _torch_threads(elements), _without_advice_on_arrays():
        model = learn.train(
            problem, method, settings=settings, progress=progress, **saving, **training
        )
    optimum = reference is not None and problem.optimum(progress=progress, **reference, **test)
    report = learn.evaluate(model, optimum=optimum, **test)
    seconds = sum(epoch.seconds for epoch in model.history)
    facts = {
        "case": problem.net.name,
        "method": method.name,
        "branch_limits": limits,
        "contingencies": len(problem.contingencies),
        "conditions": list(model.conditions),
        "ipopt": reference is not None,
        "repair": model.repairs,
        "epochs": len(model.history),
        "training_samples": count,
        "training_failures": sum(epoch.failed for epoch in model.history),
        "training_s": seconds,
        "samples_per_s": count * len(model.history) / seconds,
        **asdict(report),
    }
    (print_json if arguments.json else _print_text)(facts)
    return 0 if report.samples > report.failed else 1


@contextmanager
def _torch_threads(elements: int) -> Iterator[None]:
    """On small batches torch's other threads mostly spin, which starves a busy machine."""
    torch = require("torch", "learn")
    threads = torch.get_num_threads()
    torch.set_num_threads(1 if elements < TORCH_GRAIN else threads)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def _without_advice_on_arrays() -> Iterator[None]:
    """A scenario file is meant to be in MW, unlike the arrays that `learn.train` takes."""
    from sable.learn.trainer import UnitsSuspected

    try:
        yield
    except UnitsSuspected as error:
        raise ConvergenceError(error.finding) from None


def _options(kind: Any, settings: list[str]) -> dict[str, Any]:
    types: dict[str, Any] = {field.name: field.type for field in fields(kind)}
    options = {}
    for setting in settings:
        name, _, text = setting.partition("=")
        if name not in types:
            raise InputError(f"{kind.name} has no option {name!r}; it has {', '.join(types)}")
        try:
            options[name] = types[name](text)
        except ValueError:
            options[name] = text  # the method says what it expects
    return options


def _ipopt_options(problem: Any, arguments: argparse.Namespace) -> dict[str, Any] | None:
    """For `problem.optimum`, or None if it is not to run."""
    states, cap = 1 + len(problem.contingencies), arguments.ipopt_max_iter
    small = states == 1 or states * problem.net.n_bus <= IPOPT_BUSES
    wanted = small if arguments.ipopt is None else arguments.ipopt
    if cap is None:
        return {} if wanted else None
    if not wanted:
        raise InputError("--ipopt-max-iter needs --ipopt")
    return {"max_iter": whole_number("--ipopt-max-iter", cap, least=1)}


def _warn_if_insecure(problem: Any, test: dict[str, Any], reference: dict[str, Any]) -> None:
    """A long list often leaves no feasible dispatch, which is better known before training."""
    first = {name: values[:PROBED] for name, values in test.items()}
    if not problem.optimum(**reference, **first).solved.any():
        warn(
            "Ipopt finds no dispatch that holds in every contingency for the first test samples. "
            "Shorten the list, or pass --no-ipopt to see how near the model comes",
            SableWarning,
        )


def _print_text(facts: dict[str, Any]) -> None:
    limits = "with" if facts["branch_limits"] else "without"
    print(f"{facts['method']} on {facts['case']}, {limits} branch limits")
    rows = {
        "training": "{epochs} epochs of {training_samples:,} samples in {training_s:.0f} s "
        "({samples_per_s:,.0f} a second); {training_failures:,} did not converge",
        "test": "{samples:,} samples, of which {failed} did not converge",
    }
    unrepaired = "{unrepaired_feasible_share:.1%} feasible"
    if facts["ipopt"]:
        rows["left out"] = (
            "{infeasible} with no feasible point, {unsolved} that Ipopt did not solve"
        )
        rows["gap"] = "{gap_percent:.3f} % ({cost:,.2f} against {optimal_cost:,.2f} $/h)"
        unrepaired += ", gap {unrepaired_gap_percent:.3f} %"
    else:
        rows["gap"] = "unknown without --ipopt; the cost is {cost:,.2f} $/h"
    rows = {label: text.format(**facts) for label, text in rows.items()}
    if facts["samples"] == facts["failed"]:
        rows["gap"] = "unknown, as no test sample could be compared"
    else:
        rows |= quality_rows(facts)
        rows |= {"before repair": unrepaired.format(**facts)} if facts["repair"] else {}
    print_rows(rows)
