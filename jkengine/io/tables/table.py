"""One table of a file as a DataFrame of numbers: one row a period and one column an asset."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from jkengine import _checks, _limits
from jkengine._errors import InputError
from jkengine._types import Ints
from jkengine.io.tables import dates as calendar
from jkengine.io.tables.columns import ColumnReader
from jkengine.io.tables.fields import (
    are_quotes,
    best_value,
    by_ticker,
    field_of,
    is_net_asset_value,
    is_price,
    name_key,
    side_columns,
)
from jkengine.io.tables.grid import Grid
from jkengine.io.tables.layout import Table, names_fields

_TICKER_NAMES = re.compile(r"ticker|tic|symbol|asset|permno|gvkey|cusip|name|id|security|fund|code|isin")
_LEADING_COLUMNS, _WORDY_COLUMNS = 4, 12
"""Dates and counters are looked for among so many first columns, and words among so many."""


@dataclass
class Numbers:
    values: Any
    """A DataFrame, NaN where missing, oldest row first if it has dates."""
    lines: Any
    """The file's line for each row, or None after a pivot."""
    percent: list[bool]
    """Whether each column had percent signs."""
    prices: bool
    """Whether the column names say that these are prices."""
    dates_certain: bool
    in_percent: bool = False
    """Whether a row of units says so."""


def _select(named: list[tuple[str, Any]], wanted: list[str] | None, label: str) -> dict[str, Any]:
    if wanted is not None:
        chosen = []
        for name in wanted:
            matches = [pair for pair in named if pair[0] == name.strip()]
            matches = matches or [pair for pair in named if pair[0].casefold() == name.strip().casefold()]
            if not matches:
                raise InputError(f"{label} has no asset {name!r}.{_checks.nearest(name, [own for own, _ in named])}")
            chosen += matches
        named = chosen
    selected: dict[str, Any] = {}
    for name, item in named:
        if name in selected:
            raise InputError(f"{label} has two columns named {name}. Rename one, or choose others with --columns.")
        selected[name] = item
    _checks.integer(f"The number of assets in {label}", len(selected), 1, _limits.MAX_ASSETS)
    return selected


def _closing_prices(reader: ColumnReader, candidates: list[int]) -> list[tuple[str, int]]:
    """Each ticker's adjusted close, or else its close, under two header rows in either order."""
    fields, tickers = reader.headers
    if not names_fields(fields):
        fields, tickers = tickers, fields
    best = best_value(fields[1:])
    if best is None:
        raise InputError(f"{reader.grid.label} has no Close or Adj Close columns.")
    reader.notes.append(f"Took the {best} of each ticker.")
    return [(tickers[j], j) for j in candidates if fields[j] == best]


def _quoted_assets(
    reader: ColumnReader, named: list[tuple[str, int]], wanted: list[str] | None
) -> tuple[list[tuple[str, int]], bool]:
    """One column for each security whose open, close, volume and so on are given, and whether those are prices."""
    label = reader.grid.label
    if wanted is not None and {name.strip().casefold() for name in wanted} <= {name.casefold() for name, _ in named}:
        return named, False
    groups = by_ticker(named)
    quoted = [ticker for ticker, group in groups.items() if are_quotes([field for field, _ in group])]
    if "" in quoted and not any(is_price(field) for ticker in quoted if ticker for field, _ in groups[ticker]):
        if wanted is not None:
            return named, False
        groups = {Path(label).stem: groups[""]}
    elif not quoted:
        named = named if wanted is not None else _without_side_columns(reader, named)
        return named, all(is_net_asset_value(name) for name, _ in named)
    return _closes(reader, groups)


def _without_side_columns(reader: ColumnReader, named: list[tuple[str, int]]) -> list[tuple[str, int]]:
    if 0 < len(aside := side_columns([name for name, _ in named])) < len(named):
        reader.notes.append(
            f"Left out {', '.join(aside)}: no asset. Name the assets with --columns to choose otherwise."
        )
        named = [(name, column) for name, column in named if name not in aside]
    if volume := next((name for name, _ in named if "volume" in name_key(name).split()), None):
        raise InputError(
            f"{reader.grid.label} has the column {volume}, which is not an asset. Name the assets with --columns."
        )
    return named


