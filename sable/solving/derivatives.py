"""The one chain rule from a power flow's inputs to its outputs, for arrays and tensors alike.

`push` goes from the inputs through `slopes` to the buses, through `jacobian` to the solution, and
through `slopes` to the outputs. `pull` is its transpose.
"""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, Protocol, TypeAlias

from sable.arrays import Array, beside, namespace, own_rows
from sable.backends.seam import Conditions, Flows, Links, Point
from sable.branches import FLOWS
from sable.libraries import is_tensor, library, mapped, total
from sable.solving.border import InputBorder, correction, least_norm_inverse, responses
from sable.solving.busbars import Split
from sable.solving.control import loops_of
from sable.solving.fallbacks import Attempts
from sable.solving.folding import FoldedPoint
from sable.solving.inputs import PARAMETERS
from sable.solving.inverses import DenseInverse, Inverse, linked_inverse
from sable.solving.jacobian import ArrayJacobian, Jacobian, LinkedJacobian, adjoint, tangent
from sable.solving.model import PLACEHOLDER_VA, PLACEHOLDER_VM, OperatingPoint
from sable.solving.power_flow import balance_of, conditions_of
from sable.solving.rows import take_each
from sable.solving.slopes import flow_slopes, input_slopes, output_slopes, with_pins
from sable.solving.ties import AT_BUSES, tie_flows, tie_slopes
from sable.solving.view import Slope, View
from sable.solving.wirings import PointInParts

Named: TypeAlias = dict[str, Any]
"""Changes or gradients by name, each (..., 1|B, n). One that is absent or None is zero."""


_OF_GENERATORS = ("pg", "qg", "curtailed")

LINK_MOVES = "link moves"
"""No real output: `LinkedJacobian.moves`, which only `push` knows."""


class Derivatives(Protocol):
    """A solved batch's first derivatives."""

    view: View

    def push(self, changes: Mapping[str, Array], of: Collection[str]) -> Named:
        """The changes of these outputs, to first order, for changes of inputs."""

    def pull(self, gradients: Mapping[str, Array], wrt: Collection[str]) -> Named:
        """The gradients for these inputs, from those for outputs."""


def push_inputs(
    view: View, changes: Mapping[str, Array], wanted: Collection[str], as_given: bool = True
) -> Named:
    """What changes of inputs do to the `wanted` quantities of `slopes` at unchanged voltages."""
    found: Named = {}
    for name, change in changes.items():
        for slope in input_slopes(view, name, wanted, as_given):
            found[slope.other] = total(found.get(slope.other), slope.push(change))
    return found


def pull_inputs(
    view: View, gradients: Mapping[str, Array], wrt: Collection[str], as_given: bool = True
) -> Named:
    """The transpose of `push_inputs`."""
    found: Named = {}
    for name in wrt:
        slopes = input_slopes(view, name, gradients, as_given)
        found[name] = total(*(slope.pull(gradients[slope.other]) for slope in slopes))
    return found


