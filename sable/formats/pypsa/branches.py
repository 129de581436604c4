"""Lines and transformers, as PyPSA's power flow models them."""

from typing import Any

import numpy as np

from sable.arrays import Complexes, Floats
from sable.formats.pypsa.components import Components
from sable.grid.tables import Branches, BranchKind

_LEAST_SHARE = 1e-6


def read_branches(parts: dict[str, Components], base_mva: float) -> Branches:
    lines, transformers = _lines(parts), _transformers(parts)
    both = (parts["lines"], parts["transformers"])
    for each, (z, y, *_) in zip(both, (lines, transformers), strict=True):
        wrong = each.active & ((z == 0) | ~np.isfinite(z) | ~np.isfinite(y))
        each.refuse(wrong, "its impedance is zero or not a number; check r, x, s_nom and type")
    columns: Any = map(np.concatenate, zip(lines, transformers, strict=True))
    z, y, tap, shift, s_nom = columns

    def joined(column: Any) -> Any:
        return np.concatenate([column(each) for each in both])

    # A share that varies is part of the rating, so that scenarios can scale it.
    varies = joined(lambda each: each.varies("s_max_pu"))
    allowed = np.where(varies, 1, joined(lambda each: each.numbers("s_max_pu", 1)))
    s_nom = s_nom * joined(lambda each: varying_share(each)[0])
    return Branches(
        from_bus=joined(lambda each: each.buses("bus0", parts["buses"])),
        to_bus=joined(lambda each: each.buses("bus1", parts["buses"])),
        on=joined(lambda each: each.active),
        r=z.real * base_mva,
        x=z.imag * base_mva,
        g=y.real / base_mva,
        b=y.imag / base_mva,
        tap=tap,
        shift=np.deg2rad(shift),
        rating=np.tile(np.where(np.isfinite(s_nom), s_nom, 0)[:, None] / base_mva, 2),
        max_loading=allowed if (allowed != 1).any() else None,
        name=joined(lambda each: each.names),
        kind=np.repeat([BranchKind.LINE, BranchKind.TRANSFORMER], list(map(len, both))),
    )


def varying_share(branches: Components) -> Floats:
    """(snapshots or 1, n): `s_max_pu` where it has a time series, and otherwise 1.

    A gap takes the static value. A share of 0 allows next to nothing, as a rating of 0 means none.
    """
    share = branches.over_time("s_max_pu", 1)
    share = np.where(np.isnan(share), branches.numbers("s_max_pu", 1), share)
    return np.where(branches.varies("s_max_pu"), share.clip(_LEAST_SHARE, 1 / _LEAST_SHARE), 1)


_Parameters = tuple[Complexes, Complexes, Floats, Floats, Floats]
"""The series impedance and the shunt admittance on 1 MVA, the tap, the shift in degrees, s_nom."""


class _Types:
    """The standard type of each branch, which overrides its own parameters."""

    def __init__(self, branches: Components, types: Components) -> None:
        names = branches.texts("type")
        self.used, self._types = names != "", types
        self._places = types.static.index.astype(str).get_indexer(names)
        branches.refuse(self.used & (self._places < 0), f"its type is not among the {types.kind}")

    def __getitem__(self, attribute: str) -> Floats:
        return np.asarray(np.append(self._types.numbers(attribute, 0), np.nan)[self._places])

    def or_own(self, typed: Any, own: Any) -> Any:
        return np.where(self.used, typed, own)


def _own(branches: Components, real: str, imaginary: str) -> Complexes:
    return branches.numbers(real) + 1j * branches.numbers(imaginary)


def _lines(parts: dict[str, Components]) -> _Parameters:
    lines, buses = parts["lines"], parts["buses"]
    types = _Types(lines, parts["line_types"])
    length, parallel = lines.numbers("length"), lines.numbers("num_parallel", 1)
    per_km = types["r_per_length"] + 1j * types["x_per_length"]
    ohm = types.or_own(per_km * length / parallel, _own(lines, "r", "x"))
    charging = 2e-9 * np.pi * types["f_nom"] * types["c_per_length"] * length * parallel
    siemens = lines.numbers("g") + 1j * types.or_own(charging, lines.numbers("b"))
    base_ohm = buses.numbers("v_nom")[lines.buses("bus0", buses)] ** 2
    ones = np.ones(len(lines))
    return ohm / base_ohm, siemens * base_ohm, ones, 0 * ones, lines.capacity("s_nom")


def _transformers(parts: dict[str, Components]) -> _Parameters:
    own = parts["transformers"]
    types, parallel = _Types(own, parts["transformer_types"]), own.numbers("num_parallel", 1)
    r, g = types["vscr"] / 100, types["pfe"] / 1000 / types["s_nom"]
    x = np.sqrt((types["vsc"] / 100) ** 2 - r**2)
    b = -np.sqrt(np.maximum((types["i0"] / 100) ** 2 - g**2, 0))
    s_nom = types.or_own(types["s_nom"], own.numbers("s_nom"))
    z = types.or_own((r + 1j * x) / parallel, _own(own, "r", "x")) / s_nom
    y = types.or_own((g + 1j * b) * parallel, _own(own, "g", "b")) * s_nom
    t_to_pi = np.where(own.texts("model") == "t", 1 + z * y / 4, 1)

    position = own.numbers("tap_position", 0)
    untyped = own.active & ~types.used
    own.mention(untyped & (position != 0), "tap_position has an effect only with a type")
    steps = position - types["tap_neutral"]
    ratio = types.or_own(1 + steps * types["tap_step"] / 100, own.numbers("tap_ratio", 1))
    ratio = np.where(ratio == 0, 1, ratio)
    own.refuse(own.active & (ratio < 0), "its tap ratio cannot be negative")
    at_to = types.or_own(types["tap_side"], own.numbers("tap_side", 0)) == 1
    referred = t_to_pi * np.where(at_to, ratio**2, 1)
    shift = types.or_own(types["phase_shift"], own.numbers("phase_shift", 0))
    first = own.over_time("phase_shift", 0)[0]
    shift = np.where(own.varies("phase_shift") & ~np.isnan(first), first, shift)
    rating = types.or_own(s_nom, own.capacity("s_nom"))
    return z * referred, y / referred, np.where(at_to, 1 / ratio, ratio), shift, rating
