"""Pass named tuples and functions to compiled code by address.

Numba spreads a tuple over as many arguments as it holds numbers, which is hundreds for a workspace.
Translating that at every call takes longer than translating all the arithmetic. A *record* is a
named tuple that travels as one pointer. Its fields are read by name, and it lasts only as long as
the call from Python that brought it.

A function that is called by address is compiled apart from its caller, so only the users who need
it wait for it. Python gets the address from `address_of` and hands it to the caller, which passes
it to `call_at`. Nothing checks that both were given the same types of arguments.
"""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

_entry_points: dict[Hashable, Callable[..., Any]] = {}
_addresses: dict[Hashable, int] = {}


class RecordType(types.Type):
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(f"{name}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:16]}")


def type_by_reference(value: Any) -> Any:
    """As `numba.typeof`, but a named tuple is a record."""
    if not hasattr(value, "_fields"):
        return numba.typeof(value)
    fields = dict(zip(value._fields, map(type_by_reference, value), strict=True))
    return RecordType(type(value).__name__, fields)


def _layout(manager: Any, kind: Any) -> ir.Type:
    """A record within a record lies inside it."""
    if not isinstance(kind, RecordType):
        return manager.lookup(kind).get_value_type()
    return ir.LiteralStructType([_layout(manager, field) for field in kind.fields.values()])


@register_model(RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: RecordType) -> None:
        super().__init__(manager, kind, ir.IntType(8).as_pointer())
        self._layout = _layout(manager, kind)

    def from_argument(self, builder: Any, value: Any) -> Any:
        """Tell LLVM that no store changes a field, so that it may read one ahead of a loop."""
        if isinstance(value, ir.Argument):
            sizes = cpu_target.target_context
            value.add_attribute("noalias")
            value.attributes.dereferenceable = sizes.get_abi_sizeof(self._layout)
            value.attributes.align = sizes.get_abi_alignment(self._layout)
        return value


@infer_getattr
class _RecordFields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> Any:  # type: ignore[override]
        return kind.fields.get(name)


@lower_getattr_generic(RecordType)
def _field(context: Any, builder: Any, kind: RecordType, record: Any, name: str) -> Any:
    whole = builder.bitcast(record, _layout(context.data_model_manager, kind).as_pointer())
    place = cgutils.gep_inbounds(builder, whole, 0, list(kind.fields).index(name))
    if isinstance(kind.fields[name], RecordType):
        return builder.bitcast(place, record.type)
    return builder.load(place)


@unbox(RecordType)
def _unbox(kind: RecordType, value: Any, c: Any) -> NativeValue:
    place = cgutils.alloca_once(c.builder, _layout(c.context.data_model_manager, kind))
    _fill(c, kind, value, place)
    record = c.builder.bitcast(place, c.context.get_value_type(kind))
    return NativeValue(record, is_error=c.pyapi.c_api_error())


def _fill(c: Any, kind: Any, value: Any, place: Any) -> None:
    if isinstance(kind, (RecordType, types.BaseTuple)):
        parts: Any = kind.fields.values() if isinstance(kind, RecordType) else kind
        for k, part in enumerate(parts):
            item = c.pyapi.tuple_getitem(value, k)
            _fill(c, part, item, cgutils.gep_inbounds(c.builder, place, 0, k))
    elif isinstance(kind, types.Array):
        borrow_array(c, value, place)
    else:
        c.builder.store(c.unbox(kind, value).value, place)


def borrow_array(c: Any, array: Any, place: Any) -> None:
    """Unbox a NumPy array into `place`, without counting a reference to it."""
    signature = ir.FunctionType(ir.IntType(32), [c.pyapi.pyobj, c.pyapi.voidptr])
    adapt = cgutils.get_or_insert_function(c.builder.module, signature, "numba_adapt_ndarray")
    c.builder.call(adapt, [array, c.builder.bitcast(place, c.pyapi.voidptr)])


def call_directly(function: Any, variant: Hashable, *arguments: Any) -> None:
    """Call a `compiled` function whose argument types depend on `variant` alone.

    Numba takes longer to work out the types of nested tuples than a small solve takes, so they are
    worked out only in the first call. Named tuples arrive as records.
    """
    if (function, variant) not in _entry_points:
        kinds = tuple(map(type_by_reference, arguments))
        _entry_points[function, variant] = function.compile(kinds)
    _entry_points[function, variant](*arguments)


def address_of(function: Any, variant: Hashable, *arguments: Any) -> int:
    """Compile a `compiled` function that returns nothing, for arguments of these types.

    As for `call_directly`, the types must depend on `variant` alone.
    """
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