class Linearisation:
    """The `Derivatives` with every control's state held.

    Args:
        flows: The quick way to the derivatives of the `FLOWS`.
        adjoint: A quicker form of `jacobian.adjoint` for this kind of Jacobian.
        as_given: As for `input_slopes`.
        pinned: (B, n_bus) buses that their shunts hold. The Jacobian must hold them too.
    """

    def __init__(
        self,
        view: View,
        jacobian: Jacobian,
        flows: Flows | None = None,
        adjoint: Callable[..., tuple[Array, Array | None]] = adjoint,
        as_given: bool = True,
        pinned: Array | None = None,
    ) -> None:
        self.view, self._jacobian, self._flows, self._adjoint = view, jacobian, flows, adjoint
        self._as_given, self._pinned = as_given, pinned
        self._known: dict[str, list[Slope]] = {}

    def push(self, changes: Mapping[str, Array], of: Collection[str]) -> Named:
        jacobian, slopes = self._jacobian, {name: self._slopes(name) for name in of}
        found = push_inputs(self.view, changes, {"p", "q", "held", *of}, self._as_given)
        injected = jacobian.pair(found.get("p"), found.get("q"))
        held = jacobian.pair(None, found.get("held"))
        if injected is None and held is None:
            return {name: found.get(name) for name in of}
        injected = 0.0 if injected is None else injected
        if LINK_MOVES in of:
            assert isinstance(jacobian, LinkedJacobian)
            found[LINK_MOVES] = jacobian.moves(injected, held)
            if len(of) == 1:
                return {LINK_MOVES: found[LINK_MOVES]}
        wants_extra = any(s.other.startswith("more") for each in slopes.values() for s in each)
        voltage, extra = tangent(jacobian, injected, held, wants_extra)
        found["va"], found["vm"] = jacobian.parts(voltage)
        if wants_extra:
            found["more_p"], found["more_q"] = jacobian.parts(extra)
        return {
            name: total(found.get(name), *(s.push(found[s.other]) for s in slopes[name]))
            for name in of
        }

    def pull(self, gradients: Mapping[str, Array], wrt: Collection[str]) -> Named:
        jacobian, found = self._jacobian, dict(gradients)
        for name, gradient in gradients.items():
            for slope in () if name in FLOWS and self._flows else self._slopes(name):
                found[slope.other] = total(found.get(slope.other), slope.pull(gradient))
        if self._flows is not None and any(name in gradients for name in FLOWS):
            weights = [gradients.get(name) for name in FLOWS]
            by_va, by_vm = self._flows.gradient(self.view.flow_point(), weights)
            found |= {"va": total(found.get("va"), by_va), "vm": total(found.get("vm"), by_vm)}
        voltage = jacobian.pair(found.get("va"), found.get("vm"))
        extra = jacobian.pair(found.get("more_p"), found.get("more_q"))
        if voltage is not None or extra is not None:
            injected, held = self._adjoint(
                jacobian, 0.0 if voltage is None else voltage, extra, "vg" in wrt
            )
            found["p"], found["q"] = jacobian.parts(injected)
            if held is not None:
                found["held"] = jacobian.parts(held)[1]
        return pull_inputs(self.view, found, wrt, self._as_given)

    def _slopes(self, name: str) -> list[Slope]:
        if name not in self._known:
            slopes = self._flow_slopes(name) if name in FLOWS else output_slopes(self.view, name)
            if self._pinned is not None:
                slopes = with_pins(self.view, name, slopes, self._pinned)
            self._known[name] = slopes
        return self._known[name]

    def _flow_slopes(self, name: str) -> list[Slope]:
        if self._flows is None:
            return flow_slopes(self.view, name)
        view, n_branch = self.view, self.view.tables.counts["branch"]
        ones = namespace(view.vm).ones((1, n_branch))
        weights = [ones if each == name else None for each in FLOWS]
        by_end = self._flows.gradient(view.flow_point(), weights, by_end=True)
        return [
            Slope(voltage, weight[:, end * n_branch : (end + 1) * n_branch], reads=attachment)
            for voltage, weight in zip(("va", "vm"), by_end, strict=True)
            for end, attachment in enumerate(view.tables.at_ends)
        ]


class _WithTies:
    """The `Derivatives` of a joined grid, with those of its ties' flows put in."""

    _SOURCES = (*FLOWS[:4], "pg", "qg", "vm")

    def __init__(self, inner: Derivatives, flows: Flows | None, as_given: bool) -> None:
        self.view, self._inner, self._flows, self._as_given = inner.view, inner, flows, as_given
        self._known: dict[bool, dict[str, list[Slope]]] = {}

    def push(self, changes: Mapping[str, Array], of: Collection[str]) -> Named:
        flows, ties = [name for name in of if name in FLOWS], self.view.tables.ties
        if not flows:
            return self._inner.push(changes, of)
        found = self._inner.push(changes, {*of, *self._SOURCES})
        at_buses = {name: changes[name] for name in AT_BUSES if name in changes}
        found |= push_inputs(self.view, at_buses, ("own p", "own q"), self._as_given)
        found["own scale"] = changes.get("rating_scale")
        for name, slopes in self._slopes("loading" in of).items():
            known = [each for each in slopes if found.get(each.other) is not None]
            found[name] = total(*(each.push(found[each.other]) for each in known))
        for name in flows:
            of_others, of_ties = found[name], found[f"tie {name}"]
            found[name] = total(
                None if of_others is None else Slope(name, ~ties.joining).push(of_others),
                None if of_ties is None else ties.row.add(of_ties),
            )
        return {name: found[name] for name in of}

    def pull(self, gradients: Mapping[str, Array], wrt: Collection[str]) -> Named:
        flows, ties = [name for name in gradients if name in FLOWS], self.view.tables.ties
        if not flows:
            return self._inner.pull(gradients, wrt)
        found = dict(gradients)
        for name in flows:
            found[f"tie {name}"] = ties.row.take(gradients[name])
            found[name] = Slope(name, ~ties.joining).pull(gradients[name])
        for name, slopes in reversed(self._slopes("loading" in gradients).items()):
            gradient = found.pop(name, None)
            for each in () if gradient is None else slopes:
                found[each.other] = total(found.get(each.other), each.pull(gradient))
        own: Named = {name: found.pop(name) for name in ("own p", "own q") if name in found}
        direct = pull_inputs(self.view, own, set(wrt) & set(AT_BUSES), self._as_given)
        direct["rating_scale"] = found.pop("own scale", None)
        pulled = self._inner.pull(found, wrt)
        return {name: total(pulled[name], direct.get(name)) for name in wrt}

    def _slopes(self, of_loading: bool) -> dict[str, list[Slope]]:
        if of_loading not in self._known:
            view, of_ties = self.view, None
            if of_loading:
                assert self._flows is not None
                of_ties = tie_flows(view, self._flows.at(view.flow_point()))
            self._known[of_loading] = tie_slopes(view, of_ties)
        return self._known[of_loading]


