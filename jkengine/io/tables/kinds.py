"""Whether a table holds net returns, percent returns, gross returns or prices."""

import re
from typing import Any

import numpy as np

from jkengine._errors import InputError
from jkengine._types import Bools, Floats

KINDS = {
    "returns": "net returns",
    "percent": "percent returns",
    "gross": "gross returns",
    "prices": "prices",
    "log": "log returns",
    "cumulative": "cumulative returns",
    "cumulative-percent": "cumulative percent returns",
}
_PRICE_STEP = 0.35
"""A price usually moves by less than this share in a period."""
_LEAST_LEVEL, _PENNY = 0.5, 0.02
"""A positive column above the first is no net return. Above the second it is a cheap price, if it wanders."""
_WANDERS, _SMOOTH, _SMOOTH_IF_REBASED, _ROUGH = 0.3, 0.7, 1.2, 1.3
"""Thresholds of ``_roughness``."""
_SHORT, _A_YEAR, _ROWS_A_BAD_CELL, _LONG = 10, 12, 20, 30
"""Numbers of rows."""
_MOST_NET_SPREAD, _PERCENT_SPREAD, _PERCENT_VOLATILITY = 0.28, 1.5, 6
_CUMULATIVE, _NARROW, _NEAR_ZERO_IN_STEPS = 0.45, 3, 5
_ENOUGH_ROWS = 1_000
_PERCENT_NAME = re.compile(r"(?<![\d\s])\s*%|^%|\bpercent\b", re.IGNORECASE)


def _ask(label: str, *options: str) -> InputError:
    described = " or ".join(KINDS[option] for option in options)
    flags = " or ".join(f"--kind {option}" for option in options)
    return InputError(f"The numbers in {label} could be {described}. Say which with {flags}.")


def infer_kind(frame: Any, periods_a_year: float | None, in_percent: bool, label: str) -> str:
    """The one reading that the numbers allow; an error that asks, if there are two."""
    columns = [_first_values(column) for column in frame.to_numpy().T]
    names = [name for name, column in zip(frame.columns, columns, strict=True) if len(column)]
    columns = [column for column in columns if len(column)]
    medians = np.array([np.median(column) for column in columns])
    columns, positive, levels = _levels(columns, medians)
    in_percent = in_percent or all(map(_PERCENT_NAME.search, names))
    if positive.all():
        steps = np.array([_relative_step(column) for column in columns])
        # Penny stocks and a riskless rate are both small, positive and smooth.
        is_smooth = min(map(len, columns)) > 3 and (steps < _PRICE_STEP).all()
        if is_smooth and (in_percent or medians.max() <= _LEAST_LEVEL) and any(map(np.ptp, columns)):
            raise _ask(label, "returns", "percent", "prices", "cumulative")
        # Beside clear prices, a small number that moves in small steps is a cheap stock.
        moves = np.array([np.ptp(column) > 0 for column in columns])
        if levels.any() and (levels | (moves & (steps < _PRICE_STEP))).all():
            return _gross_or_prices(columns, medians, label)

    varying = [column for column, level in zip(columns, levels, strict=True) if not level and np.ptp(column) > 0]
    weekends = periods_a_year == 252 and (frame.index[:_ENOUGH_ROWS].day_of_week > 4).any()
    kind = _net_or_percent(varying, periods_a_year, weekends, in_percent, label) if varying else "returns"
    # In percent, a riskless rate is a positive series too.
    strays = levels & (medians > (20 / (periods_a_year or 1) if kind == "percent" else 0.2))
    if strays.any():
        raise InputError(
            f"In {label}, the column {names[int(strays.argmax())]} looks like prices or gross returns, but "
            f"{names[int(levels.argmin())]} looks like returns. Choose assets of one kind with --columns, or give "
            "--kind, such as --kind prices."
        )
    return kind


def refuse_cumulative(frame: Any, label: str) -> None:
    """Those have been at or below zero, as no price has, and each row is nearly the one before.

    A riskless rate is like that too, but stays within a narrow range while other assets move.
    """
    columns = [_first_values(column) for column in frame.to_numpy().T]
    signed = [j for j, column in enumerate(columns) if len(column) >= _A_YEAR and np.ptp(column) and column.min() <= 0]
    is_smooth = {j: _roughness(columns[j]) < _CUMULATIVE for j in signed if not _has_bad_price(columns[j])}
    widest = max((np.ptp(columns[j]) for j in is_smooth), default=0)
    if drifting := [frame.columns[j] for j in is_smooth if is_smooth[j] and np.ptp(columns[j]) > widest / _NARROW]:
        raise InputError(
            f"In {label}, each value of {drifting[0]} is nearly the one before, so these look like cumulative returns. "
            "Say so with --kind cumulative or --kind cumulative-percent, or else give --kind returns or --kind percent."
        )


