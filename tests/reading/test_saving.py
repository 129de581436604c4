"""PYPOWER solves a saved case to Sable's voltages, and Sable reads it back as the same grid."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import sable
from tests.grids import random_case, random_parameters
from tests.mixed_grids import plan_of, raw_text
from tests.reading import psse
from tests.reading.samples import DEMO, assert_same_grid, demo_dict

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

PLANT = """
[[buses]]
id = 99
[[branches]]
from_bus = 9
to_bus = 99
x = 0.05
rating_mva = 50
shift_deg = 30
[[gens]]
bus = 99
pg_mw = 20
vg_pu = 1.01
"""


def parsed(path):
    """Without Sable's parser."""
    text = path.read_text("utf-8")
    tables = re.findall(r"mpc\.(bus|gen|branch|gencost) = \[(.*?)\];", text, re.DOTALL)
    case = {name: np.loadtxt(rows.replace(";", "").splitlines(), ndmin=2) for name, rows in tables}
    return case | {"baseMVA": float(re.search("baseMVA = (.*);", text)[1]), "version": "2"}


def assert_solves_to(path, result):
    """PYPOWER starts away from the stored answer, with its default options."""
    runpf = pytest.importorskip("pypower.runpf").runpf
    options = pytest.importorskip("pypower.ppoption").ppoption(VERBOSE=0, OUT_ALL=0)
    case, alive = parsed(path), result.energised[0]
    assert (case["bus"][:, 0] > 0).all()
    case["bus"][:, 7] *= 1.01
    case["bus"][case["bus"][:, 1] != 3, 8] += 0.1
    with np.errstate(invalid="ignore"):  # It cannot share reactive power by infinite limits.
        solved, success = runpf(case, options)
    assert success
    assert_allclose(solved["bus"][alive, 7], result.vm[0, alive], atol=1e-7)
    assert_allclose(np.radians(solved["bus"][alive, 8]), result.va[0, alive], atol=1e-7)
    return solved


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.m"


def test_a_matpower_case_keeps_its_tables(path):
    net = sable.load("demo")
    sable.save(net, path)
    sable.save(net, path.with_suffix(".mat"))
    stored = loadmat(path.with_suffix(".mat"), simplify_cells=True)["mpc"]
    for name in ("bus", "gen", "branch", "gencost"):
        expected = demo_dict()[name]
        for case in (parsed(path), stored):
            assert_allclose(case[name][:, : expected.shape[1]], expected, rtol=1e-14, err_msg=name)
    assert_same_grid(sable.load(path), net, rtol=1e-14)


@pytest.mark.parametrize("seed", range(3))
def test_a_scenario_with_its_own_branches_loads_and_limits(seed, path):
    net = sable.load(random_case(seed))
    own = {name: each[0] for name, each in random_parameters(net, 1, seed=seed)._asdict().items()}
    solver = sable.Solver(net, q_limits=True, distributed_slack="pmax")
    result = solver.solve(pd=1.2 * net.pd, qd=2 * net.qd, **own)
    sable.save(result, path)
    solved = assert_solves_to(path, result)
    assert_allclose(solved["bus"][:, 2:4], 100 * np.c_[1.2 * net.pd, 2 * net.qd], atol=1e-5)
    assert_allclose(solved["gen"][:, 1], 100 * result.pg[0], atol=1e-4)


@pytest.mark.filterwarnings("ignore::sable.SableWarning")
@pytest.mark.parametrize("seed", range(3))
def test_every_outage_of_a_grid_with_ties_dc_lines_and_controls(seed, path):
    net = psse.read(path.parent, raw_text(plan_of(seed)))
    rows = np.arange(net.n_branch + net.n_gen)
    outages = {
        "outage": np.where(rows < net.n_branch, rows, -1),
        "gen_outage": np.maximum(rows - net.n_branch, -1),
    }
    result = sable.Solver(net, controls=True).solve(**outages, solve_islanded=True)
    assert result.converged.mean() > 0.5
    for k in np.flatnonzero(result.converged & result.branch_on.any(axis=1)):
        sable.save(result[k], path, overwrite=True)
        solved = assert_solves_to(path, result[k])
        assert_array_equal(solved["branch"][:, 10], result.branch_on[k])
        assert_allclose(
            solved["branch"][net.branches.ties, 13],
            100 * result.pf[k, net.branches.ties],
            atol=1e-3,
        )


