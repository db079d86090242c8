"""Gap bounds for the unknown distribution behind a fixed table."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jkengine import _checks, _limits
from jkengine._errors import InputError, warn
from jkengine._results import Result, Rows, show, show_decision
from jkengine._types import Floats, Ints
from jkengine.engine.chunks import Items
from jkengine.engine.levels import Levels, solve_levels
from jkengine.engine.partitions import check_n, nested_partition
from jkengine.engine.settings import Settings
from jkengine.engine.solve import solve_samples
from jkengine.engine.values import checked_values
from jkengine.estimators.estimate import apply_estimator, solver_tolerance
from jkengine.estimators.formulas import DEFAULT, DeleteOne, Estimator
from jkengine.estimators.parse import as_estimator
from jkengine.problems.model import Model, require_problem
from jkengine.procedures.bootstrap import resample_rows, resample_uniforms, solve_resamples
from jkengine.procedures.comparison import named
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream
from jkengine.solvers.batch import Job, Partition

METHODS = ("bagging", "bootstrap", "batches")
ASSUMPTIONS = "the rows are independent draws from one distribution, and the candidate was not fitted on them"
_LEAST_ROWS = 16
_OPTIMISM_RESAMPLES = 200
_NUMBERS_AT_ONCE = 2**20


@dataclass(frozen=True, repr=False, eq=False)
class DataGap(Result):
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
    m: int
    """n is the size of a resample or batch, and m their number."""
    k: int | None
    seed: int
    assumptions: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def _rows(self) -> Rows:
        return [
            ("candidate", show_decision(list(self.candidate), list(self.candidate.values()))),
            (f"upper bound ({100 * self.confidence:g}%)", show(self.upper)),
            ("estimate", f"{show(self.estimate)} ({self.method})"),
            ("standard error", show(self.stderr, 3)),
            *([] if self.naive_upper is None else [("naive bound", show(self.naive_upper))]),
            ("in-sample gap", show(self.in_sample_gap)),
            ("in-sample optimum", f"{show(self.in_sample_value, 8)}, optimistic by about {show(self.optimism, 3)}"),
            ("sample", f"{self.rows:,} rows, n = {self.n:,}, m = {self.m:,}, seed {self.seed}"),
            ("assumes", self.assumptions),
        ]


def _subsets(stream: Stream, start: int, stop: int, rows: int, size: int) -> Ints:
    """Rows chosen without replacement: those with the least uniforms, in order."""
    return np.sort(np.argpartition(resample_uniforms(stream, start, stop, rows), size - 1, axis=1)[:, :size], axis=1)


def bagging_stderr(gaps: Floats, stream: Stream, rows: int, size: int) -> float:
    """The infinitesimal jackknife of Lam and Qian, for resamples without replacement."""
    centred, covariances, step = gaps - gaps.mean(), np.zeros(rows), max(1, _NUMBERS_AT_ONCE // rows)
    for start in range(0, len(gaps), step):
        chosen = _subsets(stream, start, min(start + step, len(gaps)), rows, size)
        covariances += np.bincount(chosen.ravel(), np.repeat(centred[start : start + step], size), rows) / len(gaps)
    return rows / (rows - size) * math.sqrt(covariances @ covariances)


def _optimism(problem: Model, rows: Any, count: int, stream: Stream, settings: Settings) -> float:
    solved = solve_resamples(problem, rows, count, stream, settings)
    try:
        on_all = np.array([checked_values(problem, solved.x[j, ...], rows).mean() for j in range(count)])
    except InputError:  # A resample's solution has no recourse in a row that it never saw.
        return math.inf
    return float(problem._sign * (on_all - solved.value).mean())


def gap_from_data(
    problem: Model,
    candidate: Any,
    data: Any = None,
    *,
    method: str = "bagging",
    n: int | None = None,
    m: int | None = None,
    estimator: Estimator | str = DEFAULT,
    k: int = 2,
    rotation: str = "none",
    confidence: float = 0.95,
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> DataGap:
    """Bound a candidate's gap under the unknown distribution that fixed rows came from.

    The rows must be independent, and the candidate must not have been fitted on them.

    Args:
        problem: Gives the objective and the constraints; its own distribution is not used.
        candidate: As in ``gap``.
        data: One scenario a row; for a portfolio, net or gross returns. By default the problem's own
            empirical rows.
        method: 'bagging' (Lam and Qian), 'bootstrap' (the percentile bound), or 'batches' (disjoint
            batches as replications, with the estimator).
        n: The size of a resample or batch. Bagging takes half the rows by default.
        m: The number of resamples or batches.
        estimator: For 'batches', like ``k`` and ``rotation``.
        confidence: See ``gap``, also for the remaining keywords.
    """
    x, notes = require_problem(problem)._admit("candidate", candidate)
    problem._require_bound(True)
    rows, data_notes = problem._admit_data(data)
    total = _checks.integer("The number of rows of data", len(rows), _LEAST_ROWS)
    confidence = _checks.probability("confidence", confidence)
    settings, seed = Settings.of(backend, dtype, max_memory, progress), _checks.integer("seed", seed, 0)
    stream = Stream.of(seed, Purpose.FROM_DATA)

    def gaps(size: int, partition: Partition, count: int, items: Items) -> Levels:
        return solve_levels(
            problem,
            Job(Design(size, partition.blocks), partition, None, x, settings.backend, settings.dtype),
            settings,
            count,
            items,
        )

    whole = gaps(total, Partition.whole(), 1, lambda a, b: rows[None])
    in_sample, doubts = float(whole.values[0, 2]), list(whole.doubts)
    if _checks.choice("method", method, METHODS) == "batches":
        k, chosen = _checks.integer("k", k, 2, _limits.MAX_K), as_estimator(estimator)
        size, count = _batch_shape(total, n, m, k, chosen)
        shuffled = rows[np.argsort(resample_uniforms(stream, 0, 1, total)[0])[: size * count].reshape(count, size)]
        levels = gaps(size, nested_partition(k, rotation, chosen._depth), count, lambda a, b: shuffled[a:b])
        result = apply_estimator(levels.values, chosen, k, "max", confidence, solver_tolerance(levels.certificates))
        estimate = result.estimate
        stderr = result.stderr
        upper = result.upper
        doubts = [*doubts, *result.warnings]
    elif method == "bagging":
        size = total // 2 if n is None else _checks.integer("n", n, 1, total - 1)
        # With fewer resamples than a few times the rows, their own noise inflates the variance.
        count = int(np.clip(10 * total, 2_000, 20_000)) if m is None else _checks.integer("m", m, 2, _limits.MAX_M)
        levels = gaps(size, Partition.whole(), count, lambda a, b: rows[_subsets(stream, a, b, total, size)])
        estimate = float(levels.values[:, 2].mean())
        stderr = bagging_stderr(levels.values[:, 2], stream, total, size)
        upper = estimate + float(special.ndtri(confidence)) * stderr
    else:
        if n not in (None, total):
            raise InputError(f"The bootstrap resamples all {total} rows, so n cannot be {n}.")
        size, count = total, 2_000 if m is None else _checks.integer("m", m, 2, _limits.MAX_M)
        levels = gaps(size, Partition.whole(), count, lambda a, b: rows[resample_rows(stream, a, b, total)])
        resampled = levels.values[:, 2]
        estimate = 2 * in_sample - float(resampled.mean())
        stderr = float(resampled.std(ddof=1))
        upper = float(np.quantile(resampled, confidence))

    optimism = _optimism(problem, rows, min(_OPTIMISM_RESAMPLES, 10 * count), stream, settings)
    if in_sample <= 0.05 * optimism < math.inf and optimism > 0:
        doubts.append("The candidate is about optimal on these rows. If it was fitted on them, the bound is not valid.")
    return DataGap(
        estimate=estimate,
        stderr=stderr,
        upper=upper,
        interval=(0.0, max(upper, 0.0)),
        naive_upper=result.naive_upper if method == "batches" else None,
        in_sample_gap=in_sample,
        in_sample_value=float(solve_samples(problem, rows[None], settings).value[0]),
        optimism=optimism,
        candidate=named(problem, x),
        confidence=confidence,
        method=method,
        rows=total,
        n=size,
        m=count,
        k=k if method == "batches" else None,
        seed=seed,
        assumptions=ASSUMPTIONS,
        notes=(*notes, *data_notes),
        warnings=warn([*doubts, *levels.doubts]),
    )


def _batch_shape(total: int, n: int | None, m: int | None, k: int, estimator: Estimator) -> tuple[int, int]:
    if isinstance(estimator, DeleteOne):
        raise InputError("method='batches' takes an estimator of the three levels, which DeleteOne is not.")
    count = min(8, total // (k * k)) if m is None else _checks.integer("m", m, 2)
    size = total // max(count, 2) // (k * k) * k * k if n is None else check_n(n, k)
    count = total // size if m is None and size else count
    if size == 0 or count < 2 or size * count > total:
        raise InputError(
            f"{total} rows are too few for {max(count, 2)} disjoint batches of {max(size, k * k)}. Lower n, m or k."
        )
    return size, count
