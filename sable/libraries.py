"""What lets one formula serve NumPy arrays, CuPy arrays, torch tensors and dual numbers."""

from collections.abc import Callable
from typing import Any, TypeVar

from sable.arrays import Array, namespace

Bundle = TypeVar("Bundle")


def is_tensor(value: Any) -> bool:
    # An attribute, not a method: under `torch.compile`, torch 2.9 finds no methods on a tensor.
    return hasattr(value, "requires_grad")


def library(array: Array) -> Any:
    """The module whose `where`, `cos` and the like take this array."""
    if isinstance(array, Dual):
        return Dual
    if is_tensor(array):
        import torch

        return torch
    return namespace(array)


def mapped(bundle: Bundle, function: Callable[[Array], Array]) -> Bundle:
    """The same tuples and dicts, with `function` applied to each array in them."""
    found: Any = bundle
    if isinstance(bundle, dict):
        found = {name: mapped(part, function) for name, part in bundle.items()}
    elif isinstance(bundle, tuple):
        parts = [mapped(part, function) for part in bundle]
        found = tuple(parts) if type(bundle) is tuple else type(bundle)(*parts)
    elif hasattr(bundle, "shape"):
        found = function(bundle)
    return found  # type: ignore[no-any-return]


def total(*terms: Array | None) -> Array | None:
    """The sum of those that are not None, which stands for zero."""
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


class Dual:
    """An array with its derivative along one direction. A formula run on it gives its own slope."""

    __array_ufunc__ = None  # so that NumPy and CuPy leave `array * dual` to this class

    def __init__(self, value: Array, slope: Array) -> None:
        self.value, self.slope = value, slope

    def __getitem__(self, key: Any) -> "Dual":
        return Dual(self.value[key], self.slope[key])

    def __setitem__(self, key: Any, other: "Dual") -> None:
        self.value[key], self.slope[key] = other.value, other.slope

    def __neg__(self) -> "Dual":
        return Dual(-self.value, -self.slope)

    def __abs__(self) -> Any:
        return self * library(self.value).sign(self.value)

    def __add__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.slope + other.slope)
        return Dual(self.value + other, self.slope)

    def __mul__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            slope = self.slope * other.value + self.value * other.slope
            return Dual(self.value * other.value, slope)
        return Dual(self.value * other, self.slope * other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> "Dual":
        quotient = other / self.value
        return Dual(quotient, -quotient / self.value * self.slope)

    def __lt__(self, other: Any) -> Array:
        return self.value < other

    def __gt__(self, other: Any) -> Array:
        return self.value > other

    def __eq__(self, other: Any) -> Array:
        return self.value == other

    def __pow__(self, exponent: float) -> "Dual":
        return Dual(self.value**exponent, exponent * self.value ** (exponent - 1) * self.slope)

    def clip(self, low: float, high: float | None) -> "Dual":
        clipped = self.value.clip(low, high)
        return Dual(clipped, self.slope * (clipped == self.value))

    def arccos(self) -> "Dual":
        angle = library(self.value).arccos(self.value)
        return Dual(angle, -self.slope / library(angle).sin(angle))

    def cos(self) -> "Dual":
        xp = library(self.value)
        return Dual(xp.cos(self.value), -xp.sin(self.value) * self.slope)

    def sin(self) -> "Dual":
        xp = library(self.value)
        return Dual(xp.sin(self.value), xp.cos(self.value) * self.slope)
