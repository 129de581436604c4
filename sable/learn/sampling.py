"""Where samples come from: a user's scenarios, the DC3 paper's loads, and random outages."""

import contextlib
import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from sable.arguments import whole_number
from sable.arrays import Floats, Ints
from sable.errors import InputError
from sable.grid.connectivity import bridges
from sable.grid.network import Network
from sable.grid.tables import BusKind, GeneratorKind
from sable.learn.model import Model, check_told
from sable.learn.problem import Problem
from sable.learn.questions import check_grid
from sable.learning_options import below_one
from sable.scenarios.contingencies import able_to_trip, whole_branch
from sable.scenarios.outages import OutageCandidates
from sable.solving.inputs import Inputs
from sable.store.folder import Folder
from sable.store.manifest import MANIFEST
from sable.studies.sources import Chunk, Source, open_source

# DC3's recipe for loads, which its authors took from Zamzam and Baker.
SPREAD = 0.7
DEVIATION = SPREAD / 1.645
CORRELATION = 0.5
LEAST_POWER_FACTOR = 0.8

# The recipe suits small grids: on others nearly every draw is out of range or infeasible.
MOST_DRAWS = 100_000
MOST_INFEASIBLE_IN_A_ROW = 100

# This share of the samples has no outage.
INTACT_SHARE = 0.1

# The inputs that a model decides, with their columns in a scenario file.
_DECIDED = {"pg": "pg_mw or gen_scale", "qg": "qg_mvar", "vg": "vg_pu"}


@contextlib.contextmanager
def open_samples(
    net: Network, scenarios: Any, progress: bool | None, model: Model | None = None
) -> Iterator[Source]:
    """A user's scenarios, checked in full, and against the `model` that is to take them."""
    path = getattr(scenarios, "path", scenarios)
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else "scenarios"
    if isinstance(path, str | os.PathLike):
        _refuse_data_set(net, Path(path))
    with contextlib.ExitStack() as resources:
        try:
            source = resources.enter_context(open_source(net, scenarios, progress, costs=True))
        except InputError as error:
            if model is not None:
                error.add_note(f"the model is for {net.name}, which has {net.n_bus:,} buses")
            raise
        decided = [column for given, column in _DECIDED.items() if given in source.inputs]
        if decided:
            raise InputError(
                f"{name} sets {', '.join(decided)}, which the model decides; delete those columns"
            )
        if model is not None:
            try:
                check_told(model, sorted(set(source.inputs) - {"pd", "qd"}))
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        yield source


def _refuse_data_set(net: Network, path: Path) -> None:
    """Its first table is no scenario file, and the error about that would mislead."""
    if not (path / MANIFEST).is_file():
        return
    folder = Folder.open(path)
    if folder.manifest["study"] == "dataset":
        check_grid(net, folder.read_grid(), f"the data set {path}")
        raise InputError(
            f"{path} is a data set, not a scenario file; in Python, pass "
            "datasets.read(path)[:].scenarios"
        )


def samples_in(net: Network, chunk: Chunk) -> Inputs:
    """The chunk's loads and conditions. Loads that it does not set are the case's."""
    shape = len(chunk.rows), net.n_bus
    case = {name: np.broadcast_to(getattr(net, name), shape).copy() for name in ("pd", "qd")}
    return case | chunk.inputs(net)


def dc3_loads(
    problem: Problem, count: int, *, seed: int = 0, progress: bool = False
) -> tuple[Floats, Floats]:
    """(count, n_bus) `pd` and `qd`: correlated loads within ±70 % for which the OPF is feasible."""
    count = whole_number("count", count, least=0)
    random = np.random.default_rng(_checked_seed(seed))
    pd, qd = np.empty((2, count, problem.net.n_bus))
    for row in tqdm(range(count), "feasible loads", disable=not progress, leave=False):
        for _ in range(MOST_INFEASIBLE_IN_A_ROW):
            pd[row], qd[row] = draw_loads(problem.net, random)
            if problem.optimum(pd[row], qd[row]).solved[0]:
                break
        else:
            raise InputError(
                f"DC3's load recipe gives almost no feasible sample of {problem.net.name}"
            )
    return pd, qd


