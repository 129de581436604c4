"""A branch's admittances from its parameters and back, so that the two always agree."""

from typing import Any

import numpy as np

from sable.arrays import Bools, Complexes
from sable.errors import CaseError
from sable.grid.columns import changed_rows

PARAMETERS = ("r", "x", "b", "tap", "g", "end_shunt", "magnetising", "asymmetry")
"""With `shift`, which a table has in either form, they give the admittances."""

_ROUNDING, _AGREEMENT = 2e-15, 1e-9  # as shares of a branch's largest admittance
_NO_COUPLING = 1e30  # the reactance of a closed branch that is only its shunts


@np.errstate(all="ignore")  # Network names the closed branches that are not finite
def admittances(branches: Any) -> Complexes:
    """(n_branch, 4) from the parameters, as if every branch were closed.

    This is `physics.pi_model` in complex numbers. Stored runs know their grid by a hash of the
    result, so its rounding must stay as it is.
    """
    impedance, ratio = branches.r + 1j * branches.x, branches.tap
    forward, backward = 1 / impedance, 1 / (impedance + branches.asymmetry)
    at_from, at_to = (0.5 * (branches.g + 1j * branches.b)) + branches.end_shunt.T
    tap = ratio * np.exp(1j * branches.shift)
    y_ff = (forward + at_from) / ratio**2 + branches.magnetising
    return np.stack([y_ff, -forward / tap.conj(), -backward / tap, backward + at_to], axis=1)


@np.errstate(all="ignore")
def _parameters(branches: Any) -> dict[str, Any]:
    """Parameters that give `admittance`. The tap is the one that makes both ends alike, if any."""
    y_ff, y_ft, y_tf, y_tt = branches.admittance.T
    squared = y_tt / (y_ff - branches.magnetising)
    alike = (squared.real > 0) & (abs(squared.imag) < _ROUNDING * squared.real)
    keeps_tap = ~alike | (abs(squared - branches.tap**2) < _ROUNDING)
    ratio = np.where(keeps_tap, branches.tap, np.sqrt(squared.real))
    tap = ratio * np.exp(1j * branches.shift)
    forward, backward = -y_ft * tap.conj(), -y_tf * tap
    at_from, at_to = (y_ff - branches.magnetising) * ratio**2 - forward, y_tt - backward
    impedance, reverse = (np.where(y == 0, 1j * _NO_COUPLING, 1 / y) for y in (forward, backward))
    noise = _ROUNDING * abs(branches.admittance).max(axis=1)

    def cleaned(values: Any, least: Any = noise) -> Any:
        return np.where(abs(values) < least, 0, values)

    uneven = cleaned((at_from - at_to) / 2)
    return {
        "r": impedance.real,
        "x": impedance.imag,
        "b": cleaned((at_from + at_to).imag),
        "g": cleaned((at_from + at_to).real),
        "tap": ratio,
        "end_shunt": np.stack([uneven, -uneven], axis=1),
        "asymmetry": cleaned(reverse - impedance, _ROUNDING * abs(impedance)),
    }


def reconcile_admittance(branches: Any, given: set[str], previous: Any) -> dict[str, Any]:
    """`admittance` and the parameters. In each row the form that was given or edited rules."""
    on, count = branches.on.astype(bool), len(branches.on)

    def stated(*names: str) -> Bools:
        if previous is None:
            return np.full(count, not given.isdisjoint(names))
        edits = [changed_rows(getattr(branches, name), getattr(previous, name)) for name in names]
        return np.asarray(np.any(edits, axis=0))

    by_parameters = stated(*PARAMETERS)
    by_admittance = stated("admittance") & (on | branches.admittance.any(axis=1))
    by_admittance &= "admittance" in given
    outdated = ~by_admittance
    if previous is not None and "admittance" in given:
        outdated &= by_parameters | stated("shift", "on")

    columns = {name: getattr(branches, name) for name in ("admittance", *PARAMETERS)}
    if (outdated | by_parameters).any():
        computed = admittances(branches)
        _check_agreement(branches.admittance, computed, by_parameters & by_admittance)
        columns["admittance"][outdated] = computed[outdated]
    if (rows := by_admittance & ~by_parameters).any():
        for name, values in _parameters(branches).items():
            columns[name][rows] = values[rows]
    columns["admittance"][~on] = 0
    return columns


@np.errstate(all="ignore")
def _check_agreement(given: Complexes, computed: Complexes, rows: Bools) -> None:
    agree = abs(given - computed).max(axis=1) <= _AGREEMENT * abs(given).max(axis=1) + 1e-20
    for row in np.flatnonzero(rows & ~agree & np.isfinite(given).all(axis=1))[:1]:
        raise CaseError(
            f"branch {row + 1}: its admittance contradicts its r, x, b, tap and shift; "
            "give only one of the two, or use net.edited"
        )
