"""max_assets and min_position, against enumeration and HiGHS."""

import itertools
from concurrent.futures import wait

import numpy as np
import pytest

import jkengine as jk
from jkengine.compute.threads import worker_threads
from tests.mandates import cvxpy_optimum, market, random_case

pytestmark = pytest.mark.may_warn("no effect")
TABLE = jk.examples.returns()


def with_positions(seed, name, d):
    returns, options, rows = random_case(seed, name, d, n=40)
    rng = np.random.default_rng([seed, 1])
    limits = {"max_assets": int(rng.integers(2, d - 1)), "min_position": float(rng.choice([0.05, 0.15, 0.3]))}
    kept = [["max_assets"], ["min_position"], list(limits)][rng.integers(3)]
    return returns, options, {key: limits[key] for key in kept}, rows


def solved(returns, options, limits):
    try:
        best = jk.exact(jk.Portfolio.from_returns(returns, **options, **limits))
    except jk.InputError as error:
        assert "infeasible" in str(error)
        return -np.inf
    held = np.abs(best.x[best.x != 0])
    assert best.converged and len(held) <= limits.get("max_assets", np.inf)
    assert held.min() >= limits.get("min_position", 0) - 1e-9 and best.x.sum() == pytest.approx(1)
    return best.value


def enumerated(returns, options, limits):
    """Every pattern of signs is a convex problem."""
    (low, high), least, best = options["bounds"], limits.get("min_position", 0), -np.inf
    ranges = [(0, 0), (least, high), (low, -least)][: 2 + (low < 0)] if least else [(0, 0), (low, high)]
    for pattern in itertools.product(ranges, repeat=returns.shape[1]):
        lower, upper = np.transpose(pattern)
        is_few = sum(pair != (0, 0) for pair in pattern) <= limits.get("max_assets", np.inf)
        if is_few and (lower <= upper).all() and lower.sum() <= 1 <= upper.sum():
            best = max(best, solved(returns, options | {"bounds": (lower, upper)}, {}))
    return best


@pytest.mark.slow
@pytest.mark.parametrize("name", ["variance", "deviation", "squared", "entropic", "crra"])
def test_random_mandates_agree_with_enumeration(name):
    for seed in range(8):
        returns, options, limits, _ = with_positions(seed, name, 5)
        assert solved(returns, options, limits) == pytest.approx(enumerated(returns, options, limits), 1e-6, 1e-10)


@pytest.mark.parametrize("seed", range(20))
def test_random_linear_mandates_agree_with_highs(seed):
    returns, options, limits, rows = with_positions(seed, ["cvar", "shortfall"][seed % 2], 8)
    options = {key: value for key, value in options.items() if key not in ("penalty", "target")}
    theirs = cvxpy_optimum(returns, options | limits, rows, "HIGHS")[0]
    assert solved(returns, options, limits) == pytest.approx(theirs, abs=1e-6 * returns.std())


def test_a_search_that_is_cut_short_keeps_a_proven_bound():
    returns = market(np.random.default_rng(0), 60, 14)
    options = {"risk": jk.CVaR(0.9), "bounds": (-1, 1), "max_assets": 4}
    best = jk.exact(jk.Portfolio.from_returns(returns, **options))
    with pytest.warns(jk.JKWarning, match="Raise max_nodes"):
        short = jk.exact(jk.Portfolio.from_returns(returns, max_nodes=1, **options))
    assert short.value <= best.value < short.value + short.certificate and np.count_nonzero(short.x) <= 4


def test_every_procedure_keeps_to_the_limits():
    problem = jk.Portfolio.from_returns(TABLE, risk=jk.CVaR(0.9), max_assets=2, min_position=0.1)
    best, rival = jk.solve(problem), {"Stocks": 0.5, "Bonds": 0.5}
    gap = jk.exact_gap(problem, rival)
    assert "max_assets = 2" in best.binding and best.guarantee == "certified by branch and bound"
    assert gap <= jk.gap(problem, rival).upper <= 1.2 * gap
    assert jk.certify(problem, rival, tolerance=2 * gap).verdict == "within"
    assert jk.compare(problem, {"best": best, "rival": rival}).table["gap"].max() == pytest.approx(gap)
    fitted = jk.fit(problem, resamples=20)
    assert fitted.x == pytest.approx(best.x) and fitted.stability["held"].sum() <= 2 and fitted.rival is None


@pytest.mark.slow
def test_a_utility_under_normal_returns_finds_the_best_pair():
    def value(**limits):
        return jk.exact(jk.Portfolio.from_returns(TABLE, "normal", utility=jk.CRRA(8), **limits)).value

    pairs = [value(bounds=(0, np.isin(range(6), pair) * 1.0)) for pair in itertools.combinations(range(6), 2)]
    assert value(max_assets=2) == pytest.approx(max(pairs), rel=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda make: make(max_assets=3, bounds=(0, 0.3)), "cannot be met with max_assets = 3"),
        (lambda make: make(min_position=5), "write 0.05"),
        (lambda make: make(max_assets=0), "max_assets"),
        (lambda make: jk.gap(make(max_assets=3), "equal"), "holds 6 assets, and max_assets is 3"),
        (lambda make: jk.gap(make(min_position=0.2), "equal"), "Stocks is 0.166667, and min_position is 0.2"),
        (lambda make: jk.frontier(make(max_assets=3)), "frontier does not take max_assets = 3"),
        (lambda make: jk.replicate(make(max_assets=3), backend="jax"), "no jax backend"),
        (lambda make: jk.functional.solve(make(max_assets=3), 1 + TABLE.to_numpy()), "functional takes no"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jk.InputError, match=message):
        call(lambda **limits: jk.Portfolio.from_returns(TABLE, risk=jk.CVaR(), **limits))


def test_a_long_search_is_announced_and_ends_when_it_is_abandoned():
    problem = jk.Portfolio.from_returns(
        market(np.random.default_rng(0), 120, 40), risk=jk.CVaR(0.9), benchmark="equal", max_assets=12, max_nodes=10**9
    )
    with pytest.raises(jk.JKWarning, match="assets to hold is long"):
        jk.gap(problem, np.eye(40)[0], sampler="iid")
    with pytest.raises(ZeroDivisionError), worker_threads(1) as pool:  # It would otherwise run for days.
        search = pool.submit(jk.exact, problem)
        1 / len(wait([search], 0.3).done)
