"""What the driver gives a study that is defined outside the package. `test_cluster` adds Dask."""

import threading
import time

import pytest

import sable
from sable import studies
from tests.studies.own_study import SagStudy, sags

SAMPLES, RUN = studies.Samples(20, 0.3), {"below": 1.01, "chunk_size": 3}


@pytest.mark.parametrize("threads", [1, 2])
def test_it_streams_and_shows_progress(net, threads, capsys):
    vm = sable.Solver(net).solve(*sable.sample_loads(net, 20, 0.3)).vm
    counts = sags(net, SAMPLES, threads=threads, progress=True, **RUN).counts
    assert counts == dict(zip(net.bus_ids, (vm < 1.01).sum(axis=0), strict=True))
    assert set(counts.values()) - {0, 20}
    assert "0/20" in capsys.readouterr().err


def test_it_resumes_after_ctrl_c_with_the_tasks_that_are_left(net, monkeypatch):
    whole, compute, computed = sags(net, SAMPLES, **RUN), SagStudy.compute, []

    def stop_once_at_the_third(study, solver, task):
        computed.append(task.rows.start)
        if computed == [0, 3, 6]:
            raise KeyboardInterrupt
        return compute(study, solver, task)

    monkeypatch.setattr(SagStudy, "compute", stop_once_at_the_third)
    with pytest.raises(KeyboardInterrupt, match="continue with --resume"):
        sags(net, SAMPLES, out="run", threads=1, **RUN)
    with pytest.raises(sable.InputError, match=r"below was 1\.01 and is now 0\.95"):
        sags(net, SAMPLES, out="run", resume=True)
    assert sags(net, SAMPLES, out="run", resume=True, threads=1, below=1.01) == whole
    assert computed == [0, 3, 6, 6, 9, 12, 15, 18]


@pytest.mark.parametrize(("concurrent", "threads"), [(True, 2), (False, 1)])
def test_it_may_keep_its_tasks_to_one_thread(net, monkeypatch, concurrent, threads):
    compute, used = SagStudy.compute, set()

    def note_the_thread(*arguments):
        used.add(threading.get_ident())
        time.sleep(0.01)  # Otherwise one thread could take every task.
        return compute(*arguments)

    monkeypatch.setattr(SagStudy, "compute", note_the_thread)
    monkeypatch.setattr(SagStudy, "concurrent", concurrent)
    sags(net, SAMPLES, threads=2, **RUN)
    assert len(used) == threads


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"belwo": 1}, "belwo is not an option; the options are below, out,"),
        ({"out": "run.csv"}, "goes to a folder"),
        ({"resume": True}, "--resume needs --out"),
        ({"chunk_size": 0}, "chunk_size must be a whole number"),
        ({"client": "tcp://scheduler"}, "client must be a synchronous"),
    ],
)
def test_its_options_are_checked(net, options, words):
    with pytest.raises(sable.InputError, match=words):
        sags(net, SAMPLES, **options)
