"""Bounds on a candidate's optimality gap, and on the optimal value."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jkengine import _checks
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import InputError, JKError, warn
from jkengine._front import inner_of
from jkengine._progress import takes_partial_answer
from jkengine._results import DETAIL, Rows
from jkengine._types import Decision, DecisionVector, Floats
from jkengine._wording import Wording, sure
from jkengine.compute.cluster import cluster_for
from jkengine.engine.failures import telling_the_share
from jkengine.engine.larger_sample import against_a_solution
from jkengine.engine.partitions import delete_one_partition, nested_partition
from jkengine.engine.settings import Settings
from jkengine.engine.study import Replications, Study, run_rows, run_study
from jkengine.estimators.estimate import Estimate, apply_estimator, as_far_as_supported, solver_tolerance
from jkengine.estimators.formulas import Adaptive, DeleteOne, Estimator, Naive
from jkengine.estimators.parse import as_estimator, is_automatic
from jkengine.estimators.shape import student
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.procedures.auto_estimator import checked
from jkengine.procedures.gap_result import GapResult, gap_fields
from jkengine.procedures.margin import Margin
from jkengine.solvers.batch import Partition

_DISTORTING = 0.01
"""Solver error above this share of the estimated bias distorts it."""
_NEGLIGIBLE = 1e-3
_DELETE_ONE_N = 200
_NO_BASIS_POINTS = (
    "There is no bound in basis points: this utility has a ceiling, and the bound on the gap reaches it. Raise n, or "
    "lower the risk aversion."
)


@dataclass(frozen=True, repr=False, eq=False)
class Bound(Estimate):
    """An estimate of the optimal value, with a bound on the side that sampling can prove."""

    _title = "Optimal value"

    interval: tuple[float, float]
    """Holds the truth at the given confidence. Its other side is infinite unless the model bounds it."""
    unconverged: float
    """How much of the naive estimate, and of its bound, is what the solves left unproven."""
    n: int
    m: int
    k: int
    rotation: str
    sampler: str
    seed: int
    backend: str
    guarantee: str
    notes: tuple[str, ...]
    replications: Replications = field(metadata=DETAIL)
    _wording: Wording = field(metadata=DETAIL, kw_only=True)

    @property
    def _side(self) -> str:
        return "upper" if (self.sense == "max") == (self._wording.sign > 0) else "lower"

    def _level(self, value: float) -> str:
        return self._wording.value(value, self.stderr)

    def _amount(self, difference: float) -> str:
        return self._wording.change(self.estimate, self._wording.sign * difference, self.stderr)

    def _bound(self, value: float) -> str:
        side = 1 if self._side == "upper" else -1
        return self._wording.value(value, self.stderr, side) if math.isfinite(value) else "none"

    def _answer(self) -> str:
        words, bound = self._wording, self.upper if self.sense == "max" else self.lower
        best = f"the best possible {words.objective}{words.on_what}"
        if not math.isfinite(bound):
            return f"No bound was found on {best}."
        where = f"at {'most' if self._side == 'upper' else 'least'} {self._bound(bound)}"
        if self.replications.opposite is not None:
            where = f"from {words.between(self.interval, self.stderr)}"
        return f"With {sure(self.confidence)}, {best} is {where}{words.span}."

    def _rows(self) -> Rows:
        rows, margin = self._numbers(), abs(self.replications.levels[:, 2].std()) + abs(self.estimate) * _NEGLIGIBLE
        if not self.unconverged <= _DISTORTING * margin:
            rows.append(("unconverged solves", f"up to {self._wording.amount(self.unconverged)} of the bound"))
        return [*rows, *run_rows(self.replications)]


@dataclass(frozen=True, repr=False, eq=False)
class Gap(Bound, GapResult):
    """An estimate of a candidate's optimality gap. ``upper`` is the raw bound, and may be negative."""

    _title = "Optimality gap"
    _side = "upper"

    candidate: dict[str, float]
    policy: Any = field(default=None, metadata=DETAIL, kw_only=True)
    """For a multistage problem, the candidate as a policy that can be simulated."""

    def _level(self, value: float) -> str:
        return self._wording.amount(value, self.stderr)

    def _bound(self, value: float) -> str:
        return self._wording.bound(value, self.upper_bp if value == self.upper else None)

    def _amount(self, difference: float) -> str:
        return self._wording.amount(difference, self.stderr)

    def _answer(self) -> str:
        return self._at_most(self.upper, self.confidence, "this policy" if self.policy else "this decision")

    def _rows(self) -> Rows:
        return [
            ("first stage" if self.policy else "candidate", self._wording.decision(self.candidate)),
            *super()._rows(),
        ]


