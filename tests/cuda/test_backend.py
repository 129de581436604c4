"""The backend against dense algebra: in the simulator, or on a GPU under SABLE_TEST_GPU=1."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sable import Status
from sable.backends.cuda import CudaBackend
from sable.backends.seam import Point, select
from sable.grid.circuit import Parameters
from tests.cuda.problems import CAREFUL, DOUBLE, FEATURES, MIXED, problems, quick, random_problem


@pytest.fixture(scope="module")
def backend_for(linear_solver):
    return lambda problem: CudaBackend(problem.grid, "cuda", linear_solver)


def vectors_for(problem, count=2):
    return np.random.default_rng(1).normal(size=(problem.batch.size, count, *problem.grid[2].shape))


@quick
@given(problems, st.sampled_from([MIXED, DOUBLE, CAREFUL]))
def test_a_solution_satisfies_the_equations(backend_for, linear_solver, problem, method):
    before = copy.deepcopy(problem.batch)
    solution = backend_for(problem).solve(problem.batch, method)
    problem.assert_solved(solution)
    if method.careful or linear_solver == "cudss":  # true Newton steps
        assert (solution.iterations <= 5).all()  # which a wrong derivative would not reach
    assert (solution.mismatch <= 1e-8).all()
    np.testing.assert_equal(problem.batch, before)


@quick
@given(problems, st.booleans(), st.sampled_from(["mixed", "double"]), st.booleans())
def test_linear_solves_match_dense_ones(backend_for, problem, transpose, precision, refine):
    rhs = vectors_for(problem)
    answer, good = backend_for(problem).solve_linear(
        problem.point, rhs, transpose=transpose, precision=precision, refine=refine
    )
    assert good.all()
    tolerance = 1e-4 if precision == "mixed" and not refine else 1e-9
    for s in range(problem.batch.size):
        free, found = problem.free(s), answer[s].reshape(2, -1)
        matrix = problem.jacobian(s)[np.ix_(free, free)]
        side = rhs[s].reshape(2, -1)[:, free].T
        expected = np.linalg.solve(matrix.T if transpose else matrix, side)
        np.testing.assert_allclose(found[:, free].T, expected, atol=tolerance, rtol=0)
        assert not found[:, ~free].any()


@quick
@given(problems, st.booleans())
def test_products_match_dense_ones(backend_for, problem, transpose):
    vectors = vectors_for(problem)
    products = backend_for(problem).multiply(problem.point, vectors, transpose=transpose)
    for s in range(problem.batch.size):
        matrix = problem.jacobian(s)
        expected = vectors[s].reshape(2, -1) @ (matrix if transpose else matrix.T)
        np.testing.assert_allclose(products[s].reshape(2, -1), expected, atol=1e-11)


def test_one_point_serves_a_batch_of_right_hand_sides_of_any_size(backend_for):
    problem = random_problem(size=1, features=["zip", "parameters"])
    rhs = vectors_for(problem, 1) * np.array([1, 1e-60, 1e60, 0])[:, None, None, None]
    answer, good = backend_for(problem).solve_linear(
        problem.point, rhs, transpose=True, precision="mixed", refine=True
    )
    assert good.all()
    assert answer[0].any()
    np.testing.assert_allclose(answer[1] * 1e60, answer[0], atol=1e-9)
    np.testing.assert_allclose(answer[2] / 1e60, answer[0], atol=1e-9)
    assert not answer[3].any()


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize(
    "name", ["pd", "qd", "plant_p", "plant_q", "set_point", "va", "vm", "zip_load"]
)
def test_input_that_is_not_finite_fails_its_own_scenario_alone(backend_for, name, value):
    problem = random_problem(features=["zip"])
    problem = problem._replace(
        batch=problem.batch._replace(plant_q=problem.batch.plant_q.repeat(3, axis=0))
    )
    fields = problem.batch._asdict() | problem.point._asdict() | problem.point.conditions._asdict()
    fields[name][1, 0] = value  # bus 0 is the reference: both its coordinates are fixed
    solution = backend_for(problem).solve(problem.batch, MIXED)
    assert (solution.status[1], solution.iterations[1]) == (Status.INVALID_INPUT, 0)
    problem.assert_solved(solution, rows=[0, 2])


def cut_off_last_bus(problem, s):
    """Zero the last bus's row of Ybus in one scenario, which makes J singular."""
    circuit, size = problem.grid.circuit, problem.batch.size
    closed, shunt = circuit.case.closed.repeat(size, axis=0), circuit.case.gs.repeat(size, axis=0)
    closed[s, (circuit.rows == shunt.shape[1] - 1).any(axis=1)] = shunt[s, -1] = 0
    parameters = Parameters(closed=closed, gs=shunt, bs=shunt)
    conditions = problem.point.conditions._replace(parameters=parameters)
    start = problem.point._replace(conditions=conditions)
    return problem._replace(batch=problem.batch._replace(start=start))


