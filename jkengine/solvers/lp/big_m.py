"""Integer programs with a big M, as in y ≤ M·x. HiGHS's bounds can be wrong on those, so it is not shown one.

First M is cut down to what any solution that is good enough can use. Where the data set no such limit, we branch on
its variable ourselves: a fixed one moves to the right-hand side, and a free one counts as switched on.
"""

import contextlib
import heapq
import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from jkengine._errors import SolverError
from jkengine._types import Floats, Ints
from jkengine.solvers import highs
from jkengine.solvers.lp.checked import CheckedProgram, Verified
from jkengine.solvers.lp.mixed import CLOSED, LARGE, Bracket, Clock, Limits, MixedProgram, solve_mixed
from jkengine.solvers.lp.program import TYPICAL_COST, TYPICAL_SIDE

TRUSTED = 2.0**22
"""In the scaled program, the largest term of an integer variable that HiGHS is given."""
_GROUPS, _MOST_GROUPS, _MOST_NODES = 16, 256, 2_048
_VIOLATION = 1e-9

Solve = Callable[[MixedProgram], Bracket | str]


def relative_terms(matrix: sparse.coo_array, steps: Floats) -> Floats:
    """What one step of each entry's variable does to its row, beside the row's continuous entries."""
    continuous = np.bincount(matrix.row, np.abs(matrix.data) * (steps[matrix.col] == 0), matrix.shape[0])
    return np.asarray(np.abs(matrix.data) * steps[matrix.col] / np.maximum(continuous, 1)[matrix.row])


def solve_guarded(
    program: MixedProgram, limits: Limits, start: Floats | None = None, lenient: bool = False, **options: float
) -> Bracket | str:
    """As ``solve_mixed``."""
    has_integers = program.steps.any()
    largest = relative_terms(sparse.coo_array(program.matrix), program.steps).max(initial=0) if has_integers else 0
    if largest <= LARGE:
        return solve_mixed(program, limits, start, lenient, **options)
    clock = Clock(limits.seconds)

    def solve(other: MixedProgram) -> Bracket | str:
        inner = solve_guarded if largest > TRUSTED else solve_mixed
        return inner(other, clock.limits(limits.gap), start, lenient, **options)

    search = _Search(_Split(program, TRUSTED if largest > TRUSTED else LARGE), solve, limits.gap, clock)
    if largest <= TRUSTED:
        search.attempt(program, is_equivalent=True)
    if search.is_open:
        search.tighten()
    return search.branch() if search.is_open or search.bound == -math.inf else search.outcome()


class _Split:
    """A program whose entries above ``least`` are kept apart from the rest."""

    def __init__(self, program: MixedProgram, least: float) -> None:
        whole = sparse.coo_array(program.matrix)
        terms = relative_terms(whole, program.steps)
        is_big = terms > least
        self.program, self.least, self._terms = program, least, terms[is_big]
        self.rows, self.columns, self.entries = whole.row[is_big], whole.col[is_big], whole.data[is_big]
        self.rest = sparse.csr_array((whole.data[~is_big], (whole.row[~is_big], whole.col[~is_big])), whole.shape)
        is_finite = np.isfinite(program.row_bounds)
        self.signs = is_finite[1] * 1.0 - is_finite[0]
        """A row times its sign has an upper side alone. It is 0 for a row with two sides."""
        self._off = program.column_bounds[(self.signs[self.rows] * self.entries > 0) * 1, self.columns]
        """The value of each entry's variable at which its row is tightest."""
        self._can_cap = (self.signs[self.rows] != 0) & np.isfinite(self._off)

    def _by_row(self, values: Floats) -> Floats:
        return np.bincount(self.rows, values, self.rest.shape[0]).astype(float)

    def _tightest_sides(self) -> Floats:
        return self.program.row_bounds - self._by_row(self.entries * np.where(self._can_cap, self._off, 0))

    def capped(self, caps: Floats) -> MixedProgram | None:
        """A step loosens each row by at most its cap, so solutions are the program's too. None if terms stay big."""
        steps = self.program.steps[self.columns]
        shares = np.where(self._can_cap, np.minimum(caps[self.rows] / np.abs(self.entries * steps), 1), 1)
        if (shares * self._terms > self.least).any():
            return None
        entries = shares * self.entries
        sides = self._tightest_sides() + self._by_row(entries * np.where(self._can_cap, self._off, 0))
        matrix = self.rest + sparse.csr_array((entries, (self.rows, self.columns)), self.rest.shape)
        return self.program._replace(matrix=matrix, row_bounds=sides)

    def relaxed(self, bounds: Floats) -> MixedProgram:
        """Within these bounds, with each big term as helpful to its row as it can be."""
        ends = np.sort(self.entries * bounds[:, self.columns], axis=0)
        sides = self.program.row_bounds.copy()
        for side, end in zip(sides, ends[::-1], strict=True):
            side -= np.where(np.isfinite(side), self._by_row(end), 0)
        return self.program._replace(matrix=self.rest, column_bounds=bounds, row_bounds=sides)

    def needed_caps(self, cutoff: float) -> Floats:
        """How far each row's rest can pass its tightest side, among solutions that cost at most ``cutoff``."""
        program, rows = self.relaxed(self.program.column_bounds), np.unique(self.rows[self._can_cap])
        signed = sparse.csr_array(sparse.diags_array(self.signs) @ self.rest)
        signed.eliminate_zeros()
        lowest = program.column_bounds[(signed.data < 0) * 1, signed.indices] * signed.data
        least = np.bincount(signed.tocoo().row, lowest, signed.shape[0])
        # Rows that are bounded below share a linear program, which gives their sum's maximum.
        is_bounded = np.abs(least[rows]) <= LARGE
        groups: list[Ints] = [*np.array_split(rows[is_bounded], _GROUPS), *rows[~is_bounded, None][:_MOST_GROUPS]]
        matrix = sparse.vstack([program.matrix, sparse.csr_array(program.costs[None])])
        sides = np.hstack([program.row_bounds, [[-np.inf], [cutoff + CLOSED * (abs(cutoff) + TYPICAL_COST)]]])
        most = np.full(len(least), np.inf)
        for group in filter(len, groups):
            costs, others = -signed[group].sum(axis=0), least[group].sum() - least[group] if len(group) > 1 else 0
            with contextlib.suppress(SolverError):
                found = CheckedProgram(costs, matrix, program.column_bounds, sides).solve()
                most[group] = found.gap - costs @ found.z - others if isinstance(found, Verified) else np.inf
        lower, upper = self._tightest_sides()
        most[rows] -= np.where(self.signs > 0, upper, -lower)[rows]
        return np.maximum(most, 0) * (1 + CLOSED) + TYPICAL_SIDE

    def culprit(self, z: Floats, bounds: Floats) -> int | None:
        """A variable that is not yet fixed, in the row that z breaks most. None if it breaks none."""
        activity, (lower, upper) = self.rest @ z, self.program.row_bounds - self._by_row(self.entries * z[self.columns])
        excess = np.maximum(lower - activity, activity - upper) / (abs(self.rest) @ np.abs(z) + TYPICAL_SIDE)
        broken = np.where(bounds[0, self.columns] < bounds[1, self.columns], excess[self.rows], 0)
        return int(self.columns[broken.argmax()]) if broken.max() > _VIOLATION else None


