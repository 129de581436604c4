"""Fail any test in which a fallback answered for the CUDA backend, unless it is marked `fallback`.

The last fallback runs on the host and solves nearly anything, so without this a broken LU on the
device would pass almost every test.
"""

from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import pytest

from sable.solving import fallbacks
from sable.status import CONVERGED

rescues = []


@contextmanager
def watching():
    """Note in `rescues` each scenario that the device failed and a later attempt solved."""
    solve, solve_linear = fallbacks.Attempts.solve, fallbacks.Attempts.solve_linear

    def on_cuda(attempts):
        return type(attempts.backend).__name__ == "CudaBackend"

    def watched_solve(attempts, *given, **options):
        solution = solve(attempts, *given, **options)
        if on_cuda(attempts) and solution.fallback[solution.status == CONVERGED].any():
            rescues.append(f"a solve, with fallbacks {solution.fallback}")
        return solution

    def watched_solve_linear(attempts, *given, **options):
        if not on_cuda(attempts):
            return solve_linear(attempts, *given, **options)
        tries = []

        def recorded(*given, **options):
            x, solved = attempts.backend.solve_linear(*given, **options)
            tries.append(solved.copy())
            return x, solved

        spied_on = replace(attempts, backend=SimpleNamespace(solve_linear=recorded))
        x, solved = solve_linear(spied_on, *given, **options)
        if (solved & ~tries[0]).any():
            rescues.append(f"a linear solve, whose first attempt served only {tries[0]}")
        return x, solved

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fallbacks.Attempts, "solve", watched_solve)
        patch.setattr(fallbacks.Attempts, "solve_linear", watched_solve_linear)
        yield


@pytest.fixture(scope="session", autouse=True)
def _watched():
    with watching():
        yield


def pytest_configure(config):
    config.addinivalue_line("markers", "fallback: a later attempt may answer for the device")


def check(item):
    found, rescues[:] = rescues[:], []
    if found and not item.get_closest_marker("fallback"):
        pytest.fail(f"a fallback answered for the device in {found[0]}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    finally:
        check(item)