def _has_bad_price(column: Floats) -> bool:
    """Or zeros from before a launch: then the positive values all lie far from zero."""
    good = column[column > 0]
    return len(good) > 1 and bool(good.min() > _NEAR_ZERO_IN_STEPS * np.median(np.abs(np.diff(good))))


def _levels(columns: list[Floats], medians: Floats) -> tuple[list[Floats], Bools, Bools]:
    """The columns without a short one's bad price, which is reported later; which are positive; which are levels."""
    positive = np.array([_is_nearly_positive(column) for column in columns])
    columns = [
        column[column > 0] if keep and len(column) < _ROWS_A_BAD_CELL else column
        for keep, column in zip(positive, columns, strict=True)
    ]
    wanders = np.array(
        [
            keep and len(one) >= _A_YEAR and _roughness(one) < _WANDERS
            for keep, one in zip(positive, columns, strict=True)
        ]
    )
    return columns, positive, positive & (medians > np.where(wanders, _PENNY, _LEAST_LEVEL))


def _is_nearly_positive(column: Floats) -> bool:
    """In a short table, one bad cell counts only among values that move like prices."""
    bad = int((column <= 0).sum())
    if bad <= len(column) // _ROWS_A_BAD_CELL:
        return True
    good = column[column > 0] if bad == 1 else column[:0]
    return len(good) > 1 and good.min() > 2 and _relative_step(good) < _PRICE_STEP / 2


def _first_values(column: Floats) -> Floats:
    head = column[:_ENOUGH_ROWS]
    return column[~np.isnan(column)][:_ENOUGH_ROWS] if np.isnan(head).any() else head


def _relative_step(column: Floats) -> float:
    return float(np.median(np.abs(np.diff(column)) / np.abs(column[1:]).clip(min=1e-100))) if len(column) > 1 else 0.0


def _roughness(column: Floats) -> float:
    """About 2 for independent values, and near 0 for a random walk. NaN for a constant."""
    return float(np.mean(np.diff(column) ** 2) / column.var()) if np.ptp(column) > 0 else np.nan


def _gross_or_prices(columns: list[Floats], medians: Floats, label: str) -> str:
    varying = [column for column in columns if np.ptp(column) > 0]
    length = min(map(len, columns))
    roughness = np.median([_roughness(column) for column in varying]) if varying else np.nan
    if ((medians > 0.7) & (medians < 1.5)).all():
        rebased = all(column[0] == 1 for column in columns)
        # In a short table either kind can be rough or smooth by chance, but gross returns also scatter around 1.
        centred = 2 * sum(abs(column.mean() - 1) < column.std() for column in varying) >= len(varying)
        if (
            length >= _SHORT
            and roughness < (_SMOOTH_IF_REBASED if rebased else _SMOOTH)
            and (rebased or length >= _LONG or not centred)
        ):
            return "prices"
        if length >= _SHORT and roughness > _ROUGH and not rebased and (length >= _LONG or centred):
            return "gross"
        raise _ask(label, "gross", "prices")
    jumps = [_relative_step(column) for column in varying]
    # Of ranks, so that one price in other units does not make a random walk look rough.
    if roughness > _ROUGH:
        roughness = np.median([_roughness(column.argsort(kind="stable").argsort().astype(float)) for column in varying])
    if varying and (np.median(jumps) > _PRICE_STEP or (length >= _LONG and roughness > _ROUGH)):
        raise _ask(label, "prices", "percent")
    return "prices"


def _net_or_percent(
    columns: list[Floats], periods_a_year: float | None, weekends: bool, in_percent: bool, label: str
) -> str:
    # A robust spread, so that one stray cell cannot change the reading of all.
    spread = np.median([np.sort(np.abs(column))[round(0.68 * (len(column) - 1))] for column in columns])
    impossible = sum((column < -1).sum() for column in columns)
    if periods_a_year is None:
        net, percent = spread <= _MOST_NET_SPREAD, spread >= _PERCENT_SPREAD or (spread >= 0.45 and impossible > 1)
    else:
        volatility = spread * np.sqrt(periods_a_year)
        # Short bonds in percent look like coins in net returns, but only coins trade at weekends.
        net = volatility <= (1.5 if weekends else 1.0) and spread <= 0.5
        percent = volatility >= _PERCENT_VOLATILITY or spread >= _PERCENT_SPREAD or (not net and impossible > 1)
    # Measured returns are published to two decimals in percent, but hardly ever as fractions.
    measured = len(columns[0]) >= _LONG or (periods_a_year or 0) > 12
    coarse = measured and all(np.abs(column - column.round(2)).max() < 1e-9 for column in columns)
    if (net and (coarse or in_percent)) or not (net or percent or in_percent):
        raise _ask(label, "returns", "percent")
    return "returns" if net else "percent"
