"""Every procedure with its defaults, on problems where plain bounds tend to miss.

Usage: python -m benchmarks.defaults RUNS FIRST_SEED SECONDS [PROBLEM...]. A cell ends early after SECONDS.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

import jkengine as jk
from tests import hard_cases
from tests.hard_cases import CASES, Case

ROWS = 250
_ROUNDING = 1e-9
_LACKING_IN_ROWS = ("rare outcome", "simulated tail")
"""Their events are rarer than 1 in 10,000. No method can allow for what its rows do not hold."""


class Outcome(NamedTuple):
    result: Any
    holds: bool
    excess: float
    """How far the bound is from the truth, or half the interval."""

    @property
    def claims_confidence(self) -> bool:
        return not self.result._wording.is_rough


Procedure = Callable[[Case, int], Outcome]


def _above(result: Any, bound: float, truth: float) -> Outcome:
    return Outcome(result, bound >= truth - _ROUNDING * (1 + abs(truth)), bound - truth)


def _around(result: Any, ends: tuple[float, float], truth: float) -> Outcome:
    slack = _ROUNDING * (1 + abs(truth))
    return Outcome(result, ends[0] - slack <= truth <= ends[1] + slack, (ends[1] - ends[0]) / 2)


def _bound(procedure: Callable[..., Any], case: Case, seed: int, **options: Any) -> Outcome:
    result = procedure(case.problem, case.candidate, seed=seed, **options)
    return _above(result, result.upper, case.gap)


def _optimal_value(case: Case, seed: int) -> Outcome:
    result, truth = jk.optimal_value(case.problem, seed=seed), case.value(case.best)
    return _above(result, result.upper, truth) if result.sense == "max" else _above(result, -result.lower, -truth)


def _certify(case: Case, seed: int) -> Outcome:
    return _bound(jk.certify, case, seed, tolerance=2 * case.gap)


def _sequential(case: Case, seed: int) -> Outcome:
    result = jk.solve_sequential(case.problem, tolerance=case.gap, seed=seed)
    return _above(result, result.upper, case.gap_of(result.x))


def _evaluate(case: Case, seed: int, **options: Any) -> Outcome:
    result = jk.evaluate(case.problem, case.candidate, seed=seed, **options)
    return _around(result, result.interval, case.value(case.candidate))


def _two_stage(case: Case, seed: int) -> Outcome:
    return _evaluate(case, seed, tolerance=case.gap, method="two-stage")


def _compare(case: Case, seed: int, **options: Any) -> Outcome:
    """The best must stay a contender, and the other's bound must hold."""
    result = jk.compare(case.problem, {"best": case.best, "other": case.candidate}, seed=seed, **options)
    outcome = _above(result, result.table["upper"]["other"], case.gap)
    return outcome._replace(holds=outcome.holds and "best" in result.contenders)


def _vss(case: Case, seed: int) -> Outcome:
    result = jk.value_of_information(case.problem, seed=seed)
    return _around(result, result.vss_interval, case.gap_of(result.mean_value_x))


def _rows(case: Case, seed: int) -> np.ndarray:
    return np.asarray(case.problem.scenarios.sample(ROWS, seed=seed))


def _bootstrap(case: Case, seed: int) -> Outcome:
    result = jk.bootstrap(case.problem, _rows(case, seed), seed=seed)
    return _around(result, result.interval, case.value(case.best))


def _fit(case: Case, seed: int) -> Outcome:
    result = jk.fit(case.problem, _rows(case, seed), seed=seed)
    return _above(result, result.upper, case.gap_of(result.x))


ON_SCENARIOS: dict[str, Procedure] = {
    "gap": functools.partial(_bound, jk.gap),
    "optimal_value": _optimal_value,
    "gap_single": functools.partial(_bound, jk.gap_single),
    "certify": _certify,
    "solve_sequential": _sequential,
    "evaluate": _evaluate,
    "evaluate, two-stage": _two_stage,
    "compare": _compare,
    "value_of_information": _vss,
}
ON_ROWS: dict[str, Procedure] = {
    "gap_from_data": lambda case, seed: _bound(jk.gap_from_data, case, seed, data=_rows(case, seed)),
    "compare on rows": lambda case, seed: _compare(case, seed, data=_rows(case, seed)),
    "bootstrap": _bootstrap,
    "fit": _fit,
}


def _mean_of(draw: Callable[[np.random.Generator], np.ndarray], truth: float, seed: int) -> Outcome:
    result = jk.bootstrap(np.mean, draw(np.random.default_rng(seed)), seed=seed)
    return _around(result, result.interval, truth)


def autoregressive(rng: np.random.Generator) -> np.ndarray:
    return signal.lfilter([0.8], [1, -0.6], rng.standard_normal(ROWS + 50))[50:]


def _gap_on_a_series(case: Case, seed: int) -> Outcome:
    return _bound(jk.gap_from_data, case, seed, data=0.18 + autoregressive(np.random.default_rng(seed)))


def cells() -> Iterator[tuple[str, str, Callable[[int], Outcome]]]:
    for name, make in CASES.items():
        case = make()
        for procedure, run in (ON_SCENARIOS | ({} if name in _LACKING_IN_ROWS else ON_ROWS)).items():
            yield procedure, name, functools.partial(run, case)
        for_many = {"near rivals": hard_cases.near_rivals(0.0137), "integers": hard_cases.purchases_in_closed_form()}
        for m in (30, 300, 3000):
            run = functools.partial(_bound, jk.gap, for_many.get(name, case), n=144, m=m, sampler="iid")
            yield f"gap, iid, n = 144, m = {m}", name, run
    yield "bootstrap", "a mean of AR(0.6)", functools.partial(_mean_of, autoregressive, 0)
    yield (
        "bootstrap",
        "a mean of 30 lognormal rows",
        functools.partial(_mean_of, lambda rng: rng.lognormal(size=30), np.exp(0.5)),
    )
    poor = hard_cases.corners(1)._replace(candidate=np.ones(1))
    yield "gap_from_data", "one corner under AR(0.6)", functools.partial(_gap_on_a_series, poor)


def _outcomes(run: Callable[[int], Outcome], seeds: range, seconds: float) -> list[Outcome]:
    outcomes = [run(seeds[0])]  # It may compile.
    end = time.perf_counter() + seconds
    return outcomes + [run(seed) for seed in seeds[1:] if time.perf_counter() < end]


def main(seeds: range, seconds: float, problems: list[str]) -> None:
    print("| procedure | problem | runs | covers | claims wrongly | warns | median excess |\n" + "|---" * 7 + "|")
    for procedure, name, run in cells():
        if not problems or name in problems:
            outcomes = _outcomes(run, seeds, seconds)
            events = [
                (one.holds, one.claims_confidence and not one.holds, bool(one.result.warnings)) for one in outcomes
            ]
            shares = (f"{share:.3f}" for share in np.mean(events, axis=0))
            excess = f"{np.median([one.excess for one in outcomes]):.2g}"
            print("| " + " | ".join([procedure, name, str(len(outcomes)), *shares, excess]) + " |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jk.JKWarning)
    runs, first_seed, seconds = map(int, sys.argv[1:4])
    main(range(first_seed, first_seed + runs), seconds, sys.argv[4:])
