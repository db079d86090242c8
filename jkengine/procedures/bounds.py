"""Bounds on a candidate's optimality gap, and on the optimal value."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from jkengine import _checks
from jkengine._errors import InputError, warn
from jkengine._results import DETAIL, Rows, show, show_decision
from jkengine._types import Floats
from jkengine.engine.partitions import delete_one_partition, nested_partition
from jkengine.engine.replicate import Replications, Study, run_study
from jkengine.engine.settings import Settings
from jkengine.estimators.estimate import Estimate, apply_estimator, solver_tolerance
from jkengine.estimators.formulas import DEFAULT, DeleteOne, Estimator, Naive
from jkengine.estimators.parse import as_estimator
from jkengine.problems.model import Model, require_problem
from jkengine.procedures.comparison import named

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

    def _rows(self) -> Rows:
        rows = super()._rows()
        if self.replications.opposite is not None:
            rows.insert(
                0, (f"interval ({100 * self.confidence:g}%)", " to ".join(show(end, 6) for end in self.interval))
            )
        return [*rows, *self.replications._run_rows()]


@dataclass(frozen=True, repr=False, eq=False)
class Gap(Bound):
    """An estimate of a candidate's optimality gap. ``upper`` is the raw bound, and may be negative."""

    _title = "Optimality gap"

    candidate: dict[str, float]
    estimate_bp: float | None
    """For a portfolio, the estimate as a certainty-equivalent return in basis points a period."""
    upper_bp: float | None
    """The same for the bound. It is infinite, with a note, where no return is worth that much utility."""

    def _rows(self) -> Rows:
        rows = super()._rows()
        if self.upper_bp is not None:
            bound = f"at most {max(self.upper_bp, 0):.3g}" if math.isfinite(self.upper_bp) else "no bound in"
            text = f"{bound} basis points a period (estimate {self.estimate_bp:.3g})"
            rows.insert(1, ("certainty equivalent", text))
        return [("candidate", show_decision(list(self.candidate), list(self.candidate.values()))), *rows]


def _bound(
    problem: Model,
    x: Floats | None,
    notes: list[str],
    estimator: Any,
    confidence: Any,
    settings: Settings,
    **study: Any,
) -> Bound:
    problem._require_bound(x is not None)
    estimator, confidence = as_estimator(estimator), _checks.probability("confidence", confidence)
    delete_one = isinstance(estimator, DeleteOne)
    if delete_one:
        if study["sampler"] != "iid" or study["rotation"] != "none":
            raise InputError(
                "DeleteOne needs sampler='iid' and rotation='none': it drops single scenarios, not blocks."
            )
        size = _DELETE_ONE_N if study["n"] is None else study["n"]
        partition = delete_one_partition(size)
        plan = dataclasses.replace(Study.of(problem, **{**study, "n": None}), n=partition.blocks)
    else:
        plan = Study.of(problem, **study)
        partition = nested_partition(plan.k, plan.rotation, estimator._depth)
    replications = run_study(problem, x, plan, partition, settings, notes=tuple(notes))
    levels, ratio = replications.levels, plan.n / (plan.n - 1) if delete_one else plan.k
    if delete_one:  # The middle column holds leave-one-out means, which must not pass for H.
        replications = dataclasses.replace(replications, levels=levels * [np.nan, np.nan, 1])

    tolerance, doubts = solver_tolerance(replications.certificate), list(replications.warnings)
    result = apply_estimator(levels, estimator, ratio, replications.sense, confidence, tolerance)
    if not replications.converged.all() and estimator._depth > 1 and tolerance > 0.01 * abs(result.bias):
        result = apply_estimator(levels, Naive(), ratio, replications.sense, confidence, tolerance)
        doubts.append("The solves' errors would distort the bias estimate, so the naive estimate is given.")
    if x is not None and result.upper < -tolerance and result.bias > 0:
        doubts.append(
            "The bound is below zero, which a gap cannot be: the estimator overcorrects. Rely on the naive bound."
        )
    doubts += replications._unseen.doubts(result._margin)
    shared = {name: getattr(replications, name) for name in (*vars(plan), "backend", "guarantee", "notes")}
    if result.naive_stderr <= tolerance and replications.converged.all() and not problem._counts_certificate:
        draws = plan.n * plan.m
        shared["notes"] += (
            f"All replications agree, so the bound has no margin for events rarer than 1 in {draws:,}.",
        )
    fields = {**vars(result), **shared, **_sides(result, replications, x is not None)}
    return Bound(**{**fields, "warnings": warn([*doubts, *result.warnings])}, replications=replications)


def _sides(result: Estimate, replications: Replications, is_gap: bool) -> dict[str, Any]:
    """The interval, and the second one-sided bound where the model has an estimate for it."""
    if replications.opposite is None:
        return {"interval": (0.0, max(0.0, result.upper)) if is_gap else (result.lower, result.upper)}
    sign, m = 1 if result.sense == "max" else -1, replications.m
    mean, stderr = replications.opposite.mean(), replications.opposite.std(ddof=1) / np.sqrt(m)
    one_sided, two_sided = sign * special.stdtrit(m - 1, [result.confidence, (1 + result.confidence) / 2])
    ends = (float(mean - two_sided * stderr), float(result.estimate + two_sided * result.stderr))
    return {"lower" if sign > 0 else "upper": float(mean - one_sided * stderr), "interval": ends[::sign]}


def gap(
    problem: Model,
    candidate: Any,
    *,
    n: int | None = None,
    m: int | None = None,
    estimator: Estimator | str = DEFAULT,
    confidence: float = 0.95,
    k: int = 2,
    rotation: str = "none",
    sampler: str = "iid",
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Gap:
    """Bound how far ``candidate`` is from optimal.

    The candidate is a vector, a mapping or Series by name, or 'equal'. Only the levels that the
    estimator needs are solved. The other keywords are those of ``replicate``.
    """
    if candidate is None:
        raise InputError("gap needs a candidate. For a bound on the optimal value use jk.optimal_value.")
    x, notes = require_problem(problem)._admit("candidate", candidate)
    settings = Settings.of(backend, dtype, max_memory, progress)
    bound = _bound(
        problem, x, notes, estimator, confidence, settings, n=n, m=m, k=k, rotation=rotation, sampler=sampler, seed=seed
    )
    points = problem._basis_points(x, bound.seed)
    estimate_bp = None if points is None else points.estimate(bound.estimate)
    upper_bp = None if points is None else points.bound(bound.upper)
    fields = {**vars(bound), "notes": bound.notes + (_NO_BASIS_POINTS,) * (upper_bp == math.inf)}
    return Gap(**fields, candidate=named(problem, x), estimate_bp=estimate_bp, upper_bp=upper_bp)


def optimal_value(
    problem: Model,
    *,
    n: int | None = None,
    m: int | None = None,
    estimator: Estimator | str = DEFAULT,
    confidence: float = 0.95,
    k: int = 2,
    rotation: str = "none",
    sampler: str = "iid",
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Bound:
    """Bound the optimal value: from above for a maximum, from below for a minimum.

    ``evaluate`` on any decision bounds the other side. The keywords are those of ``gap``.
    """
    settings = Settings.of(backend, dtype, max_memory, progress)
    return _bound(
        require_problem(problem),
        None,
        [],
        estimator,
        confidence,
        settings,
        n=n,
        m=m,
        k=k,
        rotation=rotation,
        sampler=sampler,
        seed=seed,
    )
