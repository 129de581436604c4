"""Save a small net with whichever pandapower is installed, with that version's own results.

pip install --target old pandapower==3.1.2
PYTHONPATH=old python tests/reading/saved_nets/write.py
"""

import gzip
from pathlib import Path

import pandapower as pp
import pandas as pd
from pandapower.control import DiscreteTapControl, SplineCharacteristic

BEFORE_3 = pp.__version__.startswith("2")


def changer(kind):
    return {"tap_phase_shifter": kind == "Ideal"} if BEFORE_3 else {"tap_changer_type": kind}


def add_trafo(net, kind, **tap):
    data = (40, 110, 20, 0.3, 12, 20, 0.1)
    tap |= {"tap_neutral": 0, "tap_min": -9, "tap_max": 9, **changer(kind)}
    return pp.create_transformer_from_parameters(net, 1, 3, *data, shift_degree=150, **tap)


def make_impedance_follow_the_tap(net, trafo):
    if BEFORE_3:
        curve = SplineCharacteristic(net, [-9, 0, 9], [10, 12, 15])
        net.trafo["tap_dependent_impedance"] = net.trafo.index == trafo
        net.trafo.loc[trafo, "vk_percent_characteristic"] = curve.index
        return
    step = {"step": -2, "voltage_ratio": 0.975, "angle_deg": 0, "vk_percent": 11, "vkr_percent": 1}
    net["trafo_characteristic_table"] = pd.DataFrame([{"id_characteristic": 0, **step}])
    net.trafo["tap_dependency_table"] = net.trafo.index == trafo
    net.trafo.loc[trafo, "id_characteristic_table"] = 0


def build():
    net = pp.create_empty_network("saved", sn_mva=10, add_stdtypes=False)
    for k, kv in enumerate([110, 110, 110, 20, 20, 20, 10]):
        pp.create_bus(net, kv, name=f"Süd {k}", zone="south", geodata=(k, 2 * k))
    pp.create_ext_grid(net, 0, 1.02, 5)
    for ends in [(0, 1), (1, 2), (2, 0)]:
        pp.create_line_from_parameters(
            net, *ends, 20, 0.12, 0.39, 9.5, 0.6, max_loading_percent=80, geodata=[(0, 0), (1, 2)]
        )
    pp.create_switch(net, 2, 1, "l", closed=False)
    pp.create_switch(net, 3, 4, "b")
    trafo = add_trafo(net, "Ratio", tap_side="hv", tap_pos=-2, tap_step_percent=1.5)
    make_impedance_follow_the_tap(net, trafo)
    add_trafo(net, "Ratio", tap_side="lv", tap_pos=1, tap_step_percent=1.5, tap_step_degree=30)
    add_trafo(net, "Ideal", tap_side="hv", tap_pos=1, tap_step_degree=1.5)
    pp.create_transformer3w_from_parameters(
        *(net, 2, 5, 6, 110, 20, 10, 60, 30, 30, 10, 11, 12, 0.3, 0.3, 0.3, 30, 0.1),
        **{"tap_side": "mv", "tap_step_percent": 1.2, "tap_pos": 2, "tap_neutral": 0},
        **({} if BEFORE_3 else changer("Ratio")),
    )
    pp.create_impedance(net, 1, 2, 0.02, 0.1, 50)
    pp.create_loads(net, [3, 4, 5], [12, 8, 6], [3, 1, 2], scaling=0.9)
    load = pp.create_load(net, 6, 5, 1)
    net.load.loc[load, net.load.columns.str.startswith("const_z")] = 40.0
    pp.create_sgen(net, 4, 3, 0.5)
    pp.create_storage(net, 5, 1, 4)
    pp.create_gen(net, 2, 10, 1.015, min_q_mvar=-20, max_q_mvar=20)
    pp.create_shunt(net, 3, -1, 0.01, step=2, max_step=3)
    pp.create_ward(net, 1, 1, 0.5, 0.2, 0.1)
    pp.create_xward(net, 1, 1, 0.4, 0.3, 0.1, 2, 30, 1.01)
    pp.create_poly_cost(net, 0, "gen", 20)
    pp.create_group(net, ["bus"], [[0, 1]], name="north")
    DiscreteTapControl(net, 1, 0.99, 1.01, in_service=False)
    return net


if __name__ == "__main__":
    net = build()
    pp.runpp(net, numba=False, lightsim2grid=False, tolerance_mva=1e-10, max_iteration=50)
    path = Path(__file__).with_name(f"{pp.__version__}.json.gz")
    path.write_bytes(gzip.compress(pp.to_json(net).encode(), mtime=0))
