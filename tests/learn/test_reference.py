import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable.learn import Problem
from tests.grids import bridges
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


def pypower_optimum(case):
    pypower = pytest.importorskip("pypower.api")
    best = pypower.runopf(case, pypower.ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_COSTTOL=1e-11))
    assert best["success"]
    return best


def test_each_samples_own_grid_and_costs_give_pypowers_optimum_and_duals():
    make = pytest.importorskip("pypower.api").case30
    net = sable.load(make())
    outage, gen_outage = [[-1, -1], [2, 40], [4, -1], [-1, -1]], [-1, -1, 1, 0]
    random = np.random.default_rng(0)
    scale, x = random.uniform(0.7, 1.3, (4, net.n_gen)), random.uniform(0.9, 1.1, (4, 41)) * net.x
    loads = np.array([[0.99], [0.9], [0.85], [0.8]])
    problem = Problem(net, start="case")
    ours = problem.optimum(
        loads * net.pd, loads * net.qd, outage=outage, gen_outage=gen_outage, cost_scale=scale, x=x
    )
    assert ours.duals["from_end"].max() > 1
    for k in range(4):
        case = make()
        case["bus"][:, 2:4] *= loads[k]
        case["branch"][:, 3] = x[k]
        case["branch"][[row for row in outage[k] if row >= 0], 10] = 0
        case["gen"][:, 7] = np.arange(net.n_gen) != gen_outage[k]
        case["gencost"][:, 4:] *= scale[k][:, None]
        theirs = pypower_optimum(case)
        bus, gen, branch = theirs["bus"], theirs["gen"], theirs["branch"]
        assert ours.cost[k] == pytest.approx(theirs["f"], rel=1e-6)
        per_mw = {name: values[k] / net.base_mva for name, values in ours.duals.items()}
        assert_allclose([per_mw["pd"], per_mw["qd"]], bus[:, 13:15].T, atol=2e-3)
        assert_allclose([per_mw["from_end"], per_mw["to_end"]], branch[:, 17:19].T, atol=2e-3)
        assert_allclose(ours.duals["vm"][k], bus[:, 15] - bus[:, 16], rtol=1e-3, atol=0.05)
        assert_allclose(per_mw["pg"], gen[:, 21] - gen[:, 22], atol=2e-3)


def test_a_sample_that_cuts_buses_off_is_solved_only_on_request(problem, demo):
    outage = [-1, np.flatnonzero(bridges(demo))[0]]
    refused = problem.optimum(demo.pd, demo.qd, outage=outage)
    assert refused.islanded.tolist() == (~refused.solved).tolist() == [False, True]
    best = problem.optimum(demo.pd, demo.qd, outage=outage, solve_islanded=True)
    out = problem.layer(
        pg=best.pg, vg=best.vm[:, demo.gens.bus], outage=outage, solve_islanded=True
    )
    assert_allclose(out.pg, best.pg, atol=1e-5)
    assert_allclose(out.vm[out.energised], best.vm[out.energised.numpy()], atol=1e-6)
    assert best.cost[1] < best.cost[0]


def test_the_secure_optimum_holds_in_every_contingency_and_costs_more():
    net = public_case("pglib_opf_case57_ieee")
    problem = Problem(net)
    listed = {"line": {"branches": [21]}, "both": {"branches": [2], "generators": [1]}}
    pd, qd = 0.9 * net.pd, 0.9 * net.qd
    plain, secure = problem.optimum(pd, qd), problem.optimum(pd, qd, contingencies=listed)
    worst = []
    for best in (plain, secure):
        set_points = {"pg": best.pg, "vg": best.vm[:, net.gens.bus]}
        out = problem.layer(pd, qd, **set_points, outage=[-1, 21, 2], gen_outage=[-1, -1, 1])
        worst.append(problem.violation(out, pd, qd).max())
    assert worst[1] < 1e-5 < 1e-2 < worst[0]
    assert secure.cost[0] > plain.cost[0]


def test_the_iteration_cap_can_change_from_call_to_call(problem, demo):
    capped = problem.optimum(demo.pd, demo.qd, max_iter=2)
    assert (capped.solved[0], capped.infeasible[0], capped.iterations[0]) == (False, False, 2)
    assert problem.optimum(demo.pd, demo.qd).solved[0]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"cost_scale": [1.0]}, "cost_scale must have shape"),
        ({"outage": [999]}, "outage names branch row 999"),
        ({"pg": [1.0]}, "a sample has no 'pg'"),
        ({"max_iter": 0}, "max_iter must be"),
    ],
)
def test_what_an_optimum_cannot_take_is_refused(problem, demo, given, words):
    with pytest.raises(sable.InputError, match=words):
        problem.optimum(demo.pd, demo.qd, **given)


def test_neither_the_start_nor_the_optimum_needs_casadi(demo, problem, monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    bare = Problem(demo)
    assert_allclose(bare.start, problem.start)
    assert bare.optimum(demo.pd, demo.qd).fallback.tolist() == [0]
    with pytest.raises(ImportError, match=r"sable-powerflow\[ipopt\]"):
        bare.optimum(demo.pd, demo.qd, contingencies={"line": {"branches": [1]}})
