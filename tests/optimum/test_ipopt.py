"""Ipopt poses the same problem as our own method, and answers where that gives up."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable.grid.tables import GeneratorKind
from sable.optimum import attempts
from sable.optimum.ipopt import IpoptSolver
from sable.optimum.program import Program
from sable.scenarios.contingencies import Contingency

pytest.importorskip("casadi")
pypower = pytest.importorskip("pypower.api")
pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning")


@pytest.fixture(scope="module")
def whole():
    """case9 with a capability curve, a dispatchable load, an SVC, a DC line and a kinked cost."""
    case = pypower.case9()
    gen, cost = np.zeros((5, 21)), np.zeros((5, 10))
    gen[:3], cost[:3, :7] = case["gen"], case["gencost"]
    gen[1, 10:16] = 0, 200, -200, 200, -10, 10
    gen[3, :10] = 7, -20, -5, 0, -10, 1, 100, 1, 0, -40
    gen[4, :10] = 9, 0, 0, 30, -30, 1, 100, 1, 0, 0
    cost[2] = 1, 0, 0, 3, 0, 0, 80, 1200, 270, 9000
    cost[3:, :7] = [2, 0, 0, 3, 0.2, 40, 0], [2, 0, 0, 3, 0, 0, 0]
    line = [4, 8, 1, 10, 9, 0, 0, 1, 1, 0, 60, -50, 50, -50, 50, 1, 0.001]
    case["branch"][3, 5] = 70
    net = sable.load(case | {"gen": gen, "gencost": cost, "dcline": np.array([line])})
    kind = np.where(np.arange(net.n_gen) == 4, GeneratorKind.SVC, net.gens.kind)
    return replace(net, gens=replace(net.gens, kind=kind))


@pytest.fixture
def giving_up(monkeypatch):
    """Our own method gets one iteration."""
    monkeypatch.setattr(attempts, "ATTEMPTS", [attempts.ATTEMPTS[0]._replace(max_iter=1)])


def scenarios_on(net):
    return {
        "pd": np.outer([1, 0.9, 0.8, 0.8, 3, np.nan], net.pd),
        "gen_outage": [-1, -1, 5, 4, -1, -1],
        "rating_scale": np.outer([1, 0.8, 1, 1, 1, 1], np.ones(net.n_branch)),
    }


@pytest.mark.parametrize("goal", ["solve", "redispatch"])
def test_ipopt_answers_the_same_whole_problem_where_our_method_gives_up(whole, goal, request):
    find = getattr(sable.OptimalPowerFlow(whole), goal)
    ours = find(**scenarios_on(whole))
    request.getfixturevalue("giving_up")
    theirs = find(**scenarios_on(whole))
    assert not ours.fallback.any()
    assert theirs.fallback.tolist() == [1, 1, 1, 1, 1, 0]
    assert theirs.status.tolist() == ours.status.tolist() == [0, 0, 0, 0, 8, 5]
    assert theirs.unmet(4)
    assert_allclose(theirs.cost, ours.cost, rtol=1e-6, atol=1e-4)
    if goal == "solve":
        assert_allclose(theirs.pg, ours.pg, atol=1e-4)
        for name in ("pd", "qd", "qg", "vm"):
            assert_allclose(theirs.duals[name], ours.duals[name], rtol=1e-3, atol=0.1)


def test_an_answer_of_ipopt_that_fails_the_check_is_no_answer(whole, giving_up, monkeypatch):
    point = Program.point

    def slightly_off(self, answer):
        found = point(self, answer)
        return found._replace(pg=found.pg + 1e-5)

    monkeypatch.setattr(Program, "point", slightly_off)
    best = sable.OptimalPowerFlow(whole).solve()
    assert (best.converged[0], best.fallback[0]) == (False, 0)
    assert np.isnan(best.cost[0])


def test_without_casadi_there_is_no_second_attempt(whole, giving_up, monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    assert sable.OptimalPowerFlow(whole).solve().status[0] == sable.Status.MAX_ITERATIONS


def test_a_dc_line_keeps_its_chosen_flow_through_a_contingency(whole):
    ipopt, loads = IpoptSolver(whole), {"pd": 0.7 * whole.pd[None]}
    plain, secure = ipopt.solve(loads), ipopt.solve(loads, [Contingency("line", branches=(2,))])
    assert secure.cost[0] > plain.cost[0]
    assert secure.pg[0, 6] == pytest.approx(-0.999 * secure.pg[0, 5] - 0.01, abs=1e-6)


def test_an_ipopt_file_in_the_working_folder_changes_nothing(whole, tmp_path, monkeypatch):
    wanted = IpoptSolver(whole).solve({}).cost[0]
    monkeypatch.chdir(tmp_path)
    loose = "tol 1e3\ndual_inf_tol 1e9\nconstr_viol_tol 1e3\ncompl_inf_tol 1e9\n"
    (tmp_path / "ipopt.opt").write_text(loose + "output_file stray.txt\n")
    assert IpoptSolver(whole).solve({}).cost[0] == wanted
    assert not (tmp_path / "stray.txt").exists()


def test_other_processes_give_the_same_answers(whole, monkeypatch):
    ipopt, loads = IpoptSolver(whole), {"pd": np.outer([1, 3, np.nan, 0.9, 0.8], whole.pd)}
    here = ipopt.solve(loads, workers=1)
    monkeypatch.delattr("sable.optimum.ipopt._answer_here")  # so that this process cannot answer
    there = ipopt.solve(loads, workers=2)
    assert_allclose(there.cost, here.cost, rtol=1e-9)
    assert there.status.tolist() == here.status.tolist()


# It has no `__main__` guard. It prints the processes that answered, and waits to be killed.
SCRIPT = """
import os, numpy as np, sable
from sable.optimum import ipopt

task_for = ipopt._task_for

def watched(path):
    def answer(given):
        found = task(given)
        assert "sable" not in __import__("sys").modules
        return found | {"iter_count": os.getpid()}

    task = task_for(path)
    return answer

ipopt._task_for = watched
net = sable.load("demo")
loads = {name: np.tile(getattr(net, name), (4, 1)) for name in ("pd", "qd")}
print(*set(ipopt.IpoptSolver(net).solve(loads, workers=2).iterations), flush=True)
input()
"""


@pytest.mark.skipif(os.name == "nt", reason="a process there keeps the id of a dead parent")
def test_the_processes_do_not_import_sable_and_end_with_their_caller(tmp_path):
    psutil = pytest.importorskip("psutil")
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, tmp_path / "script.py"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as script:
        workers = [psutil.Process(int(word)) for word in script.stdout.readline().split()]
        script.kill()
    assert workers
    assert not psutil.wait_procs(workers, timeout=30)[1]


def test_a_process_that_dies_is_an_error_with_advice(whole, monkeypatch):
    monkeypatch.setattr("sable.optimum.ipopt._task_for", lambda _: lambda _: os._exit(1))
    with pytest.raises(sable.SableError, match=r"an Ipopt process ended.*fewer workers"):
        IpoptSolver(whole).solve({"pd": np.tile(whole.pd, (4, 1))}, workers=2)
