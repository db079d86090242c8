"""The command that builds Numba's kernels ahead."""

import math
import warnings

from jkengine._errors import JKError, JKWarning


def _run_small_jobs() -> None:
    """Between them they need every kernel, with the types that users' jobs have."""
    import numpy as np
    import pandas as pd

    import jkengine as jk

    etf14 = jk.examples.etf14()
    for n in (16, 1024):
        jk.evaluate(etf14, jk.solve(etf14, n=n), n=16)
    for risk in (jk.CVaR(), jk.Variance(), jk.StandardDeviation(), jk.Shortfall()):
        for max_assets in (None, 3):
            jk.solve(jk.Portfolio(etf14.scenarios, risk=risk, max_assets=max_assets), n=16)
    random_costs = jk.TwoStageLP([1], [3], [[1]], [[1]], [1], jk.Normal(3, 0.1), [("q", 0)])
    jk.evaluate(random_costs, jk.solve(random_costs, n=16), n=16)
    jk.solve(jk.examples.financial_plan())
    jk.replicate(jk.examples.bermudan(), n=4, m=2)
    trips = pd.DataFrame({"trip": np.repeat(range(4), 2), "fast": [1, 0] * 4, "took": [1, 0] * 3 + [0, 1]})
    jk.MixedLogit(trips, {"fast": "fixed"}, choice="took", situation="trip").fit(n=16)


def compile_kernels() -> None:
    """Compile every Numba kernel now, as for a container's image, so that no later run waits for one."""
    from jkengine.compute.compiled import is_stored, is_worth_waiting_for
    from jkengine.sampling.fused_designs import fill_batch
    from jkengine.solvers.lp.lshaped import solve_replications
    from jkengine.solvers.lp.second_stage import solve_each
    from jkengine.solvers.portfolio.utility.lane_kernel import solve_lanes

    for kernel in (solve_replications, solve_each, solve_lanes, fill_batch):  # Small jobs would do without these.
        is_worth_waiting_for(kernel, math.inf)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JKWarning)
        _run_small_jobs()
    if not is_stored(solve_replications):
        raise JKError("The kernels could not be saved. Set NUMBA_CACHE_DIR to a folder that only you can write to.")
    print("Every Numba kernel is compiled and saved for this type of processor.")
