"""A net with one of everything, and pandapower as the oracle."""

import copy
import functools
import warnings

import numpy as np
import pytest

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")

from sable.pandapower import result_table  # noqa: E402
from sable.pandapower.outputs import TABLES  # noqa: E402

OVERHEAD, CABLE = "149-AL1/24-ST1A 110.0", "NA2XS2Y 1x185 RM/25 12/20 kV"


def mixed_net():
    """Indices are neither sorted nor consecutive, and the base power is not 1."""
    return copy.deepcopy(_mixed_net())


@functools.cache
def _mixed_net():
    net = pp.create_empty_network("mixed", sn_mva=10)
    for index in (40, 7, 12, 13, 90):
        pp.create_bus(net, 110, index=index, min_vm_pu=0.9, max_vm_pu=1 + index / 100)
    for index in (21, 20, 22, 23, 24, 25, 26, 27):
        pp.create_bus(net, 20, index=index, in_service=index != 26)
    pp.create_bus(net, 10, index=3)
    pp.create_ext_grid(net, 40, 1.02, va_degree=10, index=4, slack_weight=2)
    for index, ends in {9: (40, 7), 2: (7, 12), 5: (13, 90), 30: (90, 40), 31: (7, 90)}.items():
        pp.create_line(net, *ends, 10 + index, OVERHEAD, index=index, in_service=index != 31)
    for index, ends in enumerate([(21, 20), (20, 22), (22, 23), (22, 26), (23, 27)], 50):
        pp.create_line(net, *ends, 2, CABLE, index=index, parallel=2, df=0.8)
    pp.create_switch(net, 12, 13, "b")
    pp.create_switch(net, 23, 52, "l", closed=False)
    pp.create_switch(net, 23, 24, "b", z_ohm=0.1, in_ka=0.4)
    pp.create_switch(net, 24, 25, "b", closed=False)
    pp.create_transformer(net, 7, 21, "25 MVA 110/20 kV", index=8, tap_pos=-2, df=0.9, parallel=2)
    pp.create_transformer(net, 7, 21, "40 MVA 110/20 kV", index=1)
    pp.create_switch(net, 21, 1, "t", closed=False)
    net.trafo["vn_lv_kv"] = 20.5
    pp.create_transformer3w(net, 90, 23, 3, "63/25/38 MVA 110/20/10 kV", index=6, tap_pos=1)
    pp.create_impedance(net, 7, 13, 0.01, 0.04, 50, rtf_pu=0.012, xtf_pu=0.045, gf_pu=0.001)
    for index, bus in {11: 13, 3: 20, 4: 20, 8: 22, 5: 24, 6: 25, 7: 3, 1: 26}.items():
        pp.create_load(net, bus, 1 + index / 2, index / 5, index=index, scaling=0.9)
    pp.create_load(net, 22, 50, 9, index=2, in_service=False)
    pp.create_sgen(net, 22, 2, -0.3, index=17, scaling=0.5)
    pp.create_sgen(net, 90, 3, 1, index=2)
    pp.create_gen(net, 90, 12, 1.02, index=5, min_q_mvar=-2, max_q_mvar=2, slack_weight=1)
    pp.create_gen(net, 27, 2, 0.995, index=3, scaling=0.8, slack_weight=0.5)
    pp.create_gen(net, 20, 2, 1.0, index=9, in_service=False)
    pp.create_storage(net, 20, 0.7, 5, q_mvar=0.1, index=2)
    pp.create_motor(net, 3, 1.5, 0.85, efficiency_percent=93)
    pp.create_asymmetric_load(net, 24, 0.1, 0.2, 0.3, 0.05)
    pp.create_asymmetric_sgen(net, 24, 0.1, 0.05)
    pp.create_shunt(net, 21, -1.5, 0.01, step=2, max_step=3)
    pp.create_ward(net, 7, 2, 1, 0.5, 0.2)
    pp.create_xward(net, 7, 1, 0.4, 0.3, 0.1, 2, 30, 1.01, index=3)
    return net


def solved(net, **options):
    net = copy.deepcopy(net)
    with warnings.catch_warnings(action="ignore"):
        pp.runpp(net, lightsim2grid=False, numba=False, max_iteration=50, **options)
    return net


def assert_matches(result, reference, scenario=0, tables=TABLES):
    """Every column of every result table."""
    for table in tables:
        ours, theirs = result_table(result, table, scenario), reference["res_" + table]
        assert sorted(ours.index) == sorted(theirs.index)
        for column in theirs if len(theirs) else ():
            actual, expected = ours[column], theirs[column][ours.index]
            atol = 1e-6 if column.startswith(("vm_", "i_")) else 1e-4
            np.testing.assert_allclose(actual, expected, 0, atol, err_msg=f"{table}.{column}")
