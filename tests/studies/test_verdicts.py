"""The sentences that a report opens with, beside what plain power flows show."""

import numpy as np
import pytest

import sable
from sable import studies

pytestmark = pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")

UNLIMITED = {"q_limits": False, "distributed_slack": None}
MESHED = [2, 3, 4, 6]


def verdict(result):
    return " ".join(result.to_report().verdict)


def test_an_all_clear_names_the_limits_that_were_checked(net):
    loose = {"branches": MESHED, "max_loading": 5, "vm_limits": (0.5, 1.5), **UNLIMITED}
    wanted = "After each of the 4 outages, the grid stays within its ratings and voltage limits."
    assert studies.n1(net, **loose).to_report().verdict[0] == wanted
    unrated = verdict(studies.n1(net.edited(ratings=0 * net.branches.ratings), **loose))
    assert "stays within its voltage limits." in unrated
    assert "no ratings, so its loadings are not judged" in unrated


def test_violations_are_counted_and_the_worst_is_named(net):
    loading = sable.Solver(net).solve(outage=np.c_[MESHED]).loading
    limit = sable.Solver(net).solve().loading.max() + 0.01
    options = {"branches": MESHED, "max_loading": limit, "vm_limits": (0.5, 1.5), **UNLIMITED}
    report = studies.n1(net, **options).to_report()
    outages, branches = ((loading > limit).any(axis=axis).sum() for axis in (1, 0))
    assert report.verdict[0] == "The grid is not secure."
    assert report.verdict[1].startswith(f"{outages} of 4 outages break")
    assert f": {branches} branch" in report.verdict[1]
    outage, branch = np.unravel_index(loading.argmax(), loading.shape)
    assert report.findings[0].startswith(f"Branch {branch + 1} (")
    assert f"after the loss of branch {MESHED[outage] + 1} (" in report.findings[0]
    assert f"loaded to {100 * loading.max():.1f} %" in report.findings[0]


def test_what_has_no_solution_is_never_an_all_clear(net):
    loose = {"max_loading": 5, "vm_limits": (0.5, 1.5)}
    assert verdict(studies.n1(net, **loose)).startswith("The grid cannot be called secure.")
    loads = {"pd": np.outer([1, 50], net.pd)}
    found = verdict(studies.n1(net, loads, branches=MESHED, **loose))
    assert "cannot be called secure. Even with no outage, there is no solution in 1 of 2" in found
    assert verdict(studies.solve(net, loads)).startswith("There is no solution in 1 of 2")
    assert verdict(studies.solve(net, {"pd": 50 * net.pd})) == "There is no solution."
    assert verdict(studies.opf(net, loads)).startswith("No dispatch that meets every limit")


def test_a_blackout_is_an_answer_and_no_failed_power_flow(net):
    assert net.gens.pg_max[1:].sum() < net.pd.sum()
    with pytest.warns(sable.ConvergenceWarning, match="^the whole grid loses its supply"):
        found = studies.n1(net, generators="all", remedies=True)
    assert not len(found.remedies)
    assert found.blackouts.tolist() == [0]
    assert "The whole grid loses its supply after 1 of 5 outages." in verdict(found)
    assert "solution" not in verdict(found) + " ".join(found.to_report().unchecked)
    enough = net.edited(gens={"pg_max": 1.1 * net.gens.pg_max})
    assert not len(studies.n1(enough, generators="all").unsolved)


def test_a_summary_says_where_and_how_often(net):
    pd = np.outer([0.9, 1.4, 1, 1.3], net.pd)
    vm = sable.Solver(net).solve(pd).vm
    lowest = (vm[2].min() + vm[3].min()) / 2
    report = studies.solve(net, {"pd": pd}, vm_limits=(lowest, 1.5), max_loading=5).to_report()
    assert report.verdict[0].startswith(
        f"The grid breaks its limits: {(vm < lowest).any(0).sum()} bus"
    )
    assert report.findings[0].startswith(f"In scenario 1, bus {net.bus_ids[vm[1].argmin()]} is at")
    assert f"{vm.min():.4f} pu" in report.findings[0]
    assert report.findings[0].endswith("in 50.0 % of the scenarios.")


def test_a_generator_beyond_its_limit_is_part_of_the_verdict(net):
    small = net.edited(gens={"pg_max": np.r_[0.5, net.gens.pg_max[1:]]})
    report = studies.solve(small).to_report()
    assert report.verdict[-1] == "1 generator would have to pass its limits."
    assert report.findings[-1].endswith("MW, above its limit of 50.0.")


def test_a_slack_that_is_left_with_all_the_load_is_pointed_out(net):
    night = {"pd": np.outer([1, 0.5], net.pd)}
    for study in (studies.solve, studies.n1):
        assert "--follow-load" in str(study(net, night))
        assert "--follow-load" not in str(study(net, night, follow_load=True))
        assert "--follow-load" not in str(study(net, {"pd": 1.01 * net.pd}))
