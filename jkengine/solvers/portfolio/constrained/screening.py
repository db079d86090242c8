"""Only scenarios near their kink are likely to cross it. They are moved to the front, and steps look at no others."""

from jkengine._types import Pointer
from jkengine.compute.compiled import piece
from jkengine.compute.simd import LANES, advance
from jkengine.solvers.portfolio.constrained.sample import Sample
from jkengine.solvers.portfolio.constrained.state import State

_PROBES, _HALVINGS = 512, 16
_WORTH_IT = 4
"""A front that is not this many times smaller saves less than its second tries cost."""


@piece
def _distance_that_holds(values: Pointer, start: int, stop: int, share: float) -> float:
    """From the kink, about this share of the scenarios; judged on a few of them."""
    step, low, high = max((stop - start) // _PROBES, 1), 0.0, 0.0
    for s in range(start, stop, step):
        high = max(high, abs(values[s]))
    for _ in range(_HALVINGS):
        middle, inside = (low + high) / 2, 0
        for s in range(start, stop, step):
            inside += abs(values[s]) <= middle
        low, high = (middle, high) if inside * step < share * (stop - start) else (low, middle)
    return high


@piece
def _swap(row: Pointer, partners: Pointer, start: int, stop: int) -> None:
    for s in range(start, stop):
        row[s], row[partners[s]] = row[partners[s]], row[s]


@piece
def widen(state: State, kept: int, wanted: int) -> State:
    """The state on a front of about ``wanted`` scenarios: the first ``kept``, and the nearest of the others."""
    sample, kinks = state.sample, state.kinks
    if _WORTH_IT * wanted >= sample.n:
        return state
    distance, stop = _distance_that_holds(kinks.values, kept, sample.n, (wanted - kept) / (sample.n - kept)), kept
    for s in range(kept, sample.n):
        kinks.partners[stop] = s
        stop += abs(kinks.values[s]) <= distance
    for j in range(sample.features - 1):
        _swap(advance(sample.losses, j * sample.stride), kinks.partners, kept, stop)
    for row in (sample.weights, kinks.values, kinks.sides, kinks.shares):
        _swap(row, kinks.partners, kept, stop)
    padded = (max(stop, 1) + LANES - 1) // LANES * LANES
    front = Sample(sample.losses, sample.stride, sample.features, sample.weights, min(padded, sample.n), padded)
    return State(state.variables, front, state.quadratic, kinks, state.scratch)
