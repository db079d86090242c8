"""The conjugate directions of Best's (1984) active-set method, over the free variables alone.

There are as many *slots* as free variables. Each holds one linear function fixed: a row, a scenario at its kink,
or the slope along a direction of curvature. Its direction raises that function by one and leaves the others as
they are. So every change of the active set is one pivot, and the Hessian may be singular or zero.
"""

import math
from typing import NamedTuple

from jkengine._types import Pointer
from jkengine.compute.compiled import piece
from jkengine.compute.pointers import add_multiple, copy, dot, fill
from jkengine.compute.simd import advance

ROW, KINK, CURVED, LOOSE = range(4)
"""What a slot holds. A loose one holds nothing: the step is along its direction."""


class Directions(NamedTuple):
    size: Pointer
    """The number of slots, as the only entry."""
    capacity: int
    free: Pointer
    """The variable of each coordinate."""
    kind: Pointer
    source: Pointer
    """The row or the scenario of each slot."""
    vectors: Pointer
    """One direction a slot, ``capacity`` apart."""
    kink_losses: Pointer
    """For a slot at a kink, that scenario's losses, likewise."""
    products: Pointer
    """Scratch space: each direction times some gradient."""


@piece
def direction(basis: Directions, slot: int) -> Pointer:
    return advance(basis.vectors, slot * basis.capacity)


@piece
def multiply(out: Pointer, basis: Directions, gradient: Pointer) -> None:
    for slot in range(basis.size[0]):
        out[slot] = dot(direction(basis, slot), gradient, basis.size[0])


@piece
def append(basis: Directions, variable: int, effects: Pointer) -> int:
    """Free a variable, given what a unit of it does to each slot's function. Returns its loose slot."""
    slot = basis.size[0]
    own = direction(basis, slot)
    fill(own, 0.0, slot)
    for other in range(slot):
        if effects[other] != 0:
            add_multiple(own, -effects[other], direction(basis, other), slot)
        direction(basis, other)[slot] = 0.0
    own[slot], basis.free[slot], basis.kind[slot] = 1.0, variable, LOOSE
    basis.size[0] += 1
    return slot


@piece
def _eliminate(basis: Directions, slot: int, kind: int) -> None:
    """Have this slot hold the function with the ``products``. If it is curved, no other curved one may have any."""
    own, size = direction(basis, slot), basis.size[0]
    inverse = 1 / basis.products[slot]
    for place in range(size):
        own[place] *= inverse
    for other in range(size):
        if other != slot and basis.products[other] != 0:
            add_multiple(direction(basis, other), -basis.products[other], own, size)
    basis.kind[slot] = kind


@piece
def make_curved(basis: Directions, slot: int, bend: Pointer, curvature: float) -> None:
    """``bend`` is the Hessian times the loose slot's direction, up to its sign. The direction gets curvature 1."""
    multiply(basis.products, basis, bend)
    for other in range(basis.size[0]):
        basis.products[other] *= (basis.kind[other] != CURVED) / math.sqrt(curvature)
    _eliminate(basis, slot, CURVED)


@piece
def _reflect(basis: Directions, scratch: Pointer) -> int:
    """Turn the curved directions, by Householder's method, until only one has a product. Returns that one."""
    size, chosen, square = basis.size[0], -1, 0.0
    for slot in range(size):
        if basis.kind[slot] == CURVED:
            square += basis.products[slot] ** 2
            if chosen < 0 or abs(basis.products[slot]) > abs(basis.products[chosen]):
                chosen = slot
    norm = math.copysign(math.sqrt(square), basis.products[chosen])
    basis.products[chosen] += norm
    fill(scratch, 0.0, size)
    for slot in range(size):
        if basis.kind[slot] == CURVED:
            add_multiple(scratch, basis.products[slot], direction(basis, slot), size)
    factor = -1 / (norm * basis.products[chosen])
    for slot in range(size):
        if basis.kind[slot] == CURVED:
            add_multiple(direction(basis, slot), factor * basis.products[slot], scratch, size)
            basis.products[slot] = 0.0
    basis.products[chosen] = -norm
    return chosen


@piece
def hold(basis: Directions, loose: int, gradient: Pointer, kind: int, index: int) -> int:
    """Hold the function with this gradient in the loose slot or, if that is −1, in place of a curved one."""
    multiply(basis.products, basis, gradient)
    slot = loose if loose >= 0 else _reflect(basis, gradient)
    _eliminate(basis, slot, kind)
    basis.source[slot] = index
    return slot


@piece
def fix(basis: Directions, loose: int, coordinate: int, scratch: Pointer, features: int) -> None:
    """Hold a free variable, and drop it and its slot. The last of each take their places."""
    fill(scratch, 0.0, basis.size[0])
    scratch[coordinate] = 1.0
    slot, last = hold(basis, loose, scratch, LOOSE, -1), basis.size[0] - 1
    copy(direction(basis, slot), direction(basis, last), last + 1)
    basis.kind[slot], basis.source[slot] = basis.kind[last], basis.source[last]
    if basis.kind[slot] == KINK:
        copy(
            advance(basis.kink_losses, slot * basis.capacity),
            advance(basis.kink_losses, last * basis.capacity),
            features,
        )
    for other in range(last):
        direction(basis, other)[coordinate] = direction(basis, other)[last]
    basis.free[coordinate], basis.size[0] = basis.free[last], last
