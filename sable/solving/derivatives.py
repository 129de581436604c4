"""The one chain rule from a power flow's inputs to its outputs, for arrays and tensors alike.

`push` goes from the inputs through `slopes` to the buses, through `implicit` to the solution, and
through `slopes` to the outputs. `pull` is its transpose.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

from sable.arrays import Array, namespace
from sable.backends.seam import Flows
from sable.grid.flows import FLOWS
from sable.libraries import total
from sable.solving.fields import View
from sable.solving.implicit import Jacobian, adjoint, tangent
from sable.solving.slopes import Slope, flow_slopes, input_slopes, output_slopes

Named: TypeAlias = dict[str, Any]
"""Changes or gradients by name, each (..., 1|B, n). One that is absent or None is zero."""


def push_inputs(view: View, changes: Mapping[str, Array], wanted: Collection[str]) -> Named:
    """What changes of inputs do to the `wanted` quantities of `slopes` at unchanged voltages."""
    found: Named = {}
    for name, change in changes.items():
        for slope in input_slopes(view, name, wanted):
            found[slope.other] = total(found.get(slope.other), slope.push(change))
    return found


def pull_inputs(view: View, gradients: Mapping[str, Array], wrt: Collection[str]) -> Named:
    """The transpose of `push_inputs`."""
    return {
        name: total(*(s.pull(gradients[s.other]) for s in input_slopes(view, name, gradients)))
        for name in wrt
    }


class Linearisation:
    """A solved batch's first derivatives. `flows` is the quick way to those of the `FLOWS`.

    `adjoint` may be a quicker form of `implicit.adjoint` for this kind of Jacobian.
    """

    def __init__(
        self,
        view: View,
        jacobian: Jacobian,
        flows: Flows | None = None,
        adjoint: Callable[..., tuple[Array, Array | None]] = adjoint,
    ) -> None:
        self.view, self._jacobian, self._flows, self._adjoint = view, jacobian, flows, adjoint
        self._known: dict[str, list[Slope]] = {}

    def push(self, changes: Mapping[str, Array], of: Collection[str]) -> Named:
        """The changes of these outputs, to first order, for changes of inputs."""
        jacobian, slopes = self._jacobian, {name: self._slopes(name) for name in of}
        found = push_inputs(self.view, changes, {"p", "q", "held", *of})
        injected = jacobian.pair(found.get("p"), found.get("q"))
        held = jacobian.pair(None, found.get("held"))
        if injected is None and held is None:
            return dict.fromkeys(of)
        wants_extra = any(s.other.startswith("more") for each in slopes.values() for s in each)
        voltage, extra = tangent(jacobian, 0.0 if injected is None else injected, held, wants_extra)
        found["va"], found["vm"] = jacobian.parts(voltage)
        if wants_extra:
            found["more_p"], found["more_q"] = jacobian.parts(extra)
        return {
            name: total(found.get(name), *(s.push(found[s.other]) for s in slopes[name]))
            for name in of
        }

    def pull(self, gradients: Mapping[str, Array], wrt: Collection[str]) -> Named:
        """The gradients for these inputs, from those for outputs."""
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
        return pull_inputs(self.view, found, wrt)

    def _slopes(self, name: str) -> list[Slope]:
        if name not in self._known:
            flow = name in FLOWS
            self._known[name] = self._flow_slopes(name) if flow else output_slopes(self.view, name)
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
