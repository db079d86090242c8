"""What each name in a constraint stands for: an asset, or a group of whole assets or of shares in them."""

import functools
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jkengine import _checks, _labels
from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.problems.roles.names import among, listed

Groups = Mapping[str, str | Iterable[str] | Mapping[str, float | bool | str]]
Cell = tuple[str | None, Any]
"""A column's name, if there is one, and one asset's entry in it."""

_FORM = "groups must map each asset to its labels, as in {'AAPL': ['Tech', 'US']}"
_FLAGS = dict.fromkeys(["true", "yes", "y", "x", "wahr", "ja", "vrai", "oui", "истина", "да"], True)
_FLAGS |= dict.fromkeys(["false", "no", "n", "falsch", "nein", "faux", "non", "ложь", "нет"], False)
_SHARE_COLUMN = re.compile(r"(?:share|weight|exposure|fraction|percent|pct|value|anteil|%)s?\W*")
_LIKE_PERCENT, _WHOLE_IN_PERCENT = 10, (99, 101)


class Meaning(NamedTuple):
    coefficients: Floats | None
    """None for a name that is both an asset and a group of other assets."""
    doubts: tuple[str, ...] = ()
    """They are warned of only if a constraint uses the name."""
    needs_quotes: bool = False
    """For a label such as 1, which also reads as a number."""


class _Group(NamedTuple):
    label: str
    by_column: dict[str | None, Floats]
    needs_quotes: bool


def _is_missing(value: object) -> bool:
    return value is None or (isinstance(value, numbers.Real) and value != value) or str(value).strip() in ("", "<NA>")


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real | np.bool_)


def _several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _cells(entry: Any, column: object = None) -> list[Cell]:
    pairs = entry.items() if hasattr(entry, "items") else [(column, entry)]
    named = [(None if name is None else " ".join(str(name).split()), value) for name, value in pairs]
    return [(name, one) for name, value in named for one in _several(value) if not _is_missing(one)]


def _records(groups: Any) -> list[tuple[Any, list[Cell]]]:
    """Each asset with its cells. An asset may have several records."""
    if not hasattr(groups, "items"):
        raise InputError(f"{_FORM}, not {groups!r:.80}.")
    if not hasattr(groups, "columns"):
        return [(asset, _cells(entry, getattr(groups, "name", None))) for asset, entry in groups.items()]
    columns = _labels.named_labels(groups, 1)
    rows = [_cells(row if columns is None else dict(zip(columns, row, strict=True))) for row in groups.to_numpy(object)]
    return list(zip(groups.index, rows, strict=True))


def _from_long_form(cells: list[Cell]) -> list[Cell]:
    """A record such as (group: Bank, share: 0.4) gives the share of one label."""
    if len(cells) == 2:
        (_, label), (column, share) = sorted(cells, key=lambda cell: _is_number(cell[1]))
        if isinstance(label, str) and _is_number(share) and _SHARE_COLUMN.fullmatch(_labels.folded(column)):
            return [(label.strip(), share)]
    return cells


def _is_in_percent(records: list[tuple[Any, list[Cell]]]) -> bool:
    totals: dict[Any, float] = {}
    for asset, cells in records:
        for column, value in cells:
            if column is not None and _is_number(value):
                totals[asset] = totals.get(asset, 0) + value
    return any(totals.values()) and all(_WHOLE_IN_PERCENT[0] <= t <= _WHOLE_IN_PERCENT[1] for t in totals.values() if t)


