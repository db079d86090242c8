"""The L-shaped method for integer decisions (Laporte and Louveaux 1993; Angulo, Ahmed and Dey 2016).

Cuts come from the relaxed second stages, and serve every subsample. Where the recourse is integer they are only
lower bounds, so each decision that they cannot rule out is valued, and then excluded.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from jkengine._errors import SolverError
from jkengine._types import Floats, Ints
from jkengine.solvers import highs
from jkengine.solvers.batch import Partition, Solves
from jkengine.solvers.lp import extensive
from jkengine.solvers.lp.decomposition import Decomposition
from jkengine.solvers.lp.integer_masters import BranchedMaster, Cut, ListedMaster, listed_decisions
from jkengine.solvers.lp.mixed import Clock, Limits
from jkengine.solvers.lp.pool import FAILED, INFEASIBLE
from jkengine.solvers.lp.program import TwoStageProgram, merged
from jkengine.solvers.lp.recourse_table import RecourseTable
from jkengine.solvers.lp.subsamples import Answer, is_closed, solve_each_sample, subsamples_of

_BUNDLES = 16
_RELAXED_ROUNDS, _RELAXED_GAP = 40, 1e-4
_LEAST_PATIENCE, _PATIENCE, _PATIENCE_WITH_INTEGER_RECOURSE = 5_000, 0.5, 20
"""Branched masters may hold so many numbers in all, or so many times the extensive form's, before that takes over.
Where the relaxation is weak they can take far longer than it does."""


def decomposes(program: TwoStageProgram) -> bool:
    """Integer recourse needs decisions that can be excluded one by one."""
    is_binary = program.x_steps.all() and (np.ptp(program.x_bounds, axis=0) <= program.x_steps).all()
    return bool(not program.y_steps.any() or is_binary or listed_decisions(program) is not None)


class IntegerCuts:
    """Safe to share between threads. ``relaxed`` is the same program without its integers."""

    def __init__(self, program: TwoStageProgram, relaxed: Decomposition, limits: Limits) -> None:
        self.program, self.relaxed, self.limits = program, relaxed, limits
        self.decisions = listed_decisions(program)
        self.table = RecourseTable(program) if program.y_steps.any() else None

    @property
    def has_cut_short(self) -> bool:
        return self.table is not None and self.table.has_cut_short

    @highs.in_own_thread
    def total_costs(self, x: Floats, scenarios: Floats) -> Floats:
        if self.table is None:
            return self.relaxed.total_costs(x, scenarios)
        clock = Clock(self.limits.seconds)
        values = np.array([self.table.solve(x + 0.0, scenario, clock)[1] for scenario in scenarios])
        if not np.isfinite(values).all():  # The general path says why.
            extensive.total_costs(self.program, x, scenarios[~np.isfinite(values)][:1])
        return self.program.offset + self.program.c @ x + values

    @highs.in_own_thread
    def solve(
        self, samples: Floats, weights: Floats, partition: Partition, candidate: Floats | None,
        progress: Floats | None = None,
    ) -> Solves:  # fmt: skip
        """As ``Decomposition.solve``."""

        def solve_sample(scenarios: Floats, own_weights: Floats) -> list[Answer]:
            sample = _Sample(
                self, scenarios, own_weights, partition.blocks, np.ones(1) if progress is None else progress
            )
            answers: list[Answer] = []
            for places, parent in subsamples_of(partition, len(scenarios)):
                start, answer = candidate if parent < 0 else answers[parent].x, None
                clock = Clock(self.limits.seconds)
                with contextlib.suppress(SolverError):
                    answer = sample.search(places, start, clock)
                # Whatever cuts could not close, the extensive form solves or explains.
                answers.append(
                    answer
                    or extensive.solve_extensive(
                        self.program, scenarios[places], own_weights[places], clock.limits(self.limits.gap), start
                    )
                )
            return answers

        return solve_each_sample(solve_sample, self.total_costs, samples, weights, partition, candidate)


class _Visit(NamedTuple):
    x: Floats
    cut: Cut
    values: Floats
    """Each distinct scenario's relaxed recourse; infinite where it has none."""


class _Incumbent(NamedTuple):
    x: Floats
    cost: float
    size: float
    """Of the cost's terms."""


