"""Implicit differentiation of a solved power flow, for arrays and tensors alike.

At a solution, S(voltage) = injected + extra at every bus. Each coordinate has either a free
voltage and no extra power, or a held voltage and whatever extra power it takes. So for small
changes, J·voltage = injected + extra. docs/layer.md has the derivation.

Vectors hold a pair for each bus, in the form that their `Jacobian` takes. None stands for zero,
which spares a product.
"""

from typing import Protocol

from sable.arrays import Array


class Jacobian(Protocol):
    def multiply(self, vectors: Array, transpose: bool = False) -> Array:
        """With the full Jacobian."""

    def solve(self, vectors: Array, transpose: bool = False) -> Array:
        """With its free part; the answer is zero on the rest."""

    def pair(self, first: Array | None, second: Array | None) -> Array | None:
        """Vectors from their two coordinates at each bus."""

    def parts(self, vectors: Array) -> tuple[Array, Array]:
        """The reverse of `pair`."""


def tangent(
    jacobian: Jacobian, injected: Array, held: Array | None, wants_extra: bool = True
) -> tuple[Array, Array | None]:
    """The changes of voltage and extra power, from those of injected power and held voltage."""
    if held is None:
        voltage = jacobian.solve(injected)
    else:
        voltage = held + jacobian.solve(injected - jacobian.multiply(held))
    return voltage, jacobian.multiply(voltage) - injected if wants_extra else None


def adjoint(
    jacobian: Jacobian, voltage: Array, extra: Array | None, wants_held: bool = True
) -> tuple[Array, Array | None]:
    """The transpose of `tangent`: gradients for injected power and for held voltage."""
    if extra is not None:
        voltage = voltage + jacobian.multiply(extra, True)  # the paper's J2ᵀ product
    multiplier = jacobian.solve(voltage, True)  # its J1ᵀ solve
    held = voltage - jacobian.multiply(multiplier, True) if wants_held else None  # its J3ᵀ product
    return multiplier if extra is None else multiplier - extra, held
