"""Ragged rows of trimmed text cells."""

import csv
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jkengine._types import Ints
from jkengine.io.tables.numbers import Column, parse_column

PADDING = " \t\n\u00a0\u202f\u2009\u200b\u3000"
ROWS = pa.large_list(pa.large_string())


def split_cells(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


class Grid:
    """The cells are held in Arrow so that large tables never become Python strings."""

    def __init__(self, rows: Any, label: str, delimiter: str, notes: list[str], lines: Ints | None = None) -> None:
        self.label, self.delimiter, self.notes = label, delimiter, notes
        self.lines = np.arange(1, len(rows) + 1) if lines is None else lines
        self._starts = rows.offsets.to_numpy()
        trimmed = pc.utf8_trim(rows.values, PADDING)
        self._cells = pa.concat_arrays([trimmed, pa.array([""], trimmed.type)])
        filled = np.flatnonzero(np.diff(np.frombuffer(trimmed.buffers()[1], np.int64, len(trimmed) + 1)))
        self._filled, self._first_filled = filled, np.searchsorted(filled, self._starts)
        self.counts = np.diff(self._first_filled)
        """Cells of each row that are not empty."""
        last = np.append(filled, 0)[self._first_filled[1:] - 1]
        self.widths = np.where(self.counts > 0, last + 1 - self._starts[:-1], 0)
        """Each row's length without its trailing empty cells."""

    def row(self, index: int) -> list[str]:
        cells: list[str] = self._cells[self._starts[index] : self._starts[index] + self.widths[index]].to_pylist()
        return cells

    def leading_cells(self, most: int) -> list[list[str]]:
        """The first few cells of each row that are not empty."""
        taken = np.minimum(np.diff(self._first_filled), most)
        ends = np.cumsum(taken)
        picks = np.repeat(self._first_filled[:-1] - ends + taken, taken) + np.arange(taken.sum())
        cells = self._cells.take(self._filled[picks]).to_numpy(zero_copy_only=False).tolist()
        return [cells[end - count : end] for end, count in zip(ends.tolist(), taken.tolist(), strict=True)]

    def column(self, rows: Ints, index: int) -> Any:
        """An Arrow array, with empty text for rows that are too short."""
        return self._cells.take(np.where(index < self.widths[rows], self._starts[rows] + index, len(self._cells) - 1))

    def numbers(self, rows: Ints, index: int, decimal: str) -> Column:
        return parse_column(self.column(rows, index), decimal)
