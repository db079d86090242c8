"""A gap on one and on two local workers of one thread each: ``python -m benchmarks.workers SMPS_FILES N``.

The times include starting the workers.
"""

import functools
import os
import sys

import numpy as np

import jkengine as jk
from benchmarks.timing import seconds


def main(source: str, n: str) -> None:
    os.environ["JKENGINE_THREADS"] = "1"
    problem, levels = jk.read_smps(source), []
    candidate = jk.solve(problem, n=int(n) // 4, sampler="iid").x

    def run(workers: int) -> None:
        levels.append(jk.replicate(problem, candidate, n=int(n), workers=workers).levels)

    one, two = (seconds(functools.partial(run, workers)) for workers in (1, 2))
    print(f"{one:.1f} s and {two:.1f} s: {two / one:.2f}. Levels differ by {np.abs(levels[0] - levels[1]).max():.1e}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
