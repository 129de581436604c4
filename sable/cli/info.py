"""Describe a case without solving it.

examples:
  sable info case118
  sable info my_grid.m --json
  sable info my_net.json --rows
"""

import argparse

import numpy as np

import sable
from sable.cli.common import add_case, add_json, print_json, print_rows
from sable.grid.tables import BusKind
from sable.grid.validation import islands
from sable.studies.reports.data.names import Names


def configure(parser: argparse.ArgumentParser) -> None:
    add_case(parser)
    parser.add_argument("--rows", action="store_true", help="name each generator and branch row")
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    net = sable.load(arguments.case)
    alive = net.buses.kind != BusKind.ISOLATED
    kinds = {kind.name.lower(): int((net.buses.kind == kind).sum()) for kind in BusKind}
    facts = {
        "name": net.name,
        "base_mva": net.base_mva,
        "n_bus": net.n_bus,
        "n_gen": net.n_gen,
        "n_branch": net.n_branch,
        "bus_types": kinds,
        "generators_running": net.gens.on.sum(),
        "branches_closed": net.branches.on.sum(),
        "branches_rated": net.branches.rating.any(axis=1).sum(),
        "islands": len(np.unique(islands(net.n_bus, net.branches)[alive])),
        "pd_mw": net.pd[alive].sum() * net.base_mva,
        "qd_mvar": net.qd[alive].sum() * net.base_mva,
        "pg_mw": net.pg[net.gens.on].sum() * net.base_mva,
        "has_costs": net.gens.cost is not None,
    }
    listed = _named_rows(net) if arguments.rows else {}
    if arguments.json:
        print_json(facts | listed)
        return 0
    by_kind = ", ".join(f"{count} {kind}" for kind, count in kinds.items() if count)
    if auxiliary := int((net.bus_ids < 0).sum()):
        by_kind += f"; {auxiliary} of them auxiliary"
    rows = {
        "buses": f"{net.n_bus} ({by_kind})",
        "generators": "{n_gen} ({generators_running} running)",
        "branches": "{n_branch} ({branches_closed} closed, {branches_rated} rated)",
        "islands": "{islands}",
        "load": "{pd_mw:,.2f} MW, {qd_mvar:,.2f} MVAr",
        "scheduled": "{pg_mw:,.2f} MW",
        "base": "{base_mva:g} MVA",
        "costs": "yes" if facts["has_costs"] else "no",
    }
    print(net.name)
    print_rows({label: text.format(**facts) for label, text in rows.items()})
    for names in listed.values():
        print("", *names, sep="\n")
    return 0


def _named_rows(net: sable.Network) -> dict[str, list[str]]:
    names = Names(net)
    return {
        "generators": [names.generator(row) for row in range(net.n_gen)],
        "branches": [names.branch(row) for row in range(net.n_branch)],
    }
