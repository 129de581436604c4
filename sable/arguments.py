"""Checks of plain options, with errors that name them."""

import functools
import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from sable.errors import InputError

Choice = TypeVar("Choice")


def whole_number(name: str, value: Any, least: int, most: int = 2**31 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most}, not {value!r}")
    return int(value)


def real_number(name: str, value: Any, least: float) -> float:
    if not isinstance(value, Real) or not least <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number of at least {least}, not {value!r}")
    return float(value)


def whole_from(least: int) -> Callable[[str, Any], int]:
    """The check of an option that is a whole number of at least this."""
    return functools.partial(whole_number, least=least)


def real_from(least: float) -> Callable[[str, Any], float]:
    """The check of an option that is a finite number of at least this."""
    return functools.partial(real_number, least=least)


def one_of(name: str, value: Any, choices: Sequence[Choice]) -> Choice:
    if getattr(value, "ndim", 0) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return choices[choices.index(value)]


def is_instance_of(value: Any, package: str, name: str) -> bool:
    """`isinstance` for a class of another package, which need not be imported or installed."""
    return any(
        kind.__name__ == name and kind.__module__.partition(".")[0] == package
        for kind in type(value).__mro__
    )


def is_pandas(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "pandas"


def plain_numbers(value: Any) -> Any:
    """Pandas' nullable or Arrow numbers as an array, with NaN for `pd.NA`; all else as it is.

    NumPy's own conversion would turn them into objects.
    """
    if not is_pandas(value):
        return value
    dtypes = list(value.dtypes) if getattr(value, "ndim", 0) == 2 else [getattr(value, "dtype", "")]
    kinds = {getattr(dtype, "kind", "O") for dtype in dtypes}
    numeric = kinds <= set("fiu") or kinds == {"b"}
    if not numeric or all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return value
    if "f" in kinds or np.asarray(value.isna()).any():
        return value.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    return value.to_numpy(dtype=bool if kinds == {"b"} else np.int64)
