"""The samples that `train` learns from and is tested on: drawn, or read from a file."""

import argparse
import math
from typing import Annotated, Any, NamedTuple

import numpy as np

import sable
from sable.arguments import real_from, real_number, whole_from
from sable.cli.flags import Group, add_flags, check_needs, given
from sable.cli.study_options import ScenarioChoice
from sable.errors import InputError
from sable.options import Record, flag_of, option, options_of
from sable.scenarios.files import ScenarioFile
from sable.studies.sources import default_chunk_size

SAMPLES, TEST_SAMPLES = 32768, 200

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


def _test_share(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value}")
    return value


def _cost_spread(name: str, value: float) -> float:
    if real_number(name, value, least=0) > 1:
        raise InputError(f"{name} must be at most 1; it is a fraction, so 0.1 means 10 %")
    return value


class SampleOptions(NamedTuple):
    file: Annotated[ScenarioFile | None, option("that of --scenarios", flag=False)] = None
    loads: Annotated[
        str,
        option("drawn within --spread, or by the DC3 paper's recipe", choices=("uniform", "dc3")),
    ] = "uniform"
    spread: Annotated[
        float, option("of each uniform load", check=real_from(0), parse=float, metavar="X")
    ] = 0.1
    outages: Annotated[
        int,
        option(
            "up to K random branches or generators are out",
            check=whole_from(0),
            parse=int,
            metavar="K",
        ),
    ] = 0
    cost_spread: Annotated[
        float,
        option(
            "each cost varies by up to X of itself", check=_cost_spread, parse=float, metavar="X"
        ),
    ] = 0.0
    samples: Annotated[
        int | None,
        option(
            f"to train on; by default at most {SAMPLES}",
            check=whole_from(1),
            parse=int,
            metavar="N",
        ),
    ] = None
    test_samples: Annotated[
        int | None,
        option(
            f"to test on; by default {TEST_SAMPLES}", check=whole_from(1), parse=int, metavar="N"
        ),
    ] = None
    test_share: Annotated[
        float,
        option("of --scenarios, held out to test on", check=_test_share, parse=float, metavar="X"),
    ] = 0.1


def add_sample_flags(group: Group) -> None:
    own = {"help": "your own, as CSV, xlsx or Parquet"}
    add_flags(group, ScenarioChoice, "scenarios", "decimal", "sheet", scenarios=own)
    add_flags(group, SampleOptions)


def checked_flags(record: type[Record], arguments: argparse.Namespace) -> Record:
    """A record of options that only a command has, so that an error names the flag."""
    known, values = options_of(record), given(arguments, record)
    return record(**{name: known[name].checked(flag_of(name), values[name]) for name in values})


def sample_options(arguments: argparse.Namespace) -> SampleOptions:
    """Refuses a value that cannot be meant, and a flag that would do nothing."""
    options, typed = checked_flags(SampleOptions, arguments), given(arguments, SampleOptions)
    if options.loads == "dc3" and "spread" in typed:
        raise InputError("--spread does not apply to --loads dc3")
    if "test_share" in typed and "test_samples" in typed:
        raise InputError("choose either --test-share or --test-samples")
    check_needs(arguments, test_share="scenarios", decimal="scenarios", sheet="scenarios")
    if arguments.scenarios is None:
        return options
    for name in ("loads", "spread", "samples"):
        if name in typed:
            raise InputError(f"{flag_of(name)} does not apply to --scenarios")
    file = ScenarioFile(arguments.scenarios, arguments.decimal, arguments.sheet)
    return options._replace(file=file)


def chosen_samples(
    problem: Any, options: SampleOptions, seed: int, progress: bool
) -> tuple[Arrays, Arrays]:
    """Those to train on and those to test on, which draw on seeds of their own."""
    training_seed, test_seed = 2 * seed, 2 * seed + 1
    if options.file:
        training, test = _from_file(problem, options.file, options, seed, progress)
    else:
        usual = RECIPE_SAMPLES if options.loads == "dc3" else _fitting_count(problem)
        training = _drawn(problem, options, options.samples or usual, training_seed, progress)
        test = _drawn(problem, options, options.test_samples or TEST_SAMPLES, test_seed, progress)
    training = _varied(problem, options, training, training_seed)
    return training, _varied(problem, options, test, test_seed)


def usual_epochs(problem: Any, options: SampleOptions, count: int, epochs: int) -> int:
    """So many that `count` samples give as many steps as `epochs` of a full training set."""
    if options.loads == "dc3":
        return MOST_EPOCHS
    if options.samples:
        return epochs
    return min(max(math.ceil(epochs * _full_count(problem) / count), epochs), MOST_EPOCHS)


def _full_count(problem: Any) -> int:
    return min(SAMPLES, max(POWER_FLOWS // (1 + len(problem.contingencies)), LEAST_SAMPLES))


def _fitting_count(problem: Any) -> int:
    return int(min(_full_count(problem), LOAD_BYTES // (16 * problem.net.n_bus)))


def _drawn(problem: Any, options: SampleOptions, count: int, seed: int, progress: bool) -> Arrays:
    from sable.learn import dc3_loads

    if options.loads == "dc3":
        pd, qd = dc3_loads(problem, count, seed=seed, progress=progress)
    else:
        pd, qd = sable.sample_loads(problem.net, count, options.spread, seed)
    return {"pd": pd, "qd": qd}


def _from_file(
    problem: Any, file: ScenarioFile, options: SampleOptions, seed: int, progress: bool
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


def _varied(problem: Any, options: SampleOptions, samples: Arrays, seed: int) -> Arrays:
    """With the random outages and costs that were asked for."""
    from sable.learn import sample_outages

    count, spread = len(samples["pd"]), options.cost_spread
    if options.outages:
        samples = samples | sample_outages(problem, count, options.outages, seed=seed)
    if spread:
        random, shape = np.random.default_rng([seed, 2]), (count, problem.net.n_gen)
        samples = samples | {"cost_scale": random.uniform(1 - spread, 1 + spread, shape)}
    return samples
