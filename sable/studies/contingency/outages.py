"""The outages that a study's arguments choose."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sable.arrays import Bools, Floats
from sable.errors import InputError, SableWarning, some_of, warn
from sable.grid.labels import origin_of
from sable.grid.network import Network
from sable.scenarios.contingencies import (
    Contingency,
    able_to_trip,
    find_contingencies,
    read_contingencies,
    whole_branch,
    whole_generator,
)
from sable.scenarios.contingencies.paired import PairedLists
from sable.scenarios.single_parts import SingleTrips
from sable.solving.options import Options
from sable.studies.contingency.sweep import ContingencySweep
from sable.studies.sources import Samples


def chosen_contingencies(
    net: Network, branches: Any, generators: Any, listed: Any, lists: PairedLists | None = None
) -> list[Contingency]:
    """Those of the branches, then of the generators, then of the list. Only the last have names."""
    branches, generators, listed = _spelled_out(branches, generators, listed)
    chosen = _of_rows(net, branches, generators)
    if listed is not None:
        chosen += read_contingencies(net, listed, lists.find if lists else find_contingencies)
    if not chosen:
        raise InputError("there is no outage to study")
    return chosen


def all_of_each_kind(
    net: Network, branches: Any, generators: Any, listed: Any
) -> list[Contingency]:
    """The outages in another grid of each kind that the arguments ask for in full."""
    kinds = _spelled_out(branches, generators, listed)[:2]
    return _of_rows(net, *(each if _is_all(each) else None for each in kinds))


def planned_sweep(
    scenarios: Any,
    count: int,
    size: int,
    options: Options,
    net: Network,
    contingencies: list[Contingency],
    own_loads: Callable[[Mapping[str, Floats]], Any] = dict,
) -> ContingencySweep:
    """These contingencies in a user's `count` scenarios, in calls of this `size`.

    Arrays may carry the powers of single loads. `own_loads` fits those to another grid.
    """
    for each in contingencies if options.controls else ():
        if net.switched_shunts.enabled[list(each.switched_shunts)].any():
            raise InputError(
                f"contingency {each.name!r} takes out a shunt that regulates, which controls=True "
                "would switch back in; disable its control, or leave controls off"
            )
    columns = origin_of(scenarios.values() if isinstance(scenarios, Mapping) else (), count).columns
    trips = SingleTrips(net, contingencies, own_loads(columns), isinstance(scenarios, Samples))
    return ContingencySweep(net, contingencies, count, size, trips)


def _is_all(chosen: Any) -> bool:
    return isinstance(chosen, str) and chosen == "all"


def _spelled_out(branches: Any, generators: Any, listed: Any) -> tuple[Any, Any, Any]:
    is_default = branches is None and generators is None and listed is None
    return ("all", "all", None) if is_default or _is_all(listed) else (branches, generators, listed)


def _of_rows(net: Network, branches: Any, generators: Any) -> list[Contingency]:
    real_branches, real_generators = able_to_trip(net)
    of_branches = _groups(net, "branches", branches, real_branches, whole_branch)
    of_generators = _groups(net, "generators", generators, real_generators, whole_generator)
    for name, groups, on in (
        ("branch", of_branches, net.branches.on.tolist()),
        ("generator", of_generators, net.gens.on.tolist()),
    ):
        idle = [rows[0] + 1 for rows in groups if not any(on[row] for row in rows)]
        if idle:
            warn(f"{name} {some_of(idle)} (from 1) is out of service in the case", SableWarning)
    return [
        *(Contingency("", branches=rows) for rows in of_branches),
        *(Contingency("", generators=rows) for rows in of_generators),
    ]


def _not_rows(name: str, chosen: Any) -> InputError:
    return InputError(
        f'{name} must be "all", integer rows or groups of rows of one size, not {chosen!r:.60}; '
        "contingencies= takes any other list"
    )


def _groups(
    net: Network, name: str, chosen: Any, real: Bools, whole: Callable[[Network, int], list[int]]
) -> list[tuple[int, ...]]:
    """The rows that go out together in each contingency. A table has a row for each."""
    if chosen is None:
        return []
    try:
        rows = np.flatnonzero(real) if _is_all(chosen) else np.asarray(chosen)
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
