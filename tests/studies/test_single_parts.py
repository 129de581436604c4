"""A load or shunt that trips leaves the grid that the source has with it switched off."""

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose

import sable
from sable import studies
from tests.grids import UNLIMITED
from tests.reading.psse import raw, read

POWER, IMPEDANCE = "2,'M',{},1,1,70,30", "2,'H',{},1,1,0,0,5,1,35,-5"
SOLAR, CANCELLING = "2,'H',{},1,1,-69,0", "2,'H',{},1,1,-70,-30"
TRIP = {"H": {"loads": [(2, "H")]}}


def town(folder, other, on=1):
    text = raw(
        bus="1,'PLANT',110,3\n2,'TOWN',110,1,1,1,1,1,0,1.1,0.5\n3,'FARM',110,1",
        load=f"{POWER.format(1)}\n{other.format(on)}\n3,'1',1,1,1,5,1",
        gen="1,'1',40,0,999,-999,1.0,0,100,0,1,0,0,1,1,100,999,0",
        line="1,2,'1',0.04,0.2,0,100\n1,3,'1',0.04,0.2",
    )
    return read(folder, text)


def assert_same(report, result):
    assert result.converged.all()
    assert_allclose(report.outages["vm_min"], result.vm.min(), atol=1e-7)
    assert_allclose(report.outages["loading_max"], result.loading.max(), atol=1e-7)


@pytest.mark.parametrize("other", [IMPEDANCE, SOLAR, CANCELLING])
def test_a_load_takes_its_own_power_and_voltage_dependence(tmp_path, other):
    without = sable.Solver(town(tmp_path, other, on=0)).solve()
    assert_same(studies.n1(town(tmp_path, other), contingencies=TRIP), without)


@pytest.mark.parametrize("other", [IMPEDANCE, SOLAR])
def test_loads_that_are_all_scaled_keep_their_shares(tmp_path, other):
    net = town(tmp_path, other, on=0)
    without = sable.Solver(net).solve(1.2 * net.pd, 1.2 * net.qd)
    hours = pandas.DataFrame({"load_scale": [0.5, 1.2]})
    assert_same(studies.n1(town(tmp_path, other), hours, contingencies=TRIP), without)


@pytest.mark.parametrize(
    ("other", "hours"), [(SOLAR, {"pd_mw:2": [-3.0]}), (CANCELLING, {"load_scale": [1.2]})]
)
def test_a_total_of_opposed_loads_is_refused(tmp_path, other, hours):
    with pytest.raises(sable.InputError, match=r"'H' trips some of the loads at bus 2.*signs"):
        studies.n1(town(tmp_path, other), pandas.DataFrame(hours), contingencies=TRIP)


@pytest.mark.filterwarnings("ignore::sable.SableWarning")
def test_the_margin_after_a_trip_is_that_of_the_loads_that_stay(tmp_path):
    text = raw(
        bus="1,'PLANT',110,3\n2,'TOWN',110,1",
        load="2,'M',{},1,1,16,-96\n2,'H',1,1,1,160,112,0,0,64,0",
        gen="1,'1',40,0,999,-999,1.0",
        line="1,2,'1',0.04,0.15",
    )
    wanted = sable.Solver(read(tmp_path, text.format(0))).margin().value
    report = studies.n1(read(tmp_path, text.format(1)), contingencies={"M": {"loads": [(2, "M")]}})
    assert wanted < 0
    assert_allclose(report.margins, wanted, atol=1e-4)


def test_a_pandapower_load_follows_its_own_series():
    import pandapower as pp

    from sable.pandapower import scenarios

    net = pp.create_empty_network()
    grid_bus, bus = pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, grid_bus)
    pp.create_line_from_parameters(net, grid_bus, bus, 40, 0.1, 0.4, 0, 0.5)
    pp.create_load(net, bus, 30, 10, const_z_p_percent=50, scaling=0.8)
    pp.create_load(net, bus, -29, 2)
    grid = sable.load(net)
    series = scenarios(grid, load_p_mw=[[20, -5], [60, -58], [10, -40]])
    listed = {"solar": {"loads": ["load 1"]}, "town": {"loads": ["load 0"]}}
    found = studies.n1(grid, series, contingencies=listed).outages
    for tripped, left, worst, outage in ((1, 0, 60, found[0]), (0, 1, -58, found[1])):
        net.load.loc[left, "p_mw"], net.load["in_service"] = worst, net.load.index != tripped
        pp.runpp(net, lightsim2grid=False, tolerance_mva=1e-10)
        assert_allclose(100 * outage["loading_max"], net.res_line.loading_percent[0], atol=1e-5)


def test_a_pypowsybl_load_and_shunt_trip_by_their_ids():
    from tests.reading.iidm import at, sampler

    network = sampler()
    network.create_loads(id="mill", p0=40, q0=20, **at("E"))
    listed = {"both": {"loads": ["mill"], "shunts": ["bank"]}}
    report = studies.n1(sable.load(network), contingencies=listed, **UNLIMITED)
    network.update_loads(id="mill", connected=False)
    network.update_shunt_compensators(id="bank", connected=False)
    net = sable.load(network)
    result = sable.Solver(net, **UNLIMITED).solve()
    assert_allclose(report.outages["vm_min"], np.nanmin(result.vm[0, net.bus_ids > 0]), atol=1e-7)
    assert_allclose(report.outages["loading_max"], result.loading.max(), atol=1e-7)


def test_a_total_of_several_shunts_is_refused(tmp_path):
    text = raw(
        bus="1,'PLANT',110,3\n2,'TOWN',110,1",
        shunt="2,'A',1,0,10\n2,'B',1,0,5",
        gen="1,'1',0,0,999,-999,1.0",
        line="1,2,'1',0.04,0.2",
    )
    hours = pandas.DataFrame({"bs_mvar:2": [5.0]})
    with pytest.raises(sable.InputError, match="some of the shunts at bus 2"):
        studies.n1(read(tmp_path, text), hours, contingencies={"A": {"shunts": [(2, "A")]}})


def test_training_and_its_optimum_see_the_loads_that_stay(tmp_path):
    from sable.learn import Problem

    cost = np.array([[2, 0, 0, 2, 10, 0.0]])
    net = town(tmp_path, IMPEDANCE).edited(cost=cost, ratings=np.zeros((2, 3)))
    problem = Problem(net, contingencies=TRIP, start="case")
    samples = problem._states.every(problem._checked_samples(net.pd, net.qd, {}))
    left = town(tmp_path, IMPEDANCE, on=0)
    found = problem.layer(**samples.inputs).vm[1]
    assert_allclose(found, sable.Solver(left).solve().vm[0], atol=1e-7)

    best = problem.optimum(net.pd, net.qd)
    solved = sable.Solver(net).solve(vg=best.vm[:, :1])
    assert_allclose(best.pg, solved.pg, atol=1e-6)
    with pytest.raises(sable.InputError, match="signs"):
        Problem(town(tmp_path, SOLAR).edited(cost=cost), contingencies=TRIP, start="case")
