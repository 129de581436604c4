"""Inverters with device arrays, with the CPU's answers as the reference."""

import numpy as np

import sable
from sable.arrays import on_device, to_host
from tests.inverters import feeder_case, sunny, with_curves


def test_steep_curves_and_their_gradients(cupy):
    net = with_curves(sable.load(feeder_case()), 2e-3, s_max=[0.03, 0.04, 0.05], priority="p")
    given = sunny(net, 4) | {"volt_var_q": net.volt_var.q[0], "volt_watt_vm": net.volt_watt.vm}
    uploaded = {name: cupy.asarray(values) for name, values in given.items()}
    outage = [-1, -1, 3, -1]
    wanted = sable.Solver(net, controls=True).solve(**given, gen_outage=outage)
    found = sable.Solver(net, "cuda", controls=True).solve(**uploaded, gen_outage=outage)
    assert wanted.curtailed.any()
    for name in ("vm", "pg", "qg", "curtailed"):
        assert on_device(getattr(found, name))
        np.testing.assert_allclose(to_host(getattr(found, name)), getattr(wanted, name), 0, 1e-7)
    ours, theirs = (each.vjp({"qg": np.arange(6.0)}, given) for each in (found, wanted))
    for name in given:
        np.testing.assert_allclose(to_host(ours[name]), theirs[name], 1e-4, 1e-6, err_msg=name)
