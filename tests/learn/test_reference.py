import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable.learn import Problem
from tests.learn.helpers import edit, public_case

# The AC objectives in PGLib-OPF's BASELINE.md, to the five figures it gives. Thermal limits bind
# in the `api` variant and angle limits in the `sad` one; case30_as has generators on PQ buses.
PUBLISHED = {
    "case5_pjm": "1.7552e+04",
    "case14_ieee__api": "5.9994e+03",
    "case14_ieee__sad": "2.7768e+03",
    "case30_as": "8.0313e+02",
    "case57_ieee": "3.7589e+04",
    "case118_ieee": "9.7214e+04",
    "case793_goc": "2.6020e+05",
}


def own_optimum(net, **options):
    return Problem(net, start="balanced", **options).optimum(net.pd, net.qd)


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_optimum_is_pglibs(name):
    assert f"{own_optimum(public_case(f'pglib_opf_{name}')).cost[0]:.4e}" == PUBLISHED[name]


@pytest.mark.parametrize("name", ["case9", "case57"])
def test_the_optimum_is_pypowers(name):
    pypower = pytest.importorskip("pypower.api")
    case = getattr(pypower, name)()
    ours = own_optimum(sable.load(case))
    theirs = pypower.runopf(case, pypower.ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_COSTTOL=1e-11))
    assert theirs["success"]
    assert ours.cost[0] == pytest.approx(theirs["f"], rel=1e-6)
    assert_allclose(ours.pg[0] * case["baseMVA"], theirs["gen"][:, 1], atol=0.02)


def test_fine_piecewise_costs_lie_just_above_their_parabolas(demo):
    mw = np.linspace(0, 300, 101)
    points = [np.stack([mw, np.polyval(row[4:], mw)], axis=1).ravel() for row in demo.gens.cost]
    table = np.hstack([np.tile([1, 0, 0, len(mw)], (demo.n_gen, 1)), points])
    excess = own_optimum(edit(demo, "gens", cost=table)).cost[0] - own_optimum(demo).cost[0]
    assert 0 < excess < demo.gens.cost[:, 4].sum() * 1.5**2


def test_dropping_branch_limits_lowers_the_optimum(demo):
    tight = edit(demo, "branches", rating={1: 0.7})
    free = own_optimum(tight, branch_limits=False).cost[0]
    assert free == pytest.approx(own_optimum(demo).cost[0])
    assert own_optimum(tight).cost[0] > free + 1


def test_a_sample_with_no_feasible_point_is_marked(problem, demo):
    best = problem.optimum(np.outer([1, 3, np.nan, 0.9], demo.pd), demo.qd)
    assert best.solved.tolist() == [True, False, False, True]
    assert best.infeasible.tolist() == [False, True, False, False]
    assert np.isnan(best.vm[1:3]).all()
    assert best.cost[3] < best.cost[0]


def test_an_ipopt_file_in_the_working_folder_changes_nothing(demo, tmp_path, monkeypatch):
    wanted = own_optimum(demo).cost[0]
    monkeypatch.chdir(tmp_path)
    loose = "tol 1e3\ndual_inf_tol 1e9\nconstr_viol_tol 1e3\ncompl_inf_tol 1e9\n"
    (tmp_path / "ipopt.opt").write_text(loose + "output_file stray.txt\n")
    assert own_optimum(demo).cost[0] == wanted
    assert not (tmp_path / "stray.txt").exists()
