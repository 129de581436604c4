"""MATPOWER's `dcline` table: each line becomes two generator rows, as in its `toggle_dcline`."""

from dataclasses import replace

import numpy as np

from sable.arrays import Floats, Ints
from sable.errors import CaseError
from sable.grid.devices import DcLines
from sable.grid.tables import Buses, BusKind, GeneratorKind, Generators

COLUMNS = 17
_STATUS, _PF, _LOSS0, _LOSS1 = 2, 3, 15, 16
_QG, _VG, _QMIN, _QMAX = [5, 6], [7, 8], [11, 13], [12, 14]  # at the from and to ends
_NEEDED = {_STATUS: "the status", _PF: "PF", _LOSS0: "LOSS0", _LOSS1: "LOSS1"}
_NO_COST = 2, 0, 0, 1, 0  # a polynomial whose one coefficient is zero


def carried_mw(table: Floats) -> float:
    """What the lines in service carry together."""
    return float(np.nansum(abs(table[table[:, _STATUS] > 0, _PF])))


def with_dc_lines(
    buses: Buses, gens: Generators, table: Floats, ends: Ints, base_mva: float
) -> tuple[Buses, Generators, DcLines]:
    """Add all from ends, then all to ends, whose bus columns are `ends` (2, n).

    A line draws PF and delivers PF - LOSS0 - LOSS1·PF. Both ends hold their bus's voltage.
    """
    for column, what in _NEEDED.items():
        for row in np.flatnonzero(~np.isfinite(table[:, column]))[:1]:
            raise CaseError(f"dcline row {row + 1}: {what} cannot be {table[row, column]}")
    count, drawn = len(table), table[:, _PF]
    on = (table[:, _STATUS] > 0) & (buses.kind[ends] != BusKind.ISOLATED).all(axis=0)
    pg = np.append(-drawn, drawn - table[:, _LOSS0] - table[:, _LOSS1] * drawn) / base_mva
    qg, qg_min, qg_max = (table[:, each].T.ravel() / base_mva for each in (_QG, _QMIN, _QMAX))
    names = [f"DC line {row + 1}" for row in range(count)]
    terminals = Generators(
        bus=ends.ravel(),
        on=np.tile(on, 2),
        regulates=np.ones(2 * count, bool),
        pg=pg,
        qg=qg,
        vg=table[:, _VG].T.ravel(),
        pg_min=pg,  # nothing would keep the two ends in step if an optimiser moved one
        pg_max=pg,
        qg_min=qg_min,
        qg_max=qg_max,
        name=np.array([f"{name} {end}" for end in ("from", "to") for name in names]),
        kind=np.full(2 * count, GeneratorKind.DC_TERMINAL),
    )
    joined = {
        name: np.append(getattr(gens, name), new) for name, new in terminals.columns().items()
    }
    kind, held = buses.kind.copy(), ends[:, on]
    kind[held] = np.where(kind[held] == BusKind.PQ, BusKind.PV, kind[held])
    from_gen = gens.n_rows + np.arange(count)
    return (
        replace(buses, kind=kind),
        Generators(**joined, cost=_padded_costs(gens, 2 * count)),
        DcLines(from_gen, from_gen + count, np.array(names)),
    )


def _padded_costs(gens: Generators, count: int) -> Floats | None:
    """`gencost` with free rows for the terminals, among the reactive costs too if it has those."""
    cost = gens.cost
    if cost is None or len(cost) not in (gens.n_rows, 2 * gens.n_rows) or cost.shape[1] < 5:
        return cost
    free = np.zeros((count, cost.shape[1]))
    free[:, :5] = _NO_COST
    return np.vstack([np.vstack([part, free]) for part in np.split(cost, len(cost) // gens.n_rows)])