class _InParts:
    """The `Derivatives` of a `PointInParts`. Each part is linearised anew for every call."""

    view: Any = None

    def __init__(
        self, point: PointInParts, linearise: Callable[[OperatingPoint], Derivatives]
    ) -> None:
        self._point, self._linearise = point, linearise

    def push(self, changes: Mapping[str, Array], of: Collection[str]) -> Named:
        return self._in_each(changes, lambda part, own: part.push(own, of))

    def pull(self, gradients: Mapping[str, Array], wrt: Collection[str]) -> Named:
        return self._in_each(gradients, lambda part, own: part.pull(own, wrt))

    def _in_each(
        self, given: Mapping[str, Array], apply: Callable[[Derivatives, Named], Named]
    ) -> Named:
        def turned(arrays: Named) -> Named:
            """Between having the directions first and having the scenarios first."""
            return mapped(arrays, lambda array: array.swapaxes(0, 1))

        by_scenario, found = turned(dict(given)), []
        for rows, part in self._point.pieces():
            found.append(turned(apply(self._linearise(part), turned(take_each(by_scenario, rows)))))
        return turned(self._point.whole(found))


class _Folded:
    """The `Derivatives` of a `FoldedPoint`, from those of the point that was solved."""

    view: Any = None

    def __init__(self, inner: Derivatives, split: Split) -> None:
        self._inner, self._split = inner, split

    def push(self, changes: Mapping[str, Array], of: Collection[str]) -> Named:
        split = self._split
        found = self._inner.push({name: split.spread(name, x) for name, x in changes.items()}, of)
        return {name: x if x is None else split.fold(_item(name), x) for name, x in found.items()}

    def pull(self, gradients: Mapping[str, Array], wrt: Collection[str]) -> Named:
        split = self._split
        unfolded = {name: split.unfold(_item(name), x) for name, x in gradients.items()}
        found = self._inner.pull(unfolded, wrt)
        return {name: x if x is None else split.pulled(name, x) for name, x in found.items()}


def _item(output: str) -> str | None:
    """Of an output that has copies. `FIELDS` lies above this module."""
    return "branch" if output in FLOWS else "generator" if output in _OF_GENERATORS else None


class _Bordered:
    """The `Derivatives` while a control moves inputs so as to keep some outputs unchanged.

    Both `by_given` and `by_settled` leave out its moves. The first are with respect to the inputs
    as the user gave them, and the second to the inputs as the controls left them.
    """

    def __init__(
        self, by_given: Derivatives, by_settled: Derivatives, border: InputBorder, inverse: Inverse
    ) -> None:
        self.view, self._by_given, self._by_settled = by_given.view, by_given, by_settled
        self._border, self._inverse = border, inverse

    def push(self, changes: Mapping[str, Array], of: Collection[str]) -> Named:
        read = [each.other for each in self._border.reads]
        found = self._by_given.push(changes, {*of, *read})
        moves = correction(self._border, found, self._inverse.times)
        if moves is None:
            return {name: found[name] for name in of}
        moved, direct = self._by_settled.push(moves, of), _settings(moves)
        return {name: total(found[name], moved[name], direct.get(name)) for name in of}

    def pull(self, gradients: Mapping[str, Array], wrt: Collection[str]) -> Named:
        written = [each.other for each in self._border.writes]
        pulled = self._by_settled.pull(gradients, written)
        direct = _settings(gradients)
        by_input = {name: total(pulled[name], direct.get(name)) for name in written}
        by_output = correction(self._border.transposed(), by_input, self._inverse.transposed_times)
        found = dict(gradients)
        for name, gradient in (by_output or {}).items():
            found[name] = total(found.get(name), gradient)
        return self._by_given.pull(found, wrt)


def _settings(values: Mapping[str, Array]) -> Named:
    """Those for the inputs that are also results. The output pg is not the input of that name."""
    return {name: each for name, each in values.items() if name in PARAMETERS}


