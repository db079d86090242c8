"""The jackknife against bootstrap and Taylor corrections. Usage: python -m benchmarks.corrections

A pass is one solve, or one sum of derivatives, over a sample. Every row costs 432 scenario passes a replication.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

import jkengine as jk
from benchmarks.timing import CANDIDATE

RUNS, M = 400, 30
Batch = np.ndarray


class Case(NamedTuple):
    draw: Callable[[np.random.Generator, int], Batch]
    """M samples of n scenarios."""
    statistic: Callable[[Batch], np.ndarray]
    taylor: Callable[[Batch], np.ndarray]
    """The estimate of each statistic's bias."""
    truth: float


def portfolio() -> Case:
    """The bias of an optimum is tr(H⁻¹Σ)/(2n), for the Hessian and the gradients' covariance on the assets held."""
    problem = jk.examples.etf14()
    x = np.array([CANDIDATE.get(name, 0.0) for name in problem.names])

    def statistic(batch: Batch) -> np.ndarray:
        own = ((batch @ x) ** 0.2).mean(axis=1) - problem.penalty * ((x - problem.target) ** 2).sum()
        return jk.solve_batch(problem, batch).value - own

    def bias(rows: np.ndarray, solution: np.ndarray) -> float:
        held, wealth = np.flatnonzero(solution > 1e-9), rows @ solution
        moves = rows[:, held[1:]] - rows[:, held[:1]]
        hessian = moves.T @ (0.16 * wealth[:, None] ** -1.8 * moves) / len(rows) + 2 * problem.penalty * (
            np.eye(len(held) - 1) + 1
        )
        gradients = 0.2 * wealth[:, None] ** -0.8 * moves
        gradients -= gradients.mean(axis=0)
        return np.trace(np.linalg.solve(hessian, gradients.T @ gradients)) / (2 * len(rows) ** 2)

    return Case(
        lambda rng, n: problem.scenarios.sample(M * n, seed=int(rng.integers(2**62))).reshape(M, n, -1),
        statistic,
        lambda batch: np.array(list(map(bias, batch, jk.solve_batch(problem, batch).x))),
        jk.exact_gap(problem, x),
    )


def power_penalty() -> Case:
    """With δ = 4/3, the gap of x = 0 on a sample is 27·mean⁴/256."""
    return Case(
        lambda rng, n: rng.standard_normal((M, n)),
        lambda batch: 27 / 256 * batch.mean(axis=1) ** 4,
        lambda batch: 27 / 256 * 6 * batch.mean(axis=1) ** 2 * batch.var(axis=1, ddof=1) / batch.shape[1],
        0.0,
    )


def log_of_a_mean() -> Case:
    """−log E ξ, for gamma draws of shape 1/100 and mean 1: a simulated probability that few draws carry."""
    return Case(
        lambda rng, n: 100 * rng.gamma(0.01, size=(M, n)) + 1e-300,
        lambda batch: -np.log(batch.mean(axis=1)),
        lambda batch: batch.var(axis=1, ddof=1) / (2 * batch.shape[1] * batch.mean(axis=1) ** 2),
        0.0,
    )


def _mean_and_bound(values: np.ndarray) -> tuple[float, float]:
    return values.mean(), values.mean() + special.stdtrit(M - 1, 0.95) * values.std(ddof=1) / M**0.5


def one_run(case: Case, rng: np.random.Generator) -> dict[str, tuple[float, float]]:
    large = case.draw(rng, 432)
    small, middle = large[:, :144], large[:, :216]
    parts = [case.statistic(small.reshape(M * count, -1, *small.shape[2:])) for count in (4, 2, 1)]
    levels = np.column_stack([part.reshape(M, -1).mean(axis=1) for part in parts])
    resampled = [case.statistic(small[np.arange(M)[:, None], rng.integers(144, size=(M, 144))]) for _ in range(2)]
    adaptive, halves = (
        jk.estimate(levels, "adaptive", k=2),
        case.statistic(middle.reshape(2 * M, -1, *middle.shape[2:])),
    )
    whole = case.statistic(middle)
    return {
        "naive, at a third of the cost | 144": _mean_and_bound(levels[:, 2]),
        "`adaptive` | 144": (adaptive.estimate, adaptive.upper),
        "`jackknife:q=1` | 216": _mean_and_bound(2 * whole - halves.reshape(M, 2).mean(axis=1)),
        "bootstrap, 2 resamples | 144": _mean_and_bound(2 * levels[:, 2] - np.mean(resampled, axis=0)),
        "Taylor | 216": _mean_and_bound(whole - case.taylor(middle)),
        "`naive` | 432": _mean_and_bound(case.statistic(large)),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", jk.JKWarning)
    cases, cells = {"etf14": portfolio(), "power penalty": power_penalty(), "log of a mean": log_of_a_mean()}, {}
    for case in cases.values():
        rng = np.random.default_rng(0)
        runs = [one_run(case, rng) for _ in range(RUNS)]
        errors = {name: np.array([run[name] for run in runs]) - case.truth for name in runs[0]}
        unit = next(iter(errors.values()))[:, 0].mean()
        for name, error in errors.items():
            bias, spread = error[:, 0].mean() / unit, np.sqrt((error[:, 0] ** 2).mean()) / unit
            cells.setdefault(name, []).append(f"{bias:.2f} / {spread:.2f} / {(error[:, 1] >= 0).mean():.2f}")
    print("| correction | n |", " | ".join(cases), "|\n" + "|---" * (2 + len(cases)) + "|")
    for name, row in cells.items():
        print(f"| {name} |", " | ".join(row), "|")
