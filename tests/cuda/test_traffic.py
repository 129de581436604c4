"""What crosses between host and device, counted on the stand-in for CuPy."""

import threading
from collections import Counter

import numpy as np
import pytest

import sable
from sable.backends.cuda import CudaBackend, use_stream
from tests.cuda import strict_cupy
from tests.cuda.problems import CAREFUL, MIXED, random_problem

pytestmark = pytest.mark.usefixtures("stand_in")


def events_of(call):
    strict_cupy.events.clear()
    call()
    return Counter(strict_cupy.events)


@pytest.mark.parametrize(
    ("features", "method", "with_cudss"),
    [
        ((), MIXED, 7),
        (("narrowed", "widened", "outages", "parameters", "zip"), MIXED, 7),
        ((), CAREFUL, 8),
        (("balance",), MIXED, 9),
    ],
)
def test_an_iteration_only_launches_and_reads_one_byte_for_each_scenario(
    features, method, with_cudss, linear_solver
):
    problem, launches = random_problem(size=5, features=features), 7
    if linear_solver == "cudss":
        launches = with_cudss
    backend = CudaBackend(problem.grid, "cuda", linear_solver)
    backend.solve(problem.batch, method)
    one, two = (
        events_of(lambda steps=steps: backend.solve(problem.batch, method._replace(max_iter=steps)))
        for steps in (1, 2)
    )
    assert two - one == {"launch": launches, ("download", 5): 1}


def test_a_solve_on_device_arrays_moves_nothing_that_grows_with_batch_times_buses(stand_in):
    net, size = sable.load("demo"), 40
    solver = sable.Solver(net, "cuda")
    pd, qd = map(stand_in.asarray, sable.sample_loads(net, size, seed=0))
    solver.solve(pd=pd, qd=qd)
    copies = [event for event in events_of(lambda: solver.solve(pd=pd, qd=qd)) if len(event) == 2]
    assert 0 < max(nbytes for _, nbytes in copies) <= 24 * size  # three numbers for each scenario


def test_a_dlpack_producer_goes_in_without_a_copy(stand_in):
    net = sable.load("demo")
    pd = stand_in.asarray(sable.sample_loads(net, 3, seed=0)[0])
    solver = sable.Solver(net, "cuda")
    assert solver._engine.backend.adopt(strict_cupy.Foreign(pd)).data.ptr == pd.data.ptr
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
        lambda: there.__setitem__(slice(None), np.ones(3)),
    ):
        with pytest.raises(TypeError):
            mistake()
