"""A two-stage linear program as arrays, in the one form that its solvers take."""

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
_ORDINARY_SIZE, _LAST_DIGITS = 2.0**16, 1e-15


def rounding_of(sizes: Floats, share: float) -> Floats:
    """How far rows whose terms have these sizes may be missed. Beside a big M, only its own rounding is excused."""
    return share * np.minimum(sizes, _ORDINARY_SIZE) + _LAST_DIGITS * sizes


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

    @property
    def has_integers(self) -> bool:
        return bool(self.x_steps.any() or self.y_steps.any())

    def linked(self, scenario: Floats) -> sparse.coo_array:
        """A, T and W as one matrix over x and y, for one scenario."""
        second = [self.stacked(name, scenario[None]) for name in "tw"]
        return sparse.coo_array(sparse.block_array([[self.a, None], second]))

    def relaxed(self) -> "TwoStageProgram":
        return replace(self, x_steps=0 * self.x_steps, y_steps=0 * self.y_steps)

    @property
    def nonzeros(self) -> int:
        """Of one scenario's part of the extensive form."""
        return int(self.w.nnz + self.t.nnz + len(self.scenario_units) + len(self.q))

    @property
    def has_fixed_recourse(self) -> bool:
        return not (len(self.random["w"].rows) or len(self.random["q"].rows))

    def row_name(self, row: int) -> str:
        return f"first-stage constraint {self.row_names[row] if self.row_names else row}"

    def describe(self, scenario: Floats) -> str:
        """A scenario as the user gave it."""
        given = scenario * self.scenario_units
        rows, names = self.named_scenarios or (np.empty((0, len(given))), ())
        if (is_same := np.isclose(rows, given, rtol=1e-12, atol=0).all(axis=1)).any():
            return names[is_same.argmax()]
        return np.array2string(given, precision=6, threshold=10, max_line_width=1000, separator=", ")

    def vectors(self, name: str, scenarios: Floats) -> Floats:
        """h or q in each scenario."""
        entries, values = self.random[name], np.tile(getattr(self, name), (len(scenarios), 1))
        values[:, entries.rows] = scenarios[:, entries.coordinates]
        return values

    def stacked(self, name: str, scenarios: Floats) -> sparse.csc_array:
        """Every scenario's T, one under another, or its W, along the diagonal."""
        fixed, entries, count = getattr(self, name).tocoo(), self.random[name], len(scenarios)
        height, width = fixed.shape
        block, column_step = np.arange(count)[:, None], width if name == "w" else 0
        rows = np.concatenate([fixed.row, entries.rows]) + block * height
        columns = np.concatenate([fixed.col, entries.columns]) + block * column_step
        values = np.hstack([np.tile(fixed.data, (count, 1)), scenarios[:, entries.coordinates]])
        shape = (count * height, width + (count - 1) * column_step)
        return sparse.csc_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=shape)


def merged(scenarios: Floats) -> tuple[Floats, Ints]:
    """The distinct scenarios, and which of them each given one is."""
    distinct, index = np.unique(scenarios, axis=0, return_inverse=True)
    return distinct, index.ravel()
