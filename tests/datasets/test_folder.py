"""The stored format, resuming and clusters."""

import errno
import io
import json
import shutil
from pathlib import Path

import duckdb
import numpy as np
import pytest

import sable
from sable import datasets, studies
from sable.datasets.sampling import Sampler
from sable.grid.devices import DEVICE_TABLES
from sable.store.parts import write_table
from sable.studies.cluster import local_client
from tests.datasets.helpers import CASES, EVERYTHING, assert_same

STORED = Path(__file__).parent / "stored"
SMALL = {"samples": 10, "chunk_size": 4, **EVERYTHING}


def files(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).rglob("part-*")}


@pytest.mark.parametrize(
    "source", ["demo", CASES / "controls.raw", CASES / "isolated_bus.m", "pandapower"]
)
def test_the_folder_holds_the_whole_grid(source):
    if source == "pandapower":
        source = pytest.importorskip("pandapower.networks").example_simple()
    net = sable.load(source)
    datasets.write(net, "data", 3)
    data = datasets.read(Path("data").rename("moved"))
    for table in ("buses", "gens", "branches", *DEVICE_TABLES):
        np.testing.assert_equal(getattr(data.net, table).columns(), getattr(net, table).columns())
    assert (data.net.base_mva, data.net.aliases) == (net.base_mva, net.aliases)
    np.testing.assert_array_equal(
        sable.Solver(data.net).solve(**data[:].inputs).vm, data[:].outputs["vm"]
    )


def test_the_stored_grid_of_a_pandapower_net_has_the_same_outages():
    source = pytest.importorskip("pandapower.networks").example_multivoltage()
    net = sable.load(source)
    stored = datasets.write(net, "data", 3, outages=1).net
    ours, theirs = (studies.n1(grid, progress=False).outages for grid in (stored, net))
    for column in ("branch", "generator", "status"):
        np.testing.assert_array_equal(ours[column], theirs[column])


def test_sql_alone_finds_every_bus_in_balance(net):
    datasets.write(net, "data", **SMALL)
    count, worst, opened = duckdb.sql("""
        with b as (select * from 'data/_branch/*.parquet' s
                   join (select row, from_bus, to_bus from 'data/_grid/branches.parquet')
                   on branch = row),
        leaving as (
            select sample, from_bus as bus, pf as p from b
            union all select sample, to_bus, pt from b
            union all select sample, bus, pd + vm * vm * shunt[1] from 'data/_bus/*.parquet'
                join (select row, shunt from 'data/_grid/buses.parquet') on bus = row
            union all select sample, g.bus, -s.pg from 'data/_generator/*.parquet' s
                join 'data/_grid/gens.parquet' g on generator = row)
        select count(*), max(abs(p)), (select count(*) from b where not b.on and pf = 0)
        from (select sum(p) as p from leaving group by sample, bus)
    """).fetchall()[0]
    assert (count, worst < 1e-7) == (10 * net.n_bus, True)
    assert opened == (datasets.read("data")[:].inputs["outage"] >= 0).sum() > 0


def test_samples_are_chosen_as_rows_of_an_array(net, monkeypatch):
    monkeypatch.setattr("sable.datasets.reading._KEPT_BYTES", 1)
    data = datasets.write(net, "data", **SMALL)
    pd = np.concatenate([batch.inputs["pd"] for batch in data.batches()])
    for rows in ([9, 0, 5, 0], slice(None, None, -3), np.arange(10) % 3 == 0, [], [-1]):
        np.testing.assert_array_equal(data[rows].inputs["pd"], pd[rows])
    assert data[-2].sample.tolist() == [8]
    assert len(data._kept) == 2
    with pytest.raises(IndexError, match="no sample 10 among 10"):
        data[10]


def test_an_interrupted_run_resumes_without_repeating_a_part(net, monkeypatch):
    draw = Sampler.draw

    def stop_at_the_second(sampler, rows):
        if rows.start:
            raise KeyboardInterrupt
        return draw(sampler, rows)

    with monkeypatch.context() as patch:
        patch.setattr(Sampler, "draw", stop_at_the_second)
        with pytest.raises(KeyboardInterrupt, match="continue with --resume"):
            datasets.write(net, "data", threads=1, **SMALL)
    with pytest.raises(sable.InputError, match="has 1 of its 3 parts"):
        datasets.read("data")
    with pytest.warns(sable.SableWarning, match="left out"):
        assert len(datasets.read("data", partial=True)) == 4

    before = files("data")
    resumed = datasets.write(net, "data", 10, resume=True, **EVERYTHING)
    assert before.items() < files("data").items()
    assert_same(resumed[:], datasets.write(net, "whole", **SMALL)[:])


