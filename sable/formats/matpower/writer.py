"""Lay out a plain grid in MATPOWER's tables, and write those as a .m or .mat file."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np

from sable.arrays import Floats
from sable.formats.matpower.curves import CURVE
from sable.formats.matpower.sources import bus_numbers
from sable.grid.equipment import Equipment
from sable.grid.tables import BranchKind

_HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
}
_GEN_COLUMNS = 21


def to_tables(grid: Equipment, curves: Mapping[int, Floats]) -> dict[str, Any]:
    """The inverse of `from_tables`, for a grid that `conversion.py` has made.

    `curves` are its `curve_columns`.
    """
    buses, gens, branches, base = grid.buses, grid.gens, grid.branches, grid.base_mva
    number = bus_numbers(grid)
    bus = np.c_[
        number,
        buses.kind,
        base * np.c_[buses.pd, buses.qd, buses.shunt.real, buses.shunt.imag],
        buses.area,
        np.nan_to_num(buses.vm, nan=1),
        np.nan_to_num(np.rad2deg(buses.va)),
        np.nan_to_num(buses.base_kv),
        buses.zone,
        np.fmin(buses.vm_max, np.inf),
        np.fmax(buses.vm_min, 0),
    ]
    gen = np.c_[
        number[gens.bus],
        base * np.c_[gens.pg, gens.qg, np.fmin(gens.qg_max, np.inf), np.fmax(gens.qg_min, -np.inf)],
        gens.vg,
        np.full(gens.n_rows, base),
        gens.on,
        base * np.c_[np.fmin(gens.pg_max, np.inf), np.fmax(gens.pg_min, -np.inf)],
    ]
    is_line = (branches.kind != BranchKind.TRANSFORMER) & (branches.tap == 1)
    branch = np.c_[
        number[branches.from_bus],
        number[branches.to_bus],
        np.c_[branches.r, branches.x, branches.b],
        base * branches.ratings,
        np.where(is_line, 0, branches.tap),
        np.rad2deg(branches.shift),
        branches.on,
        np.rad2deg(np.c_[branches.angle_min, branches.angle_max]).clip(-360, 360),
    ]
    # PYPOWER divides by the impedance of an open branch too.
    branch[~branches.on & (branches.r == 0) & (branches.x == 0), 3] = 1e-5
    gen = np.pad(gen, [(0, 0), (0, _GEN_COLUMNS - gen.shape[1])])
    for row, columns in curves.items():
        gen[row, CURVE] = base * columns
    costs = {} if gens.cost is None else {"gencost": gens.cost}
    return {"version": "2", "baseMVA": base, "bus": bus, "gen": gen, "branch": branch, **costs}


def write_m(file: BinaryIO, case: Mapping[str, Any], name: str, remarks: Sequence[str]) -> None:
    function = re.sub(r"^(?![A-Za-z])", "case", re.sub(r"\W", "_", name, flags=re.ASCII))
    lines = [f"function mpc = {function}", *(f"% {_one_line(remark)}" for remark in remarks)]
    for field, value in case.items():
        lines += ["", *_statement(field, value)]
    file.write("\n".join([*lines, ""]).encode(errors="replace"))


def _statement(field: str, value: Any) -> Iterator[str]:
    if not isinstance(value, np.ndarray):
        yield f"mpc.{field} = {_literal(value)};"
        return
    if field in _HEADINGS:
        yield "\t".join(["%", *_HEADINGS[field].split()])
    opening, closing = "{}" if value.dtype == object else "[]"
    yield f"mpc.{field} = {opening}"
    for row in (value if value.ndim == 2 else value[:, None]).tolist():
        yield "\t" + "\t".join(map(_literal, row)) + ";"
    yield f"{closing};"


def _literal(value: Any) -> str:
    if isinstance(value, str):
        return "'" + _one_line(value).replace("'", "''") + "'"
    # Fifteen digits hide the rounding from per unit to MW. A bus number may need sixteen.
    is_whole = abs(value) <= 2**53 and value % 1 == 0
    return (
        str(int(value)) if is_whole else f"{value:.15g}".replace("inf", "Inf").replace("nan", "NaN")
    )


def _one_line(text: str) -> str:
    """A line break would end a text or a comment, and MATLAB would run what follows it."""
    return "".join(each if each.isprintable() else " " for each in text)


def write_mat(file: BinaryIO, case: Mapping[str, Any], name: str, remarks: Sequence[str]) -> None:
    from scipy.io import savemat

    fields = {
        field: np.asarray(value, float) if np.asarray(value).dtype.kind in "bi" else value
        for field, value in case.items()
    }
    savemat(file, {"mpc": fields | {"comments": "\n".join(remarks)}}, oned_as="column")


WRITERS = {".m": write_m, ".mat": write_mat}
