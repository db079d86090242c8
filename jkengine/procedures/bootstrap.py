"""The bootstrap, for a statistic or for a problem's solution."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jkengine import _checks, _limits
from jkengine._errors import warn
from jkengine._progress import progress_bar
from jkengine._results import DETAIL, Result, Rows, show
from jkengine._types import Floats, Ints
from jkengine.engine.settings import Settings
from jkengine.engine.solve import Solutions, solve_items, solve_samples
from jkengine.problems.model import Model
from jkengine.sampling import host
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids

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
    replicates: Floats = field(metadata=DETAIL)

    def _rows(self) -> Rows:
        level = f"({100 * self.confidence:g}%)"
        rows = [
            ("estimate", show(self.estimate, 7)),
            ("bias", show(self.bias)),
            ("standard error", show(self.stderr)),
            ("mse", show(self.mse)),
        ]
        rows += [
            (f"{name} {level}", " to ".join(show(end, 7) for end in getattr(self, name)))
            for name in ("basic", "percentile")
        ]
        parts = self.x or (self if self.names else None)
        if parts is not None:
            x, (low, high) = np.ravel(parts.estimate), map(np.ravel, parts.percentile)
            for j in np.sort(np.argsort(low - high, kind="stable")[:_MOST_SHOWN]):
                rows.append((self.names[j], f"{show(x[j])}, percentile {show(low[j])} to {show(high[j])}"))
        return [*rows, ("resamples", f"{self.resamples:,}, seed {self.seed}")]


def resample_uniforms(stream: Stream, start: int, stop: int, rows: int) -> Floats:
    """One uniform for each row, in each of a range of resamples."""
    return host.design_uniforms(stream, Design(rows), replication_ids(np.arange(start, stop)), 1)[:, 0]


def resample_rows(stream: Stream, start: int, stop: int, rows: int) -> Ints:
    return np.minimum((resample_uniforms(stream, start, stop, rows) * rows).astype(np.int64), rows - 1)


def solve_resamples(problem: Model, rows: Any, count: int, stream: Stream, settings: Settings) -> Solutions:
    """The kernel draws the rows itself, so resamples are never held."""
    return solve_items(
        problem._on_rows(rows),
        Design(len(rows)),
        stream,
        settings,
        count,
        lambda a, b: replication_ids(np.arange(a, b)),
    )


def _summarise(estimate: Floats, replicates: Floats, confidence: float, seed: int, **extra: Any) -> Bootstrap:
    def unwrap(value: Any) -> Any:
        return value if np.ndim(value) else float(value)

    low, high = np.quantile(replicates, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    errors = replicates - estimate
    return Bootstrap(
        estimate=unwrap(estimate),
        bias=unwrap(errors.mean(axis=0)),
        stderr=unwrap(errors.std(axis=0, ddof=1)),
        mse=unwrap((errors**2).mean(axis=0)),
        basic=(unwrap(2 * estimate - high), unwrap(2 * estimate - low)),
        percentile=(unwrap(low), unwrap(high)),
        confidence=confidence,
        resamples=len(replicates),
        seed=seed,
        replicates=replicates,
        **{"x": None, "names": (), "notes": (), "warnings": (), **extra},
    )


def _over_people(fit: Any, count: int, confidence: float, seed: int, settings: Settings) -> Bootstrap:
    refits, stream = [], Stream.of(seed, Purpose.BOOTSTRAP)
    with progress_bar(settings.progress, "Resamples", count) as advance:
        for index in range(count):
            refits.append(
                fit._refit(np.bincount(resample_rows(stream, index, index + 1, fit.people)[0], minlength=fit.people))
            )
            advance(1)
    replicates, converged = map(np.array, zip(*refits, strict=True))
    doubts = (
        []
        if converged.all()
        else [f"{(~converged).sum()} of {count} resamples did not converge, and count where they stopped."]
    )
    return _summarise(
        fit.estimate,
        replicates,
        confidence,
        seed,
        names=fit.names,
        warnings=warn([*fit.warnings, *doubts, *settings.unmet("numba", "float64")]),
    )


def bootstrap(
    statistic: Any,
    data: Any = None,
    *,
    resamples: int | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Bootstrap:
    """Resample independent rows, for a statistic's bias, error and intervals.

    Args:
        statistic: A function from an array of rows to a number or an array; a JAX function is
            batched. Or a problem: then the statistic is its optimal value, and ``x`` of the result
            holds the same for its optimal decision. Or the result of ``MixedLogit.fit``: then people
            are resampled, and the statistic is its parameters.
        data: The rows. For a problem they are scenarios, by default its own empirical rows.
        resamples: By default 2000, and 200 for a fit.
        confidence: Of the two-sided intervals.
        seed: See ``replicate``, also for the remaining keywords.
    """
    is_fit = hasattr(statistic, "_refit")
    count = (
        (200 if is_fit else 2_000) if resamples is None else _checks.integer("resamples", resamples, 2, _limits.MAX_M)
    )
    confidence = _checks.probability("confidence", confidence)
    seed, settings = _checks.integer("seed", seed, 0), Settings.of(backend, dtype, max_memory, progress)
    if is_fit:
        return _over_people(statistic, count, confidence, seed, settings)
    stream = Stream.of(seed, Purpose.BOOTSTRAP)
    if isinstance(statistic, Model):
        rows, notes = statistic._admit_data(data)
        own = solve_samples(statistic, rows[None], settings)
        solved = solve_resamples(statistic, rows, count, stream, settings)
        decision = _summarise(own.x[0], solved.x, confidence, seed)
        return _summarise(
            own.value[0],
            solved.value,
            confidence,
            seed,
            x=decision,
            names=statistic._names_of(own.x[0, ...]),
            notes=tuple(notes),
            warnings=warn(own.warnings + solved.warnings),
        )

    from jkengine.engine.statistics import Statistic

    table = _checks.finite_array("data", data, 1, 2, 3)
    function = Statistic(statistic, table)
    size = _checks.integer("The number of rows of data", len(table), 2)
    step, parts = function.batch_size(size), []
    with progress_bar(progress, "Resamples", count) as advance:
        for start in range(0, count, step):
            parts.append(function(resample_rows(stream, start, min(start + step, count), size)))
            advance(len(parts[-1]))
    replicates = np.concatenate(parts)
    doubts = (
        ["Every resample gave the same value, so the intervals have no width."]
        if not np.ptp(replicates, axis=0).any()
        else []
    )
    doubts += settings.unmet("jax" if function.batched else "python", "float64")
    return _summarise(function(np.arange(size)[None])[0], replicates, confidence, seed, warnings=warn(doubts))
