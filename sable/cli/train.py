"""Learn a case's AC optimal power flow, then test the model on new loads against the optimum.

It trains on random loads, or on the rows of --scenarios. Pass --checkpoint to keep the model, and
use it with `sable predict`.

The exit code is 0 after the test, 1 if no test sample has an optimum, and 2 for bad input.

examples:
  sable train demo --method dc3
  sable train pglib_opf_case118_ieee --method deeplde --checkpoint model.pt --resume
  sable train pglib_opf_case118_ieee --method deeplde --outages 1
  sable train grid.m --method deeplde --scenarios year.csv --contingencies list.csv
  sable train case57 --method dc3 --no-branch-limits --loads dc3 --option train_steps=5
"""

import argparse
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np

import sable
from sable.arguments import real_number
from sable.cli.common import add_case, add_json, load_case, print_json
from sable.cli.flags import add_flags, check_needs, given
from sable.cli.study_options import ScenarioChoice
from sable.datasets.sampling import Recipe
from sable.errors import InputError, SableWarning, require, warn
from sable.learning_options import Settings, below_one, count, number
from sable.optimum.first_dispatch import STARTS
from sable.options import SWITCH, flag_of, option, options_of
from sable.reports.terminal import as_text
from sable.scenarios.files import ScenarioFile
from sable.scenarios.sampling import LOAD_RANGE
from sable.solving.options import Options
from sable.studies.sources import default_chunk_size

SAMPLES, TEST_SAMPLES = 32768, 1000

# The test set shrinks to about this many buses in all, but not below the least. That is also its
# size if each sample takes Ipopt or DC3's recipe.
TEST_BUSES, LEAST_TEST_SAMPLES = 300_000, 200

# This share of the elements never goes out in training, so that the test meets new outages.
HELD_OUT = 0.1

# Each of the recipe's samples costs an optimal power flow.
RECIPE_SAMPLES = 1000

# On a large grid the default training set shrinks to fit in this many bytes.
LOAD_BYTES = 2**29

# With contingencies it shrinks to about this many power flows in an epoch, but not below the least.
POWER_FLOWS, LEAST_SAMPLES = 4 * SAMPLES, 2048

# With contingencies, Ipopt is run unasked only if all states together have at most so many buses.
IPOPT_BUSES = 3000

# It first tries this many test samples, to see whether the contingencies can be met at all.
PROBED = 3

# torch splits no element-wise operation that is smaller than this.
TORCH_GRAIN = 32768

Arrays = dict[str, Any]
"""`pd`, `qd` and conditions by name, each with a row for every sample."""


def _test_share(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value}")
    return value


def _cost_spread(name: str, value: float) -> float:
    if real_number(name, value, least=0) > 1:
        raise InputError(f"{name} must be at most 1; it is a fraction, so 0.1 means 10 %")
    return value


