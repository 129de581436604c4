"""Keep `rating`, which has each end of a branch, in step with `ratings`, which has A, B and C."""

from typing import Any

import numpy as np

from sable.arrays import Floats
from sable.errors import CaseError
from sable.grid.columns import changed_rows

RATINGS = ("A", "B", "C")


def lower_end(rating: Floats) -> Floats:
    return np.asarray(np.where((rating > 0).all(axis=1), rating.min(axis=1), rating.max(axis=1)))


def _end_factors(rating: Floats) -> Floats:
    """(n_branch, 2): each end's rating as a multiple of the lower; 1 where there is none."""
    lower = lower_end(rating)[:, None]
    return np.divide(rating, lower, out=np.ones(rating.shape), where=(lower > 0) & (lower < np.inf))


def reconcile_ratings(branches: Any, given: set[str], previous: Any) -> dict[str, Any]:
    """`rating` and `ratings`. In each row the one that was given or edited rules."""
    rating, ratings = branches.rating, branches.ratings
    by_end, by_letter = (np.full(len(rating), name in given) for name in ("rating", "ratings"))
    if previous is not None:
        by_end &= changed_rows(rating, previous.rating) | ~by_letter
        by_letter &= changed_rows(ratings[:, 0], previous.ratings[:, 0]) | ("rating" not in given)
    lower = lower_end(rating)
    agree = np.isclose(lower, ratings[:, 0], rtol=1e-9, atol=0, equal_nan=True)
    for row in np.flatnonzero(by_end & by_letter & ~agree)[:1]:
        raise CaseError(f"branch {row + 1}: its `rating` contradicts rating A in its `ratings`")
    scaled = ratings[:, :1] * _end_factors(rating)
    rating = np.where((by_letter & ~by_end)[:, None], scaled, rating)
    ratings[by_end, 0] = lower[by_end]
    return {"rating": rating, "ratings": ratings}
