"""Limits on assets against SCIP and HiGHS, on one thread: python -m benchmarks.positions [ASSETS...].

The peers' times leave out building the model. Each figure is the median of three tables of 240 rows.
"""

import sys
import time
import warnings

import cvxpy as cp
import numpy as np

import jkengine as jk
from tests.mandates import market

PATIENCE = 20
MANDATES = [{"max_assets": 5}, {"max_assets": 8, "min_position": 0.05}]


def peer(returns: np.ndarray, is_cvar: bool, limits: dict) -> tuple[float, float]:
    """The least risk, and the solver's seconds."""
    (n, d), unit = returns.shape, returns.std()
    x, held, threshold = cp.Variable(d), cp.Variable(d, boolean=True), cp.Variable()
    rules = [cp.sum(x) == 1, x <= held, x >= limits.get("min_position", 0) * held, cp.sum(held) <= limits["max_assets"]]
    if is_cvar:
        model = cp.Problem(cp.Minimize(threshold + cp.sum(cp.pos(-returns / unit @ x - threshold)) / (0.05 * n)), rules)
        model.solve("HIGHS", threads=1, mip_rel_gap=1e-6, time_limit=PATIENCE)
        return model.value * unit, model.solver_stats.solve_time
    factor = np.linalg.cholesky(np.cov(returns.T, bias=True)) / unit
    model = cp.Problem(cp.Minimize(cp.sum_squares(factor.T @ x)), rules)
    model.solve("SCIP", scip_params={"limits/gap": 1e-6, "limits/time": PATIENCE})
    return model.value * unit**2, model.solver_stats.solve_time


def ours(returns: np.ndarray, is_cvar: bool, limits: dict) -> tuple[float, float, bool]:
    problem = jk.Portfolio.from_returns(returns, risk=jk.CVaR(0.95) if is_cvar else jk.Variance(), **limits)
    start = time.perf_counter()
    best = jk.exact(problem)
    return -best.value, time.perf_counter() - start, best.converged


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for assets in map(int, sys.argv[1:] or (20, 50, 100)):
        for is_cvar in (False, True):
            for limits in MANDATES:
                tables = [market(np.random.default_rng(seed), 240, assets) for seed in range(3)]
                ours(tables[0][:, :10], is_cvar, limits)
                values, seconds, converged = np.transpose([ours(one, is_cvar, limits) for one in tables])
                theirs, waits = np.transpose([peer(one, is_cvar, limits) for one in tables])
                print(
                    f"| {assets} | {'CVaR' if is_cvar else 'variance'} | {limits} | "
                    f"{1000 * np.median(seconds):.1f} ms | {np.median(waits / seconds):.0f} | "
                    f"proven {converged.sum():.0f} of 3, worst excess {np.max(values / theirs - 1):.1g}",
                    flush=True,
                )
