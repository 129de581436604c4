"""The cubins that Sable really loads, and how it finds and launches them."""

import itertools
import os
import re
import subprocess
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numba import cuda

import sable
from sable import kernels
from sable.backends.cuda import CudaBackend
from sable.kernels import launch
from sable.kernels.threads import MOST_WORKERS
from tests.cuda import strict_cupy
from tests.cuda.discovery import KERNELS
from tests.cuda.problems import CAREFUL, FEATURES, MIXED, in_rounds, random_problem, regulated
from tests.cuda.toolchain import host_gpu
from tests.cuda.toolchain.machine_code import MachineCode

REGISTERS_IN_A_MULTIPROCESSOR = 65536
TEAM_KERNELS = "find_step", "factorise_blocks", "solve_blocks", "prepare_compensation"


def use_everything():
    for features, linear_solver in itertools.product(((), FEATURES), ("blocks", "cudss")):
        problem, vectors = random_problem(features=features), np.ones((3, 1, 6, 2))
        backend = CudaBackend(problem.grid, "cuda", linear_solver)
        for method in (MIXED, CAREFUL, CAREFUL._replace(precision="mixed")):
            backend.solve(problem.batch, method)
            options = {"transpose": True, "precision": method.precision, "refine": True}
            backend.solve_linear(problem.point, vectors, **options)
        backend.multiply(problem.point, vectors, transpose=True)
    in_rounds(random_problem(features=["balance"]))
    regulated()
    apart = random_problem(features=["outages"]).switched_apart()
    for method in (MIXED, MIXED._replace(precision="double")):
        apart.assert_solved(CudaBackend(apart.grid, "cuda").solve(apart.batch, method))
    net = sable.load("demo")
    pd = sys.modules["cupy"].asarray(net.pd)
    result = sable.Solver(net, "cuda", q_limits=True).solve(pd=pd, outage=[0, 1])
    return result.vjp({"loading": result.loading}, "pd")


def launched_by(work):
    """By kernel, the machine code of each variant of it that `work` launches."""
    host_gpu.launches.clear()
    work()
    found = defaultdict(list)
    for kernel in dict.fromkeys(kernel for kernel, *_ in host_gpu.launches):
        found[kernel.name].append(MachineCode(kernel.cubin))
    return found


@pytest.fixture(scope="module")
def loaded(stand_in):
    return launched_by(use_everything)


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_has_few_variants_and_none_of_the_slow_loops(loaded, name):
    assert 1 <= len(loaded[name]) <= 2  # FP32 and FP64; a third would be a needless compile
    for code in loaded[name]:
        assert not code.places_of(r"CALL.*(div|rem)_[su]64|ATOM.*CAS")
        # An integer division starts with this conversion. Only repeated rows need one.
        assert bool(code.places_of(r"I2F.*\.RP")) == (name == "pull_back_flows")
        assert name in TEAM_KERNELS or not code.places_of("SpillRefill")


def assert_fit_for_two_teams(code):
    assert 2 * MOST_WORKERS * code.registers <= REGISTERS_IN_A_MULTIPROCESSOR
    loops = code.inner_loops()
    assert any(re.search(r"LDG?\.E\.128", loop) for loop in loops)  # a block is read at once
    for loop in loops:
        assert not re.search(r"ISETP\S*\.(EX|[SU]64)", loop), "a 64-bit comparison"
        assert not re.search(r"SHF\.R\.S32\.HI", loop), "the sign of an index, to wrap it around"
        assert "SpillRefill" not in loop


@pytest.mark.parametrize("name", TEAM_KERNELS)
def test_two_teams_fit_a_multiprocessor_and_their_inner_loops_count_in_32_bits(loaded, name):
    assert len(loaded[name]) == 2
    for code in loaded[name]:
        assert_fit_for_two_teams(code)
    in_fp32, _ = loaded[name]  # `use_everything` begins in mixed precision
    assert not in_fp32.places_of("SpillRefill")


@pytest.mark.parametrize("capability", ["80", "89"])
def test_so_it_is_on_older_gpus(stand_in, monkeypatch, capability):
    problem = random_problem()
    backend = CudaBackend(problem.grid, "cuda")
    monkeypatch.setattr(strict_cupy.Device, "compute_capability", capability)
    for name in ("_loaded", "_toolchain"):  # which remember the device that they have met
        monkeypatch.setattr(launch, name, getattr(launch, name).__wrapped__)
    (code,) = launched_by(lambda: backend.solve(problem.batch, MIXED))["find_step"]
    assert code.architecture == capability
    assert not code.places_of("SpillRefill")
    assert_fit_for_two_teams(code)