class TrainOptions(NamedTuple):
    """What the command decides beside the `Settings`."""

    model: Annotated[
        str,
        option(
            "the kind of network; graph is slower, but copes better with outages that it never saw",
            choices=("plain", "graph"),
        ),
    ] = "plain"
    branch_limits: Annotated[
        bool,
        option(
            "keep ratings and angle limits; DC3's paper leaves them out",
            choices=SWITCH,
        ),
    ] = True
    start: Annotated[str, option("the dispatch that training starts from", choices=STARTS)] = (
        "optimum"
    )
    contingencies: Annotated[
        Path | None,
        option("a list of outages that every dispatch must withstand", parse=Path, metavar="FILE"),
    ] = None

    loads: Annotated[
        str,
        option(
            "draw loads by --load-range and --spread, or as DC3's paper does",
            choices=("uniform", "dc3"),
        ),
    ] = "uniform"
    load_range: Annotated[tuple[float, float], options_of(Recipe)["load_range"]] = LOAD_RANGE
    spread: Annotated[float, number("also vary each bus's P and Q by up to this share")] = 0.1
    outages: Annotated[
        int, count("take up to K random branches or generators out of each sample", metavar="K")
    ] = 0
    held_out: Annotated[
        float,
        number(
            "keep this share of the outages out of training, for the test",
            below_one,
        ),
    ] = HELD_OUT
    cost_spread: Annotated[
        float, number("vary each generator's cost by up to this share", _cost_spread)
    ] = 0
    samples: Annotated[
        int | None, count(f"how many samples to train on; by default {SAMPLES} or fewer", 1)
    ] = None
    test_samples: Annotated[
        int | None, count(f"how many samples to test on; by default {TEST_SAMPLES} or fewer", 1)
    ] = None
    test_share: Annotated[
        float, number("the share of the rows of --scenarios to test on", _test_share)
    ] = 0.1

    ipopt: Annotated[
        bool | None,
        option(
            "compare the test with the exact optimum, which needs Ipopt only with contingencies "
            "(default: on, unless contingencies make the problem too large)",
            choices=SWITCH,
        ),
    ] = None
    ipopt_max_iter: Annotated[
        int | None, count("give up a test sample's optimum after N iterations", least=1)
    ] = None

    checkpoint: Annotated[
        str | None, option("save the model to this file after every epoch", metavar="FILE")
    ] = None
    resume: Annotated[
        bool, option("go on from --checkpoint, if that file exists", choices=SWITCH)
    ] = False


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s CASE --method {dc3,deeplde} [--checkpoint FILE] [options]"
    add_case(parser)
    parser.add_argument(
        "--method",
        choices=("dc3", "deeplde"),
        required=True,
        help="dc3 trains with one penalty and then corrects each answer; deeplde adapts a penalty "
        "for each limit",
    )
    add_json(parser)
    parser.add_argument("--quiet", action="store_true", help="show no progress bars")
    group = parser.add_argument_group("problem")
    add_flags(group, TrainOptions, "branch_limits", "start", "contingencies")

    group = parser.add_argument_group("samples")
    own = {"help": "train on the loads, outages and costs of a CSV, xlsx or Parquet file"}
    add_flags(group, ScenarioChoice, "scenarios", "decimal", "sheet", scenarios=own)
    add_flags(group, TrainOptions, "loads", "load_range", "spread", "outages", "held_out")
    add_flags(group, TrainOptions, "cost_spread", "samples", "test_samples", "test_share")
    add_flags(parser.add_argument_group("test"), TrainOptions, "ipopt", "ipopt_max_iter")

    group = parser.add_argument_group("training")
    add_flags(group, TrainOptions, "model")
    add_flags(group, Settings)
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
    options = _checked_options(arguments)
    from sable import learn  # torch is slow to import, and --help needs none of it.
    from sable.cli.train_report import training_report
    from sable.learn.checkpoints import prepare
    from sable.learn.problem import placement
    from sable.learn.trainer import UnitsSuspected

    method = _method(arguments.method, arguments.option)
    settings = Settings(**given(arguments, Settings))
    prepare(options.checkpoint, options.resume)
    on_device = placement(**given(arguments, Options))
    problem = learn.Problem(
        load_case(arguments),
        branch_limits=options.branch_limits,
        start=options.start,
        contingencies=options.contingencies,
        **on_device,
    )
    buses = (1 + len(problem.contingencies)) * problem.net.n_bus  # in all states together
    with_ipopt = _compares_with_optimum(problem, options, buses)

    progress = not arguments.quiet
    path = arguments.scenarios
    file = ScenarioFile(path, arguments.decimal, arguments.sheet) if path else None
    training, test = _chosen_samples(problem, file, options, settings.seed, progress)
    size = len(training["pd"])
    if problem.contingencies and with_ipopt:
        _warn_if_insecure(problem, test, options.ipopt_max_iter)
    try:
        with _torch_threads(settings.batch_size * buses):
            model = learn.train(
                problem,
                method,
                settings=settings,
                network=options.model,
                checkpoint=options.checkpoint,
                resume=options.resume,
                progress=progress,
                **training,
            )
    except UnitsSuspected as error:
        # A scenario file is meant to be in MW, unlike the arrays that `learn.train` takes.
        raise InputError(error.finding) from None

    with _torch_threads(settings.batch_size * buses):
        evaluation = learn.evaluate(
            model, optimum=with_ipopt, max_iter=options.ipopt_max_iter, progress=progress, **test
        )
    seconds = sum(epoch.seconds for epoch in model.history)
    facts = {
        "case": problem.net.name,
        "method": method.name,
        "model": options.model,
        **asdict(evaluation),
        "branch_limits": options.branch_limits,
        "contingencies": len(problem.contingencies),
        "conditions": list(model.conditions),
        "ipopt": with_ipopt,
        "repair": model.repairs,
        "epochs": len(model.history),
        "training_samples": size,
        "training_failures": sum(epoch.failed for epoch in model.history),
        "training_s": seconds,
        "samples_per_s": size * len(model.history) / seconds,
    }
    if arguments.json:
        print_json(facts)
    else:
        print(as_text(training_report(facts)))
    return 1 if math.isnan(evaluation.gap_percent if with_ipopt else evaluation.cost) else 0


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


def _checked_options(arguments: argparse.Namespace) -> TrainOptions:
    """Refuses a value that cannot be meant, and a flag that would do nothing."""
    known, typed = options_of(TrainOptions), given(arguments, TrainOptions)
    checked = {name: known[name].checked(flag_of(name), value) for name, value in typed.items()}
    for name in ("load_range", "spread"):
        if name in typed and arguments.loads == "dc3":
            raise InputError(f"{flag_of(name)} does not apply to --loads dc3")
    if "test_share" in typed and "test_samples" in typed:
        raise InputError("choose either --test-share or --test-samples")
    check_needs(arguments, test_share="scenarios", decimal="scenarios", sheet="scenarios")
    check_needs(arguments, held_out="outages")
    for name in ("loads", "load_range", "spread", "samples"):
        if name in typed and arguments.scenarios:
            raise InputError(f"{flag_of(name)} does not apply to --scenarios")
    return TrainOptions(**checked)


