"""A .con file may close branches, change generation and load, and ask for single outages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable import studies
from sable.scenarios.applying import applied, changes_of
from sable.scenarios.contingencies import read_contingencies
from tests import oracle

pytestmark = pytest.mark.filterwarnings("error::sable.SableWarning")

PD, QD = np.array([0, 0, 10, 80, 60, 50.0]), np.array([0, 0, 0, 20, 30, 10.0])
PG, PG_MAX = np.array([50, 60, 30, 60.0]), np.array([300, 200, 100, 200.0])


def grid():
    """Buses 1 to 3 are area 1. Bus 2 has two units, and the last branch is open."""
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.5, 0.5], (6, 1))
    bus[:, 0], bus[:3, 1], bus[:, 2], bus[:, 3], bus[3:, 6] = range(1, 7), (3, 2, 2), PD, QD, 2
    gen = np.tile([0, 0, 0, 999, -999, 1.02, 100, 1, 0, 0], (4, 1))
    gen[:, 0], gen[:, 1], gen[:, 8] = (1, 2, 2, 3), PG, PG_MAX
    branch = np.tile([0, 0, 0, 0.05, 0, 100, 0, 0, 0, 0, 1, -360, 360], (8, 1))
    branch[:, :2] = (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 5), (1, 4)
    branch[-1, 10] = 0
    return {"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch}


def listed(folder, text):
    path = folder / "list.con"
    path.write_text(text)
    return path


def study(folder, statements, scenarios=None, **options):
    path = listed(folder, f"CONTINGENCY X\n{statements}\nEND\nEND\n")
    return studies.n1(sable.load(grid()), scenarios, contingencies=path, threads=1, **options)


def assert_as_rebuilt(report, pd=PD, qd=QD, pg=PG, held=(), on=None):
    """Without losses, the units that are not `held` share the imbalance by their Pmax."""
    weight = PG_MAX * ~np.isin(range(4), held)
    pg = pg + weight / weight.sum() * (np.sum(pd) - np.sum(pg))
    assert_allclose(np.nan_to_num(100 * report.generators.pg.max), pg, atol=1e-5)
    case = grid()
    case["branch"][:, 10] = case["branch"][:, 10] if on is None else on
    solved = oracle.solve(case, np.divide(pd, 100), np.divide(qd, 100), pg / 100)
    assert report.outages["vm_min"][0] == pytest.approx(solved.vm.min(), abs=1e-7)


def with_(values, **changed):
    values = values.copy()
    for name, value in changed.items():
        values[int(name[1:])] = value
    return values


CHANGES = {
    "SET BUS 4 LOAD TO 40 MW": {"pd": with_(PD, _3=40), "qd": with_(QD, _3=10)},
    "set bus 4 load to 25 percent": {"pd": with_(PD, _3=20), "qd": with_(QD, _3=5)},
    "RAISE BUS 5 LOAD BY 50%": {"pd": with_(PD, _4=90), "qd": with_(QD, _4=45)},
    "ALTER BUS 5 LOAD BY -30MW": {"pd": with_(PD, _4=30), "qd": with_(QD, _4=15)},
    "INCREASE BUS 5 LOAD BY 10 MVAR": {"qd": with_(QD, _4=40)},
    "INCREASE BUS 1 LOAD BY 1.5E1 MW": {"pd": with_(PD, _0=15)},
    "REDUCE BUS 6 LOAD BY 70 MW": {"pd": with_(PD, _5=0), "qd": with_(QD, _5=0)},
    "DECREASE BUS 2 GENERATION BY 30 MW": {"pg": with_(PG, _1=40, _2=20), "held": (1, 2)},
    "MODIFY BUS 3 GENERATION BY 50 PERCENT": {"pg": with_(PG, _3=90), "held": (3,)},
    "SET MACHINE 2 AT BUS 2 ACTIVE TO 70 MW": {"pg": with_(PG, _2=70), "held": (2,)},
    "REMOVE UNIT 1 FROM BUS 2\nSET BUS 2 GENERATION TO 50 MW": {
        "pg": with_(PG, _1=0, _2=50),
        "held": (1, 2),
    },
    "MOVE 50 PERCENT LOAD FROM BUS 4 TO BUS 6": {
        "pd": with_(PD, _3=40, _5=90),
        "qd": with_(QD, _3=10, _5=20),
    },
    "MOVE 20 MW ACTIVE LOAD FROM BUS 4 TO BUS 5": {"pd": with_(PD, _3=60, _4=80)},
    "MOVE 20 MW LOAD FROM BUS 4 TO BUS 5\nREMOVE LOAD FROM BUS 4": {
        "pd": with_(PD, _3=0, _4=80),
        "qd": with_(QD, _3=0, _4=35),
    },
    "MOVE 30 MW GENERATION FROM BUS 3 TO BUS 2": {"pg": np.array([50, 80, 40, 30.0])},
    "MOVE 30 MW GENERATION FROM BUS 3 TO BUS 5": {"pg": with_(PG, _3=30), "pd": with_(PD, _4=30)},
    "INCREASE BUS 3 LOAD BY 40 MW DISPATCH\nBUS 2 3\nBUS 3 1\nEND": {
        "pd": with_(PD, _2=50),
        "pg": np.array([50, 80, 40, 70.0]),
    },
    "REMOVE MACHINE 2 FROM BUS 2 DISPATCH\nBUS 2 1\nEND": {"pg": np.array([50, 90, 0, 60.0])},
    "OPEN LINE FROM BUS 3 TO BUS 4\nCLOSE BRANCH FROM BUS 4 TO BUS 1 CKT 1": {
        "on": np.arange(8) != 2
    },
    "OPEN LINE FROM BUS 3 TO BUS 4\nCLOSE LINE FROM BUS 3 TO BUS 4\nCLOSE LINE AT BUS 1 TO BUS 4": {
        "on": np.ones(8)
    },
}


@pytest.mark.parametrize("statements", CHANGES, ids=range(len(CHANGES)))
def test_a_command_does_what_an_edited_case_does(tmp_path, statements):
    assert_as_rebuilt(study(tmp_path, statements), **CHANGES[statements])


@pytest.mark.parametrize("options", [{"p_limits": False}, {"distributed_slack": "pmax"}])
def test_a_unit_that_is_set_takes_no_share(tmp_path, options):
    report = study(tmp_path, "SET BUS 3 GENERATION TO 10 MW", **options)
    assert_as_rebuilt(report, pg=with_(PG, _3=10), held=(3,))


def test_a_command_acts_on_each_scenarios_own_values(tmp_path):
    text = """CONTINGENCY A
    MOVE 100 PERCENT LOAD FROM BUS 4 TO BUS 5
    REDUCE BUS 2 GENERATION BY 50 PERCENT
    END
    CONTINGENCY B
    OPEN BRANCH FROM BUS 2 TO BUS 5
    END"""
    net, path = sable.load(grid()), listed(tmp_path, text)
    pd, qd = np.outer([0.5, 1.2], net.pd), np.outer([0.5, 1.2], net.qd)
    scenarios = {"pd": pd, "qd": qd, "pg": np.outer([0.5, 1.2], net.pg)}
    report = studies.n1(net, scenarios, contingencies=path, threads=1)
    pg = 1.2 * np.array([50 + 27, 30, 15, 60 + 18]) / 100
    moved = [1.2 * with_(each, _3=0, _4=each[3] + each[4]) / 100 for each in (PD, QD)]
    lowest = oracle.solve(grid(), *moved, pg).vm.min()
    assert report.outages["vm_min"][0] == pytest.approx(lowest, abs=1e-7)
    assert_allclose(100 * report.generators.pg.min[1:3], [15, 7.5], atol=1e-5)
    alone = studies.n1(net, scenarios, branches=[6], threads=1)
    assert report.outages["vm_min"][1] == pytest.approx(alone.outages["vm_min"][0], abs=1e-7)


def test_a_unit_that_the_scenario_has_out_is_not_changed(tmp_path):
    report = study(tmp_path, "SET BUS 2 GENERATION TO 20 MW", {"gen_outage": [[1]]})
    assert 100 * report.generators.pg.max[2] == pytest.approx(20)


def test_load_that_is_moved_off_a_bus_is_not_lost_with_it(tmp_path):
    report = study(tmp_path, "MOVE 75 PERCENT LOAD FROM BUS 4 TO BUS 5\nDISCONNECT BUS 4")
    assert report.outages["lost_load"][0] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("text", "branches", "generators"),
    [
        ("SINGLE BRANCH IN AREA 1", [0, 1], []),
        ("single line in area 2\nSINGLE MACHINE IN AREA 1", [3, 4], [0, 1, 2, 3]),
        ("SINGLE TIE FROM AREA 1\nSINGLE TIE FROM AREA 2 TO AREA 1", [2, 5, 6], []),
        ("SKIP\n3 TO 2 CKT 1\n1 2\nEND\nSINGLE BRANCH IN KV 230.0", [2, 3, 4, 5, 6], []),
        ("SINGLE BRANCH FROM BUS 5\nSINGLE UNIT AT BUS 2", [3, 4, 6], [1, 2]),
    ],
)
def test_single_outages_of_a_region(tmp_path, text, branches, generators):
    net = sable.load(grid())
    report = studies.n1(net, contingencies=listed(tmp_path, f"{text}\nEND\n"), threads=1)
    plain = studies.n1(net, branches=branches, generators=generators, threads=1)
    assert report.contingencies == plain.contingencies


def test_a_resumed_run_must_have_the_same_amounts(tmp_path):
    study(tmp_path, "SET BUS 4 LOAD TO 40 MW", out=tmp_path / "run")
    study(tmp_path, "SET BUS 4 LOAD TO 40 MW", out=tmp_path / "run", resume=True)
    with pytest.raises(sable.SableError, match="contingencies"):
        study(tmp_path, "SET BUS 4 LOAD TO 41 MW", out=tmp_path / "run", resume=True)


def test_a_moved_load_keeps_its_voltage_dependence(tmp_path):
    share = np.zeros((6, 2, 2))
    share[3, 1] = 1
    net = sable.load(grid()).edited(zip_share=share)
    path = listed(tmp_path, "CONTINGENCY X\nMOVE 20 MW LOAD FROM BUS 4 TO BUS 5\nEND")
    inputs = applied(changes_of(net, read_contingencies(net, path)), {}, np.zeros(1, int))
    assert_allclose(inputs["zip_load"][0, 3:5, 1], [[0.6, 0.15], [0.2, 0.05]])


def test_training_refuses_what_it_cannot_pose(tmp_path):
    learn = pytest.importorskip("sable.learn.samples")
    path = listed(tmp_path, "CONTINGENCY X\nSET BUS 4 LOAD TO 40 MW\nEND")
    with pytest.raises(sable.InputError, match="'X' closes a branch or changes generation"):
        learn.contingencies_of(sable.load(grid()), path)


def test_a_list_acts_alike_on_both_grids_of_a_comparison(tmp_path):
    text = """CONTINGENCY A
    MOVE 100 PERCENT LOAD FROM BUS 5 TO BUS 4
    REDUCE BUS 3 GENERATION BY 50 MW
    CLOSE BRANCH FROM BUS 1 TO BUS 4
    END
    SINGLE BRANCH IN AREA 2
    END"""
    before, path = sable.load(grid()), listed(tmp_path, text)
    after = before.added(loads={"bus": [5], "pd": [0.5]})
    options = {"contingencies": path, "max_loading": 0.3, "threads": 1}
    report = studies.n1(after, against=before, **options)
    assert len(report.outages) == 3
    impact = report.impact[(report.impact["outage"] == 0) & (report.impact["branch"] == 7)]
    for net, name in ((before, "before"), (after, "after")):
        alone = studies.n1(net, **options).overloads
        (closed,) = alone[(alone["outage"] == 0) & (alone["branch"] == 7)]
        assert impact[name] == pytest.approx([closed["loading"]])
