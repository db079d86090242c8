"""Finding the tables in a grid: which rows are headers, which data, and which prose."""

import re
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from jkengine._errors import InputError
from jkengine._types import Ints
from jkengine.io.tables.dates import is_date, is_date_name
from jkengine.io.tables.grid import Grid
from jkengine.io.tables.numbers import CURRENCY, MISSING, is_number

FIELDS = frozenset(
    {"open", "high", "low", "close", "adj close", "volume", "dividends", "stock splits", "capital gains", "repaired?"}
)
_LEADING_CELLS, _TITLE_ROWS = 8, 12
_SUMMARY = re.compile(
    r"(grand )?totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|count|st\.? ?dev\.?|std\.?( ?dev\.?)?"
    r"|standard deviation|variance|volatility|ytd",
    re.IGNORECASE,
)

_PERCENT = re.compile(r"[(\[]?(in )?(%|percent|per cent|pct)( .*)?[)\]]?", re.IGNORECASE)
_UNIT = re.compile(
    rf"{_PERCENT.pattern}|[(\[].*[)\]]|[-–—]+|(in )?({CURRENCY}|gbx|gbp|pence|dollars?|euros?|index|points?|pts|level|"
    r"decimal|fraction|ratio|bps?|units?|shares|price|returns?)([ /].*)?",
    re.IGNORECASE,
)


@dataclass
class Table:
    headers: list[list[str]]
    """The rows that name the columns, top first."""
    rows: Ints
    notes: list[str] = field(default_factory=list)
    in_percent: bool = False
    """Whether a row of units says so of every column."""


def is_summary(cell: str) -> bool:
    return _SUMMARY.fullmatch(cell.rstrip(":")) is not None