def test_the_norm_is_reduced_in_a_warp_before_its_one_atomic(loaded):
    (code,) = loaded["evaluate_residual"]
    (atomic,) = code.places_of(r"\b(RED|ATOM)G?\.")
    shuffles = [code.instructions[k] for k in code.places_of(r"SHFL\.BFLY") if k < atomic]
    assert {each.split(", ")[3] for each in shuffles} == {"0x10", "0x8", "0x4", "0x2", "0x1"}


@pytest.mark.parametrize("block", [(32, 4), (128, 1), (20, 3)])
def test_the_norm_is_right_whether_or_not_rows_are_whole_warps(stand_in, monkeypatch, block):
    problem = random_problem(n_bus=150, size=5)
    monkeypatch.setattr(launch, "launch_shape", lambda *work: ((2, 1), block))
    found = CudaBackend(problem.grid, "cuda").solve(problem.batch, MIXED._replace(max_iter=0))
    for s, voltages in enumerate(zip(found.va, found.vm, strict=True)):
        left = problem.mismatch(s, *voltages)[problem.free(s)]
        assert found.mismatch[s] == pytest.approx(abs(left).max(), rel=1e-12)


def test_new_buffers_and_batch_sizes_prepare_no_launch_anew(stand_in):
    net = sable.load("demo")
    solver, kept = sable.Solver(net, "cuda", q_limits=True), []

    def solve(size):
        pd = stand_in.asarray(sable.sample_loads(net, size, seed=0)[0])
        kept.append(solver.solve(pd=pd, outage=np.arange(size) % 2))
        return launch._loaded.cache_info().misses

    assert solve(4) == solve(4) == solve(7) == solve(2)


SOLVE = """
import sable
from tests.cuda.toolchain import host_gpu, libraries

with libraries.as_gpu() as cupy:
    net = sable.load("demo")
    result = sable.Solver(net, "cuda").solve(pd=cupy.asarray(1.1 * net.pd))
    assert not result.fallback.any()
    print(len(set(host_gpu.compilations)), result.vm.get().sum())
"""


def test_a_second_process_compiles_nothing_and_a_damaged_cubin_is_made_again(toolchain, tmp_path):
    def run():
        environment = os.environ | {"SABLE_CACHE_DIR": str(tmp_path)}
        printed = subprocess.check_output([sys.executable, "-c", SOLVE], env=environment, text=True)
        compiled, answer = printed.split()
        return int(compiled), answer

    compiled, answer = run()
    assert compiled >= 10
    assert run() == (0, answer)
    (entry,) = tmp_path.glob("*/*.update_state-*")
    entry.write_bytes(entry.read_bytes()[:-100])
    assert run() == (1, answer)


def test_a_users_kernel_takes_any_view_and_number_and_stays_off_the_disk(stand_in, monkeypatch):
    @cuda.jit
    def scale(values, factor, count, chosen):
        for s in kernels.my_scenarios(values.shape[0]):
            for k in kernels.my_items(count):
                values[s, k] *= factor if chosen else 0

    monkeypatch.setattr(launch, "write_entry", None)
    values = stand_in.ones((2, 6))
    kernels.bind(scale, (2, 3), values[:, ::2], np.float32(3), 2, True)()
    assert values.get().tolist() == [[3, 1, 3, 1, 1, 1]] * 2


def test_the_double_refuses_what_a_driver_refuses(stand_in):
    @cuda.jit(launch_bounds=64)
    def leaves_early(values):
        if cuda.threadIdx.x < 40:
            cuda.syncthreads()

    def launch_with(workers):
        return launch.bind_teams(leaves_early, 1, workers, stand_in.ones(1))

    launch_with(32)()
    with pytest.raises(AssertionError, match="missed a barrier"):
        launch_with(64)()
    with pytest.raises(AssertionError, match="too many threads"):
        launch_with(96)()
    with ThreadPoolExecutor(1) as pool, pytest.raises(AssertionError, match="INVALID_CONTEXT"):
        pool.submit(launch_with(32)).result()


def test_a_kernel_refuses_an_array_of_another_device(stand_in):
    elsewhere = stand_in.zeros((1, 1))
    with stand_in.cuda.Device(1), pytest.raises(sable.DeviceError, match="is on cuda:0"):
        kernels.bind(kernels.recover_generation, (1, 1), elsewhere, *[None] * 4)


def test_a_kernel_refuses_a_host_array_rather_than_copy_it(stand_in):
    with pytest.raises(sable.InputError, match="needs device arrays"):
        kernels.bind(kernels.recover_generation, (1, 1), np.zeros((1, 1), int), *[None] * 4)


def test_scenarios_beyond_the_grids_height_are_reached(stand_in, monkeypatch):
    monkeypatch.setattr(launch, "_MOST_BLOCKS_IN_Y", 2)
    problem = random_problem(n_bus=140, size=5, features=FEATURES)
    problem.batch.pd[:] *= 0.5
    problem.assert_solved(CudaBackend(problem.grid, "cuda").solve(problem.batch, MIXED))
