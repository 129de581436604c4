"""The options that a study ran with, and what it leaves unchecked."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import sable
from sable.arrays import Bools, Floats
from sable.errors import some_of
from sable.grid.criteria import Criteria
from sable.grid.names import Names
from sable.grid.network import Network
from sable.studies.reports.data.generation import generator_limits
from sable.studies.reports.data.settings import StudySettings
from sable.studies.reports.text.tables import counted

_IF_NONE = {"vm_limits": "the case's own", "threads": "automatic"}


def options_used(net: Network, settings: StudySettings) -> list[tuple[str, str]]:
    source = f", read as {net.source_format}" if net.source_format else ""
    return [
        ("Sable", sable.__version__),
        ("case", f"{net.name}{source}, with a base of {net.base_mva:g} MVA"),
        ("scenarios", settings.scenarios),
        *((name, _shown(name, value)) for name, value in settings.options.items()),
    ]


def _shown(name: str, value: Any) -> str:
    if value is None:
        return _IF_NONE.get(name, "none")
    if name == "distributed_slack":
        weights = np.ravel(value)
        shares = [f"{k + 1}: {weights[k]:.4g}" for k in np.flatnonzero(weights)]
        return f"weights by generator, {some_of(shares, 10)}"
    return " to ".join(map(str, value)) if name.endswith("vm_limits") else str(value)


def unchecked_limits(
    net: Network, names: Names, criteria: Criteria, rating: Floats, settings: StudySettings
) -> Iterator[str]:
    """What the grid and the options leave open, whatever the study."""

    def lacking(kind: str, among: Bools, has: Bools, what: str) -> Iterator[str]:
        if len(rows := np.flatnonzero(among & ~has)):
            which = ", ".join(map(getattr(names, kind), rows[:3].tolist()))
            plural = kind + ("s" if kind == "generator" else "es")
            count = f"{len(rows):,} of {counted(int(among.sum()), kind, plural)}"
            yield f"{count} without {what}{', such as' if len(rows) > 3 else ':'} {which}."

    branches, options = net.branches, settings.options
    rated = ((rating > 0) & np.isfinite(rating)).any(axis=1) & np.isfinite(criteria.loading_limit)
    yield from lacking("branch", branches.on, rated, "a rating")
    for word, limit in (("a lower", criteria.vm_min), ("an upper", criteria.vm_max)):
        yield from lacking("bus", criteria.watched, np.isfinite(limit), f"{word} voltage limit")
    for name, limits in generator_limits(net).items():
        what = f"{name[0].upper()} limits"
        limited = np.isfinite(limits[0]) | np.isfinite(limits[1])
        yield from lacking("generator", net.gens.on, limited, what)
    if not options["q_limits"]:
        yield (
            "Reactive limits were not enforced (q_limits), so a generator beyond them holds a "
            "voltage that it could not hold."
        )
    devices = net.tap_changers.n_rows, net.switched_shunts.n_rows
    if any(devices) and not options.get("controls"):
        taps, shunts = counted(devices[0], "tap changer"), counted(devices[1], "switched shunt")
        yield f"Controls did not act: {taps} and {shunts} stayed where they were put."
    if settings.untimed:
        yield f"Hours and energy, since {settings.untimed}."
    yield "Angle differences, stability and short circuits: this is a steady-state power flow."
