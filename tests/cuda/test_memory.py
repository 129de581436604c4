"""Analyses are few, padding is small, memory is bounded, and a batch that does not fit is split."""

import gc
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import sable
from sable import DeviceError
from sable.backends.cuda import CudaBackend, cudss_solver, jacobian
from sable.backends.cuda.cudss_solver import MOST_SYSTEMS
from sable.backends.cuda.newton import Newton
from sable.backends.cuda.solvers import SystemKind
from sable.backends.seam import Memo, Regulation, select
from sable.kernels import SIMULATED
from tests.cuda import native_kernels, strict_cupy
from tests.cuda.problems import DOUBLE, FEATURES, MIXED, random_problem
from tests.cuda.test_backend import vectors_for


class Watched:
    """A cuDSS backend whose analyses are recorded, and fail above `room` scenarios."""

    def __init__(self, problem, room=np.inf):
        self.backend, self.analysed, self.alive = CudaBackend(problem.grid, "cuda", "cudss"), [], []
        analyse, analysed, alive = self.backend._device.analyse, self.analysed, self.alive

        def recorded(pattern, values, *vectors):
            if len(values) > room:
                raise MemoryError
            analysed.append(len(values))
            alive.append(weakref.ref(values))
            return analyse(pattern, values, *vectors)

        self.backend._device.analyse = recorded

    def analyses_for(self, problem, sizes, method=MIXED):
        for size in sizes:
            self.backend.solve(problem.batch._replace(size=size), method._replace(max_iter=0))
        return self.analysed


class Pieces:
    """Records the size of each piece of a batch. One above `room` runs out of memory."""

    def __init__(self, monkeypatch, room=np.inf):
        self.room, self.sizes = room, []
        build = jacobian.BaseJacobian.__init__

        def recorded(built, constants, point, status, *rest):
            if len(status) > self.room:
                raise MemoryError
            self.sizes.append(len(status))
            build(built, constants, point, status, *rest)

        monkeypatch.setattr(jacobian.BaseJacobian, "__init__", recorded)


def first_rows(problem, size):
    return problem._replace(batch=select(problem.batch, np.arange(size)))


def test_ragged_batches_retries_and_transposed_solves_share_one_analysis():
    problem = random_problem(n_bus=3, size=30)
    watched = Watched(problem)
    for size in (30, 17, 16, 29):
        part = first_rows(problem, size)
        part.assert_solved(watched.backend.solve(part.batch, MIXED))
    options = {"transpose": True, "precision": "mixed", "refine": True}
    assert watched.backend.solve_linear(problem.point, vectors_for(problem), **options)[1].all()
    assert watched.analysed == [32]


def test_a_call_owes_nothing_to_the_one_before(linear_solver):
    problem, spoiled = random_problem(features=FEATURES), random_problem(features=FEATURES)
    fresh = CudaBackend(problem.grid, "cuda", linear_solver).solve(problem.batch, MIXED)
    backend = CudaBackend(problem.grid, "cuda", linear_solver)
    spoiled.batch.pd[:] *= 1e200
    backend.solve(select(spoiled.batch, np.arange(9) % 3), MIXED)
    again = backend.solve(problem.batch, MIXED)
    backend.solve(spoiled.batch, MIXED)  # nor do its answers share memory with the next
    np.testing.assert_allclose(again.va, fresh.va, atol=1e-13)


def test_few_analyses_are_kept_and_all_go_with_the_backend():
    problem = random_problem(n_bus=2, size=1)
    watched = Watched(problem)
    for method in (MIXED, DOUBLE):
        watched.analyses_for(problem, (1, 20, 40, 80), method)
    alive = watched.alive
    assert watched.analysed == [16, 32, 64, 128] * 2
    assert sum(buffer() is not None for buffer in alive) == MOST_SYSTEMS
    del watched
    gc.collect()
    assert all(buffer() is None for buffer in alive)


def test_a_small_batch_does_not_pay_for_an_earlier_large_one():
    problem = random_problem(n_bus=2, size=1)
    assert Watched(problem).analyses_for(problem, (1024, 64, 600, 1, 5)) == [1024, 64, 16]


def test_a_batch_just_over_the_limit_on_entries_is_halved_and_not_padded(monkeypatch):
    problem = random_problem(n_bus=2, size=1)
    watched = Watched(problem)
    entries = len(watched.backend._constants.operator("J1").pattern.indices)
    monkeypatch.setattr(cudss_solver, "MOST_ENTRIES", 1037 * entries)
    assert watched.analyses_for(problem, [1100]) == [640]


def test_an_analysis_that_does_not_fit_is_tried_without_padding_and_then_halved():
    problem = random_problem(size=10)
    watched = Watched(problem, room=5)
    problem.assert_solved(watched.backend.solve(problem.batch, MIXED))
    assert set(watched.analysed) == {5}


@pytest.mark.parametrize("foreseen", [True, False])
def test_a_batch_that_does_not_fit_is_split(foreseen, linear_solver, monkeypatch):
    problem = random_problem(size=10, features=FEATURES)
    backend = CudaBackend(problem.grid, "cuda", linear_solver)
    options = {"transpose": True, "precision": "mixed", "refine": True}
    arguments = problem.point, vectors_for(problem)
    solved, product = (
        backend.solve_linear(*arguments, **options),
        backend.multiply(*arguments, transpose=True),
    )
    backend = CudaBackend(problem.grid, "cuda", linear_solver)

    pieces = Pieces(monkeypatch, room=np.inf if foreseen else 4)
    if foreseen:
        room = 5.5 * backend.scenario_bytes(SystemKind(True, "mixed"))
        backend._device.spare_bytes = lambda: int(room) - backend._solver.kept_bytes()
    problem.assert_solved(backend.solve(problem.batch, MIXED))
    assert pieces.sizes == ([4, 3, 3] if foreseen else [2] * 5)
    answer, good = backend.solve_linear(*arguments, **options)
    np.testing.assert_allclose(answer, solved[0], atol=1e-9)
    assert good.tolist() == [True] * 10
    np.testing.assert_array_equal(backend.multiply(*arguments, transpose=True), product)


