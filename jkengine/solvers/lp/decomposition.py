"""The fast path for fixed recourse, with the extensive form behind it."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.solvers.batch import Partition, Solves
from jkengine.solvers.lp import extensive, highs, lshaped
from jkengine.solvers.lp.master import Rows
from jkengine.solvers.lp.pool import Recourse
from jkengine.solvers.lp.program import Program

MAX_DECISIONS = 500
"""The master's basis is dense, so beyond this the extensive form is faster."""
_CUT_NUMBERS = 2e7
_LEAST_SLOTS = 24
_START_TRIES = 30
_FIRST_RADIUS = 0.03


class Decomposition:
    """Safe to share between threads: each borrows a pool, and pools last from call to call."""

    def __init__(self, program: Program, typical: Floats) -> None:
        self.program, self._typical = program, typical
        self.idle: list[Recourse] = []
        d, fixed, h, t = len(program.c), program.t.tocoo(), program.random["h"], program.random["t"]
        matrix = np.vstack([program.a.toarray(), np.eye(d)])
        bounds = np.hstack([program.row_bounds, program.x_bounds])
        sides = np.vstack([np.c_[-matrix, bounds[0]], np.c_[matrix, -bounds[1]]])
        places = [
            (fixed.row, fixed.col, np.full(fixed.nnz, -1)),
            (t.rows, t.columns, t.coordinates),
            (h.rows, np.full(len(h.rows), -1), h.coordinates),
        ]
        self._data = lshaped.Data(
            c=np.array(program.c),
            constraints=np.array(sides[np.isfinite(sides[:, -1])], order="C"),
            x_bounds=np.array(program.x_bounds, order="C"),
            h=np.array(program.h),
            places=np.array(np.hstack(places).T, np.int64, order="C"),
            coefficients=np.concatenate([fixed.data, np.zeros(len(t.rows) + len(h.rows))]),
        )

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[Recourse]:
        try:
            recourse = self.idle.pop()
        except IndexError:
            recourse = Recourse(self.program)
        yield recourse
        self.idle.append(recourse)

    @functools.cached_property
    def _first_start(self) -> Floats:
        try:
            return extensive.solve_extensive(self.program, self._typical[None]).x
        except InputError:  # A made-up scenario proves nothing about the problem.
            return extensive.first_stage_point(self.program)

    @highs.in_own_thread
    def total_costs(self, x: Floats, scenarios: Floats) -> Floats:
        values = np.empty(len(scenarios))
        with self._borrowed() as recourse, recourse.sample() as pool:
            failed = lshaped.recourse_values(self._data, pool, np.array(scenarios, order="C"), np.array(x), values)
        if failed >= 0:  # The general path says why.
            return extensive.total_costs(self.program, x, scenarios)
        return self.program.offset + self.program.c @ x + values

    def _slots(self, n: int) -> int:
        """Cuts kept for each scenario. With few scenarios, each needs more."""
        d = len(self.program.c)
        return int(max(_LEAST_SLOTS, min(4 * d + _LEAST_SLOTS, _CUT_NUMBERS / (n * d))))

    def working_bytes(self, n: int) -> int:
        return 8 * n * self._slots(n) * (2 * len(self.program.c) + 7)

    @highs.in_own_thread
    def solve(self, samples: Floats, weights: Floats, partition: Partition, candidate: Floats | None) -> Solves:
        """Statistics are least costs; with a candidate, its own cost less those.

        Weights are above 0, and their expectation is 1.
        """
        (count, n, _), d, subsamples = samples.shape, len(self.program.c), partition.subsamples
        slots, blocks = self._slots(n), np.concatenate(subsamples)
        offsets = np.cumsum([0, *map(len, subsamples)])
        cuts = lshaped.Cuts(
            np.empty((n, slots, d + 1)), np.empty((n, slots), bool), np.zeros(n, np.int64), np.zeros(n, np.int64)
        )
        rows = Rows.allocate(d, n * slots + 2 * d + len(self._data.constraints) + 1, n + 1)
        solves, out = Solves.blank(count, len(subsamples), d), np.empty((count, len(subsamples), 4))
        start = self._first_start if candidate is None else candidate
        radius = _FIRST_RADIUS * (np.abs(start).max() or 10.0)
        solves.x[:] = start
        samples, item, hard = np.array(samples, order="C"), 0, defaultdict[int, list[int]](list)
        with self._borrowed() as recourse:
            while item < count:
                with recourse.sample() as pool:
                    item, failed = lshaped.solve_replications(
                        self._data,
                        pool,
                        cuts,
                        rows,
                        samples,
                        np.array(weights, order="C"),
                        blocks,
                        offsets,
                        solves.x,
                        radius,
                        out,
                        item,
                    )
                may_move = failed >= 0 and candidate is None
                if failed != -1 and not (may_move and self._restart(samples[item], hard[item], failed, solves.x[item])):
                    out[item] = (np.nan, np.nan, -np.inf, 0.0)
                    item += 1
        own, upper, lower, scale = np.moveaxis(out, -1, 0)
        # Whatever the decomposition could not close, the extensive form solves or explains.
        for item, subsample in np.argwhere(~(np.abs(upper - lower) <= lshaped.ACCEPTABLE * scale)):
            places = np.arange(n).reshape(partition.blocks, -1)[subsamples[subsample]].ravel()
            members, chances = samples[item, places], weights[item, places] / weights[item, places].sum()
            if candidate is not None:
                own[item, subsample] = (
                    extensive.total_costs(self.program, candidate, members) @ chances - self.program.offset
                )
            answer = extensive.solve_extensive(self.program, members, chances)
            value = answer.value - self.program.offset
            out[item, subsample, 1:] = value, value - answer.certificate, abs(value)
            if subsample == 0:
                solves.x[item] = answer.x
        statistic = self.program.offset + upper if candidate is None else own - upper
        by_block = weights.reshape(count, partition.blocks, -1).mean(axis=2)
        mass = np.hstack([by_block[:, level].mean(axis=2) for level in partition.levels])
        return solves._replace(
            statistic=mass * statistic, certificate=mass * np.abs(upper - lower), magnitude=100 * scale.max(axis=1)
        )

    def _restart(self, sample: Floats, hard: list[int], failed: int, x: Floats) -> bool:
        """Move x to where every scenario that has had no recourse so far has one."""
        if failed in hard or len(hard) == _START_TRIES:
            return False
        hard.append(failed)
        try:
            x[:] = extensive.solve_extensive(self.program, sample[hard]).x
        except InputError:
            return False
        return True
