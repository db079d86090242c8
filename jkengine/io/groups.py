"""Reading which groups each asset belongs to."""

import json
import os
import re
from collections.abc import Sequence
from typing import Any

from jkengine import _labels
from jkengine._errors import InputError
from jkengine.io.decisions import Pairs
from jkengine.io.holdings_table import numbers_of
from jkengine.io.tables.formats import from_text, grid_of
from jkengine.io.tables.numbers import MISSING, is_number
from jkengine.io.text import decode, label_of, read_bytes
from jkengine.problems.roles.names import listed

_SEVERAL = re.compile(r"[;|]")


def read_groups(
    path: str | os.PathLike[str], assets: Sequence[str], encoding: str | None = None
) -> tuple[Any, list[str]]:
    """From a table with a row for each asset, or JSON, into what ``Portfolio`` takes as groups; with notes.

    The assets are in whichever column names the most of them.
    """
    data, label = read_bytes(path), label_of(path)
    if data[:4] in (b"PK\x03\x04", b"PAR1"):
        grid = grid_of(data, label)
    elif (text := decode(data, label, encoding)[0]).lstrip().startswith("{"):
        return _from_json(text, label), []
    else:  # There may be no numbers to tell the delimiter by, so it is the one in the most lines.
        lines = [re.sub(r'"[^"]*"', "", line) for line in text.split("\n")]
        delimiter = max("\t,;|", key=lambda option: sum(option in line for line in lines) + _bonus(option, lines))
        grid = from_text(text if text.lower().startswith("sep=") else f"sep={delimiter}\n{text}", label, [])
    rows = [grid.row(index) for index in range(len(grid.widths)) if grid.widths[index]]
    key, header, body = _layout(rows, assets, label)
    body = [row + [""] * (len(header) - len(row)) for row in body]
    columns = [
        (name, _entries([row[j] for row in body], name, label, grid.delimiter))
        for j, name in enumerate(header)
        if j != key
    ]
    groups = Pairs([(row[key], Pairs([(name, cells[i]) for name, cells in columns])) for i, row in enumerate(body)])
    given = {_labels.folded(row[key]) for row in body}
    lacking = [asset for asset in assets if _labels.folded(asset) not in given]
    return groups, [f"In no group of {label}: {listed(lacking)}."] if lacking else []


def _bonus(delimiter: str, lines: list[str]) -> float:
    """A semicolon wins a tie with commas that are all decimal ones."""
    return 0.5 * (delimiter == ";" and not any(re.search(r"(?<!\d),|,(?!\d)", line) for line in lines))


def _layout(rows: list[list[str]], assets: Sequence[str], label: str) -> tuple[int, list[Any], list[list[str]]]:
    """The assets' column, each column's name or None, and the rows of assets."""
    known = {_labels.folded(asset) for asset in assets}

    def names_an_asset(row: list[str], column: int) -> bool:
        return column < len(row) and _labels.folded(row[column]) in known

    columns = range(max(map(len, rows), default=0))
    key = max(columns, key=lambda column: len({row[column] for row in rows if names_an_asset(row, column)}), default=0)
    first = next((place for place, row in enumerate(rows) if names_an_asset(row, key)), None)
    if first is None or len(columns) < 2:
        hint = _labels.encoding_hint(*assets)
        raise InputError(f"{label} must have a row for each asset with its labels, such as '{assets[0]},Tech'.{hint}")
    # Above the first asset only the header may stand, or a misspelt asset would vanish with it.
    top = next((place for place in range(first) if len(rows[place]) >= len(rows[first])), first - 1)
    body = [
        row for row in rows[top + 1 :] if (key < len(row) and row[key] and len(row) > 1) or names_an_asset(row, key)
    ]
    header = rows[top] if top >= 0 and len(rows[top]) > 1 else []
    # Without a header, the first row may be that of another universe's asset, whose labels come again below.
    if any(j != key and cell and cell == row[j] for row in body for j, cell in enumerate(header[: len(row)])):
        header, body = [], [header, *body]
    names: list[Any] = [(header[j] or None) if j < len(header) else None for j in columns]
    if not header and all(len(row) == len(columns) for row in body) and len(columns) > 2:
        is_long = len(columns) == 3 and all(is_number(row[2]) and not is_number(row[1]) for row in body)
        has_shares = is_long and any(re.search("[.,%]", row[2]) for row in body)
        names = [None, "group", "share"] if has_shares else [_place_name(j, body) for j in columns]
    return key, names, body


def _place_name(column: int, body: list[list[str]]) -> str | None:
    """Numbers without a header are codes, since there is no group that they could be shares of."""
    return None if any(is_number(row[column]) for row in body) else f"column{column + 1}"


def _entries(cells: list[str], name: str | None, label: str, delimiter: str) -> list[Any]:
    """Numbers if the column has a name and holds nothing else, and otherwise each cell's labels."""
    filled = [cell for cell in cells if cell.lower() not in MISSING]
    if name is None or not filled or not all(map(is_number, filled)):
        return [[part.strip() for part in _SEVERAL.split(cell)] for cell in cells]
    values = dict(zip(filled, numbers_of(filled, label, delimiter), strict=True))
    return [values.get(cell) for cell in cells]


def _from_json(text: str, label: str) -> dict[str, Any]:
    try:
        groups: dict[str, Any] = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{label} is not valid JSON: {error}.") from None
    for entry in groups.values():
        labels = entry if isinstance(entry, list) else [] if isinstance(entry, dict) else [entry]
        if not all(isinstance(one, str) for one in labels):
            raise InputError(
                f'{label} must map each asset to a label, a list of labels or shares, such as {{"AAPL": ["Tech"], '
                '"fund": {"Tech": 0.6}}.'
            )
    return groups
