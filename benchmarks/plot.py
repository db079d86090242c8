"""The picture of docs/performance.md. Usage: python -m benchmarks.plot FIGURES.json PICTURE.png"""

import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

SOLVERS = {
    "numba": "jkengine, Numba",
    "jax": "jkengine, JAX",
    "optax": "plain vmap",
    "slsqp": "SciPy SLSQP",
    "ipopt": "Ipopt",
    "clarabel": "Clarabel",
}

if __name__ == "__main__":
    runs = [run for run in json.loads(Path(sys.argv[1]).read_text())["benchmarks"] if "numba_us" in run["extra_info"]]
    figure = Figure(figsize=(9, 2.6), layout="constrained")
    for ax, run in zip(np.atleast_1d(figure.subplots(1, len(runs), sharey=True)), runs, strict=True):
        times = [run["extra_info"][f"{key}_us"] for key in SOLVERS]
        ax.scatter(times, list(SOLVERS.values()), c=["#0072B2"] * 2 + ["#777777"] * 4, zorder=2)
        ax.set(xscale="log", xlabel="µs a solve", title="{assets} assets, n = {n}".format(**run["params"]))
        ax.set_ylim(len(SOLVERS) - 0.5, -0.5)
        ax.grid(color="0.9")
    figure.savefig(sys.argv[2], dpi=100)
