"""Coverage and width of a policy's bound, against dynamic programming: python -m benchmarks.policies PROBLEM RUNS.

Both problems have whole-numbered data and 151 outcomes a stage, so the optimum lies on a grid and lattices are samples.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

import jkengine as jk

STAGES, MOST = 5, 200
OUTCOMES = np.arange(151.0)
CHANCES = stats.gamma(3, scale=18).pdf(OUTCOMES + 1) / stats.gamma(3, scale=18).pdf(OUTCOMES + 1).sum()
STUDY = {"n": 32, "m": 10}


class Case(NamedTuple):
    """The first variable is the state."""

    problem: jk.MultistageLP
    cost: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    """Of going from one state to another under an outcome; infinite if that cannot be done."""
    start: tuple[float, float]
    """The first stage's state and outcome."""
    poor: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """A rule's next state."""

    def rule(self, t: int, previous: np.ndarray, outcome: np.ndarray) -> dict[str, float]:
        return {"level": self.poor(previous[0], outcome[0]) if t else self.poor(*self.start)}

    def optimum(self) -> float:
        grid, future = np.arange(MOST + 1.0), np.zeros(MOST + 1)
        for _ in range(STAGES - 1):
            future = (self.cost(grid[:, None, None], OUTCOMES[:, None], grid) + future).min(axis=2) @ CHANCES
        return float((self.cost(*self.start, grid) + future).min())

    def value(self, policy: jk.Policy | None) -> float:
        """Of a trained policy or else the poor rule, on a grid of half units."""
        grid = np.arange(0, MOST + 0.1, 0.5)
        future, (states, outcomes) = 0 * grid, np.meshgrid(grid, OUTCOMES, indexing="ij")
        for t in range(STAGES - 1, 0, -1):
            following = self.poor(states, outcomes)
            if policy is not None:
                before = np.outer(states, np.eye(len(self.problem.names))[0])
                following = policy._inner.decide(t, before, outcomes.reshape(-1, 1))[:, 0].reshape(states.shape)
            future = (self.cost(states, outcomes, following) + np.interp(following, grid, future)) @ CHANCES
        first = self.poor(*self.start) if policy is None else policy(0)[0]
        return float(self.cost(*self.start, first) + np.interp(first, grid, future))


def _chain(c: list, w: list, h: list, t: list, upper: list, names: list[str], first: list) -> jk.MultistageLP:
    shared = {"senses": "=", "bounds": (0, upper), "names": names}
    later = jk.Stage(c, w, h, T=t, scenarios=jk.Discrete(OUTCOMES, CHANCES), random=[("h", 0)], **shared)
    return jk.MultistageLP([jk.Stage(c, w, first, **shared), *[later] * (STAGES - 1)])


def reservoir() -> Case:
    """A demand of 100 is met by water, then by 40 of gas at 20, and then at 100. The poor rule uses water at once."""

    def cost(level: np.ndarray, inflow: np.ndarray, following: np.ndarray) -> np.ndarray:
        used = level + inflow - following
        return np.where(used > -1e-6, 20 * np.maximum(100 - used, 0) + 80 * np.maximum(60 - used, 0), np.inf)

    rows, names = [[1, 1, 1, 0, 0], [0, 1, 0, 1, 1]], ["level", "hydro", "spill", "gas", "short"]
    before, upper = [[-1, 0, 0, 0, 0], [0] * 5], [MOST, 100, np.inf, 40, np.inf]
    problem = _chain([0, 0, 0, 20, 100], rows, [0, 100], before, upper, names, [120, 100])
    return Case(problem, cost, (120.0, 0.0), lambda level, inflow: np.clip(level + inflow - 100, 0, MOST))


def inventory() -> Case:
    """Up to 60 are made at 3, and more are bought at 10. Holding costs 1. The poor rule refills to 100 if it can."""

    def cost(level: np.ndarray, demand: np.ndarray, following: np.ndarray) -> np.ndarray:
        got = following + demand - level
        return np.where(got > -1e-6, following + 3 * got + 7 * np.maximum(got - 60, 0), np.inf)

    problem = _chain([1, 3, 10], [[-1, 1, 1]], [0], [[1, 0, 0]], [MOST, 60, np.inf], ["level", "made", "bought"], [20])
    return Case(
        problem,
        cost,
        (0.0, 20.0),
        lambda level, demand: np.maximum(level - demand, np.clip(level - demand + 60, 0, 100)),
    )


def study(case: Case, runs: int) -> None:
    optimum, problem = case.optimum(), case.problem
    trained = jk.solve(problem, n=8, sampler="iid").policy
    for name, candidate, gap in (("trained", trained, case.value(trained)), ("rule", case.rule, case.value(None))):
        gap -= optimum
        results = [jk.gap(problem, candidate, seed=1000 + seed, **STUDY) for seed in range(runs)]
        uppers, apart = np.array([result.upper for result in results]), []
        for seed in range(runs // 16):
            value = jk.evaluate(problem, candidate, n=STUDY["n"] * STUDY["m"], seed=seed).upper
            apart.append(value - jk.optimal_value(problem, confidence=0.975, seed=seed, **STUDY).lower)
        # Each verdict is false if the tolerance is on the other side of the gap, however near.
        wrong = [
            jk.certify(problem, candidate, tolerance=factor * gap, max_scenarios=2000, seed=seed).verdict == false
            for seed in range(runs // 32)
            for factor, false in ((0.99, "within"), (1.01, "outside"))
        ]
        print(
            f"{name}: gap {gap / optimum:.2%}, coverage {np.mean(uppers >= gap):.3f}, above it by "
            f"{(uppers.mean() - gap) / optimum:.2%} against {(np.mean(apart) - gap) / optimum:.2%} apart, warnings "
            f"{np.mean([bool(one.warnings) for one in results]):.3f}, false verdicts {sum(wrong)} of {len(wrong)}",
            flush=True,
        )


if __name__ == "__main__":
    study({"reservoir": reservoir, "inventory": inventory}[sys.argv[1]](), int(sys.argv[2]))
