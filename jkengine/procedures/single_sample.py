"""A gap bound from one or two solves."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jkengine import _checks
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import InputError, warn
from jkengine._results import Rows
from jkengine._types import Decision, DecisionVector, Floats
from jkengine.engine.hidden import Subject
from jkengine.engine.levels import NOT_OPTIMAL
from jkengine.engine.sampler_choice import Sampling, sampling_for
from jkengine.engine.samples import Samples, sample_size
from jkengine.engine.settings import Settings
from jkengine.engine.solutions import solve_whole
from jkengine.engine.values import losses_against
from jkengine.estimators.shape import Shape
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.procedures.gap_result import GapResult, gap_fields
from jkengine.procedures.margin import Margin
from jkengine.procedures.sequential import growth_factors
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids
from jkengine.solvers.batch import where_proven

_PARTS = {"srp": 1, "a2rp": 2}
BATCHES = 8
_AGREEING_SOLVES = 5
"""A worse decision solves at most half of all samples, so it solves so many in a row one time in 32."""
_ROUNDING, _SOLVER_ROUNDING = 1e-9, 1e-6
_NO_WIDTH = (
    "The sample's solution is the candidate itself, so the bound has no width and may be too small. Leave out n, or "
    "check it with jk.gap."
)


@dataclass(frozen=True, repr=False, eq=False)
class SampleGap(GapResult):
    """A decision and a bound on its gap."""

    _title = "Optimality gap"

    x: Floats
    candidate: dict[str, float]
    estimate: float
    stderr: float
    upper: float
    interval: tuple[float, float]
    confidence: float
    method: str
    converged: bool
    """False if the budget ended a sequential procedure. The bound is then that of its last look alone."""
    n: int
    scenarios: int
    seed: int
    sampler: str
    guarantee: str
    """What the solves behind it prove."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def _answer(self) -> str:
        return self._at_most(self.upper, self.confidence)

    def _rows(self) -> Rows:
        words, error = self._wording, self.stderr
        return [
            ("candidate", words.decision(self.candidate)),
            (f"upper bound ({100 * self.confidence:g}%)", words.bound(self.upper, self.upper_bp)),
            ("estimate", f"{words.amount(self.estimate, error)} ({self.method})"),
            ("standard error", words.amount(error, error)),
            ("sample", f"n = {self.n:,}, {self.scenarios:,} scenarios in all ({self.sampler}), seed {self.seed}"),
            ("solves", self.guarantee),
        ]


class Assessment(NamedTuple):
    gap: float
    deviation: float
    n: int
    solver_error: float
    doubts: list[str]
    margin: Margin
    """Its shape is that of the candidate's loss in each scenario."""
    of_observations: Shape
    """The same, or under a design that of the batches' means."""
    around_optimum: tuple[float, float]
    guarantee: str
    is_valid: bool
    """False if something shows that the samples' solutions are not optimal."""
    agrees: bool
    """Whether the candidate is the solution of every part."""

    def upper(self, confidence: float, is_plain: bool) -> float:
        margin = self.margin.plain() if is_plain else self.margin._replace(shape=self.of_observations)
        return self.gap + margin.at(confidence) if self.is_valid else math.inf


