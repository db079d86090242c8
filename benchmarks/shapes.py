"""Our time for a replication over that of seven extensive forms in HiGHS, by family, first stage and sample size.

Usage: python -m benchmarks.shapes MOST_NONZEROS [FAMILY...]. Cells with more work than that are left blank.
Both sides have one thread and the same scenarios. We also value a candidate; the peer's models are built beforehand,
and it is stopped at ``_CAP`` times our time, shown as "<".
"""

import sys

import numpy as np
from threadpoolctl import threadpool_limits

import jkengine as jk
from benchmarks import families
from benchmarks.bench_linear import highs_seconds
from benchmarks.timing import seconds
from jkengine.compute import turns
from jkengine.engine.chunks import Run
from jkengine.engine.partitions import nested_partition
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings

VARIABLES = {"schedule": (12, 96, 240, 480, 1008), "storage": (10, 48, 168, 1008), "network": (10, 48, 200, 1000)}
VARIABLES["facilities"] = (10, 14, 25)
SIZES = (4, 20, 100, 1000)
_CAP = 3


def ratio(problem: jk.TwoStageLP, candidate: np.ndarray, n: int) -> str:
    """A quick cell is the mean of more samples. Our first solve is part of it, with any work that was given up."""
    count = int(np.clip(6e5 // (n * problem._lp.nonzeros * (30 if problem._lp.given.has_integers else 1)), 1, 30))
    samples, solves = problem.scenarios.sample(count * n).reshape(count, n, -1), []
    run = Run(problem._inner, Samples.given(samples), Settings(threads=1), nested_partition(2, "none"), candidate)
    ours = seconds(lambda: solves.extend(part for _, part in run.chunks()))
    optima, peer = np.concatenate([part.optimum for part in solves]), 0.0
    for sample, optimum in zip(samples, optima, strict=True):
        for part in (part for pieces in (4, 2, 1) for part in np.split(sample, pieces)):
            elapsed, value = highs_seconds(problem, part, max(_CAP * ours - peer, 1e-3))
            if (peer := peer + elapsed) >= _CAP * ours or value is None:
                return f"< {1 / _CAP:.2f}"
        assert abs(value - optimum) <= 2e-6 * abs(optimum), (value, optimum)
    return f"{ours / peer:.2f}"


def main(names: list[str], most_nonzeros: float) -> None:
    turns.MOST_SECONDS_WITHOUT = 0
    jk.replicate(families.storage(10), np.zeros(10), n=400, m=2)  # It loads every kernel.
    print("| family | first stage | " + " | ".join(f"n = {n}" for n in SIZES) + " |")
    for name in names or VARIABLES:
        for variables in VARIABLES[name]:
            problem = getattr(families, name)(variables)
            candidate = jk.solve(getattr(families, name)(variables, method="extensive"), n=1, sampler="iid").x
            work = problem._lp.nonzeros * max(variables / 100, 1)
            cells = [ratio(problem, candidate, n) if n * work <= most_nonzeros else "" for n in SIZES]
            print(f"| {name} | {len(candidate)} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[2:], float(sys.argv[1]))
