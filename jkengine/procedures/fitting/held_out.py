"""Cross-validation: each row is valued under a solution that lacked it.

Resampling fails where the rows can be fitted perfectly, since their solution then solves every resample too.
Held-out rows do not fail there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from jkengine._errors import NoValue
from jkengine._types import DecisionVector, Floats, Ints, ScenarioRows
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.engine.solutions import Solutions, solve_whole
from jkengine.estimators.dependence import ROUNDING
from jkengine.estimators.shape import Shape
from jkengine.problems.model import Model
from jkengine.procedures.fitting.estimated_limits import rests_on, solve_on_own_means

FOLDS, _FOLDS_IN_SPARE_ROWS = 10, 4
_LEFT_OF_SPREAD = 0.2
"""The rows are fitted almost perfectly if the terms vary by less than this share of what they do when held out."""


@dataclass(frozen=True)
class Folds:
    """Runs of rows that are consecutive in ``order``. The last may overlap the one before, so all are as long."""

    rows: ScenarioRows
    order: Ints
    variables: int = 0
    """Folds are kept short enough to leave more rows than this, if the rows allow. Fits on just as many are wild."""

    @property
    def _length(self) -> int:
        usual, spare = math.ceil(len(self.rows) / FOLDS), len(self.rows) - self.variables
        return min(usual, math.ceil(spare / _FOLDS_IN_SPARE_ROWS)) if spare > 0 else usual

    def scarcity(self, confidence: float) -> float:
        """With few rows beyond the variables, all held-out losses rest on those few, and may be low by this factor."""
        spare = len(self.rows) - self.variables
        is_scarce = self._length < math.ceil(len(self.rows) / FOLDS)
        return spare / float(special.chdtri(spare, confidence)) if is_scarce else 1.0

    @property
    def members(self) -> list[Ints]:
        """The rows that each fold values."""
        return np.split(self.order, np.arange(self._length, len(self.rows), self._length))

    def training(self, fold: int) -> Ints:
        start = min(fold * self._length, len(self.rows) - self._length)
        return np.sort(np.delete(self.order, slice(start, start + self._length)))

    def solve(self, model: Model, settings: Settings) -> Solutions:
        def samples(start: int, stop: int) -> Floats:
            return self.rows[[self.training(fold) for fold in range(start, stop)]]

        if rests_on(model, self.rows):  # Each fold has its own constraint, so they are no batch.
            each = [
                solve_on_own_means(model, self.rows[self.training(fold)], settings) for fold in range(len(self.members))
            ]
            worst = max(each, key=lambda one: len(one.warnings))
            return replace(worst, x=np.vstack([one.x for one in each]))
        size = len(self.rows) - self._length
        return solve_whole(model.blinded(), Samples(size, len(self.members), samples), settings)

    def overshoots(self, x: Floats, by_fold: Floats, resampled: Floats) -> Floats:
        """For each row, how much further out x lies than the solution that lacked it: a ratio of squared distances.

        With about as many variables as rows, the last few rows can throw a solution out to where no fold's went.
        """
        centre, units = np.median(resampled, axis=0), resampled.std(axis=0)
        units = np.where(units > math.sqrt(ROUNDING) * np.abs(centre), units, math.inf)
        own, *others = (float((((point - centre) / units) ** 2).sum()) for point in (x, *by_fold))
        ratios = [max(own / other, 1.0) if other else 1.0 for other in others]
        return self.joined([np.full(len(rows), ratio) for rows, ratio in zip(self.members, ratios, strict=True)])

    def joined(self, parts: list[Floats]) -> Floats:
        """One value a row, from those of each fold."""
        values = np.empty(len(self.rows))
        values[self.order] = np.concatenate(parts)
        return values


def held_out_losses(model: Model, folds: Folds, solved: Solutions) -> Floats:
    """Each row's term of the objective. It is infinite in a fold that meets ruin, or has no recourse.

    A risk is that of all the held-out losses together, so its threshold owes nothing to any in-sample loss.
    """
    valuation = model.require_expectation("fit")

    def each(function: Callable[[DecisionVector, ScenarioRows], Floats], xs: Floats) -> Floats:
        parts = []
        for fold, members in enumerate(folds.members):
            try:
                parts.append(function(xs[fold, ...], folds.rows[members]))
            except NoValue:
                parts.append(np.full(len(members), math.nan))
        return folds.joined(parts)

    xs = solved.x
    if valuation.has_threshold and np.isfinite(losses := each(valuation.losses, xs)).all():
        count = len(xs[0]) - len(model.decisions.names)
        xs = np.hstack([xs[:, :-count], np.tile(valuation.tuned_to(xs[0], losses)[-count:], (len(xs), 1))])
    terms = model.sign * each(valuation.values, xs)
    return np.where(np.isfinite(terms), terms, math.inf)


def batch_stderr(terms: Floats, batches: int) -> float:
    """From the means of consecutive batches, so it allows for dependence that is shorter than one."""
    edges = np.arange(batches + 1) * len(terms) // batches
    return float((np.add.reduceat(terms, edges[:-1]) / np.diff(edges)).std(ddof=1)) / math.sqrt(batches)


class HeldOut(NamedTuple):
    """Terms whose mean is some loss, one for each row along the last axis."""

    own: Floats
    """Under the solution of all the rows."""
    held: Floats
    is_perfect: bool = False
    growth: float = 1.0
    """How much more the solution of all the rows may overrate itself than those of the folds did."""
    scarcity: float = 1.0
    """The factor by which the held-out losses of a perfect fit may be too low."""

    @classmethod
    def of(
        cls, own: Floats, held: Floats, rounding: float, overshoots: Callable[[], Floats], scarcity: float
    ) -> "HeldOut":
        """Of several kinds of term, the last tells whether the fit is perfect."""
        inside, outside = np.atleast_2d(own)[-1], np.atleast_2d(held)[-1]
        optimism = float((outside - inside).mean())
        if not rounding < optimism < math.inf:
            return cls(own, held)
        spreads = [np.abs(one - one.mean()).mean() for one in (inside, outside)]
        if spreads[0] >= _LEFT_OF_SPREAD * spreads[1] and optimism <= outside.std():
            return cls(own, held)
        return cls(
            own, held, True, max(float((outside - inside) @ overshoots()) / len(inside) / optimism, 1.0), scarcity
        )

    def part(self, index: int) -> "HeldOut":
        return self._replace(own=self.own[index], held=self.held[index])

    def less(self, other: "HeldOut") -> "HeldOut":
        return self._replace(
            own=self.own - other.own, held=self.held - other.held, is_perfect=self.is_perfect or other.is_perfect
        )

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.held).all())

    def checked(self, optimism: float) -> float:
        """The resamples' estimate of the optimism, unless the held-out rows show more by two standard errors."""
        if not self.is_finite:
            return optimism
        rises = self.held - self.own
        is_refuted = optimism < rises.mean() - 2 * rises.std() / math.sqrt(len(rises))
        return max(self.growth * float(rises.mean()), optimism) if is_refuted or self.is_perfect else optimism

    def bound(self, is_dependent: bool, confidence: float) -> float:
        """On the optimism. That is above the gap on average, since a sample's optimum is better than the true one."""
        if not self.is_finite:
            return math.inf
        rises = self.held - self.own
        stderr = float(rises.std(ddof=1)) / math.sqrt(len(rises))
        if is_dependent or self.is_perfect:
            stderr = max(stderr, batch_stderr(rises, FOLDS))
        shape = Shape.of(rises)
        quantile = shape.multiple(confidence, min(FOLDS - 1, shape.degrees))
        return self.growth * self.scarcity * (float(rises.mean()) + quantile * stderr)
