"""Every kernel compiles for real GPUs, with the argument types that the driver passes."""

import itertools
import re
import subprocess
import sys

import numpy as np
import pytest
from numba import cuda

import sable
from sable import kernels
from sable.backends.cuda import CudaBackend
from sable.kernels import launch
from sable.versions import installed_versions
from tests.cuda.discovery import KERNELS
from tests.cuda.problems import CAREFUL, FEATURES, MIXED, random_problem
from tests.cuda.toolchain.libraries import installed_file


def use_everything():
    for features, linear_solver in itertools.product(((), FEATURES), ("blocks", "cudss")):
        problem, vectors = random_problem(features=features), np.ones((3, 1, 6, 2))
        backend = CudaBackend(problem.grid, "cuda", linear_solver)
        for method in (MIXED, CAREFUL, CAREFUL._replace(precision="mixed")):
            backend.solve(problem.batch, method)
            options = {"transpose": True, "precision": method.precision, "refine": True}
            backend.solve_linear(problem.point, vectors, **options)
        backend.multiply(problem.point, vectors, transpose=True)
    patches = map(sys.modules["cupy"].asarray, ([[0]], [[[1.0, 2.0]]], [[[0.0, 0.0]]]))
    kernels.bind(kernels.patch_admittance, (1, 1), *patches)()
    net = sable.load("demo")
    pd = sys.modules["cupy"].asarray(net.pd)
    result = sable.Solver(net, "cuda", q_limits=True).solve(pd=pd, outage=[0, 1])
    return result.vjp({"loading": result.loading}, "pd")


@pytest.fixture(scope="module")
def signatures(stand_in):
    use_everything()
    return {name: [types for _, types in KERNELS[name].specializations] for name in KERNELS}


@pytest.mark.parametrize("name", KERNELS)
def test_ptx_assembles_with_no_spills(signatures, name, tmp_path):
    """PTX serves every later GPU. CUDA 12 makes it for the oldest, and CUDA 13 for the newest."""
    assert 1 <= len(signatures[name]) <= 2  # FP32 and FP64; a third would be a needless compile
    ptxas = installed_file("nvidia-cuda-nvcc-cu12", "ptxas")
    targets = (80, 89, 90) if installed_versions(["nvidia-cuda-nvcc-cu12"]) else (90,)
    for types in signatures[name]:
        ptx, _ = cuda.compile_ptx(KERNELS[name], types, cc=divmod(targets[0], 10))
        assert f".target sm_{targets[0]}" in ptx
        assert not re.search(r"(div|rem)\.[su]64|atom.*\.cas", ptx)  # each is a slow loop
        if "bar.sync" in ptx:
            assert re.search(r"ld(\.global)?\.v[24]\.[fb]", ptx)  # a block is read at once
        (tmp_path / "kernel.ptx").write_text(ptx)
        for target in targets:
            command = [ptxas, "-v", f"-arch=sm_{target}", "kernel.ptx"]
            done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
            assert set(re.findall(r"(\d+) bytes spill", done.stderr)) == {"0"}
            assert int(re.search(r"Used (\d+) registers", done.stderr)[1]) <= 128  # for 512 workers


def test_a_launch_marshals_nothing_that_an_earlier_one_has(stand_in, monkeypatch):
    kernel = kernels.patch_admittance
    entry, change, total = map(stand_in.asarray, ([[0]], [[[1.0, 2.0]]], [[[0.0, 0.0]]]))
    first = kernels.bind(kernel, (1, 1), entry, change, total)
    monkeypatch.setattr("numba.cuda.dispatcher._Kernel._prepare_args", None)
    first()
    kernels.bind(kernel, (1, 1), entry, change, total)()
    assert total.get().tolist() == [[[2, 4]]]


@pytest.mark.filterwarnings("ignore:Grid size")
def test_a_numba_cuda_with_other_internals_launches_the_ordinary_way(stand_in, monkeypatch):
    monkeypatch.setattr(launch, "_flattened", lambda *given: given.missing)
    launch._prepare.cache_clear()
    problem = random_problem()
    problem.assert_solved(CudaBackend(problem.grid, "cuda").solve(problem.batch, MIXED))
    launch._prepare.cache_clear()


def test_a_kernel_refuses_a_host_array_rather_than_copy_it(stand_in):
    with pytest.raises(sable.InputError, match="needs device arrays"):
        kernels.bind(kernels.patch_admittance, (1, 1), np.zeros((1, 1), int), None, None)


def test_scenarios_beyond_the_grids_height_are_reached(stand_in, monkeypatch):
    monkeypatch.setattr(launch, "_MOST_BLOCKS_IN_Y", 2)
    problem = random_problem(n_bus=140, size=5, features=FEATURES)
    problem.batch.pd[:] *= 0.5
    problem.assert_solved(CudaBackend(problem.grid, "cuda").solve(problem.batch, MIXED))
