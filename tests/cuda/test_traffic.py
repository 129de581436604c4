"""What crosses between host and device, counted on the stand-in for CuPy."""

import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import sable
from sable.backends.cuda import CudaBackend, use_stream
from sable.backends.seam import Point
from sable.solver import model_of
from tests.cuda import strict_cupy
from tests.cuda.problems import CAREFUL, MIXED, random_problem
from tests.cuda.traffic import traffic_of

pytestmark = pytest.mark.usefixtures("stand_in")


def demo_loads(cupy, size, spread=0.1):
    pd, qd = map(cupy.asarray, sable.sample_loads(sable.load("demo"), size, spread, seed=0))
    return {"pd": pd, "qd": qd}


@pytest.mark.parametrize(
    ("features", "method", "with_cudss"),
    [
        ((), MIXED, 7),
        (("narrowed", "widened", "outages", "parameters", "zip"), MIXED, 7),
        ((), CAREFUL, 8),
        (("balance",), MIXED, 9),
    ],
)
def test_an_iteration_only_launches(features, method, with_cudss, linear_solver):
    problem = random_problem(size=5, features=features)
    backend = CudaBackend(problem.grid, "cuda", linear_solver)

    def first_call(steps):
        return traffic_of(lambda: backend.solve(problem.batch, method._replace(max_iter=steps)))

    _, one, two = map(first_call, (0, 1, 2))
    assert two.launches - one.launches == (with_cudss if linear_solver == "cudss" else 7)
    assert two.library_calls == one.library_calls


@pytest.mark.parametrize("start", ["auto", "flat", "case", "an earlier result"])
@pytest.mark.parametrize("options", [{}, {"precision": "double", "distributed_slack": "pmax"}])
def test_a_warm_solve_waits_at_most_four_times(stand_in, linear_solver, start, options):
    net, size = sable.load("demo"), 4
    solver = sable.Solver(net, "cuda", linear_solver=linear_solver, **options)
    given = demo_loads(stand_in, size) | {"pg": stand_in.asarray(net.pg)}
    given["vg"] = stand_in.asarray(np.tile(net.vg, (size, 1)))
    given["start"] = solver.solve(**demo_loads(stand_in, size, 0.2)) if " " in start else start
    first = solver.solve(**given)
    assert first.iterations.get().min() >= 2
    traffic = traffic_of(lambda: solver.solve(**given))
    assert traffic.waits <= 4
    assert traffic.bytes <= 32 * size
    assert strict_cupy.events[-1] == "synchronize"  # so that any stream may use the result


@pytest.mark.parametrize("case", ["isolated_bus", "islands_with_slacks", "gens_share_bus"])
def test_so_does_one_on_an_unusual_grid(stand_in, case):
    net = sable.load(Path(__file__).parents[1] / "cases" / f"{case}.m")
    solver, found = sable.Solver(net, "cuda"), []
    pd = sable.sample_loads(net, 2, seed=0)[0]
    there = stand_in.asarray(pd)
    _, warm = (traffic_of(lambda: found.append(solver.solve(pd=there))) for _ in range(2))
    assert warm.waits <= 4
    np.testing.assert_allclose(found[1].vm.get(), sable.Solver(net).solve(pd=pd).vm, atol=1e-8)


def test_so_does_one_that_needs_many_more_steps_than_those_before_it(stand_in):
    net = sable.load("demo")
    solver, found = sable.Solver(net, "cuda"), []
    for _ in range(5):
        solver.solve(**demo_loads(stand_in, 2, spread=0.0))
    far = demo_loads(stand_in, 2, spread=0.9)
    assert traffic_of(lambda: found.append(solver.solve(**far))).waits == 4
    assert found[0].iterations.get().max() > 5
    fresh = sable.Solver(net, "cuda").solve(**far)
    for name in ("vm", "va", "iterations"):  # how the steps were queued changes no bit
        np.testing.assert_array_equal(getattr(found[0], name).get(), getattr(fresh, name).get())


def test_device_arrays_find_the_factors_of_their_start_from_the_last_call(stand_in):
    solver, loads = sable.Solver(sable.load("demo"), "cuda"), demo_loads(stand_in, 2)
    calls = [traffic_of(lambda: solver.solve(**loads)) for _ in range(2)]
    assert [call.kernels["factorise_blocks"] > 0 for call in calls] == [True, False]


