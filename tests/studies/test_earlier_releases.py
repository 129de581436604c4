"""What earlier releases stored opens, and the runs of 0.2 resume. `stored/write.py` wrote it."""

import json
import shutil
from pathlib import Path

import duckdb
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose

import sable
from sable import studies
from tests.grids import UNLIMITED
from tests.studies.helpers import STORED, parts
from tests.studies.stored.write import RESULTS, UNFINISHED, grid

FIRST, SECOND = STORED / "0.1.0", STORED / "0.2.0"
each_release = pytest.mark.parametrize("release", [FIRST, SECOND], ids=lambda path: path.name)

pytestmark = pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("part-*")}


def assert_close(found, expected, place=""):
    """Another processor wrote the stored parts, so their last digits may differ."""
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), place
        for key in expected.keys() - {"seconds"}:
            assert_close(found[key], expected[key], f"{place}.{key}")
    elif isinstance(expected, list):
        for each in zip(found, expected, strict=True):
            assert_close(*each, place)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, abs=1e-5, nan_ok=True), place
    else:
        assert found == expected, place


@each_release
@pytest.mark.parametrize("name", ["run", "run.npz"])
def test_results_are_read(net, release, name):
    tables = studies.read_results(release / name)
    assert list(tables) == ["scenarios", "vm_pu", "pg_mw"]
    assert tables["scenarios"].status.tolist() == ["CONVERGED", "DIVERGED", "CONVERGED"]
    assert_allclose(tables["vm_pu"].loc["noon"], sable.Solver(net).solve().vm[0], atol=1e-7)
    assert tables["pg_mw"].loc["night", 2] == pytest.approx(60)


@each_release
def test_an_unfinished_run_is_read_in_part(release):
    with pytest.raises(sable.InputError, match="2 of its 4 parts"):
        studies.read_results(release / "unfinished_samples")
    assert len(studies.read_results(release / "unfinished_samples", partial=True)["vm_pu"]) == 8


@each_release
def test_what_is_written_today_has_the_same_columns(net, release):
    def layout(folder):
        manifest = json.loads((folder / "run/_manifest.json").read_text())
        described = [manifest[key] for key in ("scenarios", "chunk_size", "fields", "axes")]
        with np.load(folder / "run.npz") as arrays:
            shapes = {n: (array.dtype.kind, array.shape) for n, array in arrays.items()}
        header = (folder / "run.csv").read_bytes().splitlines()[0]
        tables = [pandas.read_parquet(folder / "run" / n) for n in ("", "_bus", "_generator")]
        return described, shapes, header, [table.dtypes.to_dict() for table in tables]

    for out in ("run", "run.npz", "run.csv"):
        studies.solve(net, out=out, **RESULTS)
    assert layout(Path()) == layout(release)
    now, stored = (json.loads((f / "run/_manifest.json").read_text()) for f in (Path(), release))
    assert now["options"].items() >= stored["options"].items()
    assert now.keys() >= stored.keys() - {"checksum"}


@each_release
def test_findings_have_the_same_content(net, release):
    studies.n1(net, vm_limits=(1, 1.06), out="n1.csv", **UNLIMITED)
    now, stored = (pandas.read_csv(path) for path in ("n1.csv", release / "n1.csv"))
    # Another unit now takes over from a lost slack.
    now, stored = (t[t.outage_generator != 1].reset_index(drop=True) for t in (now, stored))
    pandas.testing.assert_frame_equal(now, stored.assign(format_version=2), atol=1e-6)


def test_margins_have_the_same_content(net):
    studies.margins(net, studies.Samples(3), vm_limits="case", out="margins.csv", **UNLIMITED)
    now, stored = (pandas.read_csv(path) for path in ("margins.csv", SECOND / "margins.csv"))
    pandas.testing.assert_frame_equal(now, stored.assign(format_version=2), atol=1e-6)


def test_a_run_of_the_first_release_does_not_resume(net):
    shutil.copytree(FIRST / "unfinished_samples", "run")
    _, keywords = UNFINISHED["samples"]
    with pytest.raises(sable.InputError, match=r"release 0\.1 began it.*--overwrite"):
        studies.solve(net, out="run", resume=True, **keywords)
    assert contents("run") == contents(FIRST / "unfinished_samples")
    studies.solve(net, out="run", overwrite=True, **keywords)
    assert len(studies.read_results("run")["vm_pu"]) == 14


def test_a_part_without_a_checksum_is_still_checked_for_sense():
    shutil.copytree(FIRST / "run", "run")
    victim = parts("run/_bus")[0]
    victim.write_bytes(b"PAR1" + bytes(40) + victim.read_bytes()[44:])
    with pytest.warns(sable.SableWarning, match="2 scenarios are left out"):
        assert list(studies.read_results("run", partial=True)["vm_pu"].index) == ["noon"]


