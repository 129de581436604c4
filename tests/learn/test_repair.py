"""The repair's step, against a general solver and the conditions for a minimum."""

import numpy as np
import pytest
import scipy.optimize
import torch

from sable.learn import repair

METHODS = [repair.minimum_by_active_sets, repair.minimum_by_interior_points]


@pytest.fixture(params=METHODS, ids=lambda method: method.__name__)
def shortest(request, monkeypatch):
    monkeypatch.setattr(repair, "minimum_by_active_sets", request.param)
    return lambda *arrays: repair.shortest(*map(torch.from_numpy, arrays)).numpy()


def feasible_problems(count, size=6, n_own=4):
    random = np.random.default_rng(0)
    own, shared = random.normal(size=(count, n_own, size)), random.normal(size=(size, size))
    matrices = np.concatenate([own, np.broadcast_to(shared, (count, size, size))], axis=1)
    inside = (matrices @ random.normal(size=(count, size, 1)))[..., 0]
    lower, upper = inside + random.uniform(0, 1, (2, *inside.shape)) * [[[-1]], [[1]]]
    lower[:, 0] = -np.inf
    return matrices, (own, shared, lower, upper)


def test_it_is_the_shortest_vector_within_the_bounds(shortest):
    matrices, (own, shared, lower, upper) = feasible_problems(8)
    lower[0], upper[0] = -1, 1  # nothing to do
    for u, *bounded in zip(
        shortest(own, shared, lower, upper), matrices, lower, upper, strict=True
    ):
        limits = scipy.optimize.LinearConstraint(*bounded)
        best = scipy.optimize.minimize(lambda x: x @ x, 0 * u, constraints=limits, tol=1e-13)
        np.testing.assert_allclose(u, best.x, atol=1e-6)


def test_contradictory_bounds_give_way_evenly_and_leave_the_other_samples_alone(shortest):
    _, (own, shared, lower, upper) = feasible_problems(3)
    expected = shortest(own, shared, lower, upper)
    own[1, :2], lower[1], upper[1] = np.eye(6)[0], -np.inf, np.inf
    lower[1, 0], upper[1, 1] = 3, 1
    expected[1] = 2 * np.eye(6)[0]
    np.testing.assert_allclose(shortest(own, shared, lower, upper), expected, atol=1e-6)
