"""Small PSS/E files, invented for these tests."""

import json

import numpy as np

import sable
from tests.reading.samples import load_content

ORDER = {
    29: "bus load gen line xf area lcc vsc switched table mtdc section zone transfer owner facts",
    31: "bus load shunt gen line xf area lcc vsc table mtdc section zone transfer owner facts "
    "switched",
}
ORDER[30] = ORDER[29]
ORDER[32] = ORDER[31] + " gne"
ORDER[33] = ORDER[32] + " motor"
ORDER[34] = ORDER[35] = "general " + ORDER[33].replace("line xf", "line switch xf") + " substation"

RING = {
    "bus": "1,'NORTH',230,3,1,1,1,1.02,0\n2,'EAST',230,1\n3,'SOUTH',230,1",
    "load": "2,'1',1,1,1,80,20\n3,'1',1,1,1,60,25",
    "gen": "1,'1',0,0,900,-900,1.02",
    "line": "1,2,'1',0.01,0.08,0.02\n2,3,'1',0.02,0.1,0.03\n1,3,'1',0.01,0.06,0.01",
}


def raw(version=33, **sections):
    assert set(sections) <= set(ORDER[version].split())
    body = "".join(f"{sections.get(name, '')}\n0\n".lstrip("\n") for name in ORDER[version].split())
    return f"0, 100.0, {version}, 0, 1, 50.0\nTitle\n\n{body}Q\n"


def ring(version=33, **more):
    """Three buses in a ring, with further records."""
    both = {name: f"{RING.get(name, '')}\n{more.get(name, '')}".strip() for name in RING | more}
    return raw(version, **both)


def read(folder, text):
    return load_content(folder, text, "case.raw")


def voltages(net, buses=None):
    result = sable.Solver(net, q_limits=False).solve()
    assert result.converged.all()
    voltage = result.vm[0] * np.exp(1j * result.va[0])
    return voltage if buses is None else voltage[net.bus_index(buses)]


def region(version):
    """One grid with most kinds of equipment, as each version writes it."""

    def since(first, text, before=""):
        return text if version >= first else before

    def rates(*three):
        return ",".join(map(str, three)) + since(34, ",7" * 9)

    buses = [(1, "NORTH", 230, 3), (2, "EAST", 230, 1), (3, "SOUTH", 230, 2), (4, "TOWN", 110, 1)]
    node = since(35, "0,")
    sections = {
        "bus": "\n".join(
            f"{i},'{name}',{kv},{kind},{since(31, '', '1,12,' if i == 2 else '0,0,')}"
            f"{1 + i // 3},5,{since(31, '1,')}1.0,0.0{since(31, '', ',1')}"
            for i, name, kv, kind in buses
        ),
        "load": "2,'1',1,1,1,80,20,10,5,8,-4,1\n4,'1',1,1,1,40,10,0,0,0,0,1\n4,'2',0,1,1,99,9",
        "gen": f"1,'G1',0,0,900,-900,1.02,0,{node}100,0,1,0,0,1,1,100,300,0\n"
        f"3,'G2',50,0,60,-40,1.01,0,{node}100,0,1,0,0,1,1,100,90,10",
        "line": "\n".join(
            f"{ends},0.01,0.08,0.02,{since(34, repr('') + ',')}{rates(200, 220, 240)},{rest}"
            for ends, rest in (
                ("1,-2,'A'", "0,0,0,0,1"),
                ("2,3,'1'", "0.01,-0.1,0,-0.05,1"),
                ("1,3,'1'", "0,0,0,0,1"),
                ("1,3,'1'", "0,0,0,0,0"),
            )
        ),
        "xf": "3,4,0,'T',1,1,1,0.001,-0.004,2,'MAIN',1\n0.002,0.1,100\n"
        f"1.025,0,0,{rates(90, 100, 110)},1,4,{node}1.1,0.9,1.03,0.99,17,1,0,0\n1.0,0",
        "area": "1,0,0,10,'COAST'\n2,0,0,10,'HILLS'",
        "lcc": "'LINK',1,5,30,100,0,0,0,I,0,20,1\n"
        + "\n".join(f"{i},1,30,10,0,5,230,0.36,1,1.5,0.5,0.01,0,{node}0,0,'1',0" for i in (1, 2)),
        "vsc": f"'CABLE',1,2\n1,1,2,150,1,100,0,0,0,0,1,50,-50,0,{node}100\n"
        f"4,2,2,10,0.8,100,0,0,0,0,1,50,-50,0,{node}100",
        "table": since(
            34, "1,0.9,0.8,0,1.0,1.0,0\n1.1,1.2,0,0,0,0", "1,0.9,0.8,1.0,1.0,1.1,1.2,0,0"
        ),
        "switched": f"4,{since(35, repr('1') + ',')}1,{since(32, '0,1,')}1.04,0.98,0,{node}"
        f"{since(30, '100,')}' ',7.5,{since(35, '1,')}1,-10,{since(35, '1,')}3,5",
    }
    if version >= 31:
        sections["shunt"] = "2,'1',1,1,12\n2,'2',0,5,5"
    return raw(version, **sections)


