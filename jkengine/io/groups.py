"""Reading which groups each asset belongs to."""

import json
import os
import re
from collections.abc import Sequence

from jkengine import _labels
from jkengine._errors import InputError
from jkengine.io.tables.formats import from_text, read_grid
from jkengine.io.text import decode, label_of, read_bytes

_SEVERAL = re.compile(r"[;|]")


def read_groups(path: str | os.PathLike[str], assets: Sequence[str]) -> tuple[dict[str, list[str]], list[str]]:
    """From a table with a row for each asset and its labels, or JSON that maps one to the other; with notes.

    The assets are in whichever column names the most of them, and each other cell is a label.
    """
    data, label = read_bytes(path), label_of(path)
    if data[:4] in (b"PK\x03\x04", b"PAR1"):
        grid = read_grid(path)
    elif (text := decode(data, label)[0]).lstrip().startswith("{"):
        return _from_json(text, label), []
    else:  # There are no numbers to tell the delimiter by, so it is the one in the most lines.
        delimiter = max("\t,;|", key=lambda option: sum(option in line for line in text.split("\n")))
        grid = from_text(text if text.lower().startswith("sep=") else f"sep={delimiter}\n{text}", label, [])
    rows = [grid.row(index) for index in range(len(grid.widths)) if grid.widths[index]]
    known = {_labels.folded(asset) for asset in assets}

    def names_an_asset(row: list[str], column: int) -> bool:
        return column < len(row) and _labels.folded(row[column]) in known

    columns = range(max((len(row) for row in rows), default=0))
    column = max(
        columns, key=lambda column: len({row[column] for row in rows if names_an_asset(row, column)}), default=0
    )
    first = next((place for place, row in enumerate(rows) if names_an_asset(row, column)), None)
    if first is None or len(columns) < 2:
        raise InputError(f"{label} must have a row for each asset with its labels, such as: {assets[0]},Tech")
    # Above the first asset only the header may stand, or a misspelt asset would vanish with it.
    width = len(rows[first])
    header = next((place for place in range(first) if len(rows[place]) >= width), first - 1)
    groups: dict[str, list[str]] = {}
    for row in rows[header + 1 :]:
        if (column < len(row) and row[column] and len(row) > 1) or names_an_asset(row, column):
            cells = (part.strip() for cell in row[:column] + row[column + 1 :] for part in _SEVERAL.split(cell))
            groups.setdefault(row[column], []).extend(filter(None, cells))
    lacking = [asset for asset in assets if _labels.folded(asset) not in set(map(_labels.folded, groups))]
    return groups, [f"In no group of {label}: {', '.join(lacking[:12])}{', ...' * (len(lacking) > 12)}."] * bool(
        lacking
    )


def _from_json(text: str, label: str) -> dict[str, list[str]]:
    try:
        entries = json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{label} is not valid JSON: {error}.") from None
    groups = {asset: labels if isinstance(labels, list) else [labels] for asset, labels in entries.items()}
    if not all(isinstance(one, str) for labels in groups.values() for one in labels):
        raise InputError(f'{label} must map each asset to a label or a list of labels, such as {{"AAPL": ["Tech"]}}.')
    return groups
