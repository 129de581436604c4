"""Which limits hold at the ends of each branch under a rating.

Limits come as (n_branch, 2, 3) arrays: for the from and to ends, and for each `LimitKind`. They
are infinite where there is none.
"""

from dataclasses import replace

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.grid.devices import LimitKind, Limits
from sable.grid.equipment import AnyGrid, Equipment
from sable.grid.tables import RATINGS, lower_end

RATING_SETS = (*RATINGS, *map(str, range(4, 13)))
"""PSS/E has twelve."""


def end_limits(grid: Equipment, rating: str = "A") -> Floats:
    """Where a limit of this rating is lacking, A stands in for it, or else B or C.

    A flow that passes an emergency rating passes the normal one too, whatever that is.
    """
    limits = stated_limits(grid, rating)
    for other in RATINGS:
        if other != rating:
            limits = np.where(limits < np.inf, limits, stated_limits(grid, other))
    return limits


def is_rated(limits: Floats) -> Bools:
    """(n_branch,): whether it has any of these limits."""
    return np.asarray((limits < np.inf).any(axis=(1, 2)))


def in_groups(limits: Floats) -> tuple[Floats, Ints]:
    """(n_groups, n_branch) limits and their `LimitKind`, for the from and to ends by turns.

    There are more than two groups only if some end has limits of several kinds.
    """
    by_kind = limits.transpose(2, 1, 0)
    depth = np.isfinite(by_kind).sum(axis=0).max(initial=1)
    kind = np.argsort(by_kind, axis=0, kind="stable")[:depth]
    shape = 2 * depth, len(limits)
    return np.take_along_axis(by_kind, kind, axis=0).reshape(shape), kind.reshape(shape)


def lacking(grid: Equipment, rating: str) -> Bools:
    """(n_branch,): those that have only other ratings, which then stand in for this one."""
    return is_rated(end_limits(grid, rating)) & ~is_rated(stated_limits(grid, rating))


def as_runopf_rates(grid: AnyGrid) -> AnyGrid:
    """The grid for the cheapest dispatch, in which a MATPOWER case's rating A of 0 is no limit.

    A study lets rating B or C stand in for it. If nothing changes, this is the grid itself.
    """
    is_unrated = grid.rules.poses_as_runopf & lacking(grid, "A")
    if not is_unrated.any():
        return grid
    usual = 1.0 if grid.branches.max_loading is None else grid.branches.max_loading
    allowed = np.where(is_unrated, np.inf, usual)
    return replace(grid, branches=replace(grid.branches, max_loading=allowed))


def with_rating(grid: AnyGrid, rating: str) -> AnyGrid:
    """The grid with this rating in the place of A, and no other."""
    limits, rows, kind = end_limits(grid, rating), np.arange(grid.n_branch), _kind_in_table(grid)
    in_table = np.nan_to_num(limits[rows, :, kind], posinf=0)
    limits[rows, :, kind] = np.inf
    branch, end, other_kind = places = np.nonzero(limits < np.inf)
    return replace(
        grid,
        branches=replace(grid.branches, rating=in_table, emergency_ratings=0 * in_table),
        further_limits=Limits(
            branch, limits[places], other_kind, end, duration=np.full(len(branch), np.inf)
        ),
    )


def stated_limits(grid: Equipment, rating: str) -> Floats:
    """The limits that the source gives for this rating itself."""
    branches, number = grid.branches, RATING_SETS.index(rating) + 1
    limits = listed_limits(grid.further_limits, grid.n_branch, number)
    if rating not in RATINGS:
        return limits
    rows, kind = np.arange(grid.n_branch), _kind_in_table(grid)
    listed, normal = limits[rows, :, kind], _or_none(branches.rating)
    if rating == "A":
        limits[rows, :, kind] = np.minimum(listed, normal)
        return limits

    # The table of branches has one number, which is for the lower end. The other end keeps its
    # proportion, so that an edit of that number moves both.
    ends = np.ones(normal.shape)
    for known in (normal, listed):
        ends = np.where((known < np.inf).any(axis=1, keepdims=True), known, ends)
    lower = _or_none(branches.ratings[:, number - 1])
    limits[rows, :, kind] = lower[:, None] * (ends / lower_end(ends)[:, None])
    return limits


def listed_limits(limits: Limits, n_branch: int, rating_set: int) -> Floats:
    """Those of a list that make up a rating, which is 1 for A.

    A limit may go by its duration instead. A is then the permanent one, B the temporary one that
    may last longest, and C the briefest.
    """
    found = np.full((n_branch, 2, len(LimitKind)), np.inf)
    if not limits.n_rows:
        return found
    for end in (0, 1):
        own = (limits.end != 1 - end) & (limits.value > 0)
        place = limits.branch, limits.kind
        chosen = limits.rating_set == rating_set
        if rating_set == 1:
            chosen |= limits.duration == np.inf
        elif rating_set <= len(RATINGS):
            preference = limits.duration if rating_set == 2 else -limits.duration
            preference = np.where(own & np.isfinite(preference), preference, np.nan)
            best = np.full(found[:, end].shape, -np.inf)
            np.fmax.at(best, place, preference)
            chosen |= preference == best[place]
        np.minimum.at(found[:, end], place, np.where(own & chosen, limits.value, np.inf))
    return found


def _kind_in_table(grid: Equipment) -> Ints:
    return np.where(grid.branches.rated_by_current, LimitKind.CURRENT, LimitKind.APPARENT_POWER)


def _or_none(values: Floats) -> Floats:
    return np.where(values > 0, values, np.inf)
