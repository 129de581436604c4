"""Write a grid as a PSS/E RAW file, with every field filled in as PSS/E does."""

import numpy as np

import sable
from sable.grid.tables import BranchKind

_OWNERS = "   1,1.0000,   0,1.0000,   0,1.0000,   0,1.0000"


def as_raw(net: sable.Network) -> str:
    """Version 35, which has the longest records, for a grid that came from a MATPOWER case."""
    buses, gens, branches, base = net.buses, net.gens, net.branches, net.base_mva
    number, is_line = buses.id, branches.kind == BranchKind.LINE

    def ends(k: int) -> str:
        return f"{number[branches.from_bus[k]]:6},{number[branches.to_bus[k]]:6}"

    def ratings(k: int) -> str:
        return ",".join(f"{each:9.2f}" for each in [*branches.ratings[k] * base, *[0] * 9])

    sections = [
        ["GENERAL, THRSHZ=0.0"],
        [
            f"{number[k]:6},'BUS {number[k]:<8}',{buses.base_kv[k]:9.4f},{buses.kind[k]},   1,   1,"
            f"   1,{buses.vm[k]:.5f},{np.rad2deg(buses.va[k]):9.4f},1.10000,0.90000,1.10000,0.90000"
            for k in range(net.n_bus)
        ],
        [
            f"{number[k]:6},'1 ',1,   1,   1,{net.pd[k] * base:10.3f},{net.qd[k] * base:10.3f}"
            + ",     0.000" * 4
            + ",   1,1,0,     0.000,     0.000,0,'            '"
            for k in np.flatnonzero((net.pd != 0) | (net.qd != 0))
        ],
        [
            f"{number[k]:6},'1 ',1,{net.gs[k] * base:10.3f},{net.bs[k] * base:10.3f}"
            for k in np.flatnonzero(buses.shunt)
        ],
        [
            f"{number[gens.bus[k]]:6},'1 ',{gens.pg[k] * base:10.3f},{gens.qg[k] * base:10.3f},"
            f"  9999.000, -9999.000,{gens.vg[k]:.8f},     0,   0,   100.000, 0.00000E+0,"
            f" 1.00000E+0, 0.00000E+0, 0.00000E+0,1.00000,{gens.on[k]:d},  100.0,  9999.000,"
            f"     0.000,0,{_OWNERS},0, 1.0000"
            for k in range(net.n_gen)
        ],
        [
            f"{ends(k)},'1 ',{net.r[k]:12.6E},{net.x[k]:12.6E},{net.b[k]:9.6f},'{'':40}',"
            f"{ratings(k)}{',  0.00000' * 4},{branches.on[k]:d},1,   0.00,{_OWNERS}"
            for k in np.flatnonzero(is_line)
        ],
        [],
        [
            f"{ends(k)},     0,'1 ',1,1,1, 0.00000E+0,{net.b[k]:12.6E},2,'{'':40}',"
            f"{branches.on[k]:d},{_OWNERS},'{'':12}'\n"
            f"{net.r[k]:12.6E},{net.x[k]:12.6E},{base:9.2f}\n"
            f"{net.tap[k]:.8f},   0.000,{np.rad2deg(net.shift[k]):10.6f},{ratings(k)}, 0,      0,"
            "   0, 1.10000, 0.90000, 1.10000, 0.90000,  33, 0, 0.00000, 0.00000,  0.000\n"
            "1.00000,   0.000"
            for k in np.flatnonzero(~is_line)
        ],
    ]
    lines = [line for section in sections for line in (*section, "0 / END OF SECTION")]
    return "\n".join([f"0,{base:9.2f}, 35, 0, 0, 60.00", net.name, "", *lines, "Q", ""])
