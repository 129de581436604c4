"""No two threads of a launch meet at an address, and the check notices when they would."""

import numpy as np
import pytest

import sable
from sable.backends.cuda import CudaBackend
from sable.backends.cuda.flows import CudaFlows, strained_on_device
from sable.kernels import SIMULATED, index_blocks
from sable.solving.plausibility import screen_around
from sable.solving.starts import Voltages
from tests.cuda.discovery import KERNELS
from tests.cuda.problems import CAREFUL, FEATURES, MIXED, in_rounds, random_problem, regulated
from tests.cuda.races import Detector, Race
from tests.cuda.test_backend import vectors_for
from tests.cuda.test_flows import flow_problem

pytestmark = pytest.mark.skipif(not SIMULATED, reason="runs the kernels' source on host arrays")


def exercise(linear_solver, size=2):
    problem = random_problem(n_bus=9, size=size, features=FEATURES)
    backend = CudaBackend(problem.grid, "cuda", linear_solver)
    backend._solver.workers = 12  # more than any phase has tasks, so that each has its own thread
    problem.assert_solved(backend.solve(problem.batch, CAREFUL))
    for transpose in (False, True):
        options = {"transpose": transpose, "precision": "double", "refine": True}
        assert backend.solve_linear(problem.point, vectors_for(problem), **options)[1].all()
    apart = random_problem(n_bus=9, size=size, features=["outages"]).switched_apart()
    apart.batch.start.conditions.outage[0] = 8, 9
    apart.assert_solved(backend.solve(apart.batch, MIXED))
    return backend


def test_no_kernel_has_a_race(monkeypatch):
    detector = Detector(monkeypatch)
    exercise("cudss")
    exercise("blocks")
    shared = random_problem(size=3, features=["balance"]).with_common_start()
    shared.assert_solved(CudaBackend(shared.grid, "cuda").solve(shared.batch, MIXED))
    in_rounds(shared)
    regulated()
    tables, point, weights = flow_problem(own_branches=False)
    CudaFlows(tables).at(point)
    CudaFlows(tables).gradient(point, weights)
    screen = screen_around(
        net := sable.load("demo"), Voltages(net.buses.va[None], net.buses.vm[None])
    )
    va = np.eye(2, net.n_bus)
    assert strained_on_device(screen, va, 0 * va, np.array([[0]])).all()
    assert detector.launched == set(KERNELS)


def test_removing_any_barrier_is_caught(monkeypatch):
    with monkeypatch.context() as patch:
        detector = Detector(patch)
        exercise("blocks", size=1)
    assert len(detector.barrier_sites) == 5
    for site in detector.barrier_sites:
        with monkeypatch.context() as patch:
            Detector(patch, removed=site)
            with pytest.raises(Race):
                exercise("blocks", size=1)


def test_two_threads_that_write_one_place_are_caught(monkeypatch):
    Detector(monkeypatch)
    problem = random_problem()
    backend = CudaBackend(problem.grid, "cuda")
    backend._solver._position[:] = np.minimum(backend._solver._position, 5)
    with pytest.raises(Race, match=index_blocks.py_func.__name__):
        backend.solve(problem.batch, MIXED)
