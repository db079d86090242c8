"""Whether a series depends on its own past, and how long a resampled block must then be."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jkengine._types import Floats

_SUSPECT, _PLAIN = 0.03, 0.001
"""The chances that independent rows look so, over all the series together."""
_NOTABLE_INFLATION = 1.3
_LEAST_ROWS, _ROUNDING = 16, 1e-12
_SPELL = 1.5
"""The length of a spell, in roots of the rows."""
VALUES_THAT_SHOW_MEMORY, _LEAST_SEEN = 1_500, 1 / 3
"""Fewer values show only a share of their calm and wild spells."""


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
        for one in varying if n >= _LEAST_ROWS else []:
            for window in windows:
                statistic, factor = _evidence(one, window)
                chance = special.ndtr(-statistic) * len(varying)
                block = max(block, math.ceil(politis_white(one))) if chance < _SUSPECT else block
                inflation = max(inflation, factor) if chance < _PLAIN else inflation
        return cls(block, inflation)


def _standardised(columns: Floats) -> Floats:
    centred = columns - columns.mean(axis=0)
    deviations = np.sqrt((centred**2).mean(axis=0))
    varies = deviations > _ROUNDING * np.abs(columns).max(axis=0)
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
    return np.hstack([common, columns - common * (common.T @ columns) / max(float((common**2).sum()), _ROUNDING)])


def _spell(rows: int) -> int:
    return min(round(_SPELL * rows**0.5), rows // 4)


def _variance_ratio(columns: Floats) -> float:
    """The variance of standardised columns' sums over a spell, as a multiple of that of independent rows."""
    rows, window = len(columns), _spell(len(columns))
    sums = np.cumsum(columns, axis=0)
    spells = sums[window:] - sums[:-window]
    return float((spells**2).mean()) / (window * (1 - window / rows)) if columns.size else 1.0


def _innovations(table: Floats) -> Floats:
    """The standardised columns, less what each one's last value predicts. Blocks allow for that part."""
    columns = _standardised(table)
    return columns[1:] - (columns[1:] * columns[:-1]).mean(axis=0) * columns[:-1]


class Drift(NamedTuple):
    """Slow swings of the columns' means. One that is too faint to show in each column can show in all together."""

    block: int = 1
    factor: float = 1.0
    """On the variance of a mean, as far as it shows within a spell."""

    @classmethod
    def of(cls, table: Floats) -> "Drift":
        if (columns := _innovations(table)).shape[1] < 2:
            return cls()
        columns = _standardised(_without_common(columns))
        (rows, count), factor = columns.shape, _variance_ratio(columns)
        overlap = float(((columns.T @ columns / rows) ** 2).sum()) - count**2 / rows
        # Correlated columns count as fewer, and overlapping sums as half as many again as disjoint ones.
        degrees = 1.5 * count**2 / max(overlap, count) * (rows / _spell(rows) - 1)
        return cls(_spell(rows), factor) if special.chdtrc(degrees, degrees * factor) < _SUSPECT / 3 else cls()


def volatility_memory(table: Floats) -> float:
    """By what factor calm and wild spells raise the sampling variance of the columns' variances, beside one another.

    One column shows too little of that, so all are pooled. A spell that they share moves no decision, and is left out.
    """
    if (columns := _innovations(table)).shape[1] < 2:
        return 1.0
    seen = max(_spell_factor(columns), _spell_factor(_without_common(columns)), 1.0)
    return 1 + (seen - 1) / float(np.clip(table.size / VALUES_THAT_SHOW_MEMORY, _LEAST_SEEN, 1))


def size_memory(terms: Floats) -> float:
    """The same for one series of squares or the like. Their roots show spells better than they do themselves."""
    return max(_variance_ratio(_standardised(np.sqrt(np.abs(terms - np.median(terms)))[:, None])), 1.0)


def _spell_factor(columns: Floats) -> float:
    sizes = np.abs(_standardised(columns))
    return _variance_ratio(_standardised(sizes - sizes.mean(axis=1, keepdims=True))) if sizes.shape[1] > 1 else 1.0
