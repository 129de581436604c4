"""Added equipment acts as if the source had listed it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable.scenarios.contingencies import read_contingencies
from tests import oracle
from tests.mixed_grids import plan_of, raw_text
from tests.reading import psse
from tests.reading.samples import demo_dict

LINE = {"from_bus": 9, "to_bus": 99, "x": 0.05}


@pytest.fixture(scope="module")
def net():
    return sable.load("demo")


def test_a_matpower_case_with_the_same_rows_has_the_same_answer(net):
    after = net.added(
        buses={"id": [99, 98], "base_kv": [110, 20]},
        branches=[
            LINE | {"r": 0.01, "b": 0.02, "rating": 0.9},
            {"from_bus": 98, "to_bus": 99, "x": 0.1, "tap": 1.02, "shift": np.radians(150)},
        ],
        gens={"bus": [98, 2], "pg": [0.3, 0.1], "vg": [1.01, None]},
        loads={"bus": [99, 9, 9], "pd": 0.05, "qd": 0.01},
        shunts={"bus": 99, "bs": 0.04},
    )
    case = demo_dict()
    case["bus"][8, 2:4] += 10, 2
    case["bus"][1, 2] -= 10
    buses = [
        [99, 1, 5, 1, 0, 4, 1, 1, 0, 110, 1, 1, 1],
        [98, 2, 0, 0, 0, 0, 1, 1, 150, 20, 1, 1, 1],
    ]
    for table, rows in {
        "bus": buses,
        "gen": [[98, 30, 0, 99, -99, 1.01, 100, 1]],
        "branch": [
            [9, 99, 0.01, 0.05, 0.02, *[0] * 5, 1],
            [98, 99, 0, 0.1, *[0] * 4, 1.02, 150, 1],
        ],
    }.items():
        missing = case[table].shape[1] - len(rows[0])
        case[table] = np.vstack([case[table], np.pad(rows, [(0, 0), (0, missing)])])
    result, expected = sable.Solver(after).solve(), oracle.solve(case)
    assert_allclose(result.vm[0], expected.vm, atol=1e-8)
    assert_allclose(result.va[0], expected.va, atol=1e-8)
    assert_allclose(result.loading[0, -2], max(abs(expected.sf[-2]), abs(expected.st[-2])) / 0.9)
    assert after.branches.kind[-2:].tolist() == [0, 1]
    assert after.buses.vm_max[-1] == net.buses.vm_max[8]
    assert net.n_bus == 13


def test_a_raw_file_with_the_same_records_is_the_same_grid(tmp_path):
    varying = "3,'2',1,1,1,10,2,15,5,20,-4"
    before = psse.read(tmp_path, psse.ring(load=varying))
    after = before.added(
        buses={"id": 4},
        branches={"from_bus": [3, 2], "to_bus": [4, 1], "x": [0.04, 0.2], "rating": [1, 0.5]},
        gens={"bus": 4, "pg": 0.5, "vg": 1.05, "qg_min": -0.1, "qg_max": 0.1},
        loads={"bus": 3, "pd": 0.2, "qd": 0.05},
        shunts={"bus": 2, "bs": 0.1},
    )
    text = psse.ring(
        bus="4,'',230,2",
        line="3,4,'1',0,0.04,0,100\n2,1,'2',0,0.2,0,50",
        gen="4,'1',50,0,10,-10,1.05",
        load=varying + "\n3,'3',1,1,1,20,5",
        shunt="2,'1',1,0,10",
    )
    written = psse.read(tmp_path, text)
    ours, theirs = (sable.Solver(grid).solve() for grid in (after, written))
    assert ours.q_limited[0, -1]
    for name in ("vm", "va", "qg", "loading"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-7, err_msg=name)
    assert_array_equal(after.branches.circuit, written.branches.circuit)
    assert_array_equal(after.gens.text_id, written.gens.text_id)
    assert after.bus_parts.text_id[-2:].tolist() == ["3", "1"]
    with pytest.raises(sable.InputError, match="circuit '1' is in use at bus 1 and 2"):
        before.added(branches={"from_bus": 2, "to_bus": 1, "x": 0.1, "circuit": 1})


def test_pandapower_gives_the_same_with_the_elements_created():
    from tests.reading import nets

    source = nets.mixed_net()

    before = sable.load(source)
    at, base = int(source.load.bus.iloc[0]), source.sn_mva
    after = before.added(
        buses={"id": 900},
        branches={"from_bus": at, "to_bus": 900, "r": 0.01, "x": 0.05},
        gens={"bus": [900, at], "pg": np.array([3, 2]) / base, "vg": [1.0, np.nan]},
        shunts={"bus": 900, "bs": 1 / base},
    )
    nets.pp.create_bus(source, source.bus.vn_kv[at], index=900)
    nets.pp.create_impedance(source, at, 900, 0.01, 0.05, base)
    nets.pp.create_gen(source, 900, 3, 1.0)
    nets.pp.create_sgen(source, at, 2)
    nets.pp.create_shunt(source, 900, -1)
    expected, result = nets.solved(source), sable.Solver(after).solve()
    vm = expected.res_bus.vm_pu.dropna()
    assert_allclose(result.vm[0, after.bus_index(vm.index)], vm, atol=1e-7)
    assert_allclose(result.qg[0, -2] * base, expected.res_gen.q_mvar.iloc[-1], atol=1e-4)
    nets.assert_matches(result, expected, tables=["line", "trafo", "ext_grid"])


@pytest.mark.filterwarnings("ignore::sable.SableWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_plant_behind_a_tie_cancels_an_equal_load(seed, tmp_path):
    before = psse.read(tmp_path, raw_text(plan_of(seed)))
    at = before.bus_ids[np.flatnonzero(before.buses.kind == 1)[seed]]
    after = before.added(
        buses={"id": "SOLAR"},
        branches={"from_bus": at, "to_bus": "SOLAR", "tie": True},
        gens={"bus": "SOLAR", "pg": 0.2},
        loads={"bus": at, "pd": 0.2},
    )
    old, new = (sable.Solver(grid, controls=True).solve() for grid in (before, after))
    assert_allclose(new.vm[:, :-1], old.vm, atol=1e-7)
    assert_allclose(new.pf[0], [*old.pf[0], -0.2], atol=1e-6)


def test_a_new_load_or_shunt_trips_without_the_old_one(net):
    edited = net.edited(bs=0.1)
    after = edited.added(loads={"bus": 9, "pd": 0.1}).edited(pd=2 * net.pd)
    after = after.added(
        loads={"bus": 9, "pd": 0.2, "name": "Mill"}, shunts={"bus": 9, "bs": 0.3, "name": "Bank"}
    )
    mill, bank, both = read_contingencies(
        after, {"a": {"loads": ["Mill"]}, "b": {"shunts": ["Bank"]}, "c": {"shunts": [9]}}
    )
    assert_allclose(mill.loads[0][1] * after.pd[8], 0.2)
    assert_allclose([bank.shunts[0][1], both.shunts[0][1]], [0.3j, 0.4j])


def test_the_optimum_uses_a_new_unit_by_its_cost(net):
    costs = [[2, 0, 0, 2, 1, 0], [1, 0, 0, 2, 0, 0, 10, 9000]]
    after = net.added(gens={"bus": 9, "pg_max": 0.1, "cost": costs})
    assert_allclose(sable.OptimalPowerFlow(after).solve().pg[0, -2:], [0.1, 0], atol=1e-5)


def test_a_branch_supplies_an_isolated_bus():
    case = demo_dict()
    case["bus"][12, 1] = 4
    before = sable.load(case)
    with pytest.raises(sable.InputError, match="bus 13 is isolated"):
        before.added(gens={"bus": 13, "pg": 0.1})
    with pytest.warns(sable.CaseWarning, match="bus 13 was isolated"):
        after = before.added(branches={"from_bus": 9, "to_bus": 13, "x": 0.05})
    assert_allclose(sable.Solver(after).solve().pf[0, -1], before.pd[12])


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ({"gens": {"bus": 77, "pg": 1}}, "gens: bus: demo has no bus 77"),
        ({"buses": {"id": [99, 9]}}, "bus 9 would appear more than once"),
        ({"buses": {"id": [99, 99]}}, "bus 99 would appear more than once"),
        ({"buses": {"id": 1.5}}, "whole number"),
        ({"gens": {"bus": 9, "pg_mx": 1}}, "'pg_mx' is not a column.*did you mean pg_max"),
        ({"gens": {"pg": 1}}, r"gens\[0\]: it needs a bus"),
        ({"gens": {"bus": [9, 8], "pg": [1, 2, 3]}}, "differ in length"),
        ({"gens": {"bus": 9, "pg": "1"}}, "pg must be a number"),
        ({"gens": {"bus": 9, "pg": np.inf}}, "Pg cannot be inf"),
        ({"gens": {"bus": 9, "vg": 110}}, "per unit"),
        ({"gens": {"bus": 9, "qg_min": 1, "qg_max": 0}}, "qg_min is above"),
        ({"gens": {"bus": [9, 8], "text_id": "Solar"}}, "'Solar' is in use"),
        ({"loads": [9, 0.1]}, "must be a dict of columns"),
        ({"loads": {"bus": 9}}, "needs pd or qd"),
        (
            {"buses": {"id": 99}, "loads": {"bus": 99, "pd": 1}},
            "no slack bus is connected to bus 99",
        ),
        ({"buses": {"id": 99}, "branches": LINE | {"x": 0}}, "impedance is zero"),
        ({"buses": {"id": 99}, "branches": LINE | {"shift": 30}}, "radians"),
        ({"branches": LINE | {"to_bus": 9}}, "both its ends"),
    ],
)
def test_a_mistake_is_named(net, rows, words):
    with pytest.raises(sable.SableError, match=words):
        net.added(**rows)
