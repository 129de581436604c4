"""What the block LU promises beyond right answers: reuse, independence, and its pivot check."""

from collections import Counter
from functools import partial

import numpy as np
import pytest

import sable
from sable import Status, reuse
from sable.arrays import to_host
from sable.backends.cuda import CudaBackend, block_solver
from sable.backends.seam import select
from sable.kernels import SIMULATED, lu
from sable.kernels.blocks import checked_inverse
from sable.kernels.step import find_step
from sable.solver import model_of
from tests.cuda.problems import DOUBLE, FEATURES, MIXED, random_problem
from tests.cuda.test_backend import cut_off_last_bus, vectors_for

in_python = pytest.mark.skipif(not SIMULATED, reason="counts calls inside a kernel")


@pytest.fixture
def choices(monkeypatch):
    """For each step, the factors that each scenario used."""
    seen, bind_teams = [], block_solver.bind_teams

    def recording(kernel, size, workers, system, *rest):
        launch = bind_teams(kernel, size, workers, system, *rest)

        def recorded():
            seen.append(to_host(system.choice).tolist())
            launch()

        return recorded if kernel is find_step else launch

    monkeypatch.setattr(block_solver, "bind_teams", recording)
    return seen


@pytest.fixture
def tasks(monkeypatch):
    """How many tasks of each sweep have been done."""
    done = Counter()

    def counted(task, *given):
        done[task.__name__] += 1
        return task(*given)

    for task in (lu._eliminate, lu._substitute):
        monkeypatch.setattr(lu, task.__name__, partial(counted, task))
    return done


def test_auto_needs_no_cudss(monkeypatch):
    monkeypatch.setattr("sable.backends.cuda.backend.CudssSolver", None)
    result = sable.Solver(sable.load("demo"), "cuda").solve()
    assert (result.converged.all(), result.fallback.any()) == (True, False)


def test_a_linear_solver_that_cannot_be_used_is_refused():
    net = sable.load("demo")
    with pytest.raises(sable.InputError, match="linear_solver must be"):
        sable.Solver(net, "cuda", linear_solver="klu")
    with pytest.raises(sable.InputError, match="only on a GPU"):
        sable.Solver(net, linear_solver="cudss")


@pytest.mark.parametrize("features", [FEATURES, ()])
def test_the_bits_depend_on_neither_neighbours_nor_the_team(features):
    problem = random_problem(n_bus=30, size=4, features=features)
    problem = problem if features else problem.with_common_start()
    problem.batch.pd[1] *= 1e3
    backend, other = CudaBackend(problem.grid, "cuda"), CudaBackend(problem.grid, "cuda")
    other._solver.workers = 96
    whole = backend.solve(problem.batch, MIXED)
    assert whole.status.tolist() == [0, Status.DIVERGED, 0, 0]
    for rows in ([0, 2, 3], [3, 0]):
        part = other.solve(select(problem.batch, np.array(rows)), MIXED)
        np.testing.assert_array_equal([part.va, part.vm], [whole.va[rows], whole.vm[rows]])


def test_factors_are_kept_near_the_solution_and_made_anew_far_from_it(choices):
    problem = random_problem(n_bus=12, size=2)
    problem.assert_solved(CudaBackend(problem.grid, "cuda").solve(problem.batch, MIXED))
    first = [step[0] for step in choices]
    assert first[:2] == [reuse.NEW, reuse.NEW]
    assert reuse.OWN in first


def test_only_a_scenario_far_from_a_common_start_leaves_its_factors(choices):
    net = sable.load("demo")
    solver, scale = sable.Solver(net, "cuda"), np.array([[1.02], [4.0]])
    solver.solve()
    choices.clear()
    given = {"pd": scale * net.pd, "qd": scale * net.qd, "pg": scale * net.pg}
    result = solver.solve(**given)
    np.testing.assert_allclose(result.vm, sable.Solver(net).solve(**given).vm, atol=1e-8)
    # The far one strains the grid, so its answer is then checked in a solve of its own.
    near, far = zip(*(step for step in choices if len(step) == 2), strict=True)
    assert set(near[: result.iterations[0]]) == {reuse.SHARED}
    assert far[0] == reuse.SHARED
    assert reuse.NEW in far


@in_python
def test_a_common_start_is_factorised_once_for_all_scenarios_and_calls(tasks):
    net = sable.load("demo")
    solver, (pd, qd) = sable.Solver(net, "cuda"), sable.sample_loads(net, 5, spread=0.05, seed=0)
    solver.solve()  # finds the base case, which is the default start
    model_of(solver).backend._solver.release()
    for factorisations in (1, 0):
        tasks.clear()
        assert solver.solve(pd=pd, qd=qd).converged.all()
        one = len(model_of(solver).backend._solver.schedule.factorisation.tasks)
        assert tasks["_eliminate"] == factorisations * one


@in_python
def test_a_scenario_that_has_stopped_costs_nothing(tasks):
    problem = random_problem(size=3)
    backend = CudaBackend(problem.grid, "cuda")
    backend.solve(select(problem.batch, np.array([1])), MIXED)
    alone = tasks.copy()
    tasks.clear()
    problem.batch.pd[[0, 2]] = np.nan
    backend.solve(problem.batch, MIXED)
    assert tasks == alone
    assert min(alone.values()) > 0


@pytest.mark.parametrize("method", [MIXED, DOUBLE])
def test_a_bad_pivot_stops_its_own_scenario_at_once(method):
    problem = cut_off_last_bus(random_problem(), 1)
    backend = CudaBackend(problem.grid, "cuda")
    solution = backend.solve(problem.batch, method)
    assert (solution.status[1], solution.iterations[1]) == (Status.SINGULAR, 1)
    problem.assert_solved(solution, rows=[0, 2])
    options = {"transpose": True, "precision": method.precision, "refine": False}
    good = backend.solve_linear(problem.point, vectors_for(problem), **options)[1]
    assert good.tolist() == [True, False, True]


def test_a_pivot_is_judged_in_its_own_precision_and_on_its_free_part():
    almost_singular = 1, 1, 1, 1 + 2e-7
    single, double = (tuple(map(kind, almost_singular)) for kind in (np.float32, np.float64))
    assert np.isnan(checked_inverse((*single[:3], np.float32(1 + 1e-7)), True, True)).all()
    np.testing.assert_allclose(checked_inverse(double, True, True), [5e6, -5e6, -5e6, 5e6], 1e-6)
    assert checked_inverse((4.0, np.nan, np.nan, 0.0), True, False) == (0.25, 0, 0, 0)
