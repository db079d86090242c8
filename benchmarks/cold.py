"""A first answer, in a fresh process with empty caches: ``python -m benchmarks.cold [OTHER_CHECKOUT]``.

Times include imports. A peer solves one such problem once, and gives no bound.
"""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import seconds

_OURS = "from jkengine.cli.main import main; main({!r}.format(table).split())"
_SKFOLIO = """
import pandas as pd, skfolio, skfolio.optimization as models
models.MeanRisk(risk_measure=skfolio.RiskMeasure.{}).fit(pd.read_csv(table, index_col=0))
"""
_CVXPY = """
import cvxpy as cp, numpy as np
rng = np.random.default_rng(0)
"""
_UTILITY = """
gross, x = 1 + 0.04 * rng.normal(size=({}, {})), cp.Variable({}, nonneg=True)
cp.Problem(cp.Minimize(cp.sum(cp.power(gross @ x, -4))), [cp.sum(x) == 1]).solve()
"""
_PINBALL = """
rows, x = rng.normal(size=(16_000, 6)), cp.Variable(5)
error = rows[:, 0] - rows[:, 1:] @ x
cp.Problem(cp.Minimize(cp.sum(cp.maximum(0.9 * error, -0.1 * error))), [cp.abs(x) <= 3]).solve()
"""
_OWN_PINBALL = """
import jax.numpy as jnp, numpy as np, jkengine as jk
def pinball(x, row):
    error = row[0] - row[1:] @ x
    return jnp.maximum(0.9 * error, -0.1 * error)
jk.gap(jk.Problem(pinball, jk.Normal(np.zeros(6), 0.7 * np.eye(6) + 0.3), jk.Box(-3, [3] * 5)), np.zeros(5))
"""
JOBS = {
    "gap etf14": (_OURS.format("gap etf14"), _CVXPY + _UTILITY.format(120, 14, 14)),
    "fit, utility": (_OURS.format("fit {} --utility crra:5"), _CVXPY + _UTILITY.format(819, 12, 12)),
    "fit, variance": (_OURS.format("fit {} --risk variance"), _SKFOLIO.format("VARIANCE")),
    "fit, CVaR": (_OURS.format("fit {} --risk cvar:0.95"), _SKFOLIO.format("CVAR")),
    "gap apl1p": (_OURS.format("gap apl1p"), None),
    "gap apl1p, n = 120": (_OURS.format("gap apl1p -n 120"), None),
    "gap, quantile regression": (_OWN_PINBALL, _CVXPY + _PINBALL),
}


def _twice(code: str, table: Path, checkout: str = ".") -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        settings = {**os.environ, "NUMBA_CACHE_DIR": cache, "JKENGINE_CACHE": cache}
        command = [sys.executable, "-c", f"table = {str(table)!r}\n{code}"]
        run = functools.partial(subprocess.run, command, cwd=checkout, env=settings, check=True, capture_output=True)
        return [seconds(run), seconds(run)]


def main(*others: str) -> None:
    print("| job | first run | second run | peer |", *(f"{other}, first | second |" for other in others))
    with tempfile.TemporaryDirectory() as folder:
        rng, table = np.random.default_rng(0), Path(folder, "returns.csv")
        returns = 0.01 + 0.04 * rng.normal(size=(819, 1)) + 0.03 * rng.normal(size=(819, 12))
        pd.DataFrame(returns, pd.date_range("1950-01-31", periods=819, freq="ME")).add_prefix("asset").to_csv(table)
        for name, (ours, peer) in JOBS.items():
            times = [*_twice(ours, table), min(_twice(peer, table)) if peer else np.nan]
            times += [time for other in others for time in _twice(ours, table, other)]
            print(f"| {name} |", *(f"{time:.1f} |" for time in times), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
