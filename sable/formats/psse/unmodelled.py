"""The devices in a PSS/E case that Sable does not model."""

import numpy as np

from sable.arrays import Bools, Ints
from sable.formats.held import HeldDevice
from sable.formats.psse.bridges import Bridges
from sable.formats.psse.buses import BusList
from sable.formats.psse.records import Case, Records


def unmodelled_devices(case: Case, buses: BusList, bridges: Bridges) -> list[HeldDevice]:
    """Those in service."""
    devices: list[HeldDevice] = []

    def add(kind: str, records: Records, on: Bools, ends: Ints, names: list[str]) -> None:
        for row in np.flatnonzero(on):
            if live := [int(bus) for bus in ends[row] if bus >= 0 and buses.alive[bus]]:
                passive = kind not in ("GNE device", "induction machine")
                devices.append(
                    HeldDevice(f"{kind} {names[row]}", records.where(row), live, passive)
                )

    def quoted(records: Records, field: str = "name") -> list[str]:
        return list(map(repr, records.text(field)))

    lines = bridges.records
    add("capacitor-commutated DC line", lines, bridges.has_capacitors, bridges.bus, quoted(lines))

    facts = case["facts"]
    on = (facts.integer("mode", 1) != 0) & (facts.integer("jbus", 0) != 0)
    ends = np.c_[buses.rows(facts, "ibus", on), buses.rows(facts, "jbus", on)]
    add("series FACTS device", facts, on & buses.alive[ends].all(axis=1), ends, quoted(facts))

    lines, converters = case["ntermdc"], case["ntermdcconv"]
    on = lines.code("mdc", (0, 1, 2), 0) > 0
    running = set(lines.text("name")[on])
    on_line = np.array([name in running for name in converters.text("name")], bool)
    ends = buses.rows(converters, "ib", on_line)[:, None]
    add("multi-terminal DC line", converters, on_line, ends, quoted(converters))

    generic = case["gne"]
    on = generic.integer("stat", 1) != 0
    has_second = on & (generic.integer("bus2", 0) != 0)
    ends = np.c_[buses.rows(generic, "bus1", on), buses.rows(generic, "bus2", has_second)]
    add("GNE device", generic, on, ends, quoted(generic))

    motors = case["indmach"]
    on, numbers = motors.status(), motors.integer("ibus", 0)
    names = [f"{id_} at bus {n}" for id_, n in zip(quoted(motors, "imid"), numbers, strict=True)]
    add("induction machine", motors, on, buses.rows(motors, "ibus", on)[:, None], names)
    return devices
