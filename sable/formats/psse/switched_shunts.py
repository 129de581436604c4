"""Switched shunts: the stored admittance BINIT, and the totals that their blocks can give."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sable.arrays import Floats
from sable.formats.limits import MAX_ROWS, Budget
from sable.formats.psse.buses import BusList
from sable.formats.psse.records import Records
from sable.grid.devices import BusParts, PartKind, Regulates, ShuntSteps, SwitchedShunts

_BLOCKS = range(1, 9)
_MOST_COMBINATIONS = 1_000


class Shunts(NamedTuple):
    parts: BusParts
    table: SwitchedShunts
    steps: ShuntSteps


def read_switched_shunts(records: Records, buses: BusList) -> Shunts:
    bus, on = buses.rows(records, "ibus"), records.status()
    mode, stored = records.code("modsw", range(7), 1), records.number("binit", 0)
    in_any_order = records.code("adjm", (0, 1), 0) == 1
    counts = np.stack([records.integer(f"n{k}", 0) for k in _BLOCKS], axis=1)
    sizes = np.stack([records.number(f"b{k}", 0) for k in _BLOCKS], axis=1)
    counts *= np.cumprod((counts > 0) & (sizes != 0), axis=1)  # The first empty block ends them.
    counts *= np.stack([records.number(f"s{k}", 1) != 0 for k in _BLOCKS], axis=1)

    (rows,) = np.nonzero(on & buses.alive[bus] & counts.any(axis=1))
    budget = Budget(MAX_ROWS, "steps of switched shunts")
    levels = [_levels(counts[k].tolist(), sizes[k].tolist(), in_any_order[k], budget) for k in rows]
    positions = [np.arange(len(each)) - (each < 0).sum() for each in levels]  # 0 is all off
    ranges = np.array([(p[0], p[-1], b[0], b[-1]) for p, b in zip(positions, levels, strict=True)])
    ranges, mode = ranges.reshape(-1, 4), mode[rows]
    regulated = buses.find(records.integer("swreg", 0))[rows]
    table = SwitchedShunts(
        bus=bus[rows],
        bs=stored[rows] / buses.base_mva,
        position=np.array(list(map(np.interp, stored[rows], levels, positions))),
        position_range=ranges[:, :2],
        bs_range=ranges[:, 2:] / buses.base_mva,
        regulates=np.where(mode <= 2, Regulates.VOLTAGE, Regulates.REACTIVE_POWER),
        enabled=mode > 0,
        continuous=mode == 2,
        band=np.stack([records.number("vswlo", 1), records.number("vswhi", 1)], axis=1)[rows],
        regulated_bus=np.where(regulated == bus[rows], -1, regulated),
        name=records.text("shntid")[rows],
    )
    steps = ShuntSteps(
        shunt=np.repeat(np.arange(len(rows)), [len(each) for each in levels]).astype(np.int64),
        position=np.concatenate([[], *positions]),
        bs=np.concatenate([[], *levels]) / buses.base_mva,
    )
    row_in_table = np.full(len(bus), -1)
    row_in_table[rows] = np.arange(len(rows))
    parts = buses.parts(records, PartKind.SWITCHED_SHUNT, "shntid", 1j * stored)
    return Shunts(replace(parts, switched_shunt=row_in_table), table, steps)


def _levels(counts: list[int], sizes: list[float], in_any_order: bool, budget: Budget) -> Floats:
    """The totals in Mvar, ascending. Reactors and capacitors each switch on in the file's order."""
    budget.spend(sum(counts))
    steps = [size for count, size in zip(counts, sizes, strict=True) for _ in range(count)]
    totals = {0.0}
    for step in steps if in_any_order else ():
        budget.spend(len(totals))
        totals |= {round(total + step, 9) for total in totals}
        if len(totals) > _MOST_COMBINATIONS:
            break
    for sign in (-1, 1):
        in_order = itertools.accumulate(step for step in steps if step * sign > 0)
        totals |= {round(total, 9) for total in in_order}
    return np.array(sorted(totals))
