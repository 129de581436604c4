"""N-1 against the dense oracle on grids rebuilt without the element."""

import copy
import dataclasses
import re

import numpy as np
import pandapower
import pandapower.networks
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components

import sable
from sable import studies
from tests import grids, oracle
from tests.grids import UNLIMITED
from tests.solver.test_reversible_limits import behind_a_capacitor


def what_remains(case, branch=None):
    """Voltages by bus id, loadings by row, and the lost load and generation."""
    case = copy.deepcopy(case)
    bus, gen, branches = case["bus"], case["gen"], case["branch"]
    if branch is not None:
        branches[branch, 10] = 0
    island = connected_components(oracle.ybus(case) != 0)[1]
    alive = island == island[bus[:, 1] == 3]
    gens, rows = np.isin(gen[:, 0], bus[alive, 0]), np.isin(branches[:, :2], bus[alive, 0]).all(1)
    lost = bus[~alive, 2].sum() / 100, (gen[~gens, 1] * gen[~gens, 7]).sum() / 100
    if not rows.any():
        return {bus[alive, 0][0]: gen[gens & (gen[:, 7] > 0), 5][0]}, {}, lost
    answer = oracle.solve(case | {"bus": bus[alive], "gen": gen[gens], "branch": branches[rows]})
    loading = np.maximum(abs(answer.sf), abs(answer.st)) * 100 / branches[rows, 5]
    by_row = dict(zip(np.flatnonzero(rows), loading, strict=True))
    return dict(zip(bus[alive, 0], answer.vm, strict=True)), by_row, lost


@given(grids.cases(most_buses=9))
def test_every_finding_matches_the_rebuilt_grid(case):
    limits, rows = [(1.0, 1.03), (0, 0.4)], np.flatnonzero(case["branch"][:, 10])
    net = sable.load(case)
    net = net.edited(gens={"pg_max": np.zeros(net.n_gen)})  # so that no unit replaces the slack
    report = studies.n1(
        net, branches="all", vm_limits=limits[0], max_loading=0.4, chunk_size=3, **UNLIMITED
    )
    base, after = what_remains(case), [what_remains(case, row) for row in rows]
    assert report.outages["branch"].tolist() == rows.tolist()
    lost = report.outages[["lost_load", "lost_generation"]].tolist()
    assert_allclose(lost, [each[2] for each in after], atol=1e-12)
    assert report.outages["lost_buses"].tolist() == [net.n_bus - len(each[0]) for each in after]

    new_tables = report.voltage_violations, report.overloads
    base_tables = report.base_voltage_violations, report.base_overloads
    for kind, (low, high) in enumerate(limits):

        def side(value, low=low, high=high):
            return int(value > high + 1e-6) - int(value < low - 1e-6)

        expected = {
            (k, element): value
            for k, each in enumerate(after)
            for element, value in each[kind].items()
            if side(value) not in (0, side(base[kind][element]))
        }
        new = new_tables[kind].tolist()
        assert {row[:2]: row[2] for row in new} == pytest.approx(expected, abs=1e-6)
        excess = [abs(value - limit) for _, _, value, _, limit in new]
        assert excess == sorted(excess, reverse=True)

        already = {element for element, value in base[kind].items() if side(value)}
        assert {row[1] for row in base_tables[kind].tolist()} == already
        for outage, element, value, in_base, _ in base_tables[kind].tolist():
            values = [each[kind][element] for each in (base, *after) if element in each[kind]]
            assert value == pytest.approx((max if side(in_base) > 0 else min)(values), abs=2e-6)
            cause = base if outage < 0 else after[outage]
            assert value == pytest.approx(cause[kind][element], abs=1e-6)


def test_generator_outages_match_the_rebuilt_grid():
    case = grids.random_case(5, n_bus=10)
    slack = case["bus"][case["bus"][:, 1] == 3, 0]
    rows = np.flatnonzero((case["gen"][:, 7] > 0) & (case["gen"][:, 0] != slack))
    outages = studies.n1(sable.load(case), generators=rows, **UNLIMITED).outages
    assert outages["generator"].tolist() == rows.tolist() != []
    for row, found in zip(rows, outages, strict=True):
        vm, loading, _ = what_remains(case | {"gen": np.delete(case["gen"], row, axis=0)})
        expected = min(vm.values()), max(vm.values()), max(loading.values())
        assert_allclose(found[["vm_min", "vm_max", "loading_max"]].tolist(), expected, atol=1e-6)


def test_unsolved_outages_are_listed_and_give_no_findings(net):
    with pytest.warns(sable.ConvergenceWarning, match="limits are unchecked") as caught:
        report = studies.n1(net, max_iter=1, max_loading=0.5, chunk_size=4)
    assert len(caught) == 1
    assert len(report.unsolved) == len(report.to_dict()["unsolved"]) > 0
    assert np.isnan(report.outages["loading_max"][report.unsolved]).all()
    for table in (report.overloads, report.base_overloads):
        assert not np.isin(table["outage"], report.unsolved).any()
    assert "Unsolved outages" in str(report)
    assert f"not shown: {len(report.unsolved)} outage" in report.plot().texts[0].get_text()


def test_cutting_the_slack_off_is_pointed_out(net):
    on = net.branches.on & (np.arange(net.n_branch) >= 2)
    radial = dataclasses.replace(net, branches=dataclasses.replace(net.branches, on=on))
    assert "branch 3 (1-5) leaves most of the grid without a slack" in str(
        studies.n1(radial, branches=[2])
    )
    assert "leaves most" not in str(studies.n1(net, branches="all"))


