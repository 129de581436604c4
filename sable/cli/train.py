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
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from sable.arguments import whole_from
from sable.cli.common import add_case, add_json, load_case, print_json
from sable.cli.flags import add_flags, given
from sable.cli.train_samples import (
    add_sample_flags,
    checked_flags,
    chosen_samples,
    sample_options,
    usual_epochs,
)
from sable.errors import ConvergenceError, InputError, SableWarning, require, warn
from sable.learning_options import Settings
from sable.optimum.ipopt import MAX_ITER
from sable.optimum.start import STARTS
from sable.options import SWITCH, option, options_of
from sable.reports import Report
from sable.reports.terminal import as_text
from sable.solving.options import Options

# With contingencies, Ipopt is run unasked only if all states together have at most so many buses.
IPOPT_BUSES = 3000

# It first tries this many test samples, to see whether the contingencies can be met at all.
PROBED = 3

# torch splits no element-wise operation that is smaller than this.
TORCH_GRAIN = 32768


class TrainOptions(NamedTuple):
    """What the command decides beside the samples and the `Settings`."""

    branch_limits: Annotated[
        bool | None,
        option(
            "thermal and angle limits; by default on for deeplde and off for dc3, as published",
            choices=SWITCH,
        ),
    ] = None
    start: Annotated[str, option("the untrained network's dispatch", choices=STARTS)] = "optimum"
    contingencies: Annotated[
        Path | None, option("each dispatch must hold in all", parse=Path, metavar="FILE")
    ] = None
    ipopt: Annotated[
        bool | None,
        option(
            "compare with the optimum; by default unless contingencies make it too large",
            choices=SWITCH,
        ),
    ] = None
    ipopt_max_iter: Annotated[
        int, option("for each test sample", check=whole_from(1), parse=int, metavar="N")
    ] = MAX_ITER
    checkpoint: Annotated[
        str | None, option("write the run here after every epoch", metavar="FILE")
    ] = None
    resume: Annotated[bool, option("carry on from --checkpoint, if it exists", choices=SWITCH)] = (
        False
    )


def configure(parser: argparse.ArgumentParser) -> None:
    add_case(parser)
    parser.add_argument("--method", choices=("dc3", "deeplde"), required=True)
    add_json(parser)
    parser.add_argument("--quiet", action="store_true", help="show no progress bars")
    group = parser.add_argument_group("problem")
    add_flags(group, TrainOptions, "branch_limits", "start", "contingencies")
    add_sample_flags(parser.add_argument_group("samples"))
    add_flags(parser.add_argument_group("reference"), TrainOptions, "ipopt", "ipopt_max_iter")

    group = parser.add_argument_group("training")
    more = "or more on a large grid, a short file or with --loads dc3"
    add_flags(group, Settings, epochs={"help": f"(default: {Settings.epochs}, {more})"})
    group.add_argument(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option of the method, such as penalty=20; may be repeated",
    )
    add_flags(group, Options, "device", "linear_solver")
    add_flags(group, TrainOptions, "checkpoint", "resume")


