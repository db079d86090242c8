"""Coverage and cost of compare and value_of_information: ``python -m benchmarks.choosing [RUNS]``.

In each case the decisions lie a fixed distance from a centre. Their true values differ by a small share of a standard
error, which is the hardest case. Where a clearly worse one is wanted, it is added in a second call.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jkengine as jk
from benchmarks.timing import seconds

ASSETS, ROWS, SCENARIOS = 8, 500, 1_000
FRESH_SEEDS, INFORMATION_SEEDS = 4_000, 6_000
"""No constant was chosen on these."""
CASES = ("utility", "cvar", "program", "utility on garch", "cvar on garch", "program on garch")
INFORMATION_CASES = ("farmer", "apl1p", "pgp2", "cep1", "lognormal newsvendor", "very skewed newsvendor")


class Case(NamedTuple):
    problem: Any
    decisions: dict[str, Any]
    losses: np.ndarray
    """The true ones."""
    worse: Any
    rows: Callable[[int], np.ndarray] | None


def garch(seed: int, rows: int, series: int = 1) -> np.ndarray:
    """Exchangeable shocks of variance 1, each column with its own GARCH(1, 1) volatility."""
    noise = np.random.default_rng(seed).standard_normal((rows + 200, series, ASSETS))
    variance = np.ones((series, ASSETS))
    for shock in noise:
        shock *= np.sqrt(variance)
        variance = 0.05 + 0.1 * shock**2 + 0.85 * variance
    return noise[200:].reshape(-1, ASSETS)


def _newsvendors(law: Any) -> Any:
    """Buy at 1 now or at 4 later, for each of several demands."""
    places, eye = [("h", j) for j in range(ASSETS)], np.eye(ASSETS)
    costs = np.ones(ASSETS)
    return jk.TwoStageLP(costs, 4 * costs, eye, eye, 0 * costs, law, places, recourse_senses=">=", bounds=(0, 30))


@functools.cache
def case_of(name: str, count: int) -> Case:
    """Permutations of one decision are exactly tied. Each is then moved a hair further out, so the first is best."""
    rng, kind, is_garch = np.random.default_rng(count), name.split()[0], "garch" in name
    tilt = np.linspace(-1, 1, ASSETS) ** 3
    tilts = [rng.permutation(tilt) * (1 + 0.002 * place / count) for place in range(count)]
    shocks = garch(2**32, 2_000, 500) if is_garch else np.random.default_rng(0).standard_normal((10**6, ASSETS))
    if kind == "program":
        problem, centre, step, far = _newsvendors(jk.Normal(np.full(ASSETS, 10), 4 * np.eye(ASSETS))), 11.3, 1.0, 3.0
        shift, scale = 10.0, 2.0

        def loss(x: np.ndarray) -> float:
            return float(x.sum() + 4 * np.maximum(shift + scale * shocks - x, 0).sum(axis=1).mean())
    else:
        aim = {"risk": jk.CVaR(0.95)} if kind == "cvar" else {"utility": jk.Exponential(20)}
        problem = jk.Portfolio(jk.Normal(np.full(ASSETS, 1.005), 0.03**2 * np.eye(ASSETS)), bounds=(-1, 1), **aim)
        centre, step, far, shift, scale = 1 / ASSETS, 0.08, 0.7, 1.005, 0.03

        def loss(x: np.ndarray) -> float:
            wealth = (shift + scale * shocks) @ x
            tail = -np.partition(wealth, len(wealth) // 20)[: len(wealth) // 20].mean()
            return float(tail if kind == "cvar" else np.exp(-20 * wealth).mean() / 20)

    # By symmetry only the distance matters, and a hair's effect is linear in it.
    hair = loss(centre + 1.002 * step * tilt) - loss(centre + step * tilt)
    decisions = {str(place): centre + step * one for place, one in enumerate(tilts)}
    rows = (lambda seed: shift + scale * garch(seed, ROWS)) if is_garch else None
    return Case(problem, decisions, hair * np.arange(count) / count, centre + far * tilt, rows)


def contenders(name: str, count: int, runs: int, first_seed: int = 0) -> dict[str, float]:
    case, outcomes = case_of(name, count), []
    for seed in range(first_seed, first_seed + runs):
        given = {"n": SCENARIOS} if case.rows is None else {"data": case.rows(seed)}
        tied = jk.compare(case.problem, case.decisions, seed=seed, **given)
        stays = "0" in tied.contenders
        outcome = [stays, stays and (tied.table["upper"] >= case.losses).all(), bool(tied.warnings), np.nan]
        if seed % 5 == 0:
            outcome[3] = (
                "worse"
                not in jk.compare(case.problem, case.decisions | {"worse": case.worse}, seed=seed, **given).contenders
            )
        outcomes.append(outcome)
    return dict(
        zip(("best stays", "all hold", "warns", "worse goes"), np.nanmean(outcomes, axis=0).tolist(), strict=True)
    )


@functools.cache
def information_case(name: str) -> tuple[Any, float, float]:
    """A problem with its true VSS and EVPI."""
    if name == "lognormal newsvendor":
        demand = stats.lognorm(0.8)
        problem = jk.Problem(lambda x, y: x[0] + 4 * jnp.maximum(y[0] - x[0], 0), jk.LogNormal(0, 0.64), jk.Box(0, 500))
        rp, eev = (x + 4 * demand.expect(lambda y, x=x: y - x, lb=x) for x in (demand.ppf(0.75), demand.mean()))
        return problem, eev - rp, rp - demand.mean()
    if name == "very skewed newsvendor":
        sigma, law = 2.5, jk.LogNormal(0, 2.5**2)
        mean, best = np.exp(sigma**2 / 2), np.exp(sigma * stats.norm.ppf(2 / 3))
        rp, eev = (
            x + 3 * (mean * stats.norm.cdf(sigma - np.log(x) / sigma) - x * stats.norm.sf(np.log(x) / sigma))
            for x in (best, mean)
        )
        return jk.TwoStageLP([1], [3], [[1]], [[1]], [0], law, [("h", 0)], recourse_senses=">="), eev - rp, rp - mean
    problem = getattr(jk.examples, name)()
    exact = jk.value_of_information(problem)
    assert exact.exact
    return problem, exact.vss, exact.evpi


def information(name: str, runs: int, first_seed: int = 0) -> dict[str, float]:
    (problem, vss, evpi), outcomes = information_case(name), []
    for seed in range(first_seed, first_seed + runs):
        found = jk.value_of_information(problem, n=40, seed=seed)
        pairs = ((vss, found.vss_interval), (evpi, found.evpi_interval))
        outcomes.append([*(low - 1e-6 <= truth <= high + 1e-6 for truth, (low, high) in pairs), bool(found.warnings)])
    return dict(zip(("VSS", "EVPI", "warns"), np.mean(outcomes, axis=0).tolist(), strict=True))


def scaling() -> None:
    print("| case | ms for 10, 100 and 1000 decisions |")
    for name in CASES:
        times = []
        for count in (10, 100, 1000):
            case = case_of(name, count)
            given = {"n": 20 * SCENARIOS} if case.rows is None else {"data": case.rows(0)}
            times.append(seconds(functools.partial(jk.compare, case.problem, case.decisions, **given), 3))
        print(f"| {name} | {', '.join(f'{1e3 * one:.0f}' for one in times)} |", flush=True)


def main(runs: str = "1000") -> None:
    warnings.simplefilter("ignore", jk.JKWarning)
    scaling()
    for name in CASES if int(runs) else ():
        for count in (2, 10, 50):
            print(name, count, contenders(name, count, int(runs), FRESH_SEEDS), flush=True)
    for name in INFORMATION_CASES if int(runs) else ():
        print(name, information(name, int(runs), INFORMATION_SEEDS), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
