"""The names of decision variables, and decisions given by name."""

from collections.abc import Hashable, Iterable

import numpy as np

from jkengine import _checks, _labels
from jkengine._errors import InputError
from jkengine._types import Floats


def check_names(names: Iterable[Hashable] | None, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x{j}" for j in range(count))
    labels = (names,) if isinstance(names, str) else tuple(str(label).strip() for label in names)
    if len(labels) != count:
        raise InputError(f"names has {len(labels)} entries, but there are {count} decision variables.")
    if len(set(labels)) < count:
        twice = next(label for j, label in enumerate(labels) if label in labels[:j])
        raise InputError(f"The name {twice!r} is used twice. Give each variable its own name.")
    return labels


def by_name(name: str, pairs: Iterable[tuple[Hashable, object]], names: tuple[str, ...]) -> tuple[Floats, list[str]]:
    """Values in the order of ``names``. Case and padding do not matter, and absent names are zero."""
    exact = {label: j for j, label in enumerate(names)}
    folded: dict[str, list[int]] = {}
    for j, label in enumerate(names):
        folded.setdefault(_labels.folded(label), []).append(j)
    values = np.full(len(names), np.nan)
    for key, value in pairs:
        matches = [exact[str(key).strip()]] if str(key).strip() in exact else folded.get(_labels.folded(key), [])
        if len(matches) != 1:
            known = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
            raise InputError(f"{name} names {key!r}, which is not one of {known}.{_checks.nearest(key, names)}")
        if not np.isnan(values[matches[0]]):
            raise InputError(f"{name} gives {names[matches[0]]!r} twice.")
        values[matches[0]] = _checks.number(f"{name}[{key!r}]", value)
    absent = [label for label, value in zip(names, values, strict=True) if np.isnan(value)]
    shown = ", ".join(absent[:8]) + (f" and {len(absent) - 8} more" if len(absent) > 8 else "")
    return np.nan_to_num(values), [f"Absent from {name}, and taken as zero: {shown}."] if absent else []
