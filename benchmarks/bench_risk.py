"""CVaR and mean–variance portfolios against their best peers, on one thread each.

A replication is one solve of n scenarios, two of n/2 and four of n/4. All solvers get the same scenarios, which are
drawn beforehand. Peers are timed on their solves alone: building their matrices is free, but for the covariances.
"""

import time
from collections.abc import Callable

import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_limits

import jkengine as jk
from benchmarks.timing import best_of
from jkengine.cli.bench.baselines import least_cvar
from jkengine.engine.levels import solve_levels
from jkengine.engine.partitions import nested_partition
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.problems.model import model_of
from jkengine.solvers import highs

ALPHA, AVERSION, TURNOVER, SECTOR_CAP, SECTORS = 0.95, 5.0, 0.5, 0.25, 5
SIZES = [(20, 1000, 20), (100, 5000, 3)]


def market(assets):
    """Student's t returns with three factors."""
    rng = np.random.default_rng(assets)
    loadings = np.array([0.04, 0, 0]) + 0.015 * rng.standard_normal((assets, 3))
    cov = loadings @ loadings.T + np.diag(rng.uniform(0.03, 0.08, assets) ** 2)
    return jk.StudentT(1.008 + 0.003 * rng.standard_normal(assets), cov, df=5)


def cvar(assets):
    return jk.Portfolio(market(assets), risk=jk.CVaR(ALPHA))


def mean_variance(assets):
    return jk.Portfolio(
        market(assets),
        risk=jk.MeanRisk(jk.Variance(), AVERSION),
        groups={f"x{j}": f"S{j % SECTORS}" for j in range(assets)},
        constraints=[f"S{sector} <= {SECTOR_CAP}" for sector in range(SECTORS)],
        previous="equal",
        turnover=TURNOVER,
    )


def ours(problem, samples, backend="numba"):
    """Seconds a replication, and the levels."""
    model, started = model_of(problem), time.perf_counter()
    settings = Settings(backend=backend, threads=1)
    levels = solve_levels(model, Samples.given(samples), settings, nested_partition(2, "none"), None)
    assert levels.converged.all()
    return (time.perf_counter() - started) / len(samples), levels.values


def timed(work: Callable):
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


@highs.in_own_thread
def highs_dual(returns):
    program = least_cvar(returns, ALPHA)
    return timed(program.run)[0], program.getInfo().objective_function_value


def cvar_cone(returns):
    """P, q, A, b and the number of equalities, in (x, u, excess)."""
    n, d = returns.shape
    rows = sparse.block_array(
        [
            [np.ones((1, d)), None, None],
            [-returns, -np.ones((n, 1)), -sparse.eye_array(n)],
            [-sparse.eye_array(d), None, None],
            [None, None, -sparse.eye_array(n)],
        ]
    )
    costs = np.concatenate([np.zeros(d), [1], np.full(n, 1 / (n * (1 - ALPHA)))])
    return sparse.csc_array((len(costs), len(costs))), costs, rows, np.eye(1, rows.shape[0])[0]


def variance_terms(returns):
    """In the amounts bought and sold, which makes all but the budget, sectors and turnover simple bounds."""
    mean = returns.mean(axis=0)
    centred = returns - mean
    cov, held = centred.T @ centred * (2 * AVERSION / len(returns)), np.full(len(mean), 1 / len(mean))
    slope = cov @ held - mean
    return np.block([[cov, -cov], [-cov, cov]]), np.concatenate([slope, -slope]), held @ (cov @ held / 2 - mean)


def variance_rows(d):
    sectors = np.arange(SECTORS)[:, None] == np.arange(d) % SECTORS
    moves = np.vstack([np.ones(d), sectors])
    rows = np.vstack([np.hstack([moves, -moves]), np.ones(2 * d)])
    return rows, np.array([0, *(SECTOR_CAP - sectors.mean(axis=1)), TURNOVER]), np.repeat([1 - 1 / d, 1 / d], d)


def daqp(returns):
    solver, (rows, sides, widths) = pytest.importorskip("daqp"), variance_rows(returns.shape[1])
    upper = np.concatenate([widths, sides])
    lower, sense = np.concatenate([0 * widths, [0], np.full(len(sides) - 1, -1e30)]), np.zeros(len(upper), np.int32)
    sense[len(widths)] = 5

    def solve():
        hessian, slope, constant = variance_terms(returns)
        # The Hessian is singular. A ridge is faster than DAQP's own proximal steps, and moves the value by 1e-10.
        hessian.flat[:: len(slope) + 1] += 1e-8
        return -solver.solve(hessian, slope, rows, upper, lower, sense)[1] - constant

    return timed(solve)


def variance_cone(returns):
    (hessian, slope, constant), (rows, sides, widths) = variance_terms(returns), variance_rows(returns.shape[1])
    unit = sparse.eye_array(len(widths))
    matrix = sparse.vstack([sparse.csr_array(rows), unit, -unit])
    return sparse.csc_array(hessian), slope, matrix, np.concatenate([sides, widths, 0 * widths]), constant


def clarabel(cone):
    solver = pytest.importorskip("clarabel")

    def solve(returns):
        hessian, costs, matrix, sides, *constant = cone(returns)
        settings, cones = solver.DefaultSettings(), [solver.ZeroConeT(1), solver.NonnegativeConeT(len(sides) - 1)]
        settings.verbose, settings.max_threads = False, 1
        arguments = (sparse.csc_matrix(sparse.triu(hessian)), costs, sparse.csc_matrix(matrix), sides, cones, settings)
        return timed(lambda: -solver.DefaultSolver(*arguments).solve().obj_val - sum(constant))

    return solve


