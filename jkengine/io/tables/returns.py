"""Reading a table of returns or prices."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jkengine import _checks
from jkengine._errors import InputError, warn
from jkengine.io.tables.dates import periods_a_year
from jkengine.io.tables.formats import grid_of
from jkengine.io.tables.kinds import KINDS, infer_kind, refuse_cumulative
from jkengine.io.tables.layout import find_tables
from jkengine.io.tables.numbers import MISSING_CODES
from jkengine.io.tables.suspects import other_readings, refuse_quotes, suspicious_moves
from jkengine.io.tables.table import Numbers, read_numbers
from jkengine.io.text import label_of, read_bytes
from jkengine.problems.portfolio.stale_prices import period_of
from jkengine.problems.roles.names import listed

_CUMULATIVE = {"cumulative": 1, "cumulative-percent": 100}
_LEVELS = ("prices", *_CUMULATIVE)


def read_returns(
    path: Any,
    *,
    kind: str | None = None,
    missing: str = "error",
    columns: Iterable[str] | str | None = None,
    sheet: str | None = None,
    table: int = 1,
    decimal: str | None = None,
    day_first: bool | None = None,
    accept_suspect: bool = False,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Net returns, oldest row first, from CSV, TSV, xlsx or Parquet, gzipped or not.

    What was inferred is listed in the result's ``attrs["notes"]``, and doubts in ``attrs["warnings"]``.
    Where a file allows two readings, the error names the keyword that settles it.

    Parameters
    ----------
    path : path, '-' or open file
        '-' is standard input.
    kind : {'returns', 'percent', 'gross', 'prices', 'log', 'cumulative', 'cumulative-percent'}, optional
        By default it is inferred, as one of the first four.
    missing : {'error', 'drop'}
        'drop' leaves out the rows that have a missing value. Rows of prices go before returns are taken, so no
        move is lost.
    columns : sequence of str, optional
        The assets to keep, in order.
    sheet : str, optional
        A workbook's sheet. By default it is the first with numbers.
    table : int
        Which of several stacked tables to read, from 1.
    decimal : {'.', ','}, optional
        By default it is inferred.
    day_first : bool, optional
        Whether 01/02/2024 is in February. By default it is inferred.
    accept_suspect : bool
        Take as real a price that jumps as if its unit had changed, or that stops moving for long. Those are refused
        by default, because such an asset takes most of a portfolio's weight.
    encoding : str, optional
        The code page of a text file that is not Unicode, such as 'cp1251'. By default it is guessed.

    Returns
    -------
    DataFrame
        One column an asset, with the dates as the index if there are any.

    Raises
    ------
    InputError
        If the file cannot be read in just one way. It names the line and the column.

    Examples
    --------
    >>> import io
    >>> prices = io.StringIO("Date,Fund\\n2024-01-31,100\\n2024-02-29,110\\n2024-03-31,99")
    >>> jk.read_returns(prices)["Fund"].round(2).tolist()
    [0.1, -0.1]
    """
    _checks.choice("missing", missing, ["error", "drop"])
    for name, value, options in (("kind", kind, KINDS), ("decimal", decimal, [".", ","])):
        if value is not None:
            _checks.choice(name, value, options)
    wanted = columns.split(",") if isinstance(columns, str) else None if columns is None else list(map(str, columns))
    grid = grid_of(read_bytes(path), label_of(path), encoding, sheet)
    tables, label = find_tables(grid), grid.label
    if _checks.integer("table", table, 1) > len(tables):
        raise InputError(f"{label} has {len(tables)} table(s), so --table cannot be {table}.")
    chosen = tables[table - 1]
    if len(chosen.rows) < 2:
        raise InputError(
            f"{label} has only one row of numbers, at line {grid.lines[chosen.rows[0]]}. Two or more are needed."
        )
    numbers = read_numbers(grid, chosen, wanted, decimal, day_first)
    notes = grid.notes + chosen.notes
    if len(tables) > 1:
        notes.append(f"Read table {table} of {len(tables)}; choose another with --table.")
    numbers = _joined_by_day(_without_empty_start(numbers, notes), notes)
    if wanted is None:
        refuse_quotes(numbers.values, label)
    returns = _net_returns(numbers, kind, missing, label, notes)
    returns.attrs["warnings"] = list(warn(suspicious_moves(returns, label, accept_suspect)))
    return returns


