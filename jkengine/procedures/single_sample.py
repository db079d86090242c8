"""A gap bound from one or two solves."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jkengine import _checks
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import InputError, warn
from jkengine._results import Rows
from jkengine._types import Decision, DecisionVector, Floats
from jkengine.engine.rare import unseen_in_gap
from jkengine.engine.sampler_choice import Sampling
from jkengine.engine.samples import Samples, sample_size
from jkengine.engine.settings import Settings
from jkengine.engine.solutions import solve_whole
from jkengine.engine.tails import heavy_tail_doubts
from jkengine.estimators.shape import Shape
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.procedures.comparison import losses_against
from jkengine.procedures.gap_result import GapResult, gap_fields
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids
from jkengine.solvers.batch import where_proven

_PARTS = {"srp": 1, "a2rp": 2}
BATCHES = 8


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
            (f"upper bound ({100 * self.confidence:g}%)", words.amount(self.upper, error, self.upper_bp)),
            ("estimate", f"{words.amount(self.estimate, error)} ({self.method})"),
            ("standard error", words.amount(error, error)),
            ("sample", f"n = {self.n:,}, {self.scenarios:,} scenarios in all, seed {self.seed}"),
            ("solves", self.guarantee),
        ]


class Assessment(NamedTuple):
    gap: float
    deviation: float
    n: int
    solver_error: float
    doubts: list[str]
    stderr: float
    degrees: float
    """Of freedom in the standard error. The papers take it as known."""
    shape: Shape
    """Of the candidate's loss in each scenario."""
    around_optimum: tuple[float, float]
    guarantee: str

    def upper(self, confidence: float, is_plain: bool = True) -> float:
        quantile = float(
            special.ndtri(confidence) if self.degrees == math.inf else special.stdtrit(self.degrees, confidence)
        )
        return self.gap + (quantile if is_plain else self.shape.widened(quantile)) * self.stderr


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
    doubts = [*solved.warnings, *heavy_tail_doubts(plain, x, solved.x[0, ...])]
    is_candidate = np.allclose(solved.x, x, rtol=1e-7, atol=1e-12 * np.abs(x).max())
    if deviation <= error + 1e-9 * np.abs(solved.value).max() * is_candidate:
        doubts.append(
            "The sample's solution is the candidate itself, so the bound has no width and may be too small. Check "
            "it with jk.gap."
        )
    stderr, degrees = deviation / math.sqrt(n), math.inf
    if batches > 1:
        means = losses.reshape(parts, batches, -1).mean(axis=2)
        stderr, degrees = math.sqrt(means.var(axis=1, ddof=1).mean() / means.size), means.size - parts
        stderr = max(stderr, sampling.granularity(deviation, n) / 2)
    gap = max(float(losses.mean()), 0.0) + error
    best = float(solved.value.mean())
    shape = Shape.of(losses - losses.mean(axis=1, keepdims=True))
    around = best, best + model.sign * gap
    return Assessment(gap, deviation, n, error, doubts, stderr, degrees, shape, around, solved.guarantee)


def sample_gap(
    model: Model,
    x: DecisionVector,
    last: Assessment,
    upper: float,
    doubts: list[str],
    settings: Settings,
    sampling: Sampling,
    **fields: Any,
) -> SampleGap:
    doubts = doubts + unseen_in_gap(model, x, last.n, settings, listed=sampling.listed).doubts(upper - last.gap)
    doubts += last.shape.doubts("Raise n, or use jk.gap or jk.certify.")
    return SampleGap(
        model.decisions.visible(x),
        model.decisions.named(x),
        last.gap,
        last.stderr,
        upper,
        (0.0, upper),
        n=last.n,
        sampler=sampling.name,
        guarantee=last.guarantee,
        warnings=warn(doubts),
        **gap_fields(model, x, fields["seed"], last.gap, upper),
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
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> SampleGap:
    """Bound a gap from one sample (Bayraksan and Morton 2006), where m solves would cost too much.

    The bound is the sample's gap plus z standard errors of the candidate's loss to the sample's solution.
    It holds only as n grows.

    Parameters
    ----------
    {problem}
    {candidate}
    n : int, optional
        Scenarios. The default suits the problem's size.
    method : {'a2rp', 'srp'}
        'srp' solves the whole sample. 'a2rp' solves its two halves, and covers better.
    {one_sided}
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
    x, notes = model.decisions.admit("candidate", candidate)
    model.require_expectation("gap_single")
    parts = _PARTS[_checks.choice("method", method, _PARTS)]
    confidence = _checks.probability("confidence", confidence)
    size = sample_size(model, n, parts, least=2 * parts)
    if size % parts:
        raise InputError(f"n must be even for 'a2rp', not {size}.")
    settings = Settings.of(backend, dtype, max_memory, progress)
    sampling = Sampling("iid", model)
    found = assess(model, sampling, x, size, parts, Stream.of(seed, Purpose.SINGLE_SAMPLE), 0, settings)
    fields = {"confidence": confidence, "method": method, "converged": True, "scenarios": size, "seed": int(seed)}
    return sample_gap(
        model, x, found, found.upper(confidence), found.doubts, settings, sampling, notes=tuple(notes), **fields
    )
