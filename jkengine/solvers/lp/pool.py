"""Second stages: from a pool of optimal bases, or by a few pivots, with HiGHS behind both.

With W and q fixed, a basis that is optimal once is dual feasible for every right-hand side. So it
solves any scenario, in any replication, for which it is also primal feasible. Where scenarios seldom
share a basis, as in a large network, each starts from the basis that it had last time.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jkengine._types import Floats, Ints, Pointer
from jkengine.compute.addresses import call
from jkengine.compute.compiled import piece
from jkengine.compute.pointers import dot
from jkengine.compute.simd import advance, pointer
from jkengine.solvers import highs
from jkengine.solvers.lp.checked import CheckedProgram, Verified
from jkengine.solvers.lp.dual_simplex import DualSimplex
from jkengine.solvers.lp.program import TwoStageProgram

POOL_BYTES = 2**25
SOLVED, INFEASIBLE, FAILED = 0, 1, 2
NO_BASIS = -1
_COUNTERS = np.dtype([(name, np.int64) for name in ("newest", "misses", "calls", "simplex", "argument")])
"""The last two are addresses, and zero until the simplex method is needed."""
_SEARCH_NUMBERS = 100_000
_TRIAL_NUMBERS, _MOST_TRIALS = 1e6, 200
_HITS_A_CALL = 50
"""After its trial, a pool gets more bases only while each call of HiGHS has saved this many runs of the simplex."""
_FEASIBLE = 1e-11
_TOLERANCE = highs.TOLERANCE
"""Within this, HiGHS would only hand back a basis that the pool has."""
_WORST_INVERSE = 1e-10
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)


class Pool(NamedTuple):
    duals: Floats
    """One row a basis: π, then the constant of its objective π·r + constant."""
    inverses: Floats
    limits: Floats
    """The bounds between which B⁻¹r must lie."""
    bases: Ints
    hits: Ints
    """One number each: how many bases it holds, and how many scenarios they have solved."""
    counters: Any
    scores: Floats
    right_side: Floats
    answer: Floats
    """π, then the optimal value. For an infeasible r: a ray, then how far r is beyond it."""
    scenario: Floats
    fallback: int
    """The address of a function that has HiGHS fill ``answer`` for ``scenario``."""
    trials: int
    """The calls of HiGHS that any pool is given."""
    status: Ints
    """The simplex method's basis."""


class PoolView(NamedTuple):
    """The pool as pointers, which cost nothing to pass."""

    rows: int
    duals: Pointer
    inverses: Pointer
    limits: Pointer
    bases: Pointer
    hits: Pointer
    scores: Pointer
    right_side: Pointer
    answer: Pointer


@piece
def view(pool: Pool) -> PoolView:
    return PoolView(
        len(pool.right_side),
        pointer(pool.duals),
        pointer(pool.inverses),
        pointer(pool.limits),
        pointer(pool.bases),
        pointer(pool.hits),
        pointer(pool.scores),
        pointer(pool.right_side),
        pointer(pool.answer),
    )


@piece
def _fits(pool: PoolView, basis: int) -> bool:
    rows = pool.rows
    for row in range(basis * rows, (basis + 1) * rows):
        inverse = advance(pool.inverses, row * rows)
        level = dot(inverse, pool.right_side, rows)
        excess = max(pool.limits[2 * row] - level, level - pool.limits[2 * row + 1])
        if excess > _TOLERANCE:
            # Rounding is judged by this row's own terms, so that a huge capacity elsewhere excuses nothing.
            size = 0.0
            for column in range(rows):
                size += abs(inverse[column] * pool.right_side[column])
            if excess > _FEASIBLE * size:
                return False
    return True


@piece
def _objective(pool: PoolView, basis: int) -> float:
    dual = advance(pool.duals, basis * (pool.rows + 1))
    return dot(dual, pool.right_side, pool.rows) + dual[pool.rows]


