"""The options of training and prediction.

They are apart from `sable.learn`, which loads torch, so that a command's `--help` is quick.
"""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import Annotated, Any, NamedTuple

import numpy as np

from sable.arguments import real_from, real_number, whole_number
from sable.errors import InputError
from sable.options import SWITCH, Option, option, options_of


def count(meaning: str, least: int = 0, metavar: str = "N") -> Option:
    check = functools.partial(whole_number, least=least, most=2**62)
    return option(meaning, check=check, parse=int, metavar=metavar)


def number(meaning: str, check: Callable[[str, Any], float] | None = None) -> Option:
    """By default it may be any that is finite and not negative."""
    return option(meaning, check=check or real_from(0), parse=float, metavar="X")


def above_zero(name: str, value: Any) -> float:
    if real_number(name, value, least=0) == 0:
        raise InputError(f"{name} must be above 0")
    return float(value)


def below_one(name: str, value: Any) -> float:
    share = real_number(name, value, least=0)
    if share >= 1:
        raise InputError(f"{name} must be below 1, as in 0.1 for 10 %, not {value!r}")
    return share


@dataclass(frozen=True, kw_only=True)
class CheckedOptions:
    """A record whose options are checked as it is made.

    They also become plain numbers, since torch could not read a NumPy scalar from a checkpoint.
    """

    def __post_init__(self) -> None:
        # A user's subclass may declare an option again, or one of its own, without a check.
        declaring = next(kind for kind in type(self).__mro__ if CheckedOptions in kind.__bases__)
        known = options_of(declaring)
        for field in fields(self):
            value = getattr(self, field.name)
            is_left_open = value is None and field.default is None
            if field.name in known and not is_left_open:
                value = known[field.name].checked(field.name, value)
            elif isinstance(value, np.generic):
                value = value.item()
            object.__setattr__(self, field.name, value)


@dataclass(frozen=True, kw_only=True)
class Settings(CheckedOptions):
    """How long and how fast to train. The rate rises briefly, then falls evenly to zero."""

    epochs: Annotated[
        int | None, count("passes over the samples; by default 10 to 200, for 3,000 steps", least=1)
    ] = None
    batch_size: Annotated[int, count("the number of samples in one step", least=1)] = 128
    learning_rate: Annotated[
        float | None,
        number(
            "the highest learning rate; by default 0.02, or 0.002 for your own network", above_zero
        ),
    ] = None
    width: Annotated[int, count("the size of the network's hidden layers", least=1)] = 128
    seed: Annotated[int, count("the seed of the random numbers")] = 0


class PredictOptions(NamedTuple):
    """The options of `learn.predict`, beside those of every run."""

    repair: Annotated[
        bool | None,
        option(
            "if a prediction breaks limits, move it to the nearest set points that meet them; "
            "this is the default unless DC3 was trained with test_steps=0",
            choices=SWITCH,
        ),
    ] = None
    fields: Annotated[
        Iterable[str] | str | None,
        option(
            "the fields to write, as for solve; by default those of solve, and vg_pu",
            metavar="NAMES",
        ),
    ] = None
