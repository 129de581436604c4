"""Studies take every input of a solve, from arrays and from files, and can store them."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable import studies
from sable.grid.connectivity import islands
from sable.grid.devices import SwitchedShunts
from sable.solving.inputs import INPUTS
from sable.store.results import INPUT_FIELDS
from tests import grids, oracle
from tests.studies.helpers import ROOT
from tests.studies.test_scenario_files import read, workbook

OUTAGES = "scenario,outage,outage_2,gen_outage\nnone,,0,\none,9,,0\nthree,17,1,5\n"


def test_every_input_has_a_field():
    assert set(INPUT_FIELDS.values()) == set(INPUTS)


@pytest.mark.parametrize("kind", ["csv", "frame", "nullable", "xlsx"])
def test_outages_are_rows_from_1_and_may_be_empty(net, kind):
    Path("s.csv").write_text(OUTAGES)
    table = pandas.read_csv("s.csv")
    content = {
        "csv": OUTAGES,
        "frame": table,
        "nullable": table.convert_dtypes(),
        "xlsx": workbook(a=[[cell or None for cell in x.split(",")] for x in OUTAGES.split()]),
    }
    inputs, labels = read(net, content[kind])
    assert labels == ["none", "one", "three"]
    assert inputs["outage"].tolist() == [[-1, -1], [8, -1], [16, 0]]
    assert inputs["gen_outage"].tolist() == [[-1], [-1], [4]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("outage\n1\n18\n", r"row 3, column 1 \('outage'\): 18 is not a branch row from 1 to 17"),
        ("outage\n-1\n", "or 0 for none"),
        ("outage\n1.5\n", "1.5 is not a branch row"),
        ("gen_outage\n6\n", "not a generator row from 1 to 5"),
        ("outage\n1\n\n2\n", "row 3.*write 0 for no outage"),
        ("outage,gen_outage\n,\n2,0\n", "row 2.*write 0 for no outage"),
        ("outage,outage_1\n1,2\n", "repeats column 1"),
        ("load_scale,outage:7\n1,1\n", "closed:ROW holds 0 or 1"),
        ("tap:4\n1\n0\n", "row 3.*0 is not a ratio above 0"),
        ("tap_to:4\n-2\n", "-2 is not a ratio above 0"),
        ("closed:4\n2\n", "not between 0"),
        ("shift_deg:4\n400\n", "not an angle between -360 and 360"),
        ("x_pu:18\n1\n", "no branch row 18"),
        ("load_scale,shift:4\n1,2\n", "did you mean shift_deg:4"),
        ("qg_mvar:6\n1\n", "no generator row 6"),
        ("load_scale,qg:2\n1,1\n", "did you mean qg_mvar:2"),
    ],
)
def test_what_cannot_be_meant_is_refused_with_its_place(net, text, words):
    with pytest.raises(sable.InputError, match=words):
        read(net, text)


def test_a_title_or_a_sheet_called_outage_does_not_hide_the_scenarios(net):
    assert list(read(net, "Outage\nload_scale\n0.5\n")[0]) == ["pd", "qd"]
    assert read(net, "Plan\nOutage\n3\n4\n")[0]["outage"].tolist() == [[2], [3]]
    book = workbook(loads=[["load_scale"], [0.5]], works=[["Outage"], [3]])
    with pytest.warns(sable.SableWarning, match="sheet 'works' are not read"):
        assert list(read(net, book)[0]) == ["pd", "qd"]
    assert list(read(net, book, sheet="works")[0]) == ["outage"]


@pytest.mark.filterwarnings("error")
def test_qg_sets_a_generator_that_holds_no_voltage(net):
    grid = net.edited(regulates=np.arange(net.n_gen) != 3)
    studies.solve(grid, pandas.DataFrame({"qg_mvar:4": [5.0, -12]}), out="r.npz", fields="all")
    tables = studies.read_results("r.npz")
    assert_allclose([tables["qg_mvar"][4], tables["qg_set_mvar"][4]], [[5, -12]] * 2)
    with pytest.warns(sable.SableWarning, match="qg_mvar:1 will have no effect.*holds a voltage"):
        read(grid, "qg_mvar:1\n5\n")


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
@pytest.mark.parametrize("out", ["run", "run.npz", "run.csv"])
def test_stored_results_hold_the_inputs_even_of_a_failed_scenario(net, out):
    rng = np.random.default_rng(0)
    given = {
        "pg": net.pg * rng.uniform(0.9, 1.1, (3, 5)),
        "vg": np.full(5, 1.02),
        "zip_load": rng.uniform(0, 0.02, (3, 13, 2, 2)),
        "outage": [[-1, -1], [8, 8], [16, 0]],
        "gen_outage": [-1, 4, -1],
    }
    summary = studies.solve(net, given, out=out, fields="inputs,qd_mvar", chunk_size=2)
    assert [each.number for each in summary.failed] == [2]
    if out == "run.csv":
        wide = pandas.read_csv(out)
        fields = {name.partition(":")[0] for name in wide if ":" in name}
        tables = {field: wide.filter(regex=f"^{field}:") for field in fields}
    else:
        tables = studies.read_results(out, "inputs")
        assert tables.pop("scenarios").status[2] == "ISLANDED"
        assert tables["outage"].dtypes[1] == np.dtype(bool)
    expected = {
        "qd_mvar": np.tile(100 * net.qd, (3, 1)),
        "pg_set_mw": 100 * given["pg"],
        "vg_pu": np.full((3, 5), 1.02),
        "pd_i_mw": 100 * given["zip_load"][:, :, 0, 0],
        "qd_i_mvar": 100 * given["zip_load"][:, :, 0, 1],
        "pd_z_mw": 100 * given["zip_load"][:, :, 1, 0],
        "qd_z_mvar": 100 * given["zip_load"][:, :, 1, 1],
    }
    assert set(tables) == {*expected, "outage", "gen_outage"}
    for field, values in expected.items():
        assert_allclose(tables[field], values, rtol=1e-12)
    assert_array_equal(np.argwhere(tables["outage"]), [[1, 8], [2, 0], [2, 16]])
    assert_array_equal(np.argwhere(tables["gen_outage"]), [[1, 4]])


def test_a_template_has_the_inputs_asked_for(net, cli):
    assert cli("solve demo --template t.csv --inputs outage,vg_pu")[0] == 0
    assert list(pandas.read_csv("t.csv"))[-2:] == ["vg_pu:5", "outage"]
    assert "all or some of load_scale, " in cli("solve demo --template u.csv --inputs vm")[2]
    studies.write_template(net, "all.csv", inputs="all")
    assert_allclose(studies.solve(net, "all.csv").vm.min, sable.Solver(net).solve().vm[0])


def test_scales_multiply_each_other_and_keep_to_their_areas(net):
    grid = net.edited(area=np.where(net.bus_ids > 6, 20, 10))
    text = "load_scale,area_load_scale:20,gen_scale,area_gen_scale:10,pg_mw:2\n0.5,3,2,0.25,80\n"
    inputs, in_20, pg = read(grid, text)[0], net.bus_ids > 6, net.pg.copy()
    pg[1] = 0.8
    assert_allclose(inputs["qd"][0], net.qd * np.where(in_20, 1.5, 0.5))
    assert_allclose(inputs["pg"][0], pg * np.where(in_20[net.gens.bus], 2, 0.5))
    with pytest.raises(sable.InputError, match="no area 3, only 10, 20"):
        read(grid, "area_gen_scale:3\n1\n")
    with pytest.raises(sable.InputError, match="call it area_load_scale:AREA"):
        read(grid, "gen_scale,load_scale:10\n1,1\n")


@pytest.mark.parametrize("as_arrays", [False, True])
def test_generation_follows_the_load_around_what_is_set(net, as_arrays):
    scale, wind = np.array([0.5, 1.2, 0.1]), np.array([10.0, 0, 60])
    scenarios = pandas.DataFrame({"load_scale": scale, "pg_mw:5": wind})
    scenarios = read(net, scenarios)[0] if as_arrays else scenarios
    studies.solve(net, scenarios, out="run", fields="inputs", follow_load=True)
    pg = studies.read_results("run")["pg_set_mw"].to_numpy()
    least = net.gens.pg_min[:4] * net.base_mva
    assert_allclose(pg[:, 4], wind)
    assert_allclose(pg.sum(axis=1), [395 * 0.5, 395 * 1.2, 60 + least.sum()])
    assert_allclose(pg[:2, :4], np.outer(pg[:2, 1] / net.pg[1], net.pg[:4]))
    assert_allclose(pg[2, :4], least)
    with pytest.raises(sable.InputError, match="follow_load was True"):
        studies.solve(net, scenarios, out="run", fields="inputs", resume=True)


def test_each_island_follows_its_own_load():
    net = sable.load(ROOT / "tests/cases/islands_with_slacks.m")
    net = net.edited(pg=np.maximum(net.pg, 0.1))
    first = islands(net.n_bus, net.branches) == 0
    pd = net.pd * np.where(first, 0.5, 1.25)
    studies.solve(net, {"pd": pd}, out="r.npz", fields="inputs", follow_load=True)
    pg = studies.read_results("r.npz")["pg_set_mw"].iloc[0] / net.base_mva
    assert_allclose(pg, net.pg * np.where(first[net.gens.bus], 0.5, 1.25))


def test_following_the_load_needs_a_generator_that_is_not_set(net, cli):
    Path("s.csv").write_text("load_scale,gen_scale\n0.9,0.8\n")
    assert "set every generator" in cli("solve demo --scenarios s.csv --follow-load")[2]


def test_what_stays_supplied_can_be_solved(net, cli):
    Path("s.csv").write_text("outage\n17\n0\n")
    assert cli("solve demo --scenarios s.csv")[0] == 1
    assert cli("solve demo --scenarios s.csv --solve-islanded --out r.npz")[0] == 0
    expected = sable.Solver(net).solve(outage=[16, -1], solve_islanded=True).vm
    assert_allclose(studies.read_results("r.npz")["vm_pu"], expected, atol=1e-8)
    assert np.isnan(expected).sum() == 1


@pytest.mark.parametrize("source", ["arrays", "file"])
def test_each_scenario_is_judged_on_its_own_branches(source):
    case = grids.random_case(4, n_bus=8)
    net = sable.load(case)
    parameters = grids.random_parameters(net, 5)._replace(g=None)
    given = {name: values for name, values in parameters._asdict().items() if values is not None}
    in_files = {"shift": 180 / np.pi, "gs": 100, "bs": 100}
    if source == "file":
        columns = {
            f"{INPUTS[name].column}:{label}": column * in_files.get(name, 1)
            for name, values in given.items()
            for label, column in zip(
                net.bus_ids if name in ("gs", "bs") else range(1, 99), values.T, strict=False
            )
        }
        pandas.DataFrame(columns).to_csv("s.csv", index=False)
    summary = studies.solve(
        net, "s.csv" if source == "file" else given, out="run", fields="all", chunk_size=2
    )

    answers = [oracle.solve(grids.rebuilt(case, parameters, None, row)) for row in range(5)]
    loading = np.array(
        [np.maximum(abs(a.sf), abs(a.st)) * 100 / case["branch"][:, 5] for a in answers]
    )
    tables = studies.read_results("run")
    assert_allclose(summary.loading, [loading.min(0), loading.mean(0), loading.max(0)], atol=1e-6)
    assert_allclose(tables["vm_pu"], [each.vm for each in answers], atol=1e-7)
    losses = [100 * (each.sf + each.st).real.sum() for each in answers]
    assert_allclose(tables["scenarios"].losses_mw, losses, atol=1e-5)
    for name, values in given.items():
        assert_allclose(tables[INPUTS[name].column], values * in_files.get(name, 1), atol=1e-12)


def test_a_switch_may_be_true_or_false(net):
    table = pandas.DataFrame({"closed:9": [True, False]})
    for content in (table, table.to_csv(index=False), workbook(a=[["closed:9"], [True], [False]])):
        assert read(net, content)[0]["closed"][:, 8].tolist() == [1, 0]
    with pytest.warns(sable.SableWarning, match="x_pu:9 will have no effect"):
        read(net.edited(closed=np.arange(17) != 8), "x_pu:9\n0.1\n")


def test_degrees_are_refused_before_anything_is_written(net):
    shift = np.zeros((300, net.n_branch))
    shift[290, 4] = 30
    with pytest.raises(sable.InputError, match="row 4 in scenario 290, which looks like degrees"):
        studies.solve(net, {"shift": shift}, out="run", chunk_size=8)
    assert not Path("run").exists()


def test_shunts_are_stored_as_the_controls_left_them(net):
    shunts = SwitchedShunts(
        [12],
        bs_range=[[0, 0.2]],
        position_range=[[0, 8]],
        position=[0],
        regulates=[1],
        enabled=[True],
        band=[[1.03, 1.06]],
    )
    grid, given = (
        dataclasses.replace(net, switched_shunts=shunts),
        {"pd": np.outer([0.5, 1.4], net.pd)},
    )
    studies.solve(grid, given, out="r.npz", fields="inputs", controls=True)
    expected = sable.Solver(grid, controls=True).solve(**given).bs
    assert_allclose(studies.read_results("r.npz")["bs_mvar"], 100 * expected)
    assert expected[1, 12] > 0
