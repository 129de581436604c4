"""Tiles, threads, forks and interrupts."""

import copy
import gc
import multiprocessing
import pickle
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable.backends.cpu import backend, tiling
from sable.backends.cpu.threads import share
from sable.solver import expect_batches
from sable.solving.fields import FIELDS
from tests.rebuilding import random_splits
from tests.solver.regulated import with_compensator

NET = sable.load("case118")
PD, QD = sable.sample_loads(NET, 100, spread=0.5)


@pytest.mark.parametrize("start", ["auto", "flat"])
def test_the_thread_count_changes_no_bit(start):
    one, *others = (sable.Solver(NET, threads=n).solve(PD, QD, start=start) for n in (1, 2, 5))
    for other in others:
        for field in ("va", "vm", "qg", "loading", "iterations"):
            assert_array_equal(getattr(other, field), getattr(one, field))


@pytest.mark.filterwarnings("ignore::sable.SableWarning")
@pytest.mark.parametrize("start", ["auto", "flat"])
@pytest.mark.parametrize("slack", [None, "pmax"])
def test_the_order_of_unlike_scenarios_changes_no_bit(start, slack):
    rng, solver = np.random.default_rng(0), sable.Solver(NET, distributed_slack=slack)
    pd = NET.pd * (1 + rng.uniform(-1, 1, (400, 1)) ** 3)  # from none to many factorisations
    order = rng.permutation(len(pd))
    straight, shuffled = (solver.solve(each, start=start) for each in (pd, pd[order]))
    assert len(set(straight.iterations)) > 1
    for field in ("va", "vm", "pg", "qg", "iterations", "mismatch"):
        assert_array_equal(getattr(shuffled, field), getattr(straight, field)[order])


@pytest.mark.filterwarnings("ignore::sable.SableWarning")
def test_splits_are_seldom_parked_and_have_the_bits_that_they_have_alone(monkeypatch):
    net = NET.with_busbars([12, 49, 59, 77, 80, 100])
    solver, busbar = sable.Solver(net, threads=1), random_splits(net, 96)
    busbar = busbar[solver.solve(busbar=busbar).converged]
    sizes, original = [], backend.CpuBackend._run

    def spy(self, function, model, shape, calls, *arguments):
        sizes.append(len(calls[0][0]))
        original(self, function, model, shape, calls, *arguments)

    monkeypatch.setattr(backend.CpuBackend, "_run", spy)
    together = solver.solve(busbar=busbar)
    assert sizes[0] == len(busbar)
    assert max(sizes[1:], default=0) < len(busbar) / 4
    for row in range(32):
        alone = solver.solve(busbar=busbar[[row, row]])
        for field in ("va", "vm", "iterations", "mismatch"):
            assert_array_equal(getattr(alone, field)[0], getattr(together, field)[row])


@pytest.fixture
def widths(monkeypatch):
    """The tile width of each compiled call."""
    found, original = [], backend.call_directly

    def spy(function, variant, *arguments):
        found.append(variant[1])
        original(function, variant, *arguments)

    monkeypatch.setattr(backend, "call_directly", spy)
    return found


@pytest.mark.parametrize("width", [4, 8, 16])
def test_the_tiles_of_other_processors_give_the_same_answers(width, widths, monkeypatch):
    wanted = sable.Solver(NET).solve(PD, QD)
    widths.clear()
    monkeypatch.setattr(tiling, "tile_width", lambda: width)
    assert_array_equal(sable.Solver(NET).solve(PD, QD).qg, wanted.qg)
    assert set(widths) == {width}


def test_a_grid_that_outgrows_a_slow_cache_takes_eight_lanes_and_changes_no_bit(
    widths, monkeypatch
):
    monkeypatch.setattr(tiling, "tile_width", lambda: 16)
    found = []
    for fast, most_buses, width in ((True, 117, 16), (False, 118, 16), (False, 117, 8)):
        monkeypatch.setattr(tiling, "has_fast_last_cache", lambda fast=fast: fast)
        monkeypatch.setattr(tiling, "_MOST_BUSES_FOR_WIDE", most_buses)
        widths.clear()
        found.append(sable.Solver(NET).solve(PD, QD, start="flat").va)
        assert set(widths) == {width}
    assert_array_equal(found[0], found[2])


@pytest.mark.parametrize("size", [1, 3, 4, 5, 7, 8, 9, 15, 16, 17, 31, 32, 33])
def test_batch_sizes_around_the_tile_width(size):
    solver = sable.Solver(NET)
    assert_allclose(
        solver.solve(PD[:size], QD[:size]).va, solver.solve(PD, QD).va[:size], atol=1e-8
    )


def test_a_first_call_needs_one_tile_width_whose_choice_changes_no_bit(widths, monkeypatch):
    monkeypatch.setattr(tiling, "_FEWEST_BUSES_FOR_NARROW", 0)
    began_small, began_large = sable.Solver(NET), sable.Solver(NET)
    began_small.solve()
    assert set(widths) == {4}
    widths.clear()
    wanted = began_large.solve(PD, QD)
    assert set(widths) == {tiling.tile_width()}
    assert_array_equal(began_small.solve(PD, QD).va, wanted.va)


def test_a_few_scenarios_keep_the_width_of_the_call_that_they_belong_to(widths, monkeypatch):
    monkeypatch.setattr(tiling, "_FEWEST_BUSES_FOR_NARROW", 0)
    monkeypatch.setattr(tiling, "tile_width", lambda: 8)
    solver, pd = sable.Solver(NET), PD[:5].copy()
    pd[0] = np.nan
    with pytest.warns(sable.ConvergenceWarning):
        large = solver.solve(pd)
    small = solver.solve(PD[:2])
    for result, width in ((large, 8), (small, 4)):  # four rows and two have a gradient
        widths.clear()
        result.vjp({"vm": np.ones(NET.n_bus)}, "pd")
        assert set(widths) == {width}
    expect_batches(solver)
    widths.clear()
    solver.solve(PD[:2])
    assert set(widths) == {8}