class _Search:
    """The best solution so far, and a bound that no solution is below."""

    def __init__(self, split: _Split, solve: Solve, gap: float, clock: Clock) -> None:
        self._split, self._solve, self._gap, self._clock = split, solve, max(gap, CLOSED), clock
        self._best: Bracket | None = None
        self.bound = -math.inf

    def _rules_out(self, bound: float) -> bool:
        if self._best is None:
            return False
        size = np.abs(self._split.program.costs) @ np.abs(self._best.z) + CLOSED * TYPICAL_COST
        return bool(self._best.upper - bound <= self._gap * size)

    @property
    def _is_late(self) -> bool:
        return self._best is not None and self._clock.is_late

    @property
    def is_open(self) -> bool:
        return not (self._rules_out(self.bound) or self._is_late)

    def _keep(self, found: Bracket) -> None:
        if self._best is None or found.upper < self._best.upper:
            self._best = found
        if self.bound > self._best.upper + CLOSED * (abs(self._best.upper) + TYPICAL_COST):
            self.bound = -math.inf  # This solution refutes it.

    def attempt(self, program: MixedProgram | None, is_equivalent: bool) -> float:
        """Solve a program whose solutions are ours, and give its bound. That is ours too if it has the same optimum."""
        with contextlib.suppress(SolverError):
            if program is not None and isinstance(found := self._solve(program), Bracket):
                self.bound = max(self.bound, found.lower) if is_equivalent else self.bound
                self._keep(found)
                return found.lower
        return -math.inf

    def tighten(self) -> None:
        split = self._split
        guess = np.full(len(split.signs), LARGE)
        bound = self.attempt(split.capped(guess), is_equivalent=False)
        caps = split.needed_caps(math.inf if self._best is None else self._best.upper)
        if (caps <= guess)[split.rows].all():
            self.bound = max(self.bound, bound)
        else:
            self.attempt(split.capped(caps), is_equivalent=True)

    def branch(self) -> Bracket | str:
        split, closed = self._split, math.inf
        waiting, count = [(-math.inf, 0, split.program.column_bounds)], 0
        while waiting and not self._rules_out(waiting[0][0]) and (not count or (count < _MOST_NODES and self.is_open)):
            bounds, count = heapq.heappop(waiting)[2], count + 1
            found = self._solve(split.relaxed(bounds))
            if found == highs.INFEASIBLE:
                continue
            if not isinstance(found, Bracket):
                return self._unbounded()
            if (j := split.culprit(found.z, bounds)) is None:
                self._keep(found)
                closed = min(closed, found.lower)
                continue
            (low, high), at, step = bounds[:, j], found.z[j], split.program.steps[j]
            for place, part in enumerate([(low, at - step), (at, at), (at + step, high)]):
                if part[0] <= part[1]:
                    child = bounds.copy()
                    child[:, j] = part
                    heapq.heappush(waiting, (found.lower, -3 * count - place, child))
        self.bound = max(self.bound, min([closed, *(node[0] for node in waiting)]))
        return self.outcome()

    def _unbounded(self) -> str:
        """A relaxation is. Only a variable without bounds lets it be so where the program is not."""
        if np.isfinite(self._split.program.column_bounds[:, self._split.columns]).all():
            return highs.UNBOUNDED
        raise SolverError("An integer variable has a big M and no bound. Bound it, or make its coefficient smaller.")

    def outcome(self) -> Bracket | str:
        if self._best is not None:
            return self._best._replace(lower=min(self.bound, self._best.upper))
        if self.bound == math.inf:
            return highs.INFEASIBLE
        raise SolverError("No integer solution was found. Make the big-M coefficients as small as they can be.")
