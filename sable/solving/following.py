"""Derivatives that follow continuous tap changers, phase shifters and shunts.

A device that holds a target moves by whatever keeps its reading unchanged. With K the readings'
derivative in the positions, that is -K⁻¹ times their change at fixed positions. The formulas serve
arrays and tensors alike, so the layer can differentiate them again.
"""

from collections.abc import Collection, Mapping

import numpy as np

from sable.arrays import Array, beside, to_host
from sable.backends.seam import Flows
from sable.libraries import is_tensor, library, total
from sable.solving.derivatives import Linearisation, Named
from sable.solving.fields import View
from sable.solving.implicit import Jacobian
from sable.solving.slopes import Slope

# Devices that regulate one bus are not independent. They then move by like shares of their ranges.
_RANK_TOLERANCE = 1e-7


class ControlledLinearisation(Linearisation):
    """`slopes` is the `followers.setting_slopes`, beside the view's arrays."""

    def __init__(self, view: View, jacobian: Jacobian, flows: Flows | None, slopes: Array) -> None:
        super().__init__(view, jacobian, flows)
        assert view.tables.followers
        self._followers = followers = view.tables.followers
        self._settled = Linearisation(view._replace(follows=None), jacobian, flows)
        holding = (slopes != 0).any(1) & view.converged
        self._writes = [
            Slope(name, slopes[:, k] * holding, writes=place)
            for k, (name, place) in enumerate(followers.writes.items())
        ]
        self._reads = [
            Slope(name, followers.is_reading[name] & holding, reads=place)
            for name, place in followers.reads.items()
        ]
        # One device's move at a time. Arrays have a leading axis of directions, and tensors none.
        identity = (
            followers.identity[:, None] if is_tensor(slopes) else followers.identity[:, None, None]
        )
        units = (identity[k] for k in range(len(identity)))
        columns = [self._readings(self._moved(unit, followers.reads)) for unit in units]
        self._inverse = _least_norm_inverse(library(slopes).stack(columns, -1))

    def push(self, changes: Mapping[str, Array], of: Collection[str]) -> Named:
        fixed = super().push(changes, {*of, *self._followers.reads})
        if (readings := self._readings(fixed)) is None:
            return {name: fixed[name] for name in of}
        moved = self._moved(-(self._inverse @ readings[..., None])[..., 0], of)
        return {name: total(fixed[name], moved[name]) for name in of}

    def pull(self, gradients: Mapping[str, Array], wrt: Collection[str]) -> Named:
        by_setting = self._settled.pull(gradients, self._followers.writes)
        parts = (
            (each, total(by_setting[each.other], gradients.get(each.other)))
            for each in self._writes
        )
        by_position = total(*(each.pull(part) for each, part in parts if part is not None))
        found = dict(gradients)
        if by_position is not None:
            by_reading = -(by_position[..., None, :] @ self._inverse)[..., 0, :]
            for each in self._reads:
                found[each.other] = total(found.get(each.other), each.pull(by_reading))
        return super().pull(found, wrt)

    def _moved(self, positions: Array, of: Collection[str]) -> Named:
        """The changes of these outputs and settings, as the devices move."""
        settings = {each.other: each.push(positions) for each in self._writes}
        return self._settled.push(settings, of) | settings

    def _readings(self, fields: Named) -> Array | None:
        known = (each for each in self._reads if fields[each.other] is not None)
        return total(*(each.push(fields[each.other]) for each in known))


def _least_norm_inverse(matrices: Array) -> Array:
    """A device that does not hold has a zero row and column, and keeps them."""
    if is_tensor(matrices):
        return library(matrices).linalg.pinv(matrices, rtol=_RANK_TOLERANCE)
    inverse = np.linalg.pinv(np.nan_to_num(to_host(matrices)), _RANK_TOLERANCE)
    return beside(matrices, inverse)
