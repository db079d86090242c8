"""The bootstrap, for a statistic or for a problem's solution."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jkengine import _checks, _limits
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import InputError, warn
from jkengine._front import inner_of
from jkengine._progress import progress_bar
from jkengine._results import DETAIL, Result, Rows, show
from jkengine._types import Array, Floats
from jkengine._wording import Wording
from jkengine.engine.assurance import weakest
from jkengine.engine.resampling import Resampler
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.engine.solutions import solve_whole
from jkengine.estimators.shape import Shape, student
from jkengine.problems.fitted import Fit
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.procedures.blocks import FOR_COVERAGE, RIVALS, Blocks, is_automatic, series_of_model, series_of_table
from jkengine.procedures.few_rows import TOO_FEW, lacks_tail
from jkengine.procedures.studentised import MOST_ROWS, error_ratios, influence_of
from jkengine.sampling.stream import Purpose

_RESAMPLES, _REFITS = 2_000, 200
_MOST_SHOWN = 12


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Result):
    """Numbers are floats, or arrays in the shape of the statistic. Intervals are two-sided pairs."""

    _title = "Bootstrap"

    estimate: Any
    """The statistic of the data themselves."""
    bias: Any
    stderr: Any
    mse: Any
    basic: tuple[Any, Any]
    percentile: tuple[Any, Any]
    confidence: float
    resamples: int
    seed: int
    x: "Bootstrap | None"
    """For a problem, the same for its optimal decision."""
    names: tuple[str, ...]
    """Of a problem's decision variables, or a fit's parameters."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    interval: tuple[Any, Any]
    """The one to use. It spans the basic interval, which allows for bias, the percentile one, and the studentised
    one, which allows for a standard error that is too small where the rows lack their tail."""
    block: int
    """The length of the runs of rows that were resampled."""
    guarantee: str | None
    """For a problem, what its solves prove."""
    replicates: Floats = field(metadata=DETAIL)
    _wording: Wording = field(default=Wording(), metadata=DETAIL)

    def _rows(self) -> Rows:
        level, words, error = self._wording.level(self.confidence), self._wording, self.stderr
        if np.ndim(self.estimate):
            estimate, bias, stderr = show(self.estimate, 7), show(self.bias), show(error)
        else:
            estimate = words.value(self.estimate, error) + words.span
            bias, stderr = (words.change(self.estimate, size, error) for size in (self.bias, words.sign * error))
        rows = [("estimate", estimate), ("bias", bias), ("standard error", stderr), ("mse", show(self.mse, 2))]
        for name in ("interval", "basic", "percentile"):
            ends = getattr(self, name)
            text = " to ".join(show(end, 7) for end in ends) if np.ndim(error) else words.between(ends, error)
            rows.append((f"{name} {level}", text))
        parts = self.x or (self if self.names else None)
        if parts is not None:
            x, (low, high) = np.ravel(parts.estimate), map(np.ravel, parts.percentile)
            for j in np.sort(np.argsort(low - high, kind="stable")[:_MOST_SHOWN]):
                shown = (words.variable(one[j], (high[j] - low[j]) / 4) for one in (x, low, high))
                rows.append((self.names[j], "{}, percentile {} to {}".format(*shown)))
        rows += [] if self.guarantee is None else [("solves", self.guarantee)]
        return [*rows, ("resamples", f"{self.resamples:,}, seed {self.seed}")]


