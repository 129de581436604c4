"""Small random grids that mix ties, DC lines, SVCs, curves, taps and remote regulation.

A `Plan` is written as a RAW file or a pypowsybl network, with any of its elements switched off.
Powers are in MW, and impedances per unit on 100 MVA.
"""

from types import SimpleNamespace as Element
from typing import NamedTuple

import numpy as np

from tests.reading import psse

KV, OHMS = 100.0, 100.0
RING, BUSES = 6, 10
"""Buses 1 to 6 form a ring. Ties attach 7 to 9, and 10 is behind a step-up transformer."""


class Plan(NamedTuple):
    lines: list
    """The last one is the transformer, and those without impedance are ties."""
    units: list
    """The first one is the slack."""
    loads: list
    links: list
    devices: list
    """Switched shunts and SVCs."""


def plan_of(seed):
    random = np.random.default_rng(seed)

    def bus():
        return int(random.integers(1, BUSES))

    def sometimes(share=0.5):
        return bool(random.random() < share)

    ends = [(k, k % RING + 1, 1) for k in range(1, RING + 1)]
    group = {k: k for k in range(1, BUSES + 1)}
    for k in range(RING + 1, BUSES):
        other = int(random.integers(1, k))
        group[k] = group[other]
        ends.append((k, other, 0) if sometimes() else (other, k, 0))
        if sometimes(0.7):
            ends.append((k, (group[k] + 1) % RING + 1, 1))
    ends.append((BUSES, bus(), 1))
    lines = [
        Element(id=f"L{chr(65 + k)}", ends=(a, b), x=has_x * random.uniform(0.04, 0.1))
        for k, (a, b, has_x) in enumerate(ends)
    ]

    # Whatever holds one group of tied buses has one set point.
    target = random.uniform(1.01, 1.025, BUSES + 1)[[0, *group.values()]]
    units = []
    for k, at in enumerate([BUSES if sometimes(0.7) else bus(), bus(), bus(), bus()]):
        q_max = 150 if k == 0 else random.uniform(12, 60)
        power = {"p": random.uniform(25, 50), "p_max": random.uniform(90, 160), "q_max": q_max}
        voltage = {"bus": at, "held": at, "vm": target[at]}
        units.append(Element(id=f"G{k}", has_curve=k > 0 and sometimes(), **power, **voltage))
    loads = [
        Element(id=f"D{k}", bus=bus(), p=random.uniform(10, 30), varies=sometimes(0.3))
        for k in range(8)
    ]
    links = []
    for kind in ("lcc", "vsc"):
        if sometimes(0.7):
            at = [int(each) for each in random.choice(np.arange(1, BUSES), 2, replace=False)]
            links.append(Element(id=kind, ends=at, vm=target[at[1]], is_active=sometimes()))
    devices = [
        Element(id=kind, bus=(at := bus()), vm=target[at])
        for kind in ("shunt", "svc")
        if sometimes(0.6)
    ]
    # The units of one plant cannot hold different buses.
    taken = [each.bus for each in (*units, *devices)] + [link.ends[1] for link in links]
    for unit in units[1:]:
        if [group[at] for at in taken].count(group[unit.bus]) == 1 and sometimes(0.4):
            unit.held = group[unit.bus] % RING + 1
            unit.vm = target[unit.held]
    return Plan(lines, units, loads, links, devices)


def raw_text(plan, off=()):
    def on(element):
        return int(element.id not in off)

    def records(*rows):
        return "\n".join(",".join(map(str, row)) for row in rows)

    kinds = {unit.bus: 2 for unit in plan.units} | {plan.units[0].bus: 3}
    *lines, step_up = plan.lines
    low, high = step_up.ends
    sections = {
        "bus": records(*((k, f"'B{k}'", KV, kinds.get(k, 1)) for k in range(1, BUSES + 1))),
        "load": records(*(
            (d.bus, d.id, on(d), 1, 1, d.p, d.p / 4, 4 * d.varies, 0, 0, -2 * d.varies)
            for d in plan.loads
        )),
        "gen": records(*(
            (g.bus, g.id, g.p, 0, g.q_max, -g.q_max, g.vm, g.held, 100, 0, 1, 0, 0, 1, on(g),
             100, g.p_max, 0, 1, 1, 0, 1, 0, 1, 0, 1, 2 * g.has_curve, 0.85)
            for g in plan.units
        )),
        "line": records(*(
            (*e.ends, e.id, e.x / 8, e.x, e.x / 4, 90, 0, 0, 0, 0, 0, 0, on(e)) for e in lines
        )),
        "xf": records(
            (high, low, 0, step_up.id, 1, 1, 1, 0, 0, 2, "''", on(step_up)),
            (0, step_up.x, 100),
            (1, 0, 0, 200, 0, 0, 1, -high, 1.1, 0.9, 1.03, 1.0, 33),
            (1, 0),
        ),
    }  # fmt: skip
    for e in (*plan.links, *plan.devices):
        if e.id == "lcc":
            bridges = ((at, 1, 30, 10, 0, 5, KV, 0.83, 1, 1.5, 0.5, 0.01) for at in e.ends)
            sections["lcc"] = records(("'lcc'", on(e), 5, 15, 100), *bridges)
        elif e.id == "vsc":
            second = (1, 10, e.vm) if e.is_active else (2, 10, 0.95)
            rest = 100, 0, 0, 0, 0, 1, 20, -20
            converters = (e.ends[0], 1, 2, 150, 1, *rest), (e.ends[1], 2, *second, *rest)
            sections["vsc"] = records(("'vsc'", on(e), 2), *converters)
        elif e.id == "shunt":
            band = e.vm + 0.012, e.vm - 0.004
            sections["switched"] = records((e.bus, 1, 0, on(e), *band, 0, 100, "''", 3, 4, 3))
        else:
            sections["facts"] = records(("'svc'", e.bus, 0, on(e), 0, 0, e.vm, 10))
    return psse.raw(**sections)


