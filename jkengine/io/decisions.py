"""Reading and writing a decision, such as a portfolio's weights."""

import ast
import codecs
import csv
import io
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jkengine import _labels
from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.io.holdings_table import Column, Entries, HoldingsTable, as_weights, numbers_of
from jkengine.io.tables.formats import from_text, grid_of
from jkengine.io.tables.grid import Grid
from jkengine.io.tables.layout import is_summary
from jkengine.io.tables.numbers import is_number
from jkengine.io.text import decode, label_of, read_bytes

_FORMULA_START = "=+-@\t\r"
_STRUCTURED = re.compile(r"[{\[]|OrderedDict\(|array\(")
_REMARK = re.compile(r"^\s*(//|```).*", re.MULTILINE)
_WRAPPER = re.compile(r"OrderedDict|array|np\.(float64|float32|int64|str_)")
_INDEXED = re.compile(rb" *([^\s,;\[\]]+(?:\[[^\[\]\n]*\][^\s,;\[\]]*)+)(?=,)")
_CONTAINERS = ("candidate", "weights", "x", "holdings", "positions")


class Pairs:
    """Names with values, in which a name may repeat: the problem reports that, where a dict would hide it."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        self._pairs = pairs

    def items(self) -> list[tuple[str, Any]]:
        return self._pairs

    def keys(self) -> list[str]:
        return [name for name, _ in self._pairs]

    def __len__(self) -> int:
        return len(self._pairs)


def inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return "'" + text if text.lstrip("'")[:1] in tuple(_FORMULA_START) else text


def _table(path: Path, rows: list[Sequence[Any]]) -> bytes:
    csv.writer(text := io.StringIO(), delimiter="\t" if path.suffix.lower() == ".tsv" else ",").writerows(rows)
    return text.getvalue().encode()


def decision_file(names: Sequence[str], x: Floats, path: Path) -> bytes:
    """In the format that the path's suffix names."""
    if path.suffix.lower() == ".json":
        return json.dumps({"candidate": dict(zip(names, x.tolist(), strict=True))}, indent=2).encode() + b"\n"
    return _table(path, [("name", "value"), *zip(map(inert, names), x.tolist(), strict=True)])


def points_file(table: Any, weights: Any, path: Path) -> bytes:
    """A row for each point of a frontier: its figures, and then its weights."""
    rows = ([point, *row] for point, row in enumerate(np.hstack([table, weights]).tolist()))
    return _table(path, [["point", *table.columns, *map(inert, weights.columns)], *rows])


def read_decision(
    source: Any,
    names: Sequence[str],
    weights: bool,
    keeps_cash: bool = False,
    column: Column = None,
    encoding: str | None = None,
) -> tuple[Pairs | list[Any], list[str]]:
    """A decision from JSON, a table or numbers typed in place of a path, with notes on what was inferred.

    If it is the ``weights`` of a portfolio, percentages and market values are turned into shares of 1.
    ``column`` is the header of a table's column that holds them.
    """
    label, reader = label_of(source), _Reader(names, weights, label_of(source), keeps_cash, column)
    if isinstance(source, str) and re.fullmatch(r"[-+\d.eE%\s,;]*\d[\d.%\s]*", source) and not os.path.exists(source):
        found = reader.grid(from_text(f"sep={';' if ';' in source else ','}\n{source}", "the candidate", []))
    elif (data := read_bytes(source)).startswith(b"\x93NUMPY"):
        found = Entries(None, _from_numpy(data, label), [])
    elif data[:4] not in (b"PK\x03\x04", b"PAR1") and _STRUCTURED.match(
        text := _REMARK.sub("", decode(data, label, encoding)[0]).strip()
    ):
        found = reader.structure(_parse(text, label))
    else:
        found = reader.grid(grid_of(data if weights else _with_quoted_indices(data), label, encoding))
    if found.names is None and len(found.values) == len(names) + 1 and found.values[0] == len(names):
        found = Entries(None, found.values[1:], ["Took the first number as the count of the others."])
    labels, values, notes = as_weights(found) if weights else found
    return values if labels is None else Pairs(list(zip(map(reader.own_spelling, labels), values, strict=True))), notes


def _from_numpy(data: bytes, label: str) -> list[float]:
    try:
        return list(np.load(io.BytesIO(data), allow_pickle=False).astype(float, casting="same_kind").ravel())
    except (ValueError, TypeError, EOFError, MemoryError) as error:
        raise InputError(f"{label} is not a NumPy array of numbers: {error}.") from None


def _with_quoted_indices(data: bytes) -> bytes:
    """mpi-sppy writes x[a,b],3 with no quotes around the name."""
    is_plain = not data.startswith((b"PK", b"PAR1")) and b'"' not in data and b"\0" not in data
    quoted, count = _INDEXED.subn(rb'"\1"', data.removeprefix(codecs.BOM_UTF8)) if is_plain else (data, 0)
    return b"sep=,\n" + quoted if count and b";" not in data and b"\t" not in data else data


