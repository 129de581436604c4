"""A made-up pypowsybl network with one of everything, in the bus-breaker topology."""

import numpy as np
import pandas as pd
import pypowsybl as pp

KV = {"A": 400, "B": 400, "B2": 400, "C": 380, "D": 225, "E": 225, "F": 20, "G": 21, "H": 225}


def at(bus, side=""):
    return {f"voltage_level{side}_id": f"VL_{bus[0]}", f"bus{side}_id": bus}


def between(*buses):
    return {key: value for n, bus in enumerate(buses, 1) for key, value in at(bus, n).items()}


def table(id, **columns):
    count = max(np.size(values) for values in columns.values())
    return pd.DataFrame(columns, pd.Index([id] * count, name="id"))


def sampler():
    n = pp.network.create_empty("sampler")
    n.create_substations(id=["S", "T"], country=["FR", "BE"])
    for bus, kv in KV.items():
        if bus != "B2":
            n.create_voltage_levels(
                id=f"VL_{bus}",
                substation_id="T" if bus == "H" else "S",
                topology_kind="BUS_BREAKER",
                nominal_v=kv,
                low_voltage_limit=0.9 * kv,
                high_voltage_limit=1.08 * kv,
            )
        n.create_buses(id=bus, name=f"Bus {bus}", voltage_level_id=f"VL_{bus[0]}")
    n.create_switches(
        id="coupler", voltage_level_id="VL_B", bus1_id="B", bus2_id="B2", kind="BREAKER"
    )
    _branches(n)
    _units(n)
    _dc_lines(n)
    for name, bus, p, q in ("LB", "B2", 220, 60), ("LC", "C", 90, 30), ("LE", "E", 120, 25):
        n.create_loads(id=name, p0=p, q0=q, **at(bus))
    n.create_loads(id="LF", p0=15, q0=4, **at("F"))
    n.create_shunt_compensators(
        table(
            "bank",
            model_type="LINEAR",
            section_count=2,
            target_v=228.0,
            target_deadband=4.0,
            **at("E"),
        ),
        linear_model_df=table("bank", g_per_section=1e-6, b_per_section=2e-4, max_section_count=3),
    )
    n.create_shunt_compensators(
        table("reactor", model_type="NON_LINEAR", section_count=1, **at("C")),
        non_linear_model_df=table("reactor", g=[0, 2e-6], b=[-1e-4, -3.5e-4]),
    )
    n.create_extensions("slackTerminal", voltage_level_id="VL_A", element_id="GA")
    return n


def _branches(n):
    shunts = {"g1": 1e-6, "b1": 9e-5, "g2": 0, "b2": 6e-5}
    for name, ends, x in (
        ("AB", "AB", 22),
        ("AB2", ("A", "B2"), 26),
        ("BC", "BC", 18),
        ("DE", "DE", 9),
    ):
        n.create_lines(id=name, name=f"Line {name}", r=x / 9, x=x, **shunts, **between(*ends))
    n.create_lines(id="EH", r=1, x=12, g1=0, b1=0, g2=0, b2=0, **between("E", "H"))
    two = {"g": 2e-6, "b": -3e-5}
    n.create_2_windings_transformers(
        id="AD", rated_u1=410, rated_u2=230, r=0.4, x=14, **two, **between("A", "D")
    )
    n.create_2_windings_transformers(
        id="GB", rated_u1=20, rated_u2=405, r=0.6, x=40, **two, **between("G", "B")
    )
    legs = {
        "r1": 0.8,
        "x1": 45,
        "r2": 0.5,
        "x2": -3,
        "r3": 2,
        "x3": 90,
        "g1": 1e-6,
        "b1": -9e-6,
        "b3": -4e-6,
    }
    n.create_3_windings_transformers(
        id="CEF",
        rated_u0=390,
        rated_u1=385,
        rated_u2=228,
        rated_u3=20.5,
        **legs,
        **between("C", "E", "F"),
    )
    changes = {"r": [-4, 0, 2, 5], "x": [-6, 1, 3, 9], "g": 0, "b": 0}
    n.create_ratio_tap_changers(
        table(
            "AD",
            tap=1,
            low_tap=-1,
            oltc=True,
            regulating=True,
            target_v=229.5,
            target_deadband=4.5,
            regulated_side="TWO",
        ),
        table("AD", rho=[0.96, 0.99, 1.01, 1.05], **changes),
    )
    n.create_phase_tap_changers(
        table(
            "AD",
            tap=2,
            low_tap=0,
            regulating=False,
            regulation_mode="ACTIVE_POWER_CONTROL",
            target_deadband=10.0,
            regulated_side="ONE",
        ),
        table("AD", rho=[1.002, 1, 1.001, 1.004], alpha=[-3, 0, 2, 5], **changes),
    )
    n.update_phase_tap_changers(id="AD", regulation_value=80.0)
    n.create_ratio_tap_changers(
        table("CEF", tap=3, low_tap=1, oltc=False, side="ONE"),
        table("CEF", rho=[0.97, 1, 1.02, 1.03], **changes),
    )
    for name, bus, key in ("west", "B", "X1"), ("east", "C", "X1"), ("abroad", "D", "X2"):
        n.create_boundary_lines(
            id=name, p0=30, q0=8, r=1, x=11, g=1e-6, b=7e-5, pairing_key=key, **at(bus)
        )
    n.create_tie_lines(id="tie", boundary_line1_id="west", boundary_line2_id="east")
    n.create_boundary_lines(
        table("import", p0=5.0, q0=1.0, r=0.7, x=15.0, g=0.0, b=4e-5, **at("H")),
        table(
            "import",
            min_p=0.0,
            max_p=90.0,
            target_p=40.0,
            target_v=231.0,
            target_q=0.0,
            voltage_regulator_on=True,
        ),
    )