def _compares_with_optimum(problem: Any, options: TrainOptions, buses: int) -> bool:
    with_ipopt = options.ipopt
    if with_ipopt is None:
        with_ipopt = not problem.contingencies or buses <= IPOPT_BUSES
    if with_ipopt and problem.contingencies:
        require("casadi", "ipopt")  # It judges the model after the training, which is too late.
    if options.ipopt_max_iter is not None and not with_ipopt:
        raise InputError("--ipopt-max-iter needs --ipopt")
    return with_ipopt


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


def _warn_if_insecure(problem: Any, test: Arrays, max_iter: int | None) -> None:
    """A long list often leaves no feasible dispatch, which is better known before training."""
    first = {name: values[:PROBED] for name, values in test.items()}
    if not problem.optimum(max_iter=max_iter, **first).solved.any():
        warn(
            "Ipopt finds no dispatch that holds in every contingency for the first test samples. "
            "Shorten the list, or pass --no-ipopt to see how near the model comes",
            SableWarning,
        )


def _chosen_samples(
    problem: Any, file: ScenarioFile | None, options: TrainOptions, seed: int, progress: bool
) -> tuple[Arrays, Arrays]:
    """Those to train on and those to test on, which draw on seeds of their own."""
    training_seed, test_seed = 2 * seed, 2 * seed + 1
    if file:
        training, test = _from_file(problem, file, options, seed, progress)
    else:
        usual = RECIPE_SAMPLES if options.loads == "dc3" else _fitting_count(problem)
        training = _drawn(problem, options, options.samples or usual, training_seed, progress)
        size = options.test_samples or _test_count(problem, options)
        test = _drawn(problem, options, size, test_seed, progress)
    training = _varied(problem, options, training, training_seed, options.held_out)
    return training, _varied(problem, options, test, test_seed)


def _test_count(problem: Any, options: TrainOptions) -> int:
    if problem.contingencies or options.loads == "dc3":
        return LEAST_TEST_SAMPLES
    return int(np.clip(TEST_BUSES // problem.net.n_bus, LEAST_TEST_SAMPLES, TEST_SAMPLES))


def _fitting_count(problem: Any) -> int:
    by_time = max(POWER_FLOWS // (1 + len(problem.contingencies)), LEAST_SAMPLES)
    by_memory = LOAD_BYTES // (16 * problem.net.n_bus)
    return int(min(SAMPLES, by_time, by_memory))


def _drawn(problem: Any, options: TrainOptions, size: int, seed: int, progress: bool) -> Arrays:
    from sable.learn import dc3_loads

    if options.loads == "dc3":
        pd, qd = dc3_loads(problem, size, seed=seed, progress=progress)
    else:
        pd, qd = sable.sample_loads(
            problem.net, size, options.spread, seed, load_range=options.load_range
        )
    return {"pd": pd, "qd": qd}


def _from_file(
    problem: Any, file: ScenarioFile, options: TrainOptions, seed: int, progress: bool
) -> list[Arrays]:
    """The file's rows, split at random."""
    from sable.learn.sampling import open_samples, samples_in

    net, path = problem.net, file.path
    with open_samples(net, file, None if progress else False) as source:
        chunks = [samples_in(net, chunk) for chunk in source.chunks(default_chunk_size(net))]
    if options.outages and {"outage", "gen_outage", "closed"} & set(source.inputs):
        raise InputError(f"{path} has outages of its own, so drop --outages")
    if options.cost_spread and "cost_scale" in source.inputs:
        raise InputError(f"{path} has costs of its own, so drop --cost-spread")
    held_out = options.test_samples or max(round(options.test_share * source.count), 1)
    if held_out >= source.count:
        raise InputError(
            f"{path} has {source.count:,} scenarios, so testing on {held_out:,} "
            "leaves none to train on"
        )
    order = np.random.default_rng(seed).permutation(source.count)
    test, training = np.sort(order[:held_out]), np.sort(order[held_out:])
    if options.outages or options.cost_spread:  # so that each row meets many draws
        training = np.tile(training, max(_fitting_count(problem) // len(training), 1))
    whole = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    return [{name: values[rows] for name, values in whole.items()} for rows in (training, test)]


def _varied(
    problem: Any, options: TrainOptions, samples: Arrays, seed: int, held_out: float = 0.0
) -> Arrays:
    """With the random outages and costs that were asked for."""
    from sable.learn import sample_outages

    size, spread = len(samples["pd"]), options.cost_spread
    if options.outages:
        drawn = sample_outages(problem, size, options.outages, seed=seed, held_out=held_out)
        samples = samples | drawn
    if spread:
        random, shape = np.random.default_rng([seed, 2]), (size, problem.net.n_gen)
        samples = samples | {"cost_scale": random.uniform(1 - spread, 1 + spread, shape)}
    return samples
