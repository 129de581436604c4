"""What the end of a continuation says: in words, as weak buses, and as the margin's gradient."""

from collections.abc import Callable, Sequence

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.names import Names
from sable.solving.continuation.bounds import ACTIVE, INPUT, LOADING, NOSE, REACTIVE, VOLTAGE
from sable.solving.continuation.tracing import Traced
from sable.solving.controls.active import lacks_reserve
from sable.solving.controls.devices import regulators_of
from sable.solving.derivatives import linearise
from sable.solving.fallbacks import Attempts
from sable.solving.folding import FoldedPoint
from sable.solving.inputs import INPUTS
from sable.solving.reporting import meaning_of
from sable.solving.rows import take_each
from sable.solving.wirings import PointInParts
from sable.status import Status

# Where the magnitudes move less than this share of the angles, generators hold them all.
_ANGLES_RULE = 1e-3


def in_rows_of_user(traced: Traced) -> Traced:
    """With busbars, the branch, unit or device that ended a scenario was one of its copies."""
    point = traced.point
    if not isinstance(point, FoldedPoint):
        return traced
    return _renumbered(traced, point.host_split.origins)


def _renumbered(traced: Traced, number: Callable[[str, Ints], Ints]) -> Traced:
    """`number` gives other rows for (B, 1) rows of an item, and leaves -1 as it is."""
    element = traced.element
    for limit, item in ((LOADING, "branch"), (ACTIVE, "generator")):
        is_own = traced.limit == limit
        rows = number(item, np.where(is_own, element, -1)[:, None])[:, 0]
        element = np.where(is_own, rows, element)
    return traced._replace(element=element, device=number("device", traced.device[:, None])[:, 0])


def weak_buses(traced: Traced, row: int) -> Ints:
    """The columns of the named buses that move with λ at the end, those that move most first."""
    by_angle, by_magnitude = abs(traced.tangent[row]).reshape(2, -1)
    moves = by_magnitude if by_magnitude.max() > _ANGLES_RULE * by_angle.max() else by_angle
    order = np.argsort(-moves, kind="stable")
    counted = (traced.point.model.net.bus_ids >= 0) & (moves > 0) & traced.point.converged[row]
    return np.asarray(order[counted[order]])


def describe_end(traced: Traced, row: int) -> str:
    names, status = Names(traced.point.model.net), Status(traced.point.solution.status[row])
    limit, element = traced.limit[row], int(traced.element[row])
    if status in (Status.ISLANDED, Status.INVALID_INPUT):
        return meaning_of(status)
    if status != Status.CONVERGED and lacks_reserve(traced.point.take(np.array([row])))[0]:
        return "the generators cannot balance the scenario within their Pmin and Pmax"
    if status != Status.CONVERGED:
        return f"no solution was found in this direction ({status.name})"
    vm = traced.point.solution.vm[row]
    if traced.device[row] >= 0:
        device = traced.point.model.once(regulators_of).name(traced.device[row])
        move = f"the next move of the {device}"
        if limit == VOLTAGE:
            return f"the voltage limit of {names.bus(element)}, which {move} breaks"
        if limit == LOADING:
            return f"the rating of {names.branch(element)}, which {move} breaks"
        return f"{move}, which leaves no solution"
    if limit == NOSE:
        weak = weak_buses(traced, row)
        if not len(weak):
            return "the nose"
        return (
            f"the nose of the PV curve, where {names.bus(int(weak[0]))} is weakest, at "
            f"{vm[weak[0]]:.3f} pu"
        )
    if limit == REACTIVE:
        return f"the reactive limit at {names.bus(element)}"
    if limit == ACTIVE and element < 0:
        return "the active limits of the generators that make the transfer"
    if limit == ACTIVE:
        return (
            f"the active limits of the generators, which {names.generator(element)} is the last "
            "to reach"
        )
    already = ", which is broken already" if traced.already[row] else ""
    if limit == VOLTAGE:
        return f"the voltage limit of {names.bus(element)}, at {vm[element]:.3f} pu{already}"
    if limit == LOADING:
        return f"the rating of {names.branch(element)}{already}"
    return "an input that leaves its range" if limit == INPUT else "no limit"


