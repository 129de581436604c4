"""What `out` holds."""

import csv
import json
from pathlib import Path

import duckdb
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose

import sable
from sable import studies
from tests import grids, oracle
from tests.studies.helpers import STORED, assert_same_results


def write(net, out, **options):
    """The second scenario has no solution."""
    with pytest.warns(sable.ConvergenceWarning):
        return studies.solve(
            net, STORED / "scenarios.csv", out=out, fields="vm_pu,pg_mw", chunk_size=2, **options
        )


@pytest.mark.parametrize("out", ["run", "run.npz"])
def test_fields_have_the_units_and_labels_that_they_claim(out):
    case = grids.random_case(3)
    net = sable.load(case)
    given = grids.scenarios(net, 5)
    studies.solve(net, given, out=out, fields="all", chunk_size=2)
    tables = studies.read_results(out)
    assert list(tables["vm_pu"].columns) == case["bus"][:, 0].tolist()
    assert list(tables["pf_mw"].columns) == list(range(1, net.n_branch + 1))
    for k in range(5):
        answer = oracle.solve(case, **{name: values[k] for name, values in given.items()})
        row = {name: table.loc[k].to_numpy() for name, table in tables.items()}
        assert_allclose(row["vm_pu"], answer.vm, atol=1e-7)
        assert_allclose(row["va_deg"], np.degrees(answer.va), atol=1e-5)
        assert_allclose(row["pd_mw"], 100 * given["pd"][k])
        assert_allclose(row["pf_mw"] + 1j * row["qf_mvar"], 100 * answer.sf, atol=1e-5)
        assert_allclose(row["pt_mw"] + 1j * row["qt_mvar"], 100 * answer.st, atol=1e-5)
        generation = row["pg_mw"].sum() + 1j * row["qg_mvar"].sum()
        assert_allclose(generation, 100 * answer.generation.sum(), atol=1e-4)
        losses = 100 * (answer.sf + answer.st).real.sum()
        assert_allclose(tables["scenarios"].losses_mw[k], losses, atol=1e-5)


def test_all_formats_hold_the_same_and_open_directly(net):
    for out in ("run", "run.npz", "run.csv"):
        write(net, out)
    assert_same_results("run", "run.npz")
    table = pandas.read_parquet("run")
    assert table.label.tolist() == ["night", "too much", "noon"]
    assert table.loc[1, "vm_min":].isna().all()
    wide = pandas.read_csv("run.csv")
    for other in (duckdb.sql("from 'run/*.parquet' order by scenario").df(), wide[list(table)]):
        pandas.testing.assert_frame_equal(table, other, check_dtype=False, rtol=1e-12)
    for axis, field in (("bus", "vm_pu"), ("generator", "pg_mw")):
        direct = (
            pandas.read_parquet(f"run/_{axis}"),
            duckdb.sql(f"from 'run/_{axis}/*.parquet'").df(),
        )
        for long in direct:
            values = long.pivot(index="scenario", columns=axis, values=field)
            assert_allclose(values, wide[[f"{field}:{label}" for label in values]], rtol=1e-12)
    assert sorted(path.name for path in Path().iterdir()) == ["run", "run.csv", "run.npz"]


def test_a_later_version_is_refused(net):
    write(net, "run")
    manifest = Path("run/_manifest.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 9}))
    np.savez("run.npz", format_version=9)
    for path in ("run", "run.npz"):
        with pytest.raises(sable.InputError, match="format version 9"):
            studies.read_results(path)


def test_what_is_not_a_result_is_refused():
    Path("empty").mkdir()
    Path("junk.npz").write_text("junk")
    np.savez("pickled.npz", format_version=np.array({}, object))
    for path in ("empty", "junk.npz", "pickled.npz", "missing", "missing.npz"):
        with pytest.raises(sable.InputError, match=path):
            studies.read_results(path)


def test_fields_can_be_read_alone(net):
    write(net, "run")
    assert list(studies.read_results("run", ["pg_mw"])) == ["scenarios", "pg_mw"]
    with pytest.raises(sable.InputError, match="loading was not stored"):
        studies.read_results("run", "loading")


def test_labels_stay_text_in_a_spreadsheet(net):
    risky = [
        *("=1+1", "+A1", "-2", "@SUM(A1)", "007", "1e5", "1E-5", "1.10", "1,5", ".5", "1 000"),
        *("123456789012", "10%", "$5", "5 €", "(5)", "1 1/2", "１２", "TRUE", "false", "#N/A"),
        *("1-2", "1-2-3", "1.2.2030", "2030-01", "Mar-1", "1 March 2030", "SEPT2", "3. Okt"),
        *("12:30", "7 pm", "1/2/30 7:15 AM", "2030年1月"),
    ]
    harmless = [
        *("peak, late", "12", "2024-03-01 00:00", "2024-03-01T00:00:00+01:00", "2024-03-01"),
        *("May", "market 1", "E5", "T1", "1a", "N-1", "week 12", "Zürich 3", "#3 peak"),
    ]
    labels = [*risky, *harmless, "a;=1+1"]
    studies.solve(net, pandas.DataFrame({"scenario": labels, "load_scale": 1}), out="r.csv")
    with open("r.csv", encoding="utf-8-sig", newline="") as file:
        written = [row["label"] for row in csv.DictReader(file)]
    assert written == [*(f"'{label}" for label in risky), *harmless, "a;'=1+1"]


@pytest.mark.parametrize("out", ["run", "run.npz", "run.csv"])
def test_results_are_replaced_only_on_request_and_only_by_good_input(net, out):
    def content():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    studies.solve(net, studies.Samples(5), out=out, chunk_size=1)
    before = content()
    with pytest.raises(sable.InputError, match="--overwrite"):
        studies.solve(net, out=out)
    for bad in ("missing.csv", {"pd": np.ones(3)}):
        with pytest.raises(sable.InputError):
            studies.solve(net, bad, out=out, overwrite=True)
    assert content() == before
    studies.solve(net, out=out, overwrite=True)
    assert sum(map(len, content().values())) < sum(map(len, before.values()))


def test_other_files_are_never_overwritten(net):
    Path("mine").mkdir()
    Path("mine/part-000000.parquet").write_text("mine")
    with pytest.raises(sable.InputError, match="holds other files"):
        studies.solve(net, out="mine", overwrite=True)
    studies.write_template(net, "s.csv")
    with pytest.raises(sable.InputError, match="holds the scenarios"):
        studies.solve(net, "s.csv", out="./s.csv", overwrite=True)


@pytest.mark.parametrize("url", ["s3://bucket/run", "https://example.org/r", "file:///run"])
def test_a_url_is_never_taken_for_a_local_path(net, cli, url):
    report = studies.n1(net, branches=[0])
    for attempt in (
        lambda: studies.solve(net, out=url),
        lambda: studies.solve(net, out=Path(f"{url}.npz")),
        lambda: studies.read_results(url),
        lambda: studies.write_template(net, f"{url}.csv"),
        lambda: report.to_csv(f"{url}.csv"),
    ):
        with pytest.raises(sable.InputError, match="is a URL"):
            attempt()
    for flags in (f"--out {url}", f"--plot {url}.png"):
        assert "is a URL" in cli(f"solve demo {flags}")[2]
    assert not list(Path().iterdir())
