"""Errors and warnings that name the elements of a net."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sable.errors import CaseError, CaseWarning, SableError, SableWarning, some_of, warn


@contextmanager
def blaming_the_net(action: str) -> Iterator[None]:
    """pandapower and pandas raise every kind of exception for a bad table."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            for noise in (DeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", noise)
            yield
    except (SableError, SableWarning):
        raise
    except Exception as error:
        raise CaseError(f"cannot {action}: {type(error).__name__}: {str(error)[:300]}") from error


def refuse(table: str, index: Any, wrong: Any, reason: str) -> None:
    """Name the elements for which `wrong` holds, if there are any."""
    if np.any(wrong):
        raise CaseError(f"{table} {some_of(np.asarray(index)[np.asarray(wrong)])}: {reason}")


def mention(table: str, index: Any, concerned: Any, remark: str) -> None:
    """Warn of the elements for which `concerned` holds, if there are any."""
    if np.any(concerned):
        warn(f"{table} {some_of(np.asarray(index)[np.asarray(concerned)])}: {remark}", CaseWarning)