def _closes(reader: ColumnReader, groups: dict[str, list[tuple[str, int]]]) -> tuple[list[tuple[str, int]], bool]:
    chosen, taken = [], set()
    for ticker, group in groups.items():
        best = best_value([field for field, _ in group if is_price(field)] or [field for field, _ in group])
        columns = [column for field, column in group if field == best]
        if best is None or len(columns) > 1 or not ticker:
            raise InputError(
                f"{reader.grid.label} has quotes such as open, close or volume, but not one closing price for each "
                "security. Name the assets with --columns."
            )
        chosen.append((ticker, columns[0]))
        taken.add(best)
    shown = " or ".join(sorted(taken))
    reader.notes.append(f"Took the column {shown} " + ("of each ticker." if len(chosen) > 1 else "as the one asset."))
    return chosen, all(map(is_price, taken))


def _check_periods_run_down(reader: ColumnReader, names: list[str], dated: bool) -> None:
    label = reader.grid.label
    if not dated and calendar.are_periods((names if reader.headers else reader.grid.row(reader.rows[0]))[1:]):
        raise InputError(f"{label} has its dates across the top. Transpose it, so that each row is one period.")
    if {"jan", "feb", "apr", "jun", "jul", "sep", "nov"} <= {
        name[:3].casefold() for name in names if len(name) < 10
    } and len(names) < 17:
        raise InputError(f"{label} has a column for each month. Rearrange it, so that each row is one period.")


def _check_same_dates(reader: ColumnReader, names: list[str], first: int) -> None:
    """Bloomberg gives each security a column of dates, and their holidays differ."""
    for column in range(first + 2, len(names) - 1):
        if names[first] and re.sub(r"\.\d+$", "", names[column]) == names[first]:
            for position, (own, other) in enumerate(zip(reader.text(column), reader.text(first), strict=True)):
                if own and own != other:
                    problem = f"{own!r} is not the row's date, {other!r}. Align the assets on one column of dates."
                    raise reader.fail(position, str(column + 1), problem)


def _dates_and_values(reader: ColumnReader, names: list[str]) -> tuple[Any, list[int]]:
    """The dates, or None; and the columns that may hold values."""
    index, candidates = None, []
    for column, name in enumerate(names):
        is_edge = column < _LEADING_COLUMNS or column == len(names) - 1 or calendar.is_date_name(name)
        may_be_dates = is_edge and index is None and name_key(name) not in ("permno", "gvkey")
        if may_be_dates and (index := reader.dates(column, name)) is not None:
            _check_same_dates(reader, names, column)
        elif not (is_edge and reader.is_index(column, name)) and (name or reader.sample(column)):
            candidates.append(column)
    index = _with_month_and_day(reader, names, index)
    _check_periods_run_down(reader, names, index is not None)
    return index, candidates


def _without_row_labels(reader: ColumnReader, names: list[str], candidates: list[int]) -> list[int]:
    """For a table without dates, whose first column is words."""
    first = candidates[0]
    reader.drop_footer(False, first)
    if len(set(reader.text(first))) < len(reader.rows):
        raise InputError(
            f"{reader.grid.label} repeats the labels in its column {names[first]!r}. A long table needs a date column."
        )
    reader.notes.append(f"Took the column {names[first] or first + 1!r} as row labels, and kept the file's order.")
    return candidates[1:]


def _without_remarks(reader: ColumnReader, names: list[str], candidates: list[int], words: list[int]) -> list[int]:
    remarks = [j for j in words if j in candidates and reader.is_remarks(j)]
    if not 0 < len(remarks) < len(candidates):
        return candidates
    reader.notes.append(f"Left out the text in {', '.join(names[j] or f'column {j + 1}' for j in remarks)}.")
    return [j for j in candidates if j not in remarks]


def _oldest_first(frame: Any, lines: Ints, label: str) -> tuple[Any, Ints]:
    if frame.index.has_duplicates:
        position = int(frame.index.duplicated().argmax())
        raise InputError(f"{label}, line {lines[position]}: the date {frame.index[position].date()} appears twice.")
    if frame.index.is_monotonic_increasing:
        return frame, lines
    order = frame.index.argsort()
    return frame.iloc[order], lines[order]


