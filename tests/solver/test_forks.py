"""A child forked while another thread is inside Sable finds no lock held."""

import os
import signal
import threading
import time

import pytest
from numba.core.compiler_lock import global_compiler_lock

import sable
from sable.backends.cpu import flows

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
    pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork"),
]


def works_in_a_child(call):
    if not (child := os.fork()):
        signal.alarm(20)
        try:
            call()
            os._exit(0)
        finally:
            os._exit(1)
    return os.waitpid(child, 0)[1] == 0


def test_a_fork_while_a_field_is_being_computed(monkeypatch):
    solver = sable.Solver(sable.load("demo"), threads=1)
    assert solver.solve().loading.any()
    inside, forked, share_rows = threading.Event(), threading.Event(), flows.share_rows

    def pausing(*arguments):
        if not inside.is_set():
            inside.set()
            forked.wait()
        share_rows(*arguments)

    monkeypatch.setattr(flows, "share_rows", pausing)
    thread = threading.Thread(target=lambda: solver.solve().loading)
    thread.start()
    assert inside.wait(20)
    worked = works_in_a_child(lambda: solver.solve().loading)
    forked.set()
    thread.join()
    assert worked


def test_a_fork_while_numba_is_compiling():
    inside = threading.Event()

    def compiling():
        with global_compiler_lock:
            inside.set()
            time.sleep(0.2)

    thread = threading.Thread(target=compiling)
    thread.start()
    inside.wait()
    assert works_in_a_child(global_compiler_lock.acquire)
    thread.join()
