"""Let a study measure loadings against another of the branches' ratings."""

import numpy as np

from sable.errors import InputError, SableWarning, some_of, warn
from sable.grid.names import Names
from sable.grid.network import Network
from sable.grid.ratings import RATINGS


def rated(net: Network, which: str) -> Network:
    """The grid with rating "B" or "C" in the place of A. A branch that lacks it keeps A."""
    if which == "A" or not isinstance(net, Network):  # the solver says what a net must be
        return net
    ratings = net.branches.ratings.copy()
    chosen = ratings[:, RATINGS.index(which)]
    if not chosen.any():
        raise InputError(
            f"{net.name} has no rating {which}; for a multiple of rating A, raise max_loading"
        )
    if len(lacking := np.flatnonzero((chosen == 0) & (ratings[:, 0] > 0))):
        names = Names(net)
        listed = some_of([names.branch_label(row) for row in lacking.tolist()], most=3)
        warn(f"rating A is used where there is no rating {which}: {listed}", SableWarning)
    ratings[:, 0] = np.where(chosen > 0, chosen, ratings[:, 0])
    return net.edited(ratings=ratings)
