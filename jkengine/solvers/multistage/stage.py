"""One stage with the cuts that stand for its future. The kernel solves it, with HiGHS behind."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jkengine._errors import SolverError
from jkengine._types import Floats, Ints
from jkengine.compute.addresses import Record
from jkengine.compute.threads import stoppable
from jkengine.solvers import highs
from jkengine.solvers.lp.checked import CheckedProgram, Verified
from jkengine.solvers.lp.dual_simplex import new_state
from jkengine.solvers.lp.factor import AT_LOWER, BASIC
from jkengine.solvers.lp.program import TYPICAL_SIDE, RandomEntries, TwoStageProgram
from jkengine.solvers.lp.second_stage import Data
from jkengine.solvers.multistage.kernel import EMPTY, Batch, Workspace, solve_pairs

FIRST_REACH = 16 * TYPICAL_SIDE
_FAR_BELOW = -(2.0**44)
"""Where the future starts from, until a cut lifts it. The check accepts no solution that rests on this."""
_SPARE_SLOTS, _FIRST_CAPACITY = 2, 64
_DUST, _PROGRESS, _LENIENT = 1e-12, 1e-10, 1e-7
_NONE, _NO_START = np.empty((0, 0)), np.empty(0, np.int64)


class StageProgram(NamedTuple):
    program: TwoStageProgram
    """Its x is the state that it is left, and its y its own decision."""
    links: Ints
    """The variables that are the next stage's state."""
    discount: float
    typical: Floats
    """An outcome."""
    future_unit: float
    """The cost that one unit of the future stands for, which keeps it the size of other variables."""


class Cuts(NamedTuple):
    rows: Floats
    """Coefficients on the next state and on the future, and a right side. A feasibility cut has none on the future."""
    reasons: tuple[str, ...]
    """For a feasibility cut, what it prevents."""


class Conflict(NamedTuple):
    """Why a pair has no feasible decision. It would need miss + slope·(change of state) ≤ 0."""

    state: Floats
    outcome: Floats
    miss: float
    slope: Floats
    row: int
    reason: str
    """Of a feasibility cut that takes part, if one does."""


class Solved(NamedTuple):
    values: Floats
    """Infinite where there is no feasible decision. Minus that where the cuts so far leave the stage unbounded, and the
    decision is then the best within reach, or NaN if there is none."""
    slopes: Floats
    decisions: Floats
    conflicts: list[Conflict]


def _with_slots(stage: StageProgram, slots: int) -> TwoStageProgram:
    """The slots' entries are listed as random, so that the simplex method knows their places."""
    program, (height, width) = stage.program, stage.program.w.shape
    rows, columns = np.divmod(np.arange(slots * (len(stage.links) + 1)), len(stage.links) + 1)
    own, w = program.random["w"], program.w.copy()
    w.resize(height + slots, width + 1)
    added = (
        (own.rows, height + rows),
        (own.columns, np.append(stage.links, width)[columns]),
        (own.coordinates, 0 * rows),
    )
    return replace(
        program,
        w=w,
        q=np.append(program.q, stage.discount * stage.future_unit),
        y_bounds=np.c_[program.y_bounds, [0.0, 0.0]],
        slack_bounds=np.c_[program.slack_bounds, np.tile([[0.0], [np.inf]], slots)],
        random={**program.random, "w": RandomEntries(*map(np.concatenate, added))},
    )


