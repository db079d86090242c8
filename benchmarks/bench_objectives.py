"""Users' objectives against a loop over CVXPY, and against the built-in portfolio."""

import os
import subprocess
import sys

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import jkengine as jk
from benchmarks.timing import CANDIDATE, seconds
from tests.objectives import DIABETES, NAMED

N, M = 1000, 60
CASES = {**NAMED, "quantile, diabetes": NAMED["quantile"]._replace(rows=DIABETES, domain=jk.Box(-5000, [5000] * 11))}
MANUAL = """
import time, jax.numpy as jnp, jkengine as jk
cost = lambda x, demand: x.sum() + (jnp.maximum(demand - x, 0) ** 2).sum()
problem = jk.Problem(cost, jk.LogNormal([1.0, 1.5], [[0.2, 0.1], [0.1, 0.2]]), jk.Box(0, [20, 20]))
jk.gap(problem, [3, 6], n=1000)
"""


def cvxpy_replication(case, sample):
    """The best of three times, and the optimal values. A model is built for each size before the clock starts."""
    sizes = {count: cp.Parameter((N // count, sample.shape[1])) for count in (1, 2, 4)}
    programs, values = {count: case.program(rows) for count, rows in sizes.items()}, []

    def solve():
        values.clear()
        for count, rows in sizes.items():
            for rows.value in np.split(sample, count):
                values.append(programs[count].solve("CLARABEL"))

    solve()
    return seconds(solve, 3), values


@pytest.mark.parametrize("name", CASES)
def test_a_replication_against_cvxpy(name, one_core):
    problem = CASES[name].problem()
    candidate, sample = np.zeros(problem.domain.dim), problem.scenarios.sample(N)
    assert jk.replicate(problem, candidate, n=N, m=M).converged.all()
    ours = seconds(lambda: jk.replicate(problem, candidate, n=N, m=M), 3) / M
    peer, values = cvxpy_replication(CASES[name], sample)
    assert jk.solve_batch(problem, sample[None]).value[0] == pytest.approx(values[0], rel=1e-6, abs=1e-7)
    print(f"\n{name}: {1e3 * ours:.2f} ms against {1e3 * peer:.0f} ms, {peer / ours:.0f} times")


def test_etf14_by_hand(one_core):
    built_in = jk.examples.etf14()

    def utility(x, gross):
        return (gross @ x) ** 0.2 - 0.002 * jnp.sum((x - built_in.target) ** 2)

    by_hand = jk.Problem(utility, built_in.scenarios, jk.Simplex(14), "max", names=built_in.names)
    work = [lambda one=one: jk.replicate(one, CANDIDATE, n=120, m=6000, backend="jax") for one in (by_hand, built_in)]
    ours, peer = np.min([[seconds(one) for one in work] for _ in range(4)], axis=0)
    print(f"\netf14 by hand: {ours:.2f} s against {peer:.2f} s, {ours / peer:.2f} times as long")


def test_waiting_for_the_manuals_example(tmp_path):
    """JKENGINE_BASELINE may name another checkout to compare with."""

    def process(folder):
        environment = {**os.environ, "JKENGINE_CACHE": str(tmp_path)}
        return seconds(lambda: subprocess.run([sys.executable, "-c", MANUAL], cwd=folder, env=environment, check=True))

    first, second = process(None), process(None)
    print(f"\nfirst process {first:.1f} s, second {second:.1f} s")
    if baseline := os.environ.get("JKENGINE_BASELINE"):
        before = min(process(baseline), process(baseline))
        print(f"baseline {before:.1f} s: {first / before:.2f} and {second / before:.2f} of it")
