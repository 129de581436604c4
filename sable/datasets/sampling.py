"""What a data set varies, and each sample's inputs.

Sample k depends only on the grid, the recipe and k.
"""

from enum import IntEnum
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np

from sable.arguments import real_number, whole_number
from sable.arrays import Bools, Floats, Ints
from sable.datasets.ranges import beyond_range, has_range
from sable.errors import InputError
from sable.grid.connectivity import bridges, islands
from sable.grid.network import Network
from sable.grid.tables import BranchKind, BusKind, GeneratorKind
from sable.learning_options import below_one, number
from sable.options import SWITCH, Option, option
from sable.scenarios.contingencies import able_to_trip
from sable.scenarios.following import can_follow, follow_load
from sable.scenarios.outages import OutageCandidates, in_service
from sable.scenarios.sampling import LOAD_RANGE, ordered_pair, sample_loads, uniform, varied
from sable.solver import solve_case_unlimited
from sable.solving.inputs import Inputs

DISPATCH_SPREAD = 0.1

# Where the case has no solution, its dispatch is usually far from its load, as in much of PGLib.
# Generation is then this multiple of the load, which allows for the losses.
GENERATION_PER_LOAD = 1.02

# The same goes for a case whose generators pass their ranges by this share of its load.
_MOST_EXCESS = 0.02


class Stream(IntEnum):
    """The numbers decide what a seed gives, so they never change. 0 to 2 are `sample_loads`'s."""

    PG = 3
    VG = 4
    R = 5
    X = 6
    COST = 7
    MARGIN = 8
    OUTAGE_COUNT = 9
    FIRST_OUTAGE = 2**16
    """Each attempt at each outage takes one more."""


def _outage_counts(name: str, value: Any) -> tuple[int, int]:
    is_pair = isinstance(value, list | tuple | np.ndarray)
    return ordered_pair(name, value if is_pair else (0, value), whole_number, least=0)


def _spread(meaning: str) -> Option:
    return number(meaning, below_one)


def _range(meaning: str, least: float) -> Option:
    check = partial(ordered_pair, number=real_number, least=least)
    return option(meaning, check=check, parse=float, metavar=("LOW", "HIGH"))


class Recipe(NamedTuple):
    """What varies between samples. A spread s multiplies each value by its own 1 + U[-s, s]."""

    seed: Annotated[
        int,
        option(
            "the seed of the random numbers",
            check=partial(whole_number, least=0, most=2**64 - 1),
            parse=int,
            metavar="N",
        ),
    ] = 0
    load_range: Annotated[
        tuple[float, float],
        _range("scale all of a sample's loads by one factor from this range", least=0),
    ] = LOAD_RANGE
    spread: Annotated[float, _spread("also vary each bus's P and Q by up to this share")] = 0.1
    dispatch_spread: Annotated[
        float | None,
        _spread(f"vary each generator's P by up to this share; by default {DISPATCH_SPREAD}"),
    ] = None
    voltage_spread: Annotated[float, _spread("vary the voltage set points by up to this share")] = (
        0.0
    )
    outages: Annotated[
        tuple[int, int],
        option(
            "up to this many elements are out in a sample, or a pair (fewest, most)",
            check=_outage_counts,
            parse=int,
            metavar="K",
        ),
    ] = (0, 0)
    outage_of: Annotated[
        str, option("which elements may go out", choices=("both", "branches", "generators"))
    ] = "both"
    impedance_spread: Annotated[
        float, _spread("vary each branch's r and x by up to this share")
    ] = 0.0
    near_nose: Annotated[
        tuple[float, float] | None,
        _range("scale each sample until its margin to collapse is in this range", least=1e-4),
    ] = None
    optimum: Annotated[
        bool, option("store each sample's optimal power flow, not its power flow", choices=SWITCH)
    ] = False
    cost_spread: Annotated[
        float, _spread("for optima, vary each generator's cost by up to this share")
    ] = 0.0
    within_range: Annotated[
        bool | None,
        option(
            "keep every generator between Pmin and Pmax, the slack too; this is the default, "
            "except near the nose",
            choices=SWITCH,
        ),
    ] = None

    def completed(self) -> "Recipe":
        """With its defaults filled in. An option that would have no effect is refused."""
        for name in ("dispatch_spread", "voltage_spread", "near_nose", "within_range"):
            if self.optimum and getattr(self, name):
                raise InputError(f"{name} is for power flows; an optimum finds its own set points")
        if self.cost_spread and not self.optimum:
            raise InputError("cost_spread needs optimum, since a power flow has no costs")
        if self.outage_of != "both" and not self.outages[1]:
            raise InputError("outage_of needs outages, to say how many")
        if self.near_nose and self.within_range:
            raise InputError("near_nose scales generators past their ranges, so drop within_range")
        defaults: dict[str, Any] = {
            "dispatch_spread": 0.0 if self.optimum else DISPATCH_SPREAD,
            "within_range": not (self.optimum or self.near_nose),
        }
        return self._replace(**{k: v for k, v in defaults.items() if getattr(self, k) is None})

    def varied(self, base: Floats, spread: float, rows: range, stream: int) -> Floats:
        return np.asarray(varied(base, spread, self.seed, rows, int(stream)))

    def uniform(self, low: float, high: float, rows: range, stream: int) -> Floats:
        return uniform(low, high, self.seed, rows, int(stream))


