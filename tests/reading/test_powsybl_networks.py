"""pypowsybl networks, against OpenLoadFlow."""

import numpy as np
import pypowsybl as pp
import pytest
from numpy.testing import assert_allclose

import sable
from sable.grid.connectivity import leading_buses
from sable.grid.devices import Regulates
from sable.grid.estimates import scheduled_part, stored_mismatch
from sable.grid.tables import BranchKind, BusKind, GeneratorKind
from tests.grids import UNLIMITED
from tests.reading import iidm, openloadflow
from tests.reading.iidm import at, between
from tests.reading.openloadflow import assert_agrees

pytestmark = [
    pytest.mark.filterwarnings("error", "ignore::DeprecationWarning"),
    pytest.mark.filterwarnings("ignore:the network names no slack"),
    pytest.mark.filterwarnings("ignore:a tap changer of 'AD' regulates neither a live bus"),
]

EXAMPLES = (
    "eurostag_tutorial_example1_with_more_generators_network",
    "eurostag_tutorial_example1_with_tie_lines_and_areas",
    "four_substations_node_breaker_network_with_extensions",
    "ieee300",
    "micro_grid_be_network",
    "micro_grid_nl_network",
)


@pytest.fixture
def network():
    return iidm.sampler()


def rows(table, *ids):
    return [table.text_id.tolist().index(each) for each in ids]


@pytest.mark.parametrize("name", EXAMPLES)
def test_pypowsybls_examples(name):
    assert_agrees(getattr(pp.network, f"create_{name}")())


def test_one_of_everything_and_its_stored_state(network):
    assert_agrees(network)
    solved = sable.load(network)
    assert abs(scheduled_part(solved, stored_mismatch(solved))).max() < 1e-7


def test_the_network_is_left_as_it_was_even_in_per_unit(network):
    before, wanted = network.save_to_string("XIIDM"), sable.load(network)
    network.per_unit = True
    assert (sable.load(network).ybus != wanted.ybus).nnz == 0
    assert network.per_unit
    assert network.save_to_string("XIIDM") == before


@pytest.mark.parametrize(
    ("table", "name", "terminals"),
    [
        ("lines", "AB", ["connected1"]),
        ("lines", "BC", ["connected2"]),
        ("lines", "DE", ["connected1", "connected2"]),
        ("2_windings_transformers", "AD", ["connected1"]),
        ("2_windings_transformers", "AD", ["connected2"]),
        ("3_windings_transformers", "CEF", ["connected1"]),
        ("3_windings_transformers", "CEF", ["connected2"]),
        ("boundary_lines", "east", ["connected"]),
        ("boundary_lines", "import", ["connected"]),
        ("generators", "GG", ["connected"]),
        ("shunt_compensators", "bank", ["connected"]),
        ("vsc_converter_stations", "V1", ["connected"]),
        ("lcc_converter_stations", "L2", ["connected"]),
    ],
)
def test_an_open_terminal(network, table, name, terminals):
    getattr(network, f"update_{table}")(id=name, **dict.fromkeys(terminals, False))
    assert_agrees(network)


def test_an_open_feeder_of_a_node_breaker_substation():
    network = pp.network.create_four_substations_node_breaker_network()
    network.update_loads(id="LD2", connected=False)
    network.update_switches(id="S1VL2_COUPLER", open=True)
    with pytest.warns(sable.CaseWarning, match="'S1VL2_15', 'S1VL2_17', so it has no supply"):
        net = sable.load(network)
    # That busbar has two rectifiers and no source. OpenLoadFlow would still let them deliver.
    network.update_vsc_converter_stations(id="VSC1", connected=False)
    network.update_lcc_converter_stations(id="LCC1", connected=False)
    assert_agrees(network, net)


