"""Describe a case without solving it, and say how well its stored voltages balance.

The line "stored state" is the largest mismatch in the powers that a solve holds fixed. The line
"with its outputs" also takes each generator at its stored P and Q. A file that another program
solved should show hundredths of an MVA.

examples:
  sable info case118
  sable info my_grid.m --json
  sable info my_net.json --rows
"""

import argparse
import sys
from typing import Any

import numpy as np

import sable
from sable.arrays import Complexes, Floats
from sable.cli.common import add_case, add_json, load_case, print_json
from sable.errors import some_of
from sable.grid.connectivity import islands
from sable.grid.estimates import scheduled_part, stored_mismatch
from sable.grid.names import Names
from sable.grid.ratings import is_rated, stated_limits
from sable.grid.tables import RATINGS, BusKind
from sable.reports import Column, Report, Table
from sable.reports.json_text import JSON_VERSION
from sable.reports.terminal import as_text
from sable.reports.words import counted
from sable.solving.options import solver_options
from sable.solving.reporting import describe_options, option_entries
from sable.store.results import axes_of

_DEVICES = {
    "tap_changers": "tap changer",
    "switched_shunts": "switched shunt",
    "dc_lines": "DC line",
    "inverters": "inverter",
}


def configure(parser: argparse.ArgumentParser) -> None:
    add_case(parser)
    parser.add_argument(
        "--rows", action="store_true", help="list each bus, generator, branch, tap and shunt"
    )
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    net = load_case(arguments)
    facts = _facts(net)
    tables = _element_tables(net) if arguments.rows else []
    if arguments.json:
        print_json(facts | _listed(net, tables) if tables else facts)
    else:
        report = Report(net.name, list(_overview(net, facts).items()), tables)
        print(as_text(report, most_rows=sys.maxsize))
    return 0


def _facts(net: sable.Network) -> dict[str, Any]:
    alive, mismatch = net.buses.kind != BusKind.ISOLATED, stored_mismatch(net)
    areas, sizes = np.unique(net.buses.area[net.bus_ids >= 0], return_counts=True)
    return {
        "format_version": JSON_VERSION,
        "name": net.name,
        "source_format": net.source_format,
        "base_mva": net.base_mva,
        "n_bus": net.n_bus,
        "n_gen": net.n_gen,
        "n_branch": net.n_branch,
        "bus_types": {kind.name.lower(): int((net.buses.kind == kind).sum()) for kind in BusKind},
        "generators_running": net.gens.on.sum(),
        "branches_closed": net.branches.on.sum(),
        "branches_rated": is_rated(net.end_limits).sum(),
        "ratings": {each: is_rated(stated_limits(net, each)).sum() for each in RATINGS},
        **{table: getattr(net, table).n_rows for table in _DEVICES},
        "islands": len(np.unique(islands(net.n_bus, net.branches)[alive])),
        "areas": [
            {"area": area, "name": net.area_names.get(area, ""), "buses": size}
            for area, size in zip(areas.tolist(), sizes.tolist(), strict=True)
        ],
        "pd_mw": net.pd[alive].sum() * net.base_mva,
        "qd_mvar": net.qd[alive].sum() * net.base_mva,
        "pg_mw": net.pg[net.gens.on].sum() * net.base_mva,
        "has_costs": net.gens.cost is not None,
        "solve_options": option_entries(solver_options(net, {})),
        "security_options": option_entries(solver_options(net, {}, security=True)),
        "stored_mismatch": _largest(net, scheduled_part(net, mismatch)),
        "stored_mismatch_with_outputs": _largest(net, mismatch),
    }


def _largest(net: sable.Network, mismatch: Complexes) -> dict[str, Any]:
    mva = mismatch * net.base_mva
    worst = int(np.abs(mva).argmax())
    return {
        "mva": abs(mva[worst]),
        "bus": int(net.bus_ids[worst]),
        **Names(net).facts("bus", worst, "bus_"),
        "mw": np.abs(mva.real).max(),
        "mvar": np.abs(mva.imag).max(),
        "total_mva": np.abs(mva).sum(),
    }


def _overview(net: sable.Network, facts: dict[str, Any]) -> dict[str, str]:
    by_kind = ", ".join(f"{count} {kind}" for kind, count in facts["bus_types"].items() if count)
    auxiliary = int((net.bus_ids < 0).sum())
    if auxiliary:
        by_kind += f"; {auxiliary} of them auxiliary"
    areas = [" ".join(f"{each['area']} {each['name']}".split()) for each in facts["areas"]]
    rows = {
        "buses": f"{net.n_bus} ({by_kind})",
        "generators": "{n_gen} ({generators_running} running)".format(**facts),
        "branches": "{n_branch} ({branches_closed} closed, {branches_rated} rated)".format(**facts),
        "ratings": ", ".join(f"{name} on {n}" for name, n in facts["ratings"].items() if n),
        "devices": ", ".join(counted(facts[t], word) for t, word in _DEVICES.items() if facts[t]),
        "islands": str(facts["islands"]),
        "areas": f"{len(areas)} ({some_of(areas, 8)})" if len(areas) > 1 or net.area_names else "",
        "load": "{pd_mw:,.2f} MW, {qd_mvar:,.2f} MVAr".format(**facts),
        "scheduled": "{pg_mw:,.2f} MW".format(**facts),
        "base": f"{net.base_mva:g} MVA",
        "costs": "yes" if facts["has_costs"] else "no",
        "solved with": describe_options(solver_options(net, {})),
        "N-1 and margins": describe_options(solver_options(net, {}, security=True)),
        **_stored_state(net, facts),
    }
    return {label: text for label, text in rows.items() if text}


