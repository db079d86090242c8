"""Loops over pointers that kernels share. An assignment to a slice would take seconds to compile."""

from jkengine._types import Pointer
from jkengine.compute.compiled import piece, summation


@summation
def dot(left: Pointer, right: Pointer, count: int) -> float:
    result = 0.0
    for index in range(count):
        result += left[index] * right[index]
    return result


@piece
def add_multiple(out: Pointer, factor: float, other: Pointer, count: int) -> None:
    for index in range(count):
        out[index] += factor * other[index]


@piece
def copy(out: Pointer, other: Pointer, count: int) -> None:
    for index in range(count):
        out[index] = other[index]


@piece
def fill(out: Pointer, value: float, count: int) -> None:
    for index in range(count):
        out[index] = value
