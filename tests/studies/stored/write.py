"""Writes the files that the tests of earlier releases read.

Run it in a checkout of the release, with that checkout on PYTHONPATH. It fills the folder beside
this script that has the release's number. 0.1.0 is commit d362008, and 0.2.0 is commit e4a1dae.
The files stand for what users have on their disks, so never write them with other code.
"""

import contextlib
import os
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import sable
from sable import studies

HERE = Path(__file__).parent
TESTS = HERE.parent.parent

RESULTS = {"scenarios": HERE / "scenarios.csv", "fields": "vm_pu,pg_mw", "chunk_size": 2}
"""The second of these scenarios has no solution."""

_IN_FOURS = {"fields": "vm_pu", "chunk_size": 4}
_YEAR = {"scenarios": HERE / "year.csv", "vm_limits": (1.0, 1.06), "max_loading": 0.7}
_ARRAYS = {
    "pd": np.outer(np.arange(4, 18) / 16, np.ones(13)) / 2,
    "vg": np.full(5, 1.03125),
    "outage": np.arange(14),
    "gen_outage": [[3, -1]],
}
_LISTED = {
    "double circuit": {"branches": [3, 8]},
    "unit and load": {"generators": [1], "loads": [3]},
}
_SHARING = {"q_limits": True, "distributed_slack": "pmax", "vm_limits": (1, 1.05)}

UNFINISHED = {
    "samples": ("solve", {"scenarios": studies.Samples(14, 0.3, 7), **_SHARING, **_IN_FOURS}),
    "arrays": ("solve", {"scenarios": _ARRAYS, "solve_islanded": True, **_IN_FOURS}),
    "year": ("solve", {**_YEAR, "follow_load": True, "fields": "none", "chunk_size": 4}),
    "all": ("solve", {"scenarios": _ARRAYS, "fields": "all", "controls": True, "chunk_size": 4}),
    "n1_case": ("n1", {"vm_limits": (1, 1.06), "chunk_size": 8}),
    "n1_year": ("n1", {**_YEAR, "branches": "all", "contingencies": _LISTED, "chunk_size": 8}),
}
"""The study and the keywords of each run that was interrupted."""

GRIDS = {
    "psse": TESTS / "cases/controls.raw",
    "matpower": TESTS / "cases/taps_and_shifter.m",
    "pandapower": TESTS / "reading/saved_nets/3.1.2.json.gz",
}


def grid(name):
    if name != "pandapower":
        return sable.load(GRIDS[name])
    import gzip
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        unpacked = Path(folder, "saved.json")
        unpacked.write_bytes(gzip.decompress(GRIDS[name].read_bytes()))
        return sable.load(unpacked)


def interrupt(study, net, out, keywords):
    """Stop the run as Ctrl-C would, while it writes the first file after two finished parts."""

    def stop(descriptor):
        if len(list(Path(out).glob("part-*"))) == 2:
            raise KeyboardInterrupt

    with mock.patch("os.fsync", stop), contextlib.suppress(KeyboardInterrupt):
        getattr(studies, study)(net, out=out, threads=1, **keywords)


def main():
    warnings.simplefilter("ignore")
    folder = HERE / sable.__version__
    folder.mkdir()
    os.chdir(folder)
    net = sable.load("demo")
    for out in ("run", "run.npz", "run.csv"):
        studies.solve(net, out=out, **RESULTS)
    studies.n1(net, vm_limits=(1, 1.06)).to_csv("n1.csv")
    for name in ["samples"] if sable.__version__ == "0.1.0" else UNFINISHED:
        study, keywords = UNFINISHED[name]
        interrupt(study, net, f"unfinished_{name}", keywords)
    if sable.__version__ == "0.1.0":
        return
    studies.n1(net, vm_limits=(1, 1.06), out="n1")
    studies.margins(net, studies.Samples(3), vm_limits="case").to_csv("margins.csv")
    for name in GRIDS:
        studies.solve(grid(name), out=f"grid_{name}", fields="none", controls=True)


if __name__ == "__main__":
    main()
