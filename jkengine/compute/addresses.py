"""Kernels' state as a record in memory, and calls by address between kernels that are compiled apart."""

import struct
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import NativeValue, intrinsic, models, register_model, unbox


@intrinsic
def call(typing_context: Any, address: Any, argument: Any) -> Any:
    """The C function from an integer to an integer that lies at this address."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = ir.FunctionType(ir.IntType(64), [ir.IntType(64)])
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), [values[1]])

    return types.int64(types.int64, types.int64), emit


class _RecordPointer(types.CPointer):
    pass


register_model(_RecordPointer)(models.PointerModel)


@unbox(_RecordPointer)
def _unbox_record(kind: Any, record: Any, boxing: Any) -> Any:
    address = boxing.pyapi.object_getattr_string(record, "address")
    value = boxing.builder.bitcast(boxing.pyapi.long_as_voidptr(address), boxing.context.get_value_type(kind))
    boxing.pyapi.decref(address)
    return NativeValue(value)


class Record:
    """Nested named tuples of numbers and contiguous arrays, laid out in memory with a pointer for each array.

    A kernel takes it as one argument, and reads all its fields with ``record[0]``. Each class of tuple must always
    hold the same types.
    """

    def __init__(self, fields: Any) -> None:
        self.fields, self._words = fields, np.array(_words_of(fields), np.int64)
        self.address = self._words.ctypes.data
        if type(fields) not in _TYPES:
            _TYPES[type(fields)] = _RecordPointer(_type_of(fields))
        self._numba_type_ = self.pointer_type = _TYPES[type(fields)]


_TYPES: dict[type, Any] = {}


def _type_of(field: Any) -> Any:
    if isinstance(field, tuple):
        return types.BaseTuple.from_types([_type_of(part) for part in field], type(field))
    if isinstance(field, np.ndarray):
        return types.CPointer(numba.from_dtype(field.dtype))
    return types.float64 if isinstance(field, float) else types.int64


def _words_of(field: Any) -> list[int]:
    if isinstance(field, tuple):
        return [word for part in field for word in _words_of(part)]
    if isinstance(field, np.ndarray):
        return [field.__array_interface__["data"][0]]
    return list(struct.unpack("q", struct.pack("d", field))) if isinstance(field, float) else [int(field)]
