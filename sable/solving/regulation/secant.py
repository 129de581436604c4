"""Anderson's acceleration of the iteration u ← u + f(u), for each scenario by itself."""

import numpy as np

from sable.arrays import Bools, Floats

_DEPTH = 8

# What is new in a change of f must be this share of that change, and of f. Less is rounding, as
# when a plant has no hold on its bus, and would send the next step in a random direction.
_LEAST_NOVELTY = 1e-6


class Secants:
    """Learns from the steps so far how f changes with u. Arrays are (B, k, n_member).

    Where f is linear this is GMRES, so a few wrong rows of K cost about as many more steps.
    """

    def __init__(self) -> None:
        self._pairs: list[tuple[Floats, Floats]] = []
        self._last: tuple[Floats, Floats] | None = None

    def step(self, f: Floats, longest: float = np.inf) -> Floats:
        """The next change of u, which the caller must make. `f` is at the present u."""
        if self._last is not None:
            self._pairs = [(self._last[0], f - self._last[1]), *self._pairs][:_DEPTH]
        step, left = np.zeros_like(f), f
        for du, df in self._orthonormal(_dot(f, f)):
            along = _dot(df, left)
            step, left = step - along * du, left - along * df
        step += left
        step /= np.maximum(1, abs(step).max(axis=2, keepdims=True) / longest)
        self._last = step, f
        return step

    def keep(self, rows: Bools) -> None:
        """Forget the other scenarios."""
        self._pairs = [(du[rows], df[rows]) for du, df in self._pairs]
        if self._last is not None:
            self._last = self._last[0][rows], self._last[1][rows]

    def _orthonormal(self, f_squared: Floats) -> list[tuple[Floats, Floats]]:
        """The newest first, since the older ones were taken further from the solution."""
        basis: list[tuple[Floats, Floats]] = []
        for du, df in self._pairs:
            whole = np.maximum(_dot(df, df), f_squared)
            for earlier_du, earlier_df in basis:
                along = _dot(earlier_df, df)
                du, df = du - along * earlier_du, df - along * earlier_df
            new = _dot(df, df)
            length = np.where(new > _LEAST_NOVELTY**2 * whole, np.sqrt(new), np.inf)
            basis.append((du / length, df / length))
        return basis


def _dot(a: Floats, b: Floats) -> Floats:
    return np.asarray((a * b).sum(axis=2, keepdims=True))
