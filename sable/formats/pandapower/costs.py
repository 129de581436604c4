"""A net's costs as MATPOWER's `gencost` table."""

from typing import Any

import numpy as np

from sable.arrays import Floats
from sable.formats.pandapower.errors import mention, refuse
from sable.formats.pandapower.tables import numbers, texts
from sable.grid.elements import Elements

_PRICED = ("ext_grid", "gen", "sgen", "storage")
_PIECEWISE, _POLYNOMIAL = 1, 2


def read_costs(net: Any, elements: dict[str, Elements], n_gen: int) -> Floats | None:
    if not len(net.poly_cost) and not len(net.pwl_cost):
        return None
    row_of = {
        (name, index): row
        for name in _PRICED
        for index, row in zip(elements[name].index, elements[name].row, strict=True)
    }
    curves = _curves(net.pwl_cost, row_of)
    cost = np.zeros((2, n_gen, 4 + max([3, *(points.size for points in curves.values())])))
    cost[..., 0], cost[..., 3] = _POLYNOMIAL, 3
    given, rows, sign = _of_generators("poly_cost", net.poly_cost, row_of)
    for block, (kind, unit) in zip(cost, (("cp", "mw"), ("cq", "mvar")), strict=True):
        block[rows, 4] = numbers(given, f"{kind}2_eur_per_{unit}2", 0)
        block[rows, 5] = numbers(given, f"{kind}1_eur_per_{unit}", 0) * sign
        block[rows, 6] = numbers(given, f"{kind}0_eur", 0)
    replaced = [any((k, row) in curves and cost[k, row, 4:].any() for k in (0, 1)) for row in rows]
    mention("poly_cost", given.index, replaced, "its element's pwl_cost is used instead")
    for place, points in curves.items():
        cost[place][:4] = _PIECEWISE, 0, 0, len(points)
        cost[place][4:] = np.pad(points.ravel(), (0, cost.shape[2] - 4 - points.size))
    return cost.reshape(2 * n_gen, -1) if cost[1, :, 4:].any() else cost[0]


def _of_generators(name: str, table: Any, row_of: dict[Any, int]) -> tuple[Any, Any, Floats]:
    """The costs that are kept, their generator rows, and -1 where power counts as consumed."""
    owners = zip(texts(table, "et"), numbers(table, "element"), strict=True)
    rows = np.array([row_of.get(owner, -1) for owner in owners], np.int64)
    remark = f"it is left out, since its element is no {', '.join(_PRICED[:-1])} or storage"
    mention(name, table.index, rows < 0, remark)
    given = table[rows >= 0]
    return given, rows[rows >= 0], np.where(texts(given, "et") == "storage", -1.0, 1.0)


def _curves(table: Any, row_of: dict[Any, int]) -> dict[tuple[int, int], Floats]:
    """(n_point, 2) outputs and costs, by (0 for P or 1 for Q, generator row)."""
    given, rows, sign = _of_generators("pwl_cost", table, row_of)
    curves = {}
    for k, reactive in enumerate(texts(given, "power_type") == "q"):
        try:
            low, high, slope = np.array(given.points.iloc[k], float).T
            joined = np.array_equal(low[1:], high[:-1])
        except (TypeError, ValueError, IndexError):
            joined = False
        reason = "points must be a list of [from, to, slope], each starting where the last ends"
        refuse("pwl_cost", [given.index[k]], [not joined], reason)
        costs = low[0] * slope[0] + np.append(0, np.cumsum((high - low) * slope))
        points = np.stack([sign[k] * np.append(low[0], high), costs], axis=1)
        curves[int(reactive), rows[k]] = points[:: int(sign[k])]
    return curves
