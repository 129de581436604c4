"""solver_v1.pickle was written by release d362008, from the demo grid and the options below."""

import pickle
from pathlib import Path

from numpy.testing import assert_allclose

import sable

OPTIONS = {"precision": "double", "tol": 1e-9, "max_iter": 12, "threads": 1}
OPTIONS |= {"q_limits": True, "distributed_slack": "pmax"}


def test_a_solver_pickled_by_the_first_release_still_solves():
    stored = pickle.loads(Path(__file__).with_name("solver_v1.pickle").read_bytes())
    net = sable.load("demo")
    pd, qd = sable.sample_loads(net, 4, spread=0.3)
    given = {"pd": pd, "qd": 2 * qd, "outage": [-1, 0, 1, 2]}
    found, wanted = stored.solve(**given), sable.Solver(net, **OPTIONS).solve(**given)
    assert wanted.q_limited.any()
    for name in ("va", "vm", "pg", "qg", "pf", "loading", "q_limited", "iterations"):
        assert_allclose(getattr(found, name), getattr(wanted, name), atol=1e-12, err_msg=name)