def _summarise(
    estimate: Floats,
    replicates: Floats,
    confidence: float,
    seed: int,
    ratios: Floats | float = 1.0,
    units: float = math.inf,
    regret: float = 0.0,
    **extra: Any,
) -> Bootstrap:
    """``ratios`` are those of the rows' standard error to each resample's. ``units`` counts rows or blocks.

    ``regret`` is how much worse the resamples' decisions do on the rows. The truth is at least as good as the rows' own
    decision, so an end that allows for this holds even where near rivals hide part of the bias.
    """

    def unwrap(value: Any) -> Any:
        return value if np.ndim(value) else float(value)

    levels, errors = [(1 - confidence) / 2, (1 + confidence) / 2], replicates - estimate
    low, high = np.quantile(replicates, levels, axis=0)
    # Resamples of few units vary too little, so the interval reaches as far out as Student's t (Hesterberg 2015).
    far = special.ndtr(np.array([-1, 1]) * student(levels[1], units - 1) / math.sqrt(1 - 1 / units))
    plain, studentised = (np.quantile(one, far, axis=0) for one in (errors, errors * ratios))
    ends = [*(estimate + plain), *(estimate - plain), *(estimate - plain + regret), *(estimate - studentised)]
    return Bootstrap(
        estimate=unwrap(estimate),
        bias=unwrap(errors.mean(axis=0)),
        stderr=unwrap(errors.std(axis=0, ddof=1)),
        mse=unwrap((errors**2).mean(axis=0)),
        basic=(unwrap(2 * estimate - high), unwrap(2 * estimate - low)),
        percentile=(unwrap(low), unwrap(high)),
        interval=(unwrap(np.min(ends, axis=0)), unwrap(np.max(ends, axis=0))),
        confidence=confidence,
        resamples=len(replicates),
        seed=seed,
        replicates=replicates,
        **{"x": None, "block": 1, "guarantee": None, "names": (), "notes": (), "warnings": (), **extra},
    )


def _of_fit(fit: Fit, count: int, confidence: float, seed: int, settings: Settings) -> Bootstrap:
    refits, people = [], Resampler.of(seed, Purpose.BOOTSTRAP, fit.people)
    with progress_bar(settings.progress, "Resamples", count) as advance:
        for index in range(count):
            refits.append(inner_of(fit).refit(people.counts(index, index + 1)[0].astype(float)))
            advance(1)
    replicates, converged = map(np.array, zip(*refits, strict=True))
    doubts = list(fit.warnings)
    if not converged.all():
        doubts.append(f"{(~converged).sum()} of {count} resamples did not converge, and count where they stopped.")
    doubts += settings.unmet("numba", "float64")
    return _summarise(fit.estimate, replicates, confidence, seed, names=fit.names, warnings=warn(doubts))


def _of_model(
    model: Model, data: ArrayLike | None, block: int | str, count: int, confidence: float, seed: int, settings: Settings
) -> Bootstrap:
    rows, notes = model.scenarios.admit_rows(data)
    own = solve_whole(model, Samples.given(rows[None]), settings)
    resampler = Resampler.of(seed, Purpose.BOOTSTRAP, len(rows))
    # The resamples of single rows show what to look for dependence in. If there can be no blocks, they are all of them.
    is_single = not is_automatic(block, len(rows)) and block == 1
    solved = resampler.solve(model, rows, count if is_single else RIVALS, settings)
    series = series_of_model(model, rows, own.x[0, ...], map(np.asarray, solved.x[:RIVALS]))
    blocks = Blocks.of(block, series, stretch=FOR_COVERAGE)
    resampler = resampler.in_blocks(blocks.length)
    if not is_single:
        solved = resampler.solve(model, rows, count, settings)
    shape, ratios, regret = Shape(len(rows)), np.ones(count), 0.0
    if model.is_expectation:
        terms = model.values(own.x[0, ...], rows)
        shape, ratios = Shape.of(terms), error_ratios(terms, resampler, count)
        regret = float(series[1:].mean()) if len(series) > 1 else 0.0
    doubts = [*own.warnings, *solved.warnings, *blocks.doubts, *shape.doubts("Only more rows will help.")]
    if is_short := lacks_tail(model, rows, [own.x[0, ...]]):
        doubts.append(TOO_FEW)
    return _summarise(
        own.value[0],
        solved.value,
        confidence,
        seed,
        ratios,
        max(resampler.units, 2),
        regret,
        x=_summarise(
            model.decisions.visible(own.x)[0], model.decisions.visible(solved.x), confidence, seed, block=blocks.length
        ),
        names=model.decisions.names_of(own.x[0, ...]),
        _wording=model.wording._replace(is_rough=is_short or shape.is_thin),
        block=blocks.length,
        guarantee=weakest(model, [solved.guarantee, own.guarantee]),
        notes=(*notes, *blocks.notes),
        warnings=warn(doubts),
    )


