"""Controllers and SVCs give the positions and voltages of runpp."""

import copy

import numpy as np
import pandas as pd
import pytest

import sable
from sable import studies
from sable.pandapower import result_table, results, rows, scenarios
from tests.reading.nets import CABLE, assert_matches, pp, solved
from tests.reading.samples import load_content
from tests.reading.test_pandapower_json import saved, with_cells

control = pytest.importorskip("pandapower.control")
pytestmark = pytest.mark.filterwarnings("error::sable.SableWarning")

LOADS = pd.DataFrame({0: [2.0, 25, 48], 1: [9.0, -6, 3], 2: [1.0, 20, 12], 3: [15.0, 2, 25]})


@pytest.fixture(scope="module")
def substations():
    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 6, [110, 110, 20, 20, 20, 10], index=[10, 11, 12, 13, 14, 15])
    pp.create_ext_grid(net, 10, 1.03)
    pp.create_line(net, 10, 11, 30, "149-AL1/24-ST1A 110.0")
    pp.create_line(net, 12, 13, 6, CABLE)
    for index in (4, 2):
        pp.create_transformer(net, 11, 12, "25 MVA 110/20 kV", index=index)
    pp.create_transformer3w(net, 11, 14, 15, "63/25/38 MVA 110/20/10 kV", index=7)
    pp.create_loads(net, [12, 13, 14, 15], [20, 3, 10, 10], [8, 1, 4, 3])
    pp.create_shunt(net, 13, -0.6, 0.002, step=1, max_step=8, index=3)
    return net


@pytest.fixture
def net(substations):
    return copy.deepcopy(substations)


def assert_follows_pandapower(net, grid, **profiles):
    profiles = {"load_p_mw": LOADS, **profiles}
    result = sable.Solver(grid, tol=1e-10, controls=True).solve(**scenarios(grid, **profiles))
    finals = set()
    for scenario in range(len(LOADS)):
        edited = copy.deepcopy(net)
        for name, profile in profiles.items():
            table, _, column = name.partition("_")
            edited[table].loc[profile.columns, column] = profile.iloc[scenario]
        edited = solved(edited, run_control=True, max_iter=200)
        for table, column in (("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step")):
            ours = result_table(result, table, scenario)[column]
            np.testing.assert_allclose(ours, edited[table][column], 0, 1e-4, err_msg=table)
        finals.add((*edited.trafo.tap_pos, *edited.trafo3w.tap_pos, *edited.shunt.step))
        assert_matches(result, edited, scenario)
    assert len(finals) > 1


def on_the_lv_side(net):
    net.trafo["tap_side"], net.trafo3w["tap_side"] = "lv", "mv"


def reversed_steps(net):
    net.trafo["tap_step_percent"], net.trafo3w["tap_step_degree"] = -1.5, 180.0


def at_the_star_point(net):
    net.trafo["tap_max"], net.trafo["tap_step_degree"] = 1, 30.0
    net.trafo3w["tap_at_star_point"], net.trafo3w["tap_step_degree"] = True, 0.0


@pytest.mark.parametrize("change", [None, on_the_lv_side, reversed_steps, at_the_star_point])
def test_discrete_taps(net, change):
    if change:
        change(net)
    control.DiscreteTapControl(net, [4, 2], 0.99, 1.01)
    control.DiscreteTapControl.from_tap_step_percent(net, 7, 1.02, side="mv", element="trafo3w")
    assert_follows_pandapower(net, sable.load(net))


@pytest.mark.parametrize("level", [0, 1])
def test_taps_and_a_shunt_from_a_file_and_from_given_positions(net, level, tmp_path):
    control.DiscreteTapControl(net, net.trafo.index, 0.98, 1.03)
    control.DiscreteShuntController(net, 3, 1.0, bus_index=12, tol=0.012, increment=2, level=level)
    assert_follows_pandapower(
        net,
        load_content(tmp_path, pp.to_json(net), "a.json"),
        trafo_tap_pos=pd.DataFrame({4: [-3, 0, 1], 2: [-3, 2, 0]}),
        shunt_step=pd.DataFrame({3: [4, 0, 1]}),
    )


@pytest.mark.parametrize("change", [None, on_the_lv_side])
def test_continuous_taps(net, change):
    if change:
        change(net)
    control.ContinuousTapControl(net, 7, 1.01, tol=1e-9, side="mv", element="trafo3w")
    control.ContinuousTapControl(net, 4, 1.0, tol=1e-9)
    assert_follows_pandapower(net, sable.load(net))


@pytest.mark.parametrize("version", ["2.14.10", "3.0.0", "3.3.2"])
def test_the_controllers_of_older_files(version, tmp_path):
    text = with_cells(saved(version), "controller", 0, in_service=True)
    grid = load_content(tmp_path, text, "a.json")
    changers, (device,) = grid.tap_changers, np.flatnonzero(grid.tap_changers.enabled)
    assert changers.branch[device] == rows(grid, "trafo", 1)
    assert changers.regulated_bus[device] == grid.bus_index(3)
    assert (*changers.band[device], changers.direction[device]) == (0.99, 1.01, 1)


