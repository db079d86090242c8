"""A small convex quadratic program on a simplex with bounds: the Newton step of the Numba solver.

Exchanges between two weights find the active bounds and always make progress, even on a singular
Hessian. Cholesky steps on the free weights then finish in one move what would take them hundreds.
"""

import math
from typing import NamedTuple

from jkengine._types import Pointer
from jkengine.compute.compiled import piece

_RIDGE = 1e-12


class StepProgram(NamedTuple):
    """Pointers to the program's arrays. ``x`` and ``gradient`` are updated together."""

    hessian: Pointer
    gradient: Pointer
    x: Pointer
    lower: Pointer
    upper: Pointer
    factor: Pointer
    step: Pointer
    free: Pointer


@piece
def _exchange(qp: StepProgram, size: int, tolerance: float) -> bool:
    """Move weight to the cheapest coordinate from the one where that gains most. False if at the optimum."""
    hessian, gradient, x = qp.hessian, qp.gradient, qp.x
    up, cheapest = -1, math.inf
    for i in range(size):
        if x[i] < qp.upper[i] and gradient[i] < cheapest:
            up, cheapest = i, gradient[i]
    down, best_gain, best_amount = -1, 0.0, 0.0
    for i in range(size):
        slope = gradient[i] - cheapest
        if x[i] > qp.lower[i] and slope > tolerance:
            curvature = hessian[up * size + up] + hessian[i * size + i] - 2 * hessian[up * size + i]
            amount = slope / max(curvature, 1e-9 * slope)
            if slope * amount > best_gain:
                down, best_gain, best_amount = i, slope * amount, amount
    if down < 0:
        return False
    room_up, room_down = qp.upper[up] - x[up], x[down] - qp.lower[down]
    amount = min(best_amount, room_up, room_down)
    x[up] = qp.upper[up] if amount == room_up else x[up] + amount
    x[down] = qp.lower[down] if amount == room_down else x[down] - amount
    for i in range(size):
        gradient[i] += amount * (hessian[up * size + i] - hessian[down * size + i])
    return True


@piece
def _newton_direction(qp: StepProgram, size: int, count: int) -> None:
    """Solve for the free weights' step, with the last of them taking up the others' sum."""
    hessian, factor, step, free = qp.hessian, qp.factor, qp.step, qp.free
    order, last = count - 1, free[count - 1]
    corner = hessian[last * size + last]
    for a in range(order):
        row = free[a] * size
        for b in range(a + 1):
            entry = hessian[row + free[b]] - hessian[row + last] - hessian[last * size + free[b]] + corner
            for c in range(b):
                entry -= factor[a * order + c] * factor[b * order + c]
            if b < a:
                factor[a * order + b] = entry * factor[b * order + b]
            else:  # The diagonal holds reciprocals. The floor keeps flat directions finite.
                floor = _RIDGE * (hessian[row + free[a]] + corner) + 1e-100
                factor[a * order + a] = 1 / math.sqrt(max(entry, 0.0) + floor)
        entry = qp.gradient[last] - qp.gradient[free[a]]
        for c in range(a):
            entry -= factor[a * order + c] * step[c]
        step[a] = entry * factor[a * order + a]
    step[order] = 0.0
    for a in range(order - 1, -1, -1):
        step[a] *= factor[a * order + a]
        for c in range(a):
            step[c] -= factor[a * order + c] * step[a]
        step[order] -= step[a]


@piece
def _newton(qp: StepProgram, size: int) -> bool:
    """One step on the free weights. True if a bound cut it short."""
    count = 0
    for i in range(size):
        if qp.lower[i] < qp.x[i] < qp.upper[i]:
            qp.free[count] = i
            count += 1
    if count < 3:  # An exchange is already exact for two.
        return False
    _newton_direction(qp, size, count)
    length, blocker = 1.0, -1
    for a in range(count):
        i, step = qp.free[a], qp.step[a]
        if not math.isfinite(step):
            return False
        room = qp.upper[i] - qp.x[i] if step > 0 else qp.x[i] - qp.lower[i]
        if length * abs(step) > room:
            length, blocker = room / abs(step), a
    for a in range(count):
        i, move = qp.free[a], length * qp.step[a]
        if a == blocker:
            qp.x[i] = qp.upper[i] if qp.step[a] > 0 else qp.lower[i]
        else:
            qp.x[i] = min(max(qp.x[i] + move, qp.lower[i]), qp.upper[i])
        for j in range(size):
            qp.gradient[j] += move * qp.hessian[i * size + j]
    return blocker >= 0


@piece
def solve_program(qp: StepProgram, size: int, tolerance: float) -> None:
    """Descend until no exchange has a slope above ``tolerance``."""
    for sweep in range(50):
        # A factorisation costs as much as size²/30 exchanges.
        for _ in range((2 if sweep == 0 else 1) + size * size // 30):
            if not _exchange(qp, size, tolerance):
                return
        for _ in range(size):
            if not _newton(qp, size):
                break
