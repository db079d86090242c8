"""Long-format choices, checked and put in the kernel's form."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._types import Bools, Floats
from jkengine.solvers.logit.likelihood import Choices

_NINES = [10**digits - 1 for digits in range(3, 16)]
_FAR_FOR_NINES, _FAR = 10, 1e3


def _numbers(data: pd.DataFrame, column: Hashable, binary: bool = False) -> Floats:
    values = pd.to_numeric(data[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = data[column].isna().to_numpy() | (~np.isin(values, (0, 1)) if binary else ~np.isfinite(values))
    if bad.any():
        row, found = data.index[bad.argmax()], data[column].iloc[bad.argmax()]
        problem = (
            "a missing value"
            if pd.isna(found)
            else f"'{found}', where {'0 or 1' if binary else 'a finite number'} is needed,"
        )
        raise InputError(f"The column {column!r} has {problem} in row {row}.")
    return values


def read_choices(
    data: pd.DataFrame,
    choice: Hashable,
    situation: Hashable,
    person: Hashable,
    variables: list[Hashable],
    available: Hashable,
) -> tuple[Choices, list[str]]:
    """With warnings on what was inferred."""
    if not isinstance(data, pd.DataFrame) or data.empty or data.columns.has_duplicates:
        raise InputError(
            "data must be a DataFrame with distinct column names, and a row for each alternative of each choice."
        )
    if not all(isinstance(column, Hashable) for column in (choice, situation, person, available)):
        raise InputError("choice, situation, person and available must each be the name of one column.")
    keys = list(dict.fromkeys([situation] if person is None else [person, situation]))
    for column in (choice, *keys, *variables, *([] if available is None else [available])):
        if column not in data.columns:
            raise InputError(f"data has no column {column!r}.{_checks.nearest(column, map(str, data.columns))}")
    for key in keys:
        if data[key].isna().any():
            raise InputError(f"The column {key!r} has a missing value in row {data.index[data[key].isna().argmax()]}.")
    data = data.rename_axis(index=[None] * data.index.nlevels).sort_values(keys, kind="stable")
    situations = data.groupby(keys, sort=False, observed=True).ngroup().to_numpy()
    chosen = _numbers(data, choice, binary=True) == 1
    offered = np.ones(len(data), bool) if available is None else _numbers(data, available, binary=True) == 1

    def name(row: int) -> str:
        return ", ".join(f"{key} {data[key].iloc[row]}" for key in keys)

    picks = np.bincount(situations, chosen)
    if (picks != 1).any():
        wrong = int((picks != 1).argmax())
        found = "no chosen alternative" if picks[wrong] == 0 else f"{picks[wrong]:.0f} chosen alternatives"
        raise InputError(
            f"The choice with {name(int((situations == wrong).argmax()))} has {found}; it needs exactly one."
        )
    if (chosen & ~offered).any():
        raise InputError(
            f"In the choice with {name(int((chosen & ~offered).argmax()))}, the chosen alternative is not available."
        )

    owners = pd.factorize(data[keys[0]])[0][chosen]
    values = np.column_stack([_numbers(data[offered], variable) for variable in variables])
    situations, chosen = situations[offered], chosen[offered]
    is_code = _are_codes(values, chosen)
    doubts = [
        f"{variable!r} holds {column[found][0]:g} in {found.sum():,} alternatives that were never chosen. That was "
        "taken as a code for 'not available', and they were left out. Mark them with available=."
        for variable, column, found in zip(variables, values.T, is_code.T, strict=True)
        if found.any()
    ]
    is_kept = ~is_code.any(axis=1)
    values, situations, chosen = values[is_kept], situations[is_kept], chosen[is_kept]
    differences = values[~chosen] - values[chosen][situations[~chosen]]
    scales = np.sqrt((differences**2).sum(axis=0) / max(len(differences), 1))
    _require_identified(differences, scales, np.abs(values).max(axis=0), variables)
    first_row = np.searchsorted(situations[~chosen], np.arange(len(picks) + 1))
    return Choices(
        np.ascontiguousarray(differences / scales),
        scales,
        first_row,
        np.searchsorted(owners, np.arange(owners[-1] + 2)),
    ), doubts


def _are_codes(values: Floats, chosen: Bools) -> Bools:
    """Numbers far beyond any of a chosen alternative. They would set the variable's scale, and hide its effect."""
    sizes = np.abs(values)
    largest = sizes[chosen].max(axis=0)
    is_nines = np.isin(np.floor(sizes), _NINES)
    return (is_nines & (sizes > _FAR_FOR_NINES * largest)) | ((sizes > _FAR * largest) & (largest > 0))


def _require_identified(differences: Floats, scales: Floats, sizes: Floats, variables: list[Hashable]) -> None:
    if (constant := scales <= 1e-13 * sizes).any():
        raise InputError(
            f"The coefficient of {variables[int(constant.argmax())]!r} cannot be identified: the variable never "
            "differs between the alternatives of a choice. Drop it, or multiply it by an alternative's dummy."
        )
    scaled = differences / scales
    eigenvalues, vectors = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    if eigenvalues[0] < 1e-11:
        tied = [variable for variable, part in zip(variables, vectors[:, 0], strict=True) if abs(part) > 1e-4]
        raise InputError(
            f"The coefficients of {tied} cannot be identified: one of these variables is a combination of the "
            "others. Drop one."
        )
