"""Solves per second on this machine, for each backend, precision and size."""

import importlib.metadata
import platform
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jkengine._errors import JKWarning
from jkengine._version import __version__
from jkengine.compute.threads import thread_count
from jkengine.problems.portfolio.front import Portfolio
from jkengine.procedures.replicate import replicate
from jkengine.sampling.distributions import Normal

ENGINES = (("numba", "float64"), ("jax", "float64"), ("jax", "float32"))
_CHECKED = 4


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


def measure(assets: int, n: int, engines: list[tuple[str, str]], seconds: float, seed: int) -> Iterator[dict[str, Any]]:
    """One row for each engine. The error is the largest difference of a level from Numba's in float64."""
    problem = factor_market(assets)

    def timed(m: int, backend: str, dtype: str) -> tuple[float, Any]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JKWarning)  # The row has the count of unconverged replications.
            started = time.perf_counter()
            result = replicate(problem, "equal", n=n, m=m, seed=seed, backend=backend, dtype=dtype)
        return time.perf_counter() - started, result

    reference = None
    for backend, dtype in engines:
        m = _CHECKED
        first, elapsed = timed(m, backend, dtype)[0], timed(m, backend, dtype)[0]
        compile_seconds = max(first - elapsed, 0.0)
        while True:
            # An accelerator's tile grows with m, and each new tile compiles once: the second run is the clean one.
            m = max(m, int(m * min(seconds / elapsed, 64)))
            elapsed, result = min((timed(m, backend, dtype) for _ in range(2)), key=lambda run: run[0])
            if elapsed > seconds / 2:
                break
        reference = timed(_CHECKED, *ENGINES[0])[1].levels if reference is None else reference
        yield {
            "assets": assets,
            "n": n,
            "backend": backend,
            "dtype": dtype,
            "m": m,
            "solves_per_second": result.solves / elapsed,
            "compile_seconds": compile_seconds,
            "certificate": float(result.certificate.max()),
            "error": float(np.abs(result.levels[:_CHECKED] - reference).max()),
            "unconverged": int((~result.converged).sum()),
        }
