"""The streamed summary, against the dense oracle and against whole batches."""

import re

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import sable
from sable import studies
from sable.jit import compiled
from sable.result import loading_and_losses
from sable.solver import solve_quietly
from sable.studies import power_flows
from sable.studies.shared.scan import scan
from tests import grids, oracle
from tests.solver.test_plausibility import line
from tests.studies.helpers import assert_same_report


@given(grids.cases())
def test_every_statistic_matches_the_oracle(case):
    net = sable.load(case)
    given = grids.scenarios(net, 11)
    answers = [oracle.solve(case, **{n: a[k] for n, a in given.items()}) for k in range(11)]
    vm = np.array([each.vm for each in answers])
    apparent = np.array([np.maximum(abs(each.sf), abs(each.st)) for each in answers])
    loading = apparent * 100 / case["branch"][:, 5]
    losses = np.array([(each.sf + each.st).real.sum() for each in answers])
    (low, high), most = np.quantile(vm, [0.23, 0.87]), 0.83 * loading.max()

    summary = studies.solve(net, given, chunk_size=4, vm_limits=(low, high), max_loading=most)

    for found, values in (
        (summary.vm, vm),
        (summary.loading, loading),
        (summary.losses, losses),
        (summary.load, given["pd"].sum(axis=1)),
    ):
        assert_allclose(found, [values.min(0), values.mean(0), values.max(0)], atol=1e-6)
    outside, overloaded = (vm < low - 1e-6) | (vm > high + 1e-6), loading > most + 1e-6
    assert_allclose(summary.violation_chance, outside.mean(axis=0))
    assert_allclose(summary.overload_chance, overloaded.mean(axis=0))
    assert summary.with_violation == outside.any(axis=1).sum()
    assert summary.with_overload == overloaded.any(axis=1).sum()
    for name, values, sign in (("vm_min", vm, 1), ("vm_max", vm, -1), ("loading", loading, -1)):
        expected = sign * np.sort((sign * values).min(axis=1))[:10]
        assert_allclose([each.value for each in summary.worst[name]], expected, atol=1e-6)
        assert_allclose(
            [values[e.number, e.where] for e in summary.worst[name]], expected, atol=1e-6
        )
    assert_allclose(losses[summary.worst["losses"][0].number], losses.max(), atol=1e-7)


@given(grids.cases())
def test_the_lean_loadings_are_those_of_a_result(case):
    net = sable.load(case)
    outage = np.random.default_rng(0).integers(-1, net.n_branch, (9, 2))
    given = grids.scenarios(net, 9)
    given["pd"][4] = np.nan
    result = solve_quietly(sable.Solver(net), solve_islanded=True, outage=outage, **given)
    loading, losses = loading_and_losses(result)
    assert_allclose(loading, result.loading, atol=1e-12)
    assert_allclose(losses, (result.pf + result.pt).sum(axis=1), atol=1e-12)


@pytest.mark.parametrize("chunk_size", [1, 7, 64])
def test_a_sample_depends_only_on_the_seed_and_its_number(net, chunk_size):
    studies.solve(
        net, studies.Samples(20, 0.2, 5), out="r.npz", fields="all", chunk_size=chunk_size
    )
    pd, qd = sable.sample_loads(net, 33, 0.2, 5)
    with np.load("r.npz") as stored:
        assert_allclose([stored["pd_mw"], stored["qd_mvar"]], [100 * pd[:20], 100 * qd[:20]], 1e-15)


def test_threads_change_no_bit(net):
    one, three = (
        studies.solve(net, studies.Samples(300), chunk_size=16, threads=n) for n in (1, 3)
    )
    assert_same_report(one, three)


def test_either_device_gives_the_same_summary(net, device):
    found = studies.solve(net, studies.Samples(3), device=device, chunk_size=2)
    assert_allclose(found.vm.min, sable.Solver(net).solve(*sable.sample_loads(net, 3)).vm.min(0))


def test_failures_are_left_out_and_reported_once(net):
    pd = sable.sample_loads(net, 9)[0]
    good = studies.solve(net, {"pd": np.delete(pd, [1, 5, 8], axis=0)})
    pd[[1, 8]] *= net.base_mva
    pd[5, 2] = np.nan
    with pytest.warns(sable.ConvergenceWarning) as caught:
        summary = studies.solve(net, {"pd": pd}, chunk_size=2)
    (message,) = (str(each.message) for each in caught)
    assert "3 of 9 scenarios" in message
    assert "INVALID_INPUT in scenario 5" in message
    assert "divide MW and MVAr by net.base_mva" in message
    assert [each.number for each in summary.failed] == [1, 5, 8]
    assert (summary.scenarios, summary.converged) == (9, 6)
    for name in ("vm", "loading", "losses", "load"):
        assert_allclose(getattr(summary, name), getattr(good, name), atol=1e-7)


def test_a_study_in_which_nothing_converges_claims_nothing(net):
    with pytest.warns(sable.ConvergenceWarning):
        summary = studies.solve(net, {"pd": 50 * net.pd})
    assert np.isnan([*summary.vm, summary.violation_chance]).all()
    assert np.isnan(summary.to_dict()["vm_min"])
    assert "0 of 1 scenario" in str(summary)
    assert all("no limits checked" in axes.get_title("left") for axes in summary.plot().axes)


