import json
import re
import sys

import pytest

from sable import cuda_setup
from sable.backends.cuda import device
from sable.cli import main
from sable.sparse import cudss
from sable.sparse.cudss import SimulatedLU
from tests.cuda.test_setup import without_simulator

simulated = pytest.mark.skipif(not device.SIMULATED, reason="needs the simulator")


def test_having_no_gpu_is_explained_and_is_no_failure():
    ended = without_simulator("-m", "sable", "doctor")
    assert ended.returncode == 0
    for words in ("numba", "bits", "not available", "device='cpu'"):
        assert words in ended.stdout


@simulated
def test_the_simulator_is_named_and_checked_but_not_timed(capsys):
    assert main(["doctor"]) == 0
    text = capsys.readouterr().out
    assert "simulator" in text
    assert "passed" in text
    assert "a second" not in text


def test_each_gpu_is_checked_and_timed(cupy, capsys):
    assert main(["doctor", "--json", "--batch", "2"]) == 0
    devices = json.loads(capsys.readouterr().out)["cuda"]["devices"]
    assert len(devices) == cupy.cuda.runtime.getDeviceCount()
    for checked in devices:
        assert checked["difference"] < 1e-6
        assert min(checked["gpu_scenarios_per_s"], checked["cpu_scenarios_per_s"]) > 0


@simulated
@pytest.mark.fallback
def test_a_device_that_cannot_solve_is_not_hidden_by_the_fallbacks(capsys, monkeypatch):
    monkeypatch.setattr(SimulatedLU, "solve", lambda lu: lu._solution.fill(float("nan")))
    assert main(["doctor"]) == 1
    assert re.search("cudss +FAILED: .*a fallback answered 4 of 4", capsys.readouterr().out)


@simulated
def test_a_gpu_without_cudss_passes_and_is_told_what_to_install(stand_in, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "nvmath.bindings.cudss", None)
    monkeypatch.setattr(cudss, "version", cuda_setup.import_cudss)
    assert main(["doctor", "--batch", "2"]) == 0
    text = capsys.readouterr().out
    assert re.search("blocks +passed", text)
    assert re.search("cudss +not available: .*pip install", text)


@pytest.mark.parametrize("words", [["--batch", "0"], ["--case", "no_such_case"]])
def test_bad_arguments_exit_with_2(words):
    assert main(["doctor", *words]) == 2