@pytest.mark.parametrize("name", ["_branch/part-000001", "part-000002", "_grid/gens"])
@pytest.mark.parametrize("damage", ["flipped", "cut", "gone", "swapped"])
def test_damage_is_named_and_resuming_mends_it(net, name, damage):
    whole, path = datasets.write(net, "data", **SMALL)[:], Path(f"data/{name}.parquet")
    content = bytearray(path.read_bytes())
    content[len(content) // 3] ^= 1
    neighbour = min(path.parent.glob("*.parquet")).read_bytes()
    path.write_bytes({"flipped": content, "swapped": neighbour}.get(damage, content[:100]))
    if damage == "gone":
        path.unlink()
    with pytest.raises(sable.InputError, match=f"({path.name}|2 of its 3 parts).*--resume"):
        datasets.read("data")[:]
    assert_same(datasets.write(net, "data", resume=True, **SMALL)[:], whole)


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()])
def test_what_stops_a_write_comes_through_arrow_unchanged(error):
    class Filling(io.BytesIO):
        def write(self, data):
            if self.tell() > 1000:
                raise error
            return super().write(data)

    with pytest.raises(type(error)) as caught:
        write_table(Filling(), {"a": np.ones(300_000), "b": np.ones(300_000)}, [], None)
    assert caught.value is error


@pytest.mark.parametrize("change", [{"seed": 1}, {"outages": 2}, {"q_limits": True}])
def test_another_recipe_cannot_resume(net, change):
    datasets.write(net, "data", **SMALL)
    before = files("data")
    with pytest.raises(sable.InputError, match=f"cannot be resumed: {next(iter(change))} was"):
        datasets.write(net, "data", resume=True, **SMALL | change)
    with pytest.raises(sable.InputError, match="the case changed"):
        datasets.write(net.edited(x=1.01 * net.x), "data", resume=True, **SMALL)
    assert files("data") == before


def test_overwriting_leaves_nothing_of_the_earlier_data_set(net):
    datasets.write(sable.load(CASES / "controls.raw"), "data", 20, chunk_size=2)
    with pytest.raises(sable.InputError, match="--overwrite"):
        datasets.write(net, "data", 3)
    listed = []
    for folder in ("data", "new"):
        datasets.write(net, folder, 3, overwrite=True)
        listed.append({path.relative_to(folder) for path in Path(folder).rglob("*")})
    assert listed[0] == listed[1]


