"""Check that, with no options, a solve and an N-1 agree with OpenLoadFlow's security analysis.

usage: python .ci/openloadflow.py [FOLDER [PATTERN]], from the repository's root

It checks pypowsybl's IEEE networks, and the CGMES, XIIDM and UCTE files in FOLDER. Wherever
OpenLoadFlow has an answer, Sable must have the same. docs/grid-files.md says what differs.
"""

import sys
import warnings
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pypowsybl as pp

sys.path.insert(0, ".")

import sable
from sable import studies
from sable.scenarios.applying import padded
from sable.studies.shared.dispatch import as_dispatched

INTACT = ""  # pypowsybl's id for no contingency


class Gap(NamedTuple):
    """The largest differences at any bus, and at the first end of any line or transformer."""

    vm: float
    mw: float
    mvar: float

    def __str__(self):
        return f"{self.vm:.0e} pu, {self.mw:.4f} MW and {self.mvar:.4f} Mvar"


# At its defaults OpenLoadFlow leaves up to 1 MW at its slack bus, both before and after an outage.
# It also stops at a mismatch of 0.01 MVA times the root of the number of equations, which at a weak
# bus is some thousandths of a per unit, and may put a plant on the other side of a limit.
AT_ITS_DEFAULTS = Gap(vm=3e-3, mw=2, mvar=5)
# So it runs once more with those two made small.
WITH_FINE_TOLERANCES = Gap(vm=1e-5, mw=0.005, mvar=0.005)
FINE = {"slackBusPMaxMismatch": "0.001", "newtonRaphsonConvEpsPerEq": "1e-8"}


def their_parameters(network, changed):
    """By default it leaves out a CGMES file's load models, and moves its transformers' shunts."""
    is_cgmes = network.source_format == "CGMES"
    models = {"useLoadModel": "true"} if is_cgmes else {}
    return pp.loadflow.Parameters(
        twt_split_shunt_admittance=is_cgmes, provider_parameters=models | changed
    )


def our_answers(net):
    """The ids of the N-1's contingencies after `INTACT`, and a result with a row for each."""
    solver = sable.Solver(net)
    intact = solver.solve()
    if not intact.converged[0]:
        return [INTACT], intact
    report = studies.n1(net, progress=False)
    chosen = report.contingencies
    result = solver.solve(
        outage=padded([(), *(each.branches for each in chosen)]),
        gen_outage=padded([(), *(each.generators for each in chosen)]),
        solve_islanded=True,
        **as_dispatched(solver, {}, intact),
    )
    # The report keeps only extremes, so these show that the full answers are the study's.
    assert np.allclose(result.vm[0], intact.vm[0], atol=1e-6, equal_nan=True), "the base moved"
    assert (result.status[1:] == report.outages["status"]).all(), "the N-1 has other statuses"
    lowest = np.fmin.reduce(result.vm[1:, report.criteria.watched], axis=1)
    assert np.allclose(lowest, report.outages["vm_min"], atol=1e-6, equal_nan=True), "N-1 differs"
    ids = [
        net.branches.text_id[each.branches[0]].partition(" winding ")[0]
        if each.branches
        else net.gens.text_id[each.generators[0]]
        for each in chosen
    ]
    return [INTACT, *ids], result


def their_answers(network, ids, parameters):
    """The tables of buses and of branches, by the id of each contingency that has an answer."""
    analysis, levels = pp.security.create_analysis(), network.get_voltage_levels()
    analysis.add_single_element_contingencies([each for each in ids if each != INTACT])
    branches = [*network.get_lines().index, *network.get_2_windings_transformers().index]
    analysis.add_monitored_elements(voltage_level_ids=list(levels.index), branch_ids=branches)
    # Otherwise it also trips whatever no breaker parts from the element.
    alone = {"contingencyPropagation": "false"}
    result = analysis.run_ac(network, pp.security.Parameters(parameters, provider_parameters=alone))
    ends = {INTACT: result.pre_contingency_result, **result.post_contingency_results}
    solved = {name for name, end in ends.items() if end.status.name == "CONVERGED"}
    if not solved:
        return {}
    buses, flows = result.bus_results.reset_index(), result.branch_results.reset_index()
    buses["vm"] = buses["v_mag"] / buses["voltage_level_id"].map(levels["nominal_v"])
    buses = dict(list(buses[buses["vm"] > 0].groupby("contingency_id")))
    flows = dict(list(flows.dropna(subset="p1").groupby("contingency_id")))
    return {name: (buses[name], flows[name]) for name in solved}


def gap_of(result, row, buses, flows):
    """NaN where Sable has no answer, or no supply at a bus that OpenLoadFlow supplies."""
    net = result.net
    rows = {name: row for row, name in enumerate(net.branches.text_id)}
    branches = [rows[name] for name in flows["branch_id"]]
    differences = (
        result.vm[row, net.bus_index(list(buses["bus_id"]))] - buses["vm"].to_numpy(),
        result.pf[row, branches] * net.base_mva - flows["p1"].to_numpy(),
        result.qf[row, branches] * net.base_mva - flows["q1"].to_numpy(),
    )
    return Gap(*(abs(each).max() for each in differences))


def check(network):
    ids, result = our_answers(sable.load(network))
    findings = []
    for what, changed, allowed in (
        ("at its own tolerances", {}, AT_ITS_DEFAULTS),
        ("at fine ones", FINE, WITH_FINE_TOLERANCES),
    ):
        theirs = their_answers(network, ids, their_parameters(network, changed))
        gaps = {k: gap_of(result, row, *theirs[k]) for row, k in enumerate(ids) if k in theirs}
        for name, gap in gaps.items():
            assert np.less_equal(gap, allowed).all(), f"{what}, without {name!r}: off by {gap}"
        within = f", within {Gap(*np.max(list(gaps.values()), axis=0))}" if gaps else ""
        findings.append(f"\n  OpenLoadFlow solves {len(gaps)} {what}{within}")
    return f"Sable solves {result.converged.sum()} of {len(ids)}" + "".join(findings)


def networks(folder=None, pattern="*"):
    found = {f"ieee{n}": getattr(pp.network, f"create_ieee{n}") for n in (9, 14, 30, 57, 118, 300)}
    for file in sorted(Path(folder).iterdir()) if folder else ():
        if file.suffix in (".zip", ".xiidm", ".uct"):
            found[file.stem] = partial(pp.network.load, file)
    return {name: make for name, make in found.items() if fnmatch(name, pattern)}


warnings.simplefilter("ignore", sable.SableWarning)
chosen, wrong = networks(*sys.argv[1:]), 0
for name, make in chosen.items():
    try:
        print(f"{name}: {check(make())}")
    except (AssertionError, sable.SableError) as error:
        wrong += 1
        print(f"{name}: WRONG: {error}")
print(f"{len(chosen) - wrong} of {len(chosen)} grids agree")
sys.exit(1 if wrong or not chosen else 0)
