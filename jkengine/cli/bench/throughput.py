"""Solves per second for one workload, size, backend and precision."""

import functools
import importlib.metadata
import math
import platform
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import binding

from jkengine._version import __version__
from jkengine.cli.bench.baselines import baseline_for
from jkengine.cli.bench.workloads import problems
from jkengine.compute import accelerators
from jkengine.compute.threads import thread_count
from jkengine.engine.chunks import Run
from jkengine.engine.partitions import nested_partition
from jkengine.engine.settings import Settings
from jkengine.engine.study import Study
from jkengine.problems.model import model_of
from jkengine.problems.portfolio.utility_roles import runs_on_jax
from jkengine.procedures.replicate import replicate
from jkengine.procedures.solve import solve_batch
from jkengine.sampling.samplers import Design
from jkengine.solvers.batch import Job

_CHECKED, _MOST_GROWTH = 4, 64
_ROUNDING = {"float64": 1e-12, "float32": 1e-6}
_BASELINE_ERROR = {"float64": 1e-7, "float32": 1e-5}
_BASELINE_NUMBERS = {"plain vmap": 2**26, "HiGHS": 2**21}
"""A baseline holds all its samples, or their models, at once."""
_LONG_JOB, _AS_FAST = 60, 0.8
"""The choice is judged for a job this many times as long as the timed one, which repays a compilation."""
_NESTED = nested_partition(2, "none")

Row = dict[str, Any]
Outcome = TypeVar("Outcome")


def hardware() -> dict[str, Any]:
    import jax

    return {
        "processor": binding.get_host_cpu_name(),
        "threads": thread_count(),
        "devices": [f"{device.platform}: {device.device_kind}" for device in accelerators.cards() or jax.devices()],
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {"jkengine": __version__, **{name: importlib.metadata.version(name) for name in ("jax", "numba")}},
    }


def _timed(work: Callable[[], Outcome]) -> tuple[float, Outcome]:
    started = time.perf_counter()
    outcome = work()
    return time.perf_counter() - started, outcome


def _grown(
    work_for: Callable[[int], Callable[[], Outcome]], rounded: Callable[[int], int], seconds: float
) -> tuple[int, float, Outcome]:
    """The m that takes about so long, with its time and outcome. The better of two runs leaves out any compilation."""
    m = rounded(max(_CHECKED, thread_count()))
    while True:
        elapsed, outcome = min((_timed(work_for(m)) for _ in range(2)), key=lambda run: run[0])
        if elapsed >= seconds / 2 or (larger := rounded(int(m * min(seconds / elapsed, _MOST_GROWTH)))) == m:
            return m, elapsed, outcome
        m = larger


def measure(name: str, variables: int, n: int, backend: str, dtype: str, seconds: float, seed: int) -> Row:
    """The error is the largest difference of a level from the CPU's in float64."""
    problem, twin = problems(name, variables)
    candidate = np.full(variables, 60.0 if name == "program" else 1 / variables)

    def work_for(m: int) -> Callable[[], Any]:
        return functools.partial(replicate, problem, candidate, n=n, m=m, seed=seed, backend=backend, dtype=dtype)

    def whole_tiles(m: int) -> int:
        samples = Study(n, m, 2, "none", "iid", seed).samples()
        tile = Run(model_of(problem), samples, Settings(backend, dtype), _NESTED, completed).granule
        return tile * math.ceil(m / tile)

    first, again = (_timed(work_for(_CHECKED))[0] for _ in range(2))
    completed = model_of(problem).decisions.completed(candidate)
    m, elapsed, result = _grown(work_for, whole_tiles, seconds)
    reference = replicate(twin, candidate, n=n, m=_CHECKED, seed=seed, backend="numba")
    error = float(np.abs(result.levels[:_CHECKED] - reference.levels).max())
    allowed = result.certificate[:_CHECKED].max() + reference.certificate.max() + _ROUNDING[dtype]
    return {
        "m": m,
        "solves_per_second": result.solves / elapsed,
        "compile_seconds": max(first - again, 0.0),
        "certificate": float(result.certificate.max()),
        "error": error,
        "agrees": bool(error <= allowed),
        "unconverged": int((~result.converged).sum()),
    }


def measure_baseline(name: str, variables: int, n: int, dtype: str, seconds: float, seed: int) -> Row:
    twin, (label, prepared) = problems(name, variables)[1], baseline_for(name, dtype)
    most = max(_BASELINE_NUMBERS[label] // (n * variables), 1)

    def samples(m: int) -> Any:
        return twin.scenarios.sample(m * n, seed=seed).reshape(m, n, variables)

    m, elapsed, values = _grown(lambda m: prepared(samples(m)), functools.partial(min, most), seconds)
    ours = solve_batch(twin, samples(m)[:_CHECKED], backend="numba").value
    allowed = _BASELINE_ERROR[dtype]
    return {
        "baseline": label,
        "baseline_solves_per_second": len(_NESTED.subsamples) * m / elapsed,
        "baseline_agrees": bool(np.allclose(values[:_CHECKED], ours, rtol=allowed, atol=allowed)),
    }


def judge_auto(rows: list[Row]) -> list[Row]:
    """What backend="auto" picks for one problem and size, if both backends were timed on it in float64."""
    doubles = {row["backend"]: row for row in rows if row["dtype"] == "float64"}
    if len(doubles) < 2:
        return []
    best = max(doubles.values(), key=lambda row: row["solves_per_second"])
    m = best["m"] * _LONG_JOB
    job = Job(Design(best["n"]), _NESTED, None, None, count=m)
    picked = doubles["jax" if runs_on_jax(job, best["variables"]) else "numba"]
    is_right = picked["solves_per_second"] >= _AS_FAST * best["solves_per_second"]
    size = {key: best[key] for key in ("problem", "variables", "n")}
    return [{**size, "m": m, "auto_picks": picked["backend"], "fastest": best["backend"], "is_right": is_right}]