def _is_data(cells: list[str]) -> bool:
    if cells[0].startswith("#") and cells[0].lower() not in MISSING:
        return False
    if is_date(cells[0]) or all(map(is_number, cells[: (len(cells) + 1) // 2])):
        return True
    numbers = sum(map(is_number, cells))
    absent = sum(cell.lower() in MISSING for cell in cells)
    dated = any(map(is_date, cells[:3]))
    return (dated and numbers > 0) or (2 * (numbers + absent) >= len(cells) and numbers > 0) or absent == len(cells)


def _names_columns(row: list[str], below: list[str]) -> bool:
    """Whether a row of numbers is a header after all: tickers such as 7203, or pandas' 0, 1, 2."""
    if not below:
        return False
    whole = all(re.fullmatch(r"\d*", cell) for cell in row[1:])
    if is_date_name(row[0]) or (whole and not row[0] and below[0]):
        return True
    if whole and not (is_number(row[0]) or is_date(row[0])):
        return is_date(below[0]) or is_number(below[0])
    return row == [str(j) for j in range(len(row))] and len(row) > 1 and not all(cell.isdecimal() for cell in below)


def _heads_dated_rows(leading: list[list[str]], following: list[int], is_data: dict[int, bool]) -> bool:
    """Whether a header comes next, and no other numbers before the rows that start with dates."""
    first = next((row for row in following if is_date(leading[row][0]) or is_number(leading[row][0])), None)
    return (
        first is not None and is_date(leading[first][0]) and not all(is_data[row] for row in following if row < first)
    )


def find_tables(grid: Grid) -> list[Table]:
    """A table is a run of data rows. Empty rows and remarks do not end it; a new header does."""
    leading = grid.leading_cells(_LEADING_CELLS)
    used = [index for index, cells in enumerate(leading) if cells]
    is_data = {index: _is_data(leading[index]) for index in used}
    if not any(is_data.values()):
        raise InputError(f"{grid.label} has no rows of numbers.")
    width = int(np.median([grid.widths[index] for index in used if is_data[index]]))
    groups: list[tuple[list[int], list[int]]] = []
    prose: list[int] = []

    def has_header(rows: list[int]) -> bool:
        return any(not is_data[row] and grid.widths[row] >= max(width, 2) for row in rows)

    for position, index in enumerate(used):
        following = used[position + 1 : position + _TITLE_ROWS]
        if is_data[index] and (prose or not groups) and following:
            # Above the header, a line such as "As of, 2024-01-31" is part of the title.
            is_short = grid.widths[index] < width or not (is_date(leading[index][0]) or is_number(leading[index][0]))
            in_title = not groups and is_short and has_header(following) and not has_header(prose)
            row = grid.row(index)
            is_units = bool(prose) and not row[0] and not any(cell.strip("-–—") for cell in row)
            # So is a line such as "Multiplier:, 1, 1" among the headers of dated rows.
            in_title |= not groups and is_short and _heads_dated_rows(leading, following, is_data)
            is_data[index] = not (in_title or is_units or _names_columns(row, grid.row(following[0])))
        if not is_data[index]:
            prose.append(index)
            continue
        if not groups or _starts_table(grid, prose, groups[-1], width):
            groups.append((prose, []))
        elif prose:
            _check_remarks(grid, prose, groups[-1][0], width)
        groups[-1][1].append(index)
        prose = []
    if prose and len(prose) < 3 and prose[0] == groups[-1][1][-1] + 1 and any(map(is_number, leading[prose[0]])):
        # A last row that is mostly unreadable must reach the checks on cells, not pass as a footer.
        groups[-1][1].extend(prose[:1] if grid.counts[prose[0]] >= width > 1 else [])
    return [_table(grid, above, rows) for above, rows in groups]


def _table(grid: Grid, above: list[int], rows: list[int]) -> Table:
    if len(above) < 2 or not _are_units(grid.row(above[-2]), units := grid.row(above[-1])):
        return Table(_header_rows(grid, above, rows), np.array(rows))
    in_percent = all(_PERCENT.fullmatch(cell) for cell in units[1:]) and len(units) == grid.widths[above[-2]]
    notes = [f"Left out the row of units at line {grid.lines[above[-1]]}."]
    return Table(_header_rows(grid, above[:-1], rows), np.array(rows), notes, in_percent)


def _are_units(names: list[str], row: list[str]) -> bool:
    """Currencies can be assets too, but then their own row names the dates."""
    if len(row) > len(names) or not all(names[1:]) or (is_date_name(row[0]) and not is_date_name(names[0])):
        return False
    cells = [cell for cell in (row[1:] if len(row) > 1 else row) if cell]
    is_tickers = names[-1].casefold() in FIELDS and not is_date_name(names[0])
    return bool(cells) and not is_tickers and all(map(_UNIT.fullmatch, cells))


def _starts_table(grid: Grid, prose: list[int], last: tuple[list[int], list[int]], width: int) -> bool:
    if not prose or grid.counts[prose[-1]] < min(2, width - 1) or grid.row(prose[-1])[0].startswith("#"):
        return False
    adjoins = prose[0] == last[1][-1] + 1
    repeats = bool(last[0]) and len(prose) == 1 and grid.row(prose[0]) == grid.row(last[0][-1])
    return not (adjoins and (repeats or len(prose) == 1)) and (width > 2 or not adjoins)


def _check_remarks(grid: Grid, prose: list[int], header: list[int], width: int) -> None:
    """Between data rows there may be comments and repeats of the header, but no unreadable data."""
    for index in prose:
        row = grid.row(index)
        remark = row[0].startswith("#") or (grid.counts[index] == 1 and width > 1)
        if not remark and not (header and row == grid.row(header[-1])):
            shown = ", ".join(map(repr, row[:4]))
            raise InputError(f"{grid.label}, line {grid.lines[index]}: expected numbers, but found {shown}.")


def _header_rows(grid: Grid, above: list[int], rows: list[int]) -> list[list[str]]:
    """The last row above the data that names most columns, or yfinance's rows of fields and tickers."""
    width = int(np.median(grid.widths[rows]))
    wide = [grid.row(index) for index in above if grid.counts[index] >= max(1, min(width - 1, width // 2 + 1))]
    if width > 1:
        wide = [row for row in wide if len(row) > 1 and not (row[0].startswith("#") and len(row) != width)]
    for upper, lower in pairwise(map(grid.row, above[-3:])):
        if filled := _unmerged(upper, lower):
            return [filled, lower]
    if len(wide) > 1 and any(map(names_fields, wide[-2:])):
        first, second = wide[-2:]
        if len(first) == len(second):
            return [first, second]
    # A row of units under the names repeats itself; names do not.
    while len(wide) > 1 and len(wide[-1]) == len(wide[-2]) > 2 and len(set(wide[-1][1:])) == 1:
        wide.pop()
    return wide[-1:]


def names_fields(row: list[str]) -> bool:
    return all(cell.casefold() in FIELDS for cell in row[1:])


def _unmerged(upper: list[str], lower: list[str]) -> list[str] | None:
    """A workbook merges equal cells in yfinance's upper header row, which leaves all but the first empty."""
    filled = upper + [""] * (len(lower) - len(upper))
    for j in range(1, len(filled)):
        filled[j] = filled[j] or filled[j - 1]
    if filled == upper or not (len(filled) == len(lower) > 2 and len(upper) > 1 and upper[1] and all(lower[1:])):
        return None
    is_pair = (
        names_fields(filled) if upper[1].casefold() in FIELDS else names_fields(lower) and len(set(filled[1:])) > 1
    )
    return filled if is_pair else None