class _Request(NamedTuple):
    estimator: Estimator
    study: Study
    partition: Partition
    ratio: float
    """Between the sample sizes of T and H."""
    is_automatic: bool = False

    @classmethod
    def of(
        cls, model: Model, given: Estimator | str, n: int | None, m: int | None, k: int, rotation: str, sampler: str,
        seed: int,
    ) -> "_Request":  # fmt: skip
        # The check of a correction solves a larger sample, and values its solution scenario by scenario.
        can_check = model.is_expectation and model.decides_once and not model.solver.branches
        estimator = Adaptive() if is_automatic(given) and can_check else as_estimator(given)
        if not isinstance(estimator, DeleteOne):
            study = Study.of(model, n, m, k, rotation, sampler, seed)
            partition = nested_partition(study.k, rotation, inner_of(estimator).depth)
            if len(partition.levels) == 1 and not model.decides_once:  # One large design leaves less bias than four.
                partition = Partition.whole()
            return cls(estimator, study, partition, study.k, is_automatic(given))
        sampler = "iid" if sampler == "auto" else sampler
        if sampler != "iid" or rotation != "none":
            raise InputError(
                "DeleteOne needs sampler='iid' and rotation='none': it drops single scenarios, not blocks."
            )
        partition = delete_one_partition(_DELETE_ONE_N if n is None else n)
        study = dataclasses.replace(Study.of(model, None, m, k, rotation, sampler, seed), n=partition.blocks)
        return cls(estimator, study, partition, study.n / (study.n - 1))


def idle_doubts(estimator: Estimator, k: int, rotation: str) -> list[str]:
    if isinstance(estimator, DeleteOne):
        return _checks.idle_doubts("with DeleteOne, which drops single rows", k=k != 2, rotation=rotation != "none")
    is_idle = rotation != "none" and inner_of(estimator).depth == 1
    return _checks.idle_doubts("with the naive estimator, which solves no subsamples", rotation=is_idle)


def _bound(
    model: Model, x: DecisionVector | None, notes: list[str], request: _Request, confidence: float, settings: Settings
) -> Bound:
    """Solve the levels, remove the bias, and gather what speaks against the result."""
    model.solver.require_bound(of_gap=x is not None)
    confidence = _checks.probability("confidence", confidence)
    replications = run_study(model, x, request.study, request.partition, settings, notes=tuple(notes))
    result, doubts = _without_bias(replications, request, confidence, is_gap=x is not None)

    def check() -> Floats | None:
        """None where it cannot be made, and then no bias is removed."""
        if replications.m < request.study.m or not inner_of(replications).is_valid:
            return None
        try:
            return against_a_solution(model, x, request.study, settings)
        except JKError:  # The larger sample does not fit, or its solution has no recourse in another.
            return None
        except KeyboardInterrupt:
            if takes_partial_answer():
                return None
            raise

    if request.is_automatic:
        result, doubts = checked(result, replications, x is not None, check), []
    is_widened = request.is_automatic and x is not None
    allowed_for = inner_of(replications).hidden.allowed_for(result.naive_estimate) if is_widened else 0.0
    result = as_far_as_supported(result, replications, allowed_for)
    doubts = [*result.warnings, *doubts, *idle_doubts(request.estimator, request.study.k, request.study.rotation)]
    if isinstance(request.estimator, DeleteOne):  # The middle column holds leave-one-out means, which are no H.
        replications = dataclasses.replace(replications, levels=replications.levels * [np.nan, np.nan, 1])
    result = dataclasses.replace(result, warnings=warn(doubts))
    return Bound(
        **{**vars(result), **_sides(result, replications, is_gap=x is not None)},
        **{**vars(request.study), "sampler": replications.sampler, "m": replications.m},
        unconverged=inner_of(replications).slack,
        backend=replications.backend,
        notes=(*replications.notes, *_note_on_agreement(model, result, replications)),
        replications=replications,
        _wording=model.wording,
    )


def _without_bias(
    replications: Replications, request: _Request, confidence: float, is_gap: bool
) -> tuple[Estimate, list[str]]:
    error, doubts = solver_tolerance(replications.certificate), []

    def estimate(estimator: Estimator) -> Estimate:
        return apply_estimator(replications.levels, estimator, request.ratio, replications.sense, confidence, error)

    result, corrects = estimate(request.estimator), len(request.partition.levels) > 1
    if corrects and not replications.converged.all() and error > _DISTORTING * abs(result.bias):
        result = estimate(Naive())
        doubts.append("The solves' errors would distort the bias estimate, so the naive estimate is given.")
    if is_gap and result.upper < -error and result.bias > 0:
        doubts.append("The bound is below zero, which a gap cannot be: the estimator that you named overcorrects.")
    return result, doubts


