"""A benchmark. Its return is taken from each asset's, so that every portfolio's return becomes the active one."""

from typing import Any, NamedTuple

import numpy as np

from jkengine import _checks, _labels
from jkengine._errors import InputError
from jkengine._front import inner_of
from jkengine._types import Array, Floats, Namespace, ScenarioBatch, ScenarioRows
from jkengine.problems.portfolio import return_models
from jkengine.problems.portfolio.assets import LEAST_GROSS, Returns
from jkengine.problems.roles.decisions import Decisions
from jkengine.sampling.laws import IdentityItem, Law, Support
from jkengine.sampling.transforms import Lookup

_AS_COLUMN = "Or make it a column of the table, and give its name."


def _active(gross: Floats, weights: Floats) -> Floats:
    return 1 + gross - (gross @ weights)[..., None]


class _Against(NamedTuple):
    inner: Any
    weights: Array

    @property
    def width(self) -> int:
        return int(self.inner.width)

    def __call__(self, u: Array, xp: Namespace, dtype: type) -> Array:
        gross = self.inner(u, xp, dtype)
        return 1 + gross - (self.weights.astype(dtype)[:, None] * gross).sum(axis=-2, keepdims=True)


class ActiveLaw(Law):
    """Of gross returns, less the net return of a portfolio with these weights."""

    def __init__(self, law: Law, weights: Floats) -> None:
        inner = law.transform
        is_lookup = isinstance(inner, Lookup)
        transform = inner._replace(rows=_active(inner.rows, weights)) if is_lookup else _Against(inner, weights)  # type: ignore[attr-defined]
        super().__init__(law.name, law.dim, transform)
        for fact in ("tails", "support_size", "df", "is_on_host", "is_only_iid", "has_known_mean", "basis", "periods"):
            setattr(self, fact, getattr(law, fact))
        self._law, self._weights = law, weights
        self.table = None if law.table is None else _active(law.table, weights)
        if law.normal is not None:
            less = np.eye(law.dim) - weights
            self.normal = _active(law.normal[0], weights), less @ law.normal[1] @ less.T

    def support(self) -> Support:
        rows, chances = self._law.support()
        return Support(_active(rows, self._weights), chances)

    def expectation(self) -> Floats:
        return _active(self._law.expectation(), self._weights)

    def identity(self) -> list[IdentityItem]:
        return [*self._law.identity(), "benchmark", self._weights]


class Benchmark(NamedTuple):
    law: Law
    """Of the active returns."""
    weights: Floats | None = None
    series: Any = None
    """Of net returns by date, if it has no weights."""
    column: Any = None
    """Its name in the table, if it was one of the columns."""

    @classmethod
    def of_weights(cls, given: Any, decisions: Decisions, law: Law) -> "Benchmark":
        if _is_dated(given):
            raise InputError("A benchmark's returns are matched to a table by date. Use Portfolio.from_returns.")
        weights = decisions.read("benchmark", given)[0]
        if not decisions.is_invested(weights):
            raise InputError(f"The weights of benchmark must sum to 1, not {weights.sum():g}.")
        return cls(ActiveLaw(law, weights / weights.sum()), weights / weights.sum())

    @classmethod
    def of_series(cls, series: Any, table: Any, net: Floats, model: str, horizon: int, is_column: bool) -> "Benchmark":
        """``net`` was read from the table."""
        if model not in ("empirical", "normal") or horizon != 1:
            raise InputError("A benchmark that is a series needs the empirical or the normal model, and horizon=1.")
        is_in_order = not hasattr(series, "reindex") or series.index.equals(getattr(table, "index", None))
        active = net - _one_each(series if is_in_order else _by_date(series, table), len(net))[:, None]
        return cls(
            inner_of(return_models.fit(active, model, 1)), series=series, column=series.name if is_column else None
        )

    def assets_of(self, data: Any) -> Any:
        has_column = self.column is not None and self.column in getattr(data, "columns", ())
        return data.drop(columns=self.column) if has_column else data

    def against(self, gross: Floats, data: Any) -> Floats:
        """``gross`` was read from ``data``."""
        if self.weights is not None:
            return _active(gross, self.weights)
        if self.assets_of(data) is data:
            return gross - _one_each(_by_date(self.series, data), len(gross))[:, None]
        is_gross = np.median(data[self.column]) > LEAST_GROSS
        return gross - _one_each(data[self.column] - is_gross, len(gross))[:, None]


def _is_dated(given: Any) -> bool:
    return hasattr(getattr(given, "index", None), "freqstr")


def series_in(table: Any, given: Any) -> tuple[Any, Any]:
    """The table of the assets alone, and the benchmark's returns if ``given`` is those or names their column."""
    columns = list(getattr(table, "columns", ()))
    if isinstance(given, str):
        place = _labels.positions(columns, [given])[0]
        if place is None and given.strip().lower() != "equal":
            raise InputError(f"benchmark is {given!r}, which is neither 'equal' nor a column of the table.")
        return (table, None) if place is None else (table.drop(columns=columns[place]), table.iloc[:, place])
    is_long = np.ndim(given) == 1 and np.ndim(table) == 2 and len(given) == len(table) != np.shape(table)[1]
    return table, given if _is_dated(given) or is_long else None


def _by_date(series: Any, table: Any) -> Any:
    if not (_is_dated(series) and _is_dated(table) and series.index.is_unique):
        raise InputError(f"To match the benchmark's returns to the rows, both need dates, each only once. {_AS_COLUMN}")
    if len(missing := table.index.difference(series.index)):
        raise InputError(
            f"benchmark has no return for {len(missing):,} of the dates. The first is {str(missing[0])[:10]}. If "
            "the two only name their months by different days, give them the same dates, as to_period('M') does."
        )
    if len(extra := series.sort_index()[table.index.min() : table.index.max()].index.difference(table.index)):
        raise InputError(
            f"benchmark has returns for {len(extra):,} dates between the table's rows. The first is "
            f"{str(extra[0])[:10]}. Compound it where a row spans such dates, and drop them otherwise. {_AS_COLUMN}"
        )
    return series.reindex(table.index)


def _one_each(series: Any, rows: int) -> Floats:
    values = _checks.finite_array("benchmark", series, 1, 2)
    if values.size != rows:
        raise InputError(f"benchmark must have one return for each of the {rows:,} rows, not {values.size:,}.")
    try:
        return return_models.net_returns(values.reshape(-1, 1))[0][:, 0]
    except InputError as error:
        raise InputError(str(error).replace("table", "benchmark", 1)) from None


class ActiveReturns(Returns):
    """Users give the assets' own returns, and the benchmark's is taken from them."""

    def __init__(self, active: Any, own_law: Law, benchmark: Benchmark) -> None:
        vars(self).update(vars(active))
        self._own, self._benchmark = active.with_law(own_law), benchmark

    def admit_rows(self, data: Any) -> tuple[ScenarioRows, list[str]]:
        if data is None:
            return super().admit_rows(None)
        rows, notes = self._own.admit_rows(self._benchmark.assets_of(data))
        return self._benchmark.against(rows, data), notes

    def admit_batch(self, given: Any) -> tuple[ScenarioBatch, list[str]]:
        batch, notes = self._own.admit_batch(list(map(self._benchmark.assets_of, given)))
        return np.array([self._benchmark.against(*pair) for pair in zip(batch, given, strict=True)]), notes

    def as_given(self, data: Any) -> Floats:
        return np.asarray(self._own.as_given(self._benchmark.assets_of(data)))
