"""The mean of a simulation, from a given number of scenarios or to a given error."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jkengine import _checks
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import InputError, NoValue, warn
from jkengine._results import DETAIL, Result, Rows
from jkengine._types import Decision, DecisionVector
from jkengine._wording import Wording, sure
from jkengine.engine.hidden import Hidden, Subject
from jkengine.engine.sampler_choice import Sampling, check_sampler, sampling_for
from jkengine.engine.settings import Settings
from jkengine.engine.values import Performance, RunningMoments, ScenarioFeed, Simulation, page_size
from jkengine.problems.model import Model, ProblemFront
from jkengine.procedures.margin import Margin
from jkengine.procedures.sequential import Budget, Request, grow, growth_factors
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids

_DESIGNS = 32
_DESIGN_SIZES = (256, 65_536)
_LEAST_GROWTH = 0.1
_PILOT, _MOST_SCENARIOS = 200, 100_000_000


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
    """Scenarios evaluated, a pilot's included. 0 if the value is exact."""
    converged: bool
    """False if the budget ended before the tolerance was met."""
    method: str
    sampler: str | None
    seed: int
    backend: str
    dtype: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _wording: Wording = field(metadata=DETAIL)

    def _answer(self) -> str:
        words, error = self._wording, self.stderr
        if not self.n:
            value = words.value(self.estimate) + words.span
            return f"The {words.objective}{words.on_what} is {value}, by an exact calculation."
        return (
            f"The {words.objective}{words.on_what} is about {words.value(self.estimate, error)}{words.span}: from "
            f"{words.between(self.interval, error)}, with {sure(self.confidence)}."
        )

    def _rows(self) -> Rows:
        if not self.n:
            return [("sample", "none")]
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
    subject: Subject
    is_plain: bool
    largest: int
    """The scenarios that it may grow to, while it cannot bear its claim."""

    def __post_init__(self) -> None:
        self.moments, self.is_short = RunningMoments(), False
        self._feed, self._looks = ScenarioFeed(self.simulation.law, self.stream), 0
        self._is_pilot_over, self.hidden = False, Hidden()

    @property
    def whole_margin(self) -> Margin:
        return Margin.of(self.moments, self.hidden)._replace(are_designs=self.design.sampler != "iid")

    @property
    def margin(self) -> Margin:
        return self.whole_margin.plain() if self.is_plain else self.whole_margin

    @property
    def half_width(self) -> float:
        return self._half_width(self.margin)

    def _half_width(self, margin: Margin) -> float:
        return max(margin.at((1 + self.confidence) / 2, side) for side in (-1, 1))

    def _sampling_error(self, count: float) -> float:
        """The half-width for this standard error, with the shape that a mean of so many observations would have."""
        margin = self.margin
        shape = margin.shape._replace(size=count, carriers=margin.shape.carriers * count / self.moments.count)
        return self._half_width(margin._replace(shape=shape, hidden=Hidden()))

    def _needed(self) -> float:
        """The number of observations at which the half-width would meet the tolerance."""
        # An error within ε/(1 + ε) of the estimate is within ε of the true mean.
        allowed = self.tolerance / (1 + self.tolerance) * abs(self.moments.mean) if self.relative else self.tolerance
        if not allowed:
            return math.inf
        count, rounding = self.moments.count, self.margin.hidden.rounding
        roughly = count * (self._sampling_error(_MOST_SCENARIOS**2) / allowed) ** 2
        return count * ((self._sampling_error(max(roughly, count)) + rounding) / allowed) ** 2

    def _more_for_the_tail(self) -> Request | None:
        """Twice the sample, while it cannot bear its claim."""
        count = self.moments.count
        has_room = 2 * count * self.design.n <= self.largest and self.budget.affordable(self.design.n) >= count
        if not has_room or self.margin.is_borne:
            return None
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
            return Request(max(self._needed(), count), scenarios_each=each)
        if self.method != "sequential" or (shortfall := self._needed() - count) <= 0:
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
                batch = self.simulation(self.simulation.law.draw(self.stream, self.design, ids)[0])
                self.moments.scale = max(self.moments.scale, float(np.abs(batch).mean()))
                batch = batch.mean(keepdims=True)
            self.moments.add(batch)
            self.budget.spend(len(batch) * self.design.n)
        subject = replace(self.subject, draws=stop * self.design.n, has_spread=self.moments.has_spread)
        self.hidden = subject.hidden_in_mean(self.moments.mean)


def _sampled(simulation: Simulation, sampler: str, settings: Settings) -> tuple[Simulation, Sampling]:
    """What is drawn and valued under this sampler. A problem's own aids would not follow a chosen backend."""
    model, x = (simulation if settings.is_usual or sampler != "auto" else replace(simulation, decided=None)).as_model()
    sampling = sampling_for(model, sampler, x, of_gap=False)
    drawn = replace(simulation, law=sampling.model.scenarios.law)
    if (valuation := sampling.model.require_expectation("evaluate")) is not model.valuation:
        dtype = simulation.dtype if sampler == "auto" else "float64"
        drawn = replace(drawn, function=functools.partial(valuation.values, x), backend=valuation.backend, dtype=dtype)
    return drawn, sampling