@pytest.mark.filterwarnings("ignore::sable.SableWarning")
def test_a_converter_that_has_lost_its_other_end_still_runs_when_read_back(path):
    network = pytest.importorskip(
        "pypowsybl.network"
    ).create_four_substations_node_breaker_network()
    net = sable.load(network)
    far = net.gens.bus[net.gens.text_id == "VSC2"]
    outage = np.flatnonzero((net.branches.from_bus == far) | (net.branches.to_bus == far))
    result = sable.Solver(net).solve(outage=[outage], solve_islanded=True)
    assert result.gen_on[0, np.isin(net.gens.text_id, ["VSC1", "VSC2"])].tolist() == [True, False]
    sable.save(result, path)
    again = sable.Solver(sable.load(path)).solve()
    assert_array_equal(again.gen_on, result.gen_on)
    assert_allclose(again.qg, result.qg, atol=1e-4)


def test_a_scenario_with_a_split_substation(path):
    net = sable.load("demo").with_busbars([2]).added(gens={"bus": 2, "pg": 0.1})
    terminals = net.terminals
    moved = np.isin(terminals.kind, ["from", "gen"]) & (terminals.row >= 2)
    result = sable.Solver(net).solve(busbar=moved)
    assert result.energised[0, -1]
    sable.save(result, path)
    solved = assert_solves_to(path, result)
    assert solved["gen"][-1, 0] == solved["bus"][-1, 0]
    assert_allclose(solved["branch"][:, 13], 100 * result.pf[0], atol=1e-4)


def test_a_raw_grid_comes_back_with_its_identity_and_its_reactive_limits(path):
    text = psse.ring(
        bus="4,'TAP',110,2\n5,'AUX',20,1",
        gen="4,'G2',30,0,5,-5,1.08",
        line="1,2,'B',0.01,0.08,0.02,100,0,0,0.001,0.02",
        xf="2,4,5,'T',1,1,1,0.001,-0.01\n0,0.1,100,0,0.12,100,0,0.15,100\n1.02\n1\n1",
    )
    net = psse.read(path.parent, text)
    sable.save(net, path)
    result, back = sable.Solver(net).solve(), sable.load(path)
    assert result.q_limited.any()
    assert_solves_to(path, result)
    for table, columns in (
        ("buses", "id kind pd"),
        ("gens", "text_id vg qg_max"),
        ("branches", "circuit group rated_by_current"),
    ):
        for name in columns.split():
            assert_array_equal(*(getattr(getattr(grid, table), name) for grid in (back, net)), name)
    light = [sable.Solver(grid).solve(qd=net.qd - [0, 0, 0, 0.9, 0, 0]) for grid in (net, back)]
    assert (light[0].q_limited != result.q_limited).any()
    assert_allclose(light[1].vm, light[0].vm, atol=1e-7)


@pytest.mark.parametrize(
    ("records", "words"),
    [
        ({"load": "3,'2',1,1,1,0,0,15,5"}, 'voltage-dependent load at bus 3 "SOUTH"'),
        (
            {"bus": "4,'',230,2", "gen": "4,'1',9,0,99,-99,1,3", "line": "3,4,'1',0,0.05"},
            r"remote voltage regulation of generator 2 \(bus 4",
        ),
    ],
)
def test_what_the_format_cannot_hold_is_refused_or_frozen(records, words, path):
    net = psse.read(path.parent, psse.ring(**records))
    with pytest.raises(sable.CaseError, match=words):
        sable.save(net, path)
    assert not path.exists()
    sable.save(net, path, freeze=True)
    assert_solves_to(path, sable.Solver(net).solve())
    assert re.search(f"% Frozen.*{words}", path.read_text())


def test_a_pandapower_net_with_one_of_everything(path):
    from tests.reading import nets

    net = sable.load(nets.mixed_net())
    with pytest.raises(sable.CaseError, match="asymmetric impedance of branch"):
        sable.save(net, path)
    sable.save(net, path, freeze=True)
    assert_solves_to(path, sable.Solver(net).solve())
    assert_array_equal(sable.load(path).bus_ids, net.bus_ids)


def test_a_control_that_is_left_out_is_named(path):
    net = sable.load("demo").with_tap_control(7, vm=(1.0, 1.02))
    with pytest.warns(sable.CaseWarning, match=r"regulation of tap changers \(1\)"):
        sable.save(net, path)


