"""Random problems at the backend seam, with dense complex-matrix answers that share no code."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from hypothesis import Phase, settings
from hypothesis import strategies as st

from sable.backends.cuda import CudaBackend
from sable.backends.seam import (
    Balance,
    Batch,
    Conditions,
    Grid,
    Method,
    PlantLimits,
    Point,
    Regulation,
    Screen,
    Strides,
)
from sable.grid.circuit import Circuit, Parameters

MIXED = Method("mixed", 1e-8, 20)
DOUBLE = Method("double", 1e-8, 20)
CAREFUL = Method("double", 1e-8, 20, careful=True)
FEATURES = ("narrowed", "widened", "outages", "parameters", "zip", "balance")

# The problems come from a seed, so shrinking would find nothing simpler.
quick = settings(max_examples=25, deadline=None, derandomize=True, phases=[Phase.generate])


class Problem(NamedTuple):
    grid: Grid
    batch: Batch

    @property
    def point(self):
        return self.batch.start

    def with_common_start(self):
        start = self.point._replace(va=self.point.va[:1], vm=self.point.vm[:1])
        return self._replace(batch=self.batch._replace(start=start, common_start=True))

    def switched_apart(self):
        """With one start, so that the intact grid's factors can serve the outages."""
        common = self.with_common_start()
        return common._replace(batch=common.batch._replace(switched_apart=True))

    def free(self, s):
        return row(self.point.conditions.free, s).ravel()

    def ybus(self, s):
        conditions = self.point.conditions
        given = self.grid.circuit.completed(conditions.parameters)
        outage = [] if conditions.outage is None else row(conditions.outage, s)
        return dense_ybus(self.grid.circuit, Parameters(*(row(each, s) for each in given)), outage)

    def zip_parts(self, s):
        parts = self.point.conditions.zip_load
        parts = np.zeros((1, 2, 2)) if parts is None else row(parts, s)
        return parts[:, 0] @ [1, 1j], parts[:, 1] @ [1, 1j]

    def mismatch(self, s, va, vm):
        """(2·n_bus,), without the distributed slack's term."""
        batch, v = self.batch, vm * np.exp(1j * va)
        linear, square = self.zip_parts(s)
        total = v * np.conj(self.ybus(s) @ v) + row(batch.pd, s) + 1j * row(batch.qd, s)
        total += linear * (vm - 1) + square * (vm**2 - 1)
        total[self.grid.plant_bus] -= row(batch.plant_p, s) + 1j * row(batch.plant_q, s)
        return total.view(float)

    def jacobian(self, s):
        """(2·n_bus, 2·n_bus) at the start, from the matrix form of dS/dV."""
        vm, unit = row(self.point.vm, s), np.exp(1j * row(self.point.va, s))
        v, y = vm * unit, self.ybus(s)
        linear, square = self.zip_parts(s)
        by_angle = 1j * v[:, None] * np.conj(np.diag(y @ v) - y * v)
        by_magnitude = v[:, None] * np.conj(y * unit) + np.diag(np.conj(y @ v) * unit)
        by_magnitude += np.diag(linear + 2 * square * vm)
        both = np.stack([by_angle, by_magnitude], axis=2).reshape(len(v), -1)
        return np.stack([both.real, both.imag], axis=1).reshape(2 * len(v), -1)

    def assert_solved(self, solution, rows=None):
        """The equations hold, fixed coordinates are as given, and the generation balances."""
        plants, balance = self.grid.plant_bus, self.batch.balance
        for s in range(self.batch.size) if rows is None else rows:
            assert solution.status[s] == 0
            va, vm, free = solution.va[s], solution.vm[s], self.free(s)
            left = self.mismatch(s, va, vm).reshape(-1, 2)
            np.testing.assert_allclose(solution.extra_p[s], left[plants, 0], atol=1e-10)
            np.testing.assert_allclose(solution.extra_q[s], left[plants, 1], atol=1e-10)
            if balance is not None:  # the reference bus's P fixes κ
                weight, reference = row(balance.weight, s), row(balance.reference, s)
                left[:, 0] -= weight * left[reference, 0] / weight[reference]
            assert abs(left.ravel()[free]).max(initial=0) < (1e-8 if balance is None else 1e-7)
            given = np.stack([row(self.point.va, s), row(self.point.vm, s)], axis=1)
            given[plants, 1] = row(self.batch.set_point, s)
            found = np.stack([va, vm], axis=1)
            np.testing.assert_array_equal(found.ravel()[~free], given.ravel()[~free])


def in_rounds(problem, linear_solver="blocks"):
    """Check a walk to the problem, and a solve within limits that half of the plants reach."""
    backend, batch = CudaBackend(problem.grid, "cuda", linear_solver), problem.batch
    n_bus, ends = len(problem.grid.usually_free), problem.grid.circuit.rows[:, 1:3].T.copy()
    branches, wide = np.arange(ends.shape[1]), np.ones(ends.shape[1])
    screen = Screen(np.zeros(n_bus), np.zeros(n_bus), ends, branches, 0 * wide, wide, [])
    walked = backend.walk(batch, CAREFUL, screen, Strides(0.5, 0.01, 20, 0.1, 0.3))
    problem.assert_solved(walked)

    limited = problem.grid.usually_free[problem.grid.plant_bus, 0]
    high = np.where(limited, np.median(walked.extra_q[:, limited]), np.inf)[None]
    limits = PlantLimits(np.full(high.shape, -np.inf), high, 1e-8, 1e-9, screen)
    solution, side, held = backend.solve_with_limits(batch, MIXED, limits, np.arange(batch.size))
    assert not solution.status.any()
    assert 0 < np.count_nonzero(side) < side.size
    assert (solution.extra_q + held <= high + 2e-8).all()