def _unescaped(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and inert(cell[1:]) == cell else cell


def _parse(text: str, label: str) -> Any:
    """JSON, or what Python prints of a dict. Nothing is evaluated."""
    try:
        return json.loads(text, object_pairs_hook=Pairs)
    except (ValueError, RecursionError) as error:
        try:
            return _from_syntax(ast.parse(text, mode="eval").body)
        except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
            raise InputError(f"{label} is not valid JSON: {error}.") from None


def _from_syntax(node: Any) -> Any:
    if isinstance(node, ast.Call) and len(node.args) == 1 and _WRAPPER.fullmatch(ast.unparse(node.func)):
        return _from_syntax(node.args[0])
    if isinstance(node, ast.Dict):
        return Pairs(
            [(str(_from_syntax(key)), _from_syntax(value)) for key, value in zip(node.keys, node.values, strict=True)]
        )
    if isinstance(node, ast.List | ast.Tuple):
        return [_from_syntax(item) for item in node.elts]
    return ast.literal_eval(node)


class _Reader:
    def __init__(self, names: Sequence[str], weights: bool, label: str, keeps_cash: bool, column: Column) -> None:
        self._keeps_cash, self._column = keeps_cash, column
        self._known, self._weights, self._label = set(map(_labels.folded, names)), weights, label
        self._by_loose_name: dict[str, list[str]] = {}
        for name in () if weights else names:
            self._by_loose_name.setdefault(_labels.loosely(name), []).append(name)

    def own_spelling(self, cell: str) -> str:
        """A variable may be named as in Pyomo, and after its scenario, as in scen0.x[a,b]."""
        name = _unescaped(cell)
        for spelling in () if _labels.folded(name) in self._known else (name, name.partition(".")[2]):
            if not is_number(name) and len(found := self._by_loose_name.get(_labels.loosely(spelling), [])) == 1:
                return found[0]
        return name

    def is_name(self, cell: str) -> bool:
        return _labels.folded(self.own_spelling(cell)) in self._known

    def structure(self, content: Any) -> Entries:
        if isinstance(content, Pairs):
            fields = dict(content.items())
            nested = [fields[key] for key in _CONTAINERS if isinstance(fields.get(key), Pairs | list)]
            content, labels = nested[0] if nested else content, fields.get("names")
            if isinstance(content, list) and isinstance(labels, list) and len(labels) == len(content):
                content = Pairs(list(zip(map(str, labels), content, strict=True)))
        if isinstance(content, list) and content and all(isinstance(record, Pairs) and record for record in content):
            if len(content) > 1 or any(isinstance(value, str) for _, value in content[0].items()):
                return self._records(content)
            content = content[0]
        if isinstance(content, list) and content and all(isinstance(pair, list) and len(pair) == 2 for pair in content):
            content = Pairs([(str(name), value) for name, value in content])
        if not isinstance(content, Pairs | list):
            raise InputError(f"{self._label} holds no decision.")
        values = [value for _, value in content.items()] if isinstance(content, Pairs) else content
        if values and all(isinstance(value, str) for value in values):
            values = numbers_of(values, self._label, ",")
        return Entries(content.keys() if isinstance(content, Pairs) else None, values, [])

    def _records(self, records: list[Pairs]) -> Entries:
        keys = list(dict.fromkeys(key for record in records for key, _ in record.items()))
        header = [re.sub(r"(?<=[a-z])(?=[A-Z])", " ", key) for key in keys]
        rows = [[str(dict(record.items()).get(key, "")).strip() for key in keys] for record in records]
        return HoldingsTable([header, *rows], self.is_name, self._label, ",", self._weights).entries(
            self._keeps_cash, self._column
        )

    def grid(self, grid: Grid) -> Entries:
        rows = self._rows(grid)
        if not rows:
            raise InputError(f"{grid.label} holds no decision. Write one row a variable: name, value.")
        if across := self._across(rows):
            return Entries(across[0], numbers_of(across[1], grid.label, grid.delimiter), [])
        has_header = not any(map(self.is_name, rows[0])) and not any(map(is_number, rows[0]))
        body = rows[1:] if has_header and len(rows) > 1 else rows
        cells = [cell for row in body for cell in row]
        if 1 in (len(body), max(map(len, body))) and all(is_number(cell) and not self.is_name(cell) for cell in cells):
            return Entries(None, numbers_of(cells, grid.label, grid.delimiter), [])
        return HoldingsTable(rows, self.is_name, grid.label, grid.delimiter, self._weights).entries(
            self._keeps_cash, self._column
        )

    def _rows(self, grid: Grid) -> list[list[str]]:
        rows = [row for row in map(grid.row, range(len(grid.counts))) if row]
        rows = [row for row in rows if row[0][:1] != "#" or row[0] == "#" or self.is_name(row[0])]
        indent = min((next(j for j, cell in enumerate(row) if cell) for row in rows), default=0)
        rows = [row[indent:] for row in rows]
        # Titles and footers are single cells that are neither a name nor a number.
        rows = [row for row in rows if sum(map(bool, row)) > 1 or self.is_name(row[-1]) or is_number(row[-1])]
        return [row for row in rows if self.is_name(row[0]) or not is_summary(row[0])]

    def _across(self, rows: list[list[str]]) -> tuple[list[str], list[str]] | None:
        """The names and the cells of a table that is one row of each."""
        if len(rows) != 2 or any(map(self.is_name, rows[1][:1])):
            return None
        labels, cells = rows[0], rows[1] + [""] * (len(rows[0]) - len(rows[1]))
        if len(cells) > len(labels) or any(is_number(cell) and not self.is_name(cell) for cell in labels):
            return None
        if not any(map(self.is_name, labels)) and not all(map(is_number, rows[1])):
            return None
        skip = int(not self.is_name(labels[0]) and (not labels[0] or not is_number(cells[0])))
        kept = [j for j in range(skip, len(labels)) if self.is_name(labels[j]) or not is_summary(labels[j])]
        return [labels[j] for j in kept], [cells[j] for j in kept]