def _stored_state(net: sable.Network, facts: dict[str, Any]) -> dict[str, str]:
    def up_to(largest: dict[str, Any]) -> str:
        bus = Names(net).bus(int(net.bus_index(largest["bus"])))
        return f"up to {largest['mva']:,.3f} MVA, at {bus}; {largest['total_mva']:,.3f} MVA in all"

    va = net.buses.va[net.buses.kind != BusKind.ISOLATED]
    flat = "; the stored angles are flat" if len(va) > 1 and not np.ptp(va) else ""
    return {
        "stored state": f"mismatch {up_to(facts['stored_mismatch'])}{flat}",
        "with its outputs": f"mismatch {up_to(facts['stored_mismatch_with_outputs'])}",
    }


def _element_tables(net: sable.Network) -> list[Table]:
    """What `--rows` lists: each element with its names, ratings and ranges."""
    names, taps, shunts = Names(net), net.tap_changers, net.switched_shunts
    buses = np.flatnonzero(net.bus_ids >= 0)
    lowest = np.transpose([stated_limits(net, each).min(axis=(1, 2)) for each in RATINGS])
    ratings = np.nan_to_num(lowest, posinf=0) * net.base_mva
    bus_columns = [
        Column("bus", buses, convert=names.bus_in_area),
        Column("kV", net.buses.base_kv[buses], name="bus_base_kv", text=_if_positive),
    ]
    generator_columns = [Column("generator", range(net.n_gen), convert=names.generator)]
    branch_columns = [
        Column("branch", range(net.n_branch), convert=names.branch),
        *(Column(f"{of} MVA", ratings[:, k], text=_if_positive) for k, of in enumerate(RATINGS)),
        Column("", ratings, name="branch_ratings_mva"),
    ]
    tap_columns = [
        Column("on", taps.branch, convert=names.branch),
        Column("", taps.branch + 1, name="tap_changer_branch"),
        Column("", taps.name, name="tap_changer_name"),
        Column("", taps.position, name="tap_changer_position"),
        *_within("position", taps.position, taps.position_range, "tap_changer_position_range"),
        *_within("tap", net.tap[taps.branch], taps.tap_range, "tap_changer_tap_range"),
        *_within(
            "degrees",
            np.degrees(net.shift[taps.branch]),
            np.degrees(taps.shift_range),
            "tap_changer_shift_range_deg",
        ),
    ]
    mvar = shunts.bs * net.base_mva
    shunt_columns = [
        Column("at", shunts.bus, convert=names.bus),
        Column("", net.bus_ids[shunts.bus], name="switched_shunt_bus"),
        Column("", shunts.name, name="switched_shunt_name"),
        Column("", mvar, name="switched_shunt_mvar"),
        *_within("position", shunts.position, shunts.position_range),
        *_within("MVAr", mvar, shunts.bs_range * net.base_mva, "switched_shunt_range_mvar"),
    ]
    return [
        Table("Buses", bus_columns),
        Table("Generators", generator_columns),
        Table("Branches", branch_columns),
        Table("Tap changers", tap_columns),
        Table("Switched shunts", shunt_columns),
    ]


def _within(heading: str, stored: Floats, ends: Floats, name: str = "") -> list[Column]:
    """A device's stored value and its (n, 2) range, which JSON has under `name`."""
    has_range = ~np.isnan(ends).all(axis=1)
    return [
        Column(heading, np.where(has_range, stored, np.nan)),
        Column("range", ends, name=name, text=_range_text),
    ]


def _range_text(ends: list[float]) -> str:
    return "" if np.isnan(ends).all() else f"{ends[0]:.6g} to {ends[1]:.6g}"


def _if_positive(value: float) -> str:
    return f"{value:.6g}" if value > 0 else ""


def _listed(net: sable.Network, tables: list[Table]) -> dict[str, Any]:
    """For JSON: the labels of generators and branches, and a list for each further column."""
    names = Names(net)
    columns = {each.name: each.values for table in tables for each in table.columns if each.name}
    return {
        "generators": [names.generator_label(row) for row in range(net.n_gen)],
        "branches": [names.branch_label(row) for row in range(net.n_branch)],
        "columns": axes_of(net) | columns,
    }
