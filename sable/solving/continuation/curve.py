"""A local model of each scenario's curve, from its last two points and their tangents.

As a function of λ the voltages x have a square root at the nose, which no polynomial follows. So
the model's parameter σ is the one voltage whose tangent dx/dλ has just changed most, which is where
a nose is forming, scaled so that dλ/dσ = 1 at the last point. Both λ(σ) and x(σ) are smooth through
the nose, where dλ/dσ = 0, and both are taken as the cubics that fit the two points and tangents.
"""

from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints

# The vectors that are kept for each scenario. BACK leads from the last point to the one before.
POINT, TANGENT, BACK, EARLIER_TANGENT = range(4)

# Across a large grid the angles move by radians while the magnitudes move by tenths.
_ANGLE_WEIGHT = 0.15


def size_of(vectors: Floats) -> Floats:
    """(B,): how large a move of the voltages is."""
    largest = abs(vectors).reshape(len(vectors), 2, vectors.shape[1] // 2).max(axis=2)
    return np.asarray(np.maximum(_ANGLE_WEIGHT * largest[:, 0], largest[:, 1]))


class Cubic(NamedTuple):
    """λ(σ) - λ(0) = σ + a σ² + b σ³, each (B,)."""

    a: Floats
    b: Floats

    def __call__(self, sigma: Floats) -> Floats:
        return sigma * (1 + sigma * (self.a + sigma * self.b))

    @np.errstate(all="ignore")
    def nose(self) -> Floats:
        """The first σ at which λ stops rising, or infinity."""
        sigma = 1 / (np.sqrt(self.a**2 - 3 * self.b) - self.a)
        return np.where(sigma > 0, sigma, np.inf)

    @np.errstate(all="ignore")
    def peak(self) -> Floats:
        """How far λ rises up to the nose, or infinity."""
        nose = self.nose()
        return np.where(np.isfinite(nose), self(nose), np.inf)

    def inverse(self, rise: Floats, most: Floats) -> Floats:
        """The σ up to `most` at which λ has risen by this much, by bisection."""
        too_far = self(most) > rise
        if not too_far.any():
            return most
        low, high = np.zeros_like(most), most.copy()
        for _ in range(50):
            middle = (low + high) / 2
            short = self(middle) < rise
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.where(too_far, high, most)


class TracedCurves:
    """Vectors are (B, 2·n_bus): the angles, then the magnitudes."""

    def __init__(self, point: Floats, tangent: Floats) -> None:
        size = len(point)
        self._vectors = np.zeros((size, 4, point.shape[1]))
        self._vectors[:, POINT], self._vectors[:, TANGENT] = point, tangent
        self.fitted = np.zeros(size, bool)
        """Whether there is an earlier point to fit; otherwise the model is the tangent alone."""
        # The σ of the earlier point, and dλ/dσ and λ there. At first they describe a straight line.
        self._sigma = np.full(size, -1.0)
        self._slope = np.ones(size)
        self._fall = np.full(size, -1.0)

    @property
    def tangent(self) -> Floats:
        return self._vectors[:, TANGENT]

    def extend(
        self, rows: Ints, point: Floats, tangent: Floats, rise: Floats, smooth: Bools
    ) -> None:
        """Add a point `rise` further in λ. Where the curve was not `smooth`, start afresh."""
        weight = np.repeat([_ANGLE_WEIGHT, 1], point.shape[1] // 2)
        # One scenario's vectors fit in the cache, so a loop is quicker than whole arrays.
        for k, row in enumerate(rows):
            kept = self._vectors[row]
            np.subtract(kept[POINT], point[k], out=kept[BACK])
            kept[EARLIER_TANGENT], kept[POINT], kept[TANGENT] = kept[TANGENT], point[k], tangent[k]
            leading = abs((kept[TANGENT] - kept[EARLIER_TANGENT]) * weight).argmax()
            pace, back, earlier = kept[TANGENT:, leading]
            self.fitted[row] = fitted = smooth[k] and back * pace < 0 < earlier * pace
            there = (back / pace, pace / earlier, -rise[k]) if fitted else (-1.0, 1.0, -1.0)
            self._sigma[row], self._slope[row], self._fall[row] = there

    def rise(self, rows: Ints) -> Cubic:
        sigma = self._sigma[rows]
        chord, slope = self._fall[rows] / sigma - 1, self._slope[rows] - 1
        return Cubic((3 * chord - slope) / sigma, (slope - 2 * chord) / sigma**2)

    def cruder_rise(self, rows: Ints) -> Cubic:
        """The parabola that fits the slopes alone. Its difference from `rise` gauges the error."""
        return Cubic((self._slope[rows] - 1) / (2 * self._sigma[rows]), np.zeros(len(rows)))

    def predict(self, rows: Ints, sigma: Floats) -> Floats:
        """x(σ), in Hermite's basis on the interval from the last point to the one before."""
        span = self._sigma[rows]
        u = np.where(self.fitted[rows], sigma / span, 0)
        weights = np.column_stack(
            [
                np.ones(len(rows)),
                sigma * (1 - u) ** 2,
                u**2 * (3 - 2 * u),
                span * self._slope[rows] * u**2 * (u - 1),
            ]
        )
        predicted = np.empty((len(rows), self._vectors.shape[2]))
        for k, row in enumerate(rows):
            np.dot(weights[k], self._vectors[row], out=predicted[k])
        return predicted
