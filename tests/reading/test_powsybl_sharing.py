"""With no options, a pypowsybl network shares its slack as OpenLoadFlow does."""

import pypowsybl as pp
import pytest
from numpy.testing import assert_allclose

import sable
from sable import Status, studies

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning", "ignore::DeprecationWarning")

FINE = pp.loadflow.Parameters(
    provider_parameters={"slackBusPMaxMismatch": "0.001", "newtonRaphsonConvEpsPerEq": "1e-8"}
)
UNITS = ["B1-G", "B2-G", "B3-G"]


def ieee14(slacks_target=100.0, control=None, **third):
    """About 265 MW are needed. The keywords change the third unit."""
    network = pp.network.create_ieee14()
    network.update_generators(
        id=UNITS, min_p=[0.0] * 3, max_p=[400.0, 200.0, 100.0], target_p=[slacks_target, 40.0, 30.0]
    )
    if third:
        network.update_generators(id="B3-G", **third)
    if control:
        usual = {"participate": True, "droop": 4.0}
        network.create_extensions("activePowerControl", id="B3-G", **usual | control)
    return network


def their_outputs(network):
    assert pp.loadflow.run_ac(network, FINE)[0].status.name == "CONVERGED"
    return -network.get_generators()["p"].fillna(0).to_numpy()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"control": {"participate": False}},
        {"control": {"droop": 1.0}},
        {"control": {"droop": 0.0}},
        {"control": {"max_target_p": 33.0}},
        {"control": {"max_target_p": 20.0}},
        {"control": {"min_target_p": 28.0}, "slacks_target": 380.0},
        {"max_p": 10_000.0},
        {"max_p": 10_001.0},
        {"target_p": 0.0},
        {"target_p": 100.0, "slacks_target": 200.0},
        {"target_p": 101.0, "slacks_target": 200.0},
        {"min_p": 31.0},
        {"min_p": -100.0, "target_p": 5.0, "slacks_target": 380.0},
        {"min_p": -9999.0, "target_p": -5.0},
        {"slacks_target": 0.0},
    ],
    ids=str,
)
def test_each_unit_gives_what_it_does_in_openloadflow(changes):
    network = ieee14(**changes)
    result = sable.Solver(sable.load(network)).solve()
    assert_allclose(100 * result.pg[0], their_outputs(network), atol=0.002)


def test_a_battery_shares_too():
    network = ieee14()
    place = {"id": "store", "voltage_level_id": "VL4", "bus_id": "B4"}
    network.create_batteries(**place, min_p=-50.0, max_p=50.0, target_p=10.0, target_q=0.0)
    result = sable.Solver(sable.load(network)).solve()
    assert_allclose(100 * result.pg[0, :5], their_outputs(network), atol=0.002)
    assert 100 * result.pg[0, 5] > 15


def test_a_pump_keeps_its_schedule():
    result = sable.Solver(sable.load(ieee14(min_p=-100.0, target_p=-20.0))).solve()
    assert result.pg[0, 2] == pytest.approx(-0.2)


@pytest.mark.parametrize("second_target", [40.0, 0.0])
def test_what_cannot_be_shared_has_no_answer(second_target):
    network = ieee14(slacks_target=0.0)
    network.update_generators(id="B2-G", target_p=second_target)
    result = sable.Solver(sable.load(network)).solve(gen_outage=[2])
    network.update_generators(id="B3-G", connected=False)
    assert pp.loadflow.run_ac(network)[0].status.name == "FAILED"
    assert result.status[0] == Status.UNSETTLED


def test_an_n1_starts_from_the_intact_outputs():
    """The third unit is at its Pmax before the outage, and comes down from there."""
    network = ieee14(target_p=95.0, slacks_target=20.0)
    lost_load = {"town": {"loads": ["B4-L"]}}
    report = studies.n1(sable.load(network), contingencies=lost_load, threads=1)
    network.update_generators(
        id=UNITS, target_p=their_outputs(network)[:3].clip(max=[400, 200, 100])
    )
    network.update_loads(id="B4-L", connected=False)
    assert_allclose(100 * report.generators.pg.max, their_outputs(network), atol=0.002)
    assert report.generators.pg.max[2] < 0.95