def test_an_island_without_a_generator_has_no_supply(network):
    network.update_3_windings_transformers(id="CEF", connected3=False)
    with pytest.warns(sable.CaseWarning, match="island of bus 'F', so it has no supply"):
        net = assert_agrees(network)
    assert net.buses.kind[net.bus_index("F")] == BusKind.ISOLATED


def test_no_impedance_joins_buses(network):
    network.update_lines(id="DE", r=0, x=0, g1=0, b1=0, b2=0)
    network.update_boundary_lines(id="abroad", r=0, x=0, g=0, b=0)
    network.update_3_windings_transformers(id="CEF", r2=0, x2=0)
    net = assert_agrees(network, sable.load(network), atol=1e-6)
    ties = net.branches.take(net.branches.ties)
    assert ties.text_id.tolist() == ["DE", "abroad", "coupler"]
    assert ties.kind.tolist() == [BranchKind.LINE, BranchKind.LINE, BranchKind.SWITCH]
    assert (
        net.bus_parts.bus[rows(net.bus_parts, "LE", "abroad", "LB")].tolist()
        == ties.to_bus.tolist()
    )


def test_the_closed_switches_are_ties_that_make_the_buses_of_the_bus_view():
    network = pp.network.create_four_substations_node_breaker_network()
    breakers = network.get_switches().query("kind == 'BREAKER'").index
    network.update_switches(id=list(breakers), retained=[True] * len(breakers))
    network.update_switches(id="S1VL2_LD3_BREAKER", open=True)
    net = sable.load(network)
    switches = network.get_switches(all_attributes=True).loc[breakers].query("not open")
    ties = net.branches.take(net.branches.ties)
    assert sorted(ties.text_id) == sorted(switches.index)
    ends = switches.loc[ties.text_id, ["bus_breaker_bus1_id", "bus_breaker_bus2_id"]]
    assert (net.buses.text_id[np.c_[ties.from_bus, ties.to_bus]] == ends).all(axis=None)
    in_view = network.get_bus_breaker_view_buses().query("bus_id != ''")
    own, named = (net.bus_index(list(ids)) for ids in (in_view.index, in_view["bus_id"]))
    assert (leading_buses(net)[own] == leading_buses(net)[named]).all()


def test_loads_that_vary_with_the_voltage(network):
    zip_model = 'zipModel c0p="0.5" c1p="0.2" c2p="0.3" c0q="0.1" c1q="0.3" c2q="0.6"'
    network.create_loads(id="opposite", p0=-220, q0=5, **at("B"))
    net = assert_agrees(iidm.with_load_models(network, LB=zip_model))
    assert net.buses.zip_share is not None
    terms = net.bus_parts.terms[rows(net.bus_parts, "LB", "opposite")]
    assert_allclose(terms[:, :, 0], [[1.1, 0.44, 0.66], [-2.2, 0, 0]])


def test_an_exponential_load_draws_what_its_formula_says(network):
    """OpenLoadFlow 2.4's voltages do not balance such a load, so it is no oracle here."""
    vm = sable.Solver(assert_agrees(network), **UNLIMITED).solve().vm[0, 4]
    network = iidm.with_load_models(
        network, LF='exponentialModel np="1" nq="2"', LE='exponentialModel np="1.4" nq="2.6"'
    )
    with pytest.warns(sable.CaseWarning, match="load 'LE' varies with a power"):
        net = sable.load(network)
    assert net.buses.zip_share[net.bus_index("F")].tolist() == [[1, 0], [0, 1]]
    (linear, square), at_one = net.buses.zip_share[4], np.array([net.pd[4], net.qd[4]])
    for v in vm + np.array([-0.02, 0, 0.02]):
        drawn = at_one * (1 + linear * (v - 1) + square * (v**2 - 1))
        assert_allclose(drawn, [1.2 * v**1.4, 0.25 * v**2.6], rtol=1e-5)


