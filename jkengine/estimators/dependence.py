"""Whether a series depends on its own past, and how long a resampled block must then be, and what spells do."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jkengine._types import Floats

_SUSPECT, _PLAIN = 0.03, 0.001
"""The chances that independent rows look so, over all the series together."""
_NOTABLE_INFLATION = 1.3
LEAST_ROWS, ROUNDING = 16, 1e-12
_SPELL = 1.5
"""The length of a spell, in roots of the rows."""
_VOLATILITY_ERROR = 2.2
"""The relative error of a volatility, times the root of the rows, under GARCH(1, 1) with coefficients 0.1 and 0.85."""


def _autocovariances(centred: Floats, lags: int) -> Floats:
    return np.array([centred[lag:] @ centred[: len(centred) - lag] for lag in range(lags + 1)]) / len(centred)


def politis_white(series: Floats) -> float:
    """The circular block length with the least squared error in a mean's variance.

    Politis and White (2004), as corrected by Patton, Politis and White (2009).
    """
    n = len(series)
    quiet_run = max(5, int(math.log10(n)))
    most_lags = min(math.ceil(math.sqrt(n)) + quiet_run, n - 1)
    covariances = _autocovariances(series - series.mean(), most_lags)
    is_quiet = np.abs(covariances) < 2 * math.sqrt(math.log10(n) / n) * covariances[0]
    first_quiet = next((lag for lag in range(1, most_lags - quiet_run + 1) if is_quiet[lag : lag + quiet_run].all()), n)
    lags = np.arange(1, min(2 * first_quiet, most_lags) + 1)
    tapered = np.minimum(1, 2 * (1 - lags / lags[-1])) * covariances[lags]
    long_run, moment = covariances[0] + 2 * tapered.sum(), 2 * lags @ tapered
    longest = math.ceil(min(3 * math.sqrt(n), n / 3))
    return float(min((1.5 * n * (moment / long_run) ** 2) ** (1 / 3), longest)) if long_run else longest


def _evidence(centred: Floats, window: int) -> tuple[float, float]:
    """A t statistic for positive dependence within the window, and the factor on a mean's variance that it implies.

    Each term is scaled by the terms' own sizes, so that heavy tails and rare events do not pass for dependence.
    """
    weights = np.append(0.0, 1 - np.arange(1, window + 1) / (window + 1))
    terms = centred * np.convolve(centred, weights)[: len(centred)]
    return float(terms.sum() / (math.sqrt(terms @ terms) or 1)), float(1 + 2 * terms.sum() / (centred @ centred))


class Dependence(NamedTuple):
    block: int = 1
    inflation: float = 1.0
    """The greatest factor on a mean's variance, among the series whose dependence is beyond doubt."""

    @property
    def is_plain(self) -> bool:
        return self.inflation > _NOTABLE_INFLATION

    @classmethod
    def of(cls, series: Floats) -> "Dependence":
        """Of several series, one a row. Negative dependence only makes a bound safer, and is ignored."""
        n, block, inflation = series.shape[1], 1, 1.0
        varying = [one / np.abs(one).max() for one in series - series.mean(axis=1, keepdims=True) if np.ptp(one)]
        windows = (2, 2 * math.ceil(n ** (1 / 3)))
        for one in varying if n >= LEAST_ROWS else []:
            for window in windows:
                statistic, factor = _evidence(one, window)
                chance = special.ndtr(-statistic) * len(varying)
                block = max(block, math.ceil(politis_white(one))) if chance < _SUSPECT else block
                inflation = max(inflation, factor) if chance < _PLAIN else inflation
        return cls(block, inflation)


def _standardised(columns: Floats) -> Floats:
    centred = columns - columns.mean(axis=0)
    deviations = np.sqrt((centred**2).mean(axis=0))
    varies = deviations > ROUNDING * np.abs(columns).max(axis=0)
    return np.asarray(centred[:, varies] / deviations[varies])


def most_persistent(table: Floats) -> Floats:
    """As a row of series: the column that follows its last value most, if chance does not explain that."""
    columns = _standardised(table)
    scores = (columns[1:] * columns[:-1]).sum(axis=0) / math.sqrt(len(table))
    is_found = len(scores) > 0 and special.ndtr(-scores.max()) * len(scores) < _SUSPECT / 3
    return columns.T[[scores.argmax()] if is_found else []]


def _without_common(columns: Floats) -> Floats:
    """What is left of each column beside their mean, with that mean as the first."""
    common = columns.mean(axis=1, keepdims=True)
    return np.hstack([common, columns - common * (common.T @ columns) / max(float((common**2).sum()), ROUNDING)])


def _variance_ratio(columns: Floats) -> float:
    """The variance of standardised columns' sums over a spell, as a multiple of that of independent rows."""
    rows, window = len(columns), min(round(_SPELL * len(columns) ** 0.5), len(columns) // 4)
    sums = np.cumsum(columns, axis=0)
    spells = sums[window:] - sums[:-window]
    return float((spells**2).mean()) / (window * (1 - window / rows)) if columns.size else 1.0


def _innovations(table: Floats) -> Floats:
    """The standardised columns, less what each one's last value predicts. Blocks allow for that part."""
    columns = _standardised(table)
    return columns[1:] - (columns[1:] * columns[:-1]).mean(axis=0) * columns[:-1]


def pooled_kurtosis(table: Floats) -> float:
    columns = _standardised(table)
    return float((columns**4).mean()) if columns.size else 0.0


class Spells(NamedTuple):
    """Calm and wild spells, as the factors by which they raise the variance of a mean absolute deviation.

    One column shows too little of them, so all are pooled.
    """

    rows: int
    common: float = 1.0
    own: float = 1.0
    """Of the columns beside one another."""

    @classmethod
    def of(cls, table: Floats) -> "Spells":
        if not (columns := _innovations(table)).size:
            return cls(len(table))
        sizes = [np.abs(_standardised(one)) for one in (columns, _without_common(columns))]
        own = max(_variance_ratio(_standardised(one - one.mean(axis=1, keepdims=True))) for one in sizes)
        common = _variance_ratio(_standardised(sizes[columns.shape[1] > 1].mean(axis=1, keepdims=True)))
        return cls(len(table), max(common, 1.0), max(own, 1.0))

    @staticmethod
    def exposure(table: Floats, weights: Floats, slopes: Floats) -> Floats:
        """How a portfolio's mean term grows with the log volatility of the columns' mean, and of what each adds to it.

        ``slopes`` are those of each row's term in the portfolio's return.
        """
        centred = table - table.mean(axis=0)
        parts = slopes @ _without_common(centred) / len(table)
        return np.append(slopes @ centred @ weights / len(table) - parts[1:] @ weights, parts[1:] * weights)

    def margin(self, exposure: Floats, level: float, side: int) -> float:
        """How far the true volatilities may move that mean to one side. They can rise by more than they can fall."""
        seen = np.sqrt(1 - 1 / np.array([self.common, self.own]))
        common, own = special.ndtri(level) * _VOLATILITY_ERROR * seen / math.sqrt(self.rows)
        total = float(exposure.sum())
        return math.hypot(total * math.expm1(math.copysign(common, side * total)), own * np.linalg.norm(exposure))
