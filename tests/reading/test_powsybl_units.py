"""Each way in which an IIDM unit gets its reactive power, against OpenLoadFlow's defaults."""

import numpy as np
import pypowsybl as pp
import pytest

import sable

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::sable.CaseWarning")

AT_BUS_4 = {"voltage_level_id": "VL4", "bus_id": "B4"}
Q_MODE = {"regulation_mode": "REACTIVE_POWER", "regulation_value": 31.0, "regulating": True}


def generator(network, id="X", limits=None, **changed):
    usual = {"target_p": 20.0, "target_v": 140.0, "target_q": 13.0, "voltage_regulator_on": True}
    network.create_generators(id=id, **AT_BUS_4, min_p=0.0, max_p=90.0, **usual | changed)
    if limits:
        network.create_minmax_reactive_limits(id=id, min_q=limits[0], max_q=limits[1])


def generator_in_reactive_power_mode(network):
    generator(network, voltage_regulator_on=False)
    network.update_generators(id="X", **Q_MODE)


def battery_in_reactive_power_mode(network):
    network.create_batteries(
        id="X", **AT_BUS_4, min_p=-50.0, max_p=50.0, target_p=0.0, target_q=11.0
    )
    network.update_batteries(id="X", **Q_MODE)


def svc_that_regulates_a_flow_elsewhere(network):
    network.create_static_var_compensators(
        id="X",
        **AT_BUS_4,
        b_min=-1e-3,
        b_max=1e-3,
        target_q=17.0,
        regulation_mode="REACTIVE_POWER",
        regulating=True,
    )
    network.update_static_var_compensators(id="X", regulated_element_id="B5-L")
    network.update_static_var_compensators(id="X", **Q_MODE)


def fixed_output_beyond_its_limits(network):
    generator(network, limits=(-5.0, 5.0), voltage_regulator_on=False)


def narrow_range(network):
    generator(network, limits=(-0.2, 0.2))


def narrow_range_beside_a_wide_one(network):
    generator(network, limits=(3.0, 3.0), target_v=145.0)
    generator(network, "Y", limits=(-90.0, 90.0))


def implausible_set_point(network):
    generator(network, target_v=20.0)


@pytest.mark.parametrize(
    "add",
    [
        generator_in_reactive_power_mode,
        battery_in_reactive_power_mode,
        svc_that_regulates_a_flow_elsewhere,
        fixed_output_beyond_its_limits,
        narrow_range,
        narrow_range_beside_a_wide_one,
        implausible_set_point,
    ],
)
def test_a_plain_solve_is_openloadflows(add):
    network = pp.network.create_ieee14()
    add(network)
    net = sable.load(network)
    result = sable.Solver(net).solve()
    assert pp.loadflow.run_ac(network)[0].status.name == "CONVERGED"
    kv = network.get_bus_breaker_view_buses()["v_mag"][net.buses.text_id]
    np.testing.assert_allclose(result.vm[0], kv / net.buses.base_kv, atol=1e-4)
