"""What a data set varies and by how much, and the random numbers behind it."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from sable.arguments import one_of, real_number, whole_number
from sable.arrays import Floats
from sable.errors import InputError
from sable.scenarios.sampling import varied

DISPATCH_SPREAD = 0.1
OUTAGE_KINDS = ("both", "branches", "generators")


class Stream(IntEnum):
    """The numbers decide what a seed gives, so they never change. 0 and 1 are `sample_loads`'s."""

    PD = 0
    QD = 1
    LOAD_LEVEL = 2
    PG = 3
    VG = 4
    R = 5
    X = 6
    COST = 7
    MARGIN = 8
    OUTAGE_COUNT = 9
    FIRST_OUTAGE = 2**16
    """Each attempt at each outage takes one more."""


class Recipe(NamedTuple):
    """The sampling arguments of `write`, checked."""

    seed: int
    load_range: tuple[float, float]
    spread: float
    dispatch_spread: float
    voltage_spread: float
    outages: tuple[int, int]
    outage_of: str
    impedance_spread: float
    near_nose: tuple[float, float] | None
    optimum: bool
    cost_spread: float

    def varied(self, base: Floats, spread: float, rows: range, stream: Stream) -> Floats:
        return varied(base, spread, self.seed, rows, int(stream))

    def uniform(self, low: float, high: float, rows: range, stream: int) -> Floats:
        """(len(rows),), from `low` up to `high`."""
        return low + (high - low) * varied(np.full(1, 0.5), 1, self.seed, rows, int(stream))[:, 0]


def checked_recipe(**given: Any) -> Recipe:
    optimum, outages = one_of("optimum", given["optimum"], (False, True)), given["outages"]
    if given["dispatch_spread"] is None:
        given["dispatch_spread"] = 0 if optimum else DISPATCH_SPREAD
    spreads = {name: _share(name, given[name]) for name in given if name.endswith("spread")}
    if not isinstance(outages, list | tuple | np.ndarray):
        outages = 0, outages
    nose = given["near_nose"]
    recipe = Recipe(
        seed=whole_number("seed", given["seed"], least=0, most=2**64 - 1),
        load_range=_range("load_range", given["load_range"], real_number, least=0),
        outages=_range("outages", outages, whole_number, least=0),
        outage_of=one_of("outage_of", given["outage_of"], OUTAGE_KINDS),
        near_nose=None if nose is None else _range("near_nose", nose, real_number, least=1e-4),
        optimum=optimum,
        **spreads,
    )
    _refuse_idle(recipe)
    return recipe


def _refuse_idle(recipe: Recipe) -> None:
    for name in ("dispatch_spread", "voltage_spread", "near_nose"):
        if recipe.optimum and getattr(recipe, name):
            raise InputError(f"{name} is for power flows; an optimum finds its own set points")
    if recipe.cost_spread and not recipe.optimum:
        raise InputError("cost_spread needs optimum, since a power flow has no costs")
    if recipe.outage_of != "both" and not recipe.outages[1]:
        raise InputError("outage_of needs outages, to say how many")


def _share(name: str, value: Any) -> float:
    if (share := real_number(name, value, least=0)) >= 1:
        raise InputError(f"{name} must be below 1, as in 0.1 for 10 %, not {value!r}")
    return share


def _range(name: str, pair: Any, number: Any, least: float) -> tuple[Any, Any]:
    try:
        low, high = pair
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair (lowest, highest), not {pair!r}") from None
    low, high = number(name, low, least=least), number(name, high, least=least)
    if low > high:
        raise InputError(f"{name} must give its lowest value first, not {low} and then {high}")
    return low, high