@piece
def _search(pool: PoolView, hint: int) -> int:
    size = pool.bases[0]
    if hint < size and _fits(pool, hint):
        return hint
    # Every pooled objective is a lower bound, so only the greatest can be feasible.
    best = -np.inf
    for basis in range(size):
        pool.scores[basis] = _objective(pool, basis)
        best = max(best, pool.scores[basis])
    for basis in range(size):
        if pool.scores[basis] >= best - 1e-9 * (abs(best) + 1) and _fits(pool, basis):
            return basis
    return -1


@piece
def from_pool(pool: PoolView, hint: int) -> int:
    """Fill the answer for the pool's right side if a pooled basis can, and return that basis or −1."""
    basis = _search(pool, hint)
    if basis >= 0:
        pool.hits[0] += 1
        for row in range(pool.rows):
            pool.answer[row] = pool.duals[basis * (pool.rows + 1) + row]
        pool.answer[pool.rows] = _objective(pool, basis)
    return basis


@piece
def solve_anew(pool: Pool, scenario: Pointer, own_basis: NDArray[np.int8]) -> tuple[int, int]:
    """Fill the answer after the pool has missed. Returns the outcome, and a hint for the pool next time.

    ``own_basis`` is the scenario's room for one, which may be empty, or start with ``NO_BASIS``.
    """
    counters, status, own = pool.counters, pointer(pool.status), pointer(own_basis)
    counters.misses += 1
    for coordinate in range(len(pool.scenario)):
        pool.scenario[coordinate] = scenario[coordinate]
    if not counters.simplex or _is_growing(pool):
        return call(pool.fallback, 0), counters.newest
    if counters.misses > 2 * pool.hits[0]:  # Searching costs more than it saves.
        pool.bases[0] = 0
    for j in range(len(own_basis) if len(own_basis) and own[0] != NO_BASIS else 0):
        status[j] = own[j]
    is_solved = call(counters.simplex, counters.argument) >= 0
    for j in range(len(own_basis)):
        own[j] = status[j]
    return SOLVED if is_solved else call(pool.fallback, 0), 0


def _is_worth_growing(pool: Pool) -> bool:
    return bool(pool.counters.calls < pool.trials or pool.hits[0] > _HITS_A_CALL * pool.counters.calls)


_is_growing = piece(_is_worth_growing)


