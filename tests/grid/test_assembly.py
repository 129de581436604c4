"""Equipment made by hand becomes a grid by the rules of its source, and goes to plain tables."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable.grid.assemble import AssemblyRules, assemble
from sable.grid.devices import BusParts, PartKind
from sable.grid.equipment import TABLES, Equipment, SourceRules, fixed_units
from sable.grid.network import from_plain, to_plain
from sable.grid.tables import Branches, Buses, BusKind, GeneratorKind
from sable.store import migrate

pytestmark = pytest.mark.filterwarnings("error")


def chain(**tables):
    """Buses 10, 20, 30 and 40, with a slack at the first. A tie joins 20 and 30."""
    usual = {
        "buses": Buses(
            id=[10, 20, 30, 40],
            kind=[BusKind.SLACK, BusKind.PQ, BusKind.PQ, BusKind.PQ],
            vm_min=[0.9, 0.9, 0.95, 0.9],
            vm_max=[1.1, 1.05, 1.1, 1.1],
            base_kv=110.0,
            name=["A", "B", "C", "D"],
        ),
        "gens": fixed_units(GeneratorKind.GENERATOR, np.array([0, 2]), regulates=[True, False]),
        "branches": Branches(
            [0, 2, 1], [1, 3, 2], [True] * 3, x=[0.1, 0.1, 0], tie_x=[np.nan, np.nan, 0]
        ),
        "bus_parts": BusParts(
            bus=[1, 2, 3],
            kind=[PartKind.LOAD, PartKind.FIXED_SHUNT, PartKind.LOAD],
            value=[0.25 + 0.1j, 0.05j, 0.5],
        ),
    }
    return Equipment("chain", 100.0, **usual | tables)


def varying_loads(*terms):
    """Loads at bus 40, each with the active power that varies with 1, Vm and Vm²."""
    terms = np.stack([terms, np.zeros_like(terms)], axis=2)
    return BusParts([3] * len(terms), value=terms[:, :, 0].sum(axis=1), terms=terms)


def test_of_two_tied_buses_the_second_goes_last_with_all_that_it_has():
    net = assemble(chain())
    assert net.bus_ids.tolist() == [10, 20, 40, 30]
    assert net.bus_index([20, 30, "C", "D"]).tolist() == [1, 3, 3, 2]
    assert_allclose([net.pd, net.qd, net.bs], [[0, 0.25, 0.5, 0], [0, 0.1, 0, 0], [0, 0, 0, 0.05]])
    assert (net.branches.from_bus.tolist(), net.branches.to_bus.tolist()) == ([0, 3, 1], [1, 2, 3])
    assert (net.gens.bus.tolist(), net.bus_parts.bus.tolist()) == ([0, 3], [1, 3, 2])
    assert sable.Solver(net).solve().pf[0] == pytest.approx([0.75, 0.5, 0.5])


def test_a_slack_moves_to_the_tied_bus_that_has_its_generator():
    equipment = chain(gens=fixed_units(GeneratorKind.GENERATOR, np.array([1]), regulates=True))
    net = assemble(replace(equipment, buses=replace(equipment.buses, kind=[1, 1, 3, 1])))
    assert (net.bus_ids.tolist(), net.buses.kind.tolist()) == ([10, 30, 40, 20], [1, 1, 1, 3])


def test_a_bus_has_the_shares_of_its_loads_and_each_load_keeps_its_own():
    net = assemble(chain(bus_parts=varying_loads([0.2, 0.1, 0], [0, 0, 0.1])))
    assert_allclose(net.buses.zip_share[2], [[0.25, 0], [0.25, 0]])
    assert net.bus_parts.terms[:, :, 0].tolist() == [[0.2, 0.1, 0], [0, 0, 0.1]]


def test_loads_that_cancel_follow_the_rule_of_their_source():
    loads = varying_loads([0.5, 0, 0], [0, 0, -0.5])
    with pytest.raises(sable.CaseError, match="bus 40: its voltage-dependent loads cancel"):
        assemble(chain(bus_parts=loads))
    net = assemble(chain(bus_parts=loads), AssemblyRules(least_load=1e-12))
    assert net.pd[2] == 1e-12
    assert net.pd[2] * net.buses.zip_share[2, 1, 0] == pytest.approx(-0.5)


@pytest.mark.parametrize(("cancel_below", "total"), [(0, 0.1 + 0.2 - 0.3), (1e-9, 1e-9)])
def test_loads_that_cancel_but_for_rounding(cancel_below, total):
    rules = AssemblyRules(least_load=1e-9, cancel_below=cancel_below)
    assert assemble(chain(bus_parts=varying_loads([0.1, 0.2, -0.3])), rules).pd[2] == total


def test_an_island_without_a_slack_follows_the_rule_of_its_source():
    def cut(on, **rules):
        return assemble(
            chain(branches=replace(chain().branches, on=[*on, True])), AssemblyRules(**rules)
        )

    with pytest.raises(sable.CaseError, match="no slack bus is connected to bus 40;"):
        cut([True, False])
    with pytest.warns(sable.CaseWarning, match="^40 loses 50.0 MW$"):
        net = cut([True, False], most_unsupplied=0.5, unsupplied_warning="{buses} loses {load} MW")
    assert net.buses.kind.tolist() == [3, 1, 4, 1]
    with pytest.raises(sable.CaseError, match="no slack bus is connected to bus 20, 40, 30;"):
        cut([False, True], most_unsupplied=0.5)
    with pytest.warns(sable.CaseWarning, match="no slack supplies bus 20, 40, so it is isolated"):
        assert cut([False, True], most_unsupplied=1).buses.kind.tolist() == [3, 4, 4, 4]


@pytest.mark.parametrize(
    ("states_bus_kinds", "unit", "kind"),
    [
        (True, GeneratorKind.GENERATOR, BusKind.PQ),
        (True, GeneratorKind.SVC, BusKind.PV),
        (False, GeneratorKind.GENERATOR, BusKind.PV),
    ],
)
def test_which_units_make_a_bus_hold_its_voltage(states_bus_kinds, unit, kind):
    equipment = chain().with_gens(fixed_units(unit, np.array([3]), regulates=True))
    net = assemble(equipment, AssemblyRules(states_bus_kinds=states_bus_kinds))
    assert net.buses.kind[2] == kind


@pytest.mark.parametrize("from_ends_first", [False, True])
def test_a_dc_line_knows_both_its_terminals(from_ends_first):
    bus, pg = np.array([[0, 3], [3, 2]]), np.array([[-0.2, 0.19], [-0.1, 0.09]])
    net = assemble(chain().with_dc_lines(["X", "Y"], bus, pg, from_ends_first=from_ends_first))
    ends = np.c_[net.dc_lines.from_gen, net.dc_lines.to_gen]
    assert ends.tolist() == ([[2, 4], [3, 5]] if from_ends_first else [[2, 3], [4, 5]])
    assert net.bus_ids[net.gens.bus[ends]].tolist() == [[10, 40], [40, 30]]
    assert_array_equal([net.pg[ends], net.gens.pg_min[ends], net.gens.pg_max[ends]], [pg] * 3)
    assert net.gens.name[ends].tolist() == [["X", "X"], ["Y", "Y"]]
    assert (net.gens.kind[ends] == GeneratorKind.DC_TERMINAL).all()


def test_plain_tables_give_the_grid_back():
    rules = SourceRules(only_machines_trip=True, branch_tables=("cable",))
    equipment = chain(source_format="new", rules=rules, area_names={np.int64(1): "North"})
    net = assemble(equipment)
    net = net.edited(
        rating=[[2.0, 1.0], [0, 3.0], [0, 0]], emergency_ratings=[[4.0, 5.0], [0, 6.0], [0, 0]]
    )
    facts, tables = to_plain(net)
    back = from_plain(json.loads(json.dumps(facts)), tables)
    assert back.rules == rules
    for name in ("name", "base_mva", "source_format", "resolution", "aliases", "area_names"):
        assert getattr(back, name) == getattr(net, name)
    for table in TABLES:
        for column, values in getattr(net, table).columns().items():
            assert_array_equal(getattr(getattr(back, table), column), values, strict=True)


@pytest.mark.parametrize("source_format", ["matpower", "psse", "pandapower"])
def test_a_grid_that_release_0_2_stored_gets_the_rules_of_its_format(source_format):
    facts, tables = to_plain(sable.load("demo"))
    del facts["rules"]
    rules = from_plain(migrate.grid_facts(facts | {"source_format": source_format}), tables).rules
    assert rules.poses_as_runopf == (source_format == "matpower")
    assert rules.lists_all_parts == (source_format == "psse")
    assert rules.only_regulating_units_follow == (source_format == "pandapower")
