"""The disk cache, other processors, bounds checks and the lanes' own mathematics."""

import inspect
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable.backends.cpu.algebra import SMALL_ANGLE, TINY_ANGLE, later_terms, rectangular, turned
from sable.backends.cpu.newton import relaxation
from sable.backends.cpu.tiles import Tile
from sable.backends.cpu.transfer import read_four, rows_in_lanes, write_four
from sable.backends.cpu.workspace import TileShape, allocate
from sable.jit import cache
from sable.solver import model_of
from sable.sparse import elimination

SAMPLE = "import sable; print(sable.sample_loads(sable.load('demo'), 1)[0].sum())"


def python(code, folder=None, **environment):
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=folder or Path(sable.__file__).parent.parent,
        env=os.environ | {name: str(value) for name, value in environment.items()},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout, "compiling" in done.stderr


def test_the_cache_is_reused_mended_when_damaged_and_dropped_when_a_source_changes(tmp_path):
    shutil.copytree(Path(sable.__file__).parent, tmp_path / "sable")

    def run():
        return python(SAMPLE, tmp_path, SABLE_CACHE_DIR=tmp_path / "cache")

    answer, compiled = run()
    assert compiled
    assert run() == (answer, False)
    (entry,) = (tmp_path / "cache").glob("*/*")
    content = bytearray(entry.read_bytes())
    content[len(content) // 3] ^= 0xFF
    entry.write_bytes(content)
    assert run() == (answer, True)
    assert run() == (answer, False)
    for module, is_imported in (("solver.py", False), ("arrays.py", True)):
        with (tmp_path / "sable" / module).open("a") as source:
            source.write("# changed\n")
        assert run() == (answer, is_imported)
    assert not list((tmp_path / "sable").rglob("*.nb?"))  # the install may be read-only


def test_an_edit_of_the_grids_tables_keeps_the_solvers_compiled_code(monkeypatch):
    read, hashed = cache._read, set()
    monkeypatch.setattr(cache, "_read", lambda module: hashed.add(module) or read(module))
    build_id = inspect.unwrap(cache._build_id)
    for module in ("backends.cpu.backend", "backends.cpu.flows", "backends.cuda.backend"):
        build_id(f"sable.{module}")
    assert {"sable.physics", "sable.kernels.lu", "sable.backends.cpu.lanes"} <= hashed
    assert not [module for module in hashed if module.startswith("sable.grid")]


def test_no_writable_cache_is_no_fault(tmp_path):
    (tmp_path / "file").touch()
    answer, compiled = python(SAMPLE, SABLE_CACHE_DIR=tmp_path / "file" / "cache")
    assert compiled
    assert float(answer) == sable.sample_loads(sable.load("demo"), 1)[0].sum()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 processor")
def test_a_processor_without_avx_or_fma_gets_the_same_answer():
    code = (
        "import sable; from sable.backends.cpu.tiling import tile_width; n = sable.load('demo');"
        "print(tile_width(), *sable.Solver(n).solve(*sable.sample_loads(n, 9)).va[8])"
    )
    width, *va = python(code, NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES="")[0].split()
    net = sable.load("demo")
    assert width == "4"
    wanted = sable.Solver(net).solve(*sable.sample_loads(net, 9)).va[8]
    assert_allclose(np.array(va, float), wanted, atol=1e-8)


def test_lane_loads_and_stores_are_bounds_checked():
    @numba.njit(boundscheck=True)
    def copy_row(tile, source, target, lane):
        tile[target] = tile[source]
        tile[0, 1, lane] = 1

    tile = Tile(float, 3, 2, 4)
    tile.values[2] = 7
    copy_row(tile, 2, 1, 3)
    assert tile.values.sum() == 2 * 8 * 7 + 1
    for indices in ((3, 0, 0), (0, 3, 0), (-1, 0, 0), (0, 0, 4)):
        with pytest.raises(IndexError):
            copy_row(tile, *indices)


def test_sine_and_cosine_hold_for_large_angles():
    @numba.njit
    def fill(angles, out):
        for i in range(angles.rows):
            out[2 * i], out[2 * i + 1] = rectangular(angles[i], 1.0)

    angles, out = Tile(float, 500, 1, 8), Tile(float, 1000, 1, 8)
    rng = np.random.default_rng(0)
    angles.values[:] = rng.uniform(-1, 1, (500, 1, 8)) * np.geomspace(1e-3, 1e5, 500)[:, None, None]
    angles.values[0, 0] = np.arange(8) * np.pi / 2
    fill(angles, out)
    assert_allclose(out.values[::2], np.cos(angles.values), rtol=0, atol=5e-16)
    assert_allclose(out.values[1::2], np.sin(angles.values), rtol=0, atol=5e-16)


@pytest.mark.parametrize("widest", [TINY_ANGLE, SMALL_ANGLE])
def test_a_small_turn_rounds_only_once(widest):
    rng = np.random.default_rng(0)
    angle, growth = rng.uniform(-widest, widest, (2, 1000))
    voltage = np.exp(1j * rng.uniform(-4, 4, 1000))
    later = later_terms.py_func(angle) if widest > TINY_ANGLE else (0, 0)
    e, f = turned.py_func(voltage.real, voltage.imag, angle, growth, later)
    assert_allclose(e + 1j * f, voltage * (1 + growth) * np.exp(1j * angle), rtol=0, atol=5e-16)


@pytest.mark.parametrize("width", [4, 8, 16])
def test_four_columns_are_transposed_within_bounds(width):
    @numba.njit(boundscheck=True)
    def copy(tile, source, target, scenario, column):
        rows = rows_in_lanes(tile, source, scenario)
        tile[0] = read_four(source, rows, column)
        write_four(target, rows, 0, tile[0])

    tile, scenario = Tile(float, 1, 4, width), np.random.default_rng(0).permutation(width)
    source, target = np.arange(7.0 * width).reshape(width, 7), np.zeros((width, 4))
    copy(tile, source, target, scenario, 3)
    assert tile.values[0].T.tolist() == source[scenario, 3:].tolist()
    assert target.tolist() == source[:, 3:].tolist()
    for rows, column in ((scenario, 4), (scenario + 1, 0)):
        with pytest.raises(IndexError):
            copy(tile, source, target, rows, column)


@pytest.mark.parametrize("threads", [2, None])
def test_a_thread_that_outlives_the_main_one_can_solve(threads):
    code = f"""
import sable, threading
net = sable.load("demo")
def job():
    threading.main_thread().join()
    solver = sable.Solver(net, threads={threads})
    print(solver.solve(*sable.sample_loads(net, 5000)).converged.sum())
threading.Thread(target=job).start()
"""
    assert python(code)[0].strip() == "5000"


def test_relaxation_sums_a_geometric_series_and_spares_the_other_lanes():
    @numba.njit
    def factors(work, earlier):
        earlier[0] = relaxation(work, work.moving[0], earlier[0])

    model = model_of(sable.Solver(sable.load("demo"))).backend.model
    work = allocate(model, 0, TileShape(np.float32, 4, 0, False))
    earlier = Tile(np.float32, 1, 1, 4)
    work.last_step.values[:] = np.random.default_rng(0).normal(size=(13, 2, 4))
    work.step.values[:] = work.last_step.values * [0.2, -0.1, 0.2, 0.2]
    work.moving.values[:], earlier.values[:] = [1, 1, 0, 1], [1, 1, 1, 0]
    factors(work, earlier)
    assert_allclose(earlier.values.ravel(), [1 / 0.8, 1 / 1.1, 1, 1], rtol=1e-6)


def test_the_ordering_is_the_same_when_its_room_runs_out(monkeypatch):
    pattern = sable.load("case300").ybus
    wanted = elimination.elimination_order(pattern).tolist()
    assert sorted(wanted) == list(range(300))
    monkeypatch.setattr(elimination, "_FIRST_ROOM", 1)
    assert elimination.elimination_order(pattern).tolist() == wanted