class Recourse:
    """One thread's pool and HiGHS model. When the pool is full, the oldest basis makes way."""

    def __init__(self, program: TwoStageProgram) -> None:
        self._program, rows = program, len(program.h)
        fitting = min(POOL_BYTES // (8 * rows * (rows + 4)), _SEARCH_NUMBERS // rows)
        self._capacity = int(fitting) * program.has_fixed_recourse
        self._rows = np.arange(rows, dtype=np.int32)
        self._load(program.q, program.w)
        self._callback = _CALLBACK(self._guarded)
        self.pool = Pool(
            duals=np.empty((self._capacity, rows + 1)),
            inverses=np.empty((self._capacity, rows, rows)),
            limits=np.empty((self._capacity, rows, 2)),
            bases=np.zeros(1, np.int64),
            hits=np.zeros(1, np.int64),
            counters=np.zeros(1, _COUNTERS).view(np.recarray)[0],
            scores=np.empty(self._capacity),
            right_side=np.empty(rows),
            answer=np.empty(rows + 1),
            scenario=np.empty(len(program.scenario_units)),
            fallback=ctypes.cast(self._callback, ctypes.c_void_p).value or 0,
            trials=int(min(_TRIAL_NUMBERS // rows**2, _MOST_TRIALS)) * (self._capacity > 0),
            status=np.zeros(sum(program.w.shape), np.int8),
        )
        self._added = 0
        self._simplex: DualSimplex | None = None
        self._error: BaseException | None = None

    @property
    def calls(self) -> int:
        """Of HiGHS."""
        return int(self.pool.counters.calls)

    def _load(self, q: Floats, w: sparse.csc_array) -> None:
        # Each solve is a few pivots from the last, so all that HiGHS does to prepare for many is waste.
        self._q, self._w = q, w
        self._lp = CheckedProgram(
            q,
            w,
            self._program.y_bounds,
            self._program.slack_bounds,
            presolve="off",
            simplex_dual_edge_weight_strategy=1,
            simplex_scale_strategy=0,
            dual_simplex_cost_perturbation_multiplier=0.0,
        )
        self._model = self._lp.model

    @contextmanager
    def sample(self) -> Iterator[Pool]:
        """Around compiled code that works on samples. It raises what the callback could not."""
        yield self.pool
        error, self._error = self._error, None
        if error is not None:
            raise error

    def _guarded(self, _: int) -> int:
        try:
            return self._solve()
        except BaseException as error:
            self._error = error
            return FAILED

    def _solve(self) -> int:
        program, pool = self._program, self.pool
        is_growing = _is_worth_growing(pool)
        pool.counters.calls += 1
        if not is_growing and self._simplex is None:
            self._simplex = DualSimplex(program, pool.scenario, pool.right_side, pool.status, pool.answer)
            pool.counters.simplex, pool.counters.argument = self._simplex.address, self._simplex.argument
        if not program.has_fixed_recourse:
            self._load(program.vectors("q", pool.scenario[None])[0], program.stacked("w", pool.scenario[None]))
        self._lp.set_row_bounds(pool.right_side + program.slack_bounds)
        outcome = self._lp.solve(lenient=True)
        if not isinstance(outcome, Verified):
            return self._separate() if outcome == highs.INFEASIBLE else FAILED
        pool.answer[:-1], pool.answer[-1] = outcome.duals, self._q @ outcome.z
        if outcome.has_basis and is_growing:
            self._add_basis(outcome.z)
        return SOLVED

    def _add_basis(self, y: Floats) -> None:
        """With slacks s the system is W y − s = r, and a slack that is not basic is zero."""
        program, pool = self._program, self.pool
        basic = self._model.getBasicVariables()[1] if program.w.nnz else -1 - self._rows
        columns, slacks = basic[basic >= 0], -1 - basic[basic < 0]
        y[columns] = 0.0
        identity = np.eye(len(basic))
        basis = np.hstack([program.w[:, columns].toarray(), -identity[:, slacks]])
        try:
            inverse = np.linalg.inv(basis)
        except np.linalg.LinAlgError:
            return
        inverse[:, slacks] = -identity[:, len(columns) :]  # Exactly, since a loose row's side may be huge.
        if np.abs(basis @ inverse - identity).max() > _WORST_INVERSE:
            return
        held = program.w @ y
        slot = self._added % self._capacity
        self._added += 1
        pool.inverses[slot] = inverse
        pool.limits[slot] = (
            np.hstack([program.y_bounds[:, columns], program.slack_bounds[:, slacks]]) + inverse @ held
        ).T
        pool.duals[slot] = np.append(pool.answer[:-1], program.q @ y - pool.answer[:-1] @ held)
        pool.bases[0], pool.counters.newest = min(self._added, self._capacity), slot

    def _separate(self) -> int:
        """Farkas: if σ·r exceeds the most that σ·(W y − s) can be, r is infeasible. The ray is checked here."""
        program, pool = self._program, self.pool
        _, found, ray = self._model.getDualRay()
        pool.answer[:] = 0.0
        if found and np.any(ray):
            ray = np.array(ray) / np.abs(ray).max()
            weights = np.concatenate([self._w.T @ ray, -ray])
            bounds = np.hstack([program.y_bounds, program.slack_bounds])
            used = np.abs(weights) > 1e-10
            excess = ray @ pool.right_side - weights[used] @ np.where(weights > 0, bounds[1], bounds[0])[used]
            if excess > 0:
                pool.answer[:] = np.append(ray, excess)
        return INFEASIBLE