def end_weights(traced: Traced) -> dict[str, Floats]:
    """Weights for the outputs, (B, n) each, whose weighted sum c stands still at the end.

    As an input u changes, the end moves so as to keep c, and so dλ/du = -(∂c/∂u) / (∂c/∂λ).
    At a bound c is the quantity that it bounds, and at a limit the plant's or unit's power. At the
    nose any c that moves with the tangent serves: both derivatives grow without limit there, along
    the Jacobian's left null vector. Where a device's next move ends it, c is what that device
    regulates. Scenarios whose margin has no gradient get no weights.
    """
    model, size = traced.point.model, len(traced.value)
    has_one = np.isfinite(traced.value) & ~traced.already
    by_device = has_one & (traced.device >= 0)
    has_one &= ~by_device
    at_nose = has_one & (traced.limit == NOSE)
    tangent = np.where(at_nose[:, None], np.nan_to_num(traced.tangent), 0)
    tangent /= np.maximum(np.square(tangent).sum(axis=1, keepdims=True), np.finfo(float).tiny)
    weights = dict(zip(("va", "vm"), np.hsplit(tangent, 2), strict=True))
    plant = np.searchsorted(model.plants.bus, traced.element)
    for name, limit, count, places in (
        ("vm", VOLTAGE, model.net.n_bus, traced.element),
        ("loading", LOADING, model.net.n_branch, traced.element),
        ("pg", ACTIVE, model.net.n_gen, traced.element),
        ("extra_q", REACTIVE, len(model.plants.bus), plant),
    ):
        rows = np.flatnonzero(has_one & (traced.limit == limit))
        if len(rows):
            weights.setdefault(name, np.zeros((size, count)))[rows, places[rows]] = 1
    for row in np.flatnonzero(by_device):
        regulators, device = model.once(regulators_of), traced.device[row]
        name = str(regulators.reads[device])
        if name == "vm":
            weights[name][row, regulators.bus[device]] = 1
        else:
            flows = weights.setdefault(name, np.zeros((size, model.net.n_branch)))
            flows[row, regulators.item[device]] = 1
    return weights


@np.errstate(all="ignore")  # rows with no gradient divide zero by zero
def margin_gradient(traced: Traced, wrt: Sequence[str]) -> list[Floats]:
    """Each scenario's dλ/du for these inputs, with the direction held; zero where there is none."""
    if not wrt:
        return []
    if isinstance(traced.point, FoldedPoint):
        split = traced.point.host_split
        as_solved = _renumbered(traced, split.rows)._replace(point=traced.point.solved)
        return list(map(split.pulled, wrt, margin_gradient(as_solved, wrt)))
    if isinstance(traced.point, PointInParts):
        parts = (Traced(part, *take_each(traced[1:], rows)) for rows, part in traced.point.pieces())
        return list(traced.point.whole([margin_gradient(part, wrt) for part in parts]))
    along, size = traced.line.along, len(traced.value)
    model = traced.point.model
    # FP32 cannot factorise the Jacobian this close to the nose.
    method = model.options.method._replace(precision="double")
    attempts = Attempts(model.grid, model.backend, method)
    weights = {name: weight[None] for name, weight in end_weights(traced).items()}
    derivatives = linearise(traced.point, attempts, refine=False, strict=False)
    pulled = derivatives.pull(weights, {*wrt, *along})
    found = {name: np.zeros((size, *INPUTS[name].shape(model.tables.counts))) for name in pulled}
    for name, gradient in pulled.items():
        found[name] += 0 if gradient is None else gradient[0]
    pace = np.zeros(size)
    for name, change in along.items():
        pace += (found[name] * change).sum(axis=tuple(range(1, change.ndim)))
    usable = np.isfinite(traced.value) & np.isfinite(pace) & (pace != 0)
    return [np.where(usable, found[name].T / -pace, 0).T for name in wrt]
