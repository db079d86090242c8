"""What a table's numbers cannot settle, and moves that are more likely faults than history."""

import re
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.problems.portfolio.stale_prices import period_of, stale_price_doubts
from jkengine.problems.roles.names import listed

_LOG_NAME = re.compile(r"(?<![a-z])(log|ln)[\s_.(-]*(ret|r\b|\(|diff|chang)|logarithm|continuously", re.IGNORECASE)
_YIELD_NAME = re.compile(
    r"(dgs|gs|dtb|tb|dfii|dswp)\d+(mo|wk|ms|yr)?|fedfunds|dff|sofr|sonia|estr|eonia|(eur|l)ibor.*|\^(tnx|irx|fvx|tyx)"
    r"|(\w+ )?\d+ ?(y|yr|year|m|mo|month)s?|(interest |policy )?rate|(?!.*high.?yield).*\b(yield|ytm)s?\b.*",
    re.IGNORECASE,
)
_HIGHEST_YIELD = 25
_NOTABLE_DRAG = 0.015
"""A year: how much the mean of log returns must differ from that of net ones for a mix-up to be worth a note."""
_FEW_ROWS, _ENOUGH_ROWS = 60, 500
_JUMP, _JUMP_IN_USUAL_MOVES = np.log(4.5), 10
_UNIT_CHANGE = np.log(70)
_MOST_NAMED = 5
_LONG_RUN = 5
_QUOTES, _ROWS_OF_QUOTES, _MOVES_APART, _STEADY = (3, 4), 10, 8, 0.001


def other_readings(frame: Any, kind: str, periods_a_year: float | None, label: str, is_quoted: bool) -> list[str]:
    """Notes on what else an inferred kind could be; an error that asks, where the names point elsewhere."""
    values, notes = frame.to_numpy(), []
    if kind in ("returns", "percent") and (logarithms := next(filter(_LOG_NAME.search, frame.columns), None)):
        raise InputError(
            f"The column {logarithms} of {label} looks like log returns. Say so with --kind log, or give --kind {kind}."
        )
    if kind == "returns":
        squares = np.nan_to_num(values[:_ENOUGH_ROWS]) ** 2
        if squares.mean(axis=0).max() / 2 * (periods_a_year or 12) > _NOTABLE_DRAG:
            notes.append("The numbers cannot tell net from log returns; for those give --kind log.")
        if periods_a_year is None:
            notes.append("Without regular dates, small percent returns look the same; for those give --kind percent.")
    if kind == "gross" and len(frame) < _FEW_ROWS:
        notes.append("A few volatile prices near 1 look the same; for those give --kind prices.")
    if kind == "prices" and not is_quoted:
        low = np.nanmax(values[:: max(1, len(values) // _ENOUGH_ROWS)], axis=0, initial=0) < _HIGHEST_YIELD
        if named := next(filter(_YIELD_NAME.fullmatch, frame.columns[low]), None):
            raise InputError(
                f"The column {named} of {label} looks like yields, which are neither prices nor returns. Leave it out "
                "with --columns, or give --kind prices if it holds prices."
            )
        if low.all():
            notes.append("Yields look the same as low prices, but their changes are not returns.")
    return notes


def refuse_quotes(frame: Any, label: str) -> None:
    """In any language, a day's high and low enclose its open and its close, and lie only a few moves apart."""
    values = frame.iloc[:_ENOUGH_ROWS].dropna().to_numpy()
    for size in (size for size in _QUOTES if size <= values.shape[1] and len(values) >= _ROWS_OF_QUOTES):
        for first in np.flatnonzero(sliding_window_view((values > 0).all(axis=0), size).all(axis=1)):
            if _are_quotes(window := values[:, first : first + size]):
                highest, lowest = frame.columns[first + np.array([window.sum(0).argmax(), window.sum(0).argmin()])]
                raise InputError(
                    f"{label} looks like quotes of one security: {highest} is always the highest, and {lowest} the "
                    f"lowest. Name its close with --columns, out of {listed(frame.columns[max(first - 2, 0) :])}."
                )


def _are_quotes(prices: Floats) -> bool:
    high, low = prices[:, prices.sum(axis=0).argmax()], prices[:, prices.sum(axis=0).argmin()]
    if not ((high[:, None] >= prices) & (prices >= low[:, None])).all():
        return False
    spread, move = np.log(high / low), np.median(np.abs(np.diff(np.log(high))))
    # Between securities the spread drifts. Between quotes it starts afresh in each row.
    starts_afresh = spread.std() < 2 * np.diff(spread).std() + _STEADY * move
    return bool(starts_afresh and 0 < np.median(spread) < _MOVES_APART * move)


def suspicious_moves(returns: Any, label: str, is_accepted: bool) -> list[str]:
    """Prices that change their unit or stop moving, and zeros from before a launch.

    An error for those that are almost surely faults, unless they are accepted. Warnings for the others.
    """
    values, doubts, faults = returns.to_numpy(), [], list[str]()
    with np.errstate(divide="ignore"):
        least, greatest = np.log1p(values.min(axis=0)), np.log1p(values.max(axis=0))
    for column in np.flatnonzero((np.maximum(greatest, -least) > _JUMP) & np.isfinite(least)):
        doubts += _jump(np.log1p(values[:, column]), returns.index, f"In {label}, {returns.columns[column]}", faults)
    for column in np.flatnonzero(~values[:_LONG_RUN].any(axis=0)):
        start = int(np.argmax(values[:, column] != 0))
        if start and (values[start:, column] == 0).mean() < 0.1 and values[start:, column].min() < 0:
            doubts.append(
                f"In {label}, {returns.columns[column]} has only zero returns before the one "
                f"{period_of(returns.index, start)}. If it did not exist then, leave those cells empty."
            )
            faults += doubts[-1:] if 2 * start >= len(values) else []
    stale = stale_price_doubts(values, list(returns.columns), returns.index, faults)
    if faults and not is_accepted:
        raise InputError(f"{faults[0]} If the numbers are right, give --accept-suspect.")
    if len(doubts) > _MOST_NAMED:
        doubts[_MOST_NAMED:] = [f"{len(doubts) - _MOST_NAMED} more assets of {label} have such moves."]
    return doubts + stale


def _jump(moves: Floats, index: Any, subject: str, faults: list[str]) -> list[str]:
    """A crash is one fall. A move that comes back, or one by a hundredfold that is no fall, is added to ``faults``."""
    sizes = np.abs(moves)
    far = (sizes > max(_JUMP, _JUMP_IN_USUAL_MOVES * np.quantile(sizes, 0.25))) | (sizes > _UNIT_CHANGE)
    if not far.any():
        return []
    row = int(far.argmax())
    comes_back = (far[row + 1 :] & (np.abs(moves[row + 1 :] + moves[row]) < _JUMP / 2)).any()
    move = f"{'rises' if moves[row] > 0 else 'falls'} by a factor of {np.exp(sizes[row]):.3g} {period_of(index, row)}"
    doubt = (
        f"{subject} {move}{', and then comes back' if comes_back else ''}. Is that a price in other units, such as "
        "pence among pounds, or a split?"
    )
    if comes_back or (moves > _UNIT_CHANGE).any() or sizes[0] > _UNIT_CHANGE:
        faults.append(doubt)
    return [doubt + " It counts as a real return."]