@pytest.mark.filterwarnings("ignore:controls=True has no effect")
@pytest.mark.parametrize("name", UNFINISHED)
def test_an_unfinished_run_resumes_with_the_tasks_that_are_left(net, name, recwarn):
    study, keywords = getattr(studies, UNFINISHED[name][0]), UNFINISHED[name][1]
    shutil.copytree(SECOND / f"unfinished_{name}", "run")
    for change in ({"linear_solver": "blocks"}, {"tol": 1e-9}):
        with pytest.raises(sable.InputError, match=f"resumed: {next(iter(change))} was [^;]*$"):
            study(net, out="run", resume=True, **keywords | change)

    # The resumed run is told nothing of the defaults under which it began.
    whole = study(net, out="whole", **UNLIMITED | keywords)
    # The first of these renews the manifest, and the second finds parts of both versions.
    for is_first in (True, False):
        recwarn.clear()
        assert_close(study(net, out="run", resume=True, **keywords).to_dict(), whole.to_dict())
        # Generators followed the load beyond their limits then, so such parts are not kept.
        is_kept = not keywords.get("follow_load")
        is_told = any("replaces the stored results" in str(each.message) for each in recwarn)
        assert is_told == (is_first and not is_kept)
        earlier = contents(SECOND / f"unfinished_{name}")
        assert (contents("run").items() > earlier.items()) == is_kept
        assert len(contents("run/_partial")) == len(contents("whole/_partial")) - 2 * is_kept
    assert json.loads(Path("run/_manifest.json").read_text())["format_version"] == 5
    if study is studies.solve:
        resumed, unbroken = map(studies.read_results, ("run", "whole"))
        for table in unbroken:
            pandas.testing.assert_frame_equal(resumed[table], unbroken[table], atol=1e-6)


@pytest.mark.parametrize("lost", [0, 1])
def test_other_programs_open_a_folder_with_parts_of_both_versions(net, lost):
    shutil.copytree(SECOND / "run", "run")
    parts("run")[lost].write_bytes(b"damaged")
    studies.solve(net, out="run", resume=True, **RESULTS)
    for table in ("", "_bus"):
        stored = pandas.read_parquet(SECOND / "run" / table)
        in_sql = duckdb.sql(f"from '{Path('run', table)}/*.parquet'").df()
        for found in (pandas.read_parquet(Path("run", table)), in_sql):
            # The mismatch of the scenario that diverges is mere rounding.
            found, expected = (t.drop(columns="mismatch", errors="ignore") for t in (found, stored))
            pandas.testing.assert_frame_equal(found, expected, atol=1e-6, check_dtype=False)


def test_a_finished_n1_resumes_without_solving_and_can_be_replaced(net):
    shutil.copytree(SECOND / "n1", "run")
    with pytest.raises(sable.InputError, match=r"open its findings\.csv"):
        studies.read_results("run")
    studies.n1(net, vm_limits=(1, 1.06), out="run", resume=True)
    assert contents("run") == contents(SECOND / "n1")
    now, stored = (
        pandas.read_csv(folder / "findings.csv") for folder in (Path("run"), SECOND / "n1")
    )
    pandas.testing.assert_frame_equal(now, stored.assign(format_version=2))

    shutil.copytree(SECOND / "n1", "replaced")
    studies.solve(net, out="replaced", overwrite=True)
    assert pandas.read_parquet("replaced").scenario.tolist() == [0]


def test_resuming_never_replaces_a_finished_run(net):
    """With `follow_load`, today's answers differ from those of release 0.2."""
    shutil.copytree(SECOND / "run", "run")
    option = {"follow_load": True}
    manifest = Path("run/_manifest.json")
    stored = json.loads(manifest.read_text())
    manifest.write_text(json.dumps(stored | {"options": stored["options"] | option}))
    with pytest.raises(sable.InputError, match=r"release 0\.2 finished it.*--overwrite"):
        studies.solve(net, out="run", resume=True, **RESULTS | option)
    assert contents("run") == contents(SECOND / "run")


def test_an_unfinished_run_solves_a_lost_slack_again(net):
    shutil.copytree(SECOND / "n1", "run")
    for name in ("findings.csv", "part-000000000000.npz"):
        Path("run", name).unlink()
    resumed = studies.n1(net, vm_limits=(1, 1.06), out="run", resume=True)
    assert_close(resumed.to_dict(), studies.n1(net, vm_limits=(1, 1.06), **UNLIMITED).to_dict())


@pytest.mark.filterwarnings("ignore::sable.CaseWarning")
def test_a_run_on_a_grid_with_ties_opens_but_does_not_resume():
    shutil.copytree(SECOND / "grid_pandapower", "run")
    with pytest.raises(sable.InputError, match="merged the buses that a tie joins"):
        studies.solve(grid("pandapower"), out="run", fields="none", controls=True, resume=True)
    assert contents("run") == contents(SECOND / "grid_pandapower")
    assert studies.read_results("run")["scenarios"].status.tolist() == ["CONVERGED"]


@pytest.mark.filterwarnings("ignore::sable.CaseWarning")
@pytest.mark.parametrize("name", ["psse", "matpower"])
def test_a_run_still_knows_its_grid(name):
    net, run = grid(name), {"out": "run", "fields": "none", "controls": True, "resume": True}
    shutil.copytree(SECOND / f"grid_{name}", "run")
    # The first column had a hash in both releases, and the second only in the last.
    for other in (net.edited(pd=1.01 * net.pd), net.edited(area=net.buses.area + 1)):
        with pytest.raises(sable.InputError, match="the case changed"):
            studies.solve(other, **run)
    studies.solve(net, **run)
    assert contents("run") == contents(SECOND / f"grid_{name}")