def read_numbers(
    grid: Grid, table: Table, wanted: list[str] | None, decimal: str | None, day_first: bool | None
) -> Numbers:
    reader, label = ColumnReader(grid, table, decimal, day_first), grid.label
    header = reader.headers[-1] if reader.headers else []
    if sum(map(calendar.is_date, grid.row(table.rows[0]) + header)) > max(2, reader.width // 2):
        raise InputError(f"{label} has its dates across the top. Transpose it, so that each row is one period.")
    has_fields = len(reader.headers) == 2
    names = ["", *header[1:]] if has_fields else list(header) or [""] * reader.width
    index, candidates = _dates_and_values(reader, names)
    words = [j for j in candidates if (j < _WORDY_COLUMNS or j == candidates[-1]) and reader.is_words(j)]
    tickers = [j for j in candidates if _TICKER_NAMES.fullmatch(name_key(names[j]))]
    keys = tickers or words
    one_ticker = tickers and wanted is None and len(set(reader.text(tickers[0]))) == 1 and reader.sample(tickers[0])
    if index is not None and keys and (index.has_duplicates or one_ticker):
        return _pivot(reader, names, index, keys[0], [j for j in candidates if j not in (*words, keys[0])], wanted)
    if index is None and len(candidates) > 1 and candidates[0] in words:
        candidates = _without_row_labels(reader, names, candidates)
    if has_fields:
        named, prices = _closing_prices(reader, candidates), True
    else:
        candidates = _without_remarks(reader, names, candidates, words if wanted is None else [])
        if not header:
            reader.notes.append("There is no header, so the assets are named x0, x1 and so on.")
        named = [(names[j] or f"x{place}", j) for place, j in enumerate(candidates)]
        named, prices = _quoted_assets(reader, named, wanted)
    selected = _select(named, wanted, label)
    values, percent = reader.numbers(selected)
    frame = pd.DataFrame(values.T, index, list(selected), copy=False)
    frame, lines = _oldest_first(frame, grid.lines[reader.rows], label)
    return Numbers(frame, lines, percent, prices, reader.dates_certain, table.in_percent)


def _with_month_and_day(reader: ColumnReader, names: list[str], index: Any) -> Any:
    """Dates that are split over columns named year, month and day."""
    parts = {key: j for j, key in enumerate(map(name_key, names)) if key in ("year", "month", "day")}
    if not {"year", "month"} <= set(parts) or (index is not None and not index.has_duplicates):
        return index
    cells = zip(*(reader.text(parts[key]) for key in ("year", "month", "day") if key in parts), strict=True)
    joined = pd.to_datetime(["-".join(row) for row in cells], format="mixed", errors="coerce")
    return index if joined.isna().any() else joined


def _pivot(
    reader: ColumnReader, names: list[str], index: Any, key: int, others: list[int], wanted: list[str] | None
) -> Numbers:
    """Long form: date, ticker, value."""
    label, options = reader.grid.label, {names[j] or f"column {j + 1}": j for j in others}
    picked = [name for name in wanted or [] if name in options]
    useful = [name for name in options if name not in side_columns(list(options))]
    best = next(iter(picked or (useful if len(useful) == 1 else [])), None) or best_value(useful)
    if best is None or len(picked) > 1:
        raise InputError(
            f"{label} is a long table with the value columns {', '.join(options)}. Pick one with --columns."
        )
    values, percent = reader.numbers(
        {best: options[best]}, field_of(best) == "return" and "permno" in map(name_key, names)
    )
    long = pd.DataFrame({"date": index, "asset": reader.text(key), "value": values[0]})
    bad = long.duplicated(["date", "asset"]) | (long["asset"] == "")
    if bad.any():
        position = int(bad.argmax())
        raise reader.fail(
            position, names[key], f"the ticker {long['asset'][position]!r} is empty or has this date twice."
        )
    wanted = [name for name in wanted or [] if name not in picked] or None
    assets = list(_select([(name, None) for name in long["asset"].unique()], wanted, label))
    _checks.integer(
        f"The number of cells in {label}", long["date"].nunique() * len(assets), 1, _limits.MAX_FILE_BYTES // 8
    )
    wide = long[long["asset"].isin(assets)].pivot(index="date", columns="asset", values="value")[assets]
    reader.notes.append(f"Pivoted the column {best} by {names[key] or 'ticker'}.")
    return Numbers(
        wide.rename_axis(columns=None),
        None,
        percent * len(assets),
        is_price(best) or is_net_asset_value(best),
        reader.dates_certain,
    )
