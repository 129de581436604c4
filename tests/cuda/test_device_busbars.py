"""Splits whose inputs are on the device, with the CPU's answers as the reference."""

import numpy as np
import pytest

import sable
from sable.arrays import on_device, to_host
from tests.grids import random_case, scenarios
from tests.rebuilding import random_splits

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning")

PLAIN = sable.load(random_case(0, 6, 8))
NET = PLAIN.with_busbars(PLAIN.bus_ids[PLAIN.gens.bus[:1]])
SPLITS = {"busbar": random_splits(NET, 3), "outage": np.array([-1, 0, 1])}
FIELDS = ("vm", "pg", "qg", "pf", "loading", "energised", "gen_on", "branch_on", "lost_load")


def test_device_arrays(cupy):
    pd, weights = scenarios(NET, 3)["pd"], {"loading": np.ones(NET.n_branch)}
    wanted = sable.Solver(NET, q_limits=True).solve(pd, **SPLITS, solve_islanded=True)
    given = SPLITS | {"busbar": cupy.asarray(SPLITS["busbar"]), "solve_islanded": True}
    found = sable.Solver(NET, "cuda", q_limits=True).solve(cupy.asarray(pd), **given)
    assert wanted.converged.all()
    assert wanted.energised[:, -1].all()
    for name in FIELDS:
        assert on_device(getattr(found, name))
        np.testing.assert_allclose(to_host(getattr(found, name)), getattr(wanted, name), atol=1e-6)
    for name, gradient in found.vjp(weights, ["pd", "x"]).items():
        np.testing.assert_allclose(to_host(gradient), wanted.vjp(weights, name)[name], atol=1e-5)


def test_cuda_tensors(cuda_tensors):
    import torch

    from sable.layer import PowerFlow

    pd = torch.tensor(NET.pd).cuda().requires_grad_()
    busbar, outage = (torch.tensor(each).cuda() for each in SPLITS.values())
    PowerFlow(NET)(pd, busbar=busbar, outage=outage, solve_islanded=True).loading.sum().backward()
    wanted = sable.Solver(NET).solve(**SPLITS, solve_islanded=True)
    gradient = wanted.vjp({"loading": np.ones(NET.n_branch)}, "pd")["pd"].sum(axis=0)
    np.testing.assert_allclose(pd.grad.cpu(), gradient, atol=1e-5)