class StageSolver:
    """For one thread. Until it has a cut on the future, the future costs nothing."""

    def __init__(self, stage: StageProgram) -> None:
        self.stage, (height, width), slots = stage, stage.program.w.shape, len(stage.links) + 1 + _SPARE_SLOTS
        data, program, status = (
            Data.of(stage.program),
            _with_slots(stage, slots),
            np.zeros(height + slots + width + 1, np.int8),
        )
        self._work = Workspace(
            new_state(program, np.empty(0), np.empty(height + slots), status, np.empty(height + slots + 1)),
            height, data.h, len(data.coefficients), data.places, data.coefficients, len(stage.program.random["w"].rows),
            len(stage.links) + 1, np.append(stage.links, width), np.full(slots, EMPTY),
            program.y_bounds.copy(order="C"), np.full(1, -1),
        )  # fmt: skip
        self._record, self._table = Record(self._work), np.empty((len(stage.links) + 3, _FIRST_CAPACITY))
        self._cold = np.r_[np.full(width + 1, AT_LOWER), np.full(height + slots, BASIC), np.full(slots, EMPTY)]
        self.fallbacks = 0
        self.load(None)

    @property
    def cuts(self) -> Cuts:
        return Cuts(self._table[:-1, : len(self._reasons)].T.copy(), tuple(self._reasons))

    def load(self, cuts: Cuts | None) -> None:
        """Start again with only these. Nothing that it solved before shows afterwards."""
        self._reasons: list[str] = []
        self._start, self._is_warm, self.knows_future = _NO_START, False, False
        self._append(*(cuts or Cuts(np.empty((0, len(self._table) - 1)), ())))

    def _append(self, rows: Floats, reasons: tuple[str, ...]) -> None:
        count, state = len(self._reasons), self._work.state
        if count + len(rows) > self._table.shape[1]:
            self._table = np.pad(self._table, ((0, 0), (0, count + len(rows))))
        self._table[:-1, count : count + len(rows)] = rows.T
        self._reasons += reasons
        self._start = _NO_START
        if not self.knows_future:
            self.knows_future, self._work.updates[0] = bool(rows[:, -2].any()), -1
            state.y_bounds[:, -1] = (-np.inf, np.inf) if self.knows_future else 0.0
            future = self._work.links[-1]
            state.lower[future], state.upper[future] = state.y_bounds[:, -1].clip(_FAR_BELOW)

    def add_tangents(self, states: Floats, values: Floats, slopes: Floats) -> None:
        """Of the future's cost at these next states: those that say more there than the cuts so far."""
        unit, table = self.stage.future_unit, self._table[:-1, : len(self._reasons)]
        known = np.where(table[-2] > 0, table[-1] - states @ table[:-2], -np.inf).max(axis=1, initial=-np.inf)
        values, slopes = values / unit, np.where(np.abs(slopes) > _DUST * unit, slopes, 0.0) / unit
        rows = np.column_stack([-slopes, np.ones(len(values)), values - (slopes * states).sum(axis=1)])
        rows = rows[values - _PROGRESS * (np.abs(values) + 1) > known]
        rows = np.array(list({row.astype(np.float32).tobytes(): row for row in rows}.values())).reshape(-1, len(table))
        self._append(rows, ("",) * len(rows))

    def forbid(self, conflict: Conflict, reason: str) -> None:
        """A next state that has no feasible decision."""
        row = np.r_[-conflict.slope, 0.0, conflict.miss - conflict.slope @ conflict.state]
        self._append(row[None] / min(np.abs(conflict.slope).max(), 1), (reason,))

    def for_all(self, states: Floats, outcomes: Floats, reach: float = FIRST_REACH) -> Solved:
        """Each state with each outcome. After an infeasible one, a state's other outcomes are skipped."""
        count = len(states) * len(outcomes)
        slopes, start = np.zeros((count, states.shape[1])), _NO_START if self._is_warm else self._usual_start()
        if len(start):
            self._run(Batch(states[:1], outcomes[:1], 1, _NONE, start, np.empty(1), _NONE, _NONE), reach)
        self._is_warm = True
        return self._run(
            Batch(states, outcomes, len(outcomes), _NONE, _NO_START, np.empty(count), slopes, _NONE), reach
        )

    def decide(
        self, states: Floats, outcomes: Floats, fixed: Floats = _NONE, is_final: bool = True, reach: float = FIRST_REACH
    ) -> Solved:
        """Each state with its own outcome. If it ``is_final``, no earlier solve chooses among tied decisions."""
        start, width = self._usual_start() if is_final or not self._is_warm else _NO_START, len(self.stage.program.q)
        batch = Batch(states, outcomes, 1, fixed, start, np.empty(len(states)), _NONE, np.empty((len(states), width)))
        solved, state = self._run(batch, reach), self._work.state
        if len(fixed):
            state.y_bounds[:, :-1] = state.lower[:width], state.upper[:width] = self._work.bounds[:, :-1]
            self._work.updates[0] = -1
        return solved

    def _usual_start(self) -> Ints:
        """Where a solve from nothing ends, for a typical state and outcome."""
        if not len(self._start):
            state = np.clip(TYPICAL_SIDE, *self.stage.program.x_bounds)[None]
            batch = Batch(state, self.stage.typical[None], 1, _NONE, self._cold, np.empty(1), _NONE, _NONE)
            is_solved = solve_pairs(self._record, self._table, len(self._reasons), batch, 0)
            self._start = np.r_[self._work.state.status, self._work.held] if is_solved else self._cold
        return self._start

    def _run(self, batch: Batch, reach: float) -> Solved:
        stoppable(tuple, tuple)  # It raises if nobody waits for this thread any more.
        states, outcomes, fixed = (np.array(part, order="C") for part in (batch.states, batch.outcomes, batch.fixed))
        batch, conflicts, pair = batch._replace(states=states, outcomes=outcomes, fixed=fixed), list[Conflict](), 0
        while (pair := solve_pairs(self._record, self._table, len(self._reasons), batch, pair)) < len(batch.values):
            if conflict := self._by_highs(batch, pair, reach):
                conflicts.append(conflict)
                batch.values[pair : (pair := (pair // batch.step + 1) * batch.step - 1) + 1] = np.inf
            pair += 1
        return Solved(batch.values, batch.slopes, batch.decisions, conflicts)

    @highs.in_own_thread
    def _by_highs(self, batch: Batch, pair: int, reach: float) -> Conflict | None:
        self.fallbacks += 1
        program, links, state = self.stage.program, self._work.links, self._work.state
        previous, outcome = batch.states[pair // batch.step], batch.outcomes[pair % len(batch.outcomes)][None]
        cuts, t, height = self.cuts.rows, program.stacked("t", outcome), len(program.h)
        own = sparse.hstack([program.stacked("w", outcome), sparse.csc_array((height, 1))])
        matrix = sparse.vstack(
            [own, sparse.csr_array(cuts[:, :-1]) @ sparse.eye_array(own.shape[1], format="csr")[links]]
        )
        sides = program.vectors("h", outcome) - t @ previous + program.slack_bounds
        sides, bounds = np.c_[sides, [cuts[:, -1], np.full(len(cuts), np.inf)]], state.y_bounds.copy()
        found: Verified | str = highs.UNKNOWN
        with contextlib.suppress(SolverError):  # It may fail to tell an infeasible program from an unbounded one.
            found = CheckedProgram(state.costs, matrix, bounds, sides).solve(lenient=True)
        if isinstance(found, Verified):
            batch.values[pair] = state.costs @ found.z - found.gap
        else:
            z, missed, duals = _least_infeasible(matrix, bounds, sides)
            if found == highs.INFEASIBLE or missed.max() > _LENIENT:
                reasons = [reason for reason, price in zip(self._reasons, duals[height:], strict=True) if price > _DUST]
                row = int((missed + _DUST * np.abs(duals))[:height].argmax())
                return Conflict(previous, outcome[0], missed.sum(), -duals[:height] @ t, row, "".join(reasons[:1]))
            batch.values[pair], reach = -np.inf, reach + np.abs(z[links[:-1]]).max(initial=0)
            bounds[:, links[:-1]] = bounds[:, links[:-1]].clip(-reach, reach)
            found = CheckedProgram(state.costs, matrix, bounds, sides).solve(lenient=True)
        if len(batch.decisions):
            batch.decisions[pair] = found.z[:-1] if isinstance(found, Verified) else np.nan
        if len(batch.slopes) and isinstance(found, Verified):
            batch.slopes[pair] = -found.duals[:height] @ t
        return None


def _least_infeasible(matrix: sparse.sparray, bounds: Floats, sides: Floats) -> tuple[Floats, Floats, Floats]:
    """The point that misses the rows by the least sum; each row's miss; and that sum's slope in each side."""
    (height, width), misses = matrix.shape, sparse.eye_array(matrix.shape[0])
    costs, wider = np.r_[np.zeros(width), np.ones(2 * height)], sparse.hstack([matrix, misses, -misses])
    least = CheckedProgram(costs, wider, np.c_[bounds, np.tile([[0], [np.inf]], 2 * height)], sides).solve()
    assert isinstance(least, Verified)
    return least.z[:width], least.z[width:].reshape(2, -1).sum(axis=0), least.duals
