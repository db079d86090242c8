"""Which of several decisions may be the best, and how far each may be from it (Gupta 1965; Hsu 1984).

Let b be the true best. With the stated confidence, no decision's lead over b is overstated by more than that pair's
margin. Then b is beaten by none, and no decision is further behind b than it looks, plus the margin.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jkengine._types import Bools, Floats
from jkengine.estimators.shape import for_skewness

_PAIRS_AT_ONCE = 2**16
_CANCELLATION = 1e-10
"""Of two decisions' variances: the least that their difference's can be told from rounding."""
_MOST_RESAMPLED, _CLOSE_CALL = 64, 3
"""So many decisions get a level from resamples: those nearest to this many standard errors behind the leader. The
others keep Bonferroni's, which is safe, so the work stays linear."""
_CAUTION = 2
"""Divides that level, because resamples hold the standard errors fixed."""
_DEGREE_GRID = 24
_DEGREES_A_SWING = 1.5
"""Over 1, since the plain margin is a floor where the swings happen to be small. It was set on GARCH rows."""


class Selection(NamedTuple):
    """For each decision."""

    is_contender: Bools
    upper: Floats
    """On how far it is behind the true best."""


class _Pairs:
    """The shape of each pair's difference, from products of matrices."""

    def __init__(self, losses: Floats) -> None:
        self.means, self.count = losses.mean(axis=1), losses.shape[1]
        centred = losses - losses[self.means.argmin()]
        centred -= centred.mean(axis=1, keepdims=True)
        self.unit = float(np.abs(centred).max()) or 1.0
        self.first = centred / self.unit
        self._second = self.first * self.first
        self._third = self._second * self.first
        self._sums = [power.sum(axis=1) for power in (self._second, self._third, self._second**2)]

    def waves(self, count: int) -> Floats:
        """The lowest cosine coefficients. Each varies as the mean does, even for dependent rows (Müller 2007)."""
        angles = np.pi * np.outer(np.arange(self.count) + 0.5, np.arange(1, count + 1)) / self.count
        return np.asarray(self.first @ np.cos(angles) * (self.unit * np.sqrt(2) / self.count))

    def shapes(self, some: slice) -> tuple[Floats, Floats, Floats]:
        """Of these decisions' losses less each other's: standard error, skewness and the variance's freedom."""
        (first, second, third), (two, three, four) = (self.first, self._second, self._third), self._sums
        squares = two[some, None] + two
        squares = np.maximum(squares - 2 * first[some] @ first.T, _CANCELLATION * squares)
        cubes = three[some, None] - three + 3 * (first[some] @ second.T - second[some] @ first.T)
        fourths = four[some, None] + four + 6 * second[some] @ second.T
        fourths -= 4 * (third[some] @ first.T + first[some] @ third.T)
        stderr, count = self.unit * np.sqrt(squares / (self.count * (self.count - 1))), self.count
        squares = np.maximum(squares, _CANCELLATION**10)
        skewness = np.clip(cubes / (squares * np.sqrt(squares)), -1, 1) * np.sqrt(count)
        degrees = 2 / np.clip(fourths / (squares * squares) - 1 / count, 2 / (count - 1), 2)
        return stderr, skewness, degrees


def _slow_stderr(waves: Floats, some: slice, stderr: Floats) -> Floats:
    """Of each pair's difference, from its slowest swings alone. ``waves`` are their sizes for each decision.

    Where those exceed the plain ``stderr``, slower ones that the rows cannot show are taken to add as much again.
    """
    squares = (waves * waves).sum(axis=1)
    variance = np.maximum(squares[some, None] + squares - 2 * waves[some] @ waves.T, 0) / waves.shape[1]
    return np.asarray(np.sqrt(variance + np.maximum(variance - stderr**2, 0)))


def _resampled_level(pairs: _Pairs, best: int, errors: Floats, alpha: float) -> float:
    """The level for each pair at which the largest standardised difference is exceeded with chance alpha."""
    stderr = pairs.shapes(slice(best, best + 1))[0][0]
    standardised = (errors[best] - errors) / np.where(stderr > 0, stderr, np.inf)[:, None]
    level = special.ndtr(-np.quantile(standardised.max(axis=0), 1 - alpha, method="higher"))
    return float(np.clip(level / _CAUTION, alpha / (len(errors) - 1), alpha))


def _quantiles(levels: Floats, degrees: Floats, count: int) -> Floats:
    """Student's, with a level for each row. They are convex in 1/degrees, so interpolation errs on the safe side."""
    grid, found = np.geomspace(1 / count, 1, _DEGREE_GRID), np.empty_like(degrees)
    for level in np.unique(levels):
        found[levels == level] = np.interp(1 / degrees[levels == level], grid, -special.stdtrit(1 / grid, level))
    return found


def select(
    losses: Floats, alpha: float, slack: Floats, counts: Floats | None = None, swings: int = 0,
    luck: Floats | float = 0.0, unseen_skewness: float = 0.0,
) -> Selection:  # fmt: skip
    """``losses`` has a row for each decision, of independent observations on common scenarios.

    A pair's margin gains the ``slack`` of both, and the ``luck`` of the one that leads.
    ``counts`` has a row for each resample, with how often it takes each observation; without it,
    alpha is divided among the pairs. With ``swings``, the observations are in time order
    and may have a memory too faint to detect. Each margin is then at least the one from so many of their slowest waves.
    """
    pairs, size = _Pairs(losses), len(losses)
    levels = np.full(size, alpha / max(size - 1, 1))
    if counts is not None and size > 2:
        errors = pairs.first @ counts.T * (pairs.unit / np.sqrt(pairs.count * (pairs.count - 1)))
        leader = int(pairs.means.argmin())
        stderr = pairs.shapes(slice(leader, leader + 1))[0][0]
        lags = (pairs.means - pairs.means[leader]) / np.where(stderr > 0, stderr, np.inf)
        for best in np.argsort(np.abs(lags - _CLOSE_CALL))[:_MOST_RESAMPLED]:
            levels[best] = _resampled_level(pairs, best, errors, alpha)
    waves = pairs.waves(swings)
    is_contender, upper, step = np.empty(size, bool), np.zeros(size), max(1, _PAIRS_AT_ONCE // size)
    for some in (slice(start, start + step) for start in range(0, size, step)):
        stderr, skewness, degrees = pairs.shapes(some)
        quantiles = _quantiles(levels[some], degrees, pairs.count)
        # A sample that lacks the rival's rare losses flatters the rival.
        margins = (quantiles + for_skewness(quantiles, unseen_skewness - skewness, pairs.count)) * stderr
        if swings:
            slow = -special.stdtrit(_DEGREES_A_SWING * swings, levels[some, None])
            slow = slow + for_skewness(special.ndtri(levels[some, None]), -skewness, pairs.count)
            margins = np.maximum(margins, slow * _slow_stderr(waves, some, stderr))
        behind = pairs.means - pairs.means[some, None] + margins + slack[some, None] + slack + luck
        behind[np.arange(len(behind)), np.arange(size)[some]] = 0
        is_contender[some] = (behind >= 0).all(axis=1)
        upper = np.maximum(upper, behind[is_contender[some]].max(axis=0, initial=0))
    return Selection(is_contender, upper)