@pytest.mark.parametrize("method", [MIXED, CAREFUL])
def test_hopeless_scenarios_leave_the_others_unchanged(backend_for, method):
    problem = cut_off_last_bus(random_problem(size=6), 1)
    healthy = backend_for(problem).solve(select(problem.batch, np.array([0, 5])), method)
    problem.batch.pd[2] *= 1e3
    problem.batch.pd[3] *= 1e300
    problem.point.vm[4] = 1e30

    solution = backend_for(problem).solve(problem.batch, method)
    assert (solution.status[1:5] != Status.CONVERGED).all()
    assert solution.status[4] == Status.SINGULAR
    problem.assert_solved(solution, rows=[0, 5])
    np.testing.assert_array_equal(solution.iterations[[0, 5]], healthy.iterations)
    np.testing.assert_allclose(solution.va[[0, 5]], healthy.va, atol=1e-12)


def test_a_careful_solve_calls_a_singular_matrix_singular(backend_for):
    problem = cut_off_last_bus(random_problem(), 1)
    assert backend_for(problem).solve(problem.batch, CAREFUL).status[1] == Status.SINGULAR


def test_bad_points_and_sides_fail_their_own_linear_solves_alone(backend_for):
    problem = cut_off_last_bus(random_problem(size=5), 1)
    rhs = vectors_for(problem)
    problem.point.va[2, 3] = np.nan
    rhs[3, 1, 2, 0] = np.inf
    backend = backend_for(problem)
    answer, good = backend.solve_linear(
        problem.point, rhs, transpose=False, precision="mixed", refine=True
    )
    assert good.tolist() == [True, False, False, False, True]
    back = backend.multiply(problem.point, answer, transpose=False)
    free = problem.grid.usually_free
    np.testing.assert_allclose(back[good][:, :, free], rhs[good][:, :, free], atol=1e-9)
    assert np.isnan(back[2]).all()


def test_the_iteration_limit_is_kept(backend_for):
    problem = random_problem()
    solution = backend_for(problem).solve(problem.batch, MIXED._replace(max_iter=1))
    assert (solution.status == Status.MAX_ITERATIONS).all()
    assert (solution.iterations == 1).all()
    left = problem.mismatch(0, solution.va[0], solution.vm[0])[problem.free(0)]
    assert solution.mismatch[0] == pytest.approx(abs(left).max())


def test_a_solved_start_takes_no_step_and_its_mirror_image_is_refused(backend_for):
    problem = random_problem(size=1)
    backend = backend_for(problem)
    solved = backend.solve(problem.batch, DOUBLE)
    va, vm = solved.va.repeat(2, axis=0), solved.vm.repeat(2, axis=0)
    load_bus = np.flatnonzero(problem.grid.usually_free[:, 1])[0]
    va[1, load_bus] += np.pi
    vm[1, load_bus] *= -1
    again = problem.batch._replace(size=2, start=Point(va, vm, problem.point.conditions))
    solution = backend.solve(again, DOUBLE)
    assert solution.status.tolist() == [Status.CONVERGED, Status.DIVERGED]
    assert not solution.iterations.any()


def test_a_tolerance_below_rounding_stops_at_the_rounding_floor(backend_for):
    problem = random_problem()
    problem.assert_solved(backend_for(problem).solve(problem.batch, MIXED._replace(tol=1e-30)))


def test_an_empty_batch_has_empty_answers(backend_for):
    problem = random_problem(features=FEATURES)
    backend, empty = backend_for(problem), select(problem.batch, np.arange(0))
    solution = backend.solve(empty, MIXED)
    assert solution.vm.shape == (0, 6)
    assert solution.extra_q.shape == (0, len(problem.grid.plant_bus))
    assert backend.multiply(empty.start, np.empty((0, 1, 6, 2)), transpose=True).shape[0] == 0