def test_each_step_of_a_tap_changer_or_shunt_is_what_setting_it_gives(network):
    net = sable.load(network)
    changers, steps = net.tap_changers, net.tap_steps
    assert changers.name.tolist() == ["AD", "CEF winding 1", "AD"]
    assert changers.position_range.tolist() == [[-1, 2], [1, 4], [0, 3]]
    for changer, (kind, name, side) in enumerate(
        [("ratio", "AD", ""), ("ratio", "CEF", "ONE"), ("phase", "AD", "")]
    ):
        step = np.flatnonzero(steps.changer == changer)[0]
        moved = iidm.sampler()
        update = getattr(moved, f"update_{kind}_tap_changers")
        if side:
            moved.update_3_windings_transformers(
                id=name, ratio_tap_position1=int(steps.position[step])
            )
        else:
            update(id=name, tap=int(steps.position[step]))
        moved, branch = sable.load(moved), changers.branch[changer]
        assert_allclose(changers.tap_range[changer, 0], moved.tap[branch])
        for column in ("tap", "shift", "r", "x"):
            listed = np.nan_to_num(getattr(steps, column)[step], nan=getattr(net, column)[branch])
            assert_allclose(listed, getattr(moved, column)[branch])

    shunts = net.switched_shunts
    network.update_shunt_compensators(id=["bank", "reactor"], section_count=[3, 2])
    moved = sable.load(network).buses.shunt[shunts.bus]
    assert_allclose(shunts.gs_range[:, 1] + 1j * shunts.bs_range[:, 1], moved)
    assert net.shunt_steps.position.tolist() == [0, 1, 2]
    assert_allclose(net.shunt_steps.bs, [0, shunts.bs[1], moved[1].imag])


def test_what_taps_and_shunts_regulate(network):
    network.update_shunt_compensators(id="bank", voltage_regulation_on=True)
    net = sable.load(network)
    changers, shunts = net.tap_changers, net.switched_shunts
    assert changers.regulates.tolist() == [Regulates.VOLTAGE, 0, Regulates.ACTIVE_POWER]
    assert changers.enabled.tolist() == [True, False, False]
    assert_allclose(changers.band[[0, 2]], [[1.01, 1.03], [0.75, 0.85]])
    assert changers.regulated_bus.tolist() == [net.bus_index("D"), -1, -1]
    assert changers.end[[0, 2]].tolist() == [1, 0]
    assert shunts.enabled.tolist() == [True, False]
    assert_allclose(shunts.band[0], [226 / 225, 230 / 225])
    network.update_ratio_tap_changers(id="AD", regulating=False)
    network.update_phase_tap_changers(id="AD", regulating=True)
    assert sable.load(network).tap_changers.enabled.tolist() == [False, False, True]


