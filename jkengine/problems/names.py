"""The names of decision variables, and decisions given by name."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jkengine import _checks, _labels
from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.solvers.domains import Simplex


def check_names(names: Iterable[Any] | None, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x{j}" for j in range(count))
    labels = (names,) if isinstance(names, str) else tuple(str(label).strip() for label in names)
    if len(labels) != count:
        raise InputError(f"names has {len(labels)} entries, but there are {count} decision variables.")
    if len(set(labels)) < count:
        twice = next(label for j, label in enumerate(labels) if label in labels[:j])
        raise InputError(f"The name {twice!r} is used twice. Give each variable its own name.")
    return labels


def by_name(name: str, pairs: Iterable[tuple[Any, Any]], names: tuple[str, ...]) -> tuple[Floats, list[str]]:
    """Values in the order of ``names``. Case and padding do not matter, and absent names are zero."""
    exact = {label: j for j, label in enumerate(names)}
    folded: dict[str, list[int]] = {}
    for j, label in enumerate(names):
        folded.setdefault(_labels.folded(label), []).append(j)
    values = np.full(len(names), np.nan)
    for label, value in pairs:
        matches = [exact[str(label).strip()]] if str(label).strip() in exact else folded.get(_labels.folded(label), [])
        if len(matches) != 1:
            known = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
            raise InputError(f"{name} names {label!r}, which is not one of {known}.{_checks.nearest(label, names)}")
        if not np.isnan(values[matches[0]]):
            raise InputError(f"{name} gives {names[matches[0]]!r} twice.")
        values[matches[0]] = _checks.number(f"{name}[{label!r}]", value)
    absent = [label for label, value in zip(names, values, strict=True) if np.isnan(value)]
    shown = ", ".join(absent[:8]) + (f" and {len(absent) - 8} more" if len(absent) > 8 else "")
    return np.nan_to_num(values), [f"Absent from {name}, and taken as zero: {shown}."] if absent else []


def weight_domain(names: tuple[str, ...], is_named: bool, bounds: Any) -> Simplex:
    """Weights within bounds that may be given by name. An asset that they leave out has the bounds 0 and 1."""
    labels = [_labels.named_labels(side) or [] for side in _checks.lower_and_upper("bounds", bounds)]
    by_name = is_named or bool(set(names) & {*labels[0], *labels[1]})
    return Simplex(len(names), *_labels.aligned_bounds("bounds", bounds, names if by_name else None, (0.0, 1.0)))