def _units(n):
    for name, bus, p, kv in ("GA", "A", 200, 412), ("GG", "G", 180, 21.4):
        n.create_generators(
            id=name,
            min_p=0,
            max_p=4 * p,
            target_p=p,
            target_q=9,
            target_v=kv,
            voltage_regulator_on=True,
            **at(bus),
        )
    n.create_generators(
        id="GF",
        min_p=0,
        max_p=30,
        target_p=12,
        target_q=3,
        target_v=20.4,
        voltage_regulator_on=False,
        **at("F"),
    )
    n.create_minmax_reactive_limits(id=["GA", "GF"], min_q=[-300, -10], max_q=[400, 20])
    n.create_curve_reactive_limits(table("GG", p=[0, 360], min_q=[-100, -60], max_q=[150, 90]))
    n.create_batteries(id="store", min_p=-20, max_p=20, target_p=-8, target_q=2, **at("E"))
    n.create_static_var_compensators(
        id="svc",
        b_min=-0.01,
        b_max=0.01,
        regulation_mode="REACTIVE_POWER",
        target_q=12,
        target_v=227,
        regulating=True,
        **at("D"),
    )


def _dc_lines(n):
    n.create_vsc_converter_stations(
        id="V1", loss_factor=1.2, voltage_regulator_on=False, target_q=14, **at("B")
    )
    n.create_vsc_converter_stations(
        id="V2", loss_factor=0.8, voltage_regulator_on=True, target_v=229, **at("H")
    )
    for name, bus, factor in ("L1", "E", 0.9), ("L2", "C", 0.85):
        n.create_lcc_converter_stations(id=name, loss_factor=factor, power_factor=factor, **at(bus))
    modes = "SIDE_1_RECTIFIER_SIDE_2_INVERTER", "SIDE_1_INVERTER_SIDE_2_RECTIFIER"
    for name, mode in zip("VL", modes, strict=True):
        n.create_hvdc_lines(
            id=f"DC_{name}",
            converter_station1_id=f"{name}1",
            converter_station2_id=f"{name}2",
            r=6,
            nominal_v=150,
            converters_mode=mode,
            max_p=200,
            target_p=50,
        )


def with_load_models(network, **models):
    """Only a file can give a load a voltage model."""
    text = network.save_to_string("XIIDM")
    for load, model in models.items():
        start = text.index(f'<iidm:load id="{load}"')
        end = text.index("/>", start)
        text = f"{text[:end]}><iidm:{model}/></iidm:load>{text[end + 2 :]}"
    return pp.network.load_from_string("case.xiidm", text)
