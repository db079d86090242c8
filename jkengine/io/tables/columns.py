"""What one column of a table holds: dates, a counter, words or numbers."""

import re
from itertools import pairwise
from typing import Any

import numpy as np

from jkengine import _checks, _limits
from jkengine._errors import InputError
from jkengine._types import Bools, Floats, Ints
from jkengine.io.tables import dates as calendar
from jkengine.io.tables.fields import (
    name_key,
)
from jkengine.io.tables.grid import Grid
from jkengine.io.tables.layout import Table, is_summary
from jkengine.io.tables.numbers import MISSING, MISSING_CODES, Column, decimal_mark, is_number

_CRSP_CODES = (-44, -55, -66, -77, -88, -99)
_INDEX_NAMES = re.compile(r"|index|unnamed:? ?\d+|#|row|no|obs|t|n|id|scenario|level 0")
_SAMPLE_ROWS = 300


class ColumnReader:
    def __init__(self, grid: Grid, table: Table, decimal: str | None, day_first: bool | None) -> None:
        self.grid, self.rows, self.notes, self.day_first = grid, table.rows, table.notes, day_first
        self.width = _checks.integer(
            "The number of columns", int(grid.widths[self.rows].max()), 1, 8 * _limits.MAX_ASSETS
        )
        self.decimal, self.dates_certain = decimal, True
        self.headers = [self._aligned(row) for row in table.headers]
        if self.headers:
            self.width = len(self.headers[-1])

    def _aligned(self, header: list[str]) -> list[str]:
        """R leaves the first column, of row names, out of its header."""
        longer = self.grid.widths[self.rows] > len(header)
        first = self.text(0)
        labels = all(map(calendar.is_date, first)) or _counts_up(first)
        if (
            longer.any()
            and self.width == len(header) + 1
            and labels
            and not calendar.is_date_name(header[0])
            and header[0]
        ):
            return ["", *header]
        if longer.any():
            row = self.rows[longer.argmax()]
            raise InputError(
                f"{self.grid.label}, line {self.grid.lines[row]} has {self.grid.widths[row]} cells, but the header has "
                f"{len(header)}. Is there a separator inside a number that is not quoted?"
            )
        return header

    def text(self, column: int, rows: Ints | None = None) -> list[str]:
        cells: list[str] = self.grid.column(self.rows if rows is None else rows, column).to_pylist()
        return cells

    def sample(self, column: int) -> list[str]:
        """Cells from all along a column, without the missing ones."""
        rows = self.rows[:: max(1, len(self.rows) * min(self.width, 30) // (10 * _SAMPLE_ROWS))]
        return [cell for cell in self.text(column, rows) if cell.lower() not in MISSING]

    def fail(self, position: int, column: str, problem: str) -> InputError:
        return InputError(f"{self.grid.label}, line {self.grid.lines[self.rows[position]]}, column {column}: {problem}")

    def drop_footer(self, dated: bool, column: int) -> None:
        cells = self.text(column)
        is_label = (
            (lambda cell: calendar.is_date(cell) or is_number(cell)) if dated else (lambda cell: not is_summary(cell))
        )
        kept = max((position + 1 for position, cell in enumerate(cells) if is_label(cell)), default=len(cells))
        if kept < len(cells) and (
            not any(re.search(r"\d", cell) for cell in cells[kept:])
            or self.grid.counts[self.rows[kept:]].max() < self.width
        ):
            self.notes.append(f"Left out the last {len(cells) - kept} row(s), from {cells[kept]!r} on, as a footer.")
            self.rows = self.rows[:kept]

    def dates(self, column: int, name: str) -> Any:
        """The column as dates, or None if it holds none."""
        sample = self.sample(column)
        if 2 * sum(map(calendar.is_date, sample)) > len(sample):
            self.drop_footer(True, column)
            found, self.dates_certain = calendar.from_text(self.text(column), self.day_first, self.grid.label)
            if found.isna().any():
                position = int(found.isna().argmax())
                raise self.fail(position, name or "1", f"{self.text(column)[position]!r} is not a date.")
            return found
        named = calendar.is_date_name(name) or (column == 0 and not name and bool(self.headers))
        pattern = r"\d+(\.\d+)?" if column == 0 and calendar.is_date_name(name) else r"\d+(\.0+)?"
        whole = [cell for cell in sample if re.fullmatch(pattern, cell)]
        if not (named or column == 0) or 2 * len(whole) <= len(sample):
            return None
        if (
            calendar.from_numbers(
                np.array(whole, float), named or (len(whole) < len(self.rows) - 5 and len(whole[0]) > 4)
            )
            is None
        ):
            return None
        self.drop_footer(True, column)
        values = self.grid.numbers(self.rows, column, ".").values
        found = calendar.from_numbers(values, named) if np.isfinite(values).all() else None
        if found is None and (named or (len(whole[0]) > 4 and not np.isfinite(values).all())):
            position = int(np.argmax(np.nan_to_num(np.abs(values - np.nanmedian(values)), nan=np.inf)))
            raise self.fail(position, name or "1", f"{self.text(column)[position]!r} is not a date like the others.")
        return found

    def is_index(self, column: int, name: str) -> bool:
        """A row counter, or a label of the period that is not a date."""
        sample = self.sample(column)
        if calendar.is_date_name(name):
            # DAY is also a ticker, and Target Date 2030 a fund.
            fractions = any(is_number(cell) and re.search(r"[.,]\d*[1-9]", cell) for cell in sample)
            return not fractions or (column == 0 and sample in (sorted(set(sample)), sorted(set(sample))[::-1]))
        if column > 1 or not sample or not all(cell.isdecimal() for cell in sample):
            return False
        cells, key = self.text(column), name_key(name)
        counts = any(cells == [str(first + j) for j in range(len(cells))] for first in (0, 1))
        named = bool(self.headers) and _INDEX_NAMES.fullmatch(key) is not None
        return counts or (named and (key not in ("t", "n") or _counts_up(cells)))

    def is_remarks(self, column: int) -> bool:
        """Text alone: neither digits nor a spreadsheet's errors, which would mean a spoiled asset."""
        return not any(re.search(r"\d|^#", cell) for cell in self.text(column))

    def is_words(self, column: int) -> bool:
        sample = self.sample(column)
        return 2 * sum(not is_number(cell) for cell in sample) > len(sample)

    def numbers(self, columns: dict[str, int], crsp: bool = False) -> tuple[Floats, list[bool]]:
        """One row for each of the columns, and whether it has percent signs."""
        some = list(columns.values())[:: max(1, len(columns) // 30)]
        mark = self.decimal or decimal_mark(
            (cell for j in some for cell in self.sample(j)), self.grid.delimiter, self.grid.label
        )
        values, percent = np.empty((len(columns), len(self.rows))), []
        for place, (name, column) in enumerate(columns.items()):
            parsed = self.grid.numbers(self.rows, column, mark)
            if crsp:  # It marks a missing return with a letter or a code.
                parsed.unreadable[[len(cell) == 1 and cell.isupper() for cell in self.text(column)]] = False
                parsed.values[np.isin(parsed.values, _CRSP_CODES)] = np.nan
            if parsed.unreadable.any():
                position = int(parsed.unreadable.argmax())
                raise self.fail(
                    position,
                    name,
                    f"the cell {self.text(column)[position]!r} is not a number. Correct it, or use --columns.",
                )
            if parsed.percent.any() and (bare := _lacks_percent_sign(parsed)).any():
                position = int(bare.argmax())
                raise self.fail(position, name, f"{self.text(column)[position]!r} has no % sign, but other cells do.")
            values[place] = parsed.values
            percent.append(bool(parsed.percent.any()))
        return values, percent


def _counts_up(cells: list[str]) -> bool:
    return all(map(str.isdecimal, cells)) and all(int(one) < int(other) for one, other in pairwise(cells))


def _lacks_percent_sign(column: Column) -> Bools:
    return ~column.percent & (np.nan_to_num(column.values) != 0) & ~np.isin(column.values, MISSING_CODES)
