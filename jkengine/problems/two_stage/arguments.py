"""The arguments of ``TwoStageLP``, checked, matched by label and put in the solvers' form."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jkengine import _checks, _labels
from jkengine._errors import Infeasible, InputError
from jkengine._labels import Labels
from jkengine._types import Floats
from jkengine.sampling.laws import Law
from jkengine.solvers.lp.program import RandomEntries, TwoStageProgram

_SLACKS = {"<=": (-np.inf, 0.0), ">=": (0.0, np.inf), "=": (0.0, 0.0), "==": (0.0, 0.0)}
_DEFAULT_BOUNDS = (0.0, np.inf)
_WHOLE = _ROUNDING = 1e-9


class Given(NamedTuple):
    """One stage as the user gave it."""

    costs: Any
    matrix: Any
    sides: Any
    senses: str | Sequence[str]
    bounds: tuple[Any, Any]
    """Lower and upper."""
    integer: Any


def variable_labels(first: Given, technology: Any, names: Sequence[str] | None) -> Labels | None:
    """The labels that the first stage's arrays are put in the order of. Names that share none rename them."""
    labels = _labels.first_labels((first.costs, 0), (technology, 1), (first.matrix, 1))
    return list(names) if names is not None and (labels is None or _labels.permutation(labels, names)) else labels


def read_program(
    first: Given, second: Given, technology: Any, random: Any, law: Law, *,
    x_labels: Labels | None, names: Sequence[str] | None, offset: float, sign: float,
) -> TwoStageProgram:  # fmt: skip
    """``sign`` is −1 for a maximum, whose costs are negated: the random ones as they come in."""
    if (first.matrix is None) != (first.sides is None):
        raise InputError("Give both A and b, or neither.")
    y_labels = _labels.first_labels((second.costs, 0), (second.matrix, 1))
    first_rows = _labels.first_labels((first.sides, 0), (first.matrix, 0))
    second_rows = _labels.first_labels((second.sides, 0), (technology, 0), (second.matrix, 0))
    c, q = vector_of("c", first.costs, x_labels), vector_of("q", second.costs, y_labels)
    h = vector_of("h", second.sides, second_rows)
    b = np.empty(0) if first.sides is None else vector_of("b", first.sides, first_rows, may_be_number=True)
    a = np.empty((0, len(c))) if first.matrix is None else first.matrix
    arrays = {
        "h": h,
        "q": q,
        "t": matrix_of("T", technology, (len(h), len(c)), second_rows, x_labels),
        "w": matrix_of("W", second.matrix, (len(h), len(q)), second_rows, y_labels),
    }
    entries = random_entries(_labels.aligned("random", random, law.labels), arrays, law.dim)
    signs = np.ones(law.dim)
    signs[entries["q"].coordinates] = sign
    sides = [_labels.axis_labels(side) or [] for side in first.bounds]
    bound_labels = names if names is not None and set(names) & {*sides[0], *sides[1]} else x_labels
    x_steps = _steps("integer", first.integer, len(c), [*(names or ()), *(x_labels or ())])
    y_steps = _steps("recourse_integer", second.integer, len(q), y_labels or ())
    a = matrix_of("A", a, (len(b), len(c)), first_rows, x_labels)
    # Where all of a row's variables were fixed and moved to the right, only their rounding may be left there.
    b[(abs(a).sum(axis=1) == 0) & (np.abs(b) <= _ROUNDING)] = 0.0
    return TwoStageProgram(
        offset=sign * _checks.number("offset", offset),
        c=sign * c,
        a=a,
        row_bounds=b + slack_bounds_of("senses", _labels.aligned("senses", first.senses, first_rows), len(b)),
        x_bounds=bounds_of("bounds", first.bounds, x_steps, bound_labels),
        q=sign * arrays["q"],
        w=arrays["w"],
        t=arrays["t"],
        h=arrays["h"],
        slack_bounds=slack_bounds_of(
            "recourse_senses", _labels.aligned("recourse_senses", second.senses, second_rows), len(h)
        ),
        y_bounds=bounds_of("recourse_bounds", second.bounds, y_steps, y_labels),
        random=entries,
        scenario_units=signs,
        x_steps=x_steps,
        y_steps=y_steps,
        row_names=tuple(map(str, first_rows or ())),
        named_scenarios=law.named_outcomes,
    )


def vector_of(name: str, value: Any, labels: Labels | None, may_be_number: bool = False) -> Floats:
    ranks = (0, 1) if may_be_number else (1,)
    return np.array(_checks.finite_array(name, _labels.aligned(name, value, labels), *ranks), ndmin=1)


def matrix_of(name: str, value: Any, shape: tuple[int, int], rows: Labels | None, columns: Labels | None) -> Any:
    value = _labels.aligned(name, _labels.aligned(name, value, rows), columns, axis=1)
    matrix = sparse.csc_array(
        value if sparse.issparse(value) else np.atleast_2d(_checks.floats(name, value)), dtype=float, copy=True
    )
    if matrix.shape != shape:
        raise InputError(
            f"{name} must have shape {shape} to go with the costs and right-hand sides, not {matrix.shape}."
        )
    _checks.finite_array(name, np.append(matrix.data, 0))
    return matrix


