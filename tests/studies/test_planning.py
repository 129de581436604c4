"""What a planner expects of a study with no further options."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose

import sable
from sable import studies

pytestmark = pytest.mark.filterwarnings("error::sable.SableWarning")


def star(*units):
    """A town of 400 MW, and a lossless line from each (MW, Pmin, Pmax). The first is the slack."""
    n = len(units)
    kinds = [3, *[2] * (n - 1), 1]
    return sable.load(
        {
            "baseMVA": 100,
            "bus": [
                [k + 1, kind, 400 * (k == n), 0, 0, 0, 1, 1, 0, 115, 1, 1.1, 0.9]
                for k, kind in enumerate(kinds)
            ],
            "gen": [
                [k + 1, mw, 0, 999, -999, 1, 100, 1, most, least]
                for k, (mw, least, most) in enumerate(units)
            ],
            "branch": [[k + 1, n + 1, 0, 0.03, 0, 0, 0, 0, 0, 0, 1, -360, 360] for k in range(n)],
        }
    )


def followed(net, **columns):
    studies.solve(net, pandas.DataFrame(columns), out="r.npz", follow_load=True, overwrite=True)
    return studies.read_results("r.npz")["pg_mw"].to_numpy()


def test_following_the_load_keeps_generators_within_their_limits():
    net = star((100, 0, 400), (200, 150, 220), (100, 0, 400))
    pg = followed(net, load_scale=[1, 1.5, 0.5])
    assert_allclose(pg, [[100, 200, 100], [190, 220, 190], [25, 150, 25]], atol=1e-5)


def test_a_project_that_is_off_leaves_the_dispatch_as_it_was_without_it():
    old = (200, 0, 900), (200, 0, 900)
    pg = followed(star(*old, (120, 0, 120)), load_scale=[1.1, 1], **{"pg_mw:3": [0, 120]})
    assert_allclose(pg, [[220, 220, 0], [140, 140, 120]], atol=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "load_scale,notes\n0.9,mild\n1.1,42\n",
        'Remarks;load_scale;Comment 2\n"cold; wet";0,9;\n;1,1;see above\n',
        'load_scale,notes\n0.9,"first line\nsecond, ""quoted"" line"\n1.1,\n',
        "load_scale,notes\n0.9,cold, wet and windy\n1.1\n",
        "scenario,load_scale,,\na,0.9,,typed beside the table\nb,1.1,,\n",
        "load_scale remarks\n0.9 mild\n1.1 cold\n",
    ],
)
def test_remarks_do_not_stop_a_scenario_file(net, text):
    Path("s.csv").write_text(text)
    load = studies.solve(net, "s.csv").load
    assert_allclose([load.min, load.max], np.array([0.9, 1.1]) * net.pd.sum())


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet", None])
def test_a_column_of_words_is_passed_over_whatever_its_name(net, ending):
    table = pandas.DataFrame({"load_scale": [0.9, 1.1], "Bemerkung": [None, "Sturm"]})
    path = ending and f"s.{ending}"
    if ending:
        getattr(table, f"to_{ending}".replace("xlsx", "excel"))(path, index=False)
    with pytest.warns(sable.SableWarning, match="'Bemerkung' holds words"):
        assert studies.solve(net, path or table).converged == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("load_scale,wind\n" + "1,\n" * 3000 + "1,20\n", r"row 3002, column 2 \('wind'\): is not"),
        ("load_scale,breaker\n1,TRUE\n", "column 2 .*is not a known column"),
        ("load_scale,notes\n1,1,cold\n", "'cold' stands in a column that has no name"),
        ("load_scale,date\n1,Jan 1\n", "call it time"),
    ],
    ids=["numbers", "switches", "decimal comma", "dates"],
)
def test_what_may_be_meant_as_an_input_is_no_remark(net, text, message):
    Path("s.csv").write_text(text)
    with pytest.raises(sable.InputError, match=message):
        studies.solve(net, "s.csv")


@pytest.mark.filterwarnings("ignore::sable.SableWarning")
def test_two_contingencies_with_one_name_stay_two(net):
    Path("list.csv").write_text("contingency,branches\nA,1\nA,2\nA (2),3\nA,4 5\n")
    found = studies.n1(net, contingencies="list.csv").contingencies
    assert [each.branches for each in found] == [(0,), (1,), (2,), (3, 4)]
    assert [each.name for each in found] == ["A", "A (2)", "A (2) (2)", "A (3)"]
    Path("list.csv").write_text("contingency,branch\nA,1\nA,2\n")
    with pytest.raises(sable.InputError, match=r"row 3: 'A' repeats.*one contingency or two"):
        studies.n1(net, contingencies="list.csv")


def test_hours_in_which_an_outage_has_no_solution_are_marked():
    pytest.importorskip("matplotlib")
    net = star((200, 0, 9999), (200, 0, 9999))
    hours = pandas.date_range("2030-01-01", periods=4, freq="h", name="time")
    year = pandas.DataFrame({"load_scale": [1, 1, 5, 1]}, hours)
    with pytest.warns(sable.ConvergenceWarning, match="1 of 1 outage"):
        report = studies.n1(net, year, generators=[1], follow_load=True)
    assert report.base.converged == 4
    lines = [line for axes in report.plot().axes for line in axes.lines]
    (marks,) = [line for line in lines if line.get_label() == "unsolved"]
    assert list(marks.get_xdata()) == [hours[2].to_datetime64()]


@pytest.mark.parametrize(("flag", "name"), [("--report", "r.html"), ("--plot", "r.svg")])
def test_resuming_replaces_only_files_that_the_run_wrote(cli, flag, name):
    pytest.importorskip("matplotlib")
    command = f"solve demo --out run --resume {flag} {name}"
    for _ in range(2):  # first before the run exists, then after it has written the file
        Path(name).write_text("mine")
        code, _, error = cli(command)
        assert (code, Path(name).read_text()) == (2, "mine")
        assert "this run did not write it" in error
        Path(name).unlink()
        assert cli(command)[0] == cli(command)[0] == 0


@pytest.mark.parametrize("name", ["solved.raw", "solved.SAV", "grid.xiidm", "out.html", "a.csv.gz"])
def test_a_name_that_promises_a_file_does_not_become_a_folder(net, name):
    with pytest.raises(sable.InputError, match="results go to a folder"):
        studies.solve(net, out=name)
    assert not Path(name).exists()
    assert studies.solve(net, out="run.v2").converged == 1


def test_the_loading_of_an_open_branch_has_the_slope_with_which_it_grows(net):
    solver, step = sable.Solver(net), 1.0 * (np.arange(net.n_branch) == 3)
    grown = solver.solve(closed=1 - step + 1e-7 * step).loading[0, 3] / 1e-7
    opened = solver.solve(closed=1 - step)
    assert_allclose(opened.jvp({"closed": step}, "loading")["loading"][0, 3], grown, rtol=1e-4)
    assert_allclose(opened.vjp({"loading": step}, "closed")["closed"][0, 3], grown, rtol=1e-4)