def test_narrow_tiles_agree_with_wide_ones():
    net = sable.load("case1354pegase")
    pd, qd = sable.sample_loads(net, 20)
    solver = sable.Solver(net)
    assert_allclose(solver.solve(pd[:3], qd[:3]).va, solver.solve(pd, qd).va[:3], atol=1e-8)


def test_one_solver_serves_several_threads(device):
    net = sable.load("demo")
    solver, size = sable.Solver(net, device), 40 if device == "cpu" else 2
    jobs = [sable.sample_loads(net, size, seed=seed) for seed in range(size)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda loads: solver.solve(*loads).vm, jobs))
    for loads, vm in zip(jobs, together, strict=True):
        assert_array_equal(vm, solver.solve(*loads).vm)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_solver_works_after_a_fork():
    solver = sable.Solver(NET, threads=2)
    wanted = solver.solve(PD, QD).vm
    child = multiprocessing.get_context("fork").Process(
        target=lambda: assert_array_equal(solver.solve(PD, QD).vm, wanted), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_solvers_and_results_can_be_copied_and_pickled():
    solver = sable.Solver(NET, q_limits=True, distributed_slack="pmax")
    wanted = solver.solve(PD[:2], QD[:2])
    for twin in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        assert_array_equal(twin.solve(PD[:2], QD[:2]).pg, wanted.pg)
    assert_array_equal(pickle.loads(pickle.dumps(wanted)).loading, wanted.loading)


def with_every_control():
    """A solver, and loads at which each of its controls acts."""
    net = with_compensator("SVC", remote=True)
    net = net.edited(gens={"pg_max": np.where(np.arange(net.n_gen) == 1, 0.26, net.gens.pg_max)})
    net = net.with_shunt_control(2, vm=(1.02, 1.03), limits=(0, 0.4), continuous=True)
    options = {"q_limits": "reversible", "distributed_slack": "pmax", "p_limits": True}
    solver = sable.Solver(net, controls=True, **options)
    return solver, np.outer([1.0, 1.2], net.pd), np.outer([1.0, 1.7], net.qd)


def test_what_has_been_used_can_still_be_pickled():
    solver, pd, qd = with_every_control()
    result, margin = solver.solve(pd, qd), solver.margin(pd=pd[0], max_loading=1)
    assert all(each.any() for each in (result.q_limited, result.p_limited, result.shunt_position))
    gradient = result.vjp({"qg": result.qg}, "pd")["pd"]
    fields = {name: getattr(result, name) for name in dir(result) if name in FIELDS}
    assert fields.keys() == FIELDS.keys()

    twin, copied, its_margin = pickle.loads(pickle.dumps((solver, result, margin)))
    for each in (copied, copied[:], twin.solve(pd, qd)):
        for name, values in fields.items():
            assert_array_equal(getattr(each, name), values, err_msg=name)
        assert_array_equal(each.vjp({"qg": result.qg}, "pd")["pd"], gradient)
    assert_array_equal(its_margin.result.qg, margin.result.qg)
    assert its_margin.describe(0) == margin.describe(0)


def test_threads_may_all_make_a_solvers_first_call_with_controls():
    (solver, pd, qd), ready = with_every_control(), threading.Barrier(4)

    def solve(row):
        ready.wait(60)
        return solver.solve(pd[row], qd[row])

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, [0, 1, 0, 1]))
    alone = with_every_control()[0]
    for row, found in zip([0, 1, 0, 1], together, strict=True):
        assert_array_equal(found.qg, alone.solve(pd[row], qd[row]).qg)


def test_an_interrupt_stops_every_thread_after_its_current_piece():
    done, interrupted = [], threading.Event()

    def worker(pieces):
        for piece in pieces:
            if threading.current_thread() is threading.main_thread():
                threading.Timer(0.2, interrupted.set).start()
                raise KeyboardInterrupt
            interrupted.wait()
            done.append(piece)

    with pytest.raises(KeyboardInterrupt):
        share(worker, range(1000), threads=3)
    assert len(done) <= 2


def test_a_long_solve_returns_to_python_often_and_survives_an_interrupt(monkeypatch):
    solver, original, pieces = sable.Solver(NET, threads=1), backend.call_directly, []
    wanted = solver.solve(PD, QD).vm

    def interrupt_the_second(*arguments):
        pieces.append(len(arguments[-1]))
        if len(pieces) == 2:
            raise KeyboardInterrupt
        original(*arguments)

    monkeypatch.setattr(backend, "call_directly", interrupt_the_second)
    with pytest.raises(KeyboardInterrupt):
        solver.solve(np.tile(PD, (200, 1)))
    assert max(pieces) * NET.n_bus <= 400_000
    assert_array_equal(solver.solve(PD, QD).vm, wanted)


def test_memory_is_level_over_many_calls():
    net = sable.load("demo")
    solver, (pd, qd) = sable.Solver(net, threads=2), sable.sample_loads(net, 800)

    def held_after(calls):
        for call in range(calls):
            size = 1 + call % 40 if call % 10 else 800
            solver.solve(pd[:size], qd[:size], start=("auto", "flat", "dc")[call % 3])
        sys._clear_type_cache()  # this and the free lists fill up to a fixed size
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    held_after(120)
    tracemalloc.start()
    try:
        before = held_after(500)
        threads = threading.active_count()
        assert held_after(2_000) - before < 10_000
        assert threading.active_count() <= threads
    finally:
        tracemalloc.stop()
