"""Prices that stopped moving. One that is filled forward after a delisting makes an asset look riskless."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jkengine._types import Floats

_LEAST_RUN, _HOLIDAYS, _ROWS_A_HOLIDAY = 5, 12, 20
"""A run within a long table may be a market's holidays."""
_BY_CHANCE, _LEAST_MOVE, _MOST_NAMED = 1e-3, 1e-3, 5
_LONG_SHARE, _AT_THE_END = 0.2, (10, 0.05)
"""No halt lasts this share of the rows. One that never ends is a delisting after so many rows, or this share."""


def period_of(index: Any, row: int) -> str:
    label = row if index is None else index[row]
    return f"on {label.date()}" if hasattr(label, "date") else f"in row {row + 1}"


def _stale_run(returns: Floats) -> tuple[int, int] | None:
    """The start and the length of the longest run of zeros after a first move, if it is suspect."""
    moves = np.flatnonzero(returns)
    # Cash never loses, or moves very little.
    if not (returns < 0).any() or np.abs(returns[moves]).mean() < _LEAST_MOVE:
        return None
    lengths = np.diff(moves, append=len(returns)) - 1
    lengths[:-1] *= lengths[:-1] >= min(_HOLIDAYS, len(returns) // _ROWS_A_HOLIDAY)
    length, rows = int(lengths.max()), len(returns) - moves[0]
    other_zeros = 1 - len(moves) / (rows - length)  # A thinly traded asset has many, and so some runs.
    is_stale = length >= _LEAST_RUN and rows * other_zeros**length < _BY_CHANCE
    return (int(moves[lengths.argmax()]) + 1, length) if is_stale else None


def stale_price_doubts(returns: Floats, names: Sequence[str], index: Any, faults: list[str] | None = None) -> list[str]:
    """``index`` has the rows' dates, if there are any. A run that is too long for a halt is added to ``faults`` too."""
    doubts, rows = [], len(returns)
    for column in np.flatnonzero((returns == 0).sum(axis=0) >= _LEAST_RUN).tolist():
        if run := _stale_run(returns[:, column]):
            start, length = run
            doubts.append(
                f"The price of {names[column]} is unchanged for {length:,} rows in a row, starting "
                f"{period_of(index, start)}. If it was delisted or suspended and its last price filled forward, it "
                "looks safer than it is. Leave out the asset, or those rows."
            )
            is_delisted = start + length == rows and length >= min(_AT_THE_END[0], _AT_THE_END[1] * rows)
            if faults is not None and (is_delisted or length >= _LONG_SHARE * rows):
                faults.append(doubts[-1])
    if len(doubts) > _MOST_NAMED:
        doubts[_MOST_NAMED:] = [f"So are {len(doubts) - _MOST_NAMED} more assets' prices."]
    return doubts
