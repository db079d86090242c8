"""The fast path for linear programs, with the extensive form behind it."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jkengine._errors import Infeasible, JKError, Unbounded
from jkengine._types import Floats, Ints
from jkengine.compute.compiled import is_worth_waiting_for
from jkengine.solvers import highs
from jkengine.solvers.batch import Partition, Solves
from jkengine.solvers.lp import extensive, lshaped
from jkengine.solvers.lp.master import Rows
from jkengine.solvers.lp.mixed import Limits
from jkengine.solvers.lp.pool import SOLVED, Recourse
from jkengine.solvers.lp.program import TwoStageProgram, merged
from jkengine.solvers.lp.second_stage import Data, solve_each
from jkengine.solvers.lp.subsamples import solve_each_sample

MAX_DECISIONS = 500
"""The master's basis is dense, so beyond this the extensive form is faster."""
_CUT_NUMBERS = 2e7
_LEAST_SLOTS = 24
_LEAST_BUNDLES, _BUNDLE_NUMBERS = 256, 40_000_000
"""A master's work grows as its bundles times d², and the number of masters as the bundles get fewer."""
_MANY_DECISIONS, _WARM_UP_RATIO, _LEAST_WARM_UP = 20, 8, 12
_START_TRIES = 30
_FIRST_RADIUS = 0.03
_SECONDS_A_SOLVE, _SECONDS_A_NONZERO, _QUICK_NONZEROS = 3e-3, 4e-6, 2e4
"""Roughly what an extensive form costs, while it has at most so many nonzeros. Beyond, its time grows faster."""
_TILT = 1e-6
_NARROW, _SCENARIOS_A_DECISION, _WIDE = 24, 0.5, 350
"""Cuts win with few decisions, or with this many scenarios for each; beyond a wide first stage they need more."""
_PATIENCE, _TRIAL = 100, 0.4
"""Their work may be so many times the least that extensive forms could take: where they should win, and elsewhere."""
_LEAST_A_SOLVE, _LEAST_A_NONZERO, _NONZEROS_THAT_DOUBLE, _ROUND_A_NONZERO = 5e5, 800, 3e5, 12
"""In the kernel's units of work: what the easiest extensive forms take, and what a round of second stages does."""


