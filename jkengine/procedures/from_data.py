"""Gap bounds for the unknown distribution behind a fixed table."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jkengine import _checks, _limits
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import InputError, NoValue, warn
from jkengine._front import inner_of
from jkengine._results import Rows
from jkengine._types import Decision, DecisionVector, Floats, ScenarioRows
from jkengine.engine.assurance import weakest
from jkengine.engine.chunks import WHOLE
from jkengine.engine.levels import Levels, solve_levels
from jkengine.engine.partitions import check_n, nested_partition
from jkengine.engine.resampling import Resampler
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.engine.solutions import solve_whole
from jkengine.engine.values import checked_values, losses_against
from jkengine.estimators.estimate import apply_estimator, solver_tolerance
from jkengine.estimators.formulas import DeleteOne, Estimator
from jkengine.estimators.parse import as_estimator, is_automatic
from jkengine.estimators.shape import Shape, student
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.procedures.blocks import FOR_COVERAGE, Blocks, series_of_model
from jkengine.procedures.few_rows import TOO_FEW, lacks_tail
from jkengine.procedures.gap_result import GapResult, gap_fields
from jkengine.procedures.margin import Margin
from jkengine.sampling.stream import Purpose
from jkengine.solvers.batch import Partition

METHODS = ("bagging", "bootstrap", "batches")
_NUMBERS_A_RESAMPLE = 8
_LEAST_ROWS, _HIGH = 16, 0.95
_OPTIMISM_RESAMPLES = 200
_NUMBERS_AT_ONCE = 2**20
_RESAMPLES = (2_000, 20_000)
_FITTED = 0.05
"""A candidate whose in-sample gap is below this share of the optimism looks as if it was fitted on the rows."""
_LOOKS_FITTED = "The candidate is about optimal on these rows. If it was fitted on them, the bound is void. Use jk.fit."


@dataclass(frozen=True, repr=False, eq=False)
class DataGap(GapResult):
    _title = "Optimality gap behind the data"

    estimate: float
    stderr: float
    upper: float
    interval: tuple[float, float]
    naive_upper: float | None
    """For 'batches', the bound without the estimator's correction."""
    in_sample_gap: float
    in_sample_value: float
    """The optimal value on the rows."""
    optimism: float
    """How much better the in-sample optimum looks on these rows than it is (Efron's bootstrap estimate)."""
    candidate: dict[str, float]
    confidence: float
    method: str
    rows: int
    n: int
    """The size of a resample or batch."""
    resamples: int
    """Their number."""
    k: int | None
    seed: int
    block: int
    """The length of the runs of rows that were kept together."""
    assumptions: str
    guarantee: str
    """What the solves behind it prove."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def _answer(self) -> str:
        condition = " That holds only if it was not fitted on these rows." if _LOOKS_FITTED in self.warnings else ""
        return self._at_most(self.upper, self.confidence) + condition

    def _rows(self) -> Rows:
        words, error = self._wording, self.stderr
        optimum = words.value(self.in_sample_value, error) + words.span
        count = f"{self.resamples:,} {'batches' if self.method == 'batches' else 'resamples'}"
        return [
            ("candidate", words.decision(self.candidate)),
            (f"upper bound {words.level(self.confidence)}", words.bound(self.upper, self.upper_bp)),
            ("estimate", f"{words.amount(self.estimate, error)} ({self.method})"),
            ("standard error", words.amount(error, error)),
            *([] if self.naive_upper is None else [("naive bound", words.bound(self.naive_upper))]),
            ("in-sample gap", words.amount(self.in_sample_gap, error)),
            ("in-sample optimum", f"{optimum}, optimistic by about {words.amount(self.optimism, error)}"),
            ("sample", f"{self.rows:,} rows, {count} of {self.n:,}, seed {self.seed}"),
            ("solves", self.guarantee),
            ("assumes", self.assumptions),
        ]


def bagging_stderr(gaps: Floats, resampler: Resampler, size: int) -> float:
    """The infinitesimal jackknife of Lam and Qian, for resamples without replacement."""
    units, size = resampler.units, size // resampler.block
    centred, covariances, step = gaps - gaps.mean(), np.zeros(units), max(1, _NUMBERS_AT_ONCE // units)
    for start in range(0, len(gaps), step):
        chosen = resampler.units_without_replacement(start, min(start + step, len(gaps)), size)
        covariances += np.bincount(chosen.ravel(), np.repeat(centred[start : start + step], size), units) / len(gaps)
    return units / (units - size) * math.sqrt(covariances @ covariances)


class _Found(NamedTuple):
    estimate: float
    stderr: float
    upper: float
    samples: Samples
    levels: Levels
    doubts: tuple[str, ...] = ()
    naive_upper: float | None = None
    k: int | None = None


@dataclass(frozen=True)
class _Question:
    """One method for each way to answer it."""

    model: Model
    x: DecisionVector
    rows: ScenarioRows
    resampler: Resampler
    confidence: float
    settings: Settings

    def gaps(self, samples: Samples, partition: Partition = WHOLE) -> Levels:
        return solve_levels(self.model, samples, self.settings, partition, self.x)

    def by_batches(self, n: int | None, m: int | None, estimator: Estimator, k: int, rotation: str) -> _Found:
        size, count = _batch_shape(len(self.rows), n, m, k, estimator)
        samples = Samples.given(self.rows[self.resampler.shuffled()[: size * count].reshape(count, size)])
        levels = self.gaps(samples, nested_partition(k, rotation, inner_of(estimator).depth))
        result = apply_estimator(
            levels.values, estimator, k, "max", self.confidence, solver_tolerance(levels.certificates)
        )
        return _Found(
            result.estimate, result.stderr, result.upper, samples, levels, result.warnings, result.naive_upper, k
        )

    def by_bagging(self, n: int | None, m: int | None, shape: Shape, plain: bool, in_sample: float) -> _Found:
        total = len(self.rows)
        size = total // 2 if n is None else _checks.integer("n", n, 1, total - 1)
        block, units = self.resampler.block, self.resampler.units
        size = block * int(np.clip(size // block, 1, units - 1))
        # With fewer resamples than a few times the rows, their own noise inflates the variance.
        count = m or int(np.clip(10 * total, *_RESAMPLES))
        samples = Samples(
            size, count, lambda start, stop: self.rows[self.resampler.without_replacement(start, stop, size)]
        )
        levels = self.gaps(samples)
        estimate, stderr = float(levels.values[:, 2].mean()), bagging_stderr(levels.values[:, 2], self.resampler, size)
        # Blocks cut off some dependence, so the error has only the degrees of freedom of a half-sample.
        margin = Margin(stderr, shape, math.inf if block == 1 else units / 2)
        if plain:
            return _Found(estimate, stderr, estimate + margin.plain().at(self.confidence), samples, levels)
        # Near a corner that standard error shrinks just when the estimate is too low. The upper quantiles do not.
        middle, high = np.quantile(levels.values[:, 2], [0.5, _HIGH])
        by_quantiles = margin._replace(stderr=float(high - middle) / student(_HIGH) * math.sqrt(size / (total - size)))
        upper = max(estimate + margin.at(self.confidence), in_sample + by_quantiles.at(self.confidence))
        return _Found(estimate, stderr, upper, samples, levels)

    def by_bootstrap(self, n: int | None, m: int | None, in_sample: float) -> _Found:
        total = len(self.rows)
        if n not in (None, total):
            raise InputError(f"The bootstrap resamples all {total} rows, so n cannot be {n}.")
        count = m or _RESAMPLES[0]
        samples = Samples(total, count, lambda start, stop: self.rows[self.resampler.with_replacement(start, stop)])
        levels = self.gaps(samples)
        gaps = levels.values[:, 2]
        upper = float(np.quantile(gaps, self.confidence))
        return _Found(2 * in_sample - float(gaps.mean()), float(gaps.std(ddof=1)), upper, samples, levels)

    def shape(self, solution: DecisionVector) -> Shape:
        """Of the candidate's loss to the rows' own solution, which is what every method's error comes from."""
        if not self.model.is_expectation:
            return Shape(len(self.rows))
        return Shape.of(losses_against(self.model, self.x, solution, self.rows))

    def optimism(self, count: int) -> float:
        solved = self.resampler.solve(self.model, self.rows, count, self.settings)
        try:
            on_all = np.array([checked_values(self.model, solved.x[j, ...], self.rows).mean() for j in range(count)])
        except NoValue:  # A resample's solution has no recourse in a row that it never saw.
            return math.inf
        return float(self.model.sign * (on_all - solved.value).mean())