def test_a_shortage_of_memory_is_forgotten_once_it_has_passed(linear_solver, monkeypatch):
    problem, pieces = random_problem(size=8), Pieces(monkeypatch, room=4)
    backend = CudaBackend(problem.grid, "cuda", linear_solver)
    backend.solve(problem.batch, MIXED)
    pieces.room = 8
    problem.assert_solved(backend.solve(problem.batch, MIXED))
    assert pieces.sizes == [4, 4, 8]


def test_no_room_at_all_is_a_device_error(linear_solver, monkeypatch):
    problem = random_problem()
    backend = CudaBackend(problem.grid, "cuda", linear_solver)
    Pieces(monkeypatch, room=0)
    with pytest.raises(DeviceError, match="no room for even one scenario"):
        backend.solve(problem.batch, MIXED)


def test_the_jacobian_of_a_whole_batch_is_let_go_when_only_pieces_fit(monkeypatch):
    problem, memo = random_problem(size=4), Memo()
    backend, vectors = CudaBackend(problem.grid, "cuda"), vectors_for(problem)
    backend.multiply(problem.point, vectors, transpose=False, memo=memo)
    assert memo.jacobian.size == 4
    monkeypatch.setattr(backend, "_room", lambda *call: 2)
    backend.multiply(problem.point, vectors, transpose=False, memo=memo)
    assert memo.jacobian is None


def test_many_right_hand_sides_make_the_pieces_smaller(monkeypatch):
    problem, pieces = random_problem(size=4), Pieces(monkeypatch)
    backend = CudaBackend(problem.grid, "cuda")
    backend._device.spare_bytes = lambda: 6 * backend.scenario_bytes(SystemKind(False, "mixed"), 1)
    for count in (1, 10):
        backend.multiply(problem.point, vectors_for(problem, count), transpose=False)
    assert pieces.sizes == [4, 1, 1, 1, 1]


@pytest.mark.skipif(not SIMULATED, reason="counts the simulator's host buffers")
@pytest.mark.parametrize("count", [1, 20])
def test_the_memory_formula_covers_a_linear_solve(count, monkeypatch):
    monkeypatch.setattr("sable.kernels.launch._simulate", native_kernels.launch)
    problem = random_problem(n_bus=60, size=128)
    backend, rhs = CudaBackend(problem.grid, "cuda"), vectors_for(problem, count)
    options = {"transpose": True, "precision": "mixed", "refine": True}
    backend.solve_linear(problem.point, rhs, **options)
    tracemalloc.start()
    assert backend.solve_linear(problem.point, rhs.copy(), **options)[1].all()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 0.6 < peak / (128 * backend.scenario_bytes(SystemKind(False, "mixed"), count)) <= 1


def test_a_device_that_is_full_at_any_point_is_a_device_error(stand_in, monkeypatch):
    net = sable.load("demo")
    solver, pd = sable.Solver(net, "cuda"), stand_in.asarray(np.tile(net.pd, (24, 1)))
    result = solver.solve(pd=pd)
    # Pieces of a batch still fit, but neither their joined voltages nor the flows do.
    monkeypatch.setattr(strict_cupy, "largest_block", pd.nbytes - 1)
    for call in (lambda: solver.solve(pd=pd), lambda: result.pf):
        with pytest.raises(DeviceError, match=r"out of memory.*fewer scenarios"):
            call()
    on_host = solver.solve(pd=pd.get())
    np.testing.assert_array_equal(on_host.vm, result.vm.get())


def test_threads_share_a_backend(linear_solver):
    problem = random_problem(size=8)
    backend = CudaBackend(problem.grid, "cuda", linear_solver)
    parts = [first_rows(problem, size) for size in range(1, 9)]
    with ThreadPoolExecutor(4) as pool:
        solutions = pool.map(lambda part: backend.solve(part.batch, MIXED), parts)
    for part, solution in zip(parts, solutions, strict=True):
        part.assert_solved(solution)


@pytest.mark.skipif(not SIMULATED, reason="counts the simulator's host buffers")
@pytest.mark.parametrize(("method", "regulates"), [(MIXED, False), (DOUBLE, False), (MIXED, True)])
def test_the_memory_formula_counts_every_buffer(method, regulates, linear_solver, monkeypatch):
    monkeypatch.setattr(cudss_solver, "FILL_ALLOWANCE", 0)  # the factors are cuDSS's own
    monkeypatch.setattr("sable.kernels.launch._simulate", lambda *launch: None)
    monkeypatch.setattr("sable.backends.cuda.device.SimulatedLU.__init__", lambda *given: None)
    problem = random_problem(n_bus=60, size=512)
    backend, kind = (
        CudaBackend(problem.grid, "cuda", linear_solver),
        SystemKind(regulates, method.precision),
    )
    expected = 512 * backend.scenario_bytes(kind, plants_move=regulates)
    tracemalloc.start()
    batch = select(problem.batch, np.arange(512))
    batch = batch._replace(start=select(batch.start, np.arange(1)))
    if regulates:  # Every plant holds its own bus.
        buses, weight = problem.grid.plant_bus[None], np.ones(batch.set_point.shape)
        batch = batch._replace(regulation=Regulation(buses, buses, weight, weight, weight[:1]))
    newton = Newton(backend._constants, backend._solver, kind, batch, method)
    used, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del newton
    assert used == pytest.approx(expected, rel=0.05)
