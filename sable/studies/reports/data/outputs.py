"""A study's statistics of the slack and the other generators."""

from typing import Any

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.names import Names
from sable.grid.network import Network
from sable.studies.reports.data.generation import Generation, generator_limits
from sable.studies.reports.data.peaks import Peak, Peaks
from sable.studies.reports.data.ranges import Range, range_of, ratio
from sable.studies.reports.data.scan import OUTSIDE
from sable.studies.reports.data.timeline import Timeline

UNITS = {"pg": "MW", "qg": "MVAr"}


class Outputs:
    """Per unit, over the solved scenarios in which a generator runs."""

    pg: Range
    """(n_gen,) each, as is `qg`."""
    qg: Range
    p_violation_chance: Floats
    """(n_gen,): the share of the solved scenarios in which it is beyond a P limit."""
    q_violation_chance: Floats
    with_p_violation: int
    """The number of scenarios in which some generator is."""
    with_q_violation: int
    slack: Ints
    """The rows of the generators that hold a slack bus in some scenario."""
    slack_pg: Range
    """Their total output."""
    slack_qg: Range
    unknown: int
    """How many solved scenarios are left out, as their stored parts do not record generators."""

    def __init__(
        self, net: Network, generation: Generation, peaks: dict[str, Peaks], solved: int
    ) -> None:
        self._base_mva, self._limits = net.base_mva, generator_limits(net)
        self._peaks = {name: peaks[name] for name in UNITS}
        self._count, self.with_p_violation, self.with_q_violation = generation.counts.tolist()
        self.unknown = solved - self._count
        both = generation.pg, generation.qg
        self.pg, self.qg = (range_of(each, generation.running) for each in both)
        self.p_violation_chance, self.q_violation_chance = (
            ratio(each[OUTSIDE], self._count) for each in both
        )
        self.slack = np.flatnonzero(generation.as_slack)
        self.slack_pg, self.slack_qg = (
            Range(*map(float, range_of(each, self._count))) for each in generation.slack.T
        )

    def __repr__(self) -> str:
        beyond = len(self._peaks["pg"]), len(self._peaks["qg"])
        return "<Outputs: {} generators beyond a P limit, {} beyond a Q limit>".format(*beyond)

    def _beyond(self, name: str) -> list[tuple[int, Peak]]:
        """The rows that pass a limit of "pg" or "qg", furthest first."""
        return sorted(self._peaks[name].items(), key=lambda each: (-each[1].excess, each[0]))

    def _chance(self, name: str) -> Floats:
        return self.p_violation_chance if name == "pg" else self.q_violation_chance

    def _as_json(self, names: Names, time: Timeline | None) -> dict[str, Any]:
        slack: dict[str, Any] = {"generators": (self.slack + 1).tolist()}
        columns: dict[str, Any] = {"generator": list(range(1, len(self.pg.min) + 1))}
        columns |= {key: list(each) for key, each in names.columns["generator"].items()}
        for name, unit in UNITS.items():
            key, total = f"{name}_{unit.lower()}", getattr(self, f"slack_{name}")
            slack[key] = {end: pu * self._base_mva for end, pu in total._asdict().items()}
            limits = dict(zip(("lower_limit", "upper_limit"), self._limits[name], strict=True))
            for end, pu in (getattr(self, name)._asdict() | limits).items():
                columns[f"{key}_{end}"] = (pu * self._base_mva).tolist()
            columns[f"{name[0]}_violation_chance"] = self._chance(name).tolist()
            if time:
                columns |= time._spells_of(name).columns(f"{name[0]}_violation")
        return {
            "slack": slack,
            "with_p_violation": self.with_p_violation,
            "with_q_violation": self.with_q_violation,
            "generators_unknown": self.unknown,
            "generators": columns,
        }