def test_a_solver_without_controls_names_them(net):
    control.DiscreteTapControl(net, 2, 0.99, 1.01)
    grid = sable.load(net)
    with pytest.warns(sable.SableWarning, match="trafo 2"):
        result = sable.Solver(grid).solve(**scenarios(grid, trafo_tap_pos={4: [1, 2]}))
    assert results(result, "trafo", "tap_pos").to_dict("list") == {4: [1, 2], 2: [0, 0]}


class OwnControl(control.DiscreteTapControl):
    """It may do anything."""


def without_a_range(net):
    control.DiscreteTapControl(net, 2, 0.99, 1.01)
    net.trafo.loc[2, "tap_max"] = np.nan


@pytest.mark.parametrize(
    ("add", "words"),
    [
        (lambda net: OwnControl(net, 2, 0.99, 1.01), r"controller 0 \(OwnControl of trafo 2\)"),
        (lambda net: control.DiscreteTapControl(net, [2, 2], 0.99, 1.01), "already acts"),
        (
            lambda net: control.ContinuousTapControl(net, 2, 1, check_tap_bounds=False),
            "stays within",
        ),
        (
            lambda net: control.DiscreteShuntController(net, 3, 1, reset_at_init=True),
            "reset_at_init",
        ),
        (without_a_range, "cannot move trafo 2, since tap_min and tap_max"),
    ],
)
def test_what_is_not_run_is_named(net, add, words):
    add(net)
    with pytest.warns(sable.CaseWarning, match=words):
        sable.load(net)


def test_svcs(net):
    pp.create_svc(net, 11, 150, -300, 1.0, 140, index=5)
    pp.create_svc(net, 13, 60, -120, 1.0, 150, controllable=False)
    pp.create_svc(net, 14, 60, -120, 1.0, 150, in_service=False)
    net.trafo["shift_degree"] = net.trafo3w["shift_lv_degree"] = 0.0  # runpp starts flat
    grid = sable.load(net)
    result = sable.Solver(grid, tol=1e-10).solve(**scenarios(grid, load_p_mw=LOADS[:2]))
    for scenario in range(2):
        net.load["p_mw"] = LOADS.loc[scenario]
        assert_matches(result, solved(net), scenario)


def test_an_svc_at_its_limit_is_a_fixed_susceptance(net):
    pp.create_svc(net, 11, 150, -300, 1.05, 120, max_angle_degree=135)
    net.trafo["shift_degree"] = net.trafo3w["shift_lv_degree"] = 0.0
    result = sable.Solver(sable.load(net), tol=1e-10).solve()
    net.svc["controllable"], net.svc["thyristor_firing_angle_degree"] = False, 135.0
    assert_matches(result, solved(net))


def test_given_positions_of_devices_that_share_a_branch_or_a_bus(net, tmp_path):
    second = {"side": "lv", "neutral": 0, "min": -4, "max": 4, "pos": 0, "step_percent": 1.0}
    net.trafo = net.trafo.assign(**{f"tap2_{name}": value for name, value in second.items()})
    net.trafo["tap2_changer_type"] = "Ratio"
    pp.create_shunt(net, 13, -0.3, step=0, max_step=6, index=5)
    control.DiscreteTapControl(net, 4, 0.98, 1.03)
    control.DiscreteShuntController(net, 3, 1.0, tol=0.02)
    profiles = {"trafo_tap2_pos": {4: [2, -1, 0]}, "shunt_step": {5: [4, 0, 6]}}
    profiles = {name: pd.DataFrame(values) for name, values in profiles.items()}
    assert_follows_pandapower(net, grid := sable.load(net), **profiles)
    given = scenarios(grid, **profiles)
    studies.solve(grid, given, controls=True, out=tmp_path / "run", chunk_size=2)
    expected = sable.Solver(grid, controls=True).solve(**given).vm[:, grid.bus_ids >= 0]
    np.testing.assert_allclose(studies.read_results(tmp_path / "run")["vm_pu"], expected, atol=1e-7)


def test_a_chronological_series_is_a_loop_of_run_control(net):
    control.DiscreteTapControl(net, [4, 2], 0.99, 1.02)
    control.DiscreteTapControl(net, 7, 0.99, 1.02, side="mv", element="trafo3w")
    control.DiscreteShuntController(net, 3, 1.0, tol=0.02)
    grid, profile = sable.load(net), LOADS.iloc[[0, 2, 1, 0, 1, 2]].reset_index(drop=True)
    solver, given = sable.Solver(grid, tol=1e-10, controls=True), scenarios(grid, load_p_mw=profile)
    result = solver.solve(**given, chronological=True)
    assert (result.tap_position != solver.solve(**given).tap_position).any()
    for step, power in profile.iterrows():
        net.load["p_mw"] = power
        net = solved(net, run_control=True, max_iter=200)
        assert results(result, "trafo", "tap_pos").loc[step].tolist() == net.trafo.tap_pos.tolist()
        assert_matches(result, net, step)
