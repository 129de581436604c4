"""The samples that `train` learns from and is tested on: drawn, or read from a file."""

import argparse
import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

import sable
from sable.arguments import real_number
from sable.cli.learning import add_file_options, open_scenarios, samples_in
from sable.cli.study_options import as_path
from sable.errors import InputError
from sable.studies.run.chunks import chunk_size_for

SAMPLES, TEST_SAMPLES, TEST_SHARE = 32768, 200, 0.1

# Each of the recipe's samples costs an Ipopt solve.
RECIPE_SAMPLES = 1000

# On a large grid the default training set shrinks to fit in this many bytes.
LOAD_BYTES = 2**29

# With contingencies it shrinks to about this many power flows in an epoch, but not below the least.
POWER_FLOWS, LEAST_SAMPLES = 4 * SAMPLES, 2048

# A smaller training set is passed over more often, up to this many times.
MOST_EPOCHS = 200

Arrays = dict[str, Any]
"""`pd`, `qd` and conditions by name, each with a row for every sample."""


def add_sample_options(add: Callable[..., Any]) -> None:
    add("--scenarios", type=as_path, metavar="FILE", help="your own, as CSV, xlsx or Parquet")
    add_file_options(add)
    add(
        "--loads",
        choices=("uniform", "dc3"),
        help="drawn uniformly within --spread (default), or by the DC3 paper's recipe",
    )
    add("--spread", type=float, help="of each uniform load (default: 0.1)")
    add("--outages", type=int, metavar="K", help="up to K random branches or generators are out")
    add("--cost-spread", type=float, metavar="X", help="each cost varies by up to X of itself")
    add("--samples", type=int, metavar="N", help=f"to train on (default: at most {SAMPLES})")
    add("--test-samples", type=int, metavar="N", help=f"to test on (default: {TEST_SAMPLES})")
    add(
        "--test-share",
        type=float,
        metavar="X",
        help=f"of --scenarios, held out to test on (default: {TEST_SHARE})",
    )
    add("--seed", type=int, default=0, help="of the samples and the training (default: 0)")


def check_sample_options(arguments: argparse.Namespace) -> None:
    """Refuse a value that cannot be meant, and a flag that would do nothing."""
    given = {
        f"--{name.replace('_', '-')}": value
        for name, value in vars(arguments).items()
        if value is not None
    }
    for flag, least in ("--samples", 1), ("--test-samples", 1), ("--outages", 0):
        if given.get(flag, least) < least:
            raise InputError(f"{flag} must be at least {least}, not {given[flag]}")
    if not 0 < given.get("--test-share", TEST_SHARE) < 1:
        raise InputError(f"--test-share must lie between 0 and 1, not {arguments.test_share}")
    if real_number("--cost-spread", given.get("--cost-spread", 0), least=0) > 1:
        raise InputError("--cost-spread must be at most 1; it is a fraction, so 0.1 means 10 %")
    if arguments.loads == "dc3" and "--spread" in given:
        raise InputError("--spread does not apply to --loads dc3")
    if "--test-share" in given and "--test-samples" in given:
        raise InputError("choose either --test-share or --test-samples")
    for flag in ("--test-share", "--decimal", "--sheet"):
        if flag in given and "--scenarios" not in given:
            raise InputError(f"{flag} needs --scenarios")
    for flag in ("--loads", "--spread", "--samples"):
        if flag in given and "--scenarios" in given:
            raise InputError(f"{flag} does not apply to --scenarios")


def chosen_samples(problem: Any, arguments: argparse.Namespace) -> tuple[Arrays, Arrays]:
    """Those to train on and those to test on, which draw on seeds of their own."""
    seeds = 2 * arguments.seed, 2 * arguments.seed + 1
    if arguments.scenarios:
        parts = _from_file(problem, arguments)
    else:
        usual = RECIPE_SAMPLES if arguments.loads == "dc3" else _fitting_count(problem)
        counts = arguments.samples or usual, arguments.test_samples or TEST_SAMPLES
        parts = [_drawn(problem, arguments, *each) for each in zip(counts, seeds, strict=True)]
    training, test = (_varied(problem, arguments, *each) for each in zip(parts, seeds, strict=True))
    return training, test


def usual_epochs(problem: Any, arguments: argparse.Namespace, count: int, epochs: int) -> int:
    """So many that `count` samples give as many steps as `epochs` of a full training set."""
    if arguments.loads == "dc3":
        return MOST_EPOCHS
    if arguments.samples:
        return epochs
    return min(max(math.ceil(epochs * _full_count(problem) / count), epochs), MOST_EPOCHS)


def _full_count(problem: Any) -> int:
    return min(SAMPLES, max(POWER_FLOWS // (1 + len(problem.contingencies)), LEAST_SAMPLES))


def _fitting_count(problem: Any) -> int:
    return int(min(_full_count(problem), LOAD_BYTES // (16 * problem.net.n_bus)))


def _drawn(problem: Any, arguments: argparse.Namespace, count: int, seed: int) -> Arrays:
    from sable.learn import dc3_loads

    if arguments.loads == "dc3":
        pd, qd = dc3_loads(problem, count, seed=seed, progress=not arguments.quiet)
    else:
        spread = 0.1 if arguments.spread is None else arguments.spread
        pd, qd = sable.sample_loads(problem.net, count, spread, seed)
    return {"pd": pd, "qd": qd}


def _from_file(problem: Any, arguments: argparse.Namespace) -> list[Arrays]:
    """The file's rows, split at random."""
    net, path = problem.net, arguments.scenarios
    with ExitStack() as resources:
        source = open_scenarios(net, arguments, resources)
        chunks = [samples_in(net, chunk) for chunk in source.chunks(chunk_size_for(net, None))]
    if arguments.outages and {"outage", "gen_outage", "closed"} & set(source.inputs):
        raise InputError(f"{path} has outages of its own, so drop --outages")
    if arguments.cost_spread and "cost_scale" in source.inputs:
        raise InputError(f"{path} has costs of its own, so drop --cost-spread")
    share = arguments.test_share or TEST_SHARE
    held_out = arguments.test_samples or max(round(share * source.count), 1)
    if held_out >= source.count:
        raise InputError(
            f"{path} has {source.count:,} scenarios, so testing on {held_out:,} "
            "leaves none to train on"
        )
    order = np.random.default_rng(arguments.seed).permutation(source.count)
    test, training = np.sort(order[:held_out]), np.sort(order[held_out:])
    if arguments.outages or arguments.cost_spread:  # so that each row meets many draws
        training = np.tile(training, max(_fitting_count(problem) // len(training), 1))
    whole = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    return [{name: values[rows] for name, values in whole.items()} for rows in (training, test)]


def _varied(problem: Any, arguments: argparse.Namespace, samples: Arrays, seed: int) -> Arrays:
    """With the random outages and costs that were asked for."""
    from sable.learn import sample_outages

    count, spread = len(samples["pd"]), arguments.cost_spread
    if arguments.outages:
        samples = samples | sample_outages(problem, count, arguments.outages, seed=seed)
    if spread:
        random, shape = np.random.default_rng([seed, 2]), (count, problem.net.n_gen)
        samples = samples | {"cost_scale": random.uniform(1 - spread, 1 + spread, shape)}
    return samples
