"""Which contingencies an N-1 study takes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sable.arrays import Bools
from sable.errors import InputError, SableWarning, some_of, warn
from sable.grid.network import Network
from sable.scenarios.contingencies.contingency import (
    Contingency,
    able_to_trip,
    whole_branch,
    whole_generator,
)
from sable.scenarios.contingencies.sources import read_contingencies


def chosen_contingencies(
    net: Network, branches: Any, generators: Any, listed: Any
) -> list[Contingency]:
    """Those of the branches, then of the generators, then of the list. Only the last have names."""
    if branches is None and generators is None and listed is None:
        branches = generators = "all"
    real_branches, real_generators = able_to_trip(net)
    of_branches = _groups(net, "branches", branches, real_branches, whole_branch)
    of_generators = _groups(net, "generators", generators, real_generators, whole_generator)
    for name, groups, on in (
        ("branch", of_branches, net.branches.on.tolist()),
        ("generator", of_generators, net.gens.on.tolist()),
    ):
        if idle := [rows[0] + 1 for rows in groups if not any(on[row] for row in rows)]:
            warn(f"{name} {some_of(idle)} (from 1) is out of service in the case", SableWarning)
    chosen = [
        *(Contingency("", branches=rows) for rows in of_branches),
        *(Contingency("", generators=rows) for rows in of_generators),
        *([] if listed is None else read_contingencies(net, listed)),
    ]
    if not chosen:
        raise InputError("there is no outage to study")
    return chosen


def refuse_regulating_shunts(net: Network, contingencies: list[Contingency]) -> None:
    """With controls on, a shunt that regulates would switch itself back in."""
    for each in contingencies:
        if net.switched_shunts.enabled[list(each.switched_shunts)].any():
            raise InputError(
                f"contingency {each.name!r} takes out a shunt that regulates, which controls=True "
                "would switch back in; disable its control, or leave controls off"
            )


def _not_rows(name: str, chosen: Any) -> InputError:
    return InputError(
        f'{name} must be "all", integer rows or groups of rows of one size, not {chosen!r:.60}; '
        "contingencies= takes any other list"
    )


def _groups(
    net: Network, name: str, chosen: Any, real: Bools, whole: Callable[[Network, int], list[int]]
) -> list[tuple[int, ...]]:
    """The rows that go out together in each contingency. A table has a row for each."""
    is_all = isinstance(chosen, str) and chosen == "all"
    try:
        rows = np.flatnonzero(real) if is_all else np.asarray([] if chosen is None else chosen)
    except ValueError:
        raise _not_rows(name, chosen) from None
    if not rows.size:
        return []
    if rows.dtype.kind not in "iu" or rows.ndim > 2:
        raise _not_rows(name, chosen)
    for row in rows[(rows < 0) | (rows >= len(real))][:1]:
        raise InputError(f"{name} names row {row}, but rows run from 0 to {len(real) - 1}")
    table: Any = (rows if rows.ndim == 2 else rows.reshape(-1, 1)).tolist()
    groups = (sorted({each for row in group for each in whole(net, row)}) for group in table)
    return list(dict.fromkeys(map(tuple, groups)))