class _Sample:
    """One sample, and what is known of the decisions that have been tried on it."""

    def __init__(self, path: IntegerCuts, scenarios: Floats, weights: Floats, blocks: int, progress: Floats) -> None:
        self._path, self._program, self._weights, self._progress = path, path.program, weights, progress
        self._scenarios = scenarios
        self._distinct, self._index = merged(scenarios)
        count = blocks * min(len(scenarios) // blocks, max(1, _BUNDLES // blocks))
        self._edges = np.arange(count) * len(scenarios) // count
        self._totals = np.add.reduceat(weights, self._edges)
        self._bundle = np.searchsorted(self._edges, np.arange(len(scenarios)), side="right") - 1
        self._visits: dict[bytes, _Visit] = {}

    def _visit(self, x: Floats) -> _Visit:
        """Solve every relaxed second stage at x, for a cut of each bundle."""
        values, slopes, outcomes = self._path.relaxed.second_stages(x, self._distinct)
        is_infeasible = outcomes == INFEASIBLE
        if (outcomes == FAILED).any() or (values[is_infeasible] <= 0).any():
            raise SolverError("A second stage is unbounded, or has no proof that it is infeasible.")
        own = np.column_stack([slopes, values - slopes @ x])[self._index]
        rows = np.add.reduceat(self._weights[:, None] * own, self._edges) / self._totals[:, None]
        culprits = np.flatnonzero(is_infeasible[self._index])
        culprits = culprits[np.argsort(values[self._index[culprits]])]  # The worst of a bundle is written last.
        rows[self._bundle[culprits]] = own[culprits]
        cut = Cut(rows, np.isin(np.arange(len(rows)), self._bundle[culprits]))
        visit = self._visits[x.tobytes()] = _Visit(x, cut, np.where(is_infeasible, math.inf, values))
        return visit

    def _value(
        self, visit: _Visit, members: Ints, chances: Floats, cutoff: float, clock: Clock
    ) -> tuple[float, _Incumbent]:
        """A lower bound on the decision's cost, and that cost; which is infinite once the bound passes ``cutoff``."""
        x, table, first = visit.x, self._path.table, self._program.c @ visit.x
        lower = upper = visit.values[members]
        if table is not None:
            lower, upper = table.known(x, self._distinct[members]).T
            lower = np.where(np.isnan(upper), visit.values[members], lower)
            for place in np.flatnonzero(np.isnan(upper)):
                if (bound := float(first + chances @ lower)) >= cutoff:
                    return bound, _Incumbent(x, math.inf, 0.0)
                lower[place], upper[place] = table.solve(x, self._distinct[members[place]], clock)
        cost, size = float(first + chances @ upper), float(abs(first) + chances @ np.abs(upper))
        return float(first + chances @ lower), _Incumbent(x, cost, size)

    def _master(self, places: Ints, clock: Clock) -> ListedMaster | BranchedMaster:
        bundles = np.unique(self._bundle[places])
        weights, decisions = self._totals[bundles] / self._totals[bundles].sum(), self._path.decisions
        master = (
            BranchedMaster(self._program, bundles, weights, clock)
            if decisions is None
            else ListedMaster(self._program, decisions, bundles, weights)
        )
        for visit in self._visits.values():
            master.add(visit.cut)
        return master

    def _gather_cheap_cuts(self, master: BranchedMaster) -> Floats:
        """Cuts around the relaxed optimum spare most of the branching. Returns that optimum."""
        weights = self._weights[None] / self._weights.mean()
        solved = self._path.relaxed.solve(self._scenarios[None], weights, Partition.whole(), None)
        centre = x = solved.x[0]
        optimum = solved.statistic[0, 0] - self._program.offset
        for _ in range(_RELAXED_ROUNDS):
            master.add(self._visit((centre + x) / 2).cut)
            x, bound = master.best(centre, is_relaxed=True)
            if not optimum - bound > _RELAXED_GAP * abs(optimum):
                break
        return centre

    def _patience(self, scenarios: int) -> float:
        share = _PATIENCE if self._path.table is None else _PATIENCE_WITH_INTEGER_RECOURSE
        return max(
            _LEAST_PATIENCE, share * scenarios * (self._program.w.nnz + self._program.t.nnz + len(self._program.q))
        )

    def search(self, places: Ints, start: Floats | None, clock: Clock) -> Answer | None:
        """The optimum on these scenarios, or None if cuts do not find it."""
        path = self._path
        # With fewer scenarios than decisions, branching on the masters takes as long as on the whole problem.
        is_small = path.table is None and path.decisions is None and len(places) < len(self._program.c)
        if is_small and path.relaxed.may_hand_over:
            return None
        master = self._master(places, clock)
        mass = np.bincount(self._index[places], self._weights[places])
        # In the sample's own order, so that two threads seldom wait for the same pair.
        members = np.array(list(dict.fromkeys(self._index[places].tolist())))
        chances, near = mass[members] / mass.sum(), self._program.x_bounds[0] if start is None else start
        is_branched = isinstance(master, BranchedMaster)
        if isinstance(master, BranchedMaster) and not self._visits:
            near = self._gather_cheap_cuts(master)
        best, floor, patience = _Incumbent(near, math.inf, 0.0), math.inf, self._patience(len(members))
        x, bound = master.best(near) if start is None else (start + 0.0, -math.inf)
        while bound < best.cost - path.limits.gap * best.size and (not clock.is_late or best.cost == math.inf):
            visit = self._visits.get(x.tobytes())
            is_new = visit is None
            if visit is None:
                master.add((visit := self._visit(x)).cut)
            # Integer recourse is dear, so a list is first asked whether the new cut rules the decision out.
            if path.table is None or not is_new or is_branched:
                lower, tried = self._value(visit, members, chances, best.cost, clock)
                floor, best = min(floor, lower), tried if tried.cost < best.cost else best
                if path.table is not None or not is_branched:
                    master.exclude(x)
                elif (
                    not is_new and math.isfinite(bound) and not clock.is_late
                ):  # Nothing was learned: rounding keeps the bounds apart.
                    return None
            x, bound = master.best(best.x)
            patience -= master.size if isinstance(master, BranchedMaster) else 0
            is_open = not bound >= best.cost - path.limits.gap * best.size
            if is_open and ((patience < 0 and not clock.is_late) or math.isnan(bound)):
                return None
            if math.isfinite(best.cost):
                self._progress[0] = (best.cost - bound) / (best.size or 1.0)
        gap = max(best.cost - min(bound, floor), 0.0) if math.isfinite(best.cost) else math.inf
        return (
            Answer(best.x, self._program.offset + best.cost, gap, is_closed(gap, best.size)) if gap < math.inf else None
        )