def _without_empty_start(numbers: Numbers, notes: list[str]) -> Numbers:
    if not (numbers.values.iloc[0].isna().all() and numbers.values.iloc[1:2].notna().any(axis=None)):
        return numbers
    notes.append("Left out the first row, which is empty, as pct_change() leaves it.")
    lines = None if numbers.lines is None else numbers.lines[1:]
    return dataclasses.replace(numbers, values=numbers.values.iloc[1:], lines=lines)


def _net_returns(numbers: Numbers, kind: str | None, missing: str, label: str, notes: list[str]) -> Any:
    """With all the notes in its ``attrs``."""
    frame = _without_codes(numbers, label)
    is_dated = isinstance(frame.index, pd.DatetimeIndex)
    spacing = periods_a_year(frame.index.to_numpy()) if is_dated and numbers.dates_certain else None
    per_year = None if spacing is None else spacing[1]
    if missing == "error":
        _refuse_missing(numbers, frame, label, "is missing")
    launched = _without_leading_zeros(frame)
    if kind is None and not numbers.prices:
        refuse_cumulative(frame, label)
    found = _kind(numbers, frame, launched, kind, per_year, label)
    if kind is None and not any(numbers.percent):
        notes += other_readings(frame, found, per_year, label, numbers.prices)
    if found == "prices":
        frame = launched
        if not is_dated:
            notes.append("There are no dates, so the first row is taken as the oldest.")
        if missing == "error":
            _refuse_missing(numbers, frame, label, "comes before its first price, so it is missing")

    returns = _as_returns(numbers, frame, found, label)
    if dropped := len(frame) - len(returns) - (found in _LEVELS):
        spanning = " A return across them spans several periods." if found in _LEVELS else ""
        notes.append(f"Dropped {dropped:,} of {len(frame):,} rows for missing values.{spanning}")
    if len(returns) < 2:
        raise InputError(
            f"{label} leaves {len(returns)} complete row(s) of returns. Two or more are needed.{_gappy(frame)}"
        )
    returns = returns.rename_axis("date") if is_dated else returns.reset_index(drop=True)
    rows = f"{len(frame):,} {spacing[0] + ' ' if spacing else ''}rows"
    returns.attrs["notes"] = [f"read {rows} of {frame.shape[1]:,} assets as {KINDS[found]}", *notes]
    returns.attrs["dates_certain"] = numbers.dates_certain
    return returns


def _gappy(frame: Any) -> str:
    """Names the columns that cost most rows."""
    missing = frame.isna().sum().sort_values(ascending=False, kind="stable")
    shown = [f"{name} in {count:,} rows" for name, count in missing[missing > 0].items()]
    return f" Values are missing for {listed(shown)}. Leave out such assets with --columns." if shown else ""


def _joined_by_day(numbers: Numbers, notes: list[str]) -> Numbers:
    """Daily series from two time zones have rows of their own when they are joined on the time."""
    frame = numbers.values
    if not isinstance(frame.index, pd.DatetimeIndex) or not (days := frame.index.normalize()).has_duplicates:
        return numbers
    by_day = frame.groupby(days)
    if (by_day.count() > 1).any(axis=None):  # Several values a day are intraday data.
        return numbers
    times = ", ".join(sorted(set(frame.index.strftime("%H:%M")))[:4])
    notes.append(f"The assets have different times of day ({times}), so their rows were joined by day.")
    return dataclasses.replace(numbers, values=by_day.first(), lines=None)