def test_each_reader_refuses_the_others_folder_and_a_later_version(net):
    datasets.write(net, "data", 3)
    studies.solve(net, studies.Samples(3), out="run")
    with pytest.raises(sable.InputError, match=r"sable\.datasets\.read"):
        studies.read_results("data")
    with pytest.raises(sable.InputError, match="read_results"):
        datasets.read("run")
    manifest = Path("data/_manifest.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"dataset_version": 9}))
    with pytest.raises(sable.InputError, match="of version 9"):
        datasets.read("data")


def test_an_edited_manifest_is_blamed_and_not_the_parts(net):
    datasets.write(net, "data", 3)
    datasets.write(net, "other", 3, seed=1)
    manifest = Path("data/_manifest.json")
    original = manifest.read_text()
    manifest.write_text(original.replace('"count": 3', '"count": 6'))
    with pytest.raises(sable.InputError, match=r"_manifest\.json was edited.*Restore it"):
        datasets.read("data")
    manifest.write_text(original)
    shutil.copy("other/_grid/buses.parquet", "data/_grid")
    with pytest.raises(sable.InputError, match=r"buses\.parquet is damaged.*another run"):
        datasets.read("data")


@pytest.mark.parametrize("name", ["power_flows", "optima"])
def test_version_1_opens_and_its_recipe_gives_the_same_samples(name):
    """`stored` holds what `sable dataset` wrote as version 1. Never write it again."""
    data = datasets.read(STORED / name)
    stored, pinned = data[:], json.loads((STORED / "values.json").read_text())[name]
    for kind, sums in pinned.items():
        found = {key: np.abs(values).sum() for key, values in getattr(stored, kind).items()}
        assert found == pytest.approx(sums, rel=1e-12)
    again = sable.Solver(data.net, **data.options).solve(**stored.inputs)
    np.testing.assert_allclose(again.pf, stored.outputs["pf"], atol=1e-6)

    shutil.copytree(STORED / name, "data")
    Path("data/part-000001.parquet").unlink()
    finished = datasets.write(
        sable.load("demo"), "data", len(data), resume=True, **data.recipe, **data.options
    )[:]
    for key, values in stored.inputs.items():
        is_answer = name == "optima" and key in ("pg", "vg")
        np.testing.assert_allclose(finished.inputs[key], values, atol=1e-5 if is_answer else 1e-12)
    np.testing.assert_allclose(finished.outputs["vm"], stored.outputs["vm"], atol=1e-5)


def test_a_cluster_writes_the_same_bits_in_python_and_the_command(net, cli, monkeypatch):
    here = datasets.write(net, "here", **SMALL)
    monkeypatch.delattr(Sampler, "draw")  # Only another process can draw samples now.
    with local_client(1) as client:
        assert_same(datasets.write(net, "there", client=client, **SMALL)[:], here[:])
        flags = (
            "--samples 10 --chunk-size 4 --outages 3 --impedance-spread 0.2 --voltage-spread 0.01"
        )
        cli(f"dataset demo --out command {flags} --scheduler {client.scheduler.address}")
    assert_same(datasets.read("command")[:], here[:])
    before = files("command")
    assert cli(f"dataset demo --out command {flags} --resume")[0] == 0  # Nothing is drawn again.
    assert files("command") == before


def test_an_unfinished_data_set_of_release_e4a1dae_opens_and_resumes(capsys):
    shutil.copytree(STORED / "unfinished", "data")
    expected, net = dict(np.load(STORED / "unfinished.npz")), sable.load(CASES / "controls.raw")
    with pytest.warns(sable.SableWarning, match="has 1 of its 2 parts"):
        begun = datasets.read("data", partial=True)
    assert begun.options == {"controls": True, "q_limits": False}
    again = sable.Solver(begun.net, **begun.options).solve(**begun[:].inputs)
    np.testing.assert_allclose(again.vm, expected["vm"][:2], atol=1e-7)

    before = files("data")
    options = {"resume": True, "progress": True, "controls": True, **begun.recipe}
    batch = datasets.write(net, "data", 4, **options)[:]
    assert "sampling" in capsys.readouterr().err
    # Its taps move, and might now settle elsewhere. So the old part is solved again.
    assert before.keys() < files("data").keys()
    assert not before.items() <= files("data").items()
    np.testing.assert_allclose(batch.outputs["vm"], expected.pop("vm"), atol=1e-7)
    assert batch.inputs.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(batch.inputs[name], values, atol=1e-12)


def test_the_command_takes_the_recipe_and_the_solvers_options(net, cli):
    code, printed, _ = cli(
        "dataset demo --out data --samples 9 --seed 3 --outages 2 --min-outages 1 --json "
        "--load-range 0.7 0.8 --impedance-spread 0.1 --distributed-slack 1,2,0,1,1 --max-iter 30"
    )
    summary, data = json.loads(printed), datasets.read("data")
    assert (code, summary["format_version"], summary["statuses"]) == (0, 3, {"CONVERGED": 9})
    recipe = {"seed": 3, "outages": (1, 2), "load_range": (0.7, 0.8), "impedance_spread": 0.1}
    options = {"max_iter": 30, "distributed_slack": [1, 2, 0, 1, 1]}
    assert data.options == options
    assert_same(data[:], datasets.write(net, "same", 9, **recipe, **options)[:])


def test_the_command_fails_if_no_sample_is_solved(cli):
    code, printed, warned = cli("dataset demo --out data --samples 4 --load-range 20 30")
    assert (code, printed.split()[-2:]) == (1, ["DIVERGED", "4"])
    assert "4 of the 4 samples" in warned
