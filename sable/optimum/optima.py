"""The answers of an optimal power flow."""

from dataclasses import dataclass, fields

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.grid.names import Names
from sable.grid.network import Network
from sable.optimum.cases import Cases
from sable.optimum.goals import Objective
from sable.optimum.posing import ITEM_OF_DUAL, Candidate
from sable.solving.inputs import counts_of
from sable.status import RUNNING, Status


@dataclass(frozen=True, eq=False, repr=False)
class Optima:
    """A local optimum for each scenario, per unit and radians. One without an optimum is NaN."""

    net: Network
    cost: Floats
    """(batch,): in $/h, or for a redispatch the MW moved."""
    pg: Floats
    qg: Floats
    vm: Floats
    va: Floats
    loading: Floats
    duals: dict[str, Floats]
    """In the cost's unit, for each per-unit or radian. "pd" and "qd" are the prices at each bus.
    "pg", "qg", "vm", "from_end", "to_end" and "angle" are what moving a limit up would save:
    positive at an upper limit, negative at a lower one."""
    violations: dict[str, Floats]
    """By the same names: how far an INFEASIBLE scenario is from its limits, at the point that is
    nearest to them. They are positive above a limit, and "pd" and "qd" are the load that is not
    served. All other scenarios have zeros."""
    status: Ints
    iterations: Ints
    """Of all attempts together."""
    fallback: Ints
    """0 where Sable's own method answered, and 1 where Ipopt did."""

    @property
    def converged(self) -> Bools:
        return np.asarray(self.status == Status.CONVERGED)

    def __len__(self) -> int:
        return len(self.status)

    def __repr__(self) -> str:
        return f"<Optima {self.net.name}: {self.converged.sum():,} of {len(self):,} converged>"

    def unmet(self, scenario: int) -> list[str]:
        """The limits that a scenario cannot meet, in words. Each kind's largest comes first."""
        names, base, found = Names(self.net), self.net.base_mva, []
        titles = {"bus": names.bus, "generator": names.generator, "branch": names.branch}
        violations = {name: values[scenario] for name, values in self.violations.items()}
        violations["from_end"] = np.maximum(violations["from_end"], violations.pop("to_end"))
        for name, (factor, above, below) in _WORDS.items():
            values = violations[name] * (base if factor is None else factor)
            for item in sorted(
                np.flatnonzero(values).tolist(), key=lambda item: -abs(values[item])
            ):
                words = (above if values[item] > 0 else below).format(f"{abs(values[item]):.4g}")
                found.append(f"{titles[ITEM_OF_DUAL[name]](item)} {words}")
        return found


# A factor from per unit, where None is the base power, and the words above and below a limit.
_WORDS = {
    "pd": (None, "lacks {} MW", "has {} MW too much"),
    "qd": (None, "lacks {} MVAr", "has {} MVAr too much"),
    "from_end": (None, "is {} MVA over its rating", ""),
    "vm": (1.0, "is {} pu above its highest voltage", "is {} pu below its lowest voltage"),
    "angle": (180 / np.pi, "is {}° above its highest angle", "is {}° below its lowest angle"),
}


def fields_at(
    net: Network, goal: Objective, cases: Cases, point: Candidate, loading: Floats
) -> dict[str, Floats]:
    """A solution's fields. As in a `Result`, a bus that an outage has cut off is NaN."""
    cost = goal.values(cases, point.pg, point.qg).sum(axis=1)
    found = point._asdict() | {"cost": cost, "loading": loading}
    if not cases.energised.all():
        is_isolated = ~net.buses.in_service
        for name in ("vm", "va"):
            without_supply = np.where(is_isolated, getattr(net.buses, name), np.nan)
            found[name] = np.where(cases.energised, found[name], without_supply)
    return found


def put_optima(whole: Optima, rows: Ints, part: Optima, chosen: Bools | slice = np.s_[:]) -> None:
    """`part` has these rows of `whole`. Write the chosen ones into it."""
    for field in fields(Optima):
        old, new = getattr(whole, field.name), getattr(part, field.name)
        if isinstance(old, dict):
            for name, values in old.items():
                values[rows[chosen]] = new[name][chosen]
        elif isinstance(old, np.ndarray):
            old[rows[chosen]] = new[chosen]


def blank_optima(net: Network, size: int) -> Optima:
    """All RUNNING. Its violations take no memory until they are written."""
    counts = counts_of(net)

    def unknown(item: str) -> Floats:
        return np.full((size, counts[item]), np.nan)

    return Optima(
        net=net,
        cost=np.full(size, np.nan),
        pg=unknown("generator"),
        qg=unknown("generator"),
        vm=unknown("bus"),
        va=unknown("bus"),
        loading=unknown("branch"),
        duals={name: unknown(item) for name, item in ITEM_OF_DUAL.items()},
        violations={name: np.zeros((size, counts[item])) for name, item in ITEM_OF_DUAL.items()},
        status=np.full(size, RUNNING, np.int8),
        iterations=np.zeros(size, np.int64),
        fallback=np.zeros(size, np.int8),
    )
