"""The seam's linear operations against dense algebra, on every backend and the last resort."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable.backends import pivoting
from sable.backends.seam import Conditions, Point
from tests import oracle
from tests.grids import cases, random_case, random_parameters, rebuilt, spare_outages


def random_point(case, net, size, rng):
    """A point that solves nothing, with its own bus types, branches and ZIP loads in each row."""
    n = net.n_bus
    va = net.buses.va + rng.uniform(-0.05, 0.05, (size, n))
    vm = rng.uniform(0.95, 1.05, (size, n))
    kind = np.where(net.buses.kind == 2, rng.integers(1, 3, (size, n)), net.buses.kind)
    free = np.stack([kind < 3, kind == 1], axis=-1)
    parameters = random_parameters(net, size)
    outage = spare_outages(net, size)
    zip_load = rng.uniform(0, 0.1, (size, n, 2, 2))
    dense = []
    for row in range(size):
        y = oracle.ybus(rebuilt(case, parameters, outage, row))
        full = oracle.jacobian(y, va[row], vm[row]).reshape(n, 2, n, 2)
        slope = zip_load[row, :, 0] + 2 * vm[row, :, None] * zip_load[row, :, 1]
        full[np.arange(n), :, np.arange(n), 1] += slope
        dense.append(full.reshape(2 * n, 2 * n))
    return Point(va, vm, Conditions(free, zip_load, outage, parameters)), np.array(dense)


def dense_solve(dense, free, rhs):
    x = np.zeros_like(rhs)
    for row, (matrix, keep) in enumerate(zip(dense, free, strict=True)):
        reduced = matrix[np.ix_(keep.ravel(), keep.ravel())]
        x[row][:, keep] = np.linalg.solve(reduced, rhs[row][:, keep].T).T
    return x


@settings(max_examples=12)
@given(cases(), st.booleans())
def test_solves_and_products_match_dense_algebra(device, case, transpose):
    net, rng = sable.load(case), np.random.default_rng(0)
    size = 18 if device == "cpu" else 2
    point, dense = random_point(case, net, size, rng)
    dense = dense.mT if transpose else dense
    vectors = rng.normal(size=(size, 2, net.n_bus, 2))
    attempts = sable.Solver(net, device)._model.attempts

    product = (vectors.reshape(size, 2, -1) @ dense.mT).reshape(vectors.shape)
    assert_allclose(
        attempts.backend.multiply(point, vectors, transpose=transpose), product, atol=1e-11
    )

    wanted = dense_solve(dense, point.conditions.free, vectors)
    scale = abs(wanted).max()
    for precision, refine, error in (
        ("double", False, 1e-11),
        ("mixed", False, 1e-3),
        ("mixed", True, 1e-8),
    ):
        x, solved = attempts.backend.solve_linear(
            point, vectors, transpose=transpose, precision=precision, refine=refine
        )
        assert solved.all()
        assert_allclose(x, wanted, rtol=0, atol=error * scale)
    x, solved = pivoting.solve_linear(attempts.grid, point, vectors, transpose)
    assert solved.all()
    assert_allclose(x, wanted, rtol=0, atol=1e-11 * scale)


def test_the_oracles_jacobian_matches_finite_differences():
    case = random_case(1)
    y, rng = oracle.ybus(case), np.random.default_rng(0)
    state, direction = rng.uniform(0.9, 1.1, (2, 8, 2))
    ahead, behind = (oracle.injection(y, *(state + h * direction).T) for h in (1e-6, -1e-6))
    slope = oracle.jacobian(y, *state.T) @ direction.ravel()
    assert_allclose(slope.view(complex), (ahead - behind) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("scale", [0.0, 1e-60, 1e60])
def test_right_hand_sides_beyond_the_range_of_fp32_are_solved(device, scale):
    case, rng = random_case(2), np.random.default_rng(0)
    net = sable.load(case)
    point, dense = random_point(case, net, 2, rng)
    rhs = scale * rng.normal(size=(2, 1, net.n_bus, 2))
    x, solved = sable.Solver(net, device)._model.attempts.solve_linear(point, rhs, transpose=False)
    assert solved.all()
    assert_allclose(x, dense_solve(dense, point.conditions.free, rhs), rtol=0, atol=1e-8 * scale)


def test_a_row_that_cannot_be_solved_is_zero_and_leaves_the_others(device):
    case, rng = random_case(2), np.random.default_rng(0)
    net = sable.load(case)
    point, _ = random_point(case, net, 3, rng)
    rhs = rng.normal(size=(3, 1, net.n_bus, 2))
    attempts = sable.Solver(net, device)._model.attempts
    clean, _ = attempts.solve_linear(point, rhs, transpose=True)
    point.vm[1] = np.nan
    x, solved = attempts.solve_linear(point, rhs, transpose=True)
    assert solved.tolist() == [True, False, True]
    assert_array_equal(x[1], 0)
    assert_allclose(x[[0, 2]], clean[[0, 2]], rtol=0, atol=1e-10)


def test_a_jacobian_that_is_singular_but_for_rounding_is_not_called_solved(device):
    case, rng = random_case(2), np.random.default_rng(0)
    net = sable.load(case)
    point, _ = random_point(case, net, 2, rng)
    point.conditions.free[1, :, 0] = True  # with no fixed angle, all can turn together
    rhs = rng.normal(size=(2, 1, net.n_bus, 2))
    _, solved = sable.Solver(net, device)._model.attempts.solve_linear(point, rhs, transpose=False)
    assert solved.tolist() == [True, False]
