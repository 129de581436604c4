"""Named tuples that compiled code passes by address.

Numba spreads a tuple over as many arguments as it holds numbers: hundreds for a workspace, at
every call. Translating that took longer than all the arithmetic. A record is one pointer. Its
fields are read by name, and it lasts only as long as the call from Python that brought it.
"""

import functools
import hashlib
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from sable.versions import PrivateModule

cgutils = PrivateModule("numba.core.cgutils")
_templates = PrivateModule("numba.core.typing.templates")


class RecordType(types.Type):
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(f"{name}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:16]}")


def type_by_reference(value: Any) -> Any:
    """As `numba.typeof`, but a named tuple is a record."""
    if not hasattr(value, "_fields"):
        return numba.typeof(value)
    _declare_fields()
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
            sizes = PrivateModule("numba.core.registry").cpu_target.target_context
            value.add_attribute("noalias")
            value.attributes.dereferenceable = sizes.get_abi_sizeof(self._layout)
            value.attributes.align = sizes.get_abi_alignment(self._layout)
        return value


@functools.cache
def _declare_fields() -> None:
    """Not on import, which must succeed without Numba's private parts."""

    @infer_getattr
    class Fields(_templates.AttributeTemplate):  # type: ignore[name-defined]
        key = RecordType

        def generic_resolve(self, kind: RecordType, name: str) -> Any:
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
    """While unboxing: describe a NumPy array at `place`, without counting a reference to it."""
    signature = ir.FunctionType(ir.IntType(32), [c.pyapi.pyobj, c.pyapi.voidptr])
    adapt = cgutils.get_or_insert_function(c.builder.module, signature, "numba_adapt_ndarray")
    c.builder.call(adapt, [array, c.builder.bitcast(place, c.pyapi.voidptr)])
