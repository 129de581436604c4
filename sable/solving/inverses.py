"""K⁻¹ of an `InputBorder`: as a dense matrix, or where it holds many voltages by `seam.Links`.

The dense matrix takes a solve for each unknown, and the cube of their number to invert. With links,
each unknown takes the place of its voltage in the Jacobian, and K⁻¹ e is a single solve.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, beside, to_host
from sable.backends.seam import Links
from sable.grid.attachment import Attachment, attached
from sable.libraries import is_tensor
from sable.solving.border import InputBorder
from sable.solving.jacobian import Jacobian, LinkedJacobian
from sable.solving.rows import fetched, placed
from sable.solving.slopes import input_slopes
from sable.solving.view import View

# Fewer unknowns do not repay the analysis of a pattern with links.
_FEWEST_LINKED = 24

# Unknowns that must move this far to change their voltages by 1 are not independent.
_LONGEST_MOVE = 1e7


class Inverse(Protocol):
    """Of the least norm, on (..., 1|B, n) arrays."""

    def times(self, errors: Array) -> Array: ...

    def transposed_times(self, gradient: Array) -> Array: ...


class DenseInverse(NamedTuple):
    matrices: Array

    def times(self, errors: Array) -> Array:
        return (self.matrices @ errors[..., None])[..., 0]

    def transposed_times(self, gradient: Array) -> Array:
        return (gradient[..., None, :] @ self.matrices)[..., 0, :]


class _LinkedInverse(NamedTuple):
    """Of the unknowns that hold one bus, only the first is linked. It *leads* them."""

    jacobian: LinkedJacobian
    buses: Attachment
    leads: Array
    """(B, n)"""
    move: Array
    """(B, n): that of a leader, for each unit of its link's unknown."""
    idle: Array | None = None
    """(B, n, k): an orthonormal basis of the moves that change no held voltage."""

    def times(self, errors: Array) -> Array:
        held = self.jacobian.pair(None, self.buses.add(errors * self.leads))
        return self._least(self.buses.take(self.jacobian.moves(0.0, held)) * self.move)

    def transposed_times(self, gradient: Array) -> Array:
        jacobian = self.jacobian
        at_buses = jacobian.pair(None, self.buses.add(self._least(gradient) * self.move))
        pulled = jacobian.multiply(jacobian.linked.solve(at_buses, True), True)
        return -self.buses.take(jacobian.parts(pulled)[1]) * self.leads

    def _least(self, moves: Array) -> Array:
        if self.idle is None:
            return moves
        return moves - (self.idle @ (self.idle.swapaxes(1, 2) @ moves[..., None]))[..., 0]


def linked_inverse(
    view: View, jacobian: Jacobian, border: InputBorder, schur: Callable[[Array], Array]
) -> Inverse | None:
    """None where the dense one is needed, or quicker. `schur` is K times (k, n) steps."""
    like, count = view.vm, len(border.identity)
    if is_tensor(like) or count < _FEWEST_LINKED or [s.other for s in border.reads] != ["vm"]:
        return None
    holding, held = fetched((border.reads[0].weight, border.reads[0].reads.bus))
    if holding.any(axis=0).sum() < _FEWEST_LINKED:
        return None
    leads = _first_at_each_bus(holding, held)
    links, size = _links_of(view, border, held, leads)
    parts = placed(like, (attached(held, like.shape[1]), leads, leads / size))
    inverse = _LinkedInverse(LinkedJacobian.further(jacobian, links).lenient(), *parts)
    trial = inverse.times(beside(like, np.sin(np.arange(1.0, count + 1))[None, None]))
    if not to_host(abs(trial).max()) < _LONGEST_MOVE:
        return None

    follows = holding & ~leads
    steps = np.eye(count)[follows.any(axis=0)]
    if not len(steps):
        return inverse
    upset = schur(beside(like, steps)).swapaxes(1, 2).swapaxes(0, 1)
    idle = (steps[:, None] - to_host(inverse.times(upset))).transpose(1, 2, 0)
    basis, lengths, _ = np.linalg.svd(idle * (follows @ steps.T)[:, None], full_matrices=False)
    # Each follower's own move is 1, so a true length is at least that.
    return inverse._replace(idle=beside(like, basis * (lengths > 0.5)[:, None]))


def _first_at_each_bus(holding: Bools, held: Ints) -> Bools:
    row, unknown = np.nonzero(holding)
    first = np.unique(row * (held.max() + 1) + held[unknown], return_index=True)[1]
    leads = np.zeros(holding.shape, bool)
    leads[row[first], unknown[first]] = True
    return leads


def _links_of(view: View, border: InputBorder, held: Ints, leads: Bools) -> tuple[Links, Floats]:
    """The leaders' links, and the (B, n) sizes by which their columns were divided."""
    entries, coordinates, n_bus = [], [], view.vm.shape[1]
    for write in border.writes:
        for slope in input_slopes(view, write.other, ("p", "q"), as_given=False):
            source = (
                write.writes.bus if slope.writes is None else write.writes.take(slope.writes.bus)
            )
            entries.append(
                (write.reads.bus, source, write.weight * write.writes.take(slope.weight))
            )
            coordinates.append(np.full(len(source), "pq".index(slope.other)))
    unknown, source, injected = (
        np.hstack(each) for each in zip(*fetched(tuple(entries)), strict=True)
    )
    injected = np.where(leads[:, unknown], injected, 0)
    used = injected.any(axis=0)
    pairs, link = np.unique((unknown * n_bus + source)[used], return_inverse=True)
    unknown, source = np.divmod(pairs, n_bus)
    power, size = np.zeros((len(pairs), 2, len(leads))), np.full(leads.shape[::-1], 1e-300)
    np.subtract.at(power, (link, np.hstack(coordinates)[used]), injected[:, used].T)
    np.maximum.at(size, unknown, abs(power).max(axis=1))
    power /= size[unknown, None]
    return Links(source[None], held[None, unknown], power.transpose(2, 0, 1)), size.T
