"""Functions that compiled code calls by address, so that only those who need one wait for it.

Python asks `address_of` for a `compiled` function and hands the number to the caller, which passes
it to `call_at`. Nothing checks that both were given the same types of arguments.
"""

from collections.abc import Hashable
from typing import Any

from numba import extending, types

from sable.jit.records import type_by_reference

_addresses: dict[Hashable, int] = {}


def address_of(function: Any, variant: Hashable, *arguments: Any) -> int:
    """Compile a function that returns nothing, for arguments like these. See `call_directly`."""
    if (function, variant) not in _addresses:
        kinds = tuple(map(type_by_reference, arguments))
        function.compile(kinds)
        result = function.overloads[kinds]
        name = result.fndesc.llvm_func_name
        _addresses[function, variant] = result.library.get_pointer_to_function(name)
    return _addresses[function, variant]


def _call_at(_: Any, address: Any, *arguments: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        kind = convention.get_function_type(types.none, arguments)
        function = builder.inttoptr(values[0], kind.as_pointer())
        given = [builder.extract_value(values[1], k) for k in range(len(arguments))]
        status, _ = convention.call_function(builder, function, types.none, arguments, given)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(address, types.StarArgTuple.from_types(arguments)), lower


call_at: Any = extending.intrinsic(_call_at)
