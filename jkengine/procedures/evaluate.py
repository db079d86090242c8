"""The mean of a simulation, from a given number of scenarios or to a given error."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from jkengine import _checks
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import InputError, warn
from jkengine._results import DETAIL, Result, Rows
from jkengine._types import Decision
from jkengine._wording import Wording, sure
from jkengine.engine.rare import RareOutcomes, Unseen
from jkengine.engine.sampler_choice import Sampling, sampling_for
from jkengine.engine.settings import Settings
from jkengine.engine.tails import heavy_tail_doubts
from jkengine.engine.values import Performance, RunningMoments, ScenarioFeed, Simulation, page_size
from jkengine.estimators.shape import Shape
from jkengine.problems.model import ProblemFront
from jkengine.procedures.sequential import Budget, Request, grow
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids

_DESIGNS = 32
_DESIGN_SIZES = (256, 65_536)
_LEAST_GROWTH = 0.1
_PILOT, _MOST_SCENARIOS = 200, 100_000_000
_DEFAULT_SAMPLES = 4
_MOST_DOUBLINGS, _NOTABLE = 6, 0.25
_FOR_SKEWNESS = 60
"""Observations for each unit of squared skewness. A sample that lacks its tail understates that too."""


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Result):
    """A simulated mean with its two-sided interval."""

    _title = "Evaluation"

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
    _wording: Wording = field(metadata=DETAIL)

    def _answer(self) -> str:
        words, error = self._wording, self.stderr
        return (
            f"The {words.objective} is about {words.value(self.estimate, error)}{words.span}: from "
            f"{words.between(self.interval, error)}, with {sure(self.confidence)}."
        )

    def _rows(self) -> Rows:
        return [
            ("standard error", self._wording.change(self.estimate, self._wording.sign * self.stderr, self.stderr)),
            ("sample", f"n = {self.n:,} ({self.method}, {self.sampler}), seed {self.seed}"),
        ]


@dataclass
class _Mean:
    """A search over independent observations: single scenarios, or the means of whole designs."""

    simulation: Simulation
    stream: Stream
    design: Design
    budget: Budget
    first: int
    """The observations of the first look."""
    method: str
    confidence: float
    tolerance: float
    relative: bool
    unseen: Callable[[int, float], Unseen] | None
    """What listed outcomes could do to a mean of so many scenarios. None for the plain rules."""

    def __post_init__(self) -> None:
        self.moments, self.is_short = RunningMoments(), False
        self._feed, self._looks = ScenarioFeed(self.simulation.law, self.stream), 0
        self._doublings, self._is_pilot_over = 0, False

    @property
    def half_width(self) -> float:
        return self._quantile(self.moments.count) * self.moments.stderr

    def _quantile(self, count: float) -> float:
        """Under a tolerance it allows for the skewness of a mean of so many observations."""
        quantile = float(special.stdtrit(self.moments.count - 1, (1 + self.confidence) / 2))
        if self.unseen is not None and self.method != "fixed":
            return max(self.shape._replace(size=count).widened(quantile, side) for side in (-1, 1))
        return quantile

    def _needed(self) -> float:
        """The number of observations at which the half-width would meet the tolerance."""
        # An error within ε/(1 + ε) of the estimate is within ε of the true mean.
        allowed = self.tolerance / (1 + self.tolerance) * abs(self.moments.mean) if self.relative else self.tolerance
        if not allowed:
            return math.inf
        count, share = self.moments.count, self.moments.stderr / allowed
        roughly = count * (self._quantile(math.inf) * share) ** 2
        return count * (self._quantile(max(roughly, count)) * share) ** 2

    @property
    def shape(self) -> Shape:
        return Shape.of_sums(*self.moments.sums)

    def _more_for_the_tail(self) -> Request | None:
        """Twice the sample, while it is skewed, rests on few values or may lack listed outcomes that matter."""
        count = self.moments.count
        if self.unseen is None or self._doublings == _MOST_DOUBLINGS or self.budget.affordable(self.design.n) < count:
            return None
        if not (
            self.shape.is_thin
            or count < _FOR_SKEWNESS * self.shape.skewness**2
            or self.unseen(count * self.design.n, self.moments.mean).doubts(_NOTABLE * self.half_width)
        ):
            return None
        self._doublings += 1
        return Request(count, scenarios_each=self.design.n)

    def request(self) -> Request | None:
        each, count = self.design.n, self.moments.count
        if not self._looks:
            return Request(self.first, scenarios_each=each)
        if self.method == "two-stage" and not self._is_pilot_over:
            if (more := self._more_for_the_tail()) is not None:
                return more
            self._is_pilot_over = True
            self.is_short = self._needed() > self.budget.affordable(each)
            return Request(max(self._needed(), self.first), scenarios_each=each)
        if self.method != "sequential":
            return None
        if (shortfall := self._needed() - count) <= 0:
            return self._more_for_the_tail()
        # Half the predicted shortfall, so that an early, noisy variance cannot overshoot far.
        return Request(min(shortfall, max(shortfall / 2, _LEAST_GROWTH * count), count), scenarios_each=each)

    def look(self, size: float) -> None:
        self._looks += 1
        if self._is_pilot_over:  # The pilot is discarded.
            self.moments = RunningMoments()
        stop = self.moments.count + math.ceil(size)
        while self.moments.count < stop:
            if self.design.sampler == "iid":
                batch = self.simulation(self._feed.take(stop - self.moments.count))
            else:
                ids = replication_ids(self.budget.scenarios // self.design.n)
                batch = self.simulation(self.simulation.law.draw(self.stream, self.design, ids)[0]).mean(keepdims=True)
            self.moments.add(batch)
            self.budget.spend(len(batch) * self.design.n)


def _sampled(simulation: Simulation, sampler: str) -> tuple[Simulation, Sampling]:
    """What is drawn and valued under this sampler."""
    model, x = simulation.as_model()
    sampling = sampling_for(model, sampler, x, of_gap=False)
    drawn = replace(simulation, law=sampling.model.scenarios.law)
    if (valuation := sampling.model.require_expectation("evaluate")) is not model.valuation:
        drawn = replace(
            drawn, function=functools.partial(valuation.values, x), backend=valuation.backend, dtype="float64"
        )
    return drawn, sampling


@with_shared_arguments
def evaluate(
    problem: ProblemFront | Performance,
    x: Decision,
    *,
    n: int | None = None,
    tolerance: float | None = None,
    relative: bool = False,
    method: str = "sequential",
    pilot: int = _PILOT,
    max_scenarios: int = _MOST_SCENARIOS,
    confidence: float = 0.95,
    sampler: str = "iid",
    plain: bool = False,
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Evaluation:
    """Estimate a decision's expected objective, or the mean of any simulation, without bias.

    Parameters
    ----------
    problem : model or callable
        A problem; or a function from a batch of scenarios to one value each.
    x : decision or distribution
        A decision; or, with a function, the distribution of the scenarios.
    n : int, optional
        The number of scenarios, where no tolerance is given.
    tolerance : float, optional
        Choose n so that the error is within this, at the given confidence.
    relative : bool
        Whether the tolerance is a share of the mean.
    method : {'sequential', 'two-stage'}
        'sequential' samples until the interval is narrow enough. 'two-stage' fixes n from a pilot that it then
        discards, so the estimate has no bias from stopping.
    pilot : int
        The scenarios drawn before the variance is trusted.
    max_scenarios : int
        The budget under a tolerance.
    {two_sided}
    {sampler}
    plain : bool
        Stop as soon as the tolerance is met. By default the sample, or the pilot, then doubles up to six times while
        its variance rests on a few values or it is very skewed, and the margin allows for that skewness.
    {seed}
    {engine}

    Returns
    -------
    Evaluation
        ``estimate``, ``stderr`` and ``interval``. With any sampler but 'iid' the error comes from at least 32
        independent designs. If the values cannot be computed on the backend or in the precision asked for, it
        warns, and says where they were.

    Raises
    ------
    InputError
        If an argument is not valid, or a value is NaN or infinite.

    Examples
    --------
    >>> round(jk.evaluate(lambda z: z[:, 0] ** 2, jk.Normal(0, 1), tolerance=0.02).estimate, 1)
    1.0
    """
    settings = Settings.of(backend, dtype, max_memory, progress)
    simulation, confidence = Simulation.of(problem, x, settings), _checks.probability("confidence", confidence)
    stream = Stream.of(seed, Purpose.EVALUATE)
    drawn, sampling = _sampled(simulation, sampler)
    notes, sampler = simulation.notes + sampling.notes, sampling.design
    _checks.choice("method", method, ["sequential", "two-stage"])
    if n is not None and tolerance is not None:
        raise InputError("Give either n or tolerance: a tolerance chooses n. Cap it with max_scenarios.")
    if tolerance is None:
        most = _DEFAULT_SAMPLES * simulation.default_n if n is None else _checks.integer("n", n, 2)
        size = 1 if sampler == "iid" else int(np.clip(most // _DESIGNS, 1, _DESIGN_SIZES[1]))
        idle = _checks.idle_doubts(
            "without a tolerance", relative=relative, method=method != "sequential", pilot=pilot != _PILOT,
            max_scenarios=max_scenarios != _MOST_SCENARIOS,
        )  # fmt: skip
        method, first = "fixed", most // size
    else:
        tolerance, idle = _checks.number("tolerance", tolerance, above=0), []
        size = 1 if sampler == "iid" else _DESIGN_SIZES[0]
        first = max(_checks.integer("pilot", pilot, 2) // size, 2 if size == 1 else _DESIGNS)
        most = _checks.integer("max_scenarios", max_scenarios, 2 * first * size)
    settings.require_room(max(size, page_size(simulation.law)), simulation.law.bytes_each)

    budget, design = Budget(most // size * size), Design(size, 1, sampler)

    def unseen(draws: int, centre: float) -> Unseen:
        return RareOutcomes(simulation.law, draws, listed=sampling.listed).on_mean(simulation, centre)

    mean = _Mean(
        drawn,
        stream,
        design,
        budget,
        first,
        method,
        confidence,
        tolerance or math.inf,
        relative,
        None if plain else unseen,
    )
    converged = grow(mean, budget, progress) and not mean.is_short
    moments, half = mean.moments, mean.half_width
    doubts = settings.unmet(drawn.backend, drawn.dtype) + unseen(moments.count * size, moments.mean).doubts(half)
    doubts += mean.shape.doubts("Draw more scenarios, or try sampler='auto' or jk.stratified.")
    model, decision = simulation.as_model()
    doubts += [
        *heavy_tail_doubts(model, decision),
        *model.input_doubts,
        *model.require_valuation("evaluate").doubts,
        *idle,
    ]
    if not converged:
        doubts.append(f"The budget of {most:,} scenarios ended at an error of {half:.3g}, short of the tolerance.")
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
        n=budget.scenarios,
        converged=converged,
        method=method,
        sampler=sampling.name,
        seed=int(seed),
        backend=drawn.backend,
        dtype=drawn.dtype,
        notes=notes,
        warnings=warn(doubts),
        _wording=model.wording,
    )
