"""A DERController gives the powers and voltages of runpp, or is named as left out."""

import copy
import importlib

import numpy as np
import pandas as pd
import pytest

import sable
import sable.pandapower as spp
from tests.reading.nets import CABLE, pp

der = importlib.import_module("pandapower.control.controller.DERController")
pytestmark = pytest.mark.filterwarnings("error::sable.SableWarning")

SGENS = [7, 3, 5]
SUN = pd.DataFrame({7: [0.1, 0.7, 4.0, -0.01], 3: [0.2, 1.0, 3.0, 2.0], 5: [0.0, 0.3, 1.9, 1.0]})


@pytest.fixture(scope="module")
def feeder():
    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 4, [110, 20, 20, 20], index=[10, 11, 12, 13])
    pp.create_ext_grid(net, 10, 1.02)
    pp.create_transformer(net, 10, 11, "25 MVA 110/20 kV")
    pp.create_lines(net, [11, 12], [12, 13], 9, CABLE)
    pp.create_load(net, 12, 1, 0.3)
    pp.create_sgens(net, [13, 12, 13], 1, 0.1, sn_mva=[4, 3, 2], scaling=[1, 0.9, 1], index=SGENS)
    return net


@pytest.fixture
def net(feeder):
    return copy.deepcopy(feeder)


def volt_var():
    return der.QModelQVCurve(der.QVCurve([0.95, 1.0, 1.0, 1.09], [0.5, 0, 0, -0.7]))


def polygon(kind, *arguments):
    pytest.importorskip("shapely", reason="pandapower's polygons need shapely")
    return getattr(der, kind)(*arguments)


def assert_follows_pandapower(net, grid):
    solver = sable.Solver(grid, controls=True)
    result = solver.solve(**spp.scenarios(grid, sgen_p_mw=SUN))
    for step, power in SUN.iterrows():
        theirs = copy.deepcopy(net)
        theirs.sgen["p_mw"] = power
        for controller in theirs.controller.object:
            if isinstance(controller, der.DERController):  # as a step of a time series leaves it
                controller.p_mw = power[controller.element_index]
                controller.p_series_mw = controller.p_mw.copy()
                controller.damping_coef = 1.3
        pp.runpp(theirs, run_control=True, max_iter=200, lightsim2grid=False, numba=False)
        for table, column, limit in (
            ("bus", "vm_pu", 1e-6),
            ("sgen", "p_mw", 1e-4),
            ("sgen", "q_mvar", 1e-4),
        ):
            ours = spp.results(result, table, column).loc[step]
            np.testing.assert_allclose(ours, theirs[f"res_{table}"][column], 0, limit)
    return result


CONTROLLERS = {
    "q first": lambda: {"q_model": volt_var(), "saturate_sn_mva": [3.9, 2.9, 1.7]},
    "p first": lambda: {"q_model": volt_var(), "saturate_sn_mva": 3.1, "q_prio": False},
    "constants": lambda: {
        "q_model": der.QModelConstQ([0.1, -0.6, 0.5]),
        "pqv_area": der.PQVArea4120V2(2015),
    },
    "sine": lambda: {"q_model": der.QModelCosphiP(-0.9), "pqv_area": der.PQAreaSTATCOM(-0.3, 0.2)},
    "by power": lambda: {
        "q_model": der.QModelCosphiPCurve(
            {"p_points_pu": [0, 0.5, 1], "cosphi_points": [0.95, 1, -0.9]}
        ),
        "pqv_area": der.PQVArea4130V1(raise_merge_overlap=False),
    },
    "by voltage": lambda: {
        "q_model": der.QModelCosphiVCurve(
            {"vm_points_pu": [1, 1.03, 1.08], "cosphi_points": [0.9, 1, -0.9]}
        )
    },
    "medium voltage": lambda: {"q_model": volt_var(), "pqv_area": polygon("PQVArea4110")},
    "low voltage": lambda: {
        "q_model": der.QModelConstQ(0.3),
        "pqv_area": polygon("PQVArea4105", 1, False),
    },
}