@pytest.mark.parametrize(
    "curve",
    [
        [0, 60, -10, 20, -5, 5],
        [0, 60, -999, 40, -999, -5],
        [10, 20, -8, 8, -4, 4],
        [0, 9, -3, 3, -3, 3],
    ],
    ids=["both sides", "one side", "lines that cross", "level"],
)
def test_a_matpower_case_keeps_its_capability_curves(curve, path):
    case = demo_dict()
    case["gen"] = np.pad(case["gen"][:, :10], [(0, 0), (0, 11)])
    case["gen"][1, 10:16] = curve
    net = sable.load(case)
    assert net.capability.n_rows > 1
    sable.save(net, path)
    saved = sable.load(path)
    for name, values in net.capability.columns().items():
        assert_allclose(getattr(saved.capability, name), values, atol=1e-12)
    assert saved.unmodelled == ()


@pytest.mark.parametrize("suffix", [".m", ".mat"])
def test_reports_on_a_saved_case_say_what_it_lacks(suffix, tmp_path):
    net = sable.load("demo").with_volt_var([2], vm=[0.95, 1.05], q=[0.1, -0.1])
    first, second = (tmp_path / f"{name}{suffix}" for name in ("first", "second"))
    with pytest.warns(sable.CaseWarning, match="the curves of inverters"):
        sable.save(net, first)
    sable.save(sable.load(first), second)
    remark = "left out when demo was saved: the curves of inverters (1)"
    assert sable.load(second).unmodelled == (remark,)


def test_names_stay_text(tmp_path):
    names = ["O'Hare", "50 % share", "Żory ];", "two\nlines", "'};x=1;{'", *"abcdefgh"]
    path = tmp_path / "2nd case.m"
    sable.save(sable.load("demo").edited(buses={"name": names}), path)
    assert path.read_text("utf-8").startswith("function mpc = case2nd_case\n")
    assert sable.load(path).buses.name.tolist() == [name.replace("\n", " ") for name in names]


def test_nothing_is_replaced_or_written_by_mistake(path):
    net = sable.load("demo")
    with pytest.warns(sable.ConvergenceWarning):
        result = sable.Solver(net).solve(pd=[net.pd, 50 * net.pd])
    for source, error, words in (
        (result, sable.InputError, "one scenario"),
        (result[1], sable.ConvergenceError, None),
        ("demo", sable.InputError, "not a str"),
    ):
        with pytest.raises(error, match=words):
            sable.save(source, path)
    with pytest.raises(sable.InputError, match=r"\.m or \.mat"):
        sable.save(net, path.with_suffix(".raw"))
    assert not list(path.parent.iterdir())
    path.write_text("mine")
    with pytest.raises(sable.InputError, match="exists"):
        sable.save(net, path)
    assert path.read_text() == "mine"


def test_the_command_saves_a_case_with_a_file_of_additions(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plant.toml").write_text(PLANT)
    assert cli("save demo after.m --add plant.toml")[0] == 0
    case = parsed(tmp_path / "after.m")
    assert_allclose(case["gen"][-1, [0, 1, 5]], [99, 20, 1.01])
    assert_allclose(case["branch"][-1, [1, 3, 5, 9]], [99, 0.05, 50, 30])
    (tmp_path / "own.m").write_text(DEMO.read_text())
    assert "the case itself" in cli("save own.m own.m --overwrite")[2]
    for old, new, words in (
        ("pg_mw", "pg", "plant.toml: pg must name its unit: write pg_mw"),
        ("bus = 9\n", "bus = 90\n", "plant.toml: branches: from_bus: demo has no bus 90"),
        ("[[gens]]", "[[generators]]", "no table 'generators'"),
        ("0.05", "0,05", "line 7"),
        ("pg_mw = 20", "pg_mw = true", "pg_mw must be a number"),
        ("pg_mw = 20", "pg_mw = nan", "pg_mw must be a number"),
        ("pg_mw = 20", "pg_mw = 20\npg_pu = 0.5", "write pg_mw"),
        ("pg_mw", "p_mw", "write pg_mw"),
        ("[[gens]]", "[[loads]]\n[[gens]]", "a [[loads]] is empty"),
    ):
        (tmp_path / "plant.toml").write_text(PLANT.replace(old, new))
        code, _, error = cli("info demo --add plant.toml")
        assert code == 2
        assert words in error


def test_a_scenario_file_may_not_undo_a_load_that_is_added(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "load.toml").write_text("[[loads]]\nbus = 13\npd_mw = 20")
    for column, code in (("pd_mw:13", 2), ("pd_mw:12", 0), ("load_scale", 0)):
        (tmp_path / "year.csv").write_text(f"{column}\n1\n")
        found = cli("solve demo --add load.toml --scenarios year.csv")
        assert found[0] == code
        assert ("which would undo what --add puts there" in found[2]) == bool(code)