def test_ids_names_areas_and_limits_are_kept(network):
    network.create_operational_limits(
        element_id=["AD"] * 4 + ["CEF", "east"],
        side=["ONE", "TWO", "TWO", "TWO", "THREE", "NONE"],
        name=["always", "always", "20 min", "1 min", "always", "always"],
        type=["CURRENT"] * 4 + ["APPARENT_POWER", "CURRENT"],
        value=[500, 800, 900, 1100, 45, 1000],
        acceptable_duration=[-1, -1, 1200, 60, -1, -1],
    )
    net = sable.load(network)
    buses, gens, branches = net.buses, net.gens, net.branches
    assert net.bus_index(["B", "VL_B_0", "B2"]).tolist() == [1, 1, net.n_bus - 1]
    assert (buses.text_id[1], buses.name[1], buses.base_kv[1], buses.id[1]) == (
        "B",
        "Bus B",
        400,
        2,
    )
    assert_allclose([buses.vm_min[1], buses.vm_max[1]], [0.9, 1.08])
    assert [net.area_names[area] for area in buses.area[net.bus_index(["A", "H"])]] == ["FR", "BE"]
    assert (buses.id[net.bus_index(["CEF star", "abroad boundary"])] < 0).all()
    assert branches.name[0] == "Line AB"

    transformer, leg, tie = rows(branches, "AD", "CEF winding 3", "tie")
    per_ampere = np.sqrt(3) * np.array([400, 225, 380]) / 1e5
    assert_allclose(branches.rating[transformer], [500, 800] * per_ampere[:2])
    assert_allclose(branches.ratings[transformer], per_ampere[1] * np.array([800, 900, 1100]))
    assert_allclose(branches.rating[[leg, tie]], [[0.45, 0], [0, 1000 * per_ampere[2]]])
    assert branches.rated_by_current[[transformer, leg]].tolist() == [True, False]
    assert branches.group.tolist().count(0) == 3
    limits = net.limits.take((net.limits.branch == transformer) & (net.limits.end == 1))
    by_duration = dict(zip(limits.duration, limits.value / per_ampere[1], strict=True))
    assert by_duration == pytest.approx({np.inf: 800, 1200: 900, 60: 1100})

    curve, svc = rows(gens, "GG", "svc")
    assert_allclose([gens.qg_min[curve], gens.qg_max[curve], gens.qg_max[svc]], [-0.8, 1.2, 5.0625])
    assert gens.kind[svc] == GeneratorKind.SVC
    assert gens.text_id[net.dc_lines.from_gen].tolist() == ["V1", "L1"]
    assert gens.text_id[net.dc_lines.to_gen].tolist() == ["V2", "L2"]


def test_a_battery_and_an_svc_hold_a_voltage(network):
    network.update_static_var_compensators(id="svc", regulation_mode="VOLTAGE", target_v=228)
    network.update_batteries(
        id="store", local_target_v=227.0, regulation_mode="VOLTAGE", regulating=True
    )
    net = assert_agrees(network)
    assert net.gens.regulates[rows(net.gens, "svc", "store")].all()


@pytest.mark.parametrize("sharing", ["keys", "ranges", "equally"])
def test_plants_share_a_remote_bus(network, sharing):
    for name in ("GG", "GF"):
        network.update_generators(id=name, voltage_regulator_on=True)
        network.update_generators(id=name, regulated_element_id="LC")
        network.update_generators(id=name, target_v=407)
    keyed = ["GG", "GF"] if sharing == "keys" else ["GG"]
    network.create_extensions(
        "coordinatedReactiveControl", generator_id=keyed, q_percent=[70, 10][: len(keyed)]
    )
    if sharing == "equally":
        network.create_minmax_reactive_limits(id="GF", min_q=-9999, max_q=9999)
    net = assert_agrees(network)
    shares = {"keys": [70, 10], "ranges": [250, 30], "equally": [1, 1]}[sharing]
    assert net.gens.q_share[rows(net.gens, "GG", "GF")].tolist() == shares


def test_of_two_set_points_at_a_bus_the_first_rules(network):
    network.create_generators(
        id="late", min_p=0, max_p=9, target_p=5, target_v=20, voltage_regulator_on=True, **at("G")
    )
    with pytest.warns(sable.CaseWarning, match="control of 'late' contradicts"):
        assert_agrees(network)


def test_the_slack_is_the_named_one_or_else_the_largest_plant(network):
    def slack():
        net = sable.load(network)
        return net.buses.text_id[net.buses.kind == BusKind.SLACK].tolist()

    network.create_extensions("referencePriorities", id=["GA", "GG"], priority=[2, 1])
    assert slack() == ["A"]
    network.remove_extensions("slackTerminal", ["VL_A"])
    assert slack() == ["G"]
    network.remove_extensions("referencePriorities", ["GA", "GG"])
    with pytest.warns(sable.CaseWarning, match="names no slack for the island of bus 'A'"):
        assert slack() == ["A"]


