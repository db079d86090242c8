"""The mean of a simulation, from a given number of scenarios or to a given error."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jkengine import _checks
from jkengine._errors import InputError, warn
from jkengine._progress import progress_bar
from jkengine._results import Result, Rows, show
from jkengine.engine.rare import RareOutcomes
from jkengine.engine.settings import Settings
from jkengine.engine.values import RunningMoments, ScenarioFeed, Valuation, as_performance, design_means, page_size
from jkengine.problems.model import Model
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream

_DESIGNS = 32
_DESIGN_SIZES = (256, 65_536)
_GROWTH = 0.1


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Result):
    """A simulated mean with its two-sided interval."""

    _title = "Expected value"

    estimate: float
    stderr: float
    lower: float
    upper: float
    interval: tuple[float, float]
    confidence: float
    n: int
    """Scenarios evaluated, a pilot's included."""
    converged: bool
    """False if the budget ended before the tolerance was met."""
    method: str
    sampler: str
    seed: int
    backend: str
    dtype: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def _rows(self) -> Rows:
        return [
            ("estimate", show(self.estimate, 8)),
            ("standard error", show(self.stderr, 3)),
            (f"interval ({100 * self.confidence:g}%)", f"{show(self.lower, 8)} to {show(self.upper, 8)}"),
            ("sample", f"n = {self.n:,} ({self.method}, {self.sampler}), seed {self.seed}"),
        ]


class _Observations:
    """Independent observations: single scenarios, or the means of whole designs under another sampler."""

    def __init__(
        self, problem: Model, values: Valuation, stream: Stream, design: Design, advance: Callable[[int], None]
    ) -> None:
        self.problem, self.stream, self.design, self.advance = problem, stream, design, advance
        self.values = values
        self.feed, self.used = ScenarioFeed(problem, stream), 0

    def add_to(self, moments: RunningMoments, count: int) -> RunningMoments:
        stop = self.used + count
        while self.used < stop:
            if self.design.sampler == "iid":
                batch = self.values(self.feed.take(stop - self.used))
            else:
                batch = design_means(self.problem, self.stream, self.design, self.values, self.used, 1)
            moments.add(batch)
            self.used += len(batch)
            self.advance(len(batch) * self.design.n)
        return moments


def _half_width(moments: RunningMoments, confidence: float) -> float:
    return float(special.stdtrit(moments.count - 1, (1 + confidence) / 2) * moments.stderr)


def _needed(moments: RunningMoments, confidence: float, tolerance: float, relative: bool) -> float:
    """The number of observations at which the half-width would meet the tolerance."""
    # An error within ε/(1 + ε) of the estimate is within ε of the true mean.
    allowed = tolerance / (1 + tolerance) * abs(moments.mean) if relative else tolerance
    return moments.count * (_half_width(moments, confidence) / allowed) ** 2 if allowed else math.inf


def evaluate(
    problem: Any,
    x: Any,
    *,
    n: int | None = None,
    tolerance: float | None = None,
    relative: bool = False,
    method: str = "sequential",
    pilot: int = 200,
    max_scenarios: int = 100_000_000,
    confidence: float = 0.95,
    sampler: str = "iid",
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Evaluation:
    """Estimate a decision's expected objective, or the mean of any simulation, without bias.

    Args:
        problem: A model; or a function from a batch of scenarios to one value each.
        x: A decision; or, with a function, the distribution of the scenarios.
        n: The number of scenarios, where no tolerance is given.
        tolerance: Choose n so that the error is within this, at the given confidence.
        relative: Whether the tolerance is a share of the mean.
        method: 'sequential' samples until the interval is narrow enough. 'two-stage' fixes n from a
            pilot that it then discards, so the estimate has no bias from stopping.
        pilot: The scenarios drawn before the variance is trusted.
        max_scenarios: The budget under a tolerance.
        confidence: Of the two-sided interval.
        sampler: With any but 'iid', the error comes from at least 32 independent designs.
        seed: Fixes the scenarios, which no other procedure draws.
        backend: Where the values are computed. If the model cannot, the result warns and says where they were.
        dtype: Their precision, likewise. A function gets its scenarios in it.
        max_memory: See ``replicate``, also for ``progress``.
    """
    model, decision, notes = as_performance(problem, x)
    confidence = _checks.probability("confidence", confidence)
    stream = Stream.of(seed, Purpose.EVALUATE)
    _checks.choice("method", method, ["sequential", "two-stage"])
    if n is not None and tolerance is not None:
        raise InputError("Give either n or tolerance: a tolerance chooses n. Cap it with max_scenarios.")
    if tolerance is None:
        budget = 4 * model._default_n if n is None else _checks.integer("n", n, 2)
        size = 1 if sampler == "iid" else int(np.clip(budget // _DESIGNS, 1, _DESIGN_SIZES[1]))
        method = "fixed"
        first = budget // size
    else:
        tolerance = _checks.number("tolerance", tolerance, above=0)
        size = 1 if sampler == "iid" else _DESIGN_SIZES[0]
        first = max(_checks.integer("pilot", pilot, 2) // size, 2 if size == 1 else _DESIGNS)
        budget = _checks.integer("max_scenarios", max_scenarios, 2 * first * size)

    settings = Settings.of(backend, dtype, max_memory, progress)
    settings.require_room(max(size, page_size(model)), model._scenario_bytes)
    values = Valuation(model, decision, settings)
    with progress_bar(progress, "Scenarios", budget) as advance:
        source = _Observations(model, values, stream, Design(size, 1, sampler), advance)
        moments, converged = source.add_to(RunningMoments(), first), True
        while tolerance is not None:
            needed = _needed(moments, confidence, tolerance, relative)
            left = budget // size - source.used
            if method == "two-stage":
                moments = source.add_to(RunningMoments(), math.ceil(min(max(needed, first), left)))
                converged = needed <= left
                break
            converged = needed <= moments.count
            if converged or not left:
                break
            # Half the predicted shortfall, so that an early, noisy variance cannot overshoot far.
            step = min(needed - moments.count, max((needed - moments.count) / 2, _GROWTH * moments.count))
            source.add_to(moments, math.ceil(min(step, moments.count, left)))

    half = _half_width(moments, confidence)
    doubts = values.doubts + RareOutcomes(model, moments.count * size).on_mean(values, moments.mean).doubts(half)
    if not converged:
        doubts.append(f"The budget of {budget:,} scenarios ended at an error of {half:.3g}, short of the tolerance.")
    if moments.stderr == 0 and tolerance is not None:
        doubts.append("Every value was the same. If they differ only in rare scenarios, raise pilot.")
    interval = (moments.mean - half, moments.mean + half)
    return Evaluation(
        estimate=moments.mean,
        stderr=moments.stderr,
        lower=interval[0],
        upper=interval[1],
        interval=interval,
        confidence=confidence,
        n=source.used * size,
        converged=converged,
        method=method,
        sampler=sampler,
        seed=int(seed),
        backend=values.backend,
        dtype=values.dtype,
        notes=tuple(notes),
        warnings=warn(doubts),
    )