def moreau(cone):
    solver = pytest.importorskip("moreau")

    def solve(returns):
        hessian, costs, matrix, sides, *constant = cone(returns)
        hessian, matrix = sparse.csr_array(hessian), sparse.csr_array(matrix)
        cones = solver.Cones(num_zero_cones=1, num_nonneg_cones=len(sides) - 1)
        seconds, x = timed(lambda: solver.Solver(hessian, costs, matrix, sides, cones).solve().x)
        return seconds, -(costs @ x + x @ hessian @ x / 2 + sum(constant))

    return solve


def skfolio(is_cvar):
    library = pytest.importorskip("skfolio")
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    def solve(returns):
        n, d = returns.shape
        if is_cvar:
            model = MeanRisk(risk_measure=library.RiskMeasure.CVAR, cvar_beta=ALPHA)
            return timed(lambda: -model.fit(returns).problem_values_["risk"])
        sectors = (np.arange(SECTORS)[:, None] == np.arange(d) % SECTORS).astype(float)
        model = MeanRisk(
            ObjectiveFunction.MAXIMIZE_UTILITY,
            risk_aversion=AVERSION * (n - 1) / n,
            left_inequality=sectors,
            right_inequality=np.full(SECTORS, SECTOR_CAP),
            add_constraints=lambda x: pytest.importorskip("cvxpy").norm1(x - 1 / d) <= TURNOVER,
        )
        seconds, x = timed(lambda: model.fit(returns).weights_)
        return seconds, (returns @ x).mean() - AVERSION * (returns @ x).var()

    return solve


PEERS = {
    "cvar-highs": lambda: highs_dual,
    "cvar-clarabel": lambda: clarabel(cvar_cone),
    "cvar-moreau": lambda: moreau(cvar_cone),
    "cvar-skfolio": lambda: skfolio(is_cvar=True),
    "variance-daqp": lambda: daqp,
    "variance-clarabel": lambda: clarabel(variance_cone),
    "variance-moreau": lambda: moreau(variance_cone),
    "variance-skfolio": lambda: skfolio(is_cvar=False),
}


@pytest.mark.parametrize(("assets", "n", "m"), SIZES)
@pytest.mark.parametrize("name", PEERS)
def test_peers(benchmark, record, name, assets, n, m):
    problem, peer = (cvar if name.startswith("cvar") else mean_variance)(assets), PEERS[name]()
    is_target = name.endswith(("highs", "daqp"))
    samples = problem.scenarios.sample(m * n).reshape(m, n, assets)
    own, theirs, values = [], [], []
    with threadpool_limits(1):
        benchmark.pedantic(ours, (problem, samples), rounds=1)
        for _ in range(5 if is_target else 1):  # Taking turns, so that both meet the same noise.
            seconds, levels = min((ours(problem, samples) for _ in range(2)), key=lambda run: run[0])
            parts = [
                part - 1
                for sample in samples[: m if is_target else 1]
                for count in (4, 2, 1)
                for part in np.split(sample, count)
            ]
            times, values = np.reshape([peer(part) for part in parts], (-1, 7, 2)).transpose(2, 0, 1)
            own.append(seconds)
            theirs.append(times.sum(axis=1).mean())
    difference = np.abs(np.add.reduceat(values, [0, 4, 6], axis=1) / [4, 2, 1] - levels[: len(values)]).max()
    record(
        ours_ms=1e3 * np.median(own),
        peer_ms=1e3 * np.median(theirs),
        ratio=np.median(np.divide(theirs, own)),
        difference=difference,
    )
    assert difference < 1e-8 or not is_target


@pytest.mark.parametrize(("assets", "n", "m"), SIZES)
@pytest.mark.parametrize("make", [cvar, mean_variance])
def test_ten_times_the_scenarios(benchmark, record, make, assets, n, m):
    problem = make(assets)
    small, large = (problem.scenarios.sample(m * size).reshape(m, size, assets) for size in (n, 10 * n))
    with threadpool_limits(1):
        benchmark.pedantic(ours, (problem, small), rounds=1)
        record(ratio=np.median([ours(problem, large)[0] / ours(problem, small)[0] for _ in range(5)]))


@pytest.mark.parametrize(("assets", "n", "m"), SIZES)
@pytest.mark.parametrize("make", [cvar, mean_variance])
def test_jax_against_numba(benchmark, record, one_core, make, assets, n, m):
    problem = make(assets)
    samples = problem.scenarios.sample(m * n).reshape(m, n, assets)
    on_jax, (_, levels) = best_of(benchmark, lambda: ours(problem, samples, "jax"))
    on_numba, expected = min((ours(problem, samples) for _ in range(3)), key=lambda run: run[0])
    record(ratio=on_jax / m / on_numba)
    assert np.abs(levels - expected).max() < 1e-8


def test_a_frontier_against_skfolio(benchmark, record, one_core):
    """skfolio finds each resample's 20 points with one model. Its time is that of 5 resamples, times 100."""
    library = pytest.importorskip("skfolio")
    from skfolio.optimization import MeanRisk

    table = cvar(20).scenarios.sample(1000) - 1
    problem, rng = jk.Portfolio.from_returns(table, risk=jk.CVaR(ALPHA)), np.random.default_rng(0)
    jk.frontier(problem, points=2, resamples=20)
    elapsed, ours = best_of(benchmark, lambda: jk.frontier(problem, points=20, resamples=500), 1)
    model = MeanRisk(risk_measure=library.RiskMeasure.CVAR, cvar_beta=ALPHA, efficient_frontier_size=20)
    assert model.fit(table).predict(table)[0].cvar == pytest.approx(ours.table["promised_risk"][0], rel=0.01)
    peer = 100 * sum(timed(lambda: model.fit(table[rng.integers(1000, size=1000)]))[0] for _ in range(5))
    record(seconds=elapsed, skfolio=peer, ratio=peer / elapsed)
