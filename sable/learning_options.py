"""The options of training and prediction.

They are apart from `sable.learn`, which loads torch, so that a command's `--help` is quick.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

from sable.arguments import real_number, whole_number
from sable.errors import InputError
from sable.options import SWITCH, option, options_of

count_from_0 = functools.partial(whole_number, least=0, most=2**62)
count_from_1 = functools.partial(whole_number, least=1, most=2**62)


def above_zero(name: str, value: Any) -> float:
    number = real_number(name, value, least=0)
    if number == 0:
        raise InputError(f"{name} must be above 0")
    return number


@dataclass(frozen=True, kw_only=True)
class CheckedOptions:
    """A record whose options are checked as it is made."""

    def __post_init__(self) -> None:
        # A check also gives a plain number. torch could not read a NumPy scalar from a checkpoint.
        record: Any = type(self)
        for name, known in options_of(record).items():
            object.__setattr__(self, name, known.checked(name, getattr(self, name)))


@dataclass(frozen=True, kw_only=True)
class Settings(CheckedOptions):
    """How long and how fast to train, with Adam."""

    epochs: Annotated[
        int, option("passes over the samples", check=count_from_1, parse=int, metavar="N")
    ] = 10
    batch_size: Annotated[
        int, option("samples in one step", check=count_from_1, parse=int, metavar="N")
    ] = 64
    learning_rate: Annotated[
        float,
        option(
            "the peak of Adam's rate, which rises briefly and falls as a cosine",
            check=above_zero,
            parse=float,
            metavar="RATE",
        ),
    ] = 2e-3
    width: Annotated[
        int, option("of the network's hidden layers", check=count_from_1, parse=int, metavar="N")
    ] = 200
    seed: Annotated[
        int, option("of all that is drawn at random", check=count_from_0, parse=int, metavar="N")
    ] = 0


class PredictOptions(NamedTuple):
    """The options of `learn.predict`, beside those of every run."""

    repair: Annotated[
        bool | None,
        option(
            "move a prediction that breaks limits to the nearest set points that keep them; "
            "by default as the model says",
            choices=SWITCH,
        ),
    ] = None
    fields: Annotated[
        Iterable[str] | str | None,
        option("what out holds, as for solve; by default its fields and vg_pu", metavar="NAMES"),
    ] = None
