"""Describe a case without solving it, and say how well its stored voltages balance.

examples:
  sable info case118
  sable info my_grid.m --json
  sable info my_net.json --rows
"""

import argparse
from typing import Any

import numpy as np

import sable
from sable.cli.common import add_case, add_json, load_case, print_json, print_rows
from sable.cli.info_rows import listed_rows, tables_of_rows
from sable.errors import some_of
from sable.grid.names import Names
from sable.grid.ratings import RATINGS
from sable.grid.stored_state import scheduled_part, stored_mismatch
from sable.grid.tables import BusKind
from sable.grid.validation import islands
from sable.studies.reports.text.tables import counted, printable

_DEVICES = {
    "tap_changers": "tap changer",
    "switched_shunts": "switched shunt",
    "dc_lines": "DC line",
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
    if arguments.json:
        print_json(facts | (listed_rows(net) if arguments.rows else {}))
        return 0
    print(printable(net.name))
    print_rows({label: printable(text) for label, text in _overview(net, facts).items()})
    if arguments.rows:
        print(*tables_of_rows(net), sep="\n")
    return 0


def _facts(net: sable.Network) -> dict[str, Any]:
    alive, mismatch = net.buses.kind != BusKind.ISOLATED, stored_mismatch(net)
    areas, sizes = np.unique(net.buses.area[net.bus_ids >= 0], return_counts=True)
    return {
        "format_version": 1,
        "name": net.name,
        "source_format": net.source_format,
        "base_mva": net.base_mva,
        "n_bus": net.n_bus,
        "n_gen": net.n_gen,
        "n_branch": net.n_branch,
        "bus_types": {kind.name.lower(): int((net.buses.kind == kind).sum()) for kind in BusKind},
        "generators_running": net.gens.on.sum(),
        "branches_closed": net.branches.on.sum(),
        "branches_rated": net.branches.rating.any(axis=1).sum(),
        "ratings": dict(zip(RATINGS, (net.branches.ratings > 0).sum(axis=0), strict=True)),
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
        "stored_mismatch": _largest(net, scheduled_part(net, mismatch)),
        "stored_mismatch_with_outputs": _largest(net, mismatch),
    }


def _largest(net: sable.Network, mismatch: Any) -> dict[str, Any]:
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
    if auxiliary := int((net.bus_ids < 0).sum()):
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
