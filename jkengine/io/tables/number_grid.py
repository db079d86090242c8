"""A large, wide table whose middle is plain numbers, which are parsed in one pass.

It answers as a ``Grid`` of the same file would, and splits a middle line into text only when asked.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jkengine._types import Ints
from jkengine.io.tables.grid import PADDING, ROWS, Grid, split_cells
from jkengine.io.tables.numbers import Column, parse_column

LEAST_BYTES = 2**20
_LABELS = 8
"""The first columns may hold dates or names, and stay text."""
_EDGE = 30
"""So do the first and last lines, where titles, headers and footers are."""


class Lines:
    """The lines of UTF-8 text, which is not copied."""

    def __init__(self, data: bytes) -> None:
        self.data, self.starts = data, [0]
        while end := data.find(b"\n", self.starts[-1]) + 1:
            self.starts.append(end)
        self.starts.append(len(data) + 1)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, index: int) -> str:
        return self.data[self.starts[index] : self.starts[index + 1] - 1].decode().removesuffix("\r")


class NumberGrid(Grid):
    def __init__(self, text: Lines, middle: Any, decimal: str, label: str, delimiter: str, notes: list[str]) -> None:
        self._text, self._middle, self._decimal, self.delimiter = text, middle.columns, decimal, delimiter
        self._inner, count, width = range(_EDGE, len(text) - _EDGE), middle.num_rows, middle.num_columns
        self._split = functools.lru_cache(maxsize=4096)(self._cells_of)
        self._edge_numbers = functools.lru_cache(maxsize=1)(self._numbers_of)
        labels = pa.concat_arrays([column.combine_chunks() for column in self._middle[:_LABELS]])
        by_row = labels.take(np.arange(_LABELS * count).reshape(_LABELS, count).T.ravel())
        top, bottom = (pa.array(list(map(self._split, part)), ROWS) for part in _edges(text))
        rows = pa.concat_arrays([top, pa.LargeListArray.from_arrays(_LABELS * np.arange(count + 1), by_row), bottom])
        super().__init__(rows, label, delimiter, notes)

        self._gappy = _EDGE + np.flatnonzero(self.counts[_EDGE:-_EDGE] < _LABELS)
        self.counts[_EDGE:-_EDGE] += width - _LABELS
        for column in self._middle[_LABELS:]:
            if column.null_count:
                self.counts[_EDGE:-_EDGE] -= column.is_null().to_numpy()
        self.widths[_EDGE:-_EDGE] = width
        for index in (_EDGE + np.flatnonzero(self._middle[-1].is_null().to_numpy())).tolist():
            line = text[index]
            kept = line.rstrip(PADDING + delimiter)
            plain = kept and kept[-1] != '"'
            self.widths[index] = width - line.count(delimiter, len(kept)) if plain else len(self.row(index))

    @classmethod
    def of(cls, data: bytes, label: str, notes: list[str], choose_delimiter: Callable[[Any], str]) -> Grid | None:
        """None unless the table is regular enough."""
        text = Lines(data)
        if len(text) <= 2 * _EDGE or "sep=" in text[0].lower():
            return None
        edges = [text[index] for part in _edges(text) for index in part]
        delimiter, first = choose_delimiter(text), text[_EDGE]
        names = list(map(str, range(first.count(delimiter) + 1)))
        if delimiter == " " or len(names) < 2 * _LABELS or any(line.count('"') % 2 or "\r" in line for line in edges):
            return None
        decimal = "," if delimiter != "," and "," in first else "."
        try:
            middle = pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(data)[text.starts[_EDGE] : text.starts[len(text) - _EDGE]]),
                pyarrow.csv.ReadOptions(column_names=names, block_size=max(2**20, len(data) // 8)),
                pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    column_types={name: pa.float64() if int(name) >= _LABELS else pa.large_string() for name in names},
                    null_values=["", "NA", "N/A", "#N/A"],
                    decimal_point=decimal,
                ),
            )
        except pa.ArrowInvalid:
            return None
        # Arrow leaves a quotation mark that follows a space in its cell.
        quoted = any(pc.any(pc.match_substring(column, '"')).as_py() for column in middle.columns[:_LABELS])
        if quoted or middle.num_rows != len(text) - 2 * _EDGE:
            return None
        return cls(text, middle, decimal, label, delimiter, notes)

    def _cells_of(self, index: int) -> list[str]:
        return [cell.strip(PADDING) for cell in next(split_cells([self._text[index]], self.delimiter), [])]

    def row(self, index: int) -> list[str]:
        cells = self._split(int(index))
        return cells[: next((j for j in range(len(cells), 0, -1) if cells[j - 1]), 0)]

    def leading_cells(self, most: int) -> list[list[str]]:
        leading = super().leading_cells(most)
        for index in self._gappy.tolist() if most <= _LABELS else self._inner:
            leading[index] = list(filter(None, self._split(index)))[:most]
        return leading

    def column(self, rows: Ints, index: int) -> Any:
        if index < _LABELS:
            return super().column(rows, index)
        split = map(self._split, rows.tolist())
        return pa.array([cells[index] if index < len(cells) else "" for cells in split], pa.large_string())

    def numbers(self, rows: Ints, index: int, decimal: str) -> Column:
        if not _LABELS <= index < len(self._middle) or decimal != self._decimal:
            return super().numbers(rows, index, decimal)
        # Rows are in order, so those of the middle are one run.
        first, stop = np.searchsorted(rows, [self._inner.start, self._inner.stop])
        edges = self._edge_numbers((*rows[:first].tolist(), *rows[stop:].tolist()))
        inner = self._middle[index].to_numpy()
        column = Column(np.empty(len(rows)), np.zeros(len(rows), bool), np.zeros(len(rows), bool))
        column.values[first:stop] = inner if stop - first == len(inner) else inner[rows[first:stop] - _EDGE]
        column.unreadable[first:stop] = np.isinf(column.values[first:stop])
        for whole, edge in zip(column, edges, strict=True):
            whole[:first], whole[stop:] = edge[:first, index], edge[first:, index]
        return column

    def _numbers_of(self, rows: tuple[int, ...]) -> list[Any]:
        """The fields of a ``Column``, each with a row for each of these rows."""
        width = len(self._middle)
        cells = [cell for index in rows for cell in (self._split(index) + [""] * width)[:width]]
        return [part.reshape(-1, width) for part in parse_column(pa.array(cells, pa.large_string()), self._decimal)]


def _edges(text: Lines) -> tuple[range, range]:
    return range(_EDGE), range(len(text) - _EDGE, len(text))
