"""A file as a grid of cells: from delimited text, a workbook or Parquet."""

import csv
import datetime
import io
import re
import zipfile
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jkengine import _checks, _limits
from jkengine._errors import InputError
from jkengine.io.tables import number_grid
from jkengine.io.tables.dates import is_date
from jkengine.io.tables.grid import PADDING, ROWS, Grid, split_cells
from jkengine.io.tables.numbers import MISSING, is_number
from jkengine.io.text import decode

_DELIMITERS = ("\t", ";", "|", ",", " ")


def grid_of(data: bytes, label: str, encoding: str | None = None, sheet: str | None = None) -> Grid:
    if data[:4] == b"PK\x03\x04":
        return _from_archive(data, label, encoding, sheet)
    if sheet is not None:
        raise InputError(f"--sheet is for workbooks, and {label} is not one.")
    if data[:4] == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{label} is an old or an encrypted workbook. Save it as .xlsx or CSV.")
    return _from_bytes(_parquet_text(data, label).encode() if data[:4] == b"PAR1" else data, label, encoding)


def _from_bytes(data: bytes, label: str, encoding: str | None) -> Grid:
    large = len(data) >= number_grid.LEAST_BYTES
    plain = large and data.isascii() and b"\0" not in data and b"\x1a" not in data[-1:]
    text, notes = (None, []) if plain else decode(data, label, encoding)
    if large:
        utf8 = data if text is None else text.encode()
        if grid := number_grid.NumberGrid.of(utf8, label, notes, _choose_delimiter):
            return grid
    return from_text(decode(data, label, encoding)[0] if text is None else text, label, notes)


def from_text(text: str, label: str, notes: list[str]) -> Grid:
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = declared[1], ""
    else:
        delimiter = _choose_delimiter(lines)
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    elif '"' not in text:
        return Grid(pc.split_pattern(pa.array(lines, pa.large_string()), delimiter), label, delimiter, notes)
    reader, rows, numbers = split_cells([line + "\n" for line in lines], delimiter), [], [1]
    try:
        for row in reader:
            rows.append(row)
            numbers.append(reader.line_num + 1)
    except csv.Error as error:
        raise InputError(f"{label}, line {numbers[-1]}: {error}. Is a quotation mark left open?") from None
    spans = np.diff(numbers)
    if spans.max() > 5 or (spans[-1] > 1 and text.count('"') % 2):
        raise InputError(f"{label}, line {numbers[int(spans.argmax())]}: a quotation mark is left open.")
    return Grid(pa.array(rows, ROWS), label, delimiter, notes, np.array(numbers[:-1]))


def _choose_delimiter(lines: Any) -> str:
    chosen = (*range(min(60, len(lines))), *range(60, len(lines), max(1, len(lines) // 60)))
    sample = [line[:250] for line in map(lines.__getitem__, chosen) if line.strip()]
    # One that never occurs splits nothing, which the first such stands for.
    absent = [option for option in _DELIMITERS if not any(option in line for line in sample)]
    options = [option for option in _DELIMITERS if option not in absent[1:]]
    return max(options, key=lambda option: _fit(sample, option))


def _fit(sample: list[str], delimiter: str) -> int:
    """How many more cells this delimiter leaves readable than not, in the lines that hold digits."""
    score = 0
    for line in sample:
        cells = [cell.strip(PADDING) for cell in next(split_cells([line.strip(" ")], delimiter))]
        readable = sum(is_number(cell) or is_date(cell) for cell in cells)
        if readable == len(cells):
            score += 4 * readable
        elif readable:
            # A word is a fair cell, such as a ticker. One that holds another delimiter is a bad split.
            spoiled = sum(
                bool(re.search(r"[\t;|,]", cell)) and not (is_number(cell) or is_date(cell)) for cell in cells
            )
            words = sum(cell.lower() not in MISSING for cell in cells) - readable
            fair = 4 * readable - 2 * words if delimiter == " " else max(4 * readable - words, 3)
            score += fair - 8 * spoiled
    return score


def _from_archive(data: bytes, label: str, encoding: str | None, sheet: str | None) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [info for info in archive.infolist() if not info.is_dir() and "__MACOSX" not in info.filename]
            if sum(info.file_size for info in members) > _limits.MAX_FILE_BYTES:
                raise InputError(f"{label} unpacks to over the limit of {_limits.MAX_FILE_BYTES // 2**20:,} MB.")
            if len(members) == 1:
                return _from_bytes(archive.read(members[0]), label, encoding)
        return _from_workbook(data, label, sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its XML or zip layer does.
        raise InputError(f"{label} is neither an .xlsx workbook nor a zip of one table ({error}).") from None


def _from_workbook(data: bytes, label: str, sheet: str | None) -> Grid:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    pages = {page.title: page for page in book.worksheets}
    visible = [name for name, page in pages.items() if page.sheet_state == "visible"]
    rows: list[list[str]] = []
    for name in visible if sheet is None else [_checks.choice("--sheet", sheet, pages)]:
        pages[name].reset_dimensions()  # Some writers record the wrong size, which would cut the table.
        rows = _sheet_rows(pages[name], label)
        if sum(any(map(is_number, row)) for row in rows) > (len(visible) > 1):
            break
    notes = [f"Read the sheet {name!r}; choose another with --sheet."] if sheet is None and len(visible) > 1 else []
    return Grid(pa.array(rows, ROWS), label, ",", notes)


def _sheet_rows(page: Any, label: str) -> list[list[str]]:
    """Without the empty cells at their ends. One formatted cell far to the right brings thousands of those."""
    rows, empty = [], 0
    for row in page.iter_rows(values_only=True):
        width = filled = len(row) - row.count(None)
        while (found := width - row[:width].count(None)) < filled:
            width = min(2 * width + filled - found, len(row))
        if (empty := empty + width - filled) > _limits.MAX_IMPLIED_CELLS:
            raise InputError(
                f"{label} has over {_limits.MAX_IMPLIED_CELLS:,} empty cells among its values, which is the limit. "
                "Delete any stray cells far to the right, or save it as CSV."
            )
        rows.append([_cell_text(value) for value in row[:width]])
    return rows


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else str(value)


def _parquet_text(data: bytes, label: str) -> str:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        if 8 * file.metadata.num_rows * file.metadata.num_columns > _limits.MAX_FILE_BYTES:
            raise InputError(f"{label} unpacks to over the limit of {_limits.MAX_FILE_BYTES // 2**20:,} MB.")
        return str(file.read().to_pandas().to_csv(lineterminator="\n"))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{label} is a damaged Parquet file: {error}") from None
