"""Studies of scenarios with timestamps keep the taps from step to step."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sable
from sable import studies
from sable.cli import main
from sable.studies import chronology
from tests.controlled import TAP, TWIN, controlled, loads
from tests.grids import solve_quietly

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning")

NET = controlled(continuous=False)
LEVELS = np.array([0.9, 1.3, 1.1, 0.4, 50, 0.7, 0.9, 1.2, 1.0, 0.8])
HOURS = pd.date_range("2030-01-01", periods=len(LEVELS), freq="h")
SERIES = pd.DataFrame({"time": HOURS, "load_scale": LEVELS})
OPTIONS = {"controls": True, "q_limits": False, "distributed_slack": None}


def expected(chronological=True, levels=LEVELS):
    pd_, qd = loads(levels)
    return solve_quietly(sable.Solver(NET, **OPTIONS), pd=pd_, qd=qd, chronological=chronological)


def taps(out, scenarios=SERIES, **options):
    studies.solve(NET, scenarios, out=out, fields=["tap"], **OPTIONS, **options)
    return studies.read_results(out)["tap"].to_numpy()


def assert_taps(found, result):
    assert_allclose(found[result.converged], result.tap[result.converged], atol=1e-9)


@pytest.mark.parametrize("chunk_size", [1, 4, 10])
def test_timestamps_make_a_study_chronological(tmp_path, chunk_size):
    assert np.nanmax(abs(expected().tap - expected(False).tap)) > 0.01
    assert_taps(taps(tmp_path / "run", chunk_size=chunk_size), expected())


def test_the_keyword_and_the_labels_decide(tmp_path):
    untimed, shuffled = SERIES[["load_scale"]], SERIES.assign(time=HOURS[::-1].append(HOURS[:0]))
    shuffled.loc[0, "time"] += pd.Timedelta(days=1)
    assert_taps(taps(tmp_path / "a", chronological=False), expected(False))
    assert_taps(taps(tmp_path / "b", untimed), expected(False))
    assert_taps(taps(tmp_path / "c", untimed, chronological=True), expected())
    assert_taps(taps(tmp_path / "d", shuffled), expected(False))
    clock_change = SERIES.assign(time=HOURS[[0, 1, 2, 2, 3, 4, 5, 6, 7, 8]])
    assert_taps(taps(tmp_path / "e", clock_change), expected())


def test_each_named_series_starts_afresh(tmp_path):
    twice = pd.concat([SERIES.assign(scenario=name) for name in ("dry", "wet")], ignore_index=True)
    assert expected(levels=np.tile(LEVELS, 2)).tap[10, TAP] != expected().tap[0, TAP]
    found = taps(tmp_path / "run", twice, chunk_size=4)
    assert_taps(found[:10], expected())
    assert_taps(found[10:], expected())


def test_a_resumed_run_goes_on_from_the_stored_positions(tmp_path, monkeypatch):
    out, solved, solve = tmp_path / "run", [], chronology.solved_parts
    taps(out, chunk_size=2)
    (out / "part-000003.parquet").unlink()
    monkeypatch.setattr(
        chronology, "solved_parts", lambda *a, **k: solved.append(1) or solve(*a, **k)
    )
    assert_taps(taps(out, resume=True), expected())
    assert len(solved) == 1
    with pytest.raises(sable.InputError, match="chronological"):
        taps(out, resume=True, chronological=False)


def test_a_run_that_began_otherwise_keeps_that(tmp_path):
    taps(out := tmp_path / "run", chunk_size=2, chronological=False)
    assert "chronological" not in (out / "_manifest.json").read_text()  # as in earlier releases
    (out / "part-000001.parquet").unlink()
    assert_taps(taps(out, resume=True), expected(False))


@pytest.mark.parametrize("chunk_size", [3, 64])
def test_contingencies_start_from_their_hours_positions(chunk_size):
    intact, (pd_, qd) = expected(), loads(LEVELS)
    good = intact.converged
    settings = {name: getattr(intact, name)[good] for name in ("tap", "shift", "bs")}
    solver = sable.Solver(NET, **OPTIONS)
    report = studies.n1(NET, SERIES, branches=[TWIN, 4], chunk_size=chunk_size, **OPTIONS)
    apart = studies.n1(NET, SERIES, branches=[TWIN, 4], chronological=False, **OPTIONS)
    for row, branch in enumerate([TWIN, 4]):
        after = solve_quietly(solver, pd=pd_[good], qd=qd[good], outage=[branch], **settings)
        assert report.outages["vm_min"][row] == pytest.approx(np.nanmin(after.vm), abs=1e-7)
    assert abs(report.outages["vm_min"] - apart.outages["vm_min"]).max() > 1e-4


def test_margins_start_from_their_hours_positions():
    intact, (pd_, qd) = expected(levels=LEVELS[:3]), loads(LEVELS[:3])
    settings = {name: getattr(intact, name) for name in ("tap", "shift", "bs")}
    options = {"vm_limits": (0.97, 1.1), "along": {"qd": NET.qd}}
    wanted = sable.Solver(NET, **OPTIONS).margin(pd=pd_, qd=qd, **settings, **options)
    report = studies.margins(NET, SERIES[:3], chunk_size=2, **options, **OPTIONS)
    assert_allclose(report.value, wanted.value, atol=1e-6)
    apart = studies.margins(NET, SERIES[:3], chronological=False, **options, **OPTIONS)
    assert abs(apart.value - report.value).max() > 1e-4


def test_the_flag(tmp_path, capsys):
    from tests.solver.test_controls import RAW

    (grid := tmp_path / "grid.raw").write_text(RAW)
    SERIES.drop(index=4).assign(time=HOURS[:9]).to_csv(tmp_path / "hours.csv", index=False)
    changes = []
    for flags in ([], ["--no-chronological"]):
        out = tmp_path / f"{len(flags)}.npz"
        files = ["--scenarios", str(tmp_path / "hours.csv"), "--out", str(out)]
        main(["solve", str(grid), "--controls", "--fields", "tap", *files, *flags])
        changes.append(np.count_nonzero(np.diff(np.load(out)["tap"][:, 0])))
    assert changes[0] < changes[1]


@pytest.mark.parametrize("chronological", [False, True])
def test_a_fixed_shunt_that_trips_is_no_move_of_the_switched_one_beside_it(tmp_path, chronological):
    from tests.reading.psse import read, ring

    def grid(on):
        switched = "2,1,0,1,1.05,1.03,0,100,' ',10,4,5"
        return read(tmp_path, ring(shunt=f"2,'F',{on},0,10", switched=switched))

    (tmp_path / "list.con").write_text("CONTINGENCY C\nREMOVE SHUNT F FROM BUS 2\nEND\nEND\n")
    hours = pd.DataFrame({"time": HOURS[:2], "load_scale": 1.0})
    options = {"contingencies": tmp_path / "list.con", "chronological": chronological}
    report = studies.n1(grid(1), hours, **options, **OPTIONS)
    without = sable.Solver(grid(0), **OPTIONS).solve()
    assert report.outages["vm_min"][0] == pytest.approx(without.vm.min(), abs=1e-7)
