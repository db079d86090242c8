"""The argument ``block``: whether fixed rows are resampled one by one, or in runs that keep their dependence."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jkengine import _checks
from jkengine._errors import InputError, NoValue
from jkengine._types import DecisionVector, Floats, ScenarioRows
from jkengine.estimators.dependence import Dependence
from jkengine.problems.model import Model

RIVALS = 8
"""So many resampled solutions show the directions in which a solution errs."""
FOR_COVERAGE = 2
"""Politis and White's length suits an estimate of the variance, but leaves it too low for a bound."""
_LEAST_BLOCKS, _FEWEST_STRETCHED, _ENOUGH_BLOCKS = 3, 8, 12
_MOST_COLUMNS = 100


class Blocks(NamedTuple):
    length: int
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def assumption(self) -> str:
        if self.length == 1:
            return "the rows are independent draws from one distribution"
        return f"the rows are one stationary series in time order, whose memory is shorter than {self.length} rows"

    @classmethod
    def of(cls, block: int | str, series: Floats, stretch: int = 1) -> "Blocks":
        """``series`` has a row for each quantity whose mean matters, with a value for each row of the data.

        An automatic length above 1 is multiplied by ``stretch``.
        """
        rows, found = series.shape[1], Dependence.of(series)
        length = found.block if is_automatic(block, rows) else int(block)
        doubts = []
        if block == 1 and found.is_plain:
            doubts.append(
                f"The rows plainly depend on their past, which multiplies variances by {found.inflation:.1f} or more, "
                "but block=1 takes them as independent."
            )
        if length > 1 and rows < _ENOUGH_BLOCKS * length:
            doubts.append(
                f"The {rows:,} rows hold only {rows // length} blocks of {length}, too few to show their error. Are "
                "they sorted, or do they have a trend?"
            )
        if block != "auto" or length == 1:
            return cls(length, (), tuple(doubts))
        length = max(min(stretch * length, rows // _FEWEST_STRETCHED), length)
        return cls(
            length, (f"The rows depend on their past, so they are resampled in blocks of {length}.",), tuple(doubts)
        )


def is_automatic(block: int | str, rows: int) -> bool:
    """It checks the argument too."""
    if isinstance(block, str):
        if block != "auto":
            raise InputError(f"block must be 'auto' or a number of rows, not {block!r}.")
        return True
    _checks.integer("block", block, 1, max(1, rows // _LEAST_BLOCKS))
    return False


def columns_of(table: Floats) -> Floats:
    """The first of those that hold numbers."""
    is_numeric = table.dtype.kind in "biuf"
    return table.reshape(len(table), -1)[:, :_MOST_COLUMNS].astype(float) if is_numeric else np.empty((len(table), 0))


def series_of_table(table: Floats) -> Floats:
    """Where nothing is known of what will be computed: the columns, and their squared deviations."""
    columns = columns_of(table).T
    return np.vstack([columns, (columns - columns.mean(axis=1, keepdims=True)) ** 2])


def series_of_model(model: Model, rows: ScenarioRows, x: DecisionVector, rivals: Iterable[DecisionVector]) -> Floats:
    """The objective of x, and its differences from the rivals'. Dependence matters only where it reaches those."""
    if not model.is_expectation:
        return series_of_table(rows)
    series = [own := model.values(x, rows)]
    for rival in rivals:
        with contextlib.suppress(NoValue):  # It has no recourse in some row.
            series.append(model.values(rival, rows) - own)
    return np.array([one for one in series if np.isfinite(one).all()]).reshape(-1, len(rows))
