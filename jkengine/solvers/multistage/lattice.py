"""Stochastic dual dynamic programming (Pereira and Pinto 1991) on a lattice: a few outcomes for each stage.

The first backward pass gives every stage a cut, so no floor on future costs is needed. Where the cuts so far leave a
stage unbounded, the next stage is solved at a state far along that ray.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jkengine._errors import Infeasible, SolverError, Unbounded
from jkengine._types import Floats, Ints
from jkengine.sampling.laws import Support
from jkengine.solvers.lp.program import merged
from jkengine.solvers.multistage.stage import FIRST_REACH, Conflict, Solved, StageSolver

_REACHES = FIRST_REACH * 2.0 ** (np.arange(100) // 5)
_MOST_REPAIRS = 2_000
_PAIRS = 20_000
"""In one call of the kernel, which Ctrl-C must wait for."""


class Paths(NamedTuple):
    """Each has an entry for each stage, with a row for each path that got so far."""

    states: list[Floats]
    """That the stage starts from."""
    costs: list[Floats]


Explain = Callable[[int, Conflict], str]


class Lattice:
    def __init__(
        self, stages: Sequence[StageSolver], outcomes: Sequence[Support], rng: np.random.Generator, explain: Explain
    ) -> None:
        """``explain`` says where a conflict lies, for the user."""
        self.stages, self.outcomes, self._rng, self.explain = stages, outcomes, rng, explain
        self.weights = np.cumprod([1, *(one.stage.discount for one in stages[1:])])
        self.iterations = 0

    def picks(self, count: int) -> list[Ints]:
        """Each stage's outcomes for so many paths: in proportion to their chances, and shuffled."""
        spread = [self._rng.permutation(np.arange(count) + self._rng.random()) / count for _ in self.stages]
        return [
            np.searchsorted(np.cumsum(one.weights)[:-1], u, "right")
            for one, u in zip(self.outcomes, spread, strict=True)
        ]

    def forward(self, picks: list[Ints], is_final: bool) -> Paths:
        """Under its own cuts. A path ends where it has no feasible decision."""
        paths, alive = Paths([np.empty((len(picks[0]), 0))], []), np.arange(len(picks[0]))
        for t, (stage, chosen) in enumerate(zip(self.stages, picks, strict=True)):
            outcomes = self.outcomes[t].rows[chosen[alive]]
            decisions, is_alive = self.decided(t, paths.states[-1], outcomes, is_final)
            paths.costs.append(stage.stage.program.costs(decisions, outcomes[is_alive]))
            if not len(alive := alive[is_alive]) or t == len(picks) - 1:
                break
            paths.states.append(decisions[:, stage.stage.links])
        return paths

    def decided(self, t: int, states: Floats, outcomes: Floats, is_final: bool) -> tuple[Floats, np.ndarray]:
        """The feasible pairs' decisions, and which those are."""
        solved = self.stages[t].decide(states, outcomes, is_final=is_final)
        if t == 0 and solved.conflicts:
            raise Infeasible(f"The problem is infeasible. {self.explain(t, solved.conflicts[0])}")
        is_alive = solved.values < np.inf
        if np.isnan(solved.decisions[is_alive]).any():
            raise self._unbounded(t)
        return solved.decisions[is_alive], is_alive

    def _unbounded(self, t: int) -> Unbounded:
        return Unbounded(f"The problem is unbounded from stage {t} on. Bound its variables, or check its costs' signs.")

    def _for_all(self, t: int, states: Floats) -> Solved:
        stage, outcomes = self.stages[t], self.outcomes[t].rows
        for reach in _REACHES:
            solved = stage.for_all(states, outcomes, reach)
            if not stage.knows_future or not len(endless := np.flatnonzero(solved.values == -np.inf)):
                break
            pair = np.divmod(endless[:: -(-len(endless) // 4)], len(outcomes))
            far = stage.decide(states[pair[0]], outcomes[pair[1]], is_final=False, reach=reach).decisions
            if np.isnan(far).any():
                break
            self._look_ahead(t + 1, far[:, stage.stage.links])
        if (solved.values == -np.inf).any() and (stage.knows_future or t == len(self.stages) - 1):
            raise self._unbounded(t)
        return solved

    def _look_ahead(self, first: int, states: Floats) -> None:
        """Cuts along paths that start from these states."""
        visited = [states]
        for t, chosen in list(enumerate(self.picks(len(states))))[first:-1]:
            decisions, _ = self.decided(t, visited[-1], self.outcomes[t].rows[chosen[: len(visited[-1])]], False)
            if not len(decisions):
                break
            visited.append(decisions[:, self.stages[t].stage.links])
        self.backward(visited, first)

    def backward(self, visited: list[Floats], first: int = 0) -> None:
        """Cut each stage's future at the states that it left."""
        for t, states in list(enumerate(visited, first))[::-1][: len(visited) - (first == 0)]:
            for part in self._in_parts(t, distinct(states)[0]):
                self._cut(t, part)

    def _in_parts(self, t: int, states: Floats) -> list[Floats]:
        return np.array_split(states, min(len(states), 1 + len(states) * len(self.outcomes[t].rows) // _PAIRS))

    def explore(self) -> None:
        """Cuts at the extreme states of paths that take every outcome, since a rare one may lead far from the rest."""
        sizes = [len(one.rows) for one in self.outcomes]
        paths = self.forward([self._rng.permutation(max(sizes)) % size for size in sizes], is_final=False)
        self.backward([one[np.r_[0, one.argmin(axis=0), one.argmax(axis=0)]] for one in paths.states])

    def _cut(self, t: int, states: Floats) -> None:
        solved, chances = self._for_all(t, states), self.outcomes[t].weights
        for conflict in solved.conflicts:
            if not conflict.slope.any():
                raise Infeasible(f"The problem is infeasible, whatever is decided before. {self.explain(t, conflict)}")
            self.stages[t - 1].forbid(conflict, conflict.reason or self.explain(t, conflict))
        if self.stages[t].knows_future or t == len(self.stages) - 1:
            values = solved.values.reshape(len(states), -1) @ chances + self.stages[t].stage.program.offset
            slopes, is_known = chances @ solved.slopes.reshape(len(states), len(chances), -1), values < np.inf
            self.stages[t - 1].add_tangents(states[is_known], values[is_known], slopes[is_known])

    def iterate(self, count: int) -> None:
        """So many paths forward together, and then back."""
        self.iterations += count
        self.backward(self.forward(self.picks(count), is_final=False).states)

    def lower_bound(self) -> float:
        """On the lattice's optimum."""
        for _ in range(_MOST_REPAIRS):
            if self.stages[0].knows_future:
                solved = self._for_all(0, np.empty((1, 0)))
                if not solved.conflicts:
                    return float(solved.values[0]) + self.stages[0].stage.program.offset
            self.iterate(1)
        raise SolverError(
            f"After {_MOST_REPAIRS:,} paths, none has been feasible to the end. Allow shortfalls at a price."
        )

    def excess(self, picks: list[Ints], paths: Paths) -> float | tuple[int, Conflict]:
        """An unbiased estimate of a policy's cost on the lattice, less the lower bound; or where it could fail.

        Each stage's luck is taken off, as the cuts value it. What is left are the policy's regrets.
        """
        total = -self.lower_bound()
        for t in range(len(paths.states)):
            states, index = distinct(paths.states[t])
            luck, start = np.empty(len(index)), 0
            for part in self._in_parts(t, states):
                if (solved := self._for_all(t, part)).conflicts:
                    return t, solved.conflicts[0]
                values, own = solved.values.reshape(len(part), -1), (start <= index) & (index < start + len(part))
                luck[own] = (values - (values @ self.outcomes[t].weights)[:, None])[index[own] - start, picks[t][own]]
                start += len(part)
            total += self.weights[t] * float((paths.costs[t] - luck).mean())
        return max(total, 0.0)

    def size(self, paths: Paths) -> float:
        """Of a path's costs, before any cancel."""
        return float(
            sum(weight * np.abs(one).mean() for weight, one in zip(self.weights, paths.costs, strict=False) if len(one))
        )


def distinct(states: Floats) -> tuple[Floats, Ints]:
    return merged(states) if states.shape[1] else (states[:1], np.zeros(len(states), np.int64))
