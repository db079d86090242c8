"""Calls between kernels that are compiled apart: by address, with a record of pointers as the argument."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def call(typing_context: Any, address: Any, argument: Any) -> Any:
    """The C function from an integer to an integer that lies at this address."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = ir.FunctionType(ir.IntType(64), [ir.IntType(64)])
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), [values[1]])

    return types.int64(types.int64, types.int64), emit


def record_type(record: Any) -> Any:
    """The Numba type of nested named tuples of integers and arrays, with a pointer for each array."""
    if isinstance(record, tuple):
        return types.BaseTuple.from_types([record_type(field) for field in record], type(record))
    return types.CPointer(numba.from_dtype(record.dtype)) if isinstance(record, np.ndarray) else types.int64


def record_words(record: Any) -> list[int]:
    """What such a record is in memory. Its arrays must be contiguous, and be kept alive."""
    if isinstance(record, tuple):
        return [word for field in record for word in record_words(field)]
    return [record.ctypes.data if isinstance(record, np.ndarray) else int(record)]
