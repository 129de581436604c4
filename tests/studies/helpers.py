import os
import subprocess
import sys
import time
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas

import sable
from sable import studies

ROOT = Path(sable.__file__).parent.parent
STORED = Path(__file__).parent / "stored"


def python(*words, **options):
    """Starts an interpreter that imports the Sable under test."""
    path = os.pathsep.join([str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])])
    return subprocess.Popen(
        [sys.executable, *words],
        env=os.environ | {"PYTHONPATH": path},
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options,
    )


def interruptible(line, **options):
    """Starts a command. A test runner in the background ignores Ctrl-C, as its children would."""
    script = (
        "import signal, sys, sable.cli; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "sys.exit(sable.cli.main())"
    )
    return python("-c", script, *line.split(), **options)


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)


def parts(folder):
    return sorted(Path(folder).glob("part-*.parquet"))


def assert_same_report(a, b):
    np.testing.assert_equal(a.to_dict() | {"seconds": 0}, b.to_dict() | {"seconds": 0})


def assert_same_results(a, b):
    a, b = studies.read_results(a), studies.read_results(b)
    assert list(a) == list(b)
    for name in a:
        pandas.testing.assert_frame_equal(a[name], b[name], check_exact=True)


def spells_by_loop(outside, hours):
    """For each column, the hours outside, those of the longest spell, and its first row."""
    found = []
    for column in outside.T:
        runs = [list(run) for out, run in groupby(range(len(hours)), column.__getitem__) if out]
        longest = max(runs, key=lambda run: hours[run].sum(), default=[])
        found.append((hours[column].sum(), hours[longest].sum(), longest[0] if longest else -1))
    return map(np.array, zip(*found, strict=True))
