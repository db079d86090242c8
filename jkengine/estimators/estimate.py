"""From levels to an estimate and its one-sided bound."""

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from jkengine import _checks, _labels
from jkengine._errors import InputError, warn
from jkengine._front import inner_of
from jkengine._results import Result, Rows, show
from jkengine._types import Floats, LevelRows, Sense
from jkengine._wording import to_error
from jkengine.estimators import diagnostics
from jkengine.estimators.formulas import DeleteOne, Estimator
from jkengine.estimators.moments import Moments
from jkengine.estimators.parse import as_estimator
from jkengine.estimators.shape import student

_NOTABLE_TERM = 0.25
"""Of the bias removed. A smaller second-order term is not shown."""


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(Result):
    """Numbers are floats, or arrays over the leading axes of the levels."""

    _title = "Estimate"

    estimate: Any
    stderr: Any
    lower: Any
    upper: Any
    naive_estimate: Any
    naive_stderr: Any
    naive_lower: Any
    naive_upper: Any
    bias: Any
    """What was removed: the naive estimate less the estimate."""
    order: Any
    """The estimated p of a bias a·n^−p. None where it is undefined or Q was not solved; NaN within an array."""
    order_stderr: Any
    second_order: Any
    """The term (3.12), which ``Adaptive(correct=True)`` subtracts. A large one signals trouble."""
    sharp: Any
    """Whether the bias seems to fall faster than a power of n. None where H was not solved."""
    estimator: str
    sense: Sense
    confidence: float
    guarantee: str | None
    """What the solves behind the levels prove. None for a bare array."""
    warnings: tuple[str, ...]

    def _rows(self) -> Rows:
        return self._numbers() + ([] if self.guarantee is None else [("solves", self.guarantee)])

    @property
    def _side(self) -> str:
        return "upper" if self.sense == "max" else "lower"

    def _level(self, value: Any) -> str:
        return to_error(value, self.stderr) if np.ndim(value) == 0 else show(value, 6)

    def _amount(self, difference: Any) -> str:
        return Estimate._level(self, difference)

    def _bound(self, value: Any) -> str:
        if np.ndim(value):
            return show(value, 6)
        return to_error(value, self.stderr, side=1 if self.sense == "max" else -1) if math.isfinite(value) else "none"

    def _numbers(self) -> Rows:
        side = "upper" if self.sense == "max" else "lower"
        bound = (f"{self._side} bound ({100 * self.confidence:g}%)", self._bound(getattr(self, side)))
        if np.isnan(self.estimate).all():
            return [bound, ("estimate", "none: it would be mostly what the solves left unproven")]
        rows = [
            bound,
            ("estimate", f"{self._level(self.estimate)} ({self.estimator})"),
            ("standard error", self._amount(self.stderr)),
            ("bias removed", self._amount(self.bias)),
            ("naive bound", self._bound(getattr(self, "naive_" + side))),
        ]
        if self.order is not None:
            rows.append(("bias order", f"{show(self.order, 2)} ± {show(self.order_stderr, 2)}"))
        if self.second_order is not None and np.any(np.abs(self.second_order) > _NOTABLE_TERM * np.abs(self.bias)):
            rows.append(("second-order term", self._amount(self.second_order)))
        return rows


@runtime_checkable
class _Replications(Protocol):
    """What ``replicate`` returns. This layer imports no other."""

    @property
    def levels(self) -> Floats: ...
    @property
    def certificate(self) -> Floats: ...
    @property
    def k(self) -> int: ...
    @property
    def sense(self) -> Sense: ...
    @property
    def guarantee(self) -> str: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    @property
    def _inner(self) -> Any:
        """The engine's ``Caveats``."""


def as_far_as_supported(result: Estimate, run: _Replications, allowed_for: float = 0.0) -> Estimate:
    """With no less margin than a design's rounding, no claim that the solves do not back, and their doubts.

    Rare outcomes are not warned of if they do less than ``allowed_for``.
    """
    hidden, is_valid, is_mostly_slack, _ = inner_of(run)
    changes: dict[str, Any] = {}
    sign, side = (1, "upper") if result.sense == "max" else (-1, "lower")
    for kind in ("", "naive_"):
        estimate = getattr(result, kind + "estimate")
        bound = sign * max(sign * getattr(result, kind + side), sign * estimate + hidden.rounding)
        changes[kind + side] = bound if is_valid else sign * math.inf
        changes[kind + "estimate"] = math.nan if is_mostly_slack else estimate
    margin = student(result.confidence, len(run.levels) - 1) * result.naive_stderr + abs(result.bias)
    doubts = (*run.warnings, *hidden.doubts(max(margin, hidden.rounding, allowed_for)), *result.warnings)
    return replace(result, **changes, guarantee=run.guarantee, warnings=doubts)


def _unwrap(value: Any) -> Any:
    """An array as it is; a scalar as a Python number, or None for NaN."""
    if np.ndim(value):
        return np.array(value)
    return None if np.isnan(value) else np.asarray(value).item()


def _doubt(text: str, where: Any) -> list[str]:
    if not np.any(where):
        return []
    return [text + (f" (in {np.sum(where):,} of {np.size(where):,} cases)." if np.ndim(where) else ".")]


