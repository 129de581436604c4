"""Which runs count as the same, also across releases that add columns."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import sable
from sable import studies
from sable.grid.devices import TapChangers
from tests.grids import with_column
from tests.studies.helpers import parts


def test_a_later_column_counts_once_a_run_has_stored_it(net):
    def resume(**columns):
        grid = net
        for name, values in columns.items():
            grid = with_column(grid, "gens", name, values)
        return studies.solve(grid, out="run", resume=True)

    ramp, owner = np.arange(5.0), np.array(list("abcde"))
    resume(ramp=ramp, inertia=None, owner=owner)
    written = parts("run")[0].stat().st_mtime_ns
    resume(ramp=ramp, inertia=None, owner=owner[::-1], wear=ramp)
    assert parts("run")[0].stat().st_mtime_ns == written
    for change in ({"ramp": ramp + 1e-6}, {"ramp": None}, {"inertia": ramp}):
        with pytest.raises(sable.InputError, match="the case changed"):
            resume(**change)


def test_devices_count(net):
    def with_tap(position):
        return dataclasses.replace(net, tap_changers=TapChangers([3], position=[position]))

    studies.solve(with_tap(1), out="run")
    studies.solve(with_tap(1), out="run", resume=True)
    for other in (
        net,
        with_tap(2),
        with_tap(1).edited(ratings=net.branches.ratings + np.eye(3)[1]),
    ):
        with pytest.raises(sable.InputError, match="the case changed"):
            studies.solve(other, out="run", resume=True)


def test_the_manifest_states_every_option_that_decides_the_results(net):
    studies.solve(net, out="run", linear_solver="blocks", threads=1)
    with pytest.raises(sable.InputError, match="linear_solver was blocks and is now auto"):
        studies.solve(net, out="run", resume=True)
    options = json.loads(Path("run/_manifest.json").read_text())["options"]
    assert options.items() >= {"controls": False, "follow_load": False, "tol": 1e-8}.items()
    assert options.keys().isdisjoint({"threads", "timezone", "out"})
