"""The columns that say which bus, branch or generator a row is about."""

from collections.abc import Callable, Iterator
from typing import Any

from sable.arrays import Floats
from sable.grid.names import Names
from sable.grid.network import Network
from sable.grid.ratings import lower_end
from sable.studies.reports.data.outputs import UNITS, Outputs
from sable.studies.reports.data.peaks import Peak
from sable.studies.reports.data.timeline import Spells, Timeline
from sable.studies.reports.documents.model import Detail, Row, Table
from sable.studies.reports.text.outputs import has_limits

FLOW_NOTE = "The flow is the loading times the rating: for a rating of current, at nominal voltage."


class Elements:
    """`rating` is the (n_branch, 2) that loadings are against."""

    def __init__(self, net: Network, names: Names, rating: Floats) -> None:
        self.net, self._names = net, names
        self._mva = lower_end(rating) * net.base_mva

    def bus(self, column: int) -> Row:
        number = {Detail("bus id"): self.net.bus_ids[column]}
        title = {"bus": self._names.bus_in_area(column)}
        return title | number | self._facts("bus", column) | {"kV": self._kv(column)}

    def branch(self, row: int) -> Row:
        branches, ids = self.net.branches, self.net.bus_ids
        start, end = branches.from_bus[row], branches.to_bus[row]
        return {
            "branch": self._names.branch(row),
            Detail("branch row"): row + 1,
            Detail("branch from bus"): ids[start],
            Detail("branch to bus"): ids[end],
            **self._facts("branch", row),
            "from kV": self._kv(start),
            "to kV": self._kv(end),
            "rating (MVA)": self._mva[row] or None,
        }

    def generator(self, row: int) -> Row:
        title = {"generator": self._names.generator(row), Detail("generator row"): row + 1}
        return title | self._facts("generator", row) | {"kV": self._kv(self.net.gens.bus[row])}

    def flow(self, row: int, loading: float) -> float | None:
        """In MVA."""
        return float(loading * self._mva[row]) if self._mva[row] else None

    def _facts(self, kind: str, row: int) -> Row:
        facts = self._names.facts(kind, row, f"{kind} ")
        return {Detail(name.replace("_", " ")): value for name, value in facts.items()}

    def _kv(self, column: int) -> float | None:
        return float(self.net.buses.base_kv[column]) or None


def spell_columns(spells: Spells | None, row: int) -> Row:
    if spells is None:
        return {}
    return {
        "beyond the limit (h)": spells.hours[row],
        "longest spell (h)": spells.longest[row],
        "spell from": spells.longest_from[row],
    }


def generator_tables(
    elements: Elements,
    outputs: Outputs,
    time: Timeline | None,
    cause: Callable[[Peak], Row],
    base: Outputs | None = None,
) -> list[Table]:
    """`cause` gives the columns that say when a peak occurs. `base` is with no outage."""
    base_mva = elements.net.base_mva

    def output(name: str, row: int) -> Row:
        values: Any = *getattr(outputs, name), *outputs._limits[name]
        words = "lowest", "mean", "highest", "lower limit", "upper limit"
        return {
            f"{name[0].upper()} {word} ({UNITS[name]})": each[row] * base_mva
            for word, each in zip(words, values, strict=True)
        }

    def beyond(name: str) -> Iterator[Row]:
        spells, unit = time._spells_of(name) if time else None, UNITS[name]
        for row, peak in outputs._beyond(name):
            low, high = (limit[row] * base_mva for limit in outputs._limits[name])
            yield elements.generator(row) | {
                "slack": "yes" if row in outputs.slack else "",
                f"worst ({unit})": peak.value * base_mva,
                f"lower limit ({unit})": low,
                f"upper limit ({unit})": high,
                **({"with no outage too": "yes" * (row in base._peaks[name])} if base else {}),
                **cause(peak),
                "how often (%)": 100 * outputs._chance(name)[row],
                **spell_columns(spells, row),
            }

    def whole(rows: Any) -> Iterator[Row]:
        return (elements.generator(k) | output("pg", k) | output("qg", k) for k in rows)

    none = "None." if outputs._count else "Not checked."
    count = elements.net.n_gen
    return [
        Table("Slack", whole(outputs.slack.tolist()), len(outputs.slack), if_empty=none),
        *(
            Table(
                f"Generators beyond {name[0].upper()} limits",
                beyond(name),
                len(outputs._peaks[name]),
                if_empty=none if has_limits(outputs, name) else "Not checked.",
            )
            for name in UNITS
        ),
        Table("Generators", whole(range(count)), count, on_page=0),
    ]