def region_rawx():
    def table(fields, *rows):
        return {"fields": fields.split(), "data": list(rows)}

    line, bridge = [0.01, 0.08, 0.02, 200, 220, 240], [1, 30, 10, 5, 230, 0.36]
    network = {
        "caseid": {"fields": ["rev", "sbase", "nxfrat"], "data": [35, 100, 1]},
        "bus": table(
            "name ibus baskv ide area zone",
            ["NORTH", 1, 230, 3, 1, 5],
            ["EAST", 2, 230, None, 1, 5],
            ["SOUTH", 3, 230, 2, 2, 5],
            ["TOWN", 4, 110, 1, 2, 5],
        ),
        "load": table("ibus pl ql ip iq yp yq", [2, 80, 20, 10, 5, 8, -4], [4, 40, 10]),
        "fixshunt": table("ibus gl bl", [2, 1, 12]),
        "generator": table(
            "ibus machid pg qt qb vs pt pb",
            [1, "G1", 0, 900, -900, 1.02, 300, 0],
            [3, "G2", 50, 60, -40, 1.01, 90, 10],
        ),
        "acline": table(
            "ibus jbus ckt rpu xpu bpu rate1 rate2 rate3 stat gi bi bj",
            [1, 2, "A", *line],
            [2, 3, "1", *line, 1, 0.01, -0.1, -0.05],
            [1, 3, "1", *line],
            [1, 3, "1", *line, 0],
        ),
        "transformer": table(
            "ibus jbus ckt name mag1 mag2 r1_2 x1_2 windv1 tab1 wdg1rate1 wdg1rate2 wdg1rate3",
            [3, 4, "T", "MAIN", 0.001, -0.004, 0.002, 0.1, 1.025, 1, 90, 100, 110],
        ),
        "twotermdc": table(
            "name mdc rdc setvl vschd ipr nbr anmxr anmnr xcr ebasr trr "
            "ipi nbi anmxi anmni xci ebasi tri",
            ["LINK", 1, 5, 30, 100, 1, *bridge, 2, *bridge],
        ),
        "vscdc": table(
            "name rdc ibus1 type1 mode1 dcset1 acset1 aloss1 maxq1 minq1 "
            "ibus2 type2 mode2 dcset2 acset2 aloss2 maxq2 minq2",
            ["CABLE", 2, 1, 1, 2, 150, 1, 100, 50, -50, 4, 2, 2, 10, 0.8, 100, 50, -50],
        ),
        "impcor": table("itable tap refact imfact", [1, 0.9, 0.8, 0], [1, 1.1, 1.2, 0]),
        "swshunt": table("ibus binit", [4, 7.5]),
    }
    return json.dumps({"network": network})


THREE_WINDINGS = {
    "bus": "4,'MID',110,1\n5,'LOW',20,1",
    "load": "4,'1',1,1,1,30,10\n5,'1',1,1,1,10,4",
    "line": "2,4,'1',0.02,0.3\n3,5,'1',0.03,0.5",
    "xf": "1,4,5,'1',1,1,1,0,0,2,'T3',{stat}\n0.003,0.1,100,0.005,0.15,100,0.006,0.2,100,1,0\n"
    "1.02,0,0\n0.99,0,0\n1.01,0,3",
}
SUBSTATION = """1,'YARD',0,0,0.1
1,'BAR A',3,1\n2,'BAR B',3,1\n0
1,2,'1','COUPLER',2,{closed},1,0.0001\n0
3,1,'B',1,'1'\n3,1,'L','1'\n3,2,'B',2,'1'\n0"""
UNMODELLED = {
    "facts": "'UPFC',2,3,1,20,5",
    "mtdc": "'GRID',2,2,1,1,2\n2,1\n3,1\n1,2\n2,3\n1,2,'1',1,5",
    "gne": "'BOX','MODEL',2,2,3,11,0,1\n1,1,1\n1,2,3,4,5,6,7,8,9,10\n0\n'A'",
    "lcc": "'CCC',1,5,20,100\n2,1,30,10,0,5,230,0.36,,,,,,,,,2\n3,1,30,10,0,5,230,0.36",
    "motor": "2,'M',1\n3,'M',1",
}


def three_windings(stat=1):
    return ring(**{name: text.format(stat=stat) for name, text in THREE_WINDINGS.items()})


def samples(suffix):
    """Seeds for fuzzing."""
    if suffix == "rawx":
        return [region_rawx()]
    special = [
        three_windings(),
        ring(**UNMODELLED),
        ring(35, substation=SUBSTATION.format(closed=0)),
    ]
    return [*map(region, ORDER), *special, ring(line="2,3,'Z',0,0", facts="'S',3,0,1,,,1,50")]
