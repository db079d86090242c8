"""Solves per second on this machine, for each backend, precision and size."""

import functools
import importlib.metadata
import platform
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jkengine._errors import JKWarning
from jkengine._types import Array, Floats
from jkengine._version import __version__
from jkengine.compute.threads import thread_count
from jkengine.engine.partitions import nested_partition
from jkengine.engine.study import Replications
from jkengine.problems.model import ProblemFront
from jkengine.problems.portfolio.front import Portfolio
from jkengine.problems.portfolio.utility_roles import runs_on_jax
from jkengine.problems.risks import CVaR
from jkengine.procedures.replicate import replicate
from jkengine.sampling.distributions import Normal
from jkengine.sampling.samplers import Design
from jkengine.solvers.batch import Job

ENGINES = (("numba", "float64"), ("jax", "float64"), ("jax", "float32"))
PROBLEMS = {"utility": "results", "cvar": "cvar_results", "own": "own_results"}
"""With the key of each one's rows in the JSON."""
_CHECKED = 4
_ROUNDING = {"float64": 1e-12, "float32": 1e-6}
_LONG_JOB, _AS_FAST = 60, 0.8
"""The choice is judged for a job this many times as long as the timed one, which repays a compilation."""

Row = dict[str, Any]


def factor_market(assets: int) -> Portfolio:
    """Made-up monthly returns with three common factors, the same on every machine."""
    u = Normal(np.zeros(5), np.eye(5)).sample(assets)
    loadings = np.array([0.04, 0, 0]) + 0.015 * u[:, :3]
    own = 0.06 * np.exp(0.2 * u[:, 3].clip(-2, 2))
    return Portfolio(Normal(1.008 + 0.003 * u[:, 4], loadings @ loadings.T + np.diag(own**2)))


def hardware() -> dict[str, Any]:
    import jax

    described = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    processor = next((line.partition(":")[2].strip() for line in described if line.startswith("model name")), None)
    return {
        "processor": processor or platform.processor() or platform.machine(),
        "threads": thread_count(),
        "devices": [f"{device.platform}: {device.device_kind}" for device in jax.local_devices()],
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {"jkengine": __version__, **{name: importlib.metadata.version(name) for name in ("jax", "numba")}},
    }


def _problems(name: str, assets: int) -> tuple[ProblemFront, ProblemFront]:
    """The one to time, and one with the same levels that Numba solves."""
    market = factor_market(assets)
    if name == "own":
        from jkengine.problems.smooth.front import Problem
        from jkengine.solvers.domains.fronts import Simplex

        return Problem(_power_utility, market.scenarios, Simplex(assets), sense="max"), market
    problem = market if name == "utility" else Portfolio(market.scenarios, risk=CVaR(0.95))
    return problem, problem


def _power_utility(x: Array, gross: Array) -> Array:
    return (x @ gross) ** 0.2


def _timed(problem: ProblemFront, x: Floats, **options: Any) -> tuple[float, Replications]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JKWarning)  # The row has the count of unconverged replications.
        started = time.perf_counter()
        result = replicate(problem, x, **options)
    return time.perf_counter() - started, result


def measure(name: str, assets: int, n: int, engines: list[tuple[str, str]], seconds: float, seed: int) -> list[Row]:
    """One row for each engine. The error is the largest difference of a level from Numba's in float64."""
    (problem, twin), equal, rows = _problems(name, assets), np.full(assets, 1 / assets), []
    reference = _timed(twin, equal, n=n, m=_CHECKED, seed=seed, backend="numba")[1]
    for backend, dtype in engines:
        if backend == "numba" and problem is not twin:
            continue
        timed, m = functools.partial(_timed, problem, equal, n=n, seed=seed, backend=backend, dtype=dtype), _CHECKED
        first, (elapsed, result) = timed(m=m)[0], timed(m=m)
        compile_seconds = max(first - elapsed, 0.0)
        while elapsed < seconds / 2:
            m = int(m * min(seconds / elapsed, 64))
            elapsed, result = min((timed(m=m) for _ in range(2)), key=lambda run: run[0])
        error = float(np.abs(result.levels[:_CHECKED] - reference.levels).max())
        allowed = result.certificate[:_CHECKED].max() + reference.certificate.max() + _ROUNDING[dtype]
        rows.append({
            "problem": name, "assets": assets, "n": n, "backend": backend, "dtype": dtype, "m": m,
            "solves_per_second": result.solves / elapsed, "compile_seconds": compile_seconds,
            "certificate": float(result.certificate.max()), "error": error, "agrees": bool(error <= allowed),
            "unconverged": int((~result.converged).sum()),
        })  # fmt: skip
    return rows


def judge_auto(rows: list[Row]) -> list[Row]:
    """What backend="auto" picks for one problem and size, if both backends were timed on it in float64."""
    doubles = {row["backend"]: row for row in rows if row["dtype"] == "float64"}
    if len(doubles) < 2:
        return []
    best = max(doubles.values(), key=lambda row: row["solves_per_second"])
    m = best["m"] * _LONG_JOB
    job = Job(Design(best["n"]), nested_partition(2, "none"), None, None, count=m)
    picked = doubles["jax" if runs_on_jax(job, best["assets"]) else "numba"]
    is_right = picked["solves_per_second"] >= _AS_FAST * best["solves_per_second"]
    size = {key: best[key] for key in ("problem", "assets", "n")}
    return [{**size, "m": m, "auto_picks": picked["backend"], "fastest": best["backend"], "is_right": is_right}]
