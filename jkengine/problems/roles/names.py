"""The names of decision variables, and decisions given by name."""

import functools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from jkengine import _checks, _labels
from jkengine._errors import InputError
from jkengine._types import Floats

_MOST_LISTED, _MISSPELT = 8, 0.8
ONE_VARIABLE = " A Box of two numbers has one variable. For more, give a bound for each: jk.Box(0, [1, 1, 1])."


def check_names(names: Iterable[Hashable] | None, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x{j}" for j in range(count))
    labels = (names,) if isinstance(names, str) else tuple(str(label).strip() for label in names)
    if len(labels) != count:
        hint = ONE_VARIABLE if count == 1 else ""
        raise InputError(f"names has {len(labels)} entries, but there are {count} decision variables.{hint}")
    if len(set(labels)) < count:
        twice = next(label for j, label in enumerate(labels) if label in labels[:j])
        raise InputError(f"The name {twice!r} is used twice. Give each variable its own name.")
    return labels


def listed(names: Sequence[str], most: int = _MOST_LISTED, separator: str = ", ") -> str:
    return separator.join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def among(name: str, keys: Sequence[Hashable], names: tuple[str, ...]) -> tuple[list[int | None], list[str]]:
    """The place of each key of a wider universe among ``names``, or None; and the names that no key gives.

    A stranger is refused if it looks like one of those, misspelt, or if all keys but cash are strangers.
    """
    places = _labels.positions(names, keys)
    lacking = [names[place] for place in sorted(set(range(len(names))) - set(places))]
    for key in (key for key, place in zip(keys, places, strict=True) if place is None and not _labels.is_cash(key)):
        if len(lacking) == len(names) or _checks.nearest(key, lacking, _MISSPELT):
            raise _labels.unknown(name, key, names)
    return places, lacking


def _entries(key: Hashable, value: Any, names: tuple[str, ...]) -> Iterable[tuple[Hashable, object]]:
    """An indexed variable may be given whole: as an array, or by its indices."""
    own = [name for name in names if name.startswith(f"{key}[")] if np.ndim(value) or hasattr(value, "items") else []
    if own and hasattr(value, "items"):
        return [(f"{key}[{','.join(map(str, at)) if isinstance(at, tuple) else at}]", one) for at, one in value.items()]
    if own and np.size(value) != len(own):
        raise InputError(f"{key} has {len(own)} entries, not {np.size(value)}.")
    return zip(own, np.ravel(value), strict=True) if own else [(key, value)]


@functools.lru_cache(maxsize=16)
def _indices(names: tuple[str, ...]) -> tuple[dict[str, int], dict[str, list[int]], dict[str, list[int]]]:
    folded: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for j, label in enumerate(names):
        loose.setdefault(_labels.loosely(label), []).append(j)
        folded.setdefault(_labels.folded(label), []).append(j)
    return {label: j for j, label in enumerate(names)}, folded, loose


def by_name(
    name: str, pairs: Iterable[tuple[Hashable, object]], names: tuple[str, ...], default: float = 0.0
) -> tuple[Floats, list[str]]:
    """Values in the order of ``names``. Case and padding do not matter, and absent names take the default."""
    (exact, folded, loose), values = _indices(names), np.full(len(names), np.nan)
    for key, value in (one for pair in pairs for one in _entries(*pair, names)):
        matches = [exact[str(key).strip()]] if str(key).strip() in exact else folded.get(_labels.folded(key), [])
        if not matches and "[" in str(key):
            matches = loose.get(_labels.loosely(key), [])
        if len(matches) != 1:
            raise _labels.unknown(name, key, names)
        if not np.isnan(values[matches[0]]):
            raise InputError(f"{name} gives {names[matches[0]]!r} twice.")
        values[matches[0]] = _checks.number(f"{name}[{key!r}]", value)
    absent = [label for label, value in zip(names, values.tolist(), strict=True) if math.isnan(value)]
    values[np.isnan(values)] = default
    return values, [f"Absent from {name}, and taken as zero: {listed(absent)}."] if absent else []
