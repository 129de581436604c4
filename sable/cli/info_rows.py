"""What `sable info --rows` lists: each element with its names, ratings and ranges."""

from typing import Any

import numpy as np

from sable.grid.names import Names
from sable.grid.network import Network
from sable.grid.ratings import RATINGS
from sable.store.layout import axes_of
from sable.studies.reports.text.tables import printable


def listed_rows(net: Network) -> dict[str, Any]:
    """For JSON: the labels of generators and branches, and a list for each further column."""
    names, taps, shunts = Names(net), net.tap_changers, net.switched_shunts
    return {
        "generators": [names.generator_label(row) for row in range(net.n_gen)],
        "branches": [names.branch_label(row) for row in range(net.n_branch)],
        "columns": {
            **axes_of(net),
            "bus_base_kv": net.buses.base_kv[net.bus_ids >= 0],
            "branch_ratings_mva": net.branches.ratings * net.base_mva,
            "tap_changer_branch": taps.branch + 1,
            "tap_changer_name": taps.name,
            "tap_changer_position": taps.position,
            "tap_changer_position_range": taps.position_range,
            "tap_changer_tap_range": taps.tap_range,
            "tap_changer_shift_range_deg": np.degrees(taps.shift_range),
            "switched_shunt_bus": net.bus_ids[shunts.bus],
            "switched_shunt_name": shunts.name,
            "switched_shunt_mvar": shunts.bs * net.base_mva,
            "switched_shunt_range_mvar": shunts.bs_range * net.base_mva,
        },
    }


def tables_of_rows(net: Network) -> list[str]:
    """Lines of text, with an empty one before each kind of element."""
    names, taps, shunts, mva = Names(net), net.tap_changers, net.switched_shunts, net.base_mva
    kinds = (
        [
            _line(names.bus_in_area(k), f"{kv:g} kV" if (kv := net.buses.base_kv[k]) > 0 else "")
            for k in np.flatnonzero(net.bus_ids >= 0).tolist()
        ],
        [names.generator(row) for row in range(net.n_gen)],
        [
            _line(names.branch(k), _ratings(net.branches.ratings[k] * mva))
            for k in range(net.n_branch)
        ],
        [
            _line(
                f"tap changer on {names.branch(taps.branch[k])}",
                _range("position", taps.position_range[k], taps.position[k]),
                _range("tap", taps.tap_range[k], net.tap[taps.branch[k]]),
                _range(
                    "degrees",
                    np.degrees(taps.shift_range[k]),
                    np.degrees(net.shift[taps.branch[k]]),
                ),
            )
            for k in range(taps.n_rows)
        ],
        [
            _line(
                f"switched shunt at {names.bus(shunts.bus[k])}",
                _range("position", shunts.position_range[k], shunts.position[k]),
                _range("MVAr", shunts.bs_range[k] * mva, shunts.bs[k] * mva),
            )
            for k in range(shunts.n_rows)
        ],
    )
    return [printable(line) for lines in kinds if lines for line in ("", *lines)]


def _line(title: str, *facts: str) -> str:
    return f"{title}: {', '.join(filter(None, facts))}" if any(facts) else title


def _ratings(mva: Any) -> str:
    return ", ".join(f"{name} {x:.6g} MVA" for name, x in zip(RATINGS, mva, strict=True) if x > 0)


def _range(quantity: str, ends: Any, stored: float) -> str:
    if np.isnan(ends).all():
        return ""
    return f"{quantity} {stored:.6g} ({ends[0]:.6g} to {ends[1]:.6g})"
