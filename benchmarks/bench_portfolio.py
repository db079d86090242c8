"""The reference workload, the peers, scaling and start-up."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jkengine as jk
from benchmarks import peers
from benchmarks.timing import CANDIDATE, REFERENCE, best_of, in_fresh_process, seconds, yardstick
from jkengine.cli.bench.workloads import factor_market
from jkengine.solvers.portfolio.utility import lane_kernel


@pytest.mark.parametrize(("backend", "dtype"), [("numba", "float64"), ("jax", "float64"), ("jax", "float32")])
def test_reference_workload(benchmark, record, tmp_path, backend, dtype):
    problem, engine = jk.examples.etf14(), {"backend": backend, "dtype": dtype}
    jk.replicate(problem, CANDIDATE, n=120, m=2, **engine)
    before = yardstick()
    elapsed, result = best_of(benchmark, lambda: jk.replicate(problem, CANDIDATE, **REFERENCE, **engine), 4)
    unit = min(before, yardstick())
    code = f"""
import time, jax, numba, jkengine as jk
problem, started = jk.examples.etf14(), time.perf_counter()
jk.replicate(problem, {CANDIDATE}, n=120, m=2, **{engine})
print(time.perf_counter() - started)
jk.replicate(problem, {CANDIDATE}, **{REFERENCE}, **{engine})
"""
    compilation, memory = in_fresh_process(code, env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)})
    record(
        seconds=elapsed,
        yardstick=unit,
        yardsticks=elapsed / unit,
        certificate=result.certificate.max(),
        compilation=compilation,
        megabytes=memory,
    )
    assert result.converged.all() and (dtype == "float32" or result.certificate.max() <= 1e-9)


def test_eight_replications_at_once_against_one_by_one(benchmark, record, monkeypatch):
    def run():
        return jk.replicate(jk.examples.etf14(), CANDIDATE, **REFERENCE, backend="numba")

    together, result = best_of(benchmark, run, 4)
    monkeypatch.setattr(lane_kernel, "suits", lambda *_: False)
    record(ratio=seconds(run, 4) / together)
    assert np.abs(run().levels - result.levels).max() < 1e-9


@pytest.mark.parametrize(("assets", "n", "m", "peer_m"), [(14, 120, 10_000, 20), (100, 1200, 200, 1)])
def test_peers(benchmark, record, one_core, assets, n, m, peer_m):
    """Microseconds a solve, over a replication's one, two and four solves of sizes n, n/2 and n/4."""
    problem = jk.examples.etf14() if assets == 14 else factor_market(assets)
    jk.replicate(problem, n=n, m=2)
    elapsed, result = best_of(benchmark, lambda: jk.replicate(problem, n=n, m=m))
    ours = elapsed / result.solves
    record(numba_us=1e6 * ours, numba_certificate=result.certificate.max())
    jk.replicate(problem, n=n, m=2, backend="jax")
    record(jax_us=1e6 * seconds(lambda: jk.replicate(problem, n=n, m=m // 2, backend="jax"), 3) / (7 * (m // 2)))
    samples = problem.scenarios.sample(n * peer_m).reshape(peer_m, n, assets)

    for make in (peers.slsqp, peers.ipopt, peers.clarabel):
        total, worst = 0.0, 0.0
        for parts, count in ((1, 1), (2, 2), (4, 4)):
            solve, answers = make(problem, n // parts), []
            if assets == 14:
                solve(samples[0, : n // parts])

            def loop(solve=solve, answers=answers, size=n // parts):
                answers[:] = [solve(rows[:size]) for rows in samples]

            total += count * seconds(loop, 3) / peer_m
            worst = max(
                worst,
                *(peers.certificate(problem, rows[: n // parts], x) for rows, x in zip(samples, answers, strict=True)),
            )
        record(
            **{
                f"{make.__name__}_us": 1e6 * total / 7,
                f"{make.__name__}_ratio": total / 7 / ours,
                f"{make.__name__}_certificate": worst,
            }
        )

    with jax.enable_x64(True):
        batch = problem.scenarios.sample(n * (m // 5)).reshape(-1, n, assets)
        solve = peers.plain_vmap(problem)
        levels = [batch.reshape(-1, n // parts, assets) for parts in (1, 2, 4)]
        answers = [np.asarray(solve(level)) for level in levels]
        plain = seconds(lambda: [solve(level).block_until_ready() for level in levels], 3) / (7 * len(batch))
    worst = max(
        peers.certificate(problem, rows, x)
        for level, xs in zip(levels, answers, strict=True)
        for rows, x in zip(level, xs, strict=True)
    )
    record(optax_us=1e6 * plain, optax_ratio=plain / ours, optax_certificate=worst)


@pytest.mark.parametrize(("backend", "m"), [("numba", 6_000), ("jax", 1_500)])
def test_scaling(benchmark, record, backend, m):
    problem = jk.examples.etf14()

    def timed(n, m):
        jk.replicate(problem, CANDIDATE, n=n, m=2, backend=backend)
        return seconds(lambda: jk.replicate(problem, CANDIDATE, n=n, m=m, backend=backend), 3)

    base = benchmark.pedantic(lambda: timed(120, m))
    code = "import jkengine as jk; jk.replicate(jk.examples.etf14(), 'equal', n=120, m={}, backend={!r})"
    small, large = (in_fresh_process(code.format(count * m, backend))[0] for count in (10, 100))
    record(
        ten_times_n=timed(1200, m) / base,
        ten_times_m=timed(120, 10 * m) / base,
        more_megabytes=large - small,
        more_output=90 * m * 33 / 2**20,
    )


def test_start_up(benchmark, record):
    def run(*arguments):
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    elapsed, _ = best_of(benchmark, lambda: run("-m", "jkengine", "gap", "etf14", "-n", "120", "-m", "30"), 4)
    imports = seconds(lambda: run("-c", "import jax, numba, scipy.special"), 4)
    record(
        seconds=elapsed,
        imports=imports,
        ratio=elapsed / imports,
        defaults=seconds(lambda: jk.gap(jk.examples.etf14(), CANDIDATE), 2),
    )
