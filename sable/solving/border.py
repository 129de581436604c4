"""Extra unknowns with extra equations, without touching the Jacobian's pattern.

They border a linear system that Sable can solve:

    [ A  B ] [ x ]   [ b ]
    [ C  D ] [ u ] = [ 0 ]

Solving with u = 0 leaves errors e in the extra equations. A step in u changes them by K·step, where
K = D - C A⁻¹ B is the Schur complement. So the step -K⁻¹ e removes them, and the answer changes by
its response. The transposed system is a border too, with B and C exchanged.

    border              unknowns                   equations                      K
    distributed slack   each island's imbalance    its reference bus's power      diagonal
    `InputBorder`       such as a tap's position   an output that stays put       may lack rank

`responses` forms K. A diagonal one takes a single step in all unknowns at once, which the slack
solves beside its right-hand sides. Where each equation holds a voltage, `seam.Links` need no K.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from sable.arrays import Array, Floats, beside, namespace, on_device, to_host
from sable.libraries import is_tensor, library, total
from sable.solving.view import Slope

# Unit steps are taken for as many unknowns at a time as keep an array within this many numbers.
_NUMBERS_AT_ONCE = 2**22

# Added to K's diagonal, so that an unknown with no hold on its equation takes finite steps.
_DROOP = 1e-9

# Unknowns that serve one equation, such as two taps for one bus, are not independent. They then
# move as little as they can.
_RANK_TOLERANCE = 1e-7

# Smaller matrices are quicker to invert all at once than one by one.
_FEWEST_FOR_LU = 24

_SECANT_DEPTH = 8

# What is new in a change of f must be this share of that change, and of f. Less is rounding,
# and would send the next step in a random direction.
_LEAST_NOVELTY = 1e-6


class Border(Protocol):
    """One direction of a bordered system."""

    def errors(self, answer: Any) -> Array:
        """What an answer leaves in the extra equations."""

    def response(self, steps: Array) -> Any:
        """What these steps of the extra unknowns bring about."""


def correction(border: Border, answer: Any, inverse: Callable[[Array], Array]) -> Any:
    """The response that takes an answer's errors away. `inverse` applies K⁻¹."""
    errors = border.errors(answer)
    return None if errors is None else border.response(-inverse(errors))


def responses(respond: Callable[[Array], Array], steps: Array, numbers_for_each: int) -> Array:
    """What `respond` makes of (k, n) steps, as (B, k, m). For unit steps, their errors are Kᵀ."""
    at_once = max(1, _NUMBERS_AT_ONCE // max(1, numbers_for_each))
    pieces = [respond(steps[first : first + at_once]) for first in range(0, len(steps), at_once)]
    return namespace(pieces[0]).concatenate(pieces, axis=1)


def inverse_of(matrices: Array) -> Array:
    """Of (B, m, m) matrices. One that has none gives NaN, or on a GPU any numbers."""
    xp = namespace(matrices)
    try:
        return xp.linalg.inv(matrices + _DROOP * xp.eye(matrices.shape[1]))
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return xp.full(matrices.shape, np.nan)
        return xp.concatenate([inverse_of(one[None]) for one in matrices])


def least_norm_inverse(matrices: Array) -> Array:
    """Of (B, m, m) arrays or tensors. An unknown with a zero row and column keeps them."""
    if is_tensor(matrices):
        return library(matrices).linalg.pinv(matrices, rtol=_RANK_TOLERANCE)
    if on_device(matrices):  # CuPy would need cuSOLVER, which Sable's extras do not install.
        return beside(matrices, least_norm_inverse(to_host(matrices)))
    matrices = np.nan_to_num(matrices)
    if matrices.shape[1] < _FEWEST_FOR_LU:
        return np.linalg.pinv(matrices, _RANK_TOLERANCE)
    inverse = np.zeros(matrices.shape)
    for found, matrix in zip(inverse, matrices, strict=True):
        used = np.flatnonzero(matrix.any(axis=0) | matrix.any(axis=1))
        found[np.ix_(used, used)] = _large_inverse(matrix[np.ix_(used, used)])
    return inverse


def _large_inverse(matrix: Floats) -> Floats:
    """The ordinary inverse is several times cheaper, and is the same where the rank is full."""
    with suppress(np.linalg.LinAlgError):
        inverse = np.asarray(np.linalg.inv(matrix))
        if np.linalg.norm(matrix) * np.linalg.norm(inverse) * _RANK_TOLERANCE < 1:
            return inverse
    return np.asarray(np.linalg.pinv(matrix, _RANK_TOLERANCE))


class InputBorder(NamedTuple):
    """A `Border` whose n unknowns move inputs, and whose n equations keep outputs unchanged.

    Answers and responses are changes by name. It serves arrays and tensors alike, so the layer can
    differentiate it again.
    """

    writes: Sequence[Slope]
    """From the unknowns to each input that they move. The weight is zero for one at rest."""
    reads: Sequence[Slope]
    """From each output to the equations."""
    identity: Array
    """(n, n), beside the weights."""

    def errors(self, answer: Mapping[str, Array]) -> Array | None:
        known = (each for each in self.reads if answer.get(each.other) is not None)
        return total(*(each.push(answer[each.other]) for each in known))

    def response(self, steps: Array) -> dict[str, Array]:
        return {each.other: each.push(steps) for each in self.writes}

    def transposed(self) -> "InputBorder":
        """The border for gradients, which reads those for inputs and adds to those for outputs."""

        def backwards(slopes: Sequence[Slope]) -> list[Slope]:
            return [each._replace(reads=each.writes, writes=each.reads) for each in slopes]

        return InputBorder(backwards(self.reads), backwards(self.writes), self.identity)


class Secants(NamedTuple):
    """Anderson's acceleration of u ← u + f(u), where f is -K⁻¹ e with a K that is only near.

    It learns from the steps so far how f changes with u, for each scenario by itself. Where f is
    linear this is GMRES, so a few wrong rows of K cost about as many more steps. Arrays are
    (B, k, n), on the host or the device.
    """

    step: Any = None
    """The next change of u, which the caller must make."""
    f: Any = None
    pairs: tuple[tuple[Array, Array], ...] = ()
    """The earlier changes of u and of f."""

    def after(self, f: Array) -> "Secants":
        """With the `step` from the present u, where f has this value."""
        pairs = () if self.f is None else ((self.step, f - self.f), *self.pairs)[:_SECANT_DEPTH]
        step, left = namespace(f).zeros_like(f), f
        for du, df in _orthonormal(pairs, _dot(f, f)):
            along = _dot(df, left)
            step = step - along * du
            left = left - along * df
        return Secants(step + left, f, pairs)


def _orthonormal(
    pairs: Sequence[tuple[Array, Array]], f_squared: Array
) -> list[tuple[Array, Array]]:
    """The newest first, since the older ones were taken further from the solution."""
    basis: list[tuple[Array, Array]] = []
    for du, df in pairs:
        whole = np.maximum(_dot(df, df), f_squared)
        for earlier_du, earlier_df in basis:
            along = _dot(earlier_df, df)
            du, df = du - along * earlier_du, df - along * earlier_df
        new = _dot(df, df)
        length = namespace(new).where(new > _LEAST_NOVELTY**2 * whole, np.sqrt(new), np.inf)
        basis.append((du / length, df / length))
    return basis


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=2, keepdims=True)