def slack_bounds_of(name: str, senses: str | Sequence[str], count: int) -> Floats:
    listed = [senses] * count if isinstance(senses, str) else list(senses)
    if len(listed) != count:
        raise InputError(f"{name} must be one sense, or one for each of {count} rows, not {len(listed)}.")
    return np.array([_SLACKS[_checks.choice(name, sense, _SLACKS)] for sense in listed]).reshape(count, 2).T


def _steps(name: str, listed: Any, count: int, labels: Sequence[Any]) -> Floats:
    """1 for each variable that is listed, by index or by name, or that a mask marks; and otherwise 0."""
    if listed is None or isinstance(listed, bool):
        return np.full(count, float(bool(listed)))
    chosen = list(listed) if isinstance(listed, Iterable) and not isinstance(listed, str) else [listed]
    if chosen and all(isinstance(one, bool | np.bool_) for one in chosen):
        if len(chosen) != count:
            raise InputError(f"{name} marks {len(chosen)} variables, but there are {count}.")
        return np.array(list(_labels.aligned(name, listed, labels[:count] or None)), float)
    places = {str(label): place % count for place, label in enumerate(labels)}
    steps = np.zeros(count)
    for one in chosen:
        if isinstance(one, str) and one not in places:
            raise InputError(f"{name} lists {one!r}, which is no variable's name.{_checks.nearest(one, places)}")
        index = places[one] if isinstance(one, str) else _checks.integer(f"An index in {name}", one, 0, count - 1)
        if steps[index]:
            raise InputError(f"{name} lists {one!r} twice. It takes indices; write a mask with True and False.")
        steps[index] = 1.0
    return steps


def mask_doubts(name: str, listed: Any, count: int) -> list[str]:
    """With one or two variables, a mask of zeros and ones is also a valid list of indices."""
    chosen = list(listed) if isinstance(listed, list | tuple) else []
    if len(chosen) != count or any(type(one) is not int for one in chosen) or chosen not in ([0, 1], [1, 0]):
        return []
    mask = [bool(one) for one in chosen]
    return [
        f"{name}={chosen} lists indices, so both variables are integer. For a mask write {mask}, and for both True."
    ]


def bounds_of(name: str, bounds: tuple[Any, Any], steps: Floats, labels: Labels | None) -> Floats:
    """Those of an integer variable are moved in to whole numbers."""
    count = len(steps)
    lower, upper = _labels.aligned_bounds(name, bounds, labels, _DEFAULT_BOUNDS)
    try:
        pair = [
            np.broadcast_to(np.array(_checks.without_none(side, default), float), count)
            for side, default in ((lower, -np.inf), (upper, np.inf))
        ]
    except (TypeError, ValueError):
        raise InputError(f"{name} must be (lower, upper), each one number or {count} numbers.") from None
    bad = ~(pair[0] <= pair[1]) | (pair[0] == np.inf) | (pair[1] == -np.inf)
    if bad.any():
        j = int(bad.argmax())
        where = f"of {labels[j]}" if labels else f"at index {j}"
        raise Infeasible(f"The problem is infeasible: {name} {where} are ({pair[0][j]:g}, {pair[1][j]:g}).")
    inner = np.where(steps > 0, [np.ceil(pair[0] - _WHOLE), np.floor(pair[1] + _WHOLE)], pair) + 0.0
    if (is_empty := inner[0] > inner[1]).any():
        raise Infeasible(f"The problem is infeasible: {name} at index {is_empty.argmax()} hold no whole number.")
    return inner


def random_entries(random: Iterable[Sequence[Any]], arrays: dict[str, Any], dim: int) -> dict[str, RandomEntries]:
    """Also sets those entries of ``arrays`` to zero."""
    places: dict[str, dict[tuple[int, ...], int]] = {name: {} for name in arrays}
    listed = list(random)
    if listed and isinstance(listed[0], str):
        raise InputError(f"random must be a list of entries. For a single one, write [{tuple(listed)!r}].")
    if len(listed) != dim:
        raise InputError(f"random lists {len(listed)} entries, but a scenario has {dim} coordinates.")
    for coordinate, place in enumerate(listed):
        name = str(place[0]).lower() if isinstance(place, tuple | list) and place else ""
        if name not in arrays or len(place) != 1 + arrays[name].ndim:
            raise InputError(
                f"Each entry of random must be ('h', row), ({list(arrays)[1]!r}, column), ('T', row, column) or ('W', "
                f"row, column), not {place!r}."
            )
        index = tuple(
            _checks.integer(f"The index in {place!r}", at, 0, size - 1)
            for at, size in zip(place[1:], arrays[name].shape, strict=True)
        )
        if places[name].setdefault(index, coordinate) != coordinate:
            raise InputError(f"random lists {place!r} twice.")
    entries = {}
    for name, found in places.items():
        rows, columns, coordinates = (
            np.array([(index[0], index[-1], at) for index, at in found.items()], np.int64).reshape(-1, 3).T
        )
        entries[name] = RandomEntries(rows, columns, coordinates)
        if arrays[name].ndim == 1:
            arrays[name][rows] = 0.0
        else:
            arrays[name] = arrays[name] - arrays[name] * sparse.csc_array(
                (np.ones(len(rows)), (rows, columns)), shape=arrays[name].shape
            )
    return entries