def iidm_network(plan, off=()):
    import pypowsybl as pp

    from tests.reading.iidm import table

    def at(bus, side=""):
        return {f"voltage_level{side}_id": f"VL{bus}", f"bus{side}_id": f"B{bus}"}

    n = pp.network.create_empty("mixed")
    n.create_substations(id="S")
    for k in range(1, BUSES + 1):
        level = {"substation_id": "S", "topology_kind": "BUS_BREAKER", "nominal_v": KV}
        n.create_voltage_levels(id=f"VL{k}", **level)
        n.create_buses(id=f"B{k}", voltage_level_id=f"VL{k}")
    for e in plan.lines:
        series = {"r": e.x * OHMS / 8, "x": e.x * OHMS, **at(e.ends[0], 1), **at(e.ends[1], 2)}
        n.create_lines(id=e.id, g1=0, g2=0, b1=e.x / OHMS / 8, b2=e.x / OHMS / 8, **series)
        n.update_lines(id=e.id, connected1=e.id not in off, connected2=e.id not in off)
    for d in plan.loads:
        n.create_loads(id=d.id, p0=d.p, q0=d.p / 4, **at(d.bus))
        n.update_loads(id=d.id, connected=d.id not in off)
    for k in range(1, BUSES + 1):
        n.create_loads(id=f"M{k}", p0=0, q0=0, **at(k))  # for units to regulate at
    for g in plan.units:
        targets = {"target_p": g.p, "target_v": g.vm * KV, "voltage_regulator_on": True}
        n.create_generators(id=g.id, min_p=0, max_p=g.p_max, **targets, **at(g.bus))
        n.update_generators(id=g.id, connected=g.id not in off, regulated_element_id=f"M{g.held}")
        high = [g.q_max, g.q_max / (3 if g.has_curve else 1)]
        n.create_curve_reactive_limits(table(g.id, p=[0, g.p_max], min_q=-g.q_max, max_q=high))
    n.create_extensions("slackTerminal", voltage_level_id=f"VL{plan.units[0].bus}", element_id="G0")

    for e in plan.links:
        names = [f"{e.id}1", f"{e.id}2"]
        for name, bus in zip(names, e.ends, strict=True):
            if e.id == "lcc":
                n.create_lcc_converter_stations(id=name, loss_factor=1, power_factor=0.9, **at(bus))
            else:
                holds = {"voltage_regulator_on": name == "vsc2", "target_v": e.vm * KV}
                n.create_vsc_converter_stations(
                    id=name, loss_factor=1, target_q=2, **holds, **at(bus)
                )
                n.create_minmax_reactive_limits(id=name, min_q=-20, max_q=20)
        line = {"converter_station1_id": names[0], "converter_station2_id": names[1], "r": 5}
        line |= {"converters_mode": "SIDE_1_RECTIFIER_SIDE_2_INVERTER", "nominal_v": KV}
        n.create_hvdc_lines(id=e.id, max_p=40, target_p=15, **line)
        n.update_hvdc_lines(id=e.id, connected1=e.id not in off, connected2=e.id not in off)
        if e.id == "vsc" and e.is_active:
            emulation = {"droop": 8.0, "p0": 5.0, "enabled": True}
            n.create_extensions("hvdcAngleDroopActivePowerControl", id=e.id, **emulation)
    for e in plan.devices:
        if e.id == "shunt":
            band = {"target_v": (e.vm + 0.004) * KV, "target_deadband": 1.6}
            model = table(e.id, g_per_section=0.0, b_per_section=3e-4, max_section_count=4)
            bank = table(e.id, model_type="LINEAR", section_count=1, **band, **at(e.bus))
            n.create_shunt_compensators(bank, linear_model_df=model)
            n.update_shunt_compensators(
                id=e.id, voltage_regulation_on=True, connected=e.id not in off
            )
        else:
            mode = {"regulation_mode": "VOLTAGE", "regulating": True, "target_v": e.vm * KV}
            n.create_static_var_compensators(id=e.id, b_min=-1e-3, b_max=1e-3, **mode, **at(e.bus))
            n.update_static_var_compensators(id=e.id, connected=e.id not in off)
            band = {"low_voltage_threshold": e.vm * KV - 0.8, "high_voltage_threshold": 1.05 * KV}
            band |= {"low_voltage_setpoint": e.vm * KV, "high_voltage_setpoint": 1.04 * KV}
            n.create_extensions("standbyAutomaton", id=e.id, standby=True, b0=1e-4, **band)
    return n