def test_the_text_lists_each_overloaded_branch_once_with_its_worst_outage(net):
    loading = sable.Solver(net).solve(outage=np.arange(16)).loading
    listed = re.findall(
        r"^  branch (\d+) .* % +branch (\d+) \S+ +(\d+)$",
        str(studies.n1(net, branches=range(16), max_loading=0.75, **UNLIMITED)),
        re.MULTILINE,
    )
    counts = (loading > 0.75).sum(axis=0)
    ranked = [k for k in np.argsort(-loading.max(axis=0)) if counts[k]][:10]
    assert counts.max() > 1
    assert np.array(listed, int).tolist() == [
        [k + 1, loading[:, k].argmax() + 1, counts[k]] for k in ranked
    ]


def test_overloads_that_a_lone_slack_may_cause_are_pointed_out(net):
    report = studies.n1(net, max_loading=0.75, **UNLIMITED)
    count = (report.overloads["outage"] >= net.n_branch).sum()
    assert f"in {count} of {len(report.overloads)} overloads the slack alone" in str(report)
    shared = studies.n1(net, max_loading=0.75, distributed_slack="pmax")
    assert (shared.overloads["outage"] >= net.n_branch).any()
    assert "slack alone" not in str(shared)
    assert "slack alone" not in str(studies.n1(net, branches="all", max_loading=0.75))


def test_a_new_slack_is_named(net):
    report = studies.n1(net, **UNLIMITED)
    assert re.search(r"new slack +bus 5, without generator 1 \(bus 1\)", str(report))
    assert "new slack" not in str(studies.n1(net, generators=[1, 2], **UNLIMITED))


def test_the_plot_does_not_look_secure_where_nothing_was_checked_or_supply_is_lost():
    figure = studies.n1(sable.load("case14"), branches=[0, 13]).plot()
    assert figure.axes[0].texts[0].get_text() == "the case has no ratings"
    assert "supply is lost in 1 outage" in figure.texts[0].get_text()


def test_the_plot_shows_each_overloaded_branch_once(net):
    report = studies.n1(net, max_loading=0.85, **UNLIMITED)
    labels = [label.get_text() for label in report.plot().axes[0].get_yticklabels()]
    assert len(labels) == len(set(report.overloads["branch"])) < len(report.overloads)
    assert labels[0] == "branch 16 (11-12), without branch 9 (5-8)"


@pytest.mark.parametrize("rows", [[17], [-1], [0.5], "some", [], [[1], [2, 3]]])
def test_bad_rows_are_refused(net, rows):
    with pytest.raises(sable.InputError):
        studies.n1(net, branches=rows)


@pytest.mark.filterwarnings("ignore")
def test_a_pandapower_net_is_reported_under_its_own_labels():
    source = pandapower.networks.example_multivoltage()
    isolated = pandapower.create_bus(source, 20)
    net = sable.load(source)
    assert (net.bus_ids < 0).any()
    summary = studies.solve(net, out="run", vm_limits=(1.0, 1.02))
    pandapower.runpp(source, numba=False)
    vm = studies.read_results("run")["vm_pu"].iloc[0]
    assert_allclose(vm, source.res_bus.vm_pu[vm.index], atol=1e-6)
    assert summary.worst["vm_min"][0].value == pytest.approx(source.res_bus.vm_pu.min())
    assert min(summary.to_dict()["buses"]["bus"]) >= 0
    assert isolated not in summary.to_dict()["buses"]["bus"]
    assert "nan" not in str(summary)

    report = studies.n1(net, vm_limits=(1.0, 1.02))
    assert report.voltage_violations["bus"].min() >= 0
    names = [report.name(k) for k in range(len(report.outages))]
    assert not any("ward" in name or "(bus" in name for name in names)
    for index in (1, 7, 15):
        (found,) = report.outages[[name.endswith(f"(line {index})") for name in names]]
        source.line["in_service"] = source.line.index != index
        pandapower.runpp(source, numba=False)
        assert found["vm_min"] == pytest.approx(source.res_bus.vm_pu.min(), abs=1e-6)


def test_an_outage_that_locks_a_plant_is_marked():
    case = behind_a_capacitor()
    # With this line beside the capacitor, the two together are inductive.
    case["branch"] = np.r_[case["branch"], case["branch"]]
    case["branch"][1, 3] = 0.05
    net, scenarios = sable.load(case), {"qd": [[0, 0.01], [0, 0.2], [0, 0.21]]}
    with pytest.warns(sable.CaseWarning, match=r"locked .* branch 2"):
        report = studies.n1(net, scenarios, branches="all", chunk_size=2)
    assert report.locked.tolist() == [(1, 20, 1, 2)]
    with pytest.warns(sable.CaseWarning, match="locked"):
        own_set_points = studies.n1(net, scenarios | {"vg": net.vg}, branches=[1])
    assert own_set_points.locked.tolist() == [(0, 20, 1, 2)]
    assert "cannot be called secure" in report.text()
    assert [each["bus"] for each in report.to_dict()["locked"]] == [20]


def test_a_locked_plant_is_marked_where_the_scenarios_switch_a_tie():
    net = sable.load(behind_a_capacitor()).added(
        buses={"id": 99, "base_kv": 110}, branches={"from_bus": 20, "to_bus": 99, "tie": True}
    )
    scenarios = {"qd": [[0, 0.01, 0], [0, 0.2, 0]], "closed": [[1, 1], [1, 0]]}
    with pytest.warns(sable.CaseWarning, match="bus 20 .* in scenario 1, so it is locked"):
        sable.Solver(net, q_limits="reversible").solve(**scenarios, solve_islanded=True)
    with pytest.warns(sable.CaseWarning, match="locked"):
        report = studies.n1(net, scenarios, generators=[1])
    assert report.locked.tolist() == [(-1, 20, 1, 1)]
