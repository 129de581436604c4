"""OpenLoadFlow, set up to solve without limits and with a single slack."""

import numpy as np
import pypowsybl as pp
from numpy.testing import assert_allclose

import sable
from tests.grids import UNLIMITED

PROVIDER = {
    "newtonRaphsonConvEpsPerEq": "1e-10",
    "useLoadModel": "true",
    "generatorsWithZeroMwTargetAreNotStarted": "false",
    "maxOuterLoopIterations": "100",
    "minPlausibleTargetVoltage": "0.1",
    "maxPlausibleTargetVoltage": "5",
    "minRealisticVoltage": "0.1",
    "voltageRemoteControlRobustMode": "false",
    "transformerVoltageControlMode": "INCREMENTAL_VOLTAGE_CONTROL",
    "incrementalTransformerRatioTapControlOuterLoopMaxTapShift": "1",
    "shuntVoltageControlMode": "INCREMENTAL_VOLTAGE_CONTROL",
    "phaseShifterControlMode": "INCREMENTAL",
}


def run(network, net, **settings):
    """Solve `network` in place, with the slack buses that `net` has."""
    nodes = network.get_bus_breaker_view_buses()
    slacks = nodes["bus_id"][list(net.buses.text_id[net.buses.kind == 3])]
    parameters = pp.loadflow.Parameters(
        voltage_init_mode=pp.loadflow.VoltageInitMode.DC_VALUES,
        distributed_slack=False,
        use_reactive_limits=False,
        read_slack_bus=False,
        write_slack_bus=False,
        component_mode=pp.loadflow.ComponentMode.ALL_CONNECTED,
        twt_split_shunt_admittance=network.source_format == "CGMES",
        provider_parameters=PROVIDER
        | {"slackBusSelectionMode": "NAME", "slackBusesIds": ",".join(slacks)},
        **settings,
    )
    return pp.loadflow.run_ac(network, parameters)


def assert_agrees(network, net=None, atol=1e-7):
    """Voltages at every node, and flows in every line and two-winding transformer."""
    net = net or sable.load(network)
    result = sable.Solver(net, tol=1e-10, **UNLIMITED).solve()
    assert result.converged.all()
    run(network, net)
    nodes = network.get_bus_breaker_view_buses().query("bus_id != ''")
    columns = net.bus_index(list(nodes.index))
    supplied = net.buses.kind[columns] != 4
    assert supplied.tolist() == (nodes["v_mag"] > 0).tolist()
    nodes, columns = nodes[supplied], columns[supplied]
    assert_allclose(result.vm[0, columns], nodes["v_mag"] / net.buses.base_kv[columns], atol=atol)
    offset = np.degrees(result.va[0, columns]) - nodes["v_angle"]
    assert offset.groupby(nodes["synchronous_component"]).agg(np.ptp).max() < 100 * atol

    row = {name: row for row, name in enumerate(net.branches.text_id)}
    for table in (network.get_lines(), network.get_2_windings_transformers()):
        table = table[np.array([net.branches.on[row[name]] for name in table.index], bool)]
        for ours, theirs in {"pf": "p1", "qf": "q1", "pt": "p2", "qt": "q2"}.items():
            found = getattr(result, ours)[0, [row[name] for name in table.index]]
            assert_allclose(found * net.base_mva, table[theirs].fillna(0), atol=1e4 * atol)
    return net