def _note_on_agreement(model: Model, result: Estimate, replications: Replications) -> list[str]:
    is_exact = replications.converged.all() and not model.solver.promise().counts_certificate
    has_margin = inner_of(replications).hidden.rounding > 0
    if not is_exact or has_margin or result.naive_stderr > solver_tolerance(replications.certificate):
        return []
    draws = replications.n * replications.m
    return [f"All replications agree, so the bound has no margin for events rarer than 1 in {draws:,}."]


def _sides(result: Estimate, replications: Replications, is_gap: bool) -> dict[str, Any]:
    """The interval, and the second one-sided bound where the model has an estimate for it."""
    if replications.opposite is None:
        return {"interval": (0.0, max(0.0, result.upper)) if is_gap else (result.lower, result.upper)}
    sign, two_sided = 1 if result.sense == "max" else -1, (1 + result.confidence) / 2
    mean, margin = float(replications.opposite.mean()), Margin.of(replications.opposite).plain()
    far = result.estimate + sign * student(two_sided, margin.degrees) * result.stderr
    ends = (mean - sign * margin.at(two_sided), far)
    return {"lower" if sign > 0 else "upper": mean - sign * margin.at(result.confidence), "interval": ends[::sign]}


@with_shared_arguments
def gap(
    problem: ProblemFront,
    candidate: Decision,
    *,
    n: int | None = None,
    m: int | None = None,
    estimator: Estimator | str = "auto",
    confidence: float = 0.95,
    k: int = 2,
    rotation: str = "none",
    sampler: str = "auto",
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
) -> Gap:
    """Bound how far a decision is from optimal.

    Each of m samples gives the candidate's gap on that sample, T. Its mean is biased upwards, because the
    sample's optimum is fitted to it (Mak, Morton and Wood 1999). Solving parts of each sample shows how the
    bias falls with the size, and the estimator removes some of it (Partani 2007). By default that correction is
    checked against the solution of one larger sample. The bound adds a margin for sampling error.

    Parameters
    ----------
    {problem}
    {candidate}
    {study}
    {estimator}
    {one_sided}
    {sampler}
    {seed}
    {engine}
    {cluster}

    Returns
    -------
    Gap
        ``upper`` is the bound and ``gap`` the estimate, in the objective's units; ``naive_upper`` is the
        bound with no bias removed. A portfolio has them in basis points too, as ``upper_bp`` and
        ``gap_bp``. The bound is infinite if the solves support none, and the estimate is NaN if it would be
        mostly their error. Read ``warnings``.

    Raises
    ------
    {raises}

    See Also
    --------
    certify : chooses the sample size itself, for a tolerance.

    Examples
    --------
    >>> problem = jk.examples.etf14()
    >>> result = jk.gap(problem, "equal", n=4000)
    >>> jk.exact_gap(problem, "equal") < result.upper <= result.naive_upper
    True
    """
    if candidate is None:
        raise InputError("gap needs a candidate. For a bound on the optimal value use jk.optimal_value.")
    model = model_of(problem)
    with telling_the_share(model, candidate), cluster_for(workers, scheduler) as cluster:
        x, notes = model.decisions.admit("candidate", candidate)
        request = _Request.of(model, estimator, n, m, k, rotation, sampler, seed)
        bound = _bound(model, x, notes, request, confidence, Settings.of(backend, dtype, max_memory, progress, cluster))
    fields = vars(bound) | gap_fields(model, x, bound.seed, bound.estimate, bound.upper)
    if fields["upper_bp"] == math.inf and bound.upper < math.inf:
        fields["notes"] += (_NO_BASIS_POINTS,)
    return Gap(**fields, candidate=model.decisions.named(x), policy=model.decisions.policy(x))


@with_shared_arguments
def optimal_value(
    problem: ProblemFront,
    *,
    n: int | None = None,
    m: int | None = None,
    estimator: Estimator | str = "auto",
    confidence: float = 0.95,
    k: int = 2,
    rotation: str = "none",
    sampler: str = "auto",
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
) -> Bound:
    """Bound the optimal value: from above for a maximum, from below for a minimum.

    The method is that of ``gap``, with each sample's optimal value as the statistic. ``evaluate`` on any
    decision bounds the other side.

    Parameters
    ----------
    {problem}
    {study}
    {estimator}
    {one_sided}
    {sampler}
    {seed}
    {engine}
    {cluster}

    Returns
    -------
    Bound
        ``estimate``, and ``upper`` or ``lower``; the same with ``naive_``. An option's price has both sides, in
        ``interval``.

    Raises
    ------
    {raises}

    Examples
    --------
    >>> problem = jk.examples.apl1p()
    >>> jk.optimal_value(problem, n=400, confidence=0.999).lower < jk.exact(problem).value
    True
    """
    model = model_of(problem)
    request = _Request.of(model, estimator, n, m, k, rotation, sampler, seed)
    with cluster_for(workers, scheduler) as cluster:
        return _bound(model, None, [], request, confidence, Settings.of(backend, dtype, max_memory, progress, cluster))
