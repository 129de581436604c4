"""How the Jacobian changes with the point, from products with the Jacobian itself.

Read each pair as a complex number. A direction b = (dθ, dVm) changes V by the factor
β = dVm/Vm + j dθ. As S = V·conj(Y V) is quadratic in V, its second derivative along b and t is

    β·(J t) + τ·(J b) - 2βτ·S + J(βτ - Re β Re τ),

where τ is t's factor and J acts on the direction that has the factor in brackets. So no
admittance is needed here, and derivatives of every order follow from these same functions.

Vectors are (B, k, n_bus, 2); the point's arrays have an axis of length 1 in the place of k.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from sable import physics
from sable.libraries import Dual, total
from sable.solving.slopes import Slope, input_slopes
from sable.solving.view import View

Pair: TypeAlias = tuple[Tensor, Tensor]


class Curvature(NamedTuple):
    multiply: Callable[[Tensor, bool], Tensor]
    """By the Jacobian of S alone, or by its transpose."""
    power: Tensor
    """S, (B, 1, n_bus, 2)."""
    vm: Tensor
    """(1|B, 1, n_bus)"""
    zip_load: Tensor | None
    """(1|B, 1, n_bus, 2, 2)"""

    def along(self, b: Tensor, t: Tensor) -> Tensor:
        """The change of J b as the voltages move along t."""
        beta, tau = self._factor(b), self._factor(t)
        real, imag = physics.current(*beta, *tau)
        bend = torch.stack([imag, (real - beta[0] * tau[0]) * self.vm], -1)
        change = (
            _times(beta, self.multiply(t, False))
            + _times(tau, self.multiply(b, False))
            - 2 * _times((real, imag), self.power)
            + self.multiply(bend, False)
        )
        if self.zip_load is None:
            return change
        return change + 2 * self.zip_load[..., 1, :] * b[..., 1:] * t[..., 1:]

    def gradient(self, a: Tensor, b: Tensor) -> Tensor:
        """The gradient of aᵀ J b in the voltages, which is the transpose of `along`."""
        beta, weights = self._factor(b), (a[..., 0], a[..., 1])
        pulled = self.multiply(a, True)
        by_angle, by_stretch = pulled[..., 0], pulled[..., 1] * self.vm
        rest = self.multiply(b, False) - 2 * _times(beta, self.power)
        real, imag = physics.power(*weights, *rest.unbind(-1))
        bend_real, bend_imag = physics.power(by_stretch, by_angle, *beta)
        by_vm = (real + bend_real - by_stretch * beta[0]) / self.vm
        if self.zip_load is not None:
            by_vm = by_vm + 2 * (self.zip_load[..., 1, :] * a).sum(-1) * b[..., 1]
        turned = torch.stack(physics.power(*weights, *beta), -1)
        return self.multiply(turned, True) + torch.stack([imag + bend_imag, by_vm], -1)

    def _factor(self, direction: Tensor) -> Pair:
        return direction[..., 1] / self.vm, direction[..., 0]


class InputCurvature(NamedTuple):
    """How the Jacobian changes with the input `name`.

    Derivatives commute, so this is how that input's `slopes` change with the voltages. They are
    slopes of injected power, which the mismatch subtracts.
    """

    view: View
    name: str

    def along(self, b: Tensor, change: Tensor) -> Tensor:
        """The change of J b for this change of the input."""
        slopes, zero = self._moving(b), torch.zeros_like(_coordinates(b)["p"])
        parts = [total(zero, *(s.push(change) for s in slopes if s.other == each)) for each in "pq"]
        return -torch.stack(parts, -1).transpose(0, 1)  # type: ignore[arg-type]

    def gradient(self, a: Tensor, b: Tensor) -> Tensor:
        """The gradient of aᵀ J b in the input."""
        weights = _coordinates(a)
        return -torch.stack([s.pull(weights[s.other]).sum(0) for s in self._moving(b)]).sum(0)

    def along_transposed(self, a: Tensor, change: Tensor) -> Tensor:
        """The change of Jᵀ a for this change of the input."""
        weights = _coordinates(a)

        def weighed(va: Tensor, vm: Tensor) -> Any:
            return total(*((s.push(change) * weights[s.other]).sum() for s in self._at(va, vm)))

        voltages = (part.expand_as(weights["p"]) for part in (self.view.va, self.view.vm))
        return -torch.stack(torch.func.grad(weighed, (0, 1))(*voltages), -1).transpose(0, 1)

    def _at(self, va: Any, vm: Any) -> list[Slope]:
        return input_slopes(self.view._replace(va=va, vm=vm), self.name, ("p", "q"))

    def _moving(self, b: Tensor) -> list[Slope]:
        """The change of the slopes as the voltages move along b."""
        by_angle, by_magnitude = _coordinates(b).values()
        slopes = self._at(Dual(self.view.va, by_angle), Dual(self.view.vm, by_magnitude))
        return [slope._replace(weight=slope.weight.slope) for slope in slopes]


def _coordinates(vectors: Tensor) -> dict[str, Tensor]:
    """Two (k, B, n_bus) tensors, which broadcast against a view's."""
    return dict(zip("pq", vectors.transpose(0, 1).unbind(-1), strict=True))


def _times(factor: Pair, power: Tensor) -> Tensor:
    return torch.stack(physics.current(*factor, *power.unbind(-1)), -1)
