"""Is a decision within a tolerance of optimal?"""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jkengine import _checks, _limits
from jkengine._errors import InputError, warn
from jkengine._progress import progress_bar
from jkengine._results import Result, Rows, show, show_decision
from jkengine._types import Floats
from jkengine.engine.levels import solve_levels
from jkengine.engine.partitions import nested_partition
from jkengine.engine.rare import RareOutcomes, Unseen
from jkengine.engine.settings import Settings
from jkengine.engine.solve import solve_items
from jkengine.engine.values import ScenarioFeed
from jkengine.estimators.estimate import Estimate, apply_estimator, solver_tolerance
from jkengine.estimators.formulas import Adaptive
from jkengine.problems.model import Model, require_problem
from jkengine.procedures.comparison import compare, losses_against, named
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids
from jkengine.solvers.batch import Job

_M = 32
_ROUNDING = 1e-9
_SMALLEST_N = 4
_NOTABLE = 0.05
_GROWTH = (2, 16)
_BUDGET_IN_SAMPLES = 1_000
_SELDOM = 10.0
"""An outcome that a look holds less often than this, on average, is too rare for the central limit theorem."""
_PLANNER = Adaptive(gamma=math.inf)


@dataclass(frozen=True, repr=False, eq=False)
class Verdict(Result):
    """Each of ``upper`` and ``lower`` holds at the given confidence, however many looks were taken."""

    _title = "Certification"

    verdict: str
    """'within', 'outside' or 'undecided'."""
    tolerance: float
    tolerance_bp: float | None
    """For a portfolio, the tolerance as a certainty-equivalent return in basis points a period."""
    upper: float
    lower: float
    estimate: float
    better: Floats | None
    """A decision that beats the candidate by at least ``lower``, if one was found."""
    candidate: dict[str, float]
    confidence: float
    exact: bool
    """Whether the gap was computed, with no sampling."""
    n: int
    m: int
    looks: int
    scenarios: int
    solves: int
    seconds: float
    seed: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def _rows(self) -> Rows:
        meaning = {
            "within": "the gap is at most",
            "outside": "the gap is above",
            "undecided": "the budget ended with the gap near",
        }
        basis = "by the exact gap" if self.exact else f"{100 * self.confidence:g}% confidence"
        bounds = f"from {show(self.lower)} to {show(self.upper)}, estimate " * (not self.exact)
        rows = [
            ("verdict", f"{self.verdict}: {meaning[self.verdict]} {self.tolerance:g} ({basis})"),
            ("gap", bounds + show(self.estimate)),
            ("candidate", show_decision(list(self.candidate), list(self.candidate.values()))),
        ]
        if self.tolerance_bp is not None:
            rows.insert(1, ("tolerance", f"worth {self.tolerance_bp:.3g} basis points a period"))
        if self.better is not None:
            rows.append(("better decision", show_decision(list(self.candidate), self.better)))
        sampled = f"{self.looks} look(s), {self.scenarios:,} scenarios, {self.solves:,} solves, " * (not self.exact)
        return [*rows, ("work", f"{sampled}{self.seconds:.2g} s")]


