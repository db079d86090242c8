"""The verdict: from the exact gap where that is cheap, and from growing samples elsewhere."""

import contextlib
import math
from dataclasses import dataclass, field
from typing import Any

from jkengine import _checks
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import InputError, NoValue, warn
from jkengine._results import DETAIL, Rows
from jkengine._types import Decision, DecisionVector, Floats
from jkengine._wording import sure
from jkengine.compute.cluster import cluster_for
from jkengine.engine.assurance import weakest
from jkengine.engine.failures import telling_the_share
from jkengine.engine.sampler_choice import check_sampler, sampling_for
from jkengine.engine.settings import Settings
from jkengine.engine.values import checked_values
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.procedures.certification.looks import ROUNDING, SMALLEST_LOOK, Looks
from jkengine.procedures.exact import TrueGap
from jkengine.procedures.gap_result import GapResult, gap_fields
from jkengine.procedures.sequential import Budget, grow
from jkengine.procedures.tolerance import Tolerance
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids

_HUGE_BASIS_POINTS = 5_000
_LEAST_FOR_A_SHARE = 256
_NOTABLE = 0.05
"""Rare outcomes are named as a reason for no verdict if they are worth this share of the tolerance."""


@dataclass(frozen=True, repr=False, eq=False)
class Verdict(GapResult):
    """Each of ``upper`` and ``lower`` holds at the given confidence, however many looks were taken."""

    _title = "Certification"

    verdict: str
    """'within', 'outside' or 'undecided'."""
    tolerance: float
    tolerance_bp: float | None
    """For a portfolio, the tolerance in basis points a period."""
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
    sampler: str | None
    """The one that was used. None for an exact gap."""
    guarantee: str
    """What the solves behind it prove."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    policy: Any = field(metadata=DETAIL)
    better_policy: Any = field(metadata=DETAIL)
    """For a multistage problem, the whole policies whose first stages are ``candidate`` and ``better``."""

    def _answer(self) -> str:
        tolerance = self._wording.gap(self.tolerance, self.tolerance_bp)
        basis = "by an exact calculation" if self.exact else f"with {sure(self.confidence)}"
        best = "the best possible" + self._wording.on_what
        return {
            "within": f"Yes: {basis}, this decision is within {tolerance} of {best}.",
            "outside": f"No: {basis}, this decision is more than {tolerance} from {best}.",
            "undecided": f"It is not settled whether this decision is within {tolerance} of {best}.",
        }[self.verdict]

    def _rows(self) -> Rows:
        words, error = self._wording, 0.0 if self.exact else (self.upper - self.lower) / 4
        gap = words.amount(self.estimate, error)
        if not self.exact:
            low, high = words.amount(self.lower, error, side=-1), words.bound(self.upper, self.upper_bp)
            ends = f"from {low} to {high}" if math.isfinite(self.upper) else f"at least {low}, with no upper bound"
            gap = ends if math.isnan(self.estimate) else f"about {gap}, {ends}"
        rows = [("verdict", self.verdict), ("gap", gap), ("candidate", words.decision(self.candidate))]
        if self.better is not None:
            rows.append(
                ("better decision", words.decision(dict(zip(self.candidate, self.better.ravel(), strict=True))))
            )
        sampled = ""
        if not self.exact:
            looks = "1 look" if self.looks == 1 else f"{self.looks} looks"
            sampled = f"{looks}, {self.scenarios:,} scenarios ({self.sampler}), {self.solves:,} solves, "
        return [*rows, ("solves", self.guarantee), ("work", f"{sampled}{self.seconds:.2g} s")]


def _from_exact_gap(model: Model, x: DecisionVector, tolerance: float, notes: list[str]) -> dict[str, Any] | None:
    """The fields of a verdict; None unless the true problem is cheap, and its solve settles the question."""
    if not model.has_cheap_truth or model.doubts:
        return None
    try:
        best = model.require_truth().optimum()
    except InputError:  # Such as a normal model that can ruin a portfolio, whose samples hardly ever do.
        return None
    _, gap, error, is_refuted = TrueGap.of(model, x, best)
    lower, upper = max(gap - error, 0.0), gap + best.certificate - best.error + error
    if is_refuted or not (best.converged and (lower > tolerance or upper <= tolerance)):
        return None
    return {
        "verdict": "outside" if lower > tolerance else "within",
        "exact": True,
        "upper": upper,
        "lower": lower,
        "estimate": gap,
        "better": best.x if lower > max(best.certificate, ROUNDING * tolerance) else None,
        "n": 0,
        "m": 0,
        "looks": 0,
        "solves": 1,
        "sampler": None,
        "guarantee": model.solver.promise().guarantee,
        "notes": (*notes, f"The gap is exact, from {best.method}.", *model.decisions.remarks(best.x[None])),
        "warnings": (),
    }


def _from_looks(model: Model, looks: Looks, tolerance: float, notes: list[str]) -> dict[str, Any]:
    verdict, doubts = looks.verdict, list(looks.doubts)
    if verdict == "within" and not looks.sound:
        verdict = "undecided"
        doubts.append("The bound is below the tolerance, but it cannot be trusted, for the reasons above.")
    if verdict == "undecided":
        doubts += max(looks.unseen_above, looks.unseen_below).doubts(_NOTABLE * tolerance) + looks.tail_doubts
    estimate = max(min(looks.latest.estimate, looks.upper), looks.lower)
    return {
        "verdict": verdict,
        "exact": False,
        "upper": looks.upper if looks.is_valid else math.inf,
        "lower": looks.lower,
        "estimate": math.nan if looks.is_mostly_slack else estimate,
        "better": looks.better,
        "n": looks.n,
        "m": looks.m,
        "looks": looks.count,
        "solves": looks.solves,
        "guarantee": weakest(model, looks.guarantees),
        "notes": (*notes, *looks.remarks),
        "warnings": warn(doubts),
    }


def _around_optimum(
    model: Model, sampler: str, may_be_exact: bool, seed: int, settings: Settings
) -> tuple[float, float]:
    """One sample's optimal value, which is too good on average, and its solution's value on another."""
    if may_be_exact and model.has_cheap_truth:
        with contextlib.suppress(InputError):
            return (model.require_truth().optimum().value,) * 2
    sampling = sampling_for(model, "auto" if "+" in sampler else sampler, of_gap=False)
    stream = Stream.of(seed, Purpose.TOLERANCE)
    n = max(model.solver.default_n, _LEAST_FOR_A_SHARE)
    solved = sampling.solve(stream, n, settings)
    rows = sampling.model.scenarios.law.draw(stream, Design(n, 1, sampling.design), replication_ids(1))[0]
    try:
        return float(solved.value[0]), float(checked_values(sampling.model, solved.x[0, ...], rows).mean())
    except NoValue:  # The solution has no recourse in a new scenario.
        return (float(solved.value[0]),) * 2


@with_shared_arguments
def certify(
    problem: ProblemFront,
    candidate: Decision,
    *,
    tolerance: float | str,
    max_scenarios: int | None = None,
    max_seconds: float | None = None,
    confidence: float = 0.95,
    exact: bool = True,
    sampler: str = "auto",
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
) -> Verdict:
    """Sample until the candidate's gap is shown to be below the tolerance, or above it.

    Where the true problem is cheap to solve, the verdict rests on the exact gap. Otherwise
    'within' rests on the naive bound. 'outside' rests on a better decision, compared with the
    candidate on fresh scenarios. A false verdict has probability at most 1 − confidence, as far as the
    central limit theorem holds: no sample can know of an event that is too rare to occur in it.
    Rare outcomes that a ``Discrete`` or a weighted ``Empirical`` lists are allowed for. So is the error of a
    risk's threshold, and under CVaR a look counts only once it expects 20 scenarios beyond the level.

    Parameters
    ----------
    problem : Portfolio, Problem, TwoStageLP or another model
        Its objective must be an expectation.
    {candidate}
    tolerance : float or str
        The gap that is acceptable: in the objective's units, as '2bp' for a portfolio, or as '1%' of the optimal value.
    max_scenarios : int, optional
        A budget of scenarios. With neither budget it is 1000 of the problem's default samples.
    max_seconds : float, optional
        A budget of time. A look that has begun is finished.
    confidence : float
        Of the verdict, however many looks it takes.
    exact : bool
        Whether to use the exact gap where it is cheap. With False the verdict is always sampled.
    {sampler}
    {seed}
    {engine}
    {cluster}

    Returns
    -------
    Verdict
        ``verdict`` is 'within', 'outside', or 'undecided' if the budget ended. ``lower`` and ``upper`` enclose
        the gap, and ``better`` is a decision that beats the candidate, if one was found.

    Raises
    ------
    {raises}

    Examples
    --------
    >>> jk.certify(jk.examples.etf14(), "equal", tolerance=0.01, exact=False).verdict
    'within'
    """
    model = model_of(problem)
    budget = Budget.of(model, max_scenarios, max_seconds, least=SMALLEST_LOOK)
    with telling_the_share(model, candidate):
        x, notes = model.decisions.admit("candidate", candidate)
    model.solver.require_bound(of_gap=True)
    valuation = model.require_expectation("certify")
    written, confidence = Tolerance.of(tolerance), _checks.probability("confidence", confidence)
    check_sampler(sampler)
    with telling_the_share(model, candidate), cluster_for(workers, scheduler) as cluster:
        stream = Stream.of(seed, Purpose.CERTIFY)
        settings = Settings.of(backend, dtype, max_memory, progress=False, cluster=cluster)

        around = _around_optimum(model, sampler, exact, seed, settings) if written.unit == "%" else (0.0, 0.0)
        if (tolerance := written.in_units(model, x, seed, around)) == 0:
            raise InputError(f"The optimal value is too near zero for a tolerance of {written}. Give a number.")
        if written.unit:
            notes.append(f"The tolerance of {written} is {tolerance:.4g} in the objective's units.")
        found = _from_exact_gap(model, x, tolerance, notes) if exact else None
        if found is None:
            sampling = sampling_for(model, sampler, x)
            looks = Looks(model, x, tolerance, confidence, stream, budget, settings, sampling)
            grow(looks, budget, progress)
            found = {**_from_looks(model, looks, tolerance, notes), "sampler": sampling.name}
    points = valuation.basis_points(x, seed)
    if points is not None and not written.unit and points.estimate(tolerance) > _HUGE_BASIS_POINTS:
        slip = f"This tolerance is in the objective's units, and is huge. For basis points, write '{tolerance:g}bp'."
        found["notes"] += (slip,)
    better = found.pop("better")
    return Verdict(
        **found,
        better=None if better is None else model.decisions.visible(better),
        better_policy=None if better is None else model.decisions.policy(better),
        policy=model.decisions.policy(x),
        **gap_fields(model, x, seed, found["estimate"], found["upper"]),
        tolerance=tolerance,
        tolerance_bp=None if points is None else points.estimate(tolerance),
        candidate=model.decisions.named(x),
        confidence=confidence,
        scenarios=budget.scenarios,
        seconds=budget.seconds,
        seed=int(seed),
    )