def _groups_of(records: list[tuple[Any, list[Cell]]], places: list[int | None], assets: int) -> dict[str, _Group]:
    """By folded label. A record without a place adds groups, but no members."""
    found: dict[str, _Group] = {}
    unit = 100 if _is_in_percent(records) else 1
    with_words = {
        column
        for _, cells in records
        for column, value in cells
        if not _is_number(value) and _labels.folded(value) not in _FLAGS
    }

    def add(label: object, column: str | None, place: int | None, share: float, needs_quotes: bool = False) -> None:
        text = unicodedata.normalize("NFC", " ".join(str(label).split()))
        group = found.setdefault(_labels.folded(text), _Group(text, {}, needs_quotes))
        row = group.by_column.setdefault(column, np.zeros(assets))
        if place is not None:
            row[place] = share

    for (asset, cells), place in zip(records, places, strict=True):
        for column, value in cells:
            is_amount = column is not None and _is_number(value)
            if is_amount:
                amount = int(value) if isinstance(value, (bool, np.bool_)) else value
                add(column, None, place, _checks.number(f"groups[{asset!r}][{column!r}]", amount) / unit)
            elif column is not None and column not in with_words:
                add(column, None, place, _FLAGS[_labels.folded(value)])
            # A whole number may be a code, as a sector's often is.
            if not is_amount or float(value).is_integer():
                add(int(value) if is_amount and isinstance(value, float) else value, column, place, 1.0, is_amount)
    return found


def _spelling(label: str) -> str:
    """Without its character width and its punctuation. The last sign of a rating such as AA- is none."""
    return re.sub(r"(?![-+]+$)[\W_]", "", unicodedata.normalize("NFKC", label).casefold())


def _doubts(group: _Group, lookalikes: list[str]) -> tuple[str, ...]:
    label, doubts = group.label, []
    columns = dict(sorted((column, row) for column, row in group.by_column.items() if column is not None))
    if len({row.tobytes() for row in columns.values()}) > 1:
        doubts.append(
            f"The label {label!r} is in the columns {' and '.join(columns)} of groups, so a constraint on it counts "
            f"the assets of both. For one column, write {next(iter(columns))}:{label}."
        )
    if others := [other for other in lookalikes if other != label]:
        doubts.append(
            f"The labels {label!r} and {others[0]!r} differ only in punctuation, spacing or character width, but "
            "count as two groups. If they are one, spell them alike."
        )
    if (largest := max(row.max() for row in group.by_column.values())) >= _LIKE_PERCENT:
        doubts.append(
            f"A constraint on {label!r} multiplies the weights by its numbers, which go up to {largest:g}. If those "
            "are percentages, divide them by 100."
        )
    return tuple(doubts)


def meanings_of(names: tuple[str, ...], groups: Groups | None) -> tuple[dict[str, Meaning], list[str]]:
    """Of each asset, each label, and each label after its column's name, as in credit:AAA; with doubts."""
    meanings = {" ".join(name.split()): Meaning(row) for name, row in zip(names, np.eye(len(names)), strict=True)}
    if groups is None:
        return meanings, []
    records = [(asset, _from_long_form(cells)) for asset, cells in _records(groups)]
    try:
        places, lacking = among("groups", [asset for asset, _ in records], names)
    except InputError as error:
        raise InputError(f"{_FORM}, but {error}") from None
    found, by_spelling = _groups_of(records, places, len(names)), defaultdict[str, list[str]](list)
    assets = {_labels.folded(name): name for name in meanings}
    for group in found.values():
        if not group.needs_quotes:
            by_spelling[_spelling(group.label)].append(group.label)
    for folded, group in found.items():
        row = functools.reduce(np.maximum, group.by_column.values())
        if folded not in assets:
            meanings[group.label] = Meaning(
                row, _doubts(group, by_spelling[_spelling(group.label)]), group.needs_quotes
            )
        elif not group.needs_quotes and not np.array_equal(np.asarray(meanings[assets[folded]].coefficients), row):
            meanings[assets[folded]] = Meaning(None)
    for group in found.values():
        doubts = _doubts(group._replace(by_column={None: np.zeros(1)}), by_spelling[_spelling(group.label)])
        for column, row in group.by_column.items():
            if column is not None:
                meanings.setdefault(f"{column}:{group.label}", Meaning(row, doubts))
    text = f"groups lists other assets than this portfolio's, and lacks {listed(lacking)}, which count in no group."
    return meanings, [text] if lacking and None in places else []
