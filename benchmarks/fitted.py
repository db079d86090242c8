"""The coverage of jk.fit, for docs/fixed-data.md. Usage: python -m benchmarks.fitted RUNS [CASE...]"""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, stats

import jkengine as jk
from tests.helpers import outside_data


class Case(NamedTuple):
    problem: Any
    draw: Callable[[np.random.Generator, int], np.ndarray]
    value: Callable[[np.ndarray], float]
    """The true objective."""
    best: np.ndarray
    noise: Callable[[np.ndarray], float]
    """The error of the rows in the best decision's value. Its mean is zero, and taking it out sharpens a bias."""
    sizes: tuple[int, ...] = (60, 240, 2000)


def _portfolio(problem: Any, draw: Callable[[np.random.Generator, int], np.ndarray], *sizes: int) -> Case:
    model, best = problem._inner, jk.exact(problem)
    whole = model.decisions.completed(best.x)

    def value(x: np.ndarray) -> float:
        return model.truth.value(model.decisions.completed(x))

    return Case(problem, draw, value, best.x, lambda rows: model.values(whole, rows).mean() - best.value, sizes)


def _garch(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """GARCH(1, 1) with coefficients 0.1 and 0.85, and variance 1."""
    shocks, variance = rng.standard_normal((shape[0] + 200, shape[1])), np.ones(shape[1])
    for row in shocks:
        row *= np.sqrt(variance)
        variance = 0.05 + 0.1 * row**2 + 0.85 * variance
    return shocks[200:]


def _autoregressive(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    return signal.lfilter([0.8], [1, -0.6], rng.standard_normal((shape[0] + 50, shape[1])), axis=0)[50:]


def _newsvendor() -> Case:
    """Lognormal(0, ½) demand, a cost of 1 for each unit over and 4 for each unit short."""

    def values(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.maximum(x[0] - rows[:, 0], 4 * (rows[:, 0] - x[0]))

    def solve(rows: np.ndarray) -> tuple[np.ndarray, float, float]:
        x = np.quantile(rows, 0.8, axis=0, method="inverted_cdf")
        return x, *[values(x, rows).mean()] * 2

    def value(x: np.ndarray) -> float:
        mean, score = np.exp(0.125), 2 * np.log(x[0])
        return x[0] - mean + 5 * (mean * stats.norm.sf(score - 0.5) - x[0] * stats.norm.sf(score))

    best, problem = np.exp([stats.norm.ppf(0.8) / 2]), jk.ExternalProblem(jk.LogNormal(0, 0.25), solve, values)
    return Case(
        problem,
        lambda rng, n: rng.lognormal(0, 0.5, (n, 1)),
        value,
        best,
        lambda rows: values(best, rows).mean() - value(best),
    )


def _regression() -> Case:
    """Least squares on five normal features, with errors from Student's t with 5 degrees of freedom."""

    def values(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return (rows[:, 5] - rows[:, :5] @ x) ** 2

    def solve(rows: np.ndarray) -> tuple[np.ndarray, float, float]:
        x = np.linalg.solve(rows[:, :5].T @ rows[:, :5] + 1e-12 * np.eye(5), rows[:, :5].T @ rows[:, 5])
        return x, *[values(x, rows).mean()] * 2

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        features = rng.standard_normal((n, 5))
        return np.column_stack([features, features.sum(axis=1) + rng.standard_t(5, n)])

    problem, best = jk.ExternalProblem(draw, solve, values), np.ones(5)
    return Case(
        problem, draw, lambda x: 5 / 3 + ((x - 1) ** 2).sum(), best, lambda rows: values(best, rows).mean() - 5 / 3
    )


def cases() -> Iterator[tuple[str, Callable[[], Case]]]:
    gross = 1 + jk.read_returns(outside_data("industries12.csv")).to_numpy()
    aims = {f"CRRA {aversion}": {"utility": jk.CRRA(aversion)} for aversion in (2, 5, 20)}
    for name, aim in {**aims, "variance": {"risk": jk.Variance()}, "CVaR": {"risk": jk.CVaR(0.95)}}.items():
        problem = jk.Portfolio(jk.Empirical(gross), **aim)
        yield (
            name,
            lambda problem=problem: _portfolio(
                problem, lambda rng, n: gross[rng.integers(len(gross), size=n)], 60, 240, 2000
            ),
        )
    yield "newsvendor", _newsvendor
    yield "regression", _regression
    # These have the industries' means and covariances, which are all that their objectives depend on.
    mean, factor = gross.mean(axis=0), np.linalg.cholesky(np.cov(gross.T))
    for name, shocks in (("GARCH", _garch), ("AR(1)", _autoregressive)):
        for label, risk in (("variance", jk.Variance()), ("mean–variance", jk.MeanRisk(jk.Variance(), 2.5))):
            problem = jk.Portfolio(jk.Normal(mean, factor @ factor.T), risk=risk)
            yield (
                f"{name}, {label}",
                lambda problem=problem, shocks=shocks: _portfolio(
                    problem, lambda rng, n: mean + shocks(rng, (n, 12)) @ factor.T, 1000
                ),
            )


def measure(case: Case, rows: int, runs: int, resamples: int) -> list[str]:
    rng, found = np.random.default_rng([rows, 2026]), []
    for seed in range(runs):
        data = case.draw(rng, rows)
        result = jk.fit(case.problem, data, seed=seed, resamples=resamples)
        value, noise = case.value(result.x), case.noise(data)
        gap, is_inside = abs(value - case.value(case.best)), result.interval[0] <= value <= result.interval[1]
        errors = result.value - value - noise, result.in_sample_value - value - noise
        found.append((gap, result.upper, bool(result.warnings), *errors, is_inside))
    gap, upper, warns, error, in_sample_error, is_inside = np.array(found).T
    shares = [(upper >= gap).mean(), warns.mean()]
    ratios = [upper.mean() / np.quantile(gap, 0.95), error.mean() / in_sample_error.mean(), is_inside.mean()]
    return [*(f"{share:.3f}" for share in shares), *(f"{ratio:.2f}" for ratio in ratios)]


def frontier(runs: int) -> str:
    """Five mean–CVaR points on 240 rows of the industries, with a truly efficient portfolio as the candidate."""
    table = jk.read_returns(outside_data("industries12.csv")).to_numpy()
    problem, rng, found = jk.Portfolio.from_returns(table, risk=jk.CVaR(0.95)), np.random.default_rng(0), []
    efficient = jk.frontier(problem, points=5, resamples=20).weights.iloc[2]
    for seed in range(runs):
        rows = table[rng.integers(len(table), size=240)]
        result = jk.frontier(problem, rows, points=5, candidate=efficient, resamples=100, seed=seed)
        points, truth = result.table, result.weights @ table.mean(axis=0)
        noise = (rows.mean(axis=0) - table.mean(axis=0)).mean()
        is_inside = (points["return_low"] <= truth) & (truth <= points["return_high"])
        errors = ((points[name] - truth - noise).mean() for name in ("delivered_return", "promised_return"))
        found.append((*errors, is_inside.mean(), result.distinguishable))
    delivered, promised, covers, rejects = np.mean(found, axis=0)
    return f"bias left {delivered / promised:.2f}, band covers {covers:.3f}, false verdicts {rejects:.3f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", jk.JKWarning)
    print("| problem | rows | covers | warns | width | bias left | interval covers |\n" + "|---" * 7 + "|")
    for name, make in cases():
        if len(sys.argv) == 2 or name.startswith(tuple(sys.argv[2:])):
            case = make()
            for size in case.sizes:
                print(f"| {name} | {size} |", " | ".join(measure(case, size, int(sys.argv[1]), 200)), "|", flush=True)
    if len(sys.argv) == 2 or "frontier" in sys.argv:
        print("frontier:", frontier(int(sys.argv[1]) // 5))
