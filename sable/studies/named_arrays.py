"""A task's result as named arrays, which can be sent between machines and stored as they are."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from sable.store.parts import Part

Records = NDArray[Any]
"""A structured array."""

_Group = TypeVar("_Group", bound=tuple[Any, ...])


def to_part(name: str, group: Any) -> Part:
    """The arrays of a NamedTuple, named "name.member". Members may be NamedTuples in turn."""
    if isinstance(group, np.ndarray):
        return {name: group}
    part: Part = {}
    for field, member in zip(group._fields, group, strict=True):
        part |= to_part(f"{name}.{field}", member)
    return part


def from_part(part: Part, name: str, kind: type[_Group]) -> _Group:
    """The inverse of `to_part`."""
    members = []
    for field, annotation in kind.__annotations__.items():
        key = f"{name}.{field}"
        members.append(part[key] if key in part else from_part(part, key, annotation))
    return kind(*members)


def records_of(columns: Mapping[str, NDArray[Any]]) -> Records:
    """These (n,) columns side by side."""
    length = len(next(iter(columns.values())))
    records = np.empty(length, [(name, values.dtype) for name, values in columns.items()])
    for name, values in columns.items():
        records[name] = values
    return records