class _Search:
    """Every look draws fresh scenarios, so its size may depend on the earlier ones."""

    def __init__(self, problem: Model, x: Floats, confidence: float, seed: int, settings: Settings) -> None:
        self.problem, self.x, self.confidence, self.settings = problem, x, confidence, settings
        self.stream = Stream.of(seed, Purpose.CERTIFY)
        self.upper, self.lower, self.sound = math.inf, 0.0, True
        self.better: Floats | None = None
        self.doubts: list[str] = []
        self.remarks: list[str] = []
        self.unseen = Unseen()
        """What rare outcomes added to the latest upper bound."""
        self.unseen_below = Unseen()
        self.scenarios = self.solves = self.upper_looks = self.lower_looks = 0
        self.is_large = self.wants_more = False

    def _counts(self, has_spread: bool, scenarios: int) -> bool:
        """A look in which nothing varied may just have missed a rare event, so only a large one is believed."""
        self.wants_more |= not (has_spread or self.is_large)
        if self.is_large and not has_spread:
            self.doubts.append(
                f"A look at {scenarios:,} scenarios showed no variation, so its bound has no margin. It cannot know "
                "of an event that is rarer than that."
            )
        return has_spread or self.is_large

    def _quantile(self, look: int, degrees: int) -> float:
        """Look j spends the share 1/(j(j + 1)) of the error probability, and those sum to 1."""
        return float(-special.stdtrit(degrees, (1 - self.confidence) / (look * (look + 1))))

    def bound_above(self, n: int, m: int) -> Estimate:
        self.upper_looks += 1
        partition, repetition = nested_partition(2, "none"), 3 * self.upper_looks
        job = Job(
            Design(n, partition.blocks), partition, self.stream, self.x, self.settings.backend, self.settings.dtype
        )
        levels = solve_levels(
            self.problem, job, self.settings, m, lambda a, b: replication_ids(np.arange(a, b), repetition)
        )
        error = solver_tolerance(levels.certificates)
        result = apply_estimator(levels.values, _PLANNER, 2, "max", self.confidence, error)
        margin = self._quantile(self.upper_looks, m - 1) * result.naive_stderr
        self.unseen = RareOutcomes(self.problem, n * m, _SELDOM).on_gap(self.x, self.settings)
        self.remarks = self.problem._remarks(levels.solutions)
        if self._counts(result.naive_stderr > error + _ROUNDING * abs(result.naive_estimate), n * m):
            self.upper = min(self.upper, float(result.naive_estimate + margin + error + self.unseen.effect))
        self.sound, self.doubts = self.sound and levels.sound, self.doubts + list(levels.doubts)
        self.scenarios += n * m
        self.solves += m * len(partition.subsamples)
        return result

    def bound_below(self, n: int, comparisons: int, tolerance: float) -> None:
        self.lower_looks += 1
        repetition = 3 * self.lower_looks
        rival = solve_items(
            self.problem, Design(n), self.stream, self.settings, 1, lambda a, b: replication_ids(0, repetition + 1)
        ).x[0, ...]
        self.scenarios, self.solves = self.scenarios + n + comparisons, self.solves + 1
        try:
            gain = compare(
                self.problem, self.x, rival, ScenarioFeed(self.problem, self.stream, repetition + 2), comparisons
            )
        except InputError:  # A rival without recourse in a new scenario shows nothing.
            return
        lower = gain.mean - self._quantile(self.lower_looks, comparisons - 1) * gain.stderr
        if lower > self.lower:  # The rival may owe its lead to ignoring a rare outcome.
            rare = RareOutcomes(self.problem, comparisons, _SELDOM)
            self.unseen_below = rare.on_advantage(lambda rows: losses_against(self.problem, self.x, rival, rows))
            lower -= self.unseen_below.effect
        if lower > max(self.lower, 1e-6 * tolerance) and self._counts(
            gain.deviation > _ROUNDING * abs(gain.mean), comparisons
        ):
            self.lower, self.better = lower, rival

    def growth(self, last: Estimate, tolerance: float) -> float:
        """The factor on n at which bias and sampling error would fit between the gap and the tolerance."""
        if self.wants_more or self.unseen.effect > tolerance:
            return _GROWTH[1]
        room = max(abs(tolerance - max(last.estimate, 0)) - last.stderr, 0)
        bias, order = 2 * max(last.bias, 0), float(np.clip(last.order or 0.5, 0.5, 1))
        noise = (self._quantile(self.upper_looks + 1, _M - 1) + 1.5) * last.naive_stderr
        factors = 2.0 ** np.arange(math.log2(_GROWTH[0]), math.log2(_GROWTH[1]) + 1)
        return float(
            next(
                (factor for factor in factors if bias * factor**-order + noise / math.sqrt(factor) <= room),
                factors[-1] / 2,
            )
        )


