"""Seconds to a verdict, with and without a pilot's choice of sampler: ``python -m benchmarks.verdict``.

Every run has a new problem, so it pays for its pilot.
"""

import statistics
import warnings
from typing import Any

import jkengine as jk
from tests.helpers import outside_data

SEEDS, GAPS = range(1, 6), 1.02


def main() -> None:
    warnings.simplefilter("ignore", jk.JKWarning)
    table = jk.read_returns(outside_data("industries12.csv"))
    for model in ({"model": "lognormal"}, {"horizon": 12}):

        def problem(model: dict[str, Any] = model) -> Any:
            return jk.Portfolio.from_returns(table, utility=jk.CRRA(5), **model)

        tolerance = GAPS * jk.gap(problem(), "equal", n=2**16, sampler="auto").gap
        for sampler in ("auto", "iid"):
            settings = {"tolerance": tolerance, "sampler": sampler, "exact": False, "max_scenarios": 10**10}
            _, *runs = (jk.certify(problem(), "equal", seed=seed, **settings) for seed in (0, *SEEDS))
            seconds, drawn = (
                statistics.median(getattr(run, name) for run in runs) for name in ("seconds", "scenarios")
            )
            print(
                f"{model}, {runs[0].sampler}: {seconds:.3g} s, {drawn:,} scenarios, { ({run.verdict for run in runs}) }"
            )


if __name__ == "__main__":
    main()
