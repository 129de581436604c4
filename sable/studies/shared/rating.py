"""The rating that a study judges by."""

from typing import Annotated

import numpy as np

from sable.errors import InputError, SableWarning, some_of, warn
from sable.grid.names import Names
from sable.grid.network import Network
from sable.grid.ratings import RATING_SETS, is_rated, lacking, stated_limits, with_rating
from sable.options import option

RatingOption = Annotated[
    str,
    option(
        "which of the branches' ratings to use: A, B, C, or PSS/E's 4 to 12. In a study of "
        "outages, the intact grid is always judged by A",
        choices=RATING_SETS,
        parse=str.upper,
        metavar="SET",
    ),
]


def rated(net: Network, rating: str) -> Network:
    """The grid whose loadings are against this rating. A branch that lacks it keeps A."""
    if rating == "A" or not isinstance(net, Network):  # The solver says what a net must be.
        return net
    if not is_rated(stated_limits(net, rating)).any():
        raise InputError(
            f"{net.name} has no rating {rating}; for a multiple of rating A, raise max_loading"
        )
    without = np.flatnonzero(lacking(net, rating))
    if len(without):
        names = Names(net)
        listed = some_of([names.branch_label(row) for row in without.tolist()], most=3)
        warn(f"rating A is used where there is no rating {rating}: {listed}", SableWarning)
    return with_rating(net, rating)
