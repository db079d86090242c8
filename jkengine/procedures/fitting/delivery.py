"""The loss that a fitted decision will deliver, with an interval that resamples and held-out rows both support."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jkengine._types import Floats
from jkengine.estimators.dependence import VALUES_THAT_SHOW_MEMORY, size_memory
from jkengine.estimators.shape import Shape
from jkengine.procedures.fitting.held_out import FOLDS, PLAIN_ERRORS, HeldOut, batch_stderr
from jkengine.procedures.fitting.refits import Refits
from jkengine.solvers.risk_measure import Measure

_BATCHES, _QUANTILE_IN_MEANS = 5, 2
_SQUARE_LIKE = 5
"""The kurtosis above which terms grow with the volatility, as those of a variance or a tail do."""
_LEAST_SPELLS, _NOTABLY_WIDER = 8, 1.2
_MOST_MEMORY = 5
"""So many rows may be worth one. Calm and wild spells can do that unseen."""

Ends = tuple[float, float]


def rests_on_variances(measure: Measure | None, terms: Floats) -> bool:
    return not measure.mean_weight if measure is not None else Shape.of(terms).carriers < len(terms) / _SQUARE_LIKE


def _around(centre: float, stderr: float, shape: Shape, confidence: float) -> Ends:
    below, above = (shape.multiple((1 + confidence) / 2, side=side) for side in (-1, 1))
    return centre - below * stderr, centre + above * stderr


def _with_memory(terms: Floats, is_dependent: bool, confidence: float) -> Ends:
    """Blocks cut off long memory. And a calm spell shows neither its own memory nor the risk of a wild one."""
    count, shape, level = len(terms), Shape.of(terms), (1 + confidence) / 2
    memory = _MOST_MEMORY if is_dependent else float(np.clip(VALUES_THAT_SHOW_MEMORY / count, 1, _MOST_MEMORY))
    memory = min(memory * size_memory(terms), max(count / _LEAST_SPELLS, memory))
    thinned, margins = Shape(count / memory, shape.skewness), []
    is_square_like = shape.carriers < count / _SQUARE_LIKE and memory > 1
    for side in (-1, 1):
        is_long = is_square_like and side * shape.skewness > 0
        by_batches = thinned.multiple(level, _BATCHES - 1, side) * batch_stderr(terms, _BATCHES)
        unseen = thinned.multiple(level, side=side) * float(terms.std()) / math.sqrt(thinned.size)
        margins.append(max(by_batches * (is_dependent or is_square_like), unseen * is_long))
    return float(terms.mean()) - margins[0], float(terms.mean()) + margins[1]


class Delivery(NamedTuple):
    in_sample: float
    optimism: float
    """As the resamples estimate it."""
    errors: Floats
    """Of that corrected value, on each resample."""
    held: HeldOut | None
    confidence: float
    spell_factor: float = 1.0
    """By how much the optimism may be larger than the rows show."""
    crashes: Sequence[float] = ()
    """How far crashes that the rows lack would move the loss. The interval takes in those that are finite."""

    @property
    def estimate(self) -> float:
        return float(self.in_sample + (self.optimism if self.held is None else self.held.checked(self.optimism)))

    def notes(self, refits: Refits) -> tuple[str, ...]:
        """If the allowance for spells makes up much of the interval."""
        width, plain = (np.ptp(self.interval(one)) for one in (refits, replace(refits, may_depend=False)))
        text = (
            "The ranges are widened in case the future is more volatile than these rows. If you know that the rows "
            "are independent, block=1 (--block 1) turns that off."
        )
        return (text,) if width > _NOTABLY_WIDER * plain else ()

    def interval(self, refits: Refits) -> Ends:
        held, count = self.held, len(refits.rows)
        stderr = math.hypot(float(self.errors.std(ddof=1)), self.optimism / 2)
        shape = Shape(count) if held is None else Shape.of(held.own)
        low, high = _around(self.in_sample + self.optimism, stderr, shape, self.confidence)
        if held is None or not held.is_finite:
            return low, high
        # Where one choice is plainly the best, this decision has none of the optimism that other rows would bring.
        terms, plain = held.held, float(held.held.std(ddof=1)) / math.sqrt(count)
        error = max(plain, batch_stderr(terms, FOLDS)) if refits.is_dependent else plain
        unspoilt = self.in_sample + max(self.optimism - PLAIN_ERRORS * error, 0)
        intervals = [(low, high), _around(unspoilt, error, shape, self.confidence)]
        intervals.append(_around(float(terms.mean()), plain, Shape.of(terms), self.confidence))
        if refits.may_depend:
            intervals.append(_with_memory(terms, refits.is_dependent, self.confidence))
        low, high = float(np.min(intervals)), float(np.max(intervals))
        high += _QUANTILE_IN_MEANS * (self.spell_factor - 1) * max(self.optimism, 0)
        low, high = low - (held.growth - 1) * plain, self.in_sample + held.growth * (high - self.in_sample)
        ends = [low, high, *(self.estimate + effect for effect in self.crashes if math.isfinite(effect))]
        return min(ends), max(ends)
