"""Seconds to a verdict, beside another checkout. Usage: python -m benchmarks.verdict [FOLDER [CASE...]]

Each checkout has a process of its own, and they take turns. Every run has a new problem, so it pays for its pilot.
"""

import statistics
import subprocess
import sys

from tests.helpers import ROOT, outside_data

WORKER = """
import inspect, sys, time, warnings
import numpy as np, jkengine as jk
warnings.simplefilter("ignore")
table = jk.read_returns(sys.argv[1])
lognormal = lambda: (jk.Portfolio.from_returns(table, "lognormal", utility=jk.CRRA(5)), "equal")
yearly = lambda: (jk.Portfolio.from_returns(table, horizon=12, utility=jk.CRRA(5)), "equal")
storm = lambda: (jk.read_smps(sys.argv[2]), np.array(X))
sampled = {"exact": False} if "exact" in inspect.signature(jk.certify).parameters else {}
for line in sys.stdin:
    make, tolerance, seed, X, budget = eval(line)
    problem, candidate = make()
    started = time.perf_counter()
    result = jk.certify(problem, candidate, tolerance=tolerance, max_scenarios=budget, seed=seed, **sampled)
    seconds = time.perf_counter() - started
    print(seconds, result.scenarios, result.verdict, getattr(result, "sampler", "iid"), flush=True)
"""


def cases() -> dict[str, tuple[str, float, list[float], int]]:
    """The problem, the tolerance, the candidate if it needs one, and the number of seeds."""
    import jkengine as jk

    table, storm = jk.read_returns(outside_data("industries12.csv")), jk.read_smps(outside_data("smps/storm"))
    monthly, yearly = (
        jk.gap(jk.Portfolio.from_returns(table, utility=jk.CRRA(5), **model), "equal", n=2**16, sampler="auto").estimate
        for model in ({"model": "lognormal"}, {"horizon": 12})
    )
    return {
        "lognormal, 1.02 gaps": ("lognormal", 1.02 * monthly, [], 3),
        "lognormal, 1.005 gaps": ("lognormal", 1.005 * monthly, [], 1),
        "horizon 12, 1.02 gaps": ("yearly", 1.02 * yearly, [], 5),
        "storm, 1.5 gaps": ("storm", 900.0, jk.solve(storm, n=32).x.tolist(), 1),
    }


def main(baseline: str = str(ROOT), *chosen: str) -> None:
    command = [sys.executable, "-c", WORKER, outside_data("industries12.csv"), outside_data("smps/storm")]
    workers = [subprocess.Popen(command, cwd=folder, stdin=-1, stdout=-1, text=True) for folder in (baseline, ROOT)]

    def run(worker: subprocess.Popen, *question: object) -> list[str]:
        print(*question, sep=",", file=worker.stdin, flush=True)
        return worker.stdout.readline().split()

    for name, (problem, tolerance, x, seeds) in cases().items():
        if chosen and not any(word in name for word in chosen):
            continue
        for worker in workers:  # So that compiling is not timed.
            run(worker, problem, tolerance, 0, x, 256)
        runs = [
            [run(worker, problem, tolerance, seed, x, 10**10) for worker in workers] for seed in range(1, seeds + 1)
        ]
        medians = [
            [statistics.median(float(pair[side][field]) for pair in runs) for field in (0, 1)] for side in (0, 1)
        ]
        (before, drawn_before), (now, drawn) = medians
        verdicts = {one[2] for pair in runs for one in pair}
        print(f"{name}: {now:.3g} s and {drawn:,.0f} scenarios ({runs[0][1][3]}) against {before:.3g} s and", end=" ")
        print(f"{drawn_before:,.0f}: {before / now:.1f} times faster; {verdicts}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