def _of_function(
    statistic: Callable[[Array], ArrayLike], data: ArrayLike | None, block: int | str, count: int, confidence: float,
    seed: int, settings: Settings,
) -> Bootstrap:  # fmt: skip
    from jkengine.engine.statistics import Statistic

    table = _checks.finite_array("data", data, 1, 2, 3)
    function = Statistic(statistic, table)
    size = len(table)
    resampler = Resampler.of(seed, Purpose.BOOTSTRAP, size, 2)
    blocks, step, parts = Blocks.of(block, series_of_table(table), stretch=FOR_COVERAGE), function.batch_size(size), []
    resampler = resampler.in_blocks(blocks.length)
    with progress_bar(settings.progress, "Resamples", count) as advance:
        for start in range(0, count, step):
            parts.append(function(resampler.with_replacement(start, min(start + step, count))))
            advance(len(parts[-1]))
    replicates, doubts = np.concatenate(parts), list(blocks.doubts)
    if not np.ptp(replicates, axis=0).any():
        doubts.append("Every resample gave the same value, so the intervals have no width.")
    doubts += settings.unmet("jax" if function.batched else "python", "float64")
    return _summarise(
        function(np.arange(size)[None])[0],
        replicates,
        confidence,
        seed,
        error_ratios(influence_of(function, size), resampler, count) if size <= MOST_ROWS else 1.0,
        resampler.units,
        block=blocks.length,
        notes=blocks.notes,
        warnings=warn(doubts),
    )


@with_shared_arguments
def bootstrap(
    statistic: Callable[[Array], ArrayLike] | ProblemFront | Fit,
    data: ArrayLike | None = None,
    *,
    resamples: int | None = None,
    block: int | str = "auto",
    confidence: float = 0.95,
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Bootstrap:
    """Resample rows, for a statistic's bias, error and intervals.

    Parameters
    ----------
    statistic : callable, model or fit
        A function from an array of rows to a number or an array; a JAX function is batched. Or a problem: then
        the statistic is its optimal value, and ``x`` of the result holds the same for its optimal decision. Or
        the result of ``MixedLogit.fit``: then people are resampled, and the statistic is its parameters.
    data : array_like or DataFrame, optional
        The rows. For a problem they are scenarios, by default its own empirical rows.
    resamples : int, optional
        By default 2000, and 200 for a fit.
    {block}
    {two_sided}
    {seed}
    {engine}

    Returns
    -------
    Bootstrap
        ``estimate``, ``bias``, ``stderr``, ``mse`` and the ``interval``; also the ``basic`` and ``percentile``
        intervals, and the ``replicates``.

    Raises
    ------
    InputError
        If an argument is not valid, or the statistic is NaN on some resample.

    References
    ----------
    Efron and Tibshirani (1993), An Introduction to the Bootstrap.

    Examples
    --------
    >>> round(jk.bootstrap(np.mean, [0, 1] * 50).stderr, 2)  # It is √(¼/100).
    0.05
    """
    default = _REFITS if isinstance(statistic, Fit) else _RESAMPLES
    count = _checks.integer("resamples", default if resamples is None else resamples, 2, _limits.MAX_M)
    confidence = _checks.probability("confidence", confidence)
    seed, settings = _checks.integer("seed", seed, 0), Settings.of(backend, dtype, max_memory, progress)
    settings.require_room_for_result("resamples", count, 4 * (1 + len(getattr(statistic, "names", ()))))
    if isinstance(statistic, Fit):
        if block not in (1, "auto"):
            raise InputError("A logit fit is resampled by person, and people are independent. Leave out block.")
        return _of_fit(statistic, count, confidence, seed, settings)
    if isinstance(statistic, ProblemFront):
        model_of(statistic).require_one_decision("bootstrap")
        return _of_model(model_of(statistic), data, block, count, confidence, seed, settings)
    return _of_function(statistic, data, block, count, confidence, seed, settings)
