"""From a table of net returns to a distribution of gross returns."""

import os
from typing import Any

import numpy as np

from jkengine import _checks, _limits
from jkengine._errors import InputError
from jkengine._front import inner_of
from jkengine._types import Bools, Floats
from jkengine.sampling.distributions import AnyDistribution, Distribution, Empirical, LogNormal, Normal, StudentT
from jkengine.sampling.laws import Compounded

MODELS = ("empirical", "normal", "lognormal", "student")
_DEGREES_OF_FREEDOM = (2.5, 200.0)


def net_returns(table: Any) -> tuple[Floats, list[str] | None]:
    """A table's numbers and column names, refused if they do not look like net returns."""
    if isinstance(table, str | os.PathLike):
        raise InputError(
            f"table must be an array or a DataFrame. Read the file first: jk.read_returns({str(table)!r})."
        )
    names = [str(name) for name in table.columns] if hasattr(table, "columns") else None
    if names is not None and hasattr(table, "dtypes"):
        for name, dtype in zip(names, table.dtypes, strict=True):
            if getattr(dtype, "kind", "f") not in "fiu":
                raise InputError(
                    f"Column {name!r} holds {dtype}, not numbers. Make dates the index, or use jk.read_returns."
                )
        values = table.to_numpy(dtype=float, na_value=np.nan) if hasattr(table, "index") else table
    else:
        values = table
    rows = _checks.floats("table", values)
    if rows.ndim != 2 or rows.shape[0] < 2 or rows.shape[1] < 1:
        raise InputError(f"table must have at least two rows and one column an asset, but its shape is {rows.shape}.")
    _checks.integer("the number of assets", rows.shape[1], 1, _limits.MAX_ASSETS)

    def place(mask: Bools) -> str:
        i, j = np.argwhere(mask)[0]
        row = table.index[i] if names is not None and hasattr(table, "index") else i
        return f"{rows[i, j]:g} in column {names[j] if names else j}, row {row}".replace("nan in", "NaN in")

    if not np.isfinite(rows).all():
        raise InputError(f"table holds {place(~np.isfinite(rows))}. Drop or fill the rows with missing values.")
    levels = (rows.min(axis=0) > 0) & (np.median(rows, axis=0) > 0.5)
    if levels.any():
        raise InputError(
            f"table must hold net returns (0.05 is +5%), but it has {place(levels & (rows > 0.5))}, and no loss in "
            "that column: these look like prices or gross returns. Give a file's --kind as prices or "
            "gross; on a DataFrame use pct_change(), or subtract 1."
        )
    if rows.min() < -1:
        raise InputError(
            f"table holds {place(rows < -1)}, a loss of over 100%. Divide percent returns by 100, and remove "
            "codes for missing values."
        )
    return rows, names


def fit(rows: Floats, model: str, horizon: int) -> AnyDistribution:
    _checks.choice("model", model, MODELS)
    period: AnyDistribution
    if model == "empirical":
        period = Empirical(1 + rows)
    elif model == "normal":
        period = Normal(*_moments(1 + rows))
    else:
        if rows.min() <= -1:
            raise InputError(f"model={model!r} takes logarithms, and the table holds a return of -100%.")
        logs = np.log1p(rows)
        mean, cov = _moments(logs)
        if model == "lognormal":
            compounded = LogNormal(horizon * mean, horizon * cov)
            inner_of(compounded).periods = horizon
            return compounded
        period = StudentT(mean, cov, _degrees_of_freedom(logs), log=True)
    return period if horizon == 1 else Distribution(Compounded(inner_of(period), horizon))


def _moments(rows: Floats) -> tuple[Floats, Floats]:
    # Measured from the first row, a constant column has a variance of exactly zero.
    shifted = rows - rows[0]
    return rows[0] + shifted.mean(axis=0), np.atleast_2d(np.cov(shifted, rowvar=False))


def _degrees_of_freedom(logs: Floats) -> float:
    """Maximise the likelihood of the standardised columns, each a t variable of variance 1."""
    from scipy import optimize, special

    varying = logs[:, np.ptp(logs, axis=0) > 0]
    if varying.size == 0:
        return _DEGREES_OF_FREEDOM[1]
    squares = ((varying - varying.mean(axis=0)) / varying.std(axis=0, ddof=1)) ** 2

    def misfit(inverse: float) -> float:
        df = 1 / inverse
        constant = special.betaln(df / 2, 0.5) + 0.5 * np.log(df - 2)
        return float(constant + (df + 1) / 2 * np.log1p(squares / (df - 2)).mean())

    bounds = (1 / _DEGREES_OF_FREEDOM[1], 1 / _DEGREES_OF_FREEDOM[0])
    return round(float(1 / optimize.minimize_scalar(misfit, bounds=bounds, method="bounded").x), 2)