def test_an_implausibly_low_voltage_is_reported_once(net):
    low = {
        "vg": np.full((4, net.n_gen), 0.45),
        "pd": 0 * net.pd,
        "qd": 0 * net.qd,
        "pg": 0 * net.pg,
    }
    with pytest.warns(sable.LowVoltageWarning, match="DOUBTFUL in scenario 0") as caught:
        studies.solve(net, low, chunk_size=1)
    assert len(caught) == 1


def test_a_set_point_on_its_limit_is_no_violation(net):
    assert studies.solve(net, vm_limits=(0.9, net.vg.max())).with_violation == 0
    assert studies.solve(net, vm_limits=(0.9, net.vg.max() - 1e-4)).with_violation == 1


def test_the_plot_names_the_critical_buses_and_branches(net):
    summary = studies.solve(net, studies.Samples(20))
    voltages, loadings = summary.plot().axes
    order = np.argsort(-summary.loading.max)[:8]
    ends = [segment[1, 0] for segment in loadings.collections[0].get_segments()]
    assert_allclose(ends, 100 * summary.loading.max[order])
    assert [int(tick.get_text().split()[1]) - 1 for tick in loadings.get_yticklabels()] == [*order]
    starts = [segment[0, 0] for segment in voltages.collections[0].get_segments()]
    assert voltages.get_yticklabels()[np.argmin(starts)].get_text() == "bus 13"
    assert min(starts) == summary.vm.min.min()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"pd": np.ones((2, 13))}, "arrays go in one dict"),
        ({"scenarios": 5}, "scenarios must be Samples"),
        ({"scenarios": {"load": [1]}}, "has the key 'load'"),
        ({"scenarios": {"pd": np.ones((2, 13)), "qd": np.ones((3, 13))}}, "pd has 2, qd has 3"),
        ({"scenarios": {"pd": np.ones((0, 13))}}, "pd has 0"),
        ({"scenarios": {"pd": np.ones((2, 12))}}, "one value for each bus"),
        ({"scenarios": {"outage": [0, 1, 17]}, "chunk_size": 1}, "17 in scenario 2"),
        ({"max_loading": 90}, "for 90 % give 0.9"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"vm_limits": (1.1, 0.9)}, "upper of vm_limits"),
        ({"vm_limits": 0.9}, "must be a pair"),
        ({"tolerance": 1}, "tolerance is not an option"),
        ({"start": "warm"}, "start must be"),
        ({"client": "an address"}, "must be a synchronous distributed.Client"),
        ({"fields": ["vm"]}, "'vm' is not a field"),
        ({"out": "r.xlsx"}, "results go to a folder"),
        ({"out": "r.npz", "resume": True}, "needs --out with a folder"),
    ],
)
def test_bad_arguments_are_named(net, arguments, words):
    with pytest.raises(sable.InputError, match=words):
        studies.solve(net, **arguments)


def test_a_template_needs_a_loaded_grid():
    with pytest.raises(sable.InputError, match=r"must come from sable\.load"):
        studies.write_template("demo", "t.csv")


def test_csv_results_are_left_to_pandas(net):
    studies.solve(net, out="r.csv")
    with pytest.raises(sable.InputError, match="read_csv"):
        studies.read_results("r.csv")


def test_compiling_is_not_reported_as_solving(monkeypatch, tmp_path):
    net = sable.load("demo")
    studies.solve(net)
    assert "compiling" not in str(studies.solve(net))
    monkeypatch.setenv("SABLE_CACHE_DIR", str(tmp_path))

    def compile_and_solve(*arguments, **inputs):
        compiled(lambda: 1)()
        return solve_quietly(*arguments, **inputs)

    monkeypatch.setattr(power_flows, "solve_quietly", compile_and_solve)
    assert re.search(r"in \d+\.\d\d s, after \d+ s of compiling", str(studies.solve(net)))


def test_a_study_names_a_doubtful_solution_with_healthy_voltages():
    case, vm, va = line(2.4, -1.0)
    case["bus"][1, [2, 3, 7, 8]] = 240, -100, vm[1, 0] - 0.02, np.degrees(va[1, 0])
    net = sable.load(case)
    with pytest.warns(sable.LowVoltageWarning, match="DOUBTFUL in scenario 0, 1"):
        found = studies.solve(net, {"pd": np.outer([1, 1.02], net.pd)}, start="case", chunk_size=1)
    assert found.statuses == {sable.Status.DOUBTFUL: 2}
    assert np.isnan(found.vm.min).all()


def test_a_scan_finds_each_rows_extremes_whatever_their_sign():
    values = np.random.default_rng(0).choice([np.nan, -np.nan, -3.5, -1e-9, 0, 2, np.inf], (99, 37))
    values[5], values[6] = np.nan, -abs(values[6]) - 1
    found = scan(values, np.zeros(37), np.ones(37)).extremes
    np.testing.assert_array_equal(found, [np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)])
