"""The slack and the generators beyond their limits, in words."""

from collections.abc import Callable

import numpy as np

from sable.grid.names import Names
from sable.grid.network import Network
from sable.studies.reports.data.outputs import UNITS, Outputs
from sable.studies.reports.data.peaks import Peak
from sable.studies.reports.data.timeline import Timeline
from sable.studies.reports.text.tables import amount, counted, percent, section
from sable.studies.reports.text.times import spell_cells, spell_header


def outputs_overview(
    net: Network, outputs: Outputs, names: Names, noun: str
) -> list[tuple[str, str]]:
    """`noun` is what one solved case is called."""
    rows = []
    if outputs._count:
        rows = [("slack", _slack(net, outputs, names)), ("generators", _verdict(outputs, noun))]
    if outputs.unknown:
        unknown = counted(outputs.unknown, noun)
        rows.append(("not recorded", f"the generators in {unknown} that an earlier release stored"))
    return rows


def has_limits(outputs: Outputs, name: str) -> bool:
    return bool(np.isfinite(outputs._limits[name])[:, ~np.isnan(outputs.pg.min)].any())


def outputs_sections(
    net: Network,
    outputs: Outputs,
    names: Names,
    time: Timeline | None,
    top: int,
    cause: Callable[[Peak], str],
) -> list[str]:
    """`cause` says in which scenario or outage a generator is furthest beyond its limit."""
    lines = []
    for name, unit in UNITS.items():
        beyond, rows = outputs._beyond(name), []
        spells = time and time._spells_of(name)
        for row, peak in beyond[:top]:
            low, high = (limit[row] for limit in outputs._limits[name])
            title = names.generator(row) + ", slack" * bool(row in outputs.slack)
            cells = [title, amount(net, peak.value), _span(net, low, high)]
            if outputs._count > 1:
                often = percent(outputs._chance(name)[row])
                cells += [*(spell_cells(spells, row) if spells else [often]), cause(peak)]
            rows.append(cells)
        header = ["", unit, "limits"]
        if outputs._count > 1:
            header += [*(spell_header("beyond") if spells else ["beyond"]), "worst in"]
        align = "<".ljust(len(header) - 1, ">") + ("<" if outputs._count > 1 else ">")
        title = f"Generators beyond their {name[0].upper()} limits"
        lines += section(title, header, rows, align, len(beyond))
    return lines


def _slack(net: Network, outputs: Outputs, names: Names) -> str:
    """A slack that passes a limit says so here, since a table of the worst may not reach it."""
    parts, rows = [], outputs.slack.tolist()
    for name, unit in UNITS.items():
        low, _, high = getattr(outputs, f"slack_{name}")
        text = f"{_span(net, low, high)} {unit}"
        beyond = sum(row in outputs._peaks[name] for row in rows)
        if len(rows) > 1:
            text += f" ({beyond} beyond a limit)" if beyond else ""
        elif beyond:
            value = outputs._peaks[name][rows[0]].value
            limit = np.clip(value, *(each[rows[0]] for each in outputs._limits[name]))
            text += f" ({'above' if value > limit else 'below'} its limit of {amount(net, limit)})"
        parts.append(text)
    who = names.generator(rows[0]) if len(rows) == 1 else counted(len(rows), "generator")
    return f"{' and '.join(parts)} from {who}"


def _verdict(outputs: Outputs, noun: str) -> str:
    parts = []
    for name, count in (("pg", outputs.with_p_violation), ("qg", outputs.with_q_violation)):
        letter = name[0].upper()
        if not has_limits(outputs, name):
            parts.append(f"the case has no {letter} limits")
            continue
        when = f" in {counted(count, noun)}" if count and outputs._count > 1 else ""
        parts.append(f"{len(outputs._peaks[name]) or 'none'} beyond a {letter} limit{when}")
    return ", ".join(parts)


def _span(net: Network, low: float, high: float) -> str:
    return " to ".join(dict.fromkeys([amount(net, low), amount(net, high)]))