def schur_complement(by_settled: Derivatives, border: InputBorder, steps: Array) -> Array:
    """(B, n, k): a border's K times these (k, n) steps."""
    view, read = by_settled.view, [each.other for each in border.reads]

    def errors(piece: Array) -> Array:
        return border.errors(by_settled.push(border.response(piece), read))

    if is_tensor(steps):  # which take one direction at a time
        return library(steps).stack([errors(steps[k, None]) for k in range(len(steps))], -1)
    numbers = len(view.vm) * max(view.tables.counts.values())
    found = responses(lambda piece: errors(piece[:, None]).swapaxes(0, 1), steps, numbers)
    return found.swapaxes(1, 2)


def linearisation_of(
    view: View,
    jacobian: Jacobian,
    flows: Flows | None = None,
    adjoint: Callable[..., tuple[Array, Array | None]] = adjoint,
    *,
    as_given: bool = True,
    pinned: Array | None = None,
) -> Derivatives:
    """As `Linearisation`, with the moves of the controls that have a `border`.

    Unless `as_given`, only a control that `always_moves` does.
    """

    def with_states_held(as_given: bool) -> Derivatives:
        inner = Linearisation(view, jacobian, flows, adjoint, as_given, pinned)
        return inner if view.tables.ties is None else _WithTies(inner, flows, as_given)

    found = with_states_held(as_given)
    if not view.controls:
        return found
    by_settled = innermost = with_states_held(as_given=False)
    for control, state in view.controls:
        border = control.border(view, state) if as_given or control.always_moves else None
        if border is not None:
            schur = partial(schur_complement, by_settled, border)
            # The Jacobian does not know the moves of the controls before this one.
            inverse = (
                linked_inverse(view, jacobian, border, schur) if by_settled is innermost else None
            )
            if inverse is None:
                inverse = DenseInverse(least_norm_inverse(schur(border.identity)))
            found = _Bordered(found, by_settled, border, inverse)
            by_settled = _Bordered(by_settled, by_settled, border, inverse)
        found, by_settled = control.around(view, state, found, by_settled)
    return found


def holding(conditions: Conditions, pinned: Array | None) -> Conditions:
    """With the magnitudes of these (B, n_bus) buses held too."""
    if pinned is None:
        return conditions
    free = own_rows(conditions.free, max(len(conditions.free), len(pinned)))
    free[..., 1] &= ~beside(free, pinned)
    return conditions._replace(free=free)


def states_for_derivatives(point: OperatingPoint) -> dict[str, Any]:
    started = point.model.once(loops_of).started(point.setup.states)
    return {control.name: control.for_derivatives(point, state) for control, state in started}


def linearise(
    point: OperatingPoint,
    attempts: Attempts | None = None,
    *,
    refine: bool = True,
    strict: bool = True,
    as_given: bool = True,
    links: Links | None = None,
) -> Derivatives:
    """A point's derivatives. What comes out for a scenario that failed means nothing.

    Args:
        refine, strict: As for `ArrayJacobian`.
        as_given: As for `input_slopes`. False also makes the controls stand still.
        links: Those of devices that hold buses even so.
    """
    how: Named = {"refine": refine, "strict": strict, "as_given": as_given}
    if isinstance(point, FoldedPoint):
        return _Folded(linearise(point.solved, **how), point.split)
    if isinstance(point, PointInParts):
        return _InParts(point, partial(linearise, attempts=None, **how))
    model, setup, solution = point.model, point.setup, point.solution
    if setup.states:
        setup = setup._replace(states=states_for_derivatives(point))
        point = point._replace(setup=setup)
    va = point.fill(solution.va.copy(), PLACEHOLDER_VA)
    vm = point.fill(solution.vm.copy(), PLACEHOLDER_VM)
    converged = point.blank(namespace(vm).ones((len(vm), 1), bool), False)
    view = point.view()._replace(va=va, vm=vm, converged=converged)
    pinned = view.changed("pinned", None) if as_given else None
    conditions = conditions_of(model, setup, view, free_on_host=model.once(loops_of).reads_types)
    at = Point(va, vm, holding(conditions, pinned))
    balance = balance_of(model, setup, view)
    inner = ArrayJacobian(attempts or model.attempts, at, balance, point.converged, refine, strict)
    jacobian = model.once(loops_of).jacobian(model, setup.states, inner)
    if links is not None:
        jacobian = LinkedJacobian.further(jacobian, links)
    flows = model.flows(vm)
    return linearisation_of(view, jacobian, flows, as_given=as_given, pinned=pinned)