def _exactly(model: Model, x: DecisionVector) -> tuple[float, float] | None:
    """The true value and the error of its quadrature, if those are cheap."""
    if not model.has_cheap_truth:
        return None
    error = 0.0
    if model.scenarios.law.support_size == math.inf:
        if (best := model.cheap_optimum()) is None:
            return None
        error = 0.0 if best.error_at is None else best.error_at(x)
    value = model.require_truth().value(x)
    if not math.isfinite(value + error):
        raise NoValue("The objective is NaN or infinite in some scenario.")
    return value, error


class _Plan(NamedTuple):
    size: int
    """Of a design."""
    first: int
    """The observations of the first look."""
    most: int
    """Scenarios."""

    @classmethod
    def of_size(cls, n: int, sampling: Sampling, largest: int) -> "_Plan":
        size = 1 if sampling.design == "iid" else int(np.clip(n // _DESIGNS, 1, _DESIGN_SIZES[1]))
        return cls(size, n // size, max(n, largest))

    @classmethod
    def of_budget(cls, max_scenarios: int, pilot: int, sampling: Sampling) -> "_Plan":
        size = 1 if sampling.design == "iid" else _DESIGN_SIZES[0]
        if sampling.is_chosen:  # Designs must fit a small budget, and a problem whose scenarios are dear.
            size = max(min(size, max_scenarios // (2 * max(_DESIGNS, pilot)), sampling.model.solver.default_n // 2), 1)
        first = max(pilot // size, 2 if size == 1 else _DESIGNS)
        return cls(size, first, _checks.integer("max_scenarios", max_scenarios, 2 * first * size))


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
    sampler: str = "auto",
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
        The number of scenarios, where no tolerance is given. Without it, and with no sampler, backend or precision
        named, the value is exact where that is cheap.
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
        The textbook procedure, on independent draws. By default a sample whose size you did not give doubles
        while it is very skewed or rests on a few values, and the margin allows for skewness.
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
    _checks.choice("method", method, ["sequential", "two-stage"])
    check_sampler(sampler)
    if n is not None and tolerance is not None:
        raise InputError("Give either n or tolerance: a tolerance chooses n. Cap it with max_scenarios.")
    n, pilot = n if n is None else _checks.integer("n", n, 2), _checks.integer("pilot", pilot, 2)
    max_scenarios, (model, decision) = _checks.integer("max_scenarios", max_scenarios, 1), simulation.as_model()
    doubts = list(model.input_doubts)
    if tolerance is None:
        doubts += _checks.idle_doubts(
            "without a tolerance", relative=relative, method=method != "sequential", pilot=pilot != _PILOT,
            max_scenarios=max_scenarios != _MOST_SCENARIOS,
        )  # fmt: skip
    else:
        tolerance = _checks.number("tolerance", tolerance, above=0)

    def evaluation(estimate: float, half: float, **fields: Any) -> Evaluation:
        low, high = estimate - half, estimate + half
        return Evaluation(
            estimate, lower=low, upper=high, interval=(low, high), confidence=confidence, seed=int(seed), **fields,
            warnings=warn([*doubts, *model.require_valuation("evaluate").doubts]), _wording=model.wording,
        )  # fmt: skip

    sampler = "iid" if plain and sampler == "auto" else sampler
    if n is None and sampler == "auto" and settings.is_usual and (exact := _exactly(model, decision)) is not None:
        return evaluation(
            *exact, stderr=0.0, n=0, converged=True, method="exact", sampler=None, backend=simulation.backend,
            dtype=simulation.dtype, notes=simulation.notes,
        )  # fmt: skip

    drawn, sampling = _sampled(simulation, sampler, settings)
    usual = n or model.usual_draws
    largest = 0 if plain else usual * growth_factors(model, n is not None)[-1]
    if tolerance is None:
        method, plan = "fixed", _Plan.of_size(usual, sampling, largest)
    else:
        plan = _Plan.of_budget(max_scenarios, pilot, sampling)
    if sampling.is_chosen and plan.size == 1:
        sampling = sampling.independent()
    settings.require_room(max(plan.size, page_size(simulation.law)), simulation.law.bytes_each)
    budget = Budget(plan.most // plan.size * plan.size)
    mean = _Mean(
        drawn, stream, Design(plan.size, 1, sampling.design), budget, plan.first, method, confidence,
        tolerance or math.inf, relative, Subject(model, sampling, 0, decision), plain, largest,
    )  # fmt: skip
    converged = grow(mean, budget, progress) and not mean.is_short
    moments, half = mean.moments, mean.half_width
    doubts += settings.unmet(drawn.backend, drawn.dtype)
    doubts += mean.whole_margin.doubts((1 + confidence) / 2, "Draw more scenarios, or try jk.stratified.")
    if not converged:
        doubts.append(f"The budget of {plan.most:,} scenarios ended at an error of {half:.3g}, short of the tolerance.")
    if half == 0 and tolerance is not None:
        doubts.append("Every value was the same. If they differ only in rare scenarios, raise pilot.")
    return evaluation(
        moments.mean, half, stderr=moments.stderr, n=budget.scenarios, converged=converged, method=method,
        sampler=sampling.name, backend=drawn.backend, dtype=drawn.dtype, notes=simulation.notes,
    )  # fmt: skip
