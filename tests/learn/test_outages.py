"""A problem's functions on a layer's output with outages."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import sable
from sable.learn import Problem, sample_outages
from tests.grids import bridges
from tests.learn.helpers import edit, public_case, worst_violation


@pytest.fixture(scope="module")
def tight(demo):
    """Limits that an idle generator, an open branch or a bus without supply would break."""
    cost = demo.gens.cost.copy()
    cost[:, -1] = 50
    net = edit(demo, "gens", pg_min=np.full(demo.n_gen, 0.05), cost=cost)
    net = edit(net, "buses", vm_min=np.full(net.n_bus, 1.001))
    return Problem(edit(net, "branches", angle_max=np.full(net.n_branch, 0.12)), start="case")


@pytest.mark.filterwarnings("ignore::sable.CaseWarning")
@pytest.mark.parametrize(("table", "argument"), [("branches", "outage"), ("gens", "gen_outage")])
def test_an_outage_is_judged_like_the_grid_built_without_it(tight, table, argument):
    net = tight.net
    rows = np.flatnonzero(~bridges(net)) if table == "branches" else np.arange(1, net.n_gen)
    out = tight.layer(**{argument: torch.tensor(rows)})
    violation, cost = tight.violation(out, net.pd, net.qd), tight.cost(out)
    assert out.converged.all()
    for k, row in enumerate(rows):
        without = edit(net, table, on={row: False})
        result = sable.Solver(without).solve()
        assert_allclose(violation[k], worst_violation(without, result)[0], atol=1e-6)
        each = [
            np.polyval(c[4:], p * net.base_mva)
            for c, p in zip(net.gens.cost, result.pg[0], strict=True)
        ]
        assert_allclose(cost[k], np.dot(each, without.gens.on), rtol=1e-7)


def test_losing_a_bus_earns_nothing(tight):
    net = tight.net
    pg = torch.tensor(net.pg).repeat(2, 1).requires_grad_()
    out = tight.layer(pg=pg, outage=[-1, np.flatnonzero(bridges(net))[0]], solve_islanded=True)
    assert out.converged.all()
    terms = tight.cost(out)[:, None], tight.constraints(out), tight.mismatch(out, net.pd, net.qd)
    terms = torch.cat(terms, dim=1)
    assert terms[0].isfinite().all()
    assert terms[1].isnan().all()
    assert tight.violation(out, net.pd, net.qd).isinf().tolist() == [False, True]
    (slope,) = torch.autograd.grad(terms.square().sum(), pg)
    assert slope[0].any()
    assert (slope[1] == 0).all()


def test_a_grid_in_which_nothing_can_go_out_is_refused():
    with pytest.raises(sable.InputError, match="nothing in case33bw can go out"):
        sample_outages(Problem(public_case("case33bw")), 4)
