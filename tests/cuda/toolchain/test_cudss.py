"""The cuDSS module through the real nvmath binding."""

import gc
import subprocess
import sys

import numpy as np
import pytest

import sable
from sable.backends.cuda import CudaBackend, use_stream
from sable.sparse import cudss
from sable.sparse.cudss import CudssLU
from sable.sparse.operators import Csr
from tests.cuda.problems import MIXED, random_problem
from tests.cuda.toolchain import host_gpu
from tests.cuda.toolchain.libraries import HAS_CUDSS


@pytest.fixture
def double(cudss_double, stand_in):
    """No test may leave a handle behind."""
    gc.collect()
    before = cudss_double.live_objects.value
    yield cudss_double
    gc.collect()
    assert cudss_double.live_objects.value == before


def two_by_two(cupy, index=np.int32, value=np.float32, vector=None):
    pattern = Csr(cupy.asarray([0, 2, 4], index), cupy.asarray([0, 1, 0, 1], index))
    rhs, solution = (
        cupy.asarray([[4, 11], [3, 4]], vector or value),
        cupy.zeros((2, 2), vector or value),
    )
    return pattern, cupy.asarray([[2, 1, 3, 4], [1, 0, 1, 1]], value), rhs, solution


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("value", [np.float32, np.float64])
def test_every_type_is_solved_in_place_and_new_values_are_seen(double, cupy, index, value):
    _, values, _, solution = buffers = two_by_two(cupy, index, value)
    lu, first = CudssLU(*buffers, stream=0), np.array([[1, 2], [3, 1]])
    for factorize, expected in ((lu.factorize, first), (lu.refactorize, first / 2)):
        factorize()
        lu.solve()
        np.testing.assert_allclose(solution.get(), expected, rtol=1e-6)
        values *= 2
    lu.close()
    lu.close()


def test_wrong_types_and_phases_are_refused(double, cupy):
    with pytest.raises(sable.DeviceError, match="INVALID_VALUE"):
        CudssLU(*two_by_two(cupy, vector=np.float64), stream=0)
    lu = CudssLU(*two_by_two(cupy), stream=0)
    for too_soon in (lu.solve, lu.refactorize):
        with pytest.raises(sable.DeviceError, match="INVALID_VALUE"):
            too_soon()
    lu.close()


def test_the_deterministic_mode_is_refused_in_a_uniform_batch(double, cupy, monkeypatch):
    def deterministic(config, blocks, configure=cudss._configure):
        configure(config, blocks)
        binding, on = cudss.import_cudss(), np.ones(1, np.int32)
        binding.config_set(config, binding.ConfigParam.DETERMINISTIC_MODE, on.ctypes.data, 4)

    monkeypatch.setattr(cudss, "_configure", deterministic)
    with pytest.raises(sable.DeviceError, match="EXECUTION_FAILED"):
        CudssLU(*two_by_two(cupy), stream=0)


def test_one_analysis_serves_every_iteration_and_call(double):
    def counts():
        return np.array(
            [c.value for c in (double.analyses, double.factorizations, double.refactorizations)]
        )

    problem, before = random_problem(), counts()
    backend = CudaBackend(problem.grid, "cuda", "cudss")
    steps = [backend.solve(problem.batch, MIXED).iterations.max() for _ in range(2)]
    assert (counts() - before).tolist() == [1, 2, sum(steps) - 2]
    assert double.analysed_rows.value == problem.grid.usually_free.sum()  # one scenario's


def test_kernels_and_cudss_run_on_the_callers_stream_and_device(double, linear_solver):
    problem = random_problem()
    backend = CudaBackend(problem.grid, "cuda:1", linear_solver)
    for pointer in (0x7000, 0x9000, 0, 0x7000):
        host_gpu.launches.clear()
        with use_stream(pointer, 1):
            problem.assert_solved(backend.solve(problem.batch, MIXED))
        assert {launch[1:] for launch in host_gpu.launches} == {(pointer, 1)}
        assert linear_solver == "blocks" or double.last_stream.value == pointer


def test_a_failed_allocation_splits_the_batch(double, monkeypatch):
    problem = random_problem(size=11)
    monkeypatch.setattr(double.most_rows, "value", 5 * int(problem.grid.usually_free.sum()))
    problem.assert_solved(CudaBackend(problem.grid, "cuda", "cudss").solve(problem.batch, MIXED))


def test_another_major_version_is_refused(double, monkeypatch):
    monkeypatch.setattr(double.major, "value", 0)
    with pytest.raises(sable.DeviceError, match=r"needs cuDSS 1\.x, but 0\.0"):
        sable.Solver(sable.load("demo"), "cuda", linear_solver="cudss")


REAL_LIBRARY = """
import numpy as np
from nvmath.bindings import cudss as binding
from sable.sparse import cudss
from tests.cuda import strict_cupy
from tests.cuda.toolchain.test_cudss import two_by_two

assert cudss.version()[0] == 1
config = binding.config_create()
cudss._configure(config, 300)
setting, written = np.full(1, -1, np.int32), np.zeros(1, np.uint64)
wanted = {"MATCHING_ALG": binding.MatchingAlg.NONE, "UBATCH_SIZE": 300, "DETERMINISTIC_MODE": 0}
for name, value in wanted.items():
    option = binding.ConfigParam[name]
    binding.config_get(config, option, setting.ctypes.data, 4, written.ctypes.data)
    assert setting[0] == value
for types in ((np.int32, np.float32), (np.int64, np.float64)):
    pattern, values, rhs, _ = two_by_two(strict_cupy.module(), *types)
    binding.matrix_destroy(cudss._sparse(pattern, values))
    binding.matrix_destroy(cudss._dense(rhs))
"""


def test_nvidias_own_library_accepts_our_settings_and_descriptors(toolchain):
    """These calls need no driver. The double is loaded in this process, so they get another."""
    if not HAS_CUDSS:
        pytest.skip("needs cuDSS from the cuda12 extra")
    ended = subprocess.run([sys.executable, "-c", REAL_LIBRARY], capture_output=True, check=False)
    assert ended.returncode == 0, ended.stderr.decode()