@pytest.mark.parametrize("terminal", ["GA", "LC"])
def test_a_slack_need_not_hold_its_voltage(network, terminal):
    network.update_generators(id="GA", voltage_regulator_on=False)
    network.remove_extensions("slackTerminal", ["VL_A"])
    network.create_extensions(
        "slackTerminal", voltage_level_id=f"VL_{terminal[1]}", element_id=terminal
    )
    net = assert_agrees(network)
    assert net.buses.kind[net.bus_index(terminal[1])] == BusKind.SLACK


def test_a_dc_grid_is_held_at_its_stored_power_or_refused():
    network = pp.network.create_ac_dc_monopolar_network()
    with pytest.raises(sable.CaseError, match=r"converter 'conv23'.*no solution"):
        sable.load(network)
    settings = pp.loadflow.Parameters(
        provider_parameters={"acDcNetwork": "true"}, distributed_slack=False
    )
    assert pp.loadflow.run_ac(network, settings)[0].status.name == "CONVERGED"
    with pytest.warns(sable.CaseWarning, match="does not model the DC grid's converter 'conv"):
        net = sable.load(network)
    assert_allclose(sable.Solver(net, **UNLIMITED).solve().vm[0], net.buses.vm, atol=1e-5)
    assert abs(net.gens.pg[-2:]).min() > 0.1


def test_what_is_left_out_is_named(network):
    network.create_grounds(id="earth", **at("F"))
    network.create_lines(id="loop", r=1, x=9, g1=0, b1=1e-4, g2=0, b2=1e-4, **between("B", "B2"))
    network.update_static_var_compensators(id="svc", regulation_mode="VOLTAGE", target_v=228)
    thresholds = {"low_voltage_threshold": 190, "high_voltage_threshold": 260}
    set_points = {"low_voltage_setpoint": 200, "high_voltage_setpoint": 250}
    network.create_extensions(
        "standbyAutomaton", id="svc", standby=True, b0=1e-4, **thresholds, **set_points
    )
    with pytest.warns(sable.CaseWarning) as caught:
        assert_agrees(network)
    assert {str(each.message).split("'")[1] for each in caught} == {"earth", "loop"}


def test_a_network_without_set_points_or_buses_is_refused(network):
    network.set_min_validation_level(pp.network.ValidationLevel.EQUIPMENT)
    network.update_loads(id="LC", p0=np.nan)
    with pytest.raises(sable.CaseError, match=r"set points are missing.*'LC'.*p0"):
        sable.load(network)
    with pytest.raises(sable.CaseError, match="no buses"):
        sable.load(pp.network.create_empty())


def aim_tap(network):
    network.update_ratio_tap_changers(id="AD", regulating=True, target_v=225.0, target_deadband=6.0)
    return {"transformer_voltage_control_on": True}


def aim_phase_shifter(network):
    network.update_phase_tap_changers(id="AD", regulation_value=45.0, target_deadband=50.0)
    network.update_phase_tap_changers(id="AD", regulating=True)
    return {"phase_shifter_regulation_on": True}


def aim_shunt(network):
    network.update_shunt_compensators(id="bank", voltage_regulation_on=True)
    return {"shunt_compensator_voltage_control_on": True}


@pytest.mark.parametrize("aim", [aim_tap, aim_phase_shifter, aim_shunt])
def test_a_control_ends_where_openloadflows_does(network, aim):
    network.update_ratio_tap_changers(id="AD", regulating=False)
    settings = aim(network)
    net = sable.load(network)
    result = sable.Solver(net, controls=True, tol=1e-10, **UNLIMITED).solve()
    found = [*result.tap_position[0], *result.shunt_position[0]]
    assert found != [*net.tap_changers.position, *net.switched_shunts.position]

    openloadflow.run(network, net, **settings)
    network.apply_solved_tap_position_and_section_count_values()
    moved = sable.load(network)
    assert found == [*moved.tap_changers.position, *moved.switched_shunts.position]
    own = net.bus_ids > 0
    assert_allclose(result.vm[0, own], moved.buses.vm[own], atol=1e-7)