def _shape(work: float, largest_n: int) -> tuple[int, int]:
    """n and m for about this many scenarios: n is a power of two, so that looks share compilations, and
    m grows once n fills the memory."""
    n = 1 << int(math.log2(max(_SMALLEST_N, min(work / _M, largest_n))))
    return n, int(work // n)


def _from_exact_gap(problem: Model, x: Floats, tolerance: float, notes: list[str]) -> dict[str, Any] | None:
    """The fields of a verdict; None unless the true problem is cheap, and its solve settles the question."""
    if not problem._exact_is_cheap or problem._doubts:
        return None
    try:
        best = problem._exact()
    except InputError:  # Such as a normal model that can ruin a portfolio, whose samples hardly ever do.
        return None
    gap = max(problem._sign * (problem._exact_value(x) - best.value), 0.0)
    upper = gap + best.certificate
    if not (best.converged and (gap > tolerance or upper <= tolerance)):
        return None
    return {
        "verdict": "outside" if gap > tolerance else "within",
        "exact": True,
        "upper": upper,
        "lower": gap,
        "estimate": gap,
        "better": best.x if gap > max(best.certificate, _ROUNDING * tolerance) else None,
        "n": 0,
        "m": 0,
        "looks": 0,
        "scenarios": 0,
        "solves": 1,
        "notes": (*notes, f"The gap is exact, from {best.method}.", *problem._remarks(best.x[None])),
        "warnings": (),
    }


def certify(
    problem: Model,
    candidate: Any,
    *,
    tolerance: float,
    max_scenarios: int | None = None,
    max_seconds: float | None = None,
    confidence: float = 0.95,
    exact: bool = True,
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Verdict:
    """Sample until the candidate's gap is shown to be below the tolerance, or above it.

    Where the true problem is cheap to solve, the verdict rests on the exact gap. Otherwise
    'within' rests on the naive bound. 'outside' rests on a better decision, compared with the
    candidate on fresh scenarios. A false verdict has probability at most 1 − confidence, as far as the
    central limit theorem holds: no sample can know of an event that is too rare to occur in it.
    Rare outcomes that a ``Discrete`` or a weighted ``Empirical`` lists are allowed for.

    Args:
        problem: Any model whose objective is an expectation.
        candidate: As in ``gap``.
        tolerance: In the objective's units.
        max_scenarios: A budget of scenarios. With neither budget it is 1000 of the problem's default samples.
        max_seconds: A budget of time. A look that has begun is finished.
        confidence: Of the verdict.
        exact: Whether to use the exact gap where it is cheap. With False the verdict is always sampled.
        seed: See ``replicate``, also for the remaining keywords.
    """
    started = time.monotonic()
    x, notes = require_problem(problem)._admit("candidate", candidate)
    problem._require_bound(True)
    problem._require_expectation("certify")
    tolerance = _checks.number("tolerance", tolerance, above=0)
    confidence = _checks.probability("confidence", confidence)
    seconds = math.inf if max_seconds is None else _checks.number("max_seconds", max_seconds, above=0)
    budget = _BUDGET_IN_SAMPLES * problem._default_n if max_seconds is None else math.inf
    budget = budget if max_scenarios is None else _checks.integer("max_scenarios", max_scenarios, _SMALLEST_N * _M)
    search = _Search(problem, x, confidence, seed, Settings.of(backend, dtype, max_memory, False))
    points = problem._basis_points(x, seed)
    shared: dict[str, Any] = {
        "tolerance": tolerance,
        "tolerance_bp": None if points is None else points.estimate(tolerance),
        "candidate": named(problem, x),
        "confidence": confidence,
        "seed": int(seed),
    }
    if exact and (found := _from_exact_gap(problem, x, tolerance, notes)):
        return Verdict(**shared, **found, seconds=time.monotonic() - started)
    largest_n = min(
        _limits.MAX_N, 32 * problem._default_n, search.settings.host_memory // (8 * problem._scenario_bytes)
    )

    work = float(_M * _shape(min(_M * max(problem._default_n / 32, 32), budget), largest_n)[0])
    looks = 0
    pace = 0.0
    with progress_bar(progress, "Budget", 1000) as advance:
        shown = 0
        while True:
            began, before, (n, m) = time.monotonic(), search.scenarios, _shape(work, largest_n)
            search.is_large = 2 * n * m > min(_M * problem._default_n, budget / 2)
            search.wants_more = False
            last, looks = search.bound_above(n, m), looks + 1
            spare = min(
                work, budget - search.scenarios, (seconds - time.monotonic() + started) / pace if pace else math.inf
            )
            if (
                (search.upper > tolerance or not search.sound)
                and last.naive_upper > tolerance
                and spare >= _SMALLEST_N * _M
            ):
                rival_n = 1 << int(math.log2(min(spare / 4, largest_n)))
                search.bound_below(rival_n, int(spare / 2), tolerance)
            verdict = "outside" if search.lower > tolerance else "within" if search.upper <= tolerance else "undecided"
            elapsed = time.monotonic() - started
            pace = (time.monotonic() - began) / (search.scenarios - before)
            left = min(budget - search.scenarios, (seconds - elapsed) / pace)
            # A look that might end in 'outside' leaves room for its comparison.
            affordable = left / 1.75 if last.estimate + last.stderr > tolerance else left
            work, previous = min(n * m * search.growth(last, tolerance), affordable), n * m
            if verdict != "undecided" or work < previous:
                break
            used = int(1000 * min(max(search.scenarios / budget, elapsed / seconds), 1))
            advance(used - shown)
            shown = used

    if verdict == "within" and not search.sound:
        verdict = "undecided"
        search.doubts.append("The bound is below the tolerance, but it cannot be trusted, for the reasons above.")
    if verdict == "undecided":
        search.doubts += max(search.unseen, search.unseen_below).doubts(_NOTABLE * tolerance)
    return Verdict(
        **shared,
        verdict=verdict,
        exact=False,
        upper=search.upper,
        lower=search.lower,
        estimate=max(min(last.estimate, search.upper), search.lower),
        better=search.better,
        n=n,
        m=m,
        looks=looks,
        scenarios=search.scenarios,
        solves=search.solves,
        seconds=elapsed,
        notes=(*notes, *search.remarks),
        warnings=warn(search.doubts),
    )