def test_a_gradient_builds_the_jacobian_once(stand_in, linear_solver):
    solver = sable.Solver(sable.load("demo"), "cuda", linear_solver=linear_solver)
    result = solver.solve(**demo_loads(stand_in, 2))
    _, warm = (traffic_of(lambda: result.vjp({"qg": result.qg}, "vg")) for _ in range(2))
    assert warm.kernels["update_jacobian"] == 1
    assert warm.kernels["multiply_blocks"] > 6  # both products and the refinement used it


def test_the_free_memory_is_asked_for_only_by_a_larger_call(stand_in):
    solver, asked = sable.Solver(sable.load("demo"), "cuda"), []
    solver.solve()
    for size in (3, 3, 2, 4):
        traffic_of(lambda size=size: solver.solve(**demo_loads(stand_in, size)))
        asked.append(strict_cupy.events.count("memGetInfo"))
    assert asked == [1, 0, 0, 1]


def test_a_call_on_another_stream_is_queued_behind_the_last(stand_in):
    problem = random_problem()
    backend, vectors = CudaBackend(problem.grid, "cuda"), stand_in.ones((3, 1, 6, 2))
    for stream in (0x5000, 0x7000):
        with use_stream(stream, 0):
            traffic_of(lambda: backend.multiply(problem.point, vectors, transpose=False))
    assert strict_cupy.events[0] == ("stream follows", 0x5000)
    assert "synchronize" not in strict_cupy.events


def test_a_new_thread_can_solve(stand_in):
    solver, loads = sable.Solver(sable.load("demo"), "cuda"), demo_loads(stand_in, 2)
    expected = solver.solve(**loads).loading.get()
    with ThreadPoolExecutor(1) as pool:
        found = pool.submit(lambda: solver.solve(**loads).loading.get()).result()
    np.testing.assert_array_equal(found, expected)


def test_a_dlpack_producer_goes_in_without_a_copy(stand_in):
    net = sable.load("demo")
    pd = stand_in.asarray(sable.sample_loads(net, 3, seed=0)[0])
    solver = sable.Solver(net, "cuda")
    assert model_of(solver).backend.adopt(strict_cupy.Foreign(pd)).data.ptr == pd.data.ptr
    found = solver.solve(pd=strict_cupy.Foreign(pd)).vm.get()
    np.testing.assert_allclose(found, sable.Solver(net).solve(pd=pd.get()).vm, atol=1e-7)


def test_an_array_on_the_wrong_device_is_refused(stand_in):
    net = sable.load("demo")
    with pytest.raises(sable.DeviceError, match="on cuda:0, but the solver is on cuda:1"):
        sable.Solver(net, "cuda:1").solve(pd=stand_in.asarray(net.pd))
    with pytest.raises(sable.DeviceError, match="no cuda:2; the devices are 0 to 1"):
        sable.Solver(net, "cuda:2")


def test_a_stream_holds_for_its_own_thread_and_device_and_only_inside(stand_in):
    def stream():
        return stand_in.cuda.runtime.getDevice(), stand_in.cuda.get_current_stream().ptr

    elsewhere = []
    with use_stream(0x5000, 1):
        assert stream() == (1, 0x5000)
        thread = threading.Thread(target=lambda: elsewhere.append(stream()))
        thread.start()
        thread.join()
    assert [stream()] == elsewhere == [(0, 0)]


def test_the_stand_in_refuses_to_mix_host_and_device(stand_in):
    there = stand_in.asarray(np.ones(3))
    for mistake in (
        lambda: there + np.ones(3),
        lambda: np.ones(3) * there,
        lambda: np.asarray(there),
        lambda: stand_in.cos(np.ones(3)),
        lambda: stand_in.ascontiguousarray(np.ones(3)),
        lambda: there.__setitem__(slice(None), np.ones(3)),
    ):
        with pytest.raises(TypeError):
            mistake()
    assert stand_in.ascontiguousarray(there, float) is stand_in.asarray(there) is there


def test_a_start_is_known_by_its_numbers_and_one_on_the_device_is_never_trusted(stand_in):
    problem = random_problem().with_common_start()
    backend, (va, vm, conditions) = CudaBackend(problem.grid, "cuda"), problem.point

    def factorisations(va, vm):
        batch = problem.batch._replace(start=Point(va, vm, conditions))
        return traffic_of(lambda: backend.solve(batch, MIXED)).kernels["factorise_blocks"]

    assert [factorisations(va, vm), factorisations(va.copy(), vm.copy())] == [1, 0]
    vm += 0.001
    assert factorisations(va, vm) == 1
    there = stand_in.asarray(va), stand_in.asarray(vm)
    assert [factorisations(*there), factorisations(*there)] == [1, 1]