class Sampler:
    """Draws any samples of one grid and recipe."""

    def __init__(self, net: Network, recipe: Recipe) -> None:
        self.net, self.recipe = net, recipe
        self._candidates = _outage_candidates(net, recipe) if recipe.outages[1] else None
        keeps_proportion = recipe.optimum or _case_solves(net, bool(recipe.within_range))
        self._generation_per_load = None if keeps_proportion else GENERATION_PER_LOAD

    def draw(self, rows: range) -> Inputs:
        """The keywords of `Solver.solve`, or for an optimum those of `Problem.optimum`."""
        net, recipe = self.net, self.recipe
        pd, qd = sample_loads(
            net,
            len(rows),
            recipe.spread,
            recipe.seed,
            first=rows.start,
            load_range=recipe.load_range,
        )
        inputs: Inputs = {"pd": pd, "qd": qd}
        if self._candidates:
            inputs |= self._outages(self._candidates, rows)
        if recipe.impedance_spread:
            inputs["r"] = recipe.varied(net.r, recipe.impedance_spread, rows, Stream.R)
            inputs["x"] = recipe.varied(net.x, recipe.impedance_spread, rows, Stream.X)
        if recipe.optimum:
            ones = np.ones(net.n_gen)
            inputs["cost_scale"] = recipe.varied(ones, recipe.cost_spread, rows, Stream.COST)
        else:
            running = in_service(net.gens.on, inputs.get("gen_outage"), len(rows))
            inputs["pg"] = self._active_power(rows, inputs["pd"], running)
            inputs["vg"] = self._voltages(rows)
        return inputs

    def _outages(self, candidates: OutageCandidates, rows: range) -> dict[str, Ints]:
        recipe = self.recipe
        fewest, most = recipe.outages
        sizes = fewest + recipe.uniform(0, most - fewest + 1, rows, Stream.OUTAGE_COUNT).astype(int)

        def pick(place: int, attempt: int) -> Ints:
            stream = Stream.FIRST_OUTAGE * (1 + attempt) + place
            return recipe.uniform(0, candidates.count, rows, stream).astype(int)

        return candidates.as_inputs(candidates.draw_one_by_one(sizes, most, pick))

    def _active_power(self, rows: range, pd: Floats, running: Bools) -> Floats:
        """(batch, n_gen): random schedules, scaled so that each island meets its load."""
        net, recipe = self.net, self.recipe
        follows = can_follow(net)
        drawn = recipe.varied(net.pg, recipe.dispatch_spread or 0.0, rows, Stream.PG)
        pg = np.where(follows, drawn, net.pg) * running
        # A case may itself be beyond a limit.
        lowest = np.clip(net.gens.pg_min, 0, np.abs(net.pg))
        highest = np.maximum(net.gens.pg_max, net.pg)
        limits: Any = np.where(running, lowest, 0), np.where(running, highest, 0)
        if recipe.within_range:
            ranges = net.gens.pg_min, net.gens.pg_max
            pg = np.where(running & has_range(net), np.clip(pg, *ranges), pg)
            limits = tuple(np.where(running, np.clip(side, *ranges), 0) for side in limits)
        return follow_load(net, pd, pg, follows, limits, self._generation_per_load)

    def _voltages(self, rows: range) -> Floats:
        """(batch, n_gen). Generators that hold one bus move together, within that bus's limits."""
        net, spread = self.net, self.recipe.voltage_spread
        if not spread:
            return np.tile(net.vg, (len(rows), 1))
        buses, held = net.buses, net.gens.held_bus
        factors = self.recipe.varied(np.ones(net.n_bus), spread, rows, Stream.VG)
        limits = np.fmin(buses.vm_min[held], net.vg), np.fmax(buses.vm_max[held], net.vg)
        return np.asarray(np.clip(net.vg * factors.take(held, 1), *limits))


def _case_solves(net: Network, within_range: bool) -> bool:
    """With fixed options, so that the user's do not change the samples."""
    result = solve_case_unlimited(net)
    excess = abs(beyond_range(net, result.pg, net.gens.on)).sum() if within_range else 0
    return bool(result.converged[0] and excess <= _MOST_EXCESS * abs(net.pd).sum())


def _outage_candidates(net: Network, recipe: Recipe) -> OutageCandidates:
    """Single lines, windings and generators. Every island must stay whole."""
    gens = net.gens
    lines = able_to_trip(net)[0] & (net.branches.kind != BranchKind.SWITCH) & ~bridges(net)
    lines &= ~net.branches.is_tie
    lines &= recipe.outage_of != "generators"
    units = ~np.isin(gens.kind, (GeneratorKind.DC_TERMINAL, GeneratorKind.EQUIVALENT))
    units &= gens.on & (net.buses.kind[gens.bus] != BusKind.SLACK)
    units &= recipe.outage_of != "branches"
    _, first_buses = np.unique(islands(net.n_bus, net.branches), return_index=True)
    candidates = OutageCandidates(
        net,
        [[row] for row in np.flatnonzero(lines).tolist()],
        np.flatnonzero(units),
        anchors=np.isin(np.arange(net.n_bus), first_buses),
        watched=np.ones(net.n_bus, bool),
    )
    most = candidates.most_at_once()
    if recipe.outages[1] > most:
        what = "branches and generators" if recipe.outage_of == "both" else recipe.outage_of
        raise InputError(
            f"outages asks for {recipe.outages[1]}, but {net.name} can lose only {most} {what} "
            "without cutting a bus off or tripping a generator at a slack bus"
        )
    return candidates