def apply_estimator(
    levels: LevelRows, estimator: Estimator, k: float, sense: Sense, confidence: float, tolerance: float | Floats = 0.0
) -> Estimate:
    """``estimate`` for checked arguments. Doubts are kept and not issued."""
    sign = 1.0 if sense == "max" else -1.0
    rule, moments = inner_of(estimator), Moments.of(sign * levels, k, tolerance)
    if moments.depth < rule.depth:
        raise InputError(
            f"The estimator {estimator} needs the level {'HQ'[moments.depth - 1]}, which is NaN because it was not "
            "solved. jk.replicate solves all three levels."
        )
    correction = rule.correction(moments, confidence)
    stderr = moments.stderr(1 - correction.by_t, -correction.by_d, -correction.by_e)
    naive_stderr = moments.stderr(1, 0, 0)
    quantile = student(confidence, moments.m - 1)

    def interval(centre: Floats, error: Floats) -> list[Any]:
        ends = [np.full(np.shape(centre), -sign * np.inf), sign * (centre + quantile * error)]
        return [_unwrap(end) for end in (ends if sense == "max" else ends[::-1])]

    sharp = diagnostics.is_sharp(moments)
    doubts = _doubt(correction.why + ", so the naive estimate is given", correction.fell_back)
    if rule.depth > 1:
        doubts += _doubt(diagnostics.SHARP, sharp)
    if moments.depth > 1:
        doubts += _doubt(diagnostics.DISORDERED, diagnostics.is_disordered(moments))
    corrected = moments.t - correction.amount
    order, order_stderr = map(_unwrap, moments.order()) if moments.depth == 3 else (None, None)
    lower, upper = interval(corrected, stderr)
    naive_lower, naive_upper = interval(moments.t, naive_stderr)
    return Estimate(
        estimate=_unwrap(sign * corrected),
        stderr=_unwrap(stderr),
        lower=lower,
        upper=upper,
        naive_estimate=_unwrap(sign * moments.t),
        naive_stderr=_unwrap(naive_stderr),
        naive_lower=naive_lower,
        naive_upper=naive_upper,
        bias=_unwrap(sign * correction.amount + 0.0),
        order=order,
        order_stderr=order_stderr,
        second_order=_unwrap(sign * correction.second_order + np.zeros_like(moments.t)),
        sharp=_unwrap(sharp) if moments.depth > 1 else None,
        estimator=str(estimator),
        sense=sense,
        confidence=confidence,
        guarantee=None,
        warnings=tuple(doubts),
    )


def solver_tolerance(certificates: Floats) -> Floats:
    """How far solver error can move a mean over the last axis."""
    return np.nan_to_num(certificates, nan=0.0, posinf=0.0).mean(axis=-1)


def _check_levels(levels: Any) -> Floats:
    order = _labels.permutation(_labels.named_labels(levels, 1), "qht")
    array = _checks.floats("levels", levels if order is None else levels.take(order, axis=1))
    if array.ndim < 2 or array.shape[-1] != 3 or array.size == 0:
        raise InputError(f"levels must have shape (..., m, 3), not {array.shape}.")
    _checks.integer("m, the number of replications in levels,", array.shape[-2], 2)
    unsolved = np.isnan(array).all(axis=tuple(range(array.ndim - 1))) & np.array([True, True, False])
    _checks.finite_array("levels", np.where(unsolved, 0.0, array))
    return array


def estimate(
    levels: _Replications | ArrayLike,
    estimator: Estimator | str = "naive",
    *,
    k: int | None = None,
    sense: Sense | None = None,
    confidence: float = 0.95,
) -> Estimate:
    """Apply an estimator to levels from any source.

    Parameters
    ----------
    levels : result of ``replicate``, or array_like of shape (..., m, 3)
        The statistic at sizes n/k², n/k and n (Q, H and T) in each of m replications. Leading axes are
        independent studies.
    estimator : estimator or str
        Any but ``DeleteOne``. The default removes no bias, since levels alone cannot show whether that is safe.
    k : int, optional
        The ratio between the sizes. It is needed with an array.
    sense : {'max', 'min'}, optional
        'max', the default for an array, suits gaps and maxima and fills ``upper``; 'min' fills ``lower``. The
        other side is infinite.
    confidence : float
        The probability that the one-sided bound holds.

    Returns
    -------
    Estimate
        ``estimate``, ``stderr``, ``upper`` and ``lower``, the same with ``naive_``, and the ``bias`` removed with
        its estimated ``order``. The bound is the estimate plus t(m − 1) standard errors.

    Raises
    ------
    InputError
        If the levels have another shape, hold NaN, or lack one that the estimator needs.

    Examples
    --------
    >>> jk.estimate([[9, 5, 3], [7, 3, 1]], "jackknife:q=1", k=2).bias
    2.0
    """
    chosen, tolerance = as_estimator(estimator), 0.0
    if isinstance(chosen, DeleteOne):
        raise InputError("DeleteOne needs leave-one-out solves, not levels. Pass it to jk.gap or jk.optimal_value.")
    run: _Replications | None = None
    if isinstance(levels, _Replications):
        for name, given in (("k", k), ("sense", sense)):
            if given not in (None, getattr(levels, name)):
                raise InputError(f"{name} = {given!r} contradicts the replications' own {getattr(levels, name)!r}.")
        tolerance = float(solver_tolerance(levels.certificate))
        run, k, sense = levels, levels.k, levels.sense
        levels = levels.levels
    if k is None:
        raise InputError("k is needed with an array of levels: the ratio between their sample sizes, such as k=2.")
    result = apply_estimator(
        _check_levels(levels),
        chosen,
        _checks.integer("k", k, 2),
        _checks.sense("max" if sense is None else sense),
        _checks.probability("confidence", confidence),
        tolerance,
    )
    result = result if run is None else as_far_as_supported(result, run)
    return replace(result, warnings=warn(result.warnings))