@with_shared_arguments
def gap_from_data(
    problem: ProblemFront,
    candidate: Decision,
    data: ArrayLike | None = None,
    *,
    method: str = "bagging",
    n: int | None = None,
    resamples: int | None = None,
    estimator: Estimator | str = "auto",
    k: int = 2,
    rotation: str = "none",
    plain: bool = False,
    block: int | str = "auto",
    confidence: float = 0.95,
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> DataGap:
    """Bound a candidate's gap under the unknown distribution that fixed rows came from.

    The candidate must not have been fitted on the rows; ``fit`` judges one that was.

    Parameters
    ----------
    problem : Portfolio, Problem, TwoStageLP or another model
        Gives the objective and the constraints; its own distribution is not used.
    {candidate}
    {data}
    method : {'bagging', 'bootstrap', 'batches'}
        'bagging' averages over half-samples (Lam and Qian). 'bootstrap' gives the percentile bound. 'batches'
        takes disjoint batches as the replications of ``gap``.
    n : int, optional
        The size of a resample or batch. Bagging takes half the rows by default.
    resamples : int, optional
        The number of resamples or batches.
    estimator, k, rotation
        For 'batches', as in ``gap``. With no fresh scenarios to check a correction on, 'auto' makes none.
    plain : bool
        Give bagging its published margin. By default it allows for skewness, and for a corner.
    {block}
    {one_sided}
    {seed}
    {engine}

    Returns
    -------
    DataGap
        ``upper``, ``estimate`` and ``stderr``; also the ``in_sample_gap``, and the ``optimism`` of the in-sample
        optimum.

    Raises
    ------
    {raises}

    Examples
    --------
    >>> rows = jk.Normal([0.01, 0.0, 0.005], 0.002 * np.eye(3)).sample(200)
    >>> result = jk.gap_from_data(jk.Portfolio.from_returns(rows), "equal")
    >>> result.in_sample_gap < result.upper
    True
    """
    model = model_of(problem).dated_by(data)
    model.require_one_decision("gap_from_data")
    m = None if resamples is None else _checks.integer("resamples", resamples, 2, _limits.MAX_M)
    x, notes = model.decisions.admit("candidate", candidate)
    model.solver.require_bound(of_gap=True)
    rows, data_notes = model.scenarios.admit_rows(data)
    total, resampler = len(rows), Resampler.of(seed, Purpose.FROM_DATA, len(rows), _LEAST_ROWS)
    confidence = _checks.probability("confidence", confidence)
    settings, seed = Settings.of(backend, dtype, max_memory, progress), _checks.integer("seed", seed, 0)
    question = _Question(model, x, rows, resampler, confidence, settings)
    settings.require_room_for_result("resamples", m or 2, _NUMBERS_A_RESAMPLE)

    whole = question.gaps(Samples.given(rows[None]))
    in_sample, doubts = float(whole.values[0, 2]), list(whole.doubts)
    best = solve_whole(model, Samples.given(rows[None]), settings)
    series = series_of_model(model, rows, best.x[0, ...], [x])
    # If the candidate solves the rows, its loss to their solution shows nothing, and its own objective must.
    blocks = Blocks.of(block, series[np.ptp(series, axis=1) > 0][-1:], stretch=FOR_COVERAGE)
    question = replace(question, resampler=resampler.in_blocks(blocks.length))
    shape = question.shape(best.x[0, ...])
    doubts += [*shape.doubts("Only more rows will help."), *blocks.doubts]
    if _checks.choice("method", method, METHODS) == "batches":
        found = question.by_batches(n, m, as_estimator(estimator), _checks.integer("k", k, 2, _limits.MAX_K), rotation)
    else:
        idle = {"estimator": not is_automatic(estimator), "k": k != 2, "rotation": rotation != "none"}
        doubts += _checks.idle_doubts(f"with method={method!r}, but only with 'batches'", **idle)
        found = (
            question.by_bagging(n, m, shape, plain, in_sample)
            if method == "bagging"
            else question.by_bootstrap(n, m, in_sample)
        )
    doubts += _checks.idle_doubts("except with method='bagging'", plain=plain and method != "bagging")
    optimism = question.optimism(min(_OPTIMISM_RESAMPLES, 10 * found.samples.count))
    if in_sample <= _FITTED * optimism < math.inf and optimism > 0:
        doubts.append(_LOOKS_FITTED)
    if is_short := lacks_tail(model, rows, [x, best.x[0, ...]]):
        doubts.append(TOO_FEW)
    is_valid = whole.is_valid and found.levels.is_valid
    estimate = math.nan if found.levels.is_mostly_slack else found.estimate
    upper = found.upper if is_valid else math.inf
    return DataGap(
        **gap_fields(model, x, seed, estimate, upper, is_law_known=False, is_rough=is_short or shape.is_thin),
        estimate=estimate,
        stderr=found.stderr,
        upper=upper,
        interval=(0.0, max(upper, 0.0)),
        naive_upper=found.naive_upper if is_valid else None,
        in_sample_gap=in_sample,
        in_sample_value=float(best.value[0]),
        optimism=optimism,
        candidate=model.decisions.named(x),
        confidence=confidence,
        method=method,
        rows=total,
        n=found.samples.n,
        resamples=found.samples.count,
        k=found.k,
        seed=seed,
        block=blocks.length,
        assumptions=blocks.assumption + ", and the candidate was not fitted on them",
        guarantee=weakest(model, [found.levels.guarantee, whole.guarantee]),
        notes=(*notes, *data_notes, *blocks.notes),
        warnings=warn([*doubts, *found.doubts, *found.levels.doubts]),
    )


def _batch_shape(total: int, n: int | None, m: int | None, k: int, estimator: Estimator) -> tuple[int, int]:
    if isinstance(estimator, DeleteOne):
        raise InputError("method='batches' takes an estimator of the three levels, which DeleteOne is not.")
    count = m or min(8, total // (k * k))
    size = total // max(count, 2) // (k * k) * k * k if n is None else check_n(n, k)
    count = total // size if m is None and size else count
    if size == 0 or count < 2 or size * count > total:
        raise InputError(
            f"{total} rows are too few for {max(count, 2)} disjoint batches of {max(size, k * k)}. "
            "Lower n, resamples or k."
        )
    return size, count