def draw_loads(net: Network, random: np.random.Generator) -> tuple[Floats, Floats]:
    """One sample, feasible or not. The normal factors are truncated by rejection."""
    loaded = np.flatnonzero(net.pd > 0)
    for _ in range(MOST_DRAWS):
        noise = random.standard_normal(1 + len(loaded))
        change = DEVIATION * (CORRELATION**0.5 * noise[0] + (1 - CORRELATION) ** 0.5 * noise[1:])
        if (np.abs(change) < SPREAD).all():
            break
    else:
        raise InputError(f"{net.name} has too many loads for DC3's load recipe")
    pd, qd = net.pd.copy(), net.qd.copy()
    pd[loaded] *= 1 + change
    power_factor = random.uniform(LEAST_POWER_FACTOR, 1, len(loaded))
    qd[loaded] = pd[loaded] * np.tan(np.arccos(power_factor)) * np.sign(qd[loaded])
    return pd, qd


def sample_outages(
    problem: Problem, count: int, most: int = 1, *, seed: int = 0, held_out: float = 0.0
) -> dict[str, Ints]:
    """`outage` and `gen_outage` for `count` samples: rows, with -1 for none.

    A tenth of the samples are intact, and the others have 1 to `most` branches or generators out,
    each as likely as another. None cuts a bus off or takes out the generator that balances.
    The share `held_out` of those elements, chosen by the seed, never goes out. Samples without it
    then test a model on outages that it never saw.
    """
    count = whole_number("count", count, least=0)
    most = whole_number("most", most, least=1)
    random = np.random.default_rng([_checked_seed(seed), 1])
    held_out = below_one("held_out", held_out)
    candidates = _outage_candidates(problem, held_out, np.random.default_rng([seed, 3]))
    if most > candidates.count:
        raise InputError(
            f"{problem.net.name} has {candidates.count} elements that can go out, not {most}"
        )
    is_intact = random.random(count) < INTACT_SHARE
    sizes = np.where(is_intact, 0, random.integers(1, most + 1, count))
    return candidates.as_inputs(candidates.draw_whole_sets(sizes, most, random))


def _outage_candidates(
    problem: Problem, held_out: float, random: np.random.Generator
) -> OutageCandidates:
    net = problem.net
    branches, generators = able_to_trip(net)
    branches &= ~net.branches.is_tie
    generators &= net.gens.kind == GeneratorKind.GENERATOR
    generators[problem._decisions.balancing] = False
    in_loop = branches & ~bridges(net)
    if not (generators.any() or in_loop.any()):
        raise InputError(
            f"nothing in {net.name} can go out without cutting a bus off or tripping the slack"
        )
    groups = sorted({tuple(whole_branch(net, row)) for row in np.flatnonzero(branches).tolist()})
    units = np.flatnonzero(generators)
    # A branch whose loss cuts a bus off is never drawn, so holding it out would test nothing.
    is_drawn = np.array([in_loop[list(rows)].any() for rows in groups] + [True] * len(units))
    drawn = random.permutation(np.flatnonzero(is_drawn))
    held = drawn[: min(math.ceil(held_out * len(drawn)), len(drawn) - 1)]
    stays = ~np.isin(np.arange(len(is_drawn)), held)
    return OutageCandidates(
        net,
        list(itertools.compress(groups, stays)),
        units[stays[len(groups) :]],
        anchors=net.buses.kind == BusKind.SLACK,
        watched=net.bus_ids >= 0,  # a transformer's star point goes out with its windings
    )


def _checked_seed(seed: int) -> int:
    return whole_number("seed", seed, least=0, most=2**64 - 1)
