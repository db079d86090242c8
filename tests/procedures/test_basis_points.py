import math

import numpy as np
import pytest

import jkengine as jk


def heavy_table(volatility, rows):
    rng = np.random.default_rng(rows)
    return np.expm1(volatility * (0.6 * rng.standard_t(3, (rows, 1)) + 0.5 * rng.standard_t(3, (rows, 20)) + 0.05))


def sure_return(utility, value):
    a = utility.risk_aversion
    return -np.log(-value) / a if isinstance(utility, jk.Exponential) else ((1 - a) * value) ** (1 / (1 - a))


def true_points(problem, candidate):
    best = jk.exact(problem).value
    own = best - jk.exact_gap(problem, candidate)
    after, before = (sure_return(problem.utility, value) ** (1 / problem.horizon) for value in (best, own))
    return best - own, 1e4 * (after - before)


@pytest.mark.parametrize("table", [heavy_table(0.01, 2000), heavy_table(0.03, 400)], ids=["daily", "monthly"])
@pytest.mark.parametrize("utility", [*map(jk.CRRA, (2, 10, 50, 80, 200)), *map(jk.Exponential, (3, 100))], ids=repr)
def test_basis_points_cover_whenever_the_bound_does(table, utility):
    problem = jk.Portfolio.from_returns(table, utility=utility)
    gap, points = true_points(problem, "equal")
    for seed in range(8):
        result = jk.gap(problem, "equal", n=2000, seed=seed)
        assert (result.upper_bp >= points) == (result.upper >= gap) and math.isfinite(result.upper_bp)


@pytest.mark.parametrize("aversion", [2, 20, 80])
def test_a_sampled_rate_of_exchange_errs_on_the_safe_side(aversion):
    problem = jk.Portfolio.from_returns(heavy_table(0.02, 700)[:, :3], horizon=2, utility=jk.CRRA(aversion))
    gap, points = true_points(problem, "equal")
    for seed in range(10):
        result = jk.gap(problem, "equal", n=4000, seed=seed)
        assert result.upper_bp >= points or result.upper < gap
        assert math.isfinite(result.upper_bp) or "no bound in basis points" in result.notes[-1]
        assert aversion > 2 or result.upper_bp == pytest.approx(points * result.upper / gap, rel=0.01)