def run(arguments: argparse.Namespace) -> int:
    options = checked_flags(TrainOptions, arguments)
    # Ipopt judges the model after the training, so find out now whether it is missing.
    if options.ipopt is not False:
        require("casadi", "learn")
    from sable import learn  # torch is slow to import, and --help needs none of it.
    from sable.learn.checkpoints import prepare
    from sable.learn.problem import placement

    method = _method(arguments.method, arguments.option)
    settings = Settings(**given(arguments, Settings))
    sampling = sample_options(arguments)
    prepare(options.checkpoint, options.resume)
    limits = method.name == "deeplde" if options.branch_limits is None else options.branch_limits
    on_device = placement(**given(arguments, Options))
    problem = learn.Problem(
        load_case(arguments),
        branch_limits=limits,
        start=options.start,
        contingencies=options.contingencies,
        **on_device,
    )
    with_ipopt = _is_small(problem) if options.ipopt is None else options.ipopt
    if arguments.ipopt_max_iter is not None and not with_ipopt:
        raise InputError("--ipopt-max-iter needs --ipopt")

    progress = not arguments.quiet
    training, test = chosen_samples(problem, sampling, settings.seed, progress)
    count = len(training["pd"])
    if arguments.epochs is None:
        settings = replace(settings, epochs=usual_epochs(problem, sampling, count, settings.epochs))
    if problem.contingencies and with_ipopt:
        _warn_if_insecure(problem, test, options.ipopt_max_iter)
    elements = settings.batch_size * problem.net.n_bus * problem.states.count
    with _torch_threads(elements), _without_advice_on_arrays():
        model = learn.train(
            problem,
            method,
            settings=settings,
            checkpoint=options.checkpoint,
            resume=options.resume,
            progress=progress,
            **training,
        )

    optimum: learn.Optimum | bool = False
    if with_ipopt:
        optimum = problem.optimum(progress=progress, max_iter=options.ipopt_max_iter, **test)
    evaluation = learn.evaluate(model, optimum=optimum, **test)
    seconds = sum(epoch.seconds for epoch in model.history)
    facts = {
        "case": problem.net.name,
        "method": method.name,
        "branch_limits": limits,
        "contingencies": len(problem.contingencies),
        "conditions": list(model.conditions),
        "ipopt": with_ipopt,
        "repair": model.repairs,
        "epochs": len(model.history),
        "training_samples": count,
        "training_failures": sum(epoch.failed for epoch in model.history),
        "training_s": seconds,
        "samples_per_s": count * len(model.history) / seconds,
        **asdict(evaluation),
    }
    if arguments.json:
        print_json(facts)
    else:
        print(as_text(_report(facts)))
    return 0 if evaluation.samples > evaluation.failed else 1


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


def _method(name: str, settings: list[str]) -> Any:
    """The method of this name, with the options that NAME=VALUE texts give it."""
    from sable.learn.methods import METHODS

    kind: Any = METHODS[name]
    known, values = options_of(kind), {}
    for setting in settings:
        key, _, text = setting.partition("=")
        if key not in known:
            raise InputError(f"{name} has no option {key!r}; it has {', '.join(known)}")
        try:
            values[key] = known[key].parse(text)
        except ValueError:
            values[key] = text  # The method then says what it expects.
    return kind(**values)


def _is_small(problem: Any) -> bool:
    """Whether Ipopt can be run without asking."""
    return not problem.contingencies or problem.states.count * problem.net.n_bus <= IPOPT_BUSES


def _warn_if_insecure(problem: Any, test: dict[str, Any], max_iter: int) -> None:
    """A long list often leaves no feasible dispatch, which is better known before training."""
    first = {name: values[:PROBED] for name, values in test.items()}
    if not problem.optimum(max_iter=max_iter, **first).solved.any():
        warn(
            "Ipopt finds no dispatch that holds in every contingency for the first test samples. "
            "Shorten the list, or pass --no-ipopt to see how near the model comes",
            SableWarning,
        )


def _report(facts: dict[str, Any]) -> Report:
    from sable.learn.evaluation import quality_rows

    texts = {
        "training": "{epochs} epochs of {training_samples:,} samples in {training_s:.0f} s "
        "({samples_per_s:,.0f} a second); {training_failures:,} did not converge",
        "test": "{samples:,} samples, of which {failed} did not converge",
    }
    unrepaired = "{unrepaired_feasible_share:.1%} feasible"
    if facts["ipopt"]:
        texts["left out"] = (
            "{infeasible} with no feasible point, {unsolved} that Ipopt did not solve"
        )
        texts["gap"] = "{gap_percent:.3f} % ({cost:,.2f} against {optimal_cost:,.2f} $/h)"
        unrepaired += ", gap {unrepaired_gap_percent:.3f} %"
    else:
        texts["gap"] = "unknown without --ipopt; the cost is {cost:,.2f} $/h"
    if facts["samples"] == facts["failed"]:
        texts["gap"] = "unknown, as no test sample could be compared"

    rows = [(topic, text.format(**facts)) for topic, text in texts.items()]
    if facts["samples"] > facts["failed"]:
        rows += quality_rows(facts)
        if facts["repair"]:
            rows.append(("before repair", unrepaired.format(**facts)))
    limits = "with" if facts["branch_limits"] else "without"
    return Report(f"{facts['method']} on {facts['case']}, {limits} branch limits", rows)
