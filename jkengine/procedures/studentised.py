"""The standard error of a statistic on each resample, from its rows' influence. The bootstrap-t needs it."""

from collections.abc import Callable

import numpy as np

from jkengine._errors import NoValue
from jkengine._types import Floats, Ints
from jkengine.engine.resampling import Resampler

MOST_ROWS = 4_000
"""A function's influence costs one call a row. With more rows, studentising changes little."""
_NUMBERS_AT_ONCE, _LARGEST_RATIO = 2**20, 4


def influence_of(statistic: Callable[[Ints], Floats], rows: int) -> Floats:
    """Of each row, up to a constant. It is swapped for the first, since a function may need all its rows."""
    parts, step = [], max(1, _NUMBERS_AT_ONCE // rows)
    for start in range(0, rows, step):
        swapped = np.arange(start, min(start + step, rows))
        try:
            parts.append(-statistic(np.where(np.arange(rows) == swapped[:, None], 0, np.arange(rows))))
        except NoValue:  # It is undefined without one of these rows, and no resample happened to show that.
            return np.zeros_like(statistic(np.arange(rows)[None]).repeat(rows, axis=0))
    return np.concatenate(parts)


def _spread(runs: Floats) -> Floats:
    """Of the blocks' sums, from an array of shape (resamples, blocks, rows in each, ...)."""
    return np.asarray(runs.sum(axis=2).std(axis=1))


def error_ratios(influence: Floats, resampler: Resampler, count: int) -> Floats:
    """For each resample: the rows' own standard error over the resample's, each from sums over blocks."""
    influence, rows = influence - influence.mean(axis=0), resampler.rows
    shape, step = (resampler.block, *influence.shape[1:]), max(1, _NUMBERS_AT_ONCE // influence.size)
    own, spreads = _spread(influence[resampler.runs(np.arange(rows)[None]) % rows].reshape(1, rows, *shape)), []
    for start in range(0, count, step):
        picks = resampler.with_replacement(start, min(start + step, count))[:, : resampler.units * resampler.block]
        spreads.append(_spread(influence[picks].reshape(len(picks), -1, *shape)))
    least = np.maximum(np.concatenate(spreads), own / _LARGEST_RATIO)
    return np.divide(own, least, out=np.ones_like(least), where=least > 0)
