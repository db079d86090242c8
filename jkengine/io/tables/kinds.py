"""Whether a table holds net returns, percent returns, gross returns or prices."""

import re
from typing import Any

import numpy as np

from jkengine._errors import InputError
from jkengine._types import Floats

KINDS = {
    "returns": "net returns",
    "percent": "percent returns",
    "gross": "gross returns",
    "prices": "prices",
    "log": "log returns",
}
_PRICE_STEP = 0.35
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
    # One bad price must not turn prices into returns: it is reported by row later.
    positive = np.array([_is_nearly_positive(column) for column in columns])
    columns = [
        column[column > 0] if keep and len(column) < 20 else column
        for keep, column in zip(positive, columns, strict=True)
    ]
    wandering = (
        np.array([len(column) >= 12 and _roughness(column) < 0.3 for column in columns]) if positive.any() else False
    )
    levels = positive & ((medians > 0.5) | (wandering & (medians > 0.02)))
    in_percent = in_percent or all(_PERCENT_NAME.search(name) for name in names)
    # Penny stocks and a riskless rate are both small, positive and smooth.
    smooth = positive.all() and all(len(column) > 3 and _relative_step(column) < _PRICE_STEP for column in columns)
    if smooth and (in_percent or medians.max() <= 0.5) and any(map(np.ptp, columns)):
        raise _ask(label, "returns", "percent", "prices")
    # Beside clear prices, a small number that moves in small steps is a cheap stock.
    if (
        levels.any()
        and positive.all()
        and all(
            level or 0 < _relative_step(column) < _PRICE_STEP for level, column in zip(levels, columns, strict=True)
        )
    ):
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
            "--kind."
        )
    return kind


def _is_nearly_positive(column: Floats) -> bool:
    """In a short table, one bad cell counts only among values that move like prices."""
    bad = int((column <= 0).sum())
    if bad <= len(column) // 20:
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
        if length >= 10 and roughness < (1.2 if rebased else 0.7) and (rebased or length >= 30 or not centred):
            return "prices"
        if length >= 10 and roughness > 1.3 and not rebased and (length >= 30 or centred):
            return "gross"
        raise _ask(label, "gross", "prices")
    jumps = [_relative_step(column) for column in varying]
    # Of ranks, so that one price in other units does not make a random walk look rough.
    if roughness > 1.3:
        roughness = np.median([_roughness(column.argsort(kind="stable").argsort().astype(float)) for column in varying])
    if varying and (np.median(jumps) > _PRICE_STEP or (length >= 30 and roughness > 1.3)):
        raise _ask(label, "prices", "percent")
    return "prices"


def _net_or_percent(
    columns: list[Floats], periods_a_year: float | None, weekends: bool, in_percent: bool, label: str
) -> str:
    # A robust spread, so that one stray cell cannot change the reading of all.
    spread = np.median([np.sort(np.abs(column))[round(0.68 * (len(column) - 1))] for column in columns])
    impossible = sum((column < -1).sum() for column in columns)
    if periods_a_year is None:
        net, percent = spread <= 0.28, spread >= 1.5 or (spread >= 0.45 and impossible > 1)
    else:
        volatility = spread * np.sqrt(periods_a_year)
        # Short bonds in percent look like coins in net returns, but only coins trade at weekends.
        net = volatility <= (1.5 if weekends else 1.0) and spread <= 0.5
        percent = volatility >= 6 or spread >= 1.5 or (not net and impossible > 1)
    # Measured returns are published to two decimals in percent, but hardly ever as fractions.
    measured = len(columns[0]) >= 30 or (periods_a_year or 0) > 12
    coarse = measured and all(np.abs(column - column.round(2)).max() < 1e-9 for column in columns)
    if (net and (coarse or in_percent)) or not (net or percent or in_percent):
        raise _ask(label, "returns", "percent")
    return "returns" if net else "percent"
