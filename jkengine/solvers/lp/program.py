"""A two-stage linear program as arrays, in the one form that its solvers take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from jkengine._types import Floats, Ints

INFINITE = 1e20
"""A bound of this size means none, as in HiGHS and in MPS files."""
TYPICAL_SIDE, TYPICAL_COST = 64.0, 16.0
"""The sizes that scaling aims for: far above the solvers' tolerances, which are still far above their rounding."""
BACKWARD_ERROR = 1e-9
"""A certificate is exact for data that differ from the given ones by this share at most."""
_MOST_SHOWN = 8
_ORDINARY_SIZE, _LAST_DIGITS = 2.0**16, 1e-15


def rounding_of(sizes: Floats, share: float) -> Floats:
    """How far rows whose terms have these sizes may be missed. Beside a big M, only its own rounding is excused."""
    return share * np.minimum(sizes, _ORDINARY_SIZE) + _LAST_DIGITS * sizes


def named_numbers(names: Sequence[str], values: Floats) -> str:
    shown = [f"{name} = {value:.6g}" for name, value in zip(names[:_MOST_SHOWN], values, strict=False)]
    return "(" + ", ".join(shown) + (", ...)" if len(names) > _MOST_SHOWN else ")")


@dataclass(frozen=True)
class RandomEntries:
    """Which entries of one array are random, and which coordinate of the scenario gives each."""

    rows: Ints
    columns: Ints
    coordinates: Ints


@dataclass(frozen=True)
class TwoStageProgram:
    """min offset + c·x + E min q·y, with A x in ``row_bounds`` and T x + W y − h in ``slack_bounds``.

    Bounds have shape (2, count). Random entries are zero in the arrays.
    """

    offset: float
    c: Floats
    a: sparse.csc_array
    row_bounds: Floats
    x_bounds: Floats
    q: Floats
    w: sparse.csc_array
    t: sparse.csc_array
    h: Floats
    slack_bounds: Floats
    y_bounds: Floats
    random: dict[str, RandomEntries]
    scenario_units: Floats
    """A scenario times these is the user's."""
    x_steps: Floats
    y_steps: Floats
    """An integer variable is a multiple of its step, as are its bounds. A continuous one has step 0."""
    row_names: tuple[str, ...] = ()
    named_scenarios: tuple[Floats, tuple[str, ...]] | None = None
    """For messages: the user's names of the first stage's rows, and of some scenarios."""
    parameter_names: tuple[str, ...] = ()
    with_entries: Callable[[Floats], Floats] | None = None
    """If the user's scenarios are a model's parameters: their names, and what appends the random entries to them."""

    @property
    def has_integers(self) -> bool:
        return bool(self.x_steps.any() or self.y_steps.any())

    def linked(self, scenario: Floats) -> sparse.coo_array:
        """A, T and W as one matrix over x and y, for one scenario."""
        return sparse.coo_array(self.whole_matrix(scenario[None]))

    def relaxed(self) -> "TwoStageProgram":
        return replace(self, x_steps=0 * self.x_steps, y_steps=0 * self.y_steps)

    @property
    def nonzeros(self) -> int:
        """Of one scenario's part of the extensive form."""
        return int(self.w.nnz + self.t.nnz + len(self.scenario_units) - len(self.parameter_names) + len(self.q))

    @property
    def has_fixed_recourse(self) -> bool:
        return not (len(self.random["w"].rows) or len(self.random["q"].rows))

    def row_name(self, row: int) -> str:
        return f"first-stage constraint {self.row_names[row] if self.row_names else row}"

    def describe(self, scenario: Floats) -> str:
        """A scenario as the user gave it."""
        given = scenario * self.scenario_units
        if self.parameter_names:
            return named_numbers(self.parameter_names, given)
        rows, names = self.named_scenarios or (np.empty((0, len(given))), ())
        if (is_same := np.isclose(rows, given, rtol=1e-12, atol=0).all(axis=1)).any():
            return names[is_same.argmax()]
        return np.array2string(given, precision=6, threshold=10, max_line_width=1000, separator=", ")

    def vectors(self, name: str, scenarios: Floats) -> Floats:
        """h or q in each scenario."""
        entries, values = self.random[name], np.tile(getattr(self, name), (len(scenarios), 1))
        values[:, entries.rows] = scenarios[:, entries.coordinates]
        return values

    def costs(self, y: Floats, scenarios: Floats) -> Floats:
        """The offset and q·y, for each scenario and its own y."""
        q = self.random["q"]
        return self.offset + y @ self.q + (y[:, q.rows] * scenarios[:, q.coordinates]).sum(axis=1)

    def slacks(self, x: Floats, y: Floats, scenarios: Floats) -> tuple[Floats, Floats]:
        """T x + W y − h for each scenario and its own x and y, and the size of the terms."""
        found = -self.vectors("h", scenarios).T
        sizes = np.abs(found)
        for name, values in (("t", x.T), ("w", y.T)):
            fixed, entries = getattr(self, name), self.random[name]
            terms = values[entries.columns] * scenarios.T[entries.coordinates]
            found, sizes = found + fixed @ values, sizes + abs(fixed) @ np.abs(values)
            np.add.at(found, entries.rows, terms)
            np.add.at(sizes, entries.rows, np.abs(terms))
        return found.T, sizes.T

    def _entries(self, name: str, scenarios: Floats) -> tuple[Floats, Ints, Ints]:
        """The values, rows and columns of every scenario's T, one under another, or of its W, along the diagonal."""
        fixed, entries, block = getattr(self, name), self.random[name], np.arange(len(scenarios))[:, None]
        (height, width), own_columns = fixed.shape, np.repeat(np.arange(fixed.shape[1]), np.diff(fixed.indptr))
        rows = np.concatenate([fixed.indices, entries.rows]) + block * height
        columns = np.concatenate([own_columns, entries.columns]) + block * (width if name == "w" else 0)
        values = np.hstack([np.tile(fixed.data, (len(scenarios), 1)), scenarios[:, entries.coordinates]])
        return values.ravel(), rows.ravel(), columns.ravel()

    def stacked(self, name: str, scenarios: Floats) -> sparse.csc_array:
        """Every scenario's T, or its W."""
        (values, *places), count = self._entries(name, scenarios), len(scenarios)
        shape = (count * len(self.h), count * len(self.q) if name == "w" else len(self.c))
        return sparse.csc_array((values, tuple(places)), shape=shape)

    def whole_matrix(self, scenarios: Floats) -> sparse.csc_array:
        """That of the extensive form, in one step: stacking its blocks would take longer than a small solve."""
        (height, width), count = self.a.shape, len(scenarios)
        (t, t_rows, t_columns), (w, w_rows, w_columns) = (self._entries(name, scenarios) for name in "tw")
        rows = np.concatenate([self.a.indices, height + t_rows, height + w_rows])
        columns = np.concatenate([np.repeat(np.arange(width), np.diff(self.a.indptr)), t_columns, width + w_columns])
        shape = (height + count * len(self.h), width + count * len(self.q))
        return sparse.csc_array((np.concatenate([self.a.data, t, w]), (rows, columns)), shape=shape)


def merged(scenarios: Floats) -> tuple[Floats, Ints]:
    """The distinct scenarios, and which of them each given one is."""
    _, firsts, index = np.unique(scenarios[:, :1], return_index=True, return_inverse=True)
    # As for any continuous law. Comparing whole rows takes far longer.
    if len(firsts) == len(scenarios) or scenarios.shape[1] == 1:
        return scenarios[firsts], index.ravel()
    distinct, index = np.unique(scenarios, axis=0, return_inverse=True)
    return distinct, index.ravel()