def regulated(linear_solver="blocks"):
    """Check a solve in which two plants hold a bus, to which one of them has no branch."""
    problem = random_problem(seed=2, n_bus=7, size=2, features=["zip"]).with_common_start()
    grid, batch = problem
    own, held = grid.plant_bus[None, -2:], np.array([[1, 1]])
    assert not grid.ybus[own[0], held[0]].all()
    weight, set_point = np.array([[1.0, 3.0], [0.0, 1.0]]), np.array([[1.01, 1.01]])
    free = grid.usually_free[None].repeat(2, 0)
    free[1, own[0, 0], 1] = True
    regulation = Regulation(own, held, weight, set_point, weight[:1])
    batch = batch._replace(start=batch.start.with_free(free), regulation=regulation)
    found = CudaBackend(grid, "cuda", linear_solver).solve(batch, MIXED)
    assert found.vm[:, held[0, 0]].tolist() == [1.01, 1.01]
    np.testing.assert_allclose(3 * found.extra_q[0, -2], found.extra_q[0, -1], atol=1e-7)
    set_point = batch.set_point.copy()
    set_point[:, -2:] = found.vm[:, own[0]]
    Problem(grid, batch._replace(set_point=set_point)).assert_solved(found)


def row(array, s):
    return array[s if len(array) > 1 else 0]


def dense_ybus(circuit, own, outage=()):
    y = np.diag(own.gs + 1j * own.bs)
    for k, ends in enumerate(circuit.rows[:, 1:3]):
        tap = own.tap[k] * np.exp(1j * own.shift[k])
        stamp = np.array([[1 / abs(tap) ** 2, -1 / tap.conjugate()], [-1 / tap, 1]])
        y[np.ix_(ends, ends)] += (
            stamp * own.closed[k] * (k not in outage) / (own.r[k] + 1j * own.x[k])
        )
    return y


def random_grid(rng, n_bus, islands):
    """Island k holds the buses k, k + islands, ...; bus k is its reference.

    The first n_bus - islands branches are a spanning forest, so the others may go out.
    """
    to = np.array([*range(islands, n_bus), *range(2 * islands, n_bus, 3)], int)
    start = np.array([rng.choice(np.arange(t % islands, t, islands)) for t in to], int)
    ranges = {"r": (0.005, 0.02), "x": (0.03, 0.08), "tap": (0.99, 1.01), "shift": (-0.02, 0.02)}
    case = {name: rng.uniform(*limits, len(to)) for name, limits in ranges.items()}
    ones, shunt = np.ones(len(to)), rng.uniform(0.001, 0.02, n_bus)
    case = Parameters(**case, b=0 * ones, g=0 * ones, tap_to=ones, closed=ones, gs=shunt, bs=shunt)
    places = np.stack([start, start, to, to], axis=1), np.stack([start, to, start, to], axis=1)
    circuit = Circuit(
        Parameters(*(each[None] for each in case)), np.zeros((10, len(to))), ones, *places
    )
    is_reference = np.arange(n_bus) < islands
    is_plant = is_reference | (rng.random(n_bus) < 0.3)
    is_plant[-1] = True
    free = np.stack([~is_reference, ~is_plant], axis=1)
    return Grid(sp.csr_array(dense_ybus(circuit, case)), np.flatnonzero(is_plant), free, circuit)


def random_problem(seed=0, n_bus=6, size=3, features=(), islands=1):
    """Light loads on a strong grid, so every scenario has a solution near its start."""
    rng = np.random.default_rng(seed)
    islands = min(islands, n_bus)
    grid = random_grid(rng, n_bus, islands)
    buses, plants = (size, n_bus), (size, len(grid.plant_bus))

    free = grid.usually_free[None].repeat(size if {"narrowed", "widened"} & {*features} else 1, 0)
    if "narrowed" in features:
        free[:, :, 1] &= rng.random(buses) < 0.7
    if "widened" in features:
        free[0, -1, 1] = n_bus > islands
    outage = parameters = zip_load = balance = None
    case = grid.circuit.case
    if "outages" in features:
        outage = rng.choice([-1, *range(n_bus - islands, case.r.size)], (size, 2))
    if "parameters" in features:
        scaled = {"x": case.x, "tap": case.tap, "closed": case.closed, "bs": case.bs}
        own = {k: v * rng.uniform(0.99, 1, (size, v.size)) for k, v in scaled.items()}
        parameters = Parameters(**own, shift=-case.shift)
    if "zip" in features:
        zip_load = rng.uniform(0, 0.1, (*buses, 2, 2))
    if "balance" in features:
        reference, weight = np.arange(n_bus) % islands, np.zeros(buses)
        weight[:, grid.plant_bus] = rng.uniform(0.5, 1, plants)
        weight /= weight @ (reference[:, None] == reference)
        balance = Balance(reference[None], weight)

    va, vm = rng.uniform(-0.05, 0.05, buses), rng.uniform(0.98, 1.02, buses)
    start = Point(va, vm, Conditions(free, zip_load=zip_load, outage=outage, parameters=parameters))
    loads = rng.uniform(0, 0.3, buses), rng.uniform(0, 0.1, buses)
    generation = rng.uniform(0, 0.4, plants), rng.uniform(0, 0.1, (1, plants[1]))
    set_point = rng.uniform(0.99, 1.03, plants)
    return Problem(grid, Batch(size, start, *loads, *generation, set_point, balance))


problems = st.builds(
    random_problem,
    seed=st.integers(0, 2**16),
    n_bus=st.integers(1, 9),
    size=st.integers(1, 4),
    features=st.sets(st.sampled_from(FEATURES)),
    islands=st.integers(1, 2),
)
