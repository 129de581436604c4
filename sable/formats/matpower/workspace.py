"""The variables of a case file, some of which may be unknown."""

from collections.abc import Sequence
from typing import Any

from sable.errors import CaseError
from sable.formats.limits import CellBudget, check_depth
from sable.formats.matpower.variables import Unknown, is_case

OTHER_FIELDS = "*"
"""The key, in a struct that was unknown, of whatever fields have not been set since."""
_OBJECT_COST = 100  # Making one variable or field counts as this many numbers.


class UnknownUsed(CaseError):
    """An expression needs a value that is unknown."""

    def __init__(self, unknown: Unknown) -> None:
        super().__init__()
        self.unknown = unknown


def known_value(struct: dict[str, Any], name: str) -> Any:
    """A variable or a field, or None if it was never set. An unknown one raises `UnknownUsed`."""
    value = struct.get(name, struct.get(OTHER_FIELDS))
    if isinstance(value, Unknown):
        raise UnknownUsed(value)
    return value


class MatlabWorkspace:
    """A path, such as ["mpc", "bus"], names a variable or a field."""

    def __init__(self, cells: CellBudget) -> None:
        self.variables: dict[str, Any] = {}
        self.lost_case: Unknown | None = None
        """What last took a whole case away."""
        self._cells = cells

    def owner(self, path: Sequence[str]) -> dict[str, Any]:
        """The struct that holds the path's last name, which is made if need be."""
        check_depth(len(path))
        owner = self.variables
        for name in path[:-1]:
            struct = owner.get(name, owner.get(OTHER_FIELDS, {}))
            if isinstance(struct, Unknown):
                struct = {OTHER_FIELDS: struct}
            elif _is_empty(struct):
                struct = {}
            elif not isinstance(struct, dict):
                raise CaseError(f"'{name}' cannot have fields")
            owner[name] = struct
            owner = struct
        return owner

    def assign(self, path: Sequence[str], value: Any) -> None:
        value = self._copy(value, len(path))
        self.owner(path)[path[-1]] = value

    def forget(self, path: Sequence[str], unknown: Unknown) -> None:
        """Make a value unknown, or the nearest one above it that cannot have fields."""
        self._cells.spend(_OBJECT_COST)
        owner, name = self.variables, path[0]
        for depth, field in enumerate(path[1:], 2):
            value = owner.get(name, {})
            if not isinstance(value, dict | Unknown) and not _is_empty(value):
                break
            owner, name = self.owner(path[:depth]), field
        if is_case(owner.get(name)):
            self.lost_case = unknown
        owner[name] = unknown

    def remove(self, name: str, why: Unknown) -> None:
        self.forget([name], why)
        del self.variables[name]

    def names(self) -> list[str]:
        self._cells.spend(_OBJECT_COST * len(self.variables))
        return list(self.variables)

    def _copy(self, value: Any, depth: int) -> Any:
        """MATLAB assigns by value, and our indexed writes are in place."""
        self._cells.spend(_OBJECT_COST)
        if isinstance(value, dict):
            check_depth(depth)
            return {name: self._copy(field, depth + 1) for name, field in value.items()}
        if isinstance(value, str | list | Unknown):
            return value
        self._cells.allow(value.size)
        return value.copy()


def _is_empty(value: Any) -> bool:
    """`[]` can be given fields, which makes it a struct."""
    return bool(getattr(value, "size", 1) == 0)