def _without_codes(numbers: Numbers, label: str) -> Any:
    frame = numbers.values
    if (frame.to_numpy() <= max(MISSING_CODES)).any():
        frame = frame.mask(np.isin(frame.to_numpy(), MISSING_CODES))
    unknown = frame.columns[np.isnan(frame.to_numpy()[0])]
    empty = [name for name in unknown if frame[name].isna().all()]
    if empty or len(frame) < 2:
        what = f"no values for {empty[0]}. Leave it out with --columns" if empty else "too few periods"
        raise InputError(f"{label} has {what}.")
    return frame


def _without_leading_zeros(frame: Any) -> Any:
    """If these are prices, zeros before a first positive one stand for the time before a launch."""
    values = frame.to_numpy()
    if (values[0] > 0).all():
        return frame
    late = np.flatnonzero(~(np.abs(values[0]) > 0))
    late = late[~(values[:, late] < 0).any(axis=0) & (values[:, late] > 0).any(axis=0)]
    if not len(late):
        return frame
    before = np.zeros(values.shape, bool)
    before[:, late] = ~np.logical_or.accumulate(values[:, late] > 0, axis=0)
    return frame.mask(before)


def _refuse_missing(numbers: Numbers, frame: Any, label: str, problem: str) -> None:
    mend = "Use --missing drop to leave out such rows, or --columns to leave out the asset."
    _refuse(numbers, frame.isna(), label, problem, mend)


def _kind(numbers: Numbers, frame: Any, launched: Any, given: str | None, per_year: float | None, label: str) -> str:
    if not any(numbers.percent):
        return given or ("prices" if numbers.prices else infer_kind(launched, per_year, numbers.in_percent, label))
    bare = [
        name for name, signed in zip(frame.columns, numbers.percent, strict=True) if not signed and frame[name].any()
    ]
    if given not in (None, "percent", "returns", *_CUMULATIVE):
        raise InputError(f"{label} has % signs, so it holds percent returns, not --kind {given}.")
    if bare and given not in ("percent", "cumulative-percent"):
        raise InputError(
            f"In {label}, the column {bare[0]} has no % signs, but others do. Choose assets of one kind with "
            "--columns, or give --kind percent."
        )
    return "cumulative-percent" if given in _CUMULATIVE else "percent"


def _as_returns(numbers: Numbers, frame: Any, kind: str, label: str) -> Any:
    """Net returns, without the rows that lack a value."""
    frame = 1 + frame / _CUMULATIVE[kind] if kind in _CUMULATIVE else frame
    complete = frame.dropna() if np.isnan(frame.to_numpy()).any() else frame
    if kind in _LEVELS:
        _refuse(
            numbers, frame <= 0, label, "is not a positive price", "Correct it, or give --kind if these are not prices."
        )
        # Rows go before returns are taken, so that the move across a gap is kept.
        prices = complete.to_numpy()
        return pd.DataFrame(prices[1:] / prices[:-1] - 1, complete.index[1:], complete.columns, copy=False)
    if kind == "log":
        return np.expm1(complete)
    total_loss = {"returns": -1, "percent": -100, "gross": 0}[kind]
    problem = f"is a loss of over 100% in {KINDS[kind]}"
    _refuse(numbers, frame < total_loss, label, problem, "Correct it, or give another --kind.")
    return complete / 100 if kind == "percent" else complete - 1 if kind == "gross" else complete


def _refuse(numbers: Numbers, where: Any, label: str, problem: str, mend: str) -> None:
    marked = where.to_numpy()
    if not marked.any():
        return
    row, column = np.argwhere(marked)[0]
    frame = numbers.values
    value, when = frame.iat[row, column], period_of(frame.index, row)
    line = "" if numbers.lines is None else f", line {numbers.lines[row]}"
    shown = "" if np.isnan(value) else f", {value:g},"
    others = f" So are {marked.sum() - 1:,} more values." if marked.sum() > 1 else ""
    raise InputError(f"{label}{line}: the value of {frame.columns[column]} {when}{shown} {problem}.{others} {mend}")