def assess(
    plain: Model,
    sampling: Sampling,
    x: DecisionVector,
    n: int,
    parts: int,
    stream: Stream,
    repetition: int,
    settings: Settings,
) -> Assessment:
    """The mean of the parts' gaps, and the root of the mean of their variances.

    Under a design each part is made of independent batches, and their means give the standard error.
    ``plain`` is the model without the sampler's aids, whose weights would hide its tails.
    """
    model, batches = sampling.model, 1 if sampling.design == "iid" else BATCHES
    settings.require_room(n, model.scenarios.law.bytes_each)
    samples = model.scenarios.law.draw(
        stream, Design(n // parts, batches, sampling.design), replication_ids(np.arange(parts), repetition)
    )
    solved = solve_whole(model, Samples.given(samples), settings)
    losses = np.array([losses_against(model, x, solved.x[j, ...], samples[j]) for j in range(parts)])
    error = float(where_proven(solved.certificate).mean())
    deviation = math.sqrt(losses.var(axis=1, ddof=1).mean())
    scale = float(np.abs(solved.value).max())
    is_candidate = np.allclose(solved.x, x, rtol=1e-7, atol=1e-12 * np.abs(x).max())
    has_spread = deviation > error + _ROUNDING * max(scale * is_candidate, abs(losses.mean()))
    stderr, degrees = deviation / math.sqrt(n), math.inf  # The papers take the standard error as known.
    shape = observed = Shape.of(losses - losses.mean(axis=1, keepdims=True)) if has_spread else Shape(n)
    if batches > 1:
        means = losses.reshape(parts, batches, -1).mean(axis=2)
        stderr, degrees = math.sqrt(means.var(axis=1, ddof=1).mean() / means.size), means.size - parts
        observed = Shape.of(means - means.mean(axis=1, keepdims=True))
    means_differ = stderr > _ROUNDING * abs(losses.mean())
    hidden = Subject(plain, sampling, n, x, solved.x[0, ...], means_differ).hidden_in_gap(settings)
    doubts, gap, best = list(solved.warnings), max(float(losses.mean()), 0.0) + error, float(solved.value.mean())
    is_beaten = bool(
        (losses.mean(axis=1) < -where_proven(solved.certificate) - _SOLVER_ROUNDING * (scale + deviation)).any()
    )
    if is_beaten:
        doubts.append(f"The candidate beats the solver's optimum: {NOT_OPTIMAL}")
    is_valid = not (is_beaten or np.isinf(solved.certificate).any() or plain.solver.promise().is_void)
    margin, around = Margin(stderr, shape, degrees, hidden, has_spread, gap=gap), (best, best + model.sign * gap)
    agrees = not has_spread and gap <= 2 * error + _ROUNDING * scale
    return Assessment(gap, deviation, n, error, doubts, margin, observed, around, solved.guarantee, is_valid, agrees)


def sample_gap(
    model: Model, x: DecisionVector, last: Assessment, upper: float, doubts: list[str], sampling: Sampling,
    **fields: Any,
) -> SampleGap:  # fmt: skip
    notes = tuple(fields.pop("notes"))
    if last.agrees:
        notes += ("The decision itself solves the last samples, so they show no gap at all.",)
    is_mostly_slack = last.solver_error > max(last.gap / 2, _SOLVER_ROUNDING * abs(last.around_optimum[0]))
    estimate = math.nan if is_mostly_slack else last.gap
    room = upper - last.gap  # A plain bound may not hold what rare outcomes could do.
    of_margin = last.margin._replace(gap=upper).doubts(fields["confidence"], "Use jk.gap or jk.certify.", room)
    return SampleGap(
        model.decisions.visible(x),
        model.decisions.named(x),
        estimate,
        last.margin.stderr,
        upper,
        (0.0, upper),
        n=last.n,
        sampler=sampling.name,
        guarantee=last.guarantee,
        notes=notes,
        warnings=warn([*last.doubts, *doubts, *of_margin]),
        **gap_fields(model, x, fields["seed"], estimate, upper),
        **fields,
    )


@with_shared_arguments
def gap_single(
    problem: ProblemFront,
    candidate: Decision,
    *,
    n: int | None = None,
    method: str = "a2rp",
    confidence: float = 0.95,
    sampler: str = "auto",
    plain: bool = False,
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> SampleGap:
    """Bound a gap from one sample (Bayraksan and Morton 2006), where m solves would cost too much.

    The bound is the sample's gap plus a margin for the candidate's loss to the sample's solution.
    It holds only as n grows.

    Parameters
    ----------
    {problem}
    {candidate}
    n : int, optional
        Scenarios. The default suits the problem's size, and grows while the sample cannot bear the claim.
    method : {'a2rp', 'srp'}
        'srp' solves the whole sample. 'a2rp' solves its two halves, and covers better.
    {one_sided}
    {sampler}
    plain : bool
        Follow the paper to the letter: one sample of independent draws, and z standard errors.
    {seed}
    {engine}

    Returns
    -------
    SampleGap
        ``upper``, ``estimate`` and ``stderr``.

    Raises
    ------
    {raises}

    Examples
    --------
    >>> problem = jk.examples.etf14()
    >>> jk.gap_single(problem, "equal", n=2000).upper > jk.exact_gap(problem, "equal")
    True
    """
    model = model_of(problem)
    model.require_one_decision("gap_single")
    x, notes = model.decisions.admit("candidate", candidate)
    model.require_expectation("gap_single")
    parts = _PARTS[_checks.choice("method", method, _PARTS)]
    confidence = _checks.probability("confidence", confidence)
    size = sample_size(model, n, parts * (1 if plain else BATCHES), least=2 * parts)
    if size % parts:
        raise InputError(f"n must be even for 'a2rp', not {size}.")
    settings = Settings.of(backend, dtype, max_memory, progress)
    sampling = sampling_for(model, "iid" if plain and sampler == "auto" else sampler, x)
    if size % (parts * BATCHES) and sampling.design != "iid":
        if sampler != "auto":
            raise InputError(f"With sampler={sampler!r}, n must be a multiple of {parts * BATCHES}, not {size}.")
        sampling = sampling.independent()
    stream, is_fixed = Stream.of(seed, Purpose.SINGLE_SAMPLE), plain or n is not None
    room = settings.host_memory / (size * model.scenarios.law.bytes_each)
    factors = growth_factors(model, is_fixed or model.solver.branches, room)
    scenarios = agreeing = 0
    for look in itertools.count():
        found = assess(model, sampling, x, size * factors[0], parts, stream, look, settings)
        scenarios, agreeing = scenarios + found.n, (agreeing + parts) * found.agrees
        if not found.margin.is_borne and len(factors) > 1:
            del factors[0]
        elif is_fixed or not 0 < agreeing < _AGREEING_SOLVES:
            break
    doubts = [_NO_WIDTH] if found.agrees and is_fixed else []
    fields = {"confidence": confidence, "method": method, "converged": True, "scenarios": scenarios, "seed": int(seed)}
    return sample_gap(model, x, found, found.upper(confidence, plain), doubts, sampling, notes=notes, **fields)