@pytest.mark.parametrize("name", CONTROLLERS)
def test_models_areas_and_saturation(net, name, tmp_path):
    der.DERController(net, SGENS, **CONTROLLERS[name]())
    grid = sable.load(net)
    result = assert_follows_pandapower(net, grid)
    if name == "q first":
        assert result.curtailed[2, spp.rows(grid, "sgen")].min() > 1e-3
    spp.to_json(net, tmp_path / "net.json")
    saved = sable.load(tmp_path / "net.json")
    for table in ("inverters", "volt_var", "inverter_points"):
        for column, values in getattr(grid, table).columns().items():
            if column != "fault":
                np.testing.assert_allclose(getattr(getattr(saved, table), column), values, 1e-9)
    assert not saved.unmodelled


def test_several_controllers_beside_a_tap_changer(net):
    der.DERController(net, 7, q_model=volt_var())
    der.DERController(net, 5, q_model=der.QModelCosphiPQ(-0.95))
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    assert assert_follows_pandapower(net, sable.load(net)).tap_position.any()


def test_pandapowers_own_json_keeps_only_some_models(net, tmp_path):
    der.DERController(net, [7, 3], q_model=der.QModelCosphiPQ(-0.95), saturate_sn_mva=3.5)
    der.DERController(net, 5, q_model=volt_var(), saturate_sn_mva=1.7)
    pp.to_json(net, str(tmp_path / "net.json"))
    with pytest.warns(sable.CaseWarning, match="DERController of sgen 5.* not run.*QModelQVCurve"):
        grid = sable.load(tmp_path / "net.json")
    assert "sable.pandapower.to_json" in grid.unmodelled[0]
    with pytest.raises(sable.CaseError, match=r"sgen 5.* cannot be run.*QModelQVCurve"):
        sable.Solver(grid, controls=True)

    # With the curve given again, the limit that the file does hold applies too.
    q = np.array([0.5, 0, -0.7]) * 2 / grid.base_mva
    mended = grid.with_volt_var(spp.rows(grid, "sgen")[2], [0.95, 1, 1.09], q)
    assert assert_follows_pandapower(net, mended).curtailed[2].max() > 1e-3


class OwnModel(der.QModelConstQ):
    pass


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda c: setattr(c, "q_model", OwnModel(0.1)), "does not know its Q model.*OwnModel"),
        (lambda c: vars(c).update(element="storage", element_index=[0]), "only on sgens"),
        (lambda c: setattr(c, "sn_mva", np.nan), "positive sn_mva"),
        (lambda c: setattr(c, "element_index", [7, 3, 6]), "has no 6"),
    ],
)
def test_what_cannot_be_held_is_named_and_refuses_controls(net, change, words):
    pp.create_storage(net, 12, 0.1, 1)
    change(der.DERController(net, SGENS, q_model=volt_var()))
    with pytest.warns(sable.CaseWarning, match=f"controller 0 .* is not run, since.*{words}"):
        grid = sable.load(net)
    assert len(grid.unmodelled) == 1
    with pytest.raises(sable.CaseError, match=f"controller 0 .* cannot be run, since.*{words}"):
        sable.Solver(grid, controls=True)


def test_a_curve_whose_voltages_do_not_rise(net):
    der.DERController(net, SGENS, q_model=der.QModelQVCurve(der.QVCurve([1.05, 0.95], [0, 1])))
    with pytest.raises(
        sable.CaseError, match=r"controller 0 .*must rise.*1.05 is followed by 0.95"
    ):
        sable.load(net)


def test_a_solve_that_does_not_run_them_says_so(net):
    der.DERController(net, SGENS, q_model=volt_var())
    with pytest.warns(sable.CaseWarning, match="only with controls=True.*sgen 7"):
        sable.Solver(sable.load(net))