class Decomposition:
    """Safe to share between threads: each borrows a pool, and pools last from call to call."""

    has_cut_short = False

    def __init__(self, program: TwoStageProgram, typical: Floats | None, may_hand_over: bool = False) -> None:
        """Solves start from the best decision for the ``typical`` scenario, or without one from any.

        If it ``may_hand_over``, the extensive form takes the samples on which cuts are slow.
        """
        self.program, self._typical, self.may_hand_over = program, typical, may_hand_over
        self._too_slow: set[tuple[int, int]] = set()
        """The sizes of sample and of partition at which that has happened."""
        self.idle: list[Recourse] = []
        self._data = Data.of(program)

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
        with contextlib.suppress(Infeasible, Unbounded):  # A made-up scenario proves nothing about the problem.
            if self._typical is not None:
                return extensive.solve_extensive(self.program, self._typical[None]).x
        return extensive.first_stage_point(self.program)

    @highs.in_own_thread
    def second_stages(self, x: Floats, scenarios: Floats, with_slopes: bool = True) -> tuple[Floats, Floats, Ints]:
        """Each one's value, slope in x and outcome. Without slopes, the first that is not solved ends the work."""
        count = len(scenarios)
        values, slopes, outcomes = np.empty(count), np.zeros((count * with_slopes, len(x))), np.zeros(count, np.int64)
        with self._borrowed() as recourse, recourse.sample() as pool:
            solve_each(self._data, pool, np.array(scenarios, order="C"), np.array(x), values, slopes, outcomes)
        return values, slopes, outcomes

    def _is_quicker_uncompiled(
        self, kernel: Any, scenarios: Floats, solves: int, passes: float, share: float = 1.0
    ) -> bool:
        """Whether HiGHS needs less time than a compilation, for this work and all that it did in the kernel's place.

        The work is this ``share`` of its job.
        """
        if kernel.signatures:
            return False
        nonzeros = self.program.nonzeros * len(merged(scenarios)[0])
        seconds_a_pass = nonzeros * _SECONDS_A_NONZERO * max(nonzeros / _QUICK_NONZEROS, 1)
        return not is_worth_waiting_for(kernel, solves * _SECONDS_A_SOLVE + passes * seconds_a_pass, share)

    def _is_only_solution(self, sample: Floats, weights: Floats, x: Floats) -> bool:
        """Among tied solutions HiGHS might choose another than the kernel. A slight tilt of the costs shows a tie."""
        c = self.program.c
        tilt = _TILT * (np.abs(c) + 1) * np.cos(np.arange(1, len(c) + 1))
        ends = [extensive.solve_extensive(replace(self.program, c=c + way), sample, weights) for way in (tilt, -tilt)]
        return all(np.allclose(end.x, x, rtol=1e-9, atol=1e-9) for end in ends)

    def _solved_uncompiled(
        self, samples: Floats, weights: Floats, partition: Partition, candidate: Floats | None, share: float
    ) -> Solves | None:
        """None unless the kernel would give the same. Whatever troubles HiGHS is left to the kernel too."""
        solves, passes = len(samples) * (len(partition.subsamples) + 2), len(samples) * (partition.passes + 2)
        if self._is_quicker_uncompiled(lshaped.solve_replications, samples[0], solves, passes, share):
            with contextlib.suppress(JKError):
                plain = extensive.ExtensiveForms(self.program, Limits()).solve(samples, weights, partition, candidate)
                sizes = np.abs(plain.optimum - self.program.offset)
                is_close = plain.certificate.max(axis=1) <= lshaped.TOLERANCE * sizes
                is_alike = candidate is not None or all(map(self._is_only_solution, samples, weights, plain.x))
                return plain if is_close.all() and is_alike else None
        return None

    def total_costs(self, x: Floats, scenarios: Floats) -> Floats:
        if self._is_quicker_uncompiled(solve_each, scenarios, solves=1, passes=1):
            with contextlib.suppress(JKError):
                return extensive.total_costs(self.program, x, scenarios)
        values, _, outcomes = self.second_stages(x, scenarios, with_slopes=False)
        if outcomes.any():  # The general path says why, and does so soonest on the scenario at fault.
            extensive.total_costs(self.program, x, scenarios[outcomes != SOLVED])
            return extensive.total_costs(self.program, x, scenarios)
        return self.program.offset + self.program.c @ x + values

    def _bundles(self, n: int, blocks: int) -> int:
        """In each block."""
        most = max(_LEAST_BUNDLES, _BUNDLE_NUMBERS // len(self.program.c) ** 2)
        return n // blocks if n <= most else max(1, most // blocks)

    def _slots(self, bundles: int) -> int:
        """Cuts kept for each bundle. With few bundles, each needs more."""
        d = len(self.program.c)
        return int(max(_LEAST_SLOTS, min(4 * d + _LEAST_SLOTS, _CUT_NUMBERS / (bundles * d))))

    def working_bytes(self, n: int, blocks: int) -> int:
        bundles = blocks * self._bundles(n, blocks)
        return 8 * bundles * self._slots(bundles) * (2 * len(self.program.c) + 7) + n * (sum(self.program.w.shape) + 16)

    def _workspace(self, n: int, blocks: int, progress: Floats) -> tuple[lshaped.Cuts, Rows]:
        d, bundles = len(self.program.c), blocks * self._bundles(n, blocks)
        slots = self._slots(bundles)
        cuts = lshaped.Cuts(
            rows=np.empty((bundles, slots, d + 1)),
            is_feasibility=np.empty((bundles, slots), bool),
            counts=np.zeros(bundles, np.int64),
            edges=np.arange(bundles + 1) * n // bundles,
            hints=np.zeros(n, np.int64),
            bases=np.empty((n, sum(self.program.w.shape)), np.int8),
            progress=progress,
            scratch=np.empty(d + 1),
        )
        return cuts, Rows.allocate(d, bundles * slots + 2 * d + len(self._data.constraints) + 1, bundles + 1)

    def _most_work(self, sample: Floats, partition: Partition) -> float:
        d = len(self.program.c)
        if d <= _NARROW or not self.may_hand_over:
            return np.inf
        distinct = len(merged(sample)[0])
        sizes = np.minimum([len(blocks) * len(sample) / partition.blocks for blocks in partition.subsamples], distinct)
        nonzeros = sizes * self.program.nonzeros
        least = (_LEAST_A_SOLVE + _LEAST_A_NONZERO * nonzeros * (1 + nonzeros / _NONZEROS_THAT_DOUBLE)).sum()
        return float(least * (_PATIENCE if distinct >= d * max(_SCENARIOS_A_DECISION, d / _WIDE) else _TRIAL))

    def _order(self, sample: Floats, partition: Partition, start: Floats, may_warm_up: bool) -> lshaped.SolveOrder:
        each = self._bundles(len(sample), partition.blocks)
        stages = [(blocks[:, None] * each + np.arange(each)).ravel() for blocks in partition.subsamples]
        while may_warm_up and len(start) >= _MANY_DECISIONS and len(stages[0]) >= _WARM_UP_RATIO * _LEAST_WARM_UP:
            stages.insert(0, stages[0][::_WARM_UP_RATIO])
        return lshaped.SolveOrder(
            bundles=np.concatenate(stages),
            offsets=np.cumsum([0, *map(len, stages)]),
            radius=_FIRST_RADIUS * float(np.abs(start).max() or 10.0),
            warm_ups=len(stages) - len(partition.subsamples),
            most_work=self._most_work(sample, partition),
            work_a_scenario=float(_ROUND_A_NONZERO * self.program.nonzeros),
        )

    @highs.in_own_thread
    def solve(
        self, samples: Floats, weights: Floats, partition: Partition, candidate: Floats | None,
        progress: Floats | None = None, of_all: int = 1,
    ) -> Solves:  # fmt: skip
        """Statistics are least costs; with a candidate, its own cost less those.

        Weights are above 0, and their expectation is 1. ``progress`` is as in ``lshaped.Cuts``. ``of_all`` counts the
        samples of the whole job.
        """
        sizes, share = (samples.shape[1], len(partition.subsamples)), min(len(samples) / of_all, 1)
        solves = self._solved_uncompiled(samples, weights, partition, candidate, share)
        # A single solution must not depend on earlier calls, as it could among ties.
        if solves is None and (of_all == 1 or sizes not in self._too_slow):
            solves = self._by_cuts(samples, weights, partition, candidate, np.ones(1) if progress is None else progress)
        if solves is None:
            self._too_slow.add(sizes)
            solve = functools.partial(
                extensive.ExtensiveForms(self.program, Limits()).parts_first, partition, candidate
            )
            return solve_each_sample(solve, self.total_costs, samples, weights, partition, candidate)
        return solves

    def _by_cuts(
        self, samples: Floats, weights: Floats, partition: Partition, candidate: Floats | None, progress: Floats
    ) -> Solves | None:
        """None if they are too slow."""
        (count, n, _), d, subsamples = samples.shape, len(self.program.c), partition.subsamples
        cuts, rows = self._workspace(n, partition.blocks, progress)
        solves, out = Solves.blank(count, len(subsamples), d), np.empty((count, len(subsamples), 4))
        start = self._first_start if candidate is None else candidate
        order = self._order(samples[0], partition, start, may_warm_up=candidate is None)
        solves.x[:] = start
        samples, item, hard = np.array(samples, order="C"), 0, defaultdict[int, list[int]](list)
        with self._borrowed() as recourse:
            while item < count:
                with recourse.sample() as pool:
                    item, failed = lshaped.solve_replications(
                        self._data, pool, cuts, rows, samples, np.array(weights, order="C"), order, solves.x, out, item
                    )
                if failed == lshaped.TOO_SLOW:
                    break
                may_move = failed >= 0 and candidate is None
                if failed != lshaped.DONE and not (
                    may_move and self._restart(samples[item], hard[item], failed, solves.x[item])
                ):
                    out[item] = (np.nan, np.nan, -np.inf, 0.0)
                    item += 1
        if item < count:
            return None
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
            statistic=mass * statistic,
            certificate=mass * np.abs(upper - lower),
            magnitude=100 * scale.max(axis=1),
            optimum=mass[:, 0] * (self.program.offset + upper[:, 0]),
        )

    def _restart(self, sample: Floats, hard: list[int], failed: int, x: Floats) -> bool:
        """Move x to where every scenario that has had no recourse so far has one."""
        if failed in hard or len(hard) == _START_TRIES:
            return False
        hard.append(failed)
        try:
            x[:] = extensive.solve_extensive(self.program, sample[hard]).x
        except (Infeasible, Unbounded):
            return False
        return True
