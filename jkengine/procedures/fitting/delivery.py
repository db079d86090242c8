"""The loss that a fitted decision will deliver, with its interval."""

import math
from typing import NamedTuple

import numpy as np

from jkengine._types import Floats
from jkengine.estimators.shape import Shape
from jkengine.procedures.fitting.held_out import FOLDS, HeldOut, batch_stderr
from jkengine.procedures.fitting.refits import Refits

_MOST_THINNING = 4
"""Towards a heavy tail, so many rows may be worth only one."""


class Delivery(NamedTuple):
    in_sample: float
    optimism: float
    """As the resamples estimate it."""
    errors: Floats
    """Of that corrected value, on each resample."""
    held: HeldOut | None
    exposure: Floats | None = None
    """To the volatilities, as ``Spells.exposure`` gives it. Only portfolios have one."""

    @property
    def estimate(self) -> float:
        return float(self.in_sample + (self.optimism if self.held is None else self.held.checked(self.optimism)))

    def less(self, other: "Delivery") -> "Delivery":
        return Delivery(
            self.in_sample - other.in_sample,
            self.optimism - other.optimism,
            self.errors - other.errors,
            self.held and other.held and self.held.less(other.held),
            None if self.exposure is None or other.exposure is None else self.exposure - other.exposure,
        )

    def interval(self, refits: Refits, confidence: float) -> tuple[float, float]:
        """Margins beyond both the in-sample and the corrected value, since these rows may have had no luck at all."""
        held, level, count = self.held, (1 + confidence) / 2, len(refits.rows)
        centres, stderr = [self.in_sample, self.estimate], float(self.errors[np.isfinite(self.errors)].std(ddof=1))
        if held is None or not held.is_finite:
            margin = Shape(count).multiple(level) * stderr
            return min(centres) - margin, max(centres) + margin
        terms, shape, spells = held.held, Shape.of(held.held), refits.spells
        plain = float(terms.std()) / math.sqrt(count)
        # Blocks cut off memory, and a perfect fit's resamples agree. A few long batches have neither fault.
        batched = batch_stderr(terms, FOLDS // 2) if refits.is_dependent or held.is_perfect else 0.0
        thinning = min(max(refits.kurtosis - 2, spells.common if self.exposure is None else 1, 1), _MOST_THINNING)
        margins = []
        for side in (-1, 1):
            by_resamples = shape.multiple(level, count / refits.resampler.block - 1, side) * stderr
            by_batches = shape.multiple(level, FOLDS // 2 - 1, side) * (
                max(batched, plain) if held.is_perfect else batched
            )
            by_volatility = 0.0 if self.exposure is None else spells.margin(self.exposure, level, side)
            by_rows = math.hypot(shape.multiple(level, side=side) * plain, by_volatility)
            by_tail = Shape(count / thinning, shape.skewness).multiple(level, side=side) * math.sqrt(thinning) * plain
            is_long = side * shape.skewness > 0 and not shape.is_near_normal
            margins.append(max(by_resamples, by_batches, by_rows, by_tail if is_long else 0.0))
        most = max(self.optimism, float(terms.mean()) - self.in_sample, 0)
        is_checked = held.is_perfect or most > margins[1] or self.estimate != self.in_sample + self.optimism
        # Where the decision is mostly noise, each row both shapes it and judges it, which can double the variance.
        margin = math.hypot(margins[1], np.clip(most - margins[1], 0, margins[1]))
        rise = (most if is_checked else max(self.optimism, 0)) + margin
        low = min(centres) - margins[0] - (held.growth - 1) * plain
        return low, self.in_sample + held.growth * held.scarcity * rise
