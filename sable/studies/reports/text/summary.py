"""A study's summary as a report for people."""

import numpy as np

from sable.grid.network import Network
from sable.studies.reports.data.ranges import Range
from sable.studies.reports.data.statistics import Statistics, critical_branches, critical_buses
from sable.studies.reports.text.outputs import outputs_overview, outputs_sections
from sable.studies.reports.text.tables import SHOWN, amount, band, counted, percent, section, table
from sable.studies.reports.text.times import energy, hours, spell_cells, spell_header, time_overview

_BUSES_LISTED_IN_FULL = 30


def heading(net: Network) -> str:
    sizes = (
        counted(int((net.bus_ids >= 0).sum()), "bus", "buses"),
        counted(net.n_gen, "generator"),
        counted(net.n_branch, "branch", "branches"),
    )
    return f"{net.name}: {', '.join(sizes)}"


def describe(summary: Statistics) -> str:
    net = summary.net
    lines = [heading(net), *table(overview(summary), "<<")]
    if summary.converged:
        lines += _buses(summary) + _branches(summary)
        lines += outputs_sections(
            net, summary.generators, summary._names, summary.time, SHOWN, lambda peak: peak.label
        )
    if summary.converged > 1:
        lines += _worst(summary)
    return "\n".join(lines)


def overview(summary: Statistics) -> list[tuple[str, str]]:
    scenarios = counted(summary.scenarios, "scenario")
    rows = [("converged", f"{summary.converged:,} of {scenarios} in {summary._elapsed}")]
    if failures := [f"{n:,} {status.name}" for status, n in summary.statuses.items() if status]:
        rows.append(("failed", ", ".join(failures)))
    if summary.fallbacks or summary.fallbacks_unknown:
        text = f"solved {counted(summary.fallbacks, 'scenario')}"
        if unknown := summary.fallbacks_unknown:
            text += f"; not recorded for {unknown:,} that an earlier release stored"
        rows.append(("fallbacks", text))
    if time := summary.time:
        rows += time_overview(time)
    if not summary.converged:
        return rows

    def power(pu: Range) -> str:
        low, mean, high = (f"{value * summary.net.base_mva:,.{digits}f}" for value in pu)
        return f"{mean} MW" if low == high else f"{low} to {high} MW, mean {mean}"

    def how_often(count: int, what: str, quantity: str) -> str:
        if summary.scenarios == 1:
            return what if count else "within limits"
        lasting = f" ({hours(time._spells_of(quantity).hours_of_any)})" if time else ""
        return (
            f"{what} in {counted(count, 'scenario')}{lasting}" if count else "always within limits"
        )

    digits = 1 if abs(summary.losses.mean) * summary.net.base_mva >= 10 else 3
    rows += [("load", power(summary.load)), ("losses", power(summary.losses))]
    if cut := summary.with_lost_supply:
        most = amount(summary.net, summary.lost_load.max)
        rows.append(("lost supply", f"in {counted(cut, 'scenario')}, up to {most} MW of load"))
    rows += [("energy", energy(time))] if time else []
    if summary.worst["vm_min"]:
        low, high = (summary.worst[name][0].value for name in ("vm_min", "vm_max"))
        verdict = how_often(summary.with_violation, "outside limits", "vm")
        verdict = verdict if summary._criteria.bounds_voltage else "the case has no limits"
        rows.append(("voltage", f"{low:.4f} to {high:.4f} pu, {verdict}"))
    loading = "the case has no ratings"
    if worst := summary.worst["loading"]:
        criteria = summary._criteria
        limit = "a limit" if criteria.has_own_loading_limits else f"{100 * criteria.loading:g} %"
        verdict = how_often(summary.with_overload, f"above {limit}", "loading")
        loading = f"up to {percent(worst[0].value)}, {verdict}"
    outputs = outputs_overview(summary.net, summary.generators, summary._names, "scenario")
    return [*rows, ("loading", loading), *outputs]


def _buses(summary: Statistics) -> list[str]:
    criteria, vm, chance = summary._criteria, summary.vm, summary.violation_chance
    order = critical_buses(summary)
    single, violated = summary.scenarios == 1, int((chance > 0).sum())
    title = "Buses outside their limits" if violated else "Buses nearest their limits"
    title = title if criteria.bounds_voltage else "Buses with the lowest voltage"
    shown = order[: min(violated or SHOWN, SHOWN)]
    if single and len(order) <= _BUSES_LISTED_IN_FULL:
        title, shown = "Buses", np.sort(order)
    rows, spells = [], summary.time.violations if summary.time and violated else None
    for k in shown:
        allowed = (
            band(criteria.vm_min[k], criteria.vm_max[k]) if criteria.bounds_voltage else "none"
        )
        if single:
            cells = [f"{vm.min[k]:.4f}", allowed, "outside" if chance[k] else ""]
        else:
            cells = [f"{vm.min[k]:.4f}", f"{vm.max[k]:.4f}", allowed]
            cells += spell_cells(spells, k) if spells else [percent(chance[k])]
        rows.append([summary._names.bus_in_area(k), *cells])
    header = ["vm pu", "limits", ""] if single else ["lowest", "highest", "limits", "outside"]
    header[-1:] = spell_header("outside") if spells else header[-1:]
    return section(title, ["", *header], rows, "<>>>>>>", violated)


def _branches(summary: Statistics) -> list[str]:
    loading, chance, names = summary.loading, summary.overload_chance, summary._names
    overloaded = int((chance > 0).sum())
    order = critical_branches(summary)[: min(overloaded or SHOWN, SHOWN)]
    rows = [
        [names.branch(k), *map(percent, (loading.max[k], loading.mean[k], chance[k]))]
        for k in order
    ]
    header = ["", "worst", "mean", "overloaded"]
    if summary.time and overloaded:
        header[-1:], spells = spell_header("overloaded"), summary.time.overloads
        rows = [[*row[:-1], *spell_cells(spells, k)] for row, k in zip(rows, order, strict=True)]
    if summary.scenarios == 1:
        header, rows = ["", "loading"], [row[:2] for row in rows]
    if summary._criteria.has_own_loading_limits:
        header.append("limit")
        for row, k in zip(rows, order, strict=True):
            row.append(percent(summary._criteria.loading_limit[k]))
    title = "Overloaded branches" if overloaded else "Most loaded branches"
    return section(title, header, rows, "<>>>>>>", overloaded)


def _worst(summary: Statistics) -> list[str]:
    net, rows = summary.net, []
    for measure, title in (("vm_min", "lowest voltage"), ("vm_max", "highest voltage")):
        for each in summary.worst[measure][:1]:
            bus = summary._names.bus(each.where)
            rows.append([title, each.label, f"{each.value:.4f} pu at {bus}"])
    for each in summary.worst["loading"][:1]:
        branch = summary._names.branch(each.where)
        rows.append(["highest loading", each.label, f"{percent(each.value)} on {branch}"])
    for each in summary.worst["losses"][:1]:
        rows.append(["highest losses", each.label, f"{each.value * net.base_mva:,.5g} MW"])
    return section("Worst scenarios", ["", "scenario", ""], rows, "<<<", 0)
